"""A4 documents, drawn from top to bottom on ReportLab's canvas. All text is taken as text.

ReportLab's own layout is not used, because it sets all of a table's rows again at every page break.
"""

import io
import textwrap
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import accumulate
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import GraphicsContextBase, RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Transform
from reportlab import rl_config
from reportlab.lib.colors import Color, HexColor
from reportlab.lib.pagesizes import A4, landscape
from reportlab.pdfbase.pdfmetrics import getAscentDescent, registerFont, stringWidth
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas

# Fonts and pages stay binary. Spelling them in ASCII is slow, and makes them a quarter larger.
rl_config.useA85 = 0

# DejaVu Sans, which covers accented Latin, Greek and Cyrillic. Matplotlib's wheel carries it.
REGULAR, BOLD, MONO = "DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono"
INK, MUTED, ACCENT, ALERT, RULE, SHADE = map(
    HexColor, ("#1B2430", "#566070", "#0B5C8E", "#B42318", "#C9D0D9", "#F3F5F8")
)
# A cell that starts with this is set in from its column's edge.
INDENTED = "\0"

_MARGIN, _PADDING, _INDENT = 48.0, 3.0, 9.0
_TEXT_LEADING, _TABLE_LEADING = 1.4, 1.28  # From line to line, over the font's size
_LONGEST_LINE = 600  # In characters: more than a page can hold of the narrowest
_LINES_KEPT_TOGETHER = 10  # A taller row may fit on no page, so it is cut.


@dataclass(frozen=True)
class _Style:
    size: float
    font: str = REGULAR
    colour: Color = INK
    space_before: float = 0
    space_after: float = 6
    indent: float = 0


_STYLES = {
    "title": _Style(19, BOLD),
    "subtitle": _Style(12.5, colour=MUTED, space_after=12),
    "section": _Style(13, BOLD, ACCENT, space_before=14),
    "subsection": _Style(9.5, BOLD, space_before=7, space_after=3),
    "body": _Style(9),
    "item": _Style(9, indent=12, space_after=2),
    "note": _Style(8, colour=MUTED),
    "alert": _Style(10, BOLD, ALERT),
}


@dataclass(frozen=True)
class ReportColumn:
    title: str
    share: float  # of the page's width, relative to the other columns
    is_numeric: bool = False
    font: str = REGULAR


def text_columns(shares: Mapping[str, float]) -> list[ReportColumn]:
    return [ReportColumn(title, share) for title, share in shares.items()]


def numeric(title: str, share: float) -> ReportColumn:
    return ReportColumn(title, share, is_numeric=True)


_Row = list[list[tuple[float, str]]]  # Each cell's lines, with their distances from the left


