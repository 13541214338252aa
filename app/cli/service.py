"""Commands that run the service and let its first user in."""

import os
import shlex
import sys
from pathlib import Path

import click

from app.storage.settings import Settings


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True)
@click.option("--workers", type=click.IntRange(1, 64), default=1, help="Processes that serve.")
@click.option(
    "--no-jobs", is_flag=True, help="Start no job worker; run `equipoise worker` instead."
)
def serve(host: str, port: int, workers: int, no_jobs: bool) -> None:
    """Migrate the database, then serve."""
    from app.access import invitations
    from app.server import process

    settings = Settings.from_environment()
    with (
        process.stopping_cleanly(),
        process.listen(host, port) as listener,
        process.open_service(settings) as service,
    ):
        with service.store.transaction() as db:
            link = invitations.for_first_admin(db)
        click.echo(_welcome(settings, process.address(listener), link))
        service.run(listener, workers, with_jobs=not no_jobs)


@click.command()
@click.option(
    "--name", default="admin", show_default=True, help="Who holds it, for the audit trail."
)
def admin_token(name: str) -> None:
    """Print a new admin token, and nothing else."""
    from pydantic import TypeAdapter, ValidationError

    from app.access import tokens
    from app.access.roles import COMMAND_LINE, Role
    from app.protocol.fields import Label, describe
    from app.storage.database import open_database

    try:
        name = TypeAdapter(Label).validate_python(name)
    except ValidationError as error:
        raise click.BadParameter(
            str(describe(error.errors(), name)[0]), param_hint="--name"
        ) from None
    with open_database(Settings.from_environment()) as engine, engine.begin() as db:
        issued = tokens.issue(db, COMMAND_LINE, tokens.Grant(name, Role.ADMIN))
    click.echo(issued.token)


@click.command()
@click.option(
    "--url", default="http://127.0.0.1:8000", show_default=True, help="The service's address."
)
def admin_link(url: str) -> None:
    """Print a one-time link that makes an admin's account, or recovers one."""
    from app.access import invitations
    from app.storage.database import open_database

    with open_database(Settings.from_environment()) as engine, engine.begin() as db:
        link = invitations.for_admin(db)
    click.echo(url.rstrip("/") + link)


def _welcome(settings: Settings, address: str, link: str | None) -> str:
    program = Path(sys.argv[0])
    command = (
        [str(program.absolute())] if program.suffix != ".py" else [sys.executable, "-m", "app"]
    )
    hint = shlex.join([*command, "admin-token"])
    if os.environ.get("EQUIPOISE_DATA_DIR"):
        hint = f"EQUIPOISE_DATA_DIR={shlex.quote(str(settings.data_dir))} {hint}"
    database = "at EQUIPOISE_DATABASE_URL" if settings.database_url else f"in {settings.data_dir}"
    key = "EQUIPOISE_SECRET_KEY" if settings.secret_key else settings.key_file
    same = ", with the same EQUIPOISE_DATABASE_URL" if settings.database_url else ""
    reachable = address.replace("0.0.0.0", "127.0.0.1")
    way_in = f"Sign in at {reachable}"
    if link:
        way_in = f"To get in, set up the first admin with this one-time link:\n  {reachable}{link}"
    return (
        f"Equipoise is serving at {address} (Ctrl-C stops it).\n"
        f"  The database is {database}.\n"
        f"  The secret key is in {key}. Keep a copy: without it no trial can allocate.\n"
        f"{way_in}\n"
        f"For the API ({address}/docs), make an admin token in another terminal{same}:\n"
        f"  {hint}"
    )
