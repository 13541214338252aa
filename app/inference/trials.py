"""A batch of trials as the arrays that an analysis fits. The trial is the last axis."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from app.engine.arrays import Bools, Floats, Ints
from app.engine.model import Model
from app.engine.visits import Visits
from app.inference.regression import Regression

History = Literal["per_site", "pooled"]
Pair = tuple[int, int]  # An arm, and the one with which it is compared

_MOST_PERIODS = 100  # Each is a column of the linear model.
_BY_PATIENT = ("x", "responses", "earlier", "arm", "site", "stage", "imported", "order")


@dataclass(frozen=True)
class Trials:
    """B trials of n patients. Every fit has effects for the sites, so `model` needs none."""

    model: Model
    visits: Visits
    x: Floats  # (k, n, B)
    responses: Floats  # (h, n, B): transformed, but with their own sign; NaN if missing
    earlier: Floats  # (j, n, B): if `responses` are of one visit, those of the visits before it
    arm: Ints  # (n, B), as are the next four
    site: Ints
    stage: Ints
    imported: Ints  # 1 for those who are kept apart from the live patients of their stage
    order: Ints  # Of allocation, from 0. Patients whose order is not known share a number.
    open_arms: Sequence[Collection[int]]  # By stage
    adapts: History | None  # Under an adaptive target, the history whose responses steer it

    @classmethod
    def of(
        cls,
        model: Model,
        x: Floats,
        responses: Floats,
        arm: Ints,
        *,
        site: Ints | int = 0,
        stage: Ints | int = 0,
        imported: Ints | int = 0,
        order: Ints | None = None,
        open_arms: Sequence[Collection[int]] = (),
        adapts: History | None = None,
    ) -> Self:
        """By default there is one site and one stage, and the patients stand in their order."""
        order = np.arange(len(arm))[:, None] if order is None else order
        arm, site, stage, imported, order = (
            np.broadcast_to(np.asarray(part, np.intp), arm.shape)
            for part in (arm, site, stage, imported, order)
        )
        open_arms = open_arms or [range(model.arms)]
        by_patient = x, responses, responses[:0], arm, site, stage, imported, order
        return cls(model, model.visits, *by_patient, open_arms, adapts)

    @property
    def count(self) -> int:
        return int(self.arm.shape[1])

    @cached_property
    def has_response(self) -> Bools:
        """(n, B)."""
        return np.asarray(~np.isnan(self.responses).all(axis=0))

    @property
    def has_gaps(self) -> bool:
        """Whether an earlier visit saw other patients than this one, and so has more to tell."""
        return bool((np.isnan(self.earlier) == self.has_response).any())

    @property
    def cohort(self) -> Ints:
        """(n, B): each stage's live patients are one, and its imported patients another."""
        return 2 * self.stage + self.imported

    def only(self, patients: Bools | Ints | slice) -> Self:
        return self._part(patients, slice(None))

    def some(self, trials: Bools | Ints | slice) -> Self:
        return self._part(slice(None), trials)

    def at_visit(self, visit: int) -> Self:
        now, earlier = self.responses[[visit]], self.responses[:visit]
        return replace(self, responses=now, earlier=earlier, visits=Visits(np.ones((1, 1))))

    def shared_stages(self, pair: Pair) -> tuple[int, ...]:
        """Those in which both arms were open."""
        return tuple(i for i, arms in enumerate(self.open_arms) if all(j in arms for j in pair))

    def in_stages(self, stages: tuple[int, ...]) -> Self:
        """As if the patients of other stages had no response."""
        if len(stages) == len(self.open_arms):
            return self
        kept = np.where(np.isin(self.stage, stages), 1, np.nan)
        return replace(self, responses=self.responses * kept, earlier=self.earlier * kept)

    @cached_property
    def covariate_columns(self) -> Floats:
        """z, (v, n, B), measured from each trial's first patient."""
        flat = len(self.x), self.arm.size
        origin = np.broadcast_to(self.x[:, :1], self.x.shape)
        z = self.model.columns(self.x.reshape(flat), origin.reshape(flat))
        return z.reshape(len(z), *self.arm.shape)

    @cached_property
    def regression(self) -> Regression:
        """With effects for the covariates, sites, cohorts and, if the target adapts, periods."""
        columns = [self.covariate_columns, level_columns(self.cohort)[1:]]
        if self.adapts:
            columns.append(level_columns(self._periods(np.zeros_like(self.site)))[1:])
        return Regression(np.concatenate(columns), self.responses, self.site, self.visits)

    @property
    def strata(self) -> Ints:
        """Groups, (n, B), whose patients had the same target: by cohort, and by site or period.

        An adaptive target moves with its own history, so each history is split into periods. Sites
        that share a history share the target, and to cross them with periods would leave most
        strata with one patient.
        """
        site = np.zeros_like(self.site) if self.adapts == "pooled" else self.site
        strata = site * 2 * len(self.open_arms) + self.cohort
        return strata * _MOST_PERIODS + self._periods(site) if self.adapts else strata

    def _periods(self, group: Ints) -> Ints:
        """Splits each group of m patients, in order, into about √m periods of equal size."""
        span = int(self.order.max()) + 1
        start = (group * self.count + np.arange(self.count)) * span
        ranked = np.sort(start + self.order, axis=None)
        first = ranked.searchsorted(start)
        size = ranked.searchsorted(start + span) - first
        periods = np.minimum(np.rint(np.sqrt(size)).astype(np.intp), _MOST_PERIODS)
        period: Ints = (ranked.searchsorted(start + self.order) - first) * periods // size
        return period

    def _part(self, patients: Bools | Ints | slice, trials: Bools | Ints | slice) -> Self:
        parts: dict[str, Any] = {n: getattr(self, n)[..., patients, trials] for n in _BY_PATIENT}
        return replace(self, **parts)


def level_columns(level: Ints | Floats) -> Floats:
    """An indicator for each value that occurs in (n, B): (values, n, B)."""
    is_level: Bools = level == np.unique(level)[:, None, None]
    return is_level.astype(np.float64)
