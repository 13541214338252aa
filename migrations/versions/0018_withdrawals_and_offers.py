"""A withdrawal may have a scope and a date, and a transfer may await the other site's word."""

from alembic import op

revision = "0018"
down_revision = "0017"

COLUMNS = """
ALTER TABLE patients ADD COLUMN withdrawal json, ADD COLUMN transfer_offer json;
CREATE INDEX patients_offered ON patients (trial_id) WHERE transfer_offer IS NOT NULL;
"""


def upgrade() -> None:
    op.execute(COLUMNS)
