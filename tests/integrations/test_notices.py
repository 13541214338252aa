"""Notices, sent in this process by the worker's own steps."""

import re
import uuid
from dataclasses import replace

import pytest
from sqlalchemy import select, text

from app.integrations import deliveries as sending
from app.storage.settings import Outbound, SetupError
from app.storage.tables import deliveries, webhooks
from tests.support import pages
from tests.support.client import ok, refused
from tests.support.pages import Visitor, link_in

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
ARMS = ["verumab", "shamol"]


def hook_up(trial, receiver):
    receiver.secret = ok(trial.as_admin("POST", "/webhooks", {"url": receiver.url}), 201)["secret"]


def subscriber(store, trial, role, site="north", wants=()):
    visitor, address = Visitor.in_role(store, trial, role, site), f"{uuid.uuid4().hex}@unit.test"
    visitor.submit("/notices/email", dict.fromkeys(wants, "on"), email=address)
    return address


def unsent(trial):
    path, query = "/v1/deliveries", {"trial": trial.id}
    items = ok(trial.api.call("GET", path, trial.api.admin, params=query))["items"]
    return [each for each in items if each["channel"] == "webhook"]


def resend(trial):
    return ok(trial.api.call("POST", "/v1/deliveries/resend", trial.api.admin, {"trial": trial.id}))


def test_each_notice_reaches_those_who_chose_it_after_an_outage(
    api, store, send, mailbox, receiver
):
    sites = [{"id": "north", "name": "St Thomas’", "capacity": 1}, {"id": "south"}]
    trial = api.trial(arms=ARMS, blinding="blinded", kits=True, sites=sites)
    trial.stock_up(3)
    hook_up(trial, receiver)
    everything = ["patient.randomized", "patient.unblinded", "patient.voided", "stock.low"]
    admin = subscriber(store, trial, "admin")
    site, elsewhere = (subscriber(store, trial, "site", s, everything) for s in ("north", "south"))
    supplier = subscriber(store, trial, "supplier", wants=everything)

    made = ok(trial.enrol("P1", {"age": 77.125, "stage": "III"}), 201)
    arm = ok(trial.act("P1", "unblind", reason="Collapsed"))["arm"]
    ok(trial.act("P1", "void", reason=f"Had {arm}"))
    send()
    assert {(each["status"], each["attempts"]) for each in unsent(trial)} == {("pending", 1)}
    assert "did not answer" in unsent(trial)[0]["error"]
    mailbox.start()
    receiver.start()
    resend(trial)
    send()

    by_type = {message["type"]: message["data"] for message in receiver.accepted.values()}
    assert sorted(by_type) == sorted([*everything, "site.filling"])
    assert by_type["patient.randomized"]["receipt"] == made["receipt"]
    assert made["receipt"] in mailbox.to(site)[0].get_content()
    assert [len(mailbox.to(each)) for each in (site, elsewhere)] == [3, 0]
    assert ["unblinded" in message["Subject"] for message in mailbox.to(admin)] == [True]
    assert ["low on kits" in message["Subject"] for message in mailbox.to(supplier)] == [True]
    said = str(receiver.accepted) + "".join(
        m["Subject"] + m.get_content() for m in mailbox.messages
    )
    assert not re.search(rf"verumab|shamol|77\.125|III|Collapsed|{made['kit']}", said)
    assert unsent(trial) == []
    shown = trial.everything("/notices", "admin", limit=2)
    assert [notice["id"] for notice in shown] == list(receiver.accepted)


def test_without_a_mail_server_the_console_shows_them(api, store):
    trial = api.trial()
    made = ok(trial.enrol("P1", PATIENT), 201)
    for site, is_shown in (("north", True), ("south", False)):
        seen = pages.text(Visitor.in_role(store, trial, "site", site).get("/notices"))
        assert (made["receipt"] in seen) == is_shown


def test_low_stock_is_told_of_once_for_each_dip(api):
    trial = api.trial(arms=ARMS, kits=True, low_stock=1)

    def damage(*codes):
        for code in codes:
            ok(trial.at_site("POST", "/damaged-kits", {"kit": code, **WHY}))
        return [notice["data"]["can_enrol"] for notice in trial.everything("/notices", "supplier")]

    kits = sorted((codes := trial.stock_up(2)), key=codes.get)
    assert damage(kits[0], kits[2]) == [True]
    assert damage(kits[1], kits[3]) == [True, False]
    assert damage(min(trial.stock_up(2))) == [True, False, True]
    assert trial.everything("/notices", "site") == []


