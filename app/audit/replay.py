"""Replays a chain of events: its hashes, and every allocation from the history before it."""

import gc
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from app.audit.backlog import Backlog, Differences
from app.audit.decision_checks import check_arm, check_decision
from app.audit.event_checks import EventChecks
from app.audit.events import ENGINES, FORMATS, IMPORTED, MANUAL, NO_HASH, UNDRAWN, EventType, digest
from app.audit.parsing import parse
from app.audit.trial_state import ALLOCATED, RESPONSE_RECORDED, TrialState
from app.audit.verdict import Failure, Verdict, VerificationError, require
from app.engine.draw import draw, seed_hash
from app.engine.information import Information, RowJudgedInformation
from app.protocol.fields import shorten

# Machines round differently, by some 1e-12. A change this small moves one arm in ten million.
TOLERANCE = 1e-7
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
_NOT_WELL_FORMED = "it is not a well-formed event that its protocol allows"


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
        self.trial_state = TrialState()
        self.trial: str | None = None
        self.length, self.head = 0, NO_HASH
        self._order = EventChecks(self.trial_state)
        self._receipts: dict[str, str | None] = dict.fromkeys(self._wanted)
        self._drawn = 0
        self._undrawn: Counter[str] = Counter()
        self._differences = Differences(self._tolerance)
        self._is_batching = False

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
        self._is_batching = self._tolerance >= TOLERANCE
        # What is made here is kept, so looking for cycles among it would only take time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            self._is_batching = False
            if was_collecting:
                gc.enable()
        try:
            self.trial_state.settle()
        except _MALFORMED:
            raise VerificationError(_NOT_WELL_FORMED) from None

    def feed(self, body: str) -> dict[str, Any]:
        """Check and apply one event, and return its content."""
        number, event_hash = self.length + 1, digest(body)
        try:
            event = parse(body)
            self._check_link(event)
            self._order.check(event)
            kind = event["type"]
            if kind == ALLOCATED:
                self._check_allocation(event, self._follow_the_service(event))
            elif kind == RESPONSE_RECORDED:
                self._follow_the_service(event)
            elif kind == EventType.TRIAL_ACTIVATED and self._seed is not None:
                published = event["data"]["seed_hash"]
                require(seed_hash(self._seed) == published, "the seed is not the one committed to")
            self.trial_state.apply(event, event_hash)
        except VerificationError as broken:
            raise VerificationError(
                broken.failure.message, broken.failure.event or number
            ) from None
        except _MALFORMED:
            raise VerificationError(_NOT_WELL_FORMED, number) from None
        self.length, self.head, self.trial = number, event_hash, event["chain"]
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
        return Verdict(
            holds=failure is None,
            trial=self.trial,
            events=min(self.length, failure.event - 1)
            if failure and failure.event
            else self.length,
            allocations=self._drawn + self._undrawn.total(),
            head=self.head if self.length and not failure else None,
            seed_hash=self.trial_state.seed_hash,
            tolerance=self._tolerance,
            largest_difference=self._differences.largest,
            failure=failure,
            checked=[] if failure else [*done, *checked],
            not_checked=["Anything after the failure."] if failure else [*not_done, *skipped],
            restores=self.trial_state.restores,
        )

    def _scope(self) -> tuple[list[str], list[str]]:
        done = [
            f"The hash chain of {self.length:,} events, and that each was allowed at its time.",
            f"The probabilities of {self._drawn:,} allocation{'s' * (self._drawn != 1)}, "
            "recomputed from the history as it stood "
            f"(tolerance {self._tolerance:g}), and each arm against its draw.",
            *(f"The receipt {r[:12]}… is {found}." for r, found in self._receipts.items()),
        ]
        not_done = []
        if self._seed is None or self.trial_state.seed_hash is None:
            not_done.append(
                "The draws: they need the seed, which is released when the trial closes."
            )
        else:
            done.append("Each draw against the seed, and the seed against its hash at activation.")
        recovered = sum(entry.recovered for entry in self.trial_state.patients.values())
        for count, how in (
            (self._undrawn[MANUAL] - recovered, "made by hand"),
            (recovered, "recovered after a restore"),
            (self._undrawn[IMPORTED], "imported from another system"),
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
        if event["previous"] != self.head:
            found = shorten(str(event["number"]))
            message = f"its hash is not the one that event {found} follows: one of them was changed"
            raise (
                VerificationError(message, self.length)
                if self.length
                else VerificationError("it is not a chain's start")
            )
        require(self.trial in (None, event["chain"]), "it belongs to another trial")
        actor, reason = event["actor"], event["reason"] or ""
        types = type(event["at"]), type(actor["name"]), type(actor["role"]), type(reason)
        require(types == (str, str, str, str), "its time, actor or reason is not text")

    def _follow_the_service(self, event: Mapping[str, Any]) -> Backlog | None:
        """Add to the statistics as the service did: singly, or all afresh after an import.

        Either way gives the same up to rounding, but nearly collinear covariates and a steep coin
        can magnify rounding a great deal. The same steps give the same bits. Gives the backlog in
        which the event's history waits, if it does.
        """
        data = event["data"]
        # A response has a reason only if it came from a file.
        if data["basis"] == IMPORTED if "basis" in data else event["reason"]:
            self.trial_state.discard_statistics(data["site"])
            return None
        history, factor = self.trial_state.history(data["site"]), _factor(event)
        if self._is_batching and factor is Information:
            return history.backlog(self._differences)
        history.randomizer(factor)
        return None

    def _check_allocation(self, event: Mapping[str, Any], backlog: Backlog | None) -> None:
        data = event["data"]
        if data["basis"] in UNDRAWN:
            undrawn = "slot" not in data and all(
                data[name] is None for name in ("draw", "probabilities", "target")
            )
            require(
                undrawn and event["reason"],
                "a manual or imported allocation has a reason and no draw",
            )
            self._undrawn[data["basis"]] += 1
            return
        u = data["draw"]
        require(0 <= u < 1, "its draw is not in [0, 1)")
        if self._seed is not None:
            expected = draw(
                self._seed,
                event["chain"],
                data["site"],
                data["sequence"],
                self.trial_state.draw_series,
            )
            require(u == expected, "its draw is not the one that the seed gives")
        if backlog:
            backlog.next_drawn = data
        else:
            self._check_singly(event)
        self._drawn += 1

    def _check_singly(self, event: Mapping[str, Any]) -> None:
        data, state, differences = event["data"], self.trial_state, self._differences

        def check() -> float:
            randomizer = state.randomizer(data["site"], _factor(event))
            return check_decision(randomizer, data, self._tolerance)

        try:
            gap = check()
        except VerificationError:  # The service's cache may have been deleted, with no event.
            state.discard_statistics(data["site"])
            gap = check()
        differences.largest = max(differences.largest, gap)
        check_arm(state.protocol, data)


def _factor(event: Mapping[str, Any]) -> type[Information]:
    """The arithmetic of the release that wrote the event."""
    return RowJudgedInformation if event["release"] == "0.1.0" else Information


def _describe(event: Mapping[str, Any]) -> str:
    data, where = event["data"], f"event {event['number']}"
    if event["type"] != EventType.PATIENT_ALLOCATED:
        return where
    return f"{where}, the allocation of patient {shorten(data['patient_id'])} at {data['site']}"
