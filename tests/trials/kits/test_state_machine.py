"""Random lives of a blinded trial with kits, held against a model of where each kit is.

The database has a clock of the test's own, so that kits expire and visits fall due.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from app.trials.audit_trail import verification
from app.trials.kits import repository
from app.trials.trial import reading
from tests.support.client import SEED, ok
from tests.support.clock import set_clock, store_with_clock
from tests.support.serving import serving

ZONES = {"east": "Pacific/Auckland", "west": "America/Los_Angeles", "middle": "UTC"}
ARMS = ["verumab", "shamol", "third"]
PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}
CAPPED = {"covariate": "stage", "level": "III"}
START = datetime(2040, 6, 1, 9, tzinfo=UTC)
# Each visit's day and kits. Its window is a day on either side.
VISITS = {"start": (0, {"small": 1}), "v1": (1, {"small": 1, "large": 1}), "v2": (4, {"large": 2})}
SUPPLY = {
    "min_shelf_days": 2,
    "reserve": 1,
    "kit_types": ["small", "large"],
    "schedule": [{"visit": v, "day": d, "window": 1, "kits": k} for v, (d, k) in VISITS.items()],
    "resupply": {"trigger": 1, "target": 2, "shipping_days": 1},
}
SPENT, HANDED_IN = {"damaged", "set_aside", "returned"}, {"returned", "collected", "destroyed"}
MOVES = {
    *("list", "fill in", "send", "move", "resupply", "receive", "receive in part", "cancel"),
    *("lost", "enrol", "visit", "visit again", "visit outside the schedule", "further", "replace"),
    *("hand over", "hand over instead", "hand over another's", "outage", "outage with another's"),
    *("damage", "return", "collect", "destroy", "destroy at site", "withdraw", "quarantine"),
    *("release", "release a site", "quarantine at site", "release at site", "extend", "recalled"),
    *("stop", "resume", "transfer", "patient leaves", "amend", "close enrolment", "lock", "unlock"),
    *("out of stock", "no kit for a visit", "refused for a stop", "refused for a closed site"),
    *("enrol without an arm", "refused for a cap", "reinstate"),
    "release allocations",
}

ANY, FLAG = st.integers(0, 1000), st.booleans()
SITES = st.sampled_from(list(ZONES))
BATCHES = st.sampled_from(["B1", "b1", "B2", "B3"])
SHELF_LIVES = st.sampled_from([60, 6, 3, 2, 1, 0, -1])


@dataclass
class Person:
    id: str
    site: str
    arm: str
    allocated_at: datetime
    kits: list = field(default_factory=list)
    visits: dict = field(default_factory=dict)  # The kits of each, or None if recorded by hand
    status: str = "enrolled"
    is_capped: bool = False

    def __post_init__(self):
        self.first_site = self.site


@dataclass
class Box:
    arm: str
    kit_type: str | None
    batch: str | None
    expires: date | None
    site: str | None
    status: str
    holds: set  # Of withdrawn, quarantined and storage_in_doubt
    shipment: int | None = None
    holder: Person | None = None
    origin: str | None = None  # A site that it is booked out of
    held_by: str | None = None  # The site that last put it in quarantine

    def hold_at(self, site):
        if "storage_in_doubt" not in self.holds:
            self.holds.add("storage_in_doubt")
            self.held_by = site

    def is_fit(self, until):
        return not self.holds and (self.expires is None or self.expires >= until)

    def is_of(self, batch):
        return (self.batch or "").lower() == batch.lower()

    @property
    def site_in_charge(self):
        return self.holder.site if self.holder else self.site


class Machine(RuleBasedStateMachine):
    """Kits are picked by the system's own randomness, so no rule has a precondition on them."""

    def __init__(self, api, store, seen):
        super().__init__()
        self.api, self.store, self.seen = api, store, seen
        self.boxes, self.people, self.shipments, self.batch_holds = {}, [], {}, set()
        self.zones, self.open_arms, self.stops = dict(ZONES), list(ARMS), set()
        self.statuses, self.is_locked = dict.fromkeys([None, *ZONES], "active"), False
        self.without_third, self.cap = set(), 1  # The sites that lack it; and the cap on stage III
        self.is_released = False

    def set_clock(self, moment):
        self.now = moment
        set_clock(self.store, moment)

    def day_at(self, site, moment=None):
        return (moment or self.now).astimezone(ZoneInfo(self.zones[site])).date()

    def must_last_until(self, site, allocated_at=None, visits=()):
        today = self.day_at(site)
        if not self.has_supply:
            return today
        latest = max((VISITS[visit][0] for visit in visits), default=0)
        began = self.day_at(site, allocated_at)
        closings = [began + timedelta(day + 1) for day, _ in VISITS.values() if day > latest]
        return max([today + timedelta(2), *[day for day in closings if day >= today][:1]])

    def usable(self, site, until):
        """Counted by arm and type."""
        there = map(self.boxes.get, self.codes("at_site", site=site))
        return Counter((box.arm, box.kit_type) for box in there if box.is_fit(until))

    def codes(self, *statuses, **details):
        return [
            code
            for code, box in self.boxes.items()
            if box.status in statuses or not statuses
            if all(getattr(box, name) == value for name, value in details.items())
        ]

    def some(self, index, those):
        return list(those)[index % len(those)]

    def some_kit(self, index, likely):
        """Now and then any kit at all, to see it refused."""
        code = self.some(index, likely if likely and index % 5 != 4 else self.boxes)
        return code, self.boxes[code]

    def did(self, move, reply, is_allowed=None):
        assert reply.status_code in (200, 201, 404, 409, 422), reply.text
        assert is_allowed is None or reply.is_success == bool(is_allowed), (move, reply.text)
        self.seen[move] += reply.is_success
        return reply.is_success

    def is_stopped(self, site, *arms):
        return bool(self.stops & {None, site, *arms})

    def holds_on(self, batch):
        return {hold for hold, held in self.batch_holds if held == (batch or "").lower()}

    def put_with(self, person, code):
        self.boxes[code].holder, self.boxes[code].status = person, "given"
        person.kits.append(code)

    def named_for(self, person, code, until):
        box = self.boxes[code]
        assert (box.status, box.site, box.arm) == ("at_site", person.site, person.arm), box
        assert box.is_fit(until), box
        assert not self.is_stopped(person.site, person.arm)
        assert person.status == "enrolled"
        self.put_with(person, code)

    @initialize(is_plain=st.sampled_from([False, False, False, True]))
    def begin(self, is_plain):
        self.set_clock(START)
        self.has_supply = not is_plain
        self.types = SUPPLY["kit_types"] if self.has_supply else [None]
        self.seen["trials"] += 1
        self.trial = self.api.trial(
            SEED,
            id=f"kits-{self.seen['trials']}",
            arms=ARMS,
            optional_arms=["third"],
            caps=[{**CAPPED, "most": self.cap}],
            blinding="blinded",
            kits=True,
            sites=[{"id": site, "time_zone": zone} for site, zone in ZONES.items()],
            **({"supply": SUPPLY} if self.has_supply else {}),
        )
        for site, batch, days in (("east", "B1", 4), ("west", "B2", 6), ("middle", None, None)):
            self.list_kits(site, batch, days)
            self.enrol(site)
        self.list_kits(None, "B3", 60)
        self.send("east", None, by_code=True)

    @invariant()
    def every_kit_is_in_the_one_place_that_the_model_has(self):
        with reading(self.store, self.trial.id) as trial:
            stored = repository.listed(trial)
        assert len(stored) == len(self.boxes)
        for kit in stored:
            box, flags = self.boxes[kit.code], ("withdrawn", "quarantined", "storage_in_doubt")
            assert (kit.status, kit.site_id, kit.expires) == (box.status, box.site, box.expires)
            assert {flag for flag in flags if getattr(kit, flag)} == box.holds, kit
            assert (kit.holder is None) == (box.holder is None), kit

    # The supplier's list

    @rule(site=st.none() | SITES, batch=BATCHES | st.none(), days=SHELF_LIVES | st.none())
    def list_kits(self, site, batch, days):
        expires = None if days is None else self.now.date() + timedelta(days)
        kinds = [(arm, kit_type) for kit_type in self.types * 3 for arm in ARMS]
        new = {f"K{len(self.boxes) + i}": kind for i, kind in enumerate(kinds)}
        details = {"batch": batch, "expires": expires and str(expires), "site": site}
        body = [{"code": c, "arm": arm, "kit_type": t, **details} for c, (arm, t) in new.items()]
        is_allowed = not self.is_locked and "withdrawn" not in self.holds_on(batch)
        if self.did("list", self.trial.supply("/kits", {"kits": body}), is_allowed):
            place = site, "at_site" if site else "in_depot"
            for code, kind in new.items():
                self.boxes[code] = Box(*kind, batch, expires, *place, self.holds_on(batch))

    @rule(batch=BATCHES, days=SHELF_LIVES)
    def fill_in(self, batch, days):
        if self.is_locked:
            return
        entries = []
        for code, box in self.boxes.items():
            stated = box.batch or batch, box.expires or self.now.date() + timedelta(days)
            entries += [
                {"code": code, "arm": box.arm, "batch": stated[0], "expires": str(stated[1])}
            ]
            if not box.holder and stated != (box.batch, box.expires):
                box.holds |= self.holds_on(stated[0]) - ({"quarantined"} if box.batch else set())
                box.batch, box.expires = stated
        self.did("fill in", self.trial.supply("/kits", {"kits": entries}), True)

    def chosen(self, batch, by_code):
        codes = [code for code, box in self.boxes.items() if box.is_of(batch)]
        return codes, {"codes": codes, **WHY} if by_code else {"batch": batch, **WHY}

    @rule(batch=BATCHES, by_code=FLAG, move=st.sampled_from(["quarantine", "withdraw"]))
    def recall(self, batch, by_code, move):
        codes, body = self.chosen(batch, by_code)
        if self.did(move, reply := self.trial.supply(f"/kits/{move}", body), bool(codes)):
            had = {c: self.boxes[c].holder.site for c in codes if self.boxes[c].holder}
            assert {kit["code"]: kit["site"] for kit in reply.json()["already_given"]} == had
            self.seen["recalled"] += len(had)
            hold = "withdrawn" if move == "withdraw" else "quarantined"
            self.batch_holds.update([] if by_code else [(hold, batch.lower())])
            for code in codes:
                self.boxes[code].holds.add(hold)

    def held_by(self, site):
        near = self.codes(site=site) + self.codes("in_transit", origin=site)
        return [c for c in near if (self.boxes[c].held_by or self.boxes[c].site) == site]

    @rule(index=ANY, by=st.sampled_from(["batch", "codes", "site"]))
    def release(self, index, by):
        hold = "storage_in_doubt" if by == "site" else "quarantined"
        _, box = self.some_kit(index, [c for c, box in self.boxes.items() if hold in box.holds])
        codes, body = self.chosen(box.batch or "B1", by == "codes")
        if by == "site":
            codes, body = self.held_by(box.site or "east"), {"site": box.site or "east", **WHY}
        reply = self.trial.supply("/kits/release", body)
        if reply.is_success:
            self.batch_holds.discard((hold, body.get("batch", "").lower()))
            lifted = {hold, "storage_in_doubt"} if by == "codes" else {hold}
            freed = [self.boxes[code] for code in codes if self.boxes[code].holds & lifted]
            assert reply.json()["count"] == len(freed)
            for box in freed:
                box.holds -= lifted
            self.seen["release a site" if by == "site" else "release"] += len(freed)
        else:
            assert (reply.status_code, True) in ((409, self.is_locked), (422, not codes))

    @rule(batch=BATCHES, by_code=FLAG, days=st.sampled_from([90, 7, 3]))
    def extend(self, batch, by_code, days):
        (codes, body), day = self.chosen(batch, by_code), self.now.date() + timedelta(days)
        dated = [self.boxes[code] for code in codes if self.boxes[code].expires]
        is_allowed = bool(codes) and all(box.expires <= day for box in dated)
        reply = self.trial.supply("/kits/extend", {**body, "expires": str(day)})
        if self.did("extend", reply, None if self.is_locked else is_allowed):
            for box in dated:
                box.expires = day

    # Shipments

    def shipped(self, shipment, origin):
        site = shipment["site"]
        assert self.statuses[site] != "closed"
        assert shipment["shipment"] == len(self.shipments) + 1
        self.shipments[shipment["shipment"]] = site, origin
        for box in map(self.boxes.get, shipment["codes"]):
            assert (box.site, box.status) == (origin, "at_site" if origin else "in_depot")
            assert box.is_fit(self.must_last_until(site))
            box.site, box.status, box.shipment = site, "in_transit", shipment["shipment"]
            box.origin = origin

    @rule(site=SITES, origin=st.none() | SITES, by_code=FLAG)
    def send(self, site, origin, by_code):
        codes = self.codes("at_site", "in_depot", site=origin)[:3]
        body = {"site": site, "origin": origin, "request_id": f"box {len(self.shipments)}"}
        body |= {"codes": codes} if by_code else {"about": 3}
        if self.did("move" if origin else "send", reply := self.trial.supply("/shipments", body)):
            self.shipped(reply.json(), origin)
            assert ok(self.trial.supply("/shipments", body)) == reply.json()
        self.seen["refused for a closed site"] += "is closed" in reply.text

    @rule()
    def approve_proposals(self):
        reply = self.trial.supply("/resupply", {})
        if self.did("approve", reply, None if self.is_locked else self.has_supply):
            for shipment in reply.json()["items"]:
                self.shipped(shipment, None)
                self.seen["resupply"] += 1

    def some_shipment(self, index):
        coming = sorted({self.boxes[code].shipment for code in self.codes("in_transit")})
        number = self.some(index, coming if coming and index % 5 != 4 else self.shipments)
        return number, self.codes("in_transit", shipment=number)

    @rule(index=ANY, is_part=FLAG, quarantine=FLAG)
    def receive(self, index, is_part, quarantine):
        number, coming = self.some_shipment(index)
        missing, site = coming[:is_part], self.shipments[number][0]
        body = {"missing": missing, "quarantine": quarantine}
        reply = self.trial.at_site("POST", f"/shipments/{number}/receive", body, site)
        move = "receive in part" if missing else "receive"
        if self.did(move, reply, not self.is_locked if coming[is_part:] else None):
            for box in map(self.boxes.get, coming[is_part:]):
                box.status, box.origin = "at_site", None
            for code in self.codes("at_site", "given", site=site, shipment=number):
                if quarantine:
                    self.boxes[code].hold_at(site)

    @rule(index=ANY, move=st.sampled_from(["cancel", "lost"]))
    def end_shipment(self, index, move):
        number, coming = self.some_shipment(index)
        reply, origin = (
            self.trial.supply(f"/shipments/{number}/{move}", WHY),
            self.shipments[number][1],
        )
        if self.did(move, reply, not self.is_locked if coming else None):
            for box in map(self.boxes.get, coming):
                box.status = "lost" if move == "lost" else "at_site" if origin else "in_depot"
                if move == "cancel":
                    box.site, box.origin, box.shipment = origin, None, None

    @rule(index=ANY)
    def collect(self, index):
        likely = self.codes("lost", *SPENT) or self.codes("at_site")
        code, box = self.some_kit(index, likely)
        reply = self.trial.supply("/kits/collect", {"codes": [code], **WHY})
        is_there = box.status in ("at_site", "lost", *SPENT)
        is_done = box.status in ("in_depot", "collected")
        if self.did("collect", reply, is_done or (is_there and not self.is_locked)) and is_there:
            if box.status in SPENT:
                box.status = "collected"
            else:
                box.status, box.site, box.origin, box.shipment = "in_depot", None, box.site, None
                box.holds.add("storage_in_doubt")

    @rule(index=ANY, at_site=FLAG)
    def destroy(self, index, at_site):
        there = ("at_site", *SPENT) if at_site else ("in_depot", "collected")
        code, box = self.some_kit(
            index, self.codes(*set(there) - {"at_site", "in_depot"}) or self.codes(*there)
        )
        body = {"codes": [code], **WHY}
        if at_site:
            reply = self.trial.at_site("POST", "/destroyed-kits", body, box.site_in_charge)
        else:
            reply = self.trial.supply("/kits/destroy", body)
        is_allowed = (
            None if box.status == "destroyed" else box.status in there and not self.is_locked
        )
        if self.did("destroy at site" if at_site else "destroy", reply, is_allowed):
            box.status = "destroyed"

    # At a site

    @rule(site=SITES, by_code=FLAG, is_release=FLAG)
    def quarantine_at_site(self, site, by_code, is_release):
        if is_release:
            held = [box for box in self.boxes.values() if "storage_in_doubt" in box.holds]
            site = next((box.site for box in held if box.site), site)
        codes = self.codes(site=site) if is_release else self.codes("at_site", "given", site=site)
        named, move = codes[:2] if by_code else [], "release" if is_release else "quarantine"
        whole = self.held_by(site) if is_release else codes + self.codes("in_transit", origin=site)
        codes = named or whole
        body = {"codes": named, **WHY}
        reply = self.trial.at_site("POST", f"/kits/{move}", body, site)
        if self.did(f"{move} at site", reply, None if is_release and self.is_locked else True):
            for box in map(self.boxes.get, codes):
                if is_release:
                    box.holds.discard("storage_in_doubt")
                else:
                    box.hold_at(site)
        self.dispense_to_first(lambda person: person.site == site)

    @rule(index=ANY)
    def report_damage(self, index):
        code, box = self.some_kit(index, self.codes("at_site", "in_transit", "given"))
        reply = self.trial.at_site(
            "POST", "/damaged-kits", {"kit": code, **WHY}, box.site_in_charge
        )
        is_allowed = box.site is not None and box.status not in HANDED_IN and not self.is_locked
        if self.did("damage", reply, is_allowed or box.status == "damaged"):
            box.status = "damaged"

    @rule(index=ANY)
    def record_return(self, index):
        code, box = self.some_kit(index, self.codes("given", "replaced"))
        body = {"kit": code, "units_left": 2}
        reply = self.trial.at_site("POST", "/returned-kits", body, box.site_in_charge)
        is_new = box.status not in HANDED_IN
        is_allowed = not self.is_locked if is_new else None
        if self.did("return", reply, is_allowed if box.holder else False):
            box.status = "returned" if is_new else box.status

    # Patients

    @rule(site=SITES, lacks_third=FLAG, is_capped=FLAG)
    def enrol(self, site, lacks_third=False, is_capped=False):
        name, until = f"P{len(self.people)}", self.must_last_until(site)
        usable, is_lacking = self.usable(site, until), lacks_third or site in self.without_third
        arms = self.open_arms[:2] if is_lacking else self.open_arms
        is_stocked = all(usable[arm, self.types[0]] > self.has_supply for arm in arms)
        is_open = self.statuses[None] == self.statuses[site] == "active"
        is_open &= not self.is_stopped(site, *arms)
        has_room = not is_capped or self.at_cap() < self.cap
        body = {"patient_id": name, "covariates": PATIENT | ({"stage": "III"} if is_capped else {})}
        body["unavailable_arms"] = ["third"] if lacks_third else []
        reply = self.trial.at_site("POST", "/patients", body, site)
        move = "enrol" if arms == self.open_arms else "enrol without an arm"
        if self.did(move, reply, is_open and has_room and is_stocked):
            box = self.boxes[code := reply.json()["kit"]]
            assert box.arm in arms
            assert box.kit_type == self.types[0]
            self.people.append(Person(name, site, box.arm, self.now, is_capped=is_capped))
            self.named_for(self.people[-1], code, until)
        self.seen["out of stock"] += is_open and has_room and not is_stocked
        self.seen["refused for a cap"] += is_open and not has_room

    def at_cap(self):
        return sum(person.is_capped and person.status != "void" for person in self.people)

    @rule(index=ANY, visit=st.sampled_from(["v1", "v2"]), has_reason=FLAG)
    def dispense(self, index, visit, has_reason):
        person, (day, kits) = self.some(index, self.people), VISITS[visit]
        reply = self.trial.act(
            person.id, "kits", person.site, visit=visit, **WHY if has_reason else {}
        )
        if visit in person.visits or not self.has_supply:
            if self.did(
                "visit again",
                reply,
                person.visits.get(visit) is not None and person.status != "void",
            ):
                assert (reply.status_code, reply.json()["kits"]) == (200, person.visits[visit])
            return
        days = self.day_at(person.site) - self.day_at(person.site, person.allocated_at)
        is_due = abs(days.days - day) <= 1 and "v2" not in person.visits
        until = self.must_last_until(person.site, person.allocated_at, [*person.visits, visit])
        usable, is_stopped = (
            self.usable(person.site, until),
            self.is_stopped(person.site, person.arm),
        )
        is_stocked = all(usable[person.arm, kit_type] >= n for kit_type, n in kits.items())
        may_have = person.status == "enrolled" and not self.is_locked and (is_due or has_reason)
        move = "visit" if is_due else "visit outside the schedule"
        if self.did(move, reply, may_have and is_stocked and not is_stopped):
            person.visits[visit] = reply.json()["kits"]
            assert reply.json().get("outside_schedule", False) != is_due
            assert Counter(self.boxes[code].kit_type for code in person.visits[visit]) == kits
            for code in person.visits[visit]:
                self.named_for(person, code, until)
            self.dispense(index, visit, has_reason=False)
        self.seen["no kit for a visit"] += may_have and not is_stocked and not is_stopped
        self.seen["refused for a stop"] += may_have and is_stocked and is_stopped

    def dispense_to_first(self, is_affected):
        for index in [i for i, person in enumerate(self.people) if is_affected(person)][:1]:
            visit = "v2" if "v1" in self.people[index].visits else "v1"
            self.dispense(index, visit, has_reason=True)

    @rule(index=ANY, is_replacement=FLAG)
    def give_further(self, index, is_replacement):
        person = self.some(index, self.people)
        old = self.boxes[person.kits[-1]]
        body = {"replaces": person.kits[-1]} if is_replacement else {"kit_type": old.kit_type}
        reply = self.trial.act(person.id, "kits", person.site, **body, **WHY)
        self.did("replace" if is_replacement else "further", reply)
        self.seen["refused for a stop"] += "Dosing is stopped" in reply.text
        if reply.status_code == 201:
            until = self.must_last_until(person.site, person.allocated_at, person.visits)
            self.named_for(person, reply.json()["kit"], until)
            assert self.boxes[reply.json()["kit"]].kit_type == old.kit_type
            if is_replacement and old.holder is person and old.status == "given":
                old.status = "replaced"

    @rule(index=ANY, is_given=FLAG, is_instead=FLAG, visit=st.sampled_from([None, "v1"]))
    def hand_over(self, index, is_given, is_instead, visit):
        person, visit = self.some(index, self.people), visit if self.has_supply else None
        likely = self.codes("given" if is_given else "at_site", site=person.site)
        code, box = self.some_kit(index // 3, likely)
        named = person.kits[-1] if is_instead and person.kits[-1] != code else None
        body = {"kit": code, "instead_of": named, "visit": visit, **WHY}
        reply = self.trial.act(person.id, "handed-over", person.site, **body)
        sites = {person.site, person.first_site}
        is_allowed = bool(sites & {box.site, box.origin}) and person.status != "void"
        self.did("asked", reply, None if self.is_locked else is_allowed)
        if reply.status_code == 201:
            self.seen["hand over instead" if named else "hand over"] += 1
            self.seen["hand over another's"] += box.holder not in (None, person)
            if named and (old := self.boxes[named]).holder is person:
                old.holder = None
                old.status = "set_aside" if old.status in ("given", "replaced") else old.status
            if box.origin in sites:
                box.site, box.shipment = box.origin, None
            status, box.origin = box.status, None
            self.put_with(person, code)
            box.status = status if status in HANDED_IN else "given"
            if visit:
                person.visits.setdefault(visit, None)

    @rule(index=ANY, site=SITES, is_given=FLAG)
    def record_outage_kit(self, index, site, is_given):
        code, box = self.some_kit(index, self.codes("given" if is_given else "at_site", site=site))
        name = f"P{len(self.people)}"
        body = {"patient_id": name, "covariates": PATIENT, "kit": code, **WHY}
        is_allowed = box.site == site and box.status not in HANDED_IN
        is_allowed &= "closed" not in (self.statuses[None], self.statuses[site])
        reply = self.trial.at_site("POST", "/manual-allocations", body, site)
        is_in_doubt = is_allowed and "recorded by hand for another" in reply.text and box.holder
        move = "outage with another's" if box.holder else "outage"
        if self.did(move, reply, is_allowed and not is_in_doubt):
            self.people.append(Person(name, site, box.arm, self.now))
            self.put_with(self.people[-1], code)

    @rule(index=ANY, site=SITES, answer=st.sampled_from([None, "accept", "decline"]))
    def transfer(self, index, site, answer):
        person = self.some(index, self.people)
        path = f"/patients/{person.id}/{'offer-transfer' if answer else 'transfer'}"
        reply = self.trial.at_site("POST", path, {"site": site, **WHY}, person.site)
        if answer and reply.is_success:
            reply = self.trial.at_site(
                "POST", f"/transfers/{reply.json()['id']}/{answer}", WHY, site
            )
        if self.did("asked" if answer == "decline" else "transfer", reply) and answer != "decline":
            person.site = site

    @rule(
        index=ANY,
        action=st.sampled_from(["withdraw", "void"]),
        scope=st.sampled_from([None, "treatment", "follow_up", "data"]),
        comes_back=FLAG,
    )
    def lose_patient(self, index, action, scope, comes_back):
        person = self.some(index, self.people)
        body = {"scope": scope, **WHY} if action == "withdraw" else WHY
        if self.did("patient leaves", self.trial.act(person.id, action, person.site, **body)):
            person.status = action
        if comes_back and person.status != "enrolled":
            reply = self.trial.act(person.id, "reinstate", person.site, **WHY)
            if self.did("reinstate", reply, person.status == "withdraw" and not self.is_locked):
                person.status = "enrolled"

    # The admin

    @rule(what=st.sampled_from([None, *ARMS, *ZONES]), is_stop=FLAG)
    def change_dosing(self, what, is_stop):
        if not is_stop and self.stops:
            what = min(self.stops, key=str)
        body = {"arms": [what]} if what in ARMS else {"site": what}
        move, is_new = "stop" if is_stop else "resume", (what in self.stops) != is_stop
        reply = self.trial.as_admin("POST", f"/dosing/{move}", {**body, **WHY})
        if self.did(move if is_new else "asked", reply, not (is_new and self.is_locked)):
            (self.stops.add if is_stop else self.stops.discard)(what)
        self.dispense_to_first(lambda person: what in (None, person.arm, person.site))

    @rule(site=SITES, zone=st.sampled_from(list(ZONES.values())), closes_arm=FLAG, lacks=FLAG)
    def amend(self, site, zone, closes_arm, lacks):
        closed = self.open_arms[2:] if closes_arm else []
        own = {"id": site, "time_zone": zone, "unavailable_arms": ["third"] if lacks else []}
        caps = [{**CAPPED, "most": self.at_cap() + 1}]
        change = {"sites": [own], "close_arms": closed, "caps": caps, **WHY}
        if self.did("amend", self.trial.as_admin("POST", "/amendments", change)):
            self.zones[site], self.cap = zone, caps[0]["most"]
            (self.without_third.add if lacks else self.without_third.discard)(site)
            self.open_arms = [arm for arm in self.open_arms if arm not in closed]

    @rule(site=SITES | st.none(), action=st.sampled_from(["close", "resume", "pause"]))
    def change_status(self, site, action):
        path = f"/sites/{site}/{action}" if site else f"/{action}"
        if self.did(f"{action} enrolment", self.trial.as_admin("POST", path, WHY)):
            self.statuses[site] = "active" if action == "resume" else f"{action}d"
            if site and action == "close":
                self.send(site, None, by_code=True)

    @rule()
    def lock_or_unlock(self):
        move = "unlock" if self.is_locked else "lock"
        reply = self.trial.as_admin("POST", f"/{move}", WHY)
        self.is_locked ^= self.did(move, reply, self.statuses[None] == "closed")

    @rule(site=SITES, locks_first=FLAG)
    def release_allocations(self, site, locks_first):
        """From then on, whatever else happens, a site has the arms of just those in its care."""
        if locks_first and self.statuses[None] == "closed" and not self.is_locked:
            self.lock_or_unlock()
        reply = self.trial.as_admin("POST", "/release-allocations", WHY)
        is_allowed = self.is_locked or self.is_released
        self.is_released = self.did("release allocations", reply, is_allowed)
        listed = ok(self.trial.at_site("GET", "/arms", site=site))["items"]
        own = {p.id: p.arm for p in self.people if p.site == site and self.is_released}
        assert {each["patient_id"]: each["arm"] for each in listed} == own

    @rule(index=ANY)
    def unblind_by_kit(self, index):
        """In any state, the role safety gets from a kit, loosely typed, to its patient's arm."""
        code, box = self.some_kit(index, self.codes("given"))
        typed = {"search": code.lower().replace("k", "k-")}
        found = ok(self.trial.call("safety", "GET", "/emergency-search", params=typed))["items"]
        holders = [(box.holder.site, box.holder.id)] if box.holder else []
        assert [(each["site"], each["patient_id"]) for each in found] == holders
        for site, name in holders:
            reply = self.trial.call("safety", "POST", f"/sites/{site}/patients/{name}/unblind", WHY)
            assert ok(reply)["arm"] == box.holder.arm

    @rule(hours=st.sampled_from([3, 12, 24, 30, 72]), site=SITES)
    def let_time_pass(self, hours, site):
        self.set_clock(self.now + timedelta(hours=hours))
        self.enrol(site)

    def teardown(self):
        if not hasattr(self, "trial"):
            return
        for row in ok(self.trial.as_admin("GET", "/stock"))["sites"]:
            here = [self.boxes[code] for code in self.codes(site=row["site"])]
            statuses = Counter(box.status for box in here)
            assert row["remaining"] == statuses["at_site"]
            assert row["given"] == sum(box.holder is not None for box in here)
            assert row["received"] == len(here) - statuses["in_transit"] - statuses["lost"]
            assert sum(each["count"] for each in row["on_their_way"]) == statuses["in_transit"]
        items = ok(self.trial.as_admin("GET", "/close-out"))["items"]
        left = {item["name"]: item["count"] for item in items}
        assert left["kits_in_transit"] == len(self.codes("in_transit"))
        assert left["kits_with_patients"] == len(self.codes("given", "replaced"))
        assert left["kits_at_sites"] == len(self.codes("at_site", "set_aside", "returned"))
        with reading(self.store, self.trial.id) as trial:
            assert verification.verify(trial, bytes.fromhex(SEED)).failure is None


@pytest.mark.parametrize(
    "examples",
    [5, pytest.param(50, marks=pytest.mark.long), pytest.param(400, marks=pytest.mark.soak)],
)
def test_only_fit_kits_are_given_and_each_is_in_one_place(new_database, data_dir, examples):
    seen, wanted = Counter(), MOVES if examples > 5 else {"enrol", "send"}
    with store_with_clock(data_dir, new_database()) as store, serving(store) as api:
        # Each life uses only some of the rules, so a rare move may take a few more.
        for i, lives in enumerate([examples] + [10] * 10):
            options = settings(max_examples=lives, stateful_step_count=40, phases=[Phase.generate])
            run_state_machine_as_test(seed(i)(lambda: Machine(api, store, seen)), settings=options)
            if not (missed := wanted - set(+seen)):
                break
    print(f"\n{seen}")
    assert not missed
