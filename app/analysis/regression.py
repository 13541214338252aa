"""Generalized least squares for the differences between arms, adjusted for all else.

Rows are whitened, and sites, covariates and periods are projected out once (Frisch, Waugh and
Lovell). What is left for the arms is a t × t system, so thousands of allocations of the same
patients can be fitted at once.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from app.engine.arrays import Floats, Ints, divide, indicators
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


class Regression:
    def __init__(self, z: Floats, scores: Floats, site: Ints, visits: Visits) -> None:
        """For n patients: columns z, (v, n); responses, (h, n), NaN if missing; sites, (n,)."""
        patient, lead, rows, self.log_covariance = _whiten(z, scores, visits)
        self.observations = len(patient)
        self._patient, self._lead, self._site = patient, lead, site
        n, each = len(site), np.arange(len(patient))
        # Summing over a patient's rows, weighted by their multiple of the arm's indicator.
        gather = scipy.sparse.csr_array((lead, (patient, each)), shape=(n, len(patient)))
        self._weight = np.bincount(patient, lead * lead, minlength=n)

        # Each site's column is orthogonal to the others', so all of them cost one pass.
        site_weight = np.bincount(site, self._weight)
        unit = divide(1.0, np.sqrt(site_weight))
        shape = len(site_weight), len(patient)
        self._sites = scipy.sparse.csr_array(
            (lead * unit[site[patient]], (site[patient], each)), shape=shape
        )
        self._site_loadings = self._sites @ gather.T
        within = rows - self._sites.T @ (self._sites @ rows)

        responded = np.unique(patient)
        lengths = np.r_[np.linalg.norm(z[:, responded], axis=1), np.ones(visits.count - 1)]
        basis, spread, _ = np.linalg.svd(divide(within[:, :-1], lengths), full_matrices=False)
        is_real = spread > _COLLINEAR * np.sqrt(self._weight.max(initial=0))
        self._basis = basis[:, is_real]
        self._loadings = (gather @ self._basis).T
        self._response = within[:, -1] - self._basis @ (self._basis.T @ within[:, -1])
        self._totals = gather @ self._response
        self._rounding = 1e-24 * float(rows[:, -1] @ rows[:, -1])
        self._rank = int(is_real.sum() + (site_weight > 0).sum())
        self._log_determinant = float(
            2 * np.log(spread[is_real]).sum() + np.log(site_weight[site_weight > 0]).sum()
        )

    def fit(self, arm: Ints, arms: int) -> Fit:
        """Fit B allocations, (n, B), to `arms` arms."""
        batch = arm.shape[1]
        gram, totals, shared = np.zeros((batch, arms, arms)), np.empty((batch, arms)), []
        for j in range(arms):
            on_arm = (arm == j).astype(np.float64)
            gram[:, j, j], totals[:, j] = self._weight @ on_arm, self._totals @ on_arm
            shared.append(np.vstack([self._site_loadings @ on_arm, self._loadings @ on_arm]))
        gram -= np.einsum("jrb,krb->bjk", shared, shared)
        values, vectors = np.linalg.eigh(gram)
        is_real = values > 1e-10 * self._weight.sum()
        inverse = divide(1.0, values * is_real)
        covariance = np.einsum("bjr,br,bkr->bjk", vectors, inverse, vectors)
        effects = np.einsum("bjk,bk->bj", covariance, totals)
        explained, total = (effects * totals).sum(axis=1), float(self._response @ self._response)
        left = total - explained
        rank = is_real.sum(axis=1)
        return Fit(
            effects=effects,
            covariance=covariance,
            space=np.einsum("bjr,br,bkr->bjk", vectors, is_real, vectors),
            rank=rank,
            explained=explained * (total > self._rounding),
            unexplained=np.where(left > 1e-12 * total + self._rounding, left, 0.0),
            df=self.observations - self._rank - rank,
            log_determinant=self._log_determinant
            + np.log(np.where(is_real, values, 1)).sum(axis=1),
        )

    def residuals(self, arm: Ints, effects: Floats) -> Floats:
        """The whitened residuals of one allocation, (n,), with its fitted effects, (t,)."""
        fitted = self._lead * effects[arm[self._patient]]
        fitted -= np.asarray(self._sites.T @ (self._sites @ fitted))
        residuals: Floats = self._response - fitted + self._basis @ (self._basis.T @ fitted)
        return residuals

    def clustered_error(self, arm: Ints, fit: Fit, contrast: Floats) -> tuple[float, float]:
        """A contrast's standard error whatever the true correlation within patients, and its df.

        Each patient's residuals are scaled by (I − H_ii)^(−½), with Satterthwaite's degrees of
        freedom (Bell and McCaffrey, 2002, Survey Methodology 28:169).
        """
        columns = (indicators(arm, len(contrast))[:, self._patient] * self._lead).T
        columns -= np.asarray(self._sites.T @ (self._sites @ columns))
        columns -= self._basis @ (self._basis.T @ columns)
        values, vectors = np.linalg.eigh(fit.covariance[0])
        # H is Q Q′ for these orthonormal columns Q, and those of the sites.
        shared = np.hstack([self._basis, columns @ vectors * np.sqrt(np.maximum(values, 0))])
        at_site = self._by_patient(np.asarray(self._sites.sum(axis=0)))
        q = np.concatenate([self._by_patient(shared), at_site[..., None]], axis=2)
        values, vectors = np.linalg.eigh(np.eye(q.shape[1]) - q @ q.transpose(0, 2, 1))
        scales = divide(1.0, np.sqrt(values * (values > 1e-9)))
        weights = self._by_patient(columns @ fit.covariance[0] @ contrast)
        adjusted = np.einsum("nar,nr,nbr,nb->na", vectors, scales, vectors, weights)
        residuals = self._by_patient(self.residuals(arm, fit.effects[0]))
        variance = float(np.square((adjusted * residuals).sum(axis=1)).sum())

        # Under the working model the variance is a quadratic form with matrix diag(own) − L L′.
        own, loadings = np.square(adjusted).sum(axis=1), np.einsum("na,nar->nr", adjusted, q)
        common, local = loadings[:, :-1], loadings[:, -1]
        sites = scipy.sparse.csr_array((local, (self._site, np.arange(len(own)))))
        overlap = np.square(loadings).sum(axis=1)
        square = (own * (own - 2 * overlap)).sum() + np.square(common.T @ common).sum()
        square += 2 * np.square(sites @ common).sum() + np.square(sites @ local).sum()
        df = float((own - overlap).sum() ** 2 / square) if square > 0 else 0.0
        return variance**0.5, df

    def _by_patient(self, rows: Floats) -> Floats:
        """(responses, ...) as (n, most responses of one patient, ...), padded with zeros."""
        order = np.argsort(self._patient, kind="stable")
        patient = self._patient[order]
        place = np.arange(len(patient)) - np.searchsorted(patient, patient)
        padded = np.zeros((len(self._site), place.max() + 1, *rows.shape[1:]))
        padded[patient, place] = rows[order]
        return padded


def _whiten(z: Floats, scores: Floats, visits: Visits) -> tuple[Ints, Floats, Floats, float]:
    """For each response: its patient, its lead and its row (z, periods, y); and log |V|."""
    seen = ~np.isnan(scores)
    patients, leads, rows, log_covariance = [], [], [], 0.0
    for visit, arrived in enumerate(seen):
        news = visits.innovation(visit, seen & (np.arange(len(seen)) < visit)[:, None])
        root = np.broadcast_to(np.sqrt(news.weight), arrived.shape)
        patients.append(np.flatnonzero(arrived))
        leads.append((news.lead * root)[arrived])
        rows.append((news.row(z, scores) * root)[:, arrived].T)
        log_covariance -= 2 * float(np.log(root[arrived]).sum())
    return np.concatenate(patients), np.concatenate(leads), np.vstack(rows), log_covariance
