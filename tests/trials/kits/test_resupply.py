"""What is proposed and shipped. `test_year.py` measures how well that serves over a year."""

from collections import Counter
from dataclasses import replace

import pytest

from app.jobs.processes import WorkerOptions, keeping_a_worker
from app.storage.settings import Outbound
from tests.support import jobs
from tests.support.client import ok, refused
from tests.support.pages import Visitor
from tests.support.processes import wait_for
from tests.support.receivers import Mailbox
from tests.support.supply_year import RULE

WHY = {"reason": "Synthetic"}


def at_two_to_one(api, **fields):
    supply = {"reserve": 1, "resupply": {"trigger": 3, "target": 6}}
    trial = api.trial(rule=RULE, kits=True, supply=supply, sites=[{"id": "north"}], **fields)
    ok(trial.supply("/kits/generate", {"per_arm": 20}), 201)
    return trial


def proposed(trial):
    (box,) = ok(trial.call("supplier", "GET", "/resupply"))["items"]
    return {each["arm"]: each["count"] for each in box["kits"]}


def shipped(trial):
    ok(trial.supply("/resupply", {}), 201)
    return Counter(kit["arm"] for kit in trial.kits().values() if kit["status"] == "in_transit")


def test_an_open_trial_is_sent_just_its_ratio(api):
    trial = at_two_to_one(api)
    assert proposed(trial) == shipped(trial) == {"A": 13, "B": 7}


def test_a_blinded_box_is_certain_of_the_same_on_each_arm_and_draws_the_rest(api):
    trial = at_two_to_one(api, blinding="blinded")
    assert proposed(trial) == {"A": 7, "B": 7}
    box = shipped(trial)
    assert min(box.values()) >= 7
    assert 21 <= box.total() <= 24


def test_the_only_arm_that_is_still_dosed_is_resupplied(api):
    trial = at_two_to_one(api, blinding="blinded")
    ok(trial.as_admin("POST", "/dosing/stop", {"arms": ["A"], **WHY}))
    assert set(shipped(trial)) == {"B"}

    ok(trial.as_admin("POST", "/dosing/stop", {"arms": ["B"], **WHY}))
    refused(trial.supply("/shipments", {"site": "north", "about": 4}), 409)


@pytest.mark.long
def test_a_real_worker_emails_the_supplier_of_a_proposal(api, store, data_dir, application):
    mailbox = Mailbox()
    outbound = Outbound("127.0.0.1", mailbox.url, "trials@unit.test")
    application.state.store = replace(store, outbound=outbound)
    try:
        trial = at_two_to_one(api, blinding="blinded")
        supplier = Visitor.in_role(store, trial, "supplier")
        supplier.submit("/notices/email", {"kits.resupply": "on"}, email="depot@unit.test")
    finally:
        application.state.store = store
    jobs.cancel_all(store)
    key = (data_dir / "secret.key").read_text().strip()
    mailbox.start()
    try:
        with keeping_a_worker(WorkerOptions(store.engine.url, niceness=0), outbound, key):
            (message,) = wait_for(lambda: mailbox.to("depot@unit.test"), "the email")
    finally:
        mailbox.stop()
    assert "Kits are needed at 1 site" in message.get_content()