class PdfDocument:
    """`header` and `footer` run on every page, and `banner` stands out at the top right."""

    def __init__(self, title: str, header: str, footer: str, banner: str = "") -> None:
        _register_fonts()
        self._header, self._footer, self._banner = header, footer, banner
        self._sections = 0
        self._output = io.BytesIO()
        self._canvas = Canvas(self._output, lang="en", initialFontName=REGULAR)  # type: ignore[arg-type]
        self._canvas.setTitle(title)
        self._canvas.setAuthor("Equipoise")
        self._page_size = A4
        self._begin_page()

    def text(self, text: str, style: str = "body") -> None:
        canvas, look = self._canvas, _STYLES[style]
        lines = list(_wrapped(text, look.font, look.size, self._width - look.indent))
        leading = _TEXT_LEADING * look.size
        self._top -= look.space_before
        for number, line in enumerate(lines):
            # A paragraph's first line is not left alone at the foot of a page.
            self._make_room(2 * leading if number == 0 and len(lines) > 1 else leading)
            self._use(look.font, look.size, look.colour)
            if number == 0 and style == "item":
                canvas.drawString(_MARGIN, self._top - look.size, "•")
            canvas.drawString(_MARGIN + look.indent, self._top - look.size, line)
            self._top -= leading
        self._top -= look.space_after

    def section(self, title: str, room: float = 130) -> None:
        """A numbered heading. It starts a new page unless `room` points are left under it."""
        self._sections += 1
        numbered = f"{self._sections}. {title}"
        self._make_room(room)
        self._canvas.bookmarkHorizontal(numbered, 0, self._top)
        self._canvas.addOutlineEntry(numbered, numbered)
        self.text(numbered, "section")

    def subsection(self, title: str, room: float = 80) -> None:
        self._make_room(room)
        self.text(title, "subsection")

    def table(
        self, columns: Sequence[ReportColumn], rows: Iterable[Sequence[str]], size: float = 7.8
    ) -> None:
        """Of any length. Its rows are read one at a time, and its header is on each page."""
        scale = self._width / sum(column.share for column in columns)
        titles = [replace(column, font=BOLD) for column in columns]
        header = _set_row(titles, [column.title for column in columns], scale, size)
        leading, on_page = _TABLE_LEADING * size, 0

        def draw_header() -> None:
            if any(header):
                self._draw_row(titles, header, size, is_shaded=False)
                self._draw_rule()

        for row in rows:
            cells = _set_row(columns, row, scale, size)
            while cells:
                needed = _height([cell[:_LINES_KEPT_TOGETHER] for cell in cells], size)
                if not on_page:
                    self._make_room(_height(header, size) + needed)
                    draw_header()
                elif self._top - needed < _MARGIN:
                    self._draw_rule()
                    self._turn_page()
                    draw_header()
                    on_page = 0
                fit = max(int((self._top - _MARGIN - _PADDING) / leading), 1)
                here, later = [cell[:fit] for cell in cells], [cell[fit:] for cell in cells]
                self._draw_row(columns, here, size, is_shaded=on_page % 2 == 1)
                on_page += 1
                cells = later if any(later) else []
        if not on_page:
            self._make_room(_height(header, size))
            draw_header()
        self._draw_rule()
        self._top -= 8

    def facts(self, facts: Mapping[str, str]) -> None:
        columns = [ReportColumn("", 1, font=BOLD), ReportColumn("", 3.6)]
        self.table(columns, facts.items(), size=8.3)

    def figure(self, figure: Figure, caption: str = "") -> None:
        """It takes the page's full width, and stays with its caption."""
        figure.set_dpi(72)  # Matplotlib's pixels are now points.
        for label in figure.findobj(Text):
            if not (words := label.get_text()).isascii():
                label.set_text("\n".join(map(_drawable_label, words.splitlines())))
        canvas, note = self._canvas, _STYLES["note"]
        scale, gap = self._width / figure.bbox.width, 6 if caption else 0
        height = gap + scale * figure.bbox.height
        lines = list(_wrapped(caption, note.font, note.size, self._width))
        self._make_room(height + gap + len(lines) * _TEXT_LEADING * note.size)
        canvas.saveState()
        canvas.transform(scale, 0, 0, scale, _MARGIN, self._top - height)
        canvas.setLineJoin(1)
        figure.draw(_Renderer(canvas))
        canvas.restoreState()
        self._top -= height + gap
        if caption:
            self.text(caption, "note")

    def turn_wide(self) -> None:
        """Go on in landscape, from a new page."""
        self._page_size = landscape(A4)
        self._turn_page()

    def finish(self) -> bytes:
        """Each page refers to one drawing of the page count, made now that the count is known."""
        canvas, pages = self._canvas, self._canvas.getPageNumber()
        canvas.showPage()
        canvas.beginForm("pages", 0, -5, 60, 15)
        self._use(REGULAR, 7.5, MUTED)
        canvas.drawString(0, 0, str(pages))
        canvas.endForm()
        canvas.save()
        return self._output.getvalue()

    def _make_room(self, height: float) -> None:
        if self._top - height < _MARGIN:
            self._turn_page()

    def _turn_page(self) -> None:
        self._canvas.showPage()
        self._begin_page()

    def _begin_page(self) -> None:
        canvas, (width, height) = self._canvas, self._page_size
        self._width = width - 2 * _MARGIN
        self._top = height - _MARGIN - 4  # Of what is left of the page
        canvas.setPageSize(self._page_size)
        canvas.saveState()
        self._use(BOLD, 7.5, ALERT)
        canvas.drawRightString(width - _MARGIN, height - 32, self._banner)
        self._use(REGULAR, 7.5, MUTED)
        header = drawable(self._header)
        room = self._width - stringWidth(self._banner, BOLD, 7.5) - 12
        while stringWidth(header, REGULAR, 7.5) > room:
            header = header[:-2] + "…"
        canvas.drawString(_MARGIN, height - 32, header)
        canvas.drawString(_MARGIN, 28, drawable(self._footer))
        canvas.translate(width - _MARGIN - 22, 28)
        canvas.drawRightString(0, 0, f"Page {canvas.getPageNumber()} of ")
        canvas.doForm("pages")
        canvas.restoreState()

    def _use(self, font: str, size: float, colour: Color) -> None:
        self._canvas.setFont(font, size)
        self._canvas.setFillColor(colour)

    def _draw_row(
        self, columns: Sequence[ReportColumn], cells: _Row, size: float, *, is_shaded: bool
    ) -> None:
        canvas, height = self._canvas, _height(cells, size)
        if is_shaded:
            canvas.setFillColor(SHADE)
            canvas.rect(_MARGIN, self._top - height, self._width, height, stroke=0, fill=1)
        canvas.setFillColor(INK)
        text, font, leading = canvas.beginText(), "", _TABLE_LEADING * size
        for column, cell in zip(columns, cells, strict=True):
            if column.font != font:
                text.setFont(font := column.font, size, leading)
            last_left = None
            for number, (left, line) in enumerate(cell):
                if left != last_left:
                    text.setTextOrigin(left, self._top - _PADDING / 2 - size - number * leading)
                    last_left = left
                text.textLine(line)
        canvas.drawText(text)
        self._top -= height

    def _draw_rule(self) -> None:
        self._canvas.setStrokeColor(RULE)
        self._canvas.setLineWidth(0.6)
        self._canvas.line(_MARGIN, self._top, _MARGIN + self._width, self._top)


