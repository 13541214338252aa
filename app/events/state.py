"""A trial's state as its events alone tell it, with no database."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from app.engine.model import Model
from app.events.access import LoggedToken, SafeguardState
from app.events.checks import require
from app.events.event import Event
from app.events.kits import LoggedKits
from app.events.lifecycle import TrialCreated
from app.events.looks import LookMade
from app.events.patients import LoggedPatient, PatientKey
from app.events.recovery import RecoveryWindow, Restore
from app.events.screening import ScreeningLogged
from app.protocol.caps import Cap
from app.protocol.protocol import Protocol
from app.protocol.stages import TrialStages
from app.protocol.supply import DosingStops


class TrialState:
    """Each event's `check` reads this, and its `apply` changes it."""

    protocol: Protocol
    protocol_document: Mapping[str, Any]
    model: Model

    def __init__(self) -> None:
        self.status = "draft"
        self.locked_by: str | None = None  # The id of an actor
        self.is_released = False
        self.protocol_version = 0
        self.stages = TrialStages()
        self.seed_hash: str | None = None
        self.site_status: dict[str, str] = {}

        self.patients: dict[PatientKey, LoggedPatient] = {}
        # The patient who has had each id at each site, by the id's `fold` and then by site.
        self.ids: dict[str, dict[str, PatientKey]] = {}
        self.last_sequence: Counter[str] = Counter()
        self.enrolled: Counter[str] = Counter()  # By site, without the void
        self.capped: dict[Cap, int] = {}  # Those who count toward each cap
        self.begun: set[str] = set()  # Sites with an allocation that was not imported
        # Each site's screening log, by entry. One that has been taken back is None.
        self.screened: dict[str, dict[int, ScreeningLogged | None]] = defaultdict(dict)
        self.kits = LoggedKits()
        self.dosing_stops = DosingStops()

        self.looks: list[LookMade] = []
        self.was_adaptive = False  # Under an earlier version of the protocol

        self.tokens: dict[str, LoggedToken] = {}
        self.roles: set[tuple[str, str, str | None]] = set()  # A person's id, role and site
        self.safeguards = SafeguardState()
        self.code_break_files: set[str] = set()
        self.webhooks: dict[str, str] = {}  # The hash of each one's URL
        self.redcap_link: tuple[str, Mapping[str, Any]] | None = None  # Project id, and settings

        self.restores: list[Restore] = []
        self.recovery = RecoveryWindow()
        self.draw_series: str | None = None

    def check(self, event: Event) -> None:
        """Raise VerificationError unless the event may come next."""
        is_first = event.stamp.number == 1
        require(isinstance(event, TrialCreated) == is_first, "only the first event creates")
        require(event.is_for_trials, "it belongs in the service's own chain")
        require(event.is_allowed_when_locked or not self.is_locked, "the trial was locked")
        event.check(self)

    @property
    def is_locked(self) -> bool:
        return self.locked_by is not None

    @property
    def is_recovering(self) -> bool:
        """Whether a restore still awaits an admin's word that what it lost has been recovered."""
        return any(restore.recovery_completed_at is None for restore in self.restores)

    @property
    def counted(self) -> list[LoggedPatient]:
        """Everyone in the design, in order of allocation."""
        return [patient for patient in self.patients.values() if patient.status != "void"]

    def scope(self, site_id: str) -> str:
        """Names the history that a site's patients belong to."""
        return "" if self.protocol.history == "pooled" else site_id

    def adopt(self, protocol: Mapping[str, Any], version: int = 0) -> None:
        self.protocol_document, self.protocol_version = protocol, version
        self.protocol = Protocol.model_validate(protocol)
        self.model = Model(self.protocol)
        self.capped = dict.fromkeys(self.protocol.caps, 0)
        for patient in self.counted if self.capped else ():
            self.count_toward_caps(patient, 1)
        self.note_new_histories()

    def count_toward_caps(self, patient: LoggedPatient, change: int) -> None:
        for cap in self.protocol.caps_on(patient.covariates) if self.capped else ():
            self.capped[cap] += change

    # Events report here whatever a rule can feel. A replay keeps its statistics through these.

    def note_patient(self, patient: LoggedPatient) -> None:
        """The patient has just been allocated."""

    def note_response(self, patient: LoggedPatient, visit: str) -> None:
        """The patient has a new response."""

    def note_correction(self, patient: LoggedPatient) -> None:
        """The patient's covariates or responses have changed, or the patient is void."""

    def note_new_histories(self) -> None:
        """Every history's statistics have lapsed."""
