"""Times to an event: hazard ratios, the log-rank test and Kaplan–Meier curves, by statsmodels.

A response here is the time itself if the event came, and its negative if it was censored.
statsmodels takes a second to import, so that waits until a trial needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from app.engine.arrays import Bools, Floats, Ints, divide, indicators
from app.inference.contrasts import Contrasts, contrast_matrix
from app.inference.trials import Pair, Trials
from app.protocol.variables import NO_TIME

_MOST_STEPS = 60
# Newton's method ends with a step whose own length, in squared standard errors, is below this.
_SETTLED = 1e-7
_INFINITE = 20.0  # A log hazard ratio with so large a standard error is running off to infinity.


class FollowUp(NamedTuple):
    """Of one trial's patients who have a response, (n,)."""

    time: Floats
    has_event: Bools
    arm: Ints
    stratum: Ints

    @classmethod
    def of(cls, trials: Trials, which: int = 0) -> Self:
        seen = trials.has_response[:, which]
        signed = trials.responses[0, seen, which]
        time = np.where(np.abs(signed) > NO_TIME, np.abs(signed), 0.0)
        return cls(time, signed >= 0, trials.arm[seen, which], trials.strata[seen, which])

    def on(self, *arms: int) -> "FollowUp":
        return FollowUp._make(np.compress(np.isin(self.arm, arms), part) for part in self)


def log_hazard_ratios(
    trials: Trials, pairs: Sequence[Pair], level: float
) -> tuple[Contrasts, Floats]:
    """From Cox's model within strata, with Efron's ties; and their covariances, (B, m, m).

    A ratio of 0 or infinity, as when an arm has no events, has no estimate. Its test is then the
    log-rank test of the two arms, so that the clearest result of all does not go untested.
    """
    contrasts = contrast_matrix(pairs, trials.model.arms)
    estimates = np.full((len(pairs), trials.count), np.nan)
    joint, by_ranks = np.zeros((trials.count, len(pairs), len(pairs))), estimates.copy()
    for b in range(trials.count):
        data = FollowUp.of(trials, b)
        z = trials.covariate_columns[:, trials.has_response[:, b], b]
        estimates[:, b], joint[b] = _cox(data, z, contrasts)
        for i in np.flatnonzero(np.isnan(estimates[:, b])).tolist():
            by_ranks[i, b] = _signed_log_rank(data, pairs[i])
    found = Contrasts.wald(estimates, joint.diagonal(axis1=1, axis2=2).T, level, np.inf)
    statistic = np.where(np.isnan(estimates), by_ranks, found.statistic)
    p_value = 2 * scipy.special.ndtr(-np.abs(statistic))
    return replace(found, statistic=statistic, p_value=p_value), joint


def _cox(data: FollowUp, z: Floats, contrasts: Floats) -> tuple[Floats, Floats]:
    """The contrasts of the arms, NaN where the data cannot give one, and their covariance."""
    from statsmodels.duration.hazard_regression import PHReg

    count, arms = contrasts.shape
    unknown = np.full(count, np.nan), np.zeros((count, count))
    if not data.has_event.any():
        return unknown
    z = z - z.mean(axis=1, keepdims=True)
    x = np.vstack([indicators(data.arm, arms), divide(z, z.std(axis=1, keepdims=True))]).T
    model = PHReg(data.time, x, status=data.has_event, strata=data.stratum, ties="efron")
    # Its own `fit` fails on a column that the strata or the other columns already explain.
    sizes, directions = np.linalg.eigh(information := -model.hessian(np.zeros(x.shape[1])))
    basis = directions[:, sizes > 1e-9 * max(sizes[-1], 1)]
    beta = np.zeros(x.shape[1])
    for _ in range(_MOST_STEPS):
        inverse = basis @ np.linalg.pinv(basis.T @ information @ basis, 1e-15, True) @ basis.T
        step = inverse @ (score := model.score(beta))
        length = float(step @ score)
        if np.abs(step).max() > 1:  # Far from the top, a full step can overshoot.
            start = model.loglike(beta)
            while np.abs(step).max() > 1e-3 and not model.loglike(beta + step) >= start:
                step /= 2
        beta += step
        information = -model.hessian(beta)
        if not np.isfinite(information).all():
            return unknown
        if length < _SETTLED:
            break
    wanted = np.hstack([contrasts, np.zeros((count, len(z)))])
    along = wanted @ basis
    sizes, directions = np.linalg.eigh(basis.T @ information @ basis)
    root = along @ directions / np.sqrt(sizes.clip(1e-12))
    covariance = root @ root.T
    is_known = np.abs(along @ basis.T - wanted).max(axis=1) < 1e-6
    is_known &= covariance.diagonal() < _INFINITE**2
    return np.where(is_known, wanted @ beta, np.nan), covariance * np.outer(is_known, is_known)


