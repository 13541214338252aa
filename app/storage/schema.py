"""Brings the database's schema up to date, and grants a service's role the least that it needs."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, select, text

from app.storage.settings import SetupError
from app.storage.statements import take_turn

# What the service may do to a table. To any other it may do all four, and nothing else.
_RESTRICTED = {
    "alembic_version": "SELECT",
    "events": "SELECT, INSERT",
    "installation": "SELECT, INSERT",
    "kits": "SELECT, INSERT, UPDATE (batch, expires, status, withdrawn, site_id, shipment, "
    "given_in, holder, quarantined, storage_in_doubt, origin)",
    "notices": "SELECT, INSERT",
    "patient_aliases": "SELECT, INSERT",
    "patients": "SELECT, INSERT, UPDATE (status, covariates, responses, unblinded, unmet, kits, "
    "corrected_id, moved_to, arrival, visits, withdrawal, transfer_offer)",
    "sites": "SELECT, INSERT, UPDATE",
    "trials": "SELECT, INSERT, UPDATE",
}


def revision_of(db: Connection) -> str | None:
    return MigrationContext.configure(db).get_current_revision()


def is_known(revision: str) -> bool:
    scripts = ScriptDirectory.from_config(_config()).walk_revisions()
    return revision in {script.revision for script in scripts}


def migrate(db: Connection, target: str = "head") -> None:
    """Apply what is outstanding, in the caller's transaction. Simultaneous starts take turns."""
    if (encoding := db.scalar(text("SHOW server_encoding"))) != "UTF8":
        raise SetupError(f"the database's encoding must be UTF8, not {encoding}")
    db.execute(text("SET LOCAL lock_timeout = 0"))
    db.execute(text("SET LOCAL statement_timeout = 0"))
    take_turn(db, "migrations")
    revision = revision_of(db)
    if revision is not None and not is_known(revision):
        raise SetupError(
            f"the database is at schema version {revision}, which this release does not know. "
            "It belongs to a newer Equipoise, or to another application."
        )
    config = _config()
    config.attributes["connection"] = db
    command.upgrade(config, target)


def table_names(db: Connection) -> list[str]:
    query = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1"
    return list(db.scalars(text(query)))


def grant_to(db: Connection, role: str) -> None:
    """Let `role` run the service, but not change or remove an event, or switch off a trigger."""
    can_own = text(
        "SELECT pg_has_role(r.oid, c.relowner, 'MEMBER') FROM pg_roles r, pg_class c "
        "WHERE r.rolname = :role AND c.oid = 'events'::regclass"
    )
    is_too_strong = db.scalar(can_own, {"role": role})
    if is_too_strong is None:
        raise SetupError(f"the database has no role '{role}'; make it with CREATE ROLE ... LOGIN")
    if is_too_strong:
        raise SetupError(
            f"the role '{role}' owns the tables or is a superuser, so cannot be limited"
        )
    quote = db.dialect.identifier_preparer.quote_identifier
    who, schema = quote(role), quote(db.execute(select(func.current_schema())).scalar_one())
    db.exec_driver_sql(f"GRANT USAGE ON SCHEMA {schema} TO {who}", ())
    db.exec_driver_sql(f"REVOKE ALL ON ALL TABLES IN SCHEMA {schema} FROM {who}", ())
    db.exec_driver_sql(f"GRANT USAGE, SELECT ON ALL SEQUENCES IN SCHEMA {schema} TO {who}", ())
    for table in table_names(db):
        allowed = _RESTRICTED.get(table, "SELECT, INSERT, UPDATE, DELETE")
        db.exec_driver_sql(f"GRANT {allowed} ON {quote(table)} TO {who}", ())


def _config() -> Config:
    # A wheel holds the migrations inside the package; a checkout, beside it.
    package = Path(__file__).resolve().parent.parent
    inside = package / "migrations"
    location = inside if inside.is_dir() else package.parent / "migrations"
    config = Config()
    config.set_main_option("script_location", str(location).replace("%", "%%"))
    return config
