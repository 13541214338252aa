"""A site's usable kits, and the choice of one. Stock never steers an allocation."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime
from enum import IntEnum

from sqlalchemy import (
    ARRAY,
    BigInteger,
    BindParameter,
    ColumnElement,
    Integer,
    Text,
    bindparam,
    cast,
    func,
    select,
    true,
    update,
)

from app.access.roles import Role
from app.audit import chain
from app.events.kits import Kit, KitStatus, KitsWithdrawn
from app.events.lifecycle import ProtocolVersioned
from app.events.patients import MANUAL
from app.protocol.fields import invalid, required
from app.protocol.messages import worded
from app.protocol.protocol import Protocol
from app.protocol.time_zones import local_time
from app.storage import tables
from app.storage.statements import Prepared, is_among
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.errors import OutOfStock
from app.trials.kits import repository
from app.trials.notices import wording
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import THE_SITE, LockedTrial, Trial, changing


class Shortage(IntEnum):
    """Each implies the one before."""

    NONE = 0
    ARM_LOW = 1  # When this begins, the last patient had that arm, so only the supplier is told.
    LOW = 2  # By the site's total, which is the same whichever arms its patients had
    OUT = 3


def is_sound(day: date | BindParameter[date]) -> ColumnElement[bool]:
    return ~kits.c.withdrawn & (kits.c.expires.is_(None) | (kits.c.expires >= day))


# Any usable kit is as likely as any other. Taking the lowest code, or the first to expire, would
# let a site sort its kits into arms by the order in which they are used.
_CODES = func.array_agg(kits.c.code, type_=ARRAY(Text))
_PICKED = cast(bindparam("random", type_=BigInteger) % func.count(), Integer)
_BY_ARM = (
    select(kits.c.arm, func.count(), _CODES[_PICKED + 1])
    .where(kits.c.trial_id == bindparam("trial"), kits.c.site_id == bindparam("site"))
    .where(kits.c.status == KitStatus.AT_SITE.value, is_sound(bindparam("day")))
    .group_by(kits.c.arm)
    .subquery()
)
_SHELF = Prepared(
    select(tables.sites.c.shortage, *_BY_ARM.c)
    .select_from(tables.sites.outerjoin(_BY_ARM, true()))
    .where(THE_SITE)
)
GIVE = (
    update(kits)
    .where(kits.c.trial_id == bindparam("trial"), kits.c.key == bindparam("kit_key"))
    .values(status=KitStatus.GIVEN.value, given_in=bindparam("kit_event"))
)


def now(trial: Trial) -> datetime:
    moment: datetime = trial.db.execute(select(func.clock_timestamp())).scalar_one()
    return moment


def day_at(trial: Trial, site_id: str, moment: datetime) -> date:
    return local_time(moment, trial.site(site_id).time_zone).date()


def days(trial: Trial) -> dict[str | None, date]:
    """Today at each site. A kit in the depot, None, has expired once it has at every site."""
    moment = now(trial)
    found = {site.id: day_at(trial, site.id, moment) for site in trial.protocol.sites}
    return {None: min(found.values())} | found


def _shortage(protocol: Protocol, counts: Counter[str]) -> Shortage:
    left = [counts[arm] for arm in protocol.open_arms]
    if min(left) <= 0:
        return Shortage.OUT
    if sum(left) < (protocol.low_stock + 1) * len(left):
        return Shortage.LOW
    return Shortage.ARM_LOW if min(left) <= protocol.low_stock else Shortage.NONE


class Shelf:
    """The kits that a site can use today."""

    def __init__(self, trial: Trial, site_id: str, moment: datetime | None = None) -> None:
        day = day_at(trial, site_id, moment or now(trial))
        wanted = {"trial": trial.id, "site": site_id, "day": day, "random": secrets.randbits(62)}
        rows = _SHELF.rows(trial.db, wanted)
        self.site_id, self.day = site_id, day
        self.counts = Counter({arm: count for _, arm, count, _ in rows if arm})
        self.picks: dict[str, str] = {arm: code for _, arm, _, code in rows if arm}  # At random
        self.shortage = _shortage(trial.protocol, self.counts)
        self.last_told = rows[0][0] if rows else Shortage.NONE

    def refuse_unless_complete(self) -> None:
        """Before the draw, and in the same words whichever arm is short."""
        if self.shortage == Shortage.OUT:
            raise OutOfStock(
                worded(
                    "The site does not have the kits to enrol a patient. <Nothing was drawn|Nobody "
                    "was randomized>. Confirm any shipment that has arrived, or ask the supplier "
                    "for more."
                )
            )

    def take(self, trial: LockedTrial, arm: str) -> str:
        """The kit that the caller must give in this transaction."""
        if arm not in self.picks:
            raise OutOfStock("The site has no kit for this patient. Ask the supplier for more.")
        self.review(trial, arm)
        return self.picks[arm]

    def review(self, trial: LockedTrial, less_one_of: str | None = None) -> None:
        """Raise a notice if the stock is worse than the last one said."""
        left = self.counts - Counter([less_one_of] if less_one_of else [])
        shortage = _shortage(trial.protocol, left)
        if shortage != self.last_told:
            trial.update_site(self.site_id, shortage=int(shortage))
        if shortage > self.last_told:
            low = wording.stock_low(trial, self.site_id, can_enrol=shortage != Shortage.OUT)
            if shortage == Shortage.ARM_LOW:
                low = replace(low, roles=[Role.SUPPLIER])
            elif (self.last_told, shortage) == (Shortage.ARM_LOW, Shortage.LOW):
                low = replace(low, roles=[Role.ADMIN])
            trial.notify(low)


def note_loss(trial: LockedTrial, site_id: str) -> None:
    """After anything that may have left the site shorter of kits."""
    if trial.is_running:
        Shelf(trial, site_id).review(trial)


def note_gain(trial: LockedTrial, site_id: str) -> None:
    """So that the next shortage is told of again."""
    shelf = Shelf(trial, site_id)
    if shelf.shortage < shelf.last_told:
        trial.update_site(site_id, shortage=int(shelf.shortage))


def note_last_arrival(trial: LockedTrial, site_id: str) -> None:
    """With nothing more on its way, the supplier would take any shortage to be over."""
    shelf = Shelf(trial, site_id)
    if shelf.shortage == Shortage.OUT and trial.is_running:
        shelf.last_told = Shortage.NONE
        shelf.review(trial)


@contextmanager
def telling_of_shortage(store: Store, trial_id: str, site_id: str) -> Iterator[None]:
    """Kits expire without any event, so a refusal may be the first sign of a shortage."""
    try:
        yield
    except OutOfStock:
        with changing(store, trial_id) as trial:
            Shelf(trial, site_id).review(trial)
        raise


@contextmanager
def dispensing(store: Store, trial_id: str, site_id: str) -> Iterator[LockedTrial]:
    """As `changing`, for a change that may take a kit from the site's shelf."""
    with telling_of_shortage(store, trial_id, site_id), changing(store, trial_id) as trial:
        yield trial


