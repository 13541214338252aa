"""What a link found and would not decide. Each stays until it is settled or ceases to be so."""

import json
import secrets
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller
from app.events.connections import RedcapDifferenceSettled
from app.events.event import digest
from app.http.problems import NotFound
from app.http.schemas import Page, example
from app.protocol.fields import Document, Flag, Text, invalid, is_identifier, parse
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.storage.tables import redcap_differences
from app.trials.errors import WrongStatus
from app.trials.patients import corrections, responses, transfers
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.patients.schemas import Correction, ResponseRequest, Transfer
from app.trials.redcap import schedule, stored_link
from app.trials.redcap.stored_link import WriteState
from app.trials.trial import Trial, changing, reading

_COLUMN = redcap_differences.c
# Why a record waits for its site.
_CONFIRM = "It is randomized only when you confirm that the patient should still be."
WAITED = f"The record has had to wait. {_CONFIRM}"
UNREAD = f"The project was not read for over an hour, so the record may be old. {_CONFIRM}"
GROUP_UNKNOWN = (
    "REDCap will not say whether the project has access groups, so the record may be another "
    "site's. It is randomized only when you confirm that the patient is yours."
)


class DifferenceKind(StrEnum):
    REFUSED = "refused"
    WAITING = "waiting"
    LIKELY_DUPLICATE = "likely_duplicate"
    ALREADY_ENROLLED = "already_enrolled"
    HOLDS_ALLOCATION = "holds_allocation"
    NO_SITE = "no_site"
    CHANGED = "changed"
    MOVED = "moved"
    RENAMED = "renamed"
    MISSING = "missing"
    WRITE_BACK = "write_back"
    UNWRITTEN = "unwritten"


class DifferenceStatus(StrEnum):
    OPEN = "open"
    DISMISSED = "dismissed"
    ACCEPTED = "accepted"  # A record that is about to be randomized


class Action(StrEnum):
    ACCEPT = "accept"
    DISMISS = "dismiss"
    REOPEN = "reopen"


_ACCEPTING = {
    DifferenceKind.WAITING: "This is our patient, still eligible and willing: randomize them now",
    DifferenceKind.LIKELY_DUPLICATE: "This is a new patient: randomize them",
    DifferenceKind.ALREADY_ENROLLED: "This is the same patient: write their allocation to REDCap",
    DifferenceKind.CHANGED: "REDCap is right: correct Equipoise",
    DifferenceKind.MOVED: "The patient has moved: transfer them to that site",
    DifferenceKind.RENAMED: "This is the same patient: correct their id",
    DifferenceKind.WRITE_BACK: "This is the same patient: overwrite the fields in REDCap",
}
_DISMISSING = {
    **dict.fromkeys(
        [DifferenceKind.REFUSED, DifferenceKind.WAITING, DifferenceKind.LIKELY_DUPLICATE],
        "Do not randomize this record, and ask again only if its values change",
    ),
    DifferenceKind.CHANGED: "Equipoise is right: keep its value",
}


@dataclass(frozen=True)
class _Facts:
    site_id: str | None
    record: str
    kind: str  # A `DifferenceKind`
    message: str
    field: str = ""
    in_redcap: str | None = None
    in_equipoise: str | None = None
    event: int | None = None
    remedy: dict[str, Any] | None = None  # What accepting needs. None if it cannot be accepted.

    @property
    def key(self) -> tuple[str, str, str]:
        return self.record, self.kind, self.field


@dataclass(frozen=True)
class NewDifference(_Facts):
    basis: object = None  # Anything else whose change makes this another difference

    @property
    def fingerprint(self) -> str:
        facts = {name: value for name, value in vars(self).items() if name != "message"}
        return digest(json.dumps(facts, sort_keys=True))


@dataclass(frozen=True, kw_only=True)
class StoredDifference(_Facts):
    """A row of `redcap_differences`."""

    id: str
    trial_id: str
    fingerprint: str
    status: str
    raised_at: datetime

    @property
    def actions(self) -> dict[Action, str]:
        kind = DifferenceKind(self.kind)
        if self.status == DifferenceStatus.DISMISSED:
            return {Action.REOPEN: "Take the dismissal back"}
        if self.status == DifferenceStatus.ACCEPTED:
            return {}
        accept = {} if self.remedy is None else {Action.ACCEPT: _ACCEPTING[kind]}
        return accept | {Action.DISMISS: _DISMISSING.get(kind, "Leave both as they are")}


