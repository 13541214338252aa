"""From the last patient to the archive: the checklist, the release, the flow and the archive."""

import csv
import hashlib
import io
import json
import zipfile

import pytest

from app.audit.verification import verify_bundle
from app.reports import flow_diagram
from app.trials.close_out.flow import Flow, FlowGroup
from tests.support import designs, redcap
from tests.support.client import ok, pdf_text, refused
from tests.support.pages import Visitor, text
from tests.support.twins import appearance

PATIENT, WHY, ARMS = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}, ["verumab", "=shamol"]


def step(trial, *names, role="manager"):
    return [ok(trial.call(role, "POST", f"/{name}", WHY)) for name in names][-1]


def outstanding(trial):
    items = ok(trial.call("manager", "GET", "/close-out"))["items"]
    return {item["name"]: item["sites"] for item in items if not item["is_settled"]}


def arms_at(trial, site, role="site"):
    items = ok(trial.at_site("GET", "/arms", site=site, role=role))["items"]
    return {each["patient_id"]: each["arm"] for each in items}


def eventful(api, arms, **fields):
    """P1 has moved, P2 to P4 have withdrawn, P5 is void, and P6 was handed a kit of ARMS[0]."""
    trial = api.trial(arms=ARMS, blinding="blinded", kits=True, **fields)
    trial.stock_up(8)
    for number, arm in enumerate(arms):
        made = {"patient_id": f"P{number}", "covariates": PATIENT, "arm": ARMS[arm], **WHY}
        ok(trial.at_site("POST", "/manual-allocations", made, role="pharmacist"), 201)
    for name in ("P0", "P1", "P2", "P4"):
        ok(trial.respond(name, 30), 201)
    ok(moved(trial, "P1", "north", "south"))
    for name, scope in (("P2", "treatment"), ("P3", "follow_up"), ("P4", "data")):
        ok(trial.act(name, "withdraw", scope=scope, **WHY))
    ok(trial.act("P5", "void", **WHY))
    ok(trial.supply("/kits", {"kits": [{"code": "ODD", "arm": ARMS[0], "site": "north"}]}), 201)
    named = ok(trial.patient("P6"))["kit"]
    ok(trial.act("P6", "handed-over", kit="ODD", instead_of=named, **WHY), 201)
    ok(trial.at_site("POST", "/screening", {"reason": "declined"}), 201)
    return trial


def moved(trial, name, here, there):
    return trial.at_site("POST", f"/patients/{name}/transfer", {"site": there, **WHY}, here)


def test_the_checklist_empties_as_each_thing_is_settled(api):
    trial = api.trial(blinding="blinded", kits=True)
    trial.stock_up(2)
    ok(trial.supply("/kits/generate", {"per_arm": 1}), 201)
    ok(trial.supply("/shipments", {"site": "south", "per_arm": 1}), 201)
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    offer = trial.at_site("POST", "/patients/P1/offer-transfer", {"site": "south", **WHY})
    assert outstanding(trial) == {
        "responses": {"north": 1},
        "transfers": {"north": 1},
        "kits_in_transit": {"south": 2},
        "kits_with_patients": {"north": 1},
        "kits_at_sites": {"north": 3},
    }
    step(trial, "close")
    ok(trial.at_site("POST", f"/transfers/{ok(offer, 201)['id']}/accept", WHY, "south"))
    assert (
        outstanding(trial)["responses"] == outstanding(trial)["kits_with_patients"] == {"south": 1}
    )
    ok(trial.respond("P1", 30, site="south"), 201)
    assert trial.at_site("POST", "/returned-kits", {"kit": kit}, "south").is_success
    ok(trial.supply("/shipments/1/cancel", WHY))
    assert outstanding(trial) == {"kits_at_sites": {"north": 4}, "kits_at_depot": {}}
    at_north = [code for code, each in trial.kits().items() if each["site"] == "north"]
    ok(trial.supply("/kits/collect", {"codes": at_north, **WHY}))
    assert outstanding(trial) == {"kits_at_depot": {}}
    ok(trial.supply("/kits/destroy", {"codes": list(trial.kits()), **WHY}))
    assert outstanding(trial) == {}


