"""The drug accountability log of a site or of the depot, made by applying the trial's events.

It holds no arm, batch or expiry, and nothing of the supplier's withdrawals or quarantines.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field

from app.access.roles import Caller, Role
from app.audit import chain
from app.audit.concealment import Concealment
from app.events import kits as events
from app.events import patients
from app.events.dispensing import KitGiven, KitHandedOver
from app.events.event import Event
from app.events.kits import Kit, KitStatus, LoggedKits
from app.events.lifecycle import DraftEdited
from app.events.patients import LoggedPatient, PatientAllocated, PatientEvent
from app.events.state import TrialState
from app.protocol.fields import fold
from app.storage.store import Store
from app.trials.kits import repository
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import Trial, reading

Heading = Literal[
    "on_shelf", "with_patients", "returned", "damaged", "set_aside", "sent_away", "destroyed"
]
MovementKind = Literal[
    "listed",
    "received",
    "given",
    "handed_over",
    "set_aside",
    "returned",
    "damaged",
    "sent",
    "collected",
    "destroyed",
    "cancelled",
    "lost",
]


class KitBalance(BaseModel):
    """`received` is the sum of all the others."""

    kit_type: str | None
    received: int = Field(default=0, description="A kit that came twice counts twice.")
    on_shelf: int = Field(default=0, description="Unused, whether or not fit to be given.")
    with_patients: int = 0
    returned: int = Field(default=0, description="By patients or, to the depot, as spent.")
    damaged: int = 0
    set_aside: int = 0
    sent_away: int = 0
    destroyed: int = 0


class KitMovement(BaseModel):
    """What one event did to the kits of one type."""

    event: int
    at: datetime
    kind: MovementKind
    codes: list[str] = Field(description="In order of code.")
    shipment: int | None
    other_site: str | None = Field(description="The other end, or the site that recorded it.")
    patient_id: str | None
    by: str
    reason: str | None
    balance: KitBalance = Field(description="Afterwards.")


class PatientKit(BaseModel):
    patient_id: str = Field(description="As this site last knew it.")
    patient_status: str = Field(description="`enrolled`, `withdrawn`, `void` or `transferred`.")
    kit: str
    kit_type: str | None
    visit: str | None
    site: str = Field(description="The site that gave it, in whose balance it stays.")
    given_at: datetime
    given_by: str
    replaced_by: str | None = None
    set_aside_at: datetime | None = None
    handed_to_another_at: datetime | None = None
    damaged_at: datetime | None = None
    returned_at: datetime | None = None
    units_left: int | None = None
    sent_away_at: datetime | None = None
    destroyed_at: datetime | None = Field(default=None, description="At a site.")


class AccountabilityLog(BaseModel):
    site: str | None = Field(description="Null is the depot.")
    as_of_event: int
    as_of: datetime
    reconciliation: list[KitBalance]
    movements: list[KitMovement] = Field(description="The earliest first.")
    patients: list[PatientKit] | None = Field(description="Null for an admin or the supplier.")


SEE_PATIENTS = (Role.SITE, Role.PHARMACIST, Role.MANAGER, Role.MONITOR, Role.STATISTICIAN)
_EVENTS: list[type[Event]] = [
    DraftEdited,
    events.SupplyEvent,
    KitGiven,
    KitHandedOver,
    PatientAllocated,
    patients.PatientIdCorrected,
    patients.PatientTransferred,
    patients.PatientVoided,
    patients.PatientWithdrawn,
    patients.PatientReinstated,
]
_KINDS: dict[type[Event], MovementKind] = {
    events.KitsAdded: "listed",
    events.KitsReceived: "received",
    PatientAllocated: "given",
    KitGiven: "given",
    KitHandedOver: "handed_over",
    events.KitReturned: "returned",
    events.KitDamaged: "damaged",
    events.KitsSent: "sent",
    events.KitsCollected: "collected",
    events.KitsDestroyed: "destroyed",
    events.ShipmentCancelled: "cancelled",
    events.ShipmentLost: "lost",
}
# A kit that is on its way, or was lost on it, is in nobody's balance.
_HEADINGS: dict[str, Heading] = {
    KitStatus.IN_DEPOT: "on_shelf",
    KitStatus.AT_SITE: "on_shelf",
    KitStatus.GIVEN: "with_patients",
    KitStatus.REPLACED: "with_patients",
    KitStatus.RETURNED: "returned",
    KitStatus.COLLECTED: "returned",
    KitStatus.DAMAGED: "damaged",
    KitStatus.SET_ASIDE: "set_aside",
    KitStatus.DESTROYED: "destroyed",
}


def of_site(store: Store, caller: Caller, trial_id: str, site_id: str) -> AccountabilityLog:
    with reading(store, trial_id) as trial:
        return _log(trial, caller, trial.site(site_id).id, _ledger(trial))


def of_depot(store: Store, caller: Caller, trial_id: str) -> AccountabilityLog:
    """The read is recorded, since kits that were listed together may share an arm."""
    with reading_unblinded(store, caller, trial_id, "depot's accountability log") as trial:
        return _log(trial, caller, None, _ledger(trial))


def of_every_place(trial: Trial, caller: Caller) -> Iterator[AccountabilityLog]:
    """The depot's, then each site's. They share rows, so finish with one before taking the next."""
    ledger = _ledger(trial)
    for site_id in (None, *(site.id for site in trial.protocol.sites)):
        yield _log(trial, caller, site_id, ledger)


def _ledger(trial: Trial) -> "_Ledger":
    repository.refuse_unless_used(trial)
    ledger = _Ledger(trial)
    for stored in chain.read(trial.db, trial.id, types=[t for e in _EVENTS for t in e.types()]):
        ledger.follow(stored.event)
    return ledger


def _log(trial: Trial, caller: Caller, site_id: str | None, ledger: "_Ledger") -> AccountabilityLog:
    book, last = ledger.books[site_id], chain.last(trial.db, trial.id).event.stamp
    has_patients = site_id is not None and caller.role in SEE_PATIENTS
    concealment = Concealment.read(trial.db, trial.protocol, [line.event for line in book.lines])

    def reason(line: _Line) -> str | None:
        """A site's reasons may name its patients, so they go only to those who may know them."""
        if line.event.stamp.actor.role != Role.SUPPLIER:
            is_own = line.kind == "received" or not line.other_site
            return concealment.reason(line.event) if has_patients and is_own else None
        if caller.role == Role.SUPPLIER or site_id is None:
            return line.event.stamp.reason
        return concealment.reason(line.event)

    movements = [
        KitMovement(
            event=line.event.stamp.number,
            at=line.event.stamp.time,
            kind=line.kind,
            codes=sorted(line.codes, key=fold),
            shipment=getattr(line.event, "shipment", None),
            other_site=line.other_site,
            patient_id=book.patient_ids.get(line.holder) if has_patients else None,
            by=line.event.stamp.actor.name,
            reason=reason(line),
            balance=_balance(line.kit_type, line.balance),
        )
        for line in book.lines
    ]
    return AccountabilityLog(
        site=site_id,
        as_of_event=last.number,
        as_of=last.time,
        reconciliation=[_balance(t, book.balances[t]) for t in trial.protocol.supply.types],
        movements=movements if site_id is None else _listings_joined(movements),
        patients=list(ledger.by_patient(site_id)) if has_patients else None,
    )


