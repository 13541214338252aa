"""The notices that a trial raises: who gets each, and what it says."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Any

from app.access.people import Person
from app.access.roles import Caller, Role
from app.access.tokens import TokenView
from app.events.access import Approvable, ApprovalRequest, role_at
from app.events.dispensing import DosingChanged
from app.events.emergencies import CodeBreak, CodeBreakFileMade, break_in_words
from app.events.event import Actor, Event, timestamp
from app.events.patients import MANUAL, PatientUnblinded, TransferOffered
from app.formats.numbers import plural
from app.integrations.notices import Notice, NoticeType
from app.protocol.caps import Cap
from app.protocol.status import Status
from app.protocol.supply import DosingStops
from app.protocol.time_zones import local_time
from app.trials.patients.repository import Patient
from app.trials.trial import Trial

_SEE_PATIENTS = (Role.ADMIN, Role.SITE, Role.PHARMACIST, Role.MONITOR, Role.STATISTICIAN)
_AT_SITE = (Role.SITE, Role.PHARMACIST)
_MANAGE = (Role.ADMIN, Role.MONITOR)
_WORK_ON_IT = (*_SEE_PATIENTS, Role.SUPPLIER)
_CARE_GOES_ON = "Follow-up goes on, and so does any dosing that has not been stopped."
_LACKS_AN_ARM = (
    "\nThe new site lacks an arm that the patient could have been allocated. Ask the trial's "
    "manager how their treatment is to go on."
)


def notice(
    trial: Trial,
    kind: NoticeType,
    roles: tuple[Role, ...],
    site_id: str | None,
    subject: str,
    text: str,
    **data: Any,
) -> Notice:
    """Names the trial, and marks a rehearsal."""
    is_rehearsal = trial.protocol.rehearsal
    subject = f"[{trial.id}, rehearsal] {subject}" if is_rehearsal else f"[{trial.id}] {subject}"
    return Notice(
        kind, roles, trial.id, subject, text, site_id, {**data, "rehearsal": is_rehearsal}
    )


def randomized(trial: Trial, patient: Patient, event: Event) -> Notice:
    is_manual = patient.basis == MANUAL
    what = "allocated by hand" if is_manual else "randomized"
    made = {"manual": is_manual, "allocated_at": timestamp(patient.allocated_at)}
    return _about(trial, NoticeType.RANDOMIZED, patient, event, what, **made)


def unblinded(trial: Trial, patient: Patient, event: PatientUnblinded) -> Notice:
    told = _about(trial, NoticeType.UNBLINDED, patient, event, "unblinded in an emergency")
    if event.code_break:
        text = f"{told.text}\nIt was {break_in_words(event.code_break)}."
        return replace(told, text=text, data={**told.data, "code_break": event.code_break})
    if not event.no_investigator:
        return told
    text = f"{told.text}\nThe site had no named investigator, so any of its staff could unblind."
    return replace(told, text=text, data={**told.data, "no_investigator": True})


def voided(trial: Trial, patient: Patient, event: Event) -> Notice:
    return _about(trial, NoticeType.VOIDED, patient, event, "voided")


def transferred(trial: Trial, patient: Patient, event: Event, *, has_warning: bool) -> Notice:
    told = _about(trial, NoticeType.TRANSFERRED, patient, event, "received by transfer")
    return replace(told, text=told.text + _LACKS_AN_ARM) if has_warning else told


def transfer_offered(
    trial: Trial, patient: Patient, event: TransferOffered, *, has_warning: bool
) -> Notice:
    first, other = site_name(trial, patient.current_site), site_name(trial, event.to_site)
    subject = f"{first} asks {other} to take a patient"
    text = (
        f"{first} asks {other} to take over the care of patient {patient.current_id}. Accept or "
        f"decline under Patients. Until then, the patient stays with {first}."
    )
    text += _LACKS_AN_ARM if has_warning else ""
    kind, roles = NoticeType.TRANSFER_OFFERED, (Role.SITE, *_MANAGE)
    data = {"transfer": event.offer, "patient_id": patient.current_id}
    return notice(trial, kind, roles, event.to_site, subject, text, **data)


def transfer_answered(
    trial: Trial, offer_id: str, patient_id: str, from_site: str, to_site: str, answer: str
) -> Notice:
    """For the site that did not give the answer."""
    first, other = site_name(trial, from_site), site_name(trial, to_site)
    subject = f"A transfer from {first} to {other} was {answer}"
    outcome = f"is now in the care of {other}" if answer == "accepted" else f"stays with {first}"
    text = f"{subject}. Patient {patient_id} {outcome}."
    told = to_site if answer == "cancelled" else from_site
    data = {"transfer": offer_id, "patient_id": patient_id, "status": answer}
    roles = (Role.SITE, *_MANAGE)
    return notice(trial, NoticeType.TRANSFER_ANSWERED, roles, told, subject, text, **data)


def site_status(trial: Trial, site_id: str, before: str, after: Status) -> Notice:
    name = site_name(trial, site_id)
    if after == Status.ACTIVE:
        subject = f"{name} {'is open' if before == Status.DRAFT else 'has been resumed'}"
        is_waiting = trial.status != Status.ACTIVE
        more = "It can enrol once the trial is resumed." if is_waiting else "It may enrol patients."
    elif after == Status.PAUSED:
        subject, more = f"{name} is paused", f"It cannot enrol until it is resumed. {_CARE_GOES_ON}"
    else:
        subject = f"{name} is closed"
        more = "It will enrol no more patients, and is sent no more kits. Follow-up goes on."
    text, data = f"{subject}. {more}", {"status": str(after)}
    return notice(trial, NoticeType.SITE_STATUS, _WORK_ON_IT, site_id, subject, text, **data)


_TRIAL_NEWS = {
    "paused": ("The trial is paused", f"No site can enrol until it is resumed. {_CARE_GOES_ON}"),
    "active": ("The trial has been resumed", "Each site that is itself open may enrol again."),
    "closed": ("Enrolment has ended", f"No site will enrol another patient. {_CARE_GOES_ON}"),
    "locked": (
        "The trial is locked",
        "It takes no more responses or corrections, and gives no more kits. "
        "Emergency unblinding goes on.",
    ),
    "unlocked": ("The trial is unlocked", "It takes responses and corrections again."),
    "released": (
        "The allocations are released",
        "Each site now finds the arms of its own patients under Arms.",
    ),
}


def trial_status(trial: Trial, status: str) -> Notice:
    subject, more = _TRIAL_NEWS[status]
    text = f"{subject}. {more}"
    return notice(
        trial, NoticeType.TRIAL_STATUS, _WORK_ON_IT, None, subject, text, status=str(status)
    )


def arms_changed(trial: Trial, closed: int, opened: int) -> Notice:
    """It names no arm, as no notice does."""
    changes = {"closed": closed, "opened": opened}
    subject = "An amendment has " + " and ".join(
        f"{verb} {plural(count, 'arm')}" for verb, count in changes.items() if count
    )
    text = f"{subject}. The trial's overview lists the arms."
    if closed:
        text += " A closed arm gets no new patient. Its patients go on, unless dosing is stopped."
    if opened and trial.protocol.kits:
        text += " To enrol, a site needs kits of every open arm that it gives."
    return notice(trial, NoticeType.ARMS, _WORK_ON_IT, None, subject, text, **changes)


def site_arms_changed(trial: Trial, site_id: str, closed: int, opened: int) -> Notice:
    subject = f"An amendment has changed the arms that {site_name(trial, site_id)} can give"
    text = f"{subject}. That applies only to new patients. The trial's overview lists the arms."
    changes = {"closed": closed, "opened": opened}
    return notice(trial, NoticeType.ARMS, _WORK_ON_IT, site_id, subject, text, **changes)


def cap_reached(trial: Trial, cap: Cap) -> Notice:
    subject = "The trial has reached one of its caps"
    text = (
        f"It has its {plural(cap.most, 'patient')} with {cap.name}, and will refuse any more. "
        "An amendment can raise that."
    )
    roles, data = (*_MANAGE, Role.SITE), cap.model_dump()
    return notice(trial, NoticeType.CAP_REACHED, roles, None, subject, text, **data)


def filling(
    trial: Trial, site_id: str, at_site: int, in_trial: int, added: int = 1
) -> Iterator[Notice]:
    """When a site or the trial reaches nine tenths of its capacity, and again when it is full."""
    for kind, site, enrolled, capacity in (
        (NoticeType.SITE_FILLING, site_id, at_site, trial.site(site_id).capacity),
        (NoticeType.TRIAL_FILLING, None, in_trial, trial.protocol.capacity),
    ):
        if capacity and any(
            enrolled - added < mark <= enrolled for mark in (-(-9 * capacity // 10), capacity)
        ):
            who, roles = (
                (site_name(trial, site), (*_MANAGE, Role.SITE)) if site else ("The trial", _MANAGE)
            )
            subject = f"{who} is {'full' if enrolled == capacity else 'nearly full'}"
            text = f"{who} has {enrolled:,} of {capacity:,} patients. An amendment can raise that."
            yield notice(
                trial, kind, roles, site, subject, text, enrolled=enrolled, capacity=capacity
            )


def stock_low(trial: Trial, site_id: str, *, can_enrol: bool) -> Notice:
    """Not for the site, which would learn that its last patient had the scarcest arm."""
    name = site_name(trial, site_id)
    subject = f"{name} {'is low on kits' if can_enrol else 'has too few kits to enrol'}"
    text = f"{subject}. The supplier can see what it needs, and send more."
    roles = (Role.ADMIN, Role.SUPPLIER)
    return notice(trial, NoticeType.STOCK_LOW, roles, site_id, subject, text, can_enrol=can_enrol)


def kits_sent(trial: Trial, site_id: str, shipment: int, count: int) -> Notice:
    subject = f"Kits are on their way to {site_name(trial, site_id)}"
    text = f"Shipment {shipment} has {plural(count, 'kit')}. Confirm when it arrives."
    data = {"shipment": shipment, "count": count}
    return notice(trial, NoticeType.KITS_SENT, _AT_SITE, site_id, subject, text, **data)


def shipment_ended(trial: Trial, site_id: str, shipment: int, how: str) -> Notice:
    subject = f"Shipment {shipment} to {site_name(trial, site_id)} {how}"
    text = f"{subject}. If any more of its kits arrive, keep them apart and tell the supplier."
    kind = NoticeType.SHIPMENT_ENDED
    return notice(trial, kind, _AT_SITE, site_id, subject, text, shipment=shipment)


def move_cancelled(trial: Trial, origin: str, shipment: int) -> Notice:
    subject = f"Shipment {shipment} from {site_name(trial, origin)} is cancelled"
    text = f"{subject}. Its kits are on your shelf list again."
    kind = NoticeType.SHIPMENT_ENDED
    return notice(trial, kind, _AT_SITE, origin, subject, text, shipment=shipment)


def patient_without_kit(trial: Trial, site_id: str, day: str, can_enrol: bool) -> Notice:
    subject = f"{site_name(trial, site_id)} had no kit for a patient in treatment"
    text = f"{subject}. See what it lacks, by arm and type, and send more."
    data = {"can_enrol": can_enrol, "refused_on": day}
    return notice(trial, NoticeType.STOCK_LOW, (Role.SUPPLIER,), site_id, subject, text, **data)


def kits_missing(trial: Trial, site_id: str, shipment: int, count: int) -> Notice:
    subject = f"Shipment {shipment} reached {site_name(trial, site_id)} in part"
    text = f"{plural(count, 'kit')} did not arrive. If no more will, record the rest as lost."
    kind = NoticeType.KITS_MISSING
    return notice(trial, kind, (Role.SUPPLIER,), site_id, subject, text, shipment=shipment)


def kits_to_send_back(trial: Trial, site_id: str, count: int) -> Notice:
    subject = f"Kits are to leave {site_name(trial, site_id)}"
    text = (
        f"The supplier has taken {plural(count, 'kit')} off your shelf list. Your accountability "
        "log names them. Do not hand them to a patient."
    )
    return notice(trial, NoticeType.KITS_TO_SEND_BACK, _AT_SITE, site_id, subject, text)


def quarantine_at_site(trial: Trial, site_id: str, count: int, *, is_release: bool) -> Notice:
    what = "released from quarantine" if is_release else "put in quarantine"
    subject = f"Kits were {what} at {site_name(trial, site_id)}"
    text = f"{subject}: {count:,} in all. The audit trail has the reason."
    roles = (*_AT_SITE, *_MANAGE, Role.SUPPLIER)
    return notice(trial, NoticeType.KITS_QUARANTINED, roles, site_id, subject, text, count=count)


def kits_expiring(trial: Trial, expires: date, usable_until: date) -> Notice:
    subject = f"Unused kits expire on {expires}"
    text = f"{subject}, and may be too old to give after {usable_until}. Replace or extend them."
    kind = NoticeType.KITS_EXPIRING
    return notice(trial, kind, (Role.SUPPLIER,), None, subject, text, expires=str(expires))


def resupply(trial: Trial, site_ids: list[str], today: date) -> Notice:
    subject = f"Kits are needed at {plural(len(site_ids), 'site')}"
    text = f"{subject}. See the proposed shipments, and approve them, under Kits, Resupply."
    data = {"sites": site_ids, "day": str(today)}
    return notice(trial, NoticeType.RESUPPLY, (Role.SUPPLIER,), None, subject, text, **data)


def withdrawn_kit_given(trial: Trial, site_id: str, unfit: str = "withdrawn") -> Notice:
    """For the supplier alone, since a batch may hold one arm."""
    subject = f"A {unfit} kit was given at {site_name(trial, site_id)}"
    text = (
        f"{subject}, and has just been recorded by hand. Your list of who has had such kits "
        "is out of date: see it again under Withdraw kits."
    )
    return notice(trial, NoticeType.WITHDRAWN_KIT_GIVEN, (Role.SUPPLIER,), site_id, subject, text)


def other_kit_given(
    trial: Trial, patient: Patient, event: Event, displaced: Patient | None
) -> Notice:
    """The same whether or not the kit is of their arm."""
    what = "handed a kit that had not been named for them"
    told = _about(trial, NoticeType.OTHER_KIT_GIVEN, patient, event, what)
    if patient.unavailable_arms:
        urgent = "Some arms are ruled out for them: the pharmacist must check that kit now."
        told = replace(told, text=f"{told.text}\n{urgent}")
    if displaced is None:
        return told
    whom = f"patient {displaced.current_id}"
    if displaced.current_site != patient.current_site:  # A site is not told another's ids.
        whom = f"a patient who is now at {site_name(trial, displaced.current_site)}"
    more = f"That kit was on record for {whom}. Check what they have."
    return replace(told, text=f"{told.text}\n{more}")


def dosing(trial: Trial, event: DosingChanged) -> Notice:
    where = f"at {site_name(trial, event.site)}" if event.site else "in the whole trial"
    what = "is stopped" if event.is_stop else "may resume"
    subject = f"Dosing {what} {'for some patients' if event.arms else where}"
    text = f"{subject}. Each site's list of patients shows whose dosing is stopped."
    if not event.is_stop and trial.dosing_stops != DosingStops():
        subject = "One stop on dosing is lifted, and others remain"
        text = f"{subject}. Before any patient resumes, see whether your list still marks them."
    return notice(
        trial, NoticeType.DOSING, _WORK_ON_IT, event.site, subject, text, stopped=event.is_stop
    )


def stopped_kit_held(trial: Trial, patient: Patient) -> Notice:
    subject = f"A patient at {site_name(trial, patient.current_site)} must give a kit back"
    text = (
        f"Patient {patient.current_id} was handed a kit by mistake, and dosing with it is stopped. "
        "Their record names the kit. Take it back, and record its return."
    )
    place = patient.current_site
    return notice(trial, NoticeType.DOSING, _SEE_PATIENTS, place, subject, text, stopped=True)


def _about(
    trial: Trial, kind: NoticeType, patient: Patient, event: Event, what: str, **data: Any
) -> Notice:
    site, stamp = trial.site(patient.current_site), event.stamp
    name, by, at = site.name or site.id, stamp.actor.name, stamp.at
    when = f"{at[:10]} {at[11:16]} UTC"
    if site.time_zone:
        when += f" ({local_time(at, site.time_zone):%Y-%m-%d %H:%M %Z})"
    text = (
        f"Patient {patient.current_id} was {what} at {name}.\n"
        f"Recorded {when} by {by}.\n"
        f"Receipt: {stamp.hash}"
    )
    data |= {"patient_id": patient.current_id, "sequence": patient.sequence}
    subject = f"Patient {what} at {name}"
    return notice(
        trial, kind, _SEE_PATIENTS, site.id, subject, text, receipt=stamp.hash, by=by, **data
    )


def site_name(trial: Trial, site_id: str) -> str:
    return trial.site(site_id).name or site_id


def request_in_words(trial: Trial, change: Approvable) -> str:
    """What an approval is asked for, with any site under its name."""
    data = change.data()
    names = {site.id: site.name for site in trial.protocol.sites if site.name}
    if data.get("site") in names:
        change = change.from_data(data | {"site": names[data["site"]]})
    return change.as_request()


def granted(trial: Trial, by: Actor, person: Person, role: Role, site_id: str | None) -> Notice:
    is_own = person.id == by.id
    whom = "themselves" if is_own else f"{person.name} ({person.login})"
    held = role_at(role, site_id and site_name(trial, site_id))
    text = f"{by.name} gave {whom} the role {held}, which sees arms."
    if not is_own and not person.manages(trial.id):
        subject = f"{person.name} has a role that sees arms"
        return _told(trial, NoticeType.UNBLINDED_ROLE, by, subject, text, role=role)
    subject = f"{person.name}, {'an admin' if person.is_admin else 'a manager'}, can now see arms"
    return _told(trial, NoticeType.ADMIN_UNBLINDED, by, subject, text, role=role)


def link_shown(trial: Trial, by: Caller, person: Person, role: Role) -> Notice:
    subject = f"A manager was shown the invitation of {person.name}"
    text = (
        f"{by.name} was shown the link that sets the password of {person.name} ({person.login}), "
        f"whose role {role} sees arms. Check with {person.name} that it was they who used it."
    )
    return _told(trial, NoticeType.ADMIN_UNBLINDED, by, subject, text, role=role)


def token_issued(trial: Trial, by: Caller, token: TokenView) -> Notice:
    who = "an admin" if by.role == Role.ADMIN else "a manager"
    subject = f"{by.name}, {who}, issued a token that sees arms"
    text = (
        f"{by.name} issued the token “{token.name}” with the role "
        f"{role_at(token.role, token.site and site_name(trial, token.site))}, "
        "and was shown its secret."
    )
    return _told(trial, NoticeType.UNBLINDED_TOKEN, by, subject, text, role=token.role)


def sign_in_reset(trial: Trial, by: Caller, person: Person, role: Role) -> Notice:
    subject = f"{by.name}, an admin, reset the sign-in of someone who sees arms"
    text = (
        f"{by.name} reset the sign-in of {person.name} ({person.login}), a {role}, and so could "
        f"get into that account. Check that {person.name} asked for this."
    )
    return _told(trial, NoticeType.ADMIN_UNBLINDED, by, subject, text, role=role)


def approval_requested(trial: Trial, by: Caller, change: Approvable, number: int) -> Notice:
    text = (
        f"{by.name} asked for {request_in_words(trial, change)}. "
        "An approver can decide under People and tokens, Safeguards."
    )
    subject = f"Request {number} needs approval"
    return _told(trial, NoticeType.APPROVAL, by, subject, text, request=number)


def approval_decided(
    trial: Trial, by: Caller, request: ApprovalRequest, *, is_approved: bool
) -> Notice:
    verb = "approved" if is_approved else "declined"
    text = f"{by.name} {verb} {request_in_words(trial, request.wanted)}."
    subject = f"Request {request.number} was {verb}"
    return _told(trial, NoticeType.APPROVAL, by, subject, text, request=request.number)


def investigators_named(trial: Trial, by: Caller, names: list[str]) -> Notice:
    text = (
        f"{by.name} limited emergency unblinding to {', '.join(names)}."
        if names
        else f"{by.name} opened emergency unblinding to all site staff."
    )
    return _told(trial, NoticeType.SAFEGUARDS, by, "Who may unblind has changed", text)


def approvers_named(trial: Trial, by: Caller, names: list[str]) -> Notice:
    text = (
        f"A role that sees arms now needs two of {', '.join(names)} to agree."
        if names
        else "A role that sees arms no longer needs a second approval."
    )
    subject = "Second approval has changed"
    return _told(trial, NoticeType.SAFEGUARDS, by, subject, f"{text} Recorded by {by.name}.")


def code_break_file_made(trial: Trial, by: Caller, event: CodeBreakFileMade) -> Notice:
    text = (
        f"{by.name} made the code-break file {event.file} for {event.holder}, who can open arms "
        "with it while the service is down. Earlier files go on working, so have them destroyed."
    )
    subject = "A code-break file was made"
    return _told(trial, NoticeType.CODE_BREAK, by, subject, text, file=event.file)


def kit_unblinded(trial: Trial, by: Caller, code_break: CodeBreak) -> Notice:
    text = (
        f"A kit that is on record for no patient was {break_in_words(code_break)}. "
        "The audit trail names it, and it is withdrawn from use. If a patient was in fact "
        "handed it, record that, and then record this break again, to mark them as unblinded."
    )
    subject = "A kit was unblinded with a code-break file"
    return _told(trial, NoticeType.CODE_BREAK, by, subject, text, file=code_break["file"])


def _told(
    trial: Trial, kind: NoticeType, by: Actor | Caller, subject: str, text: str, **data: Any
) -> Notice:
    return notice(trial, kind, _MANAGE, None, subject, text, by=by.name, **data)
