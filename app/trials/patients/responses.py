"""Records patients' responses, which may come late, out of order or never."""

from sqlalchemy import Connection

from app.access.roles import Caller
from app.audit import chain
from app.events.patients import ResponseCorrected, ResponseRecorded
from app.protocol.messages import worded
from app.protocol.variables import Value
from app.trials.errors import ResponseDiffers
from app.trials.patients import cached_statistics
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.patients.schemas import RecordedResponse, ResponseRequest
from app.trials.trial import LockedTrial


def record(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: ResponseRequest
) -> tuple[RecordedResponse, bool]:
    """The response, and whether it was recorded just now."""
    patient = patients.get(trial, site_id, patient_id)
    patient.refuse_if_void()
    response = trial.protocol.recorded_response("value")
    visit = response.read_visit("visit", request.visit)
    value, slot = response.read_value("value", request.value, request.event), visit or ""
    sent = RecordedResponse.fields(response, slot, value)
    reply, held = (
        RecordedResponse(patient_id=patient.current_id, **sent),
        patient.responses.get(slot),
    )
    if held is not None and not response.is_later_news(held, value):
        if held != value:
            raise ResponseDiffers(
                worded(
                    "The value {value} is already recorded. To change it, <send a correction with "
                    "a reason|choose Correct beside it on the patient's record>.",
                    value=repr(response.in_words(held) if response.is_time_to_event else held),
                )
            )
        return reply, False
    patient.refuse_unless_followed()
    if held is not None and was_corrected(trial.db, trial.id, patient, value):
        raise ResponseDiffers(
            worded(
                "A correction replaced that value. To bring it back, <send another correction|"
                "choose Correct on the patient's record>."
            )
        )

    # Loaded before the patient changes, or a rebuilt cache would count the response twice.
    randomizer = cached_statistics.load(trial, patient.site_id)
    trial.emit(caller, ResponseRecorded(**patient.reference, visit=visit, value=value))
    patient = patients.save(trial, patient, responses={**patient.responses, slot: value})
    is_current = cached_statistics.is_in_current_cohort(trial, randomizer, patient)
    randomizer.add_response(patient.subject, slot, in_current_cohort=is_current)
    cached_statistics.save(trial, patient.site_id, randomizer)
    return reply, True


def was_corrected(db: Connection, trial_id: str, patient: Patient, value: Value | None) -> bool:
    """A time to event that was corrected must not return, by a repeat, as if it were news."""
    who = {"site": patient.site_id, "sequence": patient.sequence}
    return any(each.before == value for each in chain.find(db, trial_id, ResponseCorrected, **who))
