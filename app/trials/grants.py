"""Roles within one trial."""

from app.access import tokens
from app.access.roles import Caller, Role
from app.engine.fields import invalid
from app.storage.store import Store
from app.trials.requests import TokenRequest
from app.trials.trial import changing, reading


def issue_token(
    store: Store, caller: Caller, trial_id: str, request: TokenRequest
) -> tokens.IssuedToken:
    role = Role(request.role)
    with changing(store, trial_id) as trial:
        if not role.is_local and request.site is not None:
            raise invalid("site", f"must be left out: a {role} works across the whole trial")
        if role.is_local and trial.protocol.site(request.site or "") is None:
            known = ", ".join(site.id for site in trial.protocol.sites[:20])
            raise invalid("site", f"a {role} token needs one of the trial's sites: {known}")
        grant = tokens.Grant(request.name, role, trial.id, request.site, request.expires_at)
        return tokens.issue(trial.db, caller, grant, request.reason)


def list_tokens(store: Store, trial_id: str) -> tokens.TokenList:
    with reading(store, trial_id) as trial:
        return tokens.listed(trial.db, trial.id)
