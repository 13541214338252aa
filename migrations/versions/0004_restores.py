"""What a restore leaves on a trial: a new series of draws, and a recovery to complete."""

from alembic import op

revision = "0004"
down_revision = "0003"

COLUMNS = """
ALTER TABLE trials ADD COLUMN draw_series text, ADD COLUMN recovering_since timestamptz;
UPDATE trials SET recovering_since = (
    SELECT min((body::json -> 'data' ->> 'backup_made_at')::timestamptz)
    FROM events WHERE chain = trials.id AND type = 'database_restored'
);
"""


def upgrade() -> None:
    op.execute(COLUMNS)
