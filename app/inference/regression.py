"""Generalized least squares for the differences between arms, adjusted for all else.

Rows are whitened, and sites, covariates and periods are projected out once (Frisch, Waugh and
Lovell). What is left for the arms is a t × t system, so thousands of allocations of the same
patients can be fitted at once. Inside this module the trial is the first axis, as NumPy's linear
algebra needs, and a trial has n·h rows, of which those of missing responses are zero.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from app.engine.arrays import Floats, Ints, divide
from app.engine.visits import Visits

# A direction with less than this share of a column's length is collinear, as in the engine.
_COLLINEAR = 1e-7
# The F of a fit that leaves no residual. It is infinite, which JSON cannot carry.
PERFECT_FIT = 1e30


@dataclass(frozen=True)
class Fit:
    """B fits. Only differences between `effects`, and only those within `space`, are estimates."""

    effects: Floats  # (B, t)
    covariance: Floats  # (B, t, t), in units of σ²
    space: Floats  # (B, t, t): projects on to the estimable contrasts
    rank: Ints  # (B,): how many contrasts are estimable
    explained: Floats  # (B,): the arms' sum of squares
    unexplained: Floats  # (B,): the residual sum of squares
    df: Ints  # (B,): its degrees of freedom
    log_determinant: Floats  # (B,): of X′V⁻¹X, up to a constant

    @property
    def f_statistic(self) -> Floats:
        """For no difference between the arms: t² with two. Zero where there is nothing to test."""
        f = divide(self.explained * self.df, self.rank * self.unexplained)
        is_perfect = (self.unexplained == 0) & (self.explained > 0) & (self.df > 0)
        return np.where(is_perfect, PERFECT_FIT, f)

    @property
    def variance(self) -> Floats:
        """σ², (B,). NaN where no degree of freedom is left."""
        return divide(self.unexplained, self.df.astype(np.float64), np.nan)


class Regression:
    def __init__(self, z: Floats, scores: Floats, site: Ints, visits: Visits) -> None:
        """Columns z, (v, n, B); responses, (h, n, B), NaN if missing; and sites, (n, B).

        One trial may come without the last axis.
        """
        if site.ndim == 1:
            z, scores, site = z[..., None], scores[..., None], site[:, None]
        has_responded = ~np.isnan(scores)
        self.observations: Ints = has_responded.sum(axis=(0, 1))
        self._lead, rows, self.log_covariance = _whiten(z, scores, visits)
        self._weight = np.square(self._lead).sum(axis=2)
        batch, sites = site.shape[1], int(site.max()) + 1

        # Each site's column is orthogonal to the others', so all of them cost one pass.
        group = (site + sites * np.arange(batch)).T.ravel()
        site_weight = np.bincount(group, self._weight.ravel(), batch * sites)
        self._members = scipy.sparse.csc_array(
            (np.ones(len(group)), group, np.arange(len(group) + 1)), (batch * sites, len(group))
        )
        self._group, self._site_unit = group, divide(1.0, np.sqrt(site_weight))
        self._site_column = self._lead * self._site_unit[group].reshape(batch, -1, 1)
        within = self._within_sites(rows)

        lengths = np.linalg.norm(z * has_responded.any(axis=0), axis=1).T
        lengths = np.hstack([lengths, np.ones((batch, visits.count - 1))])
        scaled = divide(within[..., :-1], lengths[:, None])
        basis, spread, _ = np.linalg.svd(scaled, full_matrices=False)
        is_real = spread > _COLLINEAR * np.sqrt(self._weight.max(axis=1, keepdims=True))
        self._basis = basis * is_real[:, None]
        self._loadings = self._by_patient(self._lead, self._basis).mT
        self._response = within[..., -1:] - self._basis @ (self._basis.mT @ within[..., -1:])
        self._totals = self._by_patient(self._lead, self._response).mT
        self._rounding = 1e-24 * np.square(rows[..., -1]).sum(axis=1)
        site_weight = site_weight.reshape(batch, sites)
        # How many parameters there are besides the differences between arms, (B,)
        self.rank: Ints = is_real.sum(axis=1) + (site_weight > 0).sum(axis=1)
        self._log_determinant = 2 * np.log(np.where(is_real, spread, 1)).sum(axis=1)
        self._log_determinant += np.log(np.where(site_weight > 0, site_weight, 1)).sum(axis=1)

    def fit(self, arm: Ints, arms: int) -> Fit:
        """Fit each trial's allocation, (n, B), or any number of allocations of a single trial."""
        trials, size = self._weight.shape
        by_trial, batch = arm.reshape(size, trials, -1).transpose(1, 0, 2), arm.shape[1]
        gram, totals, shared = np.zeros((batch, arms, arms)), np.empty((batch, arms)), []
        for j in range(arms):
            on_arm = (by_trial == j).astype(np.float64)
            weighted = self._weight[..., None] * on_arm
            gram[:, j, j] = weighted.sum(axis=1).ravel()
            totals[:, j] = (self._totals @ on_arm).ravel()
            at_sites = self._site_totals(weighted) * self._site_unit.reshape(trials, -1, 1)
            both = np.concatenate([at_sites, self._loadings @ on_arm], axis=1)
            shared.append(both.mT.reshape(batch, -1))
        gram -= np.einsum("jbr,kbr->bjk", shared, shared)
        values, vectors = np.linalg.eigh(gram)
        is_real = values > 1e-10 * self._weight.sum(axis=1, keepdims=True)
        covariance = (vectors * divide(1.0, values * is_real)[:, None]) @ vectors.mT
        effects = np.einsum("bjk,bk->bj", covariance, totals)
        explained = (effects * totals).sum(axis=1)
        total = np.square(self._response).sum(axis=(1, 2))
        left = total - explained
        rank = is_real.sum(axis=1)
        return Fit(
            effects=effects,
            covariance=covariance,
            space=(vectors * is_real[:, None]) @ vectors.mT,
            rank=rank,
            explained=explained * (total > self._rounding),
            unexplained=np.where(left > 1e-12 * total + self._rounding, left, 0.0),
            df=self.observations - self.rank - rank,
            log_determinant=self._log_determinant
            + np.log(np.where(is_real, values, 1)).sum(axis=1),
        )

    def residuals(self, arm: Ints, fit: Fit) -> Floats:
        """The whitened residuals, (h, n, B). They are zero where a response is missing."""
        fitted = self._arm_columns(arm, fit) @ fit.effects[..., None]
        residuals: Floats = (self._response - fitted).reshape(self._lead.shape).T
        return residuals

    def residuals_of(self, columns: Floats, arm: Ints, fit: Fit) -> Floats:
        """With one visit: what the model leaves of other columns, (B, n, c)."""
        within, arms = self._within_sites(columns * self._lead), self._arm_columns(arm, fit)
        within -= self._basis @ (self._basis.mT @ within)
        left: Floats = within - arms @ (fit.covariance @ (arms.mT @ within))
        return left

    def weights_and_leverage(self, arm: Ints, fit: Fit) -> tuple[Floats, Floats]:
        """With one visit: each response's weights in the effects, (B, n, t), and H_ii, (B, n)."""
        arms = self._arm_columns(arm, fit)
        weights = arms @ fit.covariance
        parts = weights * arms, self._basis**2, self._site_column**2
        return weights, np.concatenate(parts, axis=2).sum(axis=2)

    def robust_covariance(self, arm: Ints, fit: Fit, contrasts: Floats) -> tuple[Floats, Floats]:
        """Of m contrasts, (m, t), whatever each patient's variance and correlation: (B, m, m).

        Each patient's residuals are scaled by (I − H_ii)^(−½), which is HC2 with one response.
        Also gives Satterthwaite's degrees of freedom, (B, m) (Bell and McCaffrey, 2002, Survey
        Methodology 28:169). They are NaN if a contrast rests on a response that the model fits
        exactly, such as an arm's only one, since nothing then shows how much that varies.
        """
        shape, columns = self._lead.shape, self._arm_columns(arm, fit)
        values, vectors = np.linalg.eigh(fit.covariance)
        # H is Q Q′ for these orthonormal columns Q: the covariates', the arms' and the sites'.
        of_arms = columns @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
        q = np.concatenate([self._basis, of_arms, self._site_column.reshape(len(values), -1, 1)], 2)
        q = q.reshape(*shape, -1)
        scaling = inverse_root(np.eye(shape[2]) - np.einsum("bnar,bncr->bnac", q, q))
        residuals = (self._response - columns @ fit.effects[..., None]).reshape(shape)
        influences, df = [], []
        for contrast in contrasts:
            weights = (columns @ (fit.covariance @ contrast)[..., None]).reshape(shape)
            adjusted = np.einsum("bnac,bnc->bna", scaling, weights)
            influences.append((adjusted * residuals).sum(axis=2))

            # Under the working model the variance is a quadratic form with matrix diag(own) − L L′.
            own, loadings = np.square(adjusted).sum(axis=2), np.einsum("bna,bnar->bnr", adjusted, q)
            overlap = np.einsum("bnr,bnr->bn", loadings, loadings)
            common, at_sites = loadings[..., :-1], self._site_totals(loadings * loadings[..., -1:])
            square = (own * (own - 2 * overlap)).sum(axis=1)
            square += np.square(common.mT @ common).sum(axis=(1, 2))
            square += 2 * np.square(at_sites[..., :-1]).sum(axis=(1, 2))
            square += np.square(at_sites[..., -1]).sum(axis=1)
            mean = (own - overlap).sum(axis=1)
            is_unbiased = mean > (1 - 1e-6) * np.square(weights).sum(axis=(1, 2))
            df.append(divide(mean**2, square * is_unbiased, np.nan))
        influence = np.stack(influences, axis=1)
        return influence @ influence.mT, np.stack(df, axis=1)

    def _arm_columns(self, arm: Ints, fit: Fit) -> Floats:
        """The arms' indicators with all else projected out, (B, n·h, t)."""
        arms = fit.effects.shape[1]
        on_arm = arm.T[..., None, None] == np.arange(arms)
        rows = (self._lead[..., None] * on_arm).reshape(len(on_arm), -1, arms)
        within = self._within_sites(rows)
        left: Floats = within - self._basis @ (self._basis.mT @ within)
        return left

    def _within_sites(self, rows: Floats) -> Floats:
        """Rows, (B, n·h, c), with the sites projected out."""
        totals = self._site_totals(self._by_patient(self._site_column, rows))
        own = totals.reshape(len(self._site_unit), rows.shape[2])[self._group]
        fitted = self._site_column.reshape(len(own), -1, 1) * own[:, None]
        within: Floats = rows - fitted.reshape(rows.shape)
        return within

    def _by_patient(self, weights: Floats, rows: Floats) -> Floats:
        """Each patient's sum of their rows, (B, n·h, c), with weights (B, n, h): (B, n, c)."""
        apart = rows.reshape(*weights.shape, rows.shape[2])
        sums: Floats = np.einsum("bna,bnac->bnc", weights, apart)
        return sums

    def _site_totals(self, values: Floats) -> Floats:
        """(B, n, c) to (B, sites, c)."""
        batch, size, width = values.shape
        totals = np.asarray(self._members @ values.reshape(batch * size, width))
        return totals.reshape(batch, len(totals) // batch, width)


def inverse_root(matrices: Floats) -> Floats:
    """Of symmetric matrices, (..., h, h), leaving out any direction in which they are zero."""
    if matrices.shape[-1] == 1:
        return divide(1.0, np.sqrt(np.where(matrices > 1e-9, matrices, 0)))
    values, vectors = np.linalg.eigh(matrices)
    root: Floats = (vectors * inverse_root(values[..., None, None])[..., 0].mT) @ vectors.mT
    return root


def _whiten(z: Floats, scores: Floats, visits: Visits) -> tuple[Floats, Floats, Floats]:
    """Each response's lead, (B, n, h), and row of z, visits and y, (B, n·h, c); and log |V|."""
    count, size, batch = scores.shape
    z, scores = z.mT.reshape(len(z), batch * size), scores.mT.reshape(count, -1)
    seen = ~np.isnan(scores)
    leads, rows, log_covariance = [], [], np.zeros(batch)
    for visit, arrived in enumerate(seen):
        news = visits.innovation(visit, seen & (np.arange(count) < visit)[:, None])
        root = np.sqrt(news.weight) * arrived
        leads.append(news.lead * root)
        rows.append((news.row(z, scores) * root).T)
        log_covariance -= (np.log(news.weight) * arrived).reshape(batch, size).sum(axis=1)
    lead = np.stack(leads, axis=1).reshape(batch, size, count)
    return lead, np.stack(rows, axis=1).reshape(batch, size * count, -1), log_covariance
