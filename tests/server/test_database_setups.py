"""The service on PostgreSQL as administrators set it up."""

import pytest
from sqlalchemy import make_url, text
from sqlalchemy.exc import InternalError

from app.storage.settings import Settings
from app.storage.store import open_store
from tests.support.client import ok, refused
from tests.support.serving import serving

PATIENT = {"age": 70, "stage": "II"}


@pytest.fixture(scope="module")
def unusual(store, tmp_path_factory):
    """A service on a database with odd defaults, and a way to change them."""

    def alter(change):
        with store.statements() as db:
            db.execute(text(f"ALTER DATABASE unusual {change}"))

    with store.statements() as db:
        db.execute(text("CREATE DATABASE unusual"))
    for setting in (
        "datestyle = 'SQL, DMY'",
        "intervalstyle = iso_8601",
        "bytea_output = escape",
        "standard_conforming_strings = off",
    ):
        alter(f"SET {setting}")
    url = make_url(store.engine.url).set(database="unusual").render_as_string()
    with open_store(Settings(tmp_path_factory.mktemp("unusual"), url)) as own, serving(own) as api:
        yield api, own, alter


def test_the_servers_styles_of_date_and_interval_do_not_matter(unusual):
    api, _, _ = unusual
    trial = api.trial()
    first = ok(trial.enrol("P\\1", PATIENT), 201)
    assert ok(trial.enrol("P\\1", PATIENT)) == first
    refused(api.call("GET", "/v1/trials", "eq_unknown"), 401)  # It reads an interval.


def test_a_read_only_database_is_503_for_just_as_long_as_it_lasts(unusual):
    api, own, alter = unusual
    trial = api.trial()
    ok(trial.enrol("P1", PATIENT), 201)

    alter("SET default_transaction_read_only = on")
    own.engine.dispose()  # As after a restart or a failover.
    refused(trial.enrol("P2", PATIENT), 503, "unavailable")
    refused(api.call("GET", "/healthz"), 503, "unavailable")
    assert api.call("HEAD", "/healthz").status_code == 503
    ok(trial.patient("P1"))
    refused(trial.enrol("P2", PATIENT), 503, "unavailable")
    refused(api.call("GET", "/healthz"), 503, "unavailable")

    alter("RESET default_transaction_read_only")
    assert ok(trial.enrol("P2", PATIENT), 201)["sequence"] == 2
    ok(api.call("GET", "/healthz"))


def test_a_write_in_a_snapshot_is_not_passed_off_as_an_outage(store):
    with pytest.raises(InternalError), store.snapshot() as db:
        db.execute(text("DELETE FROM statistics"))


def test_health_answers_head(api):
    reply = api.call("HEAD", "/healthz")
    assert (reply.status_code, reply.content) == (200, b"")
