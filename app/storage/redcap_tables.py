"""The tables of links to REDCap projects."""

from sqlalchemy import (
    ARRAY,
    JSON,
    BigInteger,
    Column,
    ForeignKey,
    Integer,
    LargeBinary,
    Table,
    Text,
    UniqueConstraint,
    func,
)

from app.storage.tables import Moment, metadata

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
