"""Reads a file of earlier allocations: a row for each patient, or REDCap's row for each event."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import partial
from typing import TypeVar

from app.formats.tables.cells import Cell, Dated
from app.formats.tables.dates import DateOrder, check_unmixed, in_zone, order_shown, read_date
from app.formats.tables.mapping import DatedMapping, Wanted, read_mapped
from app.formats.tables.table import Row, Table, code_notes
from app.formats.tables.titles import is_allocation_time, is_arm, is_event
from app.protocol.fields import fold, invalid
from app.protocol.protocol import SITE, Protocol
from app.protocol.variables import Categorical, Continuous, Covariate, Value
from app.trials.imports.columns import (
    PATIENT,
    PATIENT_ID,
    leave_out_totals,
    read_patient_id,
    wanted_site,
)

ARM, TIME = "arm", "allocated_at"
Found = TypeVar("Found")


@dataclass(frozen=True)
class AllocationRow:
    row: Row
    patient_id: str
    arm: str
    covariates: dict[str, Value]
    made_at: datetime | None


def wanted_columns(protocol: Protocol) -> list[Wanted]:
    covariates = _covariates(protocol)
    return [
        PATIENT,
        Wanted(
            ARM, [ARM], True, protocol.arms, is_measured=True, label="the arm", looks_like=[is_arm]
        ),
        *(
            Wanted(name, [name], True, _levels(covariate), is_measured=True, label=covariate.name)
            for name, covariate in covariates.items()
        ),
        Wanted(
            TIME,
            [TIME],
            is_measured=True,
            label="the date",
            looks_like=[is_allocation_time],
        ),
        *wanted_site(protocol),
    ]


def read_allocations(
    content: bytes, mapping: DatedMapping, protocol: Protocol, site_id: str
) -> tuple[Table, list[AllocationRow]]:
    covariates = _covariates(protocol)
    mapping, skips_armless = _without_empty_arm(mapping)
    table = read_mapped(content, wanted_columns(protocol), mapping)
    leave_out_totals(table)
    table.expect_numbers(name for name, c in covariates.items() if isinstance(c, Continuous))
    check_unmixed(table, TIME)
    order = mapping.date_order or order_shown(row.cells.get(TIME, "") for row in table.rows)
    zone = mapping.time_zone or next(s.time_zone for s in protocol.sites if s.id == site_id)
    moment = partial(_moment, order=order, zone=zone)
    lines, armless = [], 0
    for rows in _records(table):
        if skips_armless and all(row.is_missing(ARM, protocol.arms) for row in rows):
            armless += len(rows)
            continue
        patient_id = read_patient_id(table, rows[0])
        arm = _one(table, rows, ARM, protocol.arms, partial(table.label, labels=protocol.arms))
        values = {
            c.name: _one(table, rows, name, _levels(c), partial(table.value, variable=c))
            for name, c in covariates.items()
        }
        made_at = None
        if not all(row.is_missing(TIME) for row in rows):
            made_at = _one(table, rows, TIME, (), partial(table.read, reader=moment))
        if patient_id is not None and arm is not None and None not in values.values():
            read = protocol.read_covariates(site_id, values)
            lines.append(AllocationRow(rows[0], patient_id, arm, read, made_at))
    for name, c in covariates.items():
        found = [line.covariates[c.name] for line in lines]
        table.notes += code_notes(table.title(name), [line.row for line in lines], found)
    if armless:
        table.leave_out(armless, "the patient has no arm")
    return table, lines


def _covariates(protocol: Protocol) -> dict[str, Covariate]:
    """By column. One that has the name of one of this file's own columns needs another."""
    return {
        f"covariates.{c.name}" if fold(c.name) in (PATIENT_ID, ARM, TIME) else c.name: c
        for c in protocol.covariates
        if not (protocol.site_is_covariate and c.name == SITE)
    }


def _levels(covariate: Covariate) -> Sequence[str]:
    return covariate.levels if isinstance(covariate, Categorical) else ()


def _without_empty_arm(mapping: DatedMapping) -> tuple[DatedMapping, bool]:
    """Skipping rows with no arm means patients with none: their other events may be needed."""
    header = fold(mapping.columns.get(ARM, ARM))
    skip = {
        title: [value for value in values if value or fold(title) != header]
        for title, values in mapping.skip.items()
    }
    return mapping.model_copy(update={"skip": skip}), skip != mapping.skip


def _records(table: Table) -> list[list[Row]]:
    """Each patient's rows. Only where rows are events does a row need the others."""
    if not any(map(is_event, table.titles)):
        return [[row] for row in table.rows]
    records: dict[object, list[Row]] = {}
    for row in table.rows:
        patient_id = read_patient_id(table, row)
        records.setdefault(fold(patient_id) if patient_id else row.number, []).append(row)
    return list(records.values())


def _one(
    table: Table,
    rows: list[Row],
    column: str,
    levels: Sequence[str],
    read: Callable[[Row, str], Found | None],
) -> Found | None:
    if len(rows) == 1:
        return read(rows[0], column)
    filled = [row for row in rows if not row.is_missing(column, levels)] or rows[:1]
    found = [(row, read(row, column)) for row in filled]
    return table.agreed(column, found, "read only the rows of the events that count")


def _moment(cell: Cell, order: DateOrder | None, zone: str | None) -> datetime:
    """A date alone is its first moment in UTC, which may be 14 hours ahead of the site's."""
    if isinstance(cell, Dated) and cell.hides:
        cause = f"shows no {cell.hides}, so {cell.text[:10]} may be the spreadsheet's guess"
        raise invalid("", f"{cause}; check it, and format the column to show whole dates")
    found = read_date(cell, order)
    if found.year <= 1970:
        raise invalid("", "must be after 1970")
    now = datetime.now(UTC)
    if found.year <= now.year + 1:
        if isinstance(found, datetime):
            moment, leeway = in_zone(found, zone), timedelta(minutes=5)
        else:
            moment, leeway = datetime.combine(found, time(), UTC), timedelta(hours=14)
        if moment <= now + leeway:
            return moment.astimezone(UTC)
    raise invalid("", "must not be in the future")
