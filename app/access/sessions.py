"""Signing in and out. A session is a random cookie, of which only the hash is stored."""

import secrets
from datetime import timedelta

from sqlalchemy import Connection, delete, func, insert, update

from app.access import failures, passwords, people
from app.access.people import Person
from app.access.tokens import fingerprint
from app.audit import chain
from app.audit.events import EventType
from app.protocol.fields import fold, invalid
from app.storage.store import Store
from app.storage.tables import sessions

IDLE = timedelta(minutes=30)
LONGEST = timedelta(hours=12)

_IS_LIVE = (sessions.c.seen_at > func.now() - IDLE) & (sessions.c.started_at > func.now() - LONGEST)


def new_secret() -> str:
    return secrets.token_urlsafe(32)


def sign_in(store: Store, login: str, password: str, address: str) -> str:
    """A new session's secret."""
    # Apart from tokens' failures, so that a misconfigured system cannot lock people out.
    with store.engine.connect() as db:
        failures.count(db, f"browser {address}")
    person = _prove(store, login, password)
    if person is None:
        raise invalid("", "The user name or password is wrong.")
    with store.transaction() as db:
        failures.take_back(db, f"browser {address}")
        return start(db, person)


def start(db: Connection, person: Person) -> str:
    chain.lock(db, chain.SERVICE)
    chain.append(db, chain.SERVICE, person.actor, EventType.SIGNED_IN, {"login": person.login})
    secret, now = new_secret(), func.now()
    db.execute(delete(sessions).where(~_IS_LIVE))
    row = {"hash": fingerprint(secret), "person_id": person.id, "started_at": now, "seen_at": now}
    db.execute(insert(sessions).values(row))
    return secret


def resume(store: Store, secret: str) -> Person | None:
    """Whose session this is, with their roles as they are now. It restarts the idle time."""
    touch = update(sessions).where(sessions.c.hash == fingerprint(secret), _IS_LIVE)
    with store.transaction() as db:
        person_id = db.scalar(touch.values(seen_at=func.now()).returning(sessions.c.person_id))
        person = people.get(db, person_id) if person_id else None
    return person if person and person.has_password and not person.is_disabled else None


def sign_out(store: Store, secret: str) -> None:
    with store.transaction() as db:
        db.execute(delete(sessions).where(sessions.c.hash == fingerprint(secret)))


def change_password(store: Store, person: Person, current: str, new: str) -> str:
    """A new session's secret. Every other session ends."""
    if _prove(store, person.login, current) is None:
        raise invalid("current", "is not your password")
    with store.transaction() as db:
        people.record(db, person.actor, person, "password changed")
        passwords.save(db, person, new)
        people.shut_out(db, person)
        return start(db, person)


def _prove(store: Store, login: str, password: str) -> Person | None:
    source = f"account {fold(login)}"
    with store.engine.connect() as db:
        failures.count(db, source, failures.ACCOUNT_LIMIT)
        person = people.find(db, login)
        hashed = passwords.stored(db, person)
    if not passwords.matches(hashed, password) or person is None or person.is_disabled:
        return None
    with store.transaction() as db:
        failures.forget(db, source)
    return person
