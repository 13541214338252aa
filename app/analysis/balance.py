"""Covariate balance between arms."""

import numpy as np

from app.analysis.monitoring_results import Balance
from app.engine.arrays import Floats, Ints, divide, indicators
from app.engine.model import Model
from app.protocol.variables import Continuous


def balance(model: Model, x: Floats, arm: Ints) -> dict[str, Balance]:
    """For patients x, (k, n), on arms (n,)."""
    arms, levels = model.design.arms, model.levels(x)
    differences = standardized_differences(model, x, arm)
    found = {}
    for i, covariate in enumerate(model.design.covariates):
        table = _table(model, levels[i], len(covariate.levels), arm)
        groups = {name: x[i, arm == j] for j, name in enumerate(arms)}
        is_continuous = isinstance(covariate, Continuous)
        means = {a: float(g.mean()) if len(g) else None for a, g in groups.items()}
        deviations = {a: float(g.std(ddof=1)) if len(g) > 1 else None for a, g in groups.items()}
        found[covariate.name] = Balance(
            standardized_difference=differences[covariate.name],
            means=means if is_continuous else None,
            standard_deviations=deviations if is_continuous else None,
            levels={
                level: dict(zip(arms, counts, strict=True))
                for level, counts in zip(covariate.levels, table.tolist(), strict=True)
            },
        )
    return found


def standardized_differences(model: Model, x: Floats, arm: Ints) -> dict[str, float | None]:
    """The range of the arms' means over the standard deviation; None while an arm is empty."""
    counts = np.bincount(arm, minlength=model.arms)
    if not counts.all():
        return dict.fromkeys(model.position)
    n, on_arm = len(arm), indicators(arm, model.arms)
    found: dict[str, float | None] = {}
    for covariate, values in zip(model.design.covariates, x, strict=True):
        if isinstance(covariate, Continuous):
            shifted = values - values[0]  # A constant is then exactly zero.
            means, variances = (on_arm @ shifted / counts)[None], shifted.var(ddof=1, keepdims=True)
        else:
            table = _table(model, values.astype(np.intp), len(covariate.levels), arm)
            share = table.sum(axis=1) / n
            means, variances = table / counts, share * (1 - share) * n / (n - 1)
        found[covariate.name] = float(divide(np.ptp(means, axis=1), np.sqrt(variances)).max())
    return found


def _table(model: Model, level: Ints, levels: int, arm: Ints) -> Ints:
    """Patients by level and arm, (levels, t)."""
    return np.bincount(level * model.arms + arm, minlength=levels * model.arms).reshape(levels, -1)
