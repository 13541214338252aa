"""Passwords, stored as Argon2id hashes."""

import threading
import unicodedata
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from sqlalchemy import Connection, select

from app.access import failures, people
from app.access.people import Person
from app.protocol.fields import fold, invalid
from app.storage.store import Store
from app.storage.tables import people as table

SHORTEST, LONGEST = 12, 200

_HASHER = PasswordHasher()
# A hash takes 64 MiB and a core. A burst of sign-ins must leave room for enrolment.
_AT_ONCE = threading.Semaphore(2)


def save(db: Connection, person: Person, password: str) -> None:
    if not SHORTEST <= len(password) <= LONGEST:
        raise invalid("password", f"must have from {SHORTEST} to {LONGEST} characters")
    if len(set(password)) < 5 or fold(password) in (person.login, fold(person.name)):
        raise invalid("password", "is too easy to guess; try a few unrelated words")
    with _AT_ONCE:
        hashed = _HASHER.hash(_normal(password))
    people.save(db, person, password_hash=hashed)


def is_right(store: Store, person: Person | None, password: str, source: str) -> bool:
    """A wrong one counts as a failure from `source`. A disabled account has no right one.

    It is as slow with no account as with one, so that its time does not tell who has one.
    """
    failures.count(store, source, failures.ACCOUNT_LIMIT)
    query = select(table.c.password_hash).where(table.c.id == (person.id if person else ""))
    with store.statements() as db:
        hashed = db.scalar(query.where(~table.c.is_disabled))
    try:
        with _AT_ONCE:
            _HASHER.verify(hashed or _decoy(), _normal(password))
    except VerificationError:
        return False
    if hashed is None:
        return False
    with store.transaction() as db:
        failures.forget(db, source)
    return True


@cache
def _decoy() -> str:
    return _HASHER.hash("")


def _normal(password: str) -> bytes:
    """The same password typed on another keyboard is the same."""
    return unicodedata.normalize("NFKC", password).encode(errors="replace")
