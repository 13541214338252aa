"""The screening log: people who were assessed and not enrolled. It does not say who they are."""

from __future__ import annotations

from enum import StrEnum
from typing import TYPE_CHECKING

from app.events.checks import require
from app.events.event import Event, Shown

if TYPE_CHECKING:
    from app.events.state import TrialState


class Exclusion(StrEnum):
    """Why someone was not enrolled."""

    NOT_ELIGIBLE = "not_eligible"
    DECLINED = "declined"
    CLINICIAN_DECLINED = "clinician_declined"
    NOT_POSSIBLE = "not_possible"
    OTHER = "other"


EXCLUSIONS_IN_WORDS: dict[str, str] = {
    Exclusion.NOT_ELIGIBLE: "Not eligible",
    Exclusion.DECLINED: "Declined to take part",
    Exclusion.CLINICIAN_DECLINED: "Their clinician declined",
    Exclusion.NOT_POSSIBLE: "The site could not enrol at the time",
    Exclusion.OTHER: "Another reason",
}


class ScreeningEvent(Event):
    site: Shown[str]
    entry: Shown[int]  # Counts the site's entries, from 1


class ScreeningLogged(
    ScreeningEvent, type="screening_logged", format=3, title="Screened and not enrolled"
):
    screened_on: Shown[str]
    exclusion: Shown[str]
    question: Shown[str | None] = None  # The id of the eligibility question that was failed
    request: Shown[str | None] = None  # The hash of the request's id, if it had one

    def check(self, state: TrialState) -> None:
        require(state.protocol.site(self.site), "its site is not in the protocol")
        require(self.entry == len(state.screened[self.site]) + 1, "it is not the site's next entry")
        require(self.exclusion in EXCLUSIONS_IN_WORDS, "its exclusion is not a known one")

    def apply(self, state: TrialState) -> None:
        state.screened[self.site][self.entry] = self

    def words(self) -> str:
        why = EXCLUSIONS_IN_WORDS.get(self.exclusion, self.exclusion).lower()
        return f"entry {self.entry}, on {self.screened_on}, {why}"


class ScreeningRetracted(
    ScreeningEvent, type="screening_retracted", format=3, title="Screening entry taken back"
):
    def check(self, state: TrialState) -> None:
        require(state.screened[self.site].get(self.entry), "no such entry stood in the log")

    def apply(self, state: TrialState) -> None:
        state.screened[self.site][self.entry] = None

    def words(self) -> str:
        return f"entry {self.entry}"
