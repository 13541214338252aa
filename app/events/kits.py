"""Kits, from the supplier's list to their destruction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from app.events.checks import require
from app.events.event import Event, Shown, from_format
from app.formats.numbers import plural
from app.protocol.fields import fold
from app.protocol.protocol import Protocol
from app.protocol.supply import Supply

if TYPE_CHECKING:
    from app.events.state import TrialState


class KitStatus(StrEnum):
    IN_DEPOT = "in_depot"
    IN_TRANSIT = "in_transit"
    AT_SITE = "at_site"
    GIVEN = "given"
    REPLACED = "replaced"
    DAMAGED = "damaged"
    LOST = "lost"  # On its way to the site
    SET_ASIDE = "set_aside"  # Named for a patient who was handed another
    RETURNED = "returned"  # By its patient
    COLLECTED = "collected"  # From its site, to be destroyed
    DESTROYED = "destroyed"


UNUSED = (KitStatus.IN_DEPOT, KitStatus.IN_TRANSIT, KitStatus.AT_SITE)
WITH_PATIENT = (KitStatus.GIVEN, KitStatus.REPLACED)
# At a site, and never to be given.
SPENT = (KitStatus.DAMAGED, KitStatus.SET_ASIDE, KitStatus.RETURNED)
# Accounted for, so that nobody can have been handed it since.
HANDED_IN = (KitStatus.RETURNED, KitStatus.COLLECTED, KitStatus.DESTROYED)


class ListedKit(TypedDict):
    code: str
    arm: str
    batch: str | None
    expires: str | None
    site: str | None
    kit_type: NotRequired[str]


class KitDetails(TypedDict):
    code: str
    batch: str | None
    expires: str | None


@dataclass
class Kit:
    """The columns of `kits`, after the trial and the key."""

    code: str
    arm: str
    batch: str | None
    expires: date | None  # The last day on which it may be given
    status: str
    withdrawn: bool = False
    site_id: str | None = None  # Once it has been given or spent, this never changes.
    shipment: int | None = None  # The latest
    given_in: int | None = None
    kit_type: str | None = None
    holder: int | None = None  # The number of its patient's allocation event
    quarantined: bool = False  # By the supplier
    storage_in_doubt: bool = False  # Quarantined by its site, or on its return to the depot
    origin: str | None = None  # A site that it has been booked out of, and may not yet have left

    @classmethod
    def new(
        cls,
        code: str,
        arm: str,
        batch: str | None,
        expires: date | None,
        site_id: str | None,
        kit_type: str | None = None,
    ) -> Kit:
        status = KitStatus.AT_SITE if site_id else KitStatus.IN_DEPOT
        return cls(code, arm, batch, expires, status, site_id=site_id, kit_type=kit_type or None)

    def as_listed(self) -> ListedKit:
        expires = self.expires.isoformat() if self.expires else None
        listed = ListedKit(
            code=self.code, arm=self.arm, batch=self.batch, expires=expires, site=self.site_id
        )
        return {**listed, "kit_type": self.kit_type} if self.kit_type else listed

    @property
    def is_blocked(self) -> bool:
        return self.withdrawn or self.quarantined or self.storage_in_doubt

    def is_of(self, batch: str) -> bool:
        return fold(self.batch or "") == fold(batch)

    def is_sound(self, until: date) -> bool:
        return not self.is_blocked and (self.expires is None or until <= self.expires)

    def is_with(self, patient_event: int) -> bool:
        """Whether it is that patient's, and has not been replaced, damaged or handed in."""
        return self.holder == patient_event and self.status == KitStatus.GIVEN

    def may_be_with(self, patient_event: int) -> bool:
        """One that has been replaced stays in their home until they bring it back."""
        return self.holder == patient_event and self.status in WITH_PATIENT

    def could_be_handed_over(self, site_id: str) -> bool:
        """Whatever the record says of its fitness, and whoever it has been named for."""
        return self.site_id == site_id and self.status not in HANDED_IN

    def on_hand_over(self, patient_sites: Collection[str]) -> dict[str, Any] | None:
        """Its changes if a patient of these sites had it after all. None if they cannot have.

        A mix-up may come to light only after the kit was returned, or the patient transferred.
        """
        if self.origin in patient_sites:
            place = {"site_id": self.origin, "origin": None, "shipment": None}
        elif self.site_id in patient_sites:
            place = {"origin": None}
        else:
            return None
        return {**place, "status": self.status if self.status in HANDED_IN else KitStatus.GIVEN}

    @property
    def not_taken(self) -> dict[str, Any]:
        """Its changes when its patient turns out never to have had it.

        Naming it for another patient would show that the two share an arm.
        """
        status = KitStatus.SET_ASIDE if self.status in WITH_PATIENT else self.status
        return {"status": status, "given_in": None, "holder": None}


