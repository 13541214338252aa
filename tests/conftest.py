"""One real service on real PostgreSQL for the whole run. Each test makes its own trials on it.

Fixtures import the application themselves, since xdist starts no worker until this file has loaded.
"""

import gc
import threading
import uuid

import numpy as np
import pytest
import uvicorn
from hypothesis import HealthCheck, settings
from sqlalchemy import text

from app.memory import collect_seldom
from app.storage.settings import Outbound, Settings

collect_seldom()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(2011)


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="session")
def store(data_dir):
    from app.storage.store import open_store

    with open_store(Settings(data_dir, outbound=Outbound(hosts="127.0.0.1"))) as store:
        # The tests of crashes and kills have servers of their own.
        with store.statements() as db:
            db.execute(text("ALTER SYSTEM SET fsync = off"))
            db.execute(text("ALTER SYSTEM SET full_page_writes = off"))
            db.execute(text("SELECT pg_reload_conf()"))
        yield store


@pytest.fixture(scope="session")
def application(store):
    from app.server.application import create_app
    from tests.support.pages import CHEAP_HASHER

    with pytest.MonkeyPatch.context() as patch:
        # At a low priority, the other tests would starve the reports.
        patch.setattr("app.reports.pool.NICENESS", 0)
        # Still Argon2id. A service in a process of its own hashes at the full cost.
        patch.setattr("app.access.passwords._HASHER", CHEAP_HASHER)
        yield create_app(store)


@pytest.fixture(scope="session")
def api(store, application):
    from app.server import process
    from tests.support.client import Api
    from tests.support.processes import admin_token

    listener = process.listen("127.0.0.1", 0)
    config = uvicorn.Config(application, log_config=None, access_log=False, ws="none")
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],))
    api = Api(process.address(listener), admin_token(store, "test admin"))
    thread.start()
    yield api
    api.http.close()
    server.should_exit = True
    thread.join()


@pytest.fixture
def worker(store):
    """A real job worker on the run's database. Jobs that earlier tests left are cancelled first."""
    from app.jobs.processes import WorkerOptions, keeping_a_worker
    from tests.support import jobs

    jobs.cancel_all(store)
    # At a low priority, the other tests would starve it.
    options = WorkerOptions(store.engine.url, log_level="WARNING", niceness=0)
    with keeping_a_worker(options, Outbound(), None):
        yield


@pytest.fixture
def no_failed_sign_ins(store):
    """All tests share one address, so those that fail to sign in clear its count."""

    def forget():
        with store.transaction() as db:
            db.execute(text("DELETE FROM sign_in_failures"))

    forget()
    yield
    forget()


@pytest.fixture
def new_database(store):
    """Makes an empty database on the run's server, and gives its URL."""

    def make(options=""):
        name = f"db_{uuid.uuid4().hex}"
        with store.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.execute(text(f"CREATE DATABASE {name} {options}"))
        return store.engine.url.set(drivername="postgresql", database=name).render_as_string()

    return make


@pytest.fixture
def installation(tmp_path):
    from tests.support.processes import Installation

    installation = Installation(tmp_path)
    yield installation
    installation.close()


def pytest_collection_finish():
    gc.freeze()  # pytest and Hypothesis ask for full collections, which need not scan libraries.


def pytest_terminal_summary(terminalreporter):
    from tests.support.browser import NO_BROWSER

    if any(NO_BROWSER in str(r.longrepr) for r in terminalreporter.stats.get("skipped", [])):
        terminalreporter.write_line(NO_BROWSER, yellow=True)
