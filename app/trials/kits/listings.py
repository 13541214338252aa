"""Kits counted and listed, each as its reader may see them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import timedelta
from itertools import product

from sqlalchemy import func, select

from app.access.roles import Caller
from app.events.kits import SPENT, UNUSED, KitStatus
from app.http.schemas import Page, Window
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.kits import repository, stock
from app.trials.kits.schemas import (
    ArmStock,
    Inventory,
    KitView,
    ShelfList,
    ShelvedKit,
    Shipment,
    SiteStock,
    Stock,
)
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import Trial, reading

_HEADINGS: dict[str, str] = {KitStatus.AT_SITE: "remaining", KitStatus.DAMAGED: "damaged"}


def blinded_stock(store: Store, caller: Caller, trial_id: str) -> Stock:
    """Of the caller's own site, or of all. It is empty for a trial without kits."""
    with reading(store, trial_id) as trial:
        site_ids = [s.id for s in trial.protocol.sites if caller.site in (None, s.id)]
        return Stock(sites=totals(trial, site_ids if trial.protocol.kits else []))


def totals(trial: Trial, site_ids: Sequence[str]) -> list[SiteStock]:
    if not site_ids:
        return []
    is_held = kits.c.storage_in_doubt & (kits.c.status == KitStatus.AT_SITE.value)
    groups = kits.c.site_id, kits.c.status, kits.c.shipment, kits.c.given_in.is_not(None)
    query = select(*groups, func.count(), func.count().filter(is_held)).group_by(*groups)
    query = query.where(kits.c.trial_id == trial.id, kits.c.site_id.in_(site_ids))
    counts, coming = defaultdict[str, Counter[str]](Counter), defaultdict(list)
    rows = trial.db.execute(query.order_by(kits.c.shipment))
    for site_id, status, shipment, is_given, count, held in rows:
        if status == KitStatus.IN_TRANSIT:
            coming[site_id].append(Shipment(shipment=shipment, site=site_id, count=count))
        elif status != KitStatus.LOST:
            heading = "given" if is_given else _HEADINGS.get(status, "disposed")
            counts[site_id].update({"received": count, heading: count, "quarantined": held})
            if is_given and status == KitStatus.DAMAGED:
                counts[site_id].update(damaged=count, damaged_after_giving=count)
    short = stock.shortages(trial, site_ids, stock.now(trial))
    return [
        SiteStock(
            site=site_id,
            **dict.fromkeys(["received", "given", *_HEADINGS.values()], 0) | counts[site_id],
            can_enrol=short[site_id] != stock.Shortage.OUT,
            on_their_way=coming[site_id],
        )
        for site_id in site_ids
    ]


def shelf_list(store: Store, trial_id: str, site_id: str) -> ShelfList:
    """The kits that should be at the site, for checking by eye."""
    with reading(store, trial_id) as trial:
        is_there = kits.c.status.in_([KitStatus.AT_SITE, *SPENT])
        found = repository.listed(trial, repository.at(trial, site_id), is_there)
    items = [
        ShelvedKit(
            code=kit.code,
            kit_type=trial.protocol.supply.type_of(kit.kit_type) or None,
            status=KitStatus(kit.status),
            quarantined=kit.storage_in_doubt,
        )
        for kit in found
    ]
    return ShelfList(items=sorted(items, key=lambda k: (k.status, k.quarantined, k.kit_type or "")))


def finished_with(store: Store, caller: Caller, trial_id: str, site_id: str | None) -> list[str]:
    """The codes of a site's kits, or of the depot's, that can never be given."""
    with reading_unblinded(store, caller, trial_id, "kit list") as trial:
        today = stock.days(trial)[site_id and trial.site(site_id).id]
        too_old = kits.c.expires < today + timedelta(trial.protocol.supply.min_shelf_days)
        unused = KitStatus.AT_SITE if site_id else KitStatus.IN_DEPOT
        is_unfit = (kits.c.status == unused) & (kits.c.withdrawn | too_old)
        is_spent = kits.c.status.in_(SPENT if site_id else [KitStatus.COLLECTED])
        here = [repository.at(trial, site_id)] if site_id else []
        return [kit.code for kit in repository.listed(trial, is_unfit | is_spent, *here)]


def coming(store: Store, trial_id: str, site_id: str) -> dict[int, list[str]]:
    """The codes in each shipment that is on its way, sorted so that their order says nothing."""
    is_coming = kits.c.site_id == site_id, kits.c.status == KitStatus.IN_TRANSIT.value
    query = select(kits.c.shipment, kits.c.code).where(kits.c.trial_id == trial_id, *is_coming)
    found = defaultdict(list)
    with store.snapshot() as db:
        for shipment, code in sorted(db.execute(query)):
            found[shipment].append(code)
    return found


def arms(store: Store, trial_id: str) -> list[str]:
    with reading(store, trial_id) as trial:
        return repository.arms(trial)


def inventory(store: Store, caller: Caller, trial_id: str) -> Inventory:
    """By place and arm, the depot first."""
    with reading_unblinded(store, caller, trial_id, "kit stock") as trial:
        protocol, days, listed = trial.protocol, stock.days(trial), repository.listed(trial)
        names = repository.arms(trial)
    supply = protocol.supply
    needed = {site: supply.must_last_until(today) for site, today in days.items()}
    rows = {
        (site, arm, kit_type): ArmStock(site=site, arm=arm, kit_type=kit_type or None)
        for site, arm, kit_type in product(days, names, supply.types)
    }
    for kit in listed:
        row = rows[kit.site_id, kit.arm, supply.type_of(kit.kit_type)]
        if kit.given_in:
            row.given += 1
        elif kit.status in UNUSED and kit.is_blocked and not kit.withdrawn:
            row.quarantined += 1
        elif kit.status not in UNUSED or not kit.is_sound(needed[kit.site_id]):
            row.unusable += 1
        elif kit.status == KitStatus.IN_TRANSIT:
            row.in_transit += 1
            row.no_expiry += kit.expires is None
        else:
            row.usable += 1
            row.no_expiry += kit.expires is None
            row.next_expiry = min(filter(None, (row.next_expiry, kit.expires)), default=None)
    return Inventory(items=list(rows.values()) if protocol.kits else [])


def whole_list(store: Store, caller: Caller, trial_id: str, window: Window) -> Page[KitView]:
    after, limit = window.position, window.limit
    with reading_unblinded(store, caller, trial_id, "kit list", is_later_page=after > 0) as trial:
        rows = repository.listed(trial)[after : after + limit + 1]
    return Page[KitView].of(rows, limit, lambda _: after + limit, KitView.of)
