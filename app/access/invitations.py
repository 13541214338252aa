"""One-time links that set a password or connect a sign-on. Only their hashes are stored."""

import secrets
from datetime import timedelta
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, delete, func, insert, select

from app.access import failures, passwords, people, single_sign_on
from app.access.people import Person
from app.access.roles import COMMAND_LINE, Role
from app.access.single_sign_on import SignedOn
from app.access.tokens import fingerprint
from app.audit import chain
from app.events.event import Actor
from app.http.problems import Problem
from app.protocol.fields import invalid
from app.storage.tables import invitations, memberships

LIFETIME = timedelta(days=3)
RESET_LIFETIME = timedelta(hours=1)
_STRANGER = Actor("anonymous", "Someone who was not signed in", "person")


class Purpose(StrEnum):
    PASSWORD = "password"  # for a person who has an account
    FIRST_ADMIN = "first_admin"  # printed at start; it lapses once there is an admin
    ADMIN = "admin"  # asked for at the command line
    RESET = "reset"  # asked for by email. Until it is used, the old password stands.


class LinkSpent(Problem):
    """This link has been used, or has expired."""

    status = 410


def invite(db: Connection, actor: Actor, person: Person, reason: str | None = None) -> str:
    """The path of a new link. It ends every way into the account, but keeps a second factor."""
    people.record(db, actor, person, "password reset" if person.can_sign_in else "invited", reason)
    people.save(db, person, password_hash=None, issuer=None, subject=None, reset_email=None)
    people.shut_out(db, person)
    return _link(db, Purpose.PASSWORD, person.id)


def for_own_reset(db: Connection, person: Person) -> str:
    """Anyone can ask for this, so it changes nothing until it is used."""
    people.record(db, _STRANGER, person, "password reset asked for")
    return _link(db, Purpose.RESET, person.id)


def cancel_own_resets(db: Connection, person: Person) -> None:
    theirs = invitations.c.person_id == person.id, invitations.c.purpose == Purpose.RESET
    db.execute(delete(invitations).where(*theirs))


def end_confinement(db: Connection, actor: Actor, person: Person) -> None:
    """Remove every way in that a manager who held the account could have left behind."""
    if person.confined_to:
        people.record(db, actor, person, "freed from its trial")
        ways_in = ("password_hash", "issuer", "subject", "sealed_totp_secret", "totp_step")
        cleared = dict.fromkeys([*ways_in, "email", "reset_email", "confined_to"])
        people.save(db, person, **cleared, recovery_codes=[])
        people.shut_out(db, person)


def for_first_admin(db: Connection) -> str | None:
    return None if _has_admin(db) else _link(db, Purpose.FIRST_ADMIN)


def for_admin(db: Connection) -> str:
    return _link(db, Purpose.ADMIN)


def look_up(db: Connection, secret: str) -> Person | None:
    """Whose link it is, or None if whoever opens it names the account."""
    row = _live(db, secret)
    return people.get(db, row.person_id) if row.person_id else None


def is_own_reset(db: Connection, secret: str) -> bool:
    return bool(_live(db, secret).purpose == Purpose.RESET)


def _live(db: Connection, secret: str) -> Row[*tuple[Any, ...]]:
    is_live = (invitations.c.hash == fingerprint(secret)) & (invitations.c.expires_at > func.now())
    row = db.execute(select(invitations).where(is_live)).one_or_none()
    if row is None or (row.purpose == Purpose.FIRST_ADMIN and _has_admin(db)):
        raise LinkSpent("This link has been used, or has expired. Ask an admin for a new one.")
    return row


def accept(db: Connection, secret: str, password: str, login: str = "", name: str = "") -> Person:
    """Set the password and spend the link. An admin's link also makes or recovers the account."""
    chain.lock(db, chain.SERVICE)
    person = look_up(db, secret)
    if person is None:
        person = people.find_or_create(db, COMMAND_LINE.actor, login, name)
        end_confinement(db, COMMAND_LINE.actor, person)
        people.grant(db, COMMAND_LINE.actor, person, Role.ADMIN)
    if person.is_disabled:
        raise invalid("login", "belongs to a disabled account")
    passwords.save(db, person, password)
    people.shut_out(db, person)
    db.execute(delete(invitations).where(invitations.c.hash == fingerprint(secret)))
    failures.forget(db, f"account {person.login}")
    people.record(db, person.actor, person, "password set")
    return person


def invited_to_sign_on(db: Connection, secret: str) -> Person:
    person = look_up(db, secret)
    if person is None or person.is_disabled or is_own_reset(db, secret):
        raise LinkSpent("This link cannot connect a sign-on. Ask an admin for a new one.")
    return person


def accept_by_sign_on(
    db: Connection, secret: str, identity: SignedOn, password: str | None = None
) -> Person:
    """Spend a person's link on a sign-on, with or without a password."""
    chain.lock(db, chain.SERVICE)
    person = invited_to_sign_on(db, secret)
    single_sign_on.bind(db, person, identity)
    if password is not None:
        return accept(db, secret, password)
    people.shut_out(db, person)
    return person


def _link(db: Connection, purpose: Purpose, person_id: str | None = None) -> str:
    secret = secrets.token_urlsafe(32)
    db.execute(delete(invitations).where(invitations.c.expires_at <= func.now()))
    row = {"hash": fingerprint(secret), "purpose": purpose, "person_id": person_id}
    lifetime = RESET_LIFETIME if purpose == Purpose.RESET else LIFETIME
    db.execute(insert(invitations).values(**row, expires_at=func.now() + lifetime))
    return f"/invitation/{secret}"


def _has_admin(db: Connection) -> bool:
    return bool(people.everyone(db, memberships.c.role == Role.ADMIN))
