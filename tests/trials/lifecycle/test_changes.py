"""Pausing, closing and amending a running trial."""

import pytest

from app.engine.randomizer import Subject
from tests.support import designs
from tests.support.client import SEED, ok, refused
from tests.support.textbook import Textbook

PATIENT = {"age": 70, "stage": "II"}
WHY = {"reason": "Decided by the steering committee"}


def amend(trial, **changes):
    return trial.as_admin("POST", "/amendments", {**WHY, **changes})


@pytest.mark.parametrize("what", ["", "/sites/north"], ids=["trial", "site"])
def test_pausing_and_closing_stop_enrolment_and_nothing_else(api, what):
    trial = api.trial(blinding="blinded")
    first = ok(trial.enrol("P1", PATIENT), 201)
    for value, action in enumerate(["pause", "close"]):
        ok(trial.as_admin("POST", f"{what}/{action}", WHY))
        ok(trial.as_admin("POST", f"{what}/{action}", WHY))
        refused(trial.enrol("late", PATIENT), 409, "not-enrolling")
        assert trial.enrol(f"S{value}", PATIENT, "south").status_code == (201 if what else 409)
        assert ok(trial.enrol("P1", PATIENT)) == first
        ok(trial.act("P1", "corrections", covariates={"age": 50 + value}, **WHY), 201)
        ok(trial.act("P1", "unblind", **WHY))
        if action == "pause":
            ok(trial.as_admin("POST", f"{what}/resume", WHY))
            assert ok(trial.enrol("P2", PATIENT), 201)["sequence"] == 2

    ok(trial.respond("P1", 3), 201)
    for action in ("resume", "pause"):
        refused(trial.as_admin("POST", f"{what}/{action}", WHY), 409, "wrong-status")
    changes = trial.events("trial_status_changed", "site_status_changed")
    assert [(e["data"]["before"], e["data"]["after"], e["reason"]) for e in changes] == [
        ("active", "paused", WHY["reason"]),
        ("paused", "active", WHY["reason"]),
        ("active", "closed", WHY["reason"]),
    ]


def test_resuming_the_trial_leaves_a_paused_site_paused(api):
    trial = api.trial()
    ok(trial.as_admin("POST", "/sites/north/pause", WHY))
    ok(trial.as_admin("POST", "/pause"))
    sites = ok(trial.as_admin("POST", "/resume"))["sites"]
    assert [site["status"] for site in sites] == ["paused", "active"]


def test_only_a_running_trial_can_be_changed(api):
    draft, closed = api.draft(), api.trial()
    ok(closed.as_admin("POST", "/close"))
    for trial in (draft, closed):
        refused(amend(trial, add_sites=[{"id": "east"}]), 409, "wrong-status")
        for path in ("/resume", "/pause", "/sites/north/pause"):
            refused(trial.as_admin("POST", path, WHY), 409, "wrong-status")


def test_each_allocation_names_the_version_that_made_it(api, rng):
    trial = api.trial(SEED, sites=[{"id": "north", "capacity": 12}])
    trial.enrol_many(rng, 12)
    rule = {"coin": {"type": "minimization", "p": 0.8}}
    changes = {
        "sites": [{"id": "north", "capacity": None, "rule": rule}],
        "add_sites": [{"id": "east"}],
    }
    assert ok(amend(trial, **changes), 201)["protocol_version"] == 2
    assert ok(amend(trial, **changes), 200)["protocol_version"] == 2
    ok(trial.enrol("after", PATIENT), 201)
    assert ok(trial.enrol("first", PATIENT, "east"), 201)["sequence"] == 1

    items = trial.allocations()
    assert [item["protocol_version"] for item in items] == [1] * 12 + [2, 2]
    history = [Subject(item["covariates"], item["arm"]) for item in items[:12]]
    expected, _ = Textbook(trial.protocol, rule, history).probabilities(PATIENT)
    assert list(items[12]["probabilities"].values()) == pytest.approx(expected)
    first, second = ok(trial.call("monitor", "GET", "/protocols"))["items"]
    assert first["protocol"]["sites"] == [{"id": "north", "capacity": 12, "rule": None}]
    assert (second["version"], second["reason"]) == (2, WHY["reason"])


def test_changing_a_capacity_keeps_the_sites_rule(api):
    trial = api.trial(sites=[{"id": "north", "capacity": 5, "rule": {"coin": {"type": "efron"}}}])
    (site,) = ok(amend(trial, sites=[{"id": "north", "capacity": 9}]), 201)["protocol"]["sites"]
    assert (site["capacity"], site["rule"]["coin"]["type"]) == (9, "efron")


def test_a_site_added_to_a_pooled_trial_becomes_a_level(api):
    covariates = [designs.AGE, {"name": "site", "type": "categorical"}]
    trial = api.trial(
        SEED, id="grown", history="pooled", covariates=covariates, sites=[{"id": "north"}]
    )
    for i in range(10):
        ok(trial.enrol(f"P{i}", {"age": 40 + 3 * i}), 201)
    ok(amend(trial, add_sites=[{"id": "east"}]), 201)
    for i in range(2):
        ok(trial.enrol(f"P{i}", {"age": 60}, "east"), 201)
    assert [item["basis"] for item in trial.allocations()[-3:]] == ["coin", "not_estimable", "coin"]
    assert trial.report()["overall"]["balance"]["site"]["levels"].keys() == {"north", "east"}


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({}, "sites", "required"),
        ({"sites": [{"id": "north"}], "reason": None}, "reason", "string"),
        ({"arms": ["A", "B", "C"]}, "arms", "cannot be amended"),
        ({"sites": [{"id": "nroth", "capacity": 9}]}, "sites[0].id", "not a site"),
        ({"sites": [{"id": "north", "capacity": 1}]}, "sites[0].capacity", "the 2 enrolled"),
        ({"add_sites": [{"id": "North"}]}, "add_sites[0].id", "exists"),
        ({"rule": {"coin": {"type": "deterministic"}}}, "rule.coin", "acknowledge_predictable"),
        (
            {"add_sites": [{"id": "east", "rule": {"coin": {"type": "blocks", "sizes": [3]}}}]},
            "add_sites[0].rule.coin.sizes",
            "block of 3",
        ),
    ],
)
def test_a_bad_amendment_changes_nothing(api, rng, changes, field, words):
    trial = api.trial()
    trial.enrol_many(rng, 2)
    assert words in refused(amend(trial, **changes), 422)[field]
    assert ok(trial.as_admin("GET", ""))["protocol_version"] == 1


def test_changing_the_coin_cannot_drop_an_unequal_target_by_oversight(api):
    trial = api.trial(rule={"coin": {"type": "random"}, "target": designs.targets(2)["ranked"]})
    coin = {"coin": {"type": "atkinson"}}
    mistakes = refused(amend(trial, rule=coin, add_sites=[{"id": "east", "rule": coin}]), 422)
    assert list(mistakes) == ["rule.target", "add_sites[0].rule.target"]
    ok(amend(trial, rule={**coin, "target": {"type": "fixed"}}), 201)
