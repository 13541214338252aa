"""No refusal loses a form's text or file, and no other site's form is offered again."""

import pytest
from sqlalchemy import exc

from app.access import sessions
from app.storage.store import Store
from app.web.page import COOKIE
from tests.support.pages import Visitor, fields_of, text

KITS = {"file": ("list: <1>.csv", b"code,arm\n001,combo\n")}


@pytest.fixture
def supplier(api, store):
    trial = api.trial(kits=True)
    visitor = Visitor.in_role(store, trial, "supplier")
    visitor.trial, visitor.upload = trial, f"/trials/{trial.id}/kits/upload"
    visitor.http.headers["Origin"] = api.address
    return visitor


def sign_in_again(store, visitor):
    with store.transaction() as db:
        visitor.http.cookies.set(COOKIE, sessions.start(db, visitor.person), "127.0.0.1")


def test_a_file_outlasts_a_mistake_unless_another_is_chosen(supplier):
    page = supplier.submit(supplier.upload, files=KITS)
    assert "Still chosen: list: <1>.csv" in text(page, 422)
    other = {"file": ("other.csv", b"code,arm\n002,combo\n")}
    for files, codes in ((other, ["002"]), (None, ["001", "002"])):
        text(supplier.submit(supplier.upload, fields_of(page), files, new_arm="combo"))
        assert list(supplier.trial.kits()) == codes


def test_a_form_outlasts_its_sign_in(store, supplier):
    form = {"csrf": supplier.csrf, "new_arm": "combo", "password": "never sent back"}
    sessions.sign_out(store, supplier.secret)
    page = supplier.http.post(supplier.upload, data=form, files=KITS)
    assert "Your sign-in had ended" in text(page, 403)
    assert "never sent back" not in page.text
    sign_in_again(store, supplier)
    page = supplier.http.post(supplier.upload, data=fields_of(page))
    assert "nothing was saved yet" in text(page, 403)
    assert supplier.trial.kits() == {}
    assert "Added 1" in text(supplier.http.post(supplier.upload, data=fields_of(page)))


def test_a_form_outlasts_an_outage(supplier, monkeypatch):
    def fail(*_):
        raise exc.OperationalError("", None, OSError())

    form = {"csrf": supplier.csrf, "new_arm": "combo"}
    with monkeypatch.context() as patch:
        patch.setattr(Store, "transaction", fail)
        page = supplier.http.post(supplier.upload, data=form, files=KITS)
    assert "What you entered is kept" in text(page, 503)
    assert "Added 1" in text(supplier.http.post(supplier.upload, data=fields_of(page)))


def test_only_the_consoles_own_form_in_a_known_browser_is_offered_again(api, supplier):
    supplier.get("/")
    for headers in ({"Origin": "http://elsewhere.invalid"}, {"Sec-Fetch-Site": "same-site"}):
        page = supplier.http.post(supplier.upload, data={"new_arm": "forged"}, headers=headers)
        assert page.status_code == 403
        assert "forged" not in page.text
    stranger = Visitor(api.address).http
    page = stranger.post(supplier.upload, data={"new_arm": "x"}, headers={"Origin": api.address})
    assert page.url.path == "/sign-in"
