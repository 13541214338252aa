"""Replays a chain of events: its hashes, and every allocation from the history before it."""

import gc
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from app.engine.arrays import Floats
from app.engine.draw import choose, draw, seed_hash
from app.engine.information import Information, RowJudgedInformation
from app.engine.randomizer import Randomizer, Roster, Subject, one_by_one
from app.events.checks import Failure, VerificationError, require
from app.events.event import ENGINES, FORMATS, NO_HASH, Event, digest, parse, read_event
from app.events.lifecycle import TrialActivated
from app.events.patients import (
    IMPORTED,
    MANUAL,
    UNDRAWN,
    LoggedPatient,
    PatientAllocated,
    PatientEvent,
    ResponseRecorded,
)
from app.events.recovery import Restore
from app.events.state import TrialState
from app.formats.numbers import plural
from app.protocol.design import Design
from app.protocol.fields import shorten, without_docstring

# Machines round differently, by some 1e-12. A change this small moves one arm in ten million.
TOLERANCE = 1e-7
# A batch may round otherwise than a single step, so it is allowed this share of the tolerance.
_BATCH_SHARE = 0.01
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
_NOT_WELL_FORMED = "it is not a well-formed event that its protocol allows"
# A batch is checked once its snapshots hold this many numbers.
_LARGEST_BATCH = 250_000

# Given allocations, and a batch of the histories that they met, raises unless they all hold.
BatchCheck = Callable[[Randomizer, Sequence[PatientAllocated]], None]


class Verdict(BaseModel):
    """What `verify` found: whether the record holds, what was checked, and what could not be.

    Its words never give away an arm, so a monitor may read it.

    >>> if not verdict.holds:  # doctest: +SKIP
    ...     print(verdict.failure.event, verdict.failure.message)
    """

    model_config = ConfigDict(json_schema_extra=without_docstring)

    holds: bool
    trial: str | None
    events: int = Field(description="Events that passed.")
    allocations: int = Field(description="Allocations that passed.")
    head: str | None = Field(description="The hash of the last event that passed.")
    seed_hash: str | None
    tolerance: float
    largest_difference: float = Field(
        description="Between a recorded and a replayed probability. It depends on the arms, so a "
        "monitor always gets 0."
    )
    failure: Failure | None
    checked: list[str]
    not_checked: list[str]
    restores: list[Restore] = Field(default=[], description="Each restore from a backup.")


class _Arrival(NamedTuple):
    patient: LoggedPatient
    subject: Subject  # As the patient then stood
    visit: str | None  # That of a response, or None for the allocation


