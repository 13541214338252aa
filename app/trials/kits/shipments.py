"""Moves kits: to a site from the depot or from another site, and back, to be destroyed at last."""

import math
import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta

from app.access.roles import Caller
from app.audit import chain
from app.events import kits as events
from app.events.kits import SPENT, Kit, KitsSent, KitStatus
from app.http.problems import NotFound
from app.protocol.fields import fold, invalid
from app.protocol.rules import FixedTarget
from app.protocol.status import Status
from app.storage.tables import kits
from app.trials.errors import OutOfStock, WrongStatus
from app.trials.kits import repository, stock
from app.trials.kits.repository import ArmAndType
from app.trials.kits.schemas import (
    KitsAffected,
    NewShipment,
    PackedShipment,
    Repeatable,
    Shipment,
    SomeKits,
)
from app.trials.notices import wording
from app.trials.trial import LockedTrial, Trial

_RANDOM = secrets.SystemRandom()
_ONE_ARM = (
    "These kits are all of one arm. The site could guess that, and perhaps which arm, and so "
    "unblind every patient who gets one. Put kits of other arms in the same box."
)


def send(
    trial: LockedTrial, caller: Caller, request: NewShipment, *, must_mix: bool = False
) -> tuple[PackedShipment, bool]:
    """The shipment, and whether it was made just now. The site has to confirm its arrival.

    In a blinded trial, a shipment of one arm gets a warning or, with `must_mix`, is refused.
    """
    repository.refuse_unless_used(trial)
    for earlier in repository.met_before(trial, KitsSent, request):
        return packed(trial, earlier), False
    chosen = choose(trial, request)
    if must_mix and _is_one_arm(trial, chosen):
        raise invalid("one_arm", _ONE_ARM)
    return packed(trial, ship(trial, caller, request.site, chosen, request)), True


def choose(trial: Trial, request: NewShipment) -> list[Kit]:
    """Only kits that a new patient could be given when they arrive."""
    refuse_unless_open(trial, "site", request.site)
    origin, supply = request.origin, trial.protocol.supply
    if origin and (origin == request.site or not trial.protocol.site(origin)):
        raise invalid("origin", "must be another of the trial's sites")
    if origin and trial.status == Status.DRAFT:  # Its sites can still be renamed.
        raise invalid("origin", "must be left out until the trial is active")
    on_the_way = timedelta(supply.resupply.shipping_days if supply.resupply else 0)
    arrival = stock.day_at(trial, request.site, stock.now(trial)) + on_the_way
    usable = stock.usable(trial, origin, supply.must_last_until(arrival))
    if request.codes:
        where = "at the site of origin" if origin else "in the depot"
        return repository.named(trial, usable, request.codes, f"is not a usable kit {where}")
    store = Picker(trial, [k for k in usable if request.batch is None or k.is_of(request.batch)])
    if request.about:
        wanted = _about(trial, request)
    else:
        wanted = repository.quantities(trial, request, request.site)
    for (arm, kit_type), count in wanted.items():
        if (have := store.count((arm, kit_type))) < count:
            place, what = "That site" if origin else "The depot", kits_of(arm, kit_type)
            raise OutOfStock(f"{place} has {have:,} usable {what}, not {count:,}.")
    if request.about and trial.is_blinded:
        to_enrol = trial.protocol.kits_to_enrol(trial.protocol.arms_at(request.site))
        certain = Counter({key: to_enrol[key] or 1 for key in wanted})
        rest = Counter(kit_type for _, kit_type in wanted.elements())
        rest.subtract(kit_type for _, kit_type in certain.elements())
        wanted = certain + surplus(trial, request.site, rest)
    return store.take(wanted)


def refuse_unless_open(trial: Trial, field: str, site_id: str) -> None:
    if not trial.protocol.site(site_id):
        raise invalid(field, repository.NO_SITE)
    if trial.site_state(site_id).status == Status.CLOSED:
        raise WrongStatus(
            f"{wording.site_name(trial, site_id)} is closed, so nothing is sent there."
        )


def kits_of(arm: str, kit_type: str) -> str:
    return f"kits of {arm} ({kit_type})" if kit_type else f"kits of {arm}"


