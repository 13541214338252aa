"""The loss and bias to expect from a trial's rule, and from complete randomization.

Both are simulated on the trial's own covariates, as corrected and in their order. Complete
randomization draws each arm with the target that the real allocation had. Under an adaptive
target, the reruns' responses are the real ones moved by the estimated arm effects.
"""

import numpy as np
from pydantic import BaseModel, Field

from app.analysis.monitoring import Group, Groups
from app.analysis.rerandomized_allocations import as_corrected, rerandomize_allocations
from app.analysis.timeline import Timeline
from app.engine import measures
from app.engine.arrays import Floats, Ints
from app.engine.draw import choose

_QUANTILES = (0.025, 0.5, 0.975)
_MOST_WORK = 1e10  # patients × replicates × columns²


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


def expected(timeline: Timeline, groups: Groups, points: int) -> Expected:
    trial_state, overall = timeline.trial_state, groups.overall
    n, width = len(overall.members), trial_state.model.width + 1
    batch = 1000 if n <= 2000 and width <= 30 else 200
    if n * batch * width**2 > _MOST_WORK:
        return Expected(replicates=0, overall=[], sites={site: [] for site in groups.sites})
    # A fixed seed: the same record gives the same ranges.
    rng = np.random.default_rng(0)
    ruled = rerandomize_allocations(
        trial_state, list(as_corrected(timeline.steps)), batch, rng, overall.effects.values[:, 0]
    )
    random = np.empty((n, batch), dtype=np.int8)
    for i, (member, aim, arm) in enumerate(
        zip(overall.members, overall.aims.T, overall.patients.arm, strict=True)
    ):
        random[i] = choose(aim[:, None], rng.random(batch)) if member.target else arm
    sites = np.array([member.site_id for member in overall.members])

    def course(group: Group, rows: Ints) -> list[ExpectedPoint]:
        histories, patients = group.empty_histories(2 * batch), group.patients
        wanted, found = set(group.checkpoints(points)), []
        total, drawn, aimed, latest = np.zeros(batch), 0, 0.0, 0
        random_bias = measures.bias(group.aims)
        for i, (row, stage) in enumerate(zip(rows, patients.stage, strict=True)):
            arm = group.parts[stage].among_open(np.concatenate([ruled.arms[row], random[row]]))
            histories[stage].add_patient(patients.x[:, i : i + 1].repeat(2 * batch, axis=1), arm)
            latest = max(latest, stage)
            if group.members[i].target:
                total, drawn, aimed = total + ruled.bias[row], drawn + 1, aimed + random_bias[i]
            if i + 1 in wanted:
                loss = measures.loss(histories[latest], group.parts[latest].target)
                found.append(
                    ExpectedPoint(
                        n=i + 1,
                        loss=_range(loss[:batch]),
                        bias=_range(total / drawn) if drawn else None,
                        random_loss=_range(loss[batch:]),
                        random_bias=_range(np.array([aimed / drawn])) if drawn else None,
                    )
                )
        return found

    return Expected(
        replicates=batch,
        overall=course(overall, np.arange(n)),
        sites={s: course(group, np.flatnonzero(sites == s)) for s, group in groups.sites.items()},
    )


def _range(values: Floats) -> Range | None:
    """None until at least half of the simulated trials have a value."""
    known = values[~np.isnan(values)]
    if 2 * len(known) < len(values):
        return None
    low, median, high = np.quantile(known, _QUANTILES).tolist()
    return Range(low=low, median=median, high=high)
