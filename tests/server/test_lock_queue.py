"""Requests that wait for one trial's lock hold up nothing else."""

from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest
from sqlalchemy import text

from app.trials.trial import lock
from tests.support.client import ok, refused
from tests.support.processes import wait_for

PATIENT = {"age": 70, "stage": "II"}
WAITING = 45  # More than there are connections (20) or threads (40).


def test_other_trials_and_health_answer_while_a_full_queue_waits(api, store, monkeypatch):
    monkeypatch.setattr("app.storage.store.LONGEST_QUEUE", WAITING)
    locked, other = api.trial(), api.trial()
    ok(locked.enrol("first", PATIENT), 201)
    with ThreadPoolExecutor(WAITING + 1) as pool:
        with store.transaction() as db:
            lock(None, db, locked.id)
            sent = [pool.submit(locked.enrol, f"P{i}", PATIENT) for i in range(WAITING + 1)]
            # The one that finds the queue full is answered at once, so all the others are in it.
            refused(next(as_completed(sent, timeout=20)).result(), 503, "unavailable")
            ok(api.call("GET", "/healthz"))
            ok(other.enrol("P1", PATIENT), 201)
            ok(locked.patient("first"))
            assert sum(each.done() for each in sent) == 1
        replies = [each.result() for each in sent]
    sequences = [reply.json()["sequence"] for reply in replies if reply.status_code == 201]
    assert sorted(sequences) == list(range(2, WAITING + 2))


def test_a_wait_that_is_too_long_is_503_and_the_queue_goes_on(api, store, monkeypatch):
    monkeypatch.setattr("app.storage.store.LONGEST_WAIT", 0.05)
    trial = api.trial()
    trial.token("site")
    with store.queued_transaction(trial.id):
        refused(trial.enrol("P1", PATIENT), 503, "unavailable")
    assert ok(trial.enrol("P1", PATIENT), 201)["sequence"] == 1


@pytest.mark.long
def test_the_time_in_the_queue_counts_toward_the_wait_in_the_database(store):
    def limit():
        with store.queued_transaction("slow") as db:
            return db.scalar(text("SELECT current_setting('lock_timeout')::interval")).seconds

    with ThreadPoolExecutor(1) as pool:
        with store.queued_transaction("slow") as db:
            second = pool.submit(limit)
            wait_for(second.running, "the second to queue")
            db.execute(text("SELECT pg_sleep(2)"))
        assert second.result() < limit() == 30
