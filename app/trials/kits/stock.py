"""A site's usable kits, and the choice of one. Stock never steers an allocation."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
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
from app.audit import chain
from app.events.kits import Kit, KitsQuarantined, KitStatus, KitsWithdrawn
from app.events.lifecycle import ProtocolVersioned
from app.events.patients import MANUAL, UnblindedRead
from app.integrations.notices import NoticeType
from app.protocol.fields import InvalidInput, Mistake, invalid, required
from app.protocol.messages import worded
from app.protocol.protocol import Protocol
from app.protocol.time_zones import local_time
from app.storage import tables
from app.storage.statements import Prepared, is_among
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.errors import OutOfStock
from app.trials.kits import dosing, repository
from app.trials.kits.repository import ArmAndType
from app.trials.notices import wording
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import THE_SITE, LockedTrial, Trial, changing, reading

_STOPPED_KIT = "it was handed over by mistake, and dosing with it is stopped."
_STOPPED = "dosing is stopped for this patient."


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
            raise OutOfStock("The site has no kit for this patient. Ask the supplier for more.")
        picked += secrets.SystemRandom().sample(codes, count)
    return picked


def _shortage(protocol: Protocol, counts: Counter[ArmAndType]) -> Shortage:
    first, reserve = Counter(protocol.supply.first_kits), protocol.supply.reserve
    # The new patients that each arm could take.
    left = [
        min((counts[arm, kit_type] - reserve) // each for kit_type, each in first.items())
        for arm in protocol.open_arms
    ]
    if min(left) <= 0:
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

    def take(self, trial: LockedTrial, arm: str) -> list[str]:
        """A new patient's kits, which the caller must give in this transaction."""
        types = trial.protocol.supply.first_kits
        one = self.picks.get((arm, types[0])) if len(types) == 1 else None  # It saves a query.
        codes = [one] if one else pick(trial, self.site_id, arm, types, self.until)
        self.review(trial, [(arm, kit_type) for kit_type in types])
        return codes

    def review(self, trial: LockedTrial, without: Sequence[ArmAndType] = ()) -> None:
        """Raise a notice if the stock is worse than the last one said."""
        shortage = _shortage(trial.protocol, self.counts - Counter(without))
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
    except OutOfStock:
        with changing(store, trial_id) as trial:
            shelf = Shelf(trial, site_id)
            shelf.review(trial)
            # A site that can enrol may still lack a later type, or a closed arm.
            if shelf.shortage != Shortage.OUT:
                day = str(day_at(trial, site_id, now(trial)))
                earlier = told_before(trial, NoticeType.STOCK_LOW)
                if not any((d["site"], d.get("refused_on")) == (site_id, day) for d in earlier):
                    trial.notify(wording.patient_without_kit(trial, site_id, day))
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


def kit_warnings(
    trial: Trial, patients: Sequence[Patient], *, sees_arms: bool = False
) -> Mapping[int, dict[str, str]]:
    """By each patient's `event` and then by code, for kits that must not be handed over now.

    Nothing records the handing over, so a kit that is named again may still be on the shelf.
    """
    warnings = defaultdict[int, dict[str, str]](dict)
    if not (codes := [code for patient in patients for code in patient.kits or ()]):
        return warnings
    found = {kit.code: kit for kit in repository.listed(trial, repository.among(codes))}
    moment = now(trial)
    for patient in patients:
        today = day_at(trial, patient.current_site, moment)
        is_stopped = trial.dosing_stops.covers(patient.current_site, patient.arm)
        for kit in (found[code] for code in patient.kits or ()):
            if patient.status == PatientStatus.ENROLLED and is_stopped:
                warnings[patient.event][kit.code] = f"Do not hand over kit {kit.code}: {_STOPPED}"
                continue
            is_theirs = patient.status == PatientStatus.ENROLLED and kit.may_be_with(patient.event)
            if is_theirs and kit.arm in trial.dosing_stops.arms:
                warnings[patient.event][kit.code] = f"Take kit {kit.code} back: {_STOPPED_KIT}"
                continue
            if not is_theirs or kit.status == KitStatus.REPLACED:
                is_in_doubt = True
            elif trial.is_blinded and not sees_arms:
                is_in_doubt = _any_went_out_of_use(trial, kit, patient, today)
            else:
                is_in_doubt = not kit.is_sound(today)
            if is_in_doubt or kit.storage_in_doubt:
                warnings[patient.event][kit.code] = not_to_give(kit.code)
    return warnings


