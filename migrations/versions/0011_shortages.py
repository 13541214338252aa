"""A site's shortage gains a level, between one arm being low and having too few kits to enrol."""

from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.execute("UPDATE sites SET shortage = 3 WHERE shortage = 2")
