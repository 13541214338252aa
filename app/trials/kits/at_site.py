"""A site's care of its stock: arrivals, quarantine, damage, returns and destruction.

No reply depends on an arm.
"""

from collections.abc import Sequence

from app.access.roles import Caller
from app.audit import chain
from app.events import kits as events
from app.events.kits import SPENT, Kit, KitStatus
from app.http.problems import NotFound
from app.protocol.fields import invalid
from app.storage.tables import kits
from app.trials.errors import WrongStatus
from app.trials.kits import by_hand, listings, repository, stock
from app.trials.kits.schemas import Arrival, Damage, Return, SiteHold, SiteStock, SomeKits
from app.trials.notices import wording
from app.trials.trial import LockedTrial, Trial

# A kit that has been named may not have been handed over yet.
_IN_THE_FRIDGE = (KitStatus.AT_SITE, KitStatus.GIVEN)
_NOT_HERE = "is not a kit of this site; check each character"


def receive(
    trial: LockedTrial, caller: Caller, site_id: str, shipment: int, request: Arrival
) -> SiteStock:
    """Any kits that did not arrive stay on their way."""
    sent = repository.listed(trial, repository.at(trial, site_id), kits.c.shipment == shipment)
    if not sent:
        cancelled = chain.find(trial.db, trial.id, events.ShipmentCancelled, site=site_id)
        if any(each.shipment == shipment for each in cancelled):
            raise WrongStatus("It was cancelled. Keep the box apart, and tell the supplier.")
        raise NotFound("shipment")
    missing = repository.named(trial, sent, request.missing, "is not in this shipment", "missing")
    coming = [kit for kit in sent if kit.status == KitStatus.IN_TRANSIT]
    if all(kit.status == KitStatus.LOST for kit in sent):
        raise WrongStatus("It is recorded as lost. Keep the box apart, and tell the supplier.")
    if any(kit.status == KitStatus.AT_SITE for kit in missing):
        raise WrongStatus(
            "Its arrival was confirmed before, so nothing was saved. Under Stock, report each "
            "missing kit as lost, and put any that are in doubt in quarantine."
        )
    if arrived := [kit.code for kit in coming if kit not in missing]:
        is_whole = len(arrived) == len(coming)
        event = events.KitsReceived(
            site=site_id, shipment=shipment, count=len(arrived), codes=None if is_whole else arrived
        )
        trial.emit(caller, event, request.reason)
        repository.save(trial, arrived, status=KitStatus.AT_SITE, origin=None)
        if not is_whole:
            trial.notify(wording.kits_missing(trial, site_id, shipment, len(coming) - len(arrived)))
        stock.note_gain(trial, site_id)
        stock.note_end_of_shipment(trial, site_id)
    here = arrived + [kit.code for kit in sent if kit.status in _IN_THE_FRIDGE]
    if request.quarantine and here:
        reason = request.reason or "Quarantined on arrival"
        hold(trial, caller, site_id, SiteHold(codes=here, reason=reason))
    return listings.totals(trial, [site_id])[0]


def hold(
    trial: LockedTrial, caller: Caller, site_id: str, request: SiteHold, *, is_release: bool = False
) -> SiteStock:
    """Quarantine or release the named kits, or the whole shelf. The supplier's holds stay."""
    repository.refuse_unless_used(trial)
    leaving = repository.listed(trial, repository.leaving(site_id))
    if request.codes:
        here = _here(trial, site_id, request.codes) + leaving
        chosen = repository.named(trial, here, request.codes, _NOT_HERE)
    elif is_release:
        chosen = repository.held_by(trial, site_id)
    else:
        is_there = repository.at(trial, site_id), kits.c.status.in_(_IN_THE_FRIDGE)
        chosen = repository.listed(trial, *is_there) + leaving
    if codes := sorted({kit.code for kit in chosen if kit.storage_in_doubt == is_release}):
        kind = events.KitsReleased if is_release else events.KitsQuarantined
        repository.record(trial, caller, kind(codes=codes, site=site_id), request.reason)
        trial.notify(wording.quarantine_at_site(trial, site_id, len(codes), is_release=is_release))
        stock.note_loss(trial, site_id)
    return listings.totals(trial, [site_id])[0]


def report_damage(trial: LockedTrial, caller: Caller, site_id: str, request: Damage) -> SiteStock:
    """Also for a kit that is lost, or missing from its shipment. It is never given after this."""
    kit = _one_here(trial, site_id, request.kit)
    event = events.KitDamaged(**_naming(kit, site_id))
    if event.allows(kit):
        repository.record(trial, caller, event, request.reason)
        stock.note_loss(trial, site_id)
    elif kit.status != KitStatus.DAMAGED:
        raise invalid("kit", f"is recorded as {kit.status}, and is out of use already")
    return listings.totals(trial, [site_id])[0]


def record_return(trial: LockedTrial, caller: Caller, site_id: str, request: Return) -> SiteStock:
    """A patient has brought a kit back, used or not. It is never given again."""
    kit = _one_here(trial, site_id, request.kit)
    event = events.KitReturned(**_naming(kit, site_id), units_left=request.units_left)
    if kit.holder is None:
        raise invalid("kit", "is on record for no patient; record who was handed it first")
    returns = chain.find(trial.db, trial.id, events.KitReturned, site=event.site)
    counted = [each.units_left for each in returns if each.kit == kit.code][-1:]
    if not counted or request.units_left not in (None, *counted):
        if not event.allows(kit):
            raise invalid("kit", f"is recorded as {kit.status}, so its return cannot be changed")
        repository.record(trial, caller, event, request.reason)
    return listings.totals(trial, [site_id])[0]


def destroy(trial: LockedTrial, caller: Caller, site_id: str, request: SomeKits) -> SiteStock:
    chosen = repository.named(trial, _here(trial, site_id, request.codes), request.codes, _NOT_HERE)
    is_here = [k for k in chosen if k.status in (KitStatus.AT_SITE, KitStatus.DESTROYED, *SPENT)]
    cause = "is not on the site's shelf list; record its arrival or its return first"
    repository.named(trial, is_here, request.codes, cause)
    if codes := sorted({kit.code for kit in chosen if kit.status != KitStatus.DESTROYED}):
        event = events.KitsDestroyed(codes=codes, site=site_id)
        repository.record(trial, caller, event, request.reason)
        stock.note_loss(trial, site_id)
    return listings.totals(trial, [site_id])[0]


def _here(trial: Trial, site_id: str, codes: Sequence[str]) -> list[Kit]:
    """A transferred patient brings their kits with them."""
    repository.refuse_unless_used(trial)
    codes = repository.as_listed(trial, codes)
    found = repository.listed(trial, repository.among(codes))
    with_patients = repository.holders_sites(trial, codes)
    return [k for k in found if trial.site(site_id).id in (k.site_id, with_patients.get(k.code))]


def _one_here(trial: Trial, site_id: str, code: str) -> Kit:
    for kit in _here(trial, site_id, [code]):
        return kit
    raise by_hand.not_here(trial, site_id, code)


def _naming(kit: Kit, site_id: str) -> events.KitReference:
    elsewhere = None if kit.site_id == site_id else site_id
    return {"site": kit.site_id or site_id, "kit": kit.code, "at_site": elsewhere}
