"""What a restore leaves on a trial, a trial's engine and stages, and a patient's slot."""

from alembic import op

revision = "0004"
down_revision = "0003"

COLUMNS = """
ALTER TABLE trials ADD COLUMN draw_series text, ADD COLUMN recovering_since timestamptz;
UPDATE trials SET recovering_since = (
    SELECT min((body::json -> 'data' ->> 'backup_made_at')::timestamptz)
    FROM events WHERE chain = trials.id AND type = 'database_restored'
);

ALTER TABLE trials ADD COLUMN stages text NOT NULL DEFAULT '{}';
UPDATE trials SET stages = '{"whole": {"engine": 1}}' WHERE status <> 'draft';

ALTER TABLE patients ADD COLUMN slot integer;
CREATE TRIGGER slots_are_permanent BEFORE UPDATE OF slot ON patients
    EXECUTE FUNCTION refuse_change('allocations cannot be changed or removed');
"""


def upgrade() -> None:
    op.execute(COLUMNS)
