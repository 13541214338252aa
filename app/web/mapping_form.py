"""The part of a form that maps a file's columns and codes. It carries the file from step to step.

A choice is the person's if they made one, else the remembered one, else a proposal.
"""

import base64
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from app.formats.encodings import is_utf8
from app.formats.tables.mapping import DatedMapping, Wanted, code_key
from app.formats.tables.survey import (
    Code,
    FileColumn,
    Survey,
    as_written,
    propose_columns,
    propose_level,
    survey,
    titled,
)
from app.formats.tables.table import is_gap, listed_rows
from app.http.files import UnusableFile, listing_every_mistake
from app.protocol.fields import Mistake, parse, shorten
from app.web.errors import anchor
from app.web.page import WebPage, carried_file

_PLAIN_FIELDS = ("encoding", "sheet", "decimal", "date_order", "time_zone")
_MOST_CODES, _MOST_SITES = 60, 250
# What a code may mean. A level has its own prefix, since it may be called anything.
_AS_WRITTEN, _SKIP, _MISSING, _LEVEL = "", "skip", "missing", "is "
Options = list[tuple[str, str]]


@dataclass(frozen=True)
class CodeField:
    name: str
    code: Code
    options: Options

    @property
    def label(self) -> str:
        text = f"“{shorten(self.code.text)}”" if self.code.text else "An empty cell"
        return f"{text} ({shorten(self.code.label)})" if self.code.label else text


@dataclass
class ColumnField:
    wanted: Wanted
    column: FileColumn | None
    codes: list[CodeField] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"columns.{self.wanted.name}"


