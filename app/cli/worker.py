"""The `worker` command."""

import threading

import click

from app.cli.simulation import cluster_option
from app.storage.settings import Settings


@click.command()
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    default=1,
    show_default=True,
    metavar="N",
    help="Processes for each design study.",
)
@cluster_option
def worker(jobs: int, cluster: str | None) -> None:
    """Run the service's design studies and other jobs. It needs the database, but not the key."""
    from app.jobs.processes import keeping_a_worker
    from app.server.process import stopping_cleanly
    from app.storage.database import open_database

    settings = Settings.from_environment()
    settings.require_database()
    with (
        stopping_cleanly(),
        open_database(settings) as engine,
        keeping_a_worker(engine.url, jobs, cluster),
    ):
        click.echo("Equipoise is taking jobs (Ctrl-C stops it).")
        threading.Event().wait()
