"""Power, type I error and the patients needed, for the whole trial and its analysis's own test."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from app.design import sample_size
from app.design.pilot import Pilot
from app.design.results import InterimDesign, PlannedLook, PowerPoint, RulePower, SampleSize
from app.design.settings import DesignSettings
from app.design.summary import covariate_effects, regress
from app.design.whole_trials import Outcomes, Scenario, looks_at
from app.protocol.fields import Mistake, invalid, refuse
from app.protocol.protocol import Protocol
from app.protocol.rules import Rule
from app.simulation import limits
from app.simulation.recruitment import apportion
from app.simulation.results import Estimate, Share
from app.simulation.study import Study
from app.simulation.truth import Truth

Simulate = Callable[[Scenario], Outcomes]
BySite = Mapping[str, Rule]

_DRAFTED, _RECOMMENDED = "as drafted", "as recommended"
_USUAL_TRIALS, _USUAL_COX_TRIALS = 2_000, 400  # Cox models are fitted one trial at a time.


def stated_truth(protocol: Protocol, pilot: Pilot, settings: DesignSettings) -> Truth | None:
    """The settings' truth, filled in from `effect` and the pilot."""
    truth, effect, response = settings.truth, settings.effect, protocol.outcome
    if response.is_time_to_event or settings.survival:
        return _of_log_times(protocol, settings)
    if effect is None:
        return truth
    if truth and (truth.arm_effects or truth.risks):
        raise invalid("effect", "must be left out: the truth gives the arms' effects")
    if not pilot.response_column:
        raise invalid("effect", "needs the response in the pilot; or state a whole truth instead")
    y, truth = np.array(pilot.responses, dtype=np.float64), truth or Truth()
    control = protocol.control if protocol.control in protocol.open_arms else protocol.open_arms[0]
    effects = [effect * (arm != control) for arm in protocol.open_arms]
    if response.is_binary:
        risk = float(np.nanmean(y))
        if not all(0 < risk + each < 1 for each in effects):
            raise invalid("effect", f"must leave risks between 0 and 1; the pilot's is {risk:.3g}")
        return truth.model_copy(update={"risks": [risk + each for each in effects]})
    if truth.arm_sds:
        raise invalid("effect", "must be left out with arm_sds; give arm_effects in the truth")
    y = response.transform.apply(y) if response.transform else y
    if (fit := regress(pilot.covariates, pilot.x(pilot.covariates), y)) is None:
        raise invalid("effect", "needs more of the pilot's responses, for a standard deviation")
    # A covariate that the analysis plan leaves out adds its effect to the noise.
    slopes = covariate_effects(pilot.covariates, fit) | truth.covariate_effects
    refuse(Mistake(f"truth.{each.field}", each.message) for each in truth.mistakes(protocol))
    sd = fit.residual_sd * truth.sd / truth.error_sd(response)
    return truth.model_copy(update={"arm_effects": effects, "sd": sd, "covariate_effects": slopes})


def _of_log_times(protocol: Protocol, settings: DesignSettings) -> Truth | None:
    """Its effects move the logarithm of a patient's median time. The errors are drawn apart."""
    survival, truth = settings.survival, settings.truth or Truth()
    if not protocol.outcome.is_time_to_event:
        raise invalid("survival", "needs a response that is a time to event")
    if settings.effect is not None:
        raise invalid("effect", "must be left out for a time to event, which takes a hazard ratio")
    unused = truth.model_dump(exclude_defaults=True).keys() - {
        "covariate_effects",
        "dropout",
        "drift",
    }
    refuse(
        Mistake(f"truth.{name}", "must be left out for a time to event") for name in sorted(unused)
    )
    if survival is None:
        return None
    arms, control = protocol.open_arms, protocol.without_closed_arms().control_arm
    effects = [-math.log(survival.hazard_ratio) * (arm != control) for arm in arms]
    return truth.model_copy(update={"arm_effects": effects, "sd": 1e-12})


def drafted(
    protocol: Protocol, study: Study, sizes: Mapping[str, int], settings: DesignSettings
) -> Scenario | None:
    """The protocol's own trial under the stated truth. None if the arms do not differ in it."""
    truth = study.truth
    if truth is None or not truth.effects(study).values.any():
        if settings.power is not None:
            raise invalid("power", "needs an effect to detect, other than 0")
        return None
    if sum(sizes.values()) > limits.PATIENTS:
        raise invalid("sizes", f"must add up to at most {limits.PATIENTS:,} patients, for power")
    usual = _USUAL_COX_TRIALS if settings.survival else _USUAL_TRIALS
    trials = settings.power_replicates or min(settings.replicates, usual)
    return Scenario(study, protocol.without_closed_arms(), sizes, truth, trials, settings.survival)


def most_scenarios(draft: Scenario) -> int:
    """How many `of_rules` simulates, at most."""
    rules = draft.study.rules.values()
    is_adaptive = draft.protocol.is_adaptive or any(rule.is_adaptive for rule in rules)
    return (0 if draft.survival else len(rules)) * (3 if is_adaptive else 2) + (
        6 if is_adaptive else 4
    )


