"""SIGKILL of the service or the database, under load."""

import itertools
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil
import pytest

from app.storage.database import open_database
from app.storage.settings import Settings
from tests.support.client import ok, refused
from tests.support.load import (
    RULE,
    SITES,
    SUPPLY,
    SiteClient,
    assert_kits_sound,
    assert_shipped_once,
    assert_sound,
)
from tests.support.processes import wait_for

CLIENTS, PATIENT = 6, {"age": 70, "stage": "II"}


def kill_database(installation, with_children):
    server = wait_for(installation.database, "the database")
    for process in [server, *(server.children() if with_children else [])]:
        with suppress(psutil.NoSuchProcess):
            process.kill()


@pytest.mark.long
@pytest.mark.parametrize("kills", [2, 50])
def test_every_acknowledged_allocation_survives(installation, rng, kills):
    service = installation.serve()
    address = service.address
    trial = installation.api(service).trial(
        rule=RULE, sites=[{"id": site} for site in [*SITES, "idle"]], kits=True, supply=SUPPLY
    )
    per_arm = 300 + 40 * kills  # Far more than are used before the last kill
    for site in SITES:
        trial.stock_up(per_arm, site)
        trial.stock_up(10 * kills, site, expires="2001-01-01")
    numbers, done, acknowledged, outcomes = itertools.count(), threading.Event(), {}, []
    visits, orders = {}, []

    def until_answered(send, i):
        def attempt():
            try:
                reply = send(address, i)
            except httpx.TransportError:
                outcomes.append("no answer")
                return None
            outcomes.append(reply.status_code)
            assert reply.status_code in (200, 201, 503), reply.text
            return reply.is_success and reply.json()

        return wait_for(attempt, "an answer")

    def run(client):
        while not done.is_set() and (i := next(numbers)) < 3 * per_arm:
            acknowledged[i] = until_answered(client.enrol, i)
            until_answered(client.respond, i)
            if i % 4 == 0:
                visits[i] = until_answered(client.visit, i)

    def order(client, path, **body):
        body["request_id"] = f"order {len(orders)}"
        reply = until_answered(lambda at, _: client.supply(at, path, body), None)
        orders.append((path, body, reply))
        return reply

    def supply(client):
        """The idle site is short again whenever its shipment is cancelled."""
        while not done.is_set():
            enough = len(acknowledged) + CLIENTS
            order(client, "/kits/generate", per_arm=2)
            order(client, "/shipments", site=SITES[0], per_arm=1)
            (box,) = order(client, "/resupply", sites=["idle"])["items"]
            cancel = f"/shipments/{box['shipment']}/cancel"
            until_answered(lambda at, path: client.supply(at, path, {"reason": "Test"}), cancel)
            wait_for(lambda enough=enough: done.is_set() or len(acknowledged) >= enough, "patients")

    with ThreadPoolExecutor(CLIENTS + 1) as pool:
        running = [pool.submit(run, SiteClient(trial)) for _ in range(CLIENTS)]
        running.append(pool.submit(supply, SiteClient(trial)))
        try:
            for kill in range(kills + 1):
                enough = len(acknowledged) + CLIENTS + 5
                wait_for(lambda enough=enough: len(acknowledged) >= enough, "enrolment to resume")
                time.sleep(rng.uniform(0, 0.05))
                if kill == kills:
                    break
                if kill % 4 in (0, 3):
                    service.kill()
                if kill % 4 != 0:
                    kill_database(installation, with_children=kill % 4 > 1)
                if kill % 4 in (0, 3):
                    service = installation.serve(port=address.rsplit(":", 1)[1])
        finally:
            done.set()
        for client in running:
            client.result()

    assert len(assert_sound(trial, acknowledged.values())) == len(acknowledged)
    assert trial.report()["overall"]["responses"] == len(acknowledged)
    items = assert_kits_sound(trial, acknowledged.values())
    later_kits = {item["patient_id"]: item["kits"][1:] for item in items if item["kits"][1:]}
    assert later_kits == {f"P{i}": visit["kits"] for i, visit in visits.items()}
    client = SiteClient(trial)
    for path, body, first in orders:
        again = ok(client.supply(address, path, body))
        assert again == first or [k["code"] for k in again["kits"]] == [
            k["code"] for k in first["kits"]
        ]
    rounds = len(orders) // 3
    assert len(trial.events("kits_added")) == 2 * len(SITES) + rounds
    cancelled = [{**reply["items"][0], "codes": []} for *_, reply in orders[2::3]]
    assert_shipped_once(trial, [reply for *_, reply in orders[1::3]] + cancelled)
    for i, first in acknowledged.items():
        assert ok(client.enrol(address, i)) == first
    assert {"no answer", 503} <= set(outcomes)
    print(f"\n{kills} kills, {len(acknowledged)} allocations kept: {dict(Counter(outcomes))}")


def test_while_the_database_is_down_the_reply_is_503(installation, tmp_path_factory):
    elsewhere = Settings(tmp_path_factory.mktemp("db"))  # Short, so its socket's path lasts.
    with open_database(elsewhere) as engine:
        installation.environment = {"EQUIPOISE_DATABASE_URL": engine.url.render_as_string()}
        api = installation.api(installation.serve())
        trial = api.trial()
        first = ok(trial.enrol("P1", PATIENT), 201)

    for reply in (trial.enrol("P2", PATIENT), api.call("GET", "/healthz")):
        refused(reply, 503, "unavailable")
        assert reply.headers["retry-after"] == "1"

    with open_database(elsewhere):
        assert ok(trial.enrol("P1", PATIENT)) == first
        assert ok(trial.enrol("P2", PATIENT), 201)["sequence"] == 2
