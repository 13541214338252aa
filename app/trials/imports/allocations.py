"""Records the allocations that a site made before its trial moved here. They have no draw."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

from app.access.roles import Caller
from app.api.files import listing_every_mistake
from app.audit.events import IMPORTED
from app.formats.tables import Row, Table, read_table
from app.formats.tables.cells import Cell, Dated, label_of
from app.protocol.fields import fold, invalid, shorten
from app.protocol.protocol import SITE, Protocol
from app.protocol.status import Status
from app.protocol.variables import Continuous, Value
from app.storage.store import Store
from app.trials import sites
from app.trials.errors import NotEnrolling
from app.trials.imports.columns import (
    PATIENT_ID,
    bare_number,
    have_become_decimals,
    read_patient_id,
    sign_of_damage,
)
from app.trials.imports.site_columns import check_site
from app.trials.imports.summary import SAMPLE_ROWS, ImportedRow, ImportSummary
from app.trials.imports.writing import Allocations, NewAllocation, check_and_write
from app.trials.patients import admission, identity
from app.trials.patients import queries as patients
from app.trials.patients.queries import Patient
from app.trials.trial import Trial, reading

_ARM, _TIME = "arm", "allocated_at"
_REASON = "Allocated before the trial moved to Equipoise"


@dataclass(frozen=True)
class _Line(NewAllocation):
    row: Row


def import_allocations(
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
    admission.refuse_if_blind(trial.is_blinded, caller)
    if trial.status == Status.DRAFT:  # After this, arms, covariates and blinding cannot change.
        raise NotEnrolling("The trial is a draft; activate it, and import before anyone enrols.")
    with listing_every_mistake():
        table, lines = _read(content, encoding, trial.protocol, site_id)
        notes = check_site(table, trial.protocol, site_id)

        def check(trial: Trial) -> tuple[list[_Line], Allocations | None]:
            known = patients.randomized_at(trial, site_id)
            new = _new(table, lines, known)
            _check_ids(table, trial, site_id, new)
            _check_room(table, trial, site_id, new, known)
            table.refuse_if_faulty()
            if trial.is_blinded:  # A file may be sorted by arm, and sites see the sequence.
                new.sort(key=lambda line: fold(line.patient_id))
            if all(line.made_at for line in new):
                new.sort(key=lambda line: line.made_at or datetime.min.replace(tzinfo=UTC))
            return new, Allocations(trial, site_id, new, _REASON) if new and not preview else None

        new = check_and_write(store, caller, trial_id, check)
    return ImportSummary(
        preview=preview,
        imported=len(new),
        unchanged=len(lines) - len(new),
        empty=0,
        sample=[_shown(line) for line in new[:SAMPLE_ROWS]],
        notes=notes,
    )


def _read(
    content: bytes, encoding: str | None, protocol: Protocol, site_id: str
) -> tuple[Table, list[_Line]]:
    asked = [c for c in protocol.covariates if not (protocol.site_is_covariate and c.name == SITE)]
    # A covariate that has the name of one of this file's own columns needs another.
    columns = {
        c.name: f"covariates.{c.name}" if fold(c.name) in (PATIENT_ID, _ARM, _TIME) else c.name
        for c in asked
    }
    table = read_table(content, [PATIENT_ID, _ARM, *columns.values()], [_TIME], encoding=encoding)
    table.expect_numbers(columns[c.name] for c in asked if isinstance(c, Continuous))
    lines = []
    for row in table.rows:
        patient_id, arm = read_patient_id(table, row), table.label(row, _ARM, protocol.arms)
        values = {c.name: table.value(row, columns[c.name], c) for c in asked}
        made_at = None if row.is_missing(_TIME) else table.read(row, _TIME, _moment)
        if patient_id is not None and arm is not None and None not in values.values():
            covariates = protocol.read_covariates(site_id, values)
            lines.append(_Line(patient_id, arm, covariates, made_at, row))
    return table, lines


def _moment(cell: Cell) -> datetime:
    """A date alone is its first moment in UTC, which may be 14 hours ahead of the site's."""
    text = cell.text if isinstance(cell, Dated) else label_of(cell)
    try:
        is_date = len(text) <= len("2026-03-01")
        moment = (
            datetime.combine(date.fromisoformat(text), time(), UTC)
            if is_date
            else datetime.fromisoformat(text)
        )
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or moment.year <= 1970:
        allowed = (
            "a date such as 2026-03-01, or a time with its zone such as 2026-03-01T09:30+01:00"
        )
        raise invalid("", f"must be {allowed}, not '{shorten(text)}'")
    if moment > datetime.now(UTC) + (timedelta(hours=14) if is_date else timedelta(minutes=5)):
        raise invalid("", "must not be in the future")
    return moment.astimezone(UTC)


