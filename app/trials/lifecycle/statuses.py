"""Pauses, resumes and closes a trial or one of its sites. A closed trial can be locked."""

from app.access.roles import Caller
from app.audit.events import EventType
from app.protocol.status import Status
from app.storage.store import Store
from app.trials import sites
from app.trials.errors import WrongStatus
from app.trials.lifecycle.views import TrialView
from app.trials.trial import Trial, changing


def set_for_trial(
    store: Store, caller: Caller, trial_id: str, status: Status, reason: str | None
) -> TrialView:
    with changing(store, trial_id) as trial:
        return TrialView.of(change(trial, caller, status, reason), caller)


def change(trial: Trial, caller: Caller, status: Status, reason: str | None) -> Trial:
    if trial.status == status:
        return trial
    refuse_unless_running(trial)
    data = {"before": trial.status, "after": status}
    trial.record(caller, EventType.TRIAL_STATUS_CHANGED, data, reason)
    return trial.update(status=status)


def set_for_site(
    store: Store, caller: Caller, trial_id: str, site_id: str, status: Status, reason: str
) -> TrialView:
    with changing(store, trial_id) as trial:
        trial.site(site_id)
        refuse_unless_running(trial)
        before = sites.state(trial, site_id).status
        if before != status:
            if before == Status.CLOSED:
                raise WrongStatus("The site is closed, and that is final.")
            data = {"site": site_id, "before": before, "after": status}
            trial.record(caller, EventType.SITE_STATUS_CHANGED, data, reason)
            sites.save(trial, site_id, status=status)
        return TrialView.of(trial, caller)


def set_locked(
    store: Store, caller: Caller, trial_id: str, is_locked: bool, reason: str | None
) -> TrialView:
    with changing(store, trial_id) as trial:
        if is_locked and trial.status != Status.CLOSED:
            raise WrongStatus(f"The trial is {trial.status}; only a closed trial can be locked.")
        if is_locked != (trial.locked_at is not None):
            kind = EventType.TRIAL_LOCKED if is_locked else EventType.TRIAL_UNLOCKED
            event = trial.record(caller, kind, {}, reason)
            trial = trial.update(locked_at=event.at if is_locked else None)
        return TrialView.of(trial, caller)


def refuse_unless_running(trial: Trial) -> None:
    if trial.status == Status.DRAFT:
        raise WrongStatus("The trial is a draft; activate it first.")
    if trial.status == Status.CLOSED:
        raise WrongStatus("The trial is closed, and that is final.")
