"""What the PDF says of the method follows from the events."""

import re
from datetime import UTC, datetime

import pytest

from app.access.roles import COMMAND_LINE
from app.analysis.timeline import Timeline
from app.audit import chain
from app.events.event import read_event, timestamp
from app.events.recovery import DatabaseRestored, RecoveryWindow
from app.protocol import wording
from app.protocol.design import Design
from app.protocol.rules import Rule
from app.reports.consort import consort
from app.trials.trial import changing
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text
from tests.support.histories import sketch
from tests.support.pages import Visitor, text

PATIENT = {"age": 46, "stage": "II"}
ADAPTIVE = {"coin": {"type": "atkinson"}, "target": {"type": "link", "scale": 9}, "run_in": 4}
EFRON = {"coin": {"type": "efron"}}


@pytest.fixture
def method(store):
    def read(trial):
        with store.snapshot() as db:
            parts = consort(Timeline(chain.stream(db, trial.id)))
        return " ".join(paragraph for part in parts.values() for paragraph in part)

    return read


def amend(trial, **change):
    ok(trial.as_admin("POST", "/amendments", {**change, "reason": "Amended"}), 201)


def bring_in(trial, site, count=1):
    rows = "".join(f"E{i},A,50,I\n" for i in range(count))
    ok(trial.upload("allocations", f"patient_id,arm,age,stage\n{rows}", site=site))


def record_manual(trial, name, at=None):
    body = {"patient_id": name, "covariates": PATIENT, "arm": "A", "reason": "From the site's log"}
    ok(trial.at_site("POST", "/manual-allocations", {**body, "allocated_at": at}), 201)


def test_the_run_in_of_a_new_stage_is_reported_as_far_as_it_went(api, rng, method):
    trial = api.trial()
    trial.enrol_many(rng, 4)
    amend(trial, rule=ADAPTIVE)
    trial.enrol_many(rng, 2, prefix="Q")
    assert [each["basis"] for each in trial.allocations()[4:]] == ["run_in", "run_in"]
    words = method(trial)
    assert "first 4 patients of a stage, took the coin's place for 2 allocations" in words
    assert "arms equally" not in words


def test_a_run_in_that_an_amendment_came_too_late_for_is_not_reported(
    api, rng, method, monkeypatch
):
    monkeypatch.setattr("app.trials.lifecycle.service.LATEST_ENGINE", 1)  # It has no stages.
    trial = api.trial()
    trial.enrol_many(rng, 4)
    amend(trial, rule=ADAPTIVE)
    trial.enrol_many(rng, 2, prefix="Q")
    words = method(trial)
    assert "For 2 of the allocations, allocation was response-adaptive" in words
    for untrue in ("arms equally", "run-in", "square root", "one sequence"):
        assert untrue not in words
    assert "No response had been recorded" in words
    ok(trial.respond("P0", 3), 201)
    trial.enrol_many(rng, 3, prefix="R")
    assert "At patients 9, 16, 25 and so on" in method(trial)
    assert "No response had been recorded" not in method(trial)


def test_a_run_in_is_reported_as_far_as_it_went(api, rng, method):
    trial = api.trial(rule=ADAPTIVE)
    trial.enrol_many(rng, 4)
    assert "The first 4 patients at each site filled the arms equally" in method(trial)
    assert "No allocation under this rule went beyond the run-in" in method(trial)
    bring_in(trial, "south", 3)
    trial.enrol_many(rng, 2, "south")
    assert "took the coin's place for 5 allocations." in method(trial)
    assert "filled the arms equally" not in method(trial)
    assert "beyond the run-in" not in method(trial)


def test_a_pooled_trials_amendment_is_reported_whichever_sites_enrolled(api, rng, method):
    trial = api.trial(history="pooled")
    trial.enrol_many(rng, 2)
    amend(trial, rule=EFRON)
    assert "had randomized 2 patients; none has been randomized since." in method(trial)
    assert "Efron" not in method(trial)
    trial.enrol_many(rng, 1, "south")
    words = method(trial)
    assert "in one sequence across all sites. The rule was changed by amendment" in words
    assert "For 1 of the allocations, " in words


def test_only_a_change_of_rule_is_called_one(api, rng, method):
    trial = api.trial()
    trial.enrol_many(rng, 1)
    amend(trial, rule={"coin": {"type": "atkinson"}, "run_in": 0}, add_sites=[{"id": "east"}])
    assert "amendment" not in method(trial)
    rule = {"coin": {"type": "deterministic"}}
    amend(trial, sites=[{"id": "south", "rule": rule}], acknowledge_predictable=True)
    assert "by amendment at south on" in method(trial)
    assert "deterministic" not in method(trial)
    trial.enrol_many(rng, 1, "south")
    assert "A deterministic rule was used" in method(trial)


def test_imports_are_dated_by_the_record(api, rng, method):
    trial = api.trial(sites=[{"id": site} for site in ("north", "south", "east")])
    trial.enrol_many(rng, 1)
    bring_in(trial, "south", 2)
    words = method(trial)
    assert "Of the 3 allocations, 1 was generated centrally" in words
    assert "by another method and imported after the first draw" in words
    trial = api.trial()
    bring_in(trial, "north")
    trial.enrol_many(rng, 1)
    assert "imported before the first draw" in method(trial)
    bring_in(trial, "south", 2)
    assert "imported, 1 before the first draw and 2 after it" in method(trial)


def test_nothing_is_said_to_have_happened_before_any_draw(api, method):
    draft, by_hand = api.draft(), api.trial()
    record_manual(by_hand, "M")
    for trial in (draft, by_hand):
        assert "the method as planned" in method(trial)
        assert "generated" not in method(trial)
    assert "hash was recorded" not in method(draft)


