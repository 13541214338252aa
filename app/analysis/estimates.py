"""Covariate-adjusted comparisons of the arms: pooled with site effects, and by site."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeVar

import numpy as np
import scipy

from app.analysis.data import Data, Member
from app.analysis.estimate_results import (
    QQ,
    Analysis,
    Covariates,
    Difference,
    Estimates,
    ModelBased,
    Ratio,
)
from app.analysis.regression import Fit, Regression
from app.engine.arrays import Bools, Floats, indicators
from app.engine.model import Model
from app.engine.visits import Visits
from app.http.problems import Conflict
from app.protocol.fields import invalid
from app.protocol.limits import COLUMNS
from app.protocol.protocol import Protocol
from app.protocol.stages import UNAMENDED, Stages
from app.protocol.variables import Ar1

Fitted = TypeVar("Fitted")

_QQ_POINTS = 500
_LARGEST_RHO = 0.99
_EXTREME = 1e-7  # A fitted risk this near to 0 or 1 suggests separation.
_EVENTS_PER_PARAMETER = 5

_ADAPTIVE = (
    "Responses steered allocation, so if they drift over time these tests and intervals reject too "
    "often. Rely on the re-randomization test, which keeps its level."
)
_CLUSTERED = (
    "Errors are clustered by patient, so they hold whatever the correlation between visits."
)
_STAGED = (
    "The model has stage effects, and compares two arms only over the stages in which both "
    "were open."
)
_WITHOUT_SITES = (
    f"More than {COLUMNS} sites have responses, so the pooled risks are not adjusted for site. The "
    "re-randomization test does allow for the sites."
)


class NoResponse(Conflict):
    """The trial keeps no response."""


def analyse(
    protocol: Protocol,
    model: Model,
    members: Sequence[Member],
    level: float,
    rho: float | None,
    stages: Stages = UNAMENDED,
    covariates: Covariates = "corrected",
    was_adaptive: bool = False,
) -> Analysis:
    """`rho` fixes the AR(1) correlation; otherwise it is estimated where the data allow.

    `was_adaptive` says that an earlier version of the protocol had an adaptive target.
    """
    if (response := protocol.response) is None:
        raise NoResponse(
            "This trial keeps no response. Download its data and analyse it elsewhere."
        )
    data = Data.of(protocol, model, stages, members, as_randomized=covariates == "randomized")
    visits, estimated, compared = model.visits, None, list(_pairs(protocol, stages))
    if isinstance(response.correlation, Ar1):
        if rho is None:
            estimated = _estimate_rho(data, model)
            rho = response.correlation.rho if estimated is None else estimated
        visits = _ar1_visits(rho, visits.count)
    elif rho is not None:
        raise invalid("rho", "applies only to a response with AR(1) visits")

    # Each site would be a column of the logistic model, and most would have few events.
    omits_sites = response.is_binary and len(np.unique(data.site[data.seen > 0])) > COLUMNS
    omits_sites &= protocol.unmodelled is not None

    def fit(some: Data) -> tuple[Estimates, Floats]:
        if response.is_binary:
            some = replace(some, site=some.site * 0) if omits_sites else some
            return _binary_estimates(some, protocol.arms, compared, level), np.empty(0)
        return _continuous_estimates(some, visits, model.arms, compared, level)

    pooled, residuals = fit(data)
    is_adaptive = was_adaptive or protocol.is_adaptive
    notes = {_ADAPTIVE: is_adaptive, _CLUSTERED: (data.seen > 1).any(), _STAGED: stages.count > 1}
    notes[_WITHOUT_SITES] = omits_sites
    return Analysis(
        trial=protocol.id,
        rehearsal=protocol.rehearsal,
        response=response.name,
        better=response.better,
        transform=response.transform.type if response.transform else None,
        level=level,
        rho=rho,
        rho_is_estimated=estimated is not None,
        control=protocol.control_arm,
        covariates=covariates,
        event=response.levels[1] if response.is_binary else None,
        primary_test="rerandomization" if is_adaptive else "model",
        notes=[note for note, applies in notes.items() if applies],
        pooled=pooled,
        sites={
            site.id: fit(data.at(i))[0] if len(protocol.sites) > 1 else pooled
            for i, site in enumerate(protocol.sites)
        },
        qq=_qq(residuals),
    )


@dataclass(frozen=True)
class Pair:
    """Two arms, by name and by place, and the stages in which both were open."""

    arm: str
    versus: str
    j: int
    k: int
    contrast: Floats  # (t,): 1 at j, and −1 at k
    stages: tuple[int, ...]
    numbered_stages: list[int]  # As replies show them: from 1, and none if the trial has only one

    def is_estimable(self, space: Floats) -> bool:
        return np.allclose(space @ self.contrast, self.contrast, atol=1e-6)


def _fits_by_stages(
    data: Data, pairs: Sequence[Pair], fit: Callable[[Data], Fitted]
) -> tuple[Fitted, dict[tuple[int, ...], Fitted]]:
    """The fit to all patients, and for each pair's stages the fit to the patients of those."""
    whole = fit(data)
    return whole, {
        stages: whole
        if len(stages) == data.stage_columns + 1
        else fit(data.only(np.isin(data.stage, stages)))
        for stages in dict.fromkeys(pair.stages for pair in pairs)
    }


