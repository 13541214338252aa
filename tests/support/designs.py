"""Designs, rules and synthetic patients."""

from dataclasses import replace

import numpy as np

from app.engine import measures
from app.engine.allocator import Allocator
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject, encode
from app.engine.targets import estimate
from app.protocol.design import Design
from app.protocol.rules import Rule
from app.protocol.stages import UNAMENDED

AGE = {"name": "age", "type": "continuous", "min": 18, "max": 110, "cuts": [65]}
STAGE = {"name": "stage", "type": "categorical", "levels": ["I", "II", "III"]}
SCORE = {"name": "score", "better": "lower"}
SUPPLY = {
    "min_shelf_days": 10,
    "reserve": 1,
    "kit_types": ["small", "large"],
    "schedule": [
        {"visit": "start", "day": 0, "kits": {"small": 1, "large": 1}},
        {"visit": "week 1", "day": 7, "window": 7, "kits": 2},  # It is open from the first day.
        {"visit": "month 1", "day": 30, "window": 5},
    ],
    "resupply": {"trigger": 1, "target": 3},
}
CONSENT = {"id": "consent", "text": "Has consent been given?", "expect": True}
VISITS = {**SCORE, "visits": ["m1", "m2", "m3"], "correlation": {"type": "ar1", "rho": 0.5}}
SURVIVAL = {"name": "death", "type": "time_to_event", "better": "higher"}
DEATH = {"name": "death", "type": "binary", "levels": ["alive", "dead"], "better": "lower"}

COINS = [
    {"type": "deterministic"},
    {"type": "atkinson"},
    {"type": "efron"},
    {"type": "minimization", "p": 0.8},
    {"type": "random"},
    {"type": "stratified_random"},
    {"type": "bayes", "gamma": 0.1},
    {"type": "doubly_adaptive", "nu": 2},
]


def targets(arms):
    return {
        "equal": {"type": "fixed"},
        "ratio": {"type": "fixed", "ratio": [1, 3, 2][:arms]},
        "ranked": {"type": "ranked", "proportions": [0.8, 0.2] if arms == 2 else [0.6, 0.3, 0.1]},
        "link": {"type": "link", "scale": 8},
    }


def every_rule(arms):
    """Each coin with each target that it can take, by name."""
    rules = {
        f"{coin['type']}-{name}": {"coin": coin, "target": target}
        for coin in COINS
        for name, target in targets(arms).items()
    }
    for name, unit in (("equal", arms), ("ratio", 4 if arms == 2 else 6)):
        coin = {"type": "blocks", "sizes": [unit, 2 * unit]}
        rules[f"blocks-{name}"] = {"coin": coin, "target": targets(arms)[name]}
    return rules


def later_rules(arms):
    """The settings that came with engine 2, by name."""
    kept = {**targets(arms)["ratio"], "keep_ratio": True}
    chance = {"type": "minimization", "chance": 0.8}
    stick = {"type": "big_stick", "limit": 2, "strata": ["stage"]}
    return {
        "atkinson-kept": {"coin": {"type": "atkinson"}, "target": kept},
        "chance-kept": {"coin": chance, "target": kept},
        "big_stick-kept": {"coin": stick, "target": kept},
        "power-floor": {
            "coin": {"type": "atkinson", "power": 2},
            "target": {**targets(arms)["link"], "floor": 0.2},
        },
    }


def design(arms=2, **fields):
    base = {"arms": list("ABCDE"[:arms]), "covariates": [AGE, STAGE], "response": SCORE}
    return {**base, **fields}


def patient(rng):
    stage = str(rng.choice(STAGE["levels"], p=[0.5, 0.35, 0.15]))
    return {"age": float(np.clip(round(rng.normal(66, 9), 1), 18, 110)), "stage": stage}


def subjects(rng, spec, n, missing=0.25):
    """n patients on random arms, with some responses missing."""
    visits = spec["response"].get("visits") or [""]
    found = []
    for _ in range(n):
        arm = int(rng.integers(len(spec["arms"])))
        responses = {v: float(rng.normal(30 + arm, 4)) for v in visits if rng.random() > missing}
        found.append(Subject(patient(rng), spec["arms"][arm], float(rng.random()), responses))
    return found


class Inspected(Randomizer):
    """A randomizer whose target, loss and estimates can be read."""

    @classmethod
    def after(cls, model, rule, subjects, stages=UNAMENDED):
        randomizer = cls(model, rule, stages)
        randomizer.allocator.add_many(encode(model, subjects, stages))
        return randomizer

    def target(self):
        return self._by_arm(self.allocator.whole.by_arm(self.allocator.target().p))[0]

    def loss(self):
        assert self.history.model.width == self.model.width, "the randomizer must be `Measured`"
        (lost,) = measures.loss(self.history, self.allocator.target())
        return None if np.isnan(lost) else float(lost)

    def effects(self):
        found = estimate(self.allocator.histories[-1].responses)
        sign = self.model.design.outcome.sign
        return self._by_arm(sign * found.values)[0] if found.estimable[0] else None


class Measured(Inspected):
    """Keeps the covariates' model and the responses, even if its rule needs neither."""

    def __init__(self, model, rule, stages):
        super().__init__(model, rule, stages)
        self.allocator = Allocator(model, rule, 1, stages, fit_responses=True)
        self.history = self.allocator.history


def after(spec, rule, history, measured=False):
    """A randomizer built from the whole history at once."""
    return (Measured if measured else Inspected).after(Model(Design(**spec)), Rule(**rule), history)


def stepwise(spec, rule, history, measured=False):
    """The same, built a patient and a response at a time, as a live trial builds it."""
    randomizer = after(spec, rule, [], measured)
    for subject in history:
        randomizer.add(subject)
    size = rule.get("cohort_size", 1)
    for position, subject in reversed(list(enumerate(history))):
        known = {}
        for visit in reversed(subject.responses):
            known[visit] = subject.responses[visit]
            randomizer.add_response(
                replace(subject, responses=known),
                visit,
                in_current_cohort=position // size == len(history) // size,
            )
    return randomizer


def probabilities(randomizer, covariates):
    return list(randomizer.decide(covariates, 0.5).probabilities.values())
