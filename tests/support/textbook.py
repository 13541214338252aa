"""docs/explanation/methods.md written out with full design matrices and pseudo-inverses.

It is slow and shares nothing with the engine, so agreement between the two means something.
"""

import math
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import ndtr


class Textbook:
    def __init__(self, spec, rule, history):
        self.spec, self.rule, self.history = spec, rule, history
        self.t, self.n = len(spec["arms"]), len(history)
        self.visits = spec["response"].get("visits") or [""]
        h = len(self.visits)
        correlation = spec["response"].get("correlation", {"rho": 0})
        lag = np.abs(np.subtract.outer(range(h), range(h)))
        self.V = np.array(correlation.get("matrix") or correlation["rho"] ** lag, dtype=float)
        self._whiteners = {}
        self.arms = [spec["arms"].index(s.arm) for s in history]
        self.counts = np.bincount(self.arms, minlength=self.t)
        self.aim = rule.get("target", {"type": "fixed"})
        self.is_adaptive = self.aim["type"] != "fixed"

    def z(self, covariates):
        main = {
            c["name"]: [float(covariates[c["name"]] == level) for level in c["levels"]]
            if c["type"] == "categorical"
            else [(covariates[c["name"]] - 66) / 9]
            for c in self.spec["covariates"]
        }
        terms = [
            math.prod(factors)
            for term in self.spec.get("terms", [])
            for factors in product(*(main[name] for name in term))
        ]
        return np.array([value for values in main.values() for value in values] + terms)

    def rows(self, covariates, arm, seen=None):
        """F_i, whitened by the Cholesky factor of the submatrix of V."""
        h = len(self.visits)
        seen = list(range(h)) if seen is None else seen
        shared = [*np.eye(self.t)[arm], *self.z(covariates)]
        return self.whiten([[*shared, *period] for period in np.eye(h)[seen, 1:]], seen)

    def whiten(self, values, seen):
        if (key := tuple(seen)) not in self._whiteners:
            self._whiteners[key] = np.linalg.inv(np.linalg.cholesky(self.V[seen][:, seen]))
        return self._whiteners[key] @ values

    def seen(self, subject):
        return [i for i, visit in enumerate(self.visits) if visit in subject.responses]

    def effects(self):
        rows, ys = [], []
        for subject, arm in zip(self.history, self.arms, strict=True):
            if seen := self.seen(subject):
                rows.append(self.rows(subject.covariates, arm, seen))
                ys.append(self.whiten([subject.responses[self.visits[i]] for i in seen], seen))
        if not rows or not spans(np.vstack(rows), self.differences(rows[0].shape[1])):
            return np.zeros(self.t)
        alpha = (pinv(np.vstack(rows)) @ np.concatenate(ys))[: self.t]
        return -alpha if self.spec["response"]["better"] == "lower" else alpha

    def differences(self, width):
        return np.eye(width)[:, 1 : self.t] - np.eye(width)[:, :1]

    @cached_property
    def target(self):
        """p, and l (None for a fixed, equal target)."""
        merit = (
            self.effects() if self.is_adaptive else np.array(self.aim.get("ratio", [1] * self.t))
        )
        order = sorted(range(self.t), key=lambda j: -merit[j])
        if self.aim["type"] == "ranked":
            p = np.empty(self.t)
            p[order] = self.aim["proportions"]
            p = np.array([p[merit == value].mean() for value in merit])
        elif self.aim["type"] == "link":
            p = ndtr(2 * (merit - merit.mean()) / self.aim["scale"])
        else:
            p = merit.astype(float)
        p = p / p.sum()
        if not self.is_adaptive and len(set(p)) == 1:
            return p, None
        return p, np.array([(-1) ** order.index(j) * p[j] for j in range(self.t)])

    def contrast(self, width):
        _, signed = self.target
        if signed is None:
            return self.differences(width)
        weights = np.linalg.solve(self.V, np.ones(len(self.V)))
        if self.rule.get("period_centre") == "unweighted":
            weights = np.ones(len(self.V))
        mean = np.mean([self.z(s.covariates) for s in self.history], axis=0)
        return np.r_[signed, signed.sum() * np.r_[mean, weights[1:] / weights.sum()]][:, None]

    def design(self, cohort_size=None):
        current = self.n - self.n % cohort_size if cohort_size else 0
        blocks = [
            self.rows(s.covariates, arm, None if i >= current else self.seen(s))
            for i, (s, arm) in enumerate(zip(self.history, self.arms, strict=True))
            if i >= current or s.responses
        ]
        return np.vstack(blocks) if blocks else None

    def sensitivity(self, covariates):
        design = self.design(self.rule.get("cohort_size"))
        if design is None:
            return None
        a = self.contrast(design.shape[1])
        news = [self.rows(covariates, j) for j in range(self.t)]
        if not spans(design, np.c_[a, np.vstack(news).T]):
            return None
        inverse = inverse_information(design)
        middle = inverse @ a @ np.linalg.inv(a.T @ inverse @ a) @ a.T @ inverse
        return np.array([np.trace(f @ middle @ f.T) for f in news])

    def loss(self):
        design = self.design()
        if design is None or not spans(design, a := self.contrast(design.shape[1])):
            return None
        variance = a.T @ inverse_information(design) @ a * np.linalg.inv(self.V).sum()
        if self.target[1] is not None:
            return self.n - 1 / variance.item()
        best = a.T @ a * self.t / self.n
        return self.n * (1 - (np.linalg.det(best) / np.linalg.det(variance)) ** (1 / a.shape[1]))

    def imbalance(self, covariates, arm, p):
        def level(c, values):
            value = values[c["name"]]
            return value if "levels" in c else sum(value > cut for cut in c["cuts"])

        total = 0
        for c in self.spec["covariates"]:
            alike = [level(c, s.covariates) == level(c, covariates) for s in self.history]
            counts = np.bincount(
                np.r_[np.compress(alike, self.arms), arm].astype(int), None, self.t
            )
            total += np.ptp(counts / p)
        return total

    def weights(self, covariates):
        coin, (p, _), m = self.rule["coin"], self.target, self.n + 1
        run_in = self.rule.get("run_in", self.t * math.ceil(9 / self.t) * self.is_adaptive)
        if self.n < run_in:
            return np.maximum(run_in / self.t - self.counts, 0), "run_in"
        when = self.rule.get("regularize", "squares" if self.is_adaptive else "off")
        is_checked = when == "always" or (when == "squares" and math.sqrt(m).is_integer())
        if is_checked and self.counts.min() < math.sqrt(m):
            return self.counts == self.counts.min(), "regularized"
        allocation_probabilities = coin.get("p", 2 / 3) / (1 - coin.get("p", 2 / 3))
        if coin["type"] in ("random", "stratified_random"):
            return p, "coin"
        if coin["type"] == "doubly_adaptive":
            if not self.counts.all():
                return p, "coin"
            return p * (p / (self.counts / self.n)) ** coin["nu"], "coin"
        if coin["type"] == "minimization":
            imbalance = np.array([self.imbalance(covariates, j, p) for j in range(self.t)])
            return p * np.where(
                imbalance <= imbalance.min() * (1 + 1e-9), allocation_probabilities, 1
            ), "coin"
        d = self.sensitivity(covariates)
        if d is None:
            return p, "not_estimable"
        top = d >= d.max() * (1 - 1e-9)
        if coin["type"] == "bayes":
            return p * ((1 + d) / (1 + d.max())) ** (1 / coin["gamma"]), "coin"
        by_type = {
            "deterministic": top,
            "atkinson": p * d,
            "efron": p * np.where(top, allocation_probabilities, 1),
        }
        return by_type[coin["type"]], "coin"

    def probabilities(self, covariates):
        weights, basis = self.weights(covariates)
        return list(weights / weights.sum()), basis


def pinv(matrix):
    return np.linalg.pinv(matrix, rcond=1e-10)


def inverse_information(design):
    half = pinv(design)
    return half @ half.T


def spans(design, vectors):
    return np.allclose(pinv(design) @ design @ vectors, vectors, atol=1e-7)
