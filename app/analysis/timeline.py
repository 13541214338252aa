"""A trial as of one event, read from its log alone. Downloads and analyses are made from this."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import cached_property
from itertools import chain
from typing import Self

from app.analysis.rerandomized_allocations import Change, PatientChange, ProtocolChange
from app.audit.concealment import Concealment
from app.audit.replay import Replay, Verdict
from app.events.checks import VerificationError
from app.events.event import AnyEvent, Event, StoredEvent
from app.events.lifecycle import ProtocolVersioned, TrialActivated
from app.events.patients import (
    IMPORTED,
    MANUAL,
    CovariatesCorrected,
    LoggedPatient,
    PatientAllocated,
    PatientKey,
    PatientReinstated,
    PatientVoided,
    PatientWithdrawn,
    ResponseCorrected,
    ResponseRecorded,
)
from app.events.state import TrialState
from app.protocol.protocol import Protocol

_FeltByRules = (
    PatientAllocated | ResponseRecorded | ResponseCorrected | CovariatesCorrected | PatientVoided
)


class Timeline:
    def __init__(self, events: Iterable[StoredEvent], replay: Replay | None = None) -> None:
        """With a new `replay`, the events are checked as they are read, and are held only once."""
        self.trial_state = replay.trial_state if replay else TrialState()
        self.changes: list[Change] = []
        # Every event but responses, and allocations that were drawn or imported.
        self.notable: list[Event] = []
        self.protocols: dict[int, Protocol] = {}  # Each version that has been in force
        # Each patient's number in their history's stage and set at allocation, counted from 1.
        self.places: dict[PatientKey, int] = {}
        self._sizes: Counter[tuple[str, int, frozenset[str]]] = Counter()
        self._first_responses: dict[str, int] = {}
        with replay.in_batches() if replay else nullcontext():
            for stored in events:
                event = replay.feed(stored.body) if replay else stored.event
                if not replay:
                    event.apply(self.trial_state)
                self._follow(event)
        self.last = event.stamp

    @classmethod
    def replayed(
        cls, events: Callable[[], Iterable[StoredEvent]], seed: bytes | None
    ) -> tuple[Self, Verdict]:
        """The trial and whether its record holds. One that does not is read as it is stored."""
        with suppress(VerificationError):
            return cls(events(), replay := Replay(seed)), replay.verdict(None)
        replay, failure = Replay(seed), None
        try:
            for event in events():
                replay.feed(event.body)
        except VerificationError as broken:
            failure = broken.failure
        return cls(events()), replay.verdict(failure)

    def of_type(self, kind: type[AnyEvent]) -> list[AnyEvent]:
        """Among the notable events."""
        return [event for event in self.notable if isinstance(event, kind)]

    @property
    def manual(self) -> int:
        """How many allocations were made by hand."""
        return len(self.of_type(PatientAllocated)) - self.recovered

    @property
    def recovered(self) -> int:
        """How many were entered again after a restore."""
        return sum(entry.recovered for entry in self.trial_state.patients.values())

    @property
    def imported(self) -> int:
        """How many were made by another method and imported."""
        return sum(
            entry.allocation.basis == IMPORTED for entry in self.trial_state.patients.values()
        )

    @cached_property
    def drawn(self) -> list[LoggedPatient]:
        return [e for e in self.trial_state.patients.values() if e.allocation.draw is not None]

    @property
    def seed_was_given(self) -> bool:
        return any(event.seed_was_given for event in self.of_type(TrialActivated))

    def stage_of(self, entry: LoggedPatient) -> tuple[str, int, frozenset[str]]:
        """The patient's history, their stage in it, and the arms that they lacked."""
        made, stages = entry.allocation, self.trial_state.stages.at(entry.site_id)
        stage = stages.index(made.protocol_version, made.arm)
        return self.trial_state.scope(entry.site_id), stage, frozenset(self.lacked(entry))

    def lacked(self, entry: LoggedPatient) -> list[str]:
        """The arms that were open at the patient's allocation, and were ruled out."""
        made = entry.allocation
        closed = self.protocols[made.protocol_version].closed_arms if made.unavailable_arms else []
        return [arm for arm in made.unavailable_arms or () if arm not in closed]

    def follows_a_response(self, entry: LoggedPatient) -> bool:
        """Whether a response had been recorded in the patient's history before their allocation."""
        first = self._first_responses.get(self.trial_state.scope(entry.site_id))
        return first is not None and first < entry.allocation.stamp.number

    def reason(self, event: Event, is_blinded: bool) -> str:
        return (self._concealment.reason(event) if is_blinded else event.stamp.reason) or ""

    @cached_property
    def _concealment(self) -> Concealment:
        allocations = (patient.allocation for patient in self.trial_state.patients.values())
        return Concealment(self.trial_state.protocol, chain(allocations, self.notable))

    def _follow(self, event: Event) -> None:
        state = self.trial_state
        if isinstance(event, _FeltByRules):
            patient = state.patients[event.key]
            visit = event.visit if isinstance(event, ResponseRecorded) else None
            self.changes.append(PatientChange(type(event), patient, patient.subject, visit or ""))
        match event:
            case ResponseRecorded():
                self._first_responses.setdefault(state.scope(event.site), event.stamp.number)
                return
            case PatientAllocated():
                stage = self.stage_of(patient)
                self._sizes[stage] += 1
                self.places[patient.key] = self._sizes[stage]
                if event.basis != MANUAL:
                    return
            case PatientWithdrawn(scope=str()) | PatientReinstated():
                # Their responses may have been set aside, or brought back.
                patient = state.patients[event.key]
                self.changes.append(PatientChange(ResponseCorrected, patient, patient.subject, ""))
            case PatientVoided():
                self._sizes[self.stage_of(patient)] -= 1
            case ProtocolVersioned():
                self.protocols[event.protocol_version] = state.protocol
                self.changes.append(ProtocolChange(state.protocol, state.stages))
        self.notable.append(event)
