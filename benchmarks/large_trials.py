"""Writes a large synthetic trial as the service would have, but in one transaction."""

from dataclasses import replace

import numpy as np

from app.access.roles import COMMAND_LINE
from app.audit import chain
from app.audit.replay import ReplayedTrial
from app.engine.draw import draw
from app.events.event import Event
from app.events.patients import CovariatesCorrected, PatientAllocated, ResponseRecorded
from app.protocol.protocol import SITE
from app.protocol.variables import Continuous
from app.storage.statements import as_row, copy_in
from app.storage.store import Store
from app.storage.tables import events, patients
from app.trials.patients import cached_statistics
from app.trials.patients.repository import Patient
from app.trials.trial import changing

_CORRECTED_ONE_IN = 500


def fill(store: Store, trial_id: str, size: int) -> None:
    """Of an active trial with no patients. Each responds at once, and one in 500 is corrected."""
    rng, state = np.random.default_rng(1), ReplayedTrial()
    with changing(store, trial_id) as trial:
        trial.db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        for stored in chain.stream(trial.db, trial.id):
            stored.event.apply(state)
        head = chain.head_of(trial.db, trial.id)
        protocol, seed = trial.protocol, trial.seed(store.vault)
        rows, enrolled, sequences = [], [], dict[str, int]()

        def emit(event: Event, reason: str | None = None) -> None:
            nonlocal head
            trial.emit(COMMAND_LINE, event, reason, head, write=rows.append)
            head = head._replace(number=event.stamp.number, hash=event.stamp.hash)
            event.apply(state)

        for number in range(1, size + 1):
            site = protocol.sites[rng.integers(len(protocol.sites))].id
            sequence = sequences[site] = sequences.get(site, 0) + 1
            covariates = {
                c.name: round(rng.normal(50, 10), 1)
                if isinstance(c, Continuous)
                else site
                if c.name == SITE
                else c.levels[rng.integers(len(c.levels))]
                for c in protocol.covariates
            }
            u = draw(seed, trial.id, site, sequence)
            decision = state.randomizer(site).decide(covariates, u).recorded
            made = PatientAllocated(
                site=site,
                patient_id=f"P{number}",
                sequence=sequence,
                protocol_version=1,
                covariates=covariates,
                code=None,
                **decision,
            )
            emit(made)
            enrolled.append(patient := Patient.allocated(made, made.stamp))
            for visit in protocol.response.visits or [None]:
                value = patient.responses[visit or ""] = round(rng.normal(30, 5), 1)
                emit(ResponseRecorded(**patient.reference, visit=visit, value=value))
            if number % _CORRECTED_ONE_IN == 0:
                wrong = enrolled[-8]
                change = {"before": {"age": wrong.covariates["age"]}, "after": {"age": 64.05}}
                emit(CovariatesCorrected(**wrong.reference, **change), "Benchmark")
                enrolled[-8] = replace(wrong, covariates=wrong.covariates | change["after"])

        copy_in(trial.db, events, rows)
        copy_in(trial.db, patients, (as_row(patients, vars(each)) for each in enrolled))
        for site, count in sequences.items():
            trial.update_site(site, last_sequence=count, enrolled=count)
        for site in {state.scope(site): site for site in sequences}.values():
            cached_statistics.save(trial, site, state.randomizer(site))
        trial.db.exec_driver_sql("ANALYZE events, patients")
