"""What needs attention in a running trial, as each role may know it."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, func, select

from app.access import people, single_sign_on
from app.access.roles import MANAGING, Caller, Role
from app.audit import chain
from app.events.event import timestamp
from app.events.lifecycle import ProtocolVersioned, SiteStatusChanged, TrialStatusChanged
from app.events.patients import PatientEvent, PatientUnblinded, PatientVoided
from app.integrations import deliveries
from app.protocol.status import Status
from app.storage.settings import SignIn
from app.storage.store import Store
from app.storage.tables import events, kits, patients
from app.trials.emergencies import contacts
from app.trials.kits import stock
from app.trials.kits.listings import totals
from app.trials.kits.stock import Shortage, shortages
from app.trials.patients.repository import PatientStatus, events_about
from app.trials.progress import recruitment
from app.trials.progress.recruitment import RECENT_DAYS, Recruitment, SiteRecruitment
from app.trials.progress.sites import role_holders
from app.trials.trial import Trial, reading

EXPIRY_DAYS = 60
# An event's time is the first such member of its text, and these times sort as text does.
_AT = func.substring(func.left(events.c.body, 400), '"at":"([^"]+)"').collate("C")


class Incident(BaseModel):
    site: str
    at: datetime
    by: str


class Attention(BaseModel):
    unblindings: list[Incident] = Field(description="Of the last 30 days, the latest first.")
    voids: list[Incident] = Field(description="Of the last 30 days, the latest first.")
    out_of_stock: list[str] = Field(description="Open sites that have too few kits to enrol.")
    awaiting_kits: list[str] = Field(description="Those of them with a shipment to confirm.")
    low_stock: list[str] | None = Field(
        description="Open sites. Null for all but an admin or a manager."
    )
    kits_expire_on: date | None = Field(
        description="The next expiry of any kit, used or not, if it is within 60 days."
    )
    silent_sites: list[str] = Field(
        description="Open throughout the plan's `silent_days`, with no patient in that time."
    )
    failed_notices: int | None = Field(
        description="Emails and webhooks whose last attempt failed. "
        "Null for all but an admin or a manager."
    )
    depend_on_provider: list[str] = Field(
        description="People who could not unblind while single sign-on is down. Empty for all but "
        "an admin or a manager."
    )
    unstaffed_sites: list[str] = Field(
        description="Active or paused, with no person or token in the role `site`."
    )
    unopened_sites: list[str]
    no_statistician: bool
    no_emergency_contacts: bool = Field(description="Only ever true of a blinded trial.")

    @property
    def concerns(self) -> list[str]:
        """Each kind of thing that there is, in a word or two, the most urgent first."""
        kinds = {
            "Unblinding": self.unblindings,
            "Out of kits": len(self.out_of_stock) > len(self.awaiting_kits),
            "Failed notices": self.failed_notices,
            "No emergency password": self.depend_on_provider,
            "Voids": self.voids,
            "Kits on their way": self.awaiting_kits,
            "Low on kits": self.low_stock,
            "Kits expiring": self.kits_expire_on,
            "No emergency contacts": self.no_emergency_contacts,
            "Sites with no staff": self.unstaffed_sites,
            "No statistician": self.no_statistician,
            "Silent sites": self.silent_sites,
            "Sites to open": self.unopened_sites,
        }
        return [words for words, found in kinds.items() if found]


def read(store: Store, caller: Caller, trial_id: str) -> tuple[Recruitment, Attention]:
    with reading(store, trial_id) as trial:
        now = stock.now(trial)
        recruited = recruitment.of(trial, now)
        return recruited, _needs(trial, caller, recruited, now, store.sign_in)


def _needs(
    trial: Trial, caller: Caller, recruited: Recruitment, now: datetime, sign_in: SignIn
) -> Attention:
    """Low stock and failed notices are for those who run the trial, as the notices of them are."""
    is_managing, since = caller.role in MANAGING, now - timedelta(RECENT_DAYS)
    has_room = recruited.enrolled < (trial.protocol.capacity or recruited.enrolled + 1)
    open_sites = [
        site
        for site in recruited.sites
        if trial.is_running and has_room and site.status == Status.ACTIVE and not site.is_full
    ]
    short = shortages(trial, [site.site for site in open_sites], now) if trial.protocol.kits else {}
    is_void = patients.c.status == PatientStatus.VOID.value
    out = [site for site, how in short.items() if how == Shortage.OUT]
    held = {(each.role, each.site) for each in role_holders(trial)}
    statuses = {site.site: site.status for site in recruited.sites if trial.is_running}
    begun = [site for site, status in statuses.items() if status in (Status.ACTIVE, Status.PAUSED)]
    return Attention(
        unstaffed_sites=[site for site in begun if (Role.SITE, site) not in held],
        unopened_sites=[site for site, status in statuses.items() if status == Status.DRAFT],
        no_statistician=(Role.STATISTICIAN, None) not in held,
        no_emergency_contacts=trial.is_blinded and not contacts.read(trial).contacts,
        unblindings=_incidents(trial, PatientUnblinded, patients.c.unblinded, since),
        voids=_incidents(trial, PatientVoided, is_void, since),
        out_of_stock=out,
        awaiting_kits=[each.site for each in totals(trial, out) if each.on_their_way],
        low_stock=[s for s, how in short.items() if how == Shortage.LOW] if is_managing else None,
        kits_expire_on=_next_expiry(trial, now) if trial.is_running else None,
        silent_sites=_silent(trial, open_sites, now - timedelta(recruited.plan.silent_days)),
        failed_notices=deliveries.count_failing(trial.db, trial.id) if is_managing else None,
        depend_on_provider=_depend_on_provider(trial, sign_in) if is_managing else [],
    )


def _depend_on_provider(trial: Trial, sign_in: SignIn) -> list[str]:
    staff = people.in_trial(trial.db, trial.id) if trial.is_blinded else []
    return [person.name for person in staff if single_sign_on.lack(trial.db, sign_in, person)]


def _incidents(
    trial: Trial, kind: type[PatientEvent], marked: ColumnElement[bool], since: datetime
) -> list[Incident]:
    """Of the few patients who bear the mark."""
    return [
        Incident(site=event.at_site or event.site, at=event.stamp.at, by=event.stamp.actor.name)
        for event in reversed(events_about(trial, kind, marked, timestamp(since) < _AT))
    ]


def _next_expiry(trial: Trial, now: datetime) -> date | None:
    """Of the kits as they were packed. Which of them are left, and where, depends on the arms."""
    today = now.astimezone(UTC).date()
    is_soon = kits.c.expires.between(today, today + timedelta(EXPIRY_DAYS))
    query = select(func.min(kits.c.expires)).where(kits.c.trial_id == trial.id, is_soon)
    day: date | None = trial.db.scalar(query)
    return day


def _silent(trial: Trial, open_sites: Sequence[SiteRecruitment], since: datetime) -> list[str]:
    """A site that opened or was resumed in the meantime has not had its full time."""
    quiet = [s.site for s in open_sites if not s.last_patient_at or s.last_patient_at < since]
    if not quiet or trial.status != Status.ACTIVE:
        return []
    versions = ProtocolVersioned.types()
    changes = (TrialStatusChanged.type, SiteStatusChanged.type)
    query = select(events.c.number, events.c.type, events.c.site_id, timestamp(since) < _AT).where(
        events.c.chain == trial.id,
        events.c.sequence.is_(None),
        events.c.type.in_([*versions, *changes]),
    )
    rows = trial.db.execute(query).all()
    earlier = [number for number, kind, _, is_new in rows if kind in versions and not is_new]
    resumed = {site for _, kind, site, is_new in rows if kind in changes and is_new}
    if not earlier or None in resumed:
        return []
    (version,) = chain.find(trial.db, trial.id, ProtocolVersioned, after=max(earlier) - 1, limit=1)
    open_then = {site["id"] for site in version.protocol["sites"]} - resumed
    return [site for site in quiet if site in open_then]
