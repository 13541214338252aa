"""The `worker` command."""

import threading

import click

from app.cli.simulation import cluster_option
from app.storage.settings import Settings, SetupError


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
    """Run the service's jobs and send its notices. Only what calls out needs the key."""
    from app.jobs.processes import keeping_a_worker
    from app.server.process import stopping_cleanly
    from app.storage.database import open_database
    from app.storage.keys import bound_secret

    settings = Settings.from_environment()
    settings.require_database()
    with stopping_cleanly(), open_database(settings) as engine:
        try:
            with engine.connect() as db:
                key = bound_secret(settings, db)
        except SetupError:
            key = None
            click.echo(
                "Without the secret key, it cannot send webhooks or invitations, or call REDCap."
            )
        with keeping_a_worker(
            engine.url, jobs, cluster, outbound=settings.outbound, secret_key=key
        ):
            click.echo("Equipoise is taking jobs (Ctrl-C stops it).")
            threading.Event().wait()
