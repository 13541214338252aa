"""The choices of the form that switches between a person's roles and sites."""

from typing import NamedTuple

from fastapi import Request

from app.access.people import Person
from app.access.roles import Caller, Role
from app.api.parameters import store_of
from app.trials.trial import reading
from app.web import acting

_TITLES = {
    Role.ADMIN: "Trial manager",
    Role.SITE: "Site staff",
    Role.PHARMACIST: "Pharmacist",
    Role.SUPPLIER: "Supplier",
    Role.MONITOR: "Monitor",
    Role.STATISTICIAN: "Statistician",
}


class Switcher(NamedTuple):
    """The choices, each as (value, text), and those in force."""

    roles: list[tuple[str, str]]
    sites: list[tuple[str, str]]
    role: Role
    site: str | None


def switcher(person: Person, trial_id: str, request: Request) -> Switcher:
    """An admin who rehearses a site's role is offered every site."""
    with reading(store_of(request), trial_id) as trial:
        protocol = trial.protocol
    held = acting.held(person, trial_id)
    roles, own = {each.role for each in held}, {each.site for each in held if each.site}
    is_free = bool(own) and protocol.rehearsal and person.is_admin
    caller: Caller = request.state.caller
    return Switcher(
        [(role, title) for role, title in _TITLES.items() if role in roles],
        [(site.id, site.name or site.id) for site in protocol.sites if is_free or site.id in own],
        caller.role,
        caller.site,
    )
