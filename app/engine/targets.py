"""Targets: the share p_j of patients wanted on each arm, and the estimates that they follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import scipy

from app.engine import best_arm
from app.engine.arrays import TIE, Bools, Counts, Floats, count_true, divide
from app.engine.history import History
from app.engine.information import Information, Vector
from app.protocol.rules import (
    FixedTarget,
    LinkTarget,
    NeymanTarget,
    RankedTarget,
    RsihrTarget,
    ThompsonTarget,
)


@dataclass(frozen=True)
class Effects:
    """Least-squares arm effects on the scale of the scores (transformed; more is better)."""

    values: Floats  # (t, B): α̂_j − α̂_1, or zeros where not estimable
    estimable: Bools  # (B,): whether every difference between arms is
    scale: Floats  # (B,): the size of a score, against which a difference is rounding error


@cache
def difference(arms: int, arm: int, versus: int) -> Vector:
    column = np.eye(arms)[arm] - np.eye(arms)[versus]
    column.flags.writeable = False
    return Vector(column[:, None])


def estimate(responses: Information, among: Sequence[int] | None = None) -> Effects:
    """α̂ from information whose last column is the score, for all arms or `among` some.

    Eliminating the other columns from a contrast c leaves −c′β̂ in the score's place.
    """
    arms = len(responses.counts)
    first, *others = range(arms) if among is None else among
    contrasts = [difference(arms, j, first) for j in others]
    responses = responses.without_collinear()
    estimable = responses.leading(len(responses.pivots) - 1).spans(contrasts)
    values = np.zeros((len(contrasts) + 1, len(estimable)))
    for j, arm in enumerate(others, start=1):
        values[j] -= responses.eliminate(responses.means[first] - responses.means[arm])[-1]
    values[:, ~estimable] = 0
    (squares,) = responses.sums_of_squares(slice(-1, None))
    scale = np.sqrt(divide(squares, responses.counts.sum(axis=0)))
    return Effects(values, estimable, scale)


@dataclass(frozen=True)
class Shares:
    """A target's value in each trial. B is 1 where all trials have the same."""

    p: Floats  # (t, B)
    # l_j = ±p_j, (t, B); None for a fixed, equal target, whose contrasts are all the differences.
    signed: Floats | None


def current(history: History, among: Sequence[int] | None = None) -> Shares:
    """The rule's target, given the responses so far; over all arms or `among` some."""
    target, design = history.rule.target, history.model.design
    arms = list(range(history.model.arms) if among is None else among)
    if isinstance(target, FixedTarget):
        return fixed(target, len(arms))
    assert history.responses is not None
    match target:
        case RankedTarget():
            return ranked(target, estimate(history.responses, among), history.n)
        case LinkTarget():
            return link(target, estimate(history.responses, among))
        case RsihrTarget():
            return rsihr(target, _success_rates(history)[arms])
        case NeymanTarget():
            return neyman(target, _deviations(history)[arms])
        case ThompsonTarget():
            is_control = np.array([design.arms[j] == design.control_arm for j in arms])
            return thompson(target, chances_of_best(history, arms), is_control)


def fixed(target: FixedTarget, arms: int) -> Shares:
    """p_j ∝ ratio_j."""
    return _fixed(tuple(target.shares(arms)))


def ranked(target: RankedTarget, effects: Effects, n: int) -> Shares:
    """The arm ranked k-th gets the k-th proportion; tied arms share the mean of theirs.

    Neighbours in rank closer than tolerance/√n are tied. Effects that are not estimable are all
    zero, so they tie and the target is equal.
    """
    tolerance = target.tolerance / np.sqrt(np.maximum(n, 1)) * (1 - TIE)
    ahead, tied = _ranks_and_ties(effects.values, np.maximum(TIE * effects.scale, tolerance))
    table = _mean_proportions(tuple(target.proportions))
    p = floored(table.take(ahead * np.int16(table.shape[1]) + count_true(tied)), target.floor)
    return Shares(p, _signs(ahead, tied) * p)


def link(target: LinkTarget, effects: Effects) -> Shares:
    """p_j ∝ Φ(2(α̂_j − mean α̂)/T), which for two arms is Φ(Δ̂/T)."""
    p = scipy.special.ndtr(2 * (effects.values - effects.values.mean(axis=0)) / target.scale)
    p = floored(p / p.sum(axis=0), target.floor)
    return Shares(p, _signed(p, effects.values, effects.scale))


def rsihr(target: RsihrTarget, success_rates: Floats) -> Shares:
    """p_j ∝ √(success rate) (Rosenberger and others, 2001, Biometrics 57:909)."""
    return _in_proportion(np.sqrt(success_rates), target.floor)


def neyman(target: NeymanTarget, deviations: Floats) -> Shares:
    """p_j ∝ σ_j (Neyman, 1934), or equal while any is zero."""
    return _in_proportion(np.where(deviations.all(axis=0), deviations, 1.0), target.floor)


def thompson(target: ThompsonTarget, chances: Floats, is_control: Bools) -> Shares:
    """p_j ∝ P(j is best)^power (Thall and Wathen, 2007, European Journal of Cancer 43:859).

    With a `control_share`, that holds among the other arms, for the share that is left.
    """
    weights = chances**target.power
    if target.control_share is None:
        return _in_proportion(weights, target.floor)
    rest, others = 1 - target.control_share, weights[~is_control]
    p = np.full(weights.shape, target.control_share)
    p[~is_control] = rest * floored(others / others.sum(0), target.floor and target.floor / rest)
    return by_size(p)


