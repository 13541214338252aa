"""Reads a file of responses: long, with a row for each, or wide, with a column for each visit."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from app.formats.numbers import plural
from app.formats.tables import limits
from app.formats.tables.cells import (
    Cell,
    code_of,
)
from app.formats.tables.mapping import (
    TableMapping,
    Wanted,
    code_key,
    mapping_mistakes,
    read_mapped,
)
from app.formats.tables.reader import MissingColumns
from app.formats.tables.survey import words_of
from app.formats.tables.table import Row, Table, code_notes, level_of, listed_rows
from app.formats.tables.titles import (
    is_event,
    is_visit,
    may_mark_censoring,
    names_events,
)
from app.protocol.fields import InvalidInput, fold, invalid, refuse, shorten
from app.protocol.protocol import Protocol
from app.protocol.variables import Response, Value
from app.trials.imports.rows import (
    PATIENT,
    is_export,
    leave_out_totals,
    loose_title,
    read_patient_id,
    wanted_site,
)

VALUE, VISIT, EVENT = "value", "visit", "event"
# Not R's other coding, in which 1 is censored and 2 an event: that needs a mapping.
_HAPPENED = {"no": False, "yes": True, "0": False, "1": True, "false": False, "true": True}


@dataclass(frozen=True)
class ResponseRow:
    """A response as read. With no value, it is only checked to be about a known patient."""

    row: Row
    patient_id: str
    visit: str = ""
    value: Value | None = None
    column: str = VALUE
    # An export also lists those who were screened and never randomized.
    may_be_unknown: bool = False


def response_columns(protocol: Protocol) -> list[Wanted]:
    response = protocol.recorded_response("file")
    if response.is_time_to_event:
        return [PATIENT, *_time_columns(response), *wanted_site(protocol)]
    has_visits = len(response.visits) > 1
    shape: Literal["", "long"] = "long" if response.visits else ""
    # A lone column that has a covariate's name may well hold the baseline.
    is_plain = has_visits or fold(response.name) not in map(fold, protocol.by_name)
    return [
        PATIENT,
        Wanted(
            VALUE,
            [VALUE, response.name] if is_plain else [VALUE],
            True,
            response.levels,
            is_measured=True,
            label=response.name,
            shape=shape,
        ),
        Wanted(
            VISIT,
            [VISIT],
            is_required=has_visits,
            levels=response.visits,
            label="the visit",
            shape=shape,
            looks_like=[names_events, is_visit] if response.visits else [],
            is_offered=bool(response.visits),
            is_numbered=True,
        ),
        *(
            Wanted(
                f"{VALUE}.{visit}",
                [f"{VALUE}.{visit}", f"{response.name}_{visit}"],
                levels=response.levels,
                is_measured=True,
                label=f"{response.name} at {visit}",
                shape="wide",
                looks_like=[partial(_is_titled, visit), partial(_is_spelled, response.name, visit)],
            )
            for visit in response.visits
        ),
        *wanted_site(protocol),
    ]


def _time_columns(response: Response) -> list[Wanted]:
    """A column with the response's own name could be either, and `censored` would be reversed."""

    def titled(pattern: str) -> list[Callable[[str], bool]]:
        return [lambda title: bool(re.fullmatch(pattern, loose_title(title)))]

    name = re.escape(loose_title(response.name))
    time = titled(f"aval|(fu|followup|surv|survival|{name}|timeto{name})?(time|{response.unit})")
    return [
        Wanted(
            VALUE,
            [VALUE],
            True,
            is_measured=True,
            label=f"the time in {response.unit}",
            looks_like=time,
        ),
        Wanted(
            EVENT,
            ["response_event", EVENT],  # A bundle's table has both.
            True,
            ["no", "yes"],
            is_measured=True,
            label="whether the event happened",
            looks_like=titled(f"status|{name}"),
            unmapped="As written",
            proposes_levels=False,
        ),
    ]


