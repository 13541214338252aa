"""Sheets of the formats that `app.formats.converters` reads, in a child process with limits."""

import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, Literal

from openpyxl.worksheet.cell_range import CellRange

from app.formats.converters import xlsx
from app.formats.converters.grid import Grid, OverLimit
from app.formats.encodings import codec
from app.formats.tables import limits
from app.formats.tables.cells import Cell, Dated, Line, Sheet, StoredNumber, Unreadable
from app.protocol.fields import invalid, shorten

# What a workbook's cell shows under its number format, for cells that are ids or labels.


_TOKEN = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]|general|e[+-]|.', re.IGNORECASE | re.DOTALL)
_QUANTITY = re.compile(r"(#,##)?0(\.[0#]+)?|#|#,###")
_DIGITS = ("0", "#", "?")
_EXACT = 10**15  # A spreadsheet keeps 15 digits.


def hidden_part(style: str) -> Literal["", "day", "year"]:
    """What a date's format leaves out: `mmm-yy` the day, and `d-mmm` the year."""
    tokens = {token.lower() for token in _sections(style)[0]}
    has_year = bool(tokens & {"y", "e", "b"})  # `e` is an era's year, and `b` the Buddhist one.
    if "m" not in tokens or ("d" in tokens) == has_year:
        return ""
    return "year" if "d" in tokens else "day"


def show_number(value: float, style: str) -> str | None:
    """`"P"000` shows 7 as P007. None if digits would be lost, or the format is too intricate.

    Padding, thousands separators and a whole number's `.00` are no part of an id.
    """
    plain, sections = repr(value).removesuffix(".0"), _sections(style)
    if not abs(value) < _EXACT:
        return None
    tokens = sections[2] if value == 0 and len(sections) > 2 else sections[0]
    pattern = "".join(tokens).strip()
    is_whole = value == int(value)
    if any(token.startswith(("[<", "[>", "[=")) for section in sections for token in section):
        return None
    if pattern.lower() in ("", "general", "@") or (is_whole and _QUANTITY.fullmatch(pattern)):
        return plain
    if value < 0:
        return None
    if any(token.lower() in ("general", "@") for token in tokens):
        return "".join(plain if t.lower() in ("general", "@") else _literal(t) for t in tokens)
    if {"%", ",", "e+", "e-"} & {t.lower() for t in tokens} or {"/", "?"} <= set(tokens):
        return None
    point = tokens.index(".") if "." in tokens else len(tokens)
    before, after = tokens[:point], tokens[point + 1 :]
    written = f"{value:.{sum(token in _DIGITS for token in after)}f}"
    if float(written) != value or not any(token in _DIGITS for token in before):
        return None
    whole, _, fraction = written.partition(".")
    shown = _fill(before, whole.lstrip("0"))
    if point < len(tokens):
        shown += "." + _fill(after[::-1], fraction.rstrip("0")[::-1], backwards=True)
    return shown.strip() or None


def _fill(tokens: Sequence[str], digits: str, *, backwards: bool = False) -> str:
    """Digits take the last places, and the first place takes any that are left over."""
    places = [i for i, token in enumerate(tokens) if token in _DIGITS]
    shown = [t.strip("#?") if t in _DIGITS else _literal(t) for t in tokens]
    for place in reversed(places):
        if digits:
            cut = 0 if place == places[0] else -1
            digits, shown[place] = digits[:cut], digits[cut:]
    return "".join(shown[::-1] if backwards else shown)


def _literal(token: str) -> str:
    return token[1:-1] if token.startswith('"') else token.removeprefix("\\")


@lru_cache(maxsize=256)
def _sections(style: str) -> tuple[tuple[str, ...], ...]:
    """The tokens for positive numbers, negative ones, zero and text, without colour or padding."""
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(style[:255]):
        if token == ";":
            sections.append([])
        elif token.startswith("[$"):  # A symbol and a locale, as in [$€-407].
            sections[-1] += [f'"{symbol}"'] if (symbol := token[2:-1].partition("-")[0]) else []
        elif token.startswith(("[<", "[>", "[=")) or token[0] not in "[_*":
            sections[-1].append(token)
    return tuple(map(tuple, sections))


# A workbook's cells, read alike in every format.


def _cell(raw: Any) -> Cell:
    match raw:
        case float():
            return number_cell(raw, "")
        case str():
            return text_cell(raw, "")
        case ["formatted", str(text), style]:
            return text and text_cell(text, style)
        case ["formatted", number, style]:
            return number_cell(number, style)
        case ["shown", number, text]:
            return StoredNumber(number, text)
        case ["date", text]:
            return Dated(text)
        case ["date", text, style]:
            return Dated(text, hidden_part(style))
        case ["error", text]:
            return Unreadable(f"is the spreadsheet error {shorten(text)}")
        case ["no date", number]:
            return Unreadable(f"is {number:.15g}, which is out of range for its format of a date")
        case ["struck"]:
            return Unreadable("is struck through; delete it, or remove the line if it stands")
    cause = "is a formula with no result that was calculated"
    return Unreadable(f"{cause}; open the file, recalculate and save it")


