"""The information matrix of many reruns of the same patients, for a wide model.

The engine's factor treats every trial apart, which costs v² small steps for each patient. Reruns
differ only in their arms, so here one inverse of Z′Z serves them all. It squares the condition
number, and so serves only for expected ranges, and never for an allocation or a test.
"""

from typing import Self

import numpy as np

from app.analysis.loss_course import factored
from app.engine.arrays import Bools, Floats, divide
from app.engine.information import Information, Vector

# Below this many columns, the engine's own factor is as quick.
WIDE = 16
_COLLINEAR = 1e-10
_ROWS_BETWEEN_INVERSIONS = 64


class SharedColumns(Information):
    """M = [[N, S], [S′, Z′Z]], solved through the arms' Schur complement, N − S(Z′Z)⁻S′."""

    def __init__(self, arms: int, width: int, batch: int) -> None:
        none = Information.empty(arms, 0, batch)
        super().__init__(none.counts, np.zeros((arms, width, batch)), none.pivots, none.upper)
        self._sums, self._products = np.zeros((arms, width, batch)), np.zeros((width, width))
        self._rows = 0
        self._invert()
        self._eliminate()

    @property
    def is_regular(self) -> bool:
        return not self._unseen.size and self._arms.is_regular

    def without_collinear(self) -> Self:
        return self

    def add(
        self, arm: Floats, row: Floats, weight: Floats | None = None, lead: Floats | None = None
    ) -> None:
        assert weight is None
        assert lead is None
        z = row[:, :1]
        self._rows += 1
        self.counts += arm
        self._sums += arm[:, None] * z
        self._products += z * z.T
        self.means = self._sums / np.maximum(self.counts, 1)[:, None]
        if self._rows % _ROWS_BETWEEN_INVERSIONS and self._has_seen(z)[0]:
            gain = self._inverse @ z
            self._inverse -= gain * gain.T / (1 + z.T @ gain)  # Sherman and Morrison
        else:
            self._invert()
        self._eliminate()

    def solve(self, vector: Vector) -> Vector:
        arms = self._arms.solve(self._of_arms(vector)).columns
        assert arms is not None
        columns = -np.einsum("jkb,jb->kb", self._fitted, arms)
        if vector.columns is not None:
            columns += self._inverse @ vector.columns
        return Vector(arms, columns)

    def spans(self, vectors: list[Vector]) -> Bools:
        inside = self._arms.spans([self._of_arms(vector) for vector in vectors])
        for vector in vectors:
            if vector.columns is not None:
                inside = inside & self._has_seen(vector.columns)
        return inside

    def _of_arms(self, vector: Vector) -> Vector:
        left = np.broadcast_to(vector.arms, self.counts.shape)
        if vector.columns is not None:
            columns = np.broadcast_to(vector.columns, self._fitted.shape[1:])
            left = left - np.einsum("jkb,kb->jb", self._fitted, columns)
        return Vector(np.zeros((1, 1)), left)

    def _has_seen(self, columns: Floats) -> Bools:
        """Whether each of (v, B) is in the span of the rows so far."""
        scaled = columns * self._scale
        unseen = ((self._unseen.T @ scaled) ** 2).sum(axis=0)
        is_seen: Bools = unseen <= _COLLINEAR * (scaled**2).sum(axis=0)
        return is_seen

    def _invert(self) -> None:
        sizes = np.diag(self._products)
        self._scale = np.sqrt(divide(1.0, sizes, otherwise=1.0))[:, None]
        used = np.ix_(sizes > 0, sizes > 0)
        values, vectors = np.zeros(len(sizes)), np.eye(len(sizes))
        scaled = self._products * self._scale * self._scale.T
        values[sizes > 0], vectors[used] = np.linalg.eigh(scaled[used])
        is_real = values > _COLLINEAR
        seen, self._unseen = vectors[:, is_real] * self._scale, vectors[:, ~is_real]
        self._inverse = seen / values[is_real] @ seen.T

    def _eliminate(self) -> None:
        self._fitted = self._inverse @ self._sums  # (t, v, B): each arm's indicator, regressed
        left = np.eye(len(self.counts))[..., None] * self.counts
        left -= np.einsum("jkb,lkb->jlb", self._sums, self._fitted)
        self._arms = factored(left, 1e-8 * self.counts.sum(axis=0))