class ReplayedHistory:
    """A history's statistics, followed through a log in which the past can be corrected.

    It takes the steps that the service took. With a `check` it takes them late, many together.
    """

    def __init__(self, roster: Roster, check: BatchCheck | None) -> None:
        self._roster, self.check = roster, check
        self._current: Randomizer | None = None
        self._waiting: list[_Arrival] = []
        self._needs_responses = True  # Until an allocator says otherwise

    def randomizer(self, factor: type[Information] = Information) -> Randomizer:
        self.settle()
        return self.ensure_statistics(factor)

    def ensure_statistics(self, factor: type[Information]) -> Randomizer:
        """Build them afresh if there are none. The result lacks whatever arrivals are waiting."""
        if self._current is None or type(self._current.history.design) is not factor:
            self.settle()
            self._current = self._roster.randomizer(factor)
            self._needs_responses = self._current.allocator.needs_responses
        return self._current

    def discard_statistics(self) -> None:
        if self._current:
            self.settle()
            self._current = None

    def add(self, patient: LoggedPatient, visit: str | None = None) -> None:
        """A new patient, or with a visit a new response. While there are no statistics, anyone."""
        if visit is None or self._needs_responses:
            self._waiting.append(_Arrival(patient, patient.subject, visit))
        if self._current and not self.check:
            self.settle()

    def settle(self) -> None:
        """Take in the arrivals that wait, and check each allocation among them that was drawn."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        roster, current, size = self._roster, self._current, len(self._roster.places)
        encoded = roster.encode(arrival.subject for arrival in waiting)
        roster.put((arrival.patient.key for arrival in waiting), encoded)
        if current is None:
            return
        is_counted = roster.patients.is_counted
        # By the set of arms that they lacked: allocations, and the history that each met
        unchecked = defaultdict[int, list[tuple[PatientAllocated, Floats]]](list)

        def check(unavailable: int) -> None:
            assert self.check
            drawn, met = zip(*unchecked.pop(unavailable), strict=True)
            self.check(current.side_by_side(met, unavailable), drawn)

        for (patient, subject, visit), one in zip(waiting, one_by_one(encoded), strict=True):
            if visit is not None:
                cohort, place = current.history.cohort_so_far, roster.places[patient.key]
                is_current = cohort > 0 and int(is_counted[place:size].sum()) <= cohort
                current.allocator.add_response(one, visit, is_current)
                continue
            if self.check and subject.draw is not None:
                unavailable = current.model.bits(subject.unavailable_arms or ())
                snapshot = current.snapshot(unavailable)
                unchecked[unavailable].append((patient.allocation, snapshot))
                if len(unchecked[unavailable]) * snapshot.size > _LARGEST_BATCH:
                    check(unavailable)
            current.allocator.add_patient(one)
            size += 1
        for unavailable in list(unchecked):
            check(unavailable)


class ReplayedTrial(TrialState):
    """A trial's state, with the statistics by which each site's next patient would be allocated."""

    def __init__(self) -> None:
        super().__init__()
        self.batch_check: BatchCheck | None = None
        self._histories: dict[str, ReplayedHistory] = {}
        self._members: dict[str, list[LoggedPatient]] = defaultdict(list)

    def randomizer(self, site_id: str) -> Randomizer:
        return self.history(site_id).randomizer()

    def history(self, site_id: str) -> ReplayedHistory:
        scope = self.scope(site_id)
        if scope not in self._histories:
            roster = Roster(self.model, self.protocol.rule_at(site_id), self.stages.at(site_id))
            history = self._histories[scope] = ReplayedHistory(roster, self.batch_check)
            for member in self._members[scope]:
                history.add(member)
        return self._histories[scope]

    def check_later_by(self, check: BatchCheck | None) -> None:
        """Settle all that waits. From now on allocations wait for `check`, or with None do not."""
        self.batch_check = check
        for history in self._histories.values():
            history.settle()
            history.check = check

    def note_patient(self, patient: LoggedPatient) -> None:
        self._members[self.scope(patient.site_id)].append(patient)
        if history := self._histories.get(self.scope(patient.site_id)):
            history.add(patient)

    def note_response(self, patient: LoggedPatient, visit: str) -> None:
        if history := self._histories.get(self.scope(patient.site_id)):
            history.add(patient, visit)

    def note_correction(self, patient: LoggedPatient) -> None:
        if history := self._histories.get(self.scope(patient.site_id)):
            history.discard_statistics()
            history.add(patient)

    def note_new_histories(self) -> None:
        for history in self._histories.values():
            history.discard_statistics()
        self._histories.clear()


class Replay:
    """Feed it each event's text in order. The first that fails raises VerificationError."""

    def __init__(
        self,
        seed: bytes | None = None,
        receipts: Collection[str] = (),
        tolerance: float = TOLERANCE,
    ) -> None:
        self._seed, self._tolerance, self._wanted = seed, tolerance, receipts
        self._start()

    def _start(self) -> None:
        self.trial_state = ReplayedTrial()
        self.trial: str | None = None
        self.length, self.head = 0, NO_HASH
        self._receipts: dict[str, str | None] = dict.fromkeys(self._wanted)
        self._largest_difference = 0.0

    def feed_all(self, bodies: Callable[[], Iterable[str]]) -> None:
        """Feed a whole chain, with its allocations checked in batches.

        A batch finds a fault late, so a chain that fails is read again and fed singly. That names
        the first event to fail, and has the last word.
        """
        try:
            with self.in_batches():
                for body in bodies():
                    self.feed(body)
        except VerificationError:
            self._start()
            for body in bodies():
                self.feed(body)

    @contextmanager
    def in_batches(self) -> Iterator[None]:
        """Allocations that are fed in the block are known to hold only once it has ended."""
        self.trial_state.check_later_by(self._check_batch)
        # What is made here is kept, so looking for cycles among it would only take time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
            try:
                self.trial_state.check_later_by(None)
            except _MALFORMED:
                raise VerificationError(_NOT_WELL_FORMED) from None
        finally:
            if was_collecting:
                gc.enable()

    def feed(self, body: str) -> Event:
        """Check and apply one event."""
        number, event_hash = self.length + 1, digest(body)
        try:
            content = parse(body)
            self._check_link(content)
            event = read_event(content, event_hash)
            self.trial_state.check(event)
            if isinstance(event, PatientAllocated):
                self._follow_the_service(event, is_imported=event.basis == IMPORTED)
                self._check_allocation(event)
            elif isinstance(event, ResponseRecorded):
                # A response has a reason only if it came from a file.
                self._follow_the_service(event, is_imported=bool(event.stamp.reason))
            elif isinstance(event, TrialActivated) and self._seed is not None:
                is_committed = seed_hash(self._seed) == event.seed_hash
                require(is_committed, "the seed is not the one committed to")
            event.apply(self.trial_state)
        except VerificationError as broken:
            broken.failure.event = broken.failure.event or number
            raise
        except _MALFORMED:
            raise VerificationError(_NOT_WELL_FORMED, number) from None
        self.length, self.head, self.trial = number, event_hash, event.stamp.chain
        if event_hash in self._receipts:
            self._receipts[event_hash] = _describe(event)
        return event

    def check_receipts(self) -> None:
        for receipt, found in self._receipts.items():
            reason = "if it was copied rightly, the chain was rewritten, cut short or restored"
            require(found, f"the receipt {receipt} is not in the chain: {reason}")

    def verdict(
        self, failure: Failure | None, checked: Collection[str] = (), skipped: Collection[str] = ()
    ) -> Verdict:
        done, not_done = self._scope()
        passed = min(self.length, failure.event - 1) if failure and failure.event else self.length
        return Verdict(
            holds=failure is None,
            trial=self.trial,
            events=passed,
            allocations=len(self.trial_state.patients),
            head=self.head if self.length and not failure else None,
            seed_hash=self.trial_state.seed_hash,
            tolerance=self._tolerance,
            largest_difference=self._largest_difference,
            failure=failure,
            checked=[] if failure else [*done, *checked],
            not_checked=["Anything after the failure."] if failure else [*not_done, *skipped],
            restores=self.trial_state.restores,
        )

    def _scope(self) -> tuple[list[str], list[str]]:
        patients = self.trial_state.patients.values()
        bases = Counter(patient.allocation.basis for patient in patients)
        drawn = len(patients) - bases[MANUAL] - bases[IMPORTED]
        done = [
            f"The hash chain of {self.length:,} events, and that each was allowed at its time.",
            f"The probabilities of {plural(drawn, 'allocation')}, recomputed from the history as "
            f"it stood (tolerance {self._tolerance:g}), and each arm against its draw.",
            *(f"The receipt {r[:12]}… is {found}." for r, found in self._receipts.items()),
        ]
        not_done = []
        if self._seed is None or self.trial_state.seed_hash is None:
            not_done.append(
                "The draws: they need the seed, which is released when the trial closes."
            )
        else:
            done.append("Each draw against the seed, and the seed against its hash at activation.")
        recovered = sum(patient.recovered for patient in patients)
        for count, how in (
            (bases[MANUAL] - recovered, "made by hand"),
            (recovered, "recovered after a restore"),
            (bases[IMPORTED], "imported from another system"),
        ):
            if count:
                not_done.append(f"The arms of {count:,} allocations {how}, with no draw.")
        if self.trial_state.restores:
            not_done.append("Whatever happened between a backup and the restore from it.")
        if not self._receipts:
            not_done.append(
                "That the whole log was not rewritten or cut short: that needs a recent receipt "
                "or chain head, kept elsewhere."
            )
        return done, not_done

    def _check_link(self, event: Mapping[str, Any]) -> None:
        require(event["format"] in FORMATS, "its format is not known; upgrade Equipoise")
        require(event["engine"] in ENGINES, "its engine is not known; upgrade Equipoise")
        if event["number"] != self.length + 1:
            found = shorten(str(event["number"]))
            raise VerificationError(f"it is missing or out of order (found {found})")
        require(self.length or event["previous"] == NO_HASH, "it is not a chain's start")
        if self.length and event["previous"] != self.head:
            after = event["number"]
            message = f"its hash is not the one that event {after} follows: one of them was changed"
            raise VerificationError(message, self.length)
        require(self.trial in (None, event["chain"]), "it belongs to another trial")
        actor, reason = event["actor"], event["reason"] or ""
        types = type(event["at"]), type(actor["name"]), type(actor["role"]), type(reason)
        require(types == (str, str, str, str), "its time, actor or reason is not text")

    def _follow_the_service(self, event: PatientEvent, *, is_imported: bool) -> None:
        """Add to the statistics as the service did: singly, or all afresh after an import.

        Either way gives the same up to rounding, but nearly collinear covariates and a steep coin
        can magnify rounding a great deal. The same steps give the same bits.
        """
        history = self.trial_state.history(event.site)
        if is_imported:
            history.discard_statistics()
        else:
            history.ensure_statistics(_factor(event))

    def _check_allocation(self, made: PatientAllocated) -> None:
        if made.basis in UNDRAWN:
            of_a_draw = made.draw, made.probabilities, made.target, made.slot
            is_undrawn = all(each is None for each in of_a_draw) and made.stamp.reason
            require(is_undrawn, "a manual or imported allocation has a reason and no draw")
            return
        require(made.draw is not None and 0 <= made.draw < 1, "its draw is not in [0, 1)")
        if self._seed is not None:
            series = self.trial_state.draw_series
            expected = draw(self._seed, made.stamp.chain, made.site, made.sequence, series)
            require(made.draw == expected, "its draw is not the one that the seed gives")
        if not self.trial_state.batch_check:
            self._check_singly(made)

    def _check_singly(self, made: PatientAllocated) -> None:
        history, factor = self.trial_state.history(made.site), _factor(made)
        try:
            self._check_decisions(history.randomizer(factor), [made], self._tolerance)
        except VerificationError:  # The service's cache may have been deleted, with no event.
            history.discard_statistics()
            self._check_decisions(history.randomizer(factor), [made], self._tolerance)
        _check_arms(self.trial_state.protocol, [made])

    def _check_batch(self, met: Randomizer, drawn: Sequence[PatientAllocated]) -> None:
        self._check_decisions(met, drawn, self._tolerance * _BATCH_SHARE)
        _check_arms(met.model.design, drawn)

    def _check_decisions(
        self, met: Randomizer, drawn: Sequence[PatientAllocated], tolerance: float
    ) -> None:
        """Whether each allocation is what the rule gives in its own trial of the batch `met`."""
        arms, largest = met.model.design.arms, self._largest_difference
        draws = [made.draw or 0.0 for made in drawn]
        covariates = [made.covariates for made in drawn]
        decisions = met.decide_each(covariates, draws, drawn[0].unavailable_arms or ())
        for made, again in zip(drawn, decisions, strict=True):
            for name, recorded, values in (
                ("target", made.target or {}, again.target),
                ("probabilities", made.probabilities or {}, again.probabilities),
            ):
                gaps = [abs(recorded[arm] - values[arm]) for arm in arms]
                is_close = len(recorded) == len(arms) and all(gap <= tolerance for gap in gaps)
                require(is_close, f"its {name} cannot be reproduced from the history before it")
                largest = max(largest, *gaps)
            is_same = (made.basis, made.stratum) == (again.basis, again.stratum)
            require(is_same, "its basis or stratum is not the one that the rule gives")
            require(made.slot == again.slot, "its slot is not the one that its draw picks")
        self._largest_difference = largest


def _check_arms(design: Design, drawn: Sequence[PatientAllocated]) -> None:
    arms, open_arms = design.arms, design.open_arms
    recorded = np.array([[(made.probabilities or {})[arm] for made in drawn] for arm in arms])
    picked = choose(recorded, np.array([made.draw for made in drawn]))
    for made, arm in zip(drawn, picked.tolist(), strict=True):
        is_picked = arms[arm] == made.arm and made.arm in open_arms
        is_picked &= made.arm not in (made.unavailable_arms or ())
        require(is_picked, "its arm is not the one that its draw picks")


def _factor(event: Event) -> type[Information]:
    """The arithmetic of the release that wrote the event."""
    return RowJudgedInformation if event.stamp.release == "0.1.0" else Information


def _describe(event: Event) -> str:
    where = f"event {event.stamp.number}"
    if not isinstance(event, PatientAllocated):
        return where
    return f"{where}, the allocation of patient {shorten(event.patient_id)} at {event.site}"
