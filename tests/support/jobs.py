"""Starts jobs, and waits for them. The fixture `worker` runs them as the service does."""

import json
import time

import numpy as np
from sqlalchemy import select, true

from app.jobs import execution, queue
from app.jobs.processes import WorkerOptions
from app.storage.tables import jobs
from tests.support import designs
from tests.support.client import ok
from tests.support.processes import wait_for


def pilot(rows=40):
    """Synthetic pilot data for `designs.design()`."""
    rng = np.random.default_rng(5)
    patients = [designs.patient(rng) for _ in range(rows)]
    lines = [f"{p['age']},{p['stage']},{p['age'] / 2 + rng.normal():.2f}" for p in patients]
    return "\n".join(["age,stage,score", *lines]).encode()


def start_study(trial, content=None, role="statistician", **settings):
    form = {"settings": json.dumps({"replicates": 200, **settings})}
    files = {"pilot": ("pilot.csv", pilot() if content is None else content)}
    return trial.call(role, "POST", "/design-studies", files=files, data=form)


def start_test(trial, **body):
    return trial.call("statistician", "POST", "/rerandomization-tests", body)


def wait_until(trial, path, condition=lambda job: job["finished_at"]):
    def reached():
        time.sleep(0.1)
        reply = trial.call("statistician", "GET", path)
        return reply.status_code != 503 and condition(job := ok(reply)) and job

    return wait_for(reached, path)


def attempt_of(store, job_id):
    with store.snapshot() as db:
        return queue.Attempt(job_id, db.scalar(select(jobs.c.entry).where(jobs.c.id == job_id)))


def run_here(store, job_id, **options):
    """Run a queued job in this process, which saves starting two others."""
    attempt = attempt_of(store, job_id)
    with store.transaction() as db:
        assert attempt.begin(db)
    execution.execute(store.engine, attempt, WorkerOptions("", **options))
    return job_id


def finished_study(store, trial, content=None, **settings):
    return run_here(store, ok(start_study(trial, content, **settings), 202)["id"])


def cancel_all(store):
    with store.transaction() as db:
        queue.end(db, true(), queue.JobStatus.CANCELLED)
