"""Spares an enrolment from reading a long protocol, and from compressing many counts."""

from alembic import op

revision = "0010"
down_revision = "0009"

CHANGES = """
ALTER TABLE trials ADD COLUMN protocol_stamp uuid NOT NULL DEFAULT gen_random_uuid();

CREATE FUNCTION stamp_protocol() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.protocol_stamp := gen_random_uuid();
    RETURN NEW;
END $$;

CREATE TRIGGER protocols_are_stamped
    BEFORE UPDATE OF protocol ON trials
    FOR EACH ROW EXECUTE FUNCTION stamp_protocol();

ALTER TABLE statistics ALTER COLUMN state SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
"""


def upgrade() -> None:
    op.execute(CHANGES)
