"""One site as the trial's manager sees it: its staff, stock and recruitment, and what it lacks."""

from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel, Field

from app.access import people, tokens
from app.access.roles import Role
from app.protocol.status import Status
from app.protocol.wording import listed
from app.trials.grants import safeguards
from app.trials.kits import listings, stock
from app.trials.kits.schemas import SiteStock
from app.trials.patients import enrolment
from app.trials.progress import recruitment, screening
from app.trials.progress.recruitment import SiteRecruitment
from app.trials.progress.screening import ScreeningCounts
from app.trials.trial import Trial


class RoleHolder(BaseModel):
    name: str
    role: Role
    site: str | None
    kind: Literal["person", "token"]
    is_invited: bool = Field(description="A person who has yet to use their invitation.")
    is_investigator: bool


class SiteSummary(BaseModel):
    recruitment: SiteRecruitment
    obstacle: str | None = Field(description="Why it cannot enrol now, as the site is told.")
    missing: list[str] = Field(description="What it lacks, in sentences.")
    staff: list[RoleHolder]
    stock: SiteStock | None = Field(description="Null in a trial without kits.")
    screening: ScreeningCounts


def role_holders(trial: Trial) -> list[RoleHolder]:
    """Each role in the trial of a person who is not disabled, or of a token that works."""
    named = safeguards.state_of(trial).investigators
    found = [
        RoleHolder(
            name=person.name,
            role=held.role,
            site=held.site,
            kind="person",
            is_invited=person.status == "invited",
            is_investigator=held.role == Role.SITE and person.id in named,
        )
        for person in people.in_trial(trial.db, trial.id)
        for held in person.roles
        if not person.is_disabled
    ]
    return found + [
        RoleHolder(
            name=token.name,
            role=token.role,
            site=token.site,
            kind="token",
            is_invited=False,
            is_investigator=token.id in named,
        )
        for token in tokens.listed(trial.db, trial.id).items
        if token.status == "active"
    ]


def summary(trial: Trial, site_id: str) -> SiteSummary:
    trial.site(site_id)
    staff = [each for each in role_holders(trial) if each.site == site_id]
    kits = listings.totals(trial, [site_id])[0] if trial.protocol.kits else None
    (pace,) = (s for s in recruitment.by_site(trial, stock.now(trial)) if s.site == site_id)
    return SiteSummary(
        recruitment=pace,
        obstacle=enrolment.obstacle(trial, site_id),
        missing=[*_lacking_staff(trial, staff), *_lacking_to_enrol(trial, pace, kits)],
        staff=staff,
        stock=kits,
        screening=ScreeningCounts.model_validate(vars(screening.at_site(trial, site_id))),
    )


def _lacking_staff(trial: Trial, staff: list[RoleHolder]) -> Iterator[str]:
    roles = {each.role for each in staff}
    if Role.SITE not in roles:
        yield "It has no staff to enrol patients or record their responses."
    if trial.is_blinded and not trial.protocol.kits and Role.PHARMACIST not in roles:
        yield "It has no pharmacist to look up codes."
    if invited := [each.name for each in staff if each.is_invited]:
        yield f"Yet to use their invitation: {listed(list(dict.fromkeys(invited)))}."
    has_investigator = any(each.is_investigator for each in staff)
    if trial.is_blinded and safeguards.state_of(trial).investigators and not has_investigator:
        yield "It has no named investigator, so any of its staff can unblind."


def _lacking_to_enrol(trial: Trial, site: SiteRecruitment, kits: SiteStock | None) -> Iterator[str]:
    if Status.CLOSED in (trial.status, site.status):
        return
    if kits and not kits.can_enrol:
        remedy = "It has a shipment to confirm." if kits.on_their_way else "Ask the supplier."
        yield f"It has too few kits to enrol. {remedy}"
    if len(trial.protocol.arms_at(site.site)) < 2:
        yield "It can give fewer than two of the open arms."
    if not trial.site(site.site).time_zone:
        yield "It has no time zone, so its days and times are those of UTC."
