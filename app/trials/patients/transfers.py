"""Hands a patient's care to another site: at once, or when that site accepts.

The patient goes on counting where they were randomized. Until an offer is accepted, the other site
learns only the patient's id, and the first site keeps their record and emergency unblinding.
"""

import secrets
from dataclasses import replace
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from app.access.roles import Caller
from app.audit import chain
from app.events.patients import (
    OfferEnded,
    OpenOffer,
    PatientTransferred,
    Scope,
    TransferCancelled,
    TransferDeclined,
    TransferOffered,
)
from app.http.problems import Forbidden, NotFound
from app.http.schemas import example
from app.protocol.fields import Document, Identifier, Mistake, Text, invalid, optional
from app.protocol.protocol import Protocol
from app.protocol.status import Status
from app.protocol.wording import listed
from app.storage.tables import patients as patients_table
from app.trials.errors import WrongStatus
from app.trials.notices import wording
from app.trials.patients import identity
from app.trials.patients import repository as patients
from app.trials.patients.repository import FIRST_ARRIVAL, Patient
from app.trials.patients.schemas import PatientIdText, Transfer, Transferred
from app.trials.trial import LockedTrial, Trial

OfferStatus = Literal["waiting", "accepted", "declined", "cancelled", "lapsed"]
_ENDINGS: dict[type, OfferStatus] = {
    PatientTransferred: "accepted",
    TransferDeclined: "declined",
    TransferCancelled: "cancelled",
}
_TAKES_PATIENTS = (Status.ACTIVE, Status.PAUSED)


class OfferRequest(Document):
    model_config = example(site="centre-1", reason="Moved house")

    site: Identifier = Field(description="The site that is asked to take over the patient's care.")
    reason: Text


class Acceptance(Document):
    model_config = example(reason="Agreed with their first site")

    patient_id: PatientIdText | None = Field(
        default=None, description="A new id, if theirs is another patient's here."
    )
    reason: Text


class TransferOffer(BaseModel):
    id: str
    status: OfferStatus = Field(
        description="It has `lapsed` if the patient was voided, or transferred without it."
    )
    patient_id: str = Field(description="At the first site or, once accepted, at the new one.")
    from_site: str
    from_site_name: str
    to_site: str
    to_site_name: str
    offered_at: datetime
    offered_by: str
    warning: str | None = optional(
        description="If the new site lacks an arm, or dosing is stopped at only one. Show it."
    )


class Destination(BaseModel):
    id: str
    name: str


class Transfers(BaseModel):
    incoming: list[TransferOffer] = Field(description="For this site to accept or decline.")
    outgoing: list[TransferOffer] = Field(description="This site may still cancel them.")
    destinations: list[Destination] = Field(description="The other sites that take patients.")


def transfer(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: Transfer
) -> Transferred:
    """At once. Any offer of the patient lapses."""
    patient = patients.holder(trial, site_id, patient_id)
    if patient is None or not patient.is_known_as(site_id, patient_id):
        is_repeat = patient and patient.is_known_as(request.site, request.patient_id or patient_id)
        if patient is None or not is_repeat or request.site == site_id:
            raise NotFound("patient")
    else:
        patient = _move(trial, caller, patient, request)
    return Transferred.of(patient, _warning(trial, patient, site_id, request.site))


def offer(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: OfferRequest
) -> tuple[TransferOffer, bool]:
    """The offer, and whether it was made just now."""
    patient = patients.get(trial, site_id, patient_id)
    _refuse_unless_movable(trial, patient, request.site)
    if earlier := patient.transfer_offer:
        if earlier["to_site"] != request.site:
            name = trial.protocol.site_name(earlier["to_site"])
            raise WrongStatus(f"The patient is already offered to {name}. Cancel that first.")
        return _read(trial, patient, earlier["id"]), False
    made = OpenOffer(id=secrets.token_hex(8), to_site=request.site)
    event = TransferOffered(**patient.reference, to_site=request.site, offer=made["id"])
    trial.emit(caller, event, request.reason)
    view = _read(trial, patients.save(trial, patient, transfer_offer=made), made["id"])
    has_warning = bool(_lack_of_arms(trial, patient, event.to_site))
    trial.notify(wording.transfer_offered(trial, patient, event, has_warning=has_warning))
    return view, True


