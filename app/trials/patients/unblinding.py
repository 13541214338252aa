"""Every way of seeing a concealed arm. Each commits its event before it shows anything."""

from collections.abc import Iterator
from contextlib import contextmanager

from app.access.roles import Caller
from app.api.problems import NotFound
from app.audit import chain
from app.audit.events import EventType
from app.integrations import notices
from app.storage.store import Store
from app.trials.grants import investigators
from app.trials.notices import wording
from app.trials.patients import codes
from app.trials.patients import queries as patients
from app.trials.patients.views import Revealed
from app.trials.trial import Trial, changing, reading


def unblind(
    store: Store, caller: Caller, trial_id: str, site_id: str, patient_id: str, reason: str
) -> Revealed:
    """An emergency needs no approval, and works whatever the status of trial, site or patient."""
    with changing(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        permission = investigators.permission(trial, caller, site_id)
        if permission.is_refused:
            raise investigators.NotAnInvestigator(permission.refusal)
        flag = {"no_investigator": True} if permission.is_stand_in else {}
        data = {**patient.reference, **flag}
        event = trial.record(caller, EventType.PATIENT_UNBLINDED, data, reason)
        notices.post(trial.db, store.outbound, wording.unblinded(trial, patient, event))
        return Revealed.of(trial, patients.save(trial, patient, unblinded=True))


def resolve_code(store: Store, caller: Caller, trial_id: str, site_id: str, code: str) -> Revealed:
    with changing(store, trial_id) as trial:
        patient = patients.with_code(trial, codes.tidy(code))
        if patient is None or patient.current_site != site_id:
            raise NotFound("code at this site")
        trial.record(caller, EventType.CODE_RESOLVED, {**patient.reference, "code": patient.code})
        return Revealed.of(trial, patient)


def record_read(trial: Trial, caller: Caller, what: str) -> None:
    trial.record(caller, EventType.UNBLINDED_READ, {"what": what})


@contextmanager
def reading_unblinded(
    store: Store, caller: Caller, trial_id: str, what: str, *, is_later_page: bool = False
) -> Iterator[Trial]:
    """The trial at one moment, for a statistician, once the read is in the record.

    A later page adds no event straight after the same reader's own, or paging through the events
    one at a time would never reach their end.
    """
    with changing(store, trial_id) as trial:
        last = chain.last(trial.db, trial.id).content if is_later_page else None
        if last is None or (last["actor"]["id"], last["data"]) != (caller.id, {"what": what}):
            record_read(trial, caller, what)
    with reading(store, trial_id) as trial:
        yield trial
