"""The trial loop: a batch of trials takes patients one at a time, as the live service does."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from app.engine.allocator import Allocator, Choice
from app.engine.arrays import Floats
from app.simulation.truth import Respond


@dataclass(frozen=True)
class Arrival:
    """The next patient of each trial."""

    x: Floats  # (k, B): the design's covariates, then any that the rule does not see
    draw: Floats  # (B,)
    respond: Respond | None = None
    # For each visit, how many patients are allocated before the rule knows it; None for never.
    known_after: Sequence[int | None] = ()


class TrialLoop:
    def __init__(self, allocator: Allocator) -> None:
        self.allocator = allocator
        # By the number of patients after which they are known
        self._awaited: defaultdict[int, list[Callable[[], None]]] = defaultdict(list)

    def enrol(self, arrival: Arrival) -> tuple[Choice, Floats | None]:
        """Allocate the arrival, and add to the history the patient and the responses then due.

        Gives the choice, and all the scores that the patient will ever give, (h, B).
        """
        history = self.allocator.history
        x, position = arrival.x[: len(history.model.position)], history.n
        choice = self.allocator.choose(x, arrival.draw)
        history.add_patient(x, choice.slot, arrival.draw)
        scores = arrival.respond(choice.arm) if arrival.respond else None
        if scores is not None and history.responses is not None:
            known = np.full_like(scores, np.nan)

            def report(visit: int) -> None:
                known[visit] = scores[visit]
                is_current = position >= history.n - history.cohort_so_far
                history.add_response(x, choice.slot, known, visit, in_current_cohort=is_current)

            for visit, after in enumerate(arrival.known_after):
                if after is not None:
                    self._awaited[max(after, history.n)].append(partial(report, visit))
        for due in self._awaited.pop(history.n, ()):
            due()
        return choice, scores
