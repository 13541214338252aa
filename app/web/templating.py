"""The Jinja environment. Everything is escaped, and no template marks anything as safe."""

import base64
from datetime import UTC, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined

from app import __version__
from app.reports import happenings, wording
from app.web.errors import anchor


def when(moment: datetime | str) -> str:
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def fixed(value: float | None, places: int = 2) -> str:
    return "–" if value is None else f"{round(value, places) + 0.0:,.{places}f}"


def figures(value: float | None) -> str:
    """About four significant figures, for a quantity in the user's own units."""
    return "–" if value is None else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def p_value(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else fixed(value, 3)


def twice(value: str) -> tuple[str, str]:
    """An option whose text is its value."""
    return value, value


def svg_source(svg: bytes) -> str:
    """As an image, in which nothing can run or restyle the page."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


TEMPLATES = Environment(
    loader=PackageLoader("app.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
TEMPLATES.filters |= {
    each.__name__: each for each in (when, fixed, figures, p_value, svg_source, twice, anchor)
}
TEMPLATES.filters |= {"shown": happenings.shown, "pairs": happenings.pairs}
TEMPLATES.globals |= {"version": __version__, "wording": wording, "happenings": happenings}
