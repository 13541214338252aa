"""Records a site's responses from a file."""

from dataclasses import dataclass

from app.access.roles import Caller
from app.api.files import listing_every_mistake
from app.audit import chain
from app.audit.events import EventType
from app.formats.numbers import shown
from app.formats.tables import Row, Table, read_table
from app.protocol.fields import fold
from app.protocol.protocol import Protocol
from app.protocol.variables import Value
from app.storage.store import Store
from app.trials.imports.columns import PATIENT_ID, read_patient_id, sign_of_damage
from app.trials.imports.site_columns import check_site
from app.trials.imports.summary import SAMPLE_ROWS, ImportedRow, ImportSummary
from app.trials.imports.writing import NewResponse, Responses, check_and_write
from app.trials.patients import queries as patients
from app.trials.patients.queries import Patient, PatientStatus
from app.trials.trial import Trial, reading

_VALUE, _VISIT = "value", "visit"
_REASON = "Imported from a file"


@dataclass(frozen=True)
class _Line:
    """A row as read. With no value, it is only checked to be about a known patient."""

    row: Row
    patient_id: str
    visit: str = ""
    value: Value | None = None


def import_responses(
    store: Store,
    caller: Caller,
    trial_id: str,
    site_id: str,
    content: bytes,
    *,
    preview: bool = False,
    encoding: str | None = None,
) -> ImportSummary:
    """Raises UnusableFile, with every row, column and cause."""
    with reading(store, trial_id) as trial:
        trial.site(site_id)
    with listing_every_mistake():
        # Only a draft's response can change meanwhile, and a draft has no patients.
        table, lines = _read(content, encoding, trial.protocol)
        notes = check_site(table, trial.protocol, site_id)
        read_for = trial.protocol.response

        def check(trial: Trial) -> tuple[list[tuple[_Line, Patient]], Responses | None]:
            known = patients.at_site(trial, site_id) if trial.protocol.response == read_for else {}
            new = _new(table, lines, known, _taken_back(trial))
            table.refuse_if_faulty()
            rows = [
                NewResponse(patient, line.visit, line.value)
                for line, patient in new
                if line.value is not None
            ]
            return new, Responses(trial, rows, _REASON) if new and not preview else None

        new = check_and_write(store, caller, trial_id, check)
    empty = sum(line.value is None for line in lines)
    return ImportSummary(
        preview=preview,
        imported=len(new),
        unchanged=len(lines) - len(new) - empty,
        empty=empty,
        sample=[_shown(line, patient) for line, patient in new[:SAMPLE_ROWS]],
        notes=notes,
    )


def _read(content: bytes, encoding: str | None, protocol: Protocol) -> tuple[Table, list[_Line]]:
    response = protocol.recorded_response("file")
    required = [PATIENT_ID, _VALUE, *[_VISIT] * (len(response.visits) > 1)]
    table = read_table(content, required, [_VISIT], encoding=encoding)
    table.expect_numbers([] if response.is_binary else [_VALUE])
    lines = []
    for row in table.rows:
        patient_id, value = read_patient_id(table, row), None
        visit: str | None = response.visits[0] if response.visits else ""
        if not row.is_missing(_VALUE, response.levels):
            value = (
                table.label(row, _VALUE, response.levels)
                if response.is_binary
                else table.number(row, _VALUE, response)
            )
            if len(response.visits) > 1 or not row.is_missing(_VISIT, response.visits):
                visit = _visit(table, row, response.visits)
        if patient_id is not None:
            lines.append(_Line(row, patient_id, visit or "", None if visit is None else value))
    return table, lines


def _visit(table: Table, row: Row, visits: list[str]) -> str | None:
    if visits:
        return table.label(row, _VISIT, visits)
    table.fault(row, _VISIT, "must be empty: this trial has one response per patient")
    return None


def _taken_back(trial: Trial) -> set[tuple[str, int, str, Value]]:
    """Responses that a correction removed. Repeating an old import must not bring them back."""
    events = chain.read(trial.db, trial.id, types=[EventType.RESPONSE_CORRECTED])
    changes = (event.content["data"] for event in events)
    return {
        (c["site"], c["sequence"], c["visit"] or "", c["before"])
        for c in changes
        if c["after"] is None
    }


def _new(
    table: Table,
    lines: list[_Line],
    known: dict[str, Patient],
    taken_back: set[tuple[str, int, str, Value]],
) -> list[tuple[_Line, Patient]]:
    new: dict[tuple[int, str], tuple[_Line, Patient]] = {}
    for line in lines:
        row, patient = line.row, known.get(fold(line.patient_id))
        if patient is None:
            unknown = f"'{line.patient_id}' is not a patient of this site"
            table.fault(row, PATIENT_ID, sign_of_damage(table, line.patient_id) or unknown)
        elif line.value is None or patient.responses.get(line.visit) == line.value:
            continue
        elif patient.status == PatientStatus.VOID:
            table.fault(row, PATIENT_ID, f"'{line.patient_id}' was voided, and takes no responses")
        elif line.visit in patient.responses:
            recorded = shown(patient.responses[line.visit])
            table.fault(row, _VALUE, f"differs from the recorded {recorded}; send a correction")
        elif (patient.site_id, patient.sequence, line.visit, line.value) in taken_back:
            table.fault(
                row, _VALUE, "was taken back by a correction; if right, record it by itself"
            )
        else:
            first, _ = new.setdefault((patient.event, line.visit), (line, patient))
            if first.value != line.value:
                table.fault(row, _VALUE, f"differs from row {first.row.number}, the same response")
    return list(new.values())


def _shown(line: _Line, patient: Patient) -> ImportedRow:
    assert line.value is not None
    visit = {_VISIT: line.visit} if line.visit else {}
    values = {**visit, _VALUE: line.value}
    return ImportedRow(row=line.row.number, patient_id=patient.current_id, values=values)
