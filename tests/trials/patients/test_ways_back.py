"""A transfer that the other site must accept, and a withdrawal that can be taken back."""

import csv
import io

import equipoise
from tests.support import designs
from tests.support.client import SEED, ok, refused
from tests.support.code_breaks import make_file

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}
SITES = [{"id": "north"}, {"id": "south", "name": "South General"}, {"id": "east"}]


def offer(trial, name, to="south"):
    return trial.at_site("POST", f"/patients/{name}/offer-transfer", {"site": to, **WHY})


def answer(trial, made, verb, site, **more):
    return trial.at_site("POST", f"/transfers/{made['id']}/{verb}", WHY | more, site)


def told(trial, site):
    notices = ok(trial.call("site", "GET", "/notices", site=site))["items"]
    return [each["subject"].partition("] ")[2] for each in notices if "transfer." in each["type"]]


def test_the_first_site_keeps_the_patient_until_the_other_accepts(api):
    trial = api.trial(blinding="blinded", sites=SITES)
    for site in ("north", "south"):
        ok(trial.enrol("P1", PATIENT, site), 201)
    slip = ok(offer(trial, "P1", "east"), 201)
    assert ok(offer(trial, "P1", "east")) == slip
    refused(offer(trial, "P1"), 409)
    ok(trial.act("P1", "unblind", **WHY))
    refused(trial.act("P1", "unblind", "east", **WHY), 404)
    refused(answer(trial, slip, "accept", "north"), 403)
    refused(answer(trial, slip, "cancel", "east"), 403)
    refused(answer(trial, slip, "accept", "south"), 404)
    for _ in range(2):
        assert ok(answer(trial, slip, "cancel", "north"))["status"] == "cancelled"
    refused(answer(trial, slip, "accept", "east"), 409)

    made = ok(offer(trial, "P1"), 201)
    assert ok(trial.at_site("GET", "/transfers", site="south"))["incoming"] == [made]
    refused(answer(trial, made, "accept", "south"), 409, "id-taken")
    assert trial.verdict()["holds"]
    for _ in range(2):
        assert ok(answer(trial, made, "accept", "south", patient_id="S9"))["patient_id"] == "S9"
    refused(trial.patient("P1"), 404)
    ok(trial.act("S9", "unblind", "south", **WHY))
    assert told(trial, "north") == ["A transfer from north to South General was accepted"]
    assert told(trial, "south") == ["north asks South General to take a patient"]
    assert trial.verdict()["holds"]


def test_an_offer_lapses_or_waits_as_the_trial_changes(api, rng):
    trial = api.trial(sites=SITES)
    trial.enrol_many(rng, 3)
    voided, moved, waiting = (ok(offer(trial, f"P{i}"), 201) for i in range(3))
    ok(trial.act("P0", "void", **WHY))
    ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "east", **WHY}))
    ok(trial.as_admin("POST", "/sites/south/close", WHY))
    for each in (voided, moved, waiting):
        refused(answer(trial, each, "accept", "south"), 409, "wrong-status")
    listed = ok(trial.at_site("GET", "/transfers"))
    assert (listed["outgoing"], [d["id"] for d in listed["destinations"]]) == ([waiting], ["east"])
    assert ok(answer(trial, waiting, "decline", "south"))["status"] == "declined"
    assert trial.verdict()["holds"]


def test_the_warning_of_a_missing_arm_is_the_same_on_every_arm(api):
    sites = [{"id": "north"}, {"id": "south", "unavailable_arms": ["C"]}]
    trial = api.trial(arms=list("ABC"), optional_arms=["C"], blinding="blinded", sites=sites)
    for name, arm, lacks in (("P1", "A", []), ("P2", "C", []), ("P3", "A", ["C"])):
        made = {"patient_id": name, "covariates": PATIENT, "arm": arm, "unavailable_arms": lacks}
        ok(trial.at_site("POST", "/manual-allocations", made | WHY, role="pharmacist"), 201)
    on_a, on_c, never_c = (ok(offer(trial, f"P{i}"), 201).get("warning") for i in (1, 2, 3))
    assert (on_c, never_c) == (on_a, None)
    assert "south cannot give C" in on_a
    assert ok(trial.at_site("GET", "/transfers", site="south"))["incoming"][0]["warning"] == on_a
    at_once = trial.at_site("POST", "/patients/P1/transfer", {"site": "south", **WHY})
    assert ok(at_once)["warning"] == on_a


