"""Blinded trials to which the same is done, and whose patients get different arms."""

import base64
import random
import re
from datetime import UTC, datetime, timedelta
from itertools import product

import numpy as np

from app.access import people
from app.trials.kits import resupply
from tests.support import designs, redcap
from tests.support.client import ok, pdf_text
from tests.support.code_breaks import break_report, make_file
from tests.support.pages import Visitor
from tests.support.setups import unfinished

BLINDED_ROLES = ["admin", "site", "monitor"]
ARMS = ["hydrocortisone 200mg", "placebo"]
PATIENT = {"age": 70, "stage": "II"}
WHY = {"reason": "For the record"}
# Expired kits at the site, which are never picked, so that requests can name them.
SPARES = ["SPARE", *(f"SPARE{n}" for n in range(1, 8))]
HOOK = {"url": "http://127.0.0.1:9/hook"}  # No worker that may call it is ever started.
SOON = f"{datetime.now(UTC) + timedelta(20):%Y-%m-%d}"  # An expiry that the overview warns of
# How people write of each arm: by some form of its name, and in words that no mask could find.
_NAMED = {ARMS[0]: ["hydrocortisone", "Hydrocortisone100mg"], ARMS[1]: ["placebo", "PLACEBOS"]}
_HINTED = {ARMS[0]: "the steroid, as the high glucose suggested", ARMS[1]: "a dummy"}
_RULE = {
    "coin": {"type": "bayes", "gamma": 0.5},
    "target": {"type": "link", "scale": 9},
    "run_in": 2,
    "regularize": "always",
}
_INCIDENTAL = {
    "time": r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?Z?)?"
    r"|\d{1,2} (?:Jan|Feb|Mar|Apr|May|Ju[nl]|Aug|Sep|Oct|Nov|Dec) \d{4}(?:,? \d\d:\d\d)?",
    "secret": r"(?:eq_|/invitation/|values=|name=\"values\" value=\")[\w-]{20,}",
    "hash": r"(?<![\w.])[mp]?[0-9a-f]{10,}\b",  # A chart's ids have a letter first.
    "kit": r"\bK[2-9A-Z]{3}-[2-9A-Z]{3}\b",
    "notice": r"msg_\w+|whsec_[\w+/=]+",
    "code": r"\b[2-9A-Z]{4}-[2-9A-Z]{4}\b",
    "trial": r"twin-\d",
}


