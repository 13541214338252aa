"""An operator's commands: they run the service, let people in, and look after the database."""

import os
import shlex
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from app.cli.simulation import cluster_option
from app.storage.settings import Settings, SetupError

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from app.trials.trial import Trial

operators = click.Group()


@operators.command()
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


@operators.command()
@click.option("--port", type=click.IntRange(0, 65535), help="[default: 8000, or any free port]")
@click.option("--exit", "then_exit", is_flag=True, help="Stop once the results are printed.")
def demo(port: int | None, then_exit: bool) -> None:
    """Randomize a synthetic two-centre trial on a scratch database, and keep serving."""
    from app.cli.demo import run

    run(port, then_exit)


@operators.command()
@click.option(
    "--name", default="admin", show_default=True, help="Who holds it, for the audit trail."
)
def admin_token(name: str) -> None:
    """Print a new admin token, and nothing else."""
    from pydantic import TypeAdapter, ValidationError

    from app.access import tokens
    from app.access.roles import COMMAND_LINE, Role
    from app.protocol.fields import Label, describe

    try:
        name = TypeAdapter(Label).validate_python(name)
    except ValidationError as error:
        mistake = describe(error.errors(), name)[0]
        raise click.BadParameter(str(mistake), param_hint="--name") from None
    with _transaction(Settings.from_environment()) as db:
        issued = tokens.issue(db, COMMAND_LINE, tokens.Grant(name, Role.ADMIN))
    click.echo(issued.token)


@operators.command()
@click.option(
    "--url", default="http://127.0.0.1:8000", show_default=True, help="The service's address."
)
def admin_link(url: str) -> None:
    """Print a one-time link that makes an admin's account, or recovers one."""
    from app.access import invitations

    with _transaction(Settings.from_environment()) as db:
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


@operators.command()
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
    from app.jobs.processes import WorkerOptions, keeping_a_worker
    from app.server.process import stopping_cleanly
    from app.storage.database import open_database
    from app.storage.keys import bound_secret

    settings = Settings.of_existing_database()
    with stopping_cleanly(), open_database(settings) as engine:
        try:
            with engine.connect() as db:
                key = bound_secret(settings, db)
        except SetupError:
            key = None
            click.echo(
                "Without the secret key, it cannot send webhooks or invitations, or call REDCap."
            )
        with keeping_a_worker(WorkerOptions(engine.url, jobs, cluster), settings.outbound, key):
            click.echo("Equipoise is taking jobs (Ctrl-C stops it).")
            threading.Event().wait()


_REASON = click.option("--reason", required=True, help="Why, for the audit trail.")


@operators.command()
@click.argument("login")
@_REASON
def reset_second_factor(login: str, reason: str) -> None:
    """Remove the authenticator app and recovery codes of the user LOGIN, and sign them out."""
    from app.access import people, second_factors
    from app.access.roles import COMMAND_LINE

    with _refusals(), _transaction(Settings.of_existing_database()) as db:
        person = people.find(db, login)
        if person is None:
            raise click.ClickException(f"no account has the user name {login!r}")
        second_factors.reset(db, COMMAND_LINE.actor, person, _checked(reason))
    click.echo(f"{person.name} has no second factor now, and can set one up after signing in.")


@operators.command()
@click.argument("trial")
@_REASON
def end_second_approval(trial: str, reason: str) -> None:
    """Lift TRIAL's need for a second approval, as when too few of its approvers are left."""
    from app.storage.store import open_store
    from app.trials.grants import safeguards
    from app.trials.trial import changing

    settings = Settings.of_existing_database()
    with _refusals(), open_store(settings) as store, changing(store, trial) as locked:
        safeguards.end_by_operator(locked, _checked(reason))
    click.echo(f"{trial} needs no second approval now. An admin can name new approvers.")


@contextmanager
def _transaction(settings: Settings) -> Iterator["Connection"]:
    from app.storage.database import open_database

    with open_database(settings) as engine, engine.begin() as db:
        yield db


def _checked(reason: str) -> str:
    from app.http.schemas import Reason
    from app.protocol.fields import parse

    return parse(Reason, {"reason": reason}).reason


