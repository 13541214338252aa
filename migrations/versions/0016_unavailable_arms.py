"""An allocation may have been made without some of the open arms."""

from alembic import op

revision = "0016"
down_revision = "0015"

COLUMNS = """
ALTER TABLE patients ADD COLUMN unavailable_arms json;
CREATE TRIGGER unavailable_arms_are_permanent BEFORE UPDATE OF unavailable_arms ON patients
    EXECUTE FUNCTION refuse_change('allocations cannot be changed or removed');
"""


def upgrade() -> None:
    op.execute(COLUMNS)
