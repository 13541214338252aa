"""Commands that look after the database: backup, restore and migrate."""

from pathlib import Path

import click

from app.storage.settings import Settings

_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("file", type=_FILE)
@click.option("--without-key", is_flag=True, help="Leave the secret key out, to keep it apart.")
def backup(file: Path, without_key: bool) -> None:
    """Copy the database and its secret key to FILE. The service may be running."""
    from app.storage import backups
    from app.storage.database import reach_database

    settings = Settings.from_environment()
    settings.require_database()
    with reach_database(settings) as engine:
        manifest = backups.back_up(engine, settings, file, with_key=not without_key)
    counts = ", ".join(
        f"{name}: {manifest.tables[name].rows:,}" for name in ("trials", "patients", "events")
    )
    holds = "every arm" if without_key else "every arm, and the key to future draws"
    click.echo(f"Wrote {file} ({counts}). It is not encrypted, and holds {holds}.")


@click.command()
@click.argument("file", type=_FILE)
@click.option("--pause", is_flag=True, help="Pause active trials, to recover later allocations.")
def restore(file: Path, pause: bool) -> None:
    """Restore FILE into a new data directory or an empty database."""
    from app.storage import backups
    from app.storage.database import reach_database
    from app.trials import recovery

    settings = Settings.from_environment()
    with (
        backups.open_backup(file) as (archive, manifest),
        reach_database(settings) as engine,
        engine.begin() as db,
    ):
        backups.restore(db, settings, archive, manifest)
        trials = recovery.note_restore(db, manifest.made_at, pause=pause)
    click.echo(f"Restored the backup of {manifest.made_at:%Y-%m-%d %H:%M:%S} UTC.")
    for trial in trials:
        click.echo(f"  {trial.id}: {trial.status}")
    click.echo(
        "Whatever happened after that time is missing, revoked tokens and roles included. If\n"
        "sites have enrolled since, record those allocations first: see docs/backup.md."
    )


@click.command()
@click.option(
    "--grant-to", metavar="ROLE", help="Let this database role run the service, and no more."
)
def migrate(grant_to: str | None) -> None:
    """Bring the schema up to date without serving, as the tables' owner."""
    from app.storage import schema
    from app.storage.database import open_database

    with open_database(Settings.from_environment()) as engine, engine.begin() as db:
        if grant_to:
            schema.grant_to(db, grant_to)
        revision = schema.revision_of(db)
    granted = f" The role {grant_to} may run the service." if grant_to else ""
    click.echo(f"The schema is at version {revision}.{granted}")
