"""Signs that a text file's cells or rows are not where their writer meant them."""

import re
from collections.abc import Sequence

from app.formats.tables.cells import Cell

_SPLIT_NUMBER = re.compile(r"[-+−]?[0-9][0-9.]*,[0-9]+|[-+−]?[0-9]{1,3},[0-9]{3}\.[0-9]+")
_FREE_TEXT = re.compile(r"(?<![a-z])(notes?|comments?|remarks?)$", re.IGNORECASE)


def may_be_split(cells: Sequence[Cell], place: int) -> bool:
    """Whether this cell and the next could be one number with an unquoted comma."""
    pair = ",".join(map(str, cells[place : place + 2]))
    return place + 1 < len(cells) and _SPLIT_NUMBER.fullmatch(pair) is not None


def is_free_text(title: str) -> bool:
    """Whether bare digits would be out of place in this column."""
    return _FREE_TEXT.search(title) is not None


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