def _new(table: Table, lines: list[_Line], known: dict[str, Patient]) -> list[_Line]:
    new: dict[str, _Line] = {}
    are_decimals = have_become_decimals(table)
    for line in lines:
        patient = known.get(fold(line.patient_id))
        if patient is None and (doubt := _doubt(table, line, known, are_decimals)):
            table.fault(line.row, PATIENT_ID, doubt)
        elif patient is None:
            first = new.setdefault(fold(line.patient_id), line)
            where = f"row {first.row.number}, the same patient"
            _compare(table, line, first.arm, first.covariates, where)
        elif patient.basis == IMPORTED:
            where = "the earlier import, which stands"
            _compare(table, line, patient.arm, patient.randomized_covariates, where)
        else:  # The same words whatever the arm.
            table.fault(line.row, PATIENT_ID, f"'{line.patient_id}' was allocated in Equipoise")
    return list(new.values())


def _doubt(table: Table, line: _Line, known: dict[str, Patient], are_decimals: bool) -> str | None:
    """A patient recorded under a changed id could be randomized again under the true one."""
    if are_decimals:
        return f"'{line.patient_id}' is written as a decimal; export the ids as text"
    if (number := bare_number(line.row)) in known:
        return (
            f"shows '{line.patient_id}' but holds {number}, which is a patient already; "
            "type the id that is meant as text"
        )
    return sign_of_damage(table, line.patient_id)


def _compare(table: Table, line: _Line, arm: str, covariates: dict[str, Value], where: str) -> None:
    different = [name for name, value in line.covariates.items() if covariates[name] != value]
    for column in [_ARM] * (line.arm != arm) + different:
        table.fault(line.row, column, f"differs from {where}")


def _check_ids(table: Table, trial: Trial, site_id: str, new: list[_Line]) -> None:
    in_use = identity.in_use(trial, site_id) if new else {}
    for line in new:
        cause = in_use.get(fold(line.patient_id)) or trial.protocol.patient_ids.misfit(
            line.patient_id
        )
        if cause:
            table.fault(line.row, PATIENT_ID, cause)


def _check_room(
    table: Table, trial: Trial, site_id: str, new: list[_Line], known: dict[str, Patient]
) -> None:
    if not new:
        return
    site, capacity = sites.state(trial, site_id), trial.site(site_id).capacity
    if Status.CLOSED in (trial.status, site.status):
        raise NotEnrolling("The trial or site is closed, and takes no patients.")
    if any(patient.basis != IMPORTED for patient in known.values()):
        cause = "is too late: the site has enrolled in Equipoise; record it as a manual allocation"
        for line in new:
            table.fault(line.row, PATIENT_ID, cause)
    elif capacity is not None:
        for line in new[capacity - site.enrolled :]:
            table.fault(line.row, PATIENT_ID, f"is beyond the site's capacity of {capacity}")
    if (capacity := trial.protocol.capacity) is not None:
        for line in new[capacity - sites.enrolled_in_all(trial) :]:
            table.fault(line.row, PATIENT_ID, f"is beyond the trial's capacity of {capacity}")


def _shown(line: _Line) -> ImportedRow:
    when = {_TIME: line.made_at.isoformat()} if line.made_at else {}
    values = {**line.covariates, _ARM: line.arm, **when}
    return ImportedRow(row=line.row.number, patient_id=line.patient_id, values=values)
