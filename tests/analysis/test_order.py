"""No result depends on the order of levels, arms, sites or imported rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.analysis.estimates import analyse
from app.engine.model import Model
from app.engine.randomizer import Subject
from app.protocol.protocol import Protocol
from tests.support import designs, offline
from tests.support.client import protocol

ARMS, LEVELS, SITES = ["A", "B", "C"], ["I", "II", "III"], ["east", "north", "south"]
RANKED = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(3)["ranked"]}


def patients(rng, count, response, has_stages):
    """Imported, on ten days. Everyone at level I has the event."""
    for _ in range(count):
        arm, level, site = (str(rng.choice(each)) for each in (ARMS, LEVELS, SITES))
        values = {visit: rng.normal() for visit in response.get("visits", [""])}
        if response is designs.DEATH:
            values = {"": "dead" if level == "I" or rng.random() < 0.3 else "alive"}
        responses = {visit: y for visit, y in values.items() if rng.random() > 0.1}
        subject = Subject({"age": rng.normal(66, 9), "stage": level}, arm, None, responses)
        stage = str(rng.integers(1 + (arm != "C"))) if has_stages else None
        yield offline.member(site, subject, f"2024-01-1{rng.integers(10)}", stage)


def analysed(members, arms=ARMS, levels=LEVELS, sites=SITES, **fields):
    covariates = [designs.AGE, {**designs.STAGE, "levels": levels}]
    sites = [{"id": site} for site in sites]
    document = protocol(arms=arms, control="A", covariates=covariates, sites=sites, **fields)
    parsed = Protocol(**document)
    return analyse(parsed, Model(parsed), members, 0.95, None)


def figures(analysis):
    """By name. B against C may come as C against B, so only what is the same for both is taken."""
    found = {"rho": analysis.rho}
    for part, fit in {"": analysis.pooled, **analysis.sites, **analysis.visits}.items():
        found |= {(part, name): getattr(fit, name) for name in ("df", "sigma")}
        found |= {(part, words): 1 for words in [fit.method, *fit.notes]}
        found |= {(part, "risk", arm): risk for arm, risk in fit.risks.items()}
        for kind in ("differences", "risk_ratios", "odds_ratios"):
            for each in getattr(fit, kind):
                names = ["p_value", "standard_error", "df", "adjusted_p_value"]
                names += ["estimate", "lower", "upper"] if each.versus == "A" else []
                for source in (each, each.model_based):
                    key = part, kind, *sorted([each.arm, each.versus]), source is each
                    found |= {(*key, name): getattr(source, name, None) for name in names}
    return {key: value for key, value in found.items() if value is not None}


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 2**32),
    st.sampled_from([40, 120, 600]),
    st.sampled_from([designs.DEATH, designs.SCORE, designs.VISITS]),
    st.booleans(),
    st.sampled_from([{}, {"terms": [["age", "stage"]]}, {"rule": RANKED}]),
    *map(st.permutations, (ARMS, LEVELS, SITES)),
)
def test_reordering_changes_nothing(seed, count, response, has_stages, fields, arms, levels, sites):
    rng = np.random.default_rng(seed)
    members = list(patients(rng, count, response, has_stages))
    before = figures(analysed(members, response=response, **fields))
    rng.shuffle(members)
    after = figures(analysed(members, arms, levels, sites, response=response, **fields))
    assert after == pytest.approx(before, rel=1e-5, abs=1e-6)


def test_a_first_level_at_which_all_had_the_event_keeps_the_covariates_in(rng):
    members = list(patients(rng, 600, designs.DEATH, False))
    first, last = (
        analysed(members, levels=o, response=designs.DEATH) for o in (LEVELS, LEVELS[::-1])
    )
    assert (first.pooled.method, first.pooled.notes) == ("standardized", [])
    assert figures(first) == pytest.approx(figures(last), abs=1e-8)