def test_an_unlisted_host_is_refused_without_a_connection(api, store, application, send, receiver):
    trial, serving = api.trial(), application.state.store
    receiver.start()
    hook_up(trial, receiver)
    ok(trial.enrol("P1", PATIENT), 201)
    for hosts in ("", "127.0.0.1:1", "127.0.0.10"):
        application.state.store = replace(serving, outbound=Outbound(hosts))
        reply = trial.as_admin("POST", "/webhooks", {"url": receiver.url})
        assert "has not listed" in refused(reply, 422)["url"]
        resend(trial)
        send(hosts=hosts)  # As if the operator had since taken it off the list
        assert "has not listed" in unsent(trial)[0]["error"]
    application.state.store = serving
    for url in (receiver.url.replace("127.0.0.1", "127.0.0.1@localhost"), "file:///x", "http://["):
        assert "url" in refused(trial.as_admin("POST", "/webhooks", {"url": url}), 422)
    assert receiver.connections == 0


def test_a_redirect_is_a_failure_and_retries_end(api, store, send, receiver):
    trial, receiver.status = api.trial(), 307
    receiver.start()
    hook_up(trial, receiver)
    ok(trial.enrol("P1", PATIENT), 201)
    send()
    assert (len(receiver.attempts), unsent(trial)[0]["error"]) == (1, "The receiver answered 307.")
    with store.transaction() as db:
        db.execute(text(f"UPDATE deliveries SET due_at = now(), attempts = {len(sending.RETRIES)}"))
    send()
    assert unsent(trial)[0]["status"] == "failed"

    receiver.status = 410
    ok(trial.enrol("P2", PATIENT), 201)
    ok(trial.enrol("P3", PATIENT), 201)
    send()
    assert len(receiver.attempts) == 3
    receiver.status = 200
    resend(trial)
    send()
    assert len(receiver.accepted) == 3
    with store.snapshot() as db:
        assert receiver.secret[6:] not in str(db.execute(select(webhooks)).all()) + str(
            trial.events()
        )
    assert trial.verdict()["holds"]


def test_invitations_and_resets_are_emailed_and_their_links_not_kept(api, store, send, mailbox):
    trial, address = api.trial(), f"{uuid.uuid4().hex}@unit.test"
    admin = Visitor.in_role(store, trial, "admin")
    mailbox.start()
    person = {"name": "Test guest", "login": address, "role": "monitor"}
    link = link_in(admin.submit(f"/trials/{trial.id}/access/person", person))
    with store.snapshot() as db:
        stored = db.execute(text("SELECT * FROM deliveries, notices WHERE notice = number")).all()
    assert link.rpartition("/")[2] not in str(stored)
    send()
    assert link in mailbox.to(address)[0].get_content()

    known = Visitor.in_role(store, trial, "monitor")
    known.submit("/notices/email", email=f"x{address}")
    link = link_in(admin.submit(f"/people/{known.person.id}/reset", WHY))
    send()
    (reset,) = mailbox.to(f"x{address}")
    assert "new password" in reset["Subject"]
    assert link in reset.get_content()
    assert admin.submit("/notices/email", email="a@unit.test\nBcc: b@unit.test").status_code == 422


def test_a_password_is_never_sent_unencrypted(api, store, send, mailbox):
    trial = api.trial()
    address = subscriber(store, trial, "site", wants=["patient.randomized"])
    ok(trial.enrol("P1", PATIENT), 201)
    mailbox.start()
    send(smtp_url=mailbox.url.replace("//", "//user:secret@"))
    with store.snapshot() as db:
        error = db.scalar(select(deliveries.c.error).where(deliveries.c.address == address))
    assert (mailbox.messages, "SMTPNotSupportedError" in error) == ([], True)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"hosts": "https://edc.test"}, "OUTBOUND_HOSTS"),
        ({"smtp_url": "mail.test:25"}, "SMTP_URL"),
        ({"smtp_url": "smtp://mail.test"}, "MAIL_FROM"),
    ],
)
def test_a_setting_that_cannot_work_stops_the_start(settings, name):
    with pytest.raises(SetupError, match=name):
        Outbound(**settings)


def test_only_the_supplier_learns_when_one_arm_runs_low(api, receiver):
    trial = api.trial(arms=ARMS, blinding="blinded", kits=True, low_stock=2)
    hook_up(trial, receiver)
    order = {"counts": dict(zip(ARMS, (3, 6), strict=True)), "site": "north"}
    ok(trial.supply("/kits/generate", order), 201)
    kits = ok(trial.call("supplier", "GET", "/kits"))["items"]
    scarce, ample = ([kit["code"] for kit in kits if kit["arm"] == arm] for arm in ARMS)

    def told_after_losing(code):
        ok(trial.at_site("POST", "/damaged-kits", {"kit": code, "reason": "Dropped"}))
        seen = [ok(trial.call(role, "GET", "/notices"))["items"] for role in ("supplier", "admin")]
        counts = [sum(n["type"] == "stock.low" for n in each) for each in (*seen, unsent(trial))]
        return *counts, ok(trial.as_admin("GET", "/attention"))["low_stock"]

    told = [told_after_losing(code) for code in (scarce[0], *ample[:3])]
    assert told == [(1, 0, 0, [])] * 3 + [(1, 1, 1, ["north"])]