def kit_warnings(
    trial: Trial, patients: Sequence[Patient], *, sees_arms: bool = False
) -> dict[str, str]:
    """By code, for those of their kits that must not be handed over now.

    Nothing records the handing over, so a kit that is named again may still be on the shelf.
    """
    holders = {code: patient for patient in patients for code in patient.kits or ()}
    if not holders:
        return {}
    moment, warnings = now(trial), {}
    for kit in repository.listed(trial, repository.among(holders)):
        holder = holders[kit.code]
        today = day_at(trial, holder.current_site, moment)
        if trial.is_blinded and not sees_arms:
            is_in_doubt = _any_went_out_of_use(trial, kit, holder, today)
        else:
            is_in_doubt = not kit.is_sound(today)
        if is_in_doubt or kit.status != KitStatus.GIVEN or holder.status != PatientStatus.ENROLLED:
            warnings[kit.code] = not_to_give(kit.code)
    return warnings


def _any_went_out_of_use(trial: Trial, kit: Kit, holder: Patient, today: date) -> bool:
    """Whether any kit of this one's site has expired or been withdrawn since it was given.

    A batch or an expiry may go with an arm, so naming just the kits affected would sort the
    site's patients into arms.
    """
    assert kit.site_id
    assert kit.given_in
    there = select(kits.c.code).where(kits.c.trial_id == trial.id, kits.c.site_id == kit.site_id)
    if kit.given_in == holder.event and holder.basis == MANUAL:
        # A person chose it, so it may have been unusable even then.
        return trial.db.scalar(there.where(~is_sound(today)).limit(1)) is not None
    expired = there.with_only_columns(func.max(kits.c.expires)).where(kits.c.expires < today)
    last_expiry = trial.db.scalar(expired)
    if last_expiry and last_expiry >= _day_of_event(trial, kit.given_in, kit.site_id):
        return True
    withdrawn = set(trial.db.scalars(there.where(kits.c.withdrawn)))
    recalls = chain.find(trial.db, trial.id, KitsWithdrawn, after=kit.given_in) if withdrawn else []
    return any(withdrawn.intersection(recall.codes) for recall in recalls)


