"""The tabs of a trial, which follow from a person's roles in it."""

from typing import NamedTuple

from app.access.people import Person
from app.access.roles import Role
from app.trials.lifecycle.views import TrialView


class Tab(NamedTuple):
    title: str
    path: str
    is_current: bool


def tabs(person: Person, trial: TrialView, path: str) -> list[Tab]:
    held, base = person.roles_in(trial.id), f"/trials/{trial.id}"
    roles = {membership.role for membership in held}
    found = {"": "Overview"}
    if person.is_admin and trial.status == "draft":
        found["/setup"] = "Set-up"
    for role, title, ending in (
        (Role.SITE, "Patients", ""),
        (Role.PHARMACIST, "Pharmacy", "/pharmacy"),
    ):
        sites = [membership.site for membership in held if membership.role == role]
        found |= {
            f"/sites/{s}{ending}": f"{title}: {s}" if len(sites) > 1 else title for s in sites
        }
    if trial.protocol.kits:
        sites = list(dict.fromkeys(membership.site for membership in held if membership.site))
        found |= {f"/sites/{s}/stock": f"Stock: {s}" if len(sites) > 1 else "Stock" for s in sites}
        if roles & {Role.SUPPLIER, Role.STATISTICIAN}:
            found["/kits"] = "Kits"
        elif Role.MONITOR in roles or person.is_admin:
            found["/stock"] = "Kits"
    if Role.STATISTICIAN in roles or person.is_admin:
        found["/design"] = "Design"
    if Role.STATISTICIAN in roles:
        found |= {"/monitoring": "Monitoring", "/analysis": "Analysis"}
    if roles & {Role.STATISTICIAN, Role.MONITOR}:
        found |= {"/trail": "Audit trail", "/audit": "Audit report"}
    if person.is_admin:
        found["/access"] = "People and tokens"
    current = max(
        (each for each in found if f"{path}/".startswith(f"{base}{each}/")), key=len, default=""
    )
    return [Tab(title, base + each, each == current) for each, title in found.items()]
