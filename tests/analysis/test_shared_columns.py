import numpy as np
import pytest

from app.analysis.shared_columns import SharedColumns
from app.engine.allocator import Allocator
from app.engine.model import Model
from app.engine.randomizer import Subject, encode
from app.protocol.design import Design
from app.protocol.rules import Rule
from tests.support import designs

WARD = {"name": "ward", "type": "categorical", "levels": [f"w{i}" for i in range(25)]}


@pytest.mark.parametrize(("arms", "target"), [(2, "equal"), (3, "equal"), (3, "ratio")])
def test_reruns_that_share_their_columns_have_the_engines_probabilities(arms, target):
    rng, batch = np.random.default_rng(arms), 20
    model = Model(Design(**designs.design(arms, covariates=[designs.AGE, designs.STAGE, WARD])))
    rule = Rule(coin={"type": "atkinson"}, target=designs.targets(arms)[target])
    own, shared = Allocator(model, rule, batch), Allocator(model, rule, batch)
    shared.history.design = SharedColumns(arms, model.width, batch)
    bases = set()
    for _ in range(90):
        patient = {**designs.patient(rng), "ward": rng.choice(WARD["levels"])}
        x, u = model.encode([patient]).repeat(batch, axis=1), rng.random(batch)
        expected, found = own.choose(x, u), shared.choose(x, u)
        assert found.basis.tolist() == expected.basis.tolist()
        assert found.probabilities == pytest.approx(expected.probabilities, abs=1e-6)
        bases |= set(found.basis.tolist())
        new = encode(model, [Subject(patient, model.design.arms[0])])
        for allocator in (own, shared):
            allocator.add_patient(new._replace(x=x, arm=expected.arm))
    assert len(bases) == 2
