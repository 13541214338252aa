"""A live trial's analysis: pooled with site effects, by visit and by site."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from app.analysis import estimate_wording as wording
from app.analysis import survival_curves
from app.analysis.estimate_results import (
    QQ,
    Analysis,
    Covariates,
    Difference,
    Estimates,
    Look,
    ModelBased,
    ModelBasedRatio,
    Ratio,
)
from app.engine.arrays import Floats, Ints
from app.engine.model import Model
from app.http.problems import Conflict
from app.inference.contrasts import Contrasts
from app.inference.data import Data, Member
from app.inference.leading import Comparisons, by_stages, compare
from app.inference.least_squares import LeastSquares
from app.inference.looks import known
from app.inference.mantel_haenszel import MantelHaenszel
from app.inference.standardized_risks import StandardizedRisks
from app.inference.survival import FollowUp
from app.inference.trials import Trials
from app.protocol.fields import invalid
from app.protocol.limits import COLUMNS
from app.protocol.protocol import Protocol
from app.protocol.stages import UNAMENDED, Stages
from app.protocol.variables import Ar1
from app.protocol.wording import listed

_QQ_POINTS = 500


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
    *,
    at: float | None = None,
    last_look: Look | None = None,
) -> Analysis:
    """`rho` fixes the AR(1) correlation; otherwise it is estimated where the data allow.

    `was_adaptive` says that an earlier version of the protocol had an adaptive target. `at` is a
    time at which to read the curves of a time to event.
    """
    if (response := protocol.response) is None:
        raise NoResponse(
            "This trial keeps no response. Download its data and analyse it elsewhere."
        )
    is_adaptive, as_randomized = was_adaptive or protocol.is_adaptive, covariates == "randomized"
    data = Data.of(
        protocol, model, stages, members, as_randomized=as_randomized, is_adaptive=is_adaptive
    )
    estimated = None
    if isinstance(response.correlation, Ar1):
        if rho is None:
            estimated = data.estimated_rho()
            rho = response.correlation.rho if estimated is None else estimated
        data = data.with_rho(rho)
    elif rho is not None:
        raise invalid("rho", "applies only to a response with AR(1) visits")

    def fit(some: Trials) -> _Fit:
        return _Fit(protocol, data, some, level)

    def at_site(site: int) -> Estimates:
        if len(protocol.sites) == 1:
            return pooled.estimates
        here = primary.only(primary.site[:, 0] == site)
        return fit(replace(here, site=here.site * 0)).estimates

    pooled = fit(primary := data.primary)
    if response.is_time_to_event:
        pooled.add_curves(at)
    elif at is not None:
        raise invalid("at", "applies only to a time to event")
    visits = response.visits if len(response.visits) > 1 else []
    notes = [
        *wording.on_looks(protocol, last_look),
        *wording.on_periods(primary),
        *wording.on_thompson(protocol),
        *[wording.WITHOUT_SITES] * pooled.omits_sites,
        *wording.uneven_dates(protocol, data, members),
        *wording.on_closed_arms(protocol, data),
        *wording.not_kept_apart(data, members),
        *wording.without_controls(pooled.estimates, protocol.control_arm),
    ]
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
        unit=response.unit if response.is_time_to_event else None,
        final_look=last_look if last_look and last_look.final else None,
        primary_visit=response.primary_visit,
        adaptive=is_adaptive,
        primary_test="model",
        methods=list(wording.methods(protocol, data, pooled.leading, covariates)),
        notes=notes,
        pooled=pooled.estimates,
        visits={visit: fit(data.trial.at_visit(i)).estimates for i, visit in enumerate(visits)},
        across_visits=fit(data.trial).estimates if response.primary_visit else None,
        sites={site.id: at_site(i) for i, site in enumerate(protocol.sites)},
        qq=_qq(pooled.residuals()),
    )


class _Fit:
    """Of some of a trial's patients or visits: the leading figures, and the model's beside them."""

    def __init__(self, protocol: Protocol, data: Data, trial: Trials, level: float) -> None:
        self._protocol, self._data, self._trial, self._level = protocol, data, trial, level
        self._plain, self.omits_sites = _without_periods(trial), False
        control = protocol.arms.index(protocol.control_arm)
        self.leading = compare(trial, control, level, every_pair=True)
        arm, seen = trial.arm[:, 0], trial.has_response[:, 0]
        self.estimates = Estimates(
            method=self.leading.method.item(),
            randomized=self._count(arm),
            analysed=self._count(arm[seen]),
            missing=self._count(arm[~seen]),
            patients=int(seen.sum()),
            responses=int((~np.isnan(trial.responses)).sum()),
            df=0,
            sigma=None,
            differences=[self._difference(self.leading, i) for i in range(len(self.leading.pairs))],
        )
        if protocol.outcome.is_binary:
            self._add_risks()
        elif protocol.outcome.is_time_to_event:
            self._add_hazard_ratios()
        elif seen.any():
            self._add_least_squares()

    def add_curves(self, at: float | None) -> None:
        data, found = FollowUp.of(self._trial), self.estimates
        found.log_rank = survival_curves.log_rank_test(data)
        found.risk_times = survival_curves.risk_times(data)
        found.survival = {
            arm: survival_curves.curve(data.on(j), found.risk_times, self._level, at)
            for j, arm in enumerate(self._protocol.arms)
            if found.analysed[arm]
        }

    def residuals(self) -> Floats:
        """Whitened, and over sigma."""
        if not self.estimates.sigma:
            return np.empty(0)
        plain = self._plain
        residuals = plain.regression.residuals(plain.arm, self._linear.fit)
        return residuals[~np.isnan(plain.responses)] / self.estimates.sigma

    def _count(self, arm: Ints) -> dict[str, int]:
        arms = self._protocol.arms
        return dict(zip(arms, np.bincount(arm, minlength=len(arms)).tolist(), strict=True))

    def _difference(self, found: Comparisons, i: int) -> Difference:
        arms, stages = self._protocol.arms, self._trial.shared_stages(found.pairs[i])
        counts = self._count(self._trial.arm[self._trial.in_stages(stages).has_response])
        return Difference(
            arm=arms[found.pairs[i][0]],
            versus=arms[found.pairs[i][1]],
            analysed={arms[j]: counts[arms[j]] for j in found.pairs[i]},
            **_figures(found, i, "standard_error", "df"),
            t=known(found.statistic[i]),
            adjusted_p_value=known(found.adjusted_p_value[i]) if i < len(arms) - 1 else None,
            stages=self._data.numbered(stages),
            imported_stages=self._data.named(stages),
        )

    def _add_model_based(self, places: Sequence[int], found: Contrasts) -> None:
        for i, place in enumerate(places):
            figures = _figures(found, i, "standard_error")
            if figures["p_value"] is not None:
                self.estimates.differences[place].model_based = ModelBased(**figures)

    def _add_least_squares(self) -> None:
        self._linear = whole = LeastSquares(self._plain)
        self.estimates.df = int(whole.fit.df[0])
        self.estimates.sigma = known(np.sqrt(whole.fit.variance))
        for places, pairs, some in by_stages(self._plain, self.leading.pairs):
            fit = whole if some is self._plain else LeastSquares(some)
            self._add_model_based(places, fit.classical(pairs, self._level))

    def _add_hazard_ratios(self) -> None:
        found, ratios = self.estimates, self.leading.exponentiated()
        found.events = self._count(self._trial.arm[self._trial.responses[0] >= 0])
        found.hazard_ratios = [
            each.model_copy(update=_figures(ratios, i)) for i, each in enumerate(found.differences)
        ]
        found.differences, found.notes = [], list(wording.on_hazard_ratios(found))

    def _add_risks(self) -> None:
        found, arms, plain, level = self.estimates, self._protocol.arms, self._plain, self._level
        found.counts = found.analysed
        found.events = self._count(plain.arm[plain.responses[0] == 1])
        found.risks = dict.fromkeys(arms)
        found.risk_ratios = [Ratio(arm=d.arm, versus=d.versus) for d in found.differences]
        found.odds_ratios = [each.model_copy() for each in found.risk_ratios]
        if not found.patients:
            return
        # Each site would be a column of the logistic model, and most would have few events.
        if self._protocol.unmodelled and len(np.unique(plain.site[plain.has_response])) > COLUMNS:
            plain = replace(plain, site=plain.site * 0)
            self.omits_sites = True
        whole = StandardizedRisks(plain)
        found.df = found.patients - int(whole.parameters[0])
        if whole.is_comparable[0]:
            risks = np.where(whole.counts, whole.risks, np.nan)
            found.risks = dict(zip(arms, map(known, risks.T), strict=True))
        found.notes = list(wording.on_risks(whole, arms))

        for places, pairs, some in by_stages(plain, self.leading.pairs):
            fit, stages = whole, some.shared_stages(pairs[0])
            if np.any(some.has_response != plain.has_response):
                fit = StandardizedRisks(some)
                within = f"For comparisons within {wording.stages(self._data, stages)}"
                if self._data.has_sets:
                    named = (f"{arms[j]} against {arms[k]}" for j, k in pairs)
                    within = f"For {listed(named)}"
                found.notes += [
                    f"{within}: {note[0].lower()}{note[1:]}" for note in wording.on_risks(fit, arms)
                ]
            modelled = fit.risk_ratios(pairs, level), fit.odds_ratios(pairs, level)
            ratios = modelled
            if found.method == "mantel_haenszel":
                tables = MantelHaenszel(self._trial.in_stages(stages), pairs)
                ratios = tables.risk_ratios(level), tables.odds_ratios(level)
                self._add_model_based(places, fit.differences(pairs, level)[0])
            for kind, shown in enumerate((found.risk_ratios, found.odds_ratios)):
                for i, place in enumerate(places):
                    shown[place] = shown[place].model_copy(update=_figures(ratios[kind], i))
                    beside = _figures(modelled[kind], i)
                    if ratios is not modelled and beside["estimate"] is not None:
                        shown[place].model_based = ModelBasedRatio(**beside)


def _figures(found: Contrasts, pair: int, *more: str) -> dict[str, Any]:
    names = "estimate", "lower", "upper", "p_value", *more
    return {name: known(getattr(found, name)[pair]) for name in names}


def _without_periods(trial: Trials) -> Trials:
    return replace(trial, adapts=None) if trial.adapts else trial


def _qq(residuals: Floats) -> QQ:
    """Thinned evenly on the normal scale, so that the tails keep every point."""
    count = len(residuals)
    normal = scipy.special.ndtri((np.arange(count) + 0.5) / max(count, 1))
    kept = np.arange(count)
    if count > _QQ_POINTS:
        kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QQ_POINTS)))
    return QQ(normal=normal[kept].tolist(), observed=np.sort(residuals)[kept].tolist())
