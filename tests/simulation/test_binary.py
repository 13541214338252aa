"""Binary responses in the simulator, and power in design studies."""

import json

import pytest
from scipy.stats import norm

import equipoise
from app.design import wording
from app.trials.lifecycle.examples import SEPSIS
from tests.support import designs
from tests.support.processes import ROOT

PILOT = ROOT / "examples/sepsis-pilot.csv"


@pytest.mark.parametrize(
    ("success", "n", "share", "failures"),
    [
        ([0.9, 0.5], 50, 0.575, 13.5),
        ([0.7, 0.5], 248, 0.542, 97.1),
        ([0.3, 0.1], 158, 0.639, 122.0),
    ],
)
def test_rsihr_matches_a_separate_simulation(success, n, share, failures):
    coin = {"type": "doubly_adaptive", "nu": 2}
    rule = {"coin": coin, "target": {"type": "rsihr"}, "run_in": 10, "regularize": "off"}
    study = {"arms": ["A", "B"], "response": designs.DEATH, "rules": {"rsihr": rule}, "patients": n}
    truth = {"risks": [1 - rate for rate in success]}
    (found,) = equipoise.simulate({**study, "truth": truth, "replicates": 4000}).results
    assert found.shares["A"].mean == pytest.approx(share, abs=3.5 * found.shares["A"].se + 0.0005)
    assert found.failures.mean == pytest.approx(failures, abs=3.5 * found.failures.se + 0.05)


def test_the_risks_are_the_populations_whatever_the_covariates_effects():
    study = {
        "arms": ["A", "B"],
        "control": "B",
        "covariates": [designs.AGE],
        "population": {"type": "normal", "marginals": {"age": {"mean": 66, "sd": 9}}},
        "response": designs.DEATH,
        "truth": {"risks": [0.2, 0.4], "covariate_effects": {"age": 0.1}},
        "rules": {"random": {"coin": {"type": "random"}}},
    }
    (found,) = equipoise.simulate({**study, "patients": 100, "replicates": 2000}).results
    assert found.failures.mean == pytest.approx(30, abs=0.4)
    assert list(found.comparisons) == ["A"]
    assert found.comparisons["A"].t.mean < -2


@pytest.mark.long
def test_a_design_study_gives_the_power_that_theory_does():
    result = equipoise.design(SEPSIS, PILOT, effect=-0.12, replicates=400)
    treated, control = result.truth.risks
    error = (treated * (1 - treated) / (400 * 2 / 3) + control * (1 - control) / (400 / 3)) ** 0.5
    for each in result.power:
        assert each.power["steroid"].mean == pytest.approx(norm.cdf(0.12 / error - 1.96), abs=0.09)


def test_a_design_study_keeps_an_unequal_ratio_by_default():
    assert json.loads((ROOT / "examples/sepsis.json").read_text()) == SEPSIS
    sizes = {"north": 20, "south": 10}
    result = equipoise.design(SEPSIS, PILOT, effect=-0.12, replicates=100, sizes=sizes)
    rules = {score.name: score.rule for score in result.comparisons[0].rules}
    assert {"blocks", "big_stick"} < set(rules)
    assert (rules["atkinson"].keeps_ratio, rules["minimization"].coin.chance) == (True, 0.8)
    assert set(result.pilot.variables[-1].distribution.shares) == {"alive", "dead"}
    assert wording.power_table(result)[0] == ["Rule", "Power", "Type I error", "Shares", "Failures"]


def test_three_arms_are_scored_by_predictability_and_their_worst_pair():
    lopsided = {"coin": {"type": "atkinson"}, "target": {"type": "fixed", "ratio": [2, 2, 1]}}
    kept = {**lopsided, "target": {**lopsided["target"], "keep_ratio": True}}
    protocol = {**SEPSIS, "arms": ["usual_care", "low", "high"], "rule": lopsided}
    rules = {"lopsided": lopsided, "kept": kept, "random": {**kept, "coin": {"type": "random"}}}
    result = equipoise.design(
        protocol, PILOT, rules=rules, sizes={"north": 60, "south": 60}, replicates=400
    )
    scores = {score.name: score for score in result.comparisons[0].rules}
    assert result.recommended["north"] == "kept"
    assert scores["random"].predictability.mean == pytest.approx(0, abs=1e-12)
    assert scores["lopsided"].normalized_loss == pytest.approx(1, abs=0.2)