class Difference(BaseModel):
    id: str = Field(description="It changes if the values do, so you settle only what you saw.")
    record: str
    kind: DifferenceKind
    field: str | None = Field(examples=["covariates.age"])
    message: str
    in_redcap: str | None
    in_equipoise: str | None
    status: DifferenceStatus
    raised_at: datetime
    actions: dict[Action, str] = Field(description="What can be done, and what each does.")

    @classmethod
    def of(cls, stored: StoredDifference) -> Self:
        shown = {"field": stored.field or None, "actions": stored.actions}
        return cls.model_validate(vars(stored) | shown)


def stored(
    db: Connection,
    trial_id: str,
    *conditions: ColumnElement[bool],
    skip: int = 0,
    limit: int | None = None,
) -> list[StoredDifference]:
    """The oldest first."""
    query = select(redcap_differences).where(_COLUMN.trial_id == trial_id, *conditions)
    query = query.order_by(_COLUMN.raised_at, _COLUMN.record, _COLUMN.kind, _COLUMN.field)
    rows = db.execute(query.offset(skip).limit(limit))
    return [StoredDifference(**row._asdict()) for row in rows]


def listed(
    trial: Trial, site_id: str, status: DifferenceStatus, skip: int, limit: int
) -> Page[Difference]:
    wanted = _COLUMN.site_id == trial.site(site_id).id, _COLUMN.status == status
    rows = stored(trial.db, trial.id, *wanted, skip=skip, limit=limit + 1)
    return Page[Difference].of(rows, limit, lambda _: skip + limit, Difference.of)


def get(trial: Trial, site_id: str, difference_id: str) -> StoredDifference:
    wanted = _COLUMN.site_id == trial.site(site_id).id, _COLUMN.id == difference_id
    if is_identifier(difference_id) and (rows := stored(trial.db, trial.id, *wanted)):
        return rows[0]
    raise NotFound("difference; it may have been settled, or its values may have changed")


def count_open(trial: Trial, *conditions: ColumnElement[bool]) -> dict[str | None, int]:
    query = select(_COLUMN.site_id, func.count()).where(*conditions).group_by(_COLUMN.site_id)
    query = query.where(_COLUMN.trial_id == trial.id, _COLUMN.status == DifferenceStatus.OPEN)
    return {row[0]: row[1] for row in trial.db.execute(query)}


def replace(
    trial: Trial, before: Iterable[StoredDifference], findings: Iterable[NewDifference]
) -> Counter[str | None]:
    """Make `findings` stand in place of `before`, and count the new ones by site.

    What has not changed is not touched, so a settlement that was made meanwhile holds. A record
    that is no patient keeps the time at which it began to wait, whatever it now waits for.
    """
    old, new = {each.key: each for each in before}, {each.key: each for each in findings}
    latest_first = sorted(old.values(), key=lambda each: each.raised_at, reverse=True)
    since = {each.record: each.raised_at for each in latest_first if each.event is None}
    for key, each in old.items():
        if key not in new or new[key].fingerprint != each.fingerprint:
            remove(trial.db, trial.id, id=each.id)
        elif (message := new.pop(key).message) != each.message:
            save(trial.db, each, message=message)
    for finding in new.values():
        row = {name: value for name, value in vars(finding).items() if name != "basis"}
        row |= {"id": secrets.token_hex(8), "trial_id": trial.id, "raised_at": func.now()}
        row |= {"fingerprint": finding.fingerprint, "status": DifferenceStatus.OPEN}
        if finding.event is None and finding.record in since:
            row["raised_at"] = since[finding.record]
        trial.db.execute(insert(redcap_differences).values(row).on_conflict_do_nothing())
    return Counter(finding.site_id for finding in new.values())


def save(db: Connection, difference: StoredDifference, **columns: object) -> None:
    db.execute(update(redcap_differences).where(_COLUMN.id == difference.id).values(columns))


def remove(db: Connection, trial_id: str, **matching: object) -> None:
    db.execute(delete(redcap_differences).filter_by(trial_id=trial_id, **matching))


# A site's word on a difference. What it changes, it changes through the usual services.


