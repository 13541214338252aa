"""Every way of seeing a concealed arm. Each commits its event before it shows anything."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from app.access.roles import Caller, Role
from app.audit import chain
from app.events.kits import Kit
from app.events.patients import CodeResolved, PatientUnblinded, UnblindedRead
from app.http.problems import NotFound
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.trials.grants import safeguards
from app.trials.kits import repository as kits
from app.trials.notices import wording
from app.trials.patients import codes
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.patients.schemas import Revealed
from app.trials.trial import LockedTrial, Trial, changing, reading


def unblind(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, reason: str
) -> Revealed:
    """An emergency needs no approval, and works whatever the status of trial, site or patient."""
    patient = patients.get(trial, site_id, patient_id)
    permission = safeguards.permission(trial, caller, site_id)
    if permission.refusal:
        raise safeguards.NotAnInvestigator(permission.refusal)
    event = PatientUnblinded(
        **patient.reference,
        no_investigator=permission.is_stand_in,
        by_safety=caller.role == Role.SAFETY,
    )
    trial.emit(caller, event, reason)
    trial.notify(wording.unblinded(trial, patient, event))
    return Revealed.of(trial, patients.save(trial, patient, unblinded=True), _taken(trial, patient))


def resolve_code(trial: LockedTrial, caller: Caller, site_id: str, code: str) -> Revealed:
    patient = next(iter(patients.in_order(trial, patients_table.c.code == codes.tidy(code))), None)
    if patient is None and trial.is_blinded and (kit := kits.find(trial, code.replace("\0", ""))):
        patient = kits.holder_of(trial, kit)
    if patient is None or patient.current_site != site_id:
        raise NotFound("code at this site")
    trial.emit(caller, CodeResolved(**patient.reference, code=patient.code))
    return Revealed.of(trial, patient, _taken(trial, patient))


def _taken(trial: Trial, patient: Patient) -> dict[str, str] | None:
    listed = kits.listed(trial, kits.among(patient.kits)) if patient.kits else []
    return really_taken(patient, listed)


def really_taken(patient: Patient, listed: Iterable[Kit]) -> dict[str, str] | None:
    """Of the kits on their record. None if they had every one, and all were of their arm."""
    taken = {kit.code: kit.arm for kit in listed if kit.holder == patient.event}
    if taken == dict.fromkeys(patient.kits or (), patient.arm):
        return None
    return {code: taken[code] for code in patient.kits or () if code in taken}


def record_read(trial: LockedTrial, caller: Caller, what: str) -> None:
    trial.emit(caller, UnblindedRead(what=what))


@contextmanager
def reading_unblinded(
    store: Store, caller: Caller, trial_id: str, what: str, *, is_later_page: bool = False
) -> Iterator[Trial]:
    """The trial at one moment, for a statistician, once the read is in the record.

    A later page adds no event straight after the same reader's own, or paging through the events
    one at a time would never reach their end.
    """
    with changing(store, trial_id) as trial:
        last = chain.last(trial.db, trial.id).event if is_later_page else None
        is_same = isinstance(last, UnblindedRead) and last.what == what
        if not (last and is_same and last.stamp.actor.id == caller.id):
            record_read(trial, caller, what)
    with reading(store, trial_id) as trial:
        yield trial
