"""Links that go only by email: one's own reset, and a manager's invitation."""

import re
import uuid
from dataclasses import replace
from datetime import timedelta

import pytest
from sqlalchemy import update

from app.access import people
from app.storage.settings import Outbound, SetupError
from app.storage.tables import invitations
from tests.support.pages import PASSWORD, Visitor, text
from tests.support.sign_in import is_signed_in, set_up_app, with_password

pytestmark = pytest.mark.usefixtures("no_failed_sign_ins")
PUBLIC = "https://trials.unit.test"
NEW = {"password": "quite another phrase", "again": "quite another phrase"}


@pytest.fixture
def links(application, send, mailbox, monkeypatch):
    """Sends what is due, and gives the path of each link that an address has had."""
    monkeypatch.setattr("app.integrations.password_resets._SECONDS", 0)
    store = application.state.store
    application.state.store = replace(store, outbound=replace(store.outbound, public_url=PUBLIC))
    mailbox.start()

    def received(address):
        send()
        bodies = "".join(each.get_content() for each in mailbox.to(address))
        return re.findall(rf"{PUBLIC}(/invitation/\S+)", bodies)

    return received


def with_address(api, store):
    owner, address = Visitor.holding(api, store), f"{uuid.uuid4().hex}@unit.test"
    text(owner.submit("/notices/email", email=address, password=PASSWORD))
    return owner, address


def ask(api, login):
    stranger = Visitor(api.address)
    stranger.http.headers["Host"] = "localhost"
    return stranger.submit("/sign-in/reset", login=login)


def test_a_link_works_once_ends_sessions_and_keeps_the_second_factor(api, store, links):
    owner, address = with_address(api, store)
    app, _ = set_up_app(owner)
    assert text(ask(api, owner.person.login)) == text(ask(api, "nobody@unit.test"))
    assert is_signed_in(owner)
    assert links("nobody@unit.test") == []
    (link,) = links(address)
    browser = Visitor(api.address)
    assert browser.submit(link, NEW).url.path == "/sign-in/second-factor"
    assert (is_signed_in(browser), is_signed_in(owner)) == (False, False)
    browser.submit("/sign-in/second-factor", code=app.code())
    assert is_signed_in(browser)
    assert Visitor(api.address).get(link).status_code == 410
    assert with_password(owner.person, api.address).reply.status_code == 422


def test_links_expire_and_are_limited_alike_for_any_user_name(api, store, links):
    owner, address = with_address(api, store)
    for login in (owner.person.login, "nobody"):
        assert [ask(api, login).status_code for _ in range(4)] == [200, 200, 200, 429]
    assert len(sent := links(address)) == 3
    with store.transaction() as db:
        earlier = invitations.c.expires_at - timedelta(hours=1)
        mine = invitations.c.person_id == owner.person.id
        db.execute(update(invitations).where(mine).values(expires_at=earlier))
    assert Visitor(api.address).get(sent[0]).status_code == 410


def test_an_open_session_cannot_redirect_the_link(api, store, links):
    owner, address = with_address(api, store)
    text(owner.submit("/notices/email", email="other@unit.test"))
    text(owner.submit("/notices/email", email="other@unit.test", password="a guess"), 422)
    ask(api, owner.person.login)
    assert (len(links(address)), links("other@unit.test")) == (1, [])


def test_a_manager_is_not_shown_a_link_that_can_be_emailed(api, store, links):
    trial = api.trial()
    manager = Visitor.in_role(store, trial, "manager")
    one, other = (f"{uuid.uuid4().hex}@unit.test" for _ in range(2))
    base = f"/trials/{trial.id}"
    for reply in (
        manager.submit(f"{base}/access/person", name="Guest", login=one, role="monitor"),
        manager.submit(f"{base}/setup/people", table=f"Name,Email,Role\nGuest,{other},Monitor"),
    ):
        assert "being emailed" in text(reply)
        assert not re.search("/invitation(/|%2F)", reply.text)
    assert len(links(one)) == len(links(other)) == 1
    with store.snapshot() as db:
        assert people.find(db, one).confined_to is None


def test_without_a_public_address_no_link_is_sent(api, send):
    assert "cannot email a link" in text(Visitor(api.address).get("/sign-in/reset"))
    assert ask(api, "anyone").status_code == 409
    with pytest.raises(SetupError, match="EQUIPOISE_PUBLIC_URL"):
        Outbound(public_url="trials.unit.test")
