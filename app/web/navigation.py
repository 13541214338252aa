"""What stands at the top of a trial's pages: its tabs, and the switch between a person's roles."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from fastapi import Request

from app.access.people import Membership, Person
from app.access.roles import MANAGING, Caller, Role
from app.http.parameters import store_of
from app.trials.lifecycle.schemas import TrialView
from app.trials.trial import reading
from app.web.names import Names

# It keeps the role and site that someone who holds many has chosen to act in, for one trial. It
# only picks among the roles that the person holds, so a forged one gains nothing.
ACTING_COOKIE = "equipoise_acting"
_MOST_SITES_IN_TABS = 2
_TITLES = {
    Role.ADMIN: "Admin",
    Role.MANAGER: "Trial manager",
    Role.SITE: "Site staff",
    Role.PHARMACIST: "Pharmacist",
    Role.SUPPLIER: "Supplier",
    Role.MONITOR: "Monitor",
    Role.STATISTICIAN: "Statistician",
    Role.SAFETY: "Safety",
    Role.COMMITTEE: "Monitoring committee",
}


def roles_held(person: Person, trial: str) -> list[Membership]:
    """Their roles in a trial, an admin's among them."""
    return [each for each in person.roles if each.trial in (None, trial)]


def chosen_role(person: Person, request: Request) -> Membership | None:
    if (trial := request.path_params.get("trial")) is None:
        return None
    held = {cookie_value(each.role, each.site): each for each in roles_held(person, trial)}
    return held.get(request.cookies.get(ACTING_COOKIE, ""))


def acting_caller(person: Person, request: Request, allowed: Collection[Role]) -> Caller:
    """The chosen role where it fits the page, and otherwise the nearest that does."""
    trial, site = (request.path_params.get(name) for name in ("trial", "site"))
    choice = chosen_role(person, request)
    if choice and choice.role in allowed and (site is None or choice.site in (None, site)):
        return Caller(person.id, person.name, choice.role, choice.trial, choice.site)
    return person.caller(allowed, trial, site)


def cookie_value(role: Role, site: str | None) -> str:
    return f"{role}:{site or ''}"


class Switcher(NamedTuple):
    """The choices, each as (value, text), and those in force."""

    roles: list[tuple[str, str]]
    sites: list[tuple[str, str]]
    caller: Caller


def switcher(person: Person, trial_id: str, request: Request) -> Switcher:
    """An admin or manager who rehearses a site's role is offered every site."""
    with reading(store_of(request), trial_id) as trial:
        protocol = trial.protocol
    held = roles_held(person, trial_id)
    roles, own = {each.role for each in held}, {each.site for each in held if each.site}
    is_free = bool(own) and protocol.rehearsal and person.manages(trial_id)
    return Switcher(
        [(role, title) for role, title in _TITLES.items() if role in roles],
        [(site.id, site.name or site.id) for site in protocol.sites if is_free or site.id in own],
        request.state.caller,
    )


class Tab(NamedTuple):
    title: str
    path: str
    is_current: bool


def frame(person: Person, trial: TrialView, request: Request, path: str) -> dict[str, object]:
    """What the top of a page needs."""
    if acts_in_one_role(person, trial, request):
        choices = switcher(person, trial.id, request)
        held: Sequence[Membership | Caller] = [choices.caller]
    else:
        choices, held = None, roles_held(person, trial.id)
    return {
        "tabs": _tabs(person, held, trial, path, Names(store_of(request))),
        "switcher": choices,
        "sees_arms": any(each.role.is_unblinded for each in held),
    }


def acts_in_one_role(person: Person, trial: TrialView, request: Request) -> bool:
    """Whether the tabs of all their roles would be too many, so that they switch instead."""
    held = roles_held(person, trial.id)
    has_many_sites = len({each.site for each in held if each.site}) > _MOST_SITES_IN_TABS
    return len(held) > 1 and (
        trial.rehearsal or has_many_sites or chosen_role(person, request) is not None
    )


def _tabs(
    person: Person, held: Sequence[Membership | Caller], trial: TrialView, path: str, names: Names
) -> list[Tab]:
    def at(title: str, site: str, is_needed: bool) -> str:
        return f"{title}: {names.site(trial.id, site)}" if is_needed else title

    roles, base = {each.role for each in held}, f"/trials/{trial.id}"
    manages, auditors = person.manages(trial.id), {Role.STATISTICIAN, Role.MONITOR, Role.MANAGER}
    found = {} if roles <= {Role.SAFETY, Role.COMMITTEE} else {"": "Overview"}
    if Role.SAFETY in roles:
        found["/unblind"] = "Unblind a patient"
    if manages and trial.status == "draft":
        found["/setup"] = "Set-up"
    for role, title, ending in (
        (Role.SITE, "Patients", ""),
        (Role.PHARMACIST, "Pharmacy", "/pharmacy"),
    ):
        sites = [each.site for each in held if each.site and each.role == role]
        found |= {f"/sites/{s}{ending}": at(title, s, len(sites) > 1) for s in sites}
    if trial.released_at:
        sites = list(dict.fromkeys(each.site for each in held if each.site))
        found |= {f"/sites/{s}/arms": at("Arms", s, len(sites) > 1) for s in sites}
    if roles & auditors:
        found["/patients"] = "Patient list"
    if trial.redcap:
        sites = [each.site for each in held if each.site and each.role == Role.SITE]
        is_one = len(sites) + manages == 1
        found |= {f"/sites/{s}/redcap": at("REDCap", s, not is_one) for s in sites}
        found |= {"/redcap": "REDCap"} if manages else {}
    if trial.protocol.kits:
        sites = list(dict.fromkeys(each.site for each in held if each.site))
        found |= {f"/sites/{s}/stock": at("Stock", s, len(sites) > 1) for s in sites}
        for s in sites if trial.protocol.supply.schedule[1:] else ():
            found[f"/sites/{s}/visits"] = at("Visits", s, len(sites) > 1)
        if roles & {Role.SUPPLIER, Role.STATISTICIAN}:
            found["/kits"] = "Kits"
        elif roles & {Role.MONITOR, *MANAGING}:
            found["/stock"] = "Kits"
    if roles & {Role.STATISTICIAN, *MANAGING}:
        found["/design"] = "Design"
    if Role.STATISTICIAN in roles:
        found |= {"/monitoring": "Monitoring", "/analysis": "Analysis"}
    if Role.COMMITTEE in roles or (roles & auditors and getattr(trial.protocol, "interim", None)):
        found["/committee"] = "Committee"
    if roles & auditors:
        found |= {"/trail": "Audit trail", "/audit": "Audit report"}
    if (roles.intersection(MANAGING) and trial.status != "draft") or (
        roles & auditors and trial.status == "closed"
    ):
        found["/close-out"] = "Close-out"
    if roles & {Role.SAFETY, *MANAGING}:
        found["/emergencies"] = "Emergencies"
    if roles.intersection(MANAGING):
        found["/access"] = "People and tokens"
    current = max(
        (each for each in found if f"{path}/".startswith(f"{base}{each}/")), key=len, default=""
    )
    return [Tab(title, base + each, each == current) for each, title in found.items()]