_STATUS_AFTER = {
    Action.ACCEPT: DifferenceStatus.ACCEPTED,
    Action.DISMISS: DifferenceStatus.DISMISSED,
    Action.REOPEN: DifferenceStatus.OPEN,
}


class Settlement(Document):
    model_config = example(action="accept", reason="Checked against the clinic notes")

    action: Action = Field(description="Each difference lists its `actions`, and what they do.")
    reason: Text
    outside_range: Flag = Field(default=False, description="As for a correction.")


class Settled(BaseModel):
    record: str
    kind: DifferenceKind
    action: Action


def settle(
    store: Store,
    caller: Caller,
    trial_id: str,
    site_id: str,
    difference_id: str,
    request: Settlement,
) -> Settled:
    action = request.action
    with reading(store, trial_id) as trial:
        difference = get(trial, site_id, difference_id)
        patient = _patient(trial, difference)
        trial.refuse_if_locked(RedcapDifferenceSettled)
    done = Settled(record=difference.record, kind=DifferenceKind(difference.kind), action=action)
    if difference.status == _STATUS_AFTER[action]:
        return done
    if action not in difference.actions:
        actions = " or ".join(difference.actions)
        instead = f"you can {actions}" if actions else "the record is about to be randomized"
        raise invalid("action", f"is not open here, where {instead}")

    has_changed = False
    if action == Action.ACCEPT and patient:
        has_changed = _change_patient(store, caller, patient, difference, request)
    with changing(store, trial_id) as trial:
        # Once the patient has changed, a cycle may have cleared the difference away already.
        now = difference if has_changed else get(trial, site_id, difference_id)
        if now.status != difference.status:
            raise WrongStatus("Someone else has just settled this. Look at it again.")
        if (link := stored_link.find_link(trial.db, trial.id)) is None:
            return done
        event = RedcapDifferenceSettled(
            site=site_id,
            action=action,
            record=difference.record,
            kind=difference.kind,
            field=difference.field,
            in_redcap=difference.in_redcap,
            in_equipoise=difference.in_equipoise,
        )
        trial.emit(caller, event, request.reason)
        if action == Action.ACCEPT and patient:
            if difference.kind in (DifferenceKind.ALREADY_ENROLLED, DifferenceKind.RENAMED):
                stored_link.bind(trial.db, link, difference.record, patient)
            elif difference.kind == DifferenceKind.WRITE_BACK:
                allowed = {"state": WriteState.OVERWRITE, "failures": 0}
                link.save_records(trial.db, allowed, event=patient.event)
            remove(trial.db, trial.id, id=difference.id)
        else:
            save(trial.db, difference, status=_STATUS_AFTER[action])
        schedule.poll_now(trial.db, trial.id)
    return done


def _patient(trial: Trial, difference: StoredDifference) -> Patient | None:
    if difference.event is None:
        return None
    (patient,) = patients.in_order(trial, patients_table.c.event == difference.event)
    if patient.current_site != difference.site_id:
        raise NotFound("difference; the patient has been transferred")
    return patient


def _change_patient(
    store: Store,
    caller: Caller,
    patient: Patient,
    difference: StoredDifference,
    request: Settlement,
) -> bool:
    """Whether that changed anything. Each change is an event of its own, with the same reason."""
    who = patient.current_site, patient.current_id
    remedy = {**(difference.remedy or {}), "reason": request.reason}
    match difference.kind:
        case DifferenceKind.CHANGED if "record" in remedy:
            with changing(store, patient.trial_id) as trial:
                response = parse(ResponseRequest, remedy["record"])
                return responses.record(trial, caller, *who, response)[1]
        case DifferenceKind.CHANGED:
            correction = parse(Correction, {**remedy, "outside_range": request.outside_range})
            return corrections.correct(store, caller, patient.trial_id, *who, correction)[1]
        case DifferenceKind.RENAMED if patient.status != PatientStatus.VOID:
            correction = parse(Correction, {**remedy, "patient_id": difference.record})
            return corrections.correct(store, caller, patient.trial_id, *who, correction)[1]
        case DifferenceKind.MOVED:
            with changing(store, patient.trial_id) as trial:
                transfers.transfer(trial, caller, *who, parse(Transfer, remedy))
            return True
    return False
