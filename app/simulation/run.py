"""Splits a study into chunks of trials, runs them, and merges their measurements in order.

A chunk's random numbers come from the seed and the chunk's index alone, wherever it is run. So
every rule meets the same patients, draws and errors, and each of those has a stream of its own.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import islice, product

import numpy as np

from app import __version__
from app.engine.allocator import Allocator
from app.engine.arrays import Floats
from app.engine.model import Model
from app.protocol.fields import invalid
from app.simulation import limits
from app.simulation.results import Measurements, Result, Results
from app.simulation.study import Study, parse_study
from app.simulation.trial_loop import AnalysedTrials, Arrival
from app.simulation.truth import ResponseSampler, Truth
from app.simulation.workers import Mapper, local_mapper, usable_cores

# Changing either changes every seed's results. The second keeps a chunk to about 32 MB of state.
_MOST_TRIALS = 10_000
_MOST_NUMBERS = 4_000_000

Measured = dict[tuple[str, int], Measurements]  # By rule and n
# Called with the trials finished and the trials in all, counted over every rule.
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Chunk:
    study: Study
    rules: tuple[str, ...]
    index: int
    trials: int
    sizes: tuple[int, ...]  # The values of n at which to measure, in order
    with_tests: bool


def split(
    study: Study, sizes: tuple[int, ...], with_tests: bool = True, jobs: int | None = None
) -> Iterator[Chunk]:
    """Rules share a chunk, whose patients are then drawn once, if that leaves no `jobs` idle."""
    room, rules = max(1, _MOST_NUMBERS // numbers_per_trial(study)), tuple(study.rules)
    count = math.ceil(study.replicates / min(_MOST_TRIALS, room))
    each, extra = divmod(study.replicates, count)
    fitting = range(math.ceil(len(rules) / (room // each)), len(rules))
    groups = next((g for g in fitting if jobs and g * count % jobs == 0), len(rules))
    for group, index in product(range(groups), range(count)):
        yield Chunk(study, rules[group::groups], index, each + (index < extra), sizes, with_tests)


@np.errstate()  # It restores the size of NumPy's buffer.
def run_chunk(chunk: Chunk) -> Measured:
    """A rule's measurements depend on the study and the chunk's index alone."""
    # Once it has freed one large block, glibc keeps freed memory instead of returning it, so each
    # patient's temporary arrays are not paged in afresh (mallopt(3), M_TRIM_THRESHOLD).
    np.empty(2_000_000)
    # NumPy copies rows that are shorter than its buffer before it broadcasts over them.
    np.setbufsize(2048)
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
    responses = ResponseSampler(truth, world, for_responses, partial(sample_patients, study))
    patients = study.population.stream(Model(world), for_patients, chunk.trials)
    for i, x in enumerate(islice(patients, last)):
        draw = for_draws.random(chunk.trials)
        due = truth.known_after(i, len(world.outcome.visits) or 1)
        respond = responses.of(x, i / max(study.patients - 1, 1) - 0.5) if with_responses else None
        yield Arrival(x, draw, respond, [n if n <= last else None for n in due])


def sample_patients(study: Study) -> Floats:
    """The same patients in every chunk."""
    stream = study.population.stream(Model(study.world), np.random.default_rng(study.seed), 500)
    return np.hstack(list(islice(stream, min(study.patients, 200))))


def numbers_per_trial(study: Study) -> int:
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


def default_jobs(study: Study) -> int:
    """One a core, or one a chunk if a second round of chunks would leave cores idle."""
    cores = usable_cores()
    chunks = len(list(islice(split(study, ()), 2 * cores)))
    return chunks if chunks < 2 * cores else cores


def simulate(
    study: Study | Mapping[str, object],
    *,
    jobs: int = 1,
    points: int = 0,
    progress: Progress | None = None,
    mapper: Mapper | None = None,
    tests: bool = True,
) -> Results:
    """Simulate every rule of a study. The numbers depend on the study and its seed alone.

    jobs      processes to use on this machine
    points    evenly spaced values of n to measure as well, for `Results.course` and charts
    progress  called after each chunk; an exception that it raises stops the run
    mapper    runs the chunks elsewhere, in place of `jobs`; it must keep their order
    tests     if false, `comparisons` are left empty, which is quicker where responses are delayed

    >>> rules = {"coin toss": {"coin": {"type": "random"}}}
    >>> results = simulate({"arms": ["A", "B"], "rules": rules, "patients": 50})
    >>> round(results.at("coin toss", 50).loss.mean, 1)
    1.0
    """
    if not isinstance(study, Study):
        study = parse_study(study)
    if jobs < 1:
        raise invalid("jobs", "must be at least 1")
    if not 0 <= points <= limits.CHECKPOINTS:
        raise invalid("points", f"must be from 0 to {limits.CHECKPOINTS:,}")
    grid = {-(-study.patients * step // points) for step in range(1, points + 1)}
    sizes = tuple(sorted(grid.union(study.sizes)))
    chunks = partial(split, study, sizes, tests, None if mapper else jobs)
    jobs = sum(1 for _ in islice(chunks(), jobs))
    if study.truth and tests:
        import_module("scipy.special")  # Once, and not in each process that is forked
    done, total = 0, study.replicates * len(study.rules)
    merged: Measured = {}
    with nullcontext(mapper) if mapper else local_mapper(jobs) as run:
        for chunk, measured in zip(chunks(), run(run_chunk, chunks()), strict=True):
            for key, more in measured.items():
                merged[key] = merged[key] + more if key in merged else more
            done += chunk.trials * len(chunk.rules)
            if progress:
                progress(done, total)
    found = [Result.of(study, rule, n, merged[rule, n]) for rule in study.rules for n in sizes]
    checkpoints = set(study.sizes)
    return Results(
        results=[result for result in found if result.n in checkpoints],
        course=found if points else [],
        title=study.title,
        replicates=study.replicates,
        seed=study.seed,
        version=__version__,
        notes=study.notes(),
    )
