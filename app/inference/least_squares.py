"""Differences between arms in a continuous response."""

from collections.abc import Sequence

import numpy as np

from app.engine.arrays import Floats
from app.inference.contrasts import Contrasts, contrast_matrix, is_estimable
from app.inference.repeated_measures import DF_PER_EARLIER_VISIT, with_earlier_visits
from app.inference.trials import Pair, Trials


class LeastSquares:
    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self.fit = trials.regression.fit(trials.arm, trials.model.arms)

    def classical(self, pairs: Sequence[Pair], level: float) -> Contrasts:
        """Right if all patients have the same variance, and the assumed correlation."""
        _, estimate, variance = self._contrasts(pairs)
        return Contrasts.wald(estimate, variance, level, self.fit.df.astype(np.float64))

    def robust(self, pairs: Sequence[Pair], level: float) -> tuple[Contrasts, Floats]:
        """Right whatever the variances and correlation. Also gives the covariance, (B, m, m)."""
        contrasts, estimate, classical = self._contrasts(pairs)
        trials = self._trials
        covariance, df = trials.regression.robust_covariance(trials.arm, self.fit, contrasts)
        if trials.has_gaps and (self.fit.df >= DF_PER_EARLIER_VISIT).any():
            shift, covariance = with_earlier_visits(trials, contrasts)
            estimate = estimate + shift
        variance = np.einsum("bjj->jb", covariance)
        is_real = (classical > 0) & (variance > 1e-20 * classical)  # And not rounding error
        return Contrasts.wald(estimate, variance * is_real, level, df.T), covariance

    def _contrasts(self, pairs: Sequence[Pair]) -> tuple[Floats, Floats, Floats]:
        """The contrasts, (m, t), and their estimates and classical variances, (m, B)."""
        fit, contrasts = self.fit, contrast_matrix(pairs, self._trials.model.arms)
        estimate = np.where(is_estimable(contrasts, fit.space), contrasts @ fit.effects.T, np.nan)
        variance = np.einsum("mj,bjk,mk->mb", contrasts, fit.covariance, contrasts) * fit.variance
        return contrasts, estimate, variance
