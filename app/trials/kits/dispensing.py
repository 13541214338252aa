"""A patient's kits after the allocation: at visits, as replacements, and handed over unnamed.

No reply depends on an arm, unless its kits have run out or its dosing is stopped.
"""

from datetime import date

from app.access.roles import Caller
from app.audit import chain
from app.events.dispensing import KitGiven, KitHandedOver
from app.events.kits import KitStatus
from app.protocol.fields import Mistake, fold, invalid, required
from app.protocol.supply import DispensingVisit
from app.storage.store import Store
from app.trials.errors import WrongStatus
from app.trials.kits import by_hand, dosing, repository, stock, unfit
from app.trials.kits.schemas import (
    FurtherKit,
    GivenKit,
    HandedOver,
    HandOver,
    NextVisit,
    NextVisits,
)
from app.trials.notices import wording
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import LockedTrial, Trial, reading


def give(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: FurtherKit
) -> tuple[GivenKit, bool]:
    """Kits of the patient's arm, open or closed, and whether they were given just now."""
    patient, supply = _in_care(trial, site_id, patient_id), trial.protocol.supply
    replaces = _own_kit(trial, patient, "replaces", request.replaces)
    visit = supply.read_visit("visit", request.visit) if request.visit else None
    types = _types(trial, request, visit, replaces)
    earlier = chain.find(
        trial.db, trial.id, KitGiven, site=patient.site_id, sequence=patient.sequence
    )
    if same := _given_before(trial, patient, earlier, request, visit, replaces, types):
        warnings = unfit.kit_warnings(trial, [patient])[patient.event]
        warning = " ".join(warnings[code] for code in same.kits if code in warnings)
        return _reply(trial, patient, same, earlier[: earlier.index(same)], warning), False
    if patient.status != PatientStatus.ENROLLED:
        raise WrongStatus("The patient has been withdrawn, and gets no more kits.")
    dosing.refuse_if_stopped(trial, site_id, patient.arm)
    if patient.arm in (patient.unavailable_arms or ()):
        raise WrongStatus(
            "The kit that this patient was handed in an outage holds an arm that was ruled out for "
            "them, so no more is given. Tell the investigator and the trial's manager now."
            + " Since this says something of their arm, unblind them to put that on record."
            * trial.is_blinded
        )
    if replaces:
        _refuse_if_of_wrong_type(trial, patient, replaces)

    # Expiry is judged at the very time that the event will state.
    head = trial.head()
    trial.refuse_if_locked(KitGiven)
    today, began = (stock.day_at(trial, site_id, t) for t in (head.now, patient.allocated_at))
    dispensed, is_outside = patient.visits or [], bool(supply.schedule) and not replaces
    if visit:
        is_outside = not supply.is_on_schedule(visit, today, began, dispensed)
        if is_outside and not request.reason:
            raise required("reason", f"is required: {_why_outside(visit, today, began)}")
        if trial.recovering_since and not request.reason:
            raise required("reason", "is required after a restore, which may have lost this visit")
        dispensed = [*dispensed, visit.visit]
    until = supply.must_last_until(today, began, dispensed)
    first, *more = stock.pick(trial, site_id, patient.arm, types, until)
    event = KitGiven(
        **patient.reference,
        kit=first,
        replaces=replaces,
        request_id=request.request_id,
        visit=visit.visit if visit else None,
        more_kits=more or None,
        outside_schedule=is_outside,
    )
    trial.emit(caller, event, request.reason, head)
    repository.give(trial, event.kits, event, patient.event)
    if replaces and (old := repository.find(trial, replaces)) and old.is_with(patient.event):
        repository.save(trial, [replaces], status=KitStatus.REPLACED)
    all_kits = [*(patient.kits or ()), *event.kits]
    patients.save(trial, patient, kits=all_kits, visits=dispensed or None)
    stock.Shelf(trial, site_id, head.now).review(trial)
    return _reply(trial, patient, event, earlier), True


def _reply(
    trial: Trial, patient: Patient, given: KitGiven, earlier: list[KitGiven], warning: str = ""
) -> GivenKit:
    def day_of(event: KitGiven) -> date:
        return stock.day_at(trial, patient.current_site, event.stamp.time)

    that_day = [code for each in earlier if day_of(each) == day_of(given) for code in each.kits]
    is_another = that_day and not given.replaces
    return GivenKit(
        **given.data() | {"patient_id": patient.current_id},
        kits=given.kits if given.visit else [],
        rehearsal=trial.protocol.rehearsal,
        kit_warning=warning or None,
        warnings=[f"That day they had also been given {', '.join(that_day)}."]
        if is_another
        else [],
    )


def _in_care(trial: Trial, site_id: str, patient_id: str) -> Patient:
    patient = patients.get(trial, site_id, patient_id)
    repository.refuse_unless_used(trial)
    patient.refuse_if_void()
    return patient


def _own_kit(trial: Trial, patient: Patient, field: str, typed: str | None) -> str | None:
    held = {fold(code): code for code in patient.kits or ()}
    typed = typed and repository.as_listed(trial, [typed])[0]
    if typed and fold(typed) not in held:
        raise invalid(field, "is not one of this patient's kits")
    return held.get(fold(typed or ""))


def _types(
    trial: Trial, request: FurtherKit, visit: DispensingVisit | None, replaces: str | None
) -> list[str]:
    supply = trial.protocol.supply
    if visit:
        return supply.kits_at(visit)
    if replaces:
        return [_type_of(trial, replaces)]
    if request.kit_type:
        return [supply.read_type("kit_type", request.kit_type)]
    if len(supply.types) > 1:
        raise required("kit_type", "is required, unless a visit or a kit to replace is named")
    return supply.types


