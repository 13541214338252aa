"""Emails and webhooks on their way: what is due, one attempt, retries, and what an admin sees.

The table `deliveries` is the truth. An entry in the queue only says that a destination has some
due. A delivery is locked while it is sent, so a killed worker leaves it due, and it is sent again.
A failure that is the destination's counts for all that is due there, and `backoffs` then keeps
every worker away from it. Those that were not tried themselves have no `error`, and start afresh
when the wait ends.
"""

import hashlib
import json
import random
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from enum import StrEnum
from functools import cached_property, partial
from typing import Any, Literal

from pydantic import BaseModel, Field
from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    case,
    delete,
    exists,
    func,
    select,
    text,
    update,
)
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import SQLAlchemyError

from app.access.roles import Role
from app.events.event import timestamp
from app.http.schemas import Page
from app.integrations.failures import Gone, Reach, Undelivered
from app.logs import logger
from app.storage.keys import Vault, vault_for
from app.storage.settings import Outbound
from app.storage.tables import backoffs, deliveries, notices, old_webhook_secrets, webhooks

TASK, QUEUE = "equipoise.notices", "notices"
EMAIL = "email"  # Any other destination is a webhook's id.
AT_ONCE, TURN_SECONDS = 4, 10
# Seconds before each further attempt: soon, for a restart, and then over three days.
RETRIES = (2, 5, 10, 20, 60, 300, 1_800, *(3_600 * hours for hours in (2, 5, 10, 14, 20, 24)))
# Seconds for which a destination is left alone, by its failures in a row. The last is repeated, so
# that a new notice never waits long for a destination that is back.
_BACKOFF = (2, 5, 10, 20, 60, 300)
# The same when each failure may be only that message's, and the next could well get through.
_BACKOFF_IN_DOUBT = (0, 0, 2, 5, 10, 20)
HEARTBEAT_SECONDS = 20
NO_KEY = "The worker lacks the secret key: set its EQUIPOISE_SECRET_KEY."


class DeliveryStatus(StrEnum):
    PENDING = "pending"
    SENT = "sent"
    FAILED = "failed"


_IS_PENDING = deliveries.c.status == DeliveryStatus.PENDING.value
_IS_DUE = _IS_PENDING & (deliveries.c.due_at <= func.clock_timestamp())
_QUEUE_DUE = text("""
    INSERT INTO procrastinate_jobs (queue_name, task_name, queueing_lock, args)
    SELECT :queue, :task, destination, jsonb_build_object('destination', destination)
    FROM deliveries WHERE status = 'pending' AND due_at <= now()
        AND destination NOT IN (SELECT destination FROM backoffs WHERE until > now())
    GROUP BY destination
    ON CONFLICT DO NOTHING
""")


def queue_due(db: Connection) -> None:
    db.execute(_QUEUE_DUE, {"queue": QUEUE, "task": TASK})


def end_wait(db: Connection, *which: ColumnElement[bool], even_tried: bool = False) -> None:
    """Otherwise a backlog behind a rate limit would use up its attempts, and fail."""
    if ended := db.scalars(delete(backoffs).where(*which).returning(backoffs.c.destination)).all():
        column = deliveries.c
        held = select(column.id).where(column.destination.in_(ended), column.attempts > 0)
        held = held.where(_IS_PENDING)
        held = held if even_tried else held.where(column.error.is_(None))
        again = update(deliveries).where(column.id.in_(held.with_for_update(skip_locked=True)))
        db.execute(again.values(attempts=0, due_at=func.least(column.due_at, func.now())))


