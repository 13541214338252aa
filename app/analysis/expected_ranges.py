"""The loss and bias to expect from a trial's rule, and from complete randomization.

Both are simulated on the trial's own patients, in their order. Complete randomization draws each
arm with the target that the real allocation had. Under an adaptive target, the reruns' responses
are the real ones moved by the estimated arm effects. A figure is flagged if it is worse than the
rule's reruns allow, given how many figures are looked at.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from app.analysis.monitoring import SiteGroups
from app.analysis.rerandomized_allocations import (
    Change,
    PatientChange,
    rerandomize_allocations,
    work,
)
from app.analysis.timeline import Timeline
from app.engine import measures
from app.engine.arrays import Bools, Floats
from app.engine.draw import choose
from app.engine.randomizer import Subject
from app.events.patients import PatientAllocated, PatientKey, ResponseRecorded
from app.protocol.fields import optional

Measure = Literal["loss", "bias"]
MEASURES: tuple[Measure, Measure] = ("loss", "bias")
FEWEST_JUDGED, MOST_JUDGED_SITES = 10, 200  # Patients at a site; and sites
# The share of honest trials that are flagged as a whole, and the share flagged at any site.
_FALSE_FLAGS = 0.02

_QUANTILES = (0.025, 0.5, 0.975)
_MOST_WORK = 1e10  # patients × replicates × columns²
_PATIENTS_AT_ONCE = 1_000
_MOST_REBUILT = 5_000  # Patients and responses that are added again after corrections


class Range(BaseModel):
    """The middle 95% of the simulated trials, and their median."""

    low: float
    median: float
    high: float


class ExpectedPoint(BaseModel):
    n: int
    loss: Range | None = None
    bias: Range | None = None
    random_loss: Range | None = None
    random_bias: Range | None = None
    flagged: list[Measure] = optional(
        [],
        "At the last point: what is worse than expected. At most one honest trial in twenty has "
        "any flag, at any site or overall.",
    )
    flagged_sites: list[str] = optional([], "At the whole trial's last point: those with a flag.")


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
        rng, changes = np.random.default_rng(0), timeline.changes
        if work(state, changes) > len(changes) + _MOST_REBUILT:
            changes = list(_with_no_rebuild(changes))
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
        rows, sizes = self._rows(site_id), group.checkpoints(points)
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
        course = [
            ExpectedPoint(n=n, loss=ruled, bias=bias, random_loss=random, random_bias=aimed)
            for n, ruled, bias, random, aimed in zip(sizes.tolist(), *ranges, strict=True)
        ]
        course[-1].flagged = self.flags.get(None if group is self.groups.overall else site_id, [])
        if site_id is None:
            course[-1].flagged_sites = [site for site in self.flags if site]
        return course

    @cached_property
    def judged_sites(self) -> list[str]:
        """Those that can be flagged, the largest first."""
        places = self.groups.places
        large = [site for site in places if len(places[site]) >= FEWEST_JUDGED]
        return sorted(large, key=lambda site: -len(places[site]))[:MOST_JUDGED_SITES]

    @cached_property
    def flags(self) -> dict[str | None, list[Measure]]:
        """What is worse than expected, by site, or under None for the whole trial."""
        groups, found = self.groups, dict[str | None, list[Measure]]()
        sites = [site for site in self.judged_sites if groups.at(site) is not groups.overall]
        for family in ([None], sites) if self.replicates and groups.overall.members else ():
            figures = np.array([self._final_figures(site) for site in family])
            for i, measure in np.argwhere(_stand_out(figures)) if family else ():
                found.setdefault(family[i], []).append(MEASURES[measure])
        return found

    def _rows(self, site_id: str | None) -> slice | list[int]:
        if site_id is None or self.groups.at(site_id) is self.groups.overall:
            return slice(None)
        return self.groups.places[site_id]

    def _final_figures(self, site_id: str | None) -> Floats:
        """Each of `MEASURES`, (2, 1 + B): the real trial's, then each rerun's.

        Arms that cannot be compared have lost all the stage's patients. The root of a loss is
        less skewed, so that it competes fairly with a bias.
        """
        group, rows = self.groups.at(site_id), self._rows(site_id)
        real = group.patients.arm.astype(np.int8)[:, None]
        loss = group.losses([real, self._ruled[rows]], group.checkpoints(1))[:, 0]
        in_stage = int((group.patients.stage == len(group.parts) - 1).sum())
        bias = np.r_[group.bias[group.is_drawn].sum(), self._bias[rows].sum(0, dtype=np.float64)]
        root = np.sqrt(np.nan_to_num(loss, nan=in_stage).clip(0, in_stage))
        return np.array([root, bias / max(group.is_drawn.sum(), 1)])


def _stand_out(figures: Floats) -> Bools:
    """Which of the real figures, [..., 0], are too high beside their reruns', [..., 1:].

    This is the single-step maximum test of Westfall and Young. An honest trial is one more rerun,
    so its worst standardized figure is no likelier than any other's to be among the very worst.
    The two small constants keep rounding error from deciding between equal figures.
    """
    deviations = np.maximum(figures.std(axis=-1, keepdims=True), 1e-3)
    scores = (figures - figures.mean(axis=-1, keepdims=True)) / deviations
    worst = np.sort(scores.max(axis=(0, 1)))
    found: Bools = scores[..., 0] > worst[-1 - int(_FALSE_FLAGS * len(worst))] + 0.01
    return found


def _with_no_rebuild(changes: Sequence[Change]) -> Iterator[Change]:
    """As if the rule never learnt of a void or a corrected covariate, and no response was wrong.

    The reruns then balance a little worse than the real rule could, which raises no false flag.
    """
    known: dict[PatientKey, Subject] = {}
    for change in changes:
        if not isinstance(change, PatientChange):
            yield change
            continue
        kind, patient, subject, visit = change
        if kind is PatientAllocated:
            known[patient.key] = subject
            yield change
        elif kind is ResponseRecorded and patient.status != "void" and visit in patient.responses:
            before = known[patient.key]
            if visit not in before.responses:
                responses = {**before.responses, visit: patient.responses[visit]}
                known[patient.key] = replace(before, responses=responses)
                yield change._replace(subject=known[patient.key])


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
