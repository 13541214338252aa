"""Loss by running sums is the engine's loss, at every n."""

import numpy as np
import pytest

from app.analysis.loss_course import LossCourse
from app.engine import measures, targets
from app.engine.history import History
from app.engine.model import Model
from app.inference.data import Adjustment
from app.protocol.protocol import Protocol
from tests.support import designs
from tests.support.client import protocol

SITE = {"name": "site", "type": "categorical"}
POOLED = {"history": "pooled", "sites": [{"id": f"s{i}"} for i in range(7)]}
CENTRED = {**designs.AGE, "centre": 60}
SHAPES = {
    "plain": {},
    "no covariates": {"covariates": []},
    "terms": {"terms": [["age", "age"], ["age", "stage"]]},
    "centre": {"covariates": [CENTRED, designs.STAGE]},
    "collinear": {"covariates": [designs.AGE, {"name": "months", "type": "continuous"}]},
    "sites": {**POOLED, "covariates": [designs.AGE, SITE, designs.STAGE]},
    "sites and centre": {**POOLED, "covariates": [SITE, CENTRED]},
    "site in a term": {**POOLED, "covariates": [SITE, designs.AGE], "terms": [["site", "age"]]},
    "unweighted": {"response": designs.VISITS},
}


@pytest.mark.parametrize(("arms", "target"), [(2, "equal"), (3, "equal"), (3, "ratio")])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_course_is_the_engines(shape, arms, target):
    rng, n, batch = np.random.default_rng(4), 40, 6
    rule = {"coin": {"type": "random"}, "target": designs.targets(arms)[target]}
    rule |= {"period_centre": "unweighted"} if shape == "unweighted" else {}
    trial = Protocol(**protocol(arms=list("ABC"[:arms]), rule=rule, **SHAPES[shape]))
    model, shares = Model(trial), targets.fixed(trial.rule.target, arms)
    patients = [designs.patient(rng) | {"site": f"s{rng.integers(6)}"} for _ in range(n)]
    x = model.encode([each | {"months": 12 * each["age"]} for each in patients])
    allocations = rng.integers(arms, size=(n, batch))

    history, expected = History(model, trial.rule, batch), []
    for i in range(n):
        history.add_patient(x[:, i : i + 1].repeat(batch, axis=1), allocations[i])
        expected.append(measures.loss(history, shares))
    course = LossCourse(Adjustment(trial, model), trial.rule, arms, x, np.arange(1, n + 1))
    assert not np.isnan(expected[-1]).any()
    found = course.losses(allocations, shares).T
    assert found == pytest.approx(np.array(expected), abs=1e-6, nan_ok=True)
    last = measures.pair_losses(course.last(course.information(allocations)))
    for pair, losses in measures.pair_losses(history).items():
        assert last[pair] == pytest.approx(losses[-1:], abs=1e-6)
