"""Signs and sends a webhook, as the Standard Webhooks specification says (`v1`)."""

import base64
import hmac
import time
from collections.abc import Sequence
from datetime import UTC
from email.utils import parsedate_to_datetime

import httpx

from app.integrations import hosts
from app.integrations.failures import Gone, Reach, Undelivered
from app.storage.settings import Outbound

_LONGEST_WAIT = 7 * 24 * 3600
_OVERLOADED = (429, 502, 503, 504)


def signature(secret: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    signed = f"{message_id}.{timestamp}.".encode() + body
    return "v1," + base64.b64encode(hmac.digest(secret, signed, "sha256")).decode()


def send(
    outbound: Outbound, url: str, secrets: Sequence[bytes], message_id: str, body: bytes
) -> None:
    """Every attempt has the same id, a new timestamp, and a signature for each secret."""
    now = int(time.time())
    headers = {
        "content-type": "application/json",
        "user-agent": "Equipoise",
        "webhook-id": message_id,
        "webhook-timestamp": str(now),
        "webhook-signature": " ".join(signature(each, message_id, now, body) for each in secrets),
    }
    try:
        with hosts.calling(outbound, "POST", url, content=body, headers=headers) as reply:
            status, wait = reply.status_code, retry_after(reply.headers)
    except hosts.NotCallable as error:
        raise Undelivered(f"The URL {error}.", Reach.DESTINATION) from None
    except httpx.HTTPError as error:
        cause = f"The receiver did not answer ({type(error).__name__})."
        raise Undelivered(cause, Reach.DESTINATION) from None
    if status == 410:
        raise Gone
    if not 200 <= status < 300:
        reach = Reach.DESTINATION if wait or status in _OVERLOADED else Reach.MESSAGE
        asked = ", and asked for a wait" if wait else ""
        raise Undelivered(f"The receiver answered {status}{asked}.", reach, wait=wait)


def retry_after(headers: httpx.Headers) -> float:
    """In seconds (RFC 9110, 10.2.3). A date is read by the receiver's clock, if it gives that."""
    now = _moment(headers.get("date", "")) or time.time()
    waits = [
        float(text) if text.isdecimal() else (_moment(text) or now) - now
        for text in headers.get_list("retry-after")
    ]
    return min(max([0, *waits]), _LONGEST_WAIT)


def _moment(http_date: str) -> float | None:
    try:
        moment = parsedate_to_datetime(http_date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
