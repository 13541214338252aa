"""The Bayesian platform example from its first patient to its report, and its kind of settings."""

import json

import numpy as np
import pytest

from app.analysis.rerandomized_allocations import rerandomize_allocations
from app.analysis.timeline import Timeline
from app.audit import chain
from app.audit.verification import verify_bundle
from app.engine import best_arm
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PLATFORM
from tests.analysis.test_rerandomization import RecordedDraws
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text, protocol, refused
from tests.support.pages import Visitor, text
from tests.support.processes import ROOT

WHY = {"reason": "For the record"}
RISKS = {"usual_care": 0.5, "steroid": 0.2, "antibody": 0.45, "vitamin": 0.55, "statin": 0.4}
ADDED_AFTER, PATIENTS, DELAY = 80, 160, 12


@pytest.fixture(scope="module")
def platform(api):
    """Synthetic patients, one in eight of whom cannot have the steroid."""
    document = json.loads((ROOT / "examples/platform.json").read_text())
    assert document == PLATFORM
    trial, rng, due = api.trial(SEED, **document), np.random.default_rng(5), []
    for i in range(PATIENTS):
        if i == ADDED_AFTER:
            ok(trial.as_admin("POST", "/amendments", {"add_arms": ["statin"], **WHY}), 201)
        site = ["north", "south", "north", "south", "island"][i % 5]
        covariates = {"age": round(rng.uniform(30, 95)), "shock": ["no", "yes"][rng.integers(2)]}
        body = {"patient_id": f"P{i}", "covariates": covariates}
        body |= {"unavailable_arms": ["steroid"]} if i % 8 == 7 else {}
        arm = ok(trial.at_site("POST", "/patients", body, site), 201)["arm"]
        due.append((f"P{i}", "dead" if rng.random() < RISKS[arm] else "alive", None, site))
        if len(due) > DELAY:
            ok(trial.respond(*due.pop(int(rng.integers(3)))), 201)
        if i == 70:
            ok(trial.act("P0", "corrections", covariates={"age": 33}, **WHY), 201)
    return trial


def by_set(trial, first, last):
    found = {}
    for each in trial.allocations()[first:last]:
        found.setdefault(tuple(each.get("unavailable_arms", ())), []).append(each)
    return found


def test_each_set_has_its_own_run_in_and_updates_and_the_control_its_share(platform):
    for sets, arms in ((by_set(platform, 0, 80), 4), (by_set(platform, 80, None), 5)):
        assert sets.keys() == {(), ("antibody",), ("steroid",), ("steroid", "antibody")}
        targets = [each["target"] for each in sets[()]]
        assert [i for i in range(1, len(targets)) if targets[i] != targets[i - 1]] == [40]
        assert sorted(targets[0].values()) == pytest.approx(
            [0.65 / (arms - 1)] * (arms - 1) + [0.35]
        )
        assert targets[-1]["usual_care"] == 0.35
        assert min(targets[-1].values()) >= 0.1 - 1e-12
        for lacking, made in sets.items():
            assert not any(each["probabilities"][arm] for each in made for arm in lacking)
            run_in = {2: 10, 3: 9, 4: 12, 5: 10}[arms - len(lacking)]
            assert [each["basis"] for each in made] == (["run_in"] * run_in + ["coin"] * 99)[
                : len(made)
            ]


def test_it_verifies_and_a_rerun_with_its_own_draws_gives_its_own_arms(platform, store, tmp_path):
    assert platform.verdict()["holds"]
    (tmp_path / "audit.zip").write_bytes(platform.download("audit.zip"))
    assert verify_bundle(tmp_path / "audit.zip").holds
    with store.snapshot() as db:
        timeline = Timeline(chain.stream(db, platform.id))
    state = timeline.trial_state
    again = rerandomize_allocations(state, timeline.changes, 2, RecordedDraws(state.counted))
    assert [state.protocol.arms[j] for j in again.arms[:, 1]] == [
        e.allocation.arm for e in state.counted
    ]
    bias = [2 * max(each.probabilities.values()) - 1 for each in state.counted]
    assert again.bias[:, 0] == pytest.approx(bias, abs=1e-6)
    test = platform.call("statistician", "POST", "/analysis/rerandomization", {"replicates": 99})
    assert 0 < ok(test)["p_value"] <= 1


def test_monitoring_has_the_chances_of_being_best_and_the_loss_of_each_set(platform, store):
    overall = platform.report(points=PATIENTS)["overall"]
    for first, last in ((0, 60), (ADDED_AFTER, PATIENTS)):
        found, counts = overall["course"][last - 1]["chance_best"], np.zeros((2, 5, 1))
        for each in by_set(platform, first, last)[()]:
            for response in each["responses"]:
                counts[int(response["value"] == "dead"), list(RISKS).index(each["arm"])] += 1
        expected = best_arm.of_rates(*counts[:, : 5 if first else 4])[:, 0]
        assert list(found.values()) == pytest.approx(expected)
    assert overall["chance_best"] == pytest.approx(found)
    latest = {tuple(s.get("unavailable_arms", ())): s for s in overall["stages"] if s["stage"] == 2}
    sizes = {lacking: len(made) for lacking, made in by_set(platform, 80, None).items()}
    assert {lacking: stage["n"] for lacking, stage in latest.items()} == sizes
    assert overall["loss"] == latest[()]["loss"]

    statistician = Visitor.in_role(store, platform, "statistician")
    page = statistician.get(f"/trials/{platform.id}/monitoring", ranges=True)
    assert f"steroid {100 * found['steroid']:.1f}%" in text(page)
    assert "2, from version 2, without antibody" in text(page)
    assert "chance of being best against the number of patients" in page.text


