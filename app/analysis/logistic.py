"""Each patient's fitted risk under every arm, from a logistic model that may be separated."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy

from app.analysis.data import Data
from app.engine.arrays import Bools, Floats, indicators

_EXTREME = 1e-7


@dataclass(frozen=True)
class FittedRisks:
    risks: Floats  # (t, n); meaningless for an arm with no patient
    space: Floats  # (t, t): projects on to the contrasts that the data can estimate
    parameters: int
    note: str | None


def fit_risks(data: Data, arms: int) -> FittedRisks:
    """For patients who all have a response. A model that cannot be fitted gives way to a smaller.

    A site, arm or level with one outcome throughout has an infinite coefficient, but its risks
    have a limit, 0 or 1, and that is what the fit comes to. Any other separation has none.
    """
    if len(np.unique(data.responses)) == 1:  # No adjustment could change anything.
        data = replace(data, z=data.z[:0], site=data.site * 0, stage_columns=0)
    stages = data.z[len(data.z) - data.stage_columns :]
    sites = indicators(data.site, data.site.max() + 1)
    cause = "Together, the variables predict the outcome perfectly for some patients"
    for columns, note in (
        (np.vstack([data.z, sites]), None),
        (np.vstack([stages, sites]), f"{cause}, so the covariates were left out."),
        (stages, f"{cause}, so the covariates and sites were left out."),
    ):
        if found := _fit(data, arms, columns, note):
            return found
    unadjusted = _fit(data, arms, stages[:0], f"{cause}, so nothing was adjusted for.")
    assert unadjusted is not None
    return unadjusted


def _fit(data: Data, arms: int, columns: Floats, note: str | None) -> FittedRisks | None:
    # Slow to load, and needed only here.
    from scipy.linalg import qr
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    y, on_arm = data.responses[0], indicators(data.arm, arms)
    others = np.vstack([np.ones(len(y)), columns[np.ptp(columns, axis=1) > 0]])
    basis, spread, _ = qr(
        (others / np.abs(others).max(axis=1, keepdims=True)).T, mode="economic", pivoting=True
    )
    basis = basis[:, np.abs(np.diag(spread)) > 1e-7 * abs(spread[0, 0])]
    left = on_arm.T - basis @ (basis.T @ on_arm.T)
    values, vectors = np.linalg.eigh(left.T @ left)
    contrasts = vectors[:, values > 1e-9 * len(y)]
    x = np.hstack([basis * np.sqrt(len(y)), on_arm.T @ contrasts])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Separation is judged below.
        fit = GLM(y, x, family=Binomial()).fit(maxiter=40, tol=1e-11)
    is_open = ~_in_uniform_group(y, np.vstack([on_arm, others[1:]]))
    is_extreme = scipy.special.expit(-np.abs(x @ fit.params)) < _EXTREME
    if len(others) > 1 and (is_extreme & is_open).any() and _is_separated(x[is_open], y[is_open]):
        return None
    if len(others) > 1 and not is_open.any():
        return None
    effects = contrasts @ fit.params[basis.shape[1] :]
    log_odds = x @ fit.params - effects[data.arm] + effects[:, None]
    return FittedRisks(scipy.special.expit(log_odds), contrasts @ contrasts.T, x.shape[1], note)


def _in_uniform_group(y: Floats, columns: Floats) -> Bools:
    """Who is in a site, arm or level all of whose patients, or all who are left, fared alike."""
    groups = [row != 0 for row in columns if len(np.unique(row)) <= 2]
    groups += [~group for group in groups]
    found, before = np.zeros(len(y), dtype=np.bool_), -1
    while found.sum() > before:
        before = int(found.sum())
        for group in groups:
            if len(np.unique(y[group & ~found])) == 1:
                found |= group
    return found


def _is_separated(x: Floats, y: Floats) -> bool:
    """Whether some direction puts no patient on the wrong side (Konis, 2007)."""
    from scipy.optimize import linprog

    signed = x * (2 * y - 1)[:, None]
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(y)), bounds=(-1, 1))
    return bool(best.fun is None or best.fun < -1e-6)