def _pairs(protocol: Protocol, stages: Stages) -> Iterator[Pair]:
    """Those with the control come first, and have it as `versus`."""
    arms, unit = protocol.arms, np.eye(len(protocol.arms))
    open_by_stage = [stage.arms for stage in stages.stages] or [arms]
    for versus, arm in combinations(sorted(arms, key=lambda a: a != protocol.control_arm), 2):
        both = tuple(i for i, each in enumerate(open_by_stage) if arm in each and versus in each)
        j, k = arms.index(arm), arms.index(versus)
        numbered = [stage + 1 for stage in both] if stages.count > 1 else []
        yield Pair(arm, versus, j, k, unit[j] - unit[k], both, numbered)


def _ar1_visits(rho: float, visits: int) -> Visits:
    return Visits(Ar1(type="ar1", rho=rho).covariance(visits))


def _estimate_rho(data: Data, model: Model) -> float | None:
    """By restricted maximum likelihood, over all sites. None if too little is known."""

    def fitted(rho: float) -> tuple[Regression, Fit]:
        regression = data.regression(_ar1_visits(rho, model.visits.count))
        return regression, regression.fit(data.arm[:, None], model.arms)

    def deviance(rho: float) -> float:
        regression, fit = fitted(rho)
        left = fit.df[0] * np.log(max(fit.unexplained[0], 1e-300))
        return float(left + regression.log_covariance + fit.log_determinant[0])

    if (data.seen > 1).sum() < 3 or (fit := fitted(0)[1]).df[0] < 3 or not fit.unexplained[0]:
        return None
    # The likelihood can have two peaks when visits are missed, so a grid finds the higher first.
    start = min(np.linspace(0.9, -0.9, 7).tolist(), key=lambda rho: round(deviance(rho), 8))
    bounds = max(start - 0.3, -_LARGEST_RHO), min(start + 0.3, _LARGEST_RHO)
    # Slow to load, and the serving process needs only this module's result types.
    from scipy.optimize import minimize_scalar

    return float(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-8}).x)


def _continuous_estimates(
    data: Data, visits: Visits, arms: int, pairs: Sequence[Pair], level: float
) -> tuple[Estimates, Floats]:
    """Differences between arms by generalized least squares, and the standardized residuals."""
    whole, fits = _fits_by_stages(data, pairs, lambda some: _LinearFit(some, visits, arms))
    found = Estimates(
        patients=int((data.seen > 0).sum()),
        responses=int(data.seen.sum()),
        df=whole.df,
        sigma=whole.sigma,
        differences=[fits[pair.stages].difference(pair, level) for pair in pairs],
    )
    if not whole.sigma:
        return found, np.empty(0)
    return found, whole.regression.residuals(data.arm, whole.fit.effects[0]) / whole.sigma


