"""Replays a chain of events: its hashes, and every allocation from the history before it."""

import json
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from app.audit.event_checks import EventChecks
from app.audit.events import ENGINES, FORMATS, IMPORTED, MANUAL, NO_HASH, UNDRAWN, EventType, digest
from app.audit.trial_state import TrialState
from app.audit.verdict import Failure, Verdict, VerificationError, require
from app.engine.draw import choose, draw, seed_hash
from app.engine.information import Information, RowJudgedInformation
from app.protocol.fields import shorten

# Machines round differently, by some 1e-12. A change this small moves one arm in ten million.
TOLERANCE = 1e-7
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


class Replay:
    """Feed it each event's text in order. The first that fails raises Broken."""

    def __init__(
        self,
        seed: bytes | None = None,
        receipts: Collection[str] = (),
        tolerance: float = TOLERANCE,
    ) -> None:
        self.trial_state = TrialState()
        self.trial: str | None = None
        self.length, self.head = 0, NO_HASH
        self._seed, self._tolerance = seed, tolerance
        self._order = EventChecks(self.trial_state)
        self._receipts: dict[str, str | None] = dict.fromkeys(receipts)
        self._drawn = 0
        self._undrawn: Counter[str] = Counter()
        self._largest_difference = 0.0

    def feed(self, body: str) -> dict[str, Any]:
        """Check and apply one event, and return its content."""
        number, event_hash = self.length + 1, digest(body)
        try:
            event: dict[str, Any] = json.loads(body)
            self._check_link(event)
            self._order.check(event)
            if event["type"] == EventType.TRIAL_ACTIVATED and self._seed is not None:
                published = event["data"]["seed_hash"]
                require(seed_hash(self._seed) == published, "the seed is not the one committed to")
            if event["type"] in (EventType.PATIENT_ALLOCATED, EventType.RESPONSE_RECORDED):
                self._follow_the_service(event)
            if event["type"] == EventType.PATIENT_ALLOCATED:
                self._check_allocation(event)
            self.trial_state.apply(event, event_hash)
        except VerificationError as broken:
            raise VerificationError(
                broken.failure.message, broken.failure.event or number
            ) from None
        except _MALFORMED:
            raise VerificationError(
                "it is not a well-formed event that its protocol allows", number
            ) from None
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
            largest_difference=self._largest_difference,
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
        found = shorten(str(event["number"]))
        require(
            event["number"] == self.length + 1, f"it is missing or out of order (found {found})"
        )
        if event["previous"] != self.head:
            message = f"its hash is not the one that event {found} follows: one of them was changed"
            raise (
                VerificationError(message, self.length)
                if self.length
                else VerificationError("it is not a chain's start")
            )
        require(self.trial in (None, event["chain"]), "it belongs to another trial")
        texts = (event["at"], event["actor"]["name"], event["actor"]["role"], event["reason"] or "")
        require(
            all(isinstance(text, str) for text in texts), "its time, actor or reason is not text"
        )

    def _follow_the_service(self, event: Mapping[str, Any]) -> None:
        """Add to the statistics as the service did: singly, or all afresh after an import.

        Either way gives the same up to rounding, but nearly collinear covariates and a steep coin
        can magnify rounding a great deal. The same steps give the same bits.
        """
        data = event["data"]
        # A response has a reason only if it came from a file.
        if data["basis"] == IMPORTED if "basis" in data else event["reason"]:
            self.trial_state.discard_statistics(data["site"])
        else:
            self.trial_state.randomizer(data["site"], _factor(event))

    def _check_allocation(self, event: Mapping[str, Any]) -> None:
        data, arms = event["data"], self.trial_state.protocol.arms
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
        try:
            self._check_decision(event)
        except (
            VerificationError
        ):  # The service's cache may have been deleted, which leaves no event.
            self.trial_state.discard_statistics(data["site"])
            self._check_decision(event)
        recorded = np.array([[data["probabilities"][arm]] for arm in arms])
        picked = arms[choose(recorded, np.array([u]))[0]]
        is_picked = picked == data["arm"] and picked in self.trial_state.protocol.open_arms
        require(is_picked, "its arm is not the one that its draw picks")
        self._drawn += 1

    def _check_decision(self, event: Mapping[str, Any]) -> None:
        data, arms, largest = (
            event["data"],
            self.trial_state.protocol.arms,
            self._largest_difference,
        )
        randomizer = self.trial_state.randomizer(data["site"], _factor(event))
        again = randomizer.decide(data["covariates"], data["draw"])
        for name, values in (("target", again.target), ("probabilities", again.probabilities)):
            gaps = [abs(data[name][arm] - values[arm]) for arm in arms]
            is_close = len(data[name]) == len(arms) and all(gap <= self._tolerance for gap in gaps)
            require(is_close, f"its {name} cannot be reproduced from the history before it")
            largest = max(largest, *gaps)
        is_same = (data["basis"], data["stratum"]) == (again.basis, again.stratum)
        require(is_same, "its basis or stratum is not the one that the rule gives")
        require(data.get("slot") == again.slot, "its slot is not the one that its draw picks")
        self._largest_difference = largest


def _factor(event: Mapping[str, Any]) -> type[Information]:
    """The arithmetic of the release that wrote the event."""
    return RowJudgedInformation if event["release"] == "0.1.0" else Information


def _describe(event: Mapping[str, Any]) -> str:
    data, where = event["data"], f"event {event['number']}"
    if event["type"] != EventType.PATIENT_ALLOCATED:
        return where
    return f"{where}, the allocation of patient {shorten(data['patient_id'])} at {data['site']}"
