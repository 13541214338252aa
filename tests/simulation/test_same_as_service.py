"""Given the same patients, responses and draws, the simulator allocates as the service does."""

import zlib

import numpy as np
import pytest

from app.engine.allocator import Allocator
from app.engine.draw import draw
from app.engine.model import Model
from app.protocol.protocol import Protocol
from app.simulation.trial_loop import Arrival, TrialLoop
from app.simulation.truth import Truth
from tests.support import designs
from tests.support.client import SEED, ok


def check(api, rng, spec, rule, truth, count):
    # The draws depend on the id, so it is fixed by the case.
    name = f"same-{zlib.crc32(repr((spec, rule, count)).encode())}"
    trial = api.trial(SEED, **spec, id=name, rule=rule, acknowledge_predictable=True)
    protocol = Protocol(**trial.protocol)
    model, visits = Model(protocol), protocol.response.visits or [None]
    patients = [designs.patient(rng) for _ in range(count)]
    # What each patient would give at each visit on each arm. Some visits are missed.
    values = rng.normal(30 - 3 * np.arange(model.arms), 4, (count, len(visits), model.arms))
    values[rng.random((count, len(visits))) < 0.15] = np.nan
    due = [truth.known_after(i, len(visits)) for i in range(count)]

    arrivals = (
        Arrival(
            x=model.encode([patient]),
            draw=np.array([draw(bytes.fromhex(SEED), trial.id, "north", i + 1)]),
            respond=lambda arm, i=i: protocol.response.scores(values[i][:, arm]),
            known_after=due[i],
        )
        for i, patient in enumerate(patients)
    )
    loop = TrialLoop(Allocator(model, protocol.rule, batch=1))
    simulated = [choice for choice, _ in map(loop.enrol, arrivals)]

    arms = []
    for n, patient in enumerate(patients, start=1):
        arms.append(protocol.arms.index(ok(trial.enrol(f"P{n - 1}", patient), 201)["arm"]))
        if protocol.rule.is_adaptive:
            for i, visit in zip(*np.nonzero(np.array(due) == n), strict=True):
                if not np.isnan(value := values[i, visit, arms[i]]):
                    ok(trial.respond(f"P{i}", value, visits[visit]), 201)

    assert [step.arm[0] for step in simulated] == arms
    live = trial.allocations()
    for step, allocation in zip(simulated, live, strict=True):
        expected = [allocation["probabilities"][arm] for arm in protocol.arms]
        assert step.probabilities[:, 0] == pytest.approx(expected, abs=1e-10)
    decided = [each["target"]["A"] for each in live if each["basis"] == "coin"]
    assert decided, "the coin was never reached"
    if protocol.rule.is_adaptive:
        assert decided[-1] != pytest.approx(1 / model.arms), "responses never moved the target"


@pytest.mark.parametrize("name", designs.every_rule(2))
def test_every_coin_and_target(api, rng, name):
    check(api, rng, designs.design(), designs.every_rule(2)[name], Truth(delay=1), 15)


@pytest.mark.parametrize("target", ["ranked", "link"])
@pytest.mark.parametrize("information", [{}, {"information": "observed", "cohort_size": 3}])
def test_three_arms_with_terms_a_transform_and_delayed_visits(api, rng, target, information):
    response = {**designs.VISITS, "transform": "log"}
    spec = designs.design(3, response=response, terms=[["age", "age"]])
    coin = {"type": "bayes", "gamma": 0.1}
    rule = {"coin": coin, "target": designs.targets(3)[target], **information}
    check(api, rng, spec, rule, Truth(delay=[0, 2, 1], cohort_size=2), 21)


@pytest.mark.parametrize("target", [{"type": "thompson", "update_every": 4}, {"type": "neyman"}])
def test_the_tracking_coin_with_a_moving_target(api, rng, target):
    rule = {"coin": {"type": "tracking"}, "target": target}
    check(api, rng, designs.design(3), rule, Truth(delay=1), 22)


@pytest.mark.long
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("name", designs.every_rule(2))
def test_every_coin_and_target_in_a_long_trial(api, rng, arms, name):
    check(api, rng, designs.design(arms), designs.every_rule(arms)[name], Truth(delay=3), 120)
