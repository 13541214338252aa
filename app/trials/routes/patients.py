"""Routes for a site's patients."""

from typing import Annotated

from fastapi import Response

from app.access.guard import AtSite, allow, guarded_router
from app.access.roles import Caller, Role
from app.api.pages import Page
from app.api.parameters import (
    PATIENT,
    PATIENTS,
    After,
    Limit,
    PatientId,
    SiteId,
    TheStore,
    TrialId,
)
from app.api.problems import documented
from app.trials import enrolment, errors, listings, responses
from app.trials.patient_views import Allocated, PatientView, RecordedResponse
from app.trials.requests import Enrolment, ResponseRequest

router = guarded_router("Patients")
Reader = Annotated[Caller, allow(Role.SITE)]


@router.post(
    PATIENTS,
    status_code=201,
    responses={
        200: {"model": Allocated, "description": "Already enrolled: the first answer again."},
        **documented(errors.PatientDiffers, errors.NotEnrolling, errors.SiteFull),
    },
)
def enrol_patient(
    trial: TrialId, site: SiteId, body: Enrolment, caller: AtSite, store: TheStore, reply: Response
) -> Allocated:
    """Randomize a patient. After a timeout or a 503, send the same request again."""
    allocated, is_new = enrolment.enrol(store, caller, trial, site, body)
    reply.status_code = 201 if is_new else 200
    return allocated


@router.post(
    f"{PATIENT}/responses",
    status_code=201,
    responses={
        200: {"model": RecordedResponse, "description": "This value was already recorded."},
        **documented(errors.ResponseDiffers),
    },
)
def record_response(
    trial: TrialId,
    site: SiteId,
    patient_id: PatientId,
    body: ResponseRequest,
    caller: AtSite,
    store: TheStore,
    reply: Response,
) -> RecordedResponse:
    """Record a response, at any time and in any order."""
    recorded, is_new = responses.record(store, caller, trial, site, patient_id, body)
    reply.status_code = 201 if is_new else 200
    return recorded


@router.get(PATIENTS)
def list_patients(
    trial: TrialId, site: SiteId, _: Reader, store: TheStore, after: After = 0, limit: Limit = 1000
) -> Page[PatientView]:
    """The site's patients, in order of allocation."""
    return listings.site_patients(store, trial, site, after, limit)


@router.get(PATIENT)
def read_patient(
    trial: TrialId, site: SiteId, patient_id: PatientId, _: Reader, store: TheStore
) -> PatientView:
    """One of the site's patients."""
    return listings.site_patient(store, trial, site, patient_id)
