"""The re-randomization test of no difference between the arms.

If no patient's responses depend on their arm, rerunning the rule on the same patients and
responses gives the exact distribution of any statistic. So the test needs no model to be true.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, StrictInt

from app.analysis.rerandomized_allocations import rerandomize_allocations, work
from app.analysis.timeline import Timeline
from app.audit.bundle import label
from app.engine.arrays import TIE
from app.formats.spreadsheets import Cell
from app.http.problems import Conflict
from app.http.schemas import example
from app.inference.data import Data
from app.inference.survival import FollowUp, excess_events
from app.inference.trials import Trials
from app.protocol.fields import Document, invalid, optional

# In patient-replicates, with each step's fixed cost counted as this many replicates.
_MOST_WORK, _STEP_COST = 2e9, 1_500
_LARGEST_ARRAY = 5_000_000
_MOST_RERUNS_OF_MANY_SITES = 250
_NONE_DRAWN = (
    "Every patient {}was imported or allocated by hand, so none can be randomized again. Use the "
    "model's test."
)


class NothingToTest(Conflict):
    """The responses so far cannot compare the arms."""


class RerandomizationRequest(Document):
    model_config = example(replicates=9999, seed=1)

    replicates: StrictInt = Field(default=1999, ge=19, le=1_000_000)
    seed: StrictInt = Field(default=1, ge=0, le=2**53, description="Of the reruns, not the trial.")


class Rerandomization(BaseModel):
    trial: str
    statistic: float = Field(
        description="The least-squares F for the arms, t² with two; 1e30 for a perfect fit."
    )
    replicates: int
    as_extreme: int = Field(description="Reruns whose statistic was at least as large.")
    p_value: float = Field(description="(as_extreme + 1) / (replicates + 1).")
    standard_error: float = Field(description="The Monte Carlo error of the p value.")
    seed: int
    events: int = Field(description="How much of the record was used.")
    # A job's stored result may be older than these two.
    patients: int | None = optional(None, "With a response.")
    rerandomized: int | None = optional(
        None, "Those of them whose arms were drawn again. Imported and manual ones keep theirs."
    )


def rerandomize(
    timeline: Timeline,
    replicates: int,
    seed: int,
    most_work: float = _MOST_WORK,
    progress: Callable[[int, int], None] | None = None,
) -> Rerandomization:
    trial_state, model = timeline.trial_state, timeline.trial_state.model
    members = trial_state.counted
    trial = Data.of(trial_state.protocol, model, trial_state.stages.whole, members).primary
    is_drawn = np.array([each.allocation.draw is not None for each in members], np.bool_)
    has_response = trial.has_response[:, 0]
    if has_response.any() and not is_drawn[has_response].any():
        raise NothingToTest(_NONE_DRAWN.format("with a response "))
    reruns = sequences(timeline, replicates, seed, most_work)
    statistic, as_extreme = count_as_extreme(
        trial, reruns, (lambda done: progress(done, replicates)) if progress else None
    )
    p = (as_extreme + 1) / (replicates + 1)
    return Rerandomization(
        trial=trial_state.protocol.id,
        statistic=statistic,
        replicates=replicates,
        as_extreme=as_extreme,
        p_value=p,
        standard_error=float(np.sqrt(p * (1 - p) / replicates)),
        seed=seed,
        events=timeline.last.number,
        patients=int(has_response.sum()),
        rerandomized=int(is_drawn[has_response].sum()),
    )


def count_as_extreme(
    trial: Trials,
    reruns: Iterable[NDArray[np.int8]],
    progress: Callable[[int], None] | None = None,
) -> tuple[float, int]:
    """The trial's statistic, and how many reruns, in batches of (n, B), have one as large."""
    if not trial.has_response.any():
        raise NothingToTest("No response has been recorded yet.")
    if trial.model.design.outcome.is_time_to_event:  # Log-rank scores do not depend on the arms.
        scores = trial.responses.copy()
        scores[0][trial.has_response] = excess_events(FollowUp.of(trial))
        trial = replace(trial, responses=scores)
    # The protocol's correlation, not an estimate, so that the weights do not depend on the arms.
    regression, model = trial.regression, trial.model
    observed = regression.fit(trial.arm, model.arms)
    if not (
        observed.rank[0] and observed.df[0] and observed.unexplained[0] + observed.explained[0]
    ):
        raise NothingToTest("There are too few responses, or too alike, to compare the arms.")

    statistic, done, as_extreme = float(observed.f_statistic[0]), 0, 0
    for arms in reruns:
        again = regression.fit(arms.astype(np.intp), model.arms).f_statistic
        as_extreme += int((again >= statistic * (1 - TIE)).sum())
        done += arms.shape[1]
        if progress:
            progress(done)
    return statistic, as_extreme


def sequences(
    timeline: Timeline, replicates: int, seed: int, most_work: float = _MOST_WORK
) -> Iterator[NDArray[np.int8]]:
    """The arms, (n, B), that the trial's rules could have given its patients, a batch at a time."""
    trial_state, model = timeline.trial_state, timeline.trial_state.model
    width = model.width + model.visits.count
    rules = (rule for each in timeline.protocols.values() for _, rule in each.rules())
    kept = model.arms if any(rule.remembers_targets for rule in rules) else 1  # For each patient
    batch = max(1, _LARGEST_ARRAY // max(len(trial_state.counted) * kept, width * width))
    if trial_state.protocol.unmodelled:  # Each rerun then holds counts for thousands of strata.
        batch = min(batch, _MOST_RERUNS_OF_MANY_SITES)
    steps = work(trial_state, timeline.changes) * (1 + _STEP_COST / min(batch, replicates))
    if steps * (1 + width**2 / 50) * replicates > most_work:
        raise invalid(
            "replicates", "are too many for a trial of this size and history; ask for fewer"
        )
    rng = np.random.default_rng(seed)
    for done in range(0, replicates, batch):
        size = min(batch, replicates - done)
        yield rerandomize_allocations(trial_state, timeline.changes, size, rng).arms


def sequence_table(timeline: Timeline, replicates: int, seed: int) -> Iterator[list[Cell]]:
    """A row for each patient who is not void: the real arm, then that of each rerun."""
    patients, arms = timeline.trial_state.counted, timeline.trial_state.protocol.arms
    if patients and all(each.allocation.draw is None for each in patients):
        raise NothingToTest(_NONE_DRAWN.format(""))
    if len(patients) * replicates > _LARGEST_ARRAY:
        most = _LARGEST_ARRAY // len(patients)
        raise invalid(
            "replicates", f"must be at most {most:,} for so many patients; use more seeds"
        )
    drawn = np.hstack(list(sequences(timeline, replicates, seed)))
    reruns = (f"r{i + 1}" for i in range(replicates))
    yield ["label", "site", "current_site", "patient_id", "sequence", "arm", *reruns]
    for entry, row in zip(patients, drawn, strict=True):
        made, who = entry.allocation, (entry.site_id, entry.current_site, entry.current_id)
        yield [label(entry), *who, made.sequence, made.arm, *(arms[arm] for arm in row.tolist())]