def test_whatever_weakened_concealment_is_said(api, store, rng, method):
    trial = api.trial(SEED, blinding="blinded")
    trial.enrol_many(rng, 2)
    ok(trial.act("P0", "unblind", reason="Overdose"))
    ok(trial.act("P1", "void", reason="In error"))
    Visitor.holding(api, store, ("site", trial.id, "north"), ("statistician", trial.id))
    words = method(trial)
    assert "secret" not in words
    for true in ("a person chose", "1 also held the statistician's", "One patient was unblinded"):
        assert true in words
    assert "One allocation was voided" in words


def test_every_rule_can_be_told_in_the_past_tense():
    design = Design(**designs.design(3))
    for fields in (designs.every_rule(3) | designs.later_rules(3)).values():
        rule = Rule(**fields)
        words = wording.target_and_coin(design, rule, wording.past)
        words += wording.regularization_in_words(rule, 1, wording.past)
        assert not re.search(r"\b(is|are|must|favours|improves|gets|own|leaves|grows)\b", words)
    regular = map(wording.past, ["favours", "improves", "share", "form"])
    assert list(regular) == ["favoured", "improved", "shared", "formed"]


def test_many_sites_are_counted_and_a_few_are_named(api, rng, method):
    sites = [{"id": f"s{i}", "name": f"Clinic {i}"} for i in range(5)]
    trial = api.trial(sites=[*sites, {"id": "s5", "name": "York", "rule": EFRON}], rule=ADAPTIVE)
    planned = method(trial)
    for i in range(6):
        trial.enrol_many(rng, 1, f"s{i}")
    for words in (planned, method(trial)):
        assert "At 5 sites, allocation" in words
        assert "At York, patients" in words
        assert not re.search(r"Clinic|\bs\d", words)
    assert "at 6 sites enrolled the patients" in words


def test_a_trial_with_kits_has_a_pharmacy_only_if_one_looked_up_an_arm(api, rng, method):
    trial = api.trial(blinding="blinded", kits=True, covariates=[], sites=[{"id": "north"}])
    trial.stock_up(1)
    planned, code = method(trial), ok(trial.enrol("P1", {}), 201)["code"]
    for words in (planned, method(trial)):
        assert "codes for the patient and for a kit, but not the arm" in words
        assert not re.search("pharmac|covariates|other sites", words)
    ok(trial.at_site("GET", f"/codes/{code}", role="pharmacist"))
    assert "Site pharmacies looked up the arm of one patient." in method(trial)


def test_a_recovered_allocation_is_not_called_made_by_hand(api, store, rng):
    trial = api.trial()
    lost_at = timestamp(datetime.now(UTC))
    with changing(store, trial.id) as locked:
        locked.emit(COMMAND_LINE, DatabaseRestored(backup_made_at=lost_at))
    record_manual(trial, "Lost")
    trial.enrol_many(rng, 1)
    record_manual(trial, "Found later", lost_at)
    record_manual(trial, "Outage")

    pdf = pdf_text(trial.call("monitor", "GET", "/audit.pdf"))
    for words in (
        "Made by hand 1 Recovered 2",
        "One allocation was made by hand",
        "2 allocations were recovered",
        "2 allocations recovered after a restore",
        "the database was restored from a backup",
    ):
        assert words in pdf
    assert pdf.count("by hand") == 5  # Summary, verdict, method, change and allocation
    visitor = Visitor.holding(api, store, ("monitor", trial.id), ("site", trial.id, "north"))
    trail = text(visitor.get(f"/trials/{trial.id}/trail"))
    assert (trail.count("recovered after a restore"), trail.count("by hand")) == (2, 1)
    assert "by hand" not in text(visitor.get(f"/trials/{trial.id}/sites/north/patients/1")).lower()
    expected = [True, None, True, None]
    assert [e.get("recovered") for e in trial.events("patient_allocated")] == expected
    listed = trial.everything("/sites/north/patients", "site")
    assert [patient.get("recovered") for patient in listed] == expected


@pytest.mark.parametrize(
    ("kind", "data", "recovered"),
    [
        ("trial_status_changed", {"after": "paused"}, [True, True, False]),
        ("trial_status_changed", {"after": "active"}, [False, True, False]),
        ("patient_allocated", {"basis": "coin", "draw": 0.0}, [False, True, False]),
        ("recovery_completed", {}, [False, False, False]),
    ],
)
def test_what_ends_a_recovery(kind, data, recovered):
    window = RecoveryWindow()
    times = [{}, {"allocated_at": "2026-03-01T00:00:00Z"}, {"allocated_at": "2026-03-03T00:00:00Z"}]
    manual = [
        read_event(sketch("patient_allocated", {"basis": "manual", **stated}), "")
        for stated in times
    ]
    assert not any(map(window.follow, manual))
    window.follow(read_event(sketch("database_restored", {}, at="2026-03-02T00:00:00Z"), ""))
    window.follow(read_event(sketch(kind, data), ""))
    assert list(map(window.follow, manual)) == recovered


@pytest.mark.parametrize(
    ("coin", "is_cut"),
    [
        ({"type": "minimization", "chance": 0.8}, True),
        ({"type": "blocks", "sizes": [4]}, True),
        ({"type": "blocks", "sizes": [4], "strata": ["stage"]}, False),
    ],
)
def test_the_cuts_that_a_coin_used_are_stated(api, rng, method, coin, is_cut):
    trial = api.trial(rule={"coin": coin})
    trial.enrol_many(rng, 1)
    assert ("The factor age was cut at 65." in method(trial)) == is_cut
