"""A stored link, and which patient each of its records is."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from app.access.roles import Caller, Role
from app.audit import chain
from app.storage.keys import Vault
from app.storage.store import Store
from app.storage.tables import redcap_links, redcap_records
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.redcap.requests import LinkSettings
from app.trials.trial import changing

_RECORD = redcap_records.c


class LinkChanged(Exception):
    """An admin changed or removed the link while a cycle was under way."""


@dataclass(frozen=True)
class StoredLink:
    trial_id: str
    project: str
    project_id: str
    settings: LinkSettings
    sealed_token: bytes
    event: int

    @property
    def actor_id(self) -> str:
        return f"redcap-{self.project[:16]}"

    def caller(self, site_id: str) -> Caller:
        """The link acts for a site as the site's own software would."""
        return Caller(self.actor_id, "REDCap link", Role.SITE, self.trial_id, site_id)

    def token(self, vault: Vault) -> str:
        owner = token_owner(self.trial_id, self.settings.url)
        return vault.unseal(self.sealed_token, owner).decode()

    @property
    def records(self) -> ColumnElement[bool]:
        return (_RECORD.trial_id == self.trial_id) & (_RECORD.project == self.project)

    def save_records(self, db: Connection, columns: dict[str, Any], **matching: object) -> None:
        db.execute(update(redcap_records).where(self.records).filter_by(**matching).values(columns))

    def refuse_if_changed(self, db: Connection) -> None:
        if db.scalar(select(redcap_links.c.event).filter_by(trial_id=self.trial_id)) != self.event:
            raise LinkChanged


class WriteState(StrEnum):
    """Of a record's write-back."""

    UNWRITTEN = "unwritten"
    WRITTEN = "written"  # And read back
    LOST = "lost"  # The record vanished before it was written, so no receipt marks it.
    OVERWRITE = "overwrite"  # The site has allowed what is there to be replaced.


@dataclass(frozen=True)
class Binding:
    record: str
    event: int
    state: str
    failures: int  # Of the write-back, in a row
    collected: list[str]  # The visits whose responses REDCap has held


def token_owner(trial_id: str, url: str) -> str:
    """Sealed for one address, a token cannot be sent to another."""
    return f"redcap {trial_id} {url}"


def find_link(db: Connection, trial_id: str) -> StoredLink | None:
    query = select(*(redcap_links.c[name] for name in StoredLink.__dataclass_fields__))
    row = db.execute(query.where(redcap_links.c.trial_id == trial_id)).one_or_none()
    if row is None:
        return None
    return StoredLink(**{**row._asdict(), "settings": LinkSettings.model_validate(row.settings)})


def bindings(db: Connection, link: StoredLink) -> dict[str, Binding]:
    query = select(*(_RECORD[name] for name in Binding.__dataclass_fields__))
    rows = db.execute(query.where(link.records, _RECORD.event.is_not(None)).order_by(_RECORD.event))
    return {row.record: Binding(*row) for row in rows}


def bind(db: Connection, link: StoredLink, record: str, patient: Patient) -> None:
    """In place of any other record of the patient's."""
    theirs = link.records, _RECORD.event == patient.event
    collected = db.scalar(select(_RECORD.collected).where(*theirs)) or []
    either = (_RECORD.event == patient.event) | (_RECORD.record == record)
    db.execute(delete(redcap_records).where(link.records, either))
    add(db, link, record, patient.site_id, event=patient.event, collected=collected)


def add(db: Connection, link: StoredLink, record: str, site_id: str, **columns: Any) -> None:
    """With no `event`, the record is only intended. Commit that before an enrolment, so that a
    crash just after it loses no patient's record.
    """
    row = {"trial_id": link.trial_id, "project": link.project, "record": record, **columns}
    db.execute(insert(redcap_records).values(**row, site_id=site_id, state=WriteState.UNWRITTEN))


def conclude(store: Store, link: StoredLink) -> None:
    """Bind each intended record to the patient that this link made of it, if there is one."""
    intended = link.records, _RECORD.event.is_(None)
    with store.statements() as db:
        rows = db.execute(select(_RECORD.record, _RECORD.site_id).where(*intended)).all()
    if not rows:
        return
    # Under the trial's lock, because a dead worker's enrolment may still be committing.
    with changing(store, link.trial_id) as trial:
        trial.db.execute(delete(redcap_records).where(*intended))
        for record, site_id in rows:
            if patient := patients.holder(trial, site_id, record):
                (stored,) = chain.read(trial.db, trial.id, patient.event - 1, 1)
                if stored.event.stamp.actor.id == link.actor_id:
                    bind(trial.db, link, record, patient)
