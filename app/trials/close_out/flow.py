"""The numbers of a CONSORT flow diagram: who was assessed, allocated, followed up and analysed."""

from collections import Counter
from collections.abc import Iterator

from pydantic import BaseModel, Field
from sqlalchemy import select

from app.events.patients import IMPORTED, Scope
from app.events.screening import Exclusion
from app.protocol.eligibility import grounds
from app.protocol.fields import optional
from app.storage.tables import kits
from app.storage.tables import patients as patients_table
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.progress import screening
from app.trials.trial import Trial


class FlowGroup(BaseModel):
    """One arm, or all together. With a response, `allocated` is the sum of the last four counts."""

    arm: str | None = optional(description="Left out for all arms together.")
    allocated: int = 0
    ineligible: int = Field(default=0, description="Found so after allocation.")
    other_arms_kit: int = Field(
        default=0, description="Handed a kit of another arm. Always 0 for all arms together."
    )
    withdrew_treatment: int = Field(default=0, description="From treatment only.")
    withdrew_follow_up: int = 0
    withdrew_data: int = 0
    withdrew_unspecified: int = Field(default=0, description="With no scope.")
    unblinded: int = Field(default=0, description="In an emergency, or by a stop on dosing.")
    analysed: int = Field(default=0, description="With a response, at the primary visit if any.")
    missing_data_withdrawn: int = 0
    missing_withdrew: int = Field(default=0, description="Left follow-up with no such response.")
    missing_other: int = 0


class Flow(BaseModel):
    by_arm: bool
    has_response: bool = Field(description="If false, nobody counts as analysed or missing.")
    rehearsal: bool
    is_final: bool = Field(description="Whether the trial is locked.")
    assessed: int = Field(description="The excluded and the randomized together.")
    excluded: dict[Exclusion, int] = Field(description="From the screening logs, by reason.")
    randomized: int = Field(description="All but the void.")
    imported: int = Field(description="Those of them allocated before the trial moved here.")
    voided: int = Field(description="They are in no other count.")
    unlogged_sites: int = Field(description="Those with patients, and an empty screening log.")
    uneven_arms: list[str] = Field(description="Those not open throughout, or not to everyone.")
    groups: list[FlowGroup]


def read(trial: Trial, *, by_arm: bool) -> Flow:
    """Unless `by_arm`, nothing in it follows the arms."""
    arms: list[str | None] = [*trial.protocol.arms] if by_arm else [None]
    counts = {arm: Counter[str]() for arm in arms}
    mixed_up = _handed_another_arm(trial) if by_arm else set()
    voided = imported = 0
    for batch in patients.batches(trial):
        for patient in batch:
            if patient.status == PatientStatus.VOID:
                voided += 1
                continue
            own = counts[patient.arm if by_arm else None]
            own.update(_headings(trial, patient))
            own["other_arms_kit"] += patient.event in mixed_up
            imported += patient.basis == IMPORTED
    screened = screening.totals(trial)
    return Flow(
        by_arm=by_arm,
        has_response=trial.protocol.response is not None,
        rehearsal=trial.protocol.rehearsal,
        is_final=trial.locked_at is not None,
        assessed=screened.assessed,
        excluded=screened.by_reason,
        randomized=screened.randomized,
        imported=imported,
        voided=voided,
        unlogged_sites=sum(bool(s.randomized and not s.excluded) for s in screened.sites.values()),
        uneven_arms=_uneven_arms(trial),
        groups=[FlowGroup(arm=arm, **own) for arm, own in counts.items()],
    )


def _uneven_arms(trial: Trial) -> list[str]:
    protocol, stages = trial.protocol, trial.stages.whole.stages
    return [
        arm
        for arm in protocol.arms
        if arm in protocol.optional_arms or any(arm not in stage.arms for stage in stages)
    ]


def _headings(trial: Trial, patient: Patient) -> Iterator[str]:
    """The fields of `FlowGroup` that count this patient."""
    yield "allocated"
    if grounds(trial.protocol.covariates, patient.covariates, patient.unmet or ()):
        yield "ineligible"
    if patient.unblinded and trial.is_blinded:
        yield "unblinded"
    has_withdrawn, scope = patient.status == PatientStatus.WITHDRAWN, patient.withdrawn_from
    if has_withdrawn:
        yield f"withdrew_{scope or 'unspecified'}"
    if (response := trial.protocol.response) is None:
        return
    primary = response.primary_visit
    if primary in patient.responses if primary else patient.responses:
        yield "analysed"
    elif scope == Scope.DATA:
        yield "missing_data_withdrawn"
    elif has_withdrawn and scope != Scope.TREATMENT:
        yield "missing_withdrew"
    else:
        yield "missing_other"


def _handed_another_arm(trial: Trial) -> set[int]:
    """By the number of each patient's allocation."""
    patient = patients_table.c
    query = select(patient.event).where(
        patient.trial_id == trial.id,
        kits.c.trial_id == trial.id,
        kits.c.holder == patient.event,
        kits.c.arm != patient.arm,
    )
    return set(trial.db.scalars(query))
