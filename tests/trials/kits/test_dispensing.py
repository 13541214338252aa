"""Visits, shelf life, the reserve, stops on dosing, and kits that were handed over unnamed."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.client import SEED, ok, refused

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
ARMS = ["verumab", "shamol"]
SCHEDULED = {
    "kit_types": ["Tablets", "Syrup"],
    "schedule": [
        {"visit": "Baseline", "day": 0, "kits": {"Tablets": 2, "Syrup": 1}},
        {"visit": "Day 2", "day": 2, "window": 2, "kits": {"Syrup": 2}},
        {"visit": "Week 8", "day": 56, "window": 4},
    ],
}


def day(ahead):
    return str(datetime.now(UTC).date() + timedelta(ahead))


def blinded(api, arms=ARMS, **supply):
    return api.trial(SEED, arms=arms, blinding="blinded", kits=True, supply=supply)


def test_a_visit_gives_its_kits_once_and_any_other_kit_needs_a_reason(api):
    trial = blinded(api, **SCHEDULED)
    trial.stock_up(5)
    first = ok(trial.enrol("P1", PATIENT), 201)
    assert ok(trial.enrol("P1", PATIENT)) == first
    (due,) = ok(trial.at_site("GET", "/visits"))["items"]
    assert (due["visit"], due["state"], due["closes"]) == ("Day 2", "due", day(4))

    second = ok(trial.act("P1", "kits", visit="day 2"), 201)
    assert ok(trial.act("P1", "kits", visit="Day 2")) == second
    assert ok(trial.patient("P1"))["next_visit"]["state"] == "upcoming"
    assert day(52) in refused(trial.act("P1", "kits", visit="Week 8"), 422)["reason"]
    assert "reason" in refused(trial.act("P1", "kits", kit_type="Syrup"), 422)
    assert "kit_type" in refused(trial.act("P1", "kits", **WHY), 422)
    early = ok(trial.act("P1", "kits", visit="Week 8", **WHY), 201)
    assert early["outside_schedule"]
    assert second["kit"] in early["warnings"][0]
    ok(trial.act("P1", "kits", replaces=second["kit"], **WHY), 201)

    kits, held = trial.kits(), ok(trial.patient("P1"))["kits"]
    assert held[:5] == [first["kit"], *first["more_kits"], *second["kits"]]
    assert "".join(kits[code]["kit_type"][0] for code in held) == "TTSSSTS"
    assert len({kits[code]["arm"] for code in held}) == 1
    assert ok(trial.at_site("GET", "/visits"))["items"] == []
    assert trial.verdict()["holds"]


def test_a_visit_is_given_whole_or_not_at_all(api):
    trial = blinded(api, **SCHEDULED)
    trial.stock_up(2)
    ok(trial.enrol("P1", PATIENT), 201)
    refused(trial.act("P1", "kits", visit="Day 2"), 409, "out-of-stock")
    assert len(ok(trial.patient("P1"))["kits"]) == 3
    assert any("had no kit" in subject for subject in subjects(trial, "supplier"))


@pytest.mark.parametrize(
    ("supply", "days"),
    [
        ({"min_shelf_days": 30}, 30),
        ({"schedule": [{"visit": "A", "day": 0}, {"visit": "B", "day": 28, "window": 3}]}, 31),
    ],
)
def test_a_short_dated_kit_is_neither_shipped_nor_given_until_it_is_extended(api, supply, days):
    trial = blinded(api, **supply)
    short = {"per_arm": 1, "batch": "B1", "expires": day(days - 1)}
    assert "Too near" in ok(trial.supply("/kits/generate", short), 201)["warnings"][0]
    trial.stock_up(**short)
    refused(trial.supply("/shipments", {"site": "north", "per_arm": 1}), 409, "out-of-stock")
    refused(trial.enrol("P1", PATIENT), 409, "out-of-stock")

    extension = {"batch": "b1", "expires": day(days), **WHY}
    assert [ok(trial.supply("/kits/extend", extension))["count"] for _ in "12"] == [4, 0]
    assert "expires" in refused(trial.supply("/kits/extend", extension | {"expires": day(1)}), 422)
    ok(trial.enrol("P1", PATIENT), 201)
    assert trial.verdict()["holds"]


def test_enrolment_leaves_the_reserve_for_patients_on_treatment(api):
    trial = blinded(api, reserve=1)
    trial.stock_up(2)
    ok(trial.enrol("P1", PATIENT), 201)
    refused(trial.enrol("P2", PATIENT), 409, "out-of-stock")
    ok(trial.act("P1", "kits", **WHY), 201)
    assert trial.verdict()["holds"]


def test_an_amendment_that_stops_an_arm_closes_it_and_unblinds_its_patients(api, rng):
    trial = blinded(api, [*ARMS, "high"])
    trial.stock_up(12)
    trial.enrol_many(rng, 6)
    arms = {made["patient_id"]: made["arm"] for made in trial.allocations()}
    change = {"stop_dosing": [arms["P0"]], **WHY}
    amended = ok(trial.as_admin("POST", "/amendments", change), 201)
    assert amended["protocol"]["closed_arms"] == amended["dosing_stopped"]["arms"] == [arms["P0"]]
    ok(trial.as_admin("POST", "/amendments", change))

    for name, arm in arms.items():
        patient, is_stopped = ok(trial.patient(name)), arm == arms["P0"]
        assert (patient["unblinded"], patient.get("dosing_stopped", False)) == (is_stopped,) * 2
        assert trial.act(name, "kits", **WHY).status_code == (409 if is_stopped else 201)
    ok(trial.enrol("New", PATIENT), 201)
    reopening = {"add_arms": [arms["P0"]], **WHY}
    assert "add_arms[0]" in refused(trial.as_admin("POST", "/amendments", reopening), 422)
    ok(trial.as_admin("POST", "/dosing/resume", {"arms": [arms["P0"]], **WHY}))
    ok(trial.act("P0", "kits", **WHY), 201)
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("scope", [{}, {"site": "north"}, {"arms": ARMS}])
def test_a_stop_on_every_arm_unblinds_nobody_and_works_after_enrolment_has_ended(api, scope):
    trial = blinded(api)
    trial.stock_up(3)
    ok(trial.enrol("P1", PATIENT), 201)
    ok(trial.as_admin("POST", "/dosing/stop", scope | WHY))
    refused(trial.enrol("P2", PATIENT), 409, "not-enrolling")
    refused(trial.act("P1", "kits", **WHY), 409)
    assert "dosing is stopped" in ok(trial.enrol("P1", PATIENT))["kit_warning"]
    assert not ok(trial.patient("P1"))["unblinded"]
    ok(trial.as_admin("POST", "/close", WHY))
    assert ok(trial.as_admin("POST", "/dosing/resume", scope | WHY)) == {}
    ok(trial.act("P1", "kits", **WHY), 201)
    assert trial.verdict()["holds"]


def test_unblinding_gives_what_was_really_taken(api):
    trial = blinded(api)
    arm_of = trial.stock_up(2)
    named = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    assert "taken" not in ok(trial.act("P1", "unblind", **WHY))
    wrong = next(code for code, arm in arm_of.items() if arm != arm_of[named])
    for status in (201, 200):
        ok(trial.act("P1", "handed-over", kit=wrong.lower(), instead_of=named, **WHY), status)

    found = ok(trial.act("P1", "unblind", **WHY))
    assert (found["arm"], found["taken"]) == (arm_of[named], {wrong: arm_of[wrong]})
    assert trial.kits()[named]["status"] == "set_aside"
    traced = ok(trial.supply("/kits/trace", {"codes": [named, wrong]}))
    assert [kit["code"] for kit in traced["already_given"]] == [wrong]
    assert trial.verdict()["holds"]


def test_a_site_records_an_outage_by_the_kit_alone_even_if_it_has_been_named_since(api):
    trial = blinded(api)
    arm_of = trial.stock_up(3)
    kit = ok(trial.enrol("Later", PATIENT), 201)["kit"]
    ok(trial.at_site("POST", "/damaged-kits", {"kit": kit, "reason": "Not on the shelf"}))
    by_hand = {"patient_id": "Earlier", "covariates": PATIENT, "kit": kit, **WHY}
    recorded = ok(trial.at_site("POST", "/manual-allocations", by_hand), 201)
    assert (recorded["was_named_for"], "arm" in recorded) == ("Later", False)
    assert ok(trial.at_site("POST", "/manual-allocations", by_hand))["kit"] == kit
    twice = trial.at_site("POST", "/manual-allocations", by_hand | {"patient_id": "Third"})
    assert "another patient" in refused(twice, 422)["kit"]

    assert trial.allocations()[1]["arm"] == arm_of[kit]
    assert ok(trial.act("Later", "unblind", **WHY))["taken"] == {}
    ok(trial.act("Later", "kits", replaces=kit, **WHY), 201)
    assert trial.kits()[kit]["status"] == "given"
    assert trial.verdict()["holds"]


def test_a_refusal_that_shows_a_kits_arm_is_recorded(api):
    trial = blinded(api)
    kit = next(code for code, arm in trial.stock_up(1).items() if arm == ARMS[0])
    guess = {"patient_id": "M", "covariates": PATIENT, "kit": kit, "arm": ARMS[1], **WHY}
    refused(trial.at_site("POST", "/manual-allocations", guess), 403)
    refused(trial.at_site("POST", "/manual-allocations", guess, role="pharmacist"), 422)
    assert "refusal" in trial.events("unblinded_read")[0]["data"]["what"]


@pytest.mark.parametrize(
    ("supply", "field"),
    [
        ({"schedule": [{"visit": "A", "day": 1}]}, "supply.schedule[0].day"),
        ({"schedule": [{"visit": v, "day": 0} for v in "AB"]}, "supply.schedule[1].day"),
        ({"schedule": [{"visit": "A", "day": 0, "kits": {"X": 1}}]}, "supply.schedule[0].kits"),
        ({"kit_types": ["Vial", "vial"]}, "supply.kit_types"),
        ({"resupply": {"trigger": 3, "target": 3}}, "supply.resupply.target"),
        ({"reserve": -1}, "supply.reserve"),
    ],
)
def test_bad_settings_are_refused_by_name(api, supply, field):
    reply = blinded(api).as_admin("POST", "/amendments", {"supply": supply, **WHY})
    assert field in refused(reply, 422)


def test_kits_that_were_listed_before_the_trial_had_types_are_of_the_first(api):
    trial = blinded(api)
    trial.stock_up(1)
    ok(trial.as_admin("POST", "/amendments", {"supply": {"kit_types": ["A", "B"]}, **WHY}), 201)
    ok(trial.enrol("P1", PATIENT), 201)
    swapped = trial.as_admin("POST", "/amendments", {"supply": {"kit_types": ["B", "A"]}, **WHY})
    assert "supply.kit_types" in refused(swapped, 422)
    assert trial.verdict()["holds"]


def other_arms_kit(arm_of, named):
    return next(code for code, arm in arm_of.items() if arm != arm_of[named])


def subjects(trial, role):
    return [each["subject"] for each in ok(trial.call(role, "GET", "/notices"))["items"]]


@pytest.mark.parametrize("since", ["moved", "collected", "transferred", "returned"])
def test_a_wrong_kit_can_be_recorded_however_late_it_comes_to_light(api, since):
    trial, site = blinded(api), "north"
    arm_of = trial.stock_up(2)
    named = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    wrong = other_arms_kit(arm_of, named)
    if since == "moved":
        ok(trial.supply("/shipments", {"site": "south", "origin": site, "codes": [wrong]}), 201)
    elif since == "collected":
        ok(trial.supply("/kits/collect", {"codes": [wrong], **WHY}))
    elif since == "transferred":
        ok(trial.at_site("POST", "/patients/P1/transfer", {"site": (site := "south"), **WHY}))
    else:
        by_hand = {"patient_id": "P2", "covariates": PATIENT, "kit": wrong, **WHY}
        ok(trial.at_site("POST", "/manual-allocations", by_hand), 201)
        ok(trial.at_site("POST", "/returned-kits", {"kit": wrong}))
    ok(trial.act("P1", "handed-over", site, kit=wrong, instead_of=named, **WHY), 201)
    assert ok(trial.act("P1", "unblind", site, **WHY))["taken"] == {wrong: arm_of[wrong]}
    kit = trial.kits()[wrong]
    assert (kit["site"], kit["status"]) == ("north", "returned" if since == "returned" else "given")
    (balance,) = ok(trial.at_site("GET", "/accountability"))["reconciliation"]
    assert balance["with_patients"] + balance["returned"] == balance["set_aside"] == 1
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_stop_reaches_a_patient_who_was_handed_that_arms_kit(api, is_replaced):
    trial = blinded(api)
    arm_of = trial.stock_up(3)
    named = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    wrong = other_arms_kit(arm_of, named)
    ok(trial.act("P1", "handed-over", kit=wrong, instead_of=named, **WHY), 201)
    if is_replaced:
        ok(trial.act("P1", "kits", replaces=wrong, **WHY), 201)
    ok(trial.as_admin("POST", "/dosing/stop", {"arms": [arm_of[wrong]], **WHY}))
    patient = ok(trial.patient("P1"))
    assert patient["kit_warnings"][wrong].startswith(f"Take kit {wrong} back")
    assert (patient["unblinded"], patient["kits_to_take_back"]) == (True, [wrong])
    assert any("must give a kit back" in subject for subject in subjects(trial, "site"))
    assert trial.verdict()["holds"]


def test_nobody_is_told_to_resume_while_another_stop_stands(api):
    trial = blinded(api)
    for change, scope in (("stop", {"site": "north"}), ("stop", {}), ("resume", {})):
        ok(trial.as_admin("POST", f"/dosing/{change}", scope | WHY))
    assert not any("may resume" in subject for subject in subjects(trial, "site"))


def test_the_supplier_hears_once_that_a_visit_had_no_kit_and_its_name_then_stays(api):
    visits = [{"visit": "A", "day": 0}, {"visit": "B", "day": 1, "window": 1, "kits": {"Y": 1}}]
    supply = {"kit_types": ["X", "Y"], "schedule": visits}
    trial = blinded(api, **supply)
    trial.stock_up(9, kit_type="X")
    ok(trial.enrol("P1", PATIENT), 201)
    for _ in "12":
        refused(trial.act("P1", "kits", visit="B"), 409, "out-of-stock")
    assert sum("had no kit" in subject for subject in subjects(trial, "supplier")) == 1

    trial.stock_up(1, kit_type="Y")
    ok(trial.act("P1", "kits", visit="B"), 201)
    visits[1]["visit"] = "Renamed"
    renamed = trial.as_admin("POST", "/amendments", {"supply": supply, **WHY})
    assert "'B'" in refused(renamed, 422)["supply.schedule"]


def test_a_kit_of_the_wrong_type_is_not_replaced_by_another_like_it(api):
    trial = blinded(api, kit_types=["Low", "High"])
    for kit_type in ("Low", "High"):
        trial.stock_up(3, kit_type=kit_type)
    named = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    wrong = next(code for code, kit in trial.kits().items() if kit["kit_type"] == "High")
    ok(trial.act("P1", "handed-over", kit=wrong, instead_of=named, **WHY), 201)
    assert named in refused(trial.act("P1", "kits", replaces=wrong, **WHY), 409)["replaces"]

    ok(trial.act("P1", "handed-over", kit=named, instead_of=wrong, **WHY), 201)
    new = ok(trial.act("P1", "kits", replaces=named, **WHY), 201)["kit"]
    assert trial.kits()[new]["kit_type"] == "Low"
    assert trial.verdict()["holds"]
