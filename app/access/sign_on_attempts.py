"""What is remembered while a browser is away at the OpenID Connect provider."""

import json
import secrets
import time
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from typing import Literal

from sqlalchemy import delete, func, insert

from app.access.tokens import fingerprint
from app.storage.store import Store
from app.storage.tables import sign_on_attempts as table

LIFETIME = timedelta(minutes=10)

Purpose = Literal["sign-in", "invitation", "connect", "confirm"]


def _random() -> str:
    return secrets.token_urlsafe(48)


@dataclass(frozen=True)
class Attempt:
    purpose: Purpose
    path: str  # The page to come back to. An invitation's holds its secret.
    redirect_uri: str
    state: str = field(default_factory=_random)
    nonce: str = field(default_factory=_random)
    code_verifier: str = field(default_factory=_random)
    began_at: float = field(default_factory=time.time)

    @property
    def must_be_fresh(self) -> bool:
        """On a shared computer, the provider may still remember whoever sat there before."""
        return self.purpose != "sign-in"


def remember(store: Store, cookie: str, attempt: Attempt) -> None:
    key = _key(cookie, attempt.state)
    sealed = store.vault.seal(json.dumps(asdict(attempt)).encode(), key)
    with store.transaction() as db:
        db.execute(delete(table).where(table.c.expires_at <= func.now()))
        db.execute(insert(table).values(hash=key, sealed=sealed, expires_at=func.now() + LIFETIME))


def take(store: Store, cookie: str, state: str) -> Attempt | None:
    """Once, and only in the browser and session that began it."""
    key = _key(cookie, state)
    spend = delete(table).where(table.c.hash == key, table.c.expires_at > func.now())
    with store.transaction() as db:
        sealed = db.scalar(spend.returning(table.c.sealed))
    return Attempt(**json.loads(store.vault.unseal(sealed, key))) if sealed else None


def _key(cookie: str, state: str) -> str:
    return fingerprint(ascii(["sign-on", cookie, state]))
