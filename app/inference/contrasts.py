"""Estimates with their tests and intervals, whichever method made them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from app.engine.arrays import Bools, Floats, divide
from app.inference.trials import Pair


@dataclass(frozen=True)
class Contrasts:
    """m pairs of arms in each of B trials. Each array is (m, B), and NaN where it is not known."""

    estimate: Floats
    standard_error: Floats
    statistic: Floats
    df: Floats  # Infinite for a normal statistic
    p_value: Floats  # Two-sided
    lower: Floats
    upper: Floats

    @classmethod
    def unknown(cls, pairs: int, trials: int) -> Self:
        return cls(*np.full((7, pairs, trials), np.nan))

    @classmethod
    def wald(cls, estimate: Floats, variance: Floats, level: float, df: Floats | float) -> Self:
        """The t test and its interval. There is none unless the variance and df are positive."""
        has_test = (variance > 0) & (df > 0) & ~np.isnan(estimate)
        error, df = np.sqrt(np.where(has_test, variance, np.nan)), np.where(has_test, df, np.nan)
        t, reach = divide(estimate, error), scipy.special.stdtrit(df, (1 + level) / 2) * error
        p_value = 2 * scipy.special.stdtr(df, -np.abs(t))
        return cls(estimate, error, t, df, p_value, estimate - reach, estimate + reach)

    def of_risks(self) -> Self:
        """A difference of two risks lies between −1 and 1."""
        return replace(self, lower=self.lower.clip(-1, 1), upper=self.upper.clip(-1, 1))

    def exponentiated(self) -> Self:
        """Ratios, from their logarithms. An interval that would overflow is left out."""
        lower, upper = np.where(self.standard_error < 100, [self.lower, self.upper], np.nan)
        with np.errstate(over="ignore"):
            return replace(
                self, estimate=np.exp(self.estimate), lower=np.exp(lower), upper=np.exp(upper)
            )

    def put(self, pairs: Sequence[int], trials: Bools, part: "Contrasts") -> None:
        for name, values in vars(part).items():
            getattr(self, name)[np.ix_(np.array(pairs), np.flatnonzero(trials))] = values


def contrast_matrix(pairs: Sequence[Pair], arms: int) -> Floats:
    """(m, t): 1 for the arm, and −1 for the one with which it is compared."""
    unit = np.eye(arms)
    return np.array([unit[j] - unit[k] for j, k in pairs])


def is_estimable(contrasts: Floats, space: Floats) -> Bools:
    """(m, B), given each trial's projection on to what it can estimate, (B, t, t)."""
    is_kept: Bools = np.abs(contrasts @ space - contrasts).max(axis=2).T < 1e-6
    return is_kept
