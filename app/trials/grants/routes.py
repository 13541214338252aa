"""Routes for tokens, for the safeguards on seeing arms, and for the admins' own record."""

from functools import partial

from app.access import tokens
from app.access.guard import Admin, Managing, guarded_router
from app.access.safeguards import ApprovalNeeded
from app.access.tokens import IssuedToken, TokenEnded, TokenList, TokenView
from app.audit import chain
from app.audit.concealment import blinded_arms
from app.audit.views import EventView
from app.http.parameters import TRIAL, After, Limit, TheStore, TrialId
from app.http.problems import Conflict, documented
from app.http.schemas import Page, Reason
from app.trials.grants import safeguards
from app.trials.grants import service as grants
from app.trials.grants.schemas import (
    Approvers,
    Decision,
    Expiry,
    Investigators,
    Safeguards,
    TokenRequest,
)
from app.trials.trial import changing, reading

router = guarded_router("Tokens")
SAFEGUARDS = f"{TRIAL}/safeguards"


@router.post(f"{TRIAL}/tokens", status_code=201, responses=documented(ApprovalNeeded))
def issue_token(
    trial: TrialId, body: TokenRequest, caller: Managing, store: TheStore
) -> IssuedToken:
    """Grant a role in this trial. The token is shown only this once.

    A token of any role but site, monitor or manager sees arms, so every admin, manager
    and monitor is told who issued it.
    If the trial requires a second approval, the reply is 409 until that is given.
    """
    return grants.issue_token(store, caller, trial, body)


@router.get(f"{TRIAL}/tokens")
def list_tokens(trial: TrialId, _: Managing, store: TheStore) -> TokenList:
    """Every token ever issued for this trial, without the secrets."""
    with reading(store, trial) as found:
        return tokens.listed(found.db, found.id)


@router.get(SAFEGUARDS)
def show_safeguards(trial: TrialId, caller: Managing, store: TheStore) -> Safeguards:
    """Who may unblind, who approves roles that see arms, and what awaits approval."""
    return safeguards.read(store, caller, trial)


@router.post(f"{SAFEGUARDS}/investigators")
def name_investigators(
    trial: TrialId, body: Investigators, caller: Managing, store: TheStore
) -> Safeguards:
    """Limit emergency unblinding to these people and tokens, at each site that has one of them."""
    with changing(store, trial) as locked:
        safeguards.name_investigators(locked, caller, body)
    return safeguards.read(store, caller, trial)


@router.post(f"{SAFEGUARDS}/approvers")
def name_approvers(trial: TrialId, body: Approvers, caller: Admin, store: TheStore) -> Safeguards:
    """Require two of these admins to agree to each role that sees arms.

    Once there are approvers, this only asks for the change, which two of them must agree to.
    """
    with changing(store, trial) as locked:
        safeguards.name_approvers(locked, caller, body)
    return safeguards.read(store, caller, trial)


@router.post(f"{SAFEGUARDS}/approve", responses=documented(Conflict))
def approve_request(trial: TrialId, body: Decision, caller: Admin, store: TheStore) -> Safeguards:
    """Agree to a waiting request, as one of the approvers."""
    with changing(store, trial) as locked:
        safeguards.approve(locked, caller, body)
    return safeguards.read(store, caller, trial)


@router.post(f"{SAFEGUARDS}/decline")
def decline_request(
    trial: TrialId, body: Decision, caller: Managing, store: TheStore
) -> Safeguards:
    """Refuse a waiting request, or take back one's own. A manager can do only the latter."""
    with changing(store, trial) as locked:
        safeguards.decline(locked, caller, body)
    return safeguards.read(store, caller, trial)


@router.get("/v1/tokens")
def list_admin_tokens(_: Admin, store: TheStore) -> TokenList:
    """Every admin token ever issued, without the secrets."""
    with store.snapshot() as db:
        return tokens.listed(db, None)


@router.post("/v1/tokens/{token_id}/revoke")
def revoke_token(token_id: str, body: Reason, caller: Managing, store: TheStore) -> TokenView:
    """End a token of any role at once. A manager can end only those of their own trial."""
    with tokens.changing(store, caller, token_id) as db:
        return tokens.revoke(db, caller, token_id, body.reason)


@router.post("/v1/tokens/{token_id}/expire", responses=documented(TokenEnded))
def expire_token(token_id: str, body: Expiry, caller: Managing, store: TheStore) -> TokenView:
    """Set when an active token ends, as when it overlaps with its replacement."""
    with tokens.changing(store, caller, token_id) as db:
        return tokens.set_expiry(db, caller, token_id, body.expires_at, body.reason)


@router.get("/v1/events")
def list_service_events(
    _: Admin, store: TheStore, after: After = 0, limit: Limit = 1000
) -> Page[EventView]:
    """The chain of events that belong to no trial, such as admin tokens issued and revoked."""
    with store.snapshot() as db:
        rows = chain.read(db, chain.SERVICE, after, limit + 1)
        show = partial(EventView.masked, arms=blinded_arms(db))
    return Page[EventView].of(rows, limit, lambda event: event.number, show)
