"""The tables as they are today. `migrations/` builds them, with their triggers.

`events` is the record. The other tables of a trial hold its current state, for speed.
"""

from sqlalchemy import (
    ARRAY,
    JSON,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Date,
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
    Uuid,
    func,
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
    Index(
        "events_on_safeguards",
        "chain",
        "number",
        postgresql_where="type IN ('investigators_named', 'approvers_named', 'approval_requested', "
        "'approval_given', 'approval_declined', 'role_granted', 'token_issued')",
    ),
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
    Column("locked_at", Moment),
    # A trigger gives it a new random value whenever the protocol is written.
    Column("protocol_stamp", Uuid, nullable=False, server_default=func.gen_random_uuid()),
    Column("dosing_stops", Text, nullable=False, server_default="{}"),  # JSON
)

# What an admin has typed in the console's steps, and is not yet part of a draft's protocol.
setups = Table(
    "setups",
    metadata,
    Column("id", Text, primary_key=True),
    Column("trial_id", Text, ForeignKey("trials.id"), unique=True),  # Once there is a draft
    Column("start", Text),  # The kind of trial, or the example
    Column("typed", JSON, nullable=False),
    Column("saved_by", Text, nullable=False),
    Column("saved_at", Moment, nullable=False),
)

sites = Table(
    "sites",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("id", Text, primary_key=True),
    Column("status", Text, nullable=False),
    Column("last_sequence", Integer, nullable=False),
    Column("enrolled", Integer, nullable=False),
    # What the last notice said of its kits, as a `Shortage`.
    Column("shortage", Integer, nullable=False, server_default="0"),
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
    # Each is null unless it applies. The answers at enrolment never change.
    Column("eligibility", JSON(none_as_null=True)),
    Column("unmet", JSON(none_as_null=True)),
    Column("kits", JSON(none_as_null=True)),
    Column("corrected_id", Text),
    Column("moved_to", Text),
    Column("arrival", Integer),
    Column("imported_stage", Text),  # As imported
    Column("visits", JSON(none_as_null=True)),  # Those dispensed since the allocation
    Column("more_kits", JSON(none_as_null=True)),  # Given at allocation, after the first
    Column("unavailable_arms", JSON(none_as_null=True)),  # As allocated
    Column("withdrawal", JSON(none_as_null=True)),  # If it has a scope or a date
    Column("transfer_offer", JSON(none_as_null=True)),  # While the other site has yet to answer
    Index("patients_offered", "trial_id", postgresql_where="transfer_offer IS NOT NULL"),
    Index("patients_by_key", "trial_id", "key"),
    Index("patients_moved", "trial_id", "moved_to", postgresql_where="moved_to IS NOT NULL"),
    ForeignKeyConstraint(["trial_id", "site_id"], ["sites.trial_id", "sites.id"]),
    UniqueConstraint("trial_id", "site_id", "sequence", name="one_patient_per_sequence"),
    UniqueConstraint("trial_id", "event", name="one_patient_per_event"),
    Index(
        "one_patient_per_code", "trial_id", "code", unique=True, postgresql_where="code IS NOT NULL"
    ),
)

# Each id and site that a patient has had since their allocation, whose event names them.
patient_aliases = Table(
    "patient_aliases",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("key", Text, primary_key=True),
    Column("site_id", Text, primary_key=True),
    Column("event", BigInteger, nullable=False),
)

kits = Table(
    "kits",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("key", Text, primary_key=True),
    # As packed. Triggers keep these from changing, except to fill a gap or extend an expiry.
    Column("code", Text, nullable=False),
    Column("arm", Text, nullable=False),
    Column("batch", Text),
    Column("expires", Date),
    # As they stand now.
    Column("status", Text, nullable=False),
    Column("withdrawn", Boolean, nullable=False),
    Column("site_id", Text),
    Column("shipment", Integer),
    Column("given_in", BigInteger),  # The number of the event
    Column("kit_type", Text),  # It never changes.
    Column("holder", BigInteger),  # Its patient's `event`
    Column("quarantined", Boolean, nullable=False, server_default="false"),
    Column("storage_in_doubt", Boolean, nullable=False, server_default="false"),
    Column("origin", Text),
    Index("kits_by_site", "trial_id", "site_id", "status"),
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
    Column("email", Text),
    # The types of notice that they do not want by email.
    Column("muted", ARRAY(Text), nullable=False, server_default="{}"),
    # Their authenticator app's secret, the time step of its last code, and hashes of unused codes.
    Column("sealed_totp_secret", LargeBinary),
    Column("totp_step", BigInteger),
    Column("recovery_codes", ARRAY(Text), nullable=False, server_default="{}"),
    # Who they are to an OpenID Connect provider.
    Column("issuer", Text),
    Column("subject", Text),
    # The trial whose manager was shown the account's link, and so might be the one who used it.
    Column("confined_to", Text),
    Column("reset_email", Text),  # An address that they gave together with their password
    UniqueConstraint("issuer", "subject", name="one_person_per_identity"),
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
    Column("by_provider", Boolean, nullable=False, server_default="false"),
    Column("gave_code", Boolean, nullable=False, server_default="false"),
    # The secret of an authenticator app that is being set up.
    Column("sealed_offer", LargeBinary),
    Column("offered_at", Moment),
    # The page for which they have signed on afresh.
    Column("confirmed_for", Text),
    Column("confirmed_at", Moment),
)

