"""What a site can work out about its patients' arms, by Bayes' rule, in a trial at 2:1.

It knows the ratio, the shipping rule and the days on which the supplier approves. It sees each
box's size and expiry, which box each kit came from, each refusal, and whether it can enrol. A
world is an arm for each patient and a make-up for each box. Arm 0 is the drug.
"""

from bisect import bisect
from itertools import islice

import numpy as np
from scipy.stats import binom

from tests.support.supply_year import ARMS

SHARES = np.array([2 / 3, 1 / 3])
MOST_WORLDS = 10_000
# A guess is settled so many days after the enrolment, when the patient's visits are long over.
# Later on, too few of the sampled worlds would differ about that patient.
DAYS_TO_SETTLE = 120


class Reasoner:
    """Follows every world that fits the diary, or a weighted sample once there are too many.

    With `only`, it follows just the world with those patients' arms and drug kits in each box.
    """

    def __init__(self, supply, rng=None, only=None):
        self.supply, self.rng, self.only = supply, rng, only
        self.weights, self.arms = np.ones(1), np.zeros((1, 0), np.int8)
        self.kits = np.zeros((1, 0, 2), np.int8)  # Those left, by world, box and arm
        self.expiries, self.arrived, self.enrolled_on, self.chances_of_drug = [], [], [], []

    def read(self, diary):
        """Gives each patient's chance of being on the drug, or None if no world fits."""
        for self.day, what, *details in diary:
            self.settle(self.day - DAYS_TO_SETTLE)
            getattr(self, what)(*details)
            if not len(self.weights):
                return None
        self.settle(np.inf)
        return self.chances_of_drug

    def settle(self, enrolled_before):
        for patient in range(len(self.chances_of_drug), bisect(self.enrolled_on, enrolled_before)):
            self.chances_of_drug.append(self.weights[self.arms[:, patient] == 0].sum())

    def branch(self, chances):
        """Each world's chances of some hidden choices. Gives the choice made in each new world."""
        weights = (self.weights[:, None] * chances).ravel()
        weights /= weights.sum() or 1
        if np.count_nonzero(weights) > MOST_WORLDS:  # Light worlds are kept by lot, without bias.
            is_kept = self.rng.random(len(weights)) * (least := 1 / MOST_WORLDS) < weights
            weights = np.maximum(weights, least) * is_kept
        kept = np.flatnonzero(weights)
        world, choice = np.divmod(kept, chances.shape[1])
        self.weights = weights[kept] / weights.sum()
        if chances.shape[1] > 1 or len(kept) < len(self.arms):
            self.arms, self.kits = self.arms[world], self.kits[world]
        return choice

    def weigh(self, chances):
        self.branch(chances[:, None])

    def stock(self, until, with_those_coming=False):
        fit = (np.array(self.expiries) >= until) & (
            np.array(self.arrived, bool) | with_those_coming
        )
        return np.column_stack(
            [self.kits[:, :, arm] @ fit.astype(np.float32) for arm in (0, 1)]
        ).astype(int)

    def enrol(self):
        is_allowed = np.arange(2) == self.only[0][len(self.enrolled_on)] if self.only else 1
        arm = self.branch((SHARES * is_allowed)[None])
        self.arms = np.column_stack([self.arms, arm.astype(np.int8)])
        self.enrolled_on.append(self.day)

    def give(self, patient, until, box):
        own = np.arange(len(self.weights)), self.arms[:, patient]
        usable = self.stock(until)[own]
        if box is None:
            return self.weigh(usable == 0)
        self.weigh(self.kits[:, box][own] / np.maximum(usable, 1))
        self.kits[np.arange(len(self.weights)), box, self.arms[:, patient]] -= 1
        return None

    def can_enrol(self, until, can):
        self.weigh((self.stock(until).min(axis=1) > self.supply.reserve) == can)

    def arrive(self, box):
        self.arrived[box] = True

    def pack(self, certain, is_possible, size, expiry):
        """Beyond the kits that the rule is certain to send, each is of an arm at random."""
        drug, drawn = np.arange(size + 1), size - certain.sum(axis=1, keepdims=True)
        table = binom.pmf(drug, drug[:, None], SHARES[0])
        extra = drug - certain[:, :1]
        chances = table[drawn.clip(0), extra.clip(0)] * (extra >= 0) * (drawn >= 0) * is_possible
        drug = self.branch(chances * (drug == self.only[1][len(self.arrived)] if self.only else 1))
        box = np.column_stack([drug, size - drug]).astype(np.int8)
        self.kits = np.concatenate([self.kits, box[:, None]], axis=1)
        self.expiries.append(expiry)
        self.arrived.append(False)

    def by_hand(self, numbers, box):
        each = numbers.get("per_arm", self.supply.reserve + 1)
        self.pack(np.full((1, 2), each), True, *box)

    def review(self, visits, is_enrolling, box):
        supply, levels = self.supply, self.supply.resupply
        lead = levels.shipping_days + 7

        def due(days):
            patients = [patient for patient, opens in visits if opens <= self.day + days]
            on_placebo = self.arms[:, patients].sum(axis=1)
            return np.column_stack([len(patients) - on_placebo, on_placebo])

        have = self.stock(self.day + lead + supply.longest_life.days, with_those_coming=True)
        soon, later = due(lead), due(2 * lead)
        if is_enrolling:
            is_low = (have - soon <= supply.reserve + levels.trigger).any(axis=1)
            wanted = supply.reserve + levels.target + later
        else:
            is_low, wanted = ((have <= soon) & (soon > 0)).any(axis=1), later + (later > 0)
        if box is None:
            return self.weigh(~is_low)
        certain = np.maximum(wanted - have, 1)
        few = box[0] - certain.sum(axis=1) - levels.target * is_enrolling
        return self.pack(certain, (is_low & (few >= 1) & (few <= 4))[:, None], *box)


def arms_at(year, site):
    return np.array([ARMS.index(year.kits[code].arm) for code in site.patients], int)


def is_every_arm_in_doubt(year):
    """It is, if each site could have seen the same with every kit and patient on the other arm."""
    fits = []
    for site in year.sites.values():
        arms = arms_at(year, site)
        drug, placebo = (
            [sum(year.kits[code].arm == arm for code in box) for box in site.boxes] for arm in ARMS
        )
        truth, swapped = (
            Reasoner(year.supply, only=world).read(site.diary)
            for world in ((arms, drug), (1 - arms, placebo))
        )
        assert truth is not None, "The reasoner has the shipping rule wrong."
        fits.append(swapped is not None)
    return all(fits)


def guesses(year, rng, samples):
    """A single sample is too sure of itself, and may lose every world, so several are averaged."""
    chances, arms = [], []
    for site in year.sites.values():
        tries = (Reasoner(year.supply, rng).read(site.diary) for _ in range(5 * samples))
        found = list(islice((each for each in tries if each is not None), samples))
        assert found, "Follow more worlds."
        chances += list(np.mean(found, axis=0))
        arms += list(arms_at(year, site))
    chances, on_drug = np.array(chances), np.array(arms) == 0
    is_right, sureness = (chances >= 0.5) == on_drug, np.maximum(chances, 1 - chances)
    return {
        "patients": len(arms),
        "on the drug": int(on_drug.sum()),
        "guessed rightly": int(is_right.sum()),
        "expected to be right": round(sureness.sum()),
        "99% sure": int((sureness >= 0.99).sum()),
        "99% sure and right": int(is_right[sureness >= 0.99].sum()),
    }
