"""What a history was after each of many patients, for all of them at once.

Gentleman's rotation of one column, taken over n rows in order, is a pair of running sums. So the
factor of every prefix costs one pass for each column, and M is still never formed.
"""

import numpy as np

from app.engine.arrays import Floats, Ints, divide, dot, indicators
from app.engine.history import History
from app.engine.information import Information

# A row opens a zero pivot if it brings more than this share of the column's sum of squares.
_ROUNDING = 1e-26


class Prefixes(History):
    """A batch in which each trial is one history at another moment, and so has its own size."""

    def __init__(self, history: History, design: Information) -> None:
        vars(self).update(vars(history))
        self.design, self.batch = design, design.counts.shape[1]

    def centre(self) -> Floats:
        mean = divide(dot(self.counts[:, None], self.design.means), self.counts.sum(axis=0))
        return self.model.centre(mean, self.origin)


def running(terms: Floats, start: Floats | float = 0.0) -> Floats:
    """The sums before each of the n terms of the last axis, and after them all: n + 1 in all."""
    sums = np.empty((*terms.shape[:-1], terms.shape[-1] + 1))
    sums[..., 0], sums[..., 1:] = start, terms
    return np.cumsum(sums, axis=-1, out=sums)


def earlier_in_group(terms: Floats, group: Ints) -> Floats:
    """For each of the n terms of the last axis, the sum of those before it in its own group."""
    if not len(group) or (group == group[0]).all():
        return running(terms)[..., :-1]
    order = np.argsort(group, kind="stable")
    sums, found = running(terms[..., order]), np.empty(terms.shape)
    found[..., order] = sums[..., :-1] - sums[..., np.searchsorted(group[order], group[order])]
    return found


def rotate(
    entry: Floats,
    rest: Floats,
    weight: Floats,
    least: Floats | float,
    pivot: float = 0.0,
    upper: Floats | float = 0.0,
) -> tuple[Floats, Floats, Floats]:
    """Take one column, `entry` (n,), out of the columns `rest`, (..., n), which are overwritten.

    Gives the column's pivot and its row of U, before each row and after the last, and the weight
    that each row has left. A zero pivot opens at the first row that brings more than `least`.
    """
    pull = weight * entry
    if not pivot:
        pull *= np.logical_or.accumulate(pull * entry > least)
    pivots = running(pull * entry, pivot)
    uppers = running(pull * rest, pivot * upper)
    uppers *= divide(1.0, pivots)
    rest -= entry * uppers[..., :-1]
    return pivots, uppers, weight * divide(pivots[:-1], pivots[1:], otherwise=1.0)


def factors(
    start: Information, arm: Ints, rows: Floats, weight: Floats, lead: Floats
) -> Information:
    """A batch of n + 1: a batch of one, before each of n rows, (v, n), is added, and after."""
    arms, width = len(start.counts), len(rows)
    found, rest = Information.empty(arms, width, len(arm) + 1), rows.copy()
    least = _ROUNDING * running(weight * rows * rows, start.sums_of_squares()[:, 0])[:, 1:]
    for j, entry in enumerate(indicators(arm, arms) * lead):
        found.counts[j], found.means[j], weight = rotate(
            entry, rest, weight, 0.0, start.counts[j, 0], start.means[j, :, 0]
        )
    for k in range(width):
        pivot, upper = start.pivots[k, 0], start.upper[k, k + 1 :, 0]
        found.pivots[k], found.upper[k, k + 1 :], weight = rotate(
            rest[k], rest[k + 1 :], weight, least[k], pivot, upper
        )
    return found


def chosen(batch: Information, which: Ints) -> Information:
    """A copy of some trials of a batch."""
    counts, means, pivots, upper = (array.take(which, axis=-1) for array in batch.arrays)
    return Information(counts, means, pivots, upper)
