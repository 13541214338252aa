"""After a restore: marks it in every chain, and follows the recovery of what it lost."""

import secrets
from datetime import datetime

from sqlalchemy import Connection, select

from app.access.roles import COMMAND_LINE, Caller
from app.audit import chain
from app.audit.events import EventType, timestamp
from app.protocol.status import Status
from app.storage.store import Store
from app.storage.tables import trials
from app.trials.lifecycle import statuses
from app.trials.lifecycle.views import TrialView
from app.trials.patients import cached_statistics
from app.trials.trial import Trial, changing, load


def note_restore(db: Connection, backup_made_at: datetime, *, pause: bool) -> list[Trial]:
    """Gives the trials, as they then stand."""
    data = {"backup_made_at": timestamp(backup_made_at)}
    chain.lock(db, chain.SERVICE)
    chain.append(db, chain.SERVICE, COMMAND_LINE.actor, EventType.DATABASE_RESTORED, data)
    restored = []
    for trial_id in db.scalars(select(trials.c.id).order_by(trials.c.id)).all():
        trial = mark_restored(load(db, trial_id, lock=True), backup_made_at)
        if pause and trial.status == Status.ACTIVE:
            reason = "Restored from a backup; later allocations must be recovered first"
            trial = statuses.change(trial, COMMAND_LINE, Status.PAUSED, reason)
        restored.append(trial)
    return restored


def adopt_restore_covering(trial: Trial, moment: datetime) -> Trial | None:
    """The trial, if `moment` is in the time that a restore lost; otherwise None.

    A trial created after the backup was lost whole. Once it is made again and recovers a patient,
    its own record must name the restore too.
    """
    kinds = [EventType.DATABASE_RESTORED]
    for event in chain.read(trial.db, chain.SERVICE, types=kinds):
        backup_made_at = datetime.fromisoformat(event.content["data"]["backup_made_at"])
        # A form gives the time only to the minute.
        if backup_made_at.replace(second=0, microsecond=0) <= moment <= event.at:
            own = chain.read(trial.db, trial.id, types=kinds)
            return trial if own and own[-1].at >= event.at else mark_restored(trial, backup_made_at)
    return None


def complete(store: Store, caller: Caller, trial_id: str, reason: str) -> TrialView:
    """Record that all that the restore lost has been entered again. A repeat changes nothing."""
    with changing(store, trial_id) as trial:
        if trial.recovering_since is not None:
            trial.record(caller, EventType.RECOVERY_COMPLETED, {}, reason)
            trial = trial.update(recovering_since=None)
        return TrialView.of(trial, caller)


def mark_restored(trial: Trial, backup_made_at: datetime) -> Trial:
    # Random, not a count of restores: one backup may be restored twice.
    series = secrets.token_hex(16)
    data = {"backup_made_at": timestamp(backup_made_at), "draw_series": series}
    trial.record(COMMAND_LINE, EventType.DATABASE_RESTORED, data)
    cached_statistics.discard(trial)
    since = min(trial.recovering_since or backup_made_at, backup_made_at)
    return trial.update(draw_series=series, recovering_since=since)
