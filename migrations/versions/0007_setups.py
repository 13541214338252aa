"""What has been typed in the steps of a set-up, and is not yet part of a draft."""

from alembic import op

revision = "0007"
down_revision = "0006"

TABLES = """
CREATE TABLE setups (
    id text PRIMARY KEY,
    trial_id text UNIQUE REFERENCES trials,
    start text,
    typed json NOT NULL,
    saved_by text NOT NULL,
    saved_at timestamptz NOT NULL
);
"""


def upgrade() -> None:
    op.execute(TABLES)
