"""Allocates the patients of one history, in a batch of trials, through slots and stages.

The coin sees the present stage's patients, on slots. An open arm owns one slot or, to keep an
unequal ratio, as many as its part of the ratio (Kuznetsova and Tymofyeyev, 2012, Statistics in
Medicine 31:701). A closed arm owns none, so nothing can give it a patient.

Engine 1 has no stages, and charges blocks differently. Both differences are here: see `Stages`
and `_takes_place`.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.engine import coins, targets
from app.engine.arrays import Bools, Floats, Ints, indicators
from app.engine.contrasts import sensitivity
from app.engine.draw import choose
from app.engine.history import History
from app.engine.information import Information
from app.engine.model import Model
from app.engine.targets import Shares
from app.protocol import limits, rules
from app.protocol.rules import Rule
from app.protocol.stages import UNAMENDED, Stages

NO_SLOT = -1
# Weights this small are what rounding leaves of zero, and say nothing about the arms.
_NIL = 1e-24


@dataclass(frozen=True)
class Choice:
    """What a draw gives. Arms are counted among all the design's, open or closed."""

    probabilities: Floats  # (t, B)
    target: Floats  # (t, B), or (t, 1)
    basis: NDArray[np.int8]  # (B,)
    arm: Ints  # (B,)
    slot: Ints  # (B,)


class Patients(NamedTuple):
    """Everyone ever allocated in one trial's history, in order. The last axis of each is n."""

    x: Floats  # (k, n): as corrected
    randomized_x: Floats  # (k, n)
    scores: Floats  # (h, n)
    arm: Ints
    slot: Ints  # NO_SLOT if none was drawn
    draw: Floats  # NaN if there was none
    version: Ints  # Of the protocol, at allocation
    stage: Ints
    is_counted: Bools  # Not void


