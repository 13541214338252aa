"""A trial as of one event, read from its log alone. Downloads and analyses are made from this."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from app.audit.events import IMPORTED, MANUAL, Event, EventType
from app.audit.ledger import Ledger
from app.reports.rerun import Step, step_for

_ROUTINE = (EventType.PATIENT_ALLOCATED, EventType.RESPONSE_RECORDED)


class Record:
    def __init__(self, events: Iterable[Event]) -> None:
        self.ledger = Ledger()
        self.steps: list[Step] = []
        self.tally: Counter[str] = Counter()
        self._notable: list[tuple[str, Event]] = []  # of allocations, only the manual
        for event in events:
            content: dict[str, Any] = event.content
            self.ledger.apply(content, event.hash)
            self.tally[content["type"]] += 1
            if step := step_for(self.ledger, content):
                self.steps.append(step)
            if content["type"] not in _ROUTINE or content["data"].get("basis") == MANUAL:
                self._notable.append((content["type"], event))
        self.last = event

    def of_type(self, *kinds: EventType) -> list[Event]:
        return [event for kind, event in self._notable if kind in kinds]

    @property
    def manual(self) -> int:
        """How many allocations were made by hand."""
        return len(self.of_type(EventType.PATIENT_ALLOCATED))

    @property
    def imported(self) -> int:
        """How many were made before the trial moved here."""
        return sum(entry.allocation["basis"] == IMPORTED for entry in self.ledger.patients.values())
