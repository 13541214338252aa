"""What is still to be settled between the last patient and the lock. Nothing here follows an arm.

It advises, and refuses nothing: a trial may well end with a kit that was never brought back.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, func, select

from app.events.event import TYPES
from app.events.kits import WITH_PATIENT, KitStatus
from app.protocol.status import Status
from app.protocol.variables import STALE_DAYS
from app.storage.tables import events, kits, patients, redcap_differences
from app.trials.kits import dispensing, stock
from app.trials.patients import repository
from app.trials.progress import screening
from app.trials.redcap.differences import DifferenceStatus
from app.trials.redcap.schedule import settings_of
from app.trials.trial import Trial

_CHANGES = [name for name, kind in TYPES.items() if not kind.is_allowed_when_locked]
_CHANGES.remove("trial_locked")
# Each with its name, its title, and what to do about it.
_KITS_AT_SITES = {
    (KitStatus.IN_TRANSIT,): (
        "kits_in_transit",
        "Kits on their way",
        "The site confirms the shipment, or the supplier cancels it or records it as lost.",
    ),
    WITH_PATIENT: (
        "kits_with_patients",
        "Kits that patients have not returned",
        "Under Stock, the site records each return, or reports the kit as lost.",
    ),
    # A kit that was reported as damaged may be lost, so it is taken to be accounted for.
    (KitStatus.AT_SITE, KitStatus.SET_ASIDE, KitStatus.RETURNED): (
        "kits_at_sites",
        "Kits left at the sites",
        "The site records their destruction under Stock, or the supplier collects them.",
    ),
}


class ChecklistItem(BaseModel):
    name: str = Field(examples=["responses"])
    title: str
    advice: str = Field(description="Who settles it, and how.")
    is_settled: bool
    count: int | None = Field(default=None, description="Null if it is not a matter of numbers.")
    sites: dict[str, int] = Field(default={}, description="The count at each site that has any.")


class Checklist(BaseModel):
    status: Status
    locked_at: datetime | None
    released_at: datetime | None
    changes_since_release: int = Field(description="Events that only an unlocked trial accepts.")
    items: list[ChecklistItem] = Field(description="Those that apply to this trial.")

    @property
    def warnings(self) -> list[str]:
        """For whoever is about to lock the trial, or to release its allocations."""
        return [
            f"{item.title}: {f'{item.count:,}' if item.count else 'not settled'}."
            for item in self.items
            if not item.is_settled
        ]


def read(trial: Trial) -> Checklist:
    release, changes = trial.release(), 0
    if release:
        is_later = (events.c.chain == trial.id) & (events.c.number > release.number)
        query = select(func.count()).where(is_later, events.c.type.in_(_CHANGES))
        changes = trial.db.execute(query).scalar_one()
    return Checklist(
        status=trial.status,
        locked_at=trial.locked_at,
        released_at=release.time if release else None,
        changes_since_release=changes,
        items=[*_of_patients(trial), *_of_records(trial), *_of_kits(trial)],
    )


def _counted(name: str, title: str, advice: str, by_site: Mapping[str, int]) -> ChecklistItem:
    """What belongs to no site is under "", and is only in the total."""
    count = sum(by_site.values())
    sites = {site_id: n for site_id, n in sorted(by_site.items()) if site_id and n}
    return ChecklistItem(
        name=name, title=title, advice=advice, is_settled=not count, count=count, sites=sites
    )


def _patients_by_site(trial: Trial, *conditions: ColumnElement[bool]) -> dict[str, int]:
    site = func.coalesce(patients.c.moved_to, patients.c.site_id)
    query = select(site, func.count()).where(patients.c.trial_id == trial.id, *conditions)
    return dict(trial.db.execute(query.group_by(site)).all())


def _of_patients(trial: Trial) -> Iterator[ChecklistItem]:
    if trial.protocol.response:
        recorded = select(func.count()).select_from(func.json_object_keys(patients.c.responses))
        is_short = recorded.scalar_subquery() < trial.model.visits.count
        yield _counted(
            "responses",
            "Patients with responses outstanding",
            "The site records each response, or the patient's withdrawal from follow-up.",
            _patients_by_site(trial, repository.AWAITS_RESPONSES, is_short),
        )
    if (response := trial.protocol.outcome).is_time_to_event:
        until = trial.locked_at or stock.now(trial)
        stale = Counter(
            patient.current_site
            for patient in repository.in_order(trial, repository.AWAITS_RESPONSES)
            if response.awaits_news(patient.responses.get(""))
            and (until - patient.allocated_at).days - response.days(patient.responses[""])
            > STALE_DAYS
        )
        yield _counted(
            "follow_up",
            f"Patients with no event, and no contact recorded for {STALE_DAYS} days",
            "The site brings each time up to date, unless their follow-up has ended.",
            stale,
        )
    if trial.protocol.supply.schedule[1:]:
        now = stock.now(trial)
        today = {site.id: stock.day_at(trial, site.id, now) for site in trial.protocol.sites}
        in_treatment = Counter(
            patient.current_site
            for patient in repository.enrolled(trial)
            if (visit := dispensing.next_visit(trial, patient, today[patient.current_site]))
            and not visit.dosing_stopped
        )
        yield _counted(
            "visits",
            "Patients with kits still to come",
            "A locked trial gives no kits. Wait for their last visits, or stop dosing.",
            in_treatment,
        )
    if len(trial.protocol.sites) > 1:
        yield _counted(
            "transfers",
            "Transfers that await an answer",
            "The other site accepts or declines, or the patient's own site cancels.",
            _patients_by_site(trial, patients.c.transfer_offer.is_not(None)),
        )


def _of_records(trial: Trial) -> Iterator[ChecklistItem]:
    if trial.recovering_since:
        yield ChecklistItem(
            name="recovery",
            title="Recovery from a backup",
            advice="The sites enter what was lost, and you record that recovery is complete.",
            is_settled=False,
        )
    if settings_of(trial.db, trial.id):
        column = redcap_differences.c
        query = select(column.site_id, func.count()).group_by(column.site_id)
        query = query.where(
            column.trial_id == trial.id, column.status != DifferenceStatus.DISMISSED.value
        )
        yield _counted(
            "redcap_differences",
            "Differences from REDCap",
            "Under REDCap, the site accepts or dismisses each. A record in no site's access "
            "group must be given one in REDCap.",
            {site_id or "": count for site_id, count in trial.db.execute(query)},
        )
    if (screened := screening.totals(trial)).excluded:
        yield _counted(
            "screening",
            "Sites with patients and an empty screening log",
            "The flow diagram counts only those who were logged. Ask whether the log is complete.",
            {
                site: 1
                for site, log in screened.sites.items()
                if log.randomized and not log.excluded
            },
        )


def _of_kits(trial: Trial) -> Iterator[ChecklistItem]:
    if not trial.protocol.kits:
        return
    # It is for a patient's present site to get their kits back.
    is_holder = (patients.c.trial_id == trial.id) & (patients.c.event == kits.c.holder)
    with_holders = kits.outerjoin(patients, is_holder & kits.c.status.in_(WITH_PATIENT))
    place = func.coalesce(patients.c.moved_to, patients.c.site_id, kits.c.site_id)
    query = select(place, kits.c.status, func.count()).select_from(with_holders)
    query = query.where(kits.c.trial_id == trial.id).group_by(place, kits.c.status)
    rows = trial.db.execute(query).all()
    for statuses, words in _KITS_AT_SITES.items():
        by_site = Counter[str]()
        for site_id, status, count in rows:
            by_site[site_id or ""] += count if status in statuses else 0
        yield _counted(*words, by_site)
    # It has no count, since a depot may destroy its kits a batch, and so an arm, at a time.
    yield ChecklistItem(
        name="kits_at_depot",
        title="Kits left at the depot",
        advice="The supplier records their destruction.",
        is_settled=not any(row.status in (KitStatus.IN_DEPOT, KitStatus.COLLECTED) for row in rows),
    )
