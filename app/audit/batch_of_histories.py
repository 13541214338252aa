"""Puts many patients of one trial to its rule at once, each with the history that they met.

The rule is the engine's own, run on a batch. A batch has one n, though, and its sums are rounded
otherwise than the service's were. So the rule is asked twice: with the least n, and with the
greatest n and every sum slightly disturbed. An answer counts only if it is the same both times.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from app.engine.allocator import Allocator, Choice, Patients
from app.engine.arrays import Bools, Floats, Ints, indicators
from app.engine.information import Information
from app.engine.running_sums import Prefixes, chosen, earlier_in_group, factors
from app.engine.tallies import Blocks
from app.protocol.rules import StratifiedCoin

# Some thousands of times the rounding of one operation.
_DISTURBANCE = 1e-12
# A column is nearly collinear if this is the share of its sum of squares that is its own.
_NEARLY_COLLINEAR = (1e-22, 1e-6)


class Arrivals(NamedTuple):
    """Responses, in the order in which they came."""

    patients: Patients  # As each stood once the response was in
    visit: Ints
    before: Ints  # For each new patient, how many of these responses had come


class Answers(NamedTuple):
    choices: tuple[Choice, Choice]
    is_well_conditioned: Bools


@dataclass(frozen=True)
class _Tally:
    """Stands in for a tally, with the counts that each patient met."""

    counts: Floats
    weights: Floats | None = None

    def at(self, _: Floats) -> Floats:
        return self.counts.copy()


def can_batch(allocator: Allocator) -> bool:
    """Cohorts and an unweighted centre depend on n at each step, and 0.1.0's factor on each row."""
    rule, is_latest = allocator.rule, type(allocator.history.design) is Information
    is_plain = not rule.cohort_size and rule.period_centre == "weighted"
    return is_latest and is_plain and allocator.all_stages is None


def advance(allocator: Allocator, new: Patients, slot: Ints, arrivals: Arrivals) -> Answers:
    """Add patients of the present stage, and responses, to a batch of one that is not empty.

    Gives the rule's choice for each patient, by their draw.
    """
    history, count = allocator.history, len(slot)
    ones, draw = np.ones(count), np.nan_to_num(new.draw)
    design = factors(history.design, slot, history.columns(new.x), ones, ones)
    met = Prefixes(history, chosen(design, np.arange(count)))
    history.design = chosen(design, np.array([count]))
    if history.responses:
        responses = _responses(allocator, arrivals)
        met.responses = chosen(responses, arrivals.before)
        history.responses = chosen(responses, np.array([len(arrivals.visit)]))
    vars(met).update(_tallies(allocator, new, slot))
    history.n += count
    if history.rule.regularization != "off":  # The rule then names all who might have been.
        met.rule = history.rule.model_copy(update={"regularize": "always"})

    disturbed = Prefixes(met, _disturbed(met.design))
    disturbed.responses = met.responses and _disturbed(met.responses)
    disturbed.n = history.n
    first, second = copy.copy(allocator), copy.copy(allocator)
    first.history, second.history = met, disturbed
    is_sound = _is_well_conditioned(met.design)
    if met.responses:
        is_sound &= _is_well_conditioned(met.responses)
    return Answers((first.choose(new.x, draw), second.choose(new.x, draw)), is_sound)


def _responses(allocator: Allocator, arrivals: Arrivals) -> Information:
    history, patients = allocator.history, arrivals.patients
    assert history.responses is not None
    z, count = history.columns(patients.x), len(arrivals.visit)
    rows = np.empty((len(history.responses.pivots), count))
    weight, lead = np.empty(count), np.empty(count)
    for visit in np.unique(arrivals.visit).tolist():
        which = np.flatnonzero(arrivals.visit == visit)
        scores = patients.scores[:, which]
        earlier = ~np.isnan(scores)
        earlier[visit] = False
        news = history.model.visits.innovation(visit, earlier)
        rows[:, which] = news.row(z[:, which], scores)
        weight[which], lead[which] = news.weight, news.lead
    arm = np.searchsorted(allocator.open, patients.arm)
    return factors(history.responses, arm, rows, weight, lead)


def _tallies(allocator: Allocator, new: Patients, slot: Ints) -> dict[str, Any]:
    history, model, coin = allocator.history, allocator.history.model, allocator.rule.coin
    on_slot = indicators(slot, model.arms)
    if margins := history.margins:
        since = [earlier_in_group(on_slot, level) for level in model.levels(new.x)]
        counts = margins.at(new.x) + np.stack(since, axis=1)
        margins.add_many(new.x, slot)
        return {"margins": _Tally(counts, margins.weights)}
    if not isinstance(coin, StratifiedCoin):
        return {}
    stratum = model.stratum(new.x, model.design.strata(coin))
    if strata := history.strata:
        counts = strata.at(new.x) + earlier_in_group(on_slot, stratum)
        strata.add(new.x, slot)
        return {"strata": _Tally(counts)}
    if history.blocks:
        return {"blocks": _Tally(_places(allocator, history.blocks, new, stratum))}
    return {}


def _places(allocator: Allocator, blocks: Blocks, new: Patients, stratum: Ints) -> Floats:
    """Blocks are not sums, so the strata go side by side, each taking one patient in a turn."""
    takes_place = allocator.takes_place(new.is_counted, ~np.isnan(new.draw), new.version)
    turn = earlier_in_group(np.ones(len(stratum)), stratum).astype(np.intp)
    order, draw = np.argsort(turn, kind="stable"), np.nan_to_num(new.draw)
    places = np.empty((len(allocator.owners), len(stratum)))
    for which in np.split(order, np.cumsum(np.bincount(turn))[:-1]):
        places[:, which] = blocks.at(new.x[:, which])
        taking = which[takes_place[which]]
        x = new.x[:, taking]
        allocator.add_place(x, x, new.arm[taking], draw[taking])
    return places


def _disturbed(factor: Information) -> Information:
    rng = np.random.default_rng(0)
    means, pivots, upper = (
        array * (1 + _DISTURBANCE * rng.uniform(-1, 1, (*array.shape[:-1], 1)))
        for array in factor.arrays[1:]
    )
    return Information(factor.counts, means, pivots, upper)


def _is_well_conditioned(factor: Information) -> Bools:
    low, high = (share * factor.sums_of_squares() for share in _NEARLY_COLLINEAR)
    is_clear: Bools = np.logical_and.reduce((factor.pivots <= low) | (factor.pivots >= high))
    return is_clear
