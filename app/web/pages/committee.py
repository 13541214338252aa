"""Interim looks, and the monitoring committee's reports."""

from dataclasses import replace
from datetime import UTC, datetime

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.access.guard import ClosedSession, OpenSession, Statistician
from app.protocol.fields import invalid, parse
from app.reports import committee_routes as api
from app.reports.committee_routes import LookRequest, Open
from app.reports.committee_tasks import Wanted
from app.reports.look_tables import LookTables
from app.reports.service import Reports, TheReports
from app.web.page import PageRouter, Question, ThePage, WebPage

router = PageRouter()
COMMITTEE = "/trials/{trial}/committee"
_INTERIM = Question(
    "Make an interim look?",
    "It fixes the data as they are now, and spends part of the level. That cannot be undone."
    "\nHave the sites bring their outcomes up to date first.",
    "Make the look",
)
_FINAL = Question(
    "Make the final look?",
    "It fixes the data as they are now, and spends all of the level that is left. No look can "
    "follow it, and that cannot be undone.\nCheck first that every outcome has been recorded. "
    "To end early because z is near the boundary would make a false claim more likely.",
    "Make the final look",
    is_grave=True,
)


@router.get(COMMITTEE)
def list_reports(trial: str, caller: OpenSession, page: ThePage) -> Response:
    looks = api.list_look_dates(trial, caller, page.store).items
    return page.render("committee", looks=looks, today=datetime.now(UTC).date().isoformat())


@router.form(f"{COMMITTEE}/looks")
async def make_look(
    trial: str, caller: Statistician, page: ThePage, reports: TheReports
) -> Response:
    protocol = await run_in_threadpool(page.protocol)
    here = f"{COMMITTEE}/looks".format(trial=trial)
    if page.is_post and "change" not in page.form:
        with page.attempt():
            ticks = {name: name in page.form for name in ("final", "accept_missing")}
            request = parse(LookRequest, page.fields("reason") | ticks)
            if asking := page.review(_FINAL if request.final else _INTERIM, here):
                return asking
            await api.make_look(reports, request)
            return page.go(here)
    looks = (await run_in_threadpool(api.list_looks, trial, caller, page.store)).items
    return page.render("looks", looks=looks, tables=LookTables(protocol))


async def _show(page: WebPage, reports: Reports, wanted: Wanted) -> Response:
    await run_in_threadpool(page.trial)
    sections = await api.report_page(reports, wanted)
    return page.render("committee_report", sections=sections, wanted=wanted)


@router.get(f"{COMMITTEE}/open-report")
async def show_open_report(
    _: OpenSession, page: ThePage, reports: TheReports, wanted: Open
) -> Response:
    return await _show(page, reports, wanted)


@router.get(f"{COMMITTEE}/closed-report")
async def show_closed_report(
    _: ClosedSession, page: ThePage, reports: TheReports, wanted: Open
) -> Response:
    return await _show(page, reports, replace(wanted, is_closed=True))


@router.form(f"{COMMITTEE}/key")
async def show_key(caller: ClosedSession, page: ThePage, reports: TheReports) -> Response:
    await run_in_threadpool(page.trial)
    key = None
    if page.is_post:
        with page.attempt():
            if "understood" not in page.form:
                raise invalid("understood", "tick this to see the key")
            key = await api.read_key(caller, reports)
    return page.render("committee_key", key=key)


router.add_api_route(f"{COMMITTEE}/open-report.pdf", api.download_open_report)
router.add_api_route(f"{COMMITTEE}/closed-report.pdf", api.download_closed_report)