class Allocator:
    def __init__(
        self,
        model: Model,
        rule: Rule,
        batch: int,
        stages: Stages = UNAMENDED,
        *,
        fit_responses: bool = False,
        factor: type[Information] = Information,
        capacity: int = limits.COUNT,
    ) -> None:
        arms = model.design.arms
        self.model, self.rule, self.stages = model, rule, stages
        self.stage = stages.count - 1
        self.open = [arms.index(arm) for arm in model.design.open_arms]
        self.owners = np.array(self.open)[rule.slots(len(self.open))]
        self.has_slots = len(self.owners) > len(self.open)
        self._is_plain = not self.has_slots and len(self.open) == model.arms
        self._owned = indicators(self.owners, model.arms)  # Which arm owns each slot, (t, slots)
        self._first_slot: Ints = self._owned.argmax(axis=1)
        self.history = History(
            model.with_arms(len(self.owners)),
            _for_slots(rule, len(self.owners), len(self.open)) if self.has_slots else rule,
            batch,
            fit_responses=fit_responses,
            factor=factor,
            capacity=capacity,
        )
        # An adaptive target learns from every stage's responses, with an effect for each stage.
        self.all_stages: History | None = None
        if rule.is_adaptive and self.stage:
            plain = Rule(coin=rules.RandomCoin(type="random"), target=rule.target)
            self.all_stages = History(model.with_stages(stages.count), plain, batch)

    @property
    def histories(self) -> list[History]:
        return [self.history, *([self.all_stages] if self.all_stages else [])]

    @property
    def needs_responses(self) -> bool:
        return self.history.responses is not None

    def target(self) -> Shares:
        """Over the slots."""
        if self.all_stages is None:
            return targets.current(self.history)
        return targets.current(self.all_stages, among=self.open)

    def by_arm(self, by_slot: Floats) -> Floats:
        return by_slot if self._is_plain else self._owned @ by_slot

    def choose(self, x: Floats, draw: Floats) -> Choice:
        """For the next patient x, (k, B), of each trial. The history is left as it is."""
        target = self.target()
        probabilities, basis = allocation_probabilities(self.history, x, target)
        slot = choose(probabilities, draw)
        arm = slot if self._is_plain else self.owners.take(slot)
        return Choice(self.by_arm(probabilities), self.by_arm(target.p), basis, arm, slot)

    def add_patient(self, new: Patients) -> None:
        """One patient, who may have another arm in each trial of the batch.

        Without a drawn slot, they take the first of their arm's emptiest.
        """
        slot = self._slot_of(new.arm)
        if self.all_stages and new.is_counted[0]:
            self.all_stages.add_patient(_with_stage(new), new.arm)
        if new.is_counted[0] and new.stage[0] == self.stage:
            if self.has_slots:
                is_drawn = new.slot[0] != NO_SLOT
                slot = new.slot if is_drawn else self._emptiest(self.history.counts, new.arm)
            self.history.add_patient(new.x, slot)
        if self.history.blocks and self._takes_place(new)[0]:
            self.history.blocks.add(*self._places(new))

    def add_response(self, patient: Patients, visit: str, in_current_cohort: bool) -> None:
        """As `History.add_response`. No rule that has slots looks at responses."""
        index, scores = self.model.visit_names.index(visit), patient.scores
        if self.all_stages:
            self.all_stages.add_response(_with_stage(patient), patient.arm, scores, index)
        if patient.stage[0] == self.stage:
            slot = self._slot_of(patient.arm)
            self.history.add_response(
                patient.x, slot, scores, index, in_current_cohort=in_current_cohort
            )

    def add_many(self, patients: Patients) -> None:
        """Fill an empty batch of one."""
        if self.all_stages:
            some = _chosen(patients, patients.is_counted)
            self.all_stages.add_many(_with_stage(some), some.arm, some.scores)
        some = _chosen(patients, patients.is_counted & (patients.stage == self.stage))
        self.history.add_many(some.x, self._slots_in_order(some), some.scores)
        if self.history.blocks:
            some = _chosen(patients, self._takes_place(patients))
            self.history.blocks.add_many(*self._places(some))

    def _takes_place(self, patients: Patients) -> Bools:
        """Which allocations hold a place in a block.

        In engine 2 a place, once drawn, stays used in the stratum as randomized, so that no site
        can bring one back. Engine 1 charges whoever is in the design, where they are now.
        """
        if self.stages.engine == 1:
            return patients.is_counted
        return ~np.isnan(patients.draw) & (patients.version >= self.stages.blocks_since)

    def _places(self, patients: Patients) -> tuple[Floats, Ints, Floats]:
        """The covariates, slots and draws with which they are charged to their blocks."""
        at = patients.x if self.stages.engine == 1 else patients.randomized_x
        return at, self._slot_of(patients.arm), np.nan_to_num(patients.draw)

    def _slot_of(self, arm: Ints) -> Ints:
        return arm if self._is_plain else self._first_slot.take(arm)

    def _emptiest(self, counts: Floats, arm: Ints) -> Ints:
        slot: Ints = np.where(self.owners[:, None] == arm, counts, np.inf).argmin(axis=0)
        return slot

    def _slots_in_order(self, patients: Patients) -> Ints:
        if not self.has_slots:
            return self._slot_of(patients.arm)
        slots, counts, done = patients.slot.copy(), np.zeros(len(self.owners)), 0
        for i in np.flatnonzero(slots == NO_SLOT):
            counts += np.bincount(slots[done:i], minlength=len(counts))
            slots[i], done = self._emptiest(counts[:, None], patients.arm[i : i + 1])[0], int(i)
        return slots


def _for_slots(rule: Rule, slots: int, arms: int) -> Rule:
    """The default power of `atkinson` gives the arms the balance that equal arms would have."""
    coin = rule.coin
    if isinstance(coin, rules.AtkinsonCoin) and coin.power is None:
        coin = coin.model_copy(update={"power": (slots - 1) / (arms - 1)})
    return rule.model_copy(update={"coin": coin, "target": rules.FixedTarget(type="fixed")})


def _with_stage(patients: Patients) -> Floats:
    return np.vstack([patients.x, np.broadcast_to(patients.stage, patients.x.shape[1])])


