"""Lists a supplier's kits, or makes codes for them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

from sqlalchemy import insert

from app.access.roles import Caller
from app.events import kits as events
from app.events.kits import Kit, KitDetails, KitsCompleted, KitsSent
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, refuse, required
from app.protocol.supply import Supply
from app.protocol.variables import read_label
from app.storage.tables import kits
from app.trials.errors import OutOfStock
from app.trials.kits import codes, repository, shipments, stock
from app.trials.kits.recalls import (
    codes_in_words,
    like_withdrawn,
    quarantined_batches,
    withdrawn_batches,
)
from app.trials.kits.schemas import (
    KitOrder,
    KitsAdded,
    KitUpload,
    KitView,
    NewKit,
    NewShipment,
    Repeatable,
    StockOrder,
)
from app.trials.trial import LockedTrial, Trial


def upload(trial: Trial, caller: Caller, request: KitUpload) -> KitsAdded:
    """Listing a kit again changes nothing, except to fill in what it lacked.

    For a trial that is only being read, this is a preview.
    """
    repository.refuse_unless_used(trial)
    new, fuller = _sorted_out(trial, request.kits, repository.arms(trial, request.new_arm))
    completed = [kit for kit in fuller if not kit.given_in]
    warnings = [
        *(codes.giveaways(new) if trial.is_blinded else ()),
        *codes.lookalikes(new, repository.keys(trial)),
        *_expiry_warnings(trial, new, completed),
        *shipments.not_for_site(trial, ((kit.arm, kit.site_id) for kit in new)),
        *like_withdrawn(trial, (kit.batch for kit in (*new, *completed))),
    ]
    if given := [kit.code for kit in fuller if kit.given_in]:
        warnings.append(
            f"Already given, and so left with no expiry or batch: {codes_in_words(given)}. "
            "Check whether they were in date, and name them by code in any recall."
        )
    if had := [kit.code for kit in fuller if kit.given_in and kit.withdrawn]:
        warnings.append(
            f"Given to patients, and withdrawn or of a withdrawn batch: {codes_in_words(had)}. "
            "Withdraw them by code to see where those patients are."
        )
    if recalled := [kit.code for kit in completed if kit.withdrawn]:
        warnings.append(f"Withdrawn, and so never given: {codes_in_words(recalled)}.")
    if isinstance(trial, LockedTrial):
        _add(trial, caller, new, request.reason)
        _complete(trial, caller, completed, request.reason)
    return KitsAdded(
        added=len(new),
        unchanged=len(request.kits) - len(new) - len(completed),
        completed=len(completed),
        kits=list(map(KitView.of, new)),
        warnings=warnings,
    )


def generate(trial: LockedTrial, caller: Caller, request: KitOrder) -> tuple[KitsAdded, bool]:
    """The kits, and whether they were made just now."""
    repository.refuse_unless_used(trial)
    if earlier := repository.met_before(trial, events.KitsAdded, request):
        new = repository.listed(trial, repository.among([k["code"] for k in earlier[0].kits]))
    else:
        new = _generated(trial, caller, request, request)
    views = list(map(KitView.of, new))
    warnings = [*_expiry_warnings(trial, new), *like_withdrawn(trial, [request.batch])]
    warnings += shipments.not_for_site(trial, ((kit.arm, kit.site_id) for kit in new))
    return KitsAdded(added=len(new), unchanged=0, kits=views, warnings=warnings), not earlier


def _generated(
    trial: LockedTrial, caller: Caller, order: KitOrder, request: Repeatable
) -> list[Kit]:
    wanted = list(repository.quantities(trial, order, order.site, order.new_arm).elements())
    if order.site:
        shipments.refuse_unless_open(trial, "site", order.site)
    if order.batch and fold(order.batch) in withdrawn_batches(trial):
        raise invalid("batch", "has been withdrawn")
    fresh = codes.fresh(repository.keys(trial), len(wanted))
    new = [
        Kit.new(code, arm, order.batch, order.expires, order.site, kit_type)
        for code, (arm, kit_type) in zip(fresh, wanted, strict=True)
    ]
    new.sort(key=lambda kit: fold(kit.code))
    _add(trial, caller, new, request.reason, request.tag)
    return new


def _sorted_out(
    trial: Trial, sent: Sequence[NewKit], arms: list[str]
) -> tuple[list[Kit], list[Kit]]:
    """The kits that are new, and those that gain an expiry or a batch, as they would then be."""
    listed = repository.listed(trial, repository.among([each.code for each in sent]))
    known, withdrawn = {fold(kit.code): kit for kit in listed}, withdrawn_batches(trial)
    found, mistakes = dict[str, Kit](), list[Mistake]()
    for i, each in enumerate(sent):
        at, key = f"kits[{i}]", fold(each.code)
        try:
            arm = read_label(f"{at}.arm", each.arm, arms)
            kit_type = _read_type(trial, f"{at}.kit_type", each, known.get(key))
        except InvalidInput as error:
            mistakes += error.mistakes
            continue
        if old := known.get(key):
            kit = replace(old, batch=old.batch or each.batch, expires=old.expires or each.expires)
        else:
            kit = Kit.new(each.code, arm, each.batch, each.expires, each.site, kit_type)
        is_recalled = fold(kit.batch or "") in withdrawn
        if each.site and not trial.protocol.site(each.site):
            mistakes.append(Mistake(f"{at}.site", repository.NO_SITE))
        elif key in found and (
            not old or found[key] != replace(kit, withdrawn=found[key].withdrawn)
        ):
            mistakes.append(Mistake(f"{at}.code", f"'{each.code}' is in this list twice"))
        elif differing := _differences(kit, each, arm, trial.protocol.supply, kit_type):
            message = f"'{each.code}' is listed already, with other details: its {differing}"
            mistakes.append(Mistake(f"{at}.code", message))
        elif is_recalled and not old:
            mistakes.append(Mistake(f"{at}.batch", "has been withdrawn"))
        else:
            found[key] = replace(kit, withdrawn=kit.withdrawn or is_recalled)
    refuse(mistakes)
    keys = sorted(found)
    fuller = [found[key] for key in keys if key in known and found[key] != known[key]]
    return [found[key] for key in keys if key not in known], fuller


def _read_type(trial: Trial, field: str, sent: NewKit, old: Kit | None) -> str:
    supply = trial.protocol.supply
    if sent.kit_type:
        return supply.read_type(field, sent.kit_type)
    if old is None and len(supply.types) > 1:
        raise required(field, f"is required: one of {', '.join(supply.types)}")
    return supply.type_of(old.kit_type if old else None)


def _differences(kit: Kit, sent: NewKit, arm: str, supply: Supply, kit_type: str) -> str:
    """What a list says of a kit that the record contradicts. A gap contradicts nothing."""
    pairs = {
        "arm": (arm, kit.arm),
        "type": (kit_type, supply.type_of(kit.kit_type)),
        "batch": (sent.batch, kit.batch),
        "expiry": (sent.expires, kit.expires),
        "site": (sent.site, kit.site_id),
    }
    return " and ".join(name for name, (said, held) in pairs.items() if said not in (None, held))


def _expiry_warnings(
    trial: Trial, new: Sequence[Kit], completed: Sequence[Kit] = ()
) -> Iterator[str]:
    days, both = stock.days(trial), [*new, *completed]
    if expired := sum(bool(kit.expires and kit.expires < days[kit.site_id]) for kit in both):
        yield f"Already expired, and so never given: {expired:,} of them."
    needed = {site: trial.protocol.supply.must_last_until(day) for site, day in days.items()}
    dated = [(kit.expires, kit.site_id) for kit in both if kit.expires]
    if short := sum(days[site] <= expires < needed[site] for expires, site in dated):
        yield f"Too near their expiry to be given to a new patient: {short:,} of them."
    if held := sum(kit.quarantined for kit in both):
        yield f"Of a batch that is in quarantine, and so held too: {held:,} of them."
    if undated := sum(kit.expires is None for kit in both):
        yield (
            f"No expiry is listed for {undated:,} of them, so nothing will stop those from being "
            "given once they have expired. To fill it in, list them again with their expiry."
        )


def _add(
    trial: LockedTrial,
    caller: Caller,
    new: Sequence[Kit],
    reason: str | None,
    tag: dict[str, str] | None = None,
) -> None:
    if not new:
        return
    ahead = sorted({kit.arm for kit in new} - set(trial.protocol.arms))
    entries = [kit.as_listed() for kit in new]
    event = events.KitsAdded(request=tag, count=len(new), kits=entries, new_arms=ahead or None)
    trial.emit(caller, event, reason)
    _hold_with_batch(trial, new)
    rows = [{"trial_id": trial.id, "key": fold(kit.code), **vars(kit)} for kit in new]
    trial.db.execute(insert(kits), rows)
    for site_id in {kit.site_id for kit in new if kit.site_id}:
        stock.note_gain(trial, site_id)


def _hold_with_batch(trial: Trial, some: Iterable[Kit]) -> None:
    held = quarantined_batches(trial)
    for kit in some:
        kit.quarantined |= fold(kit.batch or "") in held


def _complete(
    trial: LockedTrial, caller: Caller, completed: Sequence[Kit], reason: str | None
) -> None:
    """A kit that turns out to be of a withdrawn batch is withdrawn by the same event."""
    if not completed:
        return
    before = repository.listed(trial, repository.among([kit.code for kit in completed]))
    was = {kit.code: kit for kit in before}
    entries: list[KitDetails] = [
        {
            "code": kit.code,
            "batch": None if was[kit.code].batch else kit.batch,
            "expires": None if was[kit.code].expires or not kit.expires else str(kit.expires),
        }
        for kit in completed
    ]
    trial.emit(caller, KitsCompleted(kits=entries), reason)
    _hold_with_batch(trial, (kit for kit in completed if not was[kit.code].batch))
    columns, alike = ("batch", "expires", "withdrawn", "quarantined"), defaultdict(list)
    for kit in completed:
        alike[attrgetter(*columns)(kit)].append(kit.code)
    for values, those in alike.items():
        repository.save(trial, those, **dict(zip(columns, values, strict=True)))
    for site_id in sorted({kit.site_id for kit in completed if kit.site_id}):
        stock.note_loss(trial, site_id)


def stock_sites(trial: LockedTrial, caller: Caller, order: StockOrder) -> list[str]:
    """Every site gets its kits, or none does. Gives any warning about their batch."""
    if trial.is_blinded and sum(map(bool, order.counts.values())) < 2:
        raise invalid("per_arm", "must mix the arms, or a site could guess what its kits hold")
    days = stock.days(trial)
    today = max(days.get(site, days[None]) for site in order.sites)
    if order.expires and order.expires < trial.protocol.supply.must_last_until(today):
        cause = "has passed" if order.expires < today else "is too soon"
        raise invalid("expires", f"{cause}, so the kits could never be given")
    met = (repository.met_before(trial, kind, order) for kind in (events.KitsAdded, KitsSent))
    for served, site in enumerate([] if any(met) else order.sites):
        shipments.refuse_unless_open(trial, "sites", site)
        counts = order.counts_at(trial.protocol, site)
        if sum(map(bool, counts.values())) < 1 + trial.is_blinded:
            raise invalid("sites", f"{trial.site(site).name or site} lacks too many of these arms")
        numbers = order.model_dump(include={"batch", "kit_type"}) | {"counts": counts}
        if order.source == "depot":
            try:
                box = shipments.choose(trial, NewShipment(site=site, **numbers))
            except OutOfStock:
                raise OutOfStock(
                    f"The depot has these kits for only {served:,} of the "
                    f"{len(order.sites):,} sites, so none were sent."
                ) from None
        else:
            place = site if order.source == "on_shelf" else None
            new = KitOrder(**numbers, expires=order.expires, site=place)
            box = _generated(trial, caller, new, order)
        if order.source == "new" and box[0].quarantined:
            raise invalid("batch", "is in quarantine")
        if order.source != "on_shelf":
            shipments.ship(trial, caller, site, box, order)
    return [] if order.source == "depot" else [*like_withdrawn(trial, [order.batch])]