def chances_of_best(history: History, among: list[int]) -> Floats:
    """(t, B). A yes/no response has uniform priors. Any other has equal chances until σ̂ exists."""
    assert history.responses is not None
    counts = history.responses.counts[among]
    if history.model.design.outcome.is_binary:
        successes = _successes(history)[among]
        return best_arm.of_rates(successes, counts - successes)
    effects, fit = estimate(history.responses, among), history.responses.without_collinear()
    rank = (fit.counts > 0).sum(axis=0) + (fit.pivots[:-1] > 0).sum(axis=0)
    variance = divide(fit.pivots[-1], np.maximum(fit.counts.sum(axis=0) - rank, 0))
    is_known = effects.estimable & (variance > 0)
    errors = np.where(is_known, np.sqrt(divide(variance, counts)), 1.0)
    return np.where(is_known, best_arm.of_means(effects.values, errors), 1 / len(among))


def scaled(shares: Shares, places: Sequence[int]) -> Shares:
    """For some of the arms. They share equally if the target gave none of them anything."""
    p = shares.p[list(places)]
    return _in_proportion(np.where(p.any(axis=0), p, 1.0), None)


def by_size(p: Floats) -> Shares:
    """Shares that are ranked by their own size."""
    return Shares(p, _signed(p, p, p.max(axis=0)))


def _in_proportion(weights: Floats, floor: float | None) -> Shares:
    p = floored(weights / weights.sum(axis=0), floor)
    return Shares(p, _signed(p, weights, weights.max(axis=0)))


def _successes(history: History) -> Floats:
    """Each arm's good outcomes. The scores are 0 and the response's sign."""
    assert history.responses is not None
    rates = history.responses.means[:, -1] + (history.model.design.outcome.sign < 0)
    # For expected ranges, scores are moved by arm effects, and a rate can then be out of range.
    successes: Floats = np.rint(history.responses.counts * rates.clip(0, 1))
    return successes


def _success_rates(history: History) -> Floats:
    """(s_j + ½)/(m_j + 1), for s_j good outcomes in m_j responses."""
    assert history.responses is not None
    rates: Floats = (_successes(history) + 0.5) / (history.responses.counts + 1)
    return rates


def _deviations(history: History) -> Floats:
    """Each arm's sample standard deviation, which is 0 until it has two scores that differ."""
    if history.model.design.outcome.is_binary:
        rates = _success_rates(history)
        return np.sqrt(rates * (1 - rates))
    assert history.spread is not None
    counts, means, squares = history.spread.arrays
    deviations = np.sqrt(divide(squares, np.maximum(counts - 1, 0)))
    return np.where(deviations > TIE * np.abs(means), deviations, 0.0)


def floored(p: Floats, floor: float | None) -> Floats:
    """Raise any share below `floor` to it, scale the others to fit, and repeat until none is."""
    if floor is None:
        return p
    is_held = np.zeros(p.shape, dtype=np.bool_)
    for _ in range(len(p) - 1):
        is_held |= p < floor
        free = p * ~is_held
        p = np.where(
            is_held, floor, free * divide(1 - floor * is_held.sum(axis=0), free.sum(axis=0))
        )
    return p


@lru_cache(maxsize=256)
def _fixed(shares: tuple[float, ...]) -> Shares:
    p = np.array(shares)[:, None]
    p.flags.writeable = False
    ahead, tied = _ranks_and_ties(p, TIE * p.max(axis=0))
    return Shares(p, None if tied.all() else _signs(ahead, tied) * p)


@lru_cache(maxsize=256)
def _mean_proportions(proportions: tuple[float, ...]) -> Floats:
    """At [a, m], the mean proportion of the m ranks that follow the first a."""
    arms = len(proportions)
    table = np.zeros((arms, arms + 1))
    for first in range(arms):
        for count in range(1, arms - first + 1):
            table[first, count] = np.mean(proportions[first : first + count])
    return table


def _signed(p: Floats, values: Floats, scale: Floats) -> Floats:
    """±p, for arms ranked by `values`, of which `scale` is the size."""
    return _signs(*_ranks_and_ties(values, TIE * scale)) * p


def _ranks_and_ties(values: Floats, margin: Floats) -> tuple[Counts, Bools]:
    """How many arms are clearly ahead of each, (t, B), and which pairs are tied, (t, t, B)."""
    leads = values[:, None] - values[None, :] > margin
    tied = ~(leads | leads.swapaxes(0, 1))
    if len(values) > 2:
        for via in range(len(values)):  # A tie with a tied neighbour is a tie.
            tied |= tied[:, via, None] & tied[None, via]
    return count_true(leads & ~tied), tied


def _signs(ahead: Counts, tied: Bools) -> Floats:
    """+1 for the best arm, then alternating by rank, with ties in protocol order."""
    rank = ahead.copy()
    for j in range(1, len(rank)):
        rank[j] += count_true(tied[:j, j])
    return (1 - 2 * (rank & 1)).astype(np.float64)
