"""Set-ups that are under way. They bind nobody, so they are no part of a trial's record."""

import json
import secrets
from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import Connection, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller
from app.events.event import digest
from app.http.problems import NotFound
from app.protocol.fields import is_identifier
from app.protocol.status import Status
from app.storage.store import Store
from app.storage.tables import setups
from app.trials.trial import Trial, stored

# Among what is typed, the fingerprint of a draft that only holds a place for its manager's set-up.
_PLACEHOLDER = "placeholder"


@dataclass
class Setup:
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    trial_id: str | None = None
    start: str | None = None
    # By step, the fields that are not in the draft: there is none yet, or they do not fit.
    typed: dict[str, dict[str, str]] = field(default_factory=dict)
    saved_by: str = ""
    saved_at: datetime | None = None

    @property
    def title(self) -> str:
        first = self.typed.get("arms", {})
        return first.get("title") or first.get("id") or "Untitled trial"


def get(db: Connection, setup_id: str, *, lock: bool = False) -> Setup:
    query = select(setups).where(setups.c.id == setup_id)
    if is_identifier(setup_id):
        for row in db.execute(query.with_for_update() if lock else query):
            return Setup(**row._asdict())
    raise NotFound("set-up")


def of_trial(db: Connection, trial_id: str) -> Setup:
    row = db.execute(select(setups).where(setups.c.trial_id == trial_id)).one_or_none()
    return Setup(**row._asdict()) if row else Setup(trial_id=trial_id)


def unfinished(store: Store) -> list[Setup]:
    """Those that have no draft yet, the latest first."""
    query = select(setups).where(setups.c.trial_id.is_(None)).order_by(setups.c.saved_at.desc())
    with store.snapshot() as db:
        return [Setup(**row._asdict()) for row in db.execute(query)]


def save(db: Connection, caller: Caller, setup: Setup) -> None:
    row = {**vars(setup), "saved_by": caller.name, "saved_at": func.now()}
    db.execute(insert(setups).values(row).on_conflict_do_update(index_elements=["id"], set_=row))


def discard(db: Connection, setup: Setup) -> None:
    db.execute(delete(setups).where(setups.c.id == setup.id))


def mark_as_placeholder(trial: Trial, caller: Caller, start: str) -> None:
    typed = {_PLACEHOLDER: _fingerprint(trial)}
    save(trial.db, caller, Setup(trial_id=trial.id, start=start, typed=typed))


def is_placeholder(trial: Trial) -> bool:
    """Until its steps are done, or its protocol is replaced in some other way."""
    if trial.status != Status.DRAFT:
        return False
    mark = of_trial(trial.db, trial.id).typed.get(_PLACEHOLDER)
    return mark is not None and mark == _fingerprint(trial)


def _fingerprint(trial: Trial) -> dict[str, str]:
    return {"sha256": digest(json.dumps(stored(trial.protocol)))}