def _set_row(
    columns: Sequence[ReportColumn], texts: Sequence[str], scale: float, size: float
) -> _Row:
    cells, right = [], _MARGIN
    for column, text in zip(columns, texts, strict=True):
        left = right + _PADDING + (_INDENT if text.startswith(INDENTED) else 0)
        right += scale * column.share
        lines = _wrapped(text.removeprefix(INDENTED), column.font, size, right - _PADDING - left)
        if column.is_numeric:
            cells.append([(right - _PADDING - stringWidth(s, column.font, size), s) for s in lines])
        else:
            cells.append([(left, line) for line in lines])
    return cells


def _height(cells: _Row, size: float) -> float:
    return (max(map(len, cells)) or 1) * _TABLE_LEADING * size + _PADDING


def _wrapped(text: str, font: str, size: float, room: float) -> Iterator[str]:
    """Break at spaces where possible, and within a word where not."""
    text, width_of = drawable(text), _character_width(font, size)
    while len(text) > 1 and sum(map(width_of, text[:_LONGEST_LINE])) > room:
        end = max(1, bisect_right(list(accumulate(map(width_of, text[:_LONGEST_LINE]))), room))
        space = text.rfind(" ", 1, end + 1)
        end = space if space > 0 else end
        yield text[:end]
        text = text[end:].lstrip()
    if text:
        yield text


@cache
def _register_fonts() -> None:
    for name in (REGULAR, BOLD, MONO):
        registerFont(TTFont(name, _font_file(name)))


@cache
def _character_width(font: str, size: float) -> Callable[[str], float]:
    """What gives a character's width in points, and remembers it."""
    return cache(partial(stringWidth, fontName=font, fontSize=size))


def drawable(text: str) -> str:
    """One line in which a character with no glyph shows as its code point, not as a blank."""
    text = " ".join(text.split())
    if text.isascii():
        return text
    known = _characters()
    return "".join(c if c in known else f"[U+{ord(c):04X}]" for c in text)


@cache
def _characters() -> frozenset[str]:
    """Those that both faces for text can draw."""
    regular, bold = (FT2Font(_font_file(name)).get_charmap() for name in (REGULAR, BOLD))
    return frozenset(chr(code) for code in regular.keys() & bold.keys() if chr(code).isprintable())


def _font_file(name: str) -> str:
    return f"{matplotlib.get_data_path()}/fonts/ttf/{name}.ttf"


# Puts a Matplotlib figure on a page as lines and text, which stay sharp and can be searched.


def _drawable_label(line: str) -> str:
    """Code points take far more room than their characters, so they are wrapped."""
    spelled = drawable(line)
    if len(spelled) <= len(line):
        return spelled
    return textwrap.fill(spelled, 24, max_lines=3, placeholder="…")


class _Renderer(RendererBase):
    """The least that Matplotlib asks of a backend. It draws all else through these methods."""

    def __init__(self, canvas: Canvas) -> None:
        super().__init__()
        self._canvas = canvas

    def draw_path(
        self, gc: GraphicsContextBase, path: Path, transform: Transform, rgbFace: Any = None
    ) -> None:
        canvas, outline = self._canvas, self._canvas.beginPath()
        for points, code in path.iter_segments(transform):
            if code == Path.MOVETO:
                outline.moveTo(*points.tolist())
            elif code == Path.CURVE4:  # Markers are cubic, and no chart holds another curve.
                outline.curveTo(*points.tolist())
            elif code == Path.CLOSEPOLY:
                outline.close()
            else:
                outline.lineTo(*points.tolist())
        if not outline.getCode():
            return
        canvas.saveState()
        if box := gc.get_clip_rectangle():
            edge = canvas.beginPath()
            edge.rect(*box.bounds)
            canvas.clipPath(edge, stroke=0)
        canvas.setStrokeColor(Color(*gc.get_rgb()))
        canvas.setLineWidth(gc.get_linewidth())
        if (dashes := gc.get_dashes()[1]) is not None:
            canvas.setDash(np.asarray(dashes).tolist())
        if rgbFace is not None:
            canvas.setFillColor(Color(*rgbFace))
        canvas.drawPath(outline, stroke=gc.get_linewidth() > 0, fill=rgbFace is not None)
        canvas.restoreState()

    def draw_text(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: object = False,
        mtext: Text | None = None,
    ) -> None:
        canvas = self._canvas
        canvas.saveState()
        canvas.translate(x, y)
        canvas.rotate(angle)
        canvas.setFillColor(Color(*gc.get_rgb()))
        canvas.setFont(REGULAR, prop.get_size_in_points())
        canvas.drawString(0, 0, s)
        canvas.restoreState()

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: object
    ) -> tuple[float, float, float]:
        size = prop.get_size_in_points()
        ascent, descent = getAscentDescent(REGULAR, size)
        return stringWidth(s, REGULAR, size), ascent - descent, -descent

    def flipy(self) -> bool:
        return False
