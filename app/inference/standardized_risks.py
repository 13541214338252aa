"""Arms' risks from a logistic model: the mean, over all patients, of their risk under each arm."""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum

import numpy as np
import scipy

from app.engine.arrays import Bools, Floats, divide
from app.inference.contrasts import Contrasts, contrast_matrix, is_estimable
from app.inference.trials import Pair, Trials, level_columns
from app.protocol.variables import Categorical

_EXTREME = 1e-7  # A fitted risk this near to 0 or 1 suggests separation.
_MOST_STEPS = 40


class LeftOut(IntEnum):
    """What a model does without, because the larger ones separate the outcome."""

    NOTHING, COVARIATES, COVARIATES_AND_SITES, EVERYTHING = range(4)


class StandardizedRisks:
    """Its arrays have the trial as their first axis.

    A site, arm or level with one outcome throughout has an infinite coefficient, but its risks
    have a limit, 0 or 1, and that is what the fit comes to. Any other separation has no limit, and
    the model then gives way to a smaller one.
    """

    def __init__(self, trials: Trials) -> None:
        (size, batch), arms = trials.arm.shape, trials.model.arms
        y, on_arm = _outcomes(trials)
        self.counts, self.events = on_arm.sum(axis=1), (y.mT @ on_arm)[:, 0]  # (B, t)
        self.left_out, self.parameters = np.zeros((2, batch), np.intp)
        self._space, fitted = np.zeros((batch, arms, arms)), np.zeros((batch, size, arms))

        # If all fared alike, no adjustment could change anything.
        varies = (self.events.sum(axis=1) > 0) & ((self.counts - self.events).sum(axis=1) > 0)
        is_waiting = np.ones(batch, np.bool_)
        for left_out in LeftOut:
            now = np.flatnonzero(is_waiting & (varies | (left_out == LeftOut.EVERYTHING)))
            if len(now):
                fit = _LogisticFit(trials.some(now), left_out)
                fitted[now], self._space[now] = fit.risks, fit.space
                self.parameters[now], self.left_out[now] = fit.parameters, left_out * varies[now]
                is_waiting[now] = fit.is_separated
        self.is_uniform = (self.counts > 0) & ((self.events == 0) | (self.events == self.counts))
        fitted = np.where(self.is_uniform[:, None], (self.events > 0)[:, None], fitted)
        self.risks, self._covariance = _means_and_covariance(y, on_arm, fitted)

    @property
    def is_comparable(self) -> Bools:
        """Whether no arm is confounded with a site, a stage or a covariate, (B,)."""
        rank = np.rint(np.einsum("bjj->b", self._space))
        is_full: Bools = rank == np.count_nonzero(self.counts, axis=1) - 1
        return is_full

    def differences(self, pairs: Sequence[Pair], level: float) -> tuple[Contrasts, Floats]:
        """Also gives their covariance, (B, m, m)."""
        found, covariance = self._contrasts(pairs, level, lambda risk: risk, np.ones_like)
        return found.of_risks(), covariance

    def risk_ratios(self, pairs: Sequence[Pair], level: float) -> Contrasts:
        return self._contrasts(pairs, level, np.log, lambda risk: 1 / risk)[0].exponentiated()

    def odds_ratios(self, pairs: Sequence[Pair], level: float) -> Contrasts:
        found, _ = self._contrasts(pairs, level, scipy.special.logit, lambda r: 1 / (r * (1 - r)))
        return found.exponentiated()

    def _contrasts(
        self,
        pairs: Sequence[Pair],
        level: float,
        link: Callable[[Floats], Floats],
        slope: Callable[[Floats], Floats],
    ) -> tuple[Contrasts, Floats]:
        """link(risk of arm) − link(risk of the other), with errors by the delta method."""
        (j, k), contrasts = np.transpose(pairs), contrast_matrix(pairs, self.risks.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            linked, slopes = link(self.risks), slope(self.risks)
            estimate = (linked[:, j] - linked[:, k]).T
            scaled = self._covariance * slopes[:, None] * slopes[..., None]
            rows = scaled[:, j] - scaled[:, k]  # Indexed, so that another arm's NaN does not spread
            covariance = rows[..., j] - rows[..., k]
        is_known = np.isfinite(estimate) & is_estimable(contrasts, self._space)
        variance = np.einsum("bjj->jb", covariance)
        variance = np.where(variance > 1e-18, variance, np.nan)
        found = Contrasts.wald(np.where(is_known, estimate, np.nan), variance, level, np.inf)
        return found, covariance


def _outcomes(trials: Trials) -> tuple[Floats, Floats]:
    """y, (B, n, 1), and the arms' indicators, (B, n, t). Both are zero without a response."""
    arm = np.where(trials.has_response, trials.arm, -1).T[..., None]
    return np.nan_to_num(trials.responses.T), 1.0 * (arm == np.arange(trials.model.arms))


class _LogisticFit:
    def __init__(self, trials: Trials, left_out: LeftOut) -> None:
        y, on_arm = _outcomes(trials)
        seen, size = on_arm.sum(axis=2, keepdims=True), len(trials.arm)
        parts = [trials.covariate_columns, *map(level_columns, (trials.site, trials.cohort))]
        others = np.concatenate([*parts[left_out:], np.ones((1, *trials.arm.shape))]).T * seen
        others = divide(others, np.linalg.norm(others, axis=1, keepdims=True))
        basis, spread, _ = np.linalg.svd(others, full_matrices=False)
        basis *= spread[:, None] > 1e-7
        left = on_arm - basis @ (basis.mT @ on_arm)
        values, vectors = np.linalg.eigh(left.mT @ left)
        contrasts = vectors * (values > 1e-9 * size)[:, None]
        x = np.concatenate([basis * np.sqrt(size), on_arm @ contrasts], axis=2)
        coefficients = _maximize_likelihood(x, y)
        log_odds, effects = x @ coefficients, contrasts @ coefficients[:, basis.shape[2] :]

        # Each patient's risk under every arm, (B, n, t); meaningless for an arm with no patient
        self.risks = scipy.special.expit(log_odds - on_arm @ effects + effects.mT)
        self.space = contrasts @ contrasts.mT
        nuisance = (spread > 1e-7).sum(axis=1)
        self.parameters = nuisance + (values > 1e-9 * size).sum(axis=1)
        self.is_separated = np.zeros(trials.count, np.bool_)
        is_extreme = scipy.special.expit(-np.abs(log_odds[..., 0])) < _EXTREME
        for b in np.flatnonzero(is_extreme.any(axis=1) & (nuisance > 1)).tolist():
            rows = np.flatnonzero(trials.has_response[:, b])
            one = trials.some(slice(b, b + 1)).only(rows)
            rest = rows[~_in_uniform_group(y[b, rows, 0], list(_groups(one, left_out)))]
            self.is_separated[b] = not len(rest) or (
                is_extreme[b, rest].any() and _is_separated(x[b, rest], y[b, rest])
            )


def _maximize_likelihood(x: Floats, y: Floats) -> Floats:
    """Newton's method for x, (B, n, p), which may have rows and columns of zeros: (B, p, 1)."""
    coefficients, active = np.zeros((len(x), x.shape[2], 1)), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        risk = scipy.special.expit(x @ coefficients[active])
        score = x.mT @ (y - risk)
        information = x.mT @ (x * (risk * (1 - risk))) + 1e-10 * np.eye(x.shape[2])
        step = np.linalg.solve(information, score)
        coefficients[active] += step
        goes_on = (step * score).sum(axis=(1, 2)) > 1e-11
        if not goes_on.any():
            break
        if not goes_on.all():
            active, x, y = active[goes_on], x[goes_on], y[goes_on]
    return coefficients


def _groups(trial: Trials, left_out: LeftOut) -> Iterator[Bools]:
    """The sets of one trial's patients that the model gives an effect of their own."""
    factors = [[trial.site], [trial.cohort]][max(left_out - 1, 0) :]
    design, splits = trial.model.design, []
    if left_out == LeftOut.NOTHING:
        values = {
            covariate.name: row
            for covariate, row in zip(design.covariates, trial.x, strict=True)
            if isinstance(covariate, Categorical) or len(np.unique(row)) <= 2
        }
        terms = [term for term in design.terms if values.keys() >= set(term)]
        splits = [[values[name] for name in term] for term in [*([n] for n in values), *terms]]
    for parts in [[trial.arm], *factors, *splits]:
        cell = np.unique(np.hstack(parts), axis=0, return_inverse=True)[1].ravel()
        for each in range(cell.max() + 1):
            yield cell == each
            yield cell != each


def _in_uniform_group(y: Floats, groups: Sequence[Bools]) -> Bools:
    """Who is in a group all of whose patients, or all who are left, fared alike."""
    found, before = np.zeros(len(y), dtype=np.bool_), -1
    while found.sum() > before:
        before = int(found.sum())
        for group in groups:
            if len(left := y[group & ~found]) and left.min() == left.max():
                found |= group
    return found


def _is_separated(x: Floats, y: Floats) -> bool:
    """Whether some direction puts no patient on the wrong side (Konis, 2007)."""
    signed = x * (2 * y - 1)
    best = scipy.optimize.linprog(
        -signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(y)), bounds=(-1, 1)
    )
    return bool(best.fun is None or best.fun < -1e-6)