class MappingForm:
    """`is_site` says whether a name in the site's column is this site's.

    `is_hidden` keeps a column from being offered, and so its values from being shown. Without
    `guesses_codes`, only a person says what a code means.
    """

    def __init__(
        self,
        page: WebPage,
        wanted: Sequence[Wanted],
        remembered: DatedMapping,
        *,
        site: str = "",
        is_site: Callable[[str], bool] = lambda name: False,
        is_hidden: Callable[[Survey, FileColumn], bool] = lambda found, column: False,
        guesses_codes: bool = True,
    ) -> None:
        self._page, self._form, self._remembered = page, page.form, remembered
        self._wanted, self._guesses_codes = wanted, guesses_codes
        self._site, self._is_site, self._is_hidden = site, is_site, is_hidden
        self._guesses: dict[str, FileColumn | None] = {}
        self.content, self.carried = b"", ""
        self.found: Survey | None = None
        self.fields: list[ColumnField] = []
        self.mapping = DatedMapping()
        self.has_shapes = any(each.shape for each in wanted)
        self.is_first_step = True
        self.is_proposed = False  # Whether the mapping has a choice that no person has seen

    @property
    def options(self) -> Options:
        return [(c.header, _described(c)) for c in (self.found.columns if self.found else [])]

    @property
    def digest(self) -> str:
        """The page that shows a preview sends this back, so what is saved is what was shown."""
        mapping = self.mapping.model_dump_json().encode()
        return hashlib.sha256(mapping + hashlib.sha256(self.content).digest()).hexdigest()

    def read(self, file_field: str) -> None:
        """Takes the file and the choices from the posted form. Raises InvalidInput or a Problem."""
        form, carried = self._form, self._form.pop("carried", "")
        self.is_first_step = not carried
        self.content = carried_file(carried) if carried else self._page.file(file_field)
        if self.is_first_step:
            self._start_from_remembered()
        opening = parse(DatedMapping, self._page.fields("encoding", "sheet"))
        typed = {each.name: form.get(f"columns.{each.name}") for each in self._wanted}
        chosen = {n: h for n, h in typed.items() if h or (h == "" and not self.is_first_step)}
        known = self._remembered.columns | chosen
        expected = [*known.values(), *(t for each in self._wanted for t in each.titles)]
        try:
            with listing_every_mistake():
                found = survey(self.content, expected, opening.encoding, opening.sheet)
        except UnusableFile as problem:
            if problem.mistakes[0].code == "wrong_encoding":  # It may be tried with another.
                self.carried = base64.b64encode(self.content).decode()
            raise
        self.carried = base64.b64encode(self.content).decode()
        offered = [column for column in found.columns if not self._is_hidden(found, column)]
        found = self.found = replace(found, columns=offered)
        self._guesses = propose_columns(found, self._wanted, {})
        columns = propose_columns(found, self._wanted, known)
        if not form.get("shape"):
            form["shape"] = self._shape(found, columns)
        self.fields = [ColumnField(each, columns[each.name]) for each in self._wanted]
        form |= {each.name: each.column.header if each.column else "" for each in self.fields}
        in_use = [each for each in self.fields if each.wanted.shape in ("", form["shape"])]
        for each in in_use:
            asked = found.column(chosen.get(each.wanted.name, "")) or titled(found, each.wanted)
            self.is_proposed |= each.column != asked
            self._offer_codes(found, each)
        choices = self._choices(found, in_use)
        self.mapping = parse(DatedMapping, self._page.fields(*_PLAIN_FIELDS) | choices)

    def to_remember(self) -> DatedMapping:
        """With earlier files' codes too. No column is a choice only where one was proposed."""
        now, before = self.mapping, self._remembered
        columns = {n: header for n, header in now.columns.items() if header or self._guesses.get(n)}
        shown = {each.wanted.name: {c.code.text for c in each.codes} for each in self.fields}
        levels = {
            name: {c: level for c, level in codes.items() if c not in shown.get(name, ())}
            for name, codes in before.levels.items()
            if before.columns.get(name) == columns.get(name)
        }
        for name, codes in now.levels.items():
            levels[name] = dict(list((codes | levels.get(name, {})).items())[:_MOST_SITES])
        return now.model_copy(update={"columns": columns, "levels": levels})

    def _start_from_remembered(self) -> None:
        before = self._remembered
        earlier = {"date_order": before.date_order, "time_zone": before.time_zone}
        earlier["encoding"] = None if is_utf8(self.content) else before.encoding
        earlier["missing"] = " ".join(c for c in before.missing if " " not in c)
        for name, value in earlier.items():
            if value and not self._form.get(name):
                self._form[name], self.is_proposed = value, True

    def _shape(self, found: Survey, columns: dict[str, FileColumn | None]) -> str:
        def has(shape: str) -> list[FileColumn | None]:
            return [columns[each.name] for each in self._wanted if each.shape == shape]

        if has("wide"):
            needed = [columns[w.name] for w in self._wanted if w.shape == "long" and w.is_required]
            return "wide" if any(has("wide")) and not all(needed) else "long"
        # A pilot is long if its rows are visits, and so its ids repeat.
        ids, visit = columns.get("patient_id"), columns.get("visit")
        has_repeats = ids and any(code.rows > 1 for code in found.codes(ids, len(found.rows)))
        return "long" if visit and has_repeats else "wide"

    def _offer_codes(self, found: Survey, each: ColumnField) -> None:
        """Only if some code needs a decision, or has had one."""
        wanted, column = each.wanted, each.column
        if column is None or not wanted.levels:
            return
        is_site = bool(self._site) and wanted.name == "site" and not wanted.is_measured
        codes = found.codes(column, _MOST_SITES if wanted.name == "site" else _MOST_CODES)
        if not (wanted.is_required and wanted.name == "arm"):
            codes = [c for c in codes if c.text or (wanted.is_numbered and not wanted.is_required)]
        own = {c.text for c in codes if is_site and any(map(self._is_site, (c.label, c.text)))}
        options = [(_LEVEL + v, v) for v in ([self._site] if is_site else wanted.levels)]
        if wanted.is_measured:
            options.append((_MISSING, "Missing"))
        options.append((_SKIP, "Leave these rows out"))
        fields, choices, is_needed = [], {}, False
        for code in codes:
            name = "code." + anchor(f"{wanted.name}\n{column.header}\n{code.text}")
            is_read = code.text in own if is_site else as_written(code, wanted) is not None
            choice = self._form.get(name)
            if choice is None:
                choice = self._earlier(wanted, column, code)
                if not choice and not is_read and self._guesses_codes:
                    of_another_site = _SKIP if own else _AS_WRITTEN
                    choice = of_another_site if is_site else _proposed(code, wanted, column)
                self.is_proposed |= bool(choice)
            choices[name] = choice if choice in dict(options) else _AS_WRITTEN
            is_needed |= bool(choice) or not (is_read or (code.text and is_gap(code.cell)))
            unmapped = "As written" if is_read or is_gap(code.cell) else wanted.unmapped
            fields.append(CodeField(name, code, [(_AS_WRITTEN, unmapped), *options]))
        if is_needed:
            each.codes = fields
            self._form.update(choices)

    def _earlier(self, wanted: Wanted, column: FileColumn, code: Code) -> str:
        before, key = self._remembered, code_key(code.text)
        if before.columns.get(wanted.name) != column.header:
            return _AS_WRITTEN
        if key in map(code_key, before.skip.get(column.header, [])):
            return _SKIP
        if key in map(code_key, before.missing):
            return _MISSING
        levels = {code_key(c): level for c, level in before.levels.get(wanted.name, {}).items()}
        # Another file may have used the same code otherwise, so this file's own label comes first.
        says = code.label and (as_written(code, wanted) or propose_level(code, wanted, column))
        is_sound = key in levels and (not says or says == levels[key])
        return _LEVEL + levels[key] if is_sound else _AS_WRITTEN

    def _choices(self, found: Survey, in_use: list[ColumnField]) -> dict[str, Any]:
        form = self._form
        missing = form.get("missing", "").replace(";", " ").replace(", ", " ").split()
        levels: dict[str, dict[str, str]] = {}
        skip: dict[str, list[str]] = {}
        for each in in_use:
            for offered in each.codes:
                choice, code = form[offered.name], offered.code.text
                if choice == _SKIP:
                    skip.setdefault(form[each.name], []).append(code)
                elif choice == _MISSING:
                    missing.append(code)
                elif choice:
                    levels.setdefault(each.wanted.name, {})[code] = choice.removeprefix(_LEVEL)
        if "only" not in form:
            for header, values in self._remembered.only.items():
                if found.column(header):
                    form["only"], form["only_value"], self.is_proposed = header, values[0], True
        only = found.column(form.get("only", ""))
        return {
            "columns": {each.wanted.name: form[each.name] for each in in_use},
            "levels": levels,
            "missing": list(dict.fromkeys(missing)),
            "skip": skip,
            "only": {only.header: [form.get("only_value", "")]} if only else {},
        }


@contextmanager
def grouping_mistakes() -> Iterator[None]:
    """A code that is not mapped is one mistake to a person, however many rows hold it."""
    try:
        yield
    except UnusableFile as problem:
        rows: dict[tuple[str, str], list[int]] = {}
        for mistake in problem.mistakes:
            at = re.fullmatch(r"row ([0-9]+)(.*)", mistake.field)
            key = at[2] if at else mistake.field, mistake.message
            rows.setdefault(key, []).extend([int(at[1])] if at else [])
        grouped = [Mistake(listed_rows(found) + rest, why) for (rest, why), found in rows.items()]
        raise UnusableFile(problem.detail, mistakes=grouped) from None


def _proposed(code: Code, wanted: Wanted, column: FileColumn) -> str:
    is_open = wanted.proposes_levels and not is_gap(code.cell)
    level = propose_level(code, wanted, column) if is_open else None
    return _LEVEL + level if level else _AS_WRITTEN


def _described(column: FileColumn) -> str:
    title = shorten(column.title)
    if title != column.header:  # It is cut short, empty or shared, so the number tells it apart.
        title = f"{title or 'No title'} (column {column.place + 1})"
    return f"{title}: {shorten(column.description)}" if column.description else title
