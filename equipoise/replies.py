"""What `Client` returns. A field that a later release adds is kept, as an attribute.

`model_dump()` gives any of them as a dictionary, and so `pandas.json_normalize` takes a list.
"""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict

Value = float | str


class Reply(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)


class SiteProgress(Reply):
    id: str
    status: str
    enrolled: int
    voided: int
    capacity: int | None


class Trial(Reply):
    """A site's `protocol` has what it must ask for, and no rule."""

    id: str
    title: str | None
    status: str
    rehearsal: bool
    blinding: str
    protocol_version: int
    seed_hash: str | None
    protocol: dict[str, Any]
    sites: list[SiteProgress]


class Checked(Reply):
    """An enrolment as it would be understood. `warnings` tell of a likely duplicate."""

    patient_id: str
    covariates: dict[str, Value]
    already_enrolled: bool
    rehearsal: bool
    eligibility: dict[str, bool] = {}
    unavailable_arms: list[str] = []
    warnings: list[str] = []


class Allocated(Reply):
    """It has an `arm` in an open trial and a `code` in a blinded one. Keep the `receipt`.

    If `rehearsal` is true, this is practice: do not treat a patient by it.
    """

    site: str
    patient_id: str
    sequence: int
    arm: str | None = None
    code: str | None = None
    kit: str | None = None
    more_kits: list[str] = []
    unavailable_arms: list[str] = []
    kit_warning: str | None = None
    dosing_stopped: bool = False
    receipt: str
    allocated_at: datetime
    manual: bool
    imported: bool
    rehearsal: bool


class Response(Reply):
    visit: str | None
    value: Value
    event: bool | None = None  # Only of a time to event


class Patient(Allocated):
    """`covariates` are as randomized, and `current_covariates` as corrected since."""

    status: str
    covariates: dict[str, Value]
    current_covariates: dict[str, Value]
    responses: list[Response]
    unblinded: bool
    eligibility: dict[str, bool] = {}
    ineligible: bool = False
    kits: list[str] = []
    kit_warnings: dict[str, str] = {}


class Transferred(Reply):
    site: str
    patient_id: str
    randomized_at_site: str


class GivenKit(Reply):
    patient_id: str
    kit: str
    kits: list[str] = []
    visit: str | None = None
    replaces: str | None = None
    warnings: list[str] = []
    kit_warning: str | None = None
    rehearsal: bool


class Revealed(Reply):
    site: str
    patient_id: str
    code: str | None
    arm: str
    taken: dict[str, str] | None = None
    dosing_stopped: bool = False
    status: str
    rehearsal: bool


class Allocation(Reply):
    """All that is known of an allocation, as a statistician sees it."""

    site: str
    patient_id: str
    sequence: int
    covariates: dict[str, Value]
    current_covariates: dict[str, Value]
    arm: str
    target: dict[str, float] | None
    probabilities: dict[str, float] | None
    draw: float | None
    basis: str
    code: str | None
    kit: str | None = None
    receipt: str
    allocated_at: datetime
    protocol_version: int
    status: str
    unblinded: bool
    responses: list[Response]


class Actor(Reply):
    id: str
    name: str
    role: str


class Event(Reply):
    """For a monitor, `data` holds no arm."""

    number: int
    type: str
    at: datetime
    actor: Actor
    reason: str | None
    data: dict[str, Any]
    hash: str