class Twin:
    """Its id and seed are fixed, and so are its arms."""

    def __init__(self, api, store, number, admin):
        self.api, self._store, self.number = api, store, number
        self._digits = random.Random(number).sample(list(product("23456789", repeat=5)), 400)
        self.replies = []  # To blinded roles, while the story is told
        self.trial = api.trial(
            f"{number:064x}",
            id=f"twin-{number}",
            arms=ARMS,
            blinding="blinded",
            rule=_RULE,
            kits=True,
            supply=designs.SUPPLY,
            capacity=500,
            interim={"total": 40},
            eligibility=[designs.CONSENT],
            sites=[
                {"id": "north", "name": "North", "time_zone": "Asia/Tokyo"},
                # It is sent all that the depot has, so a box's random surplus comes to nothing.
                {"id": "south", "resupply": {"trigger": 20, "target": 30}},
            ],
        )
        self._supply(self.trial)
        self.visitors = {"admin": admin} | {
            role: Visitor.in_role(store, self.trial, role, name=f"Twin {role}")
            for role in ("site", "monitor", "manager", "safety")
        }
        self.trial.token("safety")  # Later it would need approval.
        self.csrf = {role: visitor.csrf for role, visitor in self.visitors.items()}
        self._enrol(self.trial, np.random.default_rng(4))

    def _supply(self, trial):
        """Each arm has its own batches and expiry. There is enough that stock never runs short."""
        for arm, last_day in zip(ARMS, (SOON, "2999-01-01"), strict=True):
            for batch in (arm, f"{arm} bad", f"{arm} held"):
                self._pack(arm, 24, site="north", batch=batch, expires=last_day)
            self._pack(arm, 6)
        own = ARMS[self.number % 2]
        self._shelve(dict.fromkeys(SPARES, own), batch=own, expires="2001-01-01")
        ok(trial.supply("/shipments", {"site": "north", "counts": {own: 2}}), 201)

    def _pack(self, arm, count, **packing):
        """The codes are all as wide, and sort by type, so that PDFs are laid out alike."""
        kits = [
            {"code": "K{}{}{}-{}{}{}".format(first, *self._digits.pop()), "kit_type": kit_type}
            for first, kit_type in (("2", "small"), ("3", "large"))
            for _ in range(count)
        ]
        ok(self.trial.supply("/kits", {"kits": [k | packing | {"arm": arm} for k in kits]}), 201)

    def _shelve(self, arms, **packing):
        """By default, each kit is of its arm's batch that is held for a while."""
        packing |= {"site": "north", "kit_type": "small"}
        kits = [{"code": c, "arm": a, "batch": f"{a} held", **packing} for c, a in arms.items()]
        ok(self.trial.supply("/kits", {"kits": kits}), 201)

    def _by_supplier(self, path, **body):
        """The reason tells the twins apart, and is withheld."""
        reply = self.trial.supply(path, {**body, "reason": _HINTED[ARMS[self.number % 2]]})
        assert reply.is_success, reply.text
        return reply.json()

    def _hand_out_unnamed_kits(self, trial, displaced):
        """The twins differ in which of them are in quarantine, and are of their patient's arm."""
        own = ARMS[self.number % 2]
        self._shelve({"OUTAGE": own, "WRONG1": own, "WRONG2": ARMS[0]})
        outage = {"covariates": PATIENT, "eligibility": trial.answers, **WHY}
        for name, kit in (("O1", "OUTAGE"), ("O2", ok(trial.patient(displaced))["more_kits"][0])):
            body = {"patient_id": name, "kit": kit, **outage}
            self.replies.append(trial.at_site("POST", "/manual-allocations", body))
        for kit, named in zip(("WRONG1", "WRONG2"), ok(trial.patient("M"))["kits"], strict=True):
            self.replies.append(trial.act("M", "handed-over", kit=kit, instead_of=named, **WHY))

    def _move_stock(self, trial):
        """Each box holds another arm in the other twin."""
        box = {"site": "south", "counts": {ARMS[self.number % 2]: 1}}
        missing = self._by_supplier("/shipments", **box)["codes"][:1]
        self.replies.append(
            trial.at_site("POST", "/shipments/2/receive", {"missing": missing}, "south")
        )
        self._by_supplier("/shipments/2/lost")
        for _ in range(2):
            self._by_supplier("/shipments", origin="north", **box)
        self._by_supplier("/shipments/3/cancel")
        for action in ("collect", "destroy"):
            self._by_supplier(f"/kits/{action}", codes=["SPARE7"])
        with self._store.transaction() as db:
            resupply.review(db, self._store.outbound, trial.id)
        self._by_supplier("/resupply", sites=["south"])
        self.replies.append(trial.at_site("POST", "/kits/quarantine", {"codes": SPARES[:2], **WHY}))
        self.replies.append(trial.as_admin("POST", "/dosing/stop", {"site": "south", **WHY}))

    def _enrol(self, trial, rng):
        given = ARMS[self.number % 2]
        earlier = f"patient_id,arm,age,stage\nE1,{given},50,I\n"
        ok(trial.upload("allocations", earlier, "pharmacist"))
        for i in range(9):
            self.code = ok(trial.enrol(f"P{i}", designs.patient(rng)), 201)["code"]
            ok(trial.respond(f"P{i}", round(rng.normal(30, 5), 1)), 201)
        ok(trial.at_site("GET", f"/codes/{self.code}", role="pharmacist"))
        manual = {"patient_id": "M", "covariates": PATIENT, "arm": given, "reason": _HINTED[given]}
        manual["eligibility"] = trial.answers
        ok(trial.at_site("POST", "/manual-allocations", manual, role="pharmacist"), 201)
        self.arms = {made["patient_id"]: made["arm"] for made in trial.allocations()}

    def go_wrong(self, unblinded, voided, corrected):
        """What is written of these patients gives their arms away."""
        trial, arm = self.trial, self.arms[unblinded]
        ok(trial.act(unblinded, "unblind", reason="Collapsed"))
        ok(trial.act(unblinded, "withdraw", reason=f"Had {_HINTED[arm]}"))
        ok(trial.act(voided, "void", reason=f"given_{_NAMED[self.arms[voided]][0]}"))
        why = f"Guessed {_NAMED[self.arms[corrected]][1]}"
        ok(trial.act(corrected, "corrections", covariates={"age": 33.3}, reason=why), 201)
        why = f"{unblinded} collapsed on {_NAMED[arm][0]}"
        change = {"sites": [{"id": "north", "capacity": 99}], "reason": why}
        ok(trial.as_admin("POST", "/amendments", change), 201)
        recall = {"batch": f"{ARMS[0]} bad", "reason": f"Found to be {_HINTED[arm]}"}
        ok(trial.supply("/kits/withdraw", recall))
        held = f"{ARMS[0]} held"
        for batch in (held, f"{ARMS[1]} bad"):  # The second stays in quarantine.
            self._by_supplier("/kits/quarantine", batch=batch)
        first = ok(trial.patient(corrected))["kit"]
        ok(trial.act(corrected, "kits", replaces=first, reason="Dropped"), 201)
        trial.enrol_many(np.random.default_rng(5), 2, prefix="Q")
        # The service now rebuilds its history and a replay does not, so they round differently.
        ok(trial.upload("responses", "patient_id,value\nE1,28.3\n"))
        trial.enrol_many(np.random.default_rng(6), 2, prefix="R")
        self._hand_out_unnamed_kits(trial, corrected)
        self._by_supplier("/kits/release", batch=held)
        self._by_supplier("/kits/extend", batch=held, expires="2998-01-01")
        self._move_stock(trial)
        self.redcap = redcap.with_differences(self._store, trial, "E1", path=trial.id)
        self.parameters = self._parameters(trial, [unblinded, "M"])
        self.replies.append(trial.at_site("POST", "/screening", {"reason": "declined"}))
        self._break_the_code(trial, corrected)
        look = {"final": self.number == 2, "reason": _HINTED[arm]}
        ok(trial.call("statistician", "POST", "/looks", look), 201)
        self._safeguard(trial)

    def offer(self, is_incoming):
        """The id of a new offer of R1, to north or from it. Any earlier offer lapses."""
        trial, places = self.trial, ["south", "north"] if is_incoming else ["north", "south"]
        for first, other in (places, places[::-1]):
            trial.at_site("POST", "/patients/R1/transfer", {"site": other, **WHY}, first)
        body = {"site": places[1], **WHY}
        return ok(trial.at_site("POST", "/patients/R1/offer-transfer", body, places[0]), 201)["id"]

    def _break_the_code(self, trial, patient_id):
        """Each report's reason is written by someone who has just seen the arm."""
        file = make_file(trial)[0]
        for opened in (patient_id, "SPARE"):
            report = break_report(file, opened) | {"reason": _HINTED[ARMS[self.number % 2]]}
            self.replies.append(trial.call("safety", "POST", "/code-breaks", report))

    def _safeguard(self, trial):
        """The admin's token and account must each agree to the other's request."""
        admins = ok(trial.as_admin("GET", "/safeguards"))["admins"]
        token = next(each["id"] for each in admins if each["name"] == "test admin")
        self.approvers = [token, self.visitors["admin"].person.id]
        ok(
            trial.as_admin(
                "POST", "/safeguards/approvers", {"approvers": self.approvers, "reason": "Policy"}
            )
        )
        grant = {
            "role": "statistician",
            "reason": f"To look into {_NAMED[ARMS[self.number % 2]][0]}",
        }
        self.visitors["admin"].submit(f"/trials/{trial.id}/access/token", grant, name="first")
        for name in ("second", "third"):
            trial.as_admin("POST", "/tokens", {"name": name, **grant})
        self.requests = [r["number"] for r in ok(trial.as_admin("GET", "/safeguards"))["requests"]]

    def _parameters(self, trial, patient_ids):
        """The values with which to fill each parameter of a path."""
        spare = Visitor.in_role(self._store, trial, "monitor", name="Twin spare").person
        with self._store.snapshot() as db:
            role_id = people.get(db, spare.id).roles[0].id
        grant = {"name": "spare", "role": "monitor"}
        return {
            "trial": [trial.id],
            "site": ["north"],
            "patient_id": patient_ids,
            "sequence": [list(self.arms).index(name) + 1 for name in patient_ids],
            "code": [self.code],
            "token_id": [ok(trial.as_admin("POST", "/tokens", grant), 201)["id"]],
            "person_id": [spare.id],
            "role_id": [role_id],
            "setup": [self.visitors["admin"].setup],
            "step": ["factors"],
            "shipment": [1, 4],  # To the site, and from it
            "difference_id": self.redcap.ids,
            "webhook_id": [ok(trial.as_admin("POST", "/webhooks", HOOK), 201)["id"] for _ in "ab"],
            "kind": ["html", "pdf"],
            "change": ["pause", "resume"],
            "action": ["reinstate", "disable"],
            "entry": [1],
        }


def make_twins(api, store):
    admin = Visitor.holding(api, store, ("admin",), name="Twin admin")
    admin.setup = unfinished(admin, "Twin set-up")
    one, other = twins = [Twin(api, store, number, admin) for number in (1, 2)]
    unlike = [name for name, arm in one.arms.items() if arm != other.arms[name] and "P" in name]
    for twin in twins:
        twin.go_wrong(*unlike[:3])
    return twins


def appearance(reply):
    """All that a reply shows, apart from hashes, codes and times."""
    is_pdf = reply.headers.get("content-type") == "application/pdf"
    headers = {
        name: value
        for name, value in reply.headers.items()
        if name not in ("date", "content-length", "x-request-id")
    }
    seen = f"{reply.status_code} {headers}\n{pdf_text(reply) if is_pdf else reply.text}"
    seen = re.sub(r"svg\+xml;base64,([\w+/=]+)", lambda m: base64.b64decode(m[1]).decode(), seen)
    for name, pattern in _INCIDENTAL.items():
        seen = re.sub(pattern, f"<{name}>", seen)
    return seen
