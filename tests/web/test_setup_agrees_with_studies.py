"""The set-up's Method step and a design study offer the same methods, and give the same advice."""

import pytest

import equipoise
from app.protocol.protocol import Protocol
from app.trials.trial import stored
from app.web.setup import steps
from tests.support import client, designs, jobs

SITES = [{"id": f"s{i}"} for i in range(4)]
POOLED = {
    "covariates": [designs.STAGE, {"name": "site", "type": "categorical"}],
    "history": "pooled",
    "sites": SITES,
    "capacity": 150,
}
TARGETS = [
    {"type": "fixed"},
    pytest.param({"type": "fixed", "ratio": [2, 1], "keep_ratio": True}, marks=pytest.mark.long),
    pytest.param(
        {"type": "ranked", "proportions": [0.7, 0.3], "floor": 0.1}, marks=pytest.mark.long
    ),
]


@pytest.mark.parametrize("target", TARGETS)
def test_a_study_compares_the_set_ups_methods_and_recommends_the_same(target):
    document = client.protocol(**POOLED, rule={"coin": {"type": "random"}, "target": target})
    (comparison,) = equipoise.design(document, jobs.pilot(), replicates=200).comparisons
    assert comparison.recommended == steps.recommended(stored(Protocol(**document))).coin

    method = steps.Method()
    for score in comparison.rules:
        if score.name == "minimization" and score.rule.is_adaptive:
            continue  # A chance needs a fixed target, and the step asks for it to be left blank.
        draft = stored(Protocol(**document))
        assert method.apply(method.form(draft) | {"rule.coin.type": score.name}, draft) == []
        assert Protocol(**draft).rule.coin == score.rule.coin
