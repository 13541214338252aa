"""Routes for watching a running trial."""

from fastapi import Response

from app.access.guard import AtSite, Central, Managing, SiteOrCentral, guarded_router
from app.http.parameters import SITE, TRIAL, SiteId, TheStore, TrialId, created_if_new, repeatable
from app.http.problems import Conflict, documented
from app.http.schemas import Reason
from app.trials.errors import TrialLocked, WrongStatus
from app.trials.progress import attention, recruitment, screening, sites
from app.trials.progress.attention import Attention
from app.trials.progress.recruitment import PlanRequest, Recruitment, RecruitmentPlan
from app.trials.progress.screening import (
    ScreeningEntry,
    ScreeningLog,
    ScreeningRequest,
    ScreeningTotals,
)
from app.trials.progress.sites import SiteSummary
from app.trials.trial import changing, reading

router = guarded_router("Progress")


@router.get(f"{TRIAL}/recruitment")
def read_recruitment(trial: TrialId, _: Central, store: TheStore) -> Recruitment:
    """Patients against the target, by day and by site."""
    return recruitment.read(store, trial)


@router.put(f"{TRIAL}/recruitment/plan", responses=documented(TrialLocked))
def plan_recruitment(
    trial: TrialId, body: PlanRequest, caller: Managing, store: TheStore
) -> RecruitmentPlan:
    """Replace the target and its dates. Unlike a capacity, a target refuses no patient."""
    with changing(store, trial) as locked:
        return recruitment.replace_plan(locked, caller, body)


@router.get(f"{TRIAL}/attention")
def read_attention(trial: TrialId, caller: Central, store: TheStore) -> Attention:
    """Unblindings, voids, short stock, silent sites, failed notices and missing people."""
    return attention.read(store, caller, trial)[1]


@router.get(f"{SITE}/summary")
def read_site_summary(trial: TrialId, site: SiteId, _: Managing, store: TheStore) -> SiteSummary:
    """One site's staff, stock, recruitment and screening, and what it lacks."""
    with reading(store, trial) as found:
        return sites.summary(found, site)


@router.post(
    f"{SITE}/screening",
    **repeatable(
        ScreeningEntry, "This request was logged before.", WrongStatus, TrialLocked, Conflict
    ),
)
def log_screening(
    trial: TrialId,
    site: SiteId,
    body: ScreeningRequest,
    caller: AtSite,
    store: TheStore,
    reply: Response,
) -> ScreeningEntry:
    """Log someone who was screened and not enrolled. It takes nothing of who they are."""
    with changing(store, trial) as locked:
        return created_if_new(reply, *screening.log(locked, caller, site, body))


@router.post(f"{SITE}/screening/{{entry}}/retract", responses=documented(TrialLocked))
def retract_screening(
    trial: TrialId, site: SiteId, entry: int, body: Reason, caller: AtSite, store: TheStore
) -> ScreeningEntry:
    """Take back an entry that was a slip, or whose subject was enrolled after all."""
    with changing(store, trial) as locked:
        return screening.retract(locked, caller, site, entry, body.reason)


@router.get(f"{SITE}/screening")
def read_screening_log(
    trial: TrialId, site: SiteId, _: SiteOrCentral, store: TheStore
) -> ScreeningLog:
    """One site's entries, and their counts."""
    with reading(store, trial) as found:
        return screening.at_site(found, site)


@router.get(f"{TRIAL}/screening")
def read_screening_totals(trial: TrialId, _: Central, store: TheStore) -> ScreeningTotals:
    """The counts at the top of a CONSORT flow diagram, for the trial and for each site."""
    with reading(store, trial) as found:
        return screening.totals(found)
