"""Loss against n, for many allocations of the same patients at once.

The sites and covariates are the same in every allocation, so one factor for each n takes them out
of all the arms' indicators (Frisch, Waugh and Lovell). What is left is information on the arms
alone, which the engine's own measures then read.
"""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from app.engine import measures
from app.engine.arrays import Bools, Floats, Ints, divide, dot
from app.engine.history import History
from app.engine.information import Information, Vector
from app.engine.targets import Shares
from app.inference.data import Adjustment
from app.protocol.rules import Rule

# What a history was after each of many patients, for all of them at once. Gentleman's rotation of
# one column, taken over n rows in order, is a pair of running sums. So the factor of every prefix
# costs one pass for each column, and M is still never formed.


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


# A column is collinear when less than 1e-7 of its length is its own, as in the engine.
_COLLINEAR = 1e-14
# An arm with less than this much information for each patient cannot be told from the others.
_CONFOUNDED = 1e-9
_LARGEST_ARRAY = 250_000
NO_ARM = np.zeros((1, 1))


class ArmInformation(Information):
    """M⁻ for contrasts of the arms, with the covariates at their centre z̄.

    A contrast l has the variance (Σl)²h + c′W⁻c, for c = (l − Σl·u) without its first arm. W is
    what the sites and covariates leave of the other arms' indicators, u is the indicators fitted
    at z̄, and h is the leverage of z̄: 1/n at the mean, and NaN if nothing can be fitted there.
    """

    def __init__(self, counts: Floats, left: Floats, fitted: Floats, leverage: Floats) -> None:
        none = Information.empty(len(counts), 0, len(leverage))
        super().__init__(counts, none.means, none.pivots, none.upper)
        self._parts = counts, left, fitted, leverage
        self._fitted, self._leverage = fitted, leverage
        self._others = factored(left, _CONFOUNDED * counts.sum(axis=0))

    def only(self, trials: slice) -> Self:
        return type(self)(*(part[..., trials] for part in self._parts))

    def without_collinear(self) -> Self:
        return self

    def solve(self, vector: Vector) -> Vector:
        others = self._others.solve(self._contrast(vector)).columns
        assert others is not None
        first = vector.arms.sum(axis=0) * np.nan_to_num(self._leverage) - dot(self._fitted, others)
        return Vector(np.vstack([first, first + others]), self.pivots)

    def spans(self, vectors: list[Vector]) -> Bools:
        inside = self._others.spans([self._contrast(vector) for vector in vectors])
        for vector in vectors:
            inside &= ~np.isnan(self._leverage) | (np.abs(vector.arms.sum(axis=0)) < 1e-12)
        return inside

    def _contrast(self, vector: Vector) -> Vector:
        return Vector(NO_ARM, vector.arms[1:] - vector.arms.sum(axis=0) * self._fitted)


def factored(matrix: Floats, least: Floats) -> Information:
    """U′DU of (s, s, B), as the columns of a factor whose one arm is unrelated to them."""
    found, rest = Information.empty(1, len(matrix), matrix.shape[2]), matrix.copy()
    found.counts[:] = 1.0
    for k in range(len(rest)):
        found.pivots[k] = rest[k, k] * (rest[k, k] > least)
        found.upper[k, k + 1 :] = divide(rest[k, k + 1 :], found.pivots[k])
        rest[k + 1 :, k + 1 :] -= found.upper[k, k + 1 :] * rest[k + 1 :, k, None]
    return found


