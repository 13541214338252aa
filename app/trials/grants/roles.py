"""Which roles fit a trial, and which must not be held together."""

from app.access.people import Person
from app.access.roles import Role
from app.protocol.fields import invalid
from app.protocol.status import Status
from app.trials.trial import Trial


def check(trial: Trial, role: Role, site_id: str | None) -> None:
    if not role.is_local and site_id is not None:
        raise invalid("site", f"must be left out: a {role} works across the whole trial")
    if role.is_local and trial.protocol.site(site_id or "") is None:
        known = ", ".join(site.id for site in trial.protocol.sites[:20])
        raise invalid("site", f"the role {role} needs one of the trial's sites: {known}")


def reveals_arms(trial: Trial, role: Role) -> bool:
    """Real patients' arms. A draft that is marked as a rehearsal can still become a real trial."""
    return role.is_unblinded and (not trial.protocol.rehearsal or trial.status == Status.DRAFT)


def refuse_conflict(trial: Trial, person: Person, role: Role) -> None:
    roles = {role, *(held.role for held in person.roles_in(trial.id))}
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
