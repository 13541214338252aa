"""Whatever happens to a trial, its cached statistics equal a rebuild, and its record verifies."""

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from app.access.roles import COMMAND_LINE as CALLER
from app.analysis.timeline import Timeline
from app.audit import chain
from app.audit.replay import ReplayedTrial
from app.events.looks import LookMade, figures_now
from app.protocol.protocol import Protocol
from app.trials.audit_trail import verification
from app.trials.imports import service as imports
from app.trials.kits.stock import dispensing
from app.trials.lifecycle import amendments, recovery
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.schemas import Activation, Amendment
from app.trials.patients import cached_statistics, corrections, enrolment, responses, withdrawals
from app.trials.patients.schemas import (
    Correction,
    Enrolment,
    ManualAllocation,
    ResponseRequest,
    WithdrawalRequest,
)
from app.trials.trial import changing, reading
from tests.support import designs
from tests.support.client import SEED, protocol

OBSERVED = {
    "coin": {"type": "atkinson"},
    "target": designs.targets(2)["equal"],
    "information": "observed",
    "cohort_size": 3,
}
# Age again, in other units and rounded, which leaves it on the edge of collinear.
MONTHS = {"name": "months", "type": "continuous", "cuts": [780]}
RULES = st.sampled_from(
    [OBSERVED] * 6 + [*designs.every_rule(2).values(), *designs.later_rules(2).values()]
)
COVARIATES = st.fixed_dictionaries(
    {
        "age": st.integers(180, 1100).map(lambda tenths: tenths / 10),
        "stage": st.sampled_from(["I", "II", "III"]),
    }
).map(lambda values: {**values, "months": round(values["age"] * 12.0001642, 5)})
VISITS, VALUES, ANY = (
    st.sampled_from(designs.VISITS["visits"]),
    st.integers(0, 60),
    st.integers(0, 99),
)


def numbers_of(randomizer):
    parts = (part for h in randomizer.allocator.histories for part in (h.n, *h.arrays))
    return np.concatenate([np.ravel(part) for part in parts])


