"""Routes for the accountability log and the packing list. The console serves the same files."""

from typing import Annotated

from fastapi import Depends, Query, Request, Response
from sqlalchemy import Connection
from starlette.concurrency import run_in_threadpool

from app.access.guard import Guard, KitReader, Staff, guarded_router
from app.access.roles import Caller, Role
from app.http.files import download, sends
from app.http.parameters import SITE, SiteId, TheStore, TrialId
from app.http.problems import documented
from app.reports.accountability_tables import LogTables, Part
from app.trials.errors import WrongStatus
from app.trials.kits import accountability, packing_list
from app.trials.kits.accountability import AccountabilityLog
from app.trials.kits.packing_list import PackingList
from app.trials.kits.routes import KITS, ShipmentNumber
from app.trials.trial import reading

router = guarded_router("Kits")
PACKERS = (Role.SITE, Role.PHARMACIST, Role.SUPPLIER)
Packer = Annotated[Caller, Depends(Guard(*PACKERS))]
By = Annotated[Part, Query(description="Its movements, its patients' kits, or its reconciliation.")]


def _of_site(request: Request, trial: TrialId, site: SiteId, store: TheStore) -> LogTables:
    log = accountability.of_site(store, request.state.caller, trial, site)
    with reading(store, trial) as stored:
        return LogTables(log, stored.protocol)


def _of_depot(request: Request, trial: TrialId, store: TheStore) -> LogTables:
    log = accountability.of_depot(store, request.state.caller, trial)
    with reading(store, trial) as stored:
        return LogTables(log, stored.protocol)


# Name these after the route's guard.
SiteLog = Annotated[LogTables, Depends(_of_site)]
DepotLog = Annotated[LogTables, Depends(_of_depot)]


@router.get(f"{SITE}/accountability", responses=documented(WrongStatus))
def read_accountability_log(_: Staff, tables: SiteLog) -> AccountabilityLog:
    """Each movement of the site's kits, blinded. An admin or the supplier gets no patient."""
    return tables.log


@router.get(f"{SITE}/accountability.csv", **sends("csv", WrongStatus))
def download_accountability_csv(_: Staff, tables: SiteLog, by: By = "site") -> Response:
    """One part of the log."""
    name = f"accountability-{tables.log.site or 'depot'}-by-{by}.csv"
    return download(tables.protocol.id, name, tables.csv(by))


@router.get(f"{SITE}/accountability.pdf", **sends("pdf", WrongStatus))
async def download_accountability_pdf(_: Staff, tables: SiteLog, request: Request) -> Response:
    """The whole log, with lines to sign."""
    content = await request.app.state.report_pool.run(_pdf, tables)
    name = f"accountability-{tables.log.site or 'depot'}.pdf"
    return download(tables.protocol.id, name, content)


@router.get(f"{KITS}/accountability", responses=documented(WrongStatus))
def read_depot_log(_: KitReader, tables: DepotLog) -> AccountabilityLog:
    """The depot's accountability log. The read is recorded."""
    return tables.log


@router.get(f"{KITS}/accountability.csv", **sends("csv", WrongStatus))
def download_depot_log_csv(caller: KitReader, tables: DepotLog, by: By = "site") -> Response:
    """One part of the depot's log. The read is recorded."""
    return download_accountability_csv(caller, tables, by)


@router.get(f"{KITS}/accountability.pdf", **sends("pdf", WrongStatus))
async def download_depot_log_pdf(caller: KitReader, tables: DepotLog, request: Request) -> Response:
    """The depot's whole log. The read is recorded."""
    return await download_accountability_pdf(caller, tables, request)


@router.get(f"{SITE}/shipments/{{shipment}}/packing-list.pdf", **sends("pdf"))
async def download_packing_list(
    trial: TrialId,
    site: SiteId,
    shipment: ShipmentNumber,
    _: Packer,
    store: TheStore,
    request: Request,
) -> Response:
    """The list that goes in the box, with no arms. The shipment is to this site, or from it."""
    box = await run_in_threadpool(packing_list.read, store, trial, site, shipment)
    content = await request.app.state.report_pool.run(_pdf, box)
    return download(trial, f"packing-list-{shipment}.pdf", content)


def _pdf(_: Connection, subject: LogTables | PackingList) -> bytes:
    from app.reports import kit_pdfs  # Only a process of the pool loads what draws them.

    if isinstance(subject, PackingList):
        return kit_pdfs.packing_list_pdf(subject)
    return kit_pdfs.accountability_pdf(subject)
