"""The process of one job: it computes, reports its progress, and stores the outcome."""

import time
from collections.abc import Callable
from contextlib import suppress

from sqlalchemy import Connection, Engine, select, text
from sqlalchemy.exc import InterfaceError, OperationalError

from app.analysis.rerandomization_test import rerandomize
from app.analysis.timeline import Timeline
from app.audit import chain
from app.design import plan, run
from app.http.problems import Problem
from app.jobs import processes, queue
from app.jobs.processes import WorkerOptions
from app.jobs.queue import Attempt, JobKind
from app.jobs.service import DesignWork, RerandomizationWork
from app.logs import logger
from app.protocol.fields import InvalidInput
from app.simulation.run import Progress
from app.simulation.workers import ClusterError, open_mapper
from app.storage.database import connect
from app.storage.store import snapshot
from app.storage.tables import jobs

Outcome = tuple[str, dict[str, bytes]]  # The result as JSON, and files by name

_DATABASE_AWAY = (OperationalError, InterfaceError)
# The rest of the progress bar is for drawing and storing.
_COMPUTING = 0.97


def execute(engine: Engine, attempt: Attempt, options: WorkerOptions) -> None:
    """If the database is away at the start, the job is left for `queue.recover`."""
    try:
        with snapshot(engine) as db:
            job = db.execute(select(jobs).where(jobs.c.id == attempt.job_id)).one()
        if job.input is None:
            return  # It has just been cancelled.
        progress = _reporter(engine, attempt)
        if job.kind == JobKind.DESIGN_STUDY:
            result, files = _design_study(job.input, options, progress)
        else:
            result, files = _rerandomization_test(engine, job.trial_id, job.input, progress)
    except _DATABASE_AWAY:
        return
    except Exception as error:
        message = _explain(error, attempt)
        _store(engine, lambda db: attempt.fail(db, message))
    else:
        _store(engine, lambda db: attempt.succeed(db, result, files))


def _design_study(inputs: str, options: WorkerOptions, progress: Progress) -> Outcome:
    from app.design import report  # Only this kind of job draws.

    work = DesignWork.model_validate_json(inputs)
    planned = plan.prepare(work.protocol, work.pilot, work.settings)
    with open_mapper(options.processes, options.cluster) as mapper:
        result = run.run(planned, mapper, progress)
    return result.model_dump_json(), report.files(result)


def _rerandomization_test(
    engine: Engine, trial_id: str, inputs: str, progress: Progress
) -> Outcome:
    work = RerandomizationWork.model_validate_json(inputs)
    with snapshot(engine) as db:
        db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        timeline = Timeline(chain.stream(db, trial_id, work.through))
    result = rerandomize(timeline, work.replicates, work.seed, queue.WORK, progress)
    return result.model_dump_json(), {}


def _reporter(engine: Engine, attempt: Attempt) -> Progress:
    due = 0.0

    def report(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            with suppress(*_DATABASE_AWAY), engine.begin() as db:
                attempt.note(db, progress=_COMPUTING * done / total)
            due = time.monotonic() + 0.25

    return report


def _explain(error: Exception, attempt: Attempt) -> str:
    if isinstance(error, Problem | InvalidInput | ClusterError):
        return str(error)
    logger.error("job %s failed", attempt.job_id, exc_info=error)
    return f"The job failed ({type(error).__qualname__}). The worker's log says where."


def _store(engine: Engine, change: Callable[[Connection], None]) -> None:
    """Hours of work are worth waiting for the database. The worker ends this process if not."""
    while True:
        with suppress(*_DATABASE_AWAY):
            with engine.begin() as db:
                change(db)
            return
        time.sleep(1)


if __name__ == "__main__":
    given, attempt = processes.receive_orders()
    try:
        execute(connect(given.database_url), attempt, given)
    except Exception:
        logger.exception("a job's outcome could not be stored")
