"""Writes a large synthetic trial as the service would have, but in one transaction."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.access.roles import COMMAND_LINE
from app.audit import chain
from app.audit.events import Event, EventType
from app.audit.trial_state import TrialState
from app.engine.draw import draw
from app.protocol.protocol import SITE
from app.protocol.variables import Continuous
from app.storage.bulk import as_row, copy_in
from app.storage.store import Store
from app.storage.tables import events, patients
from app.trials import sites
from app.trials.patients import cached_statistics
from app.trials.patients.admission import Admission
from app.trials.trial import changing

_CORRECTED_ONE_IN = 500


def fill(store: Store, trial_id: str, size: int) -> None:
    """Of an active trial with no patients. Each responds at once, and one in 500 is corrected."""
    rng, state = np.random.default_rng(1), TrialState()
    with changing(store, trial_id) as trial:
        trial.db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        for event in chain.stream(trial.db, trial.id):
            state.apply(event.content, event.hash)
        head = chain.head_of(trial.db, trial.id)
        protocol, seed = trial.protocol, trial.seed(store.vault)
        rows, enrolled, sequences = [], [], dict[str, int]()

        def record(kind: EventType, data: dict[str, Any], reason: str | None = None) -> Event:
            nonlocal head
            event, row = chain.following(head, trial.id, COMMAND_LINE.actor, kind, data, reason)
            head = head._replace(number=event.number, hash=event.hash)
            rows.append(row)
            state.apply(event.content, event.hash)
            return event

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
            made = Admission(site, f"P{number}", sequence, covariates, None, decision, None)
            event = record(EventType.PATIENT_ALLOCATED, made.event_data(trial))
            enrolled.append(patient := made.patient(trial, event, head.now))
            for visit in protocol.response.visits or [None]:
                value = patient.responses[visit or ""] = round(rng.normal(30, 5), 1)
                data = {**patient.reference, "visit": visit, "value": value}
                record(EventType.RESPONSE_RECORDED, data)
            if number % _CORRECTED_ONE_IN == 0:
                wrong = enrolled[-8]
                change = {"before": {"age": wrong.covariates["age"]}, "after": {"age": 64.05}}
                record(EventType.COVARIATES_CORRECTED, {**wrong.reference, **change}, "Benchmark")
                enrolled[-8] = replace(wrong, covariates=wrong.covariates | change["after"])

        copy_in(trial.db, events, (as_row(events, row) for row in rows))
        copy_in(trial.db, patients, (as_row(patients, vars(each)) for each in enrolled))
        for site, count in sequences.items():
            sites.save(trial, site, last_sequence=count, enrolled=count)
        for site in {state.scope(site): site for site in sequences}.values():
            cached_statistics.save(trial, site, state.randomizer(site))
        trial.db.exec_driver_sql("ANALYZE events, patients")
