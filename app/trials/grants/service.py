"""Roles within one trial, for software and for people."""

from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection

from app.access import invitations, people, tokens
from app.access.roles import Caller, Role
from app.protocol.fields import invalid
from app.storage.store import Store
from app.trials.grants.requests import PersonGrant, RoleGrant, TokenRequest
from app.trials.trial import Trial, changing, reading

Passed = TypeVar("Passed")


def issue_token(
    store: Store, caller: Caller, trial_id: str, request: TokenRequest
) -> tokens.IssuedToken:
    with changing(store, trial_id) as trial:
        role = _role(trial, request)
        grant = tokens.Grant(request.name, role, trial.id, request.site, request.expires_at)
        return tokens.issue(trial.db, caller, grant, request.reason)


def list_tokens(store: Store, trial_id: str) -> tokens.TokenList:
    with reading(store, trial_id) as trial:
        return tokens.listed(trial.db, trial.id)


def add_person(
    store: Store,
    caller: Caller,
    trial_id: str,
    request: PersonGrant,
    pass_on: Callable[[Connection, people.Person, str], Passed],
) -> Passed | None:
    """Grant the role. For someone with no password yet, `pass_on` the path of their invitation."""
    with changing(store, trial_id) as trial:
        role = _role(trial, request)
        person = people.find_or_create(trial.db, caller.actor, request.login, request.name)
        _refuse_conflict(trial, {role, *(held.role for held in person.roles_in(trial.id))})
        people.grant(trial.db, caller.actor, person, role, trial.id, request.site, request.reason)
        if person.has_password:
            return None
        return pass_on(trial.db, person, invitations.invite(trial.db, caller.actor, person))


def _role(trial: Trial, request: RoleGrant) -> Role:
    role = Role(request.role)
    if not role.is_local and request.site is not None:
        raise invalid("site", f"must be left out: a {role} works across the whole trial")
    if role.is_local and trial.protocol.site(request.site or "") is None:
        known = ", ".join(site.id for site in trial.protocol.sites[:20])
        raise invalid("site", f"the role {role} needs one of the trial's sites: {known}")
    return role


def _refuse_conflict(trial: Trial, roles: set[Role]) -> None:
    sees_kits_given = roles & {Role.SITE, Role.MONITOR}
    if (
        Role.SUPPLIER in roles
        and sees_kits_given
        and trial.is_blinded
        and not trial.protocol.rehearsal
    ):
        raise invalid(
            "role", "a supplier knows each kit's arm, so cannot also see who was given it"
        )
    if trial.protocol.rehearsal or Role.SITE not in roles:
        return
    if Role.STATISTICIAN in roles:
        raise invalid("role", "a statistician can predict allocations, so cannot also enrol")
    if Role.PHARMACIST in roles and trial.is_blinded:
        raise invalid("role", "a pharmacist sees arms, so cannot also enrol in a blinded trial")
