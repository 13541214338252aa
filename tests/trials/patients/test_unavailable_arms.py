"""Arms that a site or a patient cannot have."""

import csv
import io

import pytest

from tests.support import designs
from tests.support.client import ok, pdf_text, protocol, refused
from tests.support.pages import Visitor, text

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "For the record"}
SITES = [{"id": "north"}, {"id": "south", "name": "South Hospital", "unavailable_arms": ["D"]}]
FOUR = {"arms": list("ABCD"), "optional_arms": ["B", "C", "D"], "sites": SITES, "history": "pooled"}


def enrol(trial, name, *lacking, site="north", path="/patients", **more):
    body = {"patient_id": name, "covariates": PATIENT, "unavailable_arms": lacking, **more}
    return trial.at_site("POST", path, body, site)


def amend(trial, **changes):
    return trial.as_admin("POST", "/amendments", {**changes, **WHY})


@pytest.mark.parametrize(
    ("fields", "field", "cause"),
    [
        ({"optional_arms": ["D", "E"]}, "optional_arms", "'E' is not an arm"),
        ({"optional_arms": ["C"]}, "sites[1].unavailable_arms", "not among the optional_arms"),
        ({"arms": ["A", "D"], "optional_arms": ["D"]}, "optional_arms", "three or more arms"),
        (
            {"sites": [{"id": "north", "unavailable_arms": ["B", "C", "D"]}]},
            "sites[0].unavailable_arms",
            "two or more arms",
        ),
        (
            {"rule": {"coin": {"type": "efron"}, "information": "observed", "cohort_size": 2}},
            "rule.information",
            "if any arm is optional",
        ),
    ],
)
def test_a_bad_protocol_is_refused(api, fields, field, cause):
    assert cause in refused(api.create(protocol(**FOUR | fields)), 422)[field]


def test_the_set_is_the_sites_and_the_patients_and_is_on_record(api):
    trial = api.trial(**FOUR)
    for lacking, cause in ((["A"], "every patient"), (["E"], "one of"), (["B", "C"], "only A")):
        assert cause in refused(enrol(trial, "P", *lacking, site="south"), 422)["unavailable_arms"]
    checked = ok(enrol(trial, "P", " b", site="south", path="/patients/check"))
    told = ok(enrol(trial, "P", " b", site="south"), 201)
    assert checked["unavailable_arms"] == told["unavailable_arms"] == ["B", "D"]
    assert "unavailable_arms" not in ok(enrol(trial, "Q"), 201)

    made, _ = trial.allocations()
    assert made["sequence"] == 1, "a refusal used a draw"
    assert made["probabilities"] == made["target"] == {"A": 0.5, "B": 0, "C": 0.5, "D": 0}
    assert trial.events("patient_allocated")[0]["data"]["unavailable_arms"] == ["B", "D"]
    rows = csv.DictReader(io.StringIO(trial.download("audit.csv").decode("utf-8-sig")))
    assert [row["unavailable_arms"] for row in rows] == ["B | D", ""]
    outline = ok(trial.call("site", "GET", "", site="south"))
    assert outline["protocol"]["optional_arms"] == ["B", "C", "D"]
    assert outline["sites"][0]["unavailable_arms"] == ["D"]
    assert trial.verdict()["holds"]


def test_a_repeat_must_rule_out_the_same_arms_but_is_not_held_to_an_amendment(api):
    trial = api.trial(**FOUR)
    first = ok(enrol(trial, "P", "B", site="south"), 201)
    for other in ((), ("C",)):
        assert "unavailable_arms" in refused(enrol(trial, "P", *other, site="south"), 409)
    assert ok(enrol(trial, "P", "D", "B", site="south")) == first
    ok(amend(trial, sites=[{"id": "south", "unavailable_arms": ["C"]}]), 201)
    assert ok(enrol(trial, "P", "B", site="south")) == first
    refused(enrol(trial, "P", "C", site="south"), 409, "patient-differs")


