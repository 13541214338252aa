"""What goes in a shipment's box: its kits' codes and types, and nothing that goes with an arm."""

from dataclasses import dataclass
from datetime import datetime

from app.audit import chain
from app.events.kits import KitsSent, ShipmentCancelled
from app.events.lifecycle import DraftEdited
from app.http.problems import NotFound
from app.protocol.protocol import Protocol
from app.storage.store import Store
from app.trials.kits import repository
from app.trials.trial import reading


@dataclass(frozen=True)
class PackingList:
    protocol: Protocol
    shipment: int
    site: str
    origin: str | None
    sent_at: datetime
    is_cancelled: bool
    types: dict[str, str]  # By code, in order of code


def read(store: Store, trial_id: str, site_id: str, shipment: int) -> PackingList:
    """As it was sent, wherever its kits are now. The site is at either end of its journey."""
    with reading(store, trial_id) as trial:
        db, here = trial.db, trial.site(site_id).id
        sent = next((e for e in chain.find(db, trial.id, KitsSent) if e.shipment == shipment), None)
        if not sent:
            raise NotFound("shipment")
        site, origin = sent.site, sent.origin
        for edit in chain.find(db, trial.id, DraftEdited, after=sent.stamp.number):
            renamed = edit.renamed_sites or {}
            site, origin = renamed.get(site, site), origin and renamed.get(origin, origin)
        if here not in (site, origin):
            raise NotFound("shipment")
        cancelled = {e.shipment for e in chain.find(db, trial.id, ShipmentCancelled)}
        packed = repository.listed(trial, repository.among(sent.codes))
    types = {kit.code: trial.protocol.supply.type_of(kit.kit_type) for kit in packed}
    return PackingList(
        trial.protocol, shipment, site, origin, sent.stamp.time, shipment in cancelled, types
    )