def test_the_analysis_compares_two_arms_where_a_patient_could_have_had_either(platform):
    analysis = ok(platform.call("statistician", "GET", "/analysis"))
    for pair in analysis["pooled"]["differences"]:
        arms = pair["arm"], pair["versus"]
        made = platform.allocations()[ADDED_AFTER * ("statin" in arms) :]
        alike = [
            e["arm"]
            for e in made
            if e["responses"] and not {*arms} & {*e.get("unavailable_arms", ())}
        ]
        assert pair["analysed"] == {arm: alike.count(arm) for arm in arms}
        assert pair["stages"] == ([2] if "statin" in arms else [1, 2])
    assert "set of available arms" in analysis["methods"][0]


def test_its_pdf_describes_it(platform):
    words = pdf_text(platform.call("statistician", "GET", "/audit.pdf"))
    for phrase in (
        "Optional arms steroid; antibody (not available at island)",
        "cut at 65: under 65, and 65 or over",
        "(arm statin added), after Equipoise had randomized 80 patients",
        "allocation among usual_care, steroid, antibody, vitamin and statin was response-adaptive",
        "posterior chance of being best, raised to the power 0.5",
        "The control, usual_care, had a fixed share of 35%",
        "No other arm's target share fell below 10%",
        "worked out again after every 40 patients",
        "The tracking coin (strength 2), Equipoise's own",
        "The target used only patients who could have had each of these arms",
        "28 patients without antibody, 16 patients without steroid and 4 patients",
        "Chance of being best",
    ):
        assert phrase in words
    assert "square root of the patient's number" not in words, "nothing was regularized"
    assert "Chance of being best" not in pdf_text(platform.call("monitor", "GET", "/audit.pdf"))


@pytest.mark.parametrize(("engine", "share"), [(2, 0.42), (3, 0.33)])
def test_from_engine_3_rsihr_sets_a_new_arm_only_against_its_own_time(
    api, monkeypatch, engine, share
):
    def add(site, prefix, arms, count, successes):
        rows = [
            f"{prefix}{arm}{i},{arm},{'alive' if i < successes else 'dead'}"
            for arm in arms
            for i in range(count)
        ]
        for what in ("allocations", "responses"):
            ok(trial.upload(what, "\n".join(["patient_id,arm,value", *rows]), site=site))

    def target(name):
        ok(trial.enrol(name, {}), 201)
        return trial.allocations()[-1]["target"]["C"]

    monkeypatch.setattr(lifecycle, "LATEST_ENGINE", engine)
    rule = {"coin": {"type": "random"}, "target": {"type": "rsihr"}}
    trial = api.trial(covariates=[], response=designs.DEATH, rule=rule, history="pooled")
    add("south", "early", "AB", 100, 20)
    amended = ok(trial.as_admin("POST", "/amendments", {"add_arms": ["C"], **WHY}), 201)
    assert any("adopts engine 3" in each for each in amended["warnings"]) == (engine == 2)
    add("south", "late", "ABC", 25, 15)
    assert target("P1") == pytest.approx(share, abs=0.01)
    if engine == 2:
        assert ok(trial.as_admin("POST", "/amendments", {"engine": 3, **WHY}), 201)["engine"] == "3"
    assert target("P2") == pytest.approx(1 / 3)
    assert trial.verdict()["holds"]


@pytest.mark.parametrize(
    ("target", "fields", "field", "cause"),
    [
        ({"control_share": 0.5, "floor": 0.3}, {}, "rule.target.floor", "must be at most 0.25"),
        ({"control_share": 1}, {}, "rule.target.control_share", "less than 1"),
        ({"update_every": 0}, {}, "rule.target.update_every", "greater than or equal to 1"),
        ({"type": "fixed", "update_every": 5}, {}, "rule.target.update_every", "not a known field"),
        ({}, {"response": designs.VISITS}, "rule.target", "recorded once"),
        ({"type": "neyman"}, {"response": None}, "rule.target", "has no response"),
    ],
)
def test_a_bad_target_is_refused(api, target, fields, field, cause):
    rule = {"coin": {"type": "tracking"}, "target": {"type": "thompson", **target}}
    document = protocol(**designs.design(3, rule=rule, **fields))
    assert cause in refused(api.create(document), 422)[field]


def test_the_control_cannot_close_while_it_has_a_share(platform):
    reply = platform.as_admin("POST", "/amendments", {"close_arms": ["usual_care"], **WHY})
    assert "is closed" in refused(reply, 422)["rule.target.control_share"]


@pytest.mark.parametrize(
    ("coin", "capacity", "words"),
    [
        ("atkinson", 30, "about 29 of a site's 30 patients"),
        ("atkinson", None, "about 29 of a site's first patients"),
        ("atkinson", 300, None),
        ("tracking", 30, None),
    ],
)
def test_a_rule_that_starts_at_random_for_long_is_warned_of(api, coin, capacity, words):
    target = {"type": "fixed", "ratio": [5, 3, 2], "keep_ratio": True}
    sites = [{"id": "north", "capacity": capacity}]
    trial = api.draft(
        arms=list("ABC"), rule={"coin": {"type": coin}, "target": target}, sites=sites
    )
    found = ok(trial.as_admin("GET", ""))["warnings"]
    assert [words in each and "tracking" in each for each in found] == [True] * bool(words)


def test_a_target_that_no_patient_could_teach_is_warned_of(api):
    sites = [{"id": "north", "unavailable_arms": ["steroid"]}, PLATFORM["sites"][2]]
    trial = api.draft(**PLATFORM | {"id": "untaught", "sites": sites})
    (warning,) = ok(trial.as_admin("GET", ""))["warnings"]
    assert "steers north and island" in warning
