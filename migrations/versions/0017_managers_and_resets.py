"""An account may be confined to one trial, and may have an address for resetting its password."""

from alembic import op

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    op.execute("ALTER TABLE people ADD COLUMN confined_to text, ADD COLUMN reset_email text")
