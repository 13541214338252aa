"""A trial as of one event, read from its log alone. Downloads and analyses are made from this."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import cached_property
from itertools import chain
from typing import Any, Self

from app.analysis.rerandomized_allocations import Step, step_for
from app.audit.concealment import Concealment
from app.audit.events import IMPORTED, MANUAL, Event, EventType
from app.audit.parsing import parse
from app.audit.replay import Replay
from app.audit.trial_state import LoggedPatient, TrialState
from app.audit.verdict import Verdict, VerificationError
from app.protocol.protocol import Protocol

_ROUTINE = (EventType.PATIENT_ALLOCATED, EventType.RESPONSE_RECORDED)
_LINKS = frozenset({"format", "chain", "previous", "nonce"})


class Timeline:
    def __init__(self, events: Iterable[Event], replay: Replay | None = None) -> None:
        """With a new `replay`, the events are checked as they are read, and are held only once."""
        self.trial_state = replay.trial_state if replay else TrialState()
        self.steps: list[Step] = []
        self.tally: Counter[str] = Counter()
        self._notable: list[tuple[str, Event]] = []  # of allocations, only the manual
        self.protocols: dict[int, Protocol] = {}  # Each version that has been in force
        # Each patient's number in their history's stage when they were allocated, counted from 1.
        self.places: dict[tuple[str, int], int] = {}
        self._sizes: Counter[tuple[str, int]] = Counter()
        self.engines: dict[int, str] = {}  # By protocol version
        self._first_responses: dict[str, int] = {}
        self._latest: dict[str, Any] = {}
        with replay.in_batches() if replay else nullcontext():
            for event in events:
                content = replay.feed(event.body) if replay else self._apply(event)
                self.tally[content["type"]] += 1
                self._follow(content)
                if step := step_for(self.trial_state, content):
                    self.steps.append(step)
                if content["type"] not in _ROUTINE or content["data"].get("basis") == MANUAL:
                    self._notable.append((content["type"], event))
        self.last = event

    @classmethod
    def replayed(
        cls, events: Callable[[], Iterable[Event]], seed: bytes | None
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

    def of_type(self, *kinds: EventType) -> list[Event]:
        return [event for kind, event in self._notable if kind in kinds]

    @property
    def manual(self) -> int:
        """How many allocations were made by hand."""
        return len(self.of_type(EventType.PATIENT_ALLOCATED)) - self.recovered

    @property
    def recovered(self) -> int:
        """How many were entered again after a restore."""
        return sum(entry.recovered for entry in self.trial_state.patients.values())

    @property
    def imported(self) -> int:
        """How many were made by another method and imported."""
        return sum(
            entry.allocation["basis"] == IMPORTED for entry in self.trial_state.patients.values()
        )

    @cached_property
    def drawn(self) -> list[LoggedPatient]:
        return [e for e in self.trial_state.patients.values() if e.allocation["draw"] is not None]

    @property
    def seed_was_given(self) -> bool:
        activations = self.of_type(EventType.TRIAL_ACTIVATED)
        return any(event.content["data"]["seed_was_given"] for event in activations)

    def stage_of(self, entry: LoggedPatient) -> tuple[str, int]:
        """The patient's history, and their stage in it."""
        made, stages = entry.allocation, self.trial_state.stages.at(entry.site_id)
        return self.trial_state.scope(entry.site_id), stages.index(
            made["protocol_version"], made["arm"]
        )

    def follows_a_response(self, entry: LoggedPatient) -> bool:
        """Whether a response had been recorded in the patient's history before their allocation."""
        first = self._first_responses.get(self.trial_state.scope(entry.site_id))
        return first is not None and first < entry.event["number"]

    def reason(self, event: Event, is_blinded: bool) -> str:
        content = event.content
        return (self._concealment.reason(content) if is_blinded else content["reason"]) or ""

    @cached_property
    def _concealment(self) -> Concealment:
        imports = (
            e.event for e in self.trial_state.patients.values() if e.allocation["basis"] == IMPORTED
        )
        notable = (event.content for _, event in self._notable)
        return Concealment(self.trial_state.protocol, chain(imports, notable))

    def _apply(self, event: Event) -> dict[str, Any]:
        content = parse(event.body)
        self.trial_state.apply(content, event.hash)
        return content

    def _smaller(self, content: dict[str, Any]) -> dict[str, Any]:
        """An allocation's event without its links, and sharing the parts that often repeat."""
        for holder, name in ((content, "actor"), (content["data"], "target")):
            if name in holder and holder[name] == self._latest.get(name):
                holder[name] = self._latest.get(name)
            else:
                self._latest[name] = holder.get(name)
        return {name: value for name, value in content.items() if name not in _LINKS}

    def _follow(self, content: dict[str, Any]) -> None:
        data, trial_state = content["data"], self.trial_state
        match content["type"]:
            case EventType.TRIAL_ACTIVATED | EventType.PROTOCOL_AMENDED:
                self.protocols[trial_state.protocol_version] = trial_state.protocol
                self.engines[trial_state.protocol_version] = content["engine"]
            case EventType.PATIENT_ALLOCATED:
                entry = trial_state.patients[data["site"], data["sequence"]]
                scope = self.stage_of(entry)
                self._sizes[scope] += 1
                self.places[entry.key] = self._sizes[scope]
                entry.event = self._smaller(content)
            case EventType.PATIENT_VOIDED:
                self._sizes[
                    self.stage_of(trial_state.patients[data["site"], data["sequence"]])
                ] -= 1
            case EventType.RESPONSE_RECORDED:
                self._first_responses.setdefault(trial_state.scope(data["site"]), content["number"])
