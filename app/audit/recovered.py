"""Tells an allocation that was entered again after a restore from one that was made by hand."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from app.audit.events import MANUAL, EventType


class RecoveryWindow:
    """Follows a trial's events in order."""

    def __init__(self) -> None:
        self._restored_at: datetime | None = None
        self._has_gone_on = False  # Whether the trial has resumed or drawn an arm since then

    def follow(self, event: Mapping[str, Any]) -> bool:
        """Whether the event is a recovered allocation."""
        kind, data = event["type"], event["data"]
        if kind == EventType.DATABASE_RESTORED:
            self._restored_at, self._has_gone_on = datetime.fromisoformat(event["at"]), False
        elif kind == EventType.RECOVERY_COMPLETED:
            self._restored_at = None
        elif kind == EventType.TRIAL_STATUS_CHANGED:
            self._has_gone_on |= data["after"] == "active"
        elif kind == EventType.PATIENT_ALLOCATED and self._restored_at:
            self._has_gone_on |= data["draw"] is not None
            if data["basis"] == MANUAL and "allocated_at" in data:
                return datetime.fromisoformat(data["allocated_at"]) < self._restored_at
            return data["basis"] == MANUAL and not self._has_gone_on
        return False
