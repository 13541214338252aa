"""Stopping boundaries against rpact's, and against simulated Brownian motion."""

import json

import numpy as np
import pytest

from app.inference import boundaries
from app.protocol.interim import Interim
from tests.support.processes import ROOT

VECTORS = json.loads((ROOT / "tests/data/vectors-3.json").read_text())["boundaries"]
PLAN = Interim(total=200)


@pytest.mark.parametrize("case", VECTORS["cases"])
def test_the_boundaries_are_rpacts(case):
    plan = Interim(spending=case["spending"], total=1)
    assert boundaries.planned(plan, 1, case["information"]) == pytest.approx(case["z"], abs=1e-4)


@pytest.mark.parametrize("case", VECTORS["final_look_off_plan"])
def test_a_final_look_spends_the_rest_wherever_it_falls(case):
    information = [count / case["planned"] for count in case["observed"]]
    assert boundaries.planned(PLAN, 1, information) == pytest.approx(case["z"], abs=1e-4)


@pytest.mark.parametrize("information", [[0.005, 0.5, 0.505, 0.99, 3], np.arange(1, 21) / 20])
def test_looks_that_are_early_close_or_many_spend_just_the_share_of_each_arm(rng, information):
    edges = boundaries.planned(Interim(spending="pocock", alpha=0.2, total=1), 2, information)
    steps = rng.normal(size=(200_000, len(edges))) * np.sqrt(np.diff(information, prepend=0))
    crossed = (steps.cumsum(axis=1) / np.sqrt(information) >= edges).any(axis=1)
    assert crossed.mean() == pytest.approx(0.1, abs=0.002)


def test_a_very_early_look_has_the_highest_boundary_and_spends_nothing():
    assert boundaries.planned(PLAN, 1, [0.01, 1]) == pytest.approx([8, 1.96], abs=1e-3)


def test_conditional_power_is_a_half_if_the_trend_ends_on_the_boundary():
    assert boundaries.conditional_power(1, 0.25, 2) == pytest.approx(0.5)
    assert boundaries.conditional_power(2, 0.5, 1.9686) == pytest.approx(0.888, abs=1e-3)
