"""The cached sufficient statistics of each history, which keep an enrolment's cost flat."""

from sqlalchemy import ColumnElement, bindparam, delete, select
from sqlalchemy.dialects.postgresql import Insert, insert

from app.engine.randomizer import Randomizer
from app.storage.tables import patients as patients_table
from app.storage.tables import statistics
from app.trials.patients import queries as patients
from app.trials.patients.queries import Patient, PatientStatus
from app.trials.trial import Trial

# Raise it when `Randomizer.save` writes another layout: older rows are then rebuilt, not misread.
_LAYOUT = 3

LOAD = select(statistics.c.state).where(
    statistics.c.trial_id == bindparam("trial_id"),
    statistics.c.scope == bindparam("scope"),
    statistics.c.made_for == bindparam("made_for"),
)


def or_replace(new: Insert) -> Insert:
    changes = {"made_for": new.excluded.made_for, "state": new.excluded.state}
    return new.on_conflict_do_update(index_elements=["trial_id", "scope"], set_=changes)


_SAVE = or_replace(insert(statistics))


def load(trial: Trial, site_id: str) -> Randomizer:
    """The history by which a site's next patient is randomized."""
    saved = trial.db.execute(LOAD, identity(trial, site_id)).scalar_one_or_none()
    return restore(trial, site_id, saved)


def restore(trial: Trial, site_id: str, saved: bytes | None) -> Randomizer:
    if saved is None:
        return rebuild(trial, site_id)
    return Randomizer.load(
        trial.model, trial.protocol.rule_at(site_id), saved, trial.stages.at(site_id)
    )


def save(trial: Trial, site_id: str, randomizer: Randomizer) -> None:
    trial.db.execute(_SAVE, {**identity(trial, site_id), "state": randomizer.save()})


def rebuild(trial: Trial, site_id: str) -> Randomizer:
    subjects = list(patients.subjects(trial, *members(trial, site_id)).values())
    return Randomizer.after(
        trial.model, trial.protocol.rule_at(site_id), subjects, trial.stages.at(site_id)
    )


def refresh(trial: Trial, site_id: str) -> None:
    """Rebuild after the past has changed. Subtracting the old value would leave rounding error."""
    save(trial, site_id, rebuild(trial, site_id))


def discard(trial: Trial) -> None:
    trial.db.execute(delete(statistics).where(statistics.c.trial_id == trial.id))


def is_in_current_cohort(trial: Trial, randomizer: Randomizer, patient: Patient) -> bool:
    size = randomizer.history.cohort_so_far
    if size == 0:
        return False
    later = (patients_table.c.event > patient.event) & (
        patients_table.c.status != PatientStatus.VOID
    )
    return len(patients.in_order(trial, later, *members(trial, patient.site_id), limit=size)) < size


def members(trial: Trial, site_id: str) -> list[ColumnElement[bool]]:
    """Void patients too, since one may hold a place in a block."""
    return [] if trial.protocol.history == "pooled" else [patients_table.c.site_id == site_id]


def scope(trial: Trial, site_id: str) -> str:
    """Names the history that the site's patients are in."""
    return "" if trial.protocol.history == "pooled" else site_id


def identity(trial: Trial, site_id: str) -> dict[str, str]:
    return {
        "trial_id": trial.id,
        "scope": scope(trial, site_id),
        "made_for": f"layout {_LAYOUT}, protocol {trial.protocol_version}",
    }