def of_rules(draft: Scenario, recommended: BySite | None, simulate: Simulate) -> list[RulePower]:
    """Each rule at every site; then the draft's and the recommended, if they are none of those."""
    protocol = draft.protocol
    own = {site.id: protocol.rule_at(site.id) for site in protocol.sites}
    designs: dict[str, BySite] = {n: dict.fromkeys(own, r) for n, r in draft.study.rules.items()}
    if draft.survival:  # Too slow to do for every rule
        designs = {name: rules for name, rules in designs.items() if rules in (own, recommended)}
    for name, rules in ((_DRAFTED, own), (_RECOMMENDED, recommended)):
        if rules and rules not in designs.values():
            while name in designs:
                name += " (by site)"
            designs[name] = rules
    return [
        _of_design(name, _with_rules(draft, rules), rules == own, simulate)
        for name, rules in designs.items()
    ]


def with_looks(draft: Scenario, at: Sequence[float], simulate: Simulate) -> InterimDesign:
    """The drafted trial, stopped at the first look at which any arm crosses its boundary."""
    scenario = replace(draft, looks=looks_at(draft, at))
    found, null = (simulate(each) for each in (scenario, _without_effect(scenario, 0.0)))
    looks = [
        PlannedLook(
            information=information,
            boundary=boundary,
            patients=found.stopping.patients[i].mean,
            stops=Estimate.of(found.stopping.stops[i]),
            stops_with_no_effect=Estimate.of(null.stopping.stops[i]),
        )
        for i, (information, boundary) in enumerate(scenario.looks)
    ]
    return InterimDesign(
        looks=looks,
        power=Estimate.of(found.stopping.ever[0]),
        type_i_error=Estimate.of(null.stopping.ever[0]),
        expected_patients=Estimate.of(found.stopping.size[0]),
        expected_patients_with_no_effect=Estimate.of(null.stopping.size[0]),
    )


def _without_effect(scenario: Scenario, drift: float) -> Scenario:
    study, truth = scenario.study, scenario.truth
    risks = truth.risks and [truth.risks[study.arms.index(study.control_arm)]] * len(study.arms)
    null = truth.model_copy(update={"arm_effects": None, "risks": risks, "drift": drift})
    return replace(scenario, truth=null)


def patients_needed(draft: Scenario, wanted: float, simulate: Simulate) -> SampleSize:
    def at(n: int, trials: int) -> PowerPoint:
        found = simulate(replace(draft, sizes=apportion(n, draft.sizes), trials=trials))
        return PowerPoint(n=n, power=_power(draft, found))

    curve = sample_size.curve(at, wanted, draft.patients, draft.trials)
    needed = sample_size.crossing(curve, wanted)
    return SampleSize(
        power=wanted,
        patients=needed,
        lower=sample_size.crossing(curve, wanted, 1.96),
        upper=sample_size.crossing(curve, wanted, -1.96),
        sizes=apportion(needed, draft.sizes) if needed else {},
        curve=curve,
    )


def _with_rules(draft: Scenario, rules: BySite) -> Scenario:
    protocol = draft.protocol
    changes: dict[str, object] = {"rule": rules[protocol.sites[0].id]}
    if protocol.history != "pooled":
        changes["sites"] = [s.model_copy(update={"rule": rules[s.id]}) for s in protocol.sites]
    return replace(draft, protocol=protocol.model_copy(update=changes))


def _of_design(name: str, scenario: Scenario, is_drafted: bool, simulate: Simulate) -> RulePower:
    """By default, drift is by one standard deviation, or one in the log odds, for the better.

    That is the direction that could inflate the error: the leading arm gets more late patients.
    """
    study, truth, is_adaptive = scenario.study, scenario.truth, scenario.protocol.is_adaptive

    def errors(drift: float) -> dict[str, Estimate]:
        rejected = simulate(_without_effect(scenario, drift)).rejected
        return {arm: Estimate.of(each) for arm, each in rejected.items()}

    found = simulate(scenario)
    response = scenario.protocol.outcome
    drift = truth.drift or response.sign * (1.0 if response.is_binary else truth.error_sd(response))
    return RulePower(
        name=name,
        n=scenario.patients,
        is_drafted=is_drafted,
        trials=scenario.trials,
        methods={method: count / scenario.trials for method, count in found.methods.most_common()},
        power=_power(scenario, found),
        shares={
            arm: Share(mean=each.mean, se=each.se, sd=each.sd, sd_se=each.sd_se)
            for arm, each in found.shares.items()
        },
        failures=Estimate.of(found.failures) if study.response.is_binary else None,
        type_i_error=errors(0.0),
        type_i_error_with_drift=errors(drift) if is_adaptive else {},
        patients_spared=_spared(scenario, found) if is_adaptive else None,
    )


def _spared(scenario: Scenario, found: Outcomes) -> float:
    """From the worst arm and any that tie with it, beside equal shares of each site's own arms."""
    arms, effects = scenario.study.arms, scenario.truth.effects(scenario.study).values
    worst = {arm for arm, effect in zip(arms, effects, strict=True) if effect == effects.min()}
    at_sites = ((scenario.protocol.arms_at(site), n) for site, n in scenario.sizes.items())
    if_equal = sum(n * len(worst.intersection(own)) / len(own) for own, n in at_sites)
    return if_equal - scenario.patients * math.fsum(found.shares[arm].mean for arm in worst)


def _power(scenario: Scenario, found: Outcomes) -> dict[str, Estimate]:
    """Of the arms that truly differ from the control."""
    study = scenario.study
    effects = dict(zip(study.arms, scenario.truth.effects(study).values[:, 0], strict=True))
    return {
        arm: Estimate.of(rejected)
        for arm, rejected in found.rejected.items()
        if effects[arm] != effects[study.control_arm]
    }
