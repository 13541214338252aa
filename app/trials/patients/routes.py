"""Routes for patients: enrolment, lists, what goes wrong in a real trial, and unblinding."""

from typing import Annotated

from fastapi import Query, Request, Response
from starlette.concurrency import run_in_threadpool

from app.access.guard import (
    AtSite,
    Auditor,
    EnrollingSite,
    Local,
    Pharmacist,
    Unblinder,
    guarded_router,
)
from app.events.patients import TransferCancelled, TransferDeclined
from app.http.parameters import (
    PATIENT,
    PATIENTS,
    SITE,
    TRIAL,
    Paging,
    SiteId,
    ThePatient,
    TheStore,
    TrialId,
    created_if_new,
    repeatable,
    store_of,
)
from app.http.problems import documented
from app.http.schemas import Page, Reason
from app.protocol.fields import Identifier
from app.trials.emergencies.contacts import WITH_CONTACTS
from app.trials.errors import (
    ENROLMENT_CONFLICTS,
    ConsentWithdrawn,
    IdTaken,
    PatientVoid,
    ResponseDiffers,
    TrialLocked,
    WrongStatus,
)
from app.trials.kits.stock import dispensing
from app.trials.patients import (
    corrections,
    enrolment,
    listings,
    responses,
    transfers,
    unblinding,
    withdrawals,
)
from app.trials.patients.listings import BlindedPatient, Finding, Selection, WorklistEntry
from app.trials.patients.schemas import (
    Allocated,
    Checked,
    Correction,
    Enrolment,
    ManualAllocation,
    PatientRecord,
    PatientView,
    RecordedResponse,
    ResponseRequest,
    Revealed,
    Transfer,
    Transferred,
    WithdrawalRequest,
)
from app.trials.patients.transfers import Acceptance, OfferRequest, TransferOffer, Transfers
from app.trials.trial import changing, reading

router = guarded_router("Patients")


@router.post(
    PATIENTS,
    **repeatable(Allocated, "Already enrolled: the first answer again.", *ENROLMENT_CONFLICTS),
)
async def enrol_patient(
    trial: TrialId,
    site: SiteId,
    body: Enrolment,
    caller: EnrollingSite,
    request: Request,
    reply: Response,
) -> Allocated:
    """Randomize a patient. After a timeout or a 503, send the same request again."""

    def enrol() -> tuple[Allocated, bool]:
        with dispensing(store_of(request), trial, site) as locked:
            return enrolment.enrol(locked, caller, site, body)

    # A plain function's reply would make a second trip to a thread, to be checked.
    return created_if_new(reply, *await run_in_threadpool(enrol))


@router.post(f"{PATIENTS}/check", responses=documented(*ENROLMENT_CONFLICTS))
def check_enrolment(
    trial: TrialId, site: SiteId, body: Enrolment, _: AtSite, store: TheStore
) -> Checked:
    """The values as they would be understood, or the refusal. Nothing is drawn or recorded."""
    return enrolment.check(store, trial, site, body)


@router.post(
    f"{PATIENT}/responses",
    **repeatable(
        RecordedResponse,
        "This value was already recorded.",
        ResponseDiffers,
        PatientVoid,
        ConsentWithdrawn,
        TrialLocked,
    ),
)
def record_response(
    path: ThePatient, body: ResponseRequest, caller: AtSite, store: TheStore, reply: Response
) -> RecordedResponse:
    """Record a response, at any time and in any order."""
    with changing(store, path.trial) as locked:
        recorded, is_new = responses.record(locked, caller, path.site, path.patient_id, body)
    return created_if_new(reply, recorded, is_new)


@router.get(PATIENTS)
def list_patients(
    trial: TrialId, site: SiteId, _: AtSite, store: TheStore, window: Paging
) -> Page[PatientView]:
    """The site's patients, in order of allocation."""
    return listings.site_patients(store, trial, site, window)


@router.get(PATIENT)
def read_patient(path: ThePatient, _: AtSite, store: TheStore) -> PatientRecord:
    """One of the site's patients, with every change to their record."""
    return listings.site_patient(store, *path)


Search = Annotated[
    str, Query(max_length=200, description="Part of a patient's id, or a whole code or kit.")
]
AtOneSite = Annotated[
    Identifier | None, Query(description="Those randomized there, or now cared for there.")
]


@router.get(f"{TRIAL}/patients")
def list_blinded_patients(
    trial: TrialId,
    _: Auditor,
    store: TheStore,
    window: Paging,
    site: AtOneSite = None,
    only: Finding | None = None,
    search: Search = "",
) -> Page[BlindedPatient]:
    """Every patient of the trial in order of allocation, with no arm even in an open trial."""
    with reading(store, trial) as found:
        return listings.blinded_page(found, Selection(site, only, search), window)


@router.get(f"{SITE}/worklist")
def list_worklist(
    trial: TrialId,
    site: SiteId,
    _: Pharmacist,
    store: TheStore,
    window: Paging,
    search: Search = "",
    waiting: Annotated[bool, Query(description="Only codes not yet looked up.")] = False,
) -> Page[WorklistEntry]:
    """The site's patients, for its pharmacy. A blinded arm needs a look-up of the code."""
    with reading(store, trial) as found:
        return listings.worklist(found, site, window, search, waiting)


mistakes = guarded_router("Mistakes")
_CONFLICTS = (PatientVoid, WrongStatus, IdTaken, TrialLocked)


@mistakes.post(
    f"{PATIENT}/corrections",
    **repeatable(PatientView, "The record already says this.", *_CONFLICTS, ConsentWithdrawn),
)
def correct_patient(
    path: ThePatient, body: Correction, caller: AtSite, store: TheStore, reply: Response
) -> PatientView:
    """Correct covariates, a response, answers or the id. The allocation stands."""
    return created_if_new(reply, *corrections.correct(store, caller, *path, body))


