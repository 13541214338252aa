"""The monitor's blinded list and the pharmacist's worklist, by API and in the console."""

import csv
import io
import re

import pytest

from tests.support import designs
from tests.support.client import ok, refused
from tests.support.pages import Visitor, text

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "For the test"}
ARMS = ["verumab", "shamol"]


@pytest.fixture(scope="module")
def trial(api):
    """Open, so that only the list itself keeps the arms from a monitor."""
    trial = api.trial(arms=ARMS, response=designs.VISITS, eligibility=[designs.CONSENT])
    for name in ("=1+1", "Void", "Left", "Young", "Refused", "Typo", "Moved"):
        ok(trial.enrol(name, PATIENT), 201)
    ok(trial.enrol("Other", PATIENT, "south"), 201)
    manual = {"patient_id": "Hand", "covariates": PATIENT, "eligibility": trial.answers, **WHY}
    ok(trial.at_site("POST", "/manual-allocations", {**manual, "arm": ARMS[0]}), 201)
    ok(trial.respond("=1+1", 12.5, "m2"), 201)
    ok(trial.act("Void", "void", **WHY))
    ok(trial.act("Left", "withdraw", **WHY))
    for name, change in (
        ("Young", {"covariates": {"age": 17}, "outside_range": True}),
        ("Refused", {"eligibility": {"consent": False}}),
        ("Typo", {"patient_id": "Fixed"}),
    ):
        ok(trial.at_site("POST", f"/patients/{name}/corrections", change | WHY), 201)
    ok(trial.at_site("POST", "/patients/Moved/transfer", {"site": "south", **WHY}))
    return trial


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ({"site": "south"}, ["Moved", "Other"]),
        ({"only": "void"}, ["Void"]),
        ({"only": "withdrawn"}, ["Left"]),
        ({"only": "ineligible"}, ["Young", "Refused"]),
        ({"only": "corrected"}, ["Young", "Fixed"]),
        ({"only": "transferred"}, ["Moved"]),
        ({"only": "undrawn"}, ["Hand"]),
        ({"only": "unblinded"}, []),
        ({"search": " TYPO"}, ["Fixed"]),
        ({"search": "%"}, []),
        ({"search": "o", "site": "south", "limit": 1}, ["Moved"]),
    ],
)
def test_the_list_is_filtered(trial, query, names):
    found = ok(trial.call("monitor", "GET", "/patients", params=query))["items"]
    assert [each["patient_id"] for each in found] == names


def test_the_list_its_page_and_its_csv_agree_and_hold_no_arm(store, trial):
    items = trial.everything("/patients", "monitor", limit=4)
    assert [each["receipt"] for each in items] == [a["receipt"] for a in trial.allocations()]
    monitor, page = Visitor.in_role(store, trial, "monitor"), f"/trials/{trial.id}/patients"
    file = trial.call("monitor", "GET", "/patients.csv")
    assert monitor.get(f"{page}.csv").content == file.content
    rows = list(csv.DictReader(io.StringIO(file.content.decode("utf-8-sig"))))
    assert [row["receipt"] for row in rows] == [each["receipt"] for each in items]
    first, young, moved = rows[0], rows[3], rows[6]
    assert (first["patient_id"], first["response.m1"], first["response.m2"]) == (
        "'=1+1",
        "",
        "12.5",
    )
    assert (young["randomized.age"], young["current.age"], young["ineligible"]) == (
        "70",
        "17",
        "TRUE",
    )
    assert (moved["site"], moved["randomized_at_site"], moved["allocated_by"]) == (
        "south",
        "north",
        "site north",
    )
    shown = text(monitor.get(page))
    assert re.search(r"9 patients.*Hand.*Young.*age 17 \(was 70\).*=1\+1", shown)
    assert not re.search("|".join(ARMS), f"{items}{file.text}{shown}")

    filtered = monitor.get(page, only="void", at="north")
    assert "1 patient matches" in text(filtered)
    link = re.search(r'href="([^"]*\.csv[^"]*)"', filtered.text)[1].replace("&amp;", "&")
    assert len(monitor.get(link).text.splitlines()) == 2
    for path in ("/patients", "/patients.csv"):
        refused(trial.call("monitor", "GET", path, params={"site": "nowhere"}), 404)


def worklist(trial, site="north", **query):
    found = ok(trial.at_site("GET", "/worklist", None, site, "pharmacist", params=query))
    return {each["patient_id"]: each for each in found["items"]}


def test_a_patient_waits_until_their_own_pharmacy_looks_them_up(api, store):
    trial = api.trial(arms=ARMS, blinding="blinded")
    codes = {n: ok(trial.enrol(n, PATIENT), 201)["code"] for n in ("P1", "P2", "P3", "Q4")}
    manual = {"patient_id": "M", "covariates": PATIENT, "arm": ARMS[0], **WHY}
    ok(trial.at_site("POST", "/manual-allocations", manual, role="pharmacist"), 201)
    ok(trial.act("P2", "void", **WHY))
    assert list(worklist(trial, waiting=True)) == ["P1", "P3", "Q4"]
    assert list(worklist(trial, search="p")) == ["P1", "P2", "P3"]
    assert list(worklist(trial, after=2, limit=2)) == ["P3", "Q4"]

    pharmacist = Visitor.in_role(store, trial, "pharmacist", name="Leeds pharmacist")
    page = f"/trials/{trial.id}/sites/north/pharmacy"
    shown = text(pharmacist.get(page))
    assert re.search(r"Waiting \(3\).*Q4.*P3.*P1", shown)
    assert not re.search("|".join([*ARMS, "P2"]), shown)
    assert "Void: do not dispense" in text(pharmacist.get(page, q="p2"))
    assert not re.search("|".join(ARMS), str(worklist(trial)))
    assert trial.events("code_resolved") == []

    arm = trial.allocations()[0]["arm"]
    assert f"is patient P1, on {arm}" in text(pharmacist.submit(page, code=codes["P1"]))
    assert "Waiting (2)" in text(pharmacist.get(page))
    assert worklist(trial)["P1"]["looked_up_by"] == "Leeds pharmacist"

    ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "south", **WHY}))
    assert "P1" not in worklist(trial)
    assert list(worklist(trial, "south", waiting=True)) == ["P1"]
    ok(trial.at_site("GET", f"/codes/{codes['P1']}", None, "south", "pharmacist"))
    assert worklist(trial, "south", waiting=True) == {}


def test_nobody_waits_where_the_allocation_names_an_arm_or_a_kit(api, store, trial):
    assert worklist(trial, waiting=True) == {}
    assert worklist(trial)["Hand"]["arm"] == ARMS[0]
    with_kits = api.trial(arms=ARMS, blinding="blinded", kits=True)
    with_kits.stock_up(3)
    kit = ok(with_kits.enrol("P1", PATIENT), 201)["kit"]
    assert worklist(with_kits, search=kit.lower())["P1"]["waiting"] is False
    pharmacist = Visitor.in_role(store, with_kits, "pharmacist")
    shown = text(pharmacist.get(f"/trials/{with_kits.id}/sites/north/pharmacy"))
    assert kit in shown
    assert "Show the arm" not in shown