class Sender:
    def __init__(self, outbound: Outbound, secret_key: str | None) -> None:
        self._outbound, self._secret_key = outbound, secret_key

    def vault(self, db: Connection) -> Vault | None:
        return vault_for(db, self._secret_key) if self._secret_key else None

    def notice_new_settings(self, db: Connection) -> None:
        """At a worker's start: a corrected password need not wait out the wrong one's refusal."""
        of_email = backoffs.c.destination == EMAIL
        if db.scalar(select(exists().where(of_email))):
            is_other = backoffs.c.settings_hash != self._settings_hash
            end_wait(db, of_email, is_other, even_tried=True)

    @cached_property
    def _settings_hash(self) -> bytes:
        """Slow, and mixed with the key, because the settings hold a password."""
        given = json.dumps([vars(self._outbound), self._secret_key]).encode()
        return hashlib.scrypt(given, salt=b"equipoise mail", n=2**14, r=8, p=1, dklen=16)

    def send_next(self, db: Connection, destination: str) -> bool:
        """Make one attempt. False if nothing is due, or another worker is at this destination."""
        turn = func.pg_try_advisory_xact_lock(func.hashtext(f"equipoise send {destination}"))
        if not db.scalar(select(turn)):
            return False
        column, here = deliveries.c, backoffs.c.destination == destination
        due = (
            select(deliveries, notices.c.id.label("message_id"))
            .add_columns(*notices.c["type", "at", "subject", "text", "data"])
            .join(notices)
            .where(column.destination == destination, _IS_DUE)
            .where(~exists().where(here, backoffs.c.until > func.clock_timestamp()))
            .order_by(column.due_at, column.id)
            .limit(1)
            .with_for_update(of=deliveries)
        )
        if (row := db.execute(due).one_or_none()) is None:
            return False
        failure = self._attempt(db, row)
        if failure is None:
            sent = {"status": DeliveryStatus.SENT, "error": None, "sealed_link": None}
            mine = update(deliveries).where(column.id == row.id)
            db.execute(mine.values(attempts=row.attempts + 1, **sent))
        else:
            _put_off(db, row, failure)
        if isinstance(failure, Gone):
            db.execute(update(webhooks).where(webhooks.c.id == destination).values(is_gone=True))
        if failure is None or failure.is_final or failure.reach is Reach.ADDRESS:
            end_wait(db, here)
        else:
            self._back_off(db, destination, failure)
        return True

    def _attempt(self, db: Connection, row: Row[*tuple[Any, ...]]) -> Undelivered | None:
        try:
            send = (self._mail if row.destination == EMAIL else self._call)(db, row)
            with _kept_open(db):
                send()
        except Undelivered as error:
            return error
        except Exception as error:  # One message that cannot be sent must not hold up the rest.
            logger.exception("delivery %s failed", row.id)
            return Undelivered(f"It could not be sent ({type(error).__name__}).")
        return None

    def _back_off(self, db: Connection, destination: str, failure: Undelivered) -> None:
        before = db.scalar(select(backoffs.c.failures).filter_by(destination=destination)) or 0
        is_certain = failure.reach is Reach.DESTINATION
        steps = _BACKOFF if is_certain else _BACKOFF_IN_DOUBT
        wait = max(steps[min(before, len(steps) - 1)], failure.wait)
        state = {
            "failures": before + 1,
            "until": func.clock_timestamp() + timedelta(seconds=wait),
            "error": str(failure) if is_certain else None,
            "settings_hash": self._settings_hash if destination == EMAIL else None,
        }
        new = insert(backoffs).values(destination=destination, **state)
        db.execute(new.on_conflict_do_update(index_elements=["destination"], set_=state))

    def _mail(self, db: Connection, row: Row[*tuple[Any, ...]]) -> Callable[[], None]:
        from app.integrations import mail

        body = row.text
        if row.sealed_link:
            body += "\n\n" + self._unseal(db, row.sealed_link, row.message_id).decode()
        message_id = f"{row.message_id}.{row.id}"
        return partial(
            mail.send, self._outbound, row.address, row.subject, body, message_id, row.at
        )

    def _call(self, db: Connection, row: Row[*tuple[Any, ...]]) -> Callable[[], None]:
        from app.integrations.webhooks import send  # Many workers never need an HTTP client.

        hook = db.execute(select(webhooks).where(webhooks.c.id == row.destination)).one_or_none()
        if hook is None:
            raise Undelivered("The webhook was removed.", is_final=True)
        if hook.is_gone:
            raise Gone
        old = old_webhook_secrets.c
        in_use = select(old.sealed_secret).where(old.webhook_id == hook.id, old.until > func.now())
        sealed = [hook.sealed_secret, *db.scalars(in_use)]
        secrets = [self._unseal(db, each, f"webhook {hook.id}") for each in sealed]
        body = json.dumps({"type": row.type, "timestamp": timestamp(row.at), "data": row.data})
        return partial(send, self._outbound, hook.url, secrets, row.message_id, body.encode())

    def _unseal(self, db: Connection, sealed: bytes, owner: str) -> bytes:
        if (vault := self.vault(db)) is None:
            raise Undelivered(NO_KEY)
        return vault.unseal(sealed, owner)


