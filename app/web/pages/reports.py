"""For statisticians and monitors: analysis, the patient list, the audit trail and downloads."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from typing import Annotated, Literal

from fastapi import Depends, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from app.access.guard import Auditor, Statistician
from app.access.roles import Role
from app.analysis.estimate_results import Covariates
from app.analysis.monitoring import CHANCE_BEST_NOTE
from app.analysis.rerandomization_test import NothingToTest, RerandomizationRequest
from app.events import EventType
from app.events.event import TYPES
from app.events.patients import ResponseCorrected, ResponseRecorded
from app.http.files import download
from app.http.parameters import After
from app.http.problems import NotFound, Problem
from app.http.schemas import Window
from app.protocol.fields import InvalidInput, parse
from app.reports import analysis_tables, balance_table, tasks
from app.reports.look_tables import LookTables
from app.reports.routes import download_analysis_pdf, download_rerandomized_sequences
from app.reports.service import Reports, TheReports
from app.trials.audit_trail import listings as event_listings
from app.trials.audit_trail import receipts
from app.trials.patients import listings
from app.trials.patients.listings import Finding, Selection
from app.trials.trial import reading
from app.web import protocol_form
from app.web.page import PageRouter, ThePage

router = PageRouter()
TRIAL = "/trials/{trial}"
_PAGE_SIZE = 50
_SECONDS_BETWEEN_LINES = 0.4
_CHUNK = 1 << 20
_TEST = {"replicates": protocol_form.NUMBER, "seed": protocol_form.NUMBER}


@router.get(f"{TRIAL}/monitoring")
async def show_monitoring(
    _: Statistician, page: ThePage, reports: TheReports, at: str = "", ranges: bool = False
) -> Response:
    """The figures come at once, and the page then asks again with `ranges`, which take longer."""
    view = await run_in_threadpool(page.trial)
    if at and at not in [site.id for site in view.sites]:
        raise NotFound("site")
    protocol = page.protocol()
    found = await reports.monitor(at or None, with_ranges=ranges)
    rows = balance_table.rows(protocol, found.summary, protocol.arms, is_one_site=bool(at))
    page.form = {"at": at}
    context = {"found": found, "balance": rows, "balance_note": balance_table.note(protocol)}
    context["chance_note"] = CHANCE_BEST_NOTE
    return page.render("monitoring", at=at, **context)


@router.form(f"{TRIAL}/analysis")
async def show_analysis(
    _: Statistician,
    page: ThePage,
    reports: TheReports,
    covariates: Covariates = "corrected",
    sites: bool = False,
) -> Response:
    view = await run_in_threadpool(page.trial)
    request, analysis, test = RerandomizationRequest(), None, None
    plots: dict[str, bytes] = {}
    if page.is_post:
        with page.attempt():
            request = parse(RerandomizationRequest, protocol_form.read(page.form, _TEST) or {})
            test = await reports.run(tasks.rerandomize, request.replicates, request.seed)
    else:
        page.form = dict(protocol_form.write(vars(request), _TEST))
    if view.protocol.response:
        analysis, plots = await reports.run(tasks.analyse_with_plots, None, covariates)
    if analysis and analysis.adaptive and not page.is_post:
        with suppress(NothingToTest, InvalidInput):  # Nothing to rerun, or too much
            test = await reports.run(tasks.rerandomize, request.replicates, request.seed)
    context = {"analysis": analysis, "plots": plots, "test": test, "show_sites": sites}
    of_looks = LookTables(page.protocol())
    return page.render("analysis", tables=analysis_tables, of_looks=of_looks, **context)


router.add_api_route(f"{TRIAL}/analysis.pdf", download_analysis_pdf)
router.add_api_route(f"{TRIAL}/rerandomized.csv", download_rerandomized_sequences)


# The blinded list of every patient, for monitors and statisticians.


async def _selection(at: str = "", only: Finding | Literal[""] = "", q: str = "") -> Selection:
    return Selection(at or None, only or None, q)


Selected = Annotated[Selection, Depends(_selection)]


@router.get(f"{TRIAL}/patients")
def list_every_patient(
    trial: str, _: Auditor, page: ThePage, selection: Selected, before: After = 0
) -> Response:
    with reading(page.store, trial) as now:
        found = listings.blinded_page(now, selection, Window.latest(before, _PAGE_SIZE))
        count = listings.count_selected(now, selection)
    page.form = {"at": selection.site or "", "only": selection.only or "", "q": selection.search}
    return page.render("patient_list", found=found, count=count)


@router.get(f"{TRIAL}/patients.csv")
async def download_patients(_: Auditor, reports: TheReports, selection: Selected) -> Response:
    content = await reports.run(tasks.patients_csv, selection)
    return download(reports.trial_id, "patients.csv", content)


# The audit trail and verification, for monitors and statisticians.


@router.get(f"{TRIAL}/trail")
def show_trail(
    trial: str,
    _: Auditor,
    page: ThePage,
    kind: EventType | Literal[""] = "",
    at: str = "",
    patient: str = "",
    before: After = 0,
) -> Response:
    kinds = [kind] if kind else []
    window = Window.latest(before, _PAGE_SIZE)
    found = event_listings.trail(page.store, trial, window, kinds, at or None, patient)
    page.form = {"kind": kind, "at": at, "patient": patient}
    unused = () if page.trial().protocol.response else (ResponseRecorded, ResponseCorrected)
    offered = [
        (t, each.title) for t, each in TYPES.items() if each.is_for_trials and each not in unused
    ]
    return page.render("trail", found=found, kinds=offered)


@router.form(f"{TRIAL}/audit")
async def show_audit(trial: str, caller: Auditor, page: ThePage, reports: TheReports) -> Response:
    await run_in_threadpool(page.trial)  # Or rendering would read it on the event loop.
    verdict, missing = None, list[str]()
    if page.is_post:
        with page.attempt():
            typed = page.form.get("receipts", "")
            found, missing = await run_in_threadpool(receipts.read, page.store, trial, typed)
            verdict = await reports.verify(found)
    is_whole = caller.role == Role.STATISTICIAN
    return page.render("audit", verdict=verdict, missing=missing, is_whole=is_whole)


# The audit downloads. With `?progress=true`, the reply first tells how far the file has got. That
# reply is lines of text: a fraction now and then, and at last either `failed` and the reason, or
# `file`, its size and its name, followed by its bytes. It is one request from start to end, so no
# file is stored, and it does not matter which replica serves.


@router.get(f"{TRIAL}/audit.pdf")
async def download_pdf(_: Auditor, reports: TheReports, progress: bool = False) -> Response:
    return await _send(reports, "audit.pdf", progress)


@router.get(f"{TRIAL}/audit.csv")
async def download_csv(_: Statistician, reports: TheReports, progress: bool = False) -> Response:
    return await _send(reports, "audit.csv", progress)


@router.get(f"{TRIAL}/audit.zip")
async def download_zip(_: Statistician, reports: TheReports, progress: bool = False) -> Response:
    return await _send(reports, "audit.zip", progress)


async def _send(reports: Reports, name: str, with_progress: bool) -> Response:
    if not with_progress:
        return download(reports.trial_id, name, await reports.audit_file(name))
    making, fraction = reports.report_pool.watch(partial(reports.audit_file, name))

    async def lines() -> AsyncIterator[bytes]:
        while not making.done():
            yield f"{fraction():.3f}\n".encode()
            await asyncio.wait([making], timeout=_SECONDS_BETWEEN_LINES)
        try:
            content = making.result()
        except Problem as problem:
            yield f"failed {problem.detail}\n".encode()
            return
        yield f"file {len(content)} {reports.trial_id}-{name}\n".encode()
        for start in range(0, len(content), _CHUNK):
            yield content[start : start + _CHUNK]

    unbuffered = {"X-Accel-Buffering": "no"}  # For nginx
    return StreamingResponse(lines(), media_type="application/octet-stream", headers=unbuffered)
