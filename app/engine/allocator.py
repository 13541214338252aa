"""Allocates the patients of one history, in a batch of trials, through slots, stages and sets.

The coin sees those of the present stage's patients who could have had the same set of arms as the
new one, and it sees them on slots. An arm of that set owns one slot or, to keep an unequal ratio,
as many as its part of the ratio (Kuznetsova and Tymofyeyev, 2012, Statistics in Medicine 31:701).
An arm that is closed or unavailable owns none, so nothing can give it a patient.

Engine 1 has no stages, and charges blocks differently: see `Stages` and `_takes_place`. Before
engine 3, `rsihr` learns from every stage: see `learns_from_all`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.engine import coins, targets
from app.engine.arrays import Bools, Floats, Ints, indicators
from app.engine.contrasts import sensitivity
from app.engine.draw import choose
from app.engine.history import Aim, History
from app.engine.information import Information
from app.engine.model import Model
from app.engine.targets import Shares
from app.protocol import limits, rules
from app.protocol.rules import Rule, Target
from app.protocol.stages import UNAMENDED, Stages, learns_from_all

NO_SLOT = -1
NO_BASIS = 127  # In place of a `Basis`, where no arm was drawn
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
    target: Floats  # (t, n): as recorded, or NaN
    basis: NDArray[np.int8]
    unavailable: Ints  # The arms that they could not have, as `Model.bits`
    has_known_arms: Bools  # Not if an import put them in a stage, whose open arms it does not state

    @classmethod
    def drawn(cls, x: Floats, draw: Floats, choice: Choice, unavailable: int = 0) -> "Patients":
        """One for each trial of a batch that has had no amendment. They have no scores yet."""
        made = choice.arm, choice.slot, draw, _ONE, _ZERO, _TRUE, choice.target, choice.basis
        return cls(x, x, x[:0], *made, np.array([unavailable]), _TRUE)


_ZERO, _ONE, _TRUE = np.zeros(1, np.intp), np.ones(1, np.intp), np.ones(1, np.bool_)


class Evidence:
    """The responses that steer an adaptive target over the open arms, from any stage or set."""

    def __init__(
        self, model: Model, target: Target, stages: Stages, open_arms: list[str], batch: int = 1
    ) -> None:
        arms = model.design.arms
        self._open, self._open_bits = [arms.index(arm) for arm in open_arms], model.bits(open_arms)
        self._optional = np.array([arms.index(a) for a in model.design.arms_open_to_only_some], int)
        self._uses_all = learns_from_all(target, stages.engine)
        had_all = [set(open_arms) <= set(stage.arms) for stage in stages.stages]
        self._stage_had_all = np.array(had_all or [True])
        plain = Rule(coin=rules.RandomCoin(type="random"), target=target)
        self.history = History(model.with_stages(stages.count, len(self._optional)), plain, batch)

    def target(self) -> Shares:
        return targets.current(self.history, self._open)

    def chances_of_best(self) -> Floats:
        return targets.chances_of_best(self.history, self._open)

    def add_patient(self, new: Patients) -> None:
        if self._uses(new)[0]:
            self.history.add_patient(self._with_effects(new), new.arm)

    def add_response(self, patient: Patients, visit: int) -> None:
        if self._uses(patient)[0]:
            x = self._with_effects(patient)
            self.history.add_response(x, patient.arm, patient.scores, visit)

    def add_many(self, patients: Patients) -> None:
        some = chosen(patients, self._uses(patients))
        self.history.add_many(self._with_effects(some), some.arm, some.scores)

    def _uses(self, patients: Patients) -> Bools:
        if self._uses_all:
            return patients.is_counted
        had_all = self._stage_had_all[patients.stage] & (
            patients.unavailable & self._open_bits == 0
        )
        is_used: Bools = patients.is_counted & patients.has_known_arms & had_all
        return is_used

    def _with_effects(self, patients: Patients) -> Floats:
        effects = np.vstack([patients.stage, patients.unavailable >> self._optional[:, None] & 1])
        return np.vstack(
            [patients.x, np.broadcast_to(effects, (len(effects), patients.x.shape[1]))]
        )


class ArmSet:
    """Some of the open arms, and the history of the present stage's patients who could have those.

    `places` are those of its arms among the open ones, and `arms` among all the design's.
    """

    def __init__(
        self, model: Model, rule: Rule, unavailable: int, empty: Callable[[Model, Rule], History]
    ) -> None:
        every = [model.design.arms.index(arm) for arm in model.design.open_arms]
        self.places = [i for i, arm in enumerate(every) if not unavailable >> arm & 1]
        self.arms = [every[i] for i in self.places]
        if unavailable:
            rule = rule.among(self.places, len(every))
        self.owners = np.array(self.arms)[rule.slots(len(self.arms))]
        self.has_slots = len(self.owners) > len(self.arms)
        self._is_plain = not self.has_slots and len(self.arms) == model.arms
        self._owned = indicators(self.owners, model.arms)  # Which arm owns each slot, (t, slots)
        self._first_slot: Ints = self._owned.argmax(axis=1)
        if self.has_slots:
            rule = _for_slots(rule, len(self.owners), len(self.arms))
        self.history = empty(model.with_arms(len(self.owners)), rule)

    def by_arm(self, by_slot: Floats) -> Floats:
        return by_slot if self._is_plain else self._owned @ by_slot

    def arm_of(self, slot: Ints) -> Ints:
        return slot if self._is_plain else self.owners.take(slot)

    def slot_of(self, arm: Ints) -> Ints:
        return arm if self._is_plain else self._first_slot.take(arm)

    def add_patient(self, new: Patients) -> None:
        """Without a drawn slot, they take the first of their arm's emptiest."""
        slot = self.slot_of(new.arm)
        if self.has_slots:
            is_drawn = new.slot[0] != NO_SLOT
            slot = new.slot if is_drawn else self._emptiest(self.history.counts, new.arm)
        self.history.add_patient(new.x, slot, aim=self._aim(new))

    def add_many(self, patients: Patients) -> None:
        slots = self._slots_in_order(patients)
        self.history.add_many(patients.x, slots, patients.scores, self._aim(patients))

    def _aim(self, patients: Patients) -> Aim | None:
        if not self.history.rule.remembers_targets:
            return None
        return Aim(patients.target[self.arms], patients.basis < Basis.regularized)

    def _emptiest(self, counts: Floats, arm: Ints) -> Ints:
        slot: Ints = np.where(self.owners[:, None] == arm, counts, np.inf).argmin(axis=0)
        return slot

    def _slots_in_order(self, patients: Patients) -> Ints:
        if not self.has_slots:
            return self.slot_of(patients.arm)
        slots, counts, done = patients.slot.copy(), np.zeros(len(self.owners)), 0
        for i in np.flatnonzero(slots == NO_SLOT):
            counts += np.bincount(slots[done:i], minlength=len(counts))
            slots[i], done = self._emptiest(counts[:, None], patients.arm[i : i + 1])[0], int(i)
        return slots


