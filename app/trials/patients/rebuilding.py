"""Rebuilds a history's cached statistics after its past has changed, holding the lock briefly.

Reading every patient is the slow part, so it is done before the trial is locked. Under the lock,
only those whom later events name are read again. The statistics then come from all the patients
at once, by the same steps as in replay.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from sqlalchemy import select, tuple_

from app.audit import chain
from app.engine.allocator import Patients
from app.engine.randomizer import Randomizer, Subject, encode, replaced
from app.storage.tables import events
from app.storage.tables import patients as patients_table
from app.trials.patients import cached_statistics
from app.trials.patients import queries as patients
from app.trials.trial import Trial

# PostgreSQL refuses a list of some thousands, as after an import. All are then read again.
_MOST_LISTED = 500


@dataclass
class Rebuild:
    site_id: str
    protocol_version: int
    through: int  # The number of the last event that the patients reflect
    places: dict[int, int]  # By the number of each patient's allocation
    patients: Patients

    @classmethod
    def begin(cls, trial: Trial, site_id: str) -> Self:
        """In a snapshot, for the history that the site's patients are in."""
        subjects = patients.subjects(trial, *cached_statistics.members(trial, site_id))
        return cls(
            site_id,
            trial.protocol_version,
            chain.last(trial.db, trial.id).number,
            {event: place for place, event in enumerate(subjects)},
            encode(trial.model, list(subjects.values()), trial.stages.at(site_id)),
        )

    def finish(self, trial: Trial) -> None:
        """Under the lock, once a change to a few patients has been written."""
        if trial.protocol_version == self.protocol_version:
            self.catch_up(trial)
            self.save(trial)
        else:
            cached_statistics.refresh(trial, self.site_id)

    def catch_up(self, trial: Trial) -> None:
        """Read again the patients whom events have named since. The protocol must be the same."""
        if not (named := named_since(trial, self.through)):
            return
        wanted = cached_statistics.members(trial, self.site_id)
        if len(named) <= _MOST_LISTED:
            wanted.append(tuple_(*patients_table.c["site_id", "sequence"]).in_(named))
        subjects = patients.subjects(trial, *wanted)
        self.put(subjects, self.encode(trial, subjects.values()))

    def encode(self, trial: Trial, subjects: Iterable[Subject]) -> Patients:
        return encode(trial.model, list(subjects), trial.stages.at(self.site_id))

    def put(self, allocations: Iterable[int], changes: Patients) -> None:
        """Replace the patients with these allocation events, and add at the end any who are new."""
        places = [self.places.setdefault(event, len(self.places)) for event in allocations]
        self.patients = replaced(self.patients, places, changes)

    def save(self, trial: Trial) -> None:
        rule, stages = trial.protocol.rule_at(self.site_id), trial.stages.at(self.site_id)
        randomizer = Randomizer(trial.model, rule, stages)
        randomizer.allocator.add_many(self.patients)
        cached_statistics.save(trial, self.site_id, randomizer)


def named_since(trial: Trial, number: int) -> set[tuple[str, int]]:
    """The site and sequence number of each patient whom an event after this one is about."""
    named = select(events.c.site_id, events.c.sequence).where(
        events.c.chain == trial.id, events.c.number > number, events.c.sequence.is_not(None)
    )
    return {(site, sequence) for site, sequence in trial.db.execute(named)}
