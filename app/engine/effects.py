"""Least-squares estimates of the differences between arms, from the responses so far."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from app.engine.arrays import Bools, Floats, divide
from app.engine.information import Information, Vector


@dataclass(frozen=True)
class Effects:
    """Arm effects on the scale of the scores (transformed; more is better)."""

    values: Floats  # (t, B): α̂_j − α̂_1, or zeros where not estimable
    estimable: Bools  # (B,): whether every difference between arms is
    scale: Floats  # (B,): the size of a score, against which a difference is rounding error


def differences(arms: int) -> list[Vector]:
    """The t − 1 contrasts α_j − α_1."""
    return list(_differences(arms))


@cache
def _differences(arms: int) -> tuple[Vector, ...]:
    columns = np.eye(arms)[1:] - np.eye(arms)[0]
    columns.flags.writeable = False
    return tuple(Vector(column[:, None]) for column in columns)


def estimate(responses: Information) -> Effects:
    """α̂ from information whose last column is the score.

    Eliminating the other columns from a contrast c leaves −c′β̂ in the score's place.
    """
    responses = responses.without_collinear()
    contrasts = differences(len(responses.counts))
    estimable = responses.leading(len(responses.pivots) - 1).spans(contrasts)
    values = np.zeros_like(responses.counts)
    for j, contrast in enumerate(contrasts, start=1):
        values[j] -= responses.reduce(contrast)[-1] * estimable
    (squares,) = responses.sums_of_squares(slice(-1, None))
    return Effects(values, estimable, np.sqrt(divide(squares, responses.counts.sum(axis=0))))
