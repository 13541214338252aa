"""The loss and bias to expect from a trial's rule, and from complete randomization.

Both are simulated on the trial's own covariates, as corrected and in their order. Complete
randomization draws each arm with the target that the real allocation had. Under an adaptive
target, the reruns' responses are the real ones moved by the estimated arm effects.
"""

from collections.abc import Callable

import numpy as np
from pydantic import BaseModel, Field

from app.analysis.monitoring import SiteGroups
from app.analysis.rerandomized_allocations import as_corrected, rerandomize_allocations
from app.analysis.timeline import Timeline
from app.engine import measures
from app.engine.arrays import Floats
from app.engine.draw import choose

_QUANTILES = (0.025, 0.5, 0.975)
_MOST_WORK = 1e10  # patients × replicates × columns²
_PATIENTS_AT_ONCE = 1_000


class Range(BaseModel):
    """The middle 95% of the simulated trials, and their median."""

    low: float
    median: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low - 1e-6 <= value <= self.high + 1e-6


class ExpectedPoint(BaseModel):
    n: int
    loss: Range | None = None
    bias: Range | None = None
    random_loss: Range | None = None
    random_bias: Range | None = None


class Expected(BaseModel):
    replicates: int = Field(description="0, with empty courses, if the trial is too large.")
    overall: list[ExpectedPoint]
    sites: dict[str, list[ExpectedPoint]]


class Reruns:
    """The trial's patients allocated again, by its rule and completely at random."""

    def __init__(self, timeline: Timeline, progress: Callable[[float], None] | None = None) -> None:
        state = timeline.trial_state
        self.groups = groups = SiteGroups(state.protocol, state.model, state.stages, state.counted)
        overall = groups.overall
        n, width = len(overall.members), groups.adjustment.model.width + 1
        is_small = n <= 2000 and width + groups.adjustment.site_columns <= 30
        self.replicates = batch = 1000 if is_small else 200
        rules = (rule for each in timeline.protocols.values() for _, rule in each.rules())
        if not all(rule.needs_only_counts for rule in rules):
            width = state.model.width + 1
        if n * batch * width**2 > _MOST_WORK:
            self.replicates = 0
            return
        # A fixed seed: the same record gives the same ranges.
        rng, changes = np.random.default_rng(0), list(as_corrected(timeline.changes))
        ruled = rerandomize_allocations(
            state, changes, batch, rng, overall.effects, progress, shares_columns=not is_small
        )
        random = overall.patients.arm.astype(np.int8)[:, None].repeat(batch, axis=1)
        drawn = np.flatnonzero(overall.is_drawn)
        for some in np.split(drawn, np.arange(_PATIENTS_AT_ONCE, len(drawn), _PATIENTS_AT_ONCE)):
            aims = overall.aims[:, some].repeat(batch, axis=1)
            random[some] = choose(aims, rng.random(size=aims[0].size)).reshape(-1, batch)
        self._ruled, self._random, self._bias = ruled.arms, random, ruled.bias
        self._bias[~overall.is_drawn] = 0

    def course(self, site_id: str | None, points: int) -> list[ExpectedPoint]:
        """Of one site, or with None of the whole trial."""
        group, batch = self.groups.at(site_id), self.replicates
        if not (batch and group.members):
            return []
        is_whole = site_id is None or group is self.groups.overall
        rows = slice(None) if is_whole else self.groups.places[site_id or ""]
        sizes = group.checkpoints(points)
        loss = group.losses([self._ruled[rows], self._random[rows]], sizes)
        drawn = np.cumsum(group.is_drawn)[sizes - 1]
        parts = np.split(self._bias[rows], sizes[:-1])
        totals = np.cumsum([part.sum(axis=0, dtype=np.float64) for part in parts], axis=0)
        ranges = (
            _ranges(loss[:batch]),
            _ranges(totals.T / np.where(drawn, drawn, np.nan)),
            _ranges(loss[batch:]),
            _ranges(group.mean_so_far(measures.bias(group.aims), sizes)[None]),
        )
        return [
            ExpectedPoint(n=n, loss=ruled, bias=bias, random_loss=random, random_bias=aimed)
            for n, ruled, bias, random, aimed in zip(sizes.tolist(), *ranges, strict=True)
        ]


def expected(timeline: Timeline, points: int) -> Expected:
    reruns = Reruns(timeline)
    overall = reruns.course(None, points)
    return Expected(
        replicates=reruns.replicates,
        overall=overall,
        sites={
            site: overall if group is reruns.groups.overall else reruns.course(site, points)
            for site, group in reruns.groups.sites.items()
        },
    )


def _ranges(values: Floats) -> list[Range | None]:
    """For each column of (B, m). None until at least half of the simulated trials have a value."""
    known = (~np.isnan(values)).sum(axis=0)
    place = np.outer(_QUANTILES, np.maximum(known - 1, 0))
    ordered, columns = np.sort(values, axis=0), np.arange(len(known))  # NaN goes last.
    below, above = (ordered[each(place).astype(np.intp), columns] for each in (np.floor, np.ceil))
    quantiles = below + (above - below) * (place % 1)
    return [
        Range(low=low, median=median, high=high) if 2 * count >= len(values) else None
        for (low, median, high), count in zip(quantiles.T.tolist(), known.tolist(), strict=True)
    ]
