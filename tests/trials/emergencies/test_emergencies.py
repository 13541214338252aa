"""Contacts, the role safety, loosely typed kit codes, and code-break files."""

import hashlib

import pytest

from app.audit.concealment import WITHHELD
from app.trials.kits.codes import meant
from tests.support.client import ok, pdf_text, refused
from tests.support.code_breaks import PASSPHRASE, break_report, data_in, make_file
from tests.support.pages import Visitor, text

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Overdose"}
DESK = {"name": "Safety <desk> {x}", "phone": "555 0100"}
ARMS = ["a very long name for the active arm, at 200 mg", "P"]


def by_safety(trial, site, name):
    return trial.call("safety", "POST", f"/sites/{site}/patients/{name}/unblind", WHY)


def test_a_refusal_gives_the_contacts_and_only_people_who_exist(api, store):
    trial = api.trial(blinding="blinded")
    ok(trial.enrol("P1", PATIENT), 201)
    assert "contacts[0].phone" in refused(
        trial.call("manager", "PUT", "/contacts", {"contacts": [{"name": "Desk"}]}), 422
    )
    for _ in range(2):
        ok(trial.call("manager", "PUT", "/contacts", {"contacts": [DESK]}))
    assert len(trial.events("contacts_named")) == 1
    named = {"investigators": [Visitor.in_role(store, trial, "site").person.id], **WHY}
    ok(trial.call("manager", "POST", "/safeguards/investigators", named))
    path = "/sites/north/patients/P1/unblind"
    for reply in (
        trial.act("P1", "unblind", **WHY),
        trial.act("Gone", "unblind", **WHY),
        trial.call("monitor", "POST", path, WHY),
        trial.at_site("GET", "/codes/unknown", role="pharmacist"),
    ):
        assert "contact Safety <desk> {x}, 555 0100." in reply.json()["detail"]
        assert "pharmac" not in reply.text
    outsider = api.call("POST", trial.path + path, api.trial().token("safety"), WHY)
    assert (outsider.status_code, "555" in outsider.text) == (404, False)
    Visitor.in_role(store, trial, "pharmacist", name="North pharmacist")
    nurse, site = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north"
    page = text(nurse.get(f"{site}/patients/1/actions/unblind"))
    assert ("North pharmacist" in page, "555 0100" in page) == (True, True)
    assert "555 0100" in text(nurse.get(f"{site}/patients/9/actions/unblind"), 404)
    assert "555 0100" in text(nurse.get(f"{site}/outage-sheet"))

    assert ok(by_safety(trial, "north", "P1"))["arm"] == trial.allocations()[0]["arm"]
    assert trial.everything("/events", "monitor")[-2]["reason"] == "Overdose"
    assert trial.verdict()["holds"]


def test_safety_finds_only_a_patient_who_is_named_in_full(api):
    trial = api.trial(blinding="blinded")
    made = [ok(trial.enrol("P10", PATIENT, site), 201) for site in ("north", "south")]

    def sites(search):
        found = ok(trial.call("safety", "GET", "/emergency-search", params={"search": search}))
        return [each["site"] for each in found["items"]]

    assert sites("p10") == ["north", "south"]
    assert sites(made[1]["code"].replace("-", "").lower()) == ["south"]
    assert sites("P1") == sites("") == sites("%") == sites("\0") == []
    view = ok(trial.call("safety", "GET", ""))
    assert (view["sites"], "rule" in view["protocol"]) == ([], False)
    assert trial.everything("/notices", "safety") == []


@pytest.mark.parametrize(
    ("typed", "listed", "expected"),
    [
        ("kkm7h36", ["KKM7-H36"], "KKM7-H36"),
        ("KKM7 \u2013 H36", ["KKM7-H36"], "KKM7-H36"),
        ("111", ["1-11"], "1-11"),
        ("11-1", ["1-11"], None),
        ("111", ["1-11", "11-1"], None),
        ("k1", ["K-1", "K1"], "K1"),
        ("123", ["00123"], None),
    ],
)
def test_a_code_is_never_taken_for_another(typed, listed, expected):
    assert meant(typed, listed) == expected


