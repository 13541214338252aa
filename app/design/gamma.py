"""Finds the γ at which the bayes coin has a stated loss or bias.

As γ grows, loss rises and bias falls. Every γ meets the same patients and draws, so the simulated
curve is smooth enough to bisect, on the scale of log γ.
"""

from collections.abc import Callable
from functools import cache

from app.design.settings import GammaSearch
from app.simulation.results import Result

_LOWEST, _HIGHEST = 1e-5, 100.0
_HALVINGS = 11  # The last bracket is under 1% wide.
RUNS = _HALVINGS + 2


def search(wanted: GammaSearch, simulate: Callable[[float], Result]) -> tuple[float, Result, bool]:
    """γ, its result, and whether it reaches the stated value, which it then does not exceed."""
    at = cache(simulate)

    def is_above(gamma: float) -> bool:
        """Whether the γ that is sought lies below this one."""
        if wanted.loss is not None:
            return (at(gamma).loss.mean or 0) > wanted.loss
        return (at(gamma).predictability.mean or 0) <= (wanted.bias or 0)

    low, high = _LOWEST, _HIGHEST
    if is_above(low):
        return low, at(low), False
    if not is_above(high):
        return high, at(high), False
    for _ in range(_HALVINGS):
        middle = float(f"{(low * high) ** 0.5:.3g}")
        low, high = (low, middle) if is_above(middle) else (middle, high)
    gamma = high if wanted.loss is None else low
    return gamma, at(gamma), True
