"""A site's usable kits, and the choice of one. Stock never steers an allocation."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime
from enum import IntEnum
from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    BindParameter,
    ColumnElement,
    Integer,
    Text,
    any_,
    bindparam,
    cast,
    func,
    select,
    true,
    update,
)

from app.access.roles import Caller, Role
from app.events.kits import Kit, KitStatus
from app.events.patients import UnblindedRead
from app.integrations.notices import NoticeType
from app.protocol.fields import InvalidInput, Mistake
from app.protocol.messages import worded
from app.protocol.protocol import Protocol
from app.protocol.time_zones import local_time
from app.storage import tables
from app.storage.statements import Prepared, is_among
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.errors import NoKitForPatient, OutOfStock
from app.trials.kits import repository
from app.trials.kits.repository import ArmAndType
from app.trials.notices import wording
from app.trials.trial import THE_SITE, LockedTrial, Trial, changing


class Shortage(IntEnum):
    """Each implies the one before."""

    NONE = 0
    ARM_LOW = 1  # When this begins, the last patient had that arm, so only the supplier is told.
    LOW = 2  # By the site's total, which is the same whichever arms its patients had
    OUT = 3


def is_sound(until: date | BindParameter[date]) -> ColumnElement[bool]:
    is_blocked = kits.c.withdrawn | kits.c.quarantined | kits.c.storage_in_doubt
    return ~is_blocked & (kits.c.expires.is_(None) | (kits.c.expires >= until))


# Any usable kit is as likely as any other. Taking the lowest code, or the first to expire, would
# let a site sort its kits into arms by the order in which they are used.
_CODES = func.array_agg(kits.c.code, type_=ARRAY(Text))
_PICKED = cast(bindparam("random", type_=BigInteger) % func.count(), Integer)
_TYPE = func.coalesce(kits.c.kit_type, bindparam("first_type", type_=Text)).label("its_type")
_BY_ARM = (
    select(kits.c.arm, _TYPE, func.count(), _CODES[_PICKED + 1])
    .where(kits.c.trial_id == bindparam("trial"), kits.c.site_id == bindparam("site"))
    .where(kits.c.status == KitStatus.AT_SITE.value, is_sound(bindparam("until")))
    .group_by(kits.c.arm, _TYPE)
    .subquery()
)
_SHELF = Prepared(
    select(tables.sites.c.shortage, *_BY_ARM.c)
    .select_from(tables.sites.outerjoin(_BY_ARM, true()))
    .where(THE_SITE)
)
GIVE = (
    update(kits)
    .where(kits.c.trial_id == bindparam("trial"))
    .where(kits.c.key == any_(bindparam("kit_keys", type_=ARRAY(Text))))
    .values(status=KitStatus.GIVEN.value)
    .values(given_in=bindparam("kit_event"), holder=bindparam("kit_event"))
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


def usable(trial: Trial, site_id: str | None, until: date) -> list[Kit]:
    """At a site, or in the depot."""
    is_there = kits.c.status == (KitStatus.AT_SITE if site_id else KitStatus.IN_DEPOT)
    return repository.listed(trial, is_there, kits.c.site_id == site_id, is_sound(until))


def pick(trial: Trial, site_id: str, arm: str, types: Sequence[str], until: date) -> list[str]:
    """A kit for each entry of `types`, at random, or none at all."""
    supply, picked = trial.protocol.supply, list[str]()
    own = [kit for kit in usable(trial, site_id, until) if kit.arm == arm]
    for kit_type, count in Counter(types).items():
        codes = [kit.code for kit in own if supply.type_of(kit.kit_type) == kit_type]
        if len(codes) < count:
            raise NoKitForPatient(
                "The site has no kit for this patient. Ask the supplier for more."
            )
        picked += secrets.SystemRandom().sample(codes, count)
    return picked


def _shortage(protocol: Protocol, counts: Counter[ArmAndType], arms: Sequence[str]) -> Shortage:
    first, reserve = Counter(protocol.supply.first_kits), protocol.supply.reserve
    # The new patients that each arm could take.
    left = [
        min((counts[arm, kit_type] - reserve) // each for kit_type, each in first.items())
        for arm in arms
    ]
    if min(left, default=0) <= 0:
        return Shortage.OUT
    if sum(left) < (protocol.low_stock + 1) * len(left):
        return Shortage.LOW
    return Shortage.ARM_LOW if min(left) <= protocol.low_stock else Shortage.NONE


class Shelf:
    """The kits that a site can give a new patient today."""

    def __init__(self, trial: Trial, site_id: str, moment: datetime | None = None) -> None:
        supply, self.site_id = trial.protocol.supply, site_id
        self.until = supply.must_last_until(day_at(trial, site_id, moment or now(trial)))
        wanted = {"trial": trial.id, "site": site_id, "until": self.until}
        wanted |= {"first_type": supply.types[0], "random": secrets.randbits(62)}
        rows = _SHELF.rows(trial.db, wanted)
        self.counts = Counter({(arm, kit_type): n for _, arm, kit_type, n, _ in rows if arm})
        self.picks = {(arm, kit_type): code for _, arm, kit_type, _, code in rows}  # At random
        self._protocol, self._arms = trial.protocol, trial.protocol.arms_at(site_id)
        self.shortage = _shortage(trial.protocol, self.counts, self._arms)
        self.last_told = rows[0][0] if rows else Shortage.NONE

    def refuse_unless_complete(self, arms: Sequence[str]) -> None:
        """Before the draw, and in the same words whichever of a patient's arms is short."""
        if _shortage(self._protocol, self.counts, arms) == Shortage.OUT:
            raise OutOfStock(
                worded(
                    "The site does not have the kits to enrol a patient. <Nothing was drawn|Nobody "
                    "was randomized>. Confirm any shipment that has arrived, or ask the supplier "
                    "for more."
                )
            )

    def take(self, trial: LockedTrial, arm: str) -> list[str]:
        """A new patient's kits, which the caller must give in this transaction."""
        types = trial.protocol.supply.first_kits
        one = self.picks.get((arm, types[0])) if len(types) == 1 else None  # It saves a query.
        codes = [one] if one else pick(trial, self.site_id, arm, types, self.until)
        self.review(trial, [(arm, kit_type) for kit_type in types])
        return codes

    def review(self, trial: LockedTrial, without: Sequence[ArmAndType] = ()) -> None:
        """Raise a notice if the stock is worse than the last one said."""
        shortage = _shortage(trial.protocol, self.counts - Counter(without), self._arms)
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


