"""A real worker, a real mail server and a real receiver."""

import pytest

from app.jobs.processes import WorkerOptions, keeping_a_worker
from app.storage.settings import Outbound, Settings
from app.storage.store import open_store
from tests.support import jobs
from tests.support.client import ok
from tests.support.pages import Visitor
from tests.support.processes import wait_for

PATIENT = {"age": 70, "stage": "II"}


def test_the_worker_takes_notices_from_the_queue(api, store, data_dir, receiver):
    trial = api.trial()
    receiver.secret = ok(trial.as_admin("POST", "/webhooks", {"url": receiver.url}), 201)["secret"]
    receiver.start()
    made = ok(trial.enrol("P1", PATIENT), 201)
    jobs.cancel_all(store)
    key = (data_dir / "secret.key").read_text().strip()
    outbound = Outbound(f"127.0.0.1:{receiver.port}")
    with keeping_a_worker(WorkerOptions(store.engine.url, niceness=0), outbound, key):
        (message,) = wait_for(lambda: list(receiver.accepted.values()), "the webhook")
    assert message["data"]["receipt"] == made["receipt"]


@pytest.mark.long
def test_every_notice_arrives_after_an_outage_and_a_killed_worker(installation, mailbox, receiver):
    installation.environment = {
        "EQUIPOISE_OUTBOUND_HOSTS": "127.0.0.1",
        "EQUIPOISE_SMTP_URL": mailbox.url,
        "EQUIPOISE_MAIL_FROM": "trials@unit.test",
    }
    service = installation.serve(jobs=True)
    trial = installation.api(service).trial()
    receiver.secret = ok(trial.as_admin("POST", "/webhooks", {"url": receiver.url}), 201)["secret"]
    with open_store(Settings(installation.data_dir)) as store:
        monitor = Visitor.in_role(store, trial, "monitor")
    monitor.submit("/notices/email", {"patient.randomized": "on"}, email="monitor@unit.test")
    receipts = []

    def enrol(count):
        for _ in range(count):
            receipts.append(ok(trial.enrol(f"P{len(receipts)}", PATIENT), 201)["receipt"])

    def unsent():
        return ok(trial.api.call("GET", "/v1/deliveries", trial.api.admin))["items"]

    enrol(5)
    wait_for(lambda: all(each["error"] for each in unsent()), "both to be found down")
    assert len(unsent()) == 10

    mailbox.start()
    receiver.may_answer.clear()
    receiver.start()
    enrol(5)
    cut_short = wait_for(lambda: receiver.attempts, "an attempt to be under way")[0]
    enrol(5)  # While the receiver hangs
    (worker,) = [child for child in service.family() if "app.jobs.worker" in child.cmdline()]
    worker.kill()
    enrol(5)
    receiver.may_answer.set()

    wait_for(lambda: not unsent(), "every notice")
    assert sorted(m["data"]["receipt"] for m in receiver.accepted.values()) == sorted(receipts)
    assert receiver.attempts.count(cut_short) >= 2
    mailed = "".join(message.get_content() for message in mailbox.to("monitor@unit.test"))
    assert all(receipt in mailed for receipt in receipts)
    assert receiver.secret not in service.output
    print(
        f"\n{len(receipts)} notices: {len(mailbox.messages)} emails, {len(receiver.attempts)} calls"
    )
