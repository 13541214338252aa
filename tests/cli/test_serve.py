"""The service as a real process: starting, stopping, crashing and starting again."""

import re
import socket

import numpy as np
import pytest

from tests.support import designs
from tests.support.client import SEED, ok
from tests.support.processes import is_gone, wait_for

RULE = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(2)["ranked"]}


def play(trial, numbers):
    for i in numbers:
        rng = np.random.default_rng(i)
        ok(trial.enrol(f"P{i}", designs.patient(rng)), 201)
        if i >= 2:
            ok(trial.respond(f"P{i - 2}", rng.normal(30, 5)), 201)


def decisions(trial):
    return [(a["arm"], a["probabilities"], a["draw"], a["basis"]) for a in trial.allocations()]


@pytest.mark.long
def test_stops_and_crashes_do_not_change_the_allocations(api, installation):
    unbroken = api.trial(SEED, id="restarted", rule=RULE)
    play(unbroken, range(40))

    service = installation.serve()
    trial = installation.api(service).trial(SEED, id="restarted", rule=RULE)
    play(trial, range(10))
    port = service.address.rsplit(":", 1)[1]
    assert service.stop() == 0

    service = installation.serve(port=port)
    play(trial, range(10, 20))
    service.kill()  # Its database lives on, and the next start adopts it.

    service = installation.serve(port=port)
    play(trial, range(20, 30))
    service.kill()
    installation.database().kill()  # As in a power cut.

    service = installation.serve(port=port)
    play(trial, range(30, 40))
    assert decisions(trial) == decisions(unbroken)
    assert service.ctrl_c() == 0
    assert installation.database() is None


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.long)])
def test_ctrl_c_leaves_no_process_and_the_log_no_data(installation, workers):
    service = installation.serve("--workers", workers, jobs=True)
    api = installation.api(service)
    assert re.fullmatch(r"eq_[\w-]{43}", api.admin)
    assert service.address.startswith("http://127.0.0.1:")
    assert "admin-token" in service.output
    assert f"{service.address}/invitation/" in service.output
    trial = api.trial(arms=["verum", "placebo"])
    ok(trial.enrol("Secret-Id", {"age": 71.375, "stage": "III"}), 201)
    ok(trial.respond("Secret-Id", 12.625), 201)

    assert trial.download("audit.csv")  # It starts a reporting process.

    family = service.family()
    assert service.ctrl_c() == 0
    wait_for(lambda: all(map(is_gone, family)), "every process to end", seconds=10)
    logs = service.output + (installation.data_dir / "postgres.log").read_text()
    assert "POST /v1/trials/{trial}/sites/{site}/patients 201" in logs
    assert not re.search(r"Traceback|Secret-Id|71\.375|12\.625|verum|placebo|eq_", logs)


@pytest.mark.long
def test_workers_give_up_the_port_when_their_parent_is_killed(installation):
    service = installation.serve("--workers", 2)
    ok(installation.api(service).call("GET", "/healthz"))
    workers = [each for each in service.family() if each.name() != "postgres"]
    assert len(workers) >= 2
    service.kill()
    wait_for(lambda: all(map(is_gone, workers)), "the workers to end")


def test_a_busy_port_is_explained_before_anything_starts(installation):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        result = installation.run("serve", "--port", busy.getsockname()[1])
    assert result.returncode == 1
    assert "Choose another with --port" in result.stderr
    assert not installation.data_dir.exists()


@pytest.mark.long
def test_a_token_made_before_the_first_start_works_on_a_server_by_url(installation, new_database):
    installation.environment = {"EQUIPOISE_DATABASE_URL": new_database()}
    made = installation.run("admin-token", "--name", "Trials office")
    assert (made.stdout.count("\n"), made.stderr) == (1, "")

    installation.environment["EQUIPOISE_SECRET_KEY"] = "a key that is long enough"
    api = installation.api(installation.serve())
    api.admin = made.stdout.strip()
    assert api.trial().events()[0]["actor"]["name"] == "Trials office"
    assert not installation.data_dir.exists()
