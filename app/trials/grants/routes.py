"""Routes for a trial's tokens."""

from app.access.guard import Admin, guarded_router
from app.access.tokens import IssuedToken, TokenList
from app.api.parameters import TRIAL, TheStore, TrialId
from app.trials.grants import service as grants
from app.trials.grants.requests import TokenRequest

router = guarded_router("Tokens")


@router.post(f"{TRIAL}/tokens", status_code=201)
def issue_token(trial: TrialId, body: TokenRequest, caller: Admin, store: TheStore) -> IssuedToken:
    """Grant a role in this trial. The token is shown only this once."""
    return grants.issue_token(store, caller, trial, body)


@router.get(f"{TRIAL}/tokens")
def list_tokens(trial: TrialId, _: Admin, store: TheStore) -> TokenList:
    """Every token ever issued for this trial, without the secrets."""
    return grants.list_tokens(store, trial)