def _day(text: str | None) -> date | None:
    return date.fromisoformat(text) if text else None


class LoggedKits:
    """A trial's kits as its events tell them."""

    def __init__(self) -> None:
        self.by_key: dict[str, Kit] = {}
        self.shelves: dict[str | None, dict[str, Kit]] = {}  # Those at each site, not yet given
        self.shipments: dict[int, list[Kit]] = {}
        self.withdrawn_batches: set[str] = set()  # By `fold`
        self.quarantined_batches: set[str] = set()

    def __getitem__(self, code: str) -> Kit:
        return self.by_key[fold(code)]

    def change(self, kit: Kit, **columns: Any) -> None:
        self.shelves.get(kit.site_id, {}).pop(kit.code, None)
        vars(kit).update(columns)
        if kit.status == KitStatus.AT_SITE:
            self.shelves.setdefault(kit.site_id, {})[kit.code] = kit

    def give(self, code: str, event: int, holder: int) -> None:
        self.change(self[code], status=KitStatus.GIVEN, given_in=event, holder=holder)

    def check_stock(self, site_id: str, protocol: Protocol, arms: list[str], until: date) -> None:
        lacking = protocol.kits_to_enrol(arms)
        for kit in self.shelves.get(site_id, {}).values():
            key = kit.arm, protocol.supply.type_of(kit.kit_type)
            if key in lacking and kit.is_sound(until) and not (lacking := lacking - Counter([key])):
                break
        require(not lacking, "its site lacked a usable kit of some open arm")

    def check_given(self, code: str, site_id: str, arm: str, until: date | None) -> None:
        """With no day, it was handed out in an outage, and only has to have been there."""
        require(fold(code) in self.by_key, "its kit is not in the list")
        kit = self[code]
        there = (KitStatus.AT_SITE,) if until else (KitStatus.AT_SITE, KitStatus.IN_TRANSIT)
        is_there = kit.site_id == site_id and kit.status in there
        require(is_there, "its kit had been given before, or was not at its site")
        require(
            until is None or kit.is_sound(until),
            "its kit had expired or been withdrawn, or was short-dated or in quarantine",
        )
        require(kit.arm == arm, "its kit is not of the patient's arm")

    def check_types(self, codes: Sequence[str], supply: Supply, wanted: Sequence[str]) -> None:
        types = [supply.type_of(self[key].kit_type) for key in dict.fromkeys(map(fold, codes))]
        require(types == wanted, "its kits are not of the number and types that were due")

    def check_handed_over(self, code: str, site_id: str) -> None:
        require(self[code].could_be_handed_over(site_id), "its kit cannot have been at its site")


class SupplyEvent(Event):
    """About kits, and about no patient."""

    def check(self, state: TrialState) -> None:
        require(state.protocol.kits, "the trial has no kits")


class RepeatableEvent(SupplyEvent):
    """A request that has a name is met once."""

    request: dict[str, str] | None = None  # Its `id`, and the `hash` of what it asked for


