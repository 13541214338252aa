"""One-sided stopping boundaries by Lan and DeMets' spending functions (1983, Biometrika 70:659).

With no effect, the statistics of successive looks are those of a Brownian motion. The density of
one that has crossed no boundary is carried from look to look by Simpson's rule (Armitage,
McPherson and Rowe, 1969, JRSS A 132:235).
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from app.protocol.interim import Interim

HIGHEST = 8.0  # A boundary that would spend less than this one does is given as this.
# Each look counts as having at least this many times the last one's information. That bounds the
# grid, and errs toward a higher boundary.
LEAST_GROWTH = 1.01
_LOWEST, _POINTS = -8.0, 801

Passed = tuple[float, float]  # An earlier look's information, and its boundary


def spent(plan: Interim, comparisons: int, information: float) -> float:
    """The chance of a false claim that each comparison may have used by this information."""
    alpha, t = plan.alpha / comparisons, min(information, 1.0)
    if plan.spending == "pocock":
        return alpha * math.log1p((math.e - 1) * t)
    return float(2 * scipy.special.ndtr(scipy.special.ndtri(alpha / 2) / math.sqrt(t)))


def boundary(
    plan: Interim, comparisons: int, earlier: Sequence[Passed], information: float, is_final: bool
) -> float:
    """The z that spends, with the earlier boundaries, just what is allowed by now.

    A final look may spend all that is left, wherever it falls.
    """
    left = spent(plan, comparisons, 1.0 if is_final else information)
    # The values, on the motion's own scale, of paths that have crossed nothing, and their chances.
    values, chances, before = np.zeros(1), np.ones(1), 0.0

    def crossing(z: float, now: float) -> float:
        gaps = (values - z * math.sqrt(now)) / math.sqrt(now - before)
        return float(chances @ scipy.special.ndtr(gaps))

    simpson = np.r_[1, np.resize([4, 2], _POINTS - 2), 1] / 3
    for then, z in earlier:
        now = max(then, LEAST_GROWTH * before)
        left -= crossing(z, now)
        grid, spread = np.linspace(_LOWEST, z, _POINTS) * math.sqrt(now), math.sqrt(now - before)
        density = np.exp(-0.5 * ((grid[:, None] - values) / spread) ** 2) @ chances
        chances = density / (spread * math.sqrt(2 * math.pi)) * simpson * (grid[1] - grid[0])
        values, before = grid, now
    now = max(information, LEAST_GROWTH * before)
    if crossing(HIGHEST, now) >= left:
        return HIGHEST
    return float(scipy.optimize.brentq(lambda z: crossing(z, now) - left, -HIGHEST, HIGHEST))


def planned(plan: Interim, comparisons: int, information: Sequence[float]) -> list[float]:
    """For looks at each information, of which the last is final."""
    passed: list[Passed] = []
    for i, now in enumerate(information, start=1):
        passed.append((now, boundary(plan, comparisons, passed, now, i == len(information))))
    return [z for _, z in passed]


def conditional_power(z: float, information: float, final_boundary: float) -> float:
    """The chance of crossing at the planned total, if the true effect is the one seen so far."""
    expected = z / math.sqrt(information)
    return float(scipy.special.ndtr((expected - final_boundary) / math.sqrt(1 - information)))