def _put_off(db: Connection, row: Row[*tuple[Any, ...]], failure: Undelivered) -> None:
    """Count the attempt for this delivery, and for each that is due and would fail alike."""
    column = deliveries.c
    alike = {
        Reach.MESSAGE: column.id == row.id,
        Reach.ADDRESS: column.address == row.address,
        Reach.DESTINATION: column.destination == row.destination,
    }[failure.reach]
    chosen = select(column.id).where(column.destination == row.destination, _IS_DUE, alike)
    now, jitter = db.execute(select(func.clock_timestamp())).scalar_one(), random.uniform(0.9, 1.1)
    retries = {n: now + timedelta(seconds=jitter * wait) for n, wait in enumerate(RETRIES)}
    # The one that was tried goes last, in case the fault was its own after all.
    last = case((column.id == row.id, timedelta(milliseconds=1)), else_=timedelta())
    is_over = column.attempts >= (0 if failure.is_final else len(RETRIES))
    is_own = column.id == row.id if failure.reach is Reach.DESTINATION else alike
    outcomes = db.execute(
        update(deliveries)
        .where(column.id.in_(chosen.with_for_update(skip_locked=True)))
        .values(
            attempts=column.attempts + 1,
            error=case((is_own | is_over, str(failure))),
            status=case((is_over, DeliveryStatus.FAILED.value), else_=column.status),
            due_at=case(retries, value=column.attempts, else_=now) + last,
        )
        .returning(column.id, column.status)
    )
    for each in outcomes:
        if each.status == DeliveryStatus.FAILED:
            logger.warning("delivery %s was given up", each.id)


@contextmanager
def _kept_open(db: Connection) -> Iterator[None]:
    """The database ends a silent transaction, and another worker would then send a second copy."""
    done = threading.Event()

    def beat() -> None:
        with suppress(SQLAlchemyError):
            while not done.wait(HEARTBEAT_SECONDS):
                db.execute(select(1))

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        done.set()
        heart.join()


_UNSENT = deliveries.c.status != DeliveryStatus.SENT.value
_ITS_BACKOFF = (backoffs.c.destination == deliveries.c.destination) & _IS_PENDING
_CHANNEL = case((deliveries.c.destination == EMAIL, "email"), else_="webhook").label("channel")
# One that waits for its destination has that cause, though it has not been tried itself.
_CAUSE = func.coalesce(backoffs.c.error, deliveries.c.error)
# Unless it fails, not even the time of a notice for suppliers alone is shown.
_IS_SHOWN = deliveries.c.error.is_not(None) | (notices.c.roles != [Role.SUPPLIER.value])


class Delivery(BaseModel):
    id: int
    trial: str | None
    type: str
    raised_at: datetime
    channel: Literal["email", "webhook"]
    to: str | None
    status: DeliveryStatus = Field(description="One that has `failed` is not tried again unasked.")
    attempts: int
    next_attempt_at: datetime | None
    error: str | None = Field(description="Why the last attempt failed, or why it waits.")


def unsent(db: Connection, trial: str | None, after: int, limit: int) -> Page[Delivery]:
    next_at = func.greatest(deliveries.c.due_at, backoffs.c.until)
    query = (
        select(*deliveries.c["id", "status", "attempts"], notices.c.type, _CAUSE.label("error"))
        .add_columns(notices.c.trial_id.label("trial"), notices.c.at.label("raised_at"))
        .add_columns(_CHANNEL, func.coalesce(deliveries.c.address, webhooks.c.url).label("to"))
        .add_columns(case((_IS_PENDING, next_at)).label("next_attempt_at"))
        .join_from(deliveries, notices)
        .outerjoin(backoffs, _ITS_BACKOFF)
        .outerjoin(webhooks, webhooks.c.id == deliveries.c.destination)
        .where(_IS_SHOWN)
        .where(_UNSENT, deliveries.c.id > after, *([notices.c.trial_id == trial] if trial else []))
    )
    rows = db.execute(query.order_by(deliveries.c.id).limit(limit + 1)).all()
    return Page[Delivery].of(rows, limit, lambda row: row.id, lambda row: Delivery(**row._asdict()))


def count_failing(db: Connection, trial: str | None = None) -> int:
    query = select(func.count()).join_from(deliveries, notices).outerjoin(backoffs, _ITS_BACKOFF)
    query = query.where(_UNSENT, _IS_SHOWN, _CAUSE.is_not(None))
    if trial:
        query = query.where(notices.c.trial_id == trial)
    return db.execute(query).scalar_one()


def resend(db: Connection, ids: Collection[int] | None, trial: str | None) -> int:
    """Start their retries afresh, now, and end any wait for their destinations.

    One that is being sent at this moment is left alone.
    """
    wanted = select(deliveries.c.id).join(notices).where(_UNSENT)
    if ids is not None:
        wanted = wanted.where(deliveries.c.id.in_(ids))
    if trial:
        wanted = wanted.where(notices.c.trial_id == trial)
    chosen = deliveries.c.id.in_(wanted.with_for_update(of=deliveries, skip_locked=True))
    again = {"status": DeliveryStatus.PENDING, "attempts": 0, "due_at": func.now()}
    query = update(deliveries).where(chosen).values(again).returning(deliveries.c.destination)
    destinations = db.scalars(query).all()
    revived = webhooks.c.id.in_(set(destinations)) & webhooks.c.is_gone
    db.execute(update(webhooks).where(revived).values(is_gone=False))
    end_wait(db, backoffs.c.destination.in_(set(destinations)))
    return len(destinations)