class _LinearFit:
    def __init__(self, data: Data, visits: Visits, arms: int) -> None:
        self._data, self._is_empty = data, not data.seen.any()
        self.df = 0
        self.sigma: float | None = None
        if not self._is_empty:
            self.regression = data.regression(visits)
            self.fit = self.regression.fit(data.arm[:, None], arms)
            self.df = int(self.fit.df[0])
            self.sigma = float(np.sqrt(self.fit.unexplained[0] / self.df)) if self.df > 0 else None

    def difference(self, pair: Pair, level: float) -> Difference:
        found = Difference(arm=pair.arm, versus=pair.versus, stages=pair.numbered_stages)
        contrast = pair.contrast
        if self._is_empty or not pair.is_estimable(self.fit.space[0]):
            return found
        estimate = found.estimate = float(contrast @ self.fit.effects[0])
        if not self.sigma:
            return found
        error = self.sigma * float(np.sqrt(contrast @ self.fit.covariance[0] @ contrast))
        df = float(self.df)
        if (self._data.seen > 1).any():
            found.model_based = ModelBased(
                standard_error=error, p_value=_p_value(estimate / error, df)
            )
            error, df = self.regression.clustered_error(self._data.arm, self.fit, contrast)
        if error and df >= 1:
            reach = float(scipy.special.stdtrit(df, (1 + level) / 2)) * error
            found.standard_error, found.t = error, estimate / error
            found.lower, found.upper = estimate - reach, estimate + reach
            found.p_value = _p_value(found.t, df)
            found.df = df if found.model_based or self._data.stage_columns else None
        return found


def _p_value(t: float, df: float) -> float:
    return float(2 * scipy.special.stdtr(df, -abs(t)))


def _qq(residuals: Floats) -> QQ:
    """Thinned evenly on the normal scale, so that the tails keep every point."""
    count = len(residuals)
    normal = scipy.special.ndtri((np.arange(count) + 0.5) / max(count, 1))
    kept = np.arange(count)
    if count > _QQ_POINTS:
        kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QQ_POINTS)))
    return QQ(normal=normal[kept].tolist(), observed=np.sort(residuals)[kept].tolist())


@dataclass(frozen=True)
class _FittedRisks:
    """Each patient's risk under every arm, from a logistic model that may be separated."""

    risks: Floats  # (t, n); meaningless for an arm with no patient
    space: Floats  # (t, t): projects on to the contrasts that the data can estimate
    parameters: int
    note: str | None


def _fit_risks(data: Data, arms: int) -> _FittedRisks:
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
        if found := _logistic_fit(data, arms, columns, note):
            return found
    unadjusted = _logistic_fit(data, arms, stages[:0], f"{cause}, so nothing was adjusted for.")
    assert unadjusted is not None
    return unadjusted


def _logistic_fit(data: Data, arms: int, columns: Floats, note: str | None) -> _FittedRisks | None:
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
    return _FittedRisks(scipy.special.expit(log_odds), contrasts @ contrasts.T, x.shape[1], note)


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


def _binary_estimates(
    data: Data, arms: Sequence[str], pairs: Sequence[Pair], level: float
) -> Estimates:
    data = data.only(data.seen > 0)
    whole, fits = _fits_by_stages(data, pairs, lambda some: _Risks(some, arms, level))
    notes = list(whole.notes)
    for stages, fit in fits.items():
        if fit is not whole:
            numbers = ", ".join(str(each + 1) for each in stages)
            which = f"stages {numbers}" if len(stages) > 1 else f"stage {numbers}"
            notes += [f"For comparisons within {which}: {n[0].lower()}{n[1:]}" for n in fit.notes]
    return Estimates(
        patients=len(data.arm),
        responses=len(data.arm),
        df=len(data.arm) - whole.parameters,
        sigma=None,
        counts=dict(zip(arms, whole.counts.tolist(), strict=True)),
        events=dict(zip(arms, whole.events.tolist(), strict=True)),
        risks={
            arm: float(whole.risks[j]) if whole.counts[j] and whole.is_comparable else None
            for j, arm in enumerate(arms)
        },
        differences=[fits[pair.stages].difference(pair) for pair in pairs],
        risk_ratios=[fits[p.stages].ratio(p, np.log, lambda risk: 1 / risk) for p in pairs],
        odds_ratios=[
            fits[p.stages].ratio(p, scipy.special.logit, lambda risk: 1 / (risk * (1 - risk)))
            for p in pairs
        ],
        notes=notes,
    )


