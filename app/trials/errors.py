"""The ways in which a request can conflict with a trial's state."""

from app.http.problems import Conflict


class TrialExists(Conflict):
    """A trial with this id exists already."""


class ProtocolFrozen(Conflict):
    """The protocol was frozen at activation."""


class WrongStatus(Conflict):
    """The status of the trial, site or patient does not allow this."""


class NotEnrolling(Conflict):
    """The trial or site is not open for enrolment."""


class SiteFull(Conflict):
    """The site has reached its capacity."""


class TrialFull(Conflict):
    """The trial has reached its capacity."""


class CapReached(Conflict):
    """The trial has as many patients at one of this patient's levels as its cap allows."""


class TrialLocked(Conflict):
    """The trial is locked against change."""


class OutOfStock(Conflict):
    """The site lacks the kits for this."""


class NoKitForPatient(OutOfStock):
    """The site lacks the kits for this."""

    @classmethod
    def code(cls) -> str:
        return OutOfStock.code()  # To a caller, it is one refusal.


class IdTaken(Conflict):
    """The id is, or was, another patient's."""


class PatientDiffers(Conflict):
    """The patient is already enrolled, with other details."""


class PatientVoid(Conflict):
    """The patient was voided, and their id cannot be used again."""


class ConsentWithdrawn(Conflict):
    """The patient has withdrawn, and no longer allows this."""


class ResponseDiffers(Conflict):
    """Another value is already recorded for this response."""


ENROLMENT_CONFLICTS = (
    PatientDiffers,
    PatientVoid,
    NotEnrolling,
    SiteFull,
    TrialFull,
    CapReached,
    OutOfStock,
    IdTaken,
)
