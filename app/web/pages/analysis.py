"""A statistician's pages: monitoring and analysis."""

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.access.guard import Statistician
from app.analysis.rerandomization_test import RerandomizationRequest
from app.api.problems import NotFound
from app.reports.pool import TheReportPool
from app.reports.service import Reports
from app.web import protocol_form
from app.web.guard import page_router
from app.web.page import ThePage

router = page_router()
TRIAL = "/trials/{trial}"
_TEST = {"replicates": protocol_form.NUMBER, "seed": protocol_form.NUMBER}


@router.get(f"{TRIAL}/monitoring")
async def show_monitoring(
    trial: str, caller: Statistician, page: ThePage, report_pool: TheReportPool, at: str = ""
) -> Response:
    view = await run_in_threadpool(page.trial)
    if at and at not in [site.id for site in view.sites]:
        raise NotFound("site")
    report, expected, charts = await Reports(page.store, report_pool, caller, trial).monitor(
        at or None
    )
    return page.render(
        "monitoring", trial=view, at=at, report=report, expected=expected, charts=charts
    )


@router.api_route(f"{TRIAL}/analysis", methods=["GET", "POST"])
async def show_analysis(
    trial: str, caller: Statistician, page: ThePage, report_pool: TheReportPool
) -> Response:
    reports, test = Reports(page.store, report_pool, caller, trial), None
    if page.is_post:
        with page.attempt():
            request = RerandomizationRequest.model_validate(
                protocol_form.read(page.form, _TEST) or {}
            )
            test = await reports.rerandomize(request.replicates, request.seed)
    else:
        page.form = dict(protocol_form.write(vars(RerandomizationRequest()), _TEST))
    analysis, qq = await reports.analysis_with_plot(None)
    view = await run_in_threadpool(page.trial)
    return page.render("analysis", trial=view, analysis=analysis, qq=qq, test=test)