def _means_and_covariance(y: Floats, on_arm: Floats, fitted: Floats) -> tuple[Floats, Floats]:
    """The arms' risks, (B, t), and their covariance, given each patient's risks μ, (B, n, t).

    V_ab = Cov_a(y, μ_b) + Cov_b(y, μ_a) − Cov(μ_a, μ_b), and V_aa gains
    (Var_a(y) + Var(μ_a) − 2 Cov_a(y, μ_a)) / (n_a/n). The covariance is V/n. It holds even if
    the model is wrong (Ye, Bannick, Yi and Shao, 2023, Stat. Theory Relat. Fields 7:159).
    """
    seen, counts = on_arm.sum(axis=2, keepdims=True), on_arm.sum(axis=1)[..., None]
    n = counts.sum(axis=1, keepdims=True)
    risks = divide(seen.mT @ fitted, n)
    centred, off = (fitted - risks) * seen, on_arm * (y - divide(on_arm.mT @ y, counts).mT)
    overall = divide(centred.mT @ centred, n - 1, np.nan)
    freedom = np.where(counts > 1, counts - 1, np.nan)
    within, spread = off.mT @ centred / freedom, off.mT @ y / freedom
    own = spread + np.einsum("bjj->bj", overall - 2 * within)[..., None]
    gain = np.where(np.eye(fitted.shape[2]) > 0, own * n / (freedom + 1), 0)
    return risks[:, 0], divide(within + within.mT - overall + gain, n, np.nan)
