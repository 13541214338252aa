"""Whether the service could have written an event, given the events before it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from app.audit.accepted_values import AcceptedValues
from app.audit.conduct_checks import check_conduct
from app.audit.events import ENGINES, IMPORTED, EventType
from app.audit.trial_state import ALLOCATED, RESPONSE_RECORDED, LoggedPatient, TrialState
from app.audit.verdict import VerificationError, require
from app.protocol.amending import engine_mistakes, is_extension
from app.protocol.eligibility import read_corrected, without_limits
from app.protocol.fields import fold
from app.protocol.protocol import SITE, Protocol
from app.protocol.stages import Engine

_TYPES = {kind.value: kind for kind in EventType}
_CREATED = EventType.TRIAL_CREATED
_WRONG_START = "its earlier value is not the one on record"
_RUNNING = ("active", "paused")
# Arms and covariates may only grow, which `is_extension` checks.
_AMENDABLE = {"sites", "rule", "acknowledge_predictable", "arms", "closed_arms", "covariates"}
_AMENDABLE |= {"capacity", "eligibility", "patient_ids", "low_stock"}


class EventChecks:
    """Checks each event before the trial's state applies it."""

    def __init__(self, trial_state: TrialState) -> None:
        self._trial_state = trial_state
        self._sequences: Counter[str] = Counter()
        self._enrolled: Counter[str] = Counter()
        self._begun: set[str] = set()  # Sites with an allocation that was not imported
        self._ids: set[tuple[str, str]] = set()
        self._enrolled_in_all = 0
        self._accepted: AcceptedValues | None = None

    def check(self, event: Mapping[str, Any]) -> None:
        kind, data, trial_state = _TYPES[event["type"]], event["data"], self._trial_state
        is_first = event["number"] == 1
        require((kind == _CREATED) == is_first, "only the first event creates")
        if kind == ALLOCATED:
            is_own = ENGINES[event["engine"]] == trial_state.stages.whole.engine
            require(is_own, "it names another engine than the trial's")
            self._check_allocation(data)
        elif kind == RESPONSE_RECORDED and "sequence" in data:
            self._check_response(self._patient_in_design(data), data, data["value"])
        else:
            self._check_other(kind, event)
            trial_state.safeguards.check(event)
        check_conduct(trial_state, event)

    def _check_other(self, kind: EventType, event: Mapping[str, Any]) -> None:
        data, trial_state = event["data"], self._trial_state
        match kind:
            case EventType.TRIAL_CREATED | EventType.DRAFT_EDITED | EventType.TRIAL_ACTIVATED:
                require(trial_state.status == "draft", "the protocol was already frozen")
                require(data["protocol"]["id"] == event["chain"], "the protocol is another trial's")
                for old, new in data.get("renamed_sites", {}).items():
                    is_kept = any(site["id"] == new for site in data["protocol"]["sites"])
                    require(
                        trial_state.protocol.site(old) and is_kept, "it renames an unknown site"
                    )
            case EventType.PROTOCOL_AMENDED:
                self._check_amendment(data, ENGINES[event["engine"]])
            case EventType.TRIAL_STATUS_CHANGED:
                self._check_status(trial_state.status, data)
            case EventType.SITE_STATUS_CHANGED:
                self._check_status(trial_state.site_status.get(data["site"], "active"), data)
            case EventType.RECOVERY_COMPLETED:
                require(trial_state.is_recovering, "there was no restore to recover from")
            case EventType.PATIENT_UNBLINDED | EventType.CODE_RESOLVED if "sequence" in data:
                self._patient(data)
            case _ if "sequence" in data:
                self._check_change(kind, self._patient_in_design(data), data)

    def _patient(self, data: Mapping[str, Any]) -> LoggedPatient:
        entry = self._trial_state.patients.get((data["site"], data["sequence"]))
        if entry is None:
            raise VerificationError("it is about a patient who has not been allocated")
        require(entry.current_id == data["patient_id"], "it mixes up patients")
        return entry

    def _patient_in_design(self, data: Mapping[str, Any]) -> LoggedPatient:
        entry = self._patient(data)
        require(entry.status != "void", "the patient had been voided")
        return entry

    def _check_status(self, current: str, data: Mapping[str, Any]) -> None:
        require(data["before"] == current and current in _RUNNING, f"the status was {current}")
        require(data["after"] in (*_RUNNING, "closed"), "the new status is not a known one")

    def _check_amendment(self, data: Mapping[str, Any], engine: Engine) -> None:
        trial_state = self._trial_state
        require(
            trial_state.status in _RUNNING,
            f"a trial that is {trial_state.status} cannot be amended",
        )
        require(data["protocol_version"] == trial_state.protocol_version + 1, "it skips a version")
        before, after = trial_state.protocol, Protocol.model_validate(data["protocol"])
        is_allowed = _frozen(before) == _frozen(after) and is_extension(before, after)
        require(is_allowed, "it changes a part that cannot be amended")
        require(engine >= trial_state.stages.engine, "it goes back to an earlier engine")
        require(not any(engine_mistakes(before, after, engine)), "its engine lacks its settings")
        kept = {site.id for site in after.sites}
        require(all(site.id in kept for site in before.sites), "it removes a site")

    def _check_allocation(self, data: Mapping[str, Any]) -> None:
        trial_state, site_id = self._trial_state, data["site"]
        site = trial_state.protocol.site(site_id)
        require(site, "its site is not in the protocol")
        assert site is not None
        allowed = _RUNNING if data["draw"] is None else ("active",)
        is_open = (
            trial_state.status in allowed
            and trial_state.site_status.get(site_id, "active") in allowed
        )
        require(is_open, "the trial or site was not open for enrolment")
        require(
            data["sequence"] == self._sequences[site_id] + 1, "it is out of its site's sequence"
        )
        require(not site.capacity or self._enrolled[site_id] < site.capacity, "its site was full")
        capacity = trial_state.protocol.capacity
        require(not capacity or self._enrolled_in_all < capacity, "the trial was full")
        identity = site_id, fold(data["patient_id"])
        require(identity not in self._ids, "the patient had been allocated before")
        require(
            data["protocol_version"] == trial_state.protocol_version, "it names another protocol"
        )
        require(data["arm"] in trial_state.protocol.arms, "its arm is not in the protocol")
        self._check_covariates(site_id, data["covariates"])
        if data["basis"] == IMPORTED:
            require(site_id not in self._begun, "it was imported after its site had begun to enrol")
        else:
            self._begun.add(site_id)
        self._sequences[site_id] += 1
        self._enrolled[site_id] += 1
        self._enrolled_in_all += 1
        self._ids.add(identity)

    def _check_change(self, kind: EventType, entry: LoggedPatient, data: Mapping[str, Any]) -> None:
        if kind == EventType.PATIENT_VOIDED:
            self._enrolled[data["site"]] -= 1
            self._enrolled_in_all -= 1
        elif kind == EventType.COVARIATES_CORRECTED:
            require(data["before"] == {n: entry.covariates[n] for n in data["after"]}, _WRONG_START)
            protocol, values = self._trial_state.protocol, {**entry.covariates, **data["after"]}
            understood = read_corrected(
                protocol.covariates, entry.covariates, values, outside_range="outside_range" in data
            )
            is_here = not protocol.site_is_covariate or values[SITE] == data["site"]
            require(
                understood == values and is_here,
                "its covariates are not as the protocol reads them",
            )
        elif kind == EventType.RESPONSE_CORRECTED:
            self._check_response(entry, data, data["after"], is_correction=True)

    def _check_response(
        self, entry: LoggedPatient, data: Mapping[str, Any], value: Any, is_correction: bool = False
    ) -> None:
        response, visit = self._trial_state.protocol.recorded_response("value"), data["visit"]
        if is_correction and "outside_range" in data:
            response = without_limits(response)
        require(response.read_visit("visit", visit) == visit, "its visit is not in the protocol")
        require(entry.responses.get(visit or "") == data.get("before"), _WRONG_START)
        is_retraction = is_correction and value is None
        require(
            is_retraction or response.read_value("value", value) == value, "its value is not valid"
        )

    def _check_covariates(self, site_id: str, values: Mapping[str, Any]) -> None:
        if self._accepted is None or self._accepted.protocol is not self._trial_state.protocol:
            self._accepted = AcceptedValues(self._trial_state.protocol)
        is_as_read = self._accepted.are_as_read(site_id, values)
        require(is_as_read, "its covariates are not as the protocol reads them")


def _frozen(protocol: Protocol) -> dict[str, Any]:
    return protocol.model_dump(exclude=_AMENDABLE)
