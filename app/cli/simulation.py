"""The `simulate` and `reproduce` commands. Results go to standard output, and nothing else does."""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import click

_CHART_POINTS = 250

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
jobs_option = click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: one a core]"
)
cluster_option = click.option(
    "--cluster",
    metavar="ADDRESS",
    envvar="EQUIPOISE_CLUSTER",
    show_envvar=True,
    help="A Dask scheduler to simulate on, in place of --jobs.",
)
encoding_option = click.option(
    "--encoding",
    metavar="NAME",
    help="Of a pilot that is not Unicode, as in windows-1251.",
)
quiet_option = click.option("--quiet", is_flag=True, help="Show no progress.")


@click.command()
@click.argument("study_file", metavar="STUDY", type=click.Path(path_type=Path))
@json_option
@click.option(
    "--output",
    "outputs",
    multiple=True,
    type=click.Path(path_type=Path),
    help="Also write a .json or .csv file, or charts as .png, .svg or .pdf. May be repeated.",
)
@click.option("--replicates", type=int, help="Trials for each rule, in place of the study's.")
@click.option("--seed", type=int, help="In place of the study's.")
@encoding_option
@jobs_option
@cluster_option
@quiet_option
def simulate(
    study_file: Path,
    as_json: bool,
    outputs: tuple[Path, ...],
    replicates: int | None,
    seed: int | None,
    encoding: str | None,
    jobs: int | None,
    cluster: str | None,
    quiet: bool,
) -> None:
    """Compare rules by simulating many trials. The results do not depend on --jobs."""
    from app import simulation
    from app.simulation import output, workers

    with explaining_failure():
        changes = {"replicates": replicates, "seed": seed}
        given = {name: value for name, value in changes.items() if value is not None}
        study = simulation.load_study(study_file, encoding=encoding, **given)
        for path in outputs:
            output.check_destination(path)
            if path.exists() and path.samefile(study_file):
                raise click.ClickException(f"--output would overwrite the study, '{path}'")
        for note in study.notes():
            click.echo(f"Note: {note}", err=True)
        has_charts = any(path.suffix.lower() in output.CHART_SUFFIXES for path in outputs)
        elsewhere = simulation.cluster_mapper(cluster) if cluster else nullcontext()
        with showing_progress(quiet) as progress, elsewhere as mapper:
            results = simulation.simulate(
                study,
                jobs=jobs or workers.usable_cores(),
                points=_CHART_POINTS if has_charts else 0,
                progress=progress,
                mapper=mapper,
            )
        click.echo(output.to_json(results) if as_json else output.to_table(results), nl=False)
        for path in outputs:
            output.save(results, path)


@click.command()
@click.option(
    "--paper",
    type=click.Choice(["parkinson", "ranked-targets", "longitudinal"]),
    help="Only this paper's figures.",
)
@json_option
@click.option("--replicates", default=10_000, show_default=True, help="Trials for each figure.")
@click.option("--seed", default=1, show_default=True)
@jobs_option
@quiet_option
def reproduce(
    paper: str | None, as_json: bool, replicates: int, seed: int, jobs: int | None, quiet: bool
) -> None:
    """Simulate the source papers' figures. Exits with 1 if any is outside its tolerance."""
    from app.simulation import reproduction, workers

    with explaining_failure(), showing_progress(quiet) as progress:
        found = reproduction.reproduce(
            [figure for figure in reproduction.published() if paper in (None, figure.paper)],
            replicates=replicates,
            seed=seed,
            jobs=jobs or workers.usable_cores(),
            progress=progress,
        )
    click.echo(found.model_dump_json(indent=2) if as_json else found.to_table().rstrip())
    if any(figure.verdict == "differs" for figure in found.figures):
        raise SystemExit(1)


@contextmanager
def explaining_failure() -> Iterator[None]:
    from app.protocol.fields import InvalidInput
    from app.simulation import ClusterError

    try:
        yield
    except InvalidInput as error:
        raise click.ClickException("\n       ".join(map(str, error.mistakes))) from None
    except BrokenExecutor:
        message = "a worker process was killed, perhaps for lack of memory; try fewer --jobs"
        raise click.ClickException(message) from None
    except BrokenPipeError:
        raise  # Click ends quietly when a reader such as `head` has had enough.
    except (OSError, ClusterError) as error:
        raise click.ClickException(str(error)) from None


@contextmanager
def showing_progress(
    quiet: bool, unit: str = "trials"
) -> Iterator[Callable[[int, int], None] | None]:
    """One line that a terminal rewrites, or a line for each tenth in a log."""
    start, is_terminal, shown = time.monotonic(), sys.stderr.isatty(), 0

    def show(done: int, total: int) -> None:
        nonlocal shown
        line = f"Simulated {done:,} of {total:,} {unit} in {time.monotonic() - start:.0f} s"
        if is_terminal:
            click.echo(f"\r{line}", err=True, nl=False)
        elif 10 * done // total > 10 * shown // total:
            click.echo(line, err=True)
        shown = done

    try:
        yield None if quiet else show
    finally:
        if is_terminal and shown:
            click.echo(err=True)
