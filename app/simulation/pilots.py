"""Reads pilot data from a table, with a row for each patient or for each visit.

It also finds what is not one patient's data: totals, repeated ids and codes for gaps.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from app.formats.tables.cells import Cell, StoredNumber, Unreadable, code_of, label_of
from app.formats.tables.mapping import TableMapping, Wanted, mapping_mistakes, read_mapped
from app.formats.tables.table import Row, Table, code_notes, listed_rows, readings
from app.formats.tables.titles import (
    is_patient,
    is_row_name,
    is_site,
    is_visit,
    names_events,
    names_the_study,
)
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, parse, refuse, shorten
from app.protocol.variables import Categorical, Measurement, Value
from app.simulation import limits
from app.simulation.populations import PilotPopulation
from app.simulation.study import Study, parse_study

Variable = Measurement | Categorical
Values = dict[str, list[Value | None]]

PATIENT_ID, VISIT, SITE = "patient_id", "visit", "site"
# What a long pilot's visits may be mapped to, beside the protocol's own.
BASELINE, RESPONSE = "baseline", "response"

_SUMMARY = re.compile(
    r"(\w+ )?((sub-?)?totals?|mean|average|median)( ?\(.*\)| \w+)?|overall|all patients|count|sum"
    r"|minimum|maximum|variance|(std|st|standard)\.? ?(dev(iation)?|error)|missing"
    r"|gesamt|summe|mittelwert|moyenne|somme|totale|totaal|gemiddelde|promedio|итого|合計|平均"
)
# These could be a patient's initials, so they count only at the foot of the table.
_SHORT_SUMMARY = re.compile(r"n|n ?= ?[0-9]+|s\.?d|sem?|std|var|min|max|avg|iqr|range|all|m[eé]dia")


def with_pilot(
    document: dict[str, Any], pilot: dict[str, Any], read_file: Callable[[str], bytes]
) -> Study:
    """The study whose population is `pilot`, with its file's values in place of the file's name."""
    if "values" in pilot:
        raise invalid("population.values", "must be left out: the file gives them")
    covariates = parse_study(document | {"population": {"type": "normal"}}).world.covariates
    stated = pilot.get("marginals")
    read = {c.name: c for c in covariates if not (isinstance(stated, dict) and c.name in stated)}
    wanted = [*map(wanted_variable, read.values()), *wanted_keys(read)]
    try:
        fields = {name: pilot.pop(name) for name in TableMapping.model_fields if name in pilot}
        mapping = parse(TableMapping, fields)
        for name in mapping.columns.keys() - {each.name for each in wanted}:
            raise invalid("columns", f"'{shorten(name)}' is not a covariate")
        refuse(mapping_mistakes(wanted, mapping))
    except InvalidInput as error:
        placed = (Mistake(f"population.{m.field}", m.message) for m in error.mistakes)
        raise InvalidInput(*placed) from None
    try:
        table = read_mapped(read_file(pilot.pop("file")), wanted, mapping)
        select_patients(table, read, read)
        pilot["values"], _ = read_values(table, read)
    except InvalidInput as error:
        raise InvalidInput(*(Mistake("population.file", str(m)) for m in error.mistakes)) from None
    study = parse_study(document | {"population": pilot})
    if isinstance(study.population, PilotPopulation):
        study.population._file_notes = table.notes
    return study


def wanted_variable(variable: Variable) -> Wanted:
    return Wanted(variable.name, [variable.name], True, levels_of(variable), is_measured=True)


def wanted_keys(taken: Collection[str], visits: Sequence[str] = ()) -> list[Wanted]:
    """The columns of a long pilot, which are read only if named. `taken` are variables' names."""
    levels = list({fold(level): level for level in (BASELINE, RESPONSE, *visits)}.values())
    keys = [
        Wanted(
            PATIENT_ID,
            [],
            label="the patient's id",
            shape="long",
            looks_like=[is_patient, is_row_name],
        ),
        Wanted(
            VISIT,
            [],
            levels=levels,
            label="the visit",
            shape="long",
            looks_like=[names_events, is_visit],
            unmapped="Another visit",
            is_numbered=True,
        ),
        Wanted(SITE, [], label="the site", shape="long", looks_like=[is_site], may_share=True),
    ]
    return [each for each in keys if each.name not in taken]


