"""The information matrix M = Σ w f f′ of a batch of trials, kept in factored form.

A row is f = (arm indicators, other columns). M = U′DU with U unit upper triangular, and each new
row is rotated in without square roots (Gentleman, 1973, J. Inst. Maths Applics 12:329). The arm
indicators are orthogonal, so their part of D is the arm counts and their part of U the arm means.

M is never formed, so its condition number is never squared. Collinearity is judged from all the
rows together, by `without_collinear`, and never as a row comes in: so it does not matter in what
order or in what groups they came. A collinear column has a pivot of exactly zero. That is how a
generalized inverse is taken and estimability judged, with no ridge.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from app.engine.arrays import Bools, Floats, Ints, divide, dot, indicators

# A column is collinear when less than 1e-7 of its length is its own; this is that, squared.
_COLLINEAR = 1e-14
# Squares below this are zero, so that dividing by a pivot cannot overflow.
_NEGLIGIBLE = 1e-150


@dataclass(frozen=True)
class Vector:
    """A vector in the parameter space: entries for arms, (t, B), and other columns, (v, B).

    Either B may be 1, and `columns` is None where all its entries are zero.
    """

    arms: Floats
    columns: Floats | None = None

    def dot(self, other: "Vector") -> Floats:
        product = dot(self.arms, other.arms)
        if self.columns is None or other.columns is None:
            return product
        return product + dot(self.columns, other.columns)


@dataclass
class Information:
    counts: Floats  # (t, B): the weight on each arm, which is its patients if rows are unweighted
    means: Floats  # (t, v, B): the columns' means within each arm
    pivots: Floats  # (v, B): the diagonal of D
    upper: Floats  # (v, v, B): U above its diagonal
    _known_regular: bool = field(default=False, repr=False, compare=False)
    # By how much any column's sum of squares can grow before one may have become collinear.
    _headroom: float = field(default=0.0, repr=False, compare=False)

    # A row opens a zero pivot if it brings more than this share of the column's sum of squares.
    _ROUNDING: ClassVar[float] = 1e-28

    @classmethod
    def empty(cls, arms: int, width: int, batch: int) -> Self:
        shapes = [(arms,), (arms, width), (width,), (width, width)]
        counts, means, pivots, upper = (np.zeros((*shape, batch)) for shape in shapes)
        return cls(counts, means, pivots, upper)

    @property
    def arrays(self) -> list[Floats]:
        return [self.counts, self.means, self.pivots, self.upper]

    @property
    def is_regular(self) -> bool:
        """Whether no trial has a zero count or pivot. Rows only add, so a yes is remembered."""
        self._known_regular = self._known_regular or bool(self.counts.all() and self.pivots.all())
        return self._known_regular

    def copy(self) -> Self:
        counts, means, pivots, upper = (array.copy() for array in self.arrays)
        return type(self)(counts, means, pivots, upper, self._known_regular, self._headroom)

    def leading(self, width: int) -> Self:
        """A view of the information on the arms and the first `width` columns alone."""
        parts = self.means[:, :width], self.pivots[:width], self.upper[:width, :width]
        return type(self)(self.counts, *parts, self._known_regular, self._headroom)

    def without_collinear(self) -> Self:
        """The factor to solve with: this one, or a copy in which collinear columns are left out.

        What a collinear column seemed to explain goes back to the columns after it (Miller, 1992,
        Applied Statistics 41:458).
        """
        if self._headroom > 0:
            return self
        sizes = self.sums_of_squares()
        spare = self.pivots - _least_pivot(sizes)
        self._headroom = float(spare.min(initial=np.inf)) / _COLLINEAR
        if self._headroom > 0 or not ((self.pivots > 0) & (spare <= 0)).any():
            return self
        reduced = self.copy()
        reduced._known_regular = False
        for k, pivot in enumerate(reduced.pivots):
            is_kept = pivot > _least_pivot(sizes[k])
            if (weight := pivot * ~is_kept).any():
                row = reduced.upper[k].copy()
                pivot *= is_kept
                reduced.upper[k] *= is_kept
                reduced._rotate(row, weight, sizes)
        return reduced

    def sums_of_squares(self, columns: slice = slice(None)) -> Floats:
        """The diagonal of M for the chosen columns, (columns, B)."""
        means, upper = self.means[:, columns], self.upper[:, columns]
        sums: Floats = np.einsum("jb,jkb,jkb->kb", self.counts, means, means)
        sums += np.einsum("jb,jkb,jkb->kb", self.pivots, upper, upper)
        sums += self.pivots[columns]
        return sums

    def add(
        self, arm: Floats, row: Floats, weight: Floats | None = None, lead: Floats | None = None
    ) -> None:
        """Add to each trial the row (lead·arm, row), with `weight`; both default to 1.

        `arm` is indicators, (t, B), and `row` is (v, B). A weight of 0 leaves a trial as it is.
        """
        if self._headroom > 0:
            self._headroom -= float(np.vdot(row, row) * (1.0 if weight is None else weight.max()))
        is_regular = self.is_regular
        sizes = None
        if not (is_regular or self.pivots.all()):
            sizes = self.sums_of_squares() + row**2 * (1.0 if weight is None else weight)
        entry = arm if lead is None else arm * lead
        weighted = entry if weight is None else entry * weight
        residual = dot(entry[:, None], self.means)
        np.subtract(row, residual, out=residual)
        before = dot(arm, self.counts)
        self.counts += weighted if lead is None else weighted * lead
        after = before + 1.0 if weight is None and lead is None else dot(arm, self.counts)
        if is_regular:
            step = np.reciprocal(after, out=after)
            kept = np.multiply(before, step, out=before)
        else:
            step, kept = divide(1.0, after), divide(before, after, otherwise=1.0)
        self.means += residual * (weighted * step)[:, None]
        self._rotate(residual, kept if weight is None else kept * weight, sizes)

    def add_many(self, arm: Ints, rows: Floats, weight: Floats, lead: Floats) -> None:
        """Add n rows, (v, n), to a batch of one, at the speed of one QR decomposition."""
        arms = len(self.counts)
        entries = indicators(arm, arms) * lead
        counts = (entries * entries) @ weight
        means = divide((entries * weight) @ rows.T, counts[:, None])
        sizes = self.sums_of_squares() + ((rows * rows) @ weight)[:, None]
        self._headroom = 0.0
        for j in np.flatnonzero(counts):
            self.add(indicators(np.array([j]), arms), means[j][:, None], counts[j : j + 1])
        if rows.size:
            within = (rows - means.T @ entries) * np.sqrt(weight)
            for row in np.linalg.qr(within.T, mode="r"):
                self._rotate(row[:, None].copy(), np.ones(1), sizes)

    def reduce(self, vector: Vector) -> Floats:
        """The column entries of U′⁻¹·vector, (v, B)."""
        reduced = dot(-vector.arms[:, None], self.means)
        if vector.columns is not None:
            reduced += vector.columns
        return self.eliminate(reduced)

    def eliminate(self, reduced: Floats) -> Floats:
        """`reduce`, in place, for column entries from which the arms are already eliminated."""
        for k in range(len(reduced) - 1):
            reduced[k + 1 :] -= reduced[k] * self.upper[k, k + 1 :]
        return reduced

    def solve(self, vector: Vector) -> Vector:
        """M⁻·vector, for one generalized inverse."""
        columns = self.reduce(vector)
        if self.is_regular:
            columns /= self.pivots
            arms = vector.arms / self.counts
        else:
            columns, arms = divide(columns, self.pivots), divide(vector.arms, self.counts)
        for k in range(len(columns) - 1, 0, -1):
            columns[:k] -= self.upper[:k, k] * columns[k]
        arms -= np.einsum("jkb,kb->jb", self.means, columns)
        return Vector(arms, columns)

    def spans(self, vectors: list[Vector]) -> Bools:
        """Whether every vector is in the row space of each trial's design, (B,)."""
        inside = np.ones(self.counts.shape[1], dtype=np.bool_)
        if self.is_regular:
            return inside
        has_arm, has_column = self.counts > 0, self.pivots > 0
        for vector in vectors:
            inside &= (has_arm | (vector.arms == 0)).all(axis=0)
        if has_column.all() or not inside.any():
            return inside
        noise = _COLLINEAR * divide(self.sums_of_squares(), self.counts.sum(axis=0)) + _NEGLIGIBLE
        for vector in vectors:
            inside &= (has_column | (self.reduce(vector) ** 2 <= noise)).all(axis=0)
        return inside

    def _rotate(self, row: Floats, weight: Floats, sizes: Floats | None) -> None:
        """Rotate `row`, which is overwritten, into the columns' factor.

        `sizes` are the columns' sums of squares; None says that no pivot is zero.
        """
        for k, pivot in enumerate(self.pivots):
            entry = row[k]
            pull = weight * entry
            gain = pull * entry
            if sizes is not None:
                is_real = (pivot > 0) | (gain > self._ROUNDING * sizes[k] + _NEGLIGIBLE)
                pull, gain = pull * is_real, gain * is_real
            if k == len(row) - 1:
                pivot += gain
                return
            gain += pivot
            if sizes is None:
                kept, taken = pivot / gain, np.divide(pull, gain, out=pull)
            else:
                kept, taken = divide(pivot, gain, otherwise=1.0), divide(pull, gain)
            pivot[:] = gain
            upper, rest = self.upper[k, k + 1 :], row[k + 1 :]
            explained = entry * upper
            upper *= kept
            upper += taken * rest
            rest -= explained
            weight = np.multiply(weight, kept, out=kept)


def _least_pivot(sum_of_squares: Floats) -> Floats:
    """A column whose pivot is no more than this is collinear."""
    return _COLLINEAR * sum_of_squares + _NEGLIGIBLE


class RowJudgedInformation(Information):
    """The factor of release 0.1.0, which judged collinearity for good as each row came in.

    Its result can depend on how the rows were grouped. It serves only to replay that release.
    """

    _ROUNDING = _COLLINEAR

    def without_collinear(self) -> Self:
        return self
