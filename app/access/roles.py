"""Roles, and the check of a caller's role against what a route allows."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

from app.events.access import UNBLINDED_ROLES
from app.events.event import OPERATOR, Actor
from app.http.problems import Forbidden, NotFound


class Role(StrEnum):
    ADMIN = "admin"
    SITE = "site"
    MONITOR = "monitor"
    PHARMACIST = "pharmacist"
    STATISTICIAN = "statistician"
    SUPPLIER = "supplier"
    MANAGER = "manager"
    SAFETY = "safety"
    COMMITTEE = "committee"

    @property
    def is_local(self) -> bool:
        """Whether the role is held at one site of its trial."""
        return self in (Role.SITE, Role.PHARMACIST)

    @property
    def is_unblinded(self) -> bool:
        """Whether the role can see arms at will, so that the safeguards on granting it apply."""
        return self in UNBLINDED_ROLES


# Those who run a trial: any admin, and the trial's own managers.
MANAGING = (Role.ADMIN, Role.MANAGER)


@dataclass(frozen=True)
class Caller:
    """Someone acting in one role. `trial` is None for an admin, and `site` for a non-local role."""

    id: str
    name: str
    role: Role
    trial: str | None = None
    site: str | None = None
    # The hash of a token that was recognized from memory, and may have ended since.
    unconfirmed_token: str | None = None

    @property
    def actor(self) -> Actor:
        return Actor(self.id, self.name, self.role)

    def authorize(self, allowed: Collection[Role], trial: str | None, site: str | None) -> None:
        """Refuse, unless this caller may act here. What is not theirs seems not to exist."""
        if trial is not None and self.role != Role.ADMIN and trial != self.trial:
            raise NotFound("trial")
        if site is not None and self.role.is_local and site != self.site:
            raise NotFound("site")
        if self.role not in allowed:
            needed = " or ".join(role for role in Role if role in allowed)
            raise Forbidden(f"This needs the role {needed}.")


# Whoever can run commands on the server can read its database too.
COMMAND_LINE = Caller(OPERATOR, "command line", Role.ADMIN)
