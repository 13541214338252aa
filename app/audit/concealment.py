"""What a blinded reader is shown of the reasons that people typed."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from sqlalchemy import Connection, or_, select

from app.audit.events import IMPORTED, UNBLINDED_ROLES, UNDRAWN, Event, EventType
from app.audit.masking import mask_arms
from app.protocol.protocol import Protocol
from app.storage.tables import events, trials

WITHHELD = "[withheld: written by someone who had seen an arm]"

_SHOWINGS = (EventType.PATIENT_UNBLINDED, EventType.CODE_RESOLVED, EventType.UNBLINDED_READ)
_BEFORE_ANY_PATIENT = (EventType.TRIAL_CREATED, EventType.DRAFT_EDITED, EventType.TRIAL_ACTIVATED)

# A site and a sequence number. None is the trial as a whole.
_Subject = tuple[str, int] | None


class Concealment:
    """Masks arms' names and, in a blinded trial, withholds the words of whoever knew the arm."""

    def __init__(self, protocol: Protocol, record: Iterable[Mapping[str, Any]]) -> None:
        """`record` includes each event by which a writer came to know an arm, in any order."""
        self._arms, self._is_blinded = protocol.arms, protocol.blinding == "blinded"
        # By actor, the number of the event at which they first knew each subject's arms.
        self._known: dict[str, dict[_Subject, int]] = defaultdict(dict)
        for content in record if self._is_blinded else ():
            if content["type"] in _SHOWINGS or content["data"].get("basis") in UNDRAWN:
                known, subject = self._known[content["actor"]["id"]], _subject(content)
                known[subject] = min(content["number"], known.get(subject, content["number"]))

    @classmethod
    def read(cls, db: Connection, protocol: Protocol, shown: Sequence[Event]) -> Self:
        """For showing these events, whatever page or filter they were found by."""
        contents = (event.content for event in shown)
        writers = {content["actor"]["id"] for content in contents if content["reason"]}
        if protocol.blinding != "blinded" or not writers:
            return cls(protocol, ())
        column = events.c
        is_undrawn = (column.type == EventType.PATIENT_ALLOCATED) & column.body.contains(
            '"draw":null'
        )
        query = select(column.body).where(
            column.chain == protocol.id,
            column.number < max(event.number for event in shown),
            column.type.in_(_SHOWINGS) | is_undrawn,
            or_(*(column.body.contains(f'"actor":{{"id":"{writer}"') for writer in writers)),
        )
        return cls(protocol, map(json.loads, db.scalars(query)))

    def reason(self, content: Mapping[str, Any]) -> str | None:
        if not content["reason"]:
            return None
        if self._is_blinded and self._knew_an_arm(content):
            return WITHHELD
        return mask_arms(content["reason"], self._arms)

    def _knew_an_arm(self, content: Mapping[str, Any]) -> bool:
        """The patient's or, for an event that is about no patient, anyone's."""
        # An import's reason is the service's own sentence.
        if content["type"] in _BEFORE_ANY_PATIENT or content["data"].get("basis") == IMPORTED:
            return False
        if content["actor"]["role"] in UNBLINDED_ROLES:
            return True
        known, subject = self._known[content["actor"]["id"]], _subject(content)
        since = [known[s] for s in (subject, None) if s in known] if subject else known.values()
        return any(number < content["number"] for number in since)


def blinded_arms(db: Connection) -> list[str]:
    """Of every blinded trial, for masking the reasons that belong to no trial."""
    protocols = (json.loads(text) for text in db.scalars(select(trials.c.protocol)))
    return sorted({arm for p in protocols if p["blinding"] == "blinded" for arm in p["arms"]})


def _subject(content: Mapping[str, Any]) -> _Subject:
    data = content["data"]
    return (data["site"], data["sequence"]) if "sequence" in data else None
