"""Splits a study into chunks of trials, which give the same numbers wherever they are run.

A chunk's random numbers come from the seed and the chunk's index alone. So every rule meets the
same patients, draws and errors, and each of those three has a stream of its own.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice, product

import numpy as np

from app.engine.allocator import Allocator
from app.engine.arrays import Floats
from app.engine.model import Model
from app.simulation.accumulators import Measurements
from app.simulation.analyst import AnalysedTrials
from app.simulation.study import Study
from app.simulation.trial_loop import Arrival
from app.simulation.truth import ResponseSampler, Truth

# Changing either changes every seed's results. The second keeps a chunk to about 32 MB of state.
_MOST_TRIALS = 10_000
_MOST_NUMBERS = 4_000_000


@dataclass(frozen=True)
class Chunk:
    study: Study
    rules: tuple[str, ...]
    index: int
    trials: int
    sizes: tuple[int, ...]  # The values of n at which to measure, in order
    with_tests: bool


# By rule and n
Measured = dict[tuple[str, int], Measurements]


def split(
    study: Study, sizes: tuple[int, ...], with_tests: bool = True, jobs: int | None = None
) -> Iterator[Chunk]:
    """Rules share a chunk, whose patients are then drawn once, if that leaves no `jobs` idle."""
    room, rules = max(1, _MOST_NUMBERS // _numbers_per_trial(study)), tuple(study.rules)
    count = math.ceil(study.replicates / min(_MOST_TRIALS, room))
    each, extra = divmod(study.replicates, count)
    fitting = range(math.ceil(len(rules) / (room // each)), len(rules))
    groups = next((g for g in fitting if jobs and g * count % jobs == 0), len(rules))
    for group, index in product(range(groups), range(count)):
        yield Chunk(study, rules[group::groups], index, each + (index < extra), sizes, with_tests)


@contextmanager
def _tuned_memory() -> Iterator[None]:
    """Two settings that save time and change no result."""
    # Once it has freed one large block, glibc keeps freed memory instead of returning it, so each
    # patient's temporary arrays are not paged in afresh (mallopt(3), M_TRIM_THRESHOLD).
    np.empty(2_000_000)
    # NumPy copies rows that are shorter than its buffer before it broadcasts over them.
    usual = np.setbufsize(2048)
    try:
        yield
    finally:
        np.setbufsize(usual)


@_tuned_memory()
def run_chunk(chunk: Chunk) -> Measured:
    """A rule's measurements depend on the study and the chunk's index alone."""
    study, sizes, found = chunk.study, set(chunk.sizes), {}
    by_rule = {
        rule: AnalysedTrials(study, study.rules[rule], chunk.trials, with_tests=chunk.with_tests)
        for rule in chunk.rules
    }
    are_read = any(trials.allocator.needs_responses for trials in by_rule.values())
    for n, arrival in enumerate(_arrivals(chunk, are_read or study.truth is not None), start=1):
        for rule, trials in by_rule.items():
            choice, _ = trials.enrol(arrival)
            if n in sizes:
                found[rule, n] = trials.measure(choice)
    return found


def _arrivals(chunk: Chunk, with_responses: bool) -> Iterator[Arrival]:
    study, last = chunk.study, chunk.sizes[-1]
    seeds = np.random.SeedSequence(study.seed, spawn_key=(chunk.index,)).spawn(3)
    for_patients, for_draws, for_responses = map(np.random.default_rng, seeds)
    world, truth = study.world, study.truth or Truth()
    responses = ResponseSampler(truth, world, for_responses, partial(_sample, study))
    patients = study.population.stream(Model(world), for_patients, chunk.trials)
    for i, x in enumerate(islice(patients, last)):
        draw = for_draws.random(chunk.trials)
        if with_responses:
            due = truth.known_after(i, len(world.outcome.visits) or 1)
            respond = responses.of(x, i / max(study.patients - 1, 1) - 0.5)
            yield Arrival(x, draw, respond, [n if n <= last else None for n in due])
        else:
            yield Arrival(x, draw)


def _sample(study: Study) -> Floats:
    """The same patients in every chunk."""
    stream = study.population.stream(Model(study.world), np.random.default_rng(study.seed), 500)
    return np.hstack(list(islice(stream, min(study.patients, 200))))


def _numbers_per_trial(study: Study) -> int:
    """Roughly the most that one trial keeps: its histories, and the responses still to come."""
    model, arms = Model(study), len(study.arms)
    rule = max(
        sum(array.size for array in Allocator(model, rule, 1, fit_responses=True).history.arrays)
        for rule in study.rules.values()
    )
    width = study.analysed.columns + model.visits.count + arms
    waiting = min(study.truth.longest_wait if study.truth else 0, study.patients) + 1
    patient = len(study.world.covariates) + 2 * model.visits.count + arms + 1
    return rule + 2 * width**2 + waiting * patient
