"""An authenticator app, a real OpenID Connect provider, and other settings for signing in."""

import shutil
import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyotp
import pytest

from app.storage.settings import Provider, SignIn
from app.web.page import COOKIE
from tests.support.pages import PASSWORD, Visitor, link_in

_FOLDER = Path(__file__).with_name("provider")


@contextmanager
def configured(application, **settings):
    store = application.state.store
    application.state.store = replace(store, sign_in=SignIn(**settings))
    try:
        yield
    finally:
        application.state.store = store


@contextmanager
def running_provider(address):
    """For the service at `address`. Its secret has characters that must be encoded."""
    if not shutil.which("node") or not (_FOLDER / "node_modules").is_dir():
        pytest.skip("The sign-on tests need Node.js with npm, and then `make provider`.")
    secret = "a secret: 100% +synthetic"
    command = ["node", _FOLDER / "provider.js", f"{address}/sign-on/callback", secret]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as node:
        try:
            issuer = next(line.split()[1] for line in node.stdout if line.startswith("issuer "))
            yield Provider(issuer, "equipoise", secret, "Hospital account")
        finally:
            node.kill()


class App:
    """An authenticator app. Each code is a step later than the last, so it has two at once."""

    def __init__(self, key):
        self.key, self._step = key.replace(" ", ""), 0

    def code(self):
        self._step = max(self._step + 1, int(time.time()) // 30)
        return pyotp.TOTP(self.key).generate_otp(self._step)


def set_up_app(visitor):
    """The app and the recovery codes of someone who is signed in."""
    app = App(link_in(visitor.submit("/account/second-factor", password=PASSWORD)))
    return app, link_in(visitor.submit("/account/second-factor", code=app.code())).split()


def with_password(person, address, path="/sign-in"):
    """A new browser, as far as a right password takes it."""
    visitor = Visitor(address)
    visitor.reply = visitor.submit(path, login=person.login, password=PASSWORD)
    return visitor


def is_signed_in(visitor):
    return visitor.get("/").url.path == "/"


def opened_by(window, visitor):
    """The visitor's session, in Chromium."""
    opened, secret = window(visitor.address), visitor.http.cookies[COOKIE]
    opened.context.add_cookies([{"name": COOKIE, "value": secret, "url": visitor.address}])
    return opened
