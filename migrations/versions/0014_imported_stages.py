"""An imported allocation may state the stage of the trial in which it was made."""

from alembic import op

revision = "0014"
down_revision = "0013"

COLUMNS = """
ALTER TABLE patients ADD COLUMN imported_stage text;
CREATE TRIGGER imported_stages_are_permanent BEFORE UPDATE OF imported_stage ON patients
    EXECUTE FUNCTION refuse_change('allocations cannot be changed or removed');
"""


def upgrade() -> None:
    op.execute(COLUMNS)