class Picker:
    """Gives each kit once. The first to expire go first, unless they are too old to prefer."""

    def __init__(self, trial: Trial, usable: Iterable[Kit], prefer_until: date = date.min) -> None:
        self._piles = defaultdict[ArmAndType, list[Kit]](list)
        in_order = sorted(usable, key=lambda kit: (kit.expires or date.max, _RANDOM.random()))
        for kit in sorted(in_order, key=lambda kit: not kit.is_sound(prefer_until)):
            self._piles[kit.arm, trial.protocol.supply.type_of(kit.kit_type)].append(kit)

    def count(self, key: ArmAndType) -> int:
        return len(self._piles[key])

    def take(self, wanted: Counter[ArmAndType]) -> list[Kit]:
        """As many as there are."""
        taken = []
        for key, count in wanted.items():
            taken += self._piles[key][:count]
            del self._piles[key][:count]
        return taken


def ratio(trial: Trial, site_id: str) -> dict[str, float]:
    """Of the site's arms that are dosed, with the smallest as 1. An adaptive target is equal."""
    arms, target = trial.protocol.open_arms, trial.protocol.rule_at(site_id).target
    shares = target.shares(len(arms)) if isinstance(target, FixedTarget) else [1.0] * len(arms)
    here = trial.protocol.arms_at(site_id)
    own = {arm: share for arm, share in zip(arms, shares, strict=True) if arm in here}
    parts = {arm: round(share / min(own.values()), 9) for arm, share in own.items()}
    return {arm: part for arm, part in parts.items() if arm not in trial.dosing_stops.arms}


def _about(trial: Trial, request: NewShipment) -> Counter[ArmAndType]:
    if not (parts := ratio(trial, request.site)):
        raise WrongStatus("Dosing of every open arm is stopped. Give the numbers by arm instead.")
    return Counter(
        {
            (arm, kit_type): math.ceil(request.about * part / sum(parts.values()))
            for kit_type in repository.types(trial, request.kit_type)
            for arm, part in parts.items()
        }
    )


def surplus(trial: Trial, site_id: str, by_type: Mapping[str, int]) -> Counter[ArmAndType]:
    """So many kits of each type and a few more, each of an arm at random, in the trial's ratio.

    A blinded box must be certain to hold only what it would hold of any arm. If it were certain
    to hold more of the larger arm, a site that ran short early would know which arm had run short.
    """
    parts, extra = ratio(trial, site_id), Counter[ArmAndType]()
    for kit_type, least in sorted(by_type.items()) if trial.is_blinded and parts else ():
        count = max(least, 0) + _RANDOM.randint(1, 2 * len(parts))
        arms = _RANDOM.choices(list(parts), list(parts.values()), k=count)
        extra.update((arm, kit_type) for arm in arms)
    return extra


def ship(
    trial: LockedTrial, caller: Caller, site_id: str, chosen: Sequence[Kit], request: Repeatable
) -> KitsSent:
    """The kits are all in one place."""
    codes, origin = sorted({kit.code for kit in chosen}, key=fold), chosen[0].site_id
    last = chain.find(trial.db, trial.id, KitsSent, limit=1, before=2**62)
    event = KitsSent(
        request=request.tag,
        shipment=last[0].shipment + 1 if last else 1,
        site=site_id,
        count=len(codes),
        codes=codes,
        origin=origin,
    )
    trial.emit(caller, event, request.reason)
    where = {"site_id": site_id, "shipment": event.shipment, "origin": origin}
    repository.save(trial, codes, status=KitStatus.IN_TRANSIT, **where)
    trial.notify(wording.kits_sent(trial, site_id, event.shipment, event.count))
    if origin:
        trial.notify(wording.kits_to_send_back(trial, origin, event.count))
        stock.note_loss(trial, origin)
    return event


def packed(trial: Trial, event: KitsSent) -> PackedShipment:
    box = repository.listed(trial, repository.among(event.codes))
    warnings = [_ONE_ARM] if _is_one_arm(trial, box) else []
    warnings += not_for_site(trial, ((kit.arm, event.site) for kit in box))
    return PackedShipment(**event.data(), warnings=warnings)