def test_a_kit_is_found_without_its_dash_wherever_it_is_typed(api):
    trial = api.trial(blinding="blinded", kits=True)
    codes = set(trial.stock_up(6))
    given = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    first, *spare = (code.replace("-", "").lower() for code in [given, *codes - {given}])
    assert len(ok(trial.call("monitor", "GET", f"/patients?search={first}"))["items"]) == 1
    assert ok(trial.at_site("GET", f"/codes/{first}", role="pharmacist"))["patient_id"] == "P1"
    refused(trial.at_site("GET", f"/codes/{first}", site="south", role="pharmacist"), 404)
    refused(trial.at_site("GET", f"/codes/{spare[0]}", role="pharmacist"), 404)
    by_hand = {"patient_id": "M", "covariates": PATIENT, "kit": spare[0], **WHY}
    for status in (201, 200):
        assert ok(trial.at_site("POST", "/manual-allocations", by_hand), status)["kit"] in codes
    ok(trial.act("P1", "handed-over", kit=spare[1], instead_of=first, **WHY), 201)
    ok(trial.at_site("POST", "/returned-kits", {"kit": spare[1]}))
    ok(trial.at_site("POST", "/damaged-kits", {"kit": spare[2], **WHY}))
    ok(trial.at_site("POST", "/kits/quarantine", {"codes": spare[3:4], **WHY}))
    ok(trial.at_site("POST", "/destroyed-kits", {"codes": spare[4:5], **WHY}))
    ok(trial.supply("/kits/withdraw", {"codes": spare[5:6], **WHY}))
    ok(trial.supply("/kits/collect", {"codes": spare[6:7], **WHY}))
    ok(trial.supply("/shipments", {"site": "south", "origin": "north", "codes": spare[7:9]}), 201)
    ok(trial.at_site("POST", "/shipments/1/receive", {"missing": spare[7:8]}, "south"))
    trial.stock_up(1)
    ok(trial.act("M", "kits", replaces=spare[0], **WHY), 201)
    assert trial.verdict()["holds"]


def test_a_files_lengths_and_order_give_no_arm_away(api):
    """The arms' names, and their kits' codes, are of very different lengths."""
    shapes = []
    for arm in ARMS:
        trial = api.trial(blinding="blinded", arms=ARMS, kits=True)
        listed = [{"code": f"{i}{a}", "arm": a, "site": "north"} for a in ARMS for i in range(4)]
        ok(trial.supply("/kits", {"kits": listed}), 201)
        for i in range(3):
            body = {"patient_id": f"Secret-{i}", "covariates": PATIENT, "arm": arm, **WHY}
            ok(trial.at_site("POST", "/manual-allocations", body, role="pharmacist"), 201)
        page = make_file(trial)[1]
        entries = data_in(page)["entries"]
        assert list(entries) == sorted(entries)
        assert "Secret-" not in page
        shapes.append((len(page), sorted(map(len, entries.values()))))
    assert shapes[0] == shapes[1]
    assert len(shapes[0][1]) == 8 + 2 * 3


def test_a_file_and_its_breaks_are_recorded_even_in_a_locked_trial(api):
    trial = api.trial(blinding="blinded", kits=True)
    codes = {**trial.stock_up(2), **trial.stock_up(2, "south")}
    given = [ok(trial.enrol("P1", PATIENT, site), 201)["kit"] for site in ("north", "south")]
    weak = {"holder": "Desk", "passphrase": "a" * 30, **WHY}
    assert "passphrase" in refused(
        trial.call("statistician", "POST", "/code-break-files", weak), 422
    )
    file, page = make_file(trial)
    trial.stock_up(1)
    (listed,) = ok(trial.call("manager", "GET", "/code-break-files"))["items"]
    assert (listed["sha256"], listed["missing"]) == (hashlib.sha256(page.encode()).hexdigest(), 2)
    assert PASSPHRASE not in str(trial.events())
    ok(trial.act("P1", "void", "south", **WHY))
    for change in ("close", "lock"):
        ok(trial.call("manager", "POST", f"/{change}"))

    def record(report):
        return trial.call("safety", "POST", "/code-breaks", report)

    report = break_report(file.lower(), "P1")
    assert "opened" in refused(record(report), 422)
    assert "file" in refused(record(report | {"file": "X"}), 422)
    assert "opened_at" in refused(record(report | {"opened_at": "2020-01-01T00:00:00Z"}), 422)
    unused = min(codes.keys() - set(given))
    for status in (201, 200):
        assert ok(record(report | {"opened": given[1]}), status)["patient"]["site"] == "south"
        assert ok(record(report | {"opened": unused}), status) == {"patient": None, "kit": unused}
    assert trial.kits()[unused]["withdrawn"]
    patients = trial.everything("/patients", "manager")
    assert [each["unblinded"] for each in patients] == [False, True]
    events = trial.everything("/events", "manager")
    assert [e["reason"] for e in events if "code_break" in e["data"]] == [WITHHELD] * 2
    told = [each["type"] for each in trial.everything("/notices", "manager")]
    assert (told.count("access.code_break"), told.count("patient.unblinded")) == (2, 1)
    assert f"code-break file {file}" in pdf_text(trial.call("manager", "GET", "/audit.pdf"))
    assert trial.verdict()["holds"]
