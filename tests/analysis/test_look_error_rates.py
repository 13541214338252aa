"""Over four looks, a boundary is crossed in about 2.5% of trials with no effect.

The engine allocates the trials. Each look has the analysis's own test, and the service's boundary
for the information that the trial then has.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from app.engine.model import Model
from app.inference import boundaries, looks
from app.inference.leading import compare
from app.protocol.interim import Interim
from app.protocol.protocol import Protocol
from tests.analysis.test_error_rates import (
    AT_ONCE,
    TRIALS,
    Case,
    ranked,
    rise,
    risk,
    simulate,
    with_age,
    yes_no,
)
from tests.support import designs
from tests.support.client import protocol

pytestmark = pytest.mark.long
QUARTERS = 0.25, 0.5, 0.75, 1
BANDED = [designs.AGE | {"cuts": [66]}, designs.STAGE]


def crossing(parsed, seen, total):
    """Whether each trial ever crosses. The first is checked against the service's figures."""
    plan, family = Interim(total=total), len(parsed.arms) - 1
    edges = cache(lambda counts: boundaries.planned(plan, family, [n / total for n in counts]))
    counts = np.array([looks.observed(trials) for trials in seen]).T.tolist()
    edge = np.array([edges(tuple(each)) for each in counts]).T
    z = np.array([looks.z_in_favour(compare(trials, 0), parsed.outcome) for trials in seen])
    made, planned = [], parsed.model_copy(update={"interim": plan})
    for i, trials in enumerate(seen):
        made.append(looks.figures(planned, trials.some(slice(1)), made, i == len(seen) - 1))
        served = [made[-1].boundary, *(each.z for each in made[-1].comparisons)]
        np.testing.assert_allclose(np.array(served, float), [edge[i, 0], *z[i, :, 0]], rtol=1e-6)
    return (z >= edge[:, None]).any(axis=(0, 1))


def by_patients(case):
    def batch(rng):
        parsed, trials, _ = simulate(rng, case, 0.0)
        seen = [trials.only(slice(round(t * case.patients))) for t in QUARTERS]
        return crossing(parsed, seen, case.patients)

    return batch


def one_arm_dropped(rng):
    """After the second look, the worse of two doses is closed, and a new stage begins."""
    parsed, trials, _ = simulate(rng, Case(240, {"arms": list("ABC")}), 0.0)
    early = trials.only(slice(120))
    kept = 1 + looks.z_in_favour(compare(early, 0), parsed.outcome).argmax(axis=0)
    is_late, crossed = np.arange(240)[:, None] >= 120, []
    for dose in (1, 2):
        some = trials.some(kept == dose)
        arm = np.where(is_late, dose * rng.integers(2, size=some.arm.shape), some.arm)
        stages = {"stage": some.stage + is_late, "open_arms": [range(3), (0, dose)]}
        whole = replace(some, arm=arm, **stages)
        seen = [some.only(slice(60)), some.only(slice(120)), whole.only(slice(180)), whole]
        crossed.append(crossing(parsed, seen, 240))
    return np.concatenate(crossed)


def survival(rng):
    """160 patients arrive over two medians of the time, and each 25th death brings a look."""
    _, trials, _ = simulate(rng, Case(160, {"rule": {"coin": {"type": "atkinson"}}}), 0.0)
    parsed = Protocol(**protocol(response=designs.SURVIVAL))
    hazard = np.log(2) * np.exp(0.04 * (trials.x[0] - 66) + 0.3 * trials.x[1])
    times, arrivals = rng.exponential(1 / hazard), np.linspace(0, 2, 160)[:, None]
    seen = []
    for when in np.sort(arrivals + times, axis=0)[[24, 49, 74, 99]]:
        followed = np.where(when > arrivals, when - arrivals, np.nan)
        known = np.where(arrivals + times <= when, times, -followed)
        seen.append(replace(trials, model=Model(parsed), responses=known[None]))
    return crossing(parsed, seen, 100)


MINIMIZED = {"rule": {"coin": {"type": "minimization"}}, "covariates": BANDED}
CASES = {
    "continuous, minimization": (
        by_patients(Case(200, MINIMIZED, lambda *a: 3 * with_age(*a))),
        0.017,
    ),
    "ranked target, drift": (by_patients(Case(200, ranked(2), rise)), 0.017),
    "survival, atkinson": (survival, 0.017),
    "three arms, one dropped": (one_arm_dropped, 0),
    "yes/no, 60 sites": (by_patients(Case(300, yes_no(), risk(0.3), 60)), 0),
}


@pytest.mark.parametrize("name", CASES)
def test_four_looks_keep_the_one_sided_level(rng, name):
    batch, least = CASES[name]
    crossed = np.concatenate([batch(rng) for _ in range(TRIALS // AT_ONCE)])
    print(f"\n{name}: {crossed.mean():.2%} of {len(crossed):,} trials cross")
    assert len(crossed) == 4000
    assert least <= crossed.mean() <= 0.033
