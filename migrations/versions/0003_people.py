"""People's accounts, their roles, invitations and sessions."""

from alembic import op

revision = "0003"
down_revision = "0002"

TABLES = """
CREATE TABLE people (
    id text PRIMARY KEY,
    login text NOT NULL UNIQUE,
    name text NOT NULL,
    password_hash text,
    is_disabled boolean NOT NULL
);
CREATE TABLE memberships (
    id text PRIMARY KEY,
    person_id text NOT NULL REFERENCES people,
    role text NOT NULL,
    trial_id text REFERENCES trials,
    site_id text
);
CREATE INDEX ix_memberships_person_id ON memberships (person_id);
CREATE TABLE invitations (
    hash text PRIMARY KEY,
    purpose text NOT NULL,
    person_id text REFERENCES people,
    expires_at timestamptz NOT NULL
);
CREATE TABLE sessions (
    hash text PRIMARY KEY,
    person_id text NOT NULL REFERENCES people,
    started_at timestamptz NOT NULL,
    seen_at timestamptz NOT NULL
);
"""


def upgrade() -> None:
    op.execute(TABLES)
