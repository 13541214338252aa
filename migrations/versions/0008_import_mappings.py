"""The mapping of a file's columns that each role last used in the console."""

from alembic import op

revision = "0008"
down_revision = "0007"

# With no foreign key, saving one never waits for its trial's lock. No trial is ever deleted.
TABLE = """
CREATE TABLE import_mappings (
    trial_id text NOT NULL,
    site_id text NOT NULL,
    role text NOT NULL,
    kind text NOT NULL,
    mapping text NOT NULL,
    PRIMARY KEY (trial_id, site_id, role, kind)
);
"""


def upgrade() -> None:
    op.execute(TABLE)