def test_amendments_change_what_a_site_has_and_strand_none_by_oversight(api):
    trial = api.trial(**FOUR)
    assert "must keep 'B'" in refused(amend(trial, optional_arms=["C", "D"]), 422)["optional_arms"]
    assert "South Hospital" in refused(amend(trial, close_arms=["B", "C"]), 422)["close_arms"]
    ok(amend(trial, close_arms=["B"]), 201)
    stopped = ok(amend(trial, stop_dosing=["C"]), 201)
    assert any("Nobody can be enrolled at South Hospital" in each for each in stopped["warnings"])
    refused(enrol(trial, "P", site="south"), 409, "not-enrolling")
    assert "only A" in refused(enrol(trial, "P", "D"), 422)["unavailable_arms"]
    assert ok(enrol(trial, "P", "B"), 201)["unavailable_arms"] == ["B"]
    sites = [{"id": "south", "unavailable_arms": None}, {"id": "north", "unavailable_arms": ["E"]}]
    ok(amend(trial, add_arms=["E"], optional_arms=list("BCDE"), sites=sites), 201)
    for site in ("south", "north"):
        ok(enrol(trial, "Q", site=site), 201)
    south, north = (each["probabilities"] for each in trial.allocations()[1:])
    assert [[arm for arm in p if p[arm]] for p in (south, north)] == [list("ADE"), list("AD")]
    assert trial.verdict()["holds"]


def test_a_stop_on_an_arm_holds_up_only_those_who_could_have_it(api):
    trial = api.trial(**FOUR)
    ok(trial.as_admin("POST", "/dosing/stop", {"arms": ["D"], **WHY}))
    refused(enrol(trial, "P"), 409, "not-enrolling")
    ok(enrol(trial, "P", "D"), 201)
    ok(enrol(trial, "P", site="south"), 201)
    assert trial.verdict()["holds"]


def test_allocations_made_elsewhere_keep_to_the_set(api):
    trial, by_hand = api.trial(**FOUR), {"path": "/manual-allocations", "site": "south", **WHY}
    problem = trial.upload("allocations", "patient_id,age,stage,arm\nE1,50,I,D", site="south")
    assert "not available at this site" in problem.text
    ok(trial.upload("allocations", "patient_id,age,stage,arm\nE1,50,I,C", site="south"))
    for arm in "BD":
        assert "not available" in refused(enrol(trial, "M", "B", arm=arm, **by_hand), 422)["arm"]
    outage = ok(enrol(trial, "M", "B", arm="C", **by_hand), 201)["allocated_at"]
    ok(amend(trial, sites=[{"id": "south", "unavailable_arms": ["C"]}]), 201)
    refused(enrol(trial, "N", arm="C", **by_hand), 422)
    ok(enrol(trial, "N", arm="C", allocated_at=outage, **by_hand), 201)
    assert [each["unavailable_arms"] for each in trial.allocations()] == [["D"], ["B", "D"], ["D"]]
    assert trial.verdict()["holds"]


def test_kits_are_needed_and_sent_only_for_the_set(api):
    supply = {"resupply": designs.SUPPLY["resupply"]}
    trial = api.trial(**FOUR, kits=True, blinding="blinded", supply=supply)
    assert set(trial.stock_up(1, "south").values()) == set("ABC")
    counts = {"site": "north", "per_arm": 3, "counts": {"C": 0}}
    north = {k["code"]: k["arm"] for k in ok(trial.supply("/kits/generate", counts), 201)["kits"]}
    stock = {
        each["site"]: each["can_enrol"] for each in ok(trial.as_admin("GET", "/stock"))["sites"]
    }
    assert stock == {"north": False, "south": True}
    for lacking in ((), ("B",)):
        refused(enrol(trial, "P", *lacking), 409, "out-of-stock")
    # A check must not tell a blinded site which arm is short.
    assert {enrol(trial, "P", arm, path="/patients/check").status_code for arm in "BCD"} == {200}
    ok(enrol(trial, "P", "C"), 201)
    ok(enrol(trial, "P", site="south"), 201)

    # What was handed over in an outage is recorded, and the reply cannot depend on its arm.
    kit = next(
        code
        for code, each in trial.kits().items()
        if north.get(code) == "D" and each["status"] == "at_site"
    )
    ok(enrol(trial, "M", "D", path="/manual-allocations", kit=kit, **WHY), 201)
    ok(trial.supply("/kits/generate", {"per_arm": 20}), 201)
    shipments = ok(trial.supply("/resupply", {"sites": ["south"]}), 201)["items"]
    kits = trial.kits()
    assert {kits[code]["arm"] for code in shipments[0]["codes"]} == set("ABC")
    assert trial.verdict()["holds"]


