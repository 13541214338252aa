"""Emails people a link with which to set a new password, without telling who has an account."""

import time

from sqlalchemy import Connection, func, select

from app.access import failures, invitations, people
from app.access.people import Person
from app.audit import chain
from app.http.problems import Conflict, TooManyFailures
from app.integrations import notices
from app.integrations.notices import Notice, NoticeType
from app.protocol.fields import fold, required
from app.storage.store import Store
from app.storage.tables import people as accounts

# Requests within `failures.WINDOW`
FROM_ONE_ADDRESS, FOR_ONE_ACCOUNT = 20, 3
# Far more than the work takes, so that the time does not tell whether there was any.
_SECONDS = 0.25
# Not the address for notices, which whoever found a session open could change.
_ADDRESS = func.coalesce(accounts.c.reset_email, notices.LOGIN_AS_ADDRESS)


def address_of(db: Connection, person: Person) -> str | None:
    address: str | None = db.scalar(select(_ADDRESS).where(accounts.c.id == person.id))
    return address


def choose_address(db: Connection, person: Person, address: str) -> None:
    """The caller has checked their password. Blank means the user name, if that is an address."""
    people.record(db, person.actor, person, "address for resets chosen")
    people.save(db, person, reset_email=address or None)
    invitations.cancel_own_resets(db, person)


def ask(store: Store, login: str, client: str) -> None:
    """It answers alike, and counts alike, whether or not there is such an account."""
    if not store.outbound.can_mail_links:
        raise Conflict("This service cannot email a link. Ask an admin for one.")
    if not login.strip():
        raise required("login")
    try:
        failures.count(store, f"reset from {client}", FROM_ONE_ADDRESS)
        failures.count(store, f"reset for {fold(login)}", FOR_ONE_ACCOUNT)
    except TooManyFailures as refusal:
        advice = "Too many links have been asked for. Look for the last email, or wait ten minutes."
        raise TooManyFailures(advice, headers=refusal.headers) from None
    done_at = time.monotonic() + _SECONDS
    with store.transaction() as db:
        chain.lock(db, chain.SERVICE)
        person = people.find(db, login)
        # Someone who only signs on must not get past their provider by email.
        if person and person.has_password and not person.is_disabled:
            _send(store, db, person)
    time.sleep(max(done_at - time.monotonic(), 0))


def _send(store: Store, db: Connection, person: Person) -> None:
    if (address := address_of(db, person)) is None:
        return
    text = (
        "Someone asked for a new password for your account on Equipoise, the randomization "
        f"service. Your user name is {person.login}.\n"
        "If it was not you, do nothing: your password stands.\n"
        "Otherwise set one with this link. It works once, and lasts an hour."
    )
    notice = Notice(NoticeType.PASSWORD_RESET, (), None, "Set a new password for Equipoise", text)
    link = f"{store.outbound.public_url}{invitations.for_own_reset(db, person)}"
    notices.queue_link(store, db, notice, address, link)