def _type_of(trial: Trial, code: str) -> str:
    (kit,) = repository.listed(trial, repository.among([code]))
    return trial.protocol.supply.type_of(kit.kit_type)


def _refuse_if_of_wrong_type(trial: Trial, patient: Patient, replaces: str) -> None:
    """A replacement is of the same type, which would repeat a mix-up of two strengths."""
    due = dict[str, str]()
    for each in chain.find(
        trial.db, trial.id, KitHandedOver, site=patient.site_id, sequence=patient.sequence
    ):
        if each.instead_of:
            due[each.kit] = due.get(each.instead_of, each.instead_of)
    if replaces in due and _type_of(trial, due[replaces]) != _type_of(trial, replaces):
        cause = f"was handed over instead of {due[replaces]}, which is of another type"
        raise WrongStatus(mistakes=[Mistake("replaces", f"{cause}; replace that kit")])


def _given_before(
    trial: Trial,
    patient: Patient,
    earlier: list[KitGiven],
    request: FurtherKit,
    visit: DispensingVisit | None,
    replaces: str | None,
    types: list[str],
) -> KitGiven | None:
    """A kit is replaced once, a visit is dispensed once, and a named request is met once."""
    name = visit.visit if visit else None
    for given in earlier:
        if request.request_id is not None and given.request_id == request.request_id:
            is_same = (given.replaces, given.visit) == (replaces, name)
            if not is_same or (not name and [_type_of(trial, given.kit)] != types):
                raise repository.name_was_used()
            return given
    for given in earlier:
        if name and given.visit == name:
            return given
        if replaces and given.replaces == replaces:
            if given.kit in unfit.kit_warnings(trial, [patient])[patient.event]:
                cause = f"has been replaced by {given.kit}, which must not be handed over now"
                raise WrongStatus(mistakes=[Mistake("replaces", f"{cause}; replace that kit")])
            return given
    if name in (patient.visits or ()):
        cause = "has had a kit recorded by hand; ask for any other as a kit outside the schedule"
        raise WrongStatus(mistakes=[Mistake("visit", cause)])
    return None


def _why_outside(visit: DispensingVisit, today: date, began: date) -> str:
    if visit.is_open(today, began):
        return f"{visit.visit} is not the patient's next visit"
    return f"the window for {visit.visit} is {visit.opens(began)} to {visit.closes(began)}"


def record_hand_over(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: HandOver
) -> tuple[HandedOver, bool]:
    """What happened is recorded, whatever the kit holds and however unfit it was."""
    patient = _in_care(trial, site_id, patient_id)
    instead_of = _own_kit(trial, patient, "instead_of", request.instead_of)
    visit = request.visit and trial.protocol.supply.read_visit("visit", request.visit).visit
    kit = repository.find(trial, request.kit)
    if not kit or not (changes := kit.on_hand_over({site_id, patient.site_id})):
        raise invalid("kit", "is not a kit of this site; check each character")
    if kit.code == instead_of:
        raise invalid("instead_of", "must be another kit than the one that was handed over")
    named = repository.find(trial, instead_of) if instead_of else None
    named = named if named and named.holder == patient.event else None
    dispensed = list(dict.fromkeys([*(patient.visits or ()), *filter(None, [visit])]))
    told = HandedOver(kit=kit.code, patient_id=patient.current_id, instead_of=instead_of)
    if kit.holder == patient.event and not named and dispensed == (patient.visits or []):
        return told, False

    event = KitHandedOver(**patient.reference, kit=kit.code, instead_of=instead_of, visit=visit)
    trial.emit(caller, event, request.reason)
    for each in filter(None, [named, kit]):
        repository.take_off_record(trial, each)
    repository.save(trial, [kit.code], **changes, given_in=event.stamp.number, holder=patient.event)
    all_kits = list(dict.fromkeys([*(patient.kits or ()), kit.code]))
    patients.save(trial, patient, kits=all_kits, visits=dispensed or None)
    displaced = repository.holder_of(trial, kit) if kit.holder != patient.event else None
    trial.notify(wording.other_kit_given(trial, patient, event, displaced))
    by_hand.tell_if_unfit(trial, kit, site_id)
    stock.note_loss(trial, site_id)
    dosing.tell_of_stopped_kits(trial, [kit.arm], patient)
    dosing.record_unblindings(trial, caller)
    told.was_named_for = by_hand.known_here(displaced, site_id)
    told.warnings = [
        f"Kit {instead_of} had been on record for patient {other.current_id}. If they have it, "
        "record that it was handed to them."
        for other in (patients.enrolled(trial, site_id) if named else ())
        if other.event != patient.event and instead_of in (other.kits or ())
    ]
    return told, True


def next_visits(store: Store, trial_id: str, site_id: str) -> NextVisits:
    """The soonest first."""
    with reading(store, trial_id) as trial:
        today = stock.day_at(trial, site_id, stock.now(trial))
        each = [next_visit(trial, patient, today) for patient in patients.enrolled(trial, site_id)]
    return NextVisits(items=sorted(filter(None, each), key=lambda visit: visit.closes))


def next_visit(trial: Trial, patient: Patient, today: date) -> NextVisit | None:
    began = stock.day_at(trial, patient.current_site, patient.allocated_at)
    expected = trial.protocol.supply.visits_expected(today, began, patient.visits or ())
    if not expected or patient.status != PatientStatus.ENROLLED:
        return None
    opens, closes = expected[0].opens(began), expected[0].closes(began)
    return NextVisit(
        patient_id=patient.current_id,
        place=patient.place,
        visit=expected[0].visit,
        opens=opens,
        closes=closes,
        state="upcoming" if today < opens else "due" if today <= closes else "late",
        dosing_stopped=trial.dosing_stops.covers(patient.current_site, patient.arm),
    )
