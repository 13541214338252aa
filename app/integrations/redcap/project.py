"""A REDCap project and its records as they are known here, and how a call to it can fail."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from app.integrations.redcap.dictionary import Dictionary


@dataclass(frozen=True)
class ProjectEvent:
    arm: str  # REDCap's own arms are schedules of events, and are not a trial's arms.
    forms: list[str]


@dataclass(frozen=True)
class Project:
    id: str
    title: str
    is_in_production: bool
    has_repeats: bool
    missing_codes: list[str]
    dictionary: Dictionary
    events: dict[str, ProjectEvent]  # By unique name. Empty unless the project is longitudinal.


class CallFailed(Exception):
    """Admins read the message, so it quotes nothing from REDCap, whose errors quote values."""

    def __init__(self, message: str, setting: str = "url") -> None:
        super().__init__(message)
        self.setting = setting


class CallRefused(CallFailed):
    """REDCap is there, and said no."""


class TokenRefused(CallRefused):
    """The refusal is of the token or its rights, whatever was asked for."""


# A project's records, as a raw export holds them: a row for each event and each repetition.


EVENT, GROUP = "redcap_event_name", "redcap_data_access_group"
INSTRUMENT, INSTANCE = "redcap_repeat_instrument", "redcap_repeat_instance"
_COMPLETE = "2"

Row = Mapping[str, str]


def status_column(form: str) -> str:
    return f"{form}_complete"


def is_complete(row: Row, form: str) -> bool:
    return row[status_column(form)] == _COMPLETE


@dataclass(frozen=True)
class Record:
    id: str
    rows: list[Row]

    @property
    def group(self) -> str:
        return next(filter(None, (row.get(GROUP) for row in self.rows)), "")

    def rows_of(self, form: str, events: Collection[str], instance: int = 1) -> list[Row]:
        """A form's status is blank in each row that does not hold the form."""
        return [
            row
            for row in self.rows
            if row.get(status_column(form))
            and (not events or row.get(EVENT) in events)
            and row.get(INSTRUMENT, "") in ("", form)
            and (row.get(INSTANCE) or "1") == str(instance)
        ]

    def place_of(self, form: str, beside: str, events: Collection[str]) -> dict[str, str]:
        """The event and repetition that an import must name, to write to the form.

        If the record is in several arms, that is the one where the form `beside` was completed.
        """
        event = max(self.rows_of(beside, events), key=lambda row: is_complete(row, beside))
        own = (row for row in self.rows_of(form, events) if row.get(EVENT) == event.get(EVENT))
        row = next(own, {EVENT: event.get(EVENT, "")})
        return {name: row[name] for name in (INSTRUMENT, INSTANCE, EVENT) if row.get(name)}
