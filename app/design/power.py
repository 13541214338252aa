"""Each rule's power for a stated effect and, under an adaptive target, its type I error.

They are of the whole trial, simulated as one history, and of the t test against the control.
"""

from collections.abc import Mapping

import numpy as np

from app.design.pilot import Pilot
from app.design.results import RulePower
from app.design.settings import DesignSettings
from app.design.summary import regress
from app.protocol.fields import invalid
from app.protocol.protocol import Protocol
from app.simulation import limits
from app.simulation.results import Estimate, Result, Results
from app.simulation.study import Study
from app.simulation.truth import Truth

_EFFECT, _NULL, _DRIFT = "effect", "no effect", "no effect, with drift"


def stated_truth(protocol: Protocol, pilot: Pilot, settings: DesignSettings) -> Truth | None:
    """The settings' truth, with the arms filled in from `effect` and the pilot."""
    truth, effect, response = settings.truth, settings.effect, protocol.outcome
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
    y = response.transform.apply(y) if response.transform else y
    if (fit := regress(pilot.covariates, pilot.x(pilot.covariates), y)) is None:
        raise invalid("effect", "needs more of the pilot's responses, for a standard deviation")
    return truth.model_copy(update={"arm_effects": effects, "sd": fit.residual_sd})


def studies(study: Study, patients: int) -> dict[str, Study]:
    """By default, drift is by one standard deviation, or one in the log odds, for the better.

    That is the direction that inflates the error: the leading arm gets more of the later patients.
    """
    truth = study.truth
    if truth is None or not truth.effects(study).values.any():
        return {}
    whole = study.model_copy(update={"patients": min(patients, limits.PATIENTS), "checkpoints": []})
    adaptive = {name: rule for name, rule in study.rules.items() if rule.is_adaptive}
    if not adaptive:
        return {_EFFECT: whole}
    risks = truth.risks and [truth.risks[study.arms.index(study.control_arm)]] * len(study.arms)

    def without_effect(drift: float) -> Study:
        null = truth.model_copy(update={"arm_effects": None, "risks": risks, "drift": drift})
        return whole.model_copy(update={"truth": null, "rules": adaptive})

    drift = truth.drift or study.response.sign * (1.0 if study.response.is_binary else truth.sd)
    return {_EFFECT: whole, _NULL: without_effect(0.0), _DRIFT: without_effect(drift)}


def summarize(study: Study, found: Mapping[str, Results]) -> list[RulePower]:
    if not found:
        return []
    assert study.truth is not None
    worst = study.arms[int(study.truth.effects(study).values.argmin())]

    def errors(scenario: str, result: Result) -> dict[str, Estimate]:
        if not study.rules[result.rule].is_adaptive:
            return {}
        tests = found[scenario].at(result.rule, result.n).comparisons
        return {arm: test.type_i_error for arm, test in tests.items() if test.type_i_error}

    return [
        RulePower(
            name=result.rule,
            n=result.n,
            power={arm: test.power for arm, test in result.comparisons.items() if test.power},
            failures=result.failures,
            type_i_error=errors(_NULL, result),
            type_i_error_with_drift=errors(_DRIFT, result),
            patients_spared=result.n * (1 / len(study.arms) - (result.shares[worst].mean or 0))
            if study.rules[result.rule].is_adaptive
            else None,
        )
        for result in found[_EFFECT].results
    ]
