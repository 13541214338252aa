"""Kits counted and listed, each as its reader may see them."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from sqlalchemy import func, select

from app.access.roles import Caller
from app.events.kits import KitStatus
from app.http.schemas import Page, Window
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.kits import repository, stock
from app.trials.kits.schemas import ArmStock, Inventory, KitView, Shipment, SiteStock, Stock
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import Trial, reading


def blinded_stock(store: Store, caller: Caller, trial_id: str) -> Stock:
    """Of the caller's own site, or of all. It is empty for a trial without kits."""
    with reading(store, trial_id) as trial:
        site_ids = [s.id for s in trial.protocol.sites if caller.site in (None, s.id)]
        return Stock(sites=totals(trial, site_ids if trial.protocol.kits else []))


def totals(trial: Trial, site_ids: Sequence[str]) -> list[SiteStock]:
    if not site_ids:
        return []
    groups = kits.c.site_id, kits.c.status, kits.c.shipment, kits.c.given_in.is_not(None)
    query = select(*groups, func.count()).where(kits.c.trial_id == trial.id)
    query = query.where(kits.c.site_id.in_(site_ids)).group_by(*groups).order_by(kits.c.shipment)
    counts, coming = defaultdict[str, Counter[str]](Counter), defaultdict(list)
    spoilt = Counter[str]()  # In patients' hands
    for site_id, status, shipment, is_given, count in trial.db.execute(query):
        if status == KitStatus.IN_TRANSIT:
            coming[site_id].append(Shipment(shipment=shipment, site=site_id, count=count))
        else:
            counts[site_id][KitStatus.GIVEN if is_given else status] += count
            if is_given and status == KitStatus.DAMAGED:
                spoilt[site_id] += count
    short = stock.shortages(trial, site_ids, stock.now(trial))
    return [
        SiteStock(
            site=site_id,
            received=counts[site_id].total(),
            given=counts[site_id][KitStatus.GIVEN],
            damaged=counts[site_id][KitStatus.DAMAGED] + spoilt[site_id],
            damaged_after_giving=spoilt[site_id],
            remaining=counts[site_id][KitStatus.AT_SITE],
            can_enrol=short[site_id] != stock.Shortage.OUT,
            on_their_way=coming[site_id],
        )
        for site_id in site_ids
    ]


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
    rows = {(site, arm): ArmStock(site=site, arm=arm) for site in days for arm in names}
    for kit in listed:
        row = rows[kit.site_id, kit.arm]
        if kit.given_in:
            row.given += 1
        elif kit.status == KitStatus.DAMAGED or not kit.is_sound(days[kit.site_id]):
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
