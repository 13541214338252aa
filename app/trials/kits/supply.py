"""The supplier's side: listing kits, and sending them to sites."""

import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

from sqlalchemy import func, insert, select

from app.access.roles import Caller
from app.events import kits as events
from app.events.kits import Kit, KitDetails, KitsCompleted, KitsSent, KitStatus
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, refuse, shorten
from app.protocol.variables import read_label
from app.storage.tables import kits
from app.trials.errors import OutOfStock
from app.trials.kits import codes, repository, stock
from app.trials.kits.recalls import codes_in_words, like_withdrawn, withdrawn_batches
from app.trials.kits.schemas import (
    MOST_KITS,
    KitOrder,
    KitsAdded,
    KitUpload,
    KitView,
    NewKit,
    NewShipment,
    PackedShipment,
    Quantities,
    StockOrder,
)
from app.trials.notices import wording
from app.trials.trial import LockedTrial, Trial

_NO_SITE = "is not one of the trial's sites"
_ONE_ARM = (
    "These kits are all of one arm. The site could guess that, and perhaps which arm, and so "
    "unblind every patient who gets one. Put kits of other arms in the same box."
)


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


def generate(trial: LockedTrial, caller: Caller, request: KitOrder) -> KitsAdded:
    repository.refuse_unless_used(trial)
    wanted = _wanted(trial, request, request.new_arm)
    arms = [arm for arm, count in wanted.items() for _ in range(count)]
    if request.site and not trial.protocol.site(request.site):
        raise invalid("site", _NO_SITE)
    if request.batch and fold(request.batch) in withdrawn_batches(trial):
        raise invalid("batch", "has been withdrawn")
    new = [
        Kit.new(code, arm, request.batch, request.expires, request.site)
        for code, arm in zip(codes.fresh(repository.keys(trial), len(arms)), arms, strict=True)
    ]
    new.sort(key=lambda kit: fold(kit.code))
    _add(trial, caller, new, request.reason)
    views = list(map(KitView.of, new))
    warnings = [*_expiry_warnings(trial, new), *like_withdrawn(trial, [request.batch])]
    return KitsAdded(added=len(new), unchanged=0, kits=views, warnings=warnings)


def send(
    trial: LockedTrial, caller: Caller, request: NewShipment, *, must_mix: bool = False
) -> PackedShipment:
    """The kits are not usable until the site confirms that they have arrived.

    In a blinded trial, a shipment of one arm gets a warning or, with `must_mix`, is refused.
    """
    repository.refuse_unless_used(trial)
    if not trial.protocol.site(request.site):
        raise invalid("site", _NO_SITE)
    day = stock.day_at(trial, request.site, stock.now(trial))
    depot = repository.listed(trial, kits.c.status == KitStatus.IN_DEPOT, stock.is_sound(day))
    if request.codes:
        chosen = repository.named(depot, request.codes, "is not a usable kit in the depot")
    else:
        chosen = _picked(trial, depot, request)
    is_one_arm = trial.is_blinded and len({kit.arm for kit in chosen}) == 1
    if is_one_arm and must_mix:
        raise invalid("one_arm", _ONE_ARM)
    packed = sorted({kit.code for kit in chosen}, key=fold)
    last = trial.db.scalar(select(func.max(kits.c.shipment)).where(kits.c.trial_id == trial.id))
    sent = KitsSent(shipment=(last or 0) + 1, site=request.site, count=len(packed), codes=packed)
    trial.emit(caller, sent, request.reason)
    where = {"site_id": sent.site, "shipment": sent.shipment}
    repository.save(trial, packed, status=KitStatus.IN_TRANSIT, **where)
    trial.notify(wording.kits_sent(trial, sent.site, sent.shipment, sent.count))
    return PackedShipment(**sent.data(), warnings=[_ONE_ARM] if is_one_arm else [])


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
        except InvalidInput as error:
            mistakes += error.mistakes
            continue
        if old := known.get(key):
            kit = replace(old, batch=old.batch or each.batch, expires=old.expires or each.expires)
        else:
            kit = Kit.new(each.code, arm, each.batch, each.expires, each.site)
        is_recalled = fold(kit.batch or "") in withdrawn
        if each.site and not trial.protocol.site(each.site):
            mistakes.append(Mistake(f"{at}.site", _NO_SITE))
        elif key in found and (
            not old or found[key] != replace(kit, withdrawn=found[key].withdrawn)
        ):
            mistakes.append(Mistake(f"{at}.code", f"'{each.code}' is in this list twice"))
        elif differing := _differences(kit, each, arm):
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