def test_the_checklist_has_visits_differences_and_empty_screening_logs(api, store):
    trial = api.trial(blinding="blinded", kits=True, supply=designs.SUPPLY)
    for kit_type in designs.SUPPLY["kit_types"]:
        trial.stock_up(5, kit_type=kit_type)
    ok(trial.enrol("P1", PATIENT), 201)
    ok(trial.at_site("POST", "/screening", {"reason": "declined"}, "south"), 201)
    differences = redcap.with_differences(store, trial, "P1").differences()
    left = outstanding(trial)
    assert (left["visits"], left["screening"]) == (
        {"north": len(trial.allocations())},
        {"north": 1},
    )
    assert left["redcap_differences"] == {"north": len(differences)}
    ok(trial.as_admin("POST", "/dosing/stop", WHY))
    assert "visits" not in outstanding(trial)


def test_after_the_release_each_site_has_its_own_patients_arms(api, store):
    trial = eventful(api, [0, 1, 0, 1, 0, 1, 1])
    for before in ("close", "lock"):
        refused(trial.call("manager", "POST", "/release-allocations", WHY), 409, "wrong-status")
        step(trial, before)
        assert arms_at(trial, "north") == {}
        refused(trial.at_site("GET", "/arms.csv"), 409, "not-released")
        refused(trial.call("manager", "GET", "/archive.zip"), 409, "not-released")
    assert "reason" in refused(trial.call("manager", "POST", "/release-allocations", {}), 422)
    assert step(trial, "release-allocations") == step(trial, "release-allocations")
    assert len(trial.events("allocations_released")) == 1
    assert "allocations are released" in str(trial.everything("/notices", "site"))

    arms = {each["patient_id"]: each["arm"] for each in trial.allocations()}
    assert (
        arms_at(trial, "south") == arms_at(trial, "south", "pharmacist") == {"P1": arms.pop("P1")}
    )
    assert arms_at(trial, "north") == arms
    content = trial.at_site("GET", "/arms.csv").content.decode("utf-8-sig")
    rows = {row["patient_id"]: row for row in csv.DictReader(io.StringIO(content))}
    assert list(rows) == list(arms)
    assert (rows["P4"]["withdrawn_from"], rows["P5"]["status"]) == ("data", "void")
    assert (rows["P6"]["arm"], rows["P6"]["taken"]) == ("'=shamol", "ODD: verumab")
    page = text(Visitor.in_role(store, trial, "site").get(f"/trials/{trial.id}/sites/north/arms"))
    assert "Kit ODD held verumab" in page
    assert "P1 " not in page

    # An unlocking does not bring the blind back, and what is changed afterwards is counted.
    ok(trial.act("P6", "unblind", **WHY))
    assert step(trial, "unlock")["released_at"]
    ok(moved(trial, "P6", "north", "south"))
    assert set(arms_at(trial, "south")) == {"P1", "P6"}
    assert "P6" not in arms_at(trial, "north")
    step(trial, "lock")
    assert ok(trial.call("monitor", "GET", "/close-out"))["changes_since_release"] == 1
    assert trial.everything("/events", "monitor")[-2]["reason"] == WHY["reason"]
    assert trial.verdict()["holds"]


def test_a_trial_with_approvers_needs_two_people_to_release(api, store):
    trial, other = api.trial(blinding="blinded"), Visitor.holding(api, store, ("admin",))
    trial.token("manager"), trial.token("monitor")
    admins = ok(trial.as_admin("GET", "/safeguards"))["admins"]
    own = next(each["id"] for each in admins if each["name"] == "test admin")
    ok(
        trial.as_admin(
            "POST", "/safeguards/approvers", {"approvers": [own, other.person.id], **WHY}
        )
    )
    step(trial, "close", "lock", role="admin")
    for role in ("manager", "admin"):
        refused(trial.call(role, "POST", "/release-allocations", WHY), 409, "needs-approver")
    assert "They were released" in text(other.submit(f"/trials/{trial.id}/close-out/release", WHY))
    assert trial.verdict()["holds"]


def test_locked_twins_look_the_same_until_the_release(api):
    lives = [0, 1, 0, 1, 0, 1, 1], [1, 1, 1, 0, 0, 0, 0]
    twins = [eventful(api, arms, id=f"twin-{n}") for n, arms in enumerate(lives, start=8)]

    def differs(role, path):
        return len({appearance(twin.call(role, "GET", path)) for twin in twins}) > 1

    for twin in twins:
        step(twin, "close", "lock")
    reads = [("manager", f"/{name}") for name in ("close-out", "flow", "flow.svg", "archive.zip")]
    assert not any(differs(*read) for read in [*reads, ("site", "/sites/north/arms")])
    assert differs("statistician", "/flow")
    assert not differs("statistician", "/flow?pooled=true")
    assert twins[0].events("unblinded_read")[0]["data"]["what"] == "flow diagram"
    for twin in twins:
        step(twin, "release-allocations")
    assert differs("manager", "/flow")
    assert differs("site", "/sites/north/arms")
    # South's only patient has the same arm in both.
    assert len({appearance(twin.at_site("GET", "/arms", site="south")) for twin in twins}) == 1


