"""Worked examples that were computed independently of this code."""

import json
from pathlib import Path

import numpy as np
import pytest

from app.engine.draw import choose, draw, seed_hash
from app.engine.measures import pair_losses
from app.engine.randomizer import Subject
from tests.support.designs import after, probabilities, stepwise

DATA = Path(__file__).parents[1] / "data"
VECTORS = [json.loads((DATA / name).read_text()) for name in ("vectors.json", "vectors-2.json")]
CASES = [
    {**case, "given": each["trials"][case["trial"]]} for each in VECTORS for case in each["cases"]
]


def subjects(trial):
    return [
        Subject(
            each["covariates"],
            each["arm"],
            responses={"": each["response"]} if "response" in each else each.get("responses", {}),
            slot=each.get("slot"),
        )
        for each in trial["history"]
    ]


def name(case):
    rule = case["rule"]
    return f"{case['trial']}-{rule['coin']['type']}-{rule.get('target', {}).get('type', 'equal')}"


@pytest.mark.parametrize("build", [after, stepwise])
@pytest.mark.parametrize("case", CASES, ids=name)
def test_probabilities_and_loss(case, build):
    trial = case["given"]
    randomizer = build(trial["protocol"], case["rule"], subjects(trial))
    expected = pytest.approx(case["probabilities"], abs=1e-8)
    assert probabilities(randomizer, case["patient"]) == expected
    if "loss" in case:
        measured = build(trial["protocol"], case["rule"], subjects(trial), measured=True)
        assert measured.loss() == pytest.approx(case["loss"], abs=1e-8)


@pytest.mark.parametrize("name", [n for n, t in VECTORS[1]["trials"].items() if "pair_loss" in t])
def test_pair_loss(name):
    trial = VECTORS[1]["trials"][name]
    history = after(
        trial["protocol"], {"coin": {"type": "random"}}, subjects(trial), measured=True
    ).history
    arms = trial["protocol"]["arms"]
    found = {f"{arms[k]}-{arms[j]}": loss[0] for (j, k), loss in pair_losses(history).items()}
    assert found == pytest.approx(trial["pair_loss"], abs=1e-8)


def test_the_draw_example():
    assert draw(bytes(range(32)), "parkinson", "centre-2", 1) == 0.4428453191648668


def test_the_seed_hash_is_sha256_of_its_bytes():
    expected = "630dcd2966c4336691125448bbb25b4ff412a49c732db2c8abc1b8581bd710dd"
    assert seed_hash(bytes(range(32))) == expected


@pytest.mark.parametrize(
    ("chances", "u", "arm"),
    [
        ([0.5, 0.5], 0.0, 0),
        ([0.5, 0.5], 0.5 - 2**-53, 0),
        ([0.5, 0.5], 0.5, 1),
        ([0.0, 1.0], 0.0, 1),
        ([1.0, 0.0], 1 - 2**-53, 0),
        ([0.25, 0.0, 0.75], 0.25, 2),
        ([0.1] * 10 + [0.0], 1 - 2**-53, 9),  # The ten tenths sum to just under 1.
    ],
)
def test_the_arm_is_the_first_whose_cumulative_probability_exceeds_the_draw(chances, u, arm):
    assert choose(np.array(chances)[:, None], np.array([u])) == [arm]
