"""Runs a design study: scores the rules at each size, and recommends one.

Its numbers depend on its inputs and seed alone.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from operator import add

import numpy as np
from threadpoolctl import threadpool_limits

from app import __version__
from app.design import power, summary, whole_trials
from app.design.plan import HALVINGS, Plan
from app.design.results import CoursePoint, DesignResult, GammaFound, RuleScore, SiteComparison
from app.design.settings import GammaSearch
from app.design.whole_trials import Outcomes, Scenario
from app.protocol.rules import BayesCoin, Rule, ThompsonTarget
from app.simulation.results import Estimate, Result, Results
from app.simulation.run import Progress, simulate
from app.simulation.study import Study
from app.simulation.workers import Mapper

_POINTS = 60
_ROUNDING = 1e-9
_GAMMAS = 1e-5, 100.0  # The range that is searched


def run(plan: Plan, mapper: Mapper = map, progress: Progress | None = None) -> DesignResult:
    """`progress` counts simulated allocations, and stops the study if it raises."""
    protocol, pilot, done = plan.protocol, plan.pilot, 0

    def counted(study: Study, points: int = 0) -> Results:
        """Progress runs on over the design study's several simulations."""
        nonlocal done

        def report(trials: int, _: int) -> None:
            if progress:
                progress(done + trials * study.patients, plan.allocations)

        found = simulate(study, points=points, progress=report, mapper=mapper)
        done += study.replicates * len(study.rules) * study.patients
        return found

    def analysed(scenario: Scenario) -> Outcomes:
        nonlocal done
        assert plan.drafted is not None
        chunks, parts = list(whole_trials.split(scenario)), []
        for chunk, part in zip(chunks, mapper(whole_trials.run_chunk, chunks), strict=True):
            parts.append(part)
            done += chunk.trials * plan.drafted.patients
            if progress:  # A curve may need more points than were expected.
                progress(min(done, plan.allocations - 1), plan.allocations)
        merged: Outcomes = reduce(add, parts)
        return merged

    with threadpool_limits(1):
        described = summary.summarize(pilot, protocol.outcome)
        simulated = summary.check_simulated(pilot, plan.study)
    found = counted(plan.study, _POINTS)
    comparisons = [_compare(plan, counted, found, n) for n in plan.sites]
    powers, needed, interim = [], None, None
    if plan.drafted:
        powers = power.of_rules(plan.drafted, _recommended_rules(comparisons), analysed)
    if plan.drafted and protocol.interim:
        interim = power.with_looks(plan.drafted, plan.settings.looks, analysed)
    if plan.drafted and plan.settings.power:
        needed = power.patients_needed(plan.drafted, plan.settings.power, analysed)
    if progress and (plan.drafted or done < plan.allocations):  # Less was needed than might be.
        progress(plan.allocations, plan.allocations)
    notes = [*plan.notes, *found.notes]
    if not plan.drafted and any(rule.is_adaptive for rule in plan.study.rules.values()):
        notes.append(
            "With no effect stated, an adaptive target wanders, and most of the loss is due to "
            "that. Where there are covariates, normalized loss therefore counts only their "
            "imbalance. State an effect to compare the rules as they would run."
        )
    if pilot.response_column and described.regression is None:
        notes.append("The rows with every value are too few, or too alike, for a regression.")
    notes += [
        f"At n = {result.n}, {result.not_estimable:,} trials of {result.rule} had no estimable "
        "loss, and are left out of its mean."
        for result in found.results
        if result.not_estimable
    ]
    by_site = {site: each.recommended for each in comparisons for site in each.sites}
    return DesignResult(
        title=plan.settings.title or protocol.title or protocol.id,
        recommended={site.id: by_site[site.id] for site in protocol.sites},
        comparisons=comparisons,
        course={
            name: [
                _point(plan.study, rule, result) for result in found.course if result.rule == name
            ]
            for name, rule in plan.study.rules.items()
        },
        power=powers,
        sample_size=needed,
        interim=interim,
        truth=plan.study.truth if powers else None,
        pilot=described,
        simulated=simulated,
        notes=notes,
        protocol=protocol,
        settings=plan.settings,
        version=__version__,
        numpy_version=np.__version__,
    )


def _recommended_rules(comparisons: list[SiteComparison]) -> dict[str, Rule] | None:
    """By site. None unless every site has one."""
    if not all(each.recommended for each in comparisons):
        return None
    return {
        site: score.rule
        for each in comparisons
        for score in each.rules
        if score.name == each.recommended
        for site in each.sites
    }


def _compare(
    plan: Plan, counted: Callable[[Study], Results], results: Results, n: int
) -> SiteComparison:
    found = {name: (rule, results.at(name, n)) for name, rule in plan.study.rules.items()}
    searched = None

    def bayes(value: float) -> Rule:
        return plan.frame.model_copy(update={"coin": BayesCoin(type="bayes", gamma=value)})

    @cache
    def at(value: float) -> Result:
        changes = {"rules": {"bayes": bayes(value)}, "patients": n, "checkpoints": []}
        return counted(plan.study.model_copy(update=changes)).results[0]

    if plan.settings.gamma_search:
        value, is_reached = _search_gamma(plan.settings.gamma_search, at)
        name = f"bayes {value:g}"
        while name in found:
            name += " (searched)"
        found[name] = bayes(value), at(value)
        searched = GammaFound(name=name, gamma=value, reached=is_reached)
    scores = _scores(plan.study, found, plan.settings.loss_budget_percent)
    name_of_best, reason = _recommend(plan, scores)
    return SiteComparison(
        sites=plan.sites[n],
        n=n,
        rules=scores,
        recommended=name_of_best,
        reason=reason,
        gamma=searched,
    )