class Allocator:
    """`whole` is the set of all the open arms, and `history` is that set's."""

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
        self.model, self.rule, self.stages = model, rule, stages
        self.stage, design = stages.count - 1, model.design
        self._empty = partial(
            History, batch=batch, fit_responses=fit_responses, factor=factor, capacity=capacity
        )
        self._open_bits = model.bits(design.open_arms)
        self.sets: dict[int, ArmSet] = {}  # By the open arms that each lacks
        self.whole = self.without(0)
        self.history = self.whole.history
        # With one stage and one set, the coin's own history has every response.
        self.evidence: Evidence | None = None
        self._is_choosy = rule.is_adaptive and not learns_from_all(rule.target, stages.engine)
        if rule.is_adaptive and (self.stage or design.arms_open_to_only_some):
            self.evidence = Evidence(model, rule.target, stages, design.open_arms, batch)

    def without(self, unavailable: int) -> ArmSet:
        """A set has no history until a patient brings it."""
        lacking = int(unavailable) & self._open_bits
        if lacking not in self.sets:
            self.sets[lacking] = ArmSet(self.model, self.rule, lacking, self._empty)
        return self.sets[lacking]

    def histories_for(self, sets: Iterable[int]) -> list[History]:
        """All that the next patient of any of these sets depends on."""
        shared = [self.evidence.history] if self.evidence else []
        return [*(self.without(unavailable).history for unavailable in sets), *shared]

    @property
    def histories(self) -> list[History]:
        return self.histories_for(sorted(self.sets))

    @property
    def needs_responses(self) -> bool:
        return self.history.responses is not None

    def target(self, unavailable: int = 0) -> Shares:
        """Over the set's slots."""
        arms = self.without(unavailable)
        history, kept = arms.history, arms.history.kept
        if kept and (history.n < kept.until).all():
            return targets.by_size(kept.p.copy())
        fresh = self.evidence.target() if self.evidence else targets.current(history)
        if self.evidence and arms is not self.whole:
            fresh = targets.scaled(fresh, arms.places)
        return targets.by_size(np.where(history.n < kept.until, kept.p, fresh.p)) if kept else fresh

    def choose(self, x: Floats, draw: Floats, unavailable: int = 0) -> Choice:
        """For the next patient x, (k, B), of each trial. The history is left as it is."""
        arms, target = self.without(unavailable), self.target(unavailable)
        probabilities, basis = allocation_probabilities(arms.history, x, target)
        slot = choose(probabilities, draw)
        by_arm = arms.by_arm(probabilities), arms.by_arm(target.p)
        return Choice(*by_arm, basis, arms.arm_of(slot), slot)

    def add_patient(self, new: Patients) -> None:
        """One patient, who may have another arm in each trial of the batch."""
        if self.evidence:
            self.evidence.add_patient(new)
        is_in_stage = new.stage[0] == self.stage
        arms = self.without(new.unavailable[0] if is_in_stage else 0)
        if is_in_stage and new.is_counted[0]:
            arms.add_patient(new)
        if arms.history.blocks and self._takes_place(new)[0]:
            arms.history.blocks.add(*self._places(arms, new))

    def add_response(self, patient: Patients, visit: str, in_current_cohort: bool) -> None:
        """As `History.add_response`. No rule that has slots looks at responses."""
        if self._is_choosy and not patient.has_known_arms[0]:
            return
        index = self.model.visit_names.index(visit)
        if self.evidence:
            self.evidence.add_response(patient, index)
        if patient.stage[0] == self.stage:
            arms = self.without(patient.unavailable[0])
            slot = arms.slot_of(patient.arm)
            arms.history.add_response(
                patient.x, slot, patient.scores, index, in_current_cohort=in_current_cohort
            )

    def add_many(self, patients: Patients) -> None:
        """Fill an empty batch of one."""
        if self._is_choosy:
            scores = np.where(patients.has_known_arms, patients.scores, np.nan)
            patients = patients._replace(scores=scores)
        if self.evidence:
            self.evidence.add_many(patients)
        is_in_stage = patients.stage == self.stage
        lacking = np.where(is_in_stage, patients.unavailable & self._open_bits, 0)
        for unavailable in np.unique(lacking).tolist():
            arms, is_own = self.without(unavailable), lacking == unavailable
            arms.add_many(chosen(patients, is_own & is_in_stage & patients.is_counted))
            if arms.history.blocks:
                some = chosen(patients, is_own & self._takes_place(patients))
                arms.history.blocks.add_many(*self._places(arms, some))

    def _takes_place(self, patients: Patients) -> Bools:
        """Which allocations hold a place in a block.

        From engine 2 a place, once drawn, stays used in the stratum as randomized, so that no site
        can bring one back. Engine 1 charges whoever is in the design, where they are now.
        """
        if self.stages.engine == 1:
            return patients.is_counted
        return ~np.isnan(patients.draw) & (patients.version >= self.stages.blocks_since)

    def _places(self, arms: ArmSet, patients: Patients) -> tuple[Floats, Ints, Floats]:
        """The covariates, slots and draws with which they are charged to their blocks."""
        at = patients.x if self.stages.engine == 1 else patients.randomized_x
        return at, arms.slot_of(patients.arm), np.nan_to_num(patients.draw)


def _for_slots(rule: Rule, slots: int, arms: int) -> Rule:
    """The default power of `atkinson` gives the arms the balance that equal arms would have."""
    coin = rule.coin
    if isinstance(coin, rules.AtkinsonCoin) and coin.power is None:
        coin = coin.model_copy(update={"power": (slots - 1) / (arms - 1)})
    return rule.model_copy(update={"coin": coin, "target": rules.FixedTarget(type="fixed")})


def chosen(patients: Patients, is_wanted: Bools) -> Patients:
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
        case rules.TrackingCoin():
            assert history.excess is not None
            return coins.tracking(p, history.excess.at(history.columns(x)), coin.strength), None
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
