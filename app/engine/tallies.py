"""Counts of patients by level, for the coins that use no model."""

import numpy as np

from app.engine.arrays import Floats, Ints, indicators
from app.engine.model import Model
from app.engine.rules import BlocksCoin, MinimizationCoin


class Margins:
    """Patients on each arm at each level of each covariate, for minimization."""

    def __init__(self, model: Model, coin: MinimizationCoin, batch: int) -> None:
        self._model = model
        self._first_level = np.cumsum([0, *model.level_counts[:-1]])[:, None]
        self._trial = np.arange(batch)
        self.weights = np.array([coin.weights.get(name, 1.0) for name in model.position])
        self.table = np.zeros((model.arms, sum(model.level_counts), batch))

    def at(self, x: Floats) -> Floats:
        """The counts at the levels of a patient, (t, k, B)."""
        return self.table.reshape(self._model.arms, -1).take(self._cells(x), axis=1)

    def add(self, x: Floats, arm: Ints) -> None:
        self.table.reshape(-1)[arm * self.table[0].size + self._cells(x)] += 1

    def add_many(self, x: Floats, arm: Ints) -> None:
        """Add n patients, (k, n), to a batch of one."""
        cells = arm * self.table[0].size + self._cells(x)
        self.table.reshape(-1)[:] += np.bincount(cells.ravel(), minlength=self.table.size)

    def _cells(self, x: Floats) -> Ints:
        cells: Ints = (self._first_level + self._model.levels(x)) * len(self._trial) + self._trial
        return cells


class Blocks:
    """Places left for each arm in each stratum's current block.

    A place can go negative when an allocation did not come from the block (by hand, or after a
    correction moved the patient). The debt is then repaid from the next block.
    """

    def __init__(self, model: Model, coin: BlocksCoin, shares: list[float], batch: int) -> None:
        self._model = model
        self._strata = model.design.strata(coin)
        self._fresh = np.rint(np.outer(shares, coin.sizes))
        self._trial = np.arange(batch)
        self.table = np.zeros((model.arms, model.stratum_count(self._strata), batch))

    def at(self, x: Floats) -> Floats:
        """The places left in a patient's stratum, (t, B); none between blocks."""
        left: Floats = self.table[:, self._model.stratum(x, self._strata), self._trial]
        return np.maximum(left, 0)

    def add(self, x: Floats, arm: Ints, draw: Floats) -> None:
        self._take(self._model.stratum(x, self._strata), self._change(arm, draw))

    def add_many(self, x: Floats, arm: Ints, draw: Floats) -> None:
        """Add n patients, in order, to a batch of one."""
        strata, change = self._model.stratum(x, self._strata), self._change(arm, draw)
        for i in range(len(arm)):
            self._take(strata[i : i + 1], change[:, :, i : i + 1])

    def _change(self, arm: Ints, draw: Floats) -> Floats:
        """The place that a patient takes, and the block that they would open, (2, t, B).

        The size comes from the low half of the draw's bits, and the arm from the high half. So a
        block's size is secret and replayable without a second random number.
        """
        choice = (draw * 2**26 % 1 * self._fresh.shape[1]).astype(np.intp)
        return np.stack([indicators(arm, self._model.arms), self._fresh[:, choice]])

    def _take(self, stratum: Ints, change: Floats) -> None:
        left = self.table[:, stratum, self._trial]
        is_spent = left.max(axis=0) <= 0
        self.table[:, stratum, self._trial] = left + is_spent * change[1] - change[0]
