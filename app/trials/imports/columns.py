"""The column that says whom a row is about."""

import re

from pydantic import ValidationError

from app.formats.encodings import is_garbled
from app.formats.tables import Row, Table
from app.formats.tables.cells import Stored, label_of
from app.formats.tables.header import loosely
from app.formats.tables.mapped import Wanted
from app.formats.tables.titles import is_patient, is_row_name
from app.protocol.fields import describe, fold, shorten
from app.trials.patients.requests import Enrolment

PATIENT_ID = "patient_id"
PATIENT = Wanted(
    PATIENT_ID, [PATIENT_ID], True, label="the patient's id", looks_like=[is_patient, is_row_name]
)

_TOTAL = re.compile("(Mean|(?i:(grand )?totals?|average|median)):?")
_MONTH = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_RETYPE = "format the column as text, and retype"
_DAMAGE = {
    r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+": f"is a number that a spreadsheet rounded; {_RETYPE}",
    rf"[0-9]{{1,2}}-({_MONTH})": f"is an id that a spreadsheet made a date; {_RETYPE}",
    r"#(REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)": "is a spreadsheet's error; retype the id",
    r"[\W_]+": "is not an id; write the id out in every row",
    r"'[0-9].*": "starts with a spreadsheet's mark for text; remove the apostrophe",
}


def leave_out_totals(table: Table) -> None:
    """Only at the foot. MEAN, in capitals, may be someone's initials."""
    while table.rows and _TOTAL.fullmatch(label := label_of(table.rows[-1].cells[PATIENT_ID])):
        table.notes.append(f"Left out row {table.rows.pop().number}, '{label}', as a summary.")


def read_patient_id(table: Table, row: Row) -> str | None:
    if (text := table.text(row, PATIENT_ID)) is None:
        return None
    try:
        return Enrolment(patient_id=text).patient_id
    except ValidationError as error:
        table.fault(row, PATIENT_ID, describe(error.errors(), {})[0].message)
        return None


def is_export(table: Table) -> bool:
    """Whether the file was made for another purpose, as its title for the ids shows."""
    return loosely(fold(table.title(PATIENT_ID))) != loosely(PATIENT_ID)


def sign_of_damage(table: Table, patient_id: str) -> str | None:
    """Why an id that is not on record may not be the one that the site wrote."""
    if doubt := table.encoding_doubt(patient_id):
        return doubt
    causes = [cause for pattern, cause in _DAMAGE.items() if re.fullmatch(pattern, patient_id)]
    if is_garbled(patient_id):
        causes.insert(0, "lost its letters when the file was saved; export it again as UTF-8")
    return f"'{shorten(patient_id)}' {causes[0]}" if causes else None


def have_become_decimals(table: Table) -> bool:
    """Whether every id ends in .0, as when a program has taken the column for measurements."""
    ids = (row.cells[PATIENT_ID] for row in table.rows)
    return all(isinstance(each, str) and re.fullmatch(r"[0-9]+[.,]0", each) for each in ids)


def bare_number(row: Row) -> str | None:
    """A workbook's id without what its number format adds, if that is more than zeros."""
    cell = row.cells[PATIENT_ID]
    return cell.plain if isinstance(cell, Stored) and not (cell.text or "").isdigit() else None
