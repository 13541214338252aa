"""The work behind a look and a committee's reports. Each function runs in a process of the pool."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from itertools import takewhile

from sqlalchemy import Connection

from app import __version__
from app.analysis.timeline import Timeline
from app.events.looks import figures_now
from app.events.patients import IMPORTED, NOT_FOLLOWED, LoggedPatient
from app.http.problems import Conflict
from app.inference.looks import LookFigures
from app.protocol.fields import invalid
from app.protocol.messages import worded
from app.protocol.protocol import Protocol
from app.protocol.variables import STALE_DAYS
from app.reports.analysis_tables import TextTable
from app.reports.tasks import Moment


class NotBegun(Conflict):
    """The trial had not been activated."""


@dataclass(frozen=True)
class Wanted:
    """With neither a look nor a cut-off, the report is of the record as it stands."""

    is_closed: bool
    look: int | None = None
    cut_off: date | None = None


@dataclass(frozen=True)
class Picture:
    svg: bytes
    caption: str


ShownBlock = str | TextTable | Picture


@dataclass(frozen=True)
class FollowUpDates:
    """Sets patients' times to an event against the calendar, as of one day."""

    protocol: Protocol
    day: date

    def days_unreported(self, patient: LoggedPatient) -> float | None:
        """From the patient's recorded time to the day. None if that cannot be known."""
        response, made = self.protocol.outcome, patient.allocation
        is_dated = not self.protocol.rehearsal and (made.basis != IMPORTED or made.allocated_at)
        if not (response.is_time_to_event and patient.responses and is_dated):
            return None
        since = (self.day - date.fromisoformat(patient.allocated_at[:10])).days
        return since - response.days(patient.responses[""])

    def is_stale(self, patient: LoggedPatient) -> bool:
        is_awaited = self.protocol.outcome.awaits_news(patient.responses.get(""))
        is_awaited &= patient.withdrawn_from not in NOT_FOLLOWED
        return is_awaited and (self.days_unreported(patient) or 0) > STALE_DAYS

    def is_impossible(self, patient: LoggedPatient) -> bool:
        """A month is allowed, for a time that was rounded up."""
        return (self.days_unreported(patient) or 0) < -31


def look(db: Connection, now: Moment, is_final: bool, accepts_missing: bool) -> LookFigures | str:
    """The figures of a look, or why none is to be made."""
    state = Timeline(now.events(db)).trial_state
    found = figures_now(state, is_final)
    if isinstance(found, str) or accepts_missing or not state.protocol.outcome.is_time_to_event:
        return found
    dates = FollowUpDates(state.protocol, datetime.now(UTC).date())
    behind = found.missing + sum(map(dates.is_stale, state.counted))
    if 5 * behind <= found.patients:
        return found
    return worded(
        "{behind} of the {patients} patients have no time recorded, or no contact for {days} days. "
        "If sites have reported only the events, a look would be badly wrong. Have them record "
        "each last contact, or <set accept_missing|tick the box that accepts this>.",
        behind=f"{behind:,}",
        patients=f"{found.patients:,}",
        days=STALE_DAYS,
    )


def key(db: Connection, now: Moment) -> dict[str, str]:
    """The arm of each letter."""
    from app.reports.committee import letters

    timeline = _timeline(db, now, Wanted(is_closed=True))
    assert now.seed
    return {letter: arm for arm, letter in letters(timeline, now.seed).items()}


def page(db: Connection, now: Moment, wanted: Wanted) -> dict[str, list[ShownBlock]]:
    from app.formats import figures
    from app.reports.committee import Chart, sections_of

    return {
        title: [
            Picture(figures.save(b.figure, "svg"), b.caption) if isinstance(b, Chart) else b
            for b in blocks
        ]
        for title, blocks in sections_of(_timeline(db, now, wanted), wanted, now.seed).items()
    }


def pdf(db: Connection, now: Moment, wanted: Wanted) -> bytes:
    from app.formats.pdf import PdfDocument
    from app.reports.analysis_pdf import draw_table
    from app.reports.committee import Chart, sections_of

    timeline = _timeline(db, now, wanted)
    protocol, kind = timeline.trial_state.protocol, "Closed" if wanted.is_closed else "Open"
    marks = ["REHEARSAL"] * protocol.rehearsal + [
        "CONFIDENTIAL · CLOSED SESSION"
    ] * wanted.is_closed
    document = PdfDocument(
        title=f"{kind} report: {protocol.id}",
        header=f"{kind} report · {protocol.id}",
        footer=f"As of event {timeline.last.number}, {timeline.last.time:%Y-%m-%d %H:%M} UTC · "
        f"Equipoise {__version__}",
        banner=" · ".join(marks),
    )
    document.text(f"{kind} report to the monitoring committee", "title")
    document.text(protocol.title or protocol.id, "subtitle")
    for title, blocks in sections_of(timeline, wanted, now.seed).items():
        document.section(title)
        for block in blocks:
            if isinstance(block, Chart):
                document.figure(block.figure, block.caption)
            elif isinstance(block, TextTable):
                draw_table(document, block)
            else:
                document.text(block)
    return document.finish()


def _timeline(db: Connection, now: Moment, wanted: Wanted) -> Timeline:
    events = list(now.events(db))
    if day := wanted.cut_off:
        if day > datetime.now(UTC).date():
            raise invalid("cut_off", "must not be after today, in UTC")
        events = list(takewhile(lambda each: each.content["at"][:10] <= day.isoformat(), events))
    if not events or not (timeline := Timeline(events)).protocols:
        raise NotBegun("The trial had not begun by then, so there is nothing to report.")
    return timeline
