"""People's accounts, and the roles that they hold."""

import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Connection, Result, bindparam, delete, insert, select, update

from app.access import safeguards
from app.access.roles import MANAGING, Caller, Role
from app.audit import chain
from app.events.access import AccountChanged, RoleEvent, RoleGranted, RoleRevoked
from app.events.event import Actor
from app.http.problems import NotFound
from app.protocol.fields import fold, invalid, is_identifier
from app.storage.tables import invitations, memberships, people, sessions

# Someone with several roles that a page allows acts in the first of these.
_PRECEDENCE = [
    Role.ADMIN,
    Role.STATISTICIAN,
    Role.MANAGER,
    Role.MONITOR,
    Role.SUPPLIER,
    Role.PHARMACIST,
    Role.SITE,
    Role.SAFETY,
    Role.COMMITTEE,
]

_NOT_FOR_A_MANAGER = "cannot be added under this name; check both, or ask an admin to add them"

_Kind = TypeVar("_Kind", bound=RoleEvent)


@dataclass(frozen=True)
class Membership:
    id: str
    role: Role
    trial: str | None
    site: str | None


@dataclass(frozen=True)
class Person:
    id: str
    login: str
    name: str
    has_password: bool
    is_disabled: bool
    roles: list[Membership]
    has_second_factor: bool = False
    has_sign_on: bool = False
    confined_to: str | None = None  # See `refuse_if_confined`.

    @property
    def can_sign_in(self) -> bool:
        """False while they have only been invited."""
        return self.has_password or self.has_sign_on

    @property
    def status(self) -> str:
        return "disabled" if self.is_disabled else "active" if self.can_sign_in else "invited"

    @property
    def is_admin(self) -> bool:
        return any(held.role == Role.ADMIN for held in self.roles)

    @property
    def actor(self) -> Actor:
        """For what is done to one's own account, in no role."""
        return Actor(self.id, self.name, "person")

    def manages(self, trial: str) -> bool:
        """As an admin, or as that trial's manager."""
        return any(held.role in MANAGING and held.trial in (None, trial) for held in self.roles)

    def roles_in(self, trial: str) -> list[Membership]:
        return [held for held in self.roles if held.trial == trial]

    def caller(self, allowed: Collection[Role], trial: str | None, site: str | None) -> Caller:
        """The role that comes nearest to what a page asks for. Its Guard then decides."""

        def distance(held: Membership) -> tuple[bool, bool, bool, int]:
            is_elsewhere = None not in (trial, held.trial) and held.trial != trial
            is_other_site = None not in (site, held.site) and held.site != site
            return (
                is_elsewhere,
                is_other_site,
                held.role not in allowed,
                _PRECEDENCE.index(held.role),
            )

        # With no role at all, one is a monitor of no trial.
        held = min(self.roles, key=distance, default=Membership("", Role.MONITOR, None, None))
        return Caller(self.id, self.name, held.role, held.trial, held.site)


_ROLES = [memberships.c[name].label(f"m_{name}") for name in ("id", "role", "trial_id", "site_id")]
_EVERYONE = (
    select(people, *_ROLES).outerjoin(memberships).order_by(people.c.name, people.c.id, *_ROLES[1:])
)
_BY_ID = _EVERYONE.where(people.c.id == bindparam("id"))  # Built once, as every page runs it.


def everyone(db: Connection, *conditions: ColumnElement[bool]) -> list[Person]:
    return _people_in(db.execute(_EVERYONE.where(*conditions)))


def _people_in(rows: Result[*tuple[Any, ...]]) -> list[Person]:
    found: dict[str, Person] = {}
    for row in rows:
        has_password = row.password_hash is not None
        ways_in = row.sealed_totp_secret is not None, row.subject is not None, row.confined_to
        new = Person(row.id, row.login, row.name, has_password, row.is_disabled, [], *ways_in)
        person = found.setdefault(row.id, new)
        if row.m_id:
            person.roles.append(
                Membership(row.m_id, Role(row.m_role), row.m_trial_id, row.m_site_id)
            )
    return list(found.values())


def in_trial(db: Connection, trial: str | None) -> list[Person]:
    """With only their roles in that trial or, for None, outside any trial."""
    return everyone(db, memberships.c.trial_id == trial)


def get(db: Connection, person_id: str) -> Person:
    if is_identifier(person_id) and (found := _people_in(db.execute(_BY_ID, {"id": person_id}))):
        return found[0]
    raise NotFound("person")