def latest_kits(trial: Trial, each_patients: Sequence[Sequence[str]]) -> set[str]:
    """From each patient's kits, the last and any that were named together with it."""
    found = repository.listed(trial, repository.among([c for own in each_patients for c in own]))
    named_in = {kit.code: kit.given_in or kit.code for kit in found}
    return {code for own in each_patients for code in own if named_in[code] == named_in[own[-1]]}


def to_take_back(trial: Trial, patient: Patient) -> list[str]:
    """The kits of stopped arms that a patient whose own dosing goes on was handed by mistake."""
    stops = trial.dosing_stops
    if not stops.arms or patient.arm in stops.arms or patient.status != PatientStatus.ENROLLED:
        return []
    held = repository.listed(trial, kits.c.holder == patient.event, kits.c.arm.in_(stops.arms))
    return [kit.code for kit in held if kit.may_be_with(patient.event)]


def _any_went_out_of_use(trial: Trial, kit: Kit, holder: Patient, today: date) -> bool:
    """Whether any kit of this one's site has expired or been withdrawn or held since it was given.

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
    for kind, flag in ((KitsWithdrawn, kits.c.withdrawn), (KitsQuarantined, kits.c.quarantined)):
        if blocked := set(trial.db.scalars(there.where(flag))):
            since = chain.find(trial.db, trial.id, kind, after=kit.given_in)
            if any(blocked.intersection(event.data()["codes"]) for event in since):
                return True
    return False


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
    trial: LockedTrial, caller: Caller, shelf: Shelf | None, arm: str, code: str | None
) -> list[str]:
    """A kit that was handed out is recorded even if it had expired: that is what happened."""
    if shelf is None:
        if code is not None:
            raise invalid("kit", "must be left out: this trial has no kits")
        return []
    if code is None:
        if trial.recovering_since:
            raise required("kit", "is required after a restore, or it could be given a second time")
        dosing.refuse_if_stopped(trial, shelf.site_id, arm)
        return shelf.take(trial, arm)
    kit = repository.find(trial, code)
    is_there = kit and kit.status in (KitStatus.AT_SITE, KitStatus.IN_TRANSIT)
    if kit is None or not is_there or kit.site_id != shelf.site_id:
        cause = "is not one of this site's unused kits"
        if kit and kit.could_be_handed_over(shelf.site_id):
            cause += "; if it was handed out all the same, leave out the arm"
        raise invalid("kit", cause)
    if kit.arm != arm:
        raise WrongArm(caller)
    tell_if_unfit(trial, kit, shelf.site_id)
    return [kit.code]


def handed_over(trial: Trial, site_id: str, code: str) -> Kit:
    """The kit that a site says it handed over. Nothing here depends on what it holds."""
    repository.refuse_unless_used(trial)
    kit = repository.find(trial, code)
    if kit is None or kit.site_id != trial.site(site_id).id:
        raise not_here(trial, site_id, code)
    if not kit.could_be_handed_over(site_id):
        raise invalid("kit", f"is recorded as {kit.status}; check each character")
    return kit


def not_here(trial: Trial, site_id: str, code: str) -> InvalidInput:
    if repository.listed(trial, repository.among([code]), repository.leaving(site_id)):
        cause = "is booked out to another site; have the supplier cancel that shipment first"
        return invalid("kit", cause)
    return invalid("kit", "is not a kit of this site; check each character")


def named_for(store: Store, trial_id: str, site_id: str, code: str) -> str | None:
    """To ask before a hand-over is recorded: the patient who has that kit on their record now."""
    with reading(store, trial_id) as trial:
        return known_here(repository.holder_of(trial, handed_over(trial, site_id, code)), site_id)


def returned_by(trial: Trial, site_id: str, code: str) -> str | None:
    kit = repository.find(trial, code)
    return known_here(repository.holder_of(trial, kit) if kit else None, site_id)


def known_here(patient: Patient | None, site_id: str) -> str | None:
    if patient is None:
        return None
    return patient.current_id if patient.current_site == site_id else "(now at another site)"


def displacement(patient_id: str) -> str:
    return (
        f"That kit is on record for patient {patient_id}, and will no longer count as theirs. "
        "Record what they were really handed, or get them a replacement."
    )


def tell_if_unfit(trial: LockedTrial, kit: Kit, site_id: str) -> None:
    if kit.status == KitStatus.DAMAGED or not kit.is_sound(day_at(trial, site_id, now(trial))):
        unfit = "withdrawn" if kit.withdrawn else "damaged, quarantined or expired"
        trial.notify(wording.withdrawn_kit_given(trial, site_id, unfit))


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
    return {site_id: _shortage(trial.protocol, counts[site_id]) for site_id in site_ids}