def accept(
    trial: LockedTrial, caller: Caller, site_id: str, offer_id: str, request: Acceptance
) -> TransferOffer:
    patient, view = _to_answer(trial, site_id, offer_id, "accepted")
    if view.status == "waiting":
        wanted = Transfer(site=site_id, patient_id=request.patient_id, reason=request.reason)
        patient = _move(trial, caller, patient, wanted, offer_id)
        _tell_of_answer(trial, view, "accepted")
    return _read(trial, patient, offer_id)


def end(
    trial: LockedTrial,
    caller: Caller,
    site_id: str,
    offer_id: str,
    kind: type[OfferEnded],
    reason: str,
) -> TransferOffer:
    """Decline an offer or cancel one. The patient stays where they are."""
    patient, view = _to_answer(trial, site_id, offer_id, _ENDINGS[kind])
    if view.status == "waiting":
        trial.emit(caller, kind(**patient.reference, to_site=view.to_site, offer=offer_id), reason)
        patient = patients.save(trial, patient, transfer_offer=None)
        _tell_of_answer(trial, view, _ENDINGS[kind])
    return _read(trial, patient, offer_id)


def at_site(trial: Trial, site_id: str) -> Transfers:
    trial.site(site_id)
    column = patients_table.c.transfer_offer
    is_theirs = (column["to_site"].as_string() == site_id) | patients.cared_for_at(site_id)
    waiting = [
        _read(trial, patient, patient.transfer_offer["id"])
        for patient in patients.in_order(trial, column.is_not(None), is_theirs)
        if patient.transfer_offer
    ]
    return Transfers(
        incoming=[each for each in waiting if each.to_site == site_id],
        outgoing=[each for each in waiting if each.from_site == site_id],
        destinations=[
            Destination(id=other, name=trial.protocol.site_name(other))
            for other, state in trial.site_states().items()
            if other != site_id and state.status in _TAKES_PATIENTS
        ],
    )


def _refuse_unless_movable(trial: Trial, patient: Patient, to_site: str) -> None:
    if patient.withdrawn_from == Scope.DATA:
        raise WrongStatus("The patient has withdrawn their data, so no other site may be given it.")
    patient.refuse_if_void()
    if to_site == patient.current_site or trial.protocol.site(to_site) is None:
        cause = "must be the id of another of the trial's sites, not its name; ask that site"
        raise invalid("site", cause)
    if (status := trial.site_state(to_site).status) not in _TAKES_PATIENTS:
        state = "closed" if status == Status.CLOSED else "not yet open"
        raise WrongStatus(mistakes=[Mistake("site", f"is {state}, and takes no patients")])


def _move(
    trial: LockedTrial,
    caller: Caller,
    patient: Patient,
    request: Transfer,
    offer_id: str | None = None,
) -> Patient:
    _refuse_unless_movable(trial, patient, request.site)
    event = PatientTransferred(**patient.reference, to_site=request.site, offer=offer_id)
    if request.patient_id not in (None, patient.current_id):
        identity.refuse_misfit(trial, patient, request.site, request.patient_id)
        event.before, event.after = patient.current_id, request.patient_id
    identity.claim(trial, patient, request.site, event.after or patient.current_id)
    trial.emit(caller, event, request.reason)
    of_dosing = _change_of_dosing(trial, patient.current_site, request.site)
    moved_to = None if request.site == patient.site_id else request.site
    patient = patients.save(
        trial,
        patient,
        moved_to=moved_to,
        arrival=moved_to and _latest_arrival(trial, moved_to),
        corrected_id=event.after or patient.corrected_id,
        transfer_offer=None,
    )
    has_warning = bool(_lack_of_arms(trial, patient, request.site))
    told = wording.transferred(trial, patient, event, has_warning=has_warning)
    trial.notify(replace(told, text=f"{told.text}\n{of_dosing}") if of_dosing else told)
    return patient


