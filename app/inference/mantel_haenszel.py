"""Mantel and Haenszel's comparisons of a yes/no outcome, which hold however small the strata."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from app.engine.arrays import Floats, divide
from app.inference.contrasts import Contrasts
from app.inference.trials import Pair, Trials


class MantelHaenszel:
    """In a stratum, x₁ of n₁ patients on the arm had the event, and x₀ of n₀ on the other."""

    def __init__(self, trials: Trials, pairs: Sequence[Pair]) -> None:
        names, stratum = np.unique(trials.strata, return_inverse=True)
        shape = len(names), trials.model.arms, trials.count
        cell = np.ravel_multi_index((stratum, trials.arm, np.arange(trials.count)), shape).ravel()
        n, x = (
            np.bincount(cell, counted.ravel(), math.prod(shape)).astype(np.float64).reshape(shape)
            for counted in (trials.has_response, trials.responses[0] == 1)
        )
        arm, versus = np.transpose(pairs)
        # Each is (strata, m, B).
        self._tables = x[:, arm], n[:, arm], x[:, versus], n[:, versus]
        self._size = np.maximum(n[:, arm] + n[:, versus], 1)

    @property
    def balance(self) -> Floats:
        """The share of each comparison's information that lies within the strata, (m, B).

        It is about 1 unless the strata are small, or differ in their ratio of the two arms.
        """
        _, n1, _, n0 = self._tables
        n1_all, n0_all = n1.sum(axis=0), n0.sum(axis=0)
        return divide(self._sum(n1 * n0) * (n1_all + n0_all), n1_all * n0_all, 1.0)

    def differences(self, level: float) -> Contrasts:
        """The risk difference, with the Cochran–Mantel–Haenszel test and Sato's standard error.

        The interval is Klingenberg's (2014, Statistics in Medicine 33:2968).
        """
        (x1, n1, x0, n0), size = self._tables, self._size
        weight = _positive(self._sum(n1 * n0))
        excess = self._sum(x1 * n0 - x0 * n1)
        d = excess / weight
        p = self._sum((n1**2 * x0 - n0**2 * x1 + n1 * n0 * (n0 - n1) / 2) / size)
        q = self._sum(x1 * (n0 - x0) + x0 * (n1 - x1)) / 2
        c = scipy.special.ndtri((1 + level) / 2) ** 2
        middle = d + c * p / (2 * weight**2)
        reach = np.sqrt(_positive(middle**2 - d**2 + c * q / weight**2))
        events = x1 + x0
        null_variance = self._sum(divide(n1 * n0 * events * (size - events), size * (size - 1)))
        z = excess / np.sqrt(_positive(null_variance))
        return Contrasts(
            estimate=d,
            standard_error=np.sqrt(_positive(d * p + q)) / weight,
            statistic=z,
            df=np.full_like(z, np.inf),
            p_value=2 * scipy.special.ndtr(-np.abs(z)),
            lower=np.where(np.isnan(z), np.nan, middle - reach),
            upper=np.where(np.isnan(z), np.nan, middle + reach),
        ).of_risks()

    def risk_ratios(self, level: float) -> Contrasts:
        """With Greenland and Robins's variance (1985, Biometrics 41:55)."""
        (x1, n1, x0, n0), size = self._tables, self._size
        r, s = _positive(self._sum(x1 * n0)), _positive(self._sum(x0 * n1))
        variance = self._sum(n1 * n0 * (x1 + x0) / size - x1 * x0) / (r * s)
        return self._ratios(r / s, variance, level)

    def odds_ratios(self, level: float) -> Contrasts:
        """With Robins, Breslow and Greenland's variance (1986, Biometrics 42:311)."""
        (x1, n1, x0, n0), size = self._tables, self._size
        favouring, opposing = x1 * (n0 - x0), x0 * (n1 - x1)
        p = (x1 + n0 - x0) / size
        r, s = _positive(self._sum(favouring)), _positive(self._sum(opposing))
        variance = self._sum(p * favouring) / r**2 + self._sum((1 - p) * opposing) / s**2
        variance += self._sum(p * opposing + (1 - p) * favouring) / (r * s)
        return self._ratios(r / s, variance / 2, level)

    def _ratios(self, ratio: Floats, log_variance: Floats, level: float) -> Contrasts:
        """One test serves the difference and both ratios."""
        found = Contrasts.wald(np.log(ratio), log_variance, level, np.inf).exponentiated()
        p_value = np.where(np.isnan(ratio), np.nan, self.differences(level).p_value)
        return replace(found, p_value=p_value)

    def _sum(self, values: Floats) -> Floats:
        """Σ values/N over the strata."""
        total: Floats = (values / self._size).sum(axis=0)
        return total


def _positive(values: Floats) -> Floats:
    """NaN in place of a value that is zero but for rounding error, or less."""
    return np.where(values > 1e-14, values, np.nan)
