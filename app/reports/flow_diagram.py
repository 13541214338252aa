"""Draws a CONSORT flow diagram, in black on white. Only a reporting process imports this module.

Lengths are in points, measured from the top left corner.
"""

import unicodedata
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, Rectangle

from app.formats import figures
from app.formats.pdf import drawable
from app.reports.flow_boxes import Box, FlowBoxes
from app.trials.close_out.flow import Flow

_SIZE, _LEADING, _PADDING, _INDENT = 8.5, 12.0, 7.0, 9.0
_BOX_WIDTH, _GAP, _DROP, _MARGIN, _STAGE_WIDTH = 196.0, 20.0, 24.0, 8.0, 18.0
_LINE_WIDTH = 0.8


class _Line(NamedTuple):
    text: str
    indent: float


def render(flow: Flow, kind: Literal["svg", "pdf"]) -> bytes:
    """Text stays text, so that a journal can edit it. A PDF embeds its font."""
    figure = _Diagram(FlowBoxes(flow), drawable if kind == "pdf" else str).draw()
    with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        return figures.save(figure, kind)


class _Diagram:
    def __init__(self, boxes: FlowBoxes, spelt: Callable[[str], str]) -> None:
        self._boxes, self._spelt = boxes, spelt
        self._figure = Figure()
        self._axes = self._figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()
        groups, pitch = len(boxes.flow.groups), _BOX_WIDTH + _GAP
        first = _MARGIN + _STAGE_WIDTH + _GAP / 2 + _BOX_WIDTH / 2
        self._columns = [first + number * pitch for number in range(groups)]
        self._middle = (first + self._columns[-1]) / 2
        self._aside = self._middle + _BOX_WIDTH / 2 + _GAP  # The centre of the excluded
        right = max(self._columns[-1], self._aside if boxes.assessed else 0)
        self._width = right + _BOX_WIDTH / 2 + _MARGIN

    def draw(self) -> Figure:
        bottom = self._enrolment() + _DROP / 2
        self._line((self._middle, bottom - _DROP / 2), (self._middle, bottom))
        self._line((self._columns[0], bottom), (self._columns[-1], bottom))
        for stage, boxes in self._boxes.stages.items():
            top = bottom + _DROP
            height = max(58.0, *map(self._height, boxes))
            for centre, box in zip(self._columns, boxes, strict=True):
                self._arrow((centre, bottom), (centre, top))
                self._box(box, centre, top, height)
            bottom = top + height
            self._stage(stage, top, bottom)
        bottom += _PADDING
        for note in self._boxes.notes:
            for text in _wrapped(note, self._width - 2 * _MARGIN):
                bottom += _LEADING
                self._axes.text(_MARGIN, bottom, text, fontsize=_SIZE - 1)
        height = bottom + _MARGIN
        self._figure.set_size_inches(self._width / 72, height / 72)
        self._axes.set(xlim=(0, self._width), ylim=(height, 0))
        return self._figure

    def _enrolment(self) -> float:
        """Gives the bottom of its last box."""
        boxes, middle, top = self._boxes, self._middle, _MARGIN
        if boxes.assessed:
            start = self._box([boxes.assessed], middle, top)
            end = self._box([boxes.excluded], self._aside, start + _DROP / 2)
            level, top = (start + _DROP / 2 + end) / 2, end + _DROP / 2
            self._arrow((middle, level), (self._aside - _BOX_WIDTH / 2, level))
            self._arrow((middle, start), (middle, top))
        bottom = self._box([boxes.randomized], middle, top)
        if boxes.assessed:
            self._stage("Enrolment", _MARGIN, bottom)
        return bottom

    def _lines(self, box: Box) -> Iterator[_Line]:
        room = _BOX_WIDTH - 2 * _PADDING
        for count in box:
            words = str(count).replace(count.words, self._spelt(count.words), 1)
            yield from (_Line(text, 0) for text in _wrapped(words, room))
            for part in count.parts:
                first, *rest = _wrapped(f"• {part}", room - _INDENT)
                yield _Line(first, _INDENT / 3)
                yield from (_Line(text, _INDENT + 2) for text in rest)

    def _height(self, box: Box) -> float:
        return len(list(self._lines(box))) * _LEADING + 2 * _PADDING

    def _box(self, box: Box, centre: float, top: float, height: float | None = None) -> float:
        left, height = centre - _BOX_WIDTH / 2, height or self._height(box)
        frame = Rectangle((left, top), _BOX_WIDTH, height, fill=False, linewidth=_LINE_WIDTH)
        self._axes.add_patch(frame)
        for number, line in enumerate(self._lines(box)):
            place = left + _PADDING + line.indent, top + _PADDING + (number + 0.75) * _LEADING
            self._axes.text(*place, line.text, fontsize=_SIZE, parse_math=False)
        return top + height

    def _stage(self, name: str, top: float, bottom: float) -> None:
        self._axes.add_patch(Rectangle((_MARGIN, top), _STAGE_WIDTH, bottom - top, color="#E6E6E6"))
        place = _MARGIN + _STAGE_WIDTH / 2, (top + bottom) / 2
        self._axes.text(
            *place, name, fontsize=_SIZE, weight="bold", rotation=90, ha="center", va="center"
        )

    def _line(self, start: tuple[float, float], end: tuple[float, float]) -> None:
        self._axes.plot(*zip(start, end, strict=True), color="black", linewidth=_LINE_WIDTH)

    def _arrow(self, start: tuple[float, float], end: tuple[float, float]) -> None:
        """Downward, or to the right."""
        x, y = end
        is_down = start[0] == x
        self._line(start, (x, y - 3) if is_down else (x - 3, y))
        barbs = (
            [(x - 2.5, y - 6), (x + 2.5, y - 6)]
            if is_down
            else [(x - 6, y - 2.5), (x - 6, y + 2.5)]
        )
        self._axes.add_patch(Polygon([end, *barbs], color="black", linewidth=0))


def _wrapped(text: str, room: float) -> list[str]:
    """A word that is too long for a line is broken."""
    lines = [""]
    for word in text.split(" "):
        if lines[-1] and _width(f"{lines[-1]} {word}") <= room:
            lines[-1] += f" {word}"
            continue
        if lines[-1]:
            lines.append("")
        for character in word:
            if _width(lines[-1] + character) > room:
                lines.append("")
            lines[-1] += character
    return lines


def _width(text: str) -> float:
    """An estimate on the wide side, since a reader of the SVG may have other fonts."""

    def ems(character: str) -> float:
        if unicodedata.east_asian_width(character) in "WF" or character in "MWmw":
            return 1.0
        if character in " \u00a0()fijlrt.,":
            return 0.38
        return 0.76 if character.isupper() else 0.64

    return _SIZE * sum(map(ems, text))
