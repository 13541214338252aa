"""Interim looks. Each fixes the data at its own place in the record."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

from app.events.checks import require
from app.events.event import Event, Shown
from app.inference import looks
from app.inference.boundaries import LEAST_GROWTH
from app.inference.data import Data
from app.inference.looks import LookFigures
from app.protocol.wording import information_in_words

if TYPE_CHECKING:
    from app.events.state import TrialState

MOST_LOOKS = 50
_TOLERANCE = 1e-5  # Another machine's arithmetic may end a fit one step sooner.


class LookMade(Event, type="look_made", format=3, title="Interim look made"):
    is_allowed_when_locked = shows_arms = True

    look: Shown[int]  # Counted from 1
    figures: dict[str, Any]

    @cached_property
    def found(self) -> LookFigures:
        return LookFigures.model_validate(self.figures)

    def check(self, state: TrialState) -> None:
        require(self.look == len(state.looks) + 1, "it is not the next look")
        again = figures_now(state, self.found.final)
        require(isinstance(again, LookFigures), "no look could be made then")
        is_same = isinstance(again, str) or _agree(self.figures, again.model_dump())
        require(is_same, "its figures cannot be reproduced from the record before it")

    def apply(self, state: TrialState) -> None:
        state.looks.append(self)

    def words(self) -> str:
        return f"number {self.look}"


def figures_now(state: TrialState, is_final: bool) -> LookFigures | str:
    """Those of a look at the trial as it stands, or why none can be made."""
    protocol, earlier = state.protocol, [each.found for each in state.looks]
    if protocol.interim is None:
        return "The protocol has no plan for interim looks, and no amendment can add one."
    if earlier and earlier[-1].final:
        return "The final look has been made, and has spent all of the level."
    is_adaptive = state.was_adaptive or protocol.is_adaptive
    data = Data.of(
        protocol, state.model, state.stages.whole, state.counted, is_adaptive=is_adaptive
    )
    trial = data.with_rho(data.estimated_rho()).primary
    count = int(looks.observed(trial, looks.planned_arms(protocol, earlier))[0])
    what = information_in_words(protocol.outcome)
    if not is_final and count >= protocol.interim.total:
        return f"There are {count:,} {what}, which is all that were planned. Make the final look."
    if not is_final and len(earlier) + 1 >= MOST_LOOKS:
        return f"A trial can have {MOST_LOOKS} looks, so the next must be final."
    if not is_final and earlier and count < LEAST_GROWTH * earlier[-1].observed:
        return (
            f"There are {count:,} {what}, and the last look had {earlier[-1].observed:,}. "
            "Wait for more, or make the final look."
        )
    found = looks.figures(protocol, trial, earlier, is_final) if count else None
    if found is None or all(each.z is None for each in found.comparisons):
        return f"There are too few {what} to compare any arm with the control."
    return found


def _agree(recorded: object, again: object) -> bool:
    if isinstance(recorded, dict) and isinstance(again, dict):
        return all(name in recorded and _agree(recorded[name], again[name]) for name in again)
    if isinstance(recorded, list) and isinstance(again, list):
        return len(recorded) == len(again) and all(map(_agree, recorded, again))
    if isinstance(recorded, float) and isinstance(again, float):
        return math.isclose(recorded, again, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE / 100)
    return recorded == again
