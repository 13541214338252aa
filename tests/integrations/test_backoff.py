"""A failing or slow destination is left alone, and holds up nothing else."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import httpx
import pytest
from sqlalchemy import delete, insert, select, text

from app.integrations import deliveries as sending
from app.integrations import mail
from app.integrations.webhooks import retry_after
from app.storage.settings import Outbound
from app.storage.tables import deliveries, notices
from tests.integrations.test_notices import PATIENT, hook_up, resend, unsent
from tests.support.client import ok
from tests.support.processes import wait_for


def queue_emails(store, *addresses):
    notice = {"id": "msg_1", "roles": [], "type": "account.invited", "at": datetime.now(UTC)}
    with store.transaction() as db:
        new = insert(notices).values(**notice, subject="Hello", text="A line", data={})
        number = db.scalar(new.returning(notices.c.number))
        rows = [{"notice": number, "destination": "email", "address": to} for to in addresses]
        db.execute(insert(deliveries), rows)


def waiting(api):
    return ok(api.call("GET", "/v1/deliveries", api.admin))["items"]


def let_pass(store, seconds):
    with store.transaction() as db:
        db.execute(text(f"UPDATE deliveries SET due_at = due_at - interval '{seconds} s'"))
        db.execute(text(f"UPDATE backoffs SET until = until - interval '{seconds} s'"))


def enrol(trial, *names):
    for name in names:
        ok(trial.enrol(f"P{name}", PATIENT), 201)


@pytest.fixture
def trial(api, send, receiver):
    trial = api.trial()
    hook_up(trial, receiver)
    receiver.start()
    return trial


def test_a_refused_password_is_one_log_in(api, store, send, mailbox):
    mailbox.password = "right"
    mailbox.start(auth_require_tls=False)
    wrong, right = (f"smtp+plain://u:{p}@127.0.0.1:{mailbox.port}" for p in ("wrong", "right"))
    queue_emails(store, *(f"{n}@unit.test" for n in range(25)))
    send(smtp_url=wrong)
    let_pass(store, 1700)
    queue_emails(store, "later@unit.test")
    send(smtp_url=wrong)
    assert len(mailbox.logins) == 1
    shown = [(each["status"], each["error"]) for each in waiting(api)]
    cause = "The mail server refused the user name and password (535 5.7.8)."
    assert shown == [("pending", cause)] * 26

    ok(api.call("POST", "/v1/deliveries/resend", api.admin, {"ids": [waiting(api)[3]["id"]]}))
    send(smtp_url=wrong)
    assert len(mailbox.logins) == 2
    let_pass(store, 6)
    send(smtp_url=right)  # The operator has corrected it, and restarted.
    assert (len(mailbox.messages), waiting(api)) == (26, [])


@pytest.mark.parametrize("as_date", [False, True])
def test_nothing_is_sent_into_a_retry_after(store, send, trial, receiver, as_date):
    later = datetime.now(UTC) + timedelta(hours=1)
    receiver.status = 429
    receiver.headers = {"Retry-After": format_datetime(later, usegmt=True) if as_date else "3600"}
    enrol(trial, 1, 2, 3)
    send()
    enrol(trial, 4)
    for each in unsent(trial):
        assert "429" in each["error"]
        assert datetime.fromisoformat(each["next_attempt_at"]) > later - timedelta(seconds=2)
    assert ok(trial.as_admin("GET", "/attention"))["failed_notices"] >= 4
    let_pass(store, 3400)
    send(hosts="127.0.0.1,another.test")
    with store.transaction() as db:
        db.execute(text("DELETE FROM procrastinate_jobs WHERE queue_name = 'notices'"))
        db.execute(delete(deliveries).filter_by(destination="email"))
        sending.queue_due(db)
        assert not db.scalar(text("SELECT 1 FROM procrastinate_jobs WHERE queue_name = 'notices'"))
    assert len(receiver.attempts) == 1

    resend(trial)
    send()
    assert len(receiver.attempts) == 2
    receiver.status = 200
    let_pass(store, 3601)
    send()
    assert len(receiver.accepted) == 4


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("120", 120),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 37),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 37),
        ("Sun Nov  6 08:49:37 1994", 37),
        ("Sun, 06 Nov 1994 08:00:00 GMT", 0),
        pytest.param("9" * 5000, 7 * 86400, id="endless"),
        *((each, 0) for each in ("-5", "soon", "", "Sun, 66 Nov 1994 08:49:37 GMT")),
    ],
)
def test_retry_after_is_read_in_each_form_by_the_receivers_clock(value, seconds):
    headers = httpx.Headers({"Date": "Sun, 06 Nov 1994 08:49:00 GMT", "Retry-After": value})
    assert retry_after(headers) == seconds


@pytest.mark.parametrize(("status", "calls"), [(503, 1), (500, 3)])
def test_a_receiver_that_fails_is_not_called_for_every_notice(send, trial, receiver, status, calls):
    receiver.status = status
    enrol(trial, *range(5))
    send()
    assert len(receiver.attempts) == calls


def test_all_that_waits_for_a_dead_destination_is_given_up_in_the_end(store, send, trial, receiver):
    receiver.status = 503
    enrol(trial, 1, 2, 3)
    for wait in (0, *sending.RETRIES):
        assert {each["status"] for each in unsent(trial)} == {"pending"}
        let_pass(store, max(2 * wait, 300))
        send(smtp_url=None)
    assert [each["status"] for each in unsent(trial)] == ["failed"] * 3
    assert len(receiver.attempts) == len(sending.RETRIES) + 1
    assert receiver.attempts[0] != receiver.attempts[1]


def test_a_backlog_drains_as_fast_as_a_rate_limit_allows(api, store, send, mailbox):
    async def limited(*given):
        return await accept(*given) if len(mailbox.messages) < allowed else "421 4.4.2 Too many"

    accept, mailbox.handle_MAIL = mailbox.handle_MAIL, limited
    mailbox.start()
    queue_emails(store, *(f"{n}@unit.test" for n in range(20)))
    for allowed in range(2, 21, 2):
        send()
        assert len(mailbox.messages) == allowed
        let_pass(store, 60)


def test_corrected_settings_send_at_once_what_has_failed_for_hours(store, send, mailbox):
    mailbox.refusals["MAIL"] = "550 5.1.8 Blocked"
    mailbox.start()
    queue_emails(store, "1@unit.test", "2@unit.test")
    for _ in range(9):
        let_pass(store, 86_400)
        send()
    mailbox.refusals = {}
    send(mail_from="another@unit.test")
    assert len(mailbox.messages) == 2


def test_no_bad_address_stops_the_rest(api, store, send, mailbox):
    outside = [f"{n}@outside.test" for n in range(4)]
    mailbox.refusals = dict.fromkeys(outside, "554 5.7.1 Relay access denied")
    mailbox.refusals["left@unit.test"] = "550 5.1.1 User unknown"
    mailbox.start()
    queue_emails(store, *outside * 2, *["left@unit.test"] * 2, "zoë@unit.test", "good@unit.test")
    send()
    assert mailbox.recipients == [*outside, "left@unit.test", "good@unit.test"]
    assert [each["status"] for each in waiting(api)] == ["pending"] * 8 + ["failed"] * 3
    mailbox.refusals = {}
    let_pass(store, 3)
    send()
    assert len(mailbox.messages) == 9


def test_a_slow_final_dot_is_waited_for_alone(store, send, trial, mailbox, receiver, monkeypatch):
    """Scaled down: the wait outlasts the limits on other replies and on a silent transaction."""
    monkeypatch.setattr(mail, "TIMEOUT_SECONDS", 1)
    monkeypatch.setattr(sending, "HEARTBEAT_SECONDS", 0.05)
    mailbox.may_answer.clear()
    mailbox.start()
    queue_emails(store, "slow@unit.test")

    def first_worker():
        sender = sending.Sender(Outbound("", mailbox.url, "trials@unit.test"), None)
        with store.transaction() as db:
            db.execute(text("SET LOCAL idle_in_transaction_session_timeout = '1s'"))
            return sender.send_next(db, "email")

    with ThreadPoolExecutor(1) as pool:
        attempt = pool.submit(first_worker)
        try:
            wait_for(lambda: mailbox.messages, "the final dot")
            time.sleep(1.2)
            enrol(trial, 1)
            ok(trial.api.call("POST", "/v1/deliveries/resend", trial.api.admin, {}))
            send()
            assert (len(receiver.accepted), attempt.done()) == (1, False)
        finally:
            mailbox.may_answer.set()
        assert attempt.result()
    send()
    with store.snapshot() as db:
        row = db.execute(select(deliveries).filter_by(address="slow@unit.test")).one()
    assert (len(mailbox.to("slow@unit.test")), row.status, row.attempts) == (1, "sent", 1)
