"""What docs/guides/deployment.md describes, on a server by URL."""

import json
import re
import uuid

import pytest
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import make_url, text
from sqlalchemy.exc import ProgrammingError

from app.storage.database import connect
from tests.support.client import Api, ok, refused
from tests.support.drug_trial import drug_trial
from tests.support.histories import eventful
from tests.support.pages import Visitor

PASSWORD = {"password": "correct horse battery", "again": "correct horse battery"}


@pytest.mark.long
def test_a_limited_role_runs_the_service_and_cannot_alter_the_record(
    installation, store, new_database, rng
):
    role, url = f"Service-{uuid.uuid4().hex[:8]}", make_url(new_database())
    with store.transaction() as db:
        db.execute(text(f'CREATE ROLE "{role}" LOGIN'))
    as_owner, as_service = url.render_as_string(), url.set(username=role).render_as_string()

    installation.environment = {"EQUIPOISE_DATABASE_URL": as_service}
    assert "equipoise migrate --grant-to" in installation.run("admin-token").stderr
    installation.environment = {"EQUIPOISE_DATABASE_URL": as_owner}
    assert "cannot be limited" in installation.run("migrate", "--grant-to", url.username).stderr
    assert installation.run("migrate", "--grant-to", role).returncode == 0

    installation.environment = {"EQUIPOISE_DATABASE_URL": as_service}
    installation.environment["EQUIPOISE_OUTBOUND_HOSTS"] = "127.0.0.1"
    service = installation.serve()
    trial = eventful(installation.api(service).trial(), rng)
    assert ok(trial.call("monitor", "GET", "/verification"))["holds"]
    drug_trial(trial.api)
    link = service.expect(r"/invitation/\S+")[0]
    assert (
        Visitor(service.address).submit(link, PASSWORD, name="Office", login="office").url.path
        == "/"
    )
    assert installation.run("backup", "backup.zip").returncode == 0

    engine = connect(as_service)
    for statement in (
        "UPDATE events SET body = ''",
        "DELETE FROM events",
        "TRUNCATE events",
        "ALTER TABLE events DISABLE TRIGGER events_are_permanent",
        "SET session_replication_role = replica",
        "UPDATE patients SET arm = 'A'",
        "DELETE FROM trials",
        "UPDATE kits SET arm = 'A'",
        "DELETE FROM patient_aliases",
    ):
        with (
            engine.connect() as db,
            pytest.raises(ProgrammingError, match=r"permission denied|must be owner"),
        ):
            db.execute(text(statement))
    engine.dispose()


@pytest.mark.long
def test_replicas_that_start_together_migrate_once_and_add_up_their_workers_metrics(
    installation, new_database, rng
):
    installation.environment = {
        "EQUIPOISE_DATABASE_URL": new_database(),
        "EQUIPOISE_METRICS_TOKEN": "scrape",
    }
    replicas = [installation.start("serve", "--port", 0, "--workers", n) for n in (2, 1)]
    for replica in replicas:
        replica.address = replica.expect(r"serving at (\S+)")[1]
    api = installation.api(replicas[0])
    trial = api.trial(arms=["verum", "placebo"])
    trial.token("site")
    for i in range(12):  # A new connection each time, which either worker may take.
        trial.api = Api(api.address, api.admin)
        trial.enrol_many(rng, 1, prefix=f"Secret{i}-")
    trial.api = Api(replicas[1].address, api.admin)
    assert len(trial.allocations()) == 12

    refused(api.call("GET", "/metrics"), 401)
    refused(api.call("GET", "/metrics", trial.token("site")), 403)
    assert api.call("GET", "/metrics", api.admin).status_code == 200
    refused(api.call("GET", "/v1/trials", "scrape"), 401)
    page = api.call("GET", "/metrics", "scrape").text
    samples = [
        sample for family in text_string_to_metric_families(page) for sample in family.samples
    ]
    enrolments = {
        "method": "POST",
        "route": "/v1/trials/{trial}/sites/{site}/patients",
        "status": "201",
    }
    assert [s.value for s in samples if s.labels == enrolments] == [12]
    assert [s.value for s in samples if s.name == "equipoise_database_up"] == [1]
    assert not re.search(f"verum|placebo|Secret|north|{trial.id}", page)

    for offered, is_kept in ((uuid.uuid4().hex, True), ("patient 007", False)):
        reply = api.http.get(f"{api.address}/v1/trials", headers={"X-Request-ID": offered})
        request_id = reply.headers["x-request-id"]
        assert (request_id == offered) == is_kept
        line = json.loads(replicas[0].expect(f".*{request_id}.*\n")[0])
        assert (line["level"], line["route"], line["status"]) == ("info", "/v1/trials", 401)
