"""Second factors, single sign-on, and an index of the events that say who may see arms."""

from alembic import op

revision = "0006"
down_revision = "0005"

TABLES = """
ALTER TABLE people
    ADD COLUMN sealed_totp_secret bytea,
    ADD COLUMN totp_step bigint,
    ADD COLUMN recovery_codes text[] NOT NULL DEFAULT '{}',
    ADD COLUMN issuer text,
    ADD COLUMN subject text,
    ADD CONSTRAINT one_person_per_identity UNIQUE (issuer, subject);
ALTER TABLE sessions
    ADD COLUMN by_provider boolean NOT NULL DEFAULT false,
    ADD COLUMN gave_code boolean NOT NULL DEFAULT false,
    ADD COLUMN sealed_offer bytea,
    ADD COLUMN offered_at timestamptz,
    ADD COLUMN confirmed_for text,
    ADD COLUMN confirmed_at timestamptz;
CREATE TABLE sign_on_attempts (
    hash text PRIMARY KEY,
    sealed bytea NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX events_on_safeguards ON events (chain, number) WHERE type IN (
    'investigators_named', 'approvers_named', 'approval_requested', 'approval_given',
    'approval_declined', 'role_granted', 'token_issued'
);
"""


def upgrade() -> None:
    op.execute(TABLES)
