"""Reads a file of earlier allocations: a row for each patient, or REDCap's row for each event."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta
from functools import partial
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from app.formats.tables.cells import (
    Cell,
    Dated,
)
from app.formats.tables.dates import DateOrder, check_unmixed, in_zone, order_shown, read_date
from app.formats.tables.mapping import (
    DatedMapping,
    Wanted,
    code_key,
    read_mapped,
)
from app.formats.tables.table import Row, Table, code_notes, level_of
from app.formats.tables.titles import (
    is_allocation_time,
    is_arm,
    is_event,
)
from app.protocol.fields import Label, describe, fold, invalid
from app.protocol.protocol import SITE, Protocol
from app.protocol.variables import Categorical, Continuous, Covariate, Value
from app.protocol.wording import listed
from app.trials.imports.rows import (
    PATIENT,
    PATIENT_ID,
    leave_out_totals,
    loose_title,
    read_patient_id,
    wanted_site,
)

ARM, TIME, STAGE, UNAVAILABLE = "arm", "allocated_at", "stage", "unavailable_arms"
MOST_STAGES = 100
_STAGE_MISSING = (
    "is missing; give every patient's stage, or import those of the present stage in a file of "
    "their own, with none"
)
_LABEL = TypeAdapter(Label)
Found = TypeVar("Found")


@dataclass(frozen=True)
class AllocationRow:
    row: Row
    patient_id: str
    arm: str
    covariates: dict[str, Value]
    made_at: datetime | None
    stage: str | None
    unavailable_arms: list[str]  # The site's too


def allocation_columns(protocol: Protocol) -> list[Wanted]:
    covariates = _covariates(protocol)
    of_sets = Wanted(
        UNAVAILABLE,
        [UNAVAILABLE],
        levels=protocol.optional_arms,
        is_measured=True,
        label="the arms ruled out",
    )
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
        *([of_sets] if _has_sets(protocol) else []),
        Wanted(
            stage_column(protocol),
            [],  # A form must not propose `tumour_stage` for having the word.
            is_measured=True,
            label="the trial's stage",
            looks_like=[
                lambda title: loose_title(title) in map(loose_title, _stage_titles(protocol))
            ],
        ),
    ]


def _has_sets(protocol: Protocol) -> bool:
    return bool(protocol.optional_arms) and UNAVAILABLE not in protocol.by_name


def _ruled_out(table: Table, protocol: Protocol, site_id: str, rows: list[Row]) -> list[str]:
    def read(cell: Cell) -> tuple[str, ...]:
        is_list = isinstance(cell, str) and cell not in protocol.arms
        parts = [each.strip() for each in re.split("[|;,]", str(cell))] if is_list else [cell]
        named = [level_of(each, protocol.optional_arms) for each in parts if each != ""]
        return tuple(protocol.read_unavailable(site_id, named))

    if not _has_sets(protocol) or all(row.is_missing(UNAVAILABLE, protocol.arms) for row in rows):
        return protocol.read_unavailable(site_id, [])
    return list(
        _one(table, rows, UNAVAILABLE, protocol.arms, partial(table.read, reader=read)) or ()
    )


def stage_column(protocol: Protocol) -> str:
    """`stage`, unless a covariate has taken the name."""
    name, taken = STAGE, set(map(loose_title, protocol.by_name))
    while loose_title(name) in taken:
        name = f"imported_{name}"
    return name


def _stage_titles(protocol: Protocol) -> list[str]:
    """The longer is the title in a bundle's tables."""
    name = stage_column(protocol)
    return [f"imported_{STAGE}", name] if name == STAGE else [name]


def read_allocations(
    content: bytes, mapping: DatedMapping, protocol: Protocol, site_id: str, stages: Sequence[str]
) -> tuple[Table, list[AllocationRow]]:
    """`stages` are those of the trial's earlier imports, whose spelling is kept."""
    covariates = _covariates(protocol)
    mapping, skips_armless = _without_empty_arm(mapping)
    *wanted, of_stage = allocation_columns(protocol)
    wanted.append(replace(of_stage, titles=_stage_titles(protocol), may_share=True))
    table = read_mapped(content, wanted, mapping)
    leave_out_totals(table)
    has_stages = _has_stages(table, of_stage.name, mapping)
    read_stage = partial(_stage, table, {code_key(stage): stage for stage in stages})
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
        stage = _one(table, rows, of_stage.name, (), read_stage) if has_stages else None
        lacking = _ruled_out(table, protocol, site_id, rows)
        if patient_id is not None and arm is not None and None not in values.values():
            read = protocol.read_covariates(site_id, values)
            lines.append(AllocationRow(rows[0], patient_id, arm, read, made_at, stage, lacking))
    for name, c in covariates.items():
        found = [line.covariates[c.name] for line in lines]
        table.notes += code_notes(table.title(name), [line.row for line in lines], found)
    if armless:
        table.leave_out(armless, "the patient has no arm")
    if named := sorted({f"'{line.stage}'" for line in lines if line.stage}):
        table.notes.append(
            f"Column {table.title(of_stage.name)} was read as the trial's stage, a period in which "
            f"the same arms were open: {listed(named)}. If it is a disease's stage, or anything "
            "else, leave it unread."
        )
    return table, lines


def _has_stages(table: Table, column: str, mapping: DatedMapping) -> bool:
    """Not if the column is empty, or if a mapping gave the file's `stage` to a covariate alone."""
    uses = list(table.places.values()).count(table.places.get(column, -1))
    is_meant = uses == 1 or bool(mapping.columns.get(column))
    return is_meant and not all(row.is_missing(column) for row in table.rows)


def _stage(table: Table, spellings: dict[str, str], row: Row, column: str) -> str | None:
    """`Stage 1` and `stage 1` are one, and so are 1 and 1.0. A new one joins `spellings`."""
    if row.is_missing(column):
        table.fault(row, column, _STAGE_MISSING)
        return None
    if (text := table.text(row, column)) is None:
        return None
    try:
        text = _LABEL.validate_python(text)
    except ValidationError as error:
        table.fault(row, column, describe(error.errors(), {})[0].message)
        return None
    if (key := code_key(text)) not in spellings:
        too_many = f"'{text}' would give the trial more than {MOST_STAGES} stages"
        if cause := too_many if len(spellings) >= MOST_STAGES else table.encoding_doubt(text):
            table.fault(row, column, cause)
            return None
    return spellings.setdefault(key, key if key.isdecimal() else " ".join(text.split()))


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
