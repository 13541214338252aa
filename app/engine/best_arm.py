"""Each arm's chance of being best, given an independent posterior for each.

    P_j = ∫ f_j(y) Π_{k≠j} F_k(y) dy

The range is cut at knots around every arm's own centre, so a narrow posterior beside a wide one
costs no more. Within each piece, Gauss–Legendre nodes give both the outer integral and each F_k.
No random number is used, and a trial's result does not depend on the others in its batch.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from app.engine.arrays import Floats

# In standard deviations. Changing either of these changes probabilities, and needs a new engine.
_KNOTS = np.array([-7.5, -4.6, -2.2, 0.0, 2.2, 4.6, 7.5])
_NODES, _WEIGHTS = legendre.leggauss(8)
# Turns a function's values at the nodes into its integrals from −1 to each node.
_INTEGRALS = np.linalg.solve(
    legendre.legvander(_NODES, len(_NODES) - 1).T,
    legendre.legval(_NODES, legendre.legint(np.eye(len(_NODES)), lbnd=-1)),
)
# A smaller chance is beyond the knots, and means only that the arm is hopeless.
_LEAST = 1e-20
_NUMBERS_AT_ONCE = 50_000  # So that a step's arrays stay in the processor's cache


def of_rates(successes: Floats, failures: Floats) -> Floats:
    """(t, B), where each arm's rate of success is Beta(1 + successes, 1 + failures)."""
    return _in_parts(_of_rates, successes, failures)


def of_means(means: Floats, errors: Floats) -> Floats:
    """(t, B), where each arm's mean is normal, and more is better."""
    return _in_parts(_of_means, means, errors)


def _of_rates(successes: Floats, failures: Floats) -> Floats:
    # The arcsine of a rate's root is nearly normal, even with no success or no failure.
    size = successes + failures + 1
    rate = (successes + 0.5) / size
    angles = np.arcsin(np.sqrt(rate)) + _KNOTS / (2 * np.sqrt(size))
    y, widths = _nodes(np.sin(angles.clip(0, np.pi / 2)) ** 2)
    y = y.clip(1e-300, 1 - 2**-53)  # Pieces of no width lie at the very ends.
    logs = successes * np.log(y)
    logs += failures * np.log1p(-y)
    logs -= successes * np.log(rate) + failures * np.log1p(-rate)
    return _chance_of_largest(logs, widths)


def _of_means(means: Floats, errors: Floats) -> Floats:
    y, widths = _nodes(means + _KNOTS * errors)
    return _chance_of_largest(-0.5 * ((y - means) / errors) ** 2, widths)


def _in_parts(chances: Callable[[Floats, Floats], Floats], one: Floats, other: Floats) -> Floats:
    step = max(1, _NUMBERS_AT_ONCE // (len(one) ** 2 * len(_KNOTS) * len(_NODES)))
    parts = (slice(start, start + step) for start in range(0, one.shape[1], step))
    return np.hstack([chances(one[:, part, None], other[:, part, None]) for part in parts])


def _nodes(knots: Floats) -> tuple[Floats, Floats]:
    """For knots (t, B, ·): the nodes of all pieces, (B, m), and each one's half width, (B, m)."""
    edges = np.sort(np.concatenate(knots, axis=1))
    widths = (edges[:, 1:] - edges[:, :-1]) / 2
    nodes = edges[:, :-1, None] + widths[..., None] * (1 + _NODES)
    return nodes.reshape(len(edges), -1), widths.repeat(len(_NODES), axis=1)


def _chance_of_largest(log_densities: Floats, widths: Floats) -> Floats:
    """The densities, (t, B, m), may each lack a constant factor."""
    arms, batch, _ = log_densities.shape
    densities = np.exp(np.maximum(log_densities, -200.0, out=log_densities), out=log_densities)
    densities *= widths
    by_piece = densities.reshape(-1, len(_NODES))
    masses = (by_piece @ _WEIGHTS).reshape(arms, batch, -1)
    before = np.zeros_like(masses)
    np.cumsum(masses[..., :-1], axis=2, out=before[..., 1:])
    below = (by_piece @ _INTEGRALS).reshape(densities.shape)
    below += before.repeat(len(_NODES), axis=2)
    # Each density takes the product of the arms before it, and then of those after it.
    for order in (range(arms), range(arms - 1, -1, -1)):
        product = below[order[0]]
        for j in order[1:]:
            densities[j] *= product
            if j != order[-1]:
                product = product * below[j]
    chances = (by_piece @ _WEIGHTS).reshape(masses.shape).sum(axis=2)
    floored: Floats = np.maximum(chances / chances.sum(axis=0), _LEAST)
    return floored