class Machine(RuleBasedStateMachine):
    def __init__(self, store):
        super().__init__()
        self.store, self.sites, self.patients, self.made = store, ["north", "south"], {}, 0
        # One ledger follows the log as it grows, as a replay does; others read it afresh.
        self.follower, self.followed = ReplayedTrial(), 0

    @initialize(
        first=RULES,
        is_pooled=st.booleans(),
        is_collinear=st.booleans(),
        imported=st.lists(COVARIATES, max_size=4),
        start=st.lists(COVARIATES, max_size=12),
    )
    def activate(self, first, is_pooled, is_collinear, imported, start):
        self.names = ["age", "stage", *["months"] * is_collinear]
        site = [{"name": "site", "type": "categorical"}] * is_pooled
        document = protocol(
            rule=first,
            rehearsal=True,
            response=designs.VISITS,
            interim={"total": 30},
            history="pooled" if is_pooled else "per_site",
            covariates=[designs.AGE, designs.STAGE, *[MONTHS] * is_collinear, *site],
        )
        self.id = lifecycle.create(self.store, CALLER, Protocol(**document)).id
        with changing(self.store, self.id) as locked:
            lifecycle.activate(locked, CALLER, Activation(seed=SEED))
        for i, covariates in enumerate(imported):
            row = {"patient_id": f"I{i}", "arm": "AB"[i % 2], **self.asked(covariates)}
            self.upload(imports.import_allocations, "north", row)
            self.patients["north", f"I{i}"] = set()
        for covariates in start:
            self.enrol(0, covariates, None)

    def asked(self, covariates):
        return {name: covariates[name] for name in self.names}

    def upload(self, run, site, row):
        content = ",".join(row) + "\n" + ",".join(map(str, row.values()))
        run(self.store, CALLER, self.id, site, content.encode())

    def pick(self, index):
        (site, name), visits = list(self.patients.items())[index % len(self.patients)]
        return (self.store, CALLER, self.id, site, name), visits

    @rule(index=ANY, covariates=COVARIATES, arm=st.sampled_from([None, None, "A", "B"]))
    def enrol(self, index, covariates, arm):
        site, self.made = self.sites[index % len(self.sites)], self.made + 1
        fields = {"patient_id": f"P{self.made}", "covariates": self.asked(covariates)}
        if arm:
            request = ManualAllocation(**fields, arm=arm, reason="Outage")
            with changing(self.store, self.id) as locked:
                enrolment.record_manual(locked, CALLER, site, request)
        else:
            with dispensing(self.store, self.id, site) as locked:
                enrolment.enrol(locked, CALLER, site, Enrolment(**fields))
        self.patients[site, fields["patient_id"]] = set()

    @rule(is_final=st.booleans())
    def look(self, is_final):
        with changing(self.store, self.id) as locked:
            state = Timeline(chain.stream(locked.db, self.id)).trial_state
            if not isinstance(found := figures_now(state, is_final), str):
                made = LookMade(look=len(state.looks) + 1, figures=found.model_dump())
                locked.emit(CALLER, made, "A meeting")

    @precondition(lambda self: self.patients)
    @rule(index=ANY, values=st.dictionaries(VISITS, VALUES, min_size=1), retracts=st.booleans())
    def respond_or_correct(self, index, values, retracts):
        who, visits = self.pick(index)
        for visit, value in values.items():
            if visit not in visits:
                with changing(self.store, self.id) as locked:
                    responses.record(
                        locked, CALLER, *who[3:], ResponseRequest(value=value, visit=visit)
                    )
                visits.add(visit)
                continue
            response = {"value": None if retracts else value, "visit": visit}
            corrections.correct(*who, Correction(response=response, reason="Typo"))
            visits -= {visit} if retracts else set()

    @precondition(lambda self: self.patients)
    @rule(index=ANY, covariates=COVARIATES)
    def correct(self, index, covariates):
        who, _ = self.pick(index)
        corrections.correct(*who, Correction(covariates=self.asked(covariates), reason="Typo"))

    @precondition(lambda self: self.patients)
    @rule(index=ANY, is_void=st.booleans())
    def void_or_withdraw(self, index, is_void):
        who, _ = self.pick(index)
        if is_void:
            corrections.void(*who, "Reason")
            del self.patients[who[3:]]
        else:
            with changing(self.store, self.id) as locked:
                withdrawals.withdraw(locked, CALLER, *who[3:], WithdrawalRequest(reason="Reason"))

    @precondition(lambda self: self.patients)
    @rule(index=ANY, visit=VISITS, value=VALUES)
    def import_response(self, index, visit, value):
        (*_, site, name), visits = self.pick(index)
        if visit not in visits:
            self.made += 1  # A value that was once taken back cannot be imported again.
            row = {"patient_id": name, "visit": visit, "value": value + self.made / 1024}
            self.upload(imports.import_responses, site, row)
            visits.add(visit)

    @rule()
    def restore(self):
        with changing(self.store, self.id) as trial:
            recovery.mark_restored(trial, trial.created_at)

    def teardown(self):
        if hasattr(self, "id"):
            with reading(self.store, self.id) as trial:
                assert verification.verify(trial, bytes.fromhex(SEED)).failure is None

    @rule(new=RULES, adds_site=st.booleans())
    def amend(self, new, adds_site):
        added = [f"site-{len(self.sites)}"] * (adds_site and len(self.sites) < 4)
        request = Amendment(rule=new, add_sites=[{"id": s} for s in added], reason="Reason")
        with changing(self.store, self.id) as locked:
            amendments.amend(locked, CALLER, request)
        self.sites += added

    @invariant()
    def the_cache_equals_a_rebuild_from_the_log(self):
        with reading(self.store, self.id) as trial:
            events = chain.read(trial.db, self.id)
            cached = {site: cached_statistics.load(trial, site) for site in self.sites}
        fresh = ReplayedTrial()
        for stored in events:
            stored.event.apply(fresh)
        for stored in events[self.followed :]:
            stored.event.apply(self.follower)
        self.followed = len(events)
        for site, randomizer in cached.items():
            probe = {"age": 61.0, "stage": "II", "months": 732.01002, "site": site}
            for trial_state in (fresh, self.follower):
                rebuilt = trial_state.randomizer(site)
                assert verification.statistics_agree(randomizer.history, rebuilt.history)
                if "months" not in self.names:
                    np.testing.assert_allclose(
                        *(numbers_of(each) for each in (randomizer, rebuilt)),
                        rtol=1e-8,
                        atol=1e-8,
                    )
                expected = pytest.approx(designs.probabilities(rebuilt, probe), abs=1e-8)
                assert designs.probabilities(randomizer, probe) == expected


@pytest.mark.parametrize(
    "examples",
    [4, pytest.param(25, marks=pytest.mark.long), pytest.param(300, marks=pytest.mark.soak)],
)
def test_the_cache_equals_a_rebuild_from_the_log(store, examples):
    options = settings(max_examples=examples, stateful_step_count=30)
    run_state_machine_as_test(lambda: Machine(store), settings=options)
