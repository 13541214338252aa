"""The monitor's blinded list of patients, as CSV."""

import io
from collections.abc import Iterator
from datetime import UTC

from fastapi import Response
from sqlalchemy import Connection
from starlette.concurrency import run_in_threadpool

from app.access.guard import Auditor, guarded_router
from app.api.parameters import TRIAL, TheStore, TrialId
from app.formats.spreadsheets import Cell, write_csv
from app.reports.pool import ReportPool, TheReportPool
from app.reports.routes import download, sends
from app.storage.store import Store
from app.trials.patients import blinded_list
from app.trials.patients.blinded_list import Finding, Selection
from app.trials.patients.list_routes import AtOneSite, Search
from app.trials.trial import Trial, load, reading

router = guarded_router("Patients")


@router.get(f"{TRIAL}/patients.csv", **sends("csv"))
async def download_blinded_patients(
    trial: TrialId,
    _: Auditor,
    store: TheStore,
    report_pool: TheReportPool,
    site: AtOneSite = None,
    only: Finding | None = None,
    search: Search = "",
) -> Response:
    """The blinded list of patients, for a spreadsheet."""
    return await as_download(store, report_pool, trial, Selection(site, only, search))


async def as_download(
    store: Store, report_pool: ReportPool, trial_id: str, selection: Selection
) -> Response:
    def refuse_unknown_site() -> None:
        with reading(store, trial_id) as trial:
            if selection.site:
                trial.site(selection.site)

    await run_in_threadpool(refuse_unknown_site)
    return download(trial_id, "patients.csv", await report_pool.run(as_csv, trial_id, selection))


def as_csv(db: Connection, trial_id: str, selection: Selection) -> bytes:
    output = io.BytesIO()
    write_csv(output, _rows(load(db, trial_id), selection))
    return output.getvalue()


def _rows(trial: Trial, selection: Selection) -> Iterator[list[Cell]]:
    """A prefix keeps each of the trial's own names apart from the fixed columns."""
    protocol, response = trial.protocol, trial.protocol.response
    names = [covariate.name for covariate in protocol.covariates]
    visits: list[str | None] = [*response.visits] or [None] if response else []
    fixed = ["site", "patient_id", "status", "allocated_at", "allocated_by", "sequence"]
    fixed += ["code"] * trial.is_blinded + ["kits"] * protocol.kits
    fixed += ["manual", "imported", "ineligible"] + ["unblinded"] * trial.is_blinded
    fixed += ["randomized_at_site", "id_at_allocation", "protocol_version", "receipt"]
    yield [
        *fixed,
        *(f"{when}.{name}" for name in names for when in ("randomized", "current")),
        *(f"response.{visit}" if visit else "response" for visit in visits),
    ]
    for patient in blinded_list.stream(trial, selection):
        cells = vars(patient) | {
            "allocated_at": f"{patient.allocated_at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "kits": ", ".join(patient.kits),
        }
        both = patient.covariates, patient.current_covariates
        recorded = {each.visit: each.value for each in patient.responses}
        yield [
            *(cells[name] for name in fixed),
            *(values[name] for name in names for values in both),
            *(recorded.get(visit) for visit in visits),
        ]