def test_the_archive_verifies_and_its_flow_agrees_with_the_analysis(api, tmp_path):
    trial = eventful(api, [0, 1, 0, 1, 0, 1, 1])
    step(trial, "close", "lock", "release-allocations")
    archive = zipfile.ZipFile(io.BytesIO(trial.call("manager", "GET", "/archive.zip").content))
    sums = dict(line.split()[::-1] for line in archive.read("SHA256SUMS").decode().splitlines())
    assert set(sums) == set(archive.namelist()) - {"SHA256SUMS"}
    assert all(hashlib.sha256(archive.read(name)).hexdigest() == sums[name] for name in sums)
    assert {"analysis.pdf", "depot/accountability.pdf", "sites/south/accountability.csv"} < set(
        sums
    )
    assert verify_bundle(tmp_path / archive.extract("audit.zip", tmp_path)).holds
    for name in ("arms.csv", "accountability.csv"):
        assert archive.read(f"sites/north/{name}") == trial.at_site("GET", f"/{name}").content
    assert trial.events("unblinded_read")[0]["data"] == {"what": "archive"}

    flow = json.loads(archive.read("flow.json"))
    assert (flow["assessed"], flow["randomized"], flow["voided"]) == (7, 6, 1)
    first, second = ({k: v for k, v in group.items() if v} for group in flow["groups"])
    assert first == {"arm": ARMS[0], "allocated": 3, "analysed": 2} | dict.fromkeys(
        ["withdrew_treatment", "withdrew_data", "missing_data_withdrawn"], 1
    )
    assert second == {"arm": ARMS[1], "allocated": 3, "analysed": 1} | dict.fromkeys(
        ["other_arms_kit", "withdrew_follow_up", "missing_withdrew", "missing_other"], 1
    )
    analysed = ok(trial.call("statistician", "GET", "/analysis"))["pooled"]["analysed"]
    assert analysed == {group["arm"]: group["analysed"] for group in flow["groups"]}
    drawn = pdf_text(trial.call("monitor", "GET", "/flow.pdf"))
    assert "Allocated to =shamol (n = 3)" in drawn
    assert "1 allocation made in error" in drawn


def test_an_open_trial_is_released_too_and_only_its_primary_visit_counts(api):
    trial = api.trial(response={**designs.VISITS, "primary_visit": "m2"})
    arms = {name: ok(trial.enrol(name, PATIENT), 201)["arm"] for name in ("P1", "P2")}
    for name, visit in (("P1", "m1"), ("P2", "m2")):
        ok(trial.respond(name, 30, visit), 201)
    (pooled,) = ok(trial.call("monitor", "GET", "/flow"))["groups"]
    assert (pooled.get("arm"), pooled["analysed"], pooled["missing_other"]) == (None, 1, 1)
    step(trial, "close", "lock", "release-allocations")
    assert arms_at(trial, "north") == arms
    assert ok(trial.call("monitor", "GET", "/flow"))["by_arm"]


@pytest.mark.parametrize("name", ["$x^2$ <b>", "安慰剂" * 20])
def test_any_name_of_an_arm_is_text_in_the_diagram(name):
    counts = dict.fromkeys(["assessed", "randomized", "imported", "voided"], 0)
    flags = dict.fromkeys(["by_arm", "has_response", "rehearsal", "is_final"], False)
    flow = Flow(
        **counts,
        **flags,
        excluded={},
        unlogged_sites=0,
        uneven_arms=[name],
        groups=[FlowGroup(arm=name)],
    )
    picture = flow_diagram.render(flow, "svg").decode()
    assert "$x^2$ &lt;b&gt;" in picture or picture.count("安") == 20
    assert "No screening log was kept" in picture


def test_a_draft_with_no_response_has_a_checklist_a_flow_and_an_archive(api):
    trial = api.draft(response=None, blinding="blinded", kits=True)
    assert outstanding(trial) == {}
    assert "Analysis" not in pdf_text(trial.call("manager", "GET", "/flow.pdf"))
    assert b"NOT LOCKED" in zipfile.ZipFile(io.BytesIO(trial.download("archive.zip"))).read(
        "README.txt"
    )
