"""The engine agrees with the formulas at every n, through the singular start of a trial."""

import numpy as np
import pytest

from app.engine.allocator import allocation_probabilities
from app.engine.arrays import indicators
from app.engine.draw import choose
from app.engine.history import History
from app.engine.targets import current
from tests.support import designs
from tests.support.designs import after, design, every_rule, stepwise, targets
from tests.support.textbook import Textbook


def check(rng, spec, rule, sizes):
    history = designs.subjects(rng, spec, max(sizes))
    for n in sizes:
        textbook, patient = Textbook(spec, rule, history[:n]), designs.patient(rng)
        expected, basis = textbook.probabilities(patient)
        loss = textbook.loss()
        for build in (after, stepwise):
            randomizer = build(spec, rule, history[:n])
            decision = randomizer.decide(patient, 0.5)
            assert list(decision.probabilities.values()) == pytest.approx(expected, abs=1e-8), n
            assert decision.basis == basis, n
            if randomizer.history.rule.needs_only_counts:
                randomizer = build(spec, rule, history[:n], measured=True)
            assert randomizer.loss() == pytest.approx(loss, abs=1e-8), n


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("name", [name for name in every_rule(2) if "blocks" not in name])
def test_every_coin_and_target(rng, arms, name):
    check(rng, design(arms), every_rule(arms)[name], [0, 1, 3, 5, 7, 10, 12, 15, 24, 30])


@pytest.mark.parametrize("target", targets(2))
def test_powers_and_products(rng, target):
    spec = design(terms=[["age", "age"], ["age", "stage"]])
    rule = {"coin": {"type": "atkinson"}, "target": targets(2)[target], "run_in": 0}
    check(rng, spec, rule, [4, 8, 14, 20, 45])


MATRIX = {"type": "matrix", "matrix": [[4, 1.5, -0.4], [1.5, 1, 0.1], [-0.4, 0.1, 2]]}


@pytest.mark.parametrize("target", targets(3))
@pytest.mark.parametrize(
    "correlation", [designs.VISITS["correlation"], MATRIX], ids=["ar1", "given"]
)
@pytest.mark.parametrize("centre", ["weighted", "unweighted"])
@pytest.mark.parametrize("information", [{}, {"information": "observed", "cohort_size": 4}])
def test_several_visits_with_gaps(rng, target, correlation, centre, information):
    spec = design(3, response={**designs.VISITS, "correlation": correlation})
    rule = {"coin": {"type": "bayes", "gamma": 0.1}, "target": targets(3)[target], "run_in": 0}
    check(rng, spec, {**rule, "period_centre": centre, **information}, [2, 6, 9, 12, 19, 26])


@pytest.mark.parametrize("name", every_rule(3))
def test_a_trial_in_a_batch_goes_as_it_would_alone(rng, name):
    alone = [after(design(3, response=designs.VISITS), every_rule(3)[name], []) for _ in range(4)]
    model = alone[0].model
    batch = History(model, alone[0].history.rule, len(alone))
    for _ in range(20):
        x, u = model.encode([designs.patient(rng) for _ in alone]), rng.random(len(alone))
        together = allocation_probabilities(batch, x, current(batch))[0]
        arm = choose(together, u)
        scores = np.where(rng.random((3, 4)) < 0.3, np.nan, rng.normal(30, 4, (3, 4)))
        parts = [(each.history, slice(b, b + 1)) for b, each in enumerate(alone)]
        for history, b in parts:
            np.testing.assert_allclose(
                allocation_probabilities(history, x[:, b], current(history))[0],
                together[:, b],
                atol=1e-9,
            )
        for history, b in [(batch, slice(None)), *parts]:
            history.add_patient(x[:, b], arm[b], u[b])
            for visit in range(3):
                so_far = np.where(np.arange(3)[:, None] <= visit, scores[:, b], np.nan)
                history.add_response(x[:, b], arm[b], so_far, visit)
        assert (indicators(arm, 3) * together).any(axis=0).all()
