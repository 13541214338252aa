"""Randomizes a patient, exactly once.

Everything happens under the trial's lock and in one transaction. A draw is a function of the
site's next sequence number, which moves only when that transaction commits, so a request that is
refused or interrupted uses none.
"""

from datetime import UTC, datetime, timedelta

from app.access.roles import Caller
from app.audit.events import MANUAL
from app.engine.draw import draw
from app.engine.fields import invalid
from app.engine.variables import read_label
from app.storage.store import Store
from app.trials.allocating import Candidate, refuse_if_blind, undrawn
from app.trials.errors import PatientDiffers
from app.trials.patient_views import Allocated, Checked
from app.trials.requests import Enrolment, ManualAllocation
from app.trials.trial import Status, changing, reading

_CLOCK_SLACK = timedelta(minutes=5)


def enrol(
    store: Store, caller: Caller, trial_id: str, site_id: str, request: Enrolment
) -> tuple[Allocated, bool]:
    """The patient's allocation, and whether it was made just now."""
    with changing(store, trial_id) as trial:
        candidate = Candidate.read(trial, site_id, request)
        if candidate.earlier:
            return Allocated.of(trial, candidate.earlier), False
        candidate.refuse_unless_open(Status.ACTIVE)

        seed = trial.seed(store.vault)
        assert seed is not None
        randomizer = candidate.randomizer()
        u = draw(seed, trial.id, site_id, candidate.sequence)
        decision = randomizer.decide(candidate.covariates, u)
        return Allocated.of(trial, candidate.admit(caller, randomizer, vars(decision))), True


def check(store: Store, trial_id: str, site_id: str, request: Enrolment) -> Checked:
    """Refuse as `enrol` would, without touching the seed or the history."""
    with reading(store, trial_id) as trial:
        candidate = Candidate.read(trial, site_id, request)
        if not candidate.earlier:
            candidate.refuse_unless_open(Status.ACTIVE)
        return Checked(
            patient_id=(candidate.earlier or candidate).patient_id,
            covariates=candidate.covariates,
            already_enrolled=candidate.earlier is not None,
            rehearsal=trial.protocol.rehearsal,
        )


def record_manual(
    store: Store, caller: Caller, trial_id: str, site_id: str, request: ManualAllocation
) -> tuple[Allocated, bool]:
    """Record an allocation that a person made. It takes a sequence number, but no draw."""
    with changing(store, trial_id) as trial:
        refuse_if_blind(trial.is_blinded, caller)
        arm = read_label("arm", request.arm, trial.protocol.arms)
        candidate = Candidate.read(trial, site_id, request)
        if earlier := candidate.earlier:
            if earlier.basis != MANUAL or earlier.arm != arm:
                raise PatientDiffers(
                    f"Patient '{earlier.patient_id}' already has an allocation, and it stands. "
                    "If they were treated otherwise, that is a protocol deviation."
                )
            return Allocated.of(trial, earlier), False
        candidate.refuse_unless_open(Status.ACTIVE, Status.PAUSED)
        if request.allocated_at and request.allocated_at > datetime.now(UTC) + _CLOCK_SLACK:
            raise invalid("allocated_at", "must not be in the future")
        assert trial.activated_at is not None
        if request.allocated_at and request.allocated_at < trial.activated_at - _CLOCK_SLACK:
            raise invalid("allocated_at", "must not be before the trial was activated")

        randomizer = candidate.randomizer()
        patient = candidate.admit(
            caller, randomizer, undrawn(arm, MANUAL), request.reason, request.allocated_at
        )
        return Allocated.of(trial, patient), True
