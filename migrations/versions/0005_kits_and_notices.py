"""Kits, corrected ids and transfers, a trial's lock, notices and webhooks."""

from alembic import op

revision = "0005"
down_revision = "0004"

TABLES = """
ALTER TABLE trials ADD COLUMN locked_at timestamptz;
ALTER TABLE sites ADD COLUMN shortage integer NOT NULL DEFAULT 0;
ALTER TABLE people ADD COLUMN email text, ADD COLUMN muted text[] NOT NULL DEFAULT '{}';

ALTER TABLE patients
    ADD COLUMN eligibility json,
    ADD COLUMN unmet json,
    ADD COLUMN kits json,
    ADD COLUMN corrected_id text,
    ADD COLUMN moved_to text,
    ADD COLUMN arrival integer;
CREATE INDEX patients_by_key ON patients (trial_id, key);
CREATE INDEX patients_moved ON patients (trial_id, moved_to) WHERE moved_to IS NOT NULL;

CREATE TABLE patient_aliases (
    trial_id text REFERENCES trials,
    key text,
    site_id text,
    event bigint NOT NULL,
    PRIMARY KEY (trial_id, key, site_id)
);

CREATE TABLE kits (
    trial_id text REFERENCES trials,
    key text,
    code text NOT NULL,
    arm text NOT NULL,
    batch text,
    expires date,
    status text NOT NULL,
    withdrawn boolean NOT NULL,
    site_id text,
    shipment integer,
    given_in bigint,
    PRIMARY KEY (trial_id, key)
);
CREATE INDEX kits_by_site ON kits (trial_id, site_id, status);

CREATE TABLE webhooks (
    id text PRIMARY KEY,
    trial_id text NOT NULL REFERENCES trials,
    url text NOT NULL,
    sealed_secret bytea NOT NULL,
    created_at timestamptz NOT NULL,
    is_gone boolean NOT NULL
);
CREATE INDEX ix_webhooks_trial_id ON webhooks (trial_id);

CREATE TABLE notices (
    number bigserial PRIMARY KEY,
    id text NOT NULL,
    trial_id text REFERENCES trials,
    site_id text,
    roles text[] NOT NULL,
    type text NOT NULL,
    at timestamptz NOT NULL,
    subject text NOT NULL,
    text text NOT NULL,
    data json NOT NULL
);
CREATE INDEX notices_by_trial ON notices (trial_id, number);

CREATE TABLE deliveries (
    id bigserial PRIMARY KEY,
    notice bigint NOT NULL REFERENCES notices,
    destination text NOT NULL,
    address text,
    sealed_link bytea,
    status text NOT NULL DEFAULT 'pending',
    attempts integer NOT NULL DEFAULT 0,
    due_at timestamptz NOT NULL DEFAULT now(),
    error text
);
CREATE INDEX deliveries_unsent ON deliveries (destination, due_at) WHERE status <> 'sent';
"""

TRIGGERS = """
CREATE TRIGGER answers_are_permanent
    BEFORE UPDATE OF eligibility ON patients
    EXECUTE FUNCTION refuse_change('allocations cannot be changed or removed');

CREATE TRIGGER aliases_are_permanent
    BEFORE UPDATE OR DELETE OR TRUNCATE ON patient_aliases
    EXECUTE FUNCTION refuse_change('reserved patient ids cannot be changed or removed');

CREATE TRIGGER kits_are_permanent
    BEFORE DELETE OR TRUNCATE OR UPDATE OF trial_id, key, code, arm, batch, expires ON kits
    EXECUTE FUNCTION refuse_change('listed kits cannot be changed or removed');

CREATE TRIGGER kits_are_given_once
    BEFORE UPDATE OF given_in ON kits
    FOR EACH ROW WHEN (OLD.given_in IS NOT NULL)
    EXECUTE FUNCTION refuse_change('a kit cannot be given twice');
"""


def upgrade() -> None:
    op.execute(TABLES)
    op.execute(TRIGGERS)