def _check_events(
    table: Table, mapping: TableMapping, response: Response, lines: list[ResponseRow]
) -> None:
    """A coding that was read backwards, or with no censored code, would look like any other."""
    read, title = [line for line in lines if line.value is not None], table.title(EVENT)
    events = sum(isinstance(line.value, float) for line in read)
    codes = {code_key(code_of(line.row.at(table.places[EVENT]))) for line in read}
    if may_mark_censoring(title) and codes - set(map(code_key, mapping.levels.get(EVENT, {}))):
        cause = "may mark those with no event; say which of its codes is yes, and which is no"
        raise invalid(f"column {title}", cause)
    if events in (0, len(read)) and "1" in codes and codes & {"0", "2"}:
        raise invalid(f"column {title}", "has codes that all read alike; map one to yes, one to no")
    table.notes.append(
        f"The file was read as {plural(events, 'event')}, and {len(read) - events:,} with no event "
        f"so far. Its times were taken to be in {response.unit} from randomization."
    )


def _time_to_event(table: Table, row: Row, response: Response) -> Value | None:
    def happened(cell: Cell) -> bool:
        try:
            return _HAPPENED[level_of(cell, list(_HAPPENED))]
        except InvalidInput:
            raise invalid("", "must be 1 or yes for an event, and 0 or no for none") from None

    if row.is_missing(VALUE) and row.is_missing(EVENT):
        return None
    time = table.number(row, VALUE, response.model_copy(update={"min": 0.0}))
    event = table.read(row, EVENT, happened)
    return None if time is None or event is None else response.read_value(VALUE, time, event)


def _is_titled(visit: str, title: str) -> bool:
    return fold(title) == fold(visit)


def _is_spelled(response: str, visit: str, title: str) -> bool:
    """`score_wk12` may be the score at `w12` or `week 12`, but not at `m12`."""
    found, meant = _after_name(response, title), words_of(visit)
    if not found or len(found) != len(meant):
        return False
    return all(
        a.lstrip("0") == b.lstrip("0") if a.isdigit() else a[0] == b[0]
        for a, b in zip(found, meant, strict=True)
    )


def _after_name(response: str, title: str) -> list[str]:
    """The words of a title that follow the response's name, if it starts with that."""
    words = words_of(title)
    starts = (start for start in (words_of(response), [VALUE]) if words[: len(start)] == start)
    return next((words[len(start) :] for start in starts), [])


def read_responses(
    content: bytes, mapping: TableMapping, protocol: Protocol
) -> tuple[Table, list[ResponseRow]]:
    response = protocol.recorded_response("file")
    table = _table(content, mapping, response_columns(protocol))
    leave_out_totals(table)
    wide = {name: v for v in response.visits if (name := f"{VALUE}.{v}") in table.places}
    if len(wide) * len(table.rows) > limits.ROWS:
        raise invalid("file", f"has more than {limits.ROWS:,} cells of responses; split it")
    table.expect_numbers([] if response.is_binary else wide or [VALUE])
    for column in wide or [VALUE]:
        _empty_unfilled_boxes(table, column)
    lines, is_lenient = [], is_export(table)
    for row in table.rows:
        patient_id = read_patient_id(table, row)
        for column in wide or [VALUE]:
            value, visit = None, wide.get(column) or "".join(response.visits[:1])
            if response.is_time_to_event:
                value = _time_to_event(table, row, response)
            elif not row.is_missing(column, response.levels):
                value = (
                    table.label(row, column, response.levels)
                    if response.is_binary
                    else table.number(row, column, response)
                )
                if not wide and (named := _visit(table, row, response)) != "":
                    value, visit = (None, "") if named is None else (value, named)
            if patient_id is not None:
                may_be_unknown = is_lenient and value is None
                lines.append(ResponseRow(row, patient_id, visit, value, column, may_be_unknown))
    if response.is_time_to_event:
        _check_events(table, mapping, response, lines)
    _note_events(table, lines)
    _note_unread_visits(table, response, [v for v in response.visits if v not in wide.values()])
    for column in wide or [VALUE]:
        own = [line for line in lines if line.column == column]
        rows = [line.row for line in own]
        values = [line.value and response.as_sent(line.value)[0] for line in own]
        table.notes += code_notes(table.title(column), rows, values)
    return table, lines


