"""The site's side: confirming shipments, further kits and damage. No reply depends on an arm."""

from typing import Any

from app.access.roles import Caller
from app.audit import chain
from app.events.kits import KitDamaged, KitGiven, KitsReceived, KitStatus
from app.http.problems import NotFound
from app.protocol.fields import Mistake, fold, invalid
from app.protocol.messages import coded
from app.storage.tables import kits
from app.trials.errors import WrongStatus
from app.trials.kits import listings, repository, stock
from app.trials.kits.schemas import Damage, FurtherKit, GivenKit, SiteStock
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import LockedTrial, Trial


def receive(
    trial: LockedTrial, caller: Caller, site_id: str, shipment: int, reason: str | None
) -> SiteStock:
    """A repeat changes nothing."""
    sent = repository.listed(
        trial, kits.c.site_id == trial.site(site_id).id, kits.c.shipment == shipment
    )
    if not sent:
        raise NotFound("shipment")
    if arrived := [kit.code for kit in sent if kit.status == KitStatus.IN_TRANSIT]:
        event = KitsReceived(site=site_id, shipment=shipment, count=len(arrived))
        trial.emit(caller, event, reason)
        repository.save(trial, arrived, status=KitStatus.AT_SITE)
        stock.note_gain(trial, site_id)
        coming = kits.c.site_id == site_id, kits.c.status == KitStatus.IN_TRANSIT
        if not repository.listed(trial, *coming):
            stock.note_last_arrival(trial, site_id)
    return listings.totals(trial, [site_id])[0]


def report_damage(trial: LockedTrial, caller: Caller, site_id: str, request: Damage) -> SiteStock:
    """Also for a kit that is lost, or missing from its shipment. It is never given after this."""
    repository.refuse_unless_used(trial)
    kit = repository.find(trial, request.kit)
    # A transferred patient brings their kits with them.
    places = {kit.site_id, *repository.holders_sites(trial, [kit.code]).values()} if kit else set()
    if trial.site(site_id).id not in places or kit is None:
        raise invalid("kit", "is not a kit of this site; check each character")
    if kit.status != KitStatus.DAMAGED:
        elsewhere = None if kit.site_id == site_id else site_id
        event = KitDamaged(site=kit.site_id or site_id, kit=kit.code, at_site=elsewhere)
        trial.emit(caller, event, request.reason)
        repository.save(trial, [kit.code], status=KitStatus.DAMAGED)
        stock.note_loss(trial, site_id)
    return listings.totals(trial, [site_id])[0]


def give_further(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: FurtherKit
) -> tuple[GivenKit, bool]:
    """A kit of the patient's arm, open or closed, and whether it was given just now."""
    patient = patients.get(trial, site_id, patient_id)
    repository.refuse_unless_used(trial)
    patient.refuse_if_void()
    held = {fold(code): code for code in patient.kits or ()}
    replaces = held.get(fold(request.replaces or ""))
    if request.replaces and not replaces:
        raise invalid("replaces", "is not one of this patient's kits")
    told: dict[str, Any] = {
        "patient_id": patient.current_id,
        "rehearsal": trial.protocol.rehearsal,
    }
    if earlier := _given_before(trial, patient, replaces, request.request_id):
        warning = stock.kit_warnings(trial, [patient]).get(earlier)
        return GivenKit(kit=earlier, replaces=replaces, kit_warning=warning, **told), False
    if patient.status != PatientStatus.ENROLLED:
        raise WrongStatus("The patient has been withdrawn, and gets no more kits.")

    # Expiry is judged at the very time that the event will state.
    head = trial.head()
    trial.refuse_if_locked(KitGiven)
    kit = stock.Shelf(trial, site_id, head.now).take(trial, patient.arm)
    event = KitGiven(**patient.reference, kit=kit, replaces=replaces, request_id=request.request_id)
    trial.emit(caller, event, request.reason, head)
    repository.save(trial, [kit], status=KitStatus.GIVEN, given_in=event.stamp.number)
    if replaces and (old := repository.find(trial, replaces)) and old.status == KitStatus.GIVEN:
        repository.save(trial, [replaces], status=KitStatus.REPLACED)
    patients.save(trial, patient, kits=[*held.values(), kit])
    return GivenKit(kit=kit, replaces=replaces, **told), True


def _given_before(
    trial: Trial, patient: Patient, replaces: str | None, request_id: str | None
) -> str | None:
    """A kit is replaced once, and a request that has a name is met once."""
    for given in chain.find(
        trial.db, trial.id, KitGiven, site=patient.site_id, sequence=patient.sequence
    ):
        is_same_request = request_id is not None and given.request_id == request_id
        if is_same_request and given.replaces != replaces:
            why = "<was used for another request|was sent with other choices; open the page again>"
            raise WrongStatus(mistakes=[Mistake("request_id", coded("conflict", why))])
        if is_same_request:
            return given.kit
        if replaces and given.replaces == replaces:
            if given.kit in stock.kit_warnings(trial, [patient]):
                cause = f"has been replaced by {given.kit}, which must not be handed over now"
                raise WrongStatus(mistakes=[Mistake("replaces", f"{cause}; replace that kit")])
            return given.kit
    return None
