"""Several responses per patient: generalized least squares as a stream of independent rows.

Given the visits S that a patient already has, visit u adds the one row

    f_u − Σ_s b_s f_s,    b = V_SS⁻¹ V_Su,    with weight 1 / (V_uu − V_uS b).

In any order of arrival these rows sum to F′(V_SS)⁻¹F for the visits seen: the inverse of the
submatrix of V, not the submatrix of its inverse.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.engine.arrays import Bools, Floats, dot

# How many patterns of attendance to keep solved. There can be 2^h.
_REMEMBERED = 1_000


@dataclass(frozen=True)
class Innovation:
    """What one visit adds: a combination of the patient's visits, (h, B), and its weight, (B,)."""

    combination: Floats
    weight: Floats

    @cached_property
    def lead(self) -> Floats:
        """The multiple of the columns that all visits share, arm indicator and z, (B,)."""
        total: Floats = self.combination.sum(axis=0)
        return total

    def row(self, z: Floats, scores: Floats | None = None) -> Floats:
        """The columns z, periods and, if `scores` (h, B) are given, the response."""
        width, periods = len(z), len(self.combination) - 1
        row = np.empty((width + periods + (scores is not None), z.shape[1]))
        np.multiply(self.lead, z, out=row[:width])
        row[width : width + periods] = self.combination[1:]
        if scores is not None:
            row[-1] = dot(self.combination, np.where(np.isnan(scores), 0.0, scores))
        return row


class Visits:
    """The covariance V of a patient's h responses. Periods are indicators of visits 2 to h."""

    def __init__(self, covariance: Floats) -> None:
        self.covariance = covariance
        self.count = len(covariance)
        row_sums = np.linalg.solve(covariance, np.ones(self.count))
        self.effective = float(row_sums.sum())  # n_eff = 1′V⁻¹1
        self._weights = {
            "weighted": row_sums / self.effective,
            "unweighted": np.full(self.count, 1 / self.count),
        }
        self._solved: dict[tuple[int, bytes], Innovation] = {}
        # The rows of a patient who attends every visit.
        self.planned = [
            self.innovation(visit, (np.arange(self.count) < visit)[:, None])
            for visit in range(self.count)
        ]

    def innovation(self, visit: int, seen: Bools, arrived: Bools | None = None) -> Innovation:
        """What `visit` adds for patients who already have the visits `seen`, (h, B).

        It may be wrong for those whose visit has not `arrived`, (B,), since they add nothing.
        """
        usual = seen[:, 0 if arrived is None else arrived.argmax()]
        is_unusual = (seen != usual[:, None]).any(axis=0)
        if not (is_unusual if arrived is None else is_unusual & arrived).any():
            return self._after(visit, usual)
        codes = (1 << np.arange(self.count, dtype=np.int64)) @ seen
        _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
        table = np.hstack([self._after(visit, seen[:, i]).combination for i in first])
        combination = table[:, pattern]
        return Innovation(combination, 1 / (self.covariance[visit] @ combination))

    def period_centre(self, kind: str) -> Floats:
        """The mean of the period columns, (h − 1, 1)."""
        return self._weights[kind][1:, None]

    def excess(self, kind: str) -> float:
        """n_eff·w′Vw − 1: the relative cost of averaging the visits with other weights than GLS."""
        if kind == "weighted":
            return 0.0
        weights = self._weights[kind]
        return self.effective * float(weights @ self.covariance @ weights) - 1

    def _after(self, visit: int, seen: Bools) -> Innovation:
        """For one pattern of attendance, (h,)."""
        key = visit, seen.tobytes()
        if key in self._solved:
            return self._solved[key]
        combination = np.zeros((self.count, 1))
        known = self.covariance[seen]
        combination[seen, 0] = -np.linalg.solve(known[:, seen], known[:, visit])
        combination[visit] = 1.0
        combination.flags.writeable = False
        found = Innovation(combination, 1 / (self.covariance[visit] @ combination))
        if len(self._solved) < _REMEMBERED:
            self._solved[key] = found
        return found
