"""Coins: each turns the target p into weights to which the patient's probabilities are ∝.

All arrays are (t, B), except that p may be (t, 1). `random` and `stratified_random` are p itself.
"""

import numpy as np

from app.engine.arrays import Bools, Counts, Floats, divide, dot, largest, narrowed

_ROUNDING = 1e-12


def deterministic(d: Floats) -> Floats:
    """1 for the largest d, shared between ties."""
    return largest(d).astype(np.float64)


def atkinson(p: Floats, d: Floats, power: float) -> Floats:
    """p_j d_j^power (Atkinson, 1982, Biometrika 69:61; the power is from Smith, 1984)."""
    return p * d if power == 1 else p * divide(d, d.max(axis=0)) ** power


def bayes(p: Floats, d: Floats, gamma: float) -> Floats:
    """p_j (1 + d_j)^(1/γ) (Atkinson and Biswas, 2005, Biometrics 61:118)."""
    return _from_logs(_log(p) + np.log1p(d) / gamma)


def efron(p: Floats, d: Floats, bias: float) -> Floats:
    """p_j, times bias/(1 − bias) for the arms with the largest d (Efron, 1971)."""
    return _favour(p, largest(d), bias)


def minimization(p: Floats, best: Bools, bias: float) -> Floats:
    """p_j, times bias/(1 − bias) for the `best` arms, those with the least imbalance."""
    return _favour(p, best, bias)


def minimization_by_chance(best: Bools, chance: float) -> Floats:
    """One of the `best` arms, taken at random, gets `chance`, and the others share the rest."""
    rest = (1 - chance) / (len(best) - 1)
    weights: Floats = rest + best * ((chance - rest) / best.sum(axis=0))
    return weights


def least_imbalance(p: Floats, counts: Counts, weights: Floats) -> Bools:
    """The arms that minimization favours (Pocock and Simon, 1975, Biometrics 31:103).

    `counts`, (t, k, B), are the patients on each arm at the new patient's level of each
    covariate. Arm j's imbalance: add the patient to j, take the range over arms of count/p for
    each covariate, and sum with `weights`, (k, 1). An arm whose target is nil takes no part.
    """
    is_wanted = p > 1e-100
    per_patient = np.where(is_wanted, 1 / np.maximum(p, 1e-100), np.nan)
    # For speed alone: whole numbers are worked in a type just wide enough for any imbalance.
    most = (float(counts.max()) + 1) * per_patient.max() * max(weights.sum(), 1)
    per_patient, weights = narrowed(per_patient, most), narrowed(weights, most)
    scaled = counts * per_patient[:, None]
    imbalance = np.empty((len(counts), counts.shape[2]))
    for j in range(len(counts)):
        with_patient = scaled.copy()
        with_patient[j] += per_patient[j]
        imbalance[j] = dot(weights, np.fmax.reduce(with_patient) - np.fmin.reduce(with_patient))
    return largest(np.where(is_wanted, 0.0, -np.inf) - imbalance)


def doubly_adaptive(p: Floats, counts: Floats, nu: float) -> Floats:
    """p_j (p_j / r_j)^ν for shares r so far; p_j while an arm is empty (Hu and Zhang, 2004)."""
    shares = divide(counts, counts.sum(axis=0))
    pulled = _from_logs((1 + nu) * _log(p) - nu * np.log(shares + (counts == 0)))
    return pulled if counts.all() else np.where(counts.all(axis=0), pulled, p)


def tracking(p: Floats, excess: Floats, strength: float) -> Floats:
    """p − u, for u = strength·excess, with u shortened so that no arm loses or gains over 0.9 p_j.

    `excess` is b_j′S⁻x: the share by which arm j is ahead of its targets, among patients like x.
    """
    u = strength * np.where(np.abs(excess) > _ROUNDING, excess, 0.0)
    room = divide(0.9 * p, np.abs(u), otherwise=1.0).min(axis=0)
    weights: Floats = np.maximum(p - u * np.minimum(room, 1.0), 0.0)
    return weights


def blocks(p: Floats, places: Floats) -> Floats:
    """The places left in the stratum's block. A block about to open has them in the ratio p."""
    weights: Floats = places + p * (places.max(axis=0) == 0)
    return weights


def big_stick(counts: Floats, limit: int) -> Floats:
    """1 for each arm that leads the smallest by less than `limit` (Soares and Wu, 1983)."""
    is_allowed: Bools = counts - counts.min(axis=0) < limit
    return is_allowed.astype(np.float64)


def _favour(p: Floats, preferred: Bools, bias: float) -> Floats:
    """p_j times bias for the preferred arms, and times 1 − bias for the others."""
    return p * (1 - bias + preferred * (2 * bias - 1))


def _log(p: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(p)


def _from_logs(logs: Floats) -> Floats:
    """exp(logs), scaled so that it cannot overflow: 1/γ is 1,000 in published designs."""
    weights: Floats = np.exp(logs - logs.max(axis=0))
    return weights
