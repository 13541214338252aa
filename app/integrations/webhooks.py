"""Signs and sends a webhook, as the Standard Webhooks specification says (`v1`)."""

import base64
import hmac
import time

import httpx

from app.integrations import hosts
from app.integrations.failures import Gone, Undelivered
from app.storage.settings import Outbound

SECRET_BYTES = 32
_LONGEST_WAIT = 24 * 3600


def secret_text(secret: bytes) -> str:
    return "whsec_" + base64.b64encode(secret).decode()


def signature(secret: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    signed = f"{message_id}.{timestamp}.".encode() + body
    return "v1," + base64.b64encode(hmac.digest(secret, signed, "sha256")).decode()


def send(outbound: Outbound, url: str, secret: bytes, message_id: str, body: bytes) -> None:
    """Every attempt has the same id, and a new timestamp."""
    now = int(time.time())
    headers = {
        "content-type": "application/json",
        "user-agent": "Equipoise",
        "webhook-id": message_id,
        "webhook-timestamp": str(now),
        "webhook-signature": signature(secret, message_id, now, body),
    }
    try:
        with hosts.calling(outbound, "POST", url, content=body, headers=headers) as reply:
            status, wait = reply.status_code, reply.headers.get("retry-after", "")
    except hosts.NotCallable as error:
        raise Undelivered(f"The URL {error}.") from None
    except httpx.HTTPError as error:
        raise Undelivered(f"The receiver did not answer ({type(error).__name__}).") from None
    if status == 410:
        raise Gone
    if not 200 <= status < 300:
        seconds = min(int(wait), _LONGEST_WAIT) if wait.isdecimal() and len(wait) < 10 else 0
        raise Undelivered(f"The receiver answered {status}.", wait=seconds)
