"""Sufficient statistics of a batch of trials: all that a rule needs to know of the past."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from app.engine.arrays import Bools, Counts, Floats, Ints, divide, dot, indicators
from app.engine.information import Information, Vector
from app.engine.model import Model
from app.protocol import limits
from app.protocol.rules import (
    BigStickCoin,
    BlocksCoin,
    FixedTarget,
    MinimizationCoin,
    NeymanTarget,
    Rule,
    StratifiedCoin,
    TrackingCoin,
)

# Up to this many levels a covariate, a pass over the whole table is quicker than look-ups.
_FEW_LEVELS = 10


class Aim(NamedTuple):
    """What was aimed at when a patient was allocated, in each of B trials or for each of n."""

    target: Floats  # (t, ·): NaN if no arm was drawn
    is_by_coin: Bools  # (·,): False for a run-in or regularization too


class History:
    """B trials of n patients each, under one rule. Its size does not depend on n.

    design     M: a row for every patient, whether or not they have responded
    responses  the responses that have arrived, with columns (z, periods, score); kept if the
               rule needs them or `fit_responses` asks
    observed   under `information: observed`, earlier cohorts' recorded visits and all the
               current cohort's planned ones, with columns (z, periods)

    In a batch that only decides or measures, each trial may have its own n, (B,). So a rule must
    treat n as it treats any other array.

    `capacity` is the most patients that it will ever hold. A small one lets counts be narrow.
    """

    def __init__(
        self,
        model: Model,
        rule: Rule,
        batch: int,
        *,
        fit_responses: bool = False,
        factor: type[Information] = Information,
        capacity: int = limits.COUNT,
    ) -> None:
        self.model, self.rule, self.batch = model, rule, batch
        self.n, self._capacity = 0, capacity
        self.origin = np.zeros((len(model.position), batch))
        self.design = factor.empty(model.arms, model.width, batch)
        self.responses: Information | None = None
        self.observed: Information | None = None
        self.margins: Margins | None = None
        self.blocks: Blocks | None = None
        self.strata = (
            StratumCounts(model, rule.coin, batch) if isinstance(rule.coin, BigStickCoin) else None
        )
        self.excess = Excess(model, rule, batch) if isinstance(rule.coin, TrackingCoin) else None
        self.kept = KeptTarget(model, rule.update_every, batch) if rule.update_every else None
        self.spread = Spread(model, batch) if isinstance(rule.target, NeymanTarget) else None
        with_periods = model.width + model.visits.count - 1
        if fit_responses or rule.is_adaptive or rule.cohort_size:
            self.responses = factor.empty(model.arms, with_periods + 1, batch)
        if rule.cohort_size:
            self.observed = factor.empty(model.arms, with_periods, batch)
        if isinstance(rule.coin, MinimizationCoin):
            self.margins = Margins(model, rule.coin, batch, capacity)
        if isinstance(rule.coin, BlocksCoin) and isinstance(rule.target, FixedTarget):
            self.blocks = Blocks(model, rule.coin, rule.target.shares(model.arms), batch)

    @property
    def counts(self) -> Floats:
        """Patients on each arm, (t, B)."""
        return self.design.counts

    @property
    def arrays(self) -> list[Floats]:
        """Every array of the state. With n, they are all that needs saving."""
        return [*self.real_numbers, *self.tallies]

    @property
    def real_numbers(self) -> list[Floats]:
        parts = [self.design, self.responses, self.observed, self.excess, self.kept, self.spread]
        return [self.origin, *(array for part in parts if part for array in part.arrays)]

    @property
    def tallies(self) -> list[Floats]:
        """Counts of patients by level, for the coins that use no model."""
        return [tally.table for tally in (self.margins, self.blocks, self.strata) if tally]

    @property
    def cohort_so_far(self) -> int:
        """How many of the latest patients are in the cohort that is still filling."""
        return self.n % (self.rule.cohort_size or 1)

    def columns(self, x: Floats) -> Floats:
        return self.model.columns(x, self.origin)

    def centre(self) -> Floats:
        """z̄, (v, B)."""
        if self.model.declares_every_centre:
            return self.model.centre(np.empty((self.model.width, self.batch)), self.origin)
        mean = dot(self.counts[:, None], self.design.means) / np.maximum(self.n, 1)
        return self.model.centre(mean, self.origin)

    def add_patient(
        self, x: Floats, arm: Ints, draw: Floats | None = None, aim: Aim | None = None
    ) -> None:
        """Add one patient, (k, B), to each trial, on `arm`, (B,).

        With the `draw`, (B,), that chose it, the patient takes a place in a block.
        """
        assert self.n < self._capacity
        if self.n == 0:
            self.origin[:] = x
        on_arm, z = indicators(arm, self.model.arms), self.columns(x)
        self.design.add(on_arm, z)
        self.n += 1
        if self.excess:
            self.excess.add(z, on_arm, aim)
        if self.kept and aim:
            self.kept.keep(aim.target, self.n)
        if self.margins:
            self.margins.add(x, arm)
        if self.strata:
            self.strata.add(x, arm)
        if self.blocks and draw is not None:
            self.blocks.add(x, arm, draw)
        if self.observed and self.cohort_so_far == 0:
            self._start_cohort()
        elif self.observed:
            if self.cohort_so_far == 1:
                self.observed = self.observed.copy()
            for visit in self.model.visits.planned:
                self.observed.add(on_arm, visit.row(z), visit.weight, visit.lead)

    def add_response(
        self, x: Floats, arm: Ints, scores: Floats, visit: int, *, in_current_cohort: bool = False
    ) -> None:
        """Add an earlier patient's score at `visit` to each trial.

        `scores`, (h, B), holds that score and those of the patient's visits added before, with
        NaN for the rest. A trial with NaN at `visit` is left as it is.
        """
        if self.responses is None:
            return
        seen, on_arm, z = ~np.isnan(scores), indicators(arm, self.model.arms), self.columns(x)
        if self.spread:
            self.spread.add(on_arm, scores[visit])
        if len(scores) == 1 and seen.all():
            row, weight, lead = np.concatenate([z, scores]), None, None
        else:
            arrived = seen[visit].copy()
            seen[visit] = False
            news = self.model.visits.innovation(visit, seen, arrived)
            row, weight, lead = news.row(z, scores), news.weight, news.lead
            if not arrived.all():
                weight = weight * arrived
        self.responses.add(on_arm, row, weight, lead)
        if self.observed and self.cohort_so_far == 0:
            self._start_cohort()
        elif self.observed and not in_current_cohort:
            self.observed.add(on_arm, row[:-1], weight, lead)

    def add_many(self, x: Floats, arm: Ints, scores: Floats, aims: Aim | None = None) -> None:
        """Add n patients, (k, n), and their scores, (h, n), to a batch of one, but not its blocks.

        The result is that of adding them one by one, up to rounding. Under observed information
        the history must be empty, since a cohort that it had begun could not be closed.
        """
        assert self.batch == 1
        assert self.observed is None or self.n == 0
        if len(arm) == 0:
            return
        if self.n == 0:
            self.origin[:] = x[:, :1]
        z, ones, seen = self.columns(x), np.ones(len(arm)), ~np.isnan(scores)
        self.design.add_many(arm, z, ones, ones)
        if self.kept and aims:
            for last in np.flatnonzero(~np.isnan(aims.target[0]))[-1:].tolist():
                self.kept.keep(aims.target[:, [last]], self.n + last + 1)
        self.n += len(arm)
        if self.excess:
            self.excess.add_many(z, indicators(arm, self.model.arms), aims)
        if self.spread:
            self.spread.add_many(arm, scores)
        if self.margins:
            self.margins.add_many(x, arm)
        if self.strata:
            self.strata.add(x, arm)
        if self.responses:
            self._add_visits(self.responses, arm, z, seen, scores)
        if self.observed:
            seen[:, self.n - self.cohort_so_far :] = True
            self._add_visits(self.observed, arm, z, seen, None)

    def _add_visits(
        self, factor: Information, arm: Ints, z: Floats, seen: Bools, scores: Floats | None
    ) -> None:
        rows, weights, leads = [], [], []
        for visit, arrived in enumerate(seen):
            earlier = seen & (np.arange(len(seen)) < visit)[:, None]
            news = self.model.visits.innovation(visit, earlier)
            rows.append(news.row(z, scores))
            weights.append(news.weight * arrived)
            leads.append(np.broadcast_to(news.lead, arm.shape))
        factor.add_many(
            np.tile(arm, len(seen)), np.hstack(rows), np.hstack(weights), np.hstack(leads)
        )

    def _start_cohort(self) -> None:
        """Forget the visits that were only planned, and keep those recorded.

        Until the cohort's first patient comes, `observed` is only a view of `responses`.
        """
        assert self.responses is not None
        self.observed = self.responses.leading(len(self.responses.pivots) - 1)


class Excess:
    """For the tracking coin: S = Σ x x′ and b_j = Σ (δ_j − p_j) x, where x = (1, z)."""

    def __init__(self, model: Model, rule: Rule, batch: int) -> None:
        self.products = Information.empty(1, model.width, batch)
        self.sums = np.zeros((model.arms, 1 + model.width, batch))
        self.arrays = [*self.products.arrays, self.sums]
        target = rule.target if isinstance(rule.target, FixedTarget) else FixedTarget(type="fixed")
        self._usual = np.array(target.shares(model.arms))[:, None]

    def at(self, z: Floats) -> Floats:
        """b_j′S⁻x, (t, B), with the new patient in S.

        That is b_j′S⁻x/(1 + x′S⁻x) without them, or 0 if no earlier patients span their x.
        """
        x, products = Vector(np.ones((1, 1)), z), self.products.without_collinear()
        solution = products.solve(x)
        assert solution.columns is not None
        excess = self.sums[:, 0] * solution.arms
        excess += np.einsum("jkb,kb->jb", self.sums[:, 1:], solution.columns)
        shrunk: Floats = excess * (products.spans([x]) / (1 + x.dot(solution)))
        return shrunk

    def add(self, z: Floats, on_arm: Floats, aim: Aim | None) -> None:
        surplus = on_arm - self._expected(aim)
        self.sums[:, 0] += surplus
        self.sums[:, 1:] += surplus[:, None] * z
        self.products.add(np.ones((1, z.shape[1])), z)

    def add_many(self, z: Floats, on_arm: Floats, aims: Aim | None) -> None:
        ones = np.ones(z.shape[1])
        self.sums[..., 0] += (on_arm - self._expected(aims)) @ np.vstack([ones, z]).T
        self.products.add_many(np.zeros(len(ones), np.intp), z, ones, ones)

    def _expected(self, aim: Aim | None) -> Floats:
        """Whoever the coin did not draw counts with the fixed ratio, or else with equal shares."""
        if aim is None:
            return self._usual
        return np.where(aim.is_by_coin & ~np.isnan(aim.target), aim.target, self._usual)


class KeptTarget:
    """Under `update_every`: the latest drawn patient's target, and the n at which it lapses."""

    def __init__(self, model: Model, every: int, batch: int) -> None:
        self._every = every
        self.p, self.until = self.arrays = [np.zeros((model.arms, batch)), np.zeros(batch)]

    def keep(self, target: Floats, number: int) -> None:
        """That of patient `number`, counted from 1, unless no arm was drawn for them."""
        if not np.isnan(target[0, 0]):
            self.p[:], self.until[:] = target, -(-number // self._every) * self._every


class Spread:
    """The number, mean and sum of squares of each arm's scores, each (t, B)."""

    def __init__(self, model: Model, batch: int) -> None:
        self.arrays = list(np.zeros((3, model.arms, batch)))
        self.counts, self.means, self.squares = self.arrays

    def add(self, on_arm: Floats, score: Floats) -> None:
        """One to each trial; NaN leaves it as it is."""
        self._pool(on_arm * ~np.isnan(score), np.nan_to_num(score), 0.0)

    def add_many(self, arm: Ints, scores: Floats) -> None:
        """Those of n patients, (h, n), to a batch of one."""
        seen = ~np.isnan(scores)
        on_arm = indicators(np.broadcast_to(arm, seen.shape)[seen], len(self.counts))
        counts = on_arm.sum(axis=1, keepdims=True)
        means = divide(on_arm @ scores[seen][:, None], counts)
        squares = (on_arm * (scores[seen] - means) ** 2).sum(axis=1, keepdims=True)
        self._pool(counts, means, squares)

    def _pool(self, counts: Floats, means: Floats, squares: Floats | float) -> None:
        gap, share = means - self.means, divide(counts, self.counts + counts)
        self.squares += squares + self.counts * share * gap**2
        self.means += share * gap
        self.counts += counts


class Margins:
    """Patients on each arm at each level of each covariate, for minimization.

    The table, (t, levels, B), has the first covariate's levels, then the second's, and so on.
    """

    def __init__(self, model: Model, coin: MinimizationCoin, batch: int, capacity: int) -> None:
        self._model, sizes = model, model.level_counts
        self.weights = np.array([[coin.weights.get(name, 1.0)] for name in model.position])
        self.table = np.zeros((model.arms, sum(sizes), batch), np.min_scalar_type(capacity))
        self._is_small = max(sizes) <= _FEW_LEVELS
        self._starts, self._trial = np.cumsum([0, *sizes[:-1]]), np.arange(batch)
        self._each = np.arange(max(sizes), dtype=model.level_type)[:, None, None]
        self._level = np.concatenate([np.arange(size, dtype=model.level_type) for size in sizes])

    def at(self, x: Floats) -> Counts:
        """The counts at the levels of a patient, (t, k, B)."""
        if not self._is_small:
            return self.table[:, self._rows(x), self._trial]
        # By level and covariate. Past a covariate's last level, any row will do: no one is there.
        own = self.table.take(self._starts + self._each[..., 0], axis=1, mode="clip")
        own *= (self._model.levels(x) == self._each).view(np.uint8)
        counts: Counts = own.sum(axis=1, dtype=own.dtype)
        return counts

    def add(self, x: Floats, arm: Ints) -> None:
        if self._is_small:
            levels = self._model.levels(x).repeat(self._model.level_counts, axis=0)
            is_at = (levels == self._level[:, None]).view(np.uint8)
            self.table += indicators(arm, self._model.arms, np.uint8)[:, None] * is_at
        else:
            self.table[arm, self._rows(x), self._trial] += 1

    def add_many(self, x: Floats, arm: Ints) -> None:
        """Add n patients, (k, n), to a batch of one."""
        cells = arm * self.table.shape[1] + self._rows(x)
        added = np.bincount(cells.ravel(), minlength=self.table.size)
        self.table += added.reshape(self.table.shape).astype(self.table.dtype)

    def _rows(self, x: Floats) -> Ints:
        """The rows of the table that a patient is in, (k, B)."""
        rows: Ints = self._starts[:, None] + self._model.levels(x)
        return rows


class _ByStratum:
    """A number for each arm in each stratum."""

    def __init__(self, model: Model, coin: StratifiedCoin, batch: int) -> None:
        self._model = model
        self._strata = model.design.strata(coin)
        self._trial = np.arange(batch)
        self.table = np.zeros((model.arms, model.stratum_count(self._strata), batch))

    def at(self, x: Floats) -> Floats:
        """Those of a patient's stratum, (t, B)."""
        return self._by_cell.take(self._cells(x), axis=1)

    @property
    def _by_cell(self) -> Floats:
        return self.table.reshape(self._model.arms, -1)

    def _cells(self, x: Floats) -> Ints:
        cells: Ints = self._model.stratum(x, self._strata) * len(self._trial) + self._trial
        return cells


class StratumCounts(_ByStratum):
    """Patients on each arm in each stratum, for the big stick."""

    def add(self, x: Floats, arm: Ints) -> None:
        """One patient to each trial, or any number to a batch of one."""
        np.add.at(self.table.reshape(-1), arm * self.table[0].size + self._cells(x), 1.0)


class Blocks(_ByStratum):
    """Places left for each arm in each stratum's current block.

    A place goes negative when an allocation that did not come from the block is charged to it, as
    in a run-in. The debt is then repaid from the next block.
    """

    def __init__(self, model: Model, coin: BlocksCoin, shares: list[float], batch: int) -> None:
        super().__init__(model, coin, batch)
        self._fresh = np.rint(np.outer(shares, coin.sizes))

    def at(self, x: Floats) -> Floats:
        """The places left in a patient's stratum, (t, B); none between blocks."""
        return np.maximum(super().at(x), 0.0)

    def add(self, x: Floats, arm: Ints, draw: Floats) -> None:
        cells, taken = self._cells(x), indicators(arm, self._model.arms)
        left = self._by_cell.take(cells, axis=1)
        for places, new in zip(self._by_cell, _take(left, taken, self._opening(draw)), strict=True):
            places[cells] = new

    def add_many(self, x: Floats, arm: Ints, draw: Floats) -> None:
        """Add n patients, in order, to a batch of one. For one trial, plain numbers are quicker."""
        cells = self._cells(x)
        used = np.unique(cells)
        left = dict(zip(used.tolist(), self._by_cell[:, used].T.tolist(), strict=True))
        taken = indicators(arm, self._model.arms).T.tolist()
        opening = self._opening(draw).T.tolist()
        for cell, own, fresh in zip(cells.tolist(), taken, opening, strict=True):
            left[cell] = _take(left[cell], own, fresh)
        self._by_cell[:, used] = np.reshape(list(left.values()), (-1, self._model.arms)).T

    def _opening(self, draw: Floats) -> Floats:
        """The block that a patient would open, (t, B).

        The size comes from the low half of the draw's bits, and the arm from the high half. So a
        block's size is secret and replayable without a second random number.
        """
        shifted = draw * 2**26
        choice = ((shifted - np.floor(shifted)) * self._fresh.shape[1]).astype(np.intp)
        opening: Floats = self._fresh.take(choice, axis=1)
        return opening


def _take(left: Iterable[Any], taken: Iterable[Any], opening: Iterable[Any]) -> list[Any]:
    """The places left once a patient has taken one, after opening a block if none was left.

    Each argument has an entry for each arm: a number, or a number for each trial.
    """
    is_spent = True
    for places in left:
        is_spent = is_spent & (places <= 0)
    return [old + is_spent * new - own for old, own, new in zip(left, taken, opening, strict=True)]