class KitsAdded(RepeatableEvent, type="kits_added", format=2, title="Kits listed"):
    count: Shown[int]
    kits: list[ListedKit]
    new_arms: list[str] | None = None  # Their arms that the protocol has yet to add

    def earliest_format(self, engine: str) -> int:
        has_types = any("kit_type" in entry for entry in self.kits)
        return 3 if has_types else super().earliest_format(engine)

    def check(self, state: TrialState) -> None:
        super().check(state)
        new = {fold(entry["code"]) for entry in self.kits} - state.kits.by_key.keys()
        require(len(new) == len(self.kits) == self.count, "it lists a kit twice")
        arms = {*state.protocol.arms, *(self.new_arms or ())}
        sites = {None, *(site.id for site in state.protocol.sites)}
        require(
            all(entry["arm"] in arms and entry["site"] in sites for entry in self.kits),
            "a kit's arm or site is not in the protocol",
        )
        batches = {fold(entry["batch"] or "") for entry in self.kits}
        require(not batches & state.kits.withdrawn_batches, "it lists a kit of a withdrawn batch")

    def apply(self, state: TrialState) -> None:
        for entry in self.kits:
            expires = _day(entry["expires"])
            details = entry["batch"], expires, entry["site"], entry.get("kit_type")
            kit = state.kits.by_key[fold(entry["code"])] = Kit.new(
                entry["code"], entry["arm"], *details
            )
            is_held = fold(kit.batch or "") in state.kits.quarantined_batches
            state.kits.change(kit, quarantined=is_held)

    def words(self) -> str:
        return f"{self.count:,}"


class KitsCompleted(
    SupplyEvent, type="kits_completed", format=3, title="Kits' expiry or batch filled in"
):
    """A kit that turns out to be of a withdrawn batch is withdrawn by this event."""

    kits: list[KitDetails]  # With only what is filled in

    def check(self, state: TrialState) -> None:
        super().check(state)
        for entry in self.kits:
            kit = state.kits[entry["code"]]
            require(kit.given_in is None, "it changes a kit that had been given")
            is_overwritten = (kit.batch and entry["batch"]) or (kit.expires and entry["expires"])
            require(not is_overwritten, "it changes an expiry or a batch that was on record")

    def apply(self, state: TrialState) -> None:
        for entry in self.kits:
            kit = state.kits[entry["code"]]
            kit.batch = kit.batch or entry["batch"]
            kit.expires = kit.expires or _day(entry["expires"])
            kit.withdrawn |= fold(kit.batch or "") in state.kits.withdrawn_batches
            kit.quarantined |= fold(entry["batch"] or "") in state.kits.quarantined_batches


class KitsSent(RepeatableEvent, type="kits_sent", format=2, title="Kits sent"):
    shipment: Shown[int]
    site: Shown[str]
    count: Shown[int]
    codes: list[str]
    origin: Shown[str | None] = from_format(3, None)  # Another site, if not the depot

    def check(self, state: TrialState) -> None:
        super().check(state)
        sent = [state.kits[code] for code in self.codes]
        require(state.protocol.site(self.site), "its site is not in the protocol")
        require(self.shipment == len(state.kits.shipments) + 1, "its shipment is out of order")
        there = self.origin, KitStatus.AT_SITE if self.origin else KitStatus.IN_DEPOT
        require(
            all((kit.site_id, kit.status) == there and not kit.is_blocked for kit in sent),
            "it sends a kit that was withdrawn or in quarantine, or was elsewhere",
        )

    def apply(self, state: TrialState) -> None:
        sent = state.kits.shipments[self.shipment] = [state.kits[code] for code in self.codes]
        where = {"site_id": self.site, "shipment": self.shipment, "origin": self.origin}
        for kit in sent:
            state.kits.change(kit, status=KitStatus.IN_TRANSIT, **where)

    def words(self) -> str:
        origin = f", from {self.origin}" if self.origin else ""
        return f"{self.count:,} in shipment {self.shipment}{origin}"


