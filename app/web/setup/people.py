"""Gives many people their roles at once: all of them, or none."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from app.access import people
from app.access.people import Person
from app.access.roles import Caller, Role
from app.api.problems import Conflict
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, parse, refuse, shorten
from app.protocol.protocol import Protocol
from app.protocol.wording import listed
from app.trials.grants import service as grants
from app.trials.grants.requests import PersonGrant
from app.trials.trial import Trial, changing
from app.web.invitations import pass_on
from app.web.page import Page
from app.web.protocol_form import Form
from app.web.setup import pasted
from app.web.setup.step import Row, rows, with_rows

MOST_ROWS = 500  # The trial is locked while they are added.
_HEADINGS = {
    "name": ("name", "full name", "person"),
    "login": ("user name", "login", "email", "email address"),
    "role": ("role",),
    "site": ("site", "site id", "site name", "hospital", "centre", "center"),
}
_ROLES = {
    Role.SITE: ("site staff", "nurse", "research nurse", "investigator", "doctor", "coordinator"),
    Role.PHARMACIST: ("pharmacy",),
    Role.MONITOR: ("cra", "trial monitor"),
    Role.STATISTICIAN: ("trial statistician",),
    Role.SUPPLIER: ("kit supplier",),
}


@dataclass(frozen=True)
class Link:
    name: str
    login: str
    link: str
    mailed_to: str | None


def with_tables(form: Form, files: Mapping[str, bytes], protocol: Protocol) -> dict[str, str]:
    """The form with each table's people among its rows, where any mistake can be mended."""
    found = rows(form, "people", ignoring=["role", "site"])
    roles = {word: role.value for role, words in _ROLES.items() for word in (role.value, *words)}
    names = [fold(site.name or "") for site in protocol.sites]
    sites = {
        n: s.id for n, s in zip(names, protocol.sites, strict=True) if n and names.count(n) == 1
    }
    sites |= {fold(site.id): site.id for site in protocol.sites} | {"all": "", "all sites": ""}
    for source in pasted.sources(form, files):
        example = "Name, Email, Role, Site"
        for row in pasted.read_rows(source, _HEADINGS, ("name", "login", "role"), example):
            role, site = row["role"], row.get("site", "")
            row |= {"role": roles.get(fold(role), role), "site": sites.get(fold(site), site)}
            found.append(row)
        if len(found) > MOST_ROWS:
            raise invalid(source.field, f"may have {MOST_ROWS} people at most; add them in parts")
    return with_rows({}, "people", found)


def add(page: Page, caller: Caller, trial_id: str, wanted: list[Row]) -> list[Link]:
    """A role that is held already is passed over, so a table can be sent again."""
    invited: dict[str, tuple[Person, str]] = {}
    mistakes: list[Mistake] = []

    def note(_: Connection, person: Person, path: str) -> None:
        invited[person.id] = person, path  # With several roles, only their last link works.

    with changing(page.store, trial_id) as trial:
        for i, row in enumerate(wanted):
            try:
                request = _request(row, trial, page.user)
                if not _is_held(trial, request):
                    grants.add_person_to(page.store, trial, caller, request, note)
            except (InvalidInput, Conflict) as error:
                for each in error.mistakes or [Mistake("", str(error))]:
                    field = each.field if each.field in _HEADINGS else "role"
                    mistakes.append(Mistake(f"people[{i}].{field}", each.message))
        refuse(mistakes)
        return [_link(page, trial.db, person, path) for person, path in invited.values()]


def invite_again(page: Page, caller: Caller, trial_id: str) -> list[Link]:
    """New links for all who have yet to use theirs, on the terms on which any link is made."""
    with changing(page.store, trial_id) as trial:
        links, make = [], partial(_link, page)
        for person in waiting(people.in_trial(trial.db, trial_id)):
            usable = (h for h in person.roles if h.site is None or trial.protocol.site(h.site))
            if held := next(usable, None):  # Granting a role that is held makes only a link.
                named = {"name": person.name, "login": person.login}
                request = parse(PersonGrant, {**named, "role": held.role.value, "site": held.site})
                links.append(grants.add_person_to(page.store, trial, caller, request, make))
        return [link for link in links if link]


def waiting(holders: list[Person]) -> list[Person]:
    return [each for each in holders if not each.can_sign_in and not each.is_disabled]


def _request(row: Row, trial: Trial, admin: Person) -> PersonGrant:
    role, site = row.get("role", ""), row.get("site", "")
    offered = [each for each in _ROLES if each != Role.SUPPLIER or trial.protocol.kits]
    mistakes = [Mistake(name, "is required") for name in ("name", "login") if not row.get(name)]
    if role not in offered:
        unknown = f"'{shorten(role)}' is not a role of this trial; " * bool(role)
        mistakes.append(Mistake("role", f"{unknown}choose {listed(offered, 'or')}"))
    elif Role(role).is_unblinded and fold(row.get("login", "")) == admin.login:
        message = (
            "would show you the arms, so you cannot give it to yourself in a table. Remove this "
            "row, and use “Add a person” if you mean it"
        )
        mistakes.append(Mistake("role", message))
    elif Role(role).is_local and not trial.protocol.site(site):
        unknown = f"'{shorten(site)}' is not one of the trial's sites; " * bool(site)
        mistakes.append(Mistake("site", f"{unknown}choose where they work"))
    elif site and not Role(role).is_local:
        mistakes.append(Mistake("site", f"must be “Whole trial”, since a {role} sees every site"))
    refuse(mistakes)
    return parse(PersonGrant, {name: row[name] for name in _HEADINGS if row.get(name)})


def _is_held(trial: Trial, request: PersonGrant) -> bool:
    person = people.find(trial.db, request.login)
    if person is None or fold(person.name) != fold(request.name):
        return False
    return any((h.role, h.site) == (request.role, request.site) for h in person.roles_in(trial.id))


def _link(page: Page, db: Connection, person: Person, path: str) -> Link:
    passed = pass_on(page, db, person, path)
    return Link(person.name, person.login, passed["link"], passed["mailed_to"])
