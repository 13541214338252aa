"""Which variables explain the pilot's response: forward selection, as in the paper's Table 2."""

from collections.abc import Sequence

import numpy as np
import scipy

from app.design.results import Coefficient, PilotRegression, RegressionStep
from app.engine.arrays import Floats
from app.protocol.variables import Categorical, Covariate

_COLLINEAR = 1e-7
_MOST_QUANTILES = 100
Columns = dict[str, Floats]


def regress(variables: Sequence[Covariate], x: Floats, y: Floats) -> PilotRegression | None:
    """For x, (k, n), and y, (n,). None if the complete rows leave no residual to judge by."""
    whole = ~np.isnan(x).any(axis=0) & ~np.isnan(y)
    y, n = y[whole], int(whole.sum())
    if n < 3 or not np.ptp(y):
        return None
    waiting = {v.name: _columns(v, row[whole]) for v, row in zip(variables, x, strict=True)}
    basis, residual = np.full((n, 1), n**-0.5), y - y.mean()
    total, steps, kept = float(residual @ residual), [], list[tuple[str, Floats]]()
    while waiting:
        tried = {name: _extend(basis, columns) for name, columns in waiting.items()}
        judged = [_step(name, new, basis, residual, total) for name, (new, _) in tried.items()]
        step = min(judged, key=lambda s: (2 if s.p_value is None else s.p_value, -s.r_squared))
        (new, used), columns = tried[step.name], waiting.pop(step.name)
        basis, residual = np.hstack([basis, new]), residual - new @ (new.T @ residual)
        steps.append(step)
        kept += [(name, columns[name]) for name in used]
    df, unexplained = n - basis.shape[1], float(residual @ residual)
    if df < 1 or unexplained <= 1e-20 * total:
        return None
    sd, count = (unexplained / df) ** 0.5, min(n, _MOST_QUANTILES)
    chances = (np.arange(count) + 0.5) / count
    return PilotRegression(
        patients=n,
        steps=steps,
        coefficients=_coefficients([("(constant)", np.ones(n)), *kept], y, sd),
        residual_sd=sd,
        normal_quantiles=scipy.special.ndtri(chances).tolist(),
        residual_quantiles=np.quantile(residual / sd, chances, method="hazen").tolist(),
    )


def _columns(variable: Covariate, values: Floats) -> Columns:
    if not isinstance(variable, Categorical):
        return {variable.name: values}
    first, *others = np.unique(values).astype(int)
    name, levels = variable.name, variable.levels
    return {f"{name}: {levels[i]} against {levels[first]}": 1.0 * (values == i) for i in others}


def _extend(basis: Floats, columns: Columns) -> tuple[Floats, list[str]]:
    """Orthonormal directions that the columns add, and the columns that add one."""
    new, used = np.empty((len(basis), 0)), []
    for name, column in columns.items():
        left = centred = column - column.mean()
        for _ in range(2):  # Gram–Schmidt needs a second pass to stay orthogonal.
            left = left - basis @ (basis.T @ left) - new @ (new.T @ left)
        if np.ptp(column) and (length := np.linalg.norm(left)) > _COLLINEAR * np.linalg.norm(
            centred
        ):
            new = np.column_stack([new, left / length])
            used.append(name)
    return new, used


def _step(name: str, new: Floats, basis: Floats, residual: Floats, total: float) -> RegressionStep:
    """F = (gain / df) / (what is left / its df)."""
    gain, df = float(np.square(new.T @ residual).sum()), new.shape[1]
    left, df_left = max(float(residual @ residual) - gain, 0), len(basis) - basis.shape[1] - df
    f = gain / df * df_left / left if df and df_left > 0 and left else None
    p = None if f is None else float(scipy.special.fdtrc(df, df_left, f))
    return RegressionStep(name=name, df=df, f=f, p_value=p, r_squared=1 - left / total)


def _coefficients(columns: list[tuple[str, Floats]], y: Floats, sd: float) -> list[Coefficient]:
    design = np.column_stack([column for _, column in columns])
    lengths = np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / lengths) / lengths[:, None]
    return [
        Coefficient(name=name, estimate=row @ y, se=sd * np.linalg.norm(row))
        for (name, _), row in zip(columns, inverse, strict=True)
    ]
