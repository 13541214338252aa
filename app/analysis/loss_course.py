"""Loss against n, for many allocations of the same patients at once.

The sites and covariates are the same in every allocation, so they are taken out of the arms'
indicators by running sums (Frisch, Waugh and Lovell). What is left is information on the arms
alone, which the engine's own measures then read.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from app.analysis.adjustment import Adjustment
from app.engine import measures
from app.engine.arrays import Bools, Floats, Ints, divide, dot
from app.engine.history import History
from app.engine.information import Information, Vector
from app.engine.running_sums import Prefixes, earlier_in_group, rotate, running
from app.engine.targets import Shares
from app.protocol.rules import Rule

# A column is collinear when less than 1e-7 of its length is its own, as in the engine.
_COLLINEAR = 1e-14
# An arm with less than this much information for each patient cannot be told from the others.
_CONFOUNDED = 1e-11
_LARGEST_ARRAY = 250_000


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
        return Vector(np.zeros((1, 1)), vector.arms[1:] - vector.arms.sum(axis=0) * self._fitted)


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
        self._empty = History(adjustment.model.without_columns().with_arms(arms), rule, 1)
        z, self._site = adjustment.columns(x)
        self._earlier = earlier_in_group(np.ones(z.shape[1]), self._site)
        least, rest = _COLLINEAR * running(z * z)[:, 1:], self._within_sites(z)
        weight = self._earlier / (self._earlier + 1)

        mean = divide(running(z)[:, sizes], sizes.astype(np.float64))
        origin = adjustment.split(x)[0][:, :1]
        offset = adjustment.model.centre(mean, origin) - mean if z.size else mean
        self._leverage = divide(1.0, sizes.astype(np.float64), otherwise=np.nan)
        # Each column that counts, as the earlier ones left it: its entries, weights, least and z̄.
        self._columns: list[tuple[Floats, Floats, Floats, Floats]] = []
        for k, entry in enumerate(rest):
            pivot, noise = np.zeros(len(sizes)), np.r_[0.0, least[k]][sizes]
            if len(entry) and weight @ entry**2 > least[k, -1]:
                self._columns.append((entry, weight, least[k], offset[k]))
                pivots, uppers, weight = rotate(entry, rest[k + 1 :], weight, least[k])
                pivot = pivots[sizes]
                offset[k + 1 :] -= offset[k] * uppers[:, sizes]
            if offset[k].any():
                self._leverage += divide(offset[k] ** 2, pivot)
                self._leverage[(pivot == 0) & (offset[k] ** 2 * sizes > noise)] = np.nan
        self._weight = weight

    def losses(self, allocations: NDArray[Any], target: Shares) -> Floats:
        """(B, m), for B allocations, (n, B). NaN while it is not estimable."""
        step = max(_LARGEST_ARRAY // (max(len(allocations), len(self._sizes)) * self._arms), 1)
        parts = (allocations[:, i : i + step] for i in range(0, allocations.shape[1], step))
        return np.vstack([self.loss(self.information(part), target) for part in parts])

    def information(self, allocations: NDArray[Any]) -> ArmInformation:
        """A batch of B·m, in which each allocation's sizes stand together."""
        later_arms = np.arange(1, self._arms)[:, None, None]
        on_arm = (np.ascontiguousarray(allocations.T) == later_arms).astype(np.float64)
        counts, left = self._sums(on_arm), self._within_sites(on_arm)
        fitted = divide(counts, self._sizes.astype(np.float64))
        for entry, weight, least, offset in self._columns:
            fitted += offset * rotate(entry, left, weight, least)[1][..., self._sizes]
        products = np.stack([self._sums(left * (row * self._weight)) for row in left])
        counts = np.vstack([self._sizes - counts.sum(axis=0, keepdims=True), counts])
        parts = counts, products, fitted, np.broadcast_to(self._leverage, counts.shape[1:])
        return ArmInformation(*(part.reshape(*part.shape[:-2], -1) for part in parts))

    def loss(self, information: ArmInformation, target: Shares) -> Floats:
        found = np.empty(information.counts.shape[1])
        for trials, history in self._histories(information):
            found[trials] = measures.loss(history, target)
        return found.reshape(-1, len(self._sizes))

    def last(self, information: ArmInformation) -> History:
        """The batch's last history."""
        history = Prefixes(self._empty, information.only(slice(-1, None)))
        history.n = int(self._sizes[-1])
        return history

    def _histories(self, information: ArmInformation) -> Iterator[tuple[slice, History]]:
        if self._empty.rule.period_centre == "weighted":  # Loss then takes an n for each trial.
            history = Prefixes(self._empty, information)
            vars(history)["n"] = information.counts.sum(axis=0)
            yield slice(None), history
            return
        for i, size in enumerate(self._sizes.tolist()):
            trials = slice(i, None, len(self._sizes))
            history = Prefixes(self._empty, information.only(trials))
            history.n = size
            yield trials, history

    def _within_sites(self, values: Floats) -> Floats:
        """Each patient's values, less the mean of the earlier patients of their site."""
        return values - earlier_in_group(values, self._site) / np.maximum(self._earlier, 1)

    def _sums(self, terms: Floats) -> Floats:
        return running(terms)[..., self._sizes]
