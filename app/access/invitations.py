"""One-time links that set a password or connect a sign-on. Only their hashes are stored."""

import secrets
from datetime import timedelta
from enum import StrEnum

from sqlalchemy import Connection, delete, func, insert, select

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


class Purpose(StrEnum):
    PASSWORD = "password"  # for a person who has an account
    FIRST_ADMIN = "first_admin"  # printed at start; it lapses once there is an admin
    ADMIN = "admin"  # asked for at the command line


class LinkSpent(Problem):
    """This link has been used, or has expired."""

    status = 410


def invite(db: Connection, actor: Actor, person: Person, reason: str | None = None) -> str:
    """The path of a new link. It ends every way into the account, but keeps a second factor."""
    people.record(db, actor, person, "password reset" if person.can_sign_in else "invited", reason)
    people.save(db, person, password_hash=None, issuer=None, subject=None)
    people.shut_out(db, person)
    return _link(db, Purpose.PASSWORD, person.id)


def for_first_admin(db: Connection) -> str | None:
    return None if _has_admin(db) else _link(db, Purpose.FIRST_ADMIN)


def for_admin(db: Connection) -> str:
    return _link(db, Purpose.ADMIN)


def look_up(db: Connection, secret: str) -> Person | None:
    """Whose link it is, or None if whoever opens it names the account."""
    is_live = (invitations.c.hash == fingerprint(secret)) & (invitations.c.expires_at > func.now())
    row = db.execute(select(invitations).where(is_live)).one_or_none()
    if row is None or (row.purpose == Purpose.FIRST_ADMIN and _has_admin(db)):
        raise LinkSpent("This link has been used, or has expired. Ask an admin for a new one.")
    return people.get(db, row.person_id) if row.person_id else None


def accept(db: Connection, secret: str, password: str, login: str = "", name: str = "") -> Person:
    """Set the password and spend the link. An admin's link also makes or recovers the account."""
    chain.lock(db, chain.SERVICE)
    person = look_up(db, secret)
    if person is None:
        person = people.find_or_create(db, COMMAND_LINE.actor, login, name)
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
    if person is None or person.is_disabled:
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
    db.execute(insert(invitations).values(**row, expires_at=func.now() + LIFETIME))
    return f"/invitation/{secret}"


def _has_admin(db: Connection) -> bool:
    return bool(people.everyone(db, memberships.c.role == Role.ADMIN))
