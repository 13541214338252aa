"""Monitoring flags at most 5% of honest trials, and most of those that were rigged.

The trials are synthetic. Every page and report shows `Reruns.flags`, and flags nothing else.
"""

import numpy as np
import pytest

from app.analysis.expected_ranges import Reruns, expected
from app.analysis.timeline import Timeline
from app.audit.replay import ReplayedTrial
from app.events.event import StoredEvent, read_event, serialize
from tests.support import designs
from tests.support.client import protocol
from tests.support.histories import sketch

BLOCKS = {"coin": {"type": "blocks", "sizes": [4], "strata": []}}
MINIMIZED = {"coin": {"type": "minimization", "p": 0.8}}
RANKED = {"coin": {"type": "atkinson"}, "target": designs.targets(2)["ranked"], "run_in": 4}


def simulate(rng, sites, each, slips=0.0, rigged=(), **fields):
    """A share `slips` of patients are voided, and as many have their age corrected, a while later.

    A site in `rigged` sends an old patient when it foresees A, and a young one for B.
    """
    state, events = ReplayedTrial(), []

    def append(kind, **data):
        content = sketch(kind, data, len(events) + 1)
        read_event(content, "").apply(state)
        events.append(StoredEvent(len(events) + 1, "", serialize(content)))

    document = protocol(sites=[{"id": f"s{i}"} for i in range(sites)], **fields)
    append("trial_activated", protocol=document, protocol_version=1, seed_hash="")
    enrolled = []
    for i in range(sites * each):
        site, covariates, draw = f"s{i % sites}", designs.patient(rng), rng.random()
        decision = state.randomizer(site).decide(covariates, draw)
        if site in rigged:
            covariates["age"] += 30 * (decision.probabilities["A"] - 0.5)
        who = {"site": site, "patient_id": f"P{i}", "sequence": i}
        made = {"covariates": covariates, "protocol_version": 1, **decision.recorded}
        append("patient_allocated", **who, **made)
        if state.protocol.is_adaptive:
            append("response_recorded", **who, value=rng.normal(0.3 * (decision.arm == "A")))
        enrolled.append(who)
        if i >= 5 and (slip := rng.random()) < 2 * slips:
            if slip < slips:
                append("patient_voided", **enrolled[-6])
            else:
                append("covariates_corrected", **enrolled[-6], after={"age": rng.normal(66, 9)})
    return Timeline(events)


def test_only_the_site_that_chose_its_patients_is_flagged():
    rule = {"coin": {"type": "blocks", "sizes": [2], "strata": []}}
    found = expected(simulate(np.random.default_rng(1), 3, 50, rigged=["s1"], rule=rule), 2)
    assert found.overall[-1].flagged_sites == ["s1"]
    assert [found.sites[f"s{i}"][-1].flagged for i in range(3)] == [[], ["loss"], []]


@pytest.mark.parametrize("most_rebuilt", [10**6, -(10**6)])
def test_honest_voids_raise_no_flag_under_blocks(monkeypatch, most_rebuilt):
    """Had the void never come, the blocks would have kept the arms within two of each other."""
    monkeypatch.setattr("app.analysis.expected_ranges._MOST_REBUILT", most_rebuilt)
    rng, unequal = np.random.default_rng(2), 0
    for _ in range(6):
        reruns = Reruns(simulate(rng, 1, 40, slips=0.25, rule=BLOCKS))
        counts = reruns.groups.overall.summary(1).counts
        unequal += abs(counts["A"] - counts["B"]) > 2
        assert reruns.flags == {}
    assert unequal


HONEST = {
    "one site of 40, atkinson": (1, 40, {}),
    "four sites of 12, atkinson": (4, 12, {}),
    "four sites of 12, blocks, with slips": (4, 12, {"rule": BLOCKS, "slips": 0.05}),
    "four sites of 12, pooled, ranked": (4, 12, {"rule": RANKED, "history": "pooled"}),
    "thirty sites of 3, blocks": (30, 3, {"rule": BLOCKS}),
    "thirty sites of 10, pooled, minimization": (30, 10, {"rule": MINIMIZED, "history": "pooled"}),
}
RIGGED = {
    "one site of 100": (1, 100, ["s0"]),
    "one of four sites of 100": (4, 100, ["s0"]),
    "thirty sites of 4": (30, 4, [f"s{i}" for i in range(30)]),
}


def share_flagged(name, trials, *shape, **fields):
    rng = np.random.default_rng(20)
    rate = np.mean([bool(Reruns(simulate(rng, *shape, **fields)).flags) for _ in range(trials)])
    print(f"\n{name}: {rate:.1%} of {trials:,} trials have a flag")
    return rate


@pytest.mark.long
@pytest.mark.parametrize("name", HONEST)
def test_at_most_one_honest_trial_in_twenty_is_flagged(name):
    sites, each, fields = HONEST[name]
    assert share_flagged(name, 1000, sites, each, **fields) <= 0.05


@pytest.mark.long
def test_so_it_is_when_the_reruns_are_told_of_no_slip(monkeypatch):
    monkeypatch.setattr("app.analysis.expected_ranges._MOST_REBUILT", -(10**6))
    assert share_flagged("four sites of 12, atkinson, slips untold", 1000, 4, 12, 0.05) <= 0.05


@pytest.mark.long
@pytest.mark.parametrize("name", RIGGED)
def test_a_trial_whose_sites_choose_their_patients_is_flagged(name):
    sites, each, rigged = RIGGED[name]
    assert share_flagged(name, 50, sites, each, rigged=rigged, rule=BLOCKS) >= 0.8
