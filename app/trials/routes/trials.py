"""Routes for a trial as a whole."""

from typing import Annotated

from fastapi import Body

from app.access.guard import Admin, Anyone, guarded_router
from app.api.parameters import TRIAL, TheStore, TrialId
from app.api.problems import documented
from app.engine.protocol import Protocol
from app.trials import lifecycle
from app.trials.errors import ProtocolFrozen, TrialExists, WrongStatus
from app.trials.examples import PROTOCOLS
from app.trials.requests import Activation
from app.trials.trial_views import TrialList, TrialView

router = guarded_router("Trials")
ProtocolBody = Annotated[Protocol, Body(openapi_examples=PROTOCOLS)]


@router.post("/v1/trials", status_code=201, responses=documented(TrialExists))
def create_trial(protocol: ProtocolBody, caller: Admin, store: TheStore) -> TrialView:
    """Create a trial as a draft. A protocol that cannot work is refused with the reason."""
    return lifecycle.create(store, caller, protocol)


@router.get("/v1/trials")
def list_trials(caller: Anyone, store: TheStore) -> TrialList:
    """The trials in which the token has a role."""
    return lifecycle.visible(store, caller)


@router.get(TRIAL)
def read_trial(trial: TrialId, caller: Anyone, store: TheStore) -> TrialView:
    """Protocol and progress. Sites and pharmacists see no rule, and no other site."""
    return lifecycle.read(store, caller, trial)


@router.put(TRIAL, responses=documented(ProtocolFrozen))
def edit_draft(trial: TrialId, protocol: ProtocolBody, caller: Admin, store: TheStore) -> TrialView:
    """Replace a draft's protocol."""
    return lifecycle.edit_draft(store, caller, trial, protocol)


@router.post(f"{TRIAL}/activate", responses=documented(WrongStatus))
def activate_trial(
    trial: TrialId, caller: Admin, store: TheStore, body: Activation | None = None
) -> TrialView:
    """Freeze the protocol, publish the hash of a new secret seed, and open for enrolment."""
    return lifecycle.activate(store, caller, trial, body or Activation())