def _day_of_event(trial: Trial, number: int, site_id: str) -> date:
    """By the time zone that the site then had."""
    (stored,) = chain.read(trial.db, trial.id, after=number - 1, limit=1)
    (version,) = chain.find(trial.db, trial.id, ProtocolVersioned, before=number, limit=1)
    (site,) = (site for site in version.protocol["sites"] if site["id"] == site_id)
    return local_time(stored.event.stamp.time, site.get("time_zone")).date()


def not_to_give(code: str) -> str:
    """The same whatever the cause."""
    return (
        f"Do not hand over kit {code} now: it may no longer be fit for use. If the patient is "
        "still waiting for it, get a replacement. If they have it already, nothing changes "
        "unless the supplier tells you so."
    )


def for_manual_allocation(
    trial: LockedTrial, shelf: Shelf | None, arm: str, code: str | None
) -> str | None:
    """A kit that was handed out is recorded even if it had expired: that is what happened."""
    if shelf is None:
        if code is not None:
            raise invalid("kit", "must be left out: this trial has no kits")
        return None
    if code is None:
        if trial.recovering_since:
            raise required("kit", "is required after a restore, or it could be given a second time")
        return shelf.take(trial, arm)
    kit = repository.find(trial, code)
    is_there = kit and kit.status in (KitStatus.AT_SITE, KitStatus.IN_TRANSIT)
    if kit is None or not is_there or kit.site_id != shelf.site_id:
        raise invalid("kit", "is not one of this site's unused kits")
    if kit.arm != arm:
        raise invalid("kit", "holds another arm than the one given; check both against the source")
    if kit.withdrawn:
        trial.notify(wording.withdrawn_kit_given(trial, shelf.site_id))
    was_usable = kit.status == KitStatus.AT_SITE and kit.is_sound(shelf.day)
    shelf.review(trial, arm if was_usable else None)
    return kit.code


def shortages(trial: Trial, site_ids: Collection[str], moment: datetime) -> dict[str, Shortage]:
    """Expiry goes by each site's own date, so there is a query for each date in the world."""
    by_day, counts = defaultdict[date, list[str]](list), defaultdict[str, Counter[str]](Counter)
    for site_id in site_ids:
        by_day[day_at(trial, site_id, moment)].append(site_id)
    for day, those in by_day.items():
        query = (
            select(kits.c.site_id, kits.c.arm, func.count())
            .where(kits.c.trial_id == trial.id, is_among(kits.c.site_id, those))
            .where(kits.c.status == KitStatus.AT_SITE.value, is_sound(day))
            .group_by(kits.c.site_id, kits.c.arm)
        )
        for site_id, arm, count in trial.db.execute(query):
            counts[site_id][arm] = count
    return {site_id: _shortage(trial.protocol, counts[site_id]) for site_id in site_ids}
