"""Randomizes a patient, exactly once.

Everything happens under the trial's lock and in one transaction. A draw is a function of the
site's next sequence number, which moves only when that transaction commits, so a request that is
refused or interrupted uses none.
"""

import secrets
from collections.abc import Mapping
from typing import Any

from app.access.roles import Caller
from app.audit.events import EventType
from app.engine.draw import draw
from app.engine.fields import Mistake, fold
from app.engine.variables import Value
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.trials import patients, sites, statistics
from app.trials.errors import NotEnrolling, PatientDiffers, SiteFull
from app.trials.patient_views import Allocated
from app.trials.patients import Patient, PatientStatus
from app.trials.requests import Enrolment
from app.trials.sites import SiteState
from app.trials.trial import Status, Trial, changing

# No 0, 1, I, L, O or U: a code is read aloud and copied by hand.
_CODE_ALPHABET = "23456789ABCDEFGHJKMNPQRSTVWXYZ"


def enrol(
    store: Store, caller: Caller, trial_id: str, site_id: str, request: Enrolment
) -> tuple[Allocated, bool]:
    """The patient's allocation, and whether it was made just now."""
    with changing(store, trial_id) as trial:
        earlier = patients.find(trial, site_id, request.patient_id)
        covariates = trial.protocol.read_covariates(site_id, request.covariates)
        if earlier:
            refuse_unless_same(earlier, covariates)
            return Allocated.of(trial, earlier), False
        site = sites.state(trial, site_id)
        refuse_unless_open(trial, site_id, site)

        assert trial.sealed_seed is not None
        seed = store.vault.unseal(trial.sealed_seed, trial.id)
        randomizer = statistics.load(trial, site_id)
        decision = randomizer.decide(
            covariates, draw(seed, trial.id, site_id, site.last_sequence + 1)
        )
        patient = admit(
            trial, caller, site_id, site, request.patient_id, covariates, vars(decision)
        )
        randomizer.add(patient.subject)
        statistics.save(trial, site_id, randomizer)
        return Allocated.of(trial, patient), True


def refuse_unless_same(earlier: Patient, covariates: Mapping[str, Value]) -> None:
    differences = [
        Mistake(f"covariates.{name}", f"was {value!r} at randomization")
        for name, value in earlier.randomized_covariates.items()
        if covariates[name] != value
    ]
    if differences:
        raise PatientDiffers(
            f"Patient '{earlier.patient_id}' is already enrolled with other covariates "
            f"({'; '.join(map(str, differences))}). Nothing was changed.",
            mistakes=differences,
        )


def refuse_unless_open(trial: Trial, site_id: str, site: SiteState) -> None:
    if trial.status != Status.ACTIVE:
        raise NotEnrolling(f"The trial's status is {trial.status}; it enrols only while active.")
    if site.status != Status.ACTIVE:
        raise NotEnrolling(f"The site's status is {site.status}; it enrols only while active.")
    capacity = trial.site(site_id).capacity
    if capacity is not None and site.enrolled >= capacity:
        raise SiteFull(f"Site '{site_id}' has reached its capacity of {capacity} patients.")


def admit(
    trial: Trial,
    caller: Caller,
    site_id: str,
    site: SiteState,
    patient_id: str,
    covariates: dict[str, Value],
    decision: Mapping[str, Any],
) -> Patient:
    """Write an allocation: its event first, then the current tables."""
    sequence = site.last_sequence + 1
    allocation = {
        "patient_id": patient_id,
        "sequence": sequence,
        "protocol_version": trial.protocol_version,
        "covariates": covariates,
        "code": _new_code(trial) if trial.is_blinded else None,
        **decision,
    }
    event = trial.record(caller, EventType.PATIENT_ALLOCATED, {"site": site_id, **allocation})
    patient = Patient(
        trial_id=trial.id,
        site_id=site_id,
        key=fold(patient_id),
        event=event.number,
        receipt=event.hash,
        allocated_at=event.at,
        randomized_covariates=covariates,
        status=PatientStatus.ENROLLED,
        responses={},
        unblinded=False,
        **allocation,
    )
    patients.add(trial, patient)
    sites.save(trial, site_id, last_sequence=sequence, enrolled=site.enrolled + 1)
    return patient


def _new_code(trial: Trial) -> str:
    """Random, so it says nothing of the arm; unique, so unblinding one patient exposes no other."""
    while True:
        letters = "".join(secrets.choice(_CODE_ALPHABET) for _ in range(8))
        code = f"{letters[:4]}-{letters[4:]}"
        if not patients.in_order(trial, patients_table.c.code == code):
            return code
