"""Array types, and the arithmetic conventions that the engine shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
# Whole numbers in whatever type holds them. NumPy is several times as quick with a narrow one.
Counts = NDArray[Any]

# Two quantities that differ by less than this fraction of their size are tied.
TIE = 1e-9
# Up to this many, comparing a value with every cut is quicker than a binary search.
_FEW_CUTS = 100


def divide(top: Floats | float, bottom: Floats, otherwise: float = 0.0) -> Floats:
    """top / bottom, with `otherwise` wherever bottom is zero."""
    if bottom.all():
        return top / bottom
    zero = bottom == 0
    quotient: Floats = np.asarray(top / (bottom + zero))
    np.copyto(quotient, otherwise, where=zero)
    return quotient


def dot(left: Floats, right: Floats) -> Floats:
    """Each trial's inner product: (m, B) by (m, B) to (B,). Either B may be 1."""
    product: Floats = np.einsum("i...,i...->...", left, right)
    return product


def indicators(index: Ints, count: int, dtype: type = np.float64) -> Floats:
    """Indices (B,) as rows of zeros and ones (count, B)."""
    chosen: Bools = index == np.arange(count)[:, None]
    return chosen.astype(dtype)


def integer_type(most: int) -> np.dtype[Any]:
    """The narrowest type that holds every whole number from −most to most."""
    return np.min_scalar_type(-most - 1)


def narrowed(factor: Floats, most: float) -> Counts:
    """Whole numbers in the narrowest type that holds `most`; any others as they are.

    Products with the factor that stay within `most` are then the same, and much quicker.
    """
    is_whole = most < 2**31 and (factor == np.rint(factor)).all()
    return factor.astype(integer_type(int(most))) if is_whole else factor


def count_true(flags: Bools) -> Counts:
    """The sum over the first axis."""
    count: Counts = flags.view(np.int8).sum(axis=0, dtype=integer_type(len(flags)))
    return count


def band(values: Floats, cuts: Floats) -> Counts:
    """How many of the increasing `cuts` each of the values, (B,), exceeds."""
    if len(cuts) == 1:
        return (values > cuts).view(np.int8)
    if len(cuts) > _FEW_CUTS:
        return cuts.searchsorted(values)
    return count_true(values > cuts[:, None])


def largest(values: Floats) -> Bools:
    """Which entries of (m, B) are each trial's largest, ties included."""
    top = values.max(axis=0)
    tied: Bools = values >= top - TIE * np.abs(top)
    return tied
