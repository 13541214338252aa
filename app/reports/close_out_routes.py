"""Routes for the CONSORT flow diagram and the archive. The console serves the same files."""

from typing import Annotated, Literal

from fastapi import Depends, Query, Request, Response
from sqlalchemy import Connection
from starlette.concurrency import run_in_threadpool

from app.access.guard import Auditor, Central, guarded_router
from app.access.roles import Role
from app.http.files import download, sends
from app.http.parameters import TRIAL, TheStore, TrialId
from app.reports import archive
from app.reports.service import Reports, TheReports
from app.trials.close_out import flow
from app.trials.close_out.flow import Flow
from app.trials.close_out.release import NotReleased
from app.trials.patients.unblinding import reading_unblinded, record_read
from app.trials.trial import changing, reading

router = guarded_router("Close-out")
Pooled = Annotated[bool, Query(description="All arms together, even for one who may see them.")]


def _flow(request: Request, trial: TrialId, store: TheStore, pooled: Pooled = False) -> Flow:
    caller = request.state.caller
    with reading(store, trial) as found:
        is_released = found.release() is not None
        if pooled or is_released or caller.role != Role.STATISTICIAN:
            return flow.read(found, by_arm=is_released and not pooled)
    with reading_unblinded(store, caller, trial, "flow diagram") as found:
        return flow.read(found, by_arm=True)


# Name it after the route's guard.
TheFlow = Annotated[Flow, Depends(_flow)]


@router.get(f"{TRIAL}/flow")
def read_flow(_: Central, numbers: TheFlow) -> Flow:
    """The numbers of the CONSORT flow diagram.

    They are by arm for a statistician, and for everyone once the allocations are released.
    """
    return numbers


@router.get(f"{TRIAL}/flow.svg", **sends("svg"))
async def download_flow_svg(_: Central, numbers: TheFlow, reports: TheReports) -> Response:
    """The flow diagram, with text that can be edited."""
    return download(reports.trial_id, "flow.svg", await drawn(reports, numbers, "svg"))


@router.get(f"{TRIAL}/flow.pdf", **sends("pdf"))
async def download_flow_pdf(_: Central, numbers: TheFlow, reports: TheReports) -> Response:
    """The flow diagram as a vector figure, with its font embedded."""
    return download(reports.trial_id, "flow.pdf", await drawn(reports, numbers, "pdf"))


@router.get(f"{TRIAL}/archive.zip", **sends("zip", NotReleased))
async def download_archive(caller: Auditor, reports: TheReports) -> Response:
    """The whole trial, with every arm. Only a statistician can have it before the release."""

    def record() -> bytes | None:
        with changing(reports.store, reports.trial_id) as trial:
            if caller.role != Role.STATISTICIAN and not trial.release():
                raise NotReleased(
                    "The archive shows every arm, so until the allocations are released only a "
                    "statistician can have it."
                )
            record_read(trial, caller, "archive")
            return trial.seed(reports.store.vault)

    seed = await run_in_threadpool(record)
    content = await reports.report_pool.run(archive.write, reports.trial_id, seed, caller)
    return download(reports.trial_id, "archive.zip", content)


async def drawn(reports: Reports, numbers: Flow, kind: Literal["svg", "pdf"]) -> bytes:
    return await reports.report_pool.run(_draw, numbers, kind)


def _draw(_: Connection, numbers: Flow, kind: Literal["svg", "pdf"]) -> bytes:
    from app.reports import flow_diagram  # Matplotlib is kept out of the process that enrols.

    return flow_diagram.render(numbers, kind)
