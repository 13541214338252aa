import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from app.access import people
from tests.support import designs, jobs, redcap
from tests.support.browser import Window, launch
from tests.support.client import SEED, ok
from tests.support.pages import Visitor
from tests.support.routes import ROLES
from tests.support.setups import unfinished

MARKUP = '<img src=x onerror="alert(1)"> & {{7*7}}'


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def window(browser):
    """Opens windows, and fails the test if any saw a console error or another host."""
    opened = []

    def open_window(address, **options):
        opened.append(Window(browser, address, **options))
        return opened[-1]

    yield open_window
    for each in opened:
        each.context.close()
    assert [fault for each in opened for fault in each.faults] == []


class Busy:
    """A blinded trial with markup in its text, someone in each role, and every page's address."""

    markup = MARKUP

    def __init__(self, api, store):
        trial = self.trial = api.trial(
            SEED,
            title=MARKUP,
            arms=["verumab", "shamol"],
            blinding="blinded",
            response=designs.VISITS,
            kits=True,
            eligibility=[{**designs.CONSENT, "text": MARKUP}],
            sites=[{"id": "north", "name": MARKUP, "time_zone": "Asia/Kolkata"}, {"id": "south"}],
        )
        trial.stock_up(20, expires="2999-12-31")
        ok(trial.supply("/kits/generate", {"per_arm": 4, "batch": MARKUP}), 201)
        for _ in range(2):
            ok(trial.supply("/shipments", {"site": "north", "per_arm": 2}), 201)
        hook = ok(trial.as_admin("POST", "/webhooks", {"url": "http://127.0.0.1:9/hook"}), 201)
        rng = np.random.default_rng(7)
        self.code = ok(trial.enrol(MARKUP, {"age": 46, "stage": "II"}), 201)["code"]
        for made in trial.enrol_many(rng, 14):
            for visit in ("m1", "m2"):
                ok(trial.respond(made["patient_id"], round(rng.normal(30, 5), 1), visit), 201)
        ok(trial.respond(MARKUP, 12, "m1"), 201)
        ok(trial.act(MARKUP, "corrections", covariates={"age": 64}, reason=MARKUP), 201)
        arm = ok(trial.act("P1", "unblind", reason="Anaphylaxis"))["arm"]
        ok(trial.act("P1", "withdraw", reason=f"Reaction to {arm}"))
        amendment = {"sites": [{"id": "north", "capacity": 40}], "reason": MARKUP}
        ok(trial.as_admin("POST", "/amendments", amendment), 201)
        self.visitors = {
            role: Visitor.in_role(store, trial, role, name=f"Test {role}") for role in ROLES
        }
        spare = Visitor.in_role(store, trial, "monitor", name=MARKUP).person
        with store.snapshot() as db:
            role_id = people.get(db, spare.id).roles[0].id
        token = ok(trial.as_admin("POST", "/tokens", {"name": MARKUP, "role": "monitor"}), 201)
        self.ids = {"person_id": spare.id, "role_id": role_id, "token_id": token["id"]}
        self.ids |= {"job": jobs.finished_study(store, trial), "kind": "pdf"}
        self.ids |= {"code": self.code, "shipment": 1, "entry": 1, "webhook_id": hook["id"]}
        self.ids["difference_id"] = redcap.with_differences(store, trial, MARKUP).ids[0]
        self.ids |= {"setup": unfinished(self.visitors["admin"], MARKUP), "step": "sites"}
        self._confirmation = (
            self.visitors["site"].enrol(trial, "New", {"age": 50, "stage": "I"}).url
        )

    def address(self, path, **changes):
        action = "disable" if path.startswith("/people") else "void"
        fields = {"trial": self.trial.id, "site": "north", "sequence": 1, "change": "pause"}
        query = f"?{self._confirmation.query.decode()}" if path.endswith("/confirm") else ""
        return path.format(**{**fields, "action": action, **self.ids, **changes}) + query


@pytest.fixture(scope="session")
def busy(api, store):
    return Busy(api, store)
