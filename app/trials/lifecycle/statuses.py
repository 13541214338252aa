"""Pauses, resumes and closes a trial or one of its sites. Only enrolment is affected."""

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


def refuse_unless_running(trial: Trial) -> None:
    if trial.status == Status.DRAFT:
        raise WrongStatus("The trial is a draft; activate it first.")
    if trial.status == Status.CLOSED:
        raise WrongStatus("The trial is closed, and that is final.")
