"""Invitations, passwords and sessions."""

import re
import uuid

import pytest
from sqlalchemy import select
from sqlalchemy import text as sql

from app.access import failures
from app.storage.tables import invitations, people, sessions
from tests.support.client import ok
from tests.support.pages import PASSWORD, Visitor, link_in, text
from tests.support.sign_in import is_signed_in

pytestmark = pytest.mark.usefixtures("no_failed_sign_ins")
TWICE = {"password": PASSWORD, "again": PASSWORD}


@pytest.fixture
def admin(api, store):
    return Visitor.holding(api, store, ("admin",))


@pytest.fixture
def member(api, admin):
    """Invited to a trial's site, and signed in by accepting."""
    visitor = Visitor(api.address)
    visitor.trial, visitor.login = api.trial(), f"{uuid.uuid4().hex}@example.org"
    grant = {"name": "Site nurse", "login": visitor.login, "role": "site", "site": "north"}
    visitor.link = link_in(admin.submit(f"/trials/{visitor.trial.id}/access/person", grant))
    assert "Your password is set" in text(visitor.submit(visitor.link, TWICE))
    return visitor


def sign_in(api, login, password=PASSWORD, path="/sign-in"):
    return Visitor(api.address).submit(path, login=login, password=password)


def page_for(admin, login, action):
    row = admin.get("/people").text.partition(login)[2].partition("</tr>")[0]
    return re.search(rf'href="(/people/\w+/{action})"', row)[1]


def test_a_link_works_once_and_only_hashes_are_stored(api, store, member):
    assert "no longer works" in text(Visitor(api.address).submit(member.link, TWICE), 410)
    with store.snapshot() as db:
        stored = str([db.execute(select(table)).all() for table in (people, sessions, invitations)])
        assert db.scalar(
            select(people.c.password_hash).where(people.c.login == member.login)
        ).startswith("$argon2id$")
    for secret in (PASSWORD, member.link.rpartition("/")[2], *member.http.cookies.values()):
        assert secret not in stored
    (granted,) = member.trial.events("role_granted")
    assert (granted["data"]["name"], granted["data"]["site"]) == ("Site nurse", "north")


def test_an_expired_link_or_a_poor_password_does_not_work(api, store, admin):
    link = link_in(admin.submit("/people", name="Deputy", login=uuid.uuid4().hex))
    visitor = Visitor(api.address)
    for password, again, words in [
        ("short", "short", "from 12 to"),
        ("a" * 20, "a" * 20, "too easy"),
        (PASSWORD, "other", "not the same"),
    ]:
        assert words in text(visitor.submit(link, password=password, again=again), 422)
    with store.transaction() as db:
        db.execute(sql("UPDATE invitations SET expires_at = now()"))
    assert visitor.submit(link, TWICE).status_code == 410


def test_signing_in_gives_a_new_private_cookie_and_returns_only_to_this_site(api, member):
    visitor = Visitor(api.address)
    visitor.get("/sign-in")
    before = list(visitor.http.cookies.values())
    wanted = f"/trials/{member.trial.id}"
    reply = visitor.submit(
        f"/sign-in?next={wanted}", login=f" {member.login.upper()}", password=PASSWORD
    )
    assert reply.url.path == wanted
    assert re.search("HttpOnly.*SameSite=lax", reply.history[0].headers["set-cookie"])
    assert before != list(visitor.http.cookies.values())
    for elsewhere in ("//elsewhere.invalid", "http://elsewhere.invalid", "/\\elsewhere.invalid"):
        reply = visitor.http.get("/sign-in", params={"next": elsewhere}, follow_redirects=False)
        assert reply.headers["location"] == "/"

    stolen = Visitor(api.address)
    stolen.http.cookies = visitor.http.cookies
    visitor.submit("/sign-out")
    assert not is_signed_in(stolen)


def test_wrong_passwords_are_limited_and_do_not_tell_who_exists(api, admin, member):
    assert text(sign_in(api, "nobody\0"), 422) == text(sign_in(api, member.login, "wrong"), 422)
    for _ in range(failures.ACCOUNT_LIMIT - 1):
        assert sign_in(api, member.login, "wrong").status_code == 422
    assert "10 failed sign-ins" in text(sign_in(api, member.login), 429)
    assert is_signed_in(member)

    link = link_in(admin.submit(page_for(admin, member.login, "reset"), reason="Forgotten"))
    assert not is_signed_in(member)
    member.submit(link, password="another long phrase", again="another long phrase")
    assert sign_in(api, member.login).status_code == 422
    assert sign_in(api, member.login, "another long phrase").url.path == "/"