class KitsReceived(SupplyEvent, type="kits_received", format=2, title="Kits received"):
    site: Shown[str]
    shipment: Shown[int]
    count: Shown[int]
    codes: list[str] | None = from_format(3, None)  # If only some of them arrived

    def check(self, state: TrialState) -> None:
        super().check(state)
        require(self._arriving(state), "no such shipment was on its way to its site")

    def apply(self, state: TrialState) -> None:
        for kit in self._arriving(state):
            state.kits.change(kit, status=KitStatus.AT_SITE, origin=None)

    def _arriving(self, state: TrialState) -> list[Kit]:
        return [
            kit
            for kit in state.kits.shipments.get(self.shipment, ())
            if (kit.status, kit.site_id) == (KitStatus.IN_TRANSIT, self.site)
            if kit.shipment == self.shipment and (self.codes is None or kit.code in self.codes)
        ]

    def words(self) -> str:
        return f"{self.count:,} in shipment {self.shipment}"


class KitsWithdrawn(SupplyEvent, type="kits_withdrawn", format=2, title="Kits withdrawn"):
    is_allowed_when_locked = True  # A recall must still hold if the trial is unlocked.

    batch: str | None
    codes: list[str]  # Those that were not withdrawn before
    while_locked: bool = from_format(3, False)

    def apply(self, state: TrialState) -> None:
        for code in self.codes:
            state.kits[code].withdrawn = True
        if self.batch:
            state.kits.withdrawn_batches.add(fold(self.batch))


class KitsChanged(SupplyEvent):
    """Changes some kits alike. The service and the verifier both go by `allows` and `changes`."""

    @property
    def named(self) -> list[str]:
        raise NotImplementedError

    def allows(self, kit: Kit) -> bool:
        return True

    def changes(self, kit: Kit) -> dict[str, Any]:
        raise NotImplementedError

    def check(self, state: TrialState) -> None:
        super().check(state)
        is_allowed = all(self.allows(state.kits[code]) for code in self.named)
        require(is_allowed, "a kit was not in a place or a state that allows it")

    def apply(self, state: TrialState) -> None:
        for code in self.named:
            state.kits.change(state.kits[code], **self.changes(state.kits[code]))


class KitReference(TypedDict):
    """The fields of `OneKitChanged`."""

    site: str
    kit: str
    at_site: str | None


class OneKitChanged(KitsChanged):
    site: Shown[str]  # The kit's
    kit: Shown[str]
    at_site: Shown[str | None] = None  # A transferred patient's new site, if that reported it

    @property
    def named(self) -> list[str]:
        return [self.kit]

    def words(self) -> str:
        return self.kit


class KitDamaged(OneKitChanged, type="kit_damaged", format=2, title="Kit damaged or lost"):
    def allows(self, kit: Kit) -> bool:
        return kit.could_be_handed_over(self.site) and kit.status != KitStatus.DAMAGED

    def changes(self, kit: Kit) -> dict[str, Any]:
        return {"status": KitStatus.DAMAGED}


class KitReturned(OneKitChanged, type="kit_returned", format=3, title="Kit returned"):
    units_left: Shown[int | None] = None  # Such as tablets. A later return corrects it.

    def allows(self, kit: Kit) -> bool:
        is_gone = kit.status in (KitStatus.COLLECTED, KitStatus.DESTROYED)
        return kit.site_id == self.site and kit.holder is not None and not is_gone

    def changes(self, kit: Kit) -> dict[str, Any]:
        return {"status": KitStatus.RETURNED}

    def words(self) -> str:
        left = "" if self.units_left is None else f", with {plural(self.units_left, 'unit')} left"
        return self.kit + left


class SomeKitsChanged(KitsChanged):
    """How many is hidden too: the number left of a batch could tell of arms."""

    codes: list[str]

    @property
    def named(self) -> list[str]:
        return self.codes