def levels_of(variable: Variable) -> Sequence[str]:
    return variable.levels if isinstance(variable, Categorical) else ()


def select_patients(
    table: Table, variables: Mapping[str, Variable], names: Collection[str]
) -> None:
    """Leaves only the rows that are patients'. `names` are all the variables' columns."""
    is_long = _is_long(table, names)
    if not is_long:
        _check_count(len(table.rows))
    levels = {name: v.levels for name, v in variables.items() if isinstance(v, Categorical)}
    labels = {(table.places[name], fold(level)) for name in levels for level in levels[name]}
    numeric = [name for name in names if name in table.places and name not in levels]
    ids = table.places[PATIENT_ID] if is_long else _id_place(table)
    if ids is not None:
        table.consulted.add(ids)
    out = _summaries(table, ids, labels)
    table.rows = [row for row in table.rows if row.number not in out]
    if _is_unlabelled_summary(table, ids, numeric):
        out.add(table.rows.pop().number)
    if out:
        rows = listed_rows(sorted(out))
        table.notes.append(f"Left out of the pilot as a summary or a footnote: {rows}.")
    if not is_long:  # In a long pilot, ids are meant to repeat.
        table.notes += _repeated_ids(table, ids)


def read_values(
    table: Table,
    variables: Mapping[str, Variable],
    response: str | None = None,
    visits: Sequence[str] = (),
) -> tuple[Values, int]:
    """By column, each patient's value, with None for a gap; and the number of patients."""
    table.expect_numbers(name for name, v in variables.items() if isinstance(v, Measurement))
    values: Values = {
        name: [
            None if row.is_missing(name, levels_of(variable)) else table.value(row, name, variable)
            for row in table.rows
        ]
        for name, variable in variables.items()
    }
    for name, found in values.items():
        table.notes += code_notes(table.title(name), table.rows, found, "The pilot's")
    count = len(table.rows)
    if _is_long(table, variables):
        patients = _patients(table)
        _check_count(count := len(patients))
        at = [""] * len(table.rows)
        if VISIT not in variables:
            at = [fold(table.read(row, VISIT, code_of) or "") for row in table.rows]
        last = next((v for v in map(fold, (RESPONSE, *visits[::-1])) if v in at), RESPONSE)
        values = {
            name: _by_patient(table, name, found, patients, at, last if name == response else None)
            for name, found in values.items()
        }
    table.refuse_if_faulty()
    if not table.rows:
        raise invalid("file", "has no rows under its header")
    table.note_unused()
    return values, count


def _is_long(table: Table, variables: Collection[str]) -> bool:
    if VISIT in table.places and VISIT not in variables and PATIENT_ID not in table.places:
        raise invalid("columns", f"names the {VISIT}, so it must name the {PATIENT_ID} too")
    return PATIENT_ID in table.places and PATIENT_ID not in variables


def _check_count(patients: int) -> None:
    if patients > limits.PILOT_ROWS:
        raise invalid("file", f"has more than the {limits.PILOT_ROWS:,} rows that a pilot may have")


def _patients(table: Table) -> list[list[int]]:
    """The indices of each patient's rows. An id may repeat at another site."""
    site = table.places.get(SITE, _site_place(table))
    if site is not None:
        table.consulted.add(site)
    found: dict[tuple[str, str], list[int]] = {}
    for i, row in enumerate(table.rows):
        if site is not None and isinstance(cell := row.at(site), Unreadable):
            table.fault(row, shorten(table.titles[site]), cell.cause)
        where = "" if site is None else code_of(row.at(site))
        found.setdefault((fold(where), fold(table.text(row, PATIENT_ID) or "")), []).append(i)
    return list(found.values())


