"""Reads a site's file of allocations or responses, and checks that its rows are that site's."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Literal, TypeVar

from pydantic import TypeAdapter, ValidationError

from app.formats.numbers import plural
from app.formats.tables import limits
from app.formats.tables.cells import (
    Cell,
    Dated,
    StoredNumber,
    Unreadable,
    code_of,
    label_of,
)
from app.formats.tables.dates import DateOrder, check_unmixed, in_zone, order_shown, read_date
from app.formats.tables.mapping import (
    DatedMapping,
    TableMapping,
    Wanted,
    code_key,
    mapping_mistakes,
    read_mapped,
    value_label,
)
from app.formats.tables.reader import MissingColumns, loosely
from app.formats.tables.survey import words_of
from app.formats.tables.table import Row, Table, code_notes, level_of, listed_rows
from app.formats.tables.titles import (
    is_allocation_time,
    is_arm,
    is_event,
    is_patient,
    is_patient_at_site,
    is_place,
    is_row_name,
    is_site,
    is_visit,
    names_events,
)
from app.protocol.fields import InvalidInput, Label, describe, fold, invalid, refuse, shorten
from app.protocol.protocol import SITE, Protocol
from app.protocol.variables import Categorical, Continuous, Covariate, Response, Value
from app.protocol.wording import listed
from app.trials.patients.schemas import Enrolment

PATIENT_ID = "patient_id"
PATIENT = Wanted(
    PATIENT_ID,
    [PATIENT_ID],
    True,
    label="the patient's id",
    looks_like=[is_patient_at_site, is_patient, is_row_name],
    may_be_row=True,
)

_TOTAL = re.compile("(Mean|(?i:(grand )?totals?|average|median)):?")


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
    return _loose(table.title(PATIENT_ID)) != loosely(PATIENT_ID)


def bare_number(row: Row) -> str | None:
    """A workbook's id without what its number format adds, if that is more than zeros."""
    cell = row.cells[PATIENT_ID]
    return (
        cell.plain if isinstance(cell, StoredNumber) and not (cell.text or "").isdigit() else None
    )


# Checks that a file is its site's. Ids belong to a site, so another's rows hit wrong patients.


_APART = "import each site's rows by themselves, or leave the others out"
Words = Mapping[str, list[str]]  # Of each site's id, or of its name
_MOST_NAMES = 1_000  # Each is compared with every site.


def wanted_site(protocol: Protocol) -> list[Wanted]:
    """The site's column, to be named in a mapping. A covariate may have taken the name."""
    if SITE in protocol.by_name and not protocol.site_is_covariate:
        return []
    ids, own = [site.id for site in protocol.sites], _covariate_titles(protocol)

    def is_its_title(title: str) -> bool:
        return is_site(title) and fold(title) not in own

    return [
        Wanted(
            SITE, [], levels=ids, label="the site", unmapped="As written", looks_like=[is_its_title]
        )
    ]


def means_site(protocol: Protocol, site_id: str, name: str) -> bool:
    return _sites_meant(name, *_words_of_sites(protocol), by_part=True) == {site_id}


def _covariate_titles(protocol: Protocol) -> set[str]:
    return {fold(name) for name in protocol.by_name if name != SITE or protocol.history != "pooled"}


def _words_of_sites(protocol: Protocol) -> tuple[Words, Words]:
    """Of their ids, and of their names."""
    titles = {site.id: _words(site.name) for site in protocol.sites if site.name}
    return {site.id: _words(site.id) for site in protocol.sites}, titles


def check_site(table: Table, protocol: Protocol, site_id: str) -> list[str]:
    """Faults the rows of other sites. Gives a note for each name that could not be checked."""
    sites, titles = _words_of_sites(protocol)
    _check_headings(table, sites, titles, site_id)
    own = _covariate_titles(protocol)
    notes, known = [], "id or name" if titles else "id"
    # Each column to check, and whether it surely holds the site.
    columns = {SITE: True} if SITE in table.places and wanted_site(protocol) else {}
    for place, title in table.other_columns():
        if fold(title) not in own and (is_site(title) or is_place(title)):
            column = table.include(place, SITE if fold(title) == SITE else shorten(title))
            columns[column] = is_site(title)
    for column, is_sure in columns.items():
        _use_labels(table, column, sites, titles)
        named = [
            (row, table.text(row, column) if is_sure else label_of(row.cells[column]))
            for row in table.rows
            if not row.is_missing(column)
        ]
        names = list(dict.fromkeys(name for _, name in named if name))
        meant = {n: _sites_meant(n, sites, titles, by_part=is_sure) for n in names[:_MOST_NAMES]}
        # One name throughout, which is like no site's id, is the site's own word for itself.
        is_lenient = not is_sure or len(set(map(fold, names))) == 1
        for row, name in named:
            found = meant.get(name or "")
            if name and found != {site_id} and (found or not is_lenient):
                table.fault(row, column, f"must be '{site_id}', not '{shorten(name)}': {_APART}")
        if is_sure and len(sites) > 1 and names and not any(meant.values()):
            notes.append(
                f"Column {table.title(column)} holds '{shorten(names[0])}', which is like no "
                f"site's {known}. It was taken to mean {site_id}."
            )
        unread = [(r, c) for r in table.rows if isinstance(c := r.cells[column], Unreadable)]
        if unread and len(sites) > 1:
            row, cell = unread[0]
            notes.append(
                f"Column {table.title(column)} could not be checked for other sites in "
                f"{len(unread):,} of the rows. Its cell in row {row.number} {cell.cause}."
            )
    return notes


