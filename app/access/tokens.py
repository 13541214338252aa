"""Software tokens. Only their hashes are stored, so each is shown once."""

import hashlib
import secrets
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import Connection, bindparam, insert, select

from app.access.roles import Caller, Role
from app.api.problems import NotSignedIn
from app.audit import chain
from app.audit.events import EventType
from app.storage.tables import tokens

_BY_HASH = select(tokens).where(tokens.c.hash == bindparam("hash"))


class TokenView(BaseModel):
    id: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    created_at: datetime


class IssuedToken(TokenView):
    token: str = Field(description="Shown only this once.", examples=["eq_2xk…"])


def issue(
    db: Connection,
    caller: Caller,
    name: str,
    role: Role,
    trial: str | None = None,
    site: str | None = None,
) -> IssuedToken:
    """Grant a role, and record the grant in the trial's chain or, for an admin, the service's."""
    token, token_id = f"eq_{secrets.token_urlsafe(32)}", secrets.token_hex(8)
    grant = {"token_id": token_id, "name": name, "role": role, "site": site}
    chain.lock(db, trial or chain.SERVICE)
    event = chain.append(db, trial or chain.SERVICE, caller.actor, EventType.TOKEN_ISSUED, grant)
    db.execute(
        insert(tokens).values(
            id=token_id,
            hash=_hash(token),
            name=name,
            role=role,
            trial_id=trial,
            site_id=site,
            created_at=event.at,
        )
    )
    return IssuedToken(
        id=token_id, name=name, role=role, trial=trial, site=site, created_at=event.at, token=token
    )


def authenticate(db: Connection, token: str) -> Caller:
    row = db.execute(_BY_HASH, {"hash": _hash(token)}).one_or_none()
    if row is None:
        raise NotSignedIn("The token is not known.")
    return Caller(row.id, row.name, Role(row.role), row.trial_id, row.site_id)


def _hash(token: str) -> str:
    # A token is 256 random bits, so a fast hash is as safe as a slow one.
    return hashlib.sha256(token.encode()).hexdigest()
