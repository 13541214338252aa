"""A manager runs one trial, and can reach no other trial and no other person's account."""

import uuid

import pytest

from app.access import people
from tests.support.client import ok, refused
from tests.support.pages import PASSWORD, Visitor, fields_of, link_in, text
from tests.support.setups import go_on
from tests.support.sign_in import is_signed_in, set_up_app

WHY, NEW = {"reason": "Synthetic"}, {"password": PASSWORD, "again": PASSWORD}


@pytest.fixture(scope="module")
def admin(api, store):
    return Visitor.holding(api, store, ("admin",), name="Unit admin")


@pytest.fixture
def trial(api):
    return api.trial(blinding="blinded")


@pytest.fixture
def manager(store, trial):
    return Visitor.in_role(store, trial, "manager", name="Test manager")


def add(visitor, trial, login, name="Guest", role="monitor", **more):
    fields = {"name": name, "login": login, "role": role, **more}
    return visitor.submit(f"/trials/{trial.id}/access/person", fields)


def accept(api, reply):
    visitor = Visitor(api.address)
    text(visitor.submit(link_in(reply), NEW))
    return visitor


def test_an_appointed_manager_does_the_whole_set_up_and_rehearses(api, admin):
    name = f"m{uuid.uuid4().hex[:8]}"
    form = {"title": name, "kind": "blinded", "name": "New manager", "login": name}
    manager, base = accept(api, admin.submit("/new-trial/manager", form)), f"/trials/{name}"
    assert f'href="{base}/setup">Set it up' in manager.get("/").text
    assert manager.submit(f"{base}/activate", WHY).url.path == f"{base}/setup/arms"
    page, outcome = manager.get(f"{base}/setup"), {"response.type": "none"}
    for changes in ({"arms[0].name": "New"}, {}, {}, outcome, {}, {"table": "Leeds\nYork"}):
        page = go_on(manager, page, changes)
        text(page)
    assert page.url.path == f"{base}/setup/people"
    assert "The trial is active" in text(manager.submit(f"{base}/activate", WHY))
    made = ok(api.call("GET", f"/v1{base}", api.admin))["protocol"]
    assert (made["arms"], made["kits"], len(made["sites"])) == (["New", "Placebo"], True, 2)
    copy = manager.submit(f"{base}/rehearse", kits="on").url.path
    assert copy == f"{base}-rehearsal-1"
    for place in (base, copy):
        text(
            manager.submit(f"{place}/access/person", name="Guest", login=f"g{name}", role="monitor")
        )
    text(manager.get(f"{copy}/sites/york/enrol"))


def test_an_account_from_elsewhere_gives_no_link_and_no_name(api, admin, trial, manager):
    other, login = api.trial(title="Another trial"), uuid.uuid4().hex
    first = add(admin, other, login, "Outside person")
    seen = text(add(manager, trial, login, "A guess"), 422)
    seen += text(manager.get(f"/trials/{trial.id}/access/safeguards"))
    assert "Outside person" not in seen
    seen += add(manager, trial, login, "Outside person").text
    seen += manager.submit(f"/trials/{trial.id}/setup/people", do="links").text
    seen += manager.get("/").text + manager.get("/notices").text
    for secret in ("/invitation/", other.id, "Another trial", "Unit admin"):
        assert secret not in seen
    assert is_signed_in(accept(api, first))
    assert ok(trial.call("manager", "GET", "/safeguards"))["admins"] == []


def test_an_account_that_a_manager_may_hold_gets_no_other_role(api, store, admin, trial, manager):
    other, login = api.trial(), uuid.uuid4().hex
    held = accept(api, add(manager, trial, login))
    set_up_app(held)
    text(held.submit("/notices/email", email="manager@unit.test", password=PASSWORD))
    assert "Reset it under Accounts" in text(add(admin, other, login), 422)
    text(admin.submit("/people", name="Guest", login=login), 422)
    assert trial.id not in text(add(Visitor.in_role(store, other, "manager"), other, login), 422)
    with store.snapshot() as db:
        person = people.find(db, login)
    reset = admin.submit(f"/people/{person.id}/reset", WHY)
    assert "/invitation/" not in add(manager, trial, login).text
    owner = accept(api, reset)
    assert (is_signed_in(held), is_signed_in(owner)) == (False, True)
    assert "manager@unit.test" not in owner.get("/notices/email").text
    text(add(admin, other, login))
    text(owner.get(f"/trials/{other.id}"))


def test_a_manager_ends_only_their_own_trials_tokens(api, trial):
    grant, mine = {"name": "Reader", "role": "monitor"}, trial.token("manager")
    own, other = (ok(t.as_admin("POST", "/tokens", grant), 201) for t in (trial, api.trial()))
    admins = ok(api.call("GET", "/v1/tokens", api.admin))["items"][0]
    for action in ("expire", "revoke"):
        for token_id in (other["id"], admins["id"], "x"):
            refused(api.call("POST", f"/v1/tokens/{token_id}/{action}", mine, WHY), 404)
        ok(api.call("POST", f"/v1/tokens/{own['id']}/{action}", mine, WHY))


def test_the_safeguards_hold_a_manager_as_they_hold_an_admin(admin, trial, manager):
    own = manager.person.login, "Test manager"
    assert "Give yourself a role that sees arms?" in text(add(manager, trial, *own, "safety"))
    text(add(manager, trial, *own, "supplier", accept_unblinding="on"), 422)
    text(add(manager, trial, *own, "safety", accept_unblinding="on"))
    assert "a manager, can now see arms" in str(trial.everything("/notices", "monitor"))
    admins = ok(trial.as_admin("GET", "/safeguards"))["admins"]
    approvers = {"approvers": [each["id"] for each in admins[:2]], **WHY}
    ok(trial.as_admin("POST", "/safeguards/approvers", approvers))
    for role in ("statistician", "safety"):
        asked = trial.call("manager", "POST", "/tokens", {"name": "Mine", "role": role})
        refused(asked, 409, "approval-needed")
    decision = {"request": ok(trial.as_admin("GET", "/safeguards"))["requests"][0]["number"], **WHY}
    text(manager.submit(f"/trials/{trial.id}/access/safeguards", decision, approve="1"), 403)
    text(manager.submit(f"/trials/{trial.id}/access/safeguards", decision), 403)
    ok(trial.call("manager", "POST", "/safeguards/decline", decision))


def test_an_investigator_in_a_table_is_named_beside_the_earlier_ones(trial, manager):
    for title, site in (("Investigator", "north"), ("Nurse", "north"), ("PI", "south")):
        table = f"Name,Username,Role,Site\nTest {title},{uuid.uuid4().hex},{title},{site}"
        text(manager.submit(f"/trials/{trial.id}/setup/people", table=table))
    named = ok(trial.as_admin("GET", "/safeguards"))["investigators"]
    assert [each["name"] for each in named] == ["Test Investigator", "Test PI"]


def test_a_sites_page_names_its_site_and_a_shown_link_that_sees_arms_is_told(trial, manager):
    form = f"/trials/{trial.id}/access/person"
    assert f"{form}?at=south" in manager.get(f"/trials/{trial.id}/sites/south/summary").text
    assert [fields_of(manager.get(form, at=at))["site"] for at in ("south", "")] == ["south", ""]
    login = f"stat-{trial.id}"
    assert link_in(add(manager, trial, login, role="statistician"))
    assert "was shown the link" in str(trial.everything("/notices", "monitor"))
    assert "They were invited before" in text(add(manager, trial, login, role="statistician"))
