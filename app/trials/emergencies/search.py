"""Finds one patient at any site, for someone who is given no list of them."""

from pydantic import BaseModel, Field

from app.storage.tables import patients as table
from app.trials.kits import repository as kits
from app.trials.patients import codes
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import Trial


class Match(BaseModel):
    """Enough to be sure that it is the right patient."""

    site: str = Field(description="Where they are cared for now.")
    site_name: str
    patient_id: str
    code: str | None
    status: PatientStatus

    @classmethod
    def of(cls, trial: Trial, patient: Patient) -> "Match":
        site = trial.site(patient.current_site)
        return cls(
            site=site.id,
            site_name=site.name or site.id,
            patient_id=patient.current_id,
            code=patient.code,
            status=PatientStatus(patient.status),
        )


class Matches(BaseModel):
    items: list[Match] = Field(description="Several, if sites have used the same id.")


def with_code(trial: Trial, code: str) -> list[Patient]:
    return patients.in_order(trial, table.c.code == codes.tidy(code))


def find(trial: Trial, text: str) -> list[Patient]:
    """By the whole of an id that they have had, of their allocation code, or of a kit's code."""
    text = text.replace("\0", "")
    found = [*patients.ever_called(trial, text), *with_code(trial, text)]
    if (kit := kits.find(trial, text)) and (holder := kits.holder_of(trial, kit)):
        found.append(holder)
    return list({patient.event: patient for patient in found}.values())


def matches(trial: Trial, text: str) -> Matches:
    return Matches(items=[Match.of(trial, patient) for patient in find(trial, text)])
