"""With no true effect, the test that the analysis leads with rejects about 5% of trials."""

import numpy as np
import pytest

from app.analysis.estimates import analyse
from app.analysis.rerandomization_test import rerandomize
from tests.support import designs, offline

TRIALS = 4000
RANKED = {"coin": {"type": "bayes", "gamma": 0.03}, "target": designs.targets(2)["ranked"]}
RSIHR = {"coin": {"type": "doubly_adaptive", "nu": 2}, "target": {"type": "rsihr"}}
SIX = {**designs.VISITS, "visits": list("123456")}


def drifting(size):
    """For the better, which is the direction in which the t test rejects too often."""
    return lambda rng, i, age: rng.normal(-size * i / 99, 1, (1, len(age)))


def exchangeable(rng, i, age):
    return rng.normal(size=len(age)) + rng.normal(size=(6, len(age)))


def dying(rng, i, age):
    return 1.0 * (rng.logistic(size=(1, len(age))) < -0.85 + 0.04 * (age - 66))


CASES = {
    "ranked, drift of 1 sd": (100, drifting(1), {"rule": RANKED}),
    "ranked, drift of 2 sd": (100, drifting(2), {"rule": RANKED}),
    "six exchangeable visits": (40, exchangeable, {"response": SIX}),
    "binary, atkinson": (200, dying, {"response": designs.DEATH}),
    "binary, rsihr": (200, dying, {"response": designs.DEATH, "rule": RSIHR}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_primary_test_holds_its_level(rng, name):
    patients, respond, fields = CASES[name]
    p_values, primary_test = [], None
    made = offline.records(rng, TRIALS, patients, lambda *at: respond(rng, *at), **fields)
    for seed, timeline in enumerate(made):
        state = timeline.trial_state
        if primary_test != "rerandomization":
            analysis = analyse(state.protocol, state.model, state.counted, 0.95, None)
            primary_test, p_value = analysis.primary_test, analysis.pooled.differences[0].p_value
        if primary_test == "rerandomization":
            p_value = rerandomize(timeline, 99, seed).p_value
        p_values.append(p_value)
    rate = np.mean(np.array(p_values) <= 0.05)
    print(f"\n{name}: the {primary_test} test rejects {rate:.2%} of {TRIALS:,} trials")
    assert 0.035 <= rate <= 0.065