def _latest_arrival(trial: Trial, site_id: str) -> int:
    """Counted from the events, so that a number is not used again after someone has left."""
    moves = chain.find(trial.db, trial.id, PatientTransferred)
    return FIRST_ARRIVAL - 1 + sum(move.to_site == site_id for move in moves)


def _warning(trial: Trial, patient: Patient, from_site: str, to_site: str) -> str | None:
    said = _lack_of_arms(trial, patient, to_site), _change_of_dosing(trial, from_site, to_site)
    return " ".join(filter(None, said)) or None


def _change_of_dosing(trial: Trial, from_site: str, to_site: str) -> str | None:
    """A stop at one site is the same for every arm, so both sites may be told of it."""
    stopped = trial.dosing_stops.sites
    if (from_site in stopped) == (to_site in stopped):
        return None
    where, then = (to_site, "stops") if to_site in stopped else (from_site, "resumes")
    name = trial.protocol.site_name(where)
    return f"Dosing is stopped at {name}, so the move {then} this patient's."


def _lack_of_arms(trial: Trial, patient: Patient, to_site: str) -> str | None:
    """It follows from the arms that the patient could have had. Their own is never read."""
    ruled_out = patient.unavailable_arms or ()
    lacking = [arm for arm in trial.site(to_site).unavailable_arms if arm not in ruled_out]
    if lacking:
        then = chain.protocol_versions(trial.db, trial.id)[: patient.protocol_version][-1]
        lacking = [arm for arm in lacking if arm in Protocol.model_validate(then.protocol).arms]
    if not lacking:
        return None
    return (
        f"{trial.protocol.site_name(to_site)} cannot give {listed(lacking, 'or')}, which this "
        "patient could have been allocated. This warning is the same whichever arm they are on. "
        "Ask the trial's manager how their treatment is to go on."
    )


def _to_answer(
    trial: Trial, site_id: str, offer_id: str, answer: OfferStatus
) -> tuple[Patient, TransferOffer]:
    """Refuses unless the offer awaits this site's answer, or has had that very answer."""
    for made in chain.find(trial.db, trial.id, TransferOffered):
        if made.offer == offer_id and site_id in (made.at_site or made.site, made.to_site):
            break
    else:
        raise NotFound("transfer")
    if (site_id == made.to_site) == (answer == "cancelled"):
        raise Forbidden("The first site cancels a transfer, and the other accepts or declines it.")
    column = patients_table.c
    (patient,) = patients.in_order(
        trial, column.site_id == made.site, column.sequence == made.sequence
    )
    view = _read(trial, patient, offer_id)
    if view.status == "lapsed":
        raise WrongStatus("This transfer has lapsed: the patient was voided, or has moved.")
    if view.status not in ("waiting", answer):
        raise WrongStatus(f"This transfer has already been {view.status}.")
    return patient, view


def _read(trial: Trial, patient: Patient, offer_id: str) -> TransferOffer:
    about = chain.read(trial.db, trial.id, site=patient.site_id, sequence=patient.sequence)
    made, *ending = (e for each in about if getattr(e := each.event, "offer", None) == offer_id)
    assert isinstance(made, TransferOffered)
    status: OfferStatus = _ENDINGS[type(ending[0])] if ending else "lapsed"
    patient_id, from_site = made.patient_id, made.at_site or made.site
    if patient.transfer_offer and patient.transfer_offer["id"] == offer_id:
        status, patient_id = "waiting", patient.current_id
    elif ending and isinstance(move := ending[0], PatientTransferred):
        patient_id = move.after or move.patient_id
    return TransferOffer(
        id=offer_id,
        status=status,
        patient_id=patient_id,
        from_site=from_site,
        from_site_name=trial.protocol.site_name(from_site),
        to_site=made.to_site,
        to_site_name=trial.protocol.site_name(made.to_site),
        offered_at=made.stamp.time,
        offered_by=made.stamp.actor.name,
        warning=_warning(trial, patient, from_site, made.to_site),
    )


def _tell_of_answer(trial: LockedTrial, view: TransferOffer, answer: OfferStatus) -> None:
    trial.notify(
        wording.transfer_answered(
            trial, view.id, view.patient_id, view.from_site, view.to_site, answer
        )
    )
