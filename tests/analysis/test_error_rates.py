"""The leading test rejects about 5% of trials with no effect, and its interval covers a true one.

The engine allocates the trials and `compare` analyses them, a batch at a time. The first trial of
each batch also goes through the service's own `analyse`, and must come out the same.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.special import expit, logit

from app.analysis.data import Data
from app.analysis.estimates import analyse
from app.engine.allocator import Allocator, Basis
from app.engine.history import Aim
from app.engine.model import Model
from app.engine.randomizer import Subject
from app.inference.leading import compare
from app.inference.trials import Trials
from app.protocol.protocol import Protocol
from app.protocol.stages import TrialStages
from tests.support import designs, offline
from tests.support.client import protocol

pytestmark = pytest.mark.long
TRIALS, AT_ONCE = 4000, 500
RANDOM = {"coin": {"type": "random"}}
THREE_TO_ONE = {**RANDOM, "target": {"type": "fixed", "ratio": [1, 3]}}
BAYES = {"type": "bayes", "gamma": 0.03}
THOMPSON = {"coin": {"type": "tracking"}, "target": {"type": "thompson", "floor": 0.05}}
RSIHR = {"coin": {"type": "doubly_adaptive", "nu": 2}, "target": {"type": "rsihr"}}


def ranked(arms):
    rule = {"coin": BAYES, "target": designs.targets(arms)["ranked"]}
    return {"arms": list("ABC"[:arms]), "rule": rule}


def yes_no(rule=RANDOM, **fields):
    return {"response": designs.DEATH, "rule": rule, **fields}


@dataclass
class Case:
    """B is compared with A. A mean is a log odds if the outcome is yes/no, and lower is better."""

    patients: int
    fields: dict
    mean: Callable = lambda time, arm, x: 0.0
    sites: int = 1
    errors: Callable = lambda rng, arm: rng.normal(size=(1, len(arm)))
    least: float = 0.035
