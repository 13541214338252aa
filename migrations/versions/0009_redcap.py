"""Links to REDCap projects, their records, and the differences that sites settle."""

from alembic import op

revision = "0009"
down_revision = "0008"

TABLES = """
CREATE TABLE redcap_links (
    trial_id text PRIMARY KEY REFERENCES trials,
    project text NOT NULL,
    project_id text NOT NULL,
    project_title text NOT NULL,
    settings json NOT NULL,
    sealed_token bytea NOT NULL,
    trigger_key text NOT NULL UNIQUE,
    event bigint NOT NULL,
    hints text[] NOT NULL DEFAULT '{}',
    poll_at timestamptz NOT NULL DEFAULT now(),
    not_before timestamptz NOT NULL DEFAULT now(),
    polled_at timestamptz,
    failures integer NOT NULL DEFAULT 0,
    error text
);

CREATE TABLE redcap_records (
    trial_id text REFERENCES trials,
    project text,
    record text,
    site_id text NOT NULL,
    event bigint,
    state text NOT NULL,
    failures integer NOT NULL DEFAULT 0,
    collected text[] NOT NULL DEFAULT '{}',
    PRIMARY KEY (trial_id, project, record),
    CONSTRAINT one_record_per_patient UNIQUE (trial_id, project, event)
);

CREATE TABLE redcap_differences (
    id text PRIMARY KEY,
    trial_id text NOT NULL REFERENCES trials,
    site_id text,
    record text NOT NULL,
    kind text NOT NULL,
    field text NOT NULL,
    message text NOT NULL,
    in_redcap text,
    in_equipoise text,
    event bigint,
    remedy json,
    fingerprint text NOT NULL,
    status text NOT NULL,
    raised_at timestamptz NOT NULL,
    CONSTRAINT one_difference_per_field UNIQUE (trial_id, record, kind, field)
);

CREATE TABLE redcap_servers (
    address text PRIMARY KEY,
    booked_until timestamptz NOT NULL
);
"""


def upgrade() -> None:
    op.execute(TABLES)
