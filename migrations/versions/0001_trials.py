"""Trials, their event chains, patients and tokens."""

from alembic import op

revision = "0001"
down_revision = None

TABLES = """
CREATE TABLE installation (
    only_row boolean PRIMARY KEY CONSTRAINT one_installation CHECK (only_row),
    key_salt bytea NOT NULL,
    key_check bytea NOT NULL
);
CREATE TABLE events (
    chain text,
    number bigint,
    type text NOT NULL,
    site_id text,
    sequence integer,
    hash text NOT NULL,
    body text NOT NULL,
    PRIMARY KEY (chain, number)
);
CREATE INDEX events_by_patient ON events (chain, site_id, sequence);
CREATE TABLE trials (
    id text PRIMARY KEY,
    status text NOT NULL,
    protocol text NOT NULL,
    protocol_version integer NOT NULL,
    seed_hash text,
    sealed_seed bytea,
    created_at timestamptz NOT NULL,
    activated_at timestamptz
);
CREATE TABLE sites (
    trial_id text REFERENCES trials,
    id text,
    status text NOT NULL,
    last_sequence integer NOT NULL,
    enrolled integer NOT NULL,
    PRIMARY KEY (trial_id, id)
);
CREATE TABLE patients (
    trial_id text,
    site_id text,
    key text,
    patient_id text NOT NULL,
    sequence integer NOT NULL,
    event bigint NOT NULL,
    receipt text NOT NULL,
    allocated_at timestamptz NOT NULL,
    protocol_version integer NOT NULL,
    randomized_covariates json NOT NULL,
    arm text NOT NULL,
    code text,
    basis text NOT NULL,
    target json,
    probabilities json,
    draw double precision,
    stratum json,
    status text NOT NULL,
    covariates json NOT NULL,
    responses json NOT NULL,
    unblinded boolean NOT NULL,
    PRIMARY KEY (trial_id, site_id, key),
    FOREIGN KEY (trial_id, site_id) REFERENCES sites,
    CONSTRAINT one_patient_per_sequence UNIQUE (trial_id, site_id, sequence),
    CONSTRAINT one_patient_per_event UNIQUE (trial_id, event)
);
CREATE UNIQUE INDEX one_patient_per_code ON patients (trial_id, code) WHERE code IS NOT NULL;
CREATE TABLE statistics (
    trial_id text REFERENCES trials,
    scope text,
    made_for text NOT NULL,
    state bytea NOT NULL,
    PRIMARY KEY (trial_id, scope)
);
CREATE TABLE tokens (
    id text PRIMARY KEY,
    hash text NOT NULL UNIQUE,
    name text NOT NULL,
    role text NOT NULL,
    trial_id text REFERENCES trials,
    site_id text,
    created_at timestamptz NOT NULL,
    expires_at timestamptz,
    revoked_at timestamptz
);
CREATE TABLE sign_in_failures (
    source text PRIMARY KEY,
    since timestamptz NOT NULL,
    failures integer NOT NULL
);
CREATE INDEX ix_sign_in_failures_since ON sign_in_failures (since);
"""

TRIGGERS = """
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION USING MESSAGE = TG_ARGV[0], ERRCODE = 'restrict_violation';
END $$;

CREATE TRIGGER events_are_permanent
    BEFORE UPDATE OR DELETE OR TRUNCATE ON events
    EXECUTE FUNCTION refuse_change('events cannot be changed or removed');

CREATE TRIGGER allocations_are_permanent
    BEFORE DELETE OR TRUNCATE OR UPDATE OF
        trial_id, site_id, key, patient_id, sequence, event, receipt, allocated_at,
        protocol_version, randomized_covariates, arm, code, basis, target, probabilities, draw,
        stratum
    ON patients
    EXECUTE FUNCTION refuse_change('allocations cannot be changed or removed');

CREATE TRIGGER seeds_are_permanent
    BEFORE UPDATE OF seed_hash, sealed_seed ON trials
    FOR EACH ROW WHEN (OLD.seed_hash IS NOT NULL)
    EXECUTE FUNCTION refuse_change('a seed cannot be changed');
"""


def upgrade() -> None:
    op.execute(TABLES)
    op.execute(TRIGGERS)