def test_closing_an_arm_lifts_no_check_on_it(api):
    trial, by_hand = api.trial(**FOUR), {"path": "/manual-allocations", "arm": "D", **WHY}
    before = ok(enrol(trial, "P"), 201)["allocated_at"]
    ok(amend(trial, close_arms=["D"]), 201)
    refused(enrol(trial, "P", "D"), 409, "patient-differs")
    for reply in (
        enrol(trial, "M", "D", allocated_at=before, **by_hand),
        enrol(trial, "M", site="south", allocated_at=before, **by_hand),
        trial.upload("allocations", "patient_id,age,stage,arm\nE1,50,I,D", site="south"),
    ):
        assert (reply.status_code, "not available" in reply.text) == (422, True)
    ok(enrol(trial, "Q", site="south"), 201)
    assert "unavailable_arms" not in trial.report()["overall"]["stages"][-1]
    assert trial.verdict()["holds"]


def test_an_outage_kit_of_a_ruled_out_arm_is_warned_of_and_never_followed_by_another(api):
    trial = api.trial(**FOUR, kits=True, blinding="blinded")
    by_arm = {arm: code for code, arm in trial.stock_up(2).items()}
    sheet = ok(trial.at_site("GET", "/outage-sheet"))
    assert "Can be given D?" in sheet["to_record"]
    assert any("Any kit may hold B, C or D" in each for each in sheet["questions"])
    for arm in "AD":
        kit, by_hand = by_arm[arm], {"path": "/manual-allocations", **WHY}
        told = ok(enrol(trial, arm, "D", kit=kit, **by_hand), 201)
        assert "Unless the pharmacist has checked it" in told["kit_warning"]
        assert trial.act(arm, "kits", **WHY).status_code == (409 if arm == "D" else 201)
    worklist = trial.at_site("GET", "/worklist", role="pharmacist").text
    assert [f"Take kit {by_arm[arm]} back" in worklist for arm in "AD"] == [False, True]
    ok(trial.supply("/kits/withdraw", {"codes": [by_arm["A"]], **WHY}))
    said = ok(trial.at_site("GET", "/patients/A"))["kit_warnings"][by_arm["A"]]
    assert "Unless the pharmacist" in said
    assert "Do not hand over" in said
    assert trial.verdict()["holds"]


def test_a_site_is_sent_an_arm_that_it_lacks_only_by_name_and_with_a_warning(api, store):
    trial = api.trial(**FOUR, kits=True, blinding="blinded")
    order = {f"counts.{arm}": 2 for arm in "ABCD"} | {"to.north": "on", "to.south": "on"}
    supplier = Visitor.in_role(store, trial, "supplier")
    text(supplier.submit(f"/trials/{trial.id}/kits/sites", order, source="on_shelf"))
    stocked = {(kit["site"], kit["arm"]) for kit in trial.kits().values()}
    assert stocked == {(site, arm) for site in ("north", "south") for arm in "ABCD"} - {
        ("south", "D")
    }
    ok(trial.supply("/kits/generate", {"per_arm": 2}), 201)
    sent = ok(trial.supply("/shipments", {"site": "south", "counts": {"A": 1, "D": 2}}), 201)
    assert "D is not available at South Hospital, yet 2" in sent["warnings"][0]


