"""Where a trial or a site is in its life."""

from enum import StrEnum


class Status(StrEnum):
    """Of a trial, or of one of its sites."""

    DRAFT = "draft"
    ACTIVE = "active"
    PAUSED = "paused"
    CLOSED = "closed"
