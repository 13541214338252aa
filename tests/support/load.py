"""Bounded concurrent load on loopback, and what must be true of a trial afterwards."""

import hashlib
from collections import Counter

import httpx
import numpy as np

from tests.support import designs

SITES = ["north", "south", "east"]
RULE = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(2)["ranked"]}
# The second visit is due at once.
SUPPLY = {
    "schedule": [{"visit": "first", "day": 0}, {"visit": "second", "day": 1, "window": 1}],
    "resupply": {"trigger": 0, "target": 1},
}


class SiteClient:
    """One client's connection. Patient number i is always the same patient at the same site."""

    def __init__(self, trial):
        self.path, self.http = trial.path, httpx.Client(trust_env=False, timeout=60, verify=False)
        self.tokens = {site: trial.token("site", site) for site in SITES}
        self.supplier = {"Authorization": f"Bearer {trial.token('supplier')}"}

    def post(self, address, i, path, body):
        site = SITES[i % len(SITES)]
        headers = {"Authorization": f"Bearer {self.tokens[site]}"}
        return self.http.post(
            f"{address}{self.path}/sites/{site}/patients{path}", json=body, headers=headers
        )

    def enrolment(self, i):
        return {"patient_id": f"P{i}", "covariates": designs.patient(np.random.default_rng(i))}

    def enrol(self, address, i):
        return self.post(address, i, "", self.enrolment(i))

    def respond(self, address, i):
        return self.post(address, i, f"/P{i}/responses", {"value": i % 17})

    def visit(self, address, i):
        return self.post(address, i, f"/P{i}/kits", {"visit": "second"})

    def supply(self, address, path, body):
        return self.http.post(f"{address}{self.path}{path}", json=body, headers=self.supplier)


def assert_sound(trial, acknowledged):
    """One allocation per patient, as acknowledged, with gapless sequences and an intact chain."""
    items = trial.allocations()
    assert max(Counter(item["patient_id"] for item in items).values()) == 1
    stored = {item["patient_id"]: item for item in items}
    for reply in acknowledged:
        for field in ("site", "sequence", "arm", "receipt"):
            assert reply[field] == stored[reply["patient_id"]][field]
    for site in SITES:
        sequences = [item["sequence"] for item in items if item["site"] == site]
        assert sequences == list(range(1, len(sequences) + 1))

    events, previous = trial.events(), "0" * 64
    for number, event in enumerate(events, start=1):
        assert (event["number"], event["previous"]) == (number, previous)
        previous = hashlib.sha256(event["body"].encode()).hexdigest()
    receipts = [event["hash"] for event in events if event["type"] == "patient_allocated"]
    assert receipts == [item["receipt"] for item in items]
    return items


def assert_kits_sound(trial, acknowledged):
    """Every allocation has a kit of its own: of its arm, from its site, and in date."""
    items, kits = trial.allocations(), trial.kits()
    given = [code for item in items for code in item["kits"]]
    assert len(given) == len(set(given))
    assert set(given) == {code for code, kit in kits.items() if kit["status"] == "given"}
    for item in items:
        for kit in map(kits.get, item["kits"]):
            assert (kit["arm"], kit["site"], kit["expires"]) == (item["arm"], item["site"], None)
    first = {item["patient_id"]: item["kit"] for item in items}
    assert all(reply["kit"] == first[reply["patient_id"]] for reply in acknowledged)
    assert trial.verdict()["holds"]
    return items


def assert_shipped_once(trial, acknowledged):
    """These are all the shipments, and no kit is in two. None of them may have been received."""
    sent = {each["shipment"]: each["codes"] for each in acknowledged}
    assert sorted(sent) == list(range(1, len(trial.events("kits_sent")) + 1))
    coming = {
        c: kit["shipment"] for c, kit in trial.kits().items() if kit["status"] == "in_transit"
    }
    assert sorted(coming.items()) == sorted((c, n) for n, codes in sent.items() for c in codes)