def text_cell(text: str, style: str) -> Cell:
    """`"P"@` shows 007 as P007."""
    if "@" in style and "@" in (section := _sections(style)[-1]):
        text = "".join(text if token == "@" else _literal(token) for token in section)
    return text.replace("\ufeff", "").strip()


@lru_cache(maxsize=4096)
def number_cell(value: float, style: str) -> Cell:
    if any("%" in section for section in _sections(style)):
        shown = f"{100 * value:.12g}"
        return Unreadable(f"is a percentage, so it could be {shown} or {value:.12g}; use a number")
    return StoredNumber(float(value), show_number(value, style))


# Merged cells, of which only the first can be read.


def _lines(grid: Grid) -> Iterator[Line]:
    """The rows that have content, with every cell that a merge covers made unreadable."""
    ranges = [
        CellRange(min_row=top, min_col=left, max_row=bottom, max_col=right)
        for (top, left), (bottom, right) in grid.merged
        if top <= bottom <= 2**20 and left <= right <= 2**14
    ]
    seen, width, waiting = 0, 0, sorted(ranges, key=lambda cells: -cells.min_row)
    merged: list[CellRange] = []
    for number, row in grid.rows:
        cells = [_cell(cell) for cell in json.loads(row)]
        while waiting and waiting[-1].min_row <= number:
            merged.append(waiting.pop())
        merged = [each for each in merged if each.max_row >= number]
        width = max(width, len(cells))
        seen += sum(min(m.max_col - m.min_col, width) + 1 for m in merged)
        if seen > limits.CELLS:
            raise invalid("file", f"has more than {limits.CELLS:,} merged cells")
        if any(cells):
            for each in merged:
                _cover(cells, each, number, width)
            yield number, cells


def _cover(cells: list[Cell], merged: CellRange, number: int, width: int) -> None:
    """Only the first of merged cells holds the value. It may or may not be meant for the rest."""
    if merged.min_row == number and not any(cells[merged.min_col - 1 : merged.min_col]):
        return
    is_footnote = merged.min_row == number and merged.min_col == 1 and not any(cells[1:])
    if is_footnote:
        del cells[1:]
        return
    cells += [""] * (min(merged.max_col, width) - len(cells))
    cause = f"is merged with others in {merged.coord}; unmerge them, and fill in each"
    for i in range(merged.min_col - (number > merged.min_row), min(merged.max_col, width)):
        cells[i] = Unreadable(cause)


_NAMES = {
    "xlsx": "xlsx workbook",
    "xls": "Excel 97–2003 workbook",
    "ods": "OpenDocument spreadsheet",
    "sav": "SPSS file",
    "por": "SPSS portable file",
    "dta": "Stata file",
    "sas7bdat": "SAS data set",
    "xport": "SAS transport file",
}
_TURNS = threading.Semaphore(limits.CONVERTERS)


def sheets(content: bytes, kind: str, encoding: str | None) -> list[Sheet]:
    """Each that is visible."""
    grids = _read_if_small(content) if kind == "xlsx" else None
    grids = grids or _convert(content, kind, encoding)
    names = [shorten(grid.name) for grid in grids if grid.rows or grid.is_hidden]
    return [
        Sheet(
            partial(_lines, grid),
            shorten(grid.name),
            names,
            hidden_rows=set(grid.hidden),
            is_encoding_guessed=grid.is_encoding_guessed,
            descriptions=grid.descriptions,
            value_labels=grid.value_labels,
        )
        for grid in grids
        if not grid.is_hidden
    ]


def _read_if_small(content: bytes) -> list[Grid] | None:
    try:
        return xlsx.read(content, limits.SMALL_CELLS, limits.SMALL_BYTES)
    except OverLimit:
        return None
    except Exception:  # openpyxl lets out whatever a damaged part happens to cause.
        message = "is damaged, or is not an xlsx workbook; save it again as xlsx or CSV"
        raise invalid("file", message) from None


def _convert(content: bytes, kind: str, encoding: str | None) -> list[Grid]:
    orders = {
        "kind": kind,
        "encoding": encoding and codec(encoding),
        "cells": limits.CELLS,
        "bytes": limits.UNPACKED_BYTES,
        "memory": limits.CONVERTER_BYTES,
        "seconds": limits.CONVERTER_SECONDS,
    }
    # It needs none of the service's secrets, and each of NumPy's threads would reserve memory.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("EQUIPOISE_", "PG"))}
    try:
        with _TURNS:
            done = subprocess.run(
                [sys.executable, "-P", "-m", "app.formats.converters"],
                input=json.dumps(orders).encode() + b"\n" + content,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # A library's complaint may quote a cell.
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
                timeout=10 * limits.CONVERTER_SECONDS,
                check=True,
            )
        reply = json.loads(done.stdout)
    except (subprocess.SubprocessError, ValueError):
        cause = f"is a damaged {_NAMES[kind]}, or unpacks too far"
        raise invalid("file", f"{cause}; export it again, or save it as xlsx or CSV") from None
    if "refusal" in reply:
        raise invalid("file", reply["refusal"])
    return [Grid(**grid) for grid in reply["grids"]]
