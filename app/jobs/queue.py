"""A job's way through the queue.

The table `jobs` is the truth, and Procrastinate delivers entries that point at it. A job belongs
to one entry at a time. So a worker that was given up for dead can no longer write to its job.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, Connection, column, func, insert, or_, select, table, update
from sqlalchemy.dialects.postgresql import JSONB

from app.storage.tables import job_files, jobs

UNFINISHED_PER_TRIAL = 5
ATTEMPTS = 5
HOURS = 6
# Simulated allocations, each weighted by the width of the model.
WORK = 5e10
# A job whose worker has been silent for this long is given to another.
SILENT_SECONDS = 15

QUEUE, TASK = "default", "equipoise.job"
_ENTRIES = table(
    "procrastinate_jobs",
    *map(column, ("id", "status", "queue_name", "task_name")),
    column("args", JSONB),
)


class JobKind(StrEnum):
    DESIGN_STUDY = "design_study"
    RERANDOMIZATION_TEST = "rerandomization_test"


class JobStatus(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


UNFINISHED = jobs.c.status.in_([JobStatus.QUEUED, JobStatus.RUNNING])


def enqueue(db: Connection, job_id: str) -> int:
    """A new entry, which workers see when this transaction commits."""
    new = insert(_ENTRIES).values(queue_name=QUEUE, task_name=TASK, args={"job_id": job_id})
    return int(db.execute(new.returning(_ENTRIES.c.id)).scalar_one())


def end(db: Connection, which: ColumnElement[bool], status: JobStatus, **columns: Any) -> bool:
    """Finish a job, unless it has finished. Its input may be patient data, so it is erased."""
    ending = {"status": status, "finished_at": func.now(), "input": None, **columns}
    return bool(db.execute(update(jobs).where(which, UNFINISHED).values(ending)).rowcount)


@dataclass(frozen=True)
class Attempt:
    """One entry's hold on its job. A method that gives False has found the hold gone."""

    job_id: str
    entry: int

    def begin(self, db: Connection) -> bool:
        fresh = {"status": JobStatus.RUNNING, "started_at": func.now(), "progress": 0.0}
        return self.note(db, attempts=jobs.c.attempts + 1, **fresh)

    def note(self, db: Connection, **columns: Any) -> bool:
        query = update(jobs).where(self._held, UNFINISHED).values(seen_at=func.now(), **columns)
        return bool(db.execute(query).rowcount)

    def succeed(self, db: Connection, result: str, files: Mapping[str, bytes]) -> None:
        if end(db, self._held, JobStatus.SUCCEEDED, result=result, progress=1.0):
            for name, content in files.items():
                db.execute(insert(job_files).values(job_id=self.job_id, name=name, content=content))

    def fail(self, db: Connection, message: str) -> None:
        end(db, self._held, JobStatus.FAILED, message=message)

    @property
    def _held(self) -> ColumnElement[bool]:
        return (jobs.c.id == self.job_id) & (jobs.c.entry == self.entry)


def recover(db: Connection) -> None:
    """Queue again each job whose process or worker has stopped."""
    entry = select(_ENTRIES.c.id).where(_ENTRIES.c.id == jobs.c.entry)
    is_waiting = entry.where(_ENTRIES.c.status.cast(jobs.c.status.type) == "todo").exists()
    is_silent = jobs.c.seen_at < func.now() - timedelta(seconds=SILENT_SECONDS)
    lost = select(jobs.c.id, jobs.c.attempts).where(
        UNFINISHED, ~is_waiting, or_(~entry.exists(), is_silent)
    )
    for job_id, attempts in db.execute(lost.with_for_update(skip_locked=True)).all():
        if attempts >= ATTEMPTS:
            message = f"It was interrupted {attempts} times. The worker may lack memory for it."
            end(db, jobs.c.id == job_id, JobStatus.FAILED, message=message)
        else:
            again = {"status": JobStatus.QUEUED, "progress": 0.0, "seen_at": func.now()}
            query = update(jobs).where(jobs.c.id == job_id)
            db.execute(query.values(entry=enqueue(db, job_id), **again))
