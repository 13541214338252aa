"""Describes the pilot, regresses its response, and checks the patients simulated from it."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy

from app.design import results
from app.design.pilot import Pilot, as_variable
from app.design.results import Coefficient, PilotRegression, RegressionStep
from app.engine.arrays import Floats
from app.engine.model import Model
from app.protocol.variables import Categorical, Continuous, Covariate, Response
from app.simulation import populations
from app.simulation.study import Study

_SAMPLE = 100_000
_COLLINEAR = 1e-7
_MOST_QUANTILES = 100
Columns = dict[str, Floats]


def suggested_cuts(column: Floats) -> list[float]:
    """A value equal to a cut falls below it, so with ties the median may split badly."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    unevenness = np.abs(2 * np.cumsum(counts[:-1]) - counts.sum())
    return [float(values[unevenness.argmin()])] if len(values) > 1 else []


def summarize(pilot: Pilot, response: Response) -> results.PilotSummary:
    variables = [*pilot.covariates, *pilot.candidates]
    x, regression = pilot.x(variables), None
    roles = ["covariate"] * len(pilot.covariates) + ["candidate"] * len(pilot.candidates)
    if pilot.response_column:
        y = np.array(pilot.responses, dtype=np.float64)
        regression = regress(variables, x, response.transform.apply(y) if response.transform else y)
        read_as = as_variable(response)
        as_number = Continuous(name=response.name, type="continuous")
        variables.append(read_as if isinstance(read_as, Categorical) else as_number)
        x, roles = np.vstack([x, y]), [*roles, "response"]
    pairwise, pairs = populations.correlations(x)
    return results.PilotSummary(
        rows=pilot.rows,
        complete_rows=populations.complete(pilot.x(pilot.covariates)).shape[1],
        fingerprint=pilot.fingerprint,
        response_column=pilot.response_column,
        variables=[_variable(*each) for each in zip(variables, roles, x, strict=True)],
        correlations=results.Correlations(
            names=[variable.name for variable in variables],
            values=[[_known(r) for r in row] for row in pairwise],
            pairs=pairs.astype(int).tolist(),
        ),
        regression=regression,
    )


def check_simulated(pilot: Pilot, study: Study) -> results.SimulatedPatients:
    model, names = Model(study), [covariate.name for covariate in pilot.covariates]
    sample = next(study.population.stream(model, np.random.default_rng(study.seed), _SAMPLE))
    x, drawn = pilot.x(pilot.covariates), sample[[model.position[name] for name in names]]
    wanted, achieved = populations.correlations(x)[0], populations.correlations(drawn)[0]
    return results.SimulatedPatients(
        patients=_SAMPLE,
        variables=[
            results.SimulatedVariable(
                name=c.name, distribution=_distribution(c, new), largest_gap=_largest_gap(old, new)
            )
            for c, old, new in zip(pilot.covariates, x, drawn, strict=True)
        ],
        correlations=[
            results.CorrelationCheck(
                first=names[i],
                second=names[j],
                pilot=_known(wanted[i, j]),
                achieved=_known(achieved[i, j]),
            )
            for i, j in combinations(range(len(names)), 2)
        ],
    )


def _variable(variable: Covariate, role: str, column: Floats) -> results.PilotVariable:
    missing = int(np.isnan(column).sum())
    has_cuts = isinstance(variable, Continuous) and role != "response"
    return results.PilotVariable(
        name=variable.name,
        role=role,
        observed=len(column) - missing,
        missing=missing,
        distribution=_distribution(variable, column),
        suggested_cuts=suggested_cuts(column) if has_cuts else [],
    )


def _distribution(variable: Covariate, column: Floats) -> results.Distribution:
    seen = column[~np.isnan(column)]
    if isinstance(variable, Categorical):
        shares = np.bincount(seen.astype(np.intp), minlength=len(variable.levels)) / len(seen)
        return results.Distribution(shares=dict(zip(variable.levels, shares.tolist(), strict=True)))
    return results.Distribution(
        mean=seen.mean(),
        sd=seen.std(ddof=1) if len(seen) > 1 else None,
        min=seen.min(),
        median=np.median(seen),
        max=seen.max(),
    )


def _largest_gap(pilot: Floats, drawn: Floats) -> float:
    """The Kolmogorov distance. Both distributions step only at the pilot's values."""
    seen = np.sort(pilot[~np.isnan(pilot)])
    first, second = (
        each.searchsorted(seen, "right") / len(each) for each in (seen, np.sort(drawn))
    )
    return float(np.abs(first - second).max())


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def regress(variables: Sequence[Covariate], x: Floats, y: Floats) -> PilotRegression | None:
    """Which variables explain the response: forward selection, as in the paper's Table 2.

    For x, (k, n), and y, (n,). None if the complete rows leave no residual to judge by.
    """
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
    levels = variable.levels
    return {_contrast(variable, levels[i], levels[first]): 1.0 * (values == i) for i in others}


def _contrast(variable: Categorical, level: str, first: str) -> str:
    return f"{variable.name}: {level} against {first}"


def covariate_effects(
    variables: Sequence[Covariate], fit: PilotRegression
) -> dict[str, list[float]]:
    """As a truth states them: a slope, or an effect for each level. 0 where the fit has none."""
    found = {each.name: each.estimate for each in fit.coefficients[1:]}
    return {
        v.name: [sum(found.get(_contrast(v, a, b), 0.0) for b in v.levels) for a in v.levels]
        if isinstance(v, Categorical)
        else [found.get(v.name, 0.0)]
        for v in variables
    }


def _extend(basis: Floats, columns: Columns) -> tuple[Floats, list[str]]:
    """Orthonormal directions that the columns add, and the columns that add one."""
    new, used = np.empty((len(basis), 0)), []
    for name, column in columns.items():
        left = centred = column - column.mean()
        for _ in range(2):  # Gram–Schmidt needs a second pass to stay orthogonal.
            left = left - basis @ (basis.T @ left) - new @ (new.T @ left)
        length = np.linalg.norm(left)
        if np.ptp(column) and length > _COLLINEAR * np.linalg.norm(centred):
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
