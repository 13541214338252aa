"""Random lives of a blinded trial with kits, held against a model of its own shelves.

The database has a clock of the test's own, so that kits expire as the trial goes on.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from app.trials.audit_trail import verification
from app.trials.trial import reading
from tests.support.client import SEED, ok
from tests.support.clock import set_clock, store_with_clock
from tests.support.serving import serving

ZONES = {"east": "Pacific/Auckland", "west": "America/Los_Angeles", "middle": "UTC"}
ARMS = ["verumab", "shamol", "third"]
PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}
START = datetime(2040, 6, 1, 9, tzinfo=UTC)

ANY = st.integers(0, 1000)
SITES = st.sampled_from(list(ZONES))
BATCHES = st.sampled_from(["B1", "b1", "B2", "B3"])
SHELF_LIVES = st.sampled_from([30, 2, 1, 0, -1])


@dataclass
class Box:
    arm: str
    batch: str | None
    expires: date | None
    site: str | None
    is_on_shelf: bool
    is_withdrawn: bool = False
    holder: "Person | None" = None


@dataclass
class Person:
    id: str
    site: str
    arm: str


class Machine(RuleBasedStateMachine):
    def __init__(self, api, store, seen):
        super().__init__()
        self.api, self.store, self.seen = api, store, seen
        self.boxes, self.people, self.shipments, self.condemned = {}, [], [], set()
        self.zones, self.open_arms = dict(ZONES), list(ARMS)
        self.statuses, self.is_locked = dict.fromkeys([None, *ZONES], "active"), False

    def set_clock(self, moment):
        self.now = moment
        set_clock(self.store, moment)

    def usable(self, site):
        today = self.now.astimezone(ZoneInfo(self.zones[site])).date()
        return {
            code: box
            for code, box in self.boxes.items()
            if box.site == site and box.is_on_shelf and not box.is_withdrawn
            if box.expires is None or box.expires >= today
        }

    def hand_over(self, code, person):
        assert code in self.usable(person.site), self.boxes[code]
        assert self.boxes[code].arm == person.arm
        self.boxes[code].holder, self.boxes[code].is_on_shelf = person, False
        self.seen.add("given")

    def succeeded(self, reply):
        assert reply.status_code in (200, 201, 409, 422), reply.text
        return reply.is_success

    def some(self, index, those):
        return list(those)[index % len(those)]

    @initialize()
    def begin(self):
        self.set_clock(START)
        sites = [{"id": site, "time_zone": zone} for site, zone in ZONES.items()]
        self.seen.add(name := f"kits-{len(self.seen)}")
        self.trial = self.api.trial(
            SEED, id=name, arms=ARMS, blinding="blinded", kits=True, sites=sites
        )
        for site, batch, days in (("east", "B1", 1), ("west", "B2", 1), ("middle", None, None)):
            self.list_kits(site, batch, days)
            self.enrol(site)

    @rule(site=st.none() | SITES, batch=BATCHES | st.none(), days=SHELF_LIVES | st.none())
    def list_kits(self, site, batch, days):
        expires = None if days is None else self.now.date() + timedelta(days)
        new = {f"K{len(self.boxes) + i}": arm for i, arm in enumerate(ARMS * 2)}
        details = {"batch": batch, "expires": expires and str(expires), "site": site}
        body = {"kits": [{"code": code, "arm": arm, **details} for code, arm in new.items()]}
        is_allowed = not self.is_locked and (batch or "").lower() not in self.condemned
        assert self.succeeded(self.trial.supply("/kits", body)) == is_allowed
        for code, arm in new.items() if is_allowed else ():
            self.boxes[code] = Box(arm, batch, expires, site, is_on_shelf=site is not None)

    @precondition(lambda self: not self.is_locked)
    @rule(batch=BATCHES, days=SHELF_LIVES)
    def fill_in(self, batch, days):
        entries = []
        for code, box in self.boxes.items():
            stated = box.batch or batch, box.expires or self.now.date() + timedelta(days)
            entries += [
                {"code": code, "arm": box.arm, "batch": stated[0], "expires": str(stated[1])}
            ]
            if not box.holder:
                box.batch, box.expires = stated
                box.is_withdrawn |= box.batch.lower() in self.condemned
        ok(self.trial.supply("/kits", {"kits": entries}))

    @rule(site=SITES)
    def send(self, site):
        codes = [code for code, box in self.boxes.items() if box.site is None][:6]
        reply = self.trial.supply("/shipments", {"site": site, "codes": codes})
        if codes and self.succeeded(reply):
            self.shipments.append((site, reply.json()["shipment"], set(codes)))
            for code in codes:
                self.boxes[code].site = site

    @precondition(lambda self: self.shipments)
    @rule(index=ANY)
    def receive(self, index):
        site, number, coming = self.some(index, self.shipments)
        if self.succeeded(self.trial.at_site("POST", f"/shipments/{number}/receive", site=site)):
            while coming:
                self.boxes[coming.pop()].is_on_shelf = True

    @rule(site=SITES)
    def enrol(self, site):
        name = f"P{len(self.people)}"
        is_stocked = {box.arm for box in self.usable(site).values()} >= set(self.open_arms)
        is_open = self.statuses[None] == self.statuses[site] == "active"
        reply = self.trial.enrol(name, PATIENT, site)
        assert self.succeeded(reply) == (is_open and is_stocked), reply.text
        if reply.is_success:
            code = reply.json()["kit"]
            assert self.boxes[code].arm in self.open_arms
            self.people.append(Person(name, site, self.boxes[code].arm))
            self.hand_over(code, self.people[-1])
        elif is_open:
            self.seen.add("out of stock")

    @rule(index=ANY, is_replacement=st.booleans())
    def give_further(self, index, is_replacement):
        person = self.some(index, self.people)
        own = [code for code, box in self.boxes.items() if box.holder is person]
        replaces = own[-1] if is_replacement else None
        reply = self.trial.act(person.id, "kits", person.site, replaces=replaces, **WHY)
        if self.succeeded(reply) and reply.status_code == 201:
            self.hand_over(reply.json()["kit"], person)

    @rule(index=ANY)
    def report_damage(self, index):
        code = self.some(index, [code for code, box in self.boxes.items() if box.site])
        box = self.boxes[code]
        site = box.holder.site if box.holder else box.site
        reply = self.trial.at_site("POST", "/damaged-kits", {"kit": code, **WHY}, site)
        assert self.succeeded(reply) or self.is_locked
        if reply.is_success:
            box.is_on_shelf = False
            for *_, coming in self.shipments:
                coming.discard(code)

    @rule(batch=BATCHES, by_code=st.booleans())
    def recall(self, batch, by_code):
        found = {
            c: box for c, box in self.boxes.items() if (box.batch or "").lower() == batch.lower()
        }
        if not found:
            return
        chosen = {"codes": list(found)} if by_code else {"batch": batch}
        reply = ok(self.trial.supply("/kits/withdraw", {**chosen, **WHY}))
        had = {code: box.holder.site for code, box in found.items() if box.holder}
        assert {kit["code"]: kit["site"] for kit in reply["already_given"]} == had
        self.seen.update(["recalled"] if had else [])
        self.condemned.update([] if by_code else [batch.lower()])
        for box in found.values():
            box.is_withdrawn = True

    @rule(index=ANY, site=SITES)
    def transfer(self, index, site):
        person = self.some(index, self.people)
        path = f"/patients/{person.id}/transfer"
        if self.succeeded(self.trial.at_site("POST", path, {"site": site, **WHY}, person.site)):
            person.site = site

    @rule(index=ANY, action=st.sampled_from(["withdraw", "void"]))
    def lose_patient(self, index, action):
        person = self.some(index, self.people)
        self.succeeded(self.trial.act(person.id, action, person.site, **WHY))

    @rule(site=SITES, zone=st.sampled_from(list(ZONES.values())), closes_arm=st.booleans())
    def amend(self, site, zone, closes_arm):
        closed = self.open_arms[2:] if closes_arm else []
        change = {"sites": [{"id": site, "time_zone": zone}], "close_arms": closed, **WHY}
        if self.succeeded(self.trial.as_admin("POST", "/amendments", change)):
            self.zones[site] = zone
            self.open_arms = [arm for arm in self.open_arms if arm not in closed]

    @rule(site=SITES | st.none(), action=st.sampled_from(["resume", "resume", "pause", "close"]))
    def change_status(self, site, action):
        path = f"/sites/{site}/{action}" if site else f"/{action}"
        if self.succeeded(self.trial.as_admin("POST", path, WHY)):
            self.statuses[site] = "active" if action == "resume" else f"{action}d"

    @precondition(lambda self: self.statuses[None] == "closed")
    @rule()
    def lock_or_unlock(self):
        ok(self.trial.as_admin("POST", "/unlock" if self.is_locked else "/lock", WHY))
        self.is_locked = not self.is_locked

    @rule(hours=st.sampled_from([3, 12, 24, 30]), site=SITES)
    def let_time_pass(self, hours, site):
        self.set_clock(self.now + timedelta(hours=hours))
        self.enrol(site)

    def teardown(self):
        if hasattr(self, "trial"):
            with reading(self.store, self.trial.id) as trial:
                assert verification.verify(trial, bytes.fromhex(SEED)).failure is None


@pytest.mark.parametrize(
    "examples",
    [5, pytest.param(50, marks=pytest.mark.long), pytest.param(400, marks=pytest.mark.soak)],
)
def test_only_usable_kits_are_given_and_a_recall_finds_them_all(new_database, data_dir, examples):
    seen = set()
    with store_with_clock(data_dir, new_database()) as store, serving(store) as api:
        options = settings(max_examples=examples, stateful_step_count=40)
        run_state_machine_as_test(lambda: Machine(api, store, seen), settings=options)
    assert seen >= {"given", "out of stock", "recalled"}
