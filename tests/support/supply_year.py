"""A synthetic blinded trial at 2:1, lived day by day through the services, on the test clock.

Each site keeps a diary of what it could see, for `tests.support.guessing`.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta

from app.access.roles import Caller, Role
from app.trials.errors import OutOfStock
from app.trials.kits import at_site, dispensing, repository, resupply, shipments, stock, supply
from app.trials.kits.schemas import Approval, Arrival, FurtherKit, KitOrder, NewShipment
from app.trials.patients import enrolment
from app.trials.patients.schemas import Enrolment
from app.trials.trial import changing, reading
from tests.support.client import SEED
from tests.support.clock import set_clock

ARMS, START, SHIPPING_DAYS = ["drug", "placebo"], date(2040, 1, 2), 10
RULE = {"coin": {"type": "random"}, "target": {"type": "fixed", "ratio": [2, 1]}}
SUPPLIER, NURSE = Caller("s", "supplier", Role.SUPPLIER), Caller("n", "nurse", Role.SITE)
FIRST_PATIENT = 21  # The day on which the sites open


@dataclass
class Site:
    id: str
    diary: list = field(default_factory=list)  # Each entry is a day, what happened and details.
    boxes: list = field(default_factory=list)  # The codes in each
    patients: list = field(default_factory=list)  # Each one's first kit
    visits_to_come: list = field(default_factory=list)  # Each a patient, and when its window opens
    is_expecting: bool = False
    can_enrol: bool = False

    def box_of(self, code):
        return next(i for i, box in enumerate(self.boxes) if code in box)


class Year:
    def __init__(self, api, store, rng, site_sizes, patients, supply_settings, batches):
        """Each batch is its number of placebo kits, and the day on which it expires."""
        self.store, self.rng, self.tally = store, rng, Counter()
        self.sites = {f"site-{i}": Site(f"site-{i}") for i in range(len(site_sizes))}
        self.go_to(0)
        self.trial = api.trial(
            SEED,
            id=f"year-{rng.integers(10**9)}",
            arms=ARMS,
            covariates=[],
            rule=RULE,
            blinding="blinded",
            kits=True,
            capacity=patients,
            supply=supply_settings,
            sites=[{"id": site} for site in self.sites],
        )
        with self.changing() as trial:
            self.supply = trial.protocol.supply
            for i, (count, day) in enumerate(batches):
                counts, expires = {"drug": 2 * count, "placebo": count}, START + timedelta(day)
                order = KitOrder(counts=counts, batch=f"B{i}", expires=expires)
                supply.generate(trial, SUPPLIER, order)
            self.expiry = {kit.code: (kit.expires - START).days for kit in repository.listed(trial)}
        self.plans, self.capacity = defaultdict(list), patients
        shares = [size / sum(site_sizes) for size in site_sizes]
        for site in rng.choice(list(self.sites.values()), patients, p=shares):
            self.plans[int(rng.integers(FIRST_PATIENT, 273))].append((self.enrol, site))

    def changing(self):
        return changing(self.store, self.trial.id)

    def go_to(self, day):
        self.day, self.today = day, START + timedelta(day)
        set_clock(self.store, datetime(*self.today.timetuple()[:3], 12, tzinfo=UTC))

    def live(self, ship):
        """`ship` is what the supplier does at the end of each day."""
        for day in range(365):
            self.go_to(day)
            for happen, site, *details in self.plans.pop(day, ()):
                with self.changing() as trial:
                    happen(trial, site, *details)
                    shelf = stock.Shelf(trial, site.id)
                site.can_enrol = shelf.shortage != stock.Shortage.OUT
                self.note(site, "can_enrol", (shelf.until - START).days, site.can_enrol)
            ship(self)
        with reading(self.store, self.trial.id) as trial:
            self.kits = {kit.code: kit for kit in repository.listed(trial)}
        for kit in (kit for kit in self.kits.values() if kit.site_id):
            unused = "expired" if kit.expires < self.today else "left"
            self.tally["given" if kit.given_in else unused] += 1
        return self

    def note(self, site, what, *details):
        site.diary.append((self.day, what, *details))

    def enrol(self, trial, site):
        patient = len(site.patients)
        try:
            made, _ = enrolment.enrol(trial, NURSE, site.id, Enrolment(patient_id=f"P{patient}"))
        except OutOfStock:
            self.tally["refused"] += 1
            return
        self.tally["enrolled"] += 1
        site.patients.append(made.kit)
        until = self.supply.must_last_until(self.today)
        self.note(site, "enrol")
        self.note(site, "give", patient, (until - START).days, site.box_of(made.kit))
        for i, visit in enumerate(self.supply.schedule[1:], 1):
            opens = self.day + visit.day - visit.window
            site.visits_to_come.append((patient, opens))
            comes = opens + int(self.rng.integers(2 * visit.window + 1))
            self.plans[comes].append((self.visit, site, patient, i, self.today))

    def visit(self, trial, site, patient, number, began):
        visit = self.supply.schedule[number]
        until = (self.supply.must_last_until(self.today, began, [visit.visit]) - START).days
        request = FurtherKit(visit=visit.visit, reason="The visit before was missed")
        entry = patient, (visit.opens(began) - START).days
        try:
            given, _ = dispensing.give(trial, NURSE, site.id, f"P{patient}", request)
        except OutOfStock:
            self.tally["turned away"] += 1
            self.note(site, "give", patient, until, None)
            # The service expects them until the next visit's window opens.
            for later in self.supply.schedule[number + 1 :][:1]:
                self.plans[(later.opens(began) - START).days].append((self.give_up, site, entry))
            return
        self.note(site, "give", patient, until, site.box_of(given.kit))
        site.visits_to_come.remove(entry)

    def give_up(self, _, site, entry):
        site.visits_to_come.remove(entry)

    def receive(self, trial, site, shipment, box):
        at_site.receive(trial, NURSE, site.id, shipment, Arrival())
        self.note(site, "arrive", box)
        site.is_expecting = False

    def on_its_way(self, shipment):
        """Gives the size of the box, and its expiry, which is on the labels."""
        site = self.sites[shipment.site]
        arrival = self.receive, site, shipment.shipment, len(site.boxes)
        self.plans[self.day + SHIPPING_DAYS].insert(0, arrival)
        site.boxes.append(set(shipment.codes))
        site.is_expecting = True
        self.tally["boxes"] += 1
        (expiry,) = {self.expiry[code] for code in shipment.codes}
        return shipment.count, expiry

    def approve(self):
        with self.changing() as trial:
            sent = resupply.approve(trial, SUPPLIER, Approval())[0].items
        boxes = {each.site: self.on_its_way(each) for each in sent}
        is_enrolling = self.tally["enrolled"] < self.capacity
        for site in self.sites.values():
            due = list(site.visits_to_come)
            self.note(site, "review", due, is_enrolling, boxes.get(site.id))
        return set(boxes)

    def ship_when_out(self, **numbers):
        for site in self.sites.values():
            if not site.can_enrol and not site.is_expecting:
                with self.changing() as trial:
                    sent, _ = shipments.send(trial, SUPPLIER, NewShipment(site=site.id, **numbers))
                self.note(site, "by_hand", numbers, self.on_its_way(sent))
