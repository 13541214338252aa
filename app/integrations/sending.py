"""The worker's side of notices: what is due, one attempt, and when to try again.

The table `deliveries` is the truth. An entry in the queue only says that a destination has some
due. A delivery is locked while it is sent, so a killed worker leaves it due, and it is sent again.
"""

import json
import random
from datetime import timedelta
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, func, select, text, update

from app.audit.events import timestamp
from app.integrations.failures import Gone, Undelivered
from app.logs import logger
from app.storage.keys import Vault, vault_for
from app.storage.settings import Outbound
from app.storage.tables import deliveries, notices, webhooks

TASK, QUEUE = "equipoise.notices", "notices"
EMAIL = "email"  # Any other destination is a webhook's id.
AT_ONCE, TURN_SECONDS = 4, 10
# Seconds before each further attempt: soon, for a restart, and then over three days.
RETRIES = (2, 5, 10, 20, 60, 300, 1_800, *(3_600 * hours for hours in (2, 5, 10, 14, 20, 24)))


class DeliveryStatus(StrEnum):
    PENDING = "pending"
    SENT = "sent"
    FAILED = "failed"


_QUEUE_DUE = text("""
    INSERT INTO procrastinate_jobs (queue_name, task_name, queueing_lock, args)
    SELECT :queue, :task, destination, jsonb_build_object('destination', destination)
    FROM deliveries WHERE status = 'pending' AND due_at <= now() GROUP BY destination
    ON CONFLICT DO NOTHING
""")


def queue_due(db: Connection) -> None:
    db.execute(_QUEUE_DUE, {"queue": QUEUE, "task": TASK})


class Sender:
    def __init__(self, outbound: Outbound, secret_key: str | None) -> None:
        self._outbound, self._secret_key = outbound, secret_key
        self._vault: Vault | None = None

    def send_next(self, db: Connection, destination: str) -> bool:
        """Make one attempt. False if nothing is due, or another worker is at this destination."""
        turn = func.pg_try_advisory_xact_lock(func.hashtext(f"equipoise send {destination}"))
        if not db.scalar(select(turn)):
            return False
        column = deliveries.c
        due = (
            select(deliveries, notices.c.id.label("message_id"))
            .add_columns(*notices.c["type", "at", "subject", "text", "data"])
            .join(notices)
            .where(column.destination == destination, column.due_at <= func.now())
            .where(column.status == DeliveryStatus.PENDING)
            .order_by(column.due_at, column.id)
            .limit(1)
            .with_for_update(of=deliveries)
        )
        if (row := db.execute(due).one_or_none()) is None:
            return False
        outcome = {"attempts": row.attempts + 1, **self._attempt(db, row)}
        db.execute(update(deliveries).where(column.id == row.id).values(outcome))
        return True

    def _attempt(self, db: Connection, row: Row[*tuple[Any, ...]]) -> dict[str, Any]:
        try:
            (self._mail if row.destination == EMAIL else self._call)(db, row)
        except Undelivered as error:
            failure = error
        except Exception as error:  # One message that cannot be sent must not hold up the rest.
            logger.exception("delivery %s failed", row.id)
            failure = Undelivered(f"It could not be sent ({type(error).__name__}).")
        else:
            return {"status": DeliveryStatus.SENT, "error": None, "sealed_link": None}
        if isinstance(failure, Gone):
            db.execute(
                update(webhooks).where(webhooks.c.id == row.destination).values(is_gone=True)
            )
        if failure.is_final or row.attempts >= len(RETRIES):
            logger.warning("delivery %s was given up", row.id)
            return {"status": DeliveryStatus.FAILED, "error": str(failure)}
        wait = max(RETRIES[row.attempts] * random.uniform(0.9, 1.1), failure.wait)
        return {"due_at": func.clock_timestamp() + timedelta(seconds=wait), "error": str(failure)}

    def _mail(self, db: Connection, row: Row[*tuple[Any, ...]]) -> None:
        from app.integrations import mail

        body = row.text
        if row.sealed_link:
            body += "\n\n" + self._unseal(db, row.sealed_link, row.message_id).decode()
        message_id = f"{row.message_id}.{row.id}"
        mail.send(self._outbound, row.address, row.subject, body, message_id, row.at)

    def _call(self, db: Connection, row: Row[*tuple[Any, ...]]) -> None:
        from app.integrations.webhooks import send  # Many workers never need an HTTP client.

        hook = db.execute(select(webhooks).where(webhooks.c.id == row.destination)).one_or_none()
        if hook is None:
            raise Undelivered("The webhook was removed.", is_final=True)
        if hook.is_gone:
            raise Gone
        secret = self._unseal(db, hook.sealed_secret, f"webhook {hook.id}")
        body = json.dumps({"type": row.type, "timestamp": timestamp(row.at), "data": row.data})
        send(self._outbound, hook.url, secret, row.message_id, body.encode())

    def _unseal(self, db: Connection, sealed: bytes, owner: str) -> bytes:
        if self._vault is None and self._secret_key:
            self._vault = vault_for(db, self._secret_key)
        if self._vault is None:
            raise Undelivered("The worker lacks the secret key: set its EQUIPOISE_SECRET_KEY.")
        return self._vault.unseal(sealed, owner)
