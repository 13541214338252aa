"""Loss and selection bias: what a rule costs in information, and gives away to a guesser."""

from itertools import combinations

import numpy as np

from app.engine.arrays import Floats, Ints, divide, largest
from app.engine.contrasts import contrasts, directions, period_variance
from app.engine.history import History
from app.engine.information import Information, Vector
from app.engine.targets import Shares, difference


def loss(history: History, shares: Shares) -> Floats:
    """Patients' worth of information lost to imbalance, (B,); NaN while not estimable.

    For one contrast it is n − 1/(a′M⁻a). For the s = t − 1 differences of an equal target it is
    n(1 − (|V*|/|A′M⁻A|)^(1/s)), where |V*| = t(t/n)^s at equal shares and perfect balance.
    """
    n, arms = history.n, history.model.arms
    design, a = history.design.without_collinear(), contrasts(history, shares)
    variances = _variances(design, a)
    if shares.signed is None:
        mean_variance = np.exp(np.log(variances).mean(axis=0))
        lost: Floats = n - arms ** (1 + 1 / len(a)) / mean_variance
    else:
        extra = period_variance(history, shares)
        lost = n - 1 / (variances[0] if extra is None else variances[0] + extra)
    return np.where(np.abs(lost) < 1e-12 * n, 0.0, lost)


def pair_losses(history: History) -> dict[tuple[int, int], Floats]:
    """n(1 − (1/n_j + 1/n_k)/(c′M⁻c)), (B,), for c the difference of each arm j and earlier arm k.

    It is what covariate imbalance costs that comparison. NaN while it is not estimable.
    """
    design, arms, found = history.design.without_collinear(), history.model.arms, {}
    for k, j in combinations(range(arms), 2):
        (variance,) = _variances(design, [difference(arms, j, k)])
        lost = history.n * (1 - divide(1.0, design.counts[[j, k]]).sum(axis=0) / variance)
        found[j, k] = np.where(np.abs(lost) < 1e-12 * history.n, 0.0, lost)
    return found


def _variances(design: Information, a: list[Vector]) -> list[Floats]:
    """Of each direction of A, (B,); NaN while A is not estimable."""
    estimable = design.spans(a)
    return [np.where(estimable, d.variance, np.nan) for d in directions(design, a)]


def nuisance_parameters(history: History, shares: Shares) -> int:
    """q = t + v − s, the loss that `random` tends to. Normalized loss is loss/q."""
    arms = history.model.arms
    return arms + history.model.width - (arms - 1 if shares.signed is None else 1)


def bias(probabilities: Floats) -> Floats:
    """2·max π − 1, (B,): the expected right minus wrong guesses of the likeliest arm."""
    top: Floats = probabilities.max(axis=0)
    return 2 * top - 1


def predictability(probabilities: Floats, target: Floats) -> Floats:
    """Σ|π_j − p_j| / (2(1 − Σp_j²)), (B,): on average 0 for `random` and 1 if deterministic.

    A target that gives one arm everything leaves nothing to guess, and counts as 1.
    """
    doubt = 2 * (1 - (target * target).sum(axis=0))
    return divide(np.abs(probabilities - target).sum(axis=0), doubt * (doubt > 1e-9), otherwise=1.0)


def guess_score(probabilities: Floats, arm: Ints) -> Floats:
    """+1 if the likeliest arm was allocated, else −1, (B,); averaged over tied guesses."""
    guesses = largest(probabilities)
    score: Floats = 2 * guesses[arm, np.arange(len(arm))] / guesses.sum(axis=0) - 1
    return score
