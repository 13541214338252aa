"""Runs a study's chunks, and merges them in order."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from itertools import islice

from app import __version__
from app.protocol.fields import invalid
from app.simulation import limits
from app.simulation.chunks import Measured, run_chunk, split
from app.simulation.results import Result, Results
from app.simulation.study import Study, parse_study
from app.simulation.workers import Mapper, local_mapper

# Called with the trials finished and the trials in all, counted over every rule.
Progress = Callable[[int, int], None]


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