def _use_labels(table: Table, column: str, sites: Words, titles: Words) -> None:
    """In a statistical file, a code's label counts in its place if the label names a site."""
    given = islice(table.value_labels(table.places[column]).items(), _MOST_NAMES)
    labels = {c: label for c, label in given if _sites_meant(label, sites, titles, by_part=True)}
    for row in table.rows if labels else ():
        row.cells[column] = value_label(row.cells[column], labels) or row.cells[column]


def _check_headings(table: Table, sites: Words, titles: Words, site_id: str) -> None:
    """A sheet named `york`, or `Site: York` above the header."""
    names = [table.sheet] if not table.sheet.isdigit() else []
    for heading in table.headings:
        title, _, name = re.sub(r"[:=\t][\s:=]*", "\t", heading, count=1).partition("\t")
        names += [name] if is_site(title) else []
    for name in names:
        if (meant := _sites_meant(name, sites, titles, by_part=False)) and site_id not in meant:
            cause = f"has the heading or sheet name '{shorten(name)}', but this site is '{site_id}'"
            raise invalid("file", f"{cause}; {_APART}")


def _sites_meant(name: str, sites: Words, titles: Words, *, by_part: bool) -> set[str]:
    """By id or by name. The whole of either goes before a part of one."""
    whole = "".join(_words(name))
    if not any(whole == "".join(words) for words in sites.values()) and (
        named := {site for site, words in titles.items() if words and whole == "".join(words)}
    ):
        return named
    by_id = _like(name, sites, by_part=False)
    by_name = {site for site, words in titles.items() if words and set(words) <= set(_words(name))}
    return by_id or by_name or _like(name, sites, by_part=by_part) or _part_of_a_name(name, titles)


def _part_of_a_name(name: str, titles: Words) -> set[str]:
    """`St Thomas` is `St Thomas' Hospital`. `Hospital` alone is nothing."""
    words = _words(name)
    starts = {site for site, own in titles.items() if words and own[: len(words)] == words}
    return starts if len(starts) == 1 and len("".join(words)) > 3 else set()


def _like(name: str, sites: Words, *, by_part: bool) -> set[str]:
    """`York Hospital` is `york`. By part, `2` is `centre-2` too."""
    if exact := {site for site in sites if fold(site) == fold(name)}:
        return exact
    words = _words(name)
    if same := {site for site, own in sites.items() if "".join(own) == "".join(words)}:
        return same
    seen = set(words)
    whole = {
        site: set(own)
        for site, own in sites.items()
        if seen >= set(own) and (by_part or len("".join(own)) > 2)
    }
    if whole:  # `New York` is `new-york`, and not `york`.
        return {site for site, own in whole.items() if not any(own < o for o in whole.values())}
    if not by_part:
        return set()
    shared = set.intersection(*map(set, sites.values())) if len(sites) > 1 else set()
    scores = {site: len(seen & set(own) - shared) for site, own in sites.items()}
    best = max(scores.values())
    return {site for site, score in scores.items() if score == best > 0}


def _words(name: str) -> list[str]:
    """Without accents or leading zeros."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(name[:200])))
    return [word.lstrip("0") or "0" for word in re.findall(r"[0-9]+|[^\W\d_]+", plain)]


# Reads a file of earlier allocations: a row for each patient, or REDCap's row for each event.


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
            looks_like=[lambda title: _loose(title) in map(_loose, _stage_titles(protocol))],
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
    name, taken = STAGE, set(map(_loose, protocol.by_name))
    while _loose(name) in taken:
        name = f"imported_{name}"
    return name


def _stage_titles(protocol: Protocol) -> list[str]:
    """The longer is the title in a bundle's tables."""
    name = stage_column(protocol)
    return [f"imported_{STAGE}", name] if name == STAGE else [name]


def _loose(title: str) -> str:
    return loosely(fold(title))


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


# Reads a file of responses: long, with a row for each, or wide, with a column for each visit.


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
        return [lambda title: bool(re.fullmatch(pattern, _loose(title)))]

    name = re.escape(_loose(response.name))
    time = titled(f"aval|(fu|followup|surv|survival|{name}|timeto{name})?(time|{response.unit})?")
    return [
        Wanted(
            VALUE,
            [VALUE, "response"],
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
    if re.search("cens|cnsr|alive", _loose(title)) and not mapping.levels.get(EVENT):
        cause = "may mark those with no event; say which of its codes is yes, and which is no"
        raise invalid(f"column {title}", cause)
    if events == len(read) and {"1", "2"} <= codes:
        raise invalid(f"column {title}", "has 1 and 2 both as events; say that one of them is no")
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