def note_end_of_shipment(trial: LockedTrial, site_id: str) -> None:
    """With nothing more on its way, the supplier would take any shortage to be over."""
    if repository.listed(trial, kits.c.site_id == site_id, kits.c.status == KitStatus.IN_TRANSIT):
        return
    shelf = Shelf(trial, site_id)
    if shelf.shortage == Shortage.OUT and trial.is_running:
        shelf.last_told = Shortage.NONE
        shelf.review(trial)


def told_before(trial: Trial, kind: NoticeType) -> list[dict[str, Any]]:
    """The data of each notice of this type."""
    column = tables.notices.c
    query = select(column.data).where(column.trial_id == trial.id, column.type == kind)
    return list(trial.db.scalars(query))


@contextmanager
def telling_of_shortage(store: Store, trial_id: str, site_id: str) -> Iterator[None]:
    """Kits expire without any event, so a refusal may be the first sign of a shortage."""
    try:
        yield
    except OutOfStock as refusal:
        with changing(store, trial_id) as trial:
            shelf = Shelf(trial, site_id)
            shelf.review(trial)
            if isinstance(refusal, NoKitForPatient):
                day = str(day_at(trial, site_id, now(trial)))
                earlier = told_before(trial, NoticeType.STOCK_LOW)
                if not any((d["site"], d.get("refused_on")) == (site_id, day) for d in earlier):
                    can_enrol = shelf.shortage != Shortage.OUT
                    trial.notify(wording.patient_without_kit(trial, site_id, day, can_enrol))
        raise


class WrongArm(InvalidInput):
    """The refusal shows the caller what a kit does not hold."""

    def __init__(self, caller: Caller) -> None:
        cause = "holds another arm than the one given; check both against the source"
        super().__init__(Mistake("kit", cause))
        self.caller = caller


@contextmanager
def dispensing(store: Store, trial_id: str, site_id: str) -> Iterator[LockedTrial]:
    """As `changing`, for a change that may take a kit from the site's shelf."""
    try:
        with telling_of_shortage(store, trial_id, site_id), changing(store, trial_id) as trial:
            yield trial
    except WrongArm as refusal:
        with changing(store, trial_id) as trial:
            trial.emit(refusal.caller, UnblindedRead(what="a kit's arm, by a refusal"))
        raise


def shortages(trial: Trial, site_ids: Collection[str], moment: datetime) -> dict[str, Shortage]:
    """Expiry goes by each site's own date, so there is a query for each date in the world."""
    supply, by_day = trial.protocol.supply, defaultdict[date, list[str]](list)
    counts = defaultdict[str, Counter[ArmAndType]](Counter)
    for site_id in site_ids:
        by_day[day_at(trial, site_id, moment)].append(site_id)
    for day, those in by_day.items():
        groups = kits.c.site_id, kits.c.arm, kits.c.kit_type
        query = (
            select(*groups, func.count())
            .where(kits.c.trial_id == trial.id, is_among(kits.c.site_id, those))
            .where(kits.c.status == KitStatus.AT_SITE.value, is_sound(supply.must_last_until(day)))
            .group_by(*groups)
        )
        for site_id, arm, kit_type, count in trial.db.execute(query):
            counts[site_id][arm, supply.type_of(kit_type)] += count
    protocol = trial.protocol
    return {site: _shortage(protocol, counts[site], protocol.arms_at(site)) for site in site_ids}