def _table(content: bytes, mapping: TableMapping, wanted: list[Wanted]) -> Table:
    """Wide if the mapping says so, or if only the visits have columns."""
    visits = {each.name for each in wanted if each.name.startswith(f"{VALUE}.")}
    refuse(mapping_mistakes([replace(each, is_required=False) for each in wanted], mapping))
    named = {name for name, header in mapping.columns.items() if header}
    if named & visits and named & {VALUE, VISIT}:
        raise invalid("columns", "must name value and visit, or a column for each visit, not both")

    def read_without(unread: set[str]) -> Table:
        levels = dict(mapping.levels)
        if VALUE in unread and VALUE in levels:  # The response's codes hold at every visit.
            levels = dict.fromkeys(visits, levels[VALUE]) | levels
        kept = {
            "columns": {n: header for n, header in mapping.columns.items() if n not in unread},
            "levels": {name: codes for name, codes in levels.items() if name not in unread},
        }
        read = [each for each in wanted if each.name not in unread]
        return read_mapped(content, read, mapping.model_copy(update=kept))

    if named & visits:
        return read_without({VALUE, VISIT} | (visits - named))
    try:
        return read_without(visits)
    except MissingColumns as missing:
        if not visits or named & {VALUE, VISIT} or VALUE not in missing.names:
            raise
        try:
            table = read_without({VALUE, VISIT})
        except MissingColumns:
            raise missing from None
        if visits.isdisjoint(table.places):
            raise
        return table


def _empty_unfilled_boxes(table: Table, column: str) -> None:
    """REDCap exports a checkbox as 0 even on a form that nobody has opened.

    A form's status is in the column after its last field.
    """
    place = table.places[column]
    later = (i for i, title in enumerate(table.titles) if i > place and title.endswith("_complete"))
    if "___" not in table.titles[place] or (status := next(later, None)) is None:
        return
    table.consulted.add(status)
    unfilled = [
        row
        for row in table.rows
        if code_key(code_of(row.at(place))) in ("0", "unchecked")
        and code_key(code_of(row.at(status))) not in ("2", "complete")
    ]
    for row in unfilled:
        row.cells[column] = ""
    if unfilled:
        rows = listed_rows([row.number for row in unfilled])
        table.notes.append(
            f"Column {table.title(column)} is unticked in {rows}"
            ", where the form is not complete, so that was taken as no response."
        )


def _visit(table: Table, row: Row, response: Response) -> str | None:
    """Empty if the row need name none, and None if it is at fault."""
    if len(response.visits) < 2 and row.is_missing(VISIT, response.visits):
        return ""
    if response.visits:
        return table.label(row, VISIT, response.visits)
    table.fault(row, VISIT, "must be empty: this trial has one response per patient")
    return None


def _note_unread_visits(table: Table, response: Response, unread: list[str]) -> None:
    """A misnamed visit is easily overlooked among an export's other unused columns."""
    for title in table.unused_columns() if unread and VALUE not in table.places else ():
        if _after_name(response.name, title):
            visit = next((v for v in unread if _is_spelled(response.name, v, title)), "VISIT")
            table.notes.append(
                f"Column {shorten(title)} looks like a visit's response, but none was read for "
                f"{', '.join(unread)}. To import it, name it as the column of {VALUE}.{visit}."
            )


def _note_events(table: Table, lines: list[ResponseRow]) -> None:
    """A field that is filled in at several events is not the same response at each."""
    for place, title in table.other_columns():
        events: dict[str, set[str]] = {}
        for line in lines if is_event(title) and VISIT not in table.places else ():
            if line.value is not None:
                events.setdefault(line.column, set()).add(code_of(line.row.at(place)))
        table.notes += [
            f"Column {table.title(column)} has values in rows that differ in {shorten(title)}. "
            "If only some of them hold the response, read only those rows."
            for column, found in events.items()
            if len(found) > 1
        ]
