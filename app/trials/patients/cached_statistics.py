"""The cached sufficient statistics of each history, which keep an enrolment's cost flat."""

from sqlalchemy import ColumnElement, bindparam, delete, select, tuple_
from sqlalchemy.dialects.postgresql import Insert, insert

from app.audit import chain
from app.engine.randomizer import Randomizer, Roster
from app.storage.tables import events, statistics
from app.storage.tables import patients as patients_table
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import Trial

# Raise it when `Randomizer.save` writes another layout: older rows are then rebuilt, not misread.
_LAYOUT = 3
# PostgreSQL refuses a list of some thousands, as after an import. All are then read again.
_MOST_LISTED = 500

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
        return Rebuild(trial, site_id).randomizer()
    return Randomizer.load(
        trial.model, trial.protocol.rule_at(site_id), saved, trial.stages.at(site_id)
    )


def save(trial: Trial, site_id: str, randomizer: Randomizer) -> None:
    trial.db.execute(_SAVE, {**identity(trial, site_id), "state": randomizer.save()})


class Rebuild(Roster):
    """A site's history as the tables have it, by the number of each patient's allocation.

    Statistics are rebuilt when the past changes, since subtracting would leave rounding error.
    Reading every patient is the slow part, so that can be done in a snapshot, before the trial is
    locked. Under the lock, only those whom later events name are read again.
    """

    def __init__(self, trial: Trial, site_id: str) -> None:
        super().__init__(trial.model, trial.protocol.rule_at(site_id), trial.stages.at(site_id))
        self.site_id, self.protocol_version = site_id, trial.protocol_version
        self._through = chain.last(trial.db, trial.id).number
        self._read(trial)

    def catch_up(self, trial: Trial) -> None:
        """Read again the patients whom events have named since. The protocol must be the same."""
        named = named_since(trial, self._through)
        if len(named) > _MOST_LISTED:
            self._read(trial)
        elif named:
            self._read(trial, tuple_(*patients_table.c["site_id", "sequence"]).in_(named))

    def save(self, trial: Trial) -> None:
        save(trial, self.site_id, self.randomizer())

    def _read(self, trial: Trial, *wanted: ColumnElement[bool]) -> None:
        subjects = patients.subjects(trial, *members(trial, self.site_id), *wanted)
        self.put(subjects, self.encode(subjects.values()))


def refresh(trial: Trial, site_id: str, begun: Rebuild | None) -> None:
    """Under the lock, once a change to a patient has been written.

    Since the rebuild was begun, the id may have become another patient's, or the protocol changed.
    """
    if begun and (begun.site_id, begun.protocol_version) == (site_id, trial.protocol_version):
        begun.catch_up(trial)
        begun.save(trial)
    else:
        Rebuild(trial, site_id).save(trial)


def named_since(trial: Trial, number: int) -> set[tuple[str, int]]:
    """The site and sequence number of each patient whom an event after this one is about."""
    named = select(events.c.site_id, events.c.sequence).where(
        events.c.chain == trial.id, events.c.number > number, events.c.sequence.is_not(None)
    )
    return {(site, sequence) for site, sequence in trial.db.execute(named)}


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
