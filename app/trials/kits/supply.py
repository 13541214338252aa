"""The supplier's side: listing kits, sending them to sites, and withdrawing them."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from sqlalchemy import func, insert, select

from app.access.roles import Caller
from app.audit import chain
from app.audit.events import EventType
from app.audit.kit_state import Kit, KitStatus
from app.integrations import notices
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, refuse, shorten
from app.protocol.variables import read_label
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.errors import OutOfStock
from app.trials.kits import codes, queries, stock
from app.trials.kits.requests import (
    MOST_KITS,
    KitOrder,
    KitUpload,
    NewKit,
    NewShipment,
    Quantities,
    Withdrawal,
)
from app.trials.kits.views import KitsAdded, KitsWithdrawn, KitView, PackedShipment
from app.trials.notices import wording
from app.trials.trial import Trial, changing

_NO_SITE = "is not one of the trial's sites"
_ONE_ARM = (
    "These kits are all of one arm. The site could guess that, and perhaps which arm, and so "
    "unblind every patient who gets one. Put kits of other arms in the same box."
)


def upload(store: Store, caller: Caller, trial_id: str, request: KitUpload) -> KitsAdded:
    """All or nothing. A kit that is listed again with the same details changes nothing."""
    with changing(store, trial_id) as trial:
        queries.refuse_unless_used(trial)
        new = _new(trial, request.kits, queries.arms(trial, request.new_arm))
        warnings = list(codes.giveaways(new)) if trial.is_blinded else []
        unchanged = len(request.kits) - len(new)
        return _add(trial, caller, new, request.reason, unchanged, warnings)


def generate(store: Store, caller: Caller, trial_id: str, request: KitOrder) -> KitsAdded:
    with changing(store, trial_id) as trial:
        queries.refuse_unless_used(trial)
        wanted = _wanted(trial, request, request.new_arm)
        arms = [arm for arm, count in wanted.items() for _ in range(count)]
        if request.site and not trial.protocol.site(request.site):
            raise invalid("site", _NO_SITE)
        if request.batch and fold(request.batch) in _withdrawn_batches(trial):
            raise invalid("batch", "has been withdrawn")
        taken = set(trial.db.scalars(select(kits.c.key).where(kits.c.trial_id == trial.id)))
        packing = request.model_dump(mode="json", include={"batch", "expires", "site"})
        new = [
            Kit.listed({"code": code, "arm": arm, **packing})
            for code, arm in zip(codes.fresh(taken, len(arms)), arms, strict=True)
        ]
        return _add(trial, caller, new, request.reason, 0, [])


def send(
    store: Store, caller: Caller, trial_id: str, request: NewShipment, *, must_mix: bool = False
) -> PackedShipment:
    """The kits are not usable until the site confirms that they have arrived.

    In a blinded trial, a shipment of one arm gets a warning or, with `must_mix`, is refused.
    """
    with changing(store, trial_id) as trial:
        queries.refuse_unless_used(trial)
        if not trial.protocol.site(request.site):
            raise invalid("site", _NO_SITE)
        day = stock.day_at(trial, request.site, stock.now(trial))
        depot = queries.listed(trial, kits.c.status == KitStatus.IN_DEPOT, stock.is_sound(day))
        chosen = _named(depot, request.codes) if request.codes else _picked(trial, depot, request)
        is_one_arm = trial.is_blinded and len({kit.arm for kit in chosen}) == 1
        if is_one_arm and must_mix:
            raise invalid("one_arm", _ONE_ARM)
        packed = sorted({kit.code for kit in chosen}, key=fold)
        last = trial.db.scalar(select(func.max(kits.c.shipment)).where(kits.c.trial_id == trial.id))
        sent = PackedShipment(
            shipment=(last or 0) + 1,
            site=request.site,
            count=len(packed),
            codes=packed,
            warnings=[_ONE_ARM] * is_one_arm,
        )
        data = sent.model_dump(exclude={"warnings"})
        trial.record(caller, EventType.KITS_SENT, data, request.reason)
        where = {"site_id": sent.site, "shipment": sent.shipment}
        queries.save(trial, packed, status=KitStatus.IN_TRANSIT, **where)
        notice = wording.kits_sent(trial, sent.site, sent.shipment, sent.count)
        notices.post(trial.db, store.outbound, notice)
        return sent


def withdraw(store: Store, caller: Caller, trial_id: str, request: Withdrawal) -> KitsWithdrawn:
    """None of them is given from now on, wherever it is."""
    with changing(store, trial_id) as trial:
        queries.refuse_unless_used(trial)
        if request.batch:
            batch = fold(request.batch)
            found = [kit for kit in queries.listed(trial) if fold(kit.batch or "") == batch]
            if not found:
                raise invalid("batch", "is not the batch of any kit")
        else:
            found = queries.listed(trial, queries.among(request.codes))
            _named(found, request.codes, "is not a kit of this trial")
        if new := [kit.code for kit in found if not kit.withdrawn]:
            data = {"batch": request.batch, "codes": new}
            trial.record(caller, EventType.KITS_WITHDRAWN, data, request.reason)
            queries.save(trial, new, withdrawn=True)
            for site_id in sorted({kit.site_id for kit in found if kit.site_id}):
                stock.note_loss(store, trial, site_id)
        given = [replace(kit, withdrawn=True) for kit in found if kit.status == KitStatus.GIVEN]
        return KitsWithdrawn(count=len(found), already_given=list(map(KitView.of, given)))


def _new(trial: Trial, sent: Sequence[NewKit], arms: list[str]) -> list[Kit]:
    listed = queries.listed(trial, queries.among([each.code for each in sent]))
    known, new = {fold(kit.code): kit for kit in listed}, dict[str, Kit]()
    mistakes, withdrawn = list[Mistake](), _withdrawn_batches(trial)
    for i, each in enumerate(sent):
        at, key = f"kits[{i}]", fold(each.code)
        try:
            arm = read_label(f"{at}.arm", each.arm, arms)
        except InvalidInput as error:
            mistakes += error.mistakes
            continue
        if each.site and not trial.protocol.site(each.site):
            mistakes.append(Mistake(f"{at}.site", _NO_SITE))
        elif key in new:
            mistakes.append(Mistake(f"{at}.code", f"'{each.code}' is in this list twice"))
        elif old := known.get(key):
            details = arm, each.batch, each.expires, each.site or old.site_id
            if details != (old.arm, old.batch, old.expires, old.site_id):
                message = f"'{each.code}' is listed already, with other details"
                mistakes.append(Mistake(f"{at}.code", message))
        elif each.batch and fold(each.batch) in withdrawn:
            mistakes.append(Mistake(f"{at}.batch", "has been withdrawn"))
        else:
            new[key] = Kit.listed({**each.model_dump(mode="json"), "arm": arm})
    refuse(mistakes)
    return list(new.values())


def _add(
    trial: Trial,
    caller: Caller,
    new: list[Kit],
    reason: str | None,
    unchanged: int,
    warnings: list[str],
) -> KitsAdded:
    new = sorted(new, key=lambda kit: fold(kit.code))
    views = list(map(KitView.of, new))
    if new:
        packing = {"code", "arm", "batch", "expires", "site"}
        entries = [view.model_dump(mode="json", include=packing) for view in views]
        data = {"count": len(new), "kits": entries}
        if ahead := sorted({kit.arm for kit in new} - set(trial.protocol.arms)):
            data["new_arms"] = ahead
        trial.record(caller, EventType.KITS_ADDED, data, reason)
        rows = [{"trial_id": trial.id, "key": fold(kit.code), **vars(kit)} for kit in new]
        trial.db.execute(insert(kits), rows)
        for site_id in {kit.site_id for kit in new if kit.site_id}:
            stock.note_gain(trial, site_id)
        today = stock.now(trial).date()
        if expired := sum(not kit.is_sound(today) for kit in new):
            warnings = [*warnings, f"Already expired, and so never given: {expired:,} of them."]
    return KitsAdded(added=len(new), unchanged=unchanged, kits=views, warnings=warnings)


def _withdrawn_batches(trial: Trial) -> set[str]:
    """Those withdrawn by name. Losing some kits of a batch does not condemn it."""
    events = chain.read(trial.db, trial.id, types=[EventType.KITS_WITHDRAWN])
    return {fold(batch) for event in events if (batch := event.content["data"]["batch"])}


def _wanted(trial: Trial, request: Quantities, new_arm: str | None = None) -> dict[str, int]:
    arms = queries.arms(trial, new_arm)
    wanted = dict.fromkeys([*trial.protocol.open_arms, *filter(None, [new_arm])], request.per_arm)
    for name, count in request.counts.items():
        wanted[read_label(f"counts.{shorten(name)}", name, arms)] = count
    if not 0 < sum(wanted.values()) <= MOST_KITS:
        raise invalid("per_arm", f"must come to between 1 and {MOST_KITS:,} kits in all")
    return wanted


def _named(
    among: Sequence[Kit], names: Sequence[str], cause: str = "is not a usable kit in the depot"
) -> list[Kit]:
    by_key = {fold(kit.code): kit for kit in among}
    refuse(
        Mistake(f"codes[{i}]", f"'{code}' {cause}")
        for i, code in enumerate(names)
        if fold(code) not in by_key
    )
    return [by_key[fold(code)] for code in names]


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
