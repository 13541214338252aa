"""The tracking coin and the targets thompson and neyman, against values computed elsewhere."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

from app.engine import best_arm
from app.engine.randomizer import Subject
from app.protocol.variables import Response
from app.simulation import simulate
from tests.support.designs import DEATH, after, probabilities

VECTORS = json.loads((Path(__file__).parents[1] / "data" / "vectors-3.json").read_text())
ARMS = list("ABCD")


@pytest.mark.parametrize("trial", VECTORS["trials"])
def test_whole_trials(trial):
    spec = dict(trial["protocol"])
    rule, history = spec.pop("rule"), []
    live = after(spec, rule, [])
    for each in trial["patients"]:
        expected = pytest.approx(each["probabilities"], abs=1e-6)
        assert probabilities(live, each["covariates"]) == expected
        assert probabilities(after(spec, rule, history), each["covariates"]) == expected
        made = live.decide(each["covariates"], 0.5)
        subject = Subject(
            each["covariates"], each["arm"], 0.5, target=made.target, basis=made.basis
        )
        live.add(subject)
        history.append(replace(subject, responses={"": each["response"]}))
        live.add_response(history[-1], "", in_current_cohort=False)


@pytest.mark.parametrize("case", VECTORS["thompson"]["cases"])
def test_thompson_shares(case):
    spec = {"arms": ARMS[: len(case["events"])], "response": DEATH}
    history = [
        Subject({}, arm, responses={"": "dead" if i < events else "alive"})
        for arm, events, patients in zip(ARMS, case["events"], case["patients"], strict=False)
        for i in range(patients)
    ]
    settings = {
        "chance_best": {"power": 1},
        "power 0.5": {},
        "power 0.5, floor 0.2": {"floor": 0.2},
        "power 0.5, control_share": {"control_share": case.get("control_share")},
    }
    for name in settings.keys() & case.keys():
        rule = {"coin": {"type": "random"}, "target": {"type": "thompson", **settings[name]}}
        shares = after(spec, rule, history).target()
        assert list(shares.values()) == pytest.approx(case[name], abs=1e-6), name


@pytest.mark.parametrize(
    ("successes", "failures"),
    [
        ([0, 0, 0], [0, 0, 0]),
        ([0, 7000, 3], [0, 3000, 1]),  # A new arm beside a very old one
        ([0, 1, 0], [500, 2000, 40]),
        ([900, 30, 2], [0, 0, 0]),
        ([24_800, 25_000, 25_150], [25_200, 25_000, 24_850]),
    ],
)
def test_the_quadrature_holds_for_lopsided_posteriors(successes, failures):
    rates = [stats.beta(1 + s, 1 + f) for s, f in zip(successes, failures, strict=True)]
    knots = np.unique([each.ppf([1e-12, 1e-4, 0.5, 1 - 1e-4, 1 - 1e-12]) for each in rates])
    y = np.unique(np.linspace(knots[:-1], knots[1:], 2001))
    below = np.array([each.cdf(y) for each in rates])
    expected = [
        integrate.simpson(own.pdf(y) * np.delete(below, j, axis=0).prod(axis=0), x=y)
        for j, own in enumerate(rates)
    ]
    found = best_arm.of_rates(*np.array([successes, failures], float)[..., None])
    assert found[:, 0] == pytest.approx(expected, abs=1e-7)


def test_two_normal_arms_have_a_closed_form():
    means, errors = (
        np.array([[0.0, 1e6, 0], [0.3, 1e6 - 2, 9]]),
        np.array([[1, 1e-3, 1], [2, 5, 1]]),
    )
    expected = stats.norm.cdf((means[0] - means[1]) / np.hypot(*errors))
    assert best_arm.of_means(means, errors)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("power", "expected"),
    [
        (0.5, [-4.66666667, 1.46410162, 4.63324958]),
        (0, [-7.5, np.log(3), np.log(11)]),
        (2, [-np.log(4), 4, 60]),
    ],
)
def test_yeo_johnson(power, expected):
    transform = {"type": "yeo_johnson", "lambda": power}
    response = Response(name="change", better="higher", min=-10, transform=transform)
    assert response.read("value", -3) == -3
    assert response.scores(np.array([-3.0, 2, 10])) == pytest.approx(expected)


@pytest.mark.parametrize("case", VECTORS["thompson"]["simulated"])
def test_simulated_thompson_shares(case):
    target = {"type": "thompson", "power": case["power"], "update_every": 100}
    target |= {"floor": case["floor"]} if case["floor"] else {}
    rule = {"coin": {"type": "random"}, "target": target, "run_in": 0, "regularize": "off"}
    study = {"arms": ARMS[:3], "response": DEATH, "truth": {"risks": [0.25, 0.2, 0.3]}}
    study |= {"rules": {"r": rule}, "patients": 600, "replicates": 4000}
    found = simulate(study).at("r", 600)
    for share, mean, sd in zip(
        found.shares.values(), case["share_mean"], case["share_sd"], strict=True
    ):  # Both sides have 4,000 trials.
        assert share.mean == pytest.approx(mean, abs=3 * 2**0.5 * share.se)
        assert share.sd == pytest.approx(sd, abs=3 * 2**0.5 * share.sd_se)
    assert found.failures.mean == pytest.approx(
        case["events_mean"], abs=3 * 2**0.5 * found.failures.se
    )
