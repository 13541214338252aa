import numpy as np
import pytest

from app.engine.randomizer import Subject
from tests.support import designs
from tests.support.client import SEED, ok
from tests.support.textbook import Textbook


@pytest.fixture(scope="module")
def trial(api):
    rng = np.random.default_rng(5)
    sites = [{"id": "north", "rule": {"coin": {"type": "random"}}}, {"id": "south"}, {"id": "idle"}]
    trial = api.trial(SEED, id="monitored", sites=sites)
    for i, site in enumerate(rng.choice(["north", "south"], 60)):
        ok(trial.enrol(f"P{i}", designs.patient(rng), site), 201)
        if i % 5:
            ok(trial.respond(f"P{i}", rng.normal(30, 4), site=site), 201)
    return trial


def balance_loss(items):
    """b′(F′F)⁻¹b, the Parkinson paper's form for two equal arms."""
    values = [item["covariates"] for item in items]
    f = np.array([[1, v["age"], v["stage"] == "II", v["stage"] == "III"] for v in values], float)
    b = f.T @ [1 if item["arm"] == "A" else -1 for item in items]
    return b @ np.linalg.pinv(f.T @ f) @ b


@pytest.mark.parametrize("site", ["north", "south", None])
def test_figures_agree_with_the_allocations(trial, site):
    report = trial.report()
    summary = report["sites"][site] if site else report["overall"]
    items = [item for item in trial.allocations() if site in (None, item["site"])]
    top = np.array([max(item["probabilities"].values()) for item in items])
    chosen = np.array([item["probabilities"][item["arm"]] for item in items])
    ages = {arm: [i["covariates"]["age"] for i in items if i["arm"] == arm] for arm in "AB"}

    assert summary["n"] == len(items)
    assert summary["responses"] == sum(len(item["responses"]) for item in items)
    assert summary["counts"] == {arm: len(ages[arm]) for arm in "AB"}
    assert summary["loss"] == pytest.approx(balance_loss(items), abs=1e-8)
    assert summary["normalized_loss"] == pytest.approx(summary["loss"] / 4)
    assert summary["bias"] == pytest.approx(np.mean(2 * top - 1))
    assert summary["realized_bias"] == pytest.approx(np.mean(np.sign(np.round(chosen - 0.5, 9))))
    assert summary["random_bias"] == 0

    age = summary["balance"]["age"]
    gap = abs(np.mean(ages["A"]) - np.mean(ages["B"])) / np.std(ages["A"] + ages["B"], ddof=1)
    assert age["means"] == pytest.approx({arm: np.mean(ages[arm]) for arm in "AB"})
    assert age["standardized_difference"] == pytest.approx(gap)
    assert age["levels"]["> 65"] == {arm: sum(a > 65 for a in ages[arm]) for arm in "AB"}

    assert [point["n"] for point in summary["course"]] == list(range(1, len(items) + 1))
    assert summary["course"][0]["loss"] is None
    for point in summary["course"][14:]:
        assert point["loss"] == pytest.approx(balance_loss(items[: point["n"]]), abs=1e-8)
        assert point["bias"] == pytest.approx(np.mean(2 * top[: point["n"]] - 1))


def test_a_thinned_course_ends_at_the_last_patient(trial):
    overall = trial.report(points=4)["overall"]
    assert [point["n"] for point in overall["course"]] == [15, 30, 45, 60]
    assert overall["course"][-1]["loss"] == pytest.approx(overall["loss"], abs=1e-9)


def test_a_site_with_no_patients_has_nulls(trial):
    idle = trial.report()["sites"]["idle"]
    assert (idle["n"], idle["loss"], idle["bias"], idle["course"]) == (0, None, None, [])
    assert idle["balance"]["age"]["means"] == {"A": None, "B": None}


def test_loss_is_against_the_current_adaptive_target(api, rng):
    rule = {"coin": {"type": "atkinson"}, "target": designs.targets(3)["ranked"]}
    trial, history = api.trial(SEED, arms=list("ABC"), rule=rule), []
    for i in range(30):
        covariates = designs.patient(rng)
        arm = ok(trial.enrol(f"P{i}", covariates), 201)["arm"]
        value = rng.normal({"A": 30, "B": 40, "C": 20}[arm])
        ok(trial.respond(f"P{i}", value), 201)
        history.append(Subject(covariates, arm, None, {"": value}))
    summary, textbook = trial.report()["sites"]["north"], Textbook(trial.protocol, rule, history)
    assert summary["target"] == {"A": 0.3, "B": 0.1, "C": 0.6}
    assert summary["loss"] == pytest.approx(textbook.loss(), abs=1e-8)
    merits = textbook.effects()
    assert list(summary["effects"].values()) == pytest.approx(merits[0] - merits, abs=1e-8)
