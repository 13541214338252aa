import pytest
from sqlalchemy import select, text

from app.jobs import execution, queue
from app.logs import Lines
from app.storage.tables import jobs as jobs_table
from tests.support import designs, jobs
from tests.support.client import ok, pdf_text, refused

SITES = [{"id": "north", "capacity": 300}, {"id": "south", "capacity": 50}]


def read(trial, job, path="", role="statistician"):
    return trial.call(role, "GET", f"/design-studies/{job}{path}")


def act(trial, job, action, role="statistician", **body):
    return trial.call(role, "POST", f"/design-studies/{job}/{action}", body)


def test_a_study_goes_from_a_file_to_the_drafts_rules(api, store):
    trial = api.draft(sites=SITES)
    job = ok(jobs.start_study(trial, loss_budget_percent=2), 202)["id"]
    assert (ok(read(trial, job))["status"], ok(read(trial, job))["result"]) == ("queued", None)
    refused(read(trial, job, "/report.pdf"), 409, "no-result")
    refused(act(trial, job, "adopt"), 409, "no-result")
    jobs.run_here(store, job)

    study = ok(read(trial, job, role="admin"))
    assert (study["status"], study["progress"]) == ("succeeded", 1)
    assert study["result"]["recommended"] == {"north": "random", "south": "atkinson"}
    assert [each["id"] for each in ok(trial.as_admin("GET", "/design-studies"))["items"]] == [job]
    assert "300 patients: north" in pdf_text(read(trial, job, "/report.pdf"))
    assert "300 patients: north" in read(trial, job, "/report.html").text
    assert "<svg" in read(trial, job, "/chart.svg").text
    refused(read(trial, job, "/power.svg"), 404)
    refused(read(api.draft(), job), 404)
    refused(trial.call("statistician", "GET", f"/rerandomization-tests/{job}"), 404)
    assert ok(act(trial, job, "cancel"))["status"] == "succeeded"
    with store.snapshot() as db:
        assert db.scalar(select(jobs_table.c.input).where(jobs_table.c.id == job)) is None

    assert "rules.north" in refused(act(trial, job, "adopt", rules={"north": "best"}), 422)
    for _ in range(2):
        north, south = ok(act(trial, job, "adopt"))["protocol"]["sites"]
        assert (north["rule"]["coin"]["type"], south.get("rule")) == ("random", None)
    assert [event["data"]["design_study"] for event in trial.events("draft_edited")] == [job]
    ok(trial.as_admin("PUT", "", {**trial.protocol, "covariates": [designs.AGE]}))
    refused(act(trial, job, "adopt"), 409, "study-outdated")
    ok(trial.as_admin("POST", "/activate"))
    refused(act(trial, job, "adopt"), 409, "protocol-frozen")
    assert ok(trial.call("statistician", "GET", "/verification"))["holds"]


@pytest.mark.long
def test_a_study_finds_the_patients_needed(api, store):
    trial = api.draft(capacity=60)
    job = jobs.run_here(store, ok(jobs.start_study(trial, effect=-0.6, power=0.8), 202)["id"])
    needed = ok(read(trial, job))["result"]["sample_size"]
    assert sum(needed["sizes"].values()) == needed["patients"] > 60
    assert f"needs {needed['patients']} patients" in pdf_text(read(trial, job, "/report.pdf"))
    assert "<svg" in read(trial, job, "/power.svg").text


def test_bad_input_is_refused_before_anything_is_queued(api):
    trial = api.draft(sites=SITES)
    errors = refused(jobs.start_study(trial, b"age,stage\n7,I\n70,IV"), 422, "unusable-file")
    assert list(errors) == ["row 2, column age", "row 3, column stage"]
    assert "at most" in refused(jobs.start_study(trial, replicates=10**8), 422)["replicates"]
    too_many = jobs.start_study(trial, effect=1, power_replicates=10**7)
    assert "at most" in refused(too_many, 422)["power_replicates"]
    assert "cluster" in refused(jobs.start_study(trial, cluster="anywhere"), 422)
    with_arms = b"age,stage,group\n70,I,A\n71,II,B"
    assert "column group" in refused(
        jobs.start_study(trial, with_arms, other_columns=["group"]), 422
    )
    assert ok(trial.as_admin("GET", "/design-studies"))["items"] == []


def test_a_trial_has_a_limit_of_unfinished_jobs(api):
    trial = api.draft()
    only_a_file = {"files": {"pilot": jobs.pilot()}}
    for _ in range(queue.UNFINISHED_PER_TRIAL):
        job = ok(trial.call("admin", "POST", "/design-studies", **only_a_file), 202)["id"]
    refused(jobs.start_study(trial), 409, "too-many-jobs")
    assert ok(act(trial, job, "cancel"))["status"] == "cancelled"
    ok(jobs.start_study(trial), 202)


def test_a_failure_is_logged_without_its_data(api, store, monkeypatch, caplog):
    def fail(protocol, pilot, settings):
        raise ValueError(pilot.values)

    trial = api.draft()
    job = ok(jobs.start_study(trial, b"age,stage\n71.375,I"), 202)["id"]
    monkeypatch.setattr(execution.plan, "prepare", fail)
    failed = ok(read(trial, jobs.run_here(store, job)))
    assert failed["status"] == "failed"
    logged = "\n".join(map(Lines().format, caplog.records))
    assert "ValueError" in logged
    assert "71.375" not in logged + failed["message"]


def test_a_silent_workers_job_goes_to_another_until_the_limit(api, store):
    trial = api.draft()
    job = ok(jobs.start_study(trial), 202)["id"]
    for _ in range(queue.ATTEMPTS):
        attempt = jobs.attempt_of(store, job)
        with store.transaction() as db:
            db.execute(
                text("UPDATE procrastinate_jobs SET status = 'doing' WHERE id = :entry"),
                vars(attempt),
            )
            assert attempt.begin(db)
            queue.recover(db)
            assert attempt.note(db)
            db.execute(
                text("UPDATE jobs SET seen_at = now() - interval '1 minute' WHERE id = :job_id"),
                vars(attempt),
            )
            queue.recover(db)
            assert not attempt.note(db)
            attempt.succeed(db, "too late", {})
    assert "interrupted 5 times" in ok(read(trial, job))["message"]


@pytest.mark.parametrize("has_responses", [True, False])
def test_the_rerandomization_job_tests_the_trial_as_it_stood(api, store, rng, has_responses):
    trial = api.trial()
    for made in trial.enrol_many(rng, 12)[: 12 * has_responses]:
        ok(trial.respond(made["patient_id"], rng.normal()), 201)
    direct = trial.call("statistician", "POST", "/analysis/rerandomization", {"seed": 3}).json()
    job = ok(jobs.start_test(trial, seed=3), 202)["id"]
    ok(trial.act("P1", "void", reason="After the test was asked for"))
    found = jobs.wait_until(trial, f"/rerandomization-tests/{jobs.run_here(store, job)}")
    reads = [e for e in trial.events("unblinded_read") if "test" in e["data"]["what"]]
    if has_responses:
        assert (found["result"], len(reads)) == (direct, 2)
    else:
        assert (found["status"], found["message"]) == ("failed", direct["detail"])
    refused(read(trial, job, role="admin"), 404)
