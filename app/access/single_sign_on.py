"""Single sign-on: whose account an identity is, and a browser's trip to the OpenID provider.

An account is found by issuer and subject alone. An email address or a name proves nothing here,
since many providers let people change theirs, and give a leaver's to someone else.
"""

import json
import secrets
import time
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from typing import Literal, NamedTuple

from sqlalchemy import Connection, delete, func, insert, select

from app.access import people
from app.access.people import Person
from app.access.roles import Role
from app.access.tokens import fingerprint
from app.audit import chain
from app.http.problems import Conflict
from app.storage.settings import SignIn
from app.storage.store import Store
from app.storage.tables import people as accounts
from app.storage.tables import sign_on_attempts as attempts
from app.storage.tables import trials

LIFETIME = timedelta(minutes=10)  # Of an attempt

Purpose = Literal["sign-in", "invitation", "connect", "confirm"]


class SignedOn(NamedTuple):
    """What the provider answered."""

    issuer: str
    subject: str
    name: str  # Only to show to them. It may be empty.
    is_fresh: bool  # Whether the provider showed that it had just asked for credentials


class IdentityTaken(Conflict):
    """That sign-on belongs to another account."""


def owner(db: Connection, identity: SignedOn) -> Person | None:
    is_theirs = accounts.c.issuer == identity.issuer, accounts.c.subject == identity.subject
    return next(iter(people.everyone(db, *is_theirs)), None)


def refuse_taken(db: Connection, person: Person, identity: SignedOn) -> None:
    if (other := owner(db, identity)) and other.id != person.id:
        raise IdentityTaken(
            "Whoever signed on already has another account here. Sign in to that one, or ask an "
            "admin to give it the roles that you need."
        )


def bind(db: Connection, person: Person, identity: SignedOn) -> None:
    """The caller has proof of both: the account's password or link, and the sign-on."""
    chain.lock(db, chain.SERVICE)
    refuse_taken(db, person, identity)
    ids = {"issuer": identity.issuer, "subject": identity.subject}
    people.save(db, person, **ids)
    people.record(db, person.actor, person, "sign-on connected", **ids)


def disconnect(db: Connection, person: Person) -> None:
    people.record(db, person.actor, person, "sign-on disconnected")
    people.save(db, person, issuer=None, subject=None)


def _random() -> str:
    return secrets.token_urlsafe(48)


@dataclass(frozen=True)
class SignOnAttempt:
    """What is remembered while a browser is away at the provider, and just after."""

    purpose: Purpose
    path: str  # The page to come back to. An invitation's holds its secret.
    redirect_uri: str
    state: str = field(default_factory=_random)
    nonce: str = field(default_factory=_random)
    code_verifier: str = field(default_factory=_random)
    began_at: float = field(default_factory=time.time)
    signed_on: SignedOn | None = None  # Once they are back, and have yet to agree to connect it

    @property
    def wants_fresh(self) -> bool:
        """On a shared computer, the provider may still remember whoever sat there before."""
        return self.purpose != "sign-in"


def remember(store: Store, cookie: str, attempt: SignOnAttempt) -> None:
    key = _key(cookie, attempt.state)
    sealed = store.vault.seal(json.dumps(asdict(attempt)).encode(), key)
    with store.transaction() as db:
        db.execute(delete(attempts).where(attempts.c.expires_at <= func.now()))
        expires_at = func.now() + LIFETIME
        db.execute(insert(attempts).values(hash=key, sealed=sealed, expires_at=expires_at))


def take(store: Store, cookie: str, state: str, *, keep: bool = False) -> SignOnAttempt | None:
    """Only in the browser and session that began it, and once unless it is kept."""
    key = _key(cookie, state)
    is_live = attempts.c.hash == key, attempts.c.expires_at > func.now()
    spend = delete(attempts).where(*is_live).returning(attempts.c.sealed)
    with store.transaction() as db:
        sealed = db.scalar(select(attempts.c.sealed).where(*is_live) if keep else spend)
    if not sealed:
        return None
    fields = json.loads(store.vault.unseal(sealed, key))
    signed_on = fields.pop("signed_on", None)
    return SignOnAttempt(**fields, signed_on=SignedOn(*signed_on) if signed_on else None)


def _key(cookie: str, state: str) -> str:
    return fingerprint(ascii(["sign-on", cookie, state]))


Lack = Literal["password", "authenticator app"]


def may_unblind(db: Connection, person: Person) -> bool:
    """Site staff unblind, even unnamed when no investigator is left. Pharmacists look up codes."""
    held = (each for each in person.roles if each.role.is_local or each.role == Role.SAFETY)
    theirs = trials.c.id.in_({each.trial for each in held})
    protocols = map(json.loads, db.scalars(select(trials.c.protocol).where(theirs)).all())
    return any(
        protocol.get("blinding") == "blinded" and not protocol.get("rehearsal")
        for protocol in protocols
    )


def lack(db: Connection, sign_in: SignIn, person: Person) -> Lack | None:
    """What someone who may unblind must set up next, to get in without the provider."""
    needs_app = sign_in.needs_second_factor(by_provider=False) and not person.has_second_factor
    is_ready = person.has_password and not needs_app
    if is_ready or person.is_disabled or not person.has_sign_on or not may_unblind(db, person):
        return None
    return "authenticator app" if person.has_password else "password"