def _by_patient(
    table: Table,
    column: str,
    values: list[Value | None],
    patients: list[list[int]],
    at: list[str],
    response_visit: str | None,
) -> list[Value | None]:
    """The response is its visit's. A covariate is the baseline's, if it changes at all."""
    visit = response_visit or BASELINE
    changes = any(len({values[i] for i in rows} - {None}) > 1 for rows in patients)
    is_chosen = visit in at and (changes or response_visit is not None)
    fix = f"name the column of the {VISIT}, and map one of its codes to '{visit}'"

    def of(rows: list[int]) -> list[tuple[Row, Value | None]]:
        return [(table.rows[i], values[i]) for i in rows if at[i] == visit or not is_chosen]

    return [table.agreed(column, of(rows), fix) for rows in patients]


def _site_place(table: Table) -> int | None:
    return next((place for place, title in enumerate(table.titles) if is_site(title)), None)


def _id_place(table: Table) -> int | None:
    titles, lines = dict(table.other_columns()), [row.line for row in table.rows]
    titled = (place for place, title in titles.items() if is_patient(title))
    return next((place for place in titled if not names_the_study(place, titles, lines)), None)


def _word(row: Row, place: int | None) -> str:
    return "" if place is None else fold(label_of(row.at(place))[:200])


def _summaries(table: Table, ids: int | None, labels: set[tuple[int, str]]) -> set[int]:
    """From the foot upward. `Total` in a column of kinds of surgery is a patient's."""
    found: set[int] = set()
    counts: dict[int, Counter[str]] = {}
    is_foot = True
    for row in reversed(table.rows):
        filled = [place for place, cell in enumerate(row.line) if cell]
        has_id = _word(row, ids) != ""
        place = ids if ids is not None and has_id else filled[0]
        word = _word(row, place)
        bare = word.strip(" :.*")
        is_summary = bool(_SUMMARY.fullmatch(bare) or (is_foot and _SHORT_SUMMARY.fullmatch(bare)))
        if is_summary and ids is None:
            if place not in counts:
                counts[place] = Counter(_word(each, place) for each in table.rows)
            words = counts[place]
            is_ids = 2 * len(words) > len(table.rows) - words[""] > words[word]
            is_summary = is_ids or (is_foot and words[word] == 1)
        is_used = place in table.places.values()
        is_footnote = is_foot and not is_used and len(filled) == 1 and word.count(" ") > 1
        is_value = (place, word) in labels or (is_used and bare == "missing")
        if (is_summary or is_footnote) and not is_value:
            found.add(row.number)
        else:
            is_foot = False
    return found


def _is_unlabelled_summary(table: Table, ids: int | None, columns: Sequence[str]) -> bool:
    """Whether the last row has no id, and holds the sums or the means of the rows above."""
    if len(table.rows) < 4 or _word(table.rows[-1], ids):
        return False
    *above, last = table.rows
    matches = []
    for column in columns:
        values = [n for row in above if (n := _number(row.cells[column])) is not None]
        if (stated := _number(last.cells[column])) is None or not values:
            continue
        total = sum(values)
        is_sum = math.isclose(stated, total, rel_tol=1e-6) and sum(map(bool, values)) > 2
        # With ids, their absence is evidence too, so a rounded mean is enough.
        is_mean = math.isclose(stated, total / len(values), rel_tol=1e-6 if ids is None else 5e-3)
        is_rare = ids is not None or stated != round(stated, 2)
        matches.append((is_sum and stated > max(values)) or (is_mean and is_rare))
    return bool(matches) and all(matches)


def _number(cell: Cell) -> float | None:
    if isinstance(cell, StoredNumber):
        return cell.number
    return min(readings(label_of(cell)).values(), key=abs, default=None)


def _repeated_ids(table: Table, ids: int | None) -> Iterator[str]:
    site = _site_place(table)
    keys = {row.number: (_word(row, site), _word(row, ids)) for row in table.rows}
    seen, repeats = set(), []
    for number, key in keys.items():
        if key[1] and key in seen:
            repeats.append(number)
        seen.add(key)
    if repeats:
        yield (
            f"The pilot repeats a patient's id in {listed_rows(repeats)}, so its {len(keys):,} "
            f"rows are of {len(keys) - len(repeats):,} patients. Each row counted as a patient; if "
            "there is one for each visit, name the columns of the patient_id and the visit."
        )
