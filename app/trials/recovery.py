"""Marks a restore in every chain, since whatever happened after the backup is missing from it."""

from datetime import datetime

from sqlalchemy import Connection, select

from app.access.roles import COMMAND_LINE
from app.audit import chain
from app.audit.events import EventType, timestamp
from app.storage.tables import trials
from app.trials import statuses
from app.trials.trial import Status, Trial, load


def note_restore(db: Connection, backup_made_at: datetime, *, pause: bool) -> list[Trial]:
    """Gives the trials, as they then stand."""
    data = {"backup_made_at": timestamp(backup_made_at)}
    chain.append(db, chain.SERVICE, COMMAND_LINE.actor, EventType.DATABASE_RESTORED, data)
    restored = []
    for trial_id in db.scalars(select(trials.c.id).order_by(trials.c.id)).all():
        trial = load(db, trial_id, lock=True)
        trial.record(COMMAND_LINE, EventType.DATABASE_RESTORED, data)
        if pause and trial.status == Status.ACTIVE:
            reason = "Restored from a backup; later allocations must be recovered first"
            trial = statuses.change(trial, COMMAND_LINE, Status.PAUSED, reason)
        restored.append(trial)
    return restored
