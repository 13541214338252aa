"""A trial's link to REDCap, as its events tell it."""

from collections.abc import Mapping
from typing import Any

from app.audit.events import EventType
from app.audit.verdict import require
from app.protocol.protocol import Protocol


class RedcapState:
    def __init__(self) -> None:
        self.link: tuple[str, Mapping[str, Any]] | None = None  # The project's id, and the settings

    def check(self, event: Mapping[str, Any], protocol: Protocol) -> None:
        match event["type"]:
            case EventType.REDCAP_LINKED:
                require(self.link is None, "the trial was linked to REDCap already")
            case EventType.REDCAP_LINK_CHANGED | EventType.REDCAP_UNLINKED:
                require(self.link, "the trial had no link to REDCap")
            case EventType.REDCAP_DIFFERENCE_SETTLED:
                require(self.link, "the trial had no link to REDCap")
                require(protocol.site(event["data"]["site"]), "its site is not in the protocol")
                require(event["reason"], "a settlement needs a reason")

    def apply(self, event: Mapping[str, Any]) -> None:
        if event["type"] in (EventType.REDCAP_LINKED, EventType.REDCAP_LINK_CHANGED):
            self.link = event["data"]["project_id"], event["data"]["settings"]
        elif event["type"] == EventType.REDCAP_UNLINKED:
            self.link = None
