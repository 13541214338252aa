"""The tables as they are today. `migrations/` builds them, with their triggers.

`events` is the record. The other tables of a trial hold its current state, for speed.
"""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    DateTime,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData()
Moment = DateTime(timezone=True)

installation = Table(
    "installation",
    metadata,
    Column("only_row", Boolean, primary_key=True),
    Column("key_salt", LargeBinary, nullable=False),
    Column("key_check", LargeBinary, nullable=False),
    CheckConstraint("only_row", name="one_installation"),
)

events = Table(
    "events",
    metadata,
    Column("chain", Text, primary_key=True),
    Column("number", BigInteger, primary_key=True),
    Column("type", Text, nullable=False),
    # Copied from the body, to find a site's or a patient's events.
    Column("site_id", Text),
    Column("sequence", Integer),
    Column("hash", Text, nullable=False),
    # Text, not JSON: the hash is of exactly these characters.
    Column("body", Text, nullable=False),
    Index("events_by_patient", "chain", "site_id", "sequence"),
)

trials = Table(
    "trials",
    metadata,
    Column("id", Text, primary_key=True),
    Column("status", Text, nullable=False),
    Column("protocol", Text, nullable=False),
    Column("protocol_version", Integer, nullable=False),
    Column("seed_hash", Text),
    Column("sealed_seed", LargeBinary),
    Column("created_at", Moment, nullable=False),
    Column("activated_at", Moment),
    # Both are null until a restore. The second is the backup's time, until recovery is complete.
    Column("draw_series", Text),
    Column("recovering_since", Moment),
    # JSON: the engine, and where amendments began stages and blocks.
    Column("stages", Text, nullable=False, server_default="{}"),
)

sites = Table(
    "sites",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("id", Text, primary_key=True),
    Column("status", Text, nullable=False),
    Column("last_sequence", Integer, nullable=False),
    Column("enrolled", Integer, nullable=False),
)

patients = Table(
    "patients",
    metadata,
    Column("trial_id", Text, primary_key=True),
    Column("site_id", Text, primary_key=True),
    Column("key", Text, primary_key=True),
    # As allocated. A trigger keeps these from changing.
    Column("patient_id", Text, nullable=False),
    Column("sequence", Integer, nullable=False),
    Column("event", BigInteger, nullable=False),
    Column("receipt", Text, nullable=False),
    Column("allocated_at", Moment, nullable=False),
    Column("protocol_version", Integer, nullable=False),
    Column("randomized_covariates", JSON, nullable=False),
    Column("arm", Text, nullable=False),
    Column("code", Text),
    Column("basis", Text, nullable=False),
    Column("target", JSON(none_as_null=True)),
    Column("probabilities", JSON(none_as_null=True)),
    Column("draw", Double),
    Column("stratum", JSON(none_as_null=True)),
    # As they stand now.
    Column("status", Text, nullable=False),
    Column("covariates", JSON, nullable=False),
    Column("responses", JSON, nullable=False),
    Column("unblinded", Boolean, nullable=False),
    Column("slot", Integer),  # As allocated, under keep_ratio
    ForeignKeyConstraint(["trial_id", "site_id"], ["sites.trial_id", "sites.id"]),
    UniqueConstraint("trial_id", "site_id", "sequence", name="one_patient_per_sequence"),
    UniqueConstraint("trial_id", "event", name="one_patient_per_event"),
    Index(
        "one_patient_per_code", "trial_id", "code", unique=True, postgresql_where="code IS NOT NULL"
    ),
)

# A cache of each history's sufficient statistics. Any row may be deleted; it is then rebuilt.
statistics = Table(
    "statistics",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("scope", Text, primary_key=True),
    Column("made_for", Text, nullable=False),
    Column("state", LargeBinary, nullable=False),
)

# Procrastinate's own tables, named procrastinate_*, deliver these to workers.
jobs = Table(
    "jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("trial_id", Text, ForeignKey("trials.id"), nullable=False, index=True),
    Column("kind", Text, nullable=False),
    Column("title", Text),
    Column("created_by", Text, nullable=False),
    Column("created_at", Moment, nullable=False),
    Column("started_at", Moment),
    Column("finished_at", Moment),
    Column("status", Text, nullable=False, index=True),
    Column("progress", Double, nullable=False),
    Column("message", Text),
    Column("attempts", Integer, nullable=False),
    # The queue's entry that may work on it, and when that last gave a sign of life.
    Column("entry", BigInteger, nullable=False),
    Column("seen_at", Moment, nullable=False),
    # JSON. The input may hold pilot data, and is erased when the job ends.
    Column("input", Text),
    Column("result", Text),
)

job_files = Table(
    "job_files",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("content", LargeBinary, nullable=False),
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("hash", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("trial_id", Text, ForeignKey("trials.id")),
    Column("site_id", Text),
    Column("created_at", Moment, nullable=False),
    Column("expires_at", Moment),
    Column("revoked_at", Moment),
)

sign_in_failures = Table(
    "sign_in_failures",
    metadata,
    Column("source", Text, primary_key=True),
    Column("since", Moment, nullable=False, index=True),
    Column("failures", Integer, nullable=False),
)

people = Table(
    "people",
    metadata,
    Column("id", Text, primary_key=True),
    Column("login", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("password_hash", Text),
    Column("is_disabled", Boolean, nullable=False),
)

# The roles that people hold now. Those that they once held are in the events.
memberships = Table(
    "memberships",
    metadata,
    Column("id", Text, primary_key=True),
    Column("person_id", Text, ForeignKey("people.id"), nullable=False, index=True),
    Column("role", Text, nullable=False),
    Column("trial_id", Text, ForeignKey("trials.id")),
    Column("site_id", Text),
)

invitations = Table(
    "invitations",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("purpose", Text, nullable=False),
    Column("person_id", Text, ForeignKey("people.id")),
    Column("expires_at", Moment, nullable=False),
)

sessions = Table(
    "sessions",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("person_id", Text, ForeignKey("people.id"), nullable=False),
    Column("started_at", Moment, nullable=False),
    Column("seen_at", Moment, nullable=False),
)
