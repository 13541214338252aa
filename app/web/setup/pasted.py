"""A list or table that was pasted or uploaded, as people write them. Nothing is dropped unsaid."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from app.formats.encodings import decode_table, ungarbled
from app.formats.tables import limits
from app.formats.tables.cells import Cell, Line, Sheet, StoredNumber, label_of
from app.formats.tables.reader import open_sheets
from app.formats.tables.table import Row as TableRow
from app.formats.tables.table import Table, is_gap, sign_of_damage
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, shorten
from app.protocol.wording import listed
from app.web.protocol_form import Form, Row

PASTED, UPLOADED = "table", "file"
_MOST_COLUMNS = 500
# Headings, as patterns of their letters alone.
_OF_TRIAL = "(study|trial|clinical|research|participating|recruiting|recruitment|investigator)?"
SITE = f"{_OF_TRIAL}(site|centre|center|centro|centrum|zentrum|studienzentrum|prüfzentrum)"
HOSPITAL = (
    f"{_OF_TRIAL}(hospital|clinic|institution|institute|facility|practice|organi[sz]ation"
    "|(nhs)?trust|hôpital|klinik|krankenhaus|ziekenhuis|ospedale|szpital)"
)
SITE_NAME = f"({SITE}|{HOSPITAL})name|nameof(the)?({SITE}|{HOSPITAL})"
SITE_ID = f"({SITE}|{HOSPITAL})(id|identifier|code|number|num|no|nr)"
NAME = "name|nom|nombre|nome|naam|nazwa"

_SUM = r"(((sub|grand)\W?)?totals?|sum|summe|gesamt|totale|totaal)"
_PLACE = r"\b(hospital|clinic|cent(re|er)|health|care|medical|research)\b"
_TOTAL = rf"(?!.*{_PLACE})({_SUM}\b.*|.*\b{_SUM}[\W\d]*)|overall|all( sites)?|\d+ sites"
_HINT = r"\([^)]*\)|\[[^]]*\]|units?|text|string|required|optional|e\.g\..*"
_HEADING_OR_NAME = r"(clinical |research )?cent(re|er)|research (hospital|institute|clinic)"
_TITLE = (
    r".*:|#+ .*|.*\b(sites|(site|staff|contact) list)\b.*|page \d+.*|(table|appendix) \w\b.*"
    r"|.* (trial|study)"
    r"|((participating|recruiting|trial|study|list of) )*(centres|centers|hospitals|clinics)"
    r"|[*†]\S.*|(notes?|source|nb):.*|(last )?(updated|printed|exported|generated|version)\b.*"
)
_QUOTED_NAME = re.compile(r'(?<!")"(\w[^"\t\n<>]{0,200})" ?(<[^<>\s]{3,320}>)')
_BULLET = re.compile(r"^([-*•·–]|[0-9]{1,3}[.)])\s+")


@dataclass(frozen=True)
class Headings:
    kinds: Mapping[str, str]  # The pattern of each kind of column's heading
    sheet: str  # The pattern of a name that marks the right sheet among several
    example: str
    most_rows: int

    def kind(self, title: str) -> str:
        plain = re.sub(r"(?<=\w) ?[(\[].*", "", fold(title[:100])).replace("#", "no")
        letters = "" if "@" in title else re.sub(r"[\W_]", "", plain)
        return next((k for k, pattern in self.kinds.items() if re.fullmatch(pattern, letters)), "")

    def count(self, texts: list[str]) -> int:
        return len({self.kind(text) for text in texts[:200]} - {""})

    def missing(self, detail: str = "") -> InvalidInput:
        return invalid("", f"must start with a row of headings, such as {self.example}{detail}")


def comparable(name: str) -> str:
    """King's is King’s, and St. James is St James."""
    return " ".join(re.sub(r"[-‐‑–—,/]", " ", re.sub("['’‘ʼ`.]", "", fold(name))).split())


