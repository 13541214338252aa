"""Whether one drawn allocation is what its rule gives. This is the judge of every allocation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from app.audit.verdict import require
from app.engine.draw import choose
from app.engine.randomizer import Randomizer
from app.protocol.design import Design


def check_decision(randomizer: Randomizer, data: Mapping[str, Any], tolerance: float) -> float:
    """Gives the largest difference between a recorded probability and the rule's."""
    arms, largest = randomizer.model.design.arms, 0.0
    again = randomizer.decide(data["covariates"], data["draw"])
    for name, values in (("target", again.target), ("probabilities", again.probabilities)):
        gaps = [abs(data[name][arm] - values[arm]) for arm in arms]
        is_close = len(data[name]) == len(arms) and all(gap <= tolerance for gap in gaps)
        require(is_close, f"its {name} cannot be reproduced from the history before it")
        largest = max(largest, *gaps)
    is_same = (data["basis"], data["stratum"]) == (again.basis, again.stratum)
    require(is_same, "its basis or stratum is not the one that the rule gives")
    require(data.get("slot") == again.slot, "its slot is not the one that its draw picks")
    return largest


def check_arm(design: Design, data: Mapping[str, Any]) -> None:
    recorded = np.array([[data["probabilities"][arm]] for arm in design.arms])
    picked = design.arms[choose(recorded, np.array([data["draw"]]))[0]]
    is_picked = picked == data["arm"] and picked in design.open_arms
    require(is_picked, "its arm is not the one that its draw picks")
