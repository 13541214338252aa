"""The Jinja environment. Everything is escaped, and no template marks anything as safe."""

import base64
from datetime import date, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context

from app import __version__
from app.events.patients import SCOPES_IN_WORDS
from app.events.screening import EXCLUSIONS_IN_WORDS
from app.formats.encodings import COMMON_ENCODINGS
from app.formats.numbers import fixed, p_value, pairs, plural, shown, significant
from app.formats.tables.reader import FORMATS
from app.protocol import wording
from app.protocol.messages import on_page
from app.protocol.time_zones import local_time
from app.trials.lifecycle.schemas import SiteProgress
from app.web import errors, protocol_form

_ENCODINGS = [
    ("", "Tell from the file"),
    *((name, f"{script} ({name})") for name, script in COMMON_ENCODINGS.items()),
]


@pass_context
def when(page: Context, moment: datetime | str, zone: str | None = None) -> str:
    """In the page's time zone. Given a site's zone, as for its file, in that and in UTC too."""
    local = f"{local_time(moment, zone or page.get('zone')):%Y-%m-%d %H:%M %Z}"
    return f"{local}, {zone} ({local_time(moment, None):%Y-%m-%d %H:%M} UTC)" if zone else local


@pass_context
def day(page: Context, moment: date) -> str:
    """As `3 Feb 2026`. A time's day is that in the page's time zone."""
    moment = local_time(moment, page.get("zone")) if isinstance(moment, datetime) else moment
    return f"{moment.day} {moment:%b %Y}"


def twice(value: str) -> tuple[str, str]:
    """An option whose text is its value."""
    return value, value


def site_option(site: SiteProgress) -> tuple[str, str]:
    return site.id, site.name or site.id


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
    each.__name__: each
    for each in (
        when,
        day,
        plural,
        fixed,
        significant,
        p_value,
        shown,
        svg_source,
        twice,
        site_option,
        errors.anchor,
        errors.field_name,
        on_page,
        pairs,
    )
}
TEMPLATES.globals |= {"version": __version__, "wording": wording, "described": protocol_form}
TEMPLATES.globals |= {"explanation": errors.explanation, "rows_of": protocol_form.row_numbers}
TEMPLATES.globals |= {"scopes": SCOPES_IN_WORDS, "exclusions": EXCLUSIONS_IN_WORDS}
TEMPLATES.globals |= {"encodings": _ENCODINGS, "formats": FORMATS}
