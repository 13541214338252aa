"""p values adjusted for comparing several arms with one control."""

import numpy as np
import scipy

from app.engine.arrays import Floats, divide
from app.inference.contrasts import Contrasts

# The trapezoid rule on normal scores, for the control's error and for the estimated scale.
_CONTROL, _SCALE = np.arange(0.1, 8, 0.2), np.arange(-8, 6.1, 0.5)
_MOST_SHARED = 0.98  # Beyond this the integrand is too steep for that grid.


def bonferroni(found: Contrasts) -> Floats:
    return np.minimum(len(found.p_value) * found.p_value, 1)


def dunnett(found: Contrasts, covariance: Floats) -> Floats:
    """The chance that any of the m statistics would be as large as each, with no effect: (m, B).

    The estimates, with covariance (B, m, m), share the control's error U, so that
    T_i = (λ_i U + √(1 − λ_i²) E_i)/S with S² = χ²/df (Dunnett, 1955, JASA 50:1096). The variance
    of that error is taken as their mean covariance. An arm with no test counts as independent.
    """
    has_test, count = ~np.isnan(found.p_value), len(found.p_value)
    is_pair = has_test.T[:, None] & has_test.T[..., None] & ~np.eye(count, dtype=np.bool_)
    common = divide(np.where(is_pair, covariance, 0).sum(axis=(1, 2)), 1.0 * is_pair.sum((1, 2)))
    shared = np.where(has_test, common / found.standard_error**2, 0).clip(0, _MOST_SHARED)
    shift, own = np.sqrt(shared)[..., None, None] * _CONTROL, np.sqrt(1 - shared)[..., None, None]
    weights = np.exp(-(_SCALE[:, None] ** 2 + _CONTROL**2) / 2)

    adjusted = np.empty_like(found.p_value)
    for j, (t, df) in enumerate(zip(np.abs(found.statistic), found.df, strict=True)):
        freedom = np.minimum(df, 1e9)[:, None]
        chi_square = 2 * scipy.special.gammaincinv(freedom / 2, scipy.special.ndtr(_SCALE))
        bound = (t[:, None] * np.sqrt(chi_square / freedom))[..., None]
        beyond = sum(scipy.special.ndtr((side * shift - bound) / own) for side in (1, -1))
        each = np.minimum(beyond, 1 - 1e-16)
        any_one = -np.expm1(np.log1p(-each).sum(axis=0))
        # As a multiple of the plain p value, so that the grid's error cancels in the far tail.
        top, bottom = ((chance * weights).sum(axis=(1, 2)) for chance in (any_one, each[j]))
        adjusted[j] = found.p_value[j] * divide(top, bottom, count).clip(1, count)
    return np.minimum(adjusted, 1)