class ShipmentEnded(SomeKitsChanged):
    """For those of its kits that had not arrived."""

    site: Shown[str]
    shipment: Shown[int]

    def allows(self, kit: Kit) -> bool:
        place = kit.status, kit.site_id, kit.shipment
        return place == (KitStatus.IN_TRANSIT, self.site, self.shipment)

    def words(self) -> str:
        return f"shipment {self.shipment}"


class ShipmentCancelled(
    ShipmentEnded, type="shipment_cancelled", format=3, title="Shipment cancelled"
):
    origin: Shown[str | None] = None

    def changes(self, kit: Kit) -> dict[str, Any]:
        status = KitStatus.AT_SITE if self.origin else KitStatus.IN_DEPOT
        return {"status": status, "site_id": self.origin, "shipment": None, "origin": None}


class ShipmentLost(ShipmentEnded, type="shipment_lost", format=3, title="Kits lost in transit"):
    def changes(self, kit: Kit) -> dict[str, Any]:
        return {"status": KitStatus.LOST}


class KitsQuarantined(
    SomeKitsChanged, type="kits_quarantined", format=3, title="Kits put in quarantine"
):
    """With a site, it is for how they were kept there. A batch's later kits are held too."""

    is_allowed_when_locked = True

    batch: str | None = None
    site: Shown[str | None] = None

    def changes(self, kit: Kit) -> dict[str, Any]:
        return {"storage_in_doubt" if self.site else "quarantined": True}

    def apply(self, state: TrialState) -> None:
        super().apply(state)
        if self.batch:
            state.kits.quarantined_batches.add(fold(self.batch))


class KitsReleased(
    SomeKitsChanged, type="kits_released", format=3, title="Kits released from quarantine"
):
    """To clear a batch says nothing of a site's fridge, nor the other way round."""

    batch: str | None = None
    site: Shown[str | None] = None

    def changes(self, kit: Kit) -> dict[str, Any]:
        lifted = {"quarantined": not self.site, "storage_in_doubt": not self.batch}
        return {column: False for column, is_lifted in lifted.items() if is_lifted}

    def apply(self, state: TrialState) -> None:
        super().apply(state)
        state.kits.quarantined_batches.discard(fold(self.batch or ""))


class KitsExtended(SomeKitsChanged, type="kits_extended", format=3, title="Expiry extended"):
    batch: str | None
    expires: str

    def allows(self, kit: Kit) -> bool:
        return kit.expires is not None and str(kit.expires) < self.expires

    def changes(self, kit: Kit) -> dict[str, Any]:
        return {"expires": _day(self.expires)}


class KitsCollected(
    SomeKitsChanged, type="kits_collected", format=3, title="Kits sent back to the depot"
):
    """Unused kits can go out again, once the supplier has seen them and released them."""

    site: Shown[str]

    def allows(self, kit: Kit) -> bool:
        is_there = kit.status in (KitStatus.AT_SITE, KitStatus.LOST, *SPENT)
        return is_there and kit.site_id == self.site

    def changes(self, kit: Kit) -> dict[str, Any]:
        if kit.status in SPENT:
            return {"status": KitStatus.COLLECTED}
        place = {"status": KitStatus.IN_DEPOT, "site_id": None, "shipment": None}
        return {**place, "storage_in_doubt": True, "origin": self.site}


class KitsDestroyed(SomeKitsChanged, type="kits_destroyed", format=3, title="Kits destroyed"):
    site: Shown[str | None] = None  # If not at the depot

    def allows(self, kit: Kit) -> bool:
        if self.site:
            # A transferred patient may hand a kit in at their new site.
            is_there = kit.site_id == self.site or kit.holder is not None
            return is_there and kit.status in (KitStatus.AT_SITE, *SPENT)
        return kit.status in (KitStatus.IN_DEPOT, KitStatus.COLLECTED)

    def changes(self, kit: Kit) -> dict[str, Any]:
        return {"status": KitStatus.DESTROYED}
