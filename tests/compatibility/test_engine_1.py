"""A database that release 0.1.0 made, with a voided block, an amended ratio and queued jobs."""

import json

import pytest

from app.access.roles import COMMAND_LINE as CALLER
from app.jobs.processes import WorkerOptions, keeping_a_worker
from app.jobs.service import read_study, read_test
from app.protocol.fields import InvalidInput
from app.storage import backups
from app.storage.database import reach_database
from app.storage.settings import Outbound, Settings
from app.storage.store import open_store
from app.trials.audit_trail.verification import verify
from app.trials.kits.stock import dispensing
from app.trials.lifecycle import amendments, service
from app.trials.lifecycle.schemas import Amendment
from app.trials.patients import corrections, enrolment, repository
from app.trials.patients.schemas import Enrolment
from app.trials.trial import changing, reading
from tests.compatibility.make_sample import SAMPLES
from tests.support.processes import wait_for

FACTS = json.loads((SAMPLES / "0.1.0/blocks-facts.json").read_text())


@pytest.fixture
def upgraded(new_database, tmp_path):
    """Loaded as an upgrade finds it: with no event of a restore, and so with the same draws."""
    settings = Settings(tmp_path / "data", new_database())
    with (
        backups.open_backup(SAMPLES / "0.1.0/blocks-backup.zip") as (archive, manifest),
        reach_database(settings) as engine,
        engine.begin() as db,
    ):
        backups.restore(db, settings, archive, manifest)
    with open_store(settings) as store:
        yield store


def enrol(store, patient_id, covariates):
    request = Enrolment(patient_id=patient_id, covariates=covariates)
    with dispensing(store, "blocks", "north") as locked:
        enrolment.enrol(locked, CALLER, "north", request)
    with reading(store, "blocks") as trial:
        return repository.get(trial, "north", patient_id)


def failure(store):
    with reading(store, "blocks") as trial:
        return verify(trial, trial.seed(store.vault)).failure


def test_it_allocates_as_that_release_did_until_it_adopts_engine_2(upgraded):
    def amend(**changes):
        with changing(upgraded, "blocks") as locked:
            return amendments.amend(locked, CALLER, Amendment(**changes, reason="Why"))[0]

    assert failure(upgraded) is None
    for expected in FACTS["later"]:
        made = enrol(upgraded, expected["patient_id"], expected["covariates"])
        assert {name: getattr(made, name) for name in expected} == expected
    assert "adopts engine 2 cures" in service.read(upgraded, CALLER, "blocks").warnings[0]
    with pytest.raises(InvalidInput, match="engine: must be 2"):
        amend(add_levels={"stage": ["IV"]})
    assert amend(sites=[{"id": "north", "capacity": 99}]).engine == "1"

    adopted = amend(engine=2)
    assert (adopted.engine, adopted.warnings) == ("2", [])
    first = enrol(upgraded, "First", {"age": 50, "stage": "I"})
    assert first.probabilities == pytest.approx({"A": 2 / 3, "B": 1 / 3})
    corrections.void(upgraded, CALLER, "blocks", "north", "First", "In error")
    assert enrol(upgraded, "Second", first.covariates).probabilities != first.probabilities
    assert failure(upgraded) is None


@pytest.mark.long
def test_its_queued_jobs_run(upgraded):
    def results():
        found = [
            read_study(upgraded, "blocks", FACTS["queued"]["study"]),
            read_test(upgraded, CALLER, "blocks", FACTS["queued"]["test"]),
        ]
        return all(job.finished_at for job in found) and found

    options = WorkerOptions(upgraded.engine.url, log_level="WARNING", niceness=0)
    with keeping_a_worker(options, Outbound(), None):
        study, test = wait_for(results, "the jobs")
    assert (study.status, test.status) == ("succeeded", "succeeded")
    assert (study.result.pilot.rows, test.result.replicates) == (30, 99)