def find(db: Connection, login: str) -> Person | None:
    if not login.isprintable():
        return None
    return next(iter(everyone(db, people.c.login == fold(login))), None)


def find_or_create(db: Connection, actor: Actor, login: str, name: str) -> Person:
    """A mistyped user name must not hand a role to someone else, so the name must match too."""
    chain.lock(db, chain.SERVICE)
    if person := find(db, login):
        if fold(person.name) != fold(name):
            if actor.role == Role.MANAGER:  # Its owner may be outside their trial.
                raise invalid("login", _NOT_FOR_A_MANAGER)
            raise invalid(
                "login", f"belongs to {person.name}; give that name, or another user name"
            )
        return person
    person = Person(secrets.token_hex(8), fold(login), name, False, False, [])
    db.execute(
        insert(people).values(id=person.id, login=person.login, name=name, is_disabled=False)
    )
    record(db, actor, person, "created")
    return person


def grant(
    db: Connection,
    actor: Actor,
    person: Person,
    role: Role,
    trial: str | None = None,
    site: str | None = None,
    reason: str | None = None,
) -> None:
    chain.lock(db, trial or chain.SERVICE)
    if any((h.role, h.trial, h.site) == (role, trial, site) for h in get(db, person.id).roles):
        return
    refuse_if_confined(actor, get(db, person.id), trial)
    event = role_event(RoleGranted, person, role, site)
    safeguards.refuse_unapproved(db, trial, event)
    row = {"person_id": person.id, "role": role, "trial_id": trial, "site_id": site}
    db.execute(insert(memberships).values(id=secrets.token_hex(8), **row))
    chain.append(db, trial or chain.SERVICE, actor, event, reason)


def refuse_if_confined(actor: Actor, person: Person, trial: str | None) -> None:
    """A manager who was shown an account's link may hold the account, so it gets no role elsewhere.

    That trial's rehearsals are no other place, and a rehearsal's maker gains nothing by its roles.
    """
    is_rehearsal = re.fullmatch(
        rf"{re.escape(person.confined_to or '')}-rehearsal-\d+", trial or ""
    )
    if person.confined_to in (None, trial) or is_rehearsal or actor.id == person.id:
        return
    if actor.role == Role.MANAGER:
        raise invalid("login", _NOT_FOR_A_MANAGER)
    raise invalid(
        "login",
        f"belongs to an account whose link was shown to a manager of {person.confined_to}. "
        "Reset it under Accounts first, and pass the new link on yourself",
    )


def revoke(
    db: Connection, actor: Actor, trial: str | None, membership_id: str, reason: str
) -> None:
    chain.lock(db, trial or chain.SERVICE)
    wanted = memberships.c.id == membership_id, memberships.c.trial_id == trial
    holders = everyone(db, *wanted) if is_identifier(membership_id) else []
    if not holders:
        raise NotFound("role")
    if trial is None and holders[0].id == actor.id:
        raise invalid("", "Ask another admin to remove your own admin role.")
    db.execute(delete(memberships).where(*wanted))
    held = holders[0].roles[0]
    event = role_event(RoleRevoked, holders[0], held.role, held.site)
    chain.append(db, trial or chain.SERVICE, actor, event, reason)


def set_disabled(
    db: Connection, actor: Actor, person: Person, is_disabled: bool, reason: str
) -> None:
    if person.id == actor.id:
        raise invalid("", "Ask another admin to disable your own account.")
    record(db, actor, person, "disabled" if is_disabled else "enabled", reason)
    save(db, person, is_disabled=is_disabled)
    shut_out(db, person)


def save(db: Connection, person: Person, **columns: object) -> None:
    db.execute(update(people).where(people.c.id == person.id).values(columns))


def shut_out(db: Connection, person: Person) -> None:
    """End every session, and cancel any link."""
    db.execute(delete(sessions).where(sessions.c.person_id == person.id))
    db.execute(delete(invitations).where(invitations.c.person_id == person.id))


def record(
    db: Connection, actor: Actor, person: Person, what: str, reason: str | None = None, **more: str
) -> None:
    chain.lock(db, chain.SERVICE)
    event = AccountChanged(
        person_id=person.id, login=person.login, name=person.name, what=what, **more
    )
    chain.append(db, chain.SERVICE, actor, event, reason)


def role_event(kind: type[_Kind], person: Person, role: Role, site: str | None) -> _Kind:
    return kind(person_id=person.id, login=person.login, name=person.name, role=role, site=site)
