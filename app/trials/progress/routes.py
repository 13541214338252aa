"""Routes for watching a running trial."""

from app.access.guard import Central, Managing, guarded_router
from app.http.parameters import TRIAL, TheStore, TrialId
from app.http.problems import documented
from app.trials.errors import TrialLocked
from app.trials.progress import attention, recruitment
from app.trials.progress.attention import Attention
from app.trials.progress.recruitment import PlanRequest, Recruitment, RecruitmentPlan
from app.trials.trial import changing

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
    """Recent unblindings and voids, short stock, silent sites and failed notices."""
    return attention.read(store, caller, trial)[1]
