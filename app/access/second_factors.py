"""A second factor: codes from an authenticator app (RFC 6238), and recovery codes."""

import hmac
import re
import secrets
import unicodedata
from datetime import timedelta

import pyotp
from sqlalchemy import Connection, any_, delete, func, literal, select, update

from app.access import failures, people, sessions
from app.access.people import Person
from app.access.sessions import Session
from app.access.tokens import fingerprint
from app.audit import chain
from app.events.event import Actor
from app.protocol.fields import invalid, required
from app.storage import tables
from app.storage.store import Store

STEP_SECONDS = 30
WRONG_CODES = 5  # for one person, within `failures.WINDOW`
RECOVERY_CODES = 10
OFFER_LIFETIME = timedelta(minutes=30)

_RECOVERY_LETTERS = "abcdefghjkmnpqrstuvwxyz123456789"  # 16 of these are 80 bits.
_PEOPLE, _SESSIONS = tables.people, tables.sessions
_WRONG = "is not right. Type the code that the app shows now, and check your phone's clock"


def make_offer(store: Store, session: Session) -> str:
    """A secret for an app. It is the session's alone, so nobody else with the password sees it."""
    secret = pyotp.random_base32()
    sealed = store.vault.seal(secret.encode(), _owner(session.person))
    with store.transaction() as db:
        offer = update(_SESSIONS).values(sealed_offer=sealed, offered_at=func.now())
        db.execute(offer.where(session.row))
    return secret


def offered(store: Store, session: Session) -> str | None:
    is_live = _SESSIONS.c.offered_at > func.now() - OFFER_LIFETIME
    with store.statements() as db:
        sealed = db.scalar(select(_SESSIONS.c.sealed_offer).where(session.row, is_live))
    return store.vault.unseal(sealed, _owner(session.person)).decode() if sealed else None


def address_for_app(secret: str, person: Person) -> str:
    """What the QR code holds."""
    return pyotp.TOTP(secret).provisioning_uri(name=person.login, issuer_name="Equipoise")


def set_up(store: Store, session: Session, code: str) -> tuple[str, list[str]]:
    """A new session's secret, and the recovery codes. Every other session ends."""
    person, secret = session.person, offered(store, session)
    if secret is None:
        raise invalid("", "That took too long. Remove Equipoise from the app, and start again.")
    with store.transaction() as db:
        if (step := _step_of(db, secret, _tidy(code))) is None:
            raise invalid("code", _WRONG)
        sessions.end(db, session)
        sealed = store.vault.seal(secret.encode(), _owner(person))
        people.save(db, person, sealed_totp_secret=sealed, totp_step=step)
        people.record(db, person.actor, person, "second factor set up")
        people.shut_out(db, person)
        codes = _new_recovery_codes(db, person)
        return sessions.start(db, person, by_provider=session.by_provider, gave_code=True), codes


def finish_signing_in(store: Store, session: Session, code: str) -> str:
    """A new session's secret."""
    _count_attempt(store, session.person, code)
    with store.transaction() as db:
        sessions.end(db, session)
        _spend(store, db, session.person, code)
        return sessions.start(db, session.person, by_provider=session.by_provider, gave_code=True)


def renew_recovery_codes(store: Store, person: Person, code: str) -> list[str]:
    _count_attempt(store, person, code)
    with store.transaction() as db:
        _spend(store, db, person, code)
        people.record(db, person.actor, person, "recovery codes renewed")
        return _new_recovery_codes(db, person)


def remove(store: Store, person: Person, code: str) -> None:
    _count_attempt(store, person, code)
    with store.transaction() as db:
        _spend(store, db, person, code)
        people.record(db, person.actor, person, "second factor removed")
        _forget(db, person)


def reset(db: Connection, actor: Actor, person: Person, reason: str) -> None:
    """For someone who has lost both app and recovery codes. Their password stays."""
    if person.id == actor.id:
        raise invalid("", "Ask another admin, or the operator, to reset your own second factor.")
    if not person.has_second_factor:
        raise invalid("", f"{person.name} has no second factor.")
    people.record(db, actor, person, "second factor reset", reason)
    _forget(db, person)
    db.execute(delete(_SESSIONS).where(_SESSIONS.c.person_id == person.id))
    failures.forget(db, _source(person))


def recovery_codes_left(store: Store, person: Person) -> int:
    with store.statements() as db:
        query = select(_PEOPLE.c.recovery_codes).where(_PEOPLE.c.id == person.id)
        return len(db.execute(query).scalar_one())


def _count_attempt(store: Store, person: Person, code: str) -> None:
    """Before the check, so that a burst cannot slip through. No password or link clears it."""
    if not _tidy(code):
        raise required("code")
    failures.count(store, _source(person), WRONG_CODES)


def _spend(store: Store, db: Connection, person: Person, typed: str) -> None:
    """Each update tests and spends at once, so of two requests with one code, one is refused."""
    chain.lock(db, chain.SERVICE)
    code, theirs = _tidy(typed), _PEOPLE.c.id == person.id
    if re.fullmatch("[0-9]{6}", code):
        sealed = db.scalar(select(_PEOPLE.c.sealed_totp_secret).where(theirs))
        secret = store.vault.unseal(sealed, _owner(person)).decode() if sealed else None
        if secret is None or (step := _step_of(db, secret, code)) is None:
            raise invalid("code", _WRONG)
        spend = update(_PEOPLE).where(theirs, _PEOPLE.c.totp_step < step).values(totp_step=step)
        if db.execute(spend).rowcount == 0:
            raise invalid("code", "has been used. Wait for the app to show the next one")
    else:
        hashed, unused = literal(_hashed(person, code)), _PEOPLE.c.recovery_codes
        spend = update(_PEOPLE).where(theirs, hashed == any_(unused))
        if db.execute(spend.values(recovery_codes=func.array_remove(unused, hashed))).rowcount == 0:
            raise invalid("code", "must be the app's six digits, or an unused recovery code")
        people.record(db, person.actor, person, "recovery code used")
    failures.forget(db, _source(person))


def _step_of(db: Connection, secret: str, code: str) -> int | None:
    """By the database's clock, which all replicas share. A phone's may be one step out."""
    now = int(db.execute(select(func.clock_timestamp())).scalar_one().timestamp()) // STEP_SECONDS
    app = pyotp.TOTP(secret)
    for step in (now + 1, now, now - 1):
        if hmac.compare_digest(app.generate_otp(step).encode(), code.encode()):
            return step
    return None


def _new_recovery_codes(db: Connection, person: Person) -> list[str]:
    codes = [
        "-".join("".join(secrets.choice(_RECOVERY_LETTERS) for _ in range(4)) for _ in range(4))
        for _ in range(RECOVERY_CODES)
    ]
    people.save(db, person, recovery_codes=[_hashed(person, _tidy(code)) for code in codes])
    return codes


def _forget(db: Connection, person: Person) -> None:
    people.save(db, person, sealed_totp_secret=None, totp_step=None, recovery_codes=[])


def _tidy(code: str) -> str:
    """Case, spaces and hyphens do not count."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", code[:100]).lower()))


def _hashed(person: Person, code: str) -> str:
    return fingerprint(f"{person.id} {code}")


def _owner(person: Person) -> str:
    return f"second factor of {person.id}"


def _source(person: Person) -> str:
    return f"code {person.id}"
