"""Software tokens. Only their hashes are stored, so each is shown once."""

import hashlib
import secrets
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, TypeVar

from pydantic import BaseModel, Field
from sqlalchemy import Connection, bindparam, case, exists, func, insert, select, update

from app.access import safeguards
from app.access.roles import Caller, Role
from app.audit import chain
from app.events.access import TokenEvent, TokenExpirySet, TokenIssued, TokenRevoked
from app.events.event import digest, timestamp
from app.http.problems import Conflict, NotFound, NotSignedIn
from app.protocol.fields import invalid, is_identifier
from app.storage.statements import Prepared
from app.storage.store import Store
from app.storage.tables import tokens

_Kind = TypeVar("_Kind", bound=TokenEvent)

_STATUS = case(
    (tokens.c.revoked_at.is_not(None), "revoked"),
    (tokens.c.expires_at <= func.clock_timestamp(), "expired"),
    else_="active",
).label("status")
_HOLDER = select(
    tokens.c.id,
    tokens.c.name,
    tokens.c.role,
    tokens.c.trial_id.label("trial"),
    tokens.c.site_id.label("site"),
    _STATUS,
)
_BY_HASH = Prepared(_HOLDER.where(tokens.c.hash == bindparam("hash")))
IS_ACTIVE = exists().where(tokens.c.hash == bindparam("token_hash"), _STATUS == "active")
_VIEWS = _HOLDER.add_columns(tokens.c.created_at, tokens.c.expires_at, tokens.c.revoked_at)


class TokenEnded(Conflict):
    """The token has expired or been revoked, and cannot be brought back."""


@dataclass(frozen=True)
class Grant:
    name: str
    role: Role
    trial: str | None = None
    site: str | None = None
    expires_at: datetime | None = None


class TokenView(BaseModel):
    id: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    status: Literal["active", "expired", "revoked"]
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None


class IssuedToken(TokenView):
    token: str = Field(description="Shown only this once.", examples=["eq_2xk…"])


class TokenList(BaseModel):
    items: list[TokenView]


def issue(db: Connection, caller: Caller, grant: Grant, reason: str | None = None) -> IssuedToken:
    token, token_id = f"eq_{secrets.token_urlsafe(32)}", secrets.token_hex(8)
    db.execute(
        insert(tokens).values(
            id=token_id,
            hash=fingerprint(token),
            name=grant.name,
            role=grant.role,
            trial_id=grant.trial,
            site_id=grant.site,
            created_at=func.clock_timestamp(),
            expires_at=grant.expires_at,
        )
    )
    view = _locked(db, token_id)
    if view.status != "active":
        raise invalid("expires_at", "must be in the future")
    event = _event(TokenIssued, view)
    safeguards.refuse_unapproved(db, grant.trial, event)
    # The seal ties the event to this secret, so that no other can be put in its row unnoticed.
    event.seal = digest(fingerprint(token))
    chain.append(db, _chain(view), caller.actor, event, reason)
    return IssuedToken(**vars(view), token=token)


def listed(db: Connection, trial: str | None) -> TokenList:
    """A trial's tokens or, for None, the admins'."""
    rows = db.execute(_VIEWS.where(tokens.c.trial_id == trial).order_by(tokens.c.created_at))
    return TokenList(items=[TokenView(**row._asdict()) for row in rows])


def changing(store: Store, caller: Caller, token_id: str) -> AbstractContextManager[Connection]:
    """A transaction for changing a token, in its turn among the changes to the token's trial."""
    with store.statements() as db:
        view = _view(db, token_id)
    if caller.role != Role.ADMIN and view.trial != caller.trial:
        raise NotFound("token")
    return store.queued_transaction(_chain(view))


def revoke(db: Connection, caller: Caller, token_id: str, reason: str) -> TokenView:
    view = _locked(db, token_id)
    if view.status != "revoked":
        view = _update(db, token_id, revoked_at=func.clock_timestamp())
        chain.append(db, _chain(view), caller.actor, _event(TokenRevoked, view), reason)
    return view


def set_expiry(
    db: Connection, caller: Caller, token_id: str, expires_at: datetime | None, reason: str
) -> TokenView:
    """Make a token expire at a time or, for None, now."""
    view = _locked(db, token_id)
    if view.status != "active":
        raise TokenEnded(f"The token is {view.status}. Issue a new one.")
    now = func.clock_timestamp()
    view = _update(db, token_id, expires_at=func.greatest(expires_at, now) if expires_at else now)
    chain.append(db, _chain(view), caller.actor, _event(TokenExpirySet, view), reason)
    return view


def authenticate(db: Connection, token: str) -> Caller:
    if not (rows := _BY_HASH.rows(db, {"hash": fingerprint(token)})):
        raise NotSignedIn("The token is not known.")
    token_id, name, role, trial, site, status = rows[0]
    if status != "active":
        raise NotSignedIn(f"The token is {status}.")
    return Caller(token_id, name, Role(role), trial, site)


def fingerprint(secret: str) -> str:
    # The secret is 256 random bits, so a fast hash is as safe as a slow one.
    return hashlib.sha256(secret.encode()).hexdigest()


def _view(db: Connection, token_id: str) -> TokenView:
    query = _VIEWS.where(tokens.c.id == token_id)
    if is_identifier(token_id) and (row := db.execute(query).first()):
        return TokenView(**row._asdict())
    raise NotFound("token")


def _locked(db: Connection, token_id: str) -> TokenView:
    """The token, as it is once its chain is locked."""
    chain.lock(db, _chain(_view(db, token_id)))
    return _view(db, token_id)


def _update(db: Connection, token_id: str, **columns: object) -> TokenView:
    db.execute(update(tokens).where(tokens.c.id == token_id).values(columns))
    return _view(db, token_id)


def _chain(view: TokenView) -> str:
    """The trial's or, for an admin's token, the service's."""
    return view.trial or chain.SERVICE


def _event(kind: type[_Kind], view: TokenView) -> _Kind:
    until = timestamp(view.expires_at) if view.expires_at else None
    return kind(token_id=view.id, name=view.name, role=view.role, site=view.site, expires_at=until)
