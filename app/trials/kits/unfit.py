"""Warns of kits that have been named for a patient, and must not be handed over now."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date

from sqlalchemy import (
    func,
    select,
)

from app.audit import chain
from app.events.dispensing import KitGiven, KitHandedOver
from app.events.event import parse
from app.events.kits import Kit, KitsQuarantined, KitStatus, KitsWithdrawn
from app.events.lifecycle import ProtocolVersioned
from app.events.patients import MANUAL
from app.protocol.time_zones import local_time
from app.storage.statements import is_among
from app.storage.tables import events, kits
from app.trials.kits import repository, stock
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import Trial

_STOPPED_KIT = "it was handed over by mistake, and dosing with it is stopped."
_STOPPED = "dosing is stopped for this patient."


def kit_warnings(
    trial: Trial, patients: Sequence[Patient], *, sees_arms: bool = False
) -> Mapping[int, dict[str, str]]:
    """By each patient's `event` and then by code, for kits that must not be handed over now.

    Nothing records the handing over, so a kit that is named again may still be on the shelf.
    """
    warnings = defaultdict[int, dict[str, str]](dict)
    if not (codes := [code for patient in patients for code in patient.kits or ()]):
        return warnings
    found = {kit.code: kit for kit in repository.listed(trial, repository.among(codes))}
    moment = stock.now(trial)
    for patient in patients:
        today = stock.day_at(trial, patient.current_site, moment)
        is_stopped = trial.dosing_stops.covers(patient.current_site, patient.arm)
        for kit in (found[code] for code in patient.kits or ()):
            if patient.status == PatientStatus.ENROLLED and is_stopped:
                warnings[patient.event][kit.code] = f"Do not hand over kit {kit.code}: {_STOPPED}"
                continue
            is_theirs = patient.status == PatientStatus.ENROLLED and kit.may_be_with(patient.event)
            if is_theirs and kit.arm in trial.dosing_stops.arms:
                warnings[patient.event][kit.code] = f"Take kit {kit.code} back: {_STOPPED_KIT}"
                continue
            if not is_theirs or kit.status == KitStatus.REPLACED:
                is_in_doubt = True
            elif trial.is_blinded and not sees_arms:
                is_in_doubt = _any_went_out_of_use(trial, kit, patient, today)
            else:
                is_in_doubt = not kit.is_sound(today)
            doubts = [_ruled_out(trial, kit, patient, sees_arms)] if is_theirs else []
            doubts += [not_to_give(kit.code)] if is_in_doubt or kit.storage_in_doubt else []
            if any(doubts):
                warnings[patient.event][kit.code] = " ".join(filter(None, doubts))
    return warnings


def _ruled_out(trial: Trial, kit: Kit, patient: Patient, sees_arms: bool) -> str | None:
    """Only a kit that a person chose can hold an arm that its patient must not have."""
    if not patient.unavailable_arms:
        return None
    if sees_arms or not trial.is_blinded:
        is_wrong = kit.arm in patient.unavailable_arms
        return f"Take kit {kit.code} back: its arm is ruled out for them." if is_wrong else None
    who = {"site": patient.site_id, "sequence": patient.sequence}
    by_hand = [event.kit for event in chain.find(trial.db, trial.id, KitHandedOver, **who)]
    if kit.code in by_hand or (patient.basis == MANUAL and kit.given_in == patient.event):
        return (
            f"Kit {kit.code} was recorded by hand, and some arms are ruled out for this patient. "
            "Unless the pharmacist has checked it, give no more from it."
        )
    return None


def latest_kits(trial: Trial, each_patients: Sequence[Sequence[str]]) -> set[str]:
    """From each patient's kits, the last and any that were named together with it.

    A replacement takes the place of the kit that it replaces.
    """
    found = repository.listed(trial, repository.among([c for own in each_patients for c in own]))
    named_in = {kit.code: kit.given_in or kit.code for kit in found}
    replaced = set()
    later = select(events.c.body).where(
        events.c.chain == trial.id,
        events.c.type == KitGiven.type,
        is_among(events.c.number, (kit.given_in for kit in found if kit.given_in)),
    )
    for body in trial.db.scalars(later.order_by(events.c.number)):
        given = KitGiven.from_data(parse(body)["data"])
        if given.replaces and given.replaces in named_in:
            named_in[given.kit] = named_in[given.replaces]
            replaced.add(given.replaces)
    latest = {code for own in each_patients for code in own if named_in[code] == named_in[own[-1]]}
    return latest - replaced


def to_take_back(trial: Trial, patient: Patient) -> list[str]:
    """The kits of stopped arms that a patient whose own dosing goes on was handed by mistake."""
    stops = trial.dosing_stops
    if not stops.arms or patient.arm in stops.arms or patient.status != PatientStatus.ENROLLED:
        return []
    held = repository.listed(trial, kits.c.holder == patient.event, kits.c.arm.in_(stops.arms))
    return [kit.code for kit in held if kit.may_be_with(patient.event)]


def _any_went_out_of_use(trial: Trial, kit: Kit, holder: Patient, today: date) -> bool:
    """Whether any kit of this one's site has expired or been withdrawn or held since it was given.

    A batch or an expiry may go with an arm, so naming just the kits affected would sort the
    site's patients into arms.
    """
    assert kit.site_id
    assert kit.given_in
    there = select(kits.c.code).where(kits.c.trial_id == trial.id, kits.c.site_id == kit.site_id)
    if kit.given_in == holder.event and holder.basis == MANUAL:
        # A person chose it, so it may have been unusable even then.
        return trial.db.scalar(there.where(~stock.is_sound(today)).limit(1)) is not None
    expired = there.with_only_columns(func.max(kits.c.expires)).where(kits.c.expires < today)
    last_expiry = trial.db.scalar(expired)
    if last_expiry and last_expiry >= _day_of_event(trial, kit.given_in, kit.site_id):
        return True
    for kind, flag in ((KitsWithdrawn, kits.c.withdrawn), (KitsQuarantined, kits.c.quarantined)):
        if blocked := set(trial.db.scalars(there.where(flag))):
            since = chain.find(trial.db, trial.id, kind, after=kit.given_in)
            if any(blocked.intersection(event.data()["codes"]) for event in since):
                return True
    return False


def _day_of_event(trial: Trial, number: int, site_id: str) -> date:
    """By the time zone that the site then had."""
    (stored,) = chain.read(trial.db, trial.id, after=number - 1, limit=1)
    (version,) = chain.find(trial.db, trial.id, ProtocolVersioned, before=number, limit=1)
    (site,) = (site for site in version.protocol["sites"] if site["id"] == site_id)
    return local_time(stored.event.stamp.time, site.get("time_zone")).date()


def not_to_give(code: str) -> str:
    """The same whatever the cause."""
    return (
        f"Do not hand over kit {code} now: it may no longer be fit for use. If the patient is "
        "still waiting for it, get a replacement. If they have it already, nothing changes "
        "unless the supplier tells you so."
    )
