"""With no true effect, the test that the analysis leads with rejects about 5% of trials."""

import numpy as np
import pytest

from app.analysis.data import Data
from app.analysis.estimates import analyse
from app.analysis.rerandomization_test import count_as_extreme, rerandomize, sequences
from app.protocol.stages import UNAMENDED
from tests.support import designs, offline

TRIALS, AT_ONCE, REPLICATES = 4000, 250, 39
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


def primary_p_values(batch, seeds):
    """Reruns are made for all trials at once, since one at a time would take hours.

    The first trial also goes through the service's own functions, and must come out the same.
    """
    protocol, model, record = batch.protocol, batch.model, batch.record(0)
    analysis = analyse(protocol, model, record.trial_state.counted, 0.95, None)
    members = map(batch.members, range(len(seeds)))
    if analysis.primary_test == "model":
        expected = analysis.pooled.differences[0].p_value
        analyses = (analyse(protocol, model, each, 0.95, None) for each in members)
        found = [each.pooled.differences[0].p_value for each in analyses]
    else:
        expected = rerandomize(record, REPLICATES, seeds[0]).p_value
        reruns = batch.reruns(REPLICATES, seeds)
        np.testing.assert_array_equal(reruns[0], next(sequences(record, REPLICATES, seeds[0])))
        data = (Data.of(protocol, model, UNAMENDED, each) for each in members)
        counts = (count_as_extreme(d, model, [r])[1] for d, r in zip(data, reruns, strict=True))
        found = [(count + 1) / (REPLICATES + 1) for count in counts]
    assert found[0] == pytest.approx(expected)
    return analysis.primary_test, found


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_primary_test_holds_its_level(rng, name):
    patients, respond, fields = CASES[name]
    p_values = []
    for first in range(0, TRIALS, AT_ONCE):
        batch = offline.Batch(rng, AT_ONCE, patients, lambda *at: respond(rng, *at), **fields)
        primary_test, found = primary_p_values(batch, range(first, first + AT_ONCE))
        p_values += found
    rate = np.mean(np.array(p_values) <= 0.05)
    print(f"\n{name}: the {primary_test} test rejects {rate:.2%} of {len(p_values):,} trials")
    assert 0.035 <= rate <= 0.065