def _point(study: Study, rule: Rule, result: Result) -> CoursePoint:
    return CoursePoint(
        n=result.n,
        loss=result.loss.mean,
        normalized_loss=_normalized_loss(study, rule, result),
        predictability=_predictability(result).mean,
        bias=result.bias.mean,
    )


def _predictability(result: Result) -> Estimate:
    """At patient n, unless that swings with n: the first of a block is never guessed."""
    return result.mean_predictability or result.predictability


def _normalized_loss(study: Study, rule: Rule, result: Result) -> float | None:
    """An unequal target's loss is that of one contrast, which can hide an unbalanced pair.

    Among equally good arms an adaptive target wanders, at a cost that swamps any coin's balance.
    `thompson` moves with n whatever the arms, so it has no one target to be measured against.
    """
    overall, columns = result.normalized_loss.mean, study.analysed.columns
    if overall is None or rule.is_equal or not columns:
        return overall
    worst_pair = max((pair.mean or 0) / columns for pair in result.pair_loss)
    has_effect = study.truth and study.truth.effects(study).values.any()
    if isinstance(rule.target, ThompsonTarget) or (rule.is_adaptive and not has_effect):
        return worst_pair
    return overall if len(study.arms) < 3 else max(overall, worst_pair)


def _scores(
    study: Study, found: Mapping[str, tuple[Rule, Result]], budget: float | None
) -> list[RuleScore]:
    """By BL, least first. `budget` is the most loss allowed, in percent of the patients.

    BL = √(predictability² + normalized loss²). A rule is admissible if none has less of both.
    """
    places = {
        name: (_normalized_loss(study, rule, result), _predictability(result).mean)
        for name, (rule, result) in found.items()
    }
    scores = []
    for name, (rule, result) in found.items():
        loss, (normalized, guessed) = result.loss.mean, places[name]
        percent = None if loss is None else 100 * loss / result.n
        better = [other for other, place in places.items() if _dominates(place, places[name])]
        scores.append(
            RuleScore(
                name=name,
                rule=rule,
                loss=result.loss,
                bias=result.bias,
                predictability=_predictability(result),
                pair_loss=result.pair_loss,
                normalized_loss=normalized,
                loss_percent=percent,
                bl=None if normalized is None else math.hypot(guessed or 0, normalized),
                admissible=loss is not None and not better,
                dominated_by=better,
                within_budget=None if budget is None else percent is not None and percent <= budget,
            )
        )
    return sorted(scores, key=lambda each: _rounded(each.bl))


def _recommend(plan: Plan, scores: list[RuleScore]) -> tuple[str | None, str]:
    """A rule's name, and why."""
    budget = plan.settings.loss_budget_percent
    allow_predictable = plan.protocol.acknowledge_predictable
    known = [each for each in scores if each.bl is not None]
    usable = [each for each in known if allow_predictable or not each.rule.is_predictable]
    if not known:
        return None, "There are too few patients to estimate the loss of any rule."
    if not usable:
        return None, "Every rule compared is predictable, which the protocol does not allow."
    if budget is None:
        return usable[0].name, f"It has the least BL, {usable[0].bl:.3f}."
    if within := [each for each in usable if each.within_budget]:
        best = min(
            within, key=lambda each: (_rounded(each.predictability.mean), _rounded(each.loss.mean))
        )
        return best.name, (
            f"It has the least predictability, {best.predictability.mean:.3f}, of the rules within "
            f"the loss budget of {budget:g}%. It loses {best.loss_percent:.2f}%."
        )
    nearest = min(usable, key=lambda each: _rounded(each.loss.mean))
    return None, (
        f"No rule that may go live is within the loss budget of {budget:g}%. The nearest is "
        f"{nearest.name}, which loses {nearest.loss_percent:.2f}%."
    )


def _dominates(one: Sequence[float | None], other: Sequence[float | None]) -> bool:
    pairs = zip(one, other, strict=True)
    return all(a is not None and b is not None and a < b - _ROUNDING for a, b in pairs)


def _rounded(value: float | None) -> float:
    return math.inf if value is None else round(value / _ROUNDING)


def _search_gamma(wanted: GammaSearch, at: Callable[[float], Result]) -> tuple[float, bool]:
    """γ, and whether it reaches the stated value, which it then does not exceed.

    As the bayes coin's γ grows, loss rises and bias falls. Every γ meets the same patients and
    draws, so the simulated curve is smooth enough to bisect, on the scale of log γ.
    """

    def is_above(gamma: float) -> bool:
        """Whether the γ that is sought lies below this one."""
        if wanted.loss is not None:
            return (at(gamma).loss.mean or 0) > wanted.loss
        return (at(gamma).predictability.mean or 0) <= (wanted.bias or 0)

    low, high = _GAMMAS
    if is_above(low):
        return low, False
    if not is_above(high):
        return high, False
    for _ in range(HALVINGS):
        middle = float(f"{(low * high) ** 0.5:.3g}")
        low, high = (low, middle) if is_above(middle) else (middle, high)
    return high if wanted.loss is None else low, True
