"""Reports and downloads, as routes and pages ask for them. Each unblinded one is recorded first."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request
from sqlalchemy import select
from starlette.concurrency import run_in_threadpool

from app.access.roles import Caller, Role
from app.analysis.monitoring import Report
from app.audit import chain
from app.audit.replay import Verdict
from app.events.patients import UnblindedRead
from app.http.parameters import TheStore, TrialId
from app.reports import tasks
from app.reports.pool import UNWATCHED, Progress, ReportPool, Result
from app.reports.tasks import Moment, MonitoringView
from app.storage.store import Store
from app.storage.tables import events
from app.trials.patients.unblinding import record_read
from app.trials.trial import LockedTrial, Trial, changing, reading

# What the record calls each unblinded read. A blinded one, which has None, is not recorded.
_RECORDED_AS: dict[Callable[..., object], str | None] = {
    tasks.analyse: "analysis",
    tasks.analyse_with_plots: "analysis",
    tasks.analysis_pdf: "analysis.pdf",
    tasks.expected: "expected ranges",
    tasks.rerandomize: "re-randomization test",
    tasks.sequences_csv: "re-randomized sequences",
    tasks.patients_csv: None,
    tasks.verify: None,
}

# Up to this many events, a report is quicker made in place than handed to another process.
_SMALL = 2_000
_EVENTS_FOR_A_SITE = 50  # What one more site's figures cost


@dataclass(frozen=True)
class Reports:
    """For one caller and trial. The caller's role has been checked."""

    store: Store
    report_pool: ReportPool
    caller: Caller
    trial_id: str

    async def run(self, task: Callable[..., Result], *given: Any) -> Result:
        return await self.report_pool.run(task, await self.begin(_RECORDED_AS[task]), *given)

    async def report(self, points: int) -> Report:
        now = await self.begin("report")
        size = now.through + _EVENTS_FOR_A_SITE * now.sites
        return await self._run_by_size(size, tasks.report, now, points)

    async def audit_file(self, name: str, progress: Progress = UNWATCHED) -> bytes:
        """`audit.pdf` is blinded for anyone but a statistician."""
        is_blinded = name == "audit.pdf" and self.caller.role != Role.STATISTICIAN
        now = await self.begin(None if is_blinded else name)
        if name == "audit.pdf":
            return await self.report_pool.run(tasks.audit_pdf, now, is_blinded, progress)
        task = {"audit.csv": tasks.audit_csv, "audit.zip": tasks.audit_zip}[name]
        return await self.report_pool.run(task, now, progress)

    async def verify(self, receipts: Collection[str]) -> Verdict:
        verdict = await self.run(tasks.verify, receipts)
        if self.caller.role == Role.STATISTICIAN:
            return verdict
        # Rounding error depends on the arms: one could try each sequence until it matched.
        return verdict.model_copy(update={"largest_difference": 0.0})

    async def monitor(self, site_id: str | None, *, with_ranges: bool) -> MonitoringView:
        """Ranges come unasked too, if this process has them for the trial as it stands."""
        now = await self.begin("expected ranges" if with_ranges else "report")
        # An event's hash vouches for its trial and all that came before, so no view can go stale.
        view: MonitoringView | None = self.report_pool.recall((now.last_change, site_id))
        if view:
            return view
        if not with_ranges:
            return await self._run_by_size(now.through, tasks.monitor, now, site_id)
        view = await self.report_pool.run(tasks.monitor_with_ranges, now, site_id)
        self.report_pool.keep((now.last_change, site_id), view)
        return view

    async def begin(self, unblinded: str | None) -> Moment:
        """Once an unblinded read is recorded."""

        def now() -> Moment:
            with (changing if unblinded else reading)(self.store, self.trial_id) as trial:
                if unblinded and isinstance(trial, LockedTrial):
                    record_read(trial, self.caller, unblinded)
                return Moment(
                    trial.id,
                    chain.last(trial.db, trial.id).number,
                    trial.seed(self.store.vault),
                    len(trial.protocol.sites),
                    last_change(trial),
                )

        return await run_in_threadpool(now)

    async def _run_by_size(self, size: int, work: Callable[..., Result], *given: Any) -> Result:
        def in_place() -> Result:
            with self.store.snapshot() as db:
                return work(db, *given)

        if size <= _SMALL:
            return await run_in_threadpool(in_place)
        return await self.report_pool.run(work, *given)


def last_change(trial: Trial) -> str:
    """The hash of the last event that was not a read."""
    query = select(events.c.hash).where(
        events.c.chain == trial.id, events.c.type != UnblindedRead.type
    )
    return str(trial.db.execute(query.order_by(events.c.number.desc()).limit(1)).scalar_one())


async def _reports(request: Request, trial: TrialId, store: TheStore) -> Reports:
    return Reports(store, request.app.state.report_pool, request.state.caller, trial)


TheReports = Annotated[Reports, Depends(_reports)]
