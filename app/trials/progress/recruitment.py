"""Patients recruited against the target, by day and by site. The database does the counting."""

from datetime import UTC, date, datetime, timedelta
from itertools import accumulate
from math import ceil
from typing import Annotated, Self

from pydantic import BaseModel, Field, StrictInt, model_validator
from sqlalchemy import Date, cast, func, select

from app.access.roles import Caller
from app.audit import chain
from app.events.event import StoredEvent
from app.events.lifecycle import RecruitmentPlanned
from app.http.schemas import example
from app.protocol.caps import Cap, Capacity
from app.protocol.fields import Document, Text, invalid, optional, required
from app.protocol.protocol import Protocol
from app.protocol.status import Status
from app.storage import tables
from app.storage.store import Store
from app.storage.tables import events, patients
from app.trials.kits import stock
from app.trials.kits.schemas import Day
from app.trials.patients import caps
from app.trials.patients.repository import PatientStatus
from app.trials.trial import LockedTrial, Trial, reading

# The recruitment plan: how many patients are hoped for, and by when. The plan refuses no patient
# and is no part of the protocol. The latest event that set it is the only copy.


SILENT_DAYS = 30
_YEARS = range(1971, 2200)


class RecruitmentPlan(BaseModel):
    patients: int | None = None
    first_day: date | None = None
    last_day: date | None = None
    silent_days: int = SILENT_DAYS


class PlanRequest(Document):
    model_config = example(patients=400, last_day="2030-06-30", reason="As in the grant")

    patients: Capacity | None = Field(default=None, description="Default the trial's capacity.")
    first_day: Day | None = Field(default=None, description="Default the day that the trial began.")
    last_day: Day | None = Field(default=None, description="When the target is to be reached.")
    silent_days: Annotated[StrictInt, Field(ge=1, le=3650)] = Field(
        default=SILENT_DAYS, description="An open site is silent after so long without a patient."
    )
    reason: Text

    @model_validator(mode="after")
    def _check_days(self) -> Self:
        for name, day in (("first_day", self.first_day), ("last_day", self.last_day)):
            if day and day.year not in _YEARS:
                raise invalid(name, f"must be in a year from {_YEARS[0]} to {_YEARS[-1]}")
        if self.first_day and self.last_day and self.last_day <= self.first_day:
            raise invalid("last_day", "must be after the first day")
        return self


def target(protocol: Protocol, plan: RecruitmentPlan) -> int | None:
    """The plan's number or, without one, the most patients that the capacities allow."""
    of_sites = [site.capacity or 0 for site in protocol.sites]
    limits = [protocol.capacity, sum(of_sites) if all(of_sites) else None]
    return plan.patients or min(filter(None, limits), default=None)


def in_force(trial: Trial) -> RecruitmentPlan:
    # Naming no site keeps the search to the few events that are about the whole trial.
    found = trial.db.execute(
        chain.STORED.where(
            events.c.chain == trial.id,
            events.c.site_id.is_(None),
            events.c.type == RecruitmentPlanned.type,
        )
    )
    if (latest := max((StoredEvent(*row) for row in found), default=None)) is None:
        return RecruitmentPlan()
    return RecruitmentPlan(**latest.read_as(RecruitmentPlanned).recruitment_plan)


def replace_plan(trial: LockedTrial, caller: Caller, request: PlanRequest) -> RecruitmentPlan:
    """A repeat changes nothing."""
    plan = RecruitmentPlan(**request.model_dump(exclude={"reason"}))
    if plan.last_day and not target(trial.protocol, plan):
        raise required("patients", "is required with a last day, as the trial has no capacity")
    began = (trial.activated_at or trial.created_at).astimezone(UTC).date()
    if plan.last_day and not plan.first_day and plan.last_day <= began:
        raise required("first_day", "is required if the last day is not after the trial began")
    if plan != in_force(trial):
        event = RecruitmentPlanned(recruitment_plan=plan.model_dump(mode="json"))
        trial.emit(caller, event, request.reason)
    return plan


RECENT_DAYS = 30
# The forecast uses the pace of the last 90 days. Less than two weeks is no guide to it.
PACE_DAYS, _FEWEST_PACE_DAYS, _FURTHEST_DAYS = 90, 14, 36_500
_COUNTS = patients.c.status != PatientStatus.VOID.value


class RecruitmentDay(BaseModel):
    day: date = Field(description="In UTC.")
    enrolled: int
    total: int = Field(description="By the end of that day.")


class SiteRecruitment(BaseModel):
    """A patient who moves goes on counting at the site that randomized them."""

    site: str
    name: str | None
    status: Status = Field(description="The site's own.")
    capacity: int | None
    enrolled: int = Field(description="All but the void.")
    withdrawn: int
    voided: int
    last_30_days: int
    last_patient_at: datetime | None

    @property
    def is_full(self) -> bool:
        return self.capacity is not None and self.enrolled >= self.capacity


