"""Every page, with every role."""

import re

import pytest

from tests.support.pages import Visitor, text
from tests.support.routes import PAGES, ROLES, awaits_release

# With these a form that gets through is refused as incomplete, so nothing changes.
UNUSABLE = {"seed": "x", "receipts": "x", "replicates": "x", "again": "x", "version": "2"}
UNUSABLE |= {"email": "x", "contacts[0].name": "x"}
TAKE_AN_ARM = "/import-allocations"


def send(visitor, method, address):
    return visitor.get(address) if method == "GET" else visitor.submit(address, UNUSABLE)


@pytest.mark.long
@pytest.mark.parametrize("route", PAGES, ids=" ".join)
def test_only_the_stated_roles_get_through(api, busy, route):
    method, path = route
    address = busy.address(path)
    stranger = Visitor(api.address).http.request(method, address)
    assert stranger.url.path == "/sign-in"
    # A token is no way in to a page.
    assert api.call(method, address, api.admin).status_code == 303
    for role, visitor in busy.visitors.items():
        # In a blinded trial, a site does not know the arm that it would have to record.
        if role not in PAGES[route] or (role == "site" and path.endswith(TAKE_AN_ARM)):
            assert "You cannot do this" in text(send(visitor, method, address), 403), role
        elif awaits_release(path, role):
            assert "released" in text(send(visitor, method, address), 409), role
        elif path.endswith("/{shipment}"):  # It is only a button.
            assert "Saved" in text(send(visitor, method, address))
        elif route != ("POST", "/trials/{trial}/sites/{site}/confirm"):
            assert send(visitor, method, address).status_code == (
                200 if method == "GET" else 422
            ), role


@pytest.fixture(scope="module")
def outsiders(api, store, busy):
    """One holds every role in another trial, and one every local role at another site."""
    other = api.trial(seed="0" * 64).id
    roles = [
        (role, other, "north" if role in ("site", "pharmacist") else None) for role in ROLES[1:]
    ]
    local = [(role, busy.trial.id, "south") for role in ("site", "pharmacist")]
    return Visitor.holding(api, store, *roles), Visitor.holding(api, store, *local)


@pytest.mark.parametrize("route", [route for route in PAGES if "{trial}" in route[1]], ids=" ".join)
def test_other_trials_and_sites_look_like_ones_that_do_not_exist(busy, outsiders, route):
    method, path = route
    for visitor, part in zip(outsiders, ("trial", "site"), strict=True):
        if f"{{{part}}}" in path:
            real = send(visitor, method, busy.address(path))
            assert real.status_code == 404
            assert real.text == send(visitor, method, busy.address(path, **{part: "nowhere"})).text


def test_an_id_that_no_trial_could_have_is_not_found(busy):
    for (method, path), roles in PAGES.items():
        if "{trial}" in path and "admin" in roles:
            reply = send(busy.visitors["admin"], method, busy.address(path, trial="a%00b"))
            assert reply.status_code == 404, (method, path)


@pytest.mark.parametrize("path", [path for method, path in PAGES if method == "POST"])
def test_a_form_without_its_token_or_from_another_site_is_refused(busy, path):
    visitor, address = busy.visitors[PAGES["POST", path][-1]], busy.address(path)
    theirs = busy.visitors["admin" if visitor is not busy.visitors["admin"] else "site"].csrf
    for reply in (
        visitor.http.post(address, data={"reason": "Forged"}),
        visitor.http.post(address, data={"reason": "Forged", "csrf": theirs}),
        visitor.http.post(
            address, data={"csrf": visitor.csrf}, headers={"Sec-Fetch-Site": "cross-site"}
        ),
    ):
        assert "nothing was saved" in text(reply, 403)


@pytest.mark.parametrize("role", ["admin", "site", "monitor", "manager"])
def test_a_blinded_roles_pages_hold_no_allocation(busy, role):
    items = busy.trial.allocations()
    seen = ""
    for (method, path), roles in PAGES.items():
        # These show the protocol, which names both arms. The test below covers them.
        if (
            method == "GET"
            and role in roles
            and not re.search(r"\{trial\}(/edit|/amend|/dosing|/\w+\.\w+|/design/.*)?$", path)
        ):
            for sequence in range(1, 16) if "{sequence}" in path else [1]:
                seen += busy.visitors[role].get(busy.address(path, sequence=sequence)).text
    assert role == "admin" or items[5]["code"] in seen or "P4" in seen
    assert not re.search("verumab|shamol", seen)
    assert not any(f"{item['draw']:.4f}" in seen for item in items)


def test_pages_that_name_the_arms_name_no_patient(busy):
    for role in ("admin", "site", "monitor"):
        for ending in ("", "/amend", "/dosing", "/protocol.json"):
            page = busy.visitors[role].get(f"/trials/{busy.trial.id}{ending}").text
            assert not re.search(rf"\bP\d+\b|{busy.code}", page)


def test_markup_is_text_on_every_page(busy):
    shown = 0
    for (method, path), roles in PAGES.items():
        if method == "GET" and "." not in path:
            reply = busy.visitors[roles[-1]].get(busy.address(path))
            assert "<img src=x" not in reply.text, path
            assert "script-src 'self'; style-src 'self'" in reply.headers["content-security-policy"]
            shown += busy.markup in text(reply)
    assert shown >= 8
