"""Signing in and out, and proving afresh who is at the keyboard.

A session is a random cookie, of which only the hash is stored.
"""

import secrets
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from sqlalchemy import ColumnElement, Connection, bindparam, delete, func, insert, select, update

from app.access import failures, passwords, people
from app.access.people import Person
from app.access.tokens import fingerprint
from app.audit import chain
from app.events.access import SignedIn
from app.protocol.fields import fold, invalid, required
from app.storage.store import Store
from app.storage.tables import sessions

IDLE = timedelta(minutes=30)
LONGEST = timedelta(hours=12)
WAIT_FOR_CODE = timedelta(minutes=10)

_IS_LIVE = (sessions.c.seen_at > func.now() - IDLE) & (sessions.c.started_at > func.now() - LONGEST)
_IS_NEW = (sessions.c.started_at > func.now() - WAIT_FOR_CODE).label("is_new")
_TOUCH = (  # Built once, as every page runs it.
    update(sessions)
    .where(sessions.c.hash == bindparam("fingerprint"), _IS_LIVE)
    .values(seen_at=func.now())
    .returning(sessions.c.person_id, sessions.c.by_provider, sessions.c.gave_code, _IS_NEW)
)


@dataclass(frozen=True)
class Session:
    """It opens no page while it `awaits` a code, or the setting up of an authenticator app.

    That is worked out at each request, so no way of starting a session can skip a second factor.
    """

    secret: str
    person: Person
    by_provider: bool
    gave_code: bool
    awaits: Literal["code", "set-up"] | None

    @property
    def row(self) -> ColumnElement[bool]:
        return sessions.c.hash == fingerprint(self.secret)


def new_secret() -> str:
    return secrets.token_urlsafe(32)


def sign_in(store: Store, login: str, password: str, address: str) -> str:
    """A new session's secret."""
    # Apart from tokens' failures, so that a misconfigured system cannot lock people out.
    failures.count(store, f"browser {address}")
    with store.statements() as db:
        person = people.find(db, login)
    if not passwords.is_right(store, person, password, f"account {fold(login)}") or person is None:
        raise invalid("", "The user name or password is wrong.")
    with store.transaction() as db:
        failures.take_back(db, f"browser {address}")
        return start(db, person)


def start(
    db: Connection, person: Person, *, by_provider: bool = False, gave_code: bool = False
) -> str:
    chain.lock(db, chain.SERVICE)
    how = {"by_provider": by_provider, "gave_code": gave_code}
    if gave_code or not person.has_second_factor:
        chain.append(db, chain.SERVICE, person.actor, SignedIn(login=person.login, **how))
    secret, now = new_secret(), func.now()
    db.execute(delete(sessions).where(~_IS_LIVE))
    row = {"hash": fingerprint(secret), "person_id": person.id, "started_at": now, "seen_at": now}
    db.execute(insert(sessions).values(**row, **how))
    return secret


def look_up(store: Store, secret: str) -> Session | None:
    """With its person's roles as they are now. It restarts the idle time."""
    with store.transaction() as db:
        row = db.execute(_TOUCH, {"fingerprint": fingerprint(secret)}).one_or_none()
        if row is None:
            return None
        person = people.get(db, row.person_id)
    awaits: Literal["code", "set-up"] | None = None
    if person.has_second_factor:
        awaits = None if row.gave_code else "code"
    elif store.sign_in.needs_second_factor(by_provider=row.by_provider):
        awaits = "set-up"
    if person.status != "active" or (awaits == "code" and not row.is_new):
        return None
    return Session(secret, person, row.by_provider, row.gave_code, awaits)


def end(db: Connection, session: Session) -> None:
    """To replace it. A reset or a sign-out that came first must not be undone."""
    chain.lock(db, chain.SERVICE)
    if db.execute(delete(sessions).where(session.row)).rowcount == 0:
        raise invalid("", "You have been signed out. Sign in again.")


def sign_out(store: Store, secret: str) -> None:
    with store.transaction() as db:
        db.execute(delete(sessions).where(sessions.c.hash == fingerprint(secret)))


def change_password(store: Store, person: Person, current: str, new: str) -> str:
    """For someone who has finished signing in: a new session's secret. Every other session ends."""
    if not passwords.is_right(store, person, current, f"account {person.login}"):
        raise invalid("current", "is not your password")
    with store.transaction() as db:
        people.record(db, person.actor, person, "password changed")
        passwords.save(db, person, new)
        people.shut_out(db, person)
        return start(db, person, gave_code=person.has_second_factor)


def set_password(store: Store, session: Session, new: str) -> str:
    """For someone who has just signed on afresh: a new session's secret. Every other one ends."""
    person = session.person
    with store.transaction() as db:
        end(db, session)
        people.record(db, person.actor, person, "password set")
        passwords.save(db, person, new)
        people.shut_out(db, person)
        secret = start(db, person, by_provider=session.by_provider, gave_code=session.gave_code)
        failures.forget(db, f"account {person.login}")
        failures.forget(db, f"again {person.id}")
        return secret


# Proof that whoever is at the keyboard owns the session: the password, or a fresh sign-on.


FRESH = timedelta(minutes=5)


def check_password(store: Store, session: Session, password: str) -> None:
    if not password:
        raise required("password")
    # Apart from sign-in's count, which a stranger could fill to block an emergency unblinding.
    if not passwords.is_right(store, session.person, password, f"again {session.person.id}"):
        raise invalid("password", "is not your password")


def note_sign_on(db: Connection, session: Session, path: str) -> None:
    """It serves once, on the page at `path`."""
    noted = {"confirmed_for": path, "confirmed_at": func.now()}
    db.execute(update(sessions).where(session.row).values(noted))


def has_signed_on(store: Store, session: Session, path: str) -> bool:
    with store.statements() as db:
        return db.scalar(select(sessions.c.hash).where(_is_fresh(session, path))) is not None


def spend_sign_on(store: Store, session: Session, path: str) -> bool:
    with store.transaction() as db:
        spend = update(sessions).where(_is_fresh(session, path)).values(confirmed_for=None)
        return db.execute(spend).rowcount == 1


def _is_fresh(session: Session, path: str) -> ColumnElement[bool]:
    is_recent = sessions.c.confirmed_at > func.now() - FRESH
    return session.row & (sessions.c.confirmed_for == path) & is_recent
