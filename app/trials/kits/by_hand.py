"""Kits that a person chose, and not the service: in an outage, or by mistake."""

from app.access.roles import Caller
from app.events.kits import Kit, KitStatus
from app.protocol.fields import InvalidInput, invalid, required
from app.storage.store import Store
from app.trials.kits import dosing, repository, stock
from app.trials.kits.stock import Shelf, WrongArm
from app.trials.notices import wording
from app.trials.patients.repository import Patient
from app.trials.trial import LockedTrial, Trial, reading


def for_manual_allocation(
    trial: LockedTrial, caller: Caller, shelf: Shelf | None, arm: str, code: str | None
) -> list[str]:
    """A kit that was handed out is recorded even if it had expired: that is what happened."""
    if shelf is None:
        if code is not None:
            raise invalid("kit", "must be left out: this trial has no kits")
        return []
    if code is None:
        if trial.recovering_since:
            raise required("kit", "is required after a restore, or it could be given a second time")
        dosing.refuse_if_stopped(trial, shelf.site_id, arm)
        return shelf.take(trial, arm)
    kit = repository.find(trial, code)
    is_there = kit and kit.status in (KitStatus.AT_SITE, KitStatus.IN_TRANSIT)
    if kit is None or not is_there or kit.site_id != shelf.site_id:
        cause = "is not one of this site's unused kits"
        if kit and kit.could_be_handed_over(shelf.site_id):
            cause += "; if it was handed out all the same, leave out the arm"
        raise invalid("kit", cause)
    if kit.arm != arm:
        raise WrongArm(caller)
    tell_if_unfit(trial, kit, shelf.site_id)
    return [kit.code]


def handed_over(trial: Trial, site_id: str, code: str) -> Kit:
    """The kit that a site says it handed over. Nothing here depends on what it holds."""
    repository.refuse_unless_used(trial)
    kit = repository.find(trial, code)
    if kit is None or kit.site_id != trial.site(site_id).id:
        raise not_here(trial, site_id, code)
    if not kit.could_be_handed_over(site_id):
        raise invalid("kit", f"is recorded as {kit.status}; check each character")
    return kit


def not_here(trial: Trial, site_id: str, code: str) -> InvalidInput:
    is_meant = repository.among(repository.as_listed(trial, [code]))
    if repository.listed(trial, is_meant, repository.leaving(site_id)):
        cause = "is booked out to another site; have the supplier cancel that shipment first"
        return invalid("kit", cause)
    return invalid("kit", "is not a kit of this site; check each character")


def named_for(store: Store, trial_id: str, site_id: str, code: str) -> str | None:
    """To ask before a hand-over is recorded: the patient who has that kit on their record now."""
    with reading(store, trial_id) as trial:
        return known_here(repository.holder_of(trial, handed_over(trial, site_id, code)), site_id)


def returned_by(trial: Trial, site_id: str, code: str) -> str | None:
    kit = repository.find(trial, code)
    return known_here(repository.holder_of(trial, kit) if kit else None, site_id)


def known_here(patient: Patient | None, site_id: str) -> str | None:
    if patient is None:
        return None
    return patient.current_id if patient.current_site == site_id else "(now at another site)"


def displacement(patient_id: str) -> str:
    return (
        f"That kit is on record for patient {patient_id}, and will no longer count as theirs. "
        "Record what they were really handed, or get them a replacement."
    )


def tell_if_unfit(trial: LockedTrial, kit: Kit, site_id: str) -> None:
    if kit.status == KitStatus.DAMAGED or not kit.is_sound(
        stock.day_at(trial, site_id, stock.now(trial))
    ):
        unfit = "withdrawn" if kit.withdrawn else "damaged, quarantined or expired"
        trial.notify(wording.withdrawn_kit_given(trial, site_id, unfit))