class LossCourse:
    """Of patients x, (k, n), on `arms` arms, after each of m numbers of them, `sizes`."""

    def __init__(self, adjustment: Adjustment, rule: Rule, arms: int, x: Floats, sizes: Ints):
        self._sizes, self._arms = sizes, arms
        self._ends = np.union1d(sizes, [0, x.shape[1]])
        self._end_of_size = np.searchsorted(self._ends, sizes)
        self._empty = History(adjustment.model.without_columns().with_arms(arms), rule, 1)
        z, self._site = adjustment.columns(x)
        self._earlier = earlier_in_group(np.ones(z.shape[1]), self._site)
        self._within, self._weight = self._within_sites(z), self._earlier / (self._earlier + 1)
        self._factor = self._factor_at_each_size(_COLLINEAR * running(z * z)[:, 1:])

        # z̄ is the mean, unless a covariate declares its centre.
        mean = divide(self._sums(z), sizes.astype(np.float64))
        origin = adjustment.split(x)[0][:, :1]
        away = Vector(NO_ARM, adjustment.model.centre(mean, origin) - mean if z.size else mean)
        self._away = divide(self._factor.reduce(away), self._factor.pivots)
        self._leverage = divide(1.0, sizes.astype(np.float64), otherwise=np.nan)
        self._leverage += dot(self._away, self._away * self._factor.pivots)
        self._leverage[~self._factor.spans([away])] = np.nan

    def losses(self, allocations: NDArray[Any], target: Shares) -> Floats:
        """(B, m), for B allocations, (n, B). NaN while it is not estimable."""
        cells = max(len(allocations), len(self._sizes) * (len(self._within) + 1)) * self._arms
        step = max(_LARGEST_ARRAY // cells, 1)
        parts = (allocations[:, i : i + step] for i in range(0, allocations.shape[1], step))
        return np.vstack([self.loss(self.information(part), target) for part in parts])

    def information(self, allocations: NDArray[Any]) -> ArmInformation:
        """A batch of B·m, in which each allocation's sizes stand together."""
        later_arms = np.arange(1, self._arms)[:, None, None]
        on_arm = (np.ascontiguousarray(allocations.T) == later_arms).astype(np.float64)
        counts, within = self._sums(on_arm), self._within_sites(on_arm)
        fitted = divide(counts, self._sizes.astype(np.float64))
        weighted = within * self._weight
        products = np.stack([self._sums(weighted * row) for row in within])
        crossed = np.array([self._sums(weighted * column) for column in self._within])
        for k, pivot in enumerate(self._factor.pivots):
            crossed[k + 1 :] -= self._factor.upper[k, k + 1 :, None, None] * crossed[k]
            products -= divide(crossed[k], pivot)[:, None] * crossed[k]
            fitted += self._away[k] * crossed[k]
        counts = np.vstack([self._sizes - counts.sum(axis=0, keepdims=True), counts])
        parts = counts, products, fitted, np.broadcast_to(self._leverage, counts.shape[1:])
        return ArmInformation(*(part.reshape(*part.shape[:-2], -1) for part in parts))

    def loss(self, information: ArmInformation, target: Shares) -> Floats:
        history = self._history(information, information.counts.sum(axis=0))
        return measures.loss(history, target).reshape(-1, len(self._sizes))

    def last(self, information: ArmInformation) -> History:
        """The batch's last history."""
        return self._history(information.only(slice(-1, None)), int(self._sizes[-1]))

    def _history(self, information: ArmInformation, n: Floats | int) -> History:
        history = copy.copy(self._empty)
        vars(history).update(design=information, batch=information.counts.shape[1], n=n)
        return history

    def _factor_at_each_size(self, least: Floats) -> Information:
        """Of the columns within sites, with one arm that is unrelated to them."""
        found = Information.empty(1, len(least), len(self._sizes))
        found.counts[:] = 1.0
        rest, weight = self._within.copy(), self._weight
        for k, entry in enumerate(rest):
            if len(entry) and weight @ entry**2 > least[k, -1]:
                pivots, uppers, weight = rotate(entry, rest[k + 1 :], weight, least[k])
                found.pivots[k] = pivots[self._sizes]
                found.upper[k, k + 1 :] = uppers[:, self._sizes]
        return found

    def _within_sites(self, values: Floats) -> Floats:
        """Each patient's values, less the mean of the earlier patients of their site."""
        return values - earlier_in_group(values, self._site) / np.maximum(self._earlier, 1)

    def _sums(self, terms: Floats) -> Floats:
        """Over the first patients, for each size."""
        if not terms.shape[-1]:
            return np.zeros((*terms.shape[:-1], len(self._sizes)))
        return running(np.add.reduceat(terms, self._ends[:-1], axis=-1))[..., self._end_of_size]
