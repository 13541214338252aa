"""Patients and allocations as replies show them. A role's view is what conceals the arm."""

from datetime import datetime
from typing import Any, Self

from pydantic import BaseModel, Field

from app.engine.variables import Value
from app.trials.patients import Patient, PatientStatus
from app.trials.trial import Trial


def _absent_unless_set(description: str, example: str) -> Any:
    return Field(None, description=description, examples=[example], exclude_if=lambda v: v is None)


class Allocated(BaseModel):
    """What a site is told. It never changes, so a repeated enrolment gets the same."""

    site: str = Field(examples=["centre-2"])
    patient_id: str = Field(examples=["P001"])
    sequence: int = Field(description="Counts the site's allocations, from 1.", examples=[1])
    arm: str | None = _absent_unless_set("In an open trial.", "complex_care")
    code: str | None = _absent_unless_set("In a blinded trial, for the pharmacist.", "K7M2-9QXD")
    receipt: str = Field(description="The hash of the allocation's event. Keep it.")
    allocated_at: datetime
    rehearsal: bool = Field(description="If true, this is practice: do not treat a patient by it.")

    @classmethod
    def of(cls, trial: Trial, patient: Patient) -> "Allocated":
        return Allocated(
            site=patient.site_id,
            patient_id=patient.patient_id,
            sequence=patient.sequence,
            arm=None if trial.is_blinded else patient.arm,
            code=patient.code,
            receipt=patient.receipt,
            allocated_at=patient.allocated_at,
            rehearsal=trial.protocol.rehearsal,
        )


class VisitValue(BaseModel):
    visit: str | None
    value: float


class RecordedResponse(VisitValue):
    patient_id: str


def _responses(patient: Patient) -> list[VisitValue]:
    return [VisitValue(visit=v or None, value=value) for v, value in patient.responses.items()]


class PatientView(Allocated):
    status: PatientStatus
    covariates: dict[str, Value] = Field(description="As randomized.")
    responses: list[VisitValue]

    @classmethod
    def of(cls, trial: Trial, patient: Patient) -> Self:
        return cls(
            **vars(Allocated.of(trial, patient)),
            status=PatientStatus(patient.status),
            covariates=patient.randomized_covariates,
            responses=_responses(patient),
        )


class Allocation(BaseModel):
    """All that is known of an allocation. For statisticians alone."""

    site: str
    patient_id: str
    sequence: int
    covariates: dict[str, Value] = Field(description="As randomized.")
    arm: str
    target: dict[str, float] | None
    probabilities: dict[str, float] | None
    draw: float | None
    basis: str = Field(description="`coin`, `run_in`, `regularized` or `not_estimable`.")
    stratum: dict[str, str] | None
    code: str | None
    receipt: str
    allocated_at: datetime
    protocol_version: int
    status: PatientStatus
    responses: list[VisitValue]

    @classmethod
    def of(cls, patient: Patient) -> Self:
        shown = {
            "site": patient.site_id,
            "covariates": patient.randomized_covariates,
            "responses": _responses(patient),
        }
        return cls.model_validate({**vars(patient), **shown})
