"""What an event is, and how it is hashed. docs/audit.md describes the format."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any

FORMAT_VERSION = 1
# The `previous` of a chain's first event.
NO_HASH = "0" * 64


class EventType(StrEnum):
    TRIAL_CREATED = "trial_created"
    DRAFT_EDITED = "draft_edited"
    TRIAL_ACTIVATED = "trial_activated"
    PATIENT_ALLOCATED = "patient_allocated"
    RESPONSE_RECORDED = "response_recorded"
    TOKEN_ISSUED = "token_issued"


@dataclass(frozen=True)
class Actor:
    """Who did something: a token's id, or "command-line", with its name and role."""

    id: str
    name: str
    role: str


@dataclass(frozen=True)
class Event:
    """An event as written. `body` is one line of ASCII JSON, and `hash` its SHA-256."""

    number: int
    hash: str
    body: str

    @property
    def content(self) -> dict[str, Any]:
        content: dict[str, Any] = json.loads(self.body)
        return content

    @property
    def at(self) -> datetime:
        return datetime.fromisoformat(self.content["at"])


def timestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def serialize(content: Mapping[str, Any]) -> str:
    return json.dumps(content, separators=(",", ":"), allow_nan=False)


def digest(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()
