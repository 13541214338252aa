"""Reads and writes the table of kits."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import fields

from sqlalchemy import ColumnElement, Text, func, select, update

from app.access.roles import Caller
from app.audit import chain
from app.events.event import AnyEvent, Event, StoredEvent, serialize
from app.events.kits import Kit, KitsChanged, KitsQuarantined, KitStatus
from app.protocol.fields import Mistake, fold, invalid, refuse, shorten
from app.protocol.messages import coded, worded
from app.protocol.protocol import Protocol
from app.protocol.variables import read_label
from app.storage.statements import is_among
from app.storage.tables import events, kits, patients
from app.trials.errors import WrongStatus
from app.trials.kits.codes import SEPARATORS, bare, meant
from app.trials.kits.schemas import MOST_KITS, Quantities, Repeatable
from app.trials.patients.repository import Patient, in_order
from app.trials.trial import LockedTrial, Trial

ArmAndType = tuple[str, str]
NO_SITE = "is not one of the trial's sites"
_KITS = select(*(kits.c[field.name] for field in fields(Kit)))


def refuse_unless_used(trial: Trial) -> None:
    if not trial.protocol.kits:
        why = worded("<its protocol does not set kits to true|it was set up without them>")
        raise WrongStatus(worded("This trial has no kits: {why}.", why=why))


def arms(trial: Trial, new_arm: str | None = None) -> list[str]:
    """The protocol's, and then any for which kits are listed ahead of an amendment."""
    stocked = select(kits.c.arm).where(kits.c.trial_id == trial.id).distinct().order_by(kits.c.arm)
    known = list(dict.fromkeys([*trial.protocol.arms, *trial.db.scalars(stocked)]))
    if new_arm is None or new_arm in known:
        return known
    if not trial.is_running:
        raise invalid("new_arm", "is for a running trial; a draft's arms can be edited")
    if fold(new_arm) in map(fold, known):
        raise invalid("new_arm", "differs from an existing arm only in case or spacing")
    return [*known, new_arm]


def types(trial: Trial, sent: str | None) -> list[str]:
    """The one that a request names, or else all."""
    supply = trial.protocol.supply
    return [supply.read_type("kit_type", sent)] if sent else supply.types


def quantities(
    trial: Trial, request: Quantities, site_id: str | None, new_arm: str | None = None
) -> Counter[ArmAndType]:
    known = arms(trial, new_arm)
    usual = [*trial.protocol.arms_at(site_id), *filter(None, [new_arm])]
    by_arm = dict.fromkeys(usual, request.per_arm)
    for name, count in request.counts.items():
        by_arm[read_label(f"counts.{shorten(name)}", name, known)] = count
    each = types(trial, request.kit_type)
    wanted = Counter({(arm, kit_type): n for kit_type in each for arm, n in by_arm.items()})
    if not 0 < wanted.total() <= MOST_KITS:
        raise invalid("per_arm", f"must come to between 1 and {MOST_KITS:,} kits in all")
    return wanted


def listed(trial: Trial, *conditions: ColumnElement[bool]) -> list[Kit]:
    """In order of code, never of entry, which may follow the arms."""
    query = _KITS.where(kits.c.trial_id == trial.id, *conditions).order_by(kits.c.key)
    return [Kit(*row) for row in trial.db.execute(query)]


def among(codes: Collection[str]) -> ColumnElement[bool]:
    """Case and surrounding space do not count."""
    return is_among(kits.c.key, map(fold, codes))


def as_listed(trial: Trial, typed: Sequence[str]) -> list[str]:
    """Each code as the trial lists it, so KKM7H36 is KKM7-H36. An unknown one stays as typed."""
    query = select(kits.c.key, kits.c.code).where(kits.c.trial_id == trial.id)
    exact = {row.key: row.code for row in trial.db.execute(query.where(among(typed)))}
    alike = defaultdict(list)
    if unknown := [bare(code) for code in typed if fold(code) not in exact]:
        is_alike = is_among(func.translate(kits.c.key, SEPARATORS, "", type_=Text), unknown)
        for row in trial.db.execute(query.where(is_alike)):
            alike[bare(row.code)].append(row.code)
    return [exact.get(fold(code)) or meant(code, alike[bare(code)]) or code for code in typed]


def at(trial: Trial, site_id: str) -> ColumnElement[bool]:
    return kits.c.site_id == trial.site(site_id).id


def leaving(site_id: str) -> ColumnElement[bool]:
    """Booked out to another site, and so perhaps still waiting for the courier."""
    return (kits.c.origin == site_id) & (kits.c.status == KitStatus.IN_TRANSIT)


