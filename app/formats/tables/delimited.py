"""Text with commas, semicolons, tabs or bars between its cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial

from app.formats.encodings import WrongEncoding, decode_table
from app.formats.tables.cells import Cell, Line, Sheet
from app.protocol.fields import InvalidInput, invalid
from app.protocol.messages import coded

_SPLIT_NUMBER = re.compile(r"[-+−]?[0-9][0-9.]*,[0-9]+|[-+−]?[0-9]{1,3},[0-9]{3}\.[0-9]+")


def may_be_split(cells: Sequence[Cell], place: int) -> bool:
    """Whether this cell and the next could be one number with an unquoted comma."""
    pair = ",".join(map(str, cells[place : place + 2]))
    return place + 1 < len(cells) and _SPLIT_NUMBER.fullmatch(pair) is not None


def swallows_rows(row: Sequence[str], separator: str, *, is_full: bool, is_spaced: bool) -> bool:
    """Whether two stray quotation marks, such as ditto marks, made one cell of several rows.

    A true note of several lines does not go on in the likeness of its own row. `is_full` says
    that the row is as long as any before it, and `is_spaced` that the file's rows have a space
    after their separators.
    """
    for place, cell in enumerate(row):
        if separator not in cell or len(lines := re.split(r"\r\n?|\n", cell)) == 1:
            continue
        first, *later = ([part.strip() for part in line.split(separator)] for line in lines)
        before, after = row[:place], row[place + 1 :]
        if not first[0] and not later[-1][-1]:
            return True
        if f"{separator} " in lines[-1] and not is_spaced:
            continue
        if is_full and len(later[-1]) != place + 1:  # The last would have to end in this column.
            continue
        if before and any(len(c) > place and _are_alike(c[:place], before) for c in later):
            return True
        if not before and after and _are_alike(first[1:][-len(after) :], after):
            return True
    return False


def _are_alike(some: Sequence[str], others: Sequence[str]) -> bool:
    def has_digits(text: str) -> bool:
        return any(map(str.isdigit, text))

    pairs = [(a, b.strip()) for a, b in zip(some, others, strict=False) if a and b.strip()]
    return bool(pairs) and all(
        has_digits(a) == has_digits(b) and a.count(" ") <= b.count(" ") for a, b in pairs
    )


_SEPARATORS = ",;\t|"
_PADDED_QUOTES = r'"(?:[^"]|"")*+"([ ]+)(?=[{}\r\n]|\Z)|"(?:[^"]|"")*+"'


def sheets(content: bytes, encoding: str | None) -> list[Sheet]:
    """The text split at each separator. The header will show which is meant."""
    try:
        text, is_guess = decode_table(content, encoding)
    except WrongEncoding as error:
        template = "{cause} CSV or as xlsx, or name its true encoding"
        raise invalid("file", coded("wrong_encoding", template, cause=error)) from None
    except InvalidInput as error:
        raise invalid("file", error.mistakes[0].message) from None
    # A spreadsheet that took the mark for text kept the first cell's quotation marks as text too.
    text = re.sub(r'\A"\ufeff""([^"]*)"""', r'"\1"', text)
    text = text.replace("\ufeff", "")  # Files that were joined have a mark where each began.
    return [
        Sheet(partial(_lines, text, each), separator=each, is_encoding_guessed=is_guess)
        for each in _SEPARATORS
    ]


def _lines(text: str, separator: str) -> Iterator[Line]:
    if '" ' in text:  # Strict reading finds a quote that is never closed, but allows no padding.
        text = re.sub(_PADDED_QUOTES.format(separator), lambda cell: cell[0].rstrip(" "), text)
    source = io.StringIO(text, newline="")
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    number = line = width = 0
    first = next((each for each in text[:100_000].splitlines() if separator in each), "")
    is_spaced = f"{separator} " in first
    try:
        for number, row in enumerate(reader, start=1):
            if reader.line_num > line + 1 and swallows_rows(
                row, separator, is_full=len(row) == width, is_spaced=is_spaced
            ):
                cause = "has a quotation mark that takes in the rows below, as a ditto mark would"
                raise invalid(f"row {number}", f"{cause}; remove it, or the cell's line breaks")
            line, width = reader.line_num, max(width, len(row))
            cells: list[Cell] = [_unwrapped(cell.strip()) for cell in row]
            if any(cells):
                yield number, cells
    except csv.Error:
        cause = "has a quotation mark that is misplaced or never closed, or a cell far too long"
        raise invalid(f"row {number + 1}", cause) from None


def _unwrapped(cell: str) -> str:
    """Exports write ="007" so that a spreadsheet keeps the zeros."""
    is_wrapped = cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2
    return cell[2:-1].strip() if is_wrapped else cell
