"""The columns that say whom a row is about."""

from pydantic import ValidationError

from app.engine.fields import describe, fold
from app.engine.protocol import SITE, Protocol
from app.formats.tables import Row, Table
from app.trials.requests import Enrolment

PATIENT_ID = "patient_id"


def read_patient_id(table: Table, row: Row) -> str | None:
    if (text := table.text(row, PATIENT_ID)) is None:
        return None
    try:
        return Enrolment(patient_id=text).patient_id
    except ValidationError as error:
        table.fault(row, PATIENT_ID, describe(error.errors(), {})[0].message)
        return None


def check_site(table: Table, protocol: Protocol, site_id: str) -> None:
    """Ids belong to their site, so another site's row could land on the wrong patient."""
    if SITE not in table.columns or (SITE in protocol.by_name and not protocol.site_is_covariate):
        return
    named = [(row, table.text(row, SITE)) for row in table.rows if not row.is_missing(SITE)]
    names = {fold(name) for _, name in named if name}
    # One name throughout, which is no site's id, is the site's own word for itself.
    if len(names) > 1 or names & {fold(site.id) for site in protocol.sites}:
        for row, name in named:
            if name and fold(name) != fold(site_id):
                table.fault(
                    row, SITE, f"must be '{site_id}': import each site's rows by themselves"
                )
