"""Routes that import a site's responses, or its earlier allocations, from a file."""

from typing import Annotated

from fastapi import Query

from app.access.guard import AtSite, Local, guarded_router
from app.api.files import TAKES_A_FILE, FileContent, FileEncoding, UnusableFile
from app.api.parameters import SITE, SiteId, TheStore, TrialId
from app.api.problems import documented
from app.trials import imports
from app.trials.errors import NotEnrolling, TrialLocked
from app.trials.imports import ImportSummary

router = guarded_router("Imports")
Preview = Annotated[bool, Query(description="Check the file and count its rows, but save nothing.")]


@router.post(
    f"{SITE}/responses/import",
    openapi_extra=TAKES_A_FILE,
    responses=documented(UnusableFile, TrialLocked),
)
def import_responses(
    trial: TrialId,
    site: SiteId,
    caller: AtSite,
    content: FileContent,
    store: TheStore,
    preview: Preview = False,
    encoding: FileEncoding = None,
) -> ImportSummary:
    """Columns `patient_id`, `value` and, with several visits, `visit`. All or nothing."""
    return imports.import_responses(
        store, caller, trial, site, content, preview=preview, encoding=encoding
    )


@router.post(
    f"{SITE}/allocations/import",
    openapi_extra=TAKES_A_FILE,
    responses=documented(UnusableFile, NotEnrolling),
)
def import_allocations(
    trial: TrialId,
    site: SiteId,
    caller: Local,
    content: FileContent,
    store: TheStore,
    preview: Preview = False,
    encoding: FileEncoding = None,
) -> ImportSummary:
    """Allocations made before the trial moved here. If blinded, only the pharmacist may.

    Columns `patient_id`, `arm`, each covariate and, optionally, `allocated_at`. All or nothing.
    """
    return imports.import_allocations(
        store, caller, trial, site, content, preview=preview, encoding=encoding
    )
