"""Routes for the checklist, the release of allocations, and a site's own patients' arms."""

from fastapi import Response

from app.access.guard import Central, Local, Managing, guarded_router
from app.http.files import download, sends
from app.http.parameters import SITE, TRIAL, SiteId, TheStore, TrialId
from app.http.problems import documented
from app.http.schemas import Reason
from app.trials.close_out import checklist, release
from app.trials.close_out.checklist import Checklist
from app.trials.close_out.release import NeedsApprover, NotReleased, SiteArms
from app.trials.errors import WrongStatus
from app.trials.lifecycle.schemas import TrialView
from app.trials.trial import changing, reading

router = guarded_router("Close-out")


@router.get(f"{TRIAL}/close-out")
def read_checklist(trial: TrialId, _: Central, store: TheStore) -> Checklist:
    """What is still to be settled before the lock, by site."""
    with reading(store, trial) as found:
        return checklist.read(found)


@router.post(f"{TRIAL}/release-allocations", responses=documented(WrongStatus, NeedsApprover))
def release_allocations(
    trial: TrialId, body: Reason, caller: Managing, store: TheStore
) -> TrialView:
    """End the blind of a locked trial, for good. Each site can then list its patients' arms."""
    with changing(store, trial) as locked:
        release.release(locked, caller, body.reason)
        return TrialView.of(locked, caller)


@router.get(f"{SITE}/arms")
def list_released_arms(trial: TrialId, site: SiteId, _: Local, store: TheStore) -> SiteArms:
    """The arms of the patients in the site's care, once the allocations are released."""
    with reading(store, trial) as found:
        return release.at_site(found, site)


@router.get(f"{SITE}/arms.csv", **sends("csv", NotReleased))
def download_released_arms(trial: TrialId, site: SiteId, _: Local, store: TheStore) -> Response:
    """The same list, for a spreadsheet."""
    with reading(store, trial) as found:
        arms = release.at_site(found, site)
    if not arms.released_at:
        raise NotReleased("The trial's allocations have not been released.")
    return download(trial, f"arms-{site}.csv", release.as_csv(arms.items))