# A browser that has been sent to the provider, by the hash of its cookie and `state`.
sign_on_attempts = Table(
    "sign_on_attempts",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("sealed", LargeBinary, nullable=False),
    Column("expires_at", Moment, nullable=False),
)

webhooks = Table(
    "webhooks",
    metadata,
    Column("id", Text, primary_key=True),
    Column("trial_id", Text, ForeignKey("trials.id"), nullable=False, index=True),
    Column("url", Text, nullable=False),
    Column("sealed_secret", LargeBinary, nullable=False),
    Column("created_at", Moment, nullable=False),
    Column("is_gone", Boolean, nullable=False),  # Its receiver answered 410.
)

# A webhook's earlier secrets, which sign as well while its receiver changes over.
old_webhook_secrets = Table(
    "old_webhook_secrets",
    metadata,
    Column("webhook_id", Text, ForeignKey("webhooks.id", ondelete="CASCADE"), primary_key=True),
    Column("sealed_secret", LargeBinary, primary_key=True),
    Column("until", Moment, nullable=False),
)

notices = Table(
    "notices",
    metadata,
    Column("number", BigInteger, primary_key=True),
    Column("id", Text, nullable=False),
    Column("trial_id", Text, ForeignKey("trials.id")),
    Column("site_id", Text),
    Column("roles", ARRAY(Text), nullable=False),
    Column("type", Text, nullable=False),
    Column("at", Moment, nullable=False),
    Column("subject", Text, nullable=False),
    Column("text", Text, nullable=False),
    Column("data", JSON, nullable=False),
    Index("notices_by_trial", "trial_id", "number"),
)

# One notice on its way to one mailbox or webhook.
deliveries = Table(
    "deliveries",
    metadata,
    Column("id", BigInteger, primary_key=True),
    Column("notice", BigInteger, ForeignKey("notices.number"), nullable=False),
    Column("destination", Text, nullable=False),  # "email", or a webhook's id
    Column("address", Text),
    Column("sealed_link", LargeBinary),  # An invitation's, until it is sent
    Column("status", Text, nullable=False, server_default="pending"),
    Column("attempts", Integer, nullable=False, server_default="0"),
    Column("due_at", Moment, nullable=False, server_default=func.now()),
    Column("error", Text),
    Index("deliveries_unsent", "destination", "due_at", postgresql_where="status <> 'sent'"),
)

# A destination whose last attempts failed. No worker sends it anything before `until`.
backoffs = Table(
    "backoffs",
    metadata,
    Column("destination", Text, primary_key=True),
    Column("failures", Integer, nullable=False),  # In a row
    Column("until", Moment, nullable=False),
    Column("error", Text),  # Only if it is known to hold for every message
    Column("settings_hash", LargeBinary),  # For email: a worker with other settings need not wait.
)

# What the console proposes for a role's next file. `site_id` is empty for a pilot.
import_mappings = Table(
    "import_mappings",
    metadata,
    Column("trial_id", Text, primary_key=True),
    Column("site_id", Text, primary_key=True),
    Column("role", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("mapping", Text, nullable=False),
)


redcap_links = Table(
    "redcap_links",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("project", Text, nullable=False),  # A hash of the address and the project's id
    Column("project_id", Text, nullable=False),
    Column("project_title", Text, nullable=False),
    Column("settings", JSON, nullable=False),
    Column("sealed_token", LargeBinary, nullable=False),
    Column("trigger_key", Text, nullable=False, unique=True),
    Column("event", BigInteger, nullable=False),  # The one that made or last changed the link
    # The rest is the worker's schedule.
    Column("hints", ARRAY(Text), nullable=False, server_default="{}"),
    Column("poll_at", Moment, nullable=False, server_default=func.now()),
    Column("not_before", Moment, nullable=False, server_default=func.now()),
    Column("polled_at", Moment),
    Column("failures", Integer, nullable=False, server_default="0"),
    Column("error", Text),
)

# Which patient each record is. The rows outlast their link, in case the project is linked again.
redcap_records = Table(
    "redcap_records",
    metadata,
    Column("trial_id", Text, ForeignKey("trials.id"), primary_key=True),
    Column("project", Text, primary_key=True),
    Column("record", Text, primary_key=True),
    Column("site_id", Text, nullable=False),
    Column("event", BigInteger),  # The allocation's. Null while the record is being enrolled.
    Column("state", Text, nullable=False),
    Column("failures", Integer, nullable=False, server_default="0"),
    Column("collected", ARRAY(Text), nullable=False, server_default="{}"),
    UniqueConstraint("trial_id", "project", "event", name="one_record_per_patient"),
)

redcap_differences = Table(
    "redcap_differences",
    metadata,
    Column("id", Text, primary_key=True),
    Column("trial_id", Text, ForeignKey("trials.id"), nullable=False),
    Column("site_id", Text),  # Null if the record's access group is no site's
    Column("record", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("field", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("in_redcap", Text),
    Column("in_equipoise", Text),
    Column("event", BigInteger),  # The patient's allocation
    Column("remedy", JSON(none_as_null=True)),
    Column("fingerprint", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("raised_at", Moment, nullable=False),
    UniqueConstraint("trial_id", "record", "kind", "field", name="one_difference_per_field"),
)

# How far ahead requests to each server are booked, by all links and processes together.
redcap_servers = Table(
    "redcap_servers",
    metadata,
    Column("address", Text, primary_key=True),
    Column("booked_until", Moment, nullable=False),
)
