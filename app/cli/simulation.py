"""The commands that simulate. Results go to standard output, and nothing else does."""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import click

from app.cli.mapping import MAPPING_OPTIONS, mapping_options

_CHART_POINTS = 250
_FILE = click.Path(path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
jobs_option = click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: every core]"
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
output_option = partial(click.option, "--output", "outputs", multiple=True, type=_FILE)
quiet_option = click.option("--quiet", is_flag=True, help="Show no progress.")


@click.command()
@click.argument("study_file", metavar="STUDY", type=_FILE)
@json_option
@output_option(
    help="Also write a .json or .csv file, or charts as .png, .svg or .pdf. May be repeated."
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
    jobs: int | None,
    cluster: str | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Compare rules by simulating many trials. The results do not depend on --jobs."""
    from app.simulation import cluster_mapper, load_study, output, run

    with _explaining_failure():
        given = {name: value for name, value in options.items() if value is not None}
        study = load_study(study_file, **given)
        for path in outputs:
            output.check_destination(path)
            if path.exists() and path.samefile(study_file):
                raise click.ClickException(f"--output would overwrite the study, '{path}'")
        for note in study.notes():
            click.echo(f"Note: {note}", err=True)
        has_charts = any(path.suffix.lower() in output.CHART_SUFFIXES for path in outputs)
        elsewhere = cluster_mapper(cluster) if cluster else nullcontext()
        with _showing_progress(quiet) as progress, elsewhere as mapper:
            results = run.simulate(
                study,
                jobs=jobs or run.default_jobs(study),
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

    with _explaining_failure(), _showing_progress(quiet) as progress:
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
def _explaining_failure() -> Iterator[None]:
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
def _showing_progress(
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


def _pairs(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if any("=" not in each for each in given):
        raise click.BadParameter(f"must look like {option.metavar}")
    return dict(each.split("=", 1) for each in given)


@click.command()
@click.argument("protocol_file", metavar="PROTOCOL", type=_FILE)
@click.argument("pilot_file", metavar="PILOT", type=_FILE)
@click.option("--settings", "settings_file", type=_FILE, help="JSON or YAML. Options replace it.")
@mapping_options
@click.option(
    "--size",
    "sizes",
    multiple=True,
    metavar="SITE=N",
    callback=_pairs,
    help="In place of a site's capacity. May be repeated.",
)
@encoding_option
@click.option("--method", type=click.Choice(["two_stage", "resample"]), help="[default: two_stage]")
@click.option(
    "--loss-budget-percent",
    type=float,
    help="Recommend the least predictable rule within this loss per patient, not the least BL.",
)
@click.option("--gamma-for-loss", type=float, help="Find the bayes coin's γ for this loss.")
@click.option("--gamma-for-bias", type=float, help="Find the bayes coin's γ for this bias.")
@click.option("--effect", type=float, help="Report power for this difference from the control.")
@click.option("--power", type=float, help="Find the patients needed for this power, such as 0.9.")
@click.option("--replicates", type=int, help="Trials for each rule.  [default: 20000]")
@click.option(
    "--power-replicates",
    type=int,
    help="Trials for each figure of power.  [default: --replicates, up to 2000]",
)
@click.option("--seed", type=int, help="[default: 1]")
@json_option
@output_option(
    help="Also write the report as .html or .pdf, the result as .json, or the chart as .svg or "
    ".png. May be repeated.",
)
@jobs_option
@cluster_option
@quiet_option
def design(
    protocol_file: Path,
    pilot_file: Path,
    settings_file: Path | None,
    as_json: bool,
    outputs: tuple[Path, ...],
    jobs: int | None,
    cluster: str | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Recommend a rule for each site of a protocol, from a table of pilot data."""
    from app.design import plan, run, wording
    from app.design.pilot import read_pilot
    from app.design.results import SUFFIXES, save_design
    from app.design.settings import DesignSettings
    from app.protocol.fields import parse
    from app.protocol.protocol import Protocol
    from app.simulation import output, workers
    from app.simulation.study import read_document, read_file

    with _explaining_failure():
        protocol = parse(Protocol, read_document(protocol_file))
        stated = read_document(settings_file) if settings_file else {}
        settings = parse(DesignSettings, _changed(stated, options))
        pilot = read_pilot(read_file(pilot_file), protocol, settings)
        planned = plan.prepare(protocol, pilot, settings)
        inputs = [path for path in (protocol_file, pilot_file, settings_file) if path]
        for path in outputs:
            output.check_destination(path, SUFFIXES)
            if path.exists() and any(map(path.samefile, inputs)):
                raise click.ClickException(f"--output would overwrite an input, '{path}'")
        with (
            _showing_progress(quiet, "allocations") as progress,
            workers.open_mapper(jobs or workers.usable_cores(), cluster) as mapper,
        ):
            result = run.run(planned, mapper, progress)
        click.echo(output.to_json(result) if as_json else wording.to_text(result), nl=False)
        for path in outputs:
            save_design(result, path)


def _changed(settings: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    from app.formats.tables.mapping import from_pairs, overlaid

    options["sizes"] = {s: int(n) if n.isdecimal() else n for s, n in options["sizes"].items()}
    aims = {name: options.pop(f"gamma_for_{name}") for name in ("loss", "bias")}
    options["gamma_search"] = {name: aim for name, aim in aims.items() if aim is not None}
    mapping = from_pairs(**{name: options.pop(name) for name in MAPPING_OPTIONS})
    given = {name: value for name, value in options.items() if value not in (None, {})}
    # The search's aim replaces the file's, where a size or a column joins the others.
    search = {"gamma_search": given["gamma_search"]} if "gamma_search" in given else {}
    return overlaid(settings, given | mapping) | search