def _differences(kit: Kit, sent: NewKit, arm: str) -> str:
    """What a list says of a kit that the record contradicts. A gap contradicts nothing."""
    pairs = {
        "arm": (arm, kit.arm),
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
    if undated := sum(kit.expires is None for kit in both):
        yield (
            f"No expiry is listed for {undated:,} of them, so nothing will stop those from being "
            "given once they have expired. To fill it in, list them again with their expiry."
        )


def _add(trial: LockedTrial, caller: Caller, new: Sequence[Kit], reason: str | None) -> None:
    if not new:
        return
    ahead = sorted({kit.arm for kit in new} - set(trial.protocol.arms))
    entries = [kit.as_listed() for kit in new]
    trial.emit(
        caller, events.KitsAdded(count=len(new), kits=entries, new_arms=ahead or None), reason
    )
    rows = [{"trial_id": trial.id, "key": fold(kit.code), **vars(kit)} for kit in new]
    trial.db.execute(insert(kits), rows)
    for site_id in {kit.site_id for kit in new if kit.site_id}:
        stock.note_gain(trial, site_id)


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
    alike = defaultdict(list)
    for kit in completed:
        alike[kit.batch, kit.expires, kit.withdrawn].append(kit.code)
    for (batch, expires, withdrawn), those in alike.items():
        repository.save(trial, those, batch=batch, expires=expires, withdrawn=withdrawn)
    for site_id in sorted({kit.site_id for kit in completed if kit.site_id}):
        stock.note_loss(trial, site_id)


def _wanted(trial: Trial, request: Quantities, new_arm: str | None = None) -> dict[str, int]:
    arms = repository.arms(trial, new_arm)
    wanted = dict.fromkeys([*trial.protocol.open_arms, *filter(None, [new_arm])], request.per_arm)
    for name, count in request.counts.items():
        wanted[read_label(f"counts.{shorten(name)}", name, arms)] = count
    if not 0 < sum(wanted.values()) <= MOST_KITS:
        raise invalid("per_arm", f"must come to between 1 and {MOST_KITS:,} kits in all")
    return wanted


def _picked(trial: Trial, depot: list[Kit], request: NewShipment) -> list[Kit]:
    """The first to expire go first, and otherwise any."""
    depot = [k for k in depot if not request.batch or fold(k.batch or "") == fold(request.batch)]
    secrets.SystemRandom().shuffle(depot)
    depot.sort(key=lambda kit: kit.expires or date.max)
    picked = []
    for arm, count in _wanted(trial, request).items():
        own = [kit for kit in depot if kit.arm == arm]
        if len(own) < count:
            raise OutOfStock(f"The depot has {len(own):,} usable kits of {arm}, not {count:,}.")
        picked += own[:count]
    return picked


def stock_sites(trial: LockedTrial, caller: Caller, order: StockOrder) -> list[str]:
    """Every site gets its kits, or none does. Gives any warning about their batch."""
    if trial.is_blinded and sum(map(bool, order.counts.values())) < 2:
        raise invalid("per_arm", "must mix the arms, or a site could guess what its kits hold")
    days = stock.days(trial)
    if order.expires and any(order.expires < days.get(s, days[None]) for s in order.sites):
        raise invalid("expires", "has passed, so the kits could never be given")
    for served, site in enumerate(order.sites):
        if order.source == "depot":
            shipment = NewShipment(site=site, counts=order.counts, batch=order.batch)
            try:
                send(trial, caller, shipment)
            except OutOfStock:
                raise OutOfStock(
                    f"The depot has these kits for only {served:,} of the "
                    f"{len(order.sites):,} sites, so none were sent."
                ) from None
            continue
        place = site if order.source == "on_shelf" else None
        new = KitOrder(counts=order.counts, batch=order.batch, expires=order.expires, site=place)
        added = generate(trial, caller, new)
        if place is None:
            send(trial, caller, NewShipment(site=site, codes=[kit.code for kit in added.kits]))
    return [] if order.source == "depot" else [*like_withdrawn(trial, [order.batch])]