def test_a_site_with_one_arm_left_to_dose_is_still_resupplied(api):
    sites = [{"id": "north"}, {"id": "south", "unavailable_arms": ["C", "D"]}]
    visits = [{"visit": "start", "day": 0}, {"visit": "next", "day": 3}]
    supply = {"resupply": designs.SUPPLY["resupply"], "schedule": visits}
    trial = api.trial(**FOUR | {"sites": sites}, kits=True, blinding="blinded", supply=supply)
    kit = next(code for code, arm in trial.stock_up(1, "south").items() if arm == "A")
    ok(enrol(trial, "P", site="south", path="/manual-allocations", kit=kit, **WHY), 201)
    ok(trial.supply("/kits/generate", {"per_arm": 20}), 201)
    ok(amend(trial, stop_dosing=["B"]), 201)
    (box,) = ok(trial.supply("/resupply", {"sites": ["south"]}), 201)["items"]
    assert {trial.kits()[code]["arm"] for code in box["codes"]} == {"A"}


def test_an_import_states_each_patients_own_set(api):
    trial, head = api.trial(**FOUR), "patient_id,age,stage,arm,unavailable_arms\n"
    for row, cause in (
        ("B,B", "patient's unavailable"),
        ("A,Z", "one of"),
        ("A,B;C", "two or more"),
    ):
        assert cause in trial.upload("allocations", f"{head}E1,50,I,{row}", site="south").text
    ok(trial.upload("allocations", f"{head}E1,50,I,A,B | D\nE2,50,I,B,", site="south"))
    assert [each["unavailable_arms"] for each in trial.allocations()] == [["B", "D"], ["D"]]
    for rows in ("E2,50,I,B,C", "E3,50,I,A,\nE3,50,I,A,C"):
        assert "differs from" in trial.upload("allocations", head + rows, site="south").text
    assert trial.verdict()["holds"]


def test_minimization_keeps_its_odds_in_a_smaller_set(api):
    trial = api.trial(**FOUR, rule={"coin": {"type": "minimization", "chance": 0.5}, "run_in": 0})
    for name in "PQ":
        ok(enrol(trial, name, "B", "C"), 201)
    assert max(trial.allocations()[-1]["probabilities"].values()) == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ({"coin": {"type": "blocks", "sizes": [4], "strata": []}}, "only one patient for each arm"),
        ({"coin": {"type": "tracking"}, "run_in": 80}, "takes every patient planned at south"),
        (
            {"coin": {"type": "tracking"}, "target": {"type": "thompson", "update_every": 440}},
            "never",
        ),
    ],
)
def test_settings_that_defeat_the_rule_are_warned_of(api, rule, said):
    south = {"id": "south", "capacity": 40, "unavailable_arms": ["D"]}
    trial = api.draft(**FOUR | {"sites": [{"id": "north", "capacity": 400}, south]}, rule=rule)
    assert any(said in each for each in ok(trial.as_admin("GET", ""))["warnings"])


def test_a_site_whose_target_never_learns_is_shown_and_described_so(api):
    rule = {"coin": {"type": "tracking"}, "target": {"type": "thompson", "control_share": 0.4}}
    trial = api.trial(**FOUR | {"history": "per_site"}, rule=rule | {"run_in": 0})
    for i in range(16):
        site = ("north", "south")[i % 2]
        arm = ok(enrol(trial, f"P{i}", site=site), 201)["arm"]
        ok(trial.respond(f"P{i}", 50 + i % 3 - 20 * (arm == "B"), site=site), 201)
    report = trial.report()
    south, (of_set,) = report["sites"]["south"], report["sites"]["south"]["stages"]
    assert "chance_best" not in south
    (among_all,) = (each for each in report["overall"]["stages"] if "unavailable_arms" in each)
    assert among_all["target"] == pytest.approx(of_set["target"])
    said = " ".join(pdf_text(trial.call("statistician", "GET", "/audit.pdf")).split())
    assert "the control's share was larger" in said
    assert "At South Hospital, no drawn patient's outcome did" in said


def test_sites_are_told_of_a_change_in_their_arms_and_of_a_full_cap(api):
    trial = api.trial(**FOUR, caps=[{"covariate": "stage", "level": "I", "most": 2}])
    ok(amend(trial, sites=[{"id": "north", "unavailable_arms": ["C"]}]), 201)
    for count, name in enumerate("PQ"):
        ok(trial.enrol(name, {"age": 50, "stage": "I"}), 201)
        told = [each["type"] for each in trial.everything("/notices", "site")]
        assert (told.count("trial.arms"), told.count("trial.cap")) == (1, count)
