"""DejaVu Sans, which covers accented Latin, Greek and Cyrillic. Matplotlib's wheel carries it."""

from functools import cache
from pathlib import Path

import matplotlib
from reportlab.lib import colors
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont

REGULAR, BOLD, MONO = "DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono"
INK, MUTED, ACCENT, ALERT, RULE, SHADE = map(
    colors.HexColor, ("#1B2430", "#566070", "#0B5C8E", "#B42318", "#C9D0D9", "#F3F5F8")
)


@cache
def register() -> frozenset[str]:
    """Load the fonts, and give the characters that the text faces can both draw."""
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    fonts = [TTFont(name, folder / f"{name}.ttf") for name in (REGULAR, BOLD, MONO)]
    for font in fonts:
        pdfmetrics.registerFont(font)
    codes = set(fonts[0].face.charToGlyph) & set(fonts[1].face.charToGlyph)
    return frozenset(chr(code) for code in codes if chr(code).isprintable())


def drawable(text: str) -> str:
    """One line in which a character with no glyph shows as its code point, not as a blank."""
    text = " ".join(text.split())
    if text.isascii():
        return text
    known = register()
    return "".join(c if c in known else f"[U+{ord(c):04X}]" for c in text)
