"""Corrections, voids, withdrawals and manual allocations."""

from datetime import datetime, timedelta, timezone

import pytest

from app.engine.draw import draw
from app.engine.randomizer import Subject
from tests.support import designs
from tests.support.client import SEED, ok, refused
from tests.support.textbook import Textbook

PATIENT = {"age": 46, "stage": "II"}
WHY = "Checked against the source"
AS_ALLOCATED = ("sequence", "covariates", "arm", "probabilities", "draw", "receipt")


def assert_next_follows_the_current_record(trial):
    """The next allocation is what the formulas give for the patients as they now stand."""
    history = [
        Subject(
            a["current_covariates"],
            a["arm"],
            None,
            {r["visit"] or "": r["value"] for r in a["responses"]},
        )
        for a in trial.allocations()
        if a["status"] != "void"
    ]
    expected, basis = Textbook(trial.protocol, trial.protocol["rule"], history).probabilities(
        PATIENT
    )
    ok(trial.enrol(f"next-{len(trial.allocations())}", PATIENT), 201)
    made = trial.allocations()[-1]
    assert list(made["probabilities"].values()) == pytest.approx(expected, abs=1e-8)
    assert made["basis"] == basis
    return made


def as_allocated(trial):
    return [[item[field] for field in AS_ALLOCATED] for item in trial.allocations()]


def manual(trial, role="site", **fields):
    body = {"patient_id": "M1", "covariates": PATIENT, "arm": "b", "reason": "Outage", **fields}
    return trial.at_site("POST", "/manual-allocations", body, role=role)


def test_a_check_shows_the_values_as_understood_and_leaves_no_trace(api):
    trial = api.trial(sites=[{"id": "north", "capacity": 1}])

    def check(patient_id, **covariates):
        body = {"patient_id": patient_id, "covariates": covariates}
        return trial.at_site("POST", "/patients/check", body)

    understood = {"patient_id": "P1", "covariates": PATIENT, "rehearsal": False}
    assert ok(check(" P1 ", age="46", stage="ii ")) == {**understood, "already_enrolled": False}
    assert "covariates.age" in refused(check("P1", age=460, stage="II"), 422)
    assert ok(trial.enrol("P1", PATIENT), 201)["sequence"] == 1
    assert ok(check("p1", **PATIENT)) == {**understood, "already_enrolled": True}
    refused(check("P1", age=64, stage="II"), 409, "patient-differs")
    refused(check("P2", **PATIENT), 409, "site-full")
    assert len(trial.events("patient_allocated")) == 1


def test_a_corrected_age_shows_both_values_and_steers_only_later_allocations(api, rng):
    trial = api.trial(SEED)
    first = ok(trial.enrol("X", PATIENT), 201)
    trial.enrol_many(rng, 14)
    before = as_allocated(trial)

    ok(trial.act("X", "corrections", covariates={"age": 64}, reason=WHY), 201)
    ok(trial.act("X", "corrections", covariates={"age": 64}, reason=WHY), 200)
    item = trial.allocations()[0]
    assert (item["covariates"]["age"], item["current_covariates"]["age"]) == (46, 64)
    assert as_allocated(trial) == before
    (event,) = trial.events("covariates_corrected")
    assert (event["data"]["before"], event["data"]["after"]) == ({"age": 46}, {"age": 64})
    assert ok(trial.patient("X"))["history"][-1]["reason"] == event["reason"] == WHY
    assert ok(trial.enrol("X", PATIENT)) == first
    assert assert_next_follows_the_current_record(trial)["basis"] == "coin"


def test_a_corrected_or_retracted_response_changes_the_target(api):
    rule = {"coin": {"type": "random"}, "target": designs.targets(2)["ranked"], "run_in": 2}
    trial = api.trial(rule={**rule, "regularize": "off"}, covariates=[])
    on = {ok(trial.enrol(name, {}), 201)["arm"]: name for name in ("P1", "P2")}
    ok(trial.respond(on["A"], 1), 201)
    ok(trial.respond(on["B"], 2), 201)
    for i, (value, share_of_a) in enumerate([(10, 0.2), (None, 0.5)]):
        ok(trial.act(on["A"], "corrections", response={"value": value}, reason=WHY), 201)
        ok(trial.enrol(f"later-{i}", {}), 201)
        assert trial.allocations()[-1]["target"]["A"] == share_of_a
    changes = [
        (e["data"]["before"], e["data"]["after"]) for e in trial.events("response_corrected")
    ]
    assert changes == [(1, 10), (10, None)]
    refused(trial.act(on["A"], "corrections", response={"value": 5}, reason=WHY), 409)
    ok(trial.respond(on["A"], 5), 201)