@pytest.mark.parametrize(
    ("column", "live", "lapsed"), [("seen_at", "29m", "31m"), ("started_at", "11h", "2h")]
)
def test_a_session_ends_when_idle_or_old(store, admin, column, live, lapsed):
    def age(interval):
        with store.transaction() as db:
            change = f"UPDATE sessions SET {column} = {column} - interval '{interval}'"
            db.execute(sql(f"{change} WHERE person_id = :id"), {"id": admin.person.id})

    token = admin.csrf
    age(live)
    assert is_signed_in(admin)
    age(lapsed)
    assert "nothing was saved" in text(admin.http.post("/people", data={"csrf": token}))


def test_changing_a_password_needs_the_old_one_and_ends_other_sessions(api, member):
    elsewhere = Visitor(api.address)
    elsewhere.submit("/sign-in", login=member.login, password=PASSWORD)
    new = {"password": "another long phrase", "again": "another long phrase"}
    assert "not your password" in text(member.submit("/account", new, current="wrong"), 422)
    text(member.submit("/account", new, current=PASSWORD))
    assert (is_signed_in(member), is_signed_in(elsewhere)) == (True, False)


def test_removing_a_role_or_disabling_takes_effect_at_once(api, admin, member):
    trial = f"/trials/{member.trial.id}"
    remove = re.search(r'href="([^"]+/remove)"', admin.get(f"{trial}/access").text)[1]
    text(admin.submit(remove, reason="Left the site"))
    assert member.get(trial).status_code == 404
    assert "You have no role" in text(member.get("/"))
    assert member.get("/people").status_code == 403

    text(admin.submit(page_for(admin, member.login, "disable"), reason="Left"))
    assert not is_signed_in(member)
    assert sign_in(api, member.login).status_code == 422
    text(admin.submit(page_for(admin, member.login, "enable"), reason="Back"))
    assert sign_in(api, member.login).url.path == "/"
    events = ok(api.call("GET", "/v1/events?limit=10000", api.admin))["items"]
    changes = [
        e["data"].get("what", e["type"]) for e in events if e["data"].get("login") == member.login
    ]
    assert changes == [
        "created",
        "invited",
        "password set",
        "signed_in",
        "disabled",
        "enabled",
        "signed_in",
    ]


@pytest.mark.parametrize("action", ["disable", "demote", "reset"])
def test_an_admin_cannot_lock_themselves_out(admin, action):
    assert admin.submit(f"/people/{admin.person.id}/{action}", reason="Slip").status_code == 422
    assert admin.get("/people").url.path == "/people"


def test_a_grant_goes_to_the_right_person_and_keeps_roles_apart(admin, member):
    form = f"/trials/{member.trial.id}/access/person"
    mistyped = admin.submit(form, name="Someone else", login=member.login, role="monitor")
    assert "belongs to Site nurse" in text(mistyped, 422)
    both = admin.submit(form, name="Site nurse", login=member.login, role="statistician")
    assert "cannot also enrol" in text(both, 422)
    text(admin.submit(form, name="site nurse", login=member.login, role="site", site="south"))
    overview = text(member.get(f"/trials/{member.trial.id}"))
    assert "north" in overview
    assert "south" in overview


@pytest.mark.long
def test_the_first_link_lapses_with_the_first_admin_and_the_command_recovers_one(
    installation, new_database
):
    installation.environment = {"EQUIPOISE_DATABASE_URL": new_database()}
    services = [installation.serve(), installation.serve()]
    address = services[0].address
    first, second = (service.expect(r"(/invitation/\S+)")[1] for service in services)
    names = {"name": "Trials office", "login": "office"}
    assert "no trials yet" in text(Visitor(address).submit(first, TWICE, **names))
    assert Visitor(address).get(second).status_code == 410

    link = installation.run("admin-link", "--url", address).stdout.strip()
    recovered = Visitor(address)
    recovered.submit(link, names, password="another long phrase", again="another long phrase")
    assert text(recovered.get("/people")).count("Trials office") == 1
