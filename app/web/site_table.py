"""One page of a trial's sites, searched and sorted, for a trial that may have thousands."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from app.protocol.fields import fold
from app.trials.lifecycle.schemas import SiteProgress
from app.trials.progress.recruitment import SiteRecruitment

PAGE_SIZE = 25
Order = Literal["", "most", "fewest", "quiet", "name"]


class SiteTable(NamedTuple):
    rows: list[SiteProgress]
    start: int  # How many come before this page
    total: int  # On all pages
    previous: int | None  # Where the pages before and after start
    following: int | None


def site_table(
    sites: Sequence[SiteProgress],
    search: str,
    start: int,
    order: Order = "",
    only: Collection[str] | None = None,
    recruited: Mapping[str, SiteRecruitment] | None = None,
) -> SiteTable:
    """In the protocol's order, unless another is asked for."""
    text, wanted = fold(search), None if only is None else set(only)
    rows = [site for site in sites if wanted is None or site.id in wanted]
    if text:
        rows = [site for site in rows if text in fold(f"{site.id} {site.name or ''}")]
    if order in ("most", "fewest"):
        rows.sort(key=lambda site: -site.enrolled if order == "most" else site.enrolled)
    elif order == "name":
        rows.sort(key=lambda site: fold(site.name or site.id))
    elif order == "quiet" and recruited:
        last = {s.site: s.last_patient_at for s in recruited.values()}
        rows.sort(key=lambda site: at.timestamp() if (at := last.get(site.id)) else 0)
    start = start if start < len(rows) else 0
    end = start + PAGE_SIZE
    previous = max(start - PAGE_SIZE, 0) if start else None
    return SiteTable(rows[start:end], start, len(rows), previous, end if end < len(rows) else None)