def _balance(kit_type: str, counts: Counter[str]) -> KitBalance:
    return KitBalance(kit_type=kit_type or None, **counts)


def _listings_joined(movements: list[KitMovement]) -> list[KitMovement]:
    """A supplier may list one arm and then the next, so a run of listings makes one line."""
    joined: list[KitMovement] = []
    run: dict[str | None, KitMovement] = {}
    for each in movements:
        if each.kind != "listed":
            run.clear()
        elif earlier := run.get(each.balance.kit_type):
            joined.remove(earlier)
            each.codes = sorted(earlier.codes + each.codes, key=fold)
        if each.kind == "listed":
            run[each.balance.kit_type] = each
        joined.append(each)
    return joined


class _Line(NamedTuple):
    event: Event
    kind: MovementKind
    kit_type: str
    holder: int | None
    other_site: str | None
    codes: list[str]
    balance: Counter[str]


@dataclass(eq=False)
class _Book:
    """One place's accounts. A patient is known by the number of their allocation event."""

    balances: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    lines: list[_Line] = field(default_factory=list)
    patient_ids: dict[int | None, str] = field(default_factory=dict)


class _Position(NamedTuple):
    book: _Book | None = None
    heading: Heading | None = None
    holder: int | None = None


class _WatchedKits(LoggedKits):
    def __init__(self) -> None:
        super().__init__()
        self.changed: dict[str, Kit] = {}

    def change(self, kit: Kit, **columns: Any) -> None:
        super().change(kit, **columns)
        self.changed[kit.code] = kit


