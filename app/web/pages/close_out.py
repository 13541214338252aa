"""The end of a trial: its checklist, the release of allocations, the flow diagram and archive."""

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.access.guard import Central, Local, Managing
from app.access.roles import MANAGING, Role
from app.reports import close_out_routes
from app.reports.close_out_routes import TheFlow
from app.reports.flow_boxes import FlowBoxes
from app.reports.service import TheReports
from app.trials.close_out import checklist, release
from app.trials.close_out.routes import download_released_arms
from app.trials.trial import reading
from app.web.page import PageRouter, Question, ThePage

router = PageRouter()
TRIAL = "/trials/{trial}"
CLOSE_OUT = f"{TRIAL}/close-out"


@router.get(CLOSE_OUT)
def show_checklist(trial: str, caller: Central, page: ThePage) -> Response:
    with reading(page.store, trial) as stored:
        found, obstacle = checklist.read(stored), release.obstacle(stored, caller)
    roles = {held.role for held in page.user.roles_in(trial)}
    auditors = {Role.MANAGER, Role.MONITOR} if found.released_at else set()
    return page.render(
        "close_out",
        found=found,
        is_managing=caller.role in MANAGING,
        release_obstacle=obstacle.detail if obstacle else None,
        has_archive=bool(roles & {Role.STATISTICIAN, *auditors}),
    )


@router.form(f"{CLOSE_OUT}/release")
def release_allocations(trial: str, caller: Managing, page: ThePage) -> Response:
    def act(reason: str) -> None:
        with page.changing() as locked:
            release.release(locked, caller, reason)

    with reading(page.store, trial) as stored:
        unsettled, patients = checklist.read(stored).warnings, stored.enrolled_in_all()
    question = Question(
        "Release the allocations",
        f"This cannot be undone, even by unlocking the trial. It shows the arm of every patient "
        f"({patients:,} in all) to their own site, and to the trial's managers and monitors. "
        "Do it only once the data are final and the plan for their analysis is fixed. Every site "
        "will be told.",
        "Release the allocations",
        is_grave=True,
    )
    return page.ask(question, f"/trials/{trial}/close-out", act, "told", warnings=unsettled)


@router.get(f"{CLOSE_OUT}/flow")
async def show_flow(_: Central, numbers: TheFlow, page: ThePage, reports: TheReports) -> Response:
    await run_in_threadpool(page.trial)  # Or rendering would read it on the event loop.
    picture = await close_out_routes.drawn(reports, numbers, "svg")
    return page.render("flow", boxes=FlowBoxes(numbers), picture=picture)


@router.get(f"{TRIAL}/sites/{{site}}/arms")
def show_released_arms(trial: str, site: str, _: Local, page: ThePage) -> Response:
    with reading(page.store, trial) as stored:
        found = release.at_site(stored, site)
    return page.render("released_arms", found=found)


router.get(f"{CLOSE_OUT}/flow.svg")(close_out_routes.download_flow_svg)
router.get(f"{CLOSE_OUT}/flow.pdf")(close_out_routes.download_flow_pdf)
router.get(f"{CLOSE_OUT}/archive.zip")(close_out_routes.download_archive)
router.get(f"{TRIAL}/sites/{{site}}/arms.csv")(download_released_arms)