def test_each_scope_allows_only_what_the_patient_does(api, rng):
    trial = api.trial(response=designs.VISITS)
    trial.enrol_many(rng, 4)
    for i, (scope, new, corrected) in enumerate(
        [(None, 201, 201), ("treatment", 201, 201), ("follow_up", 409, 201), ("data", 409, 409)]
    ):
        ok(trial.respond(f"P{i}", 30, "m1"), 201)
        for _ in range(2):
            left = ok(trial.act(f"P{i}", "withdraw", scope=scope, **WHY))
        assert (left["status"], left.get("withdrawal", {}).get("scope")) == ("withdrawn", scope)
        assert trial.respond(f"P{i}", 31, "m2").status_code == new
        fix = {"response": {"visit": "m1", "value": 29}, **WHY}
        assert trial.act(f"P{i}", "corrections", **fix).status_code == corrected
    withdrawals = trial.events("patient_withdrawn")
    assert (len(withdrawals), list(withdrawals[0]["data"])) == (
        4,
        ["site", "patient_id", "sequence"],
    )
    reply = trial.upload("responses", "patient_id,visit,value\nP2,m2,5\n")
    assert (reply.status_code, "withdrawn from follow-up" in reply.text) == (422, True)
    assert ok(trial.act("P3", "withdraw", **WHY))["withdrawal"]["scope"] == "data"
    for day in ("2001-01-01", "2999-01-01"):
        assert "date" in refused(trial.act("P1", "withdraw", date=day, **WHY), 422)
    assert trial.verdict()["holds"]


def test_withdrawn_data_leaves_the_analysis_and_the_rule_until_reinstated(api, rng, tmp_path):
    rule = {"coin": {"type": "atkinson"}, "target": {"type": "link", "scale": 9}, "run_in": 2}
    trial = api.trial(SEED, rule=rule)
    for i in range(12):
        ok(trial.enrol(f"P{i}", designs.patient(rng)), 201)
        ok(trial.respond(f"P{i}", 20 + i), 201)

    def analysed():
        return ok(trial.call("statistician", "GET", "/analysis"))["pooled"]

    before = analysed()
    assert ok(trial.act("P3", "withdraw", scope="data", **WHY))["responses"] == []
    assert analysed() != before
    row = list(csv.DictReader(io.StringIO(trial.download("audit.csv").decode("utf-8-sig"))))[3]
    assert (row["response"], row["withdrawn_from"]) == ("", "data")
    ok(trial.at_site("POST", "/screening", {"reason": "declined"}), 201)
    (bundle := tmp_path / "audit.zip").write_bytes(trial.download("audit.zip"))
    assert equipoise.verify(bundle).holds
    for _ in range(2):
        back = ok(trial.act("P3", "reinstate", **WHY))
    assert (back["status"], back["responses"][0]["value"]) == ("enrolled", 23)
    assert analysed() == before
    for prefix, action, body in (("Q", "withdraw", {"scope": "data"}), ("R", "reinstate", {})):
        ok(trial.act("P4", action, **body, **WHY))
        trial.enrol_many(rng, 2, prefix=prefix)
        assert trial.verdict()["holds"]
    assert trial.download("analysis/rerandomized.csv")


def test_reinstating_a_patient_of_a_stopped_arm_is_recorded_as_an_unblinding(api):
    trial = api.trial(blinding="blinded")
    made = {"patient_id": "P1", "covariates": PATIENT, "arm": "A", **WHY}
    ok(trial.at_site("POST", "/manual-allocations", made, role="pharmacist"), 201)
    ok(trial.act("P1", "withdraw", **WHY))
    ok(trial.as_admin("POST", "/dosing/stop", {"arms": ["A"], **WHY}))
    back = ok(trial.act("P1", "reinstate", **WHY))
    assert (back["dosing_stopped"], back["unblinded"]) == (True, True)
    ok(trial.act("P1", "void", **WHY))
    refused(trial.act("P1", "reinstate", **WHY), 409, "patient-void")
    assert trial.verdict()["holds"]


def test_a_transfer_warns_of_a_stop_outdates_a_file_and_ends_with_a_withdrawal_of_data(api):
    trial = api.trial(blinding="blinded", sites=SITES)
    for name in ("P1", "P2"):
        ok(trial.enrol(name, PATIENT), 201)
    make_file(trial)
    ok(trial.as_admin("POST", "/dosing/stop", {"site": "north", **WHY}))
    first, second = (ok(offer(trial, name), 201) for name in ("P1", "P2"))
    assert "resumes this patient's" in first["warning"]
    ok(answer(trial, first, "accept", "south"))
    assert ok(trial.as_admin("GET", "/code-break-files"))["items"][0]["outdated"] == 1
    back = ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "north", **WHY}, "south"))
    assert "stops this patient's" in back["warning"]
    assert "stops this patient's" in str(trial.everything("/notices", "site"))
    ok(trial.act("P2", "withdraw", scope="data", **WHY))
    assert "withdrawn their data" in ok(answer(trial, second, "accept", "south"), 409)["detail"]