class _Ledger:
    """Applies events, and enters each kit that one of them moves in the books of its places."""

    def __init__(self, trial: Trial) -> None:
        self.books: dict[str | None, _Book] = defaultdict(_Book)
        self._supply = trial.protocol.supply
        self._state = TrialState()
        self._state.kits = self._kits = _WatchedKits()
        self._positions: dict[str, _Position] = defaultdict(_Position)
        self._origins: dict[int, str | None] = {}  # By shipment
        self._given: dict[int, list[PatientKit]] = defaultdict(list)  # By patient
        self._last_given: dict[str, PatientKit] = {}  # By code

    def follow(self, event: Event) -> None:
        self._kits.changed.clear()
        event.apply(self._state)
        if isinstance(event, DraftEdited):
            renamed = event.renamed_sites or {}
            self.books |= {new: self.books.pop(old, _Book()) for old, new in renamed.items()}
        if isinstance(event, events.KitsSent):
            self._origins[event.shipment] = event.origin
        if isinstance(event, PatientEvent):
            patient = self._state.patients[event.key]
            self.books[patient.current_site].patient_ids[patient.event] = patient.current_id
            self._note_given(event, patient)
        if type(event) in _KINDS:
            self._enter(event)

    def by_patient(self, site_id: str | None) -> Iterator[PatientKit]:
        """All the kits of the site's patients, and those that it gave to any who have left."""
        known = self.books[site_id].patient_ids
        for patient in self._state.patients.values():
            is_here = patient.current_site == site_id
            for each in self._given[patient.event]:
                if is_here or each.site == site_id:
                    each.patient_id = known[patient.event]
                    each.patient_status = patient.status if is_here else "transferred"
                    yield each

    def _enter(self, event: Event) -> None:
        moved = defaultdict[tuple[str, _Position, _Position], list[str]](list)
        for code, kit in self._kits.changed.items():
            before = self._positions[code]
            after = self._positions[code] = self._position(kit, before)
            if before.holder and not after.holder:  # Its patient never had it.
                self._last_given[code].set_aside_at = event.stamp.time
                before = before._replace(holder=None) if before[:2] == after[:2] else before
            if after != before or isinstance(event, events.ShipmentEnded | events.KitReturned):
                moved[self._supply.type_of(kit.kit_type), before, after].append(code)
                self._note_fate(event, code, before, after)

        lines: dict[tuple[str, MovementKind, _Book], _Line] = {}
        names_patient = isinstance(event, PatientEvent | events.OneKitChanged)
        expecting = self.books[event.site] if isinstance(event, events.ShipmentEnded) else None
        for (kit_type, before, after), codes in moved.items():
            _count(event, kit_type, before, after, len(codes))
            kind = "set_aside" if after.heading == "set_aside" else _KINDS[type(event)]
            holder = (after.holder or before.holder) if names_patient else None
            for book in filter(None, {before.book, after.book, expecting}):
                so_far = lines[key].codes if (key := (kit_type, kind, book)) in lines else []
                other, balance = self._other(event, book), book.balances[kit_type].copy()
                lines[key] = _Line(event, kind, kit_type, holder, other, so_far + codes, balance)
        # By type, as the order of a supplier's list may follow the arms.
        for (_, _, book), line in sorted(lines.items(), key=lambda item: item[0][0]):
            book.lines.append(line)

    def _position(self, kit: Kit, before: _Position) -> _Position:
        if not (heading := _HEADINGS.get(kit.status)):
            return _Position()
        if kit.status == KitStatus.DESTROYED:
            return _Position(before.book, heading, kit.holder)
        place = None if kit.status == KitStatus.COLLECTED else kit.site_id
        return _Position(self.books[place], heading, kit.holder)

    def _other(self, event: Event, book: _Book) -> str | None:
        """The site, other than the book's own, that the event names."""
        origin = self._origins.get(getattr(event, "shipment", 0))
        named = getattr(event, "at_site", None) or getattr(event, "site", None), origin
        return next((site for site in named if site and self.books[site] is not book), None)

    def _note_given(self, event: PatientEvent, patient: LoggedPatient) -> None:
        own = {each.kit: each for each in self._given[patient.event]}
        replaced = own.get(getattr(event, "replaces", None) or "")
        earlier = replaced or own.get(getattr(event, "instead_of", None) or "")
        visit = getattr(event, "visit", None) or (earlier.visit if earlier else None)
        at = event.stamp.at
        if isinstance(event, PatientAllocated):
            at, visit = patient.allocated_at, next((v.visit for v in self._supply.schedule), None)
        for code, kit in self._kits.changed.items():
            if kit.given_in != event.stamp.number:
                continue
            if replaced:
                replaced.replaced_by = code
            holder = self._positions[code].holder
            if holder == patient.event:
                own[code].visit = own[code].visit or visit
                continue
            if holder:
                self._last_given[code].handed_to_another_at = event.stamp.time
            self._last_given[code] = PatientKit(
                patient_id=patient.current_id,
                patient_status=patient.status,
                kit=code,
                kit_type=self._supply.type_of(kit.kit_type) or None,
                visit=visit,
                site=patient.current_site,
                given_at=datetime.fromisoformat(at),
                given_by=event.stamp.actor.name,
            )
            self._given[patient.event].append(self._last_given[code])

    def _note_fate(self, event: Event, code: str, before: _Position, after: _Position) -> None:
        """Not what the depot then does: it may destroy a batch at a time."""
        given = self._last_given.get(code)
        if given and after.heading != "with_patients" and not given.sent_away_at:
            fate = after.heading if after.book is before.book else "sent_away"
            setattr(given, f"{fate}_at", event.stamp.time)
            if isinstance(event, events.KitReturned):
                given.units_left = event.units_left


def _count(event: Event, kit_type: str, before: _Position, after: _Position, count: int) -> None:
    """Each entry keeps its book in balance."""
    has_moved = before.book is not after.book
    if before.book and before.heading:
        balance = before.book.balances[kit_type]
        balance[before.heading] -= count
        balance["sent_away"] += count if has_moved else 0
    if after.book and after.heading:
        balance = after.book.balances[kit_type]
        balance[after.heading] += count
        if isinstance(event, events.ShipmentCancelled):  # They never left.
            balance["sent_away"] -= count
        elif has_moved:
            balance["received"] += count
