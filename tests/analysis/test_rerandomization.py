import numpy as np
import pytest
from scipy.stats import binom

from app.analysis.rerandomization_test import rerandomize
from app.analysis.rerandomized_allocations import rerandomize_allocations
from app.analysis.timeline import Timeline
from app.audit import chain
from tests.support import designs, offline
from tests.support.client import ok, refused
from tests.support.histories import eventful

FIXED = {"coin": {"type": "atkinson"}}
RANKED = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(2)["ranked"]}
RULES = {
    "ranked": RANKED,
    "observed": {**RANKED, "information": "observed", "cohort_size": 3},
    "blocks": {"coin": {"type": "blocks", "sizes": [2, 4, 6]}},
    "minimization": {"coin": {"type": "minimization"}},
    "kept": designs.later_rules(2)["atkinson-kept"],
}


class RecordedDraws:
    """Stands in for the generator, and hands back the trial's own draws."""

    def __init__(self, entries):
        self.draws = iter(entry.allocation.draw or 0.0 for entry in entries)

    def random(self, batch):
        return np.full(batch, next(self.draws))


@pytest.mark.parametrize("name", RULES)
def test_a_rerun_with_the_trials_own_draws_gives_its_own_allocations(api, store, rng, name):
    covariates = [designs.AGE, designs.STAGE, {"name": "site", "type": "categorical"}]
    trial = api.trial(
        rule=RULES[name], response=designs.VISITS, history="pooled", covariates=covariates
    )
    # Another target starts a stage.
    change = {"target": designs.targets(2)["link"]} if name in ("kept", "ranked") else {}
    eventful(trial, rng, 32, amended_rule={**RULES[name], **change, "regularize": "always"})
    with store.snapshot() as db:
        timeline = Timeline(chain.stream(db, trial.id))
    trial_state = timeline.trial_state
    again = rerandomize_allocations(
        trial_state, timeline.changes, 2, RecordedDraws(trial_state.patients.values())
    )
    assert ["AB"[j] for j in again.arms[:, 1]] == [e.allocation.arm for e in trial_state.counted]
    bias = [
        2 * max(e.probabilities.values()) - 1 if e.probabilities else np.nan
        for e in trial_state.counted
    ]
    np.testing.assert_allclose(again.bias[:, 0], bias, atol=1e-6)


@pytest.mark.parametrize("trials", [60, pytest.param(4000, marks=pytest.mark.long)])
@pytest.mark.parametrize("rule", [FIXED, RANKED], ids=["fixed", "ranked"])
def test_the_level_holds_with_no_effect_skewed_errors_and_a_drift(rng, rule, trials):
    def respond(number, covariates, arm):
        return {None: 0.05 * covariates["age"] + 0.1 * number + rng.exponential()}

    p = np.array(
        [
            rerandomize(
                offline.record(rng, 30, respond, 2, rule=rule, sites=[{"id": "a"}]), 99, i
            ).p_value
            for i in range(trials)
        ]
    )
    print(f"\n{rule['coin']['type']}: {(p <= 0.05).mean():.4f} of {trials} trials reject at 5%")
    for level in (0.05, 0.5):
        low, high = binom.interval(0.995, trials, level)
        assert low <= (p <= level).sum() <= high


def test_a_clear_effect_is_found_and_the_seed_fixes_the_answer(api, rng):
    trial = api.trial()

    def run(**body):
        return trial.call("statistician", "POST", "/analysis/rerandomization", body)

    made = trial.enrol_many(rng, 40)
    refused(run(), 409, "nothing-to-test")
    for each in made:
        ok(trial.respond(each["patient_id"], rng.normal(5 * (each["arm"] == "B"))), 201)
    found = ok(run(replicates=999, seed=4))
    (difference,) = ok(trial.call("statistician", "GET", "/analysis"))["pooled"]["differences"]
    t = difference["estimate"] / difference["model_based"]["standard_error"]
    assert (found["p_value"], found["statistic"]) == (0.001, pytest.approx(t**2))
    assert {**ok(run(replicates=999, seed=4)), "events": 0} == {**found, "events": 0}
    assert "replicates" in refused(run(replicates=5), 422)
