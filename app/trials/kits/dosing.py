"""Stops and resumes dosing, which is apart from enrolment: for arms, a site or the whole trial."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, select

from app.access.roles import Caller
from app.events.dispensing import DosingChanged, DosingResumed, DosingStopped, UnblindedByStop
from app.events.kits import WITH_PATIENT
from app.protocol.fields import invalid
from app.protocol.status import Status
from app.protocol.supply import DosingStops
from app.protocol.variables import read_label
from app.storage.tables import kits
from app.storage.tables import patients as patients_table
from app.trials.errors import WrongStatus
from app.trials.kits.schemas import DosingRequest
from app.trials.notices import wording
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import LockedTrial, Trial

_IS_TREATED = patients_table.c.status == PatientStatus.ENROLLED.value


def read_arms(trial: Trial, field: str, sent: Sequence[str]) -> list[str]:
    named = {read_label(f"{field}[{i}]", arm, trial.protocol.arms) for i, arm in enumerate(sent)}
    return [arm for arm in trial.protocol.arms if arm in named]


def change_as_asked(
    trial: LockedTrial, caller: Caller, request: DosingRequest, *, is_stop: bool
) -> DosingStops:
    if request.site and not trial.protocol.site(request.site):
        raise invalid("site", "is not one of the trial's sites")
    kind, arms = DosingStopped if is_stop else DosingResumed, read_arms(trial, "arms", request.arms)
    event = kind(site=request.site, arms=arms or None)
    return change(trial, caller, event, request.reason).dosing_stops


def change(trial: LockedTrial, caller: Caller, event: DosingChanged, reason: str) -> LockedTrial:
    """A repeat changes nothing."""
    if trial.status == Status.DRAFT:
        raise WrongStatus("The trial is a draft, so nobody is being dosed.")
    if (stops := event.after(trial.dosing_stops)) == trial.dosing_stops:
        return trial
    trial.emit(caller, event, reason)
    trial = trial.update(dosing_stops=stops.model_dump_json())
    trial.notify(wording.dosing(trial, event))
    tell_of_stopped_kits(trial, event.arms or ())
    record_unblindings(trial, caller)
    return trial


def tell_of_stopped_kits(
    trial: LockedTrial, arms: Sequence[str], only: Patient | None = None
) -> None:
    """Of patients on other arms who were handed a kit of one of these, if it is stopped."""
    stopped, column = [arm for arm in arms if arm in trial.dosing_stops.arms], patients_table.c
    is_other = column.arm.not_in(trial.dosing_stops.arms)
    for patient in patients.in_order(trial, _holds_kit_of(trial, stopped), is_other, _IS_TREATED):
        if only is None or only.event == patient.event:
            trial.notify(wording.stopped_kit_held(trial, patient))


def _holds_kit_of(trial: Trial, arms: Sequence[str]) -> ColumnElement[bool]:
    held = select(kits.c.holder).where(kits.c.trial_id == trial.id, kits.c.status.in_(WITH_PATIENT))
    return patients_table.c.event.in_(held.where(kits.c.arm.in_(arms)))


def record_unblindings(trial: LockedTrial, caller: Caller) -> None:
    """A site sees whose dosing is stopped. Unless that is every arm's, it learns their arm."""
    arms, column = trial.dosing_stops.arms, patients_table.c
    if not trial.is_blinded or len(arms) in (0, len(trial.protocol.arms)):
        return
    is_affected = column.arm.in_(arms) | _holds_kit_of(trial, arms)
    for patient in patients.in_order(trial, is_affected, _IS_TREATED, ~column.unblinded):
        trial.emit(caller, UnblindedByStop(**patient.reference))
        patients.save(trial, patient, unblinded=True)


def refuse_if_stopped(trial: Trial, site_id: str, arm: str) -> None:
    if trial.dosing_stops.covers(site_id, arm):
        raise WrongStatus("Dosing is stopped for this patient, so no kit is given.")
