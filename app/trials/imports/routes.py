"""Routes that import a site's responses, or its earlier allocations, from a file."""

from typing import Annotated

from fastapi import Query

from app.access.guard import AtSite, Local, guarded_router
from app.formats.tables.mapping import DatedMapping, TableMapping
from app.http.files import (
    TAKES_A_FILE,
    FileContent,
    FileDateOrder,
    MappingFields,
    Preview,
    UnusableFile,
)
from app.http.parameters import SITE, SiteId, TheStore, TrialId
from app.http.problems import documented
from app.protocol.fields import parse
from app.protocol.time_zones import TimeZone
from app.trials.errors import NotEnrolling, TrialLocked
from app.trials.imports import service as imports
from app.trials.imports.service import ImportSummary

router = guarded_router("Imports")
FileTimeZone = Annotated[
    TimeZone | None, Query(description="Of times that name none. Default the site's.")
]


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
    fields: MappingFields,
    preview: Preview = False,
) -> ImportSummary:
    """Columns `patient_id`, `value` and, with several visits, `visit`. All or nothing.

    A wide file has the column `value.VISIT` for each visit instead.
    """
    mapping = parse(TableMapping, fields)
    return imports.import_responses(
        store, caller, trial, site, content, preview=preview, mapping=mapping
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
    fields: MappingFields,
    preview: Preview = False,
    date_order: FileDateOrder = None,
    time_zone: FileTimeZone = None,
) -> ImportSummary:
    """Allocations made before the trial moved here. If blinded, only the pharmacist may.

    Columns `patient_id`, `arm`, each covariate and, optionally, `allocated_at`. All or nothing.

    The optional column `stage` names the period of the trial in which the same arms were open.
    If a covariate has that name, the column is `imported_stage`.
    """
    mapping = parse(DatedMapping, fields | {"date_order": date_order, "time_zone": time_zone})
    return imports.import_allocations(
        store, caller, trial, site, content, preview=preview, mapping=mapping
    )