def _chosen(patients: Patients, is_wanted: Bools) -> Patients:
    return Patients._make(np.compress(is_wanted, part, axis=-1) for part in patients)


class Basis(IntEnum):
    """What decided the probabilities. The names are recorded with each allocation."""

    coin = 0
    not_estimable = 1
    regularized = 2
    run_in = 3


def allocation_probabilities(
    history: History, x: Floats, target: Shares
) -> tuple[Floats, NDArray[np.int8]]:
    """For the next patient x, (k, B), of each trial: π, (t, B), and its `Basis`, (B,).

    The run-in decides first, then regularization, and then the coin.
    """
    basis = np.zeros(history.batch, dtype=np.int8)
    run_in = history.rule.run_in_length(history.model.arms)
    weights = target.p
    is_run_in = np.less(history.n, run_in)
    if not (run_in and is_run_in.all()):
        weights, estimable = _toss(history, target, x)
        if estimable is not None:
            weights = np.where(estimable, weights, target.p)
            basis[~estimable] = Basis.not_estimable
        if (starved := _starved_arms(history)) is not None:
            is_forced = starved.any(axis=0)
            weights = np.where(is_forced, starved, weights)
            basis[is_forced] = Basis.regularized
    if run_in and is_run_in.any():
        places = np.maximum(run_in / history.model.arms - history.counts, 0)
        weights = np.where(is_run_in, places, weights)
        basis[:] = np.where(is_run_in, Basis.run_in, basis)
    total = weights.sum(axis=0)
    if total.min() < _NIL:
        weights = np.where(total < _NIL, target.p, weights)
        total = weights.sum(axis=0)
    probabilities = weights / total
    if probabilities.shape != history.counts.shape:
        probabilities = np.broadcast_to(probabilities, history.counts.shape)
    return probabilities, basis


def _starved_arms(history: History) -> Bools | None:
    """For patient m, the smallest arms if they hold fewer than √m, (t, B); None if none is due."""
    m, when = history.n + 1, history.rule.regularization
    if when == "off":
        return None
    is_due = np.rint(np.sqrt(m)) ** 2 == m if when == "squares" else np.True_
    if not is_due.any():
        return None
    smallest = history.counts.min(axis=0)
    is_due = is_due & (smallest**2 < m)
    if not is_due.any():
        return None
    starved: Bools = (history.counts == smallest) & is_due
    return starved


def _toss(history: History, target: Shares, x: Floats) -> tuple[Floats, Bools | None]:
    """The coin's weights and, unless they are estimable in every trial, where they are."""
    coin, p = history.rule.coin, target.p
    match coin:
        case rules.RandomCoin() | rules.StratifiedRandomCoin():
            return p, None
        case rules.DoublyAdaptiveCoin():
            return coins.doubly_adaptive(p, history.counts, coin.nu), None
        case rules.MinimizationCoin():
            margins = history.margins
            assert margins is not None
            best = coins.least_imbalance(p, margins.at(x), margins.weights)
            if coin.chance is not None:
                return coins.minimization_by_chance(best, coin.chance), None
            return coins.minimization(p, best, coin.p), None
        case rules.BigStickCoin():
            assert history.strata is not None
            return coins.big_stick(history.strata.at(x), coin.limit), None
        case rules.BlocksCoin():
            assert history.blocks is not None
            return coins.blocks(p, history.blocks.at(x)), None
    d, is_estimable = sensitivity(history, target, x)
    estimable = None if is_estimable.all() else is_estimable
    if estimable is not None:
        d = np.where(estimable, d, 0.0)
    match coin:
        case rules.DeterministicCoin():
            return coins.deterministic(d), estimable
        case rules.AtkinsonCoin():
            return coins.atkinson(p, d, 1 if coin.power is None else coin.power), estimable
        case rules.BayesCoin():
            return coins.bayes(p, d, coin.gamma), estimable
        case rules.EfronCoin():
            return coins.efron(p, d, coin.p), estimable