def log_rank(data: FollowUp) -> tuple[float, int] | None:
    """χ² within strata, and its degrees of freedom. None if the arms cannot be compared."""
    from statsmodels.duration.survfunc import survdiff

    # An arm of which nobody was ever at risk of an event would make the variance singular.
    first = np.full(data.stratum.max(initial=0) + 1, np.inf)
    np.minimum.at(first, data.stratum[data.has_event], data.time[data.has_event])
    arms = np.unique(data.arm[data.time >= first[data.stratum]]).tolist()
    if len(arms) < 2:
        return None
    data = data.on(*arms)
    try:
        chi_square = float(survdiff(data.time, data.has_event, data.arm, strata=data.stratum)[0])
    except np.linalg.LinAlgError:
        return None
    return (chi_square, len(arms) - 1) if 0 <= chi_square < 1e9 else None


def _signed_log_rank(data: FollowUp, pair: Pair) -> float:
    both = data.on(*pair)
    if not (found := log_rank(both)):
        return np.nan
    return float(np.sqrt(found[0]) * np.sign(excess_events(both)[both.arm == pair[0]].sum()))


def excess_events(data: FollowUp) -> Floats:
    """Each patient's event less their stratum's cumulative hazard by then: log-rank scores."""
    scores = data.has_event.astype(np.float64)
    for stratum in np.unique(data.stratum[data.has_event]):
        own = data.stratum == stratum
        _, place, leaving = np.unique(data.time[own], return_inverse=True, return_counts=True)
        hazard = np.bincount(place, data.has_event[own]) / np.cumsum(leaving[::-1])[::-1]
        scores[own] -= np.cumsum(hazard)[place]
    return scores


@dataclass(frozen=True)
class KaplanMeier:
    """One arm's curve. Each array has a value for every time at which there was an event."""

    times: Floats
    at_risk: Floats
    events: Floats
    survival: Floats
    standard_error: Floats  # Greenwood's; NaN once the curve is at 0

    @classmethod
    def of(cls, data: FollowUp) -> Self:
        from statsmodels.duration.survfunc import SurvfuncRight

        if not data.has_event.any():
            return cls(*np.empty((5, 0)))
        fit = SurvfuncRight(data.time, data.has_event)
        return cls(fit.surv_times, fit.n_risk, fit.n_events, fit.surv_prob, fit.surv_prob_se)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """On the scale of log(−log S), so that it stays between 0 and 1."""
        inner = np.where(self.survival > 0, self.survival, np.nan)
        reach = scipy.special.ndtri((1 + level) / 2) * self.standard_error / inner / -np.log(inner)
        return inner ** np.exp(reach), inner ** np.exp(-reach)

    def median(self, heights: Floats) -> float | None:
        """When the curve, or a limit of it, falls to a half. On a level half, the middle of it."""
        reached, passed = (np.flatnonzero(heights <= 0.5 + gap) for gap in (1e-9, -1e-9))
        return float(self.times[[reached[0], *passed[:1]]].mean()) if len(reached) else None

    def restricted_mean(self, end: float) -> tuple[float, float]:
        """The area under the curve up to `end`, and its standard error."""
        within = self.times <= end
        widths = np.diff(np.r_[0, self.times[within], end])
        areas = widths * np.r_[1, self.survival[within]]
        later, at_risk = np.cumsum(areas[::-1])[-2::-1], self.at_risk[within]
        each = divide(self.events[within], at_risk * (at_risk - self.events[within]))
        return float(areas.sum()), float(np.sqrt((later**2 * each).sum()))