class CapProgress(Cap):
    enrolled: int = Field(description="At that level, as corrected. All but the void.")


class Recruitment(BaseModel):
    today: date
    enrolled: int = Field(description="All but the void.")
    last_30_days: int
    target_patients: int | None = Field(description="The plan's, or else what capacities allow.")
    plan: RecruitmentPlan
    began_on: date | None = Field(description="The day of activation, or of an earlier patient.")
    planned_by_today: int | None = Field(description="At an even pace to the plan's last day.")
    target_expected_on: date | None = Field(description="At the pace of the last 90 days.")
    days: list[RecruitmentDay] = Field(description="Only those with a patient.")
    sites: list[SiteRecruitment]
    caps: list[CapProgress] = optional([])

    @property
    def planned_span(self) -> tuple[date, date] | None:
        first, last = self.plan.first_day or self.began_on, self.plan.last_day
        return (min(first, last), last) if first and last and self.target_patients else None

    def planned_by(self, day: date) -> int | None:
        """By the end of the day. Every day of the plan has the same share."""
        if self.planned_span is None or self.target_patients is None:
            return None
        first, last = self.planned_span
        days = (last - first).days + 1
        return self.target_patients * min(max((day - first).days + 1, 0), days) // days


def read(store: Store, trial_id: str) -> Recruitment:
    with reading(store, trial_id) as trial:
        return of(trial, stock.now(trial))


def of(trial: Trial, now: datetime) -> Recruitment:
    today, plan = now.astimezone(UTC).date(), in_force(trial)
    days, sites = _by_day(trial), by_site(trial, now)
    starts = [each.day for each in days[:1]]
    starts += [trial.activated_at.astimezone(UTC).date()] if trial.activated_at else []
    found = Recruitment(
        today=today,
        enrolled=sum(site.enrolled for site in sites),
        last_30_days=sum(site.last_30_days for site in sites),
        target_patients=target(trial.protocol, plan),
        plan=plan,
        began_on=min(starts, default=None),
        planned_by_today=None,
        target_expected_on=None,
        days=days,
        sites=sites,
        caps=[
            CapProgress(**vars(cap), enrolled=count)
            for cap, count in caps.enrolled(trial, trial.protocol.caps).items()
        ],
    )
    found.planned_by_today = found.planned_by(today)
    if trial.status == Status.ACTIVE:
        found.target_expected_on = _forecast(found)
    return found


def enrolled_by_trial(store: Store) -> dict[str, int]:
    with store.snapshot() as db:
        column = tables.sites.c
        query = select(column.trial_id, func.sum(column.enrolled)).group_by(column.trial_id)
        return {trial_id: int(count) for trial_id, count in db.execute(query)}


def _by_day(trial: Trial) -> list[RecruitmentDay]:
    day = cast(func.timezone("UTC", patients.c.allocated_at), Date).label("day")
    query = select(day, func.count()).where(patients.c.trial_id == trial.id, _COUNTS)
    rows = trial.db.execute(query.group_by("day").order_by("day")).all()
    totals = accumulate(count for _, count in rows)
    return [
        RecruitmentDay(day=day, enrolled=count, total=total)
        for (day, count), total in zip(rows, totals, strict=True)
    ]


def by_site(trial: Trial, now: datetime) -> list[SiteRecruitment]:
    column = patients.c
    query = select(
        column.site_id,
        func.count().filter(column.status == PatientStatus.WITHDRAWN.value),
        func.count().filter(column.allocated_at > now - timedelta(RECENT_DAYS)),
        func.max(column.allocated_at),
    ).where(column.trial_id == trial.id, _COUNTS)
    counted = {row[0]: row[1:] for row in trial.db.execute(query.group_by(column.site_id))}
    found, states = [], trial.site_states()
    for site in trial.protocol.sites:
        withdrawn, recent, last = counted.get(site.id, (0, 0, None))
        found.append(
            SiteRecruitment(
                site=site.id,
                name=site.name,
                capacity=site.capacity,
                **states[site.id].progress,
                withdrawn=withdrawn,
                last_30_days=recent,
                last_patient_at=last,
            )
        )
    return found


def _forecast(found: Recruitment) -> date | None:
    if not found.target_patients or not found.began_on or found.enrolled >= found.target_patients:
        return None
    window = min((found.today - found.began_on).days + 1, PACE_DAYS)
    recent = sum(each.enrolled for each in found.days if (found.today - each.day).days < window)
    if window < _FEWEST_PACE_DAYS or not recent:
        return None
    needed = ceil((found.target_patients - found.enrolled) * window / recent)
    return found.today + timedelta(needed) if needed <= _FURTHEST_DAYS else None