def test_a_correction_is_all_or_nothing(api):
    trial = api.trial()
    ok(trial.enrol("X", PATIENT), 201)
    both = {"covariates": {"age": 64}, "response": {"value": "high"}}
    assert "response.value" in refused(trial.act("X", "corrections", **both, reason=WHY), 422)
    assert "covariates.age" in refused(
        trial.act("X", "corrections", covariates={"age": 640}, reason=WHY), 422
    )
    assert "covariates" in refused(trial.act("X", "corrections", reason=WHY), 422)
    assert ok(trial.patient("X"))["current_covariates"] == PATIENT
    assert trial.events("covariates_corrected") == []


@pytest.mark.parametrize("action", ["corrections", "void", "withdraw", "unblind"])
@pytest.mark.parametrize("reason", [{}, {"reason": " "}])
def test_each_action_needs_a_reason(api, action, reason):
    trial = api.trial()
    ok(trial.enrol("X", PATIENT), 201)
    assert "reason" in refused(trial.act("X", action, **reason), 422)
    assert len(ok(trial.patient("X"))["history"]) == 1


def test_a_void_patient_leaves_the_design_but_not_the_record(api, rng):
    trial = api.trial(SEED, sites=[{"id": "north", "capacity": 15}])
    trial.enrol_many(rng, 15)
    before = as_allocated(trial)
    for _ in range(2):
        assert ok(trial.act("P0", "void", reason="Not eligible"))["status"] == "void"

    assert as_allocated(trial) == before
    assert len(trial.events("patient_voided")) == 1
    assert trial.report()["overall"]["n"] == 14
    (site,) = ok(trial.as_admin("GET", ""))["sites"]
    assert (site["enrolled"], site["voided"]) == (14, 1)
    for covariates in (before[0][1], PATIENT):
        refused(trial.enrol(" p0", covariates), 409, "patient-void")
    refused(manual(trial, patient_id="P0"), 409, "patient-void")
    refused(trial.respond("P0", 1), 409, "patient-void")
    assert assert_next_follows_the_current_record(trial)["sequence"] == 16
    refused(trial.enrol("one-more", PATIENT), 409, "site-full")


def test_voiding_the_only_patient_of_a_level_makes_it_new_again(api):
    trial = api.trial(SEED, id="levels")
    for i, stage in enumerate(["I", "III"] * 6 + ["II"]):
        ok(trial.enrol(f"P{i}", {"age": 50 + i * 1.7, "stage": stage}), 201)
    ok(trial.act("P12", "void", reason=WHY))
    assert assert_next_follows_the_current_record(trial)["basis"] == "not_estimable"


def test_a_withdrawn_patient_still_counts(api, rng):
    trial = api.trial(sites=[{"id": "north", "capacity": 13}])
    trial.enrol_many(rng, 12)
    assert ok(trial.act("P3", "withdraw", reason="Moved abroad"))["status"] == "withdrawn"
    ok(trial.respond("P3", 20), 201)
    assert trial.report()["overall"]["n"] == 12
    assert_next_follows_the_current_record(trial)
    refused(trial.enrol("one-more", PATIENT), 409, "site-full")


def test_a_manual_allocation_is_marked_counted_and_never_drawn_again(api, rng):
    trial = api.trial(SEED)
    trial.enrol_many(rng, 12)
    bias = trial.report()["overall"]["bias"]
    made = datetime.now(timezone(timedelta(hours=1))) - timedelta(minutes=1)
    recorded = ok(manual(trial, allocated_at=made.isoformat()), 201)
    assert (recorded["arm"], recorded["manual"], recorded["sequence"]) == ("B", True, 13)
    assert datetime.fromisoformat(recorded["allocated_at"]) == made
    assert ok(manual(trial)) == ok(trial.enrol("M1", PATIENT)) == recorded
    refused(manual(trial, arm="A"), 409, "patient-differs")

    item = trial.allocations()[-1]
    assert (item["basis"], item["draw"], item["probabilities"]) == ("manual", None, None)
    assert trial.events("patient_allocated")[-1]["reason"] == "Outage"
    assert (trial.report()["overall"]["n"], trial.report()["overall"]["bias"]) == (13, bias)
    following = assert_next_follows_the_current_record(trial)
    assert following["draw"] == draw(bytes.fromhex(SEED), trial.id, "north", 14)
    refused(manual(trial, patient_id=following["patient_id"], arm=following["arm"]), 409)


@pytest.mark.parametrize(
    "change",
    [
        {"arm": "C"},
        {"reason": None},
        {"allocated_at": "2999-01-01T00:00Z"},
        {"allocated_at": "2016-01-01T00:00Z"},
        {"allocated_at": "2026-03-01"},
    ],
    ids=str,
)
def test_a_bad_manual_allocation_is_named(api, change):
    assert list(refused(manual(api.trial(), **change), 422)) == list(change)


def test_in_a_blinded_trial_only_the_pharmacist_records_a_manual_allocation(api):
    trial = api.trial(blinding="blinded")
    recorded = ok(manual(trial, "pharmacist"), 201)
    assert ok(trial.enrol("M1", PATIENT)) == recorded
    assert "arm" not in recorded
    right, wrong = manual(trial, arm="B"), manual(trial, arm="A")
    refused(right, 403)
    assert right.text == wrong.text
