"""Reports and downloads, as routes and pages ask for them. Each unblinded one is recorded first."""

from collections.abc import Collection
from dataclasses import dataclass

from starlette.concurrency import run_in_threadpool

from app.access.roles import Caller, Role
from app.analysis.estimate_results import Analysis
from app.analysis.estimates import Covariates
from app.analysis.expected_ranges import Expected
from app.analysis.monitoring_results import Report
from app.analysis.rerandomization_test import Rerandomization
from app.audit import chain
from app.audit.verdict import Verdict
from app.reports import tasks
from app.reports.pool import ReportPool
from app.storage.store import Store
from app.trials.patients.unblinding import record_read
from app.trials.trial import changing, reading

# Up to this many events, a report is quicker made in place than handed to another process.
_SMALL = 1_000


@dataclass(frozen=True)
class Reports:
    """For one caller and trial. The caller's role has been checked."""

    store: Store
    report_pool: ReportPool
    caller: Caller
    trial_id: str

    async def report(self, points: int) -> Report:
        def in_place() -> Report:
            with self.store.snapshot() as db:
                return tasks.report(db, self.trial_id, points)

        through, _ = await self._begin("report")
        if through <= _SMALL:
            return await run_in_threadpool(in_place)
        return await self.report_pool.run(tasks.report, self.trial_id, points)

    async def audit_csv(self) -> bytes:
        through, _ = await self._begin("audit.csv")
        return await self.report_pool.run(tasks.audit_csv, self.trial_id, through)

    async def audit_pdf(self) -> bytes:
        """Blinded for anyone but a statistician."""
        is_blinded = self.caller.role != Role.STATISTICIAN
        through, seed = await self._begin(None if is_blinded else "audit.pdf")
        return await self.report_pool.run(tasks.audit_pdf, self.trial_id, through, seed, is_blinded)

    async def audit_zip(self) -> bytes:
        through, seed = await self._begin("audit.zip")
        return await self.report_pool.run(tasks.audit_zip, self.trial_id, through, seed)

    async def verify(self, receipts: Collection[str]) -> Verdict:
        _, seed = await self._begin(None)
        verdict = await self.report_pool.run(tasks.verify, self.trial_id, seed, receipts)
        if self.caller.role == Role.STATISTICIAN:
            return verdict
        # Rounding error depends on the arms: one could try each sequence until it matched.
        return verdict.model_copy(update={"largest_difference": 0.0})

    async def analysis(self, level: float, rho: float | None, covariates: Covariates) -> Analysis:
        await self._begin("analysis")
        return await self.report_pool.run(tasks.analyse, self.trial_id, level, rho, covariates)

    async def analysis_with_plots(
        self, rho: float | None, covariates: Covariates
    ) -> tuple[Analysis, dict[str, bytes]]:
        await self._begin("analysis")
        return await self.report_pool.run(tasks.analyse_with_plots, self.trial_id, rho, covariates)

    async def sequences_csv(self, replicates: int, seed: int) -> bytes:
        through, _ = await self._begin("re-randomized sequences")
        return await self.report_pool.run(
            tasks.sequences_csv, self.trial_id, through, replicates, seed
        )

    async def expected(self, points: int) -> Expected:
        through, _ = await self._begin("expected ranges")
        return await self.report_pool.run(tasks.expected, self.trial_id, through, points)

    async def monitor(self, site_id: str | None) -> tuple[Report, Expected, dict[str, bytes]]:
        through, _ = await self._begin("report")
        return await self.report_pool.run(tasks.monitor, self.trial_id, through, site_id)

    async def rerandomize(self, replicates: int, seed: int) -> Rerandomization:
        through, _ = await self._begin("re-randomization test")
        return await self.report_pool.run(
            tasks.rerandomize, self.trial_id, through, replicates, seed
        )

    async def _begin(self, unblinded: str | None) -> tuple[int, bytes | None]:
        """The last event to use and the trial's seed, once an unblinded read is recorded."""

        def begin() -> tuple[int, bytes | None]:
            with (changing if unblinded else reading)(self.store, self.trial_id) as trial:
                if unblinded:
                    record_read(trial, self.caller, unblinded)
                return chain.last(trial.db, trial.id).number, trial.seed(self.store.vault)

        return await run_in_threadpool(begin)