class PastedTable:
    """A plain list is a table of one column, and needs no heading."""

    def __init__(self, content: bytes, headings: Headings) -> None:
        self._headings, self._left_out = headings, dict[int, str]()
        self._remarks: list[str] = []
        if not content.strip():
            raise invalid("", "is empty")
        sheet, start, cells = self._find_header(open_sheets(content, None))
        if any(cells[_MOST_COLUMNS:]):
            raise invalid("", f"may have {_MOST_COLUMNS} columns at most")
        cells = cells[:_MOST_COLUMNS]
        self.is_list = len(cells) < 2 or (not sheet.separator and sum(map(bool, cells)) < 2)
        if self.is_list and sheet.separator:  # A name may hold a comma.
            sheet = _whole_lines(content)
        self.titles = [t for t in _texts(cells) if t or not self.is_list]
        self._sheet, self._table = sheet, Table(sheet, self.titles, {})
        if self.is_list and re.fullmatch(_HEADING_OR_NAME, fold("".join(self.titles))):
            self._leave_out(TableRow(start, {}, cells), "was taken as the heading")
        fences = 0
        for count, (number, cells) in enumerate(sheet.lines()):
            if count > 2 * headings.most_rows + limits.TITLE_ROWS:
                raise invalid("", f"may have {headings.most_rows:,} rows at most")
            row = TableRow(number, {}, list(filter(None, cells)) if self.is_list else cells)
            if number < start:
                self._leave_out(row, "is above the headings")
            elif fences == 2 and not _is_fence(cells):
                self._leave_out(row, "is outside the fences")
            elif number > start:
                self._take(row)
            fences = fences % 2 + 1 if _is_fence(cells) else fences

    @property
    def notes(self) -> list[str]:
        """What was chosen, and what was left out, for the user to check."""
        return [*self._remarks, *(note for _, note in sorted(self._left_out.items()))]

    def note(self, remark: str) -> None:
        if remark not in self._remarks:
            self._remarks.append(remark)

    def places(self, *kinds: str) -> list[int]:
        """The columns of these kinds, in that order, but with the empty ones last."""
        found = [self._headings.kind(title) for title in self.titles]
        places = [i for kind in kinds for i, each in enumerate(found) if each == kind]
        return sorted(places, key=lambda place: not any(self.column(place)))

    def column(self, place: int) -> list[str]:
        return [_text(row.at(place)) for row in self._table.rows]

    def choose(self, what: str, places: list[int]) -> int | None:
        """The first of the columns that could give something."""
        if rivals := [self._named(place) for place in places[1:] if any(self.column(place))]:
            self.note(
                f"{what} were taken from the column {self._named(places[0])}, not from "
                f"{listed(rivals, 'or')}. If that is wrong, change the rows below."
            )
        return next(iter(places), None)

    def lacks(self, what: str) -> InvalidInput:
        has = listed(self._named(place) for place, title in enumerate(self.titles[:40]) if title)
        return self._headings.missing(f"; none of {has} is known as a heading for {what}")

    def rows(
        self, columns: Mapping[str, int | None], why_not: Callable[[Row], str | None]
    ) -> list[Row]:
        """Each row's filled fields, unless there is a reason why it is not wanted."""
        used = {field: place for field, place in columns.items() if place is not None}
        found = []
        for field, place in used.items():
            self._table.rename(field, self.titles[place] if self.titles else "1")
        for row in self._table.rows:
            row.cells.update({field: row.at(place) for field, place in used.items()})
            texts = {field: text for field in used if (text := self._read(row, field))}
            if reason := why_not(texts):
                self._leave_out(row, reason)
            else:
                found.append(texts)
        self._table.refuse_if_faulty()
        if not found:
            raise invalid("", ". ".join(["has no rows below its headings", *self.notes[:1]]))
        filled = {i for row in self._table.rows for i, cell in enumerate(row.line) if cell}
        titled = {i for i, title in enumerate(self.titles) if title}
        if unused := [self._named(i) for i in sorted((filled | titled) - set(used.values()))]:
            subject = "These columns were" if len(unused) > 1 else "This column was"
            self.note(f"{subject} not used: {listed(unused)}.")
        return found

    def _find_header(self, sheets: list[Sheet]) -> tuple[Sheet, int, list[Cell]]:
        """The row with most headings. With no such row, the number is 0."""
        found = [(sheet, *self._best_line(sheet)) for sheet in sheets]
        if not any(sheet.name for sheet in sheets):
            if not found:
                raise invalid("", "is empty")
            return max(found, key=lambda f: (self._headings.count(_texts(f[2])), len(f[2])))
        filled = [each for each in found if next(each[0].lines(), None)]
        named = [each for each in filled if re.search(self._headings.sheet, fold(each[0].name))]
        likely = [each for each in named if each[1]] or [each for each in filled if each[1]]
        if len(likely := likely or named or filled) != 1:
            names = listed(f"“{each[0].name}”" for each in likely)
            several = f"could be on any of the sheets {names}; paste the cells that you mean"
            raise invalid("", several if likely else "is empty")
        for sheet, _, _ in filled:
            if sheet is not likely[0][0]:
                self.note(f"The sheet “{sheet.name}” was not used.")
        return likely[0]

    def _best_line(self, sheet: Sheet) -> Line:
        best: Line = (0, [])
        most, is_first = 0, True
        # Text may be split at the wrong separator. A true fault is met again in the full reading.
        with suppress(InvalidInput):
            for number, cells in islice(sheet.lines(), limits.TITLE_ROWS + 1):
                texts = list(filter(None, _texts(cells)))
                is_site = not is_first and re.fullmatch(_HEADING_OR_NAME, fold(" ".join(texts)))
                if (count := self._headings.count(texts)) > most and not is_site:
                    best, most = (number, cells), count
                is_first = is_first and _no_data(texts) is not None
        return best

    def _take(self, row: TableRow) -> None:
        number, cells = row.number, row.line
        filled, titles = list(filter(None, _texts(cells))), list(filter(None, self.titles))
        whole = fold(" ".join(filled))
        is_heading = len(filled) == 1 and self._headings.kind(whole)
        if filled and whole == fold(" ".join(titles)):
            return self._leave_out(row, "repeats the headings")
        if is_heading and not re.fullmatch(_HEADING_OR_NAME, whole):
            return self._leave_out(row, "looks like a heading")
        if what := _no_data(filled):
            return self._leave_out(row, f"looks like {what}")
        words = re.split(r"[\s,;|]+", filled[0]) if len(filled) == 1 else filled
        known = set(map(self._headings.kind, words[:200])) - {""}
        if len(known) > max(1, len(words) / 2) and known != {"site", "hospital"}:
            if self.is_list:
                raise self._headings.missing(f"; put commas or tabs between those of row {number}")
            kinds = [self._headings.kind(text) for text in filled]
            if kinds == [self._headings.kind(title) for title in titles]:
                return self._leave_out(row, "repeats the headings")
            self._table.fault(row, "", "has other headings; give one table at a time")
        elif number in self._sheet.hidden_rows:
            self._table.fault(row, "", "is hidden; show it if it belongs, or else delete it")
        elif self.is_list and len(cells) > 1:
            raise self._headings.missing()
        elif self._sheet.separator and any(cells[len(self.titles) :]):
            cause = f"has {len(cells)} cells, but there are {len(self.titles)} headings"
            fix = f"put quotation marks around a value that holds {self._sheet.separator!r}"
            self._table.fault(row, "", f"{cause}; {fix}")
        elif not self.is_list and len(filled) == 1 and re.search(r"[\t;|]|,\S", filled[0]):
            self._table.fault(row, "", "has its values in one cell; separate them as the headings")
        return self._table.rows.append(row)

    def _read(self, row: TableRow, field: str) -> str:
        cell = row.cells[field]
        if isinstance(cell, StoredNumber) and field == "capacity":  # However it is formatted
            return f"{cell.number:f}"
        if not isinstance(cell, str):
            return self._table.text(row, field) or ""
        is_blank = cell in ("-", "–", "—") or (is_gap(cell) and cell not in ("Na", "Nan"))
        if is_blank and any(map(str.isalpha, cell)):
            self.note(f"“{cell}” in the column “{self._table.title(field)}” was taken as empty.")
        if (restored := ungarbled(cell)) != cell:
            self.note(f"“{shorten(cell)}” looked garbled, and was read as “{shorten(restored)}”.")
        if doubt := self._table.encoding_doubt(cell):
            advice = "; paste the table, or save it as xlsx"
            self._table.fault(row, field, doubt.partition(";")[0] + advice)
        elif field == "id" and not is_blank and (cause := sign_of_damage(self._table, _text(cell))):
            self._table.fault(row, field, cause)
        elif field == "id" and re.fullmatch(r"[0-9]+[.,]0", cell):
            cause = "is an id that a spreadsheet made a decimal number; retype it without decimals"
            self._table.fault(row, field, f"'{shorten(cell)}' {cause}")
        return "" if is_blank else _text(cell)

    def _leave_out(self, row: TableRow, reason: str) -> None:
        shown = shorten(", ".join(filter(None, _texts(row.line))))
        self._left_out[row.number] = f"Row {row.number}, “{shown}”, {reason}, and was left out."

    def _named(self, place: int) -> str:
        title = self.titles[place] if place < len(self.titles) else ""
        if title and self.titles.count(title) == 1:
            return f"“{shorten(title)}”"
        return f"number {place + 1} ({f'“{shorten(title)}”' if title else 'no heading'})"


