"""Trials with a yes/no response, and with none."""

import csv
import io
import re

import pytest

from app.audit.verification import verify_bundle
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text, protocol, refused
from tests.support.histories import unpack
from tests.support.pages import Visitor, text

RSIHR = {"coin": {"type": "doubly_adaptive", "nu": 2}, "target": {"type": "rsihr"}, "run_in": 4}


def bundle(trial, tmp_path):
    (tmp_path / "audit.zip").write_bytes(content := trial.download("audit.zip"))
    assert verify_bundle(tmp_path / "audit.zip").failure is None
    return unpack(content)


def test_a_yes_no_response_works_from_entry_to_audit(api, store, rng, tmp_path):
    trial = api.trial(SEED, response=designs.DEATH, rule=RSIHR)
    trial.enrol_many(rng, 4)
    for wrong in (0.5, 1, True, "maybe"):
        assert "one of 'alive', 'dead'" in refused(trial.respond("P0", wrong), 422)["value"]
    assert ok(trial.respond("P0", " Dead"), 201)["value"] == "dead"
    refused(trial.respond("P0", "alive"), 409)
    assert "row 2, column value" in refused(
        trial.upload("responses", "patient_id,value\nP1,1"), 422
    )
    assert (
        ok(trial.upload("responses", "patient_id,value\nP1,ALIVE\nP2,alive\nP3,"))["imported"] == 2
    )
    nurse, page = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north/patients"
    assert "death dead" in text(nurse.submit(f"{page}/4", value="dead"))
    fields = {"response.value": "alive", "reason": "Wrong patient"}
    assert "dead → alive" in text(nurse.submit(f"{page}/4/correct?visit=", fields))

    dead_on = trial.allocations()[0]["arm"]
    trial.enrol_many(rng, 1, prefix="Q")
    worse, better = (1.5 / 3) ** 0.5, (2.5 / 3) ** 0.5
    assert trial.allocations()[-1]["target"][dead_on] == pytest.approx(worse / (worse + better))
    analysis = ok(trial.call("statistician", "GET", "/analysis"))
    assert (analysis["primary_test"], analysis["pooled"]["events"][dead_on]) == (
        "model",
        1,
    )
    assert "reject too often" in analysis["notes"][0]
    assert b",dead\r\n" in bundle(trial, tmp_path)["data.csv"]


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"response": {**designs.DEATH, "levels": ["dead"]}}, "response.levels"),
        ({"response": {**designs.DEATH, "visits": ["m1", "m2"]}}, "response.visits"),
        ({"response": {**designs.DEATH, "max": 1}}, "response.max"),
        ({"response": {**designs.SCORE, "levels": ["a", "b"]}}, "response.levels"),
        ({"rule": RSIHR}, "rule.target"),
        ({"rule": RSIHR, "response": None}, "rule.target"),
        ({"control": "placebo"}, "control"),
    ],
)
def test_a_protocol_that_cannot_work_names_its_field(api, fields, field):
    assert list(refused(api.create(protocol(**fields)), 422)) == [field]


def test_an_arm_with_all_the_events_is_tested_and_its_reruns_can_be_downloaded(api):
    # The draws depend on the id as well as the seed.
    rule = {"coin": {"type": "random"}}
    trial = api.trial(SEED, id="all-the-events", response=designs.DEATH, rule=rule, covariates=[])
    made = [ok(trial.enrol(f"P{i}", {}), 201) for i in range(9)]
    for each in made:
        ok(trial.respond(each["patient_id"], "dead" if each["arm"] == "A" else "alive"), 201)
    ok(
        trial.at_site("POST", "/patients/P0/corrections", {"patient_id": "P00", "reason": "Slip"}),
        201,
    )
    asked = {"replicates": 999, "seed": 3}
    test = ok(trial.call("statistician", "POST", "/analysis/rerandomization", asked))
    table = trial.call("statistician", "GET", "/analysis/rerandomized.csv", params=asked)
    columns = {c[0]: c[1:] for c in zip(*csv.reader(io.StringIO(table.text)), strict=True)}
    assert columns["patient_id"][:2] == ("P00", "P1")  # As in the data that it is joined to
    real = columns["arm"]
    assert list(real) == [each["arm"] for each in made]
    swapped = tuple("A" if arm == "B" else "B" for arm in real)
    perfect = sum(columns[f"r{i}"] in (real, swapped) for i in range(1, 1000))
    assert (test["statistic"], test["as_extreme"]) == (1e30, perfect)
    assert 0 < perfect < 20
    assert trial.events("unblinded_read")[-2]["data"]["what"] == "re-randomized sequences"


def test_a_trial_with_no_response_shows_nothing_of_one(api, store, rng, tmp_path):
    trial = api.trial(SEED, response=None)
    trial.enrol_many(rng, 5)
    assert "keeps no response" in refused(trial.respond("P0", 1), 422)["value"]
    refused(trial.upload("responses", "patient_id,value\nP1,1"), 422)
    refused(trial.call("statistician", "GET", "/analysis"), 409, "no-response")
    assert "response" not in ok(trial.call("site", "GET", ""))["protocol"]
    roles = [("admin",), ("site", trial.id, "north"), ("statistician", trial.id)]
    visitor, site = Visitor.holding(api, store, *roles), "/sites/north"
    pages = ("", site, f"{site}/patients/1", "/monitoring", "/analysis", "/trail", "/design")
    seen = [text(visitor.get(f"/trials/{trial.id}{page}")) for page in pages]
    files = bundle(trial, tmp_path)
    seen += [files[name].decode() for name in files if name.endswith((".csv", "protocol.json"))]
    seen.append(pdf_text(trial.call("monitor", "GET", "/audit.pdf")))
    assert re.findall(r".{0,40}response.{0,40}", " ".join(seen), re.I) == []
