"""The role and site that someone who holds many has chosen to act in, for one trial.

The choice is kept in a cookie. It only picks among the roles that the person holds, so a forged
one gains nothing.
"""

from collections.abc import Collection

from fastapi import Request, Response

from app.access.people import Membership, Person
from app.access.roles import Caller, Role

_COOKIE = "equipoise_acting"


def held(person: Person, trial: str) -> list[Membership]:
    """Their roles in a trial, an admin's among them."""
    return [each for each in person.roles if each.trial in (None, trial)]


def chosen(person: Person, request: Request) -> Membership | None:
    if (trial := request.path_params.get("trial")) is None:
        return None
    choice = request.cookies.get(_COOKIE)
    return next((h for h in held(person, trial) if _name(h.role, h.site) == choice), None)


def caller(person: Person, request: Request, allowed: Collection[Role]) -> Caller:
    """The chosen role where it fits the page, and otherwise the nearest that does."""
    trial, site = (request.path_params.get(name) for name in ("trial", "site"))
    choice = chosen(person, request)
    if choice and choice.role in allowed and (site is None or choice.site in (None, site)):
        return Caller(person.id, person.name, choice.role, choice.trial, choice.site)
    return person.caller(allowed, trial, site)


def remember(request: Request, reply: Response, trial: str, role: Role, site: str | None) -> None:
    reply.set_cookie(
        _COOKIE,
        _name(role, site),
        path=f"/trials/{trial}",
        httponly=True,
        samesite="lax",
        secure=request.url.scheme == "https",
    )


def _name(role: Role, site: str | None) -> str:
    return f"{role}:{site or ''}"
