"""The release of a locked trial's allocations, and each site's list of its own patients' arms."""

from datetime import UTC, datetime

from pydantic import BaseModel, Field

from app.access.roles import Caller
from app.audit import chain
from app.events.lifecycle import AllocationsReleased, TrialLocked
from app.formats.spreadsheets import Cell, to_csv
from app.http.problems import Conflict
from app.trials.errors import WrongStatus
from app.trials.grants import safeguards
from app.trials.kits import repository as kits
from app.trials.notices import wording
from app.trials.patients import repository as patients
from app.trials.patients.repository import PatientStatus
from app.trials.patients.schemas import WithdrawalView, shown_fields
from app.trials.patients.unblinding import really_taken
from app.trials.trial import LockedTrial, Trial


class NotReleased(Conflict):
    """The trial's allocations have not been released."""


class NeedsApprover(Conflict):
    """Only an approver who did not lock the trial can release its allocations."""


class ReleasedArm(BaseModel):
    patient_id: str
    arm: str
    status: PatientStatus
    withdrawal: WithdrawalView | None
    allocated_at: datetime
    code: str | None
    kits: list[str]
    taken: dict[str, str] | None = Field(
        description="If they were not handed just the kits that were named: each kit that they "
        "had, with its arm."
    )


class SiteArms(BaseModel):
    released_at: datetime | None = Field(description="Until then, `items` is empty.")
    items: list[ReleasedArm] = Field(description="Everyone in the site's care, the void included.")


def obstacle(trial: Trial, caller: Caller) -> Conflict | None:
    """Why this caller cannot release the allocations now."""
    if not trial.locked_at:
        return WrongStatus("Allocations can be released only while the trial is locked.")
    if approvers := safeguards.state_of(trial).approvers:
        locked_by = chain.find(trial.db, trial.id, TrialLocked)[-1].stamp.actor
        if caller.id not in approvers or caller.id == locked_by.id:
            return NeedsApprover(
                "This trial needs two people to show arms. One of its approvers must release the "
                "allocations, and not the person who locked it."
            )
    return None


def release(trial: LockedTrial, caller: Caller, reason: str) -> None:
    """It cannot be taken back, and outlasts an unlocking. A repeat changes nothing."""
    if trial.release():
        return
    if refusal := obstacle(trial, caller):
        raise refusal
    trial.emit(caller, AllocationsReleased(), reason)
    trial.notify(wording.trial_status(trial, "released"))


def at_site(trial: Trial, site_id: str) -> SiteArms:
    trial.site(site_id)
    if released := trial.release():
        return SiteArms(released_at=released.time, items=arms_at(trial, site_id))
    return SiteArms(released_at=None, items=[])


def arms_at(trial: Trial, site_id: str) -> list[ReleasedArm]:
    """Released or not. A patient who has moved is listed only where they are cared for now."""
    here = patients.in_order(trial, patients.cared_for_at(site_id))
    codes = [code for patient in here for code in patient.kits or ()]
    by_code = {kit.code: kit for kit in kits.listed(trial, kits.among(codes))} if codes else {}
    return [
        ReleasedArm(
            **shown_fields(trial, patient) | {"arm": patient.arm},
            taken=really_taken(patient, [by_code[code] for code in patient.kits or ()]),
        )
        for patient in here
    ]


def as_csv(items: list[ReleasedArm]) -> bytes:
    rows: list[list[Cell]] = [
        ["patient_id", "arm", "status", "withdrawn_from", "allocated_at", "code", "kits", "taken"]
    ]
    for each in items:
        taken = ", ".join(f"{code}: {arm}" for code, arm in (each.taken or {}).items())
        rows.append(
            [
                each.patient_id,
                each.arm,
                each.status,
                each.withdrawal.scope if each.withdrawal else None,
                f"{each.allocated_at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}",
                each.code,
                ", ".join(each.kits),
                None if each.taken is None else taken or "no kit",
            ]
        )
    return to_csv(rows)