def read(
    form: Form, files: Mapping[str, bytes], headings: Headings, take: Callable[[PastedTable], None]
) -> list[str]:
    """Hands each table that was sent to `take`. Gives what the user should check.

    Whatever is refused is shown at the field that the table came by.
    """
    # Outlook's "Lee, Ann" <ann@example.org> is one cell, though its quotation marks end early.
    text = _QUOTED_NAME.sub(r'"\1 \2"', form.get(PASTED, "").strip("\r\n "))
    notes = []
    for field, content in (PASTED, text.encode() or None), (UPLOADED, files.get(UPLOADED)):
        if content is not None:
            try:
                take(table := PastedTable(content, headings))
            except InvalidInput as error:
                own = (m.message if m.field == "file" else str(m) for m in error.mistakes[:50])
                raise InvalidInput(*(Mistake(field, message) for message in own)) from None
            notes += table.notes
    return notes


def _no_data(filled: list[str]) -> str | None:
    """What a row is, if it is neither a site nor a person."""
    if not filled or any("@" in text for text in filled):
        return None
    first, *others = (fold(text[:200]) for text in filled)
    if re.fullmatch(_TOTAL, first) or any(re.fullmatch(r"(sub\W?)?total:?", t) for t in others):
        return "a total"
    if not others and re.fullmatch(_TITLE, first):
        return "a title or a note"
    if all(re.fullmatch(r"[\W_]+|(```|~~~)\w*", text) for text in (first, *others)):
        return "a rule or a fence"
    return "a row of units or hints" if re.fullmatch(_HINT, first) else None


def _is_fence(cells: list[Cell]) -> bool:
    return label_of(cells[0]).startswith("```")


def _whole_lines(content: bytes) -> Sheet:
    text, is_guess = decode_table(content, None)
    lines: list[Line] = []
    for number, line in enumerate(text.splitlines(), start=1):
        if len(lines) > limits.ROWS:
            raise invalid("", f"has more than {limits.ROWS:,} rows")
        plain = _BULLET.sub("", line.strip().strip("\ufeff,;|").strip())
        if quoted := re.fullmatch(r'"((?:[^"]|"")*)"', plain):
            plain = quoted[1].replace('""', '"').strip()
        if plain:
            lines.append((number, [plain]))
    return Sheet(lambda: iter(lines), is_encoding_guessed=is_guess)


def _texts(cells: Sequence[Cell]) -> list[str]:
    return list(map(_text, cells))


def _text(cell: Cell) -> str:
    """On one line, and without Markdown's bold."""
    text = ungarbled(label_of(cell))
    text = " ".join(text.split(" " if "\t" in text else None))
    return text[2:-2] if len(text) > 4 and text[:2] == text[-2:] == "**" else text
