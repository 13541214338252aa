"""Jobs, and the queue that hands them to workers."""

from alembic import op

revision = "0002"
down_revision = "0001"

TABLES = """
CREATE TABLE jobs (
    id text PRIMARY KEY,
    trial_id text NOT NULL REFERENCES trials,
    kind text NOT NULL,
    title text,
    created_by text NOT NULL,
    created_at timestamptz NOT NULL,
    started_at timestamptz,
    finished_at timestamptz,
    status text NOT NULL,
    progress double precision NOT NULL,
    message text,
    attempts integer NOT NULL,
    entry bigint NOT NULL,
    seen_at timestamptz NOT NULL,
    input text,
    result text
);
CREATE INDEX ix_jobs_trial_id ON jobs (trial_id);
CREATE INDEX ix_jobs_status ON jobs (status);
CREATE TABLE job_files (
    job_id text REFERENCES jobs,
    name text,
    content bytea NOT NULL,
    PRIMARY KEY (job_id, name)
);
"""


def upgrade() -> None:
    # Imported here because every start loads this file, and few run it.
    from procrastinate.schema import SchemaManager

    queue = SchemaManager.get_schema()
    op.get_bind().exec_driver_sql(queue, execution_options={"no_parameters": True})
    op.execute(TABLES)