def held_by(trial: Trial, site_id: str) -> list[Kit]:
    """Those in a site's own quarantine. To clear one fridge says nothing of another's kits."""
    holds = chain.find(trial.db, trial.id, KitsQuarantined)
    by = {code: e.site for e in holds if e.site and trial.protocol.site(e.site) for code in e.codes}
    held = listed(trial, at(trial, site_id) | leaving(site_id), kits.c.storage_in_doubt)
    return [kit for kit in held if by.get(kit.code, kit.site_id) == site_id]


def keys(trial: Trial) -> set[str]:
    """The `fold` of every code in the trial."""
    return set(trial.db.scalars(select(kits.c.key).where(kits.c.trial_id == trial.id)))


def named(
    trial: Trial, found: Sequence[Kit], codes: Sequence[str], cause: str, field: str = "codes"
) -> list[Kit]:
    """The kit for each typed code. Refuses, for this cause, any that is not among those found."""
    by_key, codes = {fold(kit.code): kit for kit in found}, as_listed(trial, codes)
    refuse(
        Mistake(f"{field}[{i}]", f"'{code}' {cause}")
        for i, code in enumerate(codes)
        if fold(code) not in by_key
    )
    return [by_key[fold(code)] for code in codes]


def holders_sites(trial: Trial, codes: Collection[str]) -> dict[str, str]:
    """By the code of each kit that has been given, where its patient is cared for now."""
    is_its_patient = (patients.c.trial_id == kits.c.trial_id) & (patients.c.event == kits.c.holder)
    query = (
        select(kits.c.code, func.coalesce(patients.c.moved_to, patients.c.site_id))
        .select_from(kits.join(patients, is_its_patient))
        .where(kits.c.trial_id == trial.id, among(codes))
    )
    return {row[0]: row[1] for row in trial.db.execute(query)}


def holder_of(trial: Trial, kit: Kit) -> Patient | None:
    return next(iter(in_order(trial, patients.c.event == kit.holder)), None)


def find(trial: Trial, code: str) -> Kit | None:
    return next(iter(listed(trial, among(as_listed(trial, [code])))), None)


def save(trial: Trial, codes: Collection[str], **columns: object) -> None:
    trial.db.execute(update(kits).where(kits.c.trial_id == trial.id, among(codes)).values(columns))


def give(trial: Trial, codes: Collection[str], event: Event, holder: int) -> None:
    save(trial, codes, status=KitStatus.GIVEN, given_in=event.stamp.number, holder=holder)


def take_off_record(trial: Trial, kit: Kit) -> None:
    """Of the patient for whom it was named, if any. Until then, a trigger lets nobody have it."""
    if kit.given_in:
        save(trial, [kit.code], **kit.not_taken)


def record(trial: LockedTrial, caller: Caller, event: KitsChanged, reason: str | None) -> None:
    """Emit the event, and change its kits as it says."""
    alike = defaultdict(list)
    for kit in listed(trial, among(event.named)):
        if not event.allows(kit):
            raise RuntimeError(f"{event.type} would not verify")
        alike[tuple(event.changes(kit).items())].append(kit.code)
    trial.emit(caller, event, reason)
    for changes, codes in alike.items():
        save(trial, codes, **dict(changes))


def met_before(trial: Trial, kind: type[AnyEvent], request: Repeatable) -> list[AnyEvent]:
    """The events that a request of this name has led to already."""
    if request.tag is None:
        return []
    named = serialize({"id": request.request_id}).removesuffix("}")
    is_its_own = events.c.body.contains(f'"data":{{"request":{named},', autoescape=True)
    query = chain.STORED.where(events.c.chain == trial.id, events.c.type == kind.type, is_its_own)
    rows = trial.db.execute(query.order_by(events.c.number))
    found = [StoredEvent(*row).read_as(kind) for row in rows]
    if any(event.data()["request"] != request.tag for event in found):
        raise name_was_used()
    return found


def name_was_used() -> WrongStatus:
    why = "<was used for another request|was sent with other choices; open the page again>"
    return WrongStatus(mistakes=[Mistake("request_id", coded("conflict", why))])


def left_behind(trial: Trial, protocol: Protocol) -> Iterator[Mistake]:
    """What a draft's new protocol would take from under the kits that are already listed."""
    query = select(*kits.c["arm", "site_id", "kit_type"]).where(kits.c.trial_id == trial.id)
    rows = trial.db.execute(query.distinct()).all()
    if rows and not protocol.kits:
        yield Mistake("kits", worded("must stay <true|on>: the supplier has listed kits"))
    if {row.arm for row in rows} - set(protocol.arms):
        yield Mistake("arms", "must keep each arm for which the supplier has listed kits")
    if {row.kit_type for row in rows} - {None, *protocol.supply.kit_types}:
        yield Mistake("supply.kit_types", "must keep each type of which kits are listed")
    for site_id in sorted({row.site_id for row in rows} - {None, *(s.id for s in protocol.sites)}):
        yield Mistake("sites", f"must keep '{site_id}', which has been sent kits")
