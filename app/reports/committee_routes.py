"""Routes for interim looks, and for a monitoring committee's reports."""

from dataclasses import replace
from datetime import date, datetime
from typing import Annotated

from fastapi import Depends, Query, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from app.access.guard import ClosedSession, OpenSession, Statistician, guarded_router
from app.analysis.estimate_results import Look
from app.audit import chain
from app.events.looks import MOST_LOOKS, LookMade
from app.http.files import download, sends
from app.http.parameters import TRIAL, TheStore, TrialId, created_if_new, repeatable
from app.http.problems import Conflict, NotFound, documented
from app.http.schemas import example
from app.protocol.fields import Document, Flag, Text, invalid
from app.reports import committee_tasks as tasks
from app.reports.committee_tasks import NotBegun, ShownBlock, Wanted
from app.reports.service import Reports, TheReports, last_change
from app.reports.tasks import Moment
from app.storage.store import Store
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import changing, reading

router = guarded_router("Monitoring committee")
_ATTEMPTS = 3


class NoLook(Conflict):
    """No look can be made now."""


class LookRequest(Document):
    model_config = example(reason="For the committee's second meeting")

    reason: Text
    final: Flag = False
    accept_missing: Flag = Field(
        default=False,
        description="Go on even if over a fifth of the times to event are missing or stale.",
    )


class Looks(BaseModel):
    items: list[Look]


class LookDate(BaseModel):
    number: int
    made_at: datetime


class LookDates(BaseModel):
    items: list[LookDate]


class Key(BaseModel):
    arms: dict[str, str]


async def make_look(reports: Reports, request: LookRequest) -> tuple[Look, bool]:
    """The look, and whether it was made just now.

    Its figures are worked out with no lock held, and again if the trial has changed meanwhile.
    """

    def record(now: Moment, figures: dict[str, object]) -> LookMade | None:
        with changing(reports.store, now.trial_id) as trial:
            if last_change(trial) != now.last_change:
                return None
            number = len(chain.find(trial.db, trial.id, LookMade)) + 1
            return trial.emit(
                reports.caller, LookMade(look=number, figures=figures), request.reason
            )

    for _ in range(_ATTEMPTS):
        now = await reports.begin("look")
        earlier = await run_in_threadpool(_looks_made, reports.store, now.trial_id)
        for last in earlier[-1:]:
            is_same = (last.found.final, last.stamp.reason) == (request.final, request.reason)
            if is_same and (request.final or last.stamp.hash == now.last_change):
                return Look.of(last), False
        found = await reports.report_pool.run(
            tasks.look, now, request.final, request.accept_missing
        )
        if isinstance(found, str):
            raise NoLook(found)
        if made := await run_in_threadpool(record, now, found.model_dump()):
            return Look.of(made), True
    raise NoLook(
        "The trial kept changing while the look was worked out. Nothing was spent; try again."
    )


def _looks_made(store: Store, trial_id: str) -> list[LookMade]:
    with reading(store, trial_id) as trial:
        return chain.find(trial.db, trial.id, LookMade)


async def _wanted(
    look: Annotated[int | None, Query(ge=1, le=MOST_LOOKS, description="Its number.")] = None,
    cut_off: Annotated[date | None, Query(description="The last day, in UTC. Default now.")] = None,
) -> Wanted:
    if look and cut_off:
        raise invalid("cut_off", "must be left out: a look has its own")
    return Wanted(False, look, cut_off)


Open = Annotated[Wanted, Depends(_wanted)]


async def _moment(reports: Reports, wanted: Wanted) -> Moment:
    looks = await run_in_threadpool(_looks_made, reports.store, reports.trial_id)
    if wanted.look and wanted.look > len(looks):
        raise NotFound("look")
    which = f" of look {wanted.look}" if wanted.look else f" to {wanted.cut_off or 'date'}"
    now = await reports.begin(f"closed report{which}" if wanted.is_closed else None)
    return replace(now, through=looks[wanted.look - 1].stamp.number) if wanted.look else now


async def report_page(reports: Reports, wanted: Wanted) -> dict[str, list[ShownBlock]]:
    return await reports.report_pool.run(tasks.page, await _moment(reports, wanted), wanted)


async def _pdf(reports: Reports, wanted: Wanted) -> Response:
    content = await reports.report_pool.run(tasks.pdf, await _moment(reports, wanted), wanted)
    which = f"-look-{wanted.look}" if wanted.look else f"-{wanted.cut_off}" * bool(wanted.cut_off)
    name = f"{'closed' if wanted.is_closed else 'open'}-report{which}.pdf"
    return download(reports.trial_id, name, content)


@router.post(f"{TRIAL}/looks", **repeatable(Look, "This look had been made.", NoLook))
async def look(body: LookRequest, _: Statistician, reports: TheReports, reply: Response) -> Look:
    """Fix the data as they are now, and set each comparison against its boundary. It is final."""
    return created_if_new(reply, *await make_look(reports, body))


@router.get(f"{TRIAL}/looks")
def list_looks(trial: TrialId, caller: Statistician, store: TheStore) -> Looks:
    """Each look's figures, as they were recorded."""
    with reading_unblinded(store, caller, trial, "looks") as now:
        return Looks(items=[Look.of(each) for each in chain.find(now.db, now.id, LookMade)])


@router.get(f"{TRIAL}/looks/dates")
def list_look_dates(trial: TrialId, _: OpenSession, store: TheStore) -> LookDates:
    """When each look was made, and nothing of what it showed."""
    made = _looks_made(store, trial)
    return LookDates(items=[LookDate(number=e.look, made_at=e.stamp.time) for e in made])


@router.get(f"{TRIAL}/open-report.pdf", **sends("pdf", NotBegun))
async def download_open_report(_: OpenSession, reports: TheReports, wanted: Open) -> Response:
    """Recruitment, flow, baseline and conduct, with the arms pooled."""
    return await _pdf(reports, wanted)


@router.get(f"{TRIAL}/closed-report.pdf", **sends("pdf", NotBegun))
async def download_closed_report(_: ClosedSession, reports: TheReports, wanted: Open) -> Response:
    """The same by arm, with the outcomes and the boundary. The arms are letters."""
    return await _pdf(reports, replace(wanted, is_closed=True))


@router.get(f"{TRIAL}/closed-report/key", responses=documented(NotBegun))
async def read_key(_: ClosedSession, reports: TheReports) -> Key:
    """The arm of each letter in the closed reports."""
    return Key(
        arms=await reports.report_pool.run(tasks.key, await reports.begin("key to the letters"))
    )
