"""Routes that list patients for a monitor and for a pharmacist."""

from typing import Annotated

from fastapi import Query

from app.access.guard import Auditor, Pharmacist, guarded_router
from app.api.pages import Page
from app.api.parameters import SITE, TRIAL, After, Limit, SiteId, TheStore, TrialId
from app.protocol.fields import Identifier
from app.trials.patients import blinded_list, worklist
from app.trials.patients.blinded_list import BlindedPatient, Finding, Selection
from app.trials.patients.worklist import WorklistEntry

router = guarded_router("Patients")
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
    site: AtOneSite = None,
    only: Finding | None = None,
    search: Search = "",
    after: After = 0,
    limit: Limit = 1000,
) -> Page[BlindedPatient]:
    """Every patient of the trial in order of allocation, with no arm even in an open trial."""
    return blinded_list.earliest(store, trial, Selection(site, only, search), after, limit)


@router.get(f"{SITE}/worklist")
def list_worklist(
    trial: TrialId,
    site: SiteId,
    _: Pharmacist,
    store: TheStore,
    search: Search = "",
    waiting: Annotated[bool, Query(description="Only codes not yet looked up.")] = False,
    after: After = 0,
    limit: Limit = 1000,
) -> Page[WorklistEntry]:
    """The site's patients, for its pharmacy. A blinded arm needs a look-up of the code."""
    return worklist.earliest(store, trial, site, search, waiting, after, limit)
