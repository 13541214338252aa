"""Finds how many patients give a stated power, from a curve of simulated trials of several sizes.

The trial keeps its sites and their proportions at each size. With several arms, the power that
counts is that of the weakest comparison.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

from app.design.results import PowerPoint
from app.design.whole_trials import ALPHA
from app.simulation import limits

# The power of trials of this size, from this many of them.
PowerAt = Callable[[int, int], PowerPoint]

_MULTIPLES = (0.25, 0.5, 0.75, 0.9, 1, 1.1, 1.3, 1.6)  # Of a first estimate
POINTS = len(_MULTIPLES) + 1  # The first estimate costs about as much as one more.
_ROUGH_TRIALS, _ROUGH_STEPS = 200, 12
_FEWEST = 4
_z = NormalDist().inv_cdf


def most_patients(planned: int) -> int:
    """Where the search gives up."""
    return min(limits.PATIENTS, max(10 * planned, 1_000))


def curve(at: PowerAt, wanted: float, planned: int, trials: int) -> list[PowerPoint]:
    """Smallest first. It passes through the wanted power, unless that lies beyond the search."""
    most = most_patients(planned)

    def bounded(n: float) -> int:
        return min(max(round(n), _FEWEST), most)

    n = bounded(planned)
    for _ in range(_ROUGH_STEPS):
        # For a normal statistic, z(power) + z(1 − α/2) grows as √n.
        power = min(max(at(n, min(trials, _ROUGH_TRIALS)).weakest(), 2 * ALPHA), 0.995)
        factor = ((_z(wanted) - _z(ALPHA / 2)) / (_z(power) - _z(ALPHA / 2))) ** 2
        before, n = n, bounded(n * min(factor, 4) if power < 0.995 else n / 2)
        if 0.8 < n / before < 1.25:
            break
    points = [at(size, trials) for size in sorted({bounded(n * each) for each in _MULTIPLES})]
    while points[-1].weakest() < wanted and points[-1].n < most:
        points.append(at(bounded(1.5 * points[-1].n), trials))
    while points[0].weakest() >= wanted and points[0].n > _FEWEST:
        points.insert(0, at(bounded(points[0].n / 2), trials))
    return points


def crossing(points: Sequence[PowerPoint], wanted: float, errors: float = 0) -> int | None:
    """The size from which the curve, raised by so many standard errors, has the wanted power."""
    powers = [point.weakest(errors) for point in points]
    short = [i for i, power in enumerate(powers) if power < wanted]
    if not short:
        return points[0].n
    if (i := short[-1]) == len(points) - 1:
        return None
    part = (wanted - powers[i]) / (powers[i + 1] - powers[i])
    return math.ceil(points[i].n + part * (points[i + 1].n - points[i].n))