def not_for_site(trial: Trial, arms_and_sites: Iterable[tuple[str, str | None]]) -> Iterator[str]:
    """It is only a warning, since a patient who is on such an arm already may need its kits."""
    for (arm, site_id), count in Counter(arms_and_sites).items():
        if site_id and arm in trial.protocol.lacking_at(site_id):
            yield (
                f"{arm} is not available at {wording.site_name(trial, site_id)}, yet {count:,} of "
                "these kits hold it. Only a patient who is on it already should need them there."
            )


def _is_one_arm(trial: Trial, box: Sequence[Kit]) -> bool:
    return trial.is_blinded and len({kit.arm for kit in box}) == 1


def end(
    trial: LockedTrial, caller: Caller, shipment: int, reason: str, *, is_lost: bool
) -> Shipment:
    """What has not arrived is lost or else, having never left, is back where it was."""
    sent = [e for e in chain.find(trial.db, trial.id, KitsSent) if e.shipment == shipment]
    if not sent:
        raise NotFound("shipment")
    site_id, origin = sent[0].site, sent[0].origin
    is_coming = kits.c.shipment == shipment, kits.c.status == KitStatus.IN_TRANSIT
    coming = {kit.code: kit.site_id or site_id for kit in repository.listed(trial, *is_coming)}
    codes, site_id = list(coming), next(iter(coming.values()), site_id)  # It may have been renamed.
    event: events.ShipmentEnded = (
        events.ShipmentLost(codes=codes, site=site_id, shipment=shipment)
        if is_lost
        else events.ShipmentCancelled(codes=codes, site=site_id, shipment=shipment, origin=origin)
    )
    if not codes:
        for earlier in chain.find(trial.db, trial.id, type(event), site=site_id):
            if earlier.shipment == shipment:
                return Shipment(shipment=shipment, site=site_id, count=len(earlier.codes))
        raise WrongStatus("None of its kits is on its way: it has arrived, or has been ended.")
    repository.record(trial, caller, event, reason)
    how = "is lost, in whole or in part" if is_lost else "is cancelled"
    trial.notify(wording.shipment_ended(trial, site_id, shipment, how))
    stock.note_end_of_shipment(trial, site_id)
    if origin and not is_lost:
        trial.notify(wording.move_cancelled(trial, origin, shipment))
        stock.note_gain(trial, origin)
    return Shipment(shipment=shipment, site=site_id, count=len(codes))


def collect(trial: LockedTrial, caller: Caller, request: SomeKits) -> KitsAffected:
    """From sites to the depot. Also for kits that were lost in transit, and have been found."""
    there = (KitStatus.AT_SITE, KitStatus.LOST, *SPENT)
    done = (KitStatus.IN_DEPOT, KitStatus.COLLECTED)
    chosen = _in_states(trial, request, there, done, "is not on a site's shelf list, or lost")
    for site_id in sorted({kit.site_id for kit in chosen if kit.site_id}):
        codes = [kit.code for kit in chosen if kit.site_id == site_id]
        event = events.KitsCollected(codes=codes, site=site_id)
        repository.record(trial, caller, event, request.reason)
        trial.notify(wording.kits_to_send_back(trial, site_id, len(codes)))
        stock.note_loss(trial, site_id)
    return KitsAffected(count=len(chosen))


def destroy(trial: LockedTrial, caller: Caller, request: SomeKits) -> KitsAffected:
    """At the depot."""
    there, done = (KitStatus.IN_DEPOT, KitStatus.COLLECTED), (KitStatus.DESTROYED,)
    chosen = _in_states(trial, request, there, done, "is not in the depot; have it sent back first")
    if chosen:
        event = events.KitsDestroyed(codes=[kit.code for kit in chosen])
        repository.record(trial, caller, event, request.reason)
    return KitsAffected(count=len(chosen))


def _in_states(
    trial: Trial, request: SomeKits, before: Sequence[str], after: Sequence[str], cause: str
) -> list[Kit]:
    """The named kits, without those for which it has been done already."""
    repository.refuse_unless_used(trial)
    is_fit = kits.c.status.in_([*before, *after])
    found = repository.listed(
        trial, repository.among(repository.as_listed(trial, request.codes)), is_fit
    )
    repository.named(trial, found, request.codes, cause)
    return [kit for kit in found if kit.status in before]