@mistakes.post(f"{PATIENT}/transfer", responses=documented(*_CONFLICTS))
def transfer_patient(
    path: ThePatient, body: Transfer, caller: AtSite, store: TheStore
) -> Transferred:
    """Hand the patient to another site at once. They go on counting where they were randomized."""
    with changing(store, path.trial) as locked:
        return transfers.transfer(locked, caller, path.site, path.patient_id, body)


@mistakes.post(
    f"{PATIENT}/offer-transfer", **repeatable(TransferOffer, "Already offered.", *_CONFLICTS)
)
def offer_transfer(
    path: ThePatient, body: OfferRequest, caller: AtSite, store: TheStore, reply: Response
) -> TransferOffer:
    """Ask another site to take the patient. Until it accepts, this site keeps them."""
    with changing(store, path.trial) as locked:
        offered, is_new = transfers.offer(locked, caller, path.site, path.patient_id, body)
    return created_if_new(reply, offered, is_new)


@mistakes.get(f"{SITE}/transfers")
def list_transfers(trial: TrialId, site: SiteId, _: AtSite, store: TheStore) -> Transfers:
    """The transfers that await an answer, and the sites to which one can be offered."""
    with reading(store, trial) as found:
        return transfers.at_site(found, site)


_TRANSFER = f"{SITE}/transfers/{{transfer_id}}"


@mistakes.post(f"{_TRANSFER}/accept", responses=documented(*_CONFLICTS))
def accept_transfer(
    trial: TrialId,
    site: SiteId,
    transfer_id: str,
    body: Acceptance,
    caller: AtSite,
    store: TheStore,
) -> TransferOffer:
    """Take over the patient's record, kits and emergency unblinding."""
    with changing(store, trial) as locked:
        return transfers.accept(locked, caller, site, transfer_id, body)


@mistakes.post(f"{_TRANSFER}/decline", responses=documented(WrongStatus, TrialLocked))
def decline_transfer(
    trial: TrialId, site: SiteId, transfer_id: str, body: Reason, caller: AtSite, store: TheStore
) -> TransferOffer:
    """Refuse a patient whom another site has offered."""
    with changing(store, trial) as locked:
        return transfers.end(locked, caller, site, transfer_id, TransferDeclined, body.reason)


@mistakes.post(f"{_TRANSFER}/cancel", responses=documented(WrongStatus, TrialLocked))
def cancel_transfer(
    trial: TrialId, site: SiteId, transfer_id: str, body: Reason, caller: AtSite, store: TheStore
) -> TransferOffer:
    """Take back this site's offer, before it is answered."""
    with changing(store, trial) as locked:
        return transfers.end(locked, caller, site, transfer_id, TransferCancelled, body.reason)


@mistakes.post(f"{PATIENT}/void", responses=documented(TrialLocked))
def void_patient(path: ThePatient, body: Reason, caller: AtSite, store: TheStore) -> PatientView:
    """For a patient randomized in error. It is final, and the id cannot be enrolled again."""
    return corrections.void(store, caller, *path, body.reason)


@mistakes.post(f"{PATIENT}/withdraw", responses=documented(PatientVoid, TrialLocked))
def withdraw_patient(
    path: ThePatient, body: WithdrawalRequest, caller: AtSite, store: TheStore
) -> PatientView:
    """For a patient who has left the trial. They still count in the design.

    Send it again to change the `scope` or the `date`.
    """
    with changing(store, path.trial) as locked:
        return withdrawals.withdraw(locked, caller, path.site, path.patient_id, body)


@mistakes.post(f"{PATIENT}/reinstate", responses=documented(PatientVoid, TrialLocked))
def reinstate_patient(
    path: ThePatient, body: Reason, caller: AtSite, store: TheStore
) -> PatientView:
    """Take back a withdrawal. The patient has the allocation and the responses that they had."""
    with changing(store, path.trial) as locked:
        return withdrawals.reinstate(locked, caller, path.site, path.patient_id, body.reason)


@mistakes.post(
    f"{SITE}/manual-allocations", **repeatable(Allocated, "Already recorded.", *ENROLMENT_CONFLICTS)
)
def record_manual_allocation(
    trial: TrialId,
    site: SiteId,
    body: ManualAllocation,
    caller: Local,
    store: TheStore,
    reply: Response,
) -> Allocated:
    """Record an allocation made by hand in an outage.

    If blinded, only the pharmacist may state an arm. Site staff give the kit's code alone.
    """
    with dispensing(store, trial, site) as locked:
        return created_if_new(reply, *enrolment.record_manual(locked, caller, site, body))


reveals = guarded_router("Unblinding")


@reveals.post(f"{PATIENT}/unblind", dependencies=[WITH_CONTACTS])
def unblind_patient(path: ThePatient, body: Reason, caller: Unblinder, store: TheStore) -> Revealed:
    """In an emergency, get one patient's arm at once.

    If the trial names investigators at this site, its other staff get 403 `not-an-investigator`.
    The role `safety` may unblind at any site. A refusal gives the trial's emergency contacts.
    """
    with changing(store, path.trial) as locked:
        return unblinding.unblind(locked, caller, path.site, path.patient_id, body.reason)


@reveals.get(f"{SITE}/codes/{{code}}", dependencies=[WITH_CONTACTS])
def resolve_code(
    trial: TrialId, site: SiteId, code: str, caller: Pharmacist, store: TheStore
) -> Revealed:
    """The patient and arm behind an allocation code or a kit. Case and hyphens do not count."""
    with changing(store, trial) as locked:
        return unblinding.resolve_code(locked, caller, site, code)
