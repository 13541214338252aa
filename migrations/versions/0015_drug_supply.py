"""Kit types, quarantine, extended expiries, visits that were dispensed, and stops on dosing."""

from alembic import op

revision = "0015"
down_revision = "0014"

CHANGES = """
ALTER TABLE trials ADD dosing_stops text NOT NULL DEFAULT '{}';
ALTER TABLE patients ADD visits json, ADD more_kits json;
ALTER TABLE kits
    ADD kit_type text,
    ADD holder bigint,
    ADD quarantined boolean NOT NULL DEFAULT false,
    ADD storage_in_doubt boolean NOT NULL DEFAULT false,
    ADD origin text;

UPDATE kits SET holder = patients.event
FROM events JOIN patients
    ON (patients.trial_id, patients.site_id, patients.sequence)
    = (events.chain, events.site_id, events.sequence)
WHERE (events.chain, events.number) = (kits.trial_id, kits.given_in);

DROP TRIGGER kits_are_permanent ON kits;
CREATE TRIGGER kits_are_permanent
    BEFORE DELETE OR TRUNCATE OR UPDATE OF trial_id, key, code, arm, kit_type ON kits
    EXECUTE FUNCTION refuse_change('listed kits cannot be changed or removed');

DROP TRIGGER kits_are_given_once ON kits;
CREATE TRIGGER kits_are_given_once
    BEFORE UPDATE OF given_in ON kits
    FOR EACH ROW WHEN (
        OLD.given_in IS NOT NULL
        -- A patient who turns out never to have had it gives it up, but not to the shelf.
        AND NOT (
            NEW.given_in IS NULL
            AND NEW.status IN ('set_aside', 'damaged', 'returned', 'collected', 'destroyed')
        )
    )
    EXECUTE FUNCTION refuse_change('a kit cannot be given twice');

DROP TRIGGER kit_details_are_only_filled_in ON kits;
CREATE TRIGGER kit_details_are_only_filled_in_or_extended
    BEFORE UPDATE OF batch, expires ON kits
    FOR EACH ROW WHEN (
        NEW.batch IS DISTINCT FROM OLD.batch AND (OLD.batch IS NOT NULL OR OLD.given_in IS NOT NULL)
        OR NEW.expires IS DISTINCT FROM OLD.expires
        AND NOT coalesce(NEW.expires > OLD.expires, OLD.expires IS NULL AND OLD.given_in IS NULL)
    )
    EXECUTE FUNCTION refuse_change('listed kits cannot be changed or removed');
"""


def upgrade() -> None:
    op.execute(CHANGES)