class _Risks:
    """An arm's risk is the mean over all patients of their fitted risk under it."""

    def __init__(self, data: Data, arms: Sequence[str], level: float) -> None:
        self._z = float(scipy.special.ndtri((1 + level) / 2))
        self.counts = np.bincount(data.arm, minlength=len(arms))
        self.events = np.bincount(data.arm[data.responses[0] == 1], minlength=len(arms))
        self.risks, self.parameters = np.zeros(len(arms)), 0
        self._space = self._covariance = np.zeros((len(arms), len(arms)))
        self.notes: list[str] = []
        if not len(data.arm):
            return
        fit = _fit_risks(data, len(arms))
        is_uniform = (self.counts > 0) & np.isin(self.events / np.maximum(self.counts, 1), (0, 1))
        fitted = fit.risks.copy()
        fitted[is_uniform] = (self.events[is_uniform] > 0)[:, None]
        self.risks, self._space, self.parameters = fitted.mean(axis=1), fit.space, fit.parameters
        self._covariance = _covariance(data, fitted)
        self.notes += [fit.note] if fit.note else []
        self.notes += [
            f"On {arms[j]}, {'every' if self.events[j] else 'no'} patient had the event, so ratios "
            "with that arm may be undefined, and intervals take its risk as known."
            for j in np.flatnonzero(is_uniform).tolist()
        ]
        rarer = min(self.events.sum(), (self.counts - self.events).sum())
        if rarer < _EVENTS_PER_PARAMETER * (fit.parameters - 1):
            self.notes.append(
                f"There are few events for the model's {fit.parameters} parameters, so intervals "
                "may be too narrow. The re-randomization test does not depend on that."
            )

    @property
    def is_comparable(self) -> bool:
        """Whether no arm is confounded with a site, a stage or a covariate."""
        return bool(round(np.trace(self._space)) == np.count_nonzero(self.counts) - 1)

    def difference(self, pair: Pair) -> Difference:
        found = Difference(arm=pair.arm, versus=pair.versus, stages=pair.numbered_stages)
        found.estimate, error = self._contrast(pair, lambda risk: risk, np.ones_like)
        if found.estimate is not None and error:
            found.standard_error, found.t = error, found.estimate / error
            found.lower = max(found.estimate - self._z * error, -1.0)
            found.upper = min(found.estimate + self._z * error, 1.0)
            found.p_value = float(2 * scipy.special.ndtr(-abs(found.t)))
        return found

    def ratio(
        self, pair: Pair, link: Callable[[Floats], Floats], slope: Callable[[Floats], Floats]
    ) -> Ratio:
        """The interval is symmetric on the scale of the logarithm."""
        found = Ratio(arm=pair.arm, versus=pair.versus)
        log, error = self._contrast(pair, link, slope)
        if log is not None:
            found.estimate = float(np.exp(log))
        if log is not None and error and error < 100:
            reach = self._z * error
            found.lower, found.upper = np.exp([log - reach, log + reach]).tolist()
            found.p_value = float(2 * scipy.special.ndtr(-abs(log / error)))
        return found

    def _contrast(
        self, pair: Pair, link: Callable[[Floats], Floats], slope: Callable[[Floats], Floats]
    ) -> tuple[float | None, float | None]:
        """link(risk of arm) − link(risk of versus), and its error by the delta method."""
        both, signs = [pair.j, pair.k], np.array([1.0, -1.0])
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = float(signs @ link(self.risks[both]))
        if not (np.isfinite(estimate) and pair.is_estimable(self._space)):
            return None, None
        gradient = signs * slope(self.risks[both])
        variance = float(gradient @ self._covariance[np.ix_(both, both)] @ gradient)
        return estimate, variance**0.5 if variance > 1e-18 else None


def _covariance(data: Data, fitted: Floats) -> Floats:
    """Of the arms' risks, (t, t), given each patient's under each arm, (t, n). NaN if unknown.

    V_ab = Cov_a(y, μ_b) + Cov_b(y, μ_a) − Cov(μ_a, μ_b), and V_aa gains
    (Var_a(y) + Var(μ_a) − 2 Cov_a(y, μ_a)) / (n_a/n). The covariance is V/n. It holds even if
    the model is wrong (Ye, Bannick, Yi and Shao, 2023, Stat. Theory Relat. Fields 7:159).
    """
    (arms, n), y = fitted.shape, data.responses[0]
    within, spread = np.full((arms, arms), np.nan), np.full(arms, np.nan)
    counts = np.bincount(data.arm, minlength=arms)
    if counts.max() < 2:
        return within
    for a in np.flatnonzero(counts > 1):
        on_arm = data.arm == a
        spread[a], *within[a] = np.cov(np.vstack([y[on_arm], fitted[:, on_arm]]))[0]
    overall = np.cov(fitted)
    own = (spread + np.diag(overall) - 2 * np.diag(within)) * n / np.maximum(counts, 1)
    covariance: Floats = (within + within.T - overall + np.diag(own)) / n
    return covariance
