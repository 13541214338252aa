"""Protocols that the API page offers as starting points. The demo runs the first."""

from typing import Any

from fastapi.openapi.models import Example

PARKINSON: dict[str, Any] = {
    "id": "parkinson",
    "title": "Complex care in Parkinson's disease",
    "arms": ["standard_care", "complex_care"],
    "covariates": [
        {"name": "bdi", "type": "continuous", "min": 0, "max": 63, "cuts": [10]},
        {"name": "hoehn_yahr", "type": "continuous", "min": 0, "max": 5, "cuts": [2]},
    ],
    "response": {"name": "pdq8", "better": "lower", "min": 0, "max": 100},
    "rule": {"coin": {"type": "atkinson"}, "target": {"type": "fixed", "ratio": [1, 1]}},
    "sites": [
        {"id": "centre-1", "capacity": 184, "rule": {"coin": {"type": "random"}}},
        {"id": "centre-2", "capacity": 108},
    ],
    "history": "per_site",
    "blinding": "open",
}

DEPRESSION: dict[str, Any] = {
    "id": "depression",
    "title": "Active drug against placebo, favouring the better arm",
    "arms": ["active", "placebo"],
    "covariates": [
        {"name": "hamd17", "type": "continuous", "min": 0, "max": 52},
        {"name": "sleep_disturbed", "type": "categorical", "levels": ["no", "yes"]},
    ],
    "response": {"name": "hamd17_change", "better": "lower", "min": -52, "max": 52},
    "rule": {
        "coin": {"type": "bayes", "gamma": 0.03},
        "target": {"type": "ranked", "proportions": [0.75, 0.25], "floor": 0.1},
    },
    "sites": [{"id": "north"}, {"id": "south"}],
    "history": "pooled",
    "blinding": "blinded",
}

SEPSIS: dict[str, Any] = {
    "id": "sepsis",
    "title": "Death by day 28 in sepsis",
    "arms": ["steroid", "usual_care"],
    "control": "usual_care",
    "covariates": [
        {"name": "age", "type": "continuous", "min": 18, "max": 110, "cuts": [65]},
        {"name": "shock", "type": "categorical", "levels": ["no", "yes"]},
    ],
    "response": {"name": "death", "type": "binary", "levels": ["alive", "dead"], "better": "lower"},
    "rule": {
        "coin": {"type": "minimization", "chance": 0.8},
        "target": {"type": "fixed", "ratio": [2, 1], "keep_ratio": True},
    },
    "sites": [{"id": "north", "capacity": 240}, {"id": "south", "capacity": 160}],
    "history": "pooled",
    "blinding": "open",
}

MIGRAINE: dict[str, Any] = {
    "id": "migraine",
    "title": "Two doses against placebo, double-blind",
    "arms": ["placebo", "low_dose", "high_dose"],
    "covariates": [
        {"name": "age", "type": "continuous", "min": 18, "max": 75, "cuts": [45]},
        {"name": "aura", "type": "categorical", "levels": ["no", "yes"]},
    ],
    "response": {"name": "migraine_days", "better": "lower", "min": 0, "max": 28},
    "rule": {"coin": {"type": "atkinson"}},
    "sites": [
        {"id": "riverside", "name": "Riverside Hospital", "time_zone": "Europe/London"},
        {"id": "harbour", "name": "Harbour Clinic", "time_zone": "Australia/Sydney"},
    ],
    "history": "pooled",
    "blinding": "blinded",
    "capacity": 120,
    "eligibility": [
        {"id": "consent", "text": "Has consent been given?", "expect": True},
        {"id": "pregnant", "text": "Is the patient pregnant?", "expect": False},
    ],
    "patient_ids": {"unique": "trial", "format": "AAA-999"},
    "kits": True,
}

PLATFORM: dict[str, Any] = {
    "id": "platform",
    "title": "A Bayesian platform of treatments for sepsis",
    "arms": ["usual_care", "steroid", "antibody", "vitamin"],
    "optional_arms": ["steroid", "antibody"],
    "covariates": [
        {"name": "age", "type": "continuous", "min": 18, "max": 110}
        | {"cuts": [65], "cut_side": "upper"},
        {"name": "shock", "type": "categorical", "levels": ["no", "yes"]},
    ],
    "response": {"name": "death", "type": "binary", "levels": ["alive", "dead"], "better": "lower"},
    "rule": {
        "coin": {"type": "tracking"},
        "target": {"type": "thompson", "control_share": 0.35, "floor": 0.1, "update_every": 40},
    },
    "sites": [
        {"id": "north", "capacity": 160},
        {"id": "south", "capacity": 140},
        {"id": "island", "capacity": 100, "unavailable_arms": ["antibody"]},
    ],
    "history": "pooled",
    "blinding": "open",
}

SURVIVAL: dict[str, Any] = {
    "id": "survival",
    "title": "Maintenance treatment after chemotherapy for lung cancer",
    "arms": ["placebo", "maintenance"],
    "covariates": [
        {"name": "age", "type": "continuous", "min": 18, "max": 100},
        {"name": "stage", "type": "categorical", "levels": ["III", "IV"]},
    ],
    "response": {"name": "death", "type": "time_to_event", "unit": "months", "better": "higher"},
    "interim": {"spending": "obrien_fleming", "alpha": 0.025, "total": 120},
    "rule": {"coin": {"type": "atkinson"}},
    "sites": [
        {"id": "north", "name": "North Hospital", "capacity": 100},
        {"id": "south", "name": "South Hospital", "capacity": 80},
    ],
    "history": "pooled",
    "blinding": "blinded",
}

PROTOCOLS: dict[str, Example] = {
    "parkinson": {"summary": "Two centres, each with its own method", "value": PARKINSON},
    "depression": {"summary": "Blinded, and steered by the outcomes", "value": DEPRESSION},
    "sepsis": {"summary": "A yes/no outcome, with arms at 2:1", "value": SEPSIS},
    "migraine": {"summary": "Double-blind, with eligibility and kits", "value": MIGRAINE},
    "platform": {"summary": "Four arms, steered by their chances of being best", "value": PLATFORM},
    "survival": {"summary": "A time to death, with interim looks", "value": SURVIVAL},
}