@contextmanager
def _refusals() -> Iterator[None]:
    from app.http.problems import Problem
    from app.protocol.fields import InvalidInput

    try:
        yield
    except (InvalidInput, Problem) as error:
        raise click.ClickException(str(error)) from None


# Looking after the database: backup, restore and migrate.


_FILE = click.Path(path_type=Path, readable=False)
_PAUSE = click.option(
    "--pause/--no-pause",
    default=None,
    help="Pause active trials, to recover later allocations. At a terminal, the default is to ask.",
)


@operators.command()
@click.argument("file", type=_FILE)
@click.option("--without-key", is_flag=True, help="Leave the secret key out, to keep it apart.")
def backup(file: Path, without_key: bool) -> None:
    """Copy the database and its secret key to FILE. The service may be running."""
    from app.storage import backups
    from app.storage.database import reach_database

    settings = Settings.of_existing_database()
    with reach_database(settings) as engine:
        manifest = backups.back_up(engine, settings, file, with_key=not without_key)
    counts = ", ".join(
        f"{name}: {manifest.tables[name].rows:,}" for name in ("trials", "patients", "events")
    )
    holds = "every arm" if without_key else "every arm, and the key to future draws"
    click.echo(f"Wrote {file} ({counts}). It is not encrypted, and holds {holds}.")


@operators.command()
@click.argument("file", type=_FILE)
@_PAUSE
def restore(file: Path, pause: bool | None) -> None:
    """Restore FILE into a new data directory or an empty database."""
    from app.storage import backups
    from app.storage.database import reach_database
    from app.trials.lifecycle import recovery

    settings = Settings.from_environment()
    with backups.open_backup(file) as (archive, manifest):
        pause = _ask_whether_to_pause(manifest.made_at) if pause is None else pause
        with reach_database(settings) as engine, engine.begin() as db:
            backups.restore(db, settings, archive, manifest)
            trials = recovery.note_restore(db, manifest.made_at, pause=pause)
    _report_restore(manifest.made_at, trials)


@operators.command()
@_PAUSE
def mark_restored(pause: bool | None) -> None:
    """Record a restore made by other means, such as pg_restore or a disk snapshot.

    Run it before the service starts. Otherwise new patients would get the draws of lost ones.
    """
    from app.audit import chain
    from app.storage.database import open_database
    from app.trials.lifecycle import recovery

    settings = Settings.of_existing_database()
    with open_database(settings) as engine:
        with engine.connect() as db:
            known_until = chain.latest_time(db)
        if known_until is None:
            raise click.ClickException("this database holds no events, so nothing was restored")
        pause = _ask_whether_to_pause(known_until) if pause is None else pause
        with engine.begin() as db:
            trials = recovery.note_restore(db, known_until, pause=pause)
    _report_restore(known_until, trials)


def _ask_whether_to_pause(backup_made_at: datetime) -> bool:
    """A script that does not say is not asked, and does not pause."""
    return sys.stdin.isatty() and click.confirm(
        f"Patients enrolled after {backup_made_at:%Y-%m-%d %H:%M:%S} UTC are missing, and could be "
        "randomized again.\nPause active trials until they have been recovered?",
        default=True,
    )


def _report_restore(backup_made_at: datetime, trials: Sequence["Trial"]) -> None:
    click.echo(f"Restored the backup of {backup_made_at:%Y-%m-%d %H:%M:%S} UTC.")
    for trial in trials:
        click.echo(f"  {trial.id}: {trial.status}")
    click.echo(
        "Whatever happened after that time is missing, revoked tokens and roles included. If\n"
        "sites have enrolled since, record those allocations first: see docs/guides/backup.md.\n"
        "Each trial warns its users until an admin records that its recovery is complete."
    )


@operators.command()
@click.option(
    "--grant-to", metavar="ROLE", help="Let this database role run the service, and no more."
)
def migrate(grant_to: str | None) -> None:
    """Bring the schema up to date without serving, as the tables' owner."""
    from app.storage import schema

    with _transaction(Settings.from_environment()) as db:
        if grant_to:
            schema.grant_to(db, grant_to)
        revision = schema.revision_of(db)
    granted = f" The role {grant_to} may run the service." if grant_to else ""
    click.echo(f"The schema is at version {revision}.{granted}")
