"""A table of any length. ReportLab's own lays out all its rows again at every page break."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from reportlab.pdfbase.pdfmetrics import stringWidth
from reportlab.platypus import Flowable

from app.formats.pdf import fonts

_PADDING = 3.0
Wrapped = list[list[str]]  # a row: each cell's lines


@dataclass(frozen=True)
class Column:
    title: str
    share: float  # of the page's width, relative to the other columns
    is_numeric: bool = False
    font: str = fonts.REGULAR


class Table(Flowable):
    """Reads its rows a page at a time, and repeats its header on each."""

    def __init__(
        self, columns: Sequence[Column], rows: Iterable[Sequence[str]], width: float, size: float
    ) -> None:
        super().__init__()
        total = sum(column.share for column in columns)
        self._columns, self._size, self._leading = columns, size, size * 1.28
        self._widths = [width * column.share / total for column in columns]
        titles = [column.title for column in columns]
        self._header = self._wrap_row(titles, is_header=True) if any(titles) else None
        self._waiting: Iterator[Wrapped] = map(self._wrap_row, rows)
        self._rows: list[Wrapped] = []
        self.width, self.spaceAfter = width, 8

    def wrap(self, width: float, height: float) -> tuple[float, float]:
        """Read just enough rows to know whether the table fits."""
        self.height = sum(map(self._height, [self._header, *self._rows]))
        while self.height <= height and (row := next(self._waiting, None)):
            self._rows.append(row)
            self.height += self._height(row)
        return self.width, self.height

    def split(self, width: float, height: float) -> list[Flowable]:
        self.wrap(width, height)
        room, count = height - self._height(self._header), 0
        while count < len(self._rows) and self._height(self._rows[count]) <= room:
            room -= self._height(self._rows[count])
            count += 1
        here, later = self._rows[:count], self._rows[count:]
        lines = int((room - _PADDING) / self._leading)
        if later and lines >= 10:  # A row this tall may fit on no page, so it is cut.
            here.append([cell[:lines] for cell in later[0]])
            later[0] = [cell[lines:] for cell in later[0]]
        if not here:
            return []
        return [self._part(here, iter(())), self._part(later, self._waiting)]

    def draw(self) -> None:
        canvas, top = self.canv, self.height
        text = canvas.beginText()
        text.setFillColor(fonts.INK)
        font = None
        for number, row in enumerate(chain([self._header], self._rows)):
            if row is None:
                continue
            bottom, left = top - self._height(row), 0.0
            if number % 2 == 0 and number:
                canvas.setFillColor(fonts.SHADE)
                canvas.rect(0, bottom, self.width, top - bottom, stroke=0, fill=1)
            for column, width, cell in zip(self._columns, self._widths, row, strict=True):
                wanted = column.font if number else fonts.BOLD
                if wanted != font:
                    text.setFont(font := wanted, self._size)
                for i, line in enumerate(cell):
                    x = left + _PADDING
                    if column.is_numeric:
                        x = left + width - _PADDING - stringWidth(line, wanted, self._size)
                    text.setTextOrigin(x, top - _PADDING / 2 - i * self._leading - self._size)
                    text.textLine(line)
                left += width
            if number == 0:
                self._rule(bottom)
            top = bottom
        self._rule(0)
        canvas.drawText(text)

    def _rule(self, y: float) -> None:
        self.canv.setStrokeColor(fonts.RULE)
        self.canv.setLineWidth(0.6)
        self.canv.line(0, y, self.width, y)

    def _part(self, rows: list[Wrapped], waiting: Iterator[Wrapped]) -> "Table":
        part = Table(self._columns, (), self.width, self._size)
        part._rows, part._waiting = rows, waiting
        return part

    def _height(self, row: Wrapped | None) -> float:
        return max(1, *map(len, row)) * self._leading + _PADDING if row else 0.0

    def _wrap_row(self, cells: Sequence[str], is_header: bool = False) -> Wrapped:
        return [
            self._wrap_cell(fonts.drawable(cell), fonts.BOLD if is_header else column.font, width)
            for cell, column, width in zip(cells, self._columns, self._widths, strict=True)
        ]

    def _wrap_cell(self, text: str, font: str, width: float) -> list[str]:
        """Break at spaces where possible, and within a word where not."""
        room, lines = width - 2 * _PADDING, []
        while len(text) > 1 and (needed := stringWidth(text, font, self._size)) > room:
            end = max(1, min(int(1.3 * len(text) * room / needed), len(text) - 1))
            while end > 1 and stringWidth(text[:end], font, self._size) > room:
                end -= 1
            space = text.rfind(" ", 1, end + 1)
            end = space if space > 0 else end
            lines.append(text[:end])
            text = text[end:].lstrip()
        return [*lines, text] if text else lines
