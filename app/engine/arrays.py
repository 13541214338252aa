"""Array types, and the arithmetic conventions that the engine shares."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

# Two quantities that differ by less than this fraction of their size are tied.
TIE = 1e-9


def divide(top: Floats | float, bottom: Floats, otherwise: float = 0.0) -> Floats:
    """top / bottom, with `otherwise` wherever bottom is zero."""
    if bottom.all():
        return top / bottom
    zero = bottom == 0
    return np.where(zero, otherwise, top / (bottom + zero))


def dot(left: Floats, right: Floats) -> Floats:
    """Each trial's inner product: (m, B) by (m, B) to (B,). Either B may be 1."""
    product: Floats = np.einsum("i...,i...->...", left, right)
    return product


@cache
def indices(count: int) -> Ints:
    """0 to count − 1, as a column."""
    column = np.arange(count)[:, None]
    column.flags.writeable = False
    return column


def indicators(index: Ints, count: int) -> Floats:
    """Indices (B,) as rows of zeros and ones (count, B)."""
    chosen: Bools = index == indices(count)
    return chosen.astype(np.float64)


def largest(values: Floats) -> Bools:
    """Which entries of (m, B) are each trial's largest, ties included."""
    top = values.max(axis=0)
    tied: Bools = values >= top - TIE * np.abs(top)
    return tied
