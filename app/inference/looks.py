"""The figures of an interim look: each arm against the control, beside the boundary."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
from pydantic import BaseModel, Field

from app.engine.arrays import Floats
from app.inference import boundaries
from app.inference.leading import Comparisons, compare
from app.inference.trials import Trials
from app.protocol import limits
from app.protocol.protocol import Protocol
from app.protocol.variables import Response


class LookComparison(BaseModel):
    """Of one arm with the control. A figure is null if the data so far cannot give it."""

    arm: str
    z: float | None = Field(description="Of the leading test. Above 0, it favours the arm.")
    crossed: bool = Field(description="Whether z has reached the boundary at this look.")
    estimate: float | None = Field(description="The arm less the control, or the hazard ratio.")
    lower: float | None = Field(description="With `upper`, the repeated confidence interval.")
    upper: float | None
    conditional_power: float | None = Field(
        description="Of crossing at the planned total if the trend so far is true. Null at the "
        "final look, across several visits, and for an arm that was not always open to everyone."
    )


class LookFigures(BaseModel):
    final: bool
    observed: int = Field(description="Patients with a response or, for a time to event, events.")
    missing: int = Field(description="Patients who were left out, for want of any response.")
    patients: int = Field(description="All but the void.")
    information: float = Field(description="That number over the plan's total.")
    boundary: float
    nominal_alpha: float = Field(description="The one-sided p value that is on the boundary.")
    final_boundary: float | None = Field(description="If the next look is final, and on plan.")
    comparisons: list[LookComparison]


def observed(trials: Trials, arms: int = limits.ARMS) -> Floats:
    """What counts as information, (B,), on the first so many arms.

    Of several visits only the last counts, since early ones alone would overstate it.
    """
    last = trials.responses[-1]
    is_event = trials.model.design.outcome.is_time_to_event
    counted: Floats = ((last >= 0 if is_event else ~np.isnan(last)) & (trials.arm < arms)).sum(
        axis=0
    )
    return counted


def planned_arms(protocol: Protocol, earlier: Sequence[LookFigures]) -> int:
    """The first look shares out the level. An arm that is added later is outside the plan."""
    return len(earlier[0].comparisons) + 1 if earlier else len(protocol.arms)


def z_in_favour(found: Comparisons, response: Response) -> Floats:
    """The normal score with the leading test's p value, above 0 if it favours the arm."""
    size = -scipy.special.ndtri(np.maximum(found.p_value / 2, 1e-300))
    z: Floats = size * np.sign(found.statistic) * response.effect_sign
    return z


def figures(
    protocol: Protocol, trial: Trials, earlier: Sequence[LookFigures], is_final: bool
) -> LookFigures:
    """Of a trial that has some information."""
    plan, response, family = protocol.interim, protocol.outcome, planned_arms(protocol, earlier) - 1
    assert plan is not None
    count = int(observed(trial, family + 1)[0])
    passed = [(each.information, each.boundary) for each in earlier]
    information = count / plan.total
    boundary = boundaries.boundary(plan, family, passed, information, is_final)
    at_end = None
    if not is_final and information < 1:
        at_end = boundaries.boundary(plan, family, [*passed, (information, boundary)], 1.0, True)
    nominal = float(scipy.special.ndtr(-boundary))
    found = compare(trial, protocol.arms.index(protocol.control_arm), 1 - 2 * nominal)
    shown = found.exponentiated() if response.is_time_to_event else found
    comparisons = []
    for i, (j, _) in enumerate(found.pairs[:family]):
        z, power = known(z_in_favour(found, response)[i]), None
        # The information is the whole trial's, and says little of an arm that missed part of it.
        is_throughout = np.isin(trial.stage, trial.shared_stages(found.pairs[i])).all()
        is_throughout &= protocol.arms[j] in protocol.open_arms
        # Across visits, z knows more than the information says, and the trend would be inflated.
        if z is not None and at_end and is_throughout and trial.visits.count == 1:
            power = boundaries.conditional_power(z, information, at_end)
        comparisons.append(
            LookComparison(
                arm=protocol.arms[j],
                z=z,
                crossed=z is not None and z >= boundary,
                estimate=known(shown.estimate[i]),
                lower=known(shown.lower[i]),
                upper=known(shown.upper[i]),
                conditional_power=power,
            )
        )
    return LookFigures(
        final=is_final,
        observed=count,
        missing=int((~trial.has_response).sum()),
        patients=len(trial.arm),
        information=information,
        boundary=boundary,
        nominal_alpha=nominal,
        final_boundary=at_end,
        comparisons=comparisons,
    )


def known(value: Floats) -> float | None:
    """The one trial's value, (1,)."""
    number = float(value.item())
    return number if math.isfinite(number) else None
