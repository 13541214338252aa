"""Backup and restore, by the real commands."""

import threading
import zipfile

import pytest
from sqlalchemy import text

from app.storage import backups
from app.storage.database import connect
from app.storage.settings import Settings, SetupError
from app.storage.store import open_store
from tests.support import designs
from tests.support.client import Api, ok, refused
from tests.support.histories import pack, unpack
from tests.support.load import RULE, SITES, SiteClient, assert_sound
from tests.support.processes import Installation, wait_for


@pytest.fixture
def elsewhere(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    second = Installation(tmp_path / "elsewhere")
    yield second
    second.close()


@pytest.mark.long
def test_a_backup_taken_during_enrolment_restores_verifies_and_goes_on(
    installation, elsewhere, rng
):
    service, file = installation.serve(), installation.directory / "backup.zip"
    api = installation.api(service)
    trial = api.trial(rule=RULE, sites=[{"id": site} for site in SITES])
    client, done, acknowledged = SiteClient(trial), threading.Event(), []
    trial.token("statistician"), trial.token("monitor")

    def enrol():
        for i in range(5000):
            if done.wait(0.01):
                return
            acknowledged.append(ok(client.enrol(service.address, i), 201))
            ok(client.respond(service.address, i), 201)

    thread = threading.Thread(target=enrol)
    thread.start()
    try:
        wait_for(lambda: len(acknowledged) > 20, "enrolment")
        before = len(acknowledged)
        assert installation.run("backup", file).returncode == 0
        after = len(acknowledged)
        wait_for(lambda: len(acknowledged) > after + 6, "more enrolment")
    finally:
        done.set()
        thread.join()
    assert file.stat().st_mode & 0o777 == 0o600
    assert "exists" in installation.run("backup", file).stderr

    restored = elsewhere.run("restore", file, "--pause")
    assert f"{trial.id}: paused" in restored.stdout, restored.stderr
    trial.api = Api(elsewhere.serve().address, api.admin)
    kept = len(trial.allocations())
    assert before <= kept < len(acknowledged)
    assert_sound(trial, acknowledged[:kept])
    assert len(trial.events("database_restored")) == 1
    assert "not empty" in elsewhere.run("restore", file).stderr

    def holds(reply):
        return ok(
            trial.call("monitor", "GET", "/verification", params={"receipt": reply["receipt"]})
        )["holds"]

    # Sites' receipts tell what was lost, and their records put it back, in order.
    assert (holds(acknowledged[kept - 1]), holds(acknowledged[kept])) == (True, False)
    refused(trial.enrol("early", designs.patient(rng)), 409, "not-enrolling")
    for i, lost in list(enumerate(acknowledged))[kept:]:
        body = {**client.enrolment(i), "arm": lost["arm"], "allocated_at": lost["allocated_at"]}
        body["reason"] = f"Recovered after a restore; receipt {lost['receipt']}"
        recovered = ok(trial.at_site("POST", "/manual-allocations", body, lost["site"]), 201)
        assert recovered["sequence"] == lost["sequence"]
    ok(trial.as_admin("POST", "/resume"))
    assert ok(client.enrol(trial.api.address, kept))["arm"] == acknowledged[kept]["arm"]
    assert holds(ok(trial.enrol("new", designs.patient(rng)), 201))


@pytest.fixture
def backup(api, store, data_dir, tmp_path, rng):
    """Of the run's own database, which is embedded."""
    api.trial().enrol_many(rng, 3)

    def make(with_key=True):
        path = tmp_path / f"backup-{with_key}.zip"
        backups.back_up(store.engine, Settings(data_dir), path, with_key=with_key)
        return path

    return make


def restore(path, settings):
    engine = connect(settings.database_url)
    try:
        with backups.open_backup(path) as (archive, manifest), engine.begin() as db:
            backups.restore(db, settings, archive, manifest)
    finally:
        engine.dispose()


def test_a_server_by_url_round_trips_and_keeps_its_triggers(
    backup, new_database, data_dir, tmp_path
):
    settings, first = Settings(tmp_path / "new", new_database()), backup()
    restore(first, settings)
    assert settings.key_file.read_text() == (data_dir / "secret.key").read_text()
    engine = connect(settings.database_url)
    backups.back_up(engine, settings, tmp_path / "again.zip", with_key=True)
    one, other = (unpack(path.read_bytes()) for path in (first, tmp_path / "again.zip"))
    for name in one.keys() - {"backup.json"}:
        assert sorted(one[name].splitlines()) == sorted(other[name].splitlines()), name
    with engine.connect() as db, pytest.raises(Exception, match="cannot be changed"):
        db.execute(text("DELETE FROM events"))
    engine.dispose()


def test_a_restore_that_fails_leaves_the_database_empty(backup, new_database, data_dir, tmp_path):
    url, keyless = new_database(), backup(with_key=False)
    files = unpack(backup().read_bytes())
    shortened = {**files, "tables/events.tsv": files["tables/events.tsv"].partition(b"\n")[2]}
    newer = {
        **files,
        "backup.json": files["backup.json"].replace(b'"revision": "', b'"revision": "9'),
    }
    (tmp_path / "cut.zip").write_bytes(keyless.read_bytes()[:-200])
    for path, key, words in [
        (keyless, None, "secret key is missing"),
        (keyless, "not the key, though long enough", "not the secret key"),
        (pack(shortened, tmp_path / "short.zip"), None, "table events is damaged"),
        (pack(newer, tmp_path / "newer.zip"), None, "needs a newer Equipoise"),
        (pack({"manifest.json": b"{}"}, tmp_path / "audit.zip"), None, "not a backup"),
        (tmp_path / "cut.zip", None, "damaged"),
        (tmp_path / "absent.zip", None, "No such file"),
    ]:
        with pytest.raises(SetupError, match=words):
            restore(path, Settings(tmp_path / "new", url, key))
    assert not (tmp_path / "new").exists()
    assert "secret.key" not in zipfile.ZipFile(keyless).namelist()
    restore(keyless, Settings(tmp_path / "new", url, (data_dir / "secret.key").read_text()))


def test_a_voided_placeholder_uses_up_a_lost_number_and_leaves_the_design(api, rng):
    trial = api.trial(blinding="blinded")
    lost = {
        "patient_id": "lost-1",
        "covariates": designs.patient(rng),
        "arm": "A",
        "reason": "Lost",
    }
    ok(trial.at_site("POST", "/manual-allocations", lost, role="pharmacist"), 201)
    ok(trial.act("lost-1", "void", reason="Placeholder"))
    assert trial.enrol_many(rng, 1)[0]["sequence"] == 2
    assert trial.report()["overall"]["n"] == 1


def test_someone_elses_table_does_not_stop_a_restore(new_database, tmp_path):
    first, second = (Settings(tmp_path / name, new_database()) for name in ("first", "second"))
    with open_store(first) as store:
        with store.transaction() as db:
            db.execute(text("CREATE TABLE notes (id serial); INSERT INTO notes DEFAULT VALUES"))
        backups.back_up(store.engine, first, tmp_path / "backup.zip", with_key=True)
        sealed = store.vault.seal(b"seed", "trial")
    restore(tmp_path / "backup.zip", second)
    with open_store(second) as store:
        assert store.vault.unseal(sealed, "trial") == b"seed"
