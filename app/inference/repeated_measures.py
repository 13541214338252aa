"""The differences between arms at one visit, with the help of the visits before it.

Each visit in turn is regressed on the usual columns and on the earlier visits' residuals. If
patients who leave do not come back, that is the maximum likelihood fit of a repeated-measures model
with an unstructured covariance and its own effects at each visit (Anderson, 1957, JASA 52:200).
With nothing missing it is least squares at that visit, with the same errors.
"""

from dataclasses import replace

import numpy as np

from app.engine.arrays import Floats, divide
from app.inference.regression import inverse_root
from app.inference.trials import Trials

DF_PER_EARLIER_VISIT = 10  # With too few for all the earlier visits, the latest are used.


class _Visit:
    """One visit's regression. `earlier` has a column of residuals for each visit before it."""

    def __init__(self, trials: Trials, earlier: Floats) -> None:
        self._regression, self._arm = trials.regression, trials.arm
        self._fit = fit = self._regression.fit(trials.arm, trials.model.arms)
        self._is_seen = trials.has_response.T[..., None]
        self.arm_weights, leverage = self._regression.weights_and_leverage(trials.arm, fit)
        is_used = np.arange(earlier.shape[2], 0, -1) * DF_PER_EARLIER_VISIT <= fit.df[:, None, None]
        self.earlier = earlier * self._is_seen * is_used
        unexplained = self._regression.residuals_of(self.earlier, trials.arm, fit)
        root = inverse_root(unexplained.mT @ unexplained)
        self._slope_weights = unexplained @ root @ root
        plain = self._regression.residuals(trials.arm, fit).T * self._is_seen
        self.slopes = self._slope_weights.mT @ plain
        innovations = plain - unexplained @ self.slopes
        self.innovations = innovations * inverse_root(1 - leverage[..., None, None])[..., 0]  # HC2
        # In units of their length, so that one threshold tells what is collinear.
        self.unit = divide(1.0, np.sqrt(fit.unexplained))[:, None, None]
        self.residuals = (innovations + self.earlier @ self.slopes) * self.unit

    def fitted(self, columns: Floats) -> Floats:
        left = self._regression.residuals_of(columns, self._arm, self._fit)
        return columns * self._is_seen - left

    def adjusted(self, weights: Floats) -> Floats:
        """What least squares' weights on the responses become once `earlier` is in the model."""
        return weights - self._slope_weights @ (self.earlier.mT @ weights)


def with_earlier_visits(trials: Trials, contrasts: Floats) -> tuple[Floats, Floats]:
    """What they add to least squares' m contrasts, (m, B), and the robust covariance, (B, m, m)."""
    visits, residuals = [], np.zeros((*trials.arm.T.shape, 0))
    for each in [*(replace(trials, responses=y[None]) for y in trials.earlier), trials]:
        visits.append(_Visit(each, residuals))
        residuals = np.concatenate([residuals, visits[-1].residuals], axis=2)
    plain = visits[-1].arm_weights @ contrasts.T
    shift = -(plain * (visits[-1].earlier @ visits[-1].slopes)).sum(axis=1).T

    # An error in an earlier visit's fit moves its residuals, and through them each later fit.
    influence, pulls = np.zeros_like(plain), np.zeros((len(visits), *plain.shape))
    for j, visit in reversed(list(enumerate(visits))):
        own = plain if visit is visits[-1] else visit.fitted(pulls[j] * visit.unit)
        weights = visit.adjusted(own)
        influence += weights * visit.innovations
        pulls[:j] += visit.slopes.transpose(1, 0, 2)[..., None] * weights
    return shift, influence.mT @ influence
