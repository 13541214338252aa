"""A patient's allocation, and all that can happen to the patient afterwards."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum
from typing import TYPE_CHECKING, Any, TypedDict

from app.engine import randomizer
from app.engine.randomizer import Subject
from app.events.checks import require
from app.events.emergencies import CodeBreak, break_in_words, check_break
from app.events.event import ENGINES, Event, Shown, from_format
from app.events.lifecycle import RUNNING
from app.formats.numbers import pairs, shown
from app.protocol import eligibility
from app.protocol.fields import fold
from app.protocol.protocol import SITE, Protocol
from app.protocol.time_zones import local_time
from app.protocol.variables import Response, Value

if TYPE_CHECKING:
    from app.events.state import TrialState

# The basis of an allocation that a person made during an outage, with no draw.
MANUAL = "manual"
# The basis of one made before the trial moved here. It has no draw either.
IMPORTED = randomizer.IMPORTED
UNDRAWN = (MANUAL, IMPORTED)

# The site and the sequence number of a patient's allocation.
PatientKey = tuple[str, int]

_OUTSIDE_RANGE = " (outside the protocol's limits)"


class Scope(StrEnum):
    """What a patient has withdrawn from. Each includes those before it."""

    TREATMENT = "treatment"
    FOLLOW_UP = "follow_up"
    DATA = "data"


SCOPES_IN_WORDS: dict[str | None, str] = {
    Scope.TREATMENT: "from treatment",
    Scope.FOLLOW_UP: "from treatment and follow-up",
    Scope.DATA: "from treatment, follow-up and the use of their data",
}
NOT_FOLLOWED = (Scope.FOLLOW_UP, Scope.DATA)


class WithdrawalTerms(TypedDict):
    scope: str | None
    date: str | None
    set_aside: dict[str, Value]  # Their responses, while the scope is `data`


def after_withdrawal(
    responses: dict[str, Value], earlier: WithdrawalTerms | None, scope: str | None, day: str | None
) -> tuple[dict[str, Value], WithdrawalTerms | None]:
    """A patient's responses and terms. With no scope and no day, also after a reinstatement."""
    held = {**earlier["set_aside"], **responses} if earlier else responses
    if scope == Scope.DATA:
        return {}, WithdrawalTerms(scope=scope, date=day, set_aside=held)
    return held, WithdrawalTerms(scope=scope, date=day, set_aside={}) if scope or day else None


class OpenOffer(TypedDict):
    """A transfer that awaits the other site's answer."""

    id: str
    to_site: str


@dataclass(slots=True)
class LoggedPatient:
    """One patient: their allocation, and what has happened to them since.

    Covariates and responses are replaced and never changed, so a `subject` stays as it was taken.
    """

    allocation: PatientAllocated
    key: PatientKey
    covariates: dict[str, Value]
    recovered: bool  # Entered again after a restore
    responses: dict[str, Value] = field(default_factory=dict)
    status: str = "enrolled"
    unblinded: bool = False
    unmet: list[str] = field(default_factory=list)  # Questions since found to be failed
    further_kits: list[str] = field(default_factory=list)
    corrected_id: str | None = None
    moved_to: str | None = None
    visits: list[str] = field(default_factory=list)  # Dispensed since the allocation
    withdrawal: WithdrawalTerms | None = None
    transfer_offer: OpenOffer | None = None

    @property
    def withdrawn_from(self) -> str | None:
        return self.withdrawal["scope"] if self.withdrawal else None

    @property
    def event(self) -> int:
        return self.allocation.stamp.number

    @property
    def site_id(self) -> str:
        return self.allocation.site

    @property
    def current_id(self) -> str:
        return self.corrected_id or self.allocation.patient_id

    @property
    def current_site(self) -> str:
        return self.moved_to or self.site_id

    @property
    def allocated_at(self) -> str:
        return self.allocation.allocated_at or self.allocation.stamp.at

    @property
    def basis(self) -> str:
        return self.allocation.basis

    @property
    def imported_stage(self) -> str | None:
        return self.allocation.stage

    @property
    def target(self) -> Mapping[str, float] | None:
        return self.allocation.target

    @property
    def probabilities(self) -> Mapping[str, float] | None:
        return self.allocation.probabilities

    @property
    def kits(self) -> list[str]:
        first = [self.allocation.kit] if self.allocation.kit else []
        return first + self.further_kits

    def grounds(self, protocol: Protocol) -> list[str]:
        """Why they are flagged as ineligible. Only a correction can put a value out of range."""
        if self.covariates is self.allocation.covariates and not self.unmet:
            return []
        return eligibility.grounds(protocol.covariates, self.covariates, self.unmet)

    @property
    def subject(self) -> Subject:
        made = self.allocation
        return Subject(
            self.covariates,
            made.arm,
            made.draw,
            self.responses,
            made.slot,
            made.protocol_version,
            made.covariates,
            self.status == "void",
            made.unavailable_arms,
            made.target,
            made.basis,
            made.stage,
        )


class PatientReference(TypedDict):
    """The fields of `PatientEvent`."""

    site: str
    patient_id: str
    sequence: int
    at_site: str | None


class PatientEvent(Event):
    site: Shown[str]  # Where the patient was allocated
    patient_id: Shown[str]  # As it is now
    sequence: Shown[int]
    at_site: Shown[str | None] = None  # Where a transferred patient is now

    @property
    def key(self) -> PatientKey:
        return self.site, self.sequence

    def check(self, state: TrialState) -> None:
        require(self.key in state.patients, "it is about a patient who has not been allocated")
        patient = state.patients[self.key]
        require(patient.current_id == self.patient_id, "it mixes up patients")
        require(self.shows_arms or patient.status != "void", "the patient had been voided")
        require(self.at_site == patient.moved_to, "its patient was at another site")

    def day_at_site(self, state: TrialState, moment: str | None = None) -> date:
        site = state.protocol.site(self.at_site or self.site)
        return local_time(moment or self.stamp.at, site.time_zone if site else None).date()


class PatientAllocated(PatientEvent, type="patient_allocated", format=1, title="Patient allocated"):
    """The replay checks the draw and the probabilities, since that needs the rule's statistics."""

    protocol_version: Shown[int]
    covariates: Shown[dict[str, Value]]
    code: Shown[str | None]
    arm: str
    target: dict[str, float] | None
    probabilities: dict[str, float] | None
    draw: float | None
    basis: str
    stratum: dict[str, str] | None
    slot: int | None = None
    allocated_at: Shown[str | None] = None  # If stated, for an allocation with no draw
    # If an import stated it. It is hidden, since it tells which arms were open.
    stage: str | None = from_format(3, None)
    eligibility: Shown[dict[str, bool] | None] = from_format(2, None)
    kit: Shown[str | None] = from_format(2, None)
    more_kits: Shown[list[str] | None] = from_format(3, None)  # If the first visit has several
    by_kit: Shown[bool] = from_format(3, False)  # A site gave the kit's code, and not the arm.
    # The arms that the site or the patient could not have.
    unavailable_arms: Shown[list[str] | None] = from_format(3, None)

    @property
    def kits(self) -> list[str]:
        return [self.kit, *(self.more_kits or ())] if self.kit else []

    def data(self) -> dict[str, Any]:
        data = super().data()
        if self.basis not in UNDRAWN:
            return data
        # With no draw, the basis is written straight after the arm.
        names = [name for name in data if name != "basis"]
        names.insert(names.index("arm") + 1, "basis")
        return {name: data[name] for name in names}

    def blinded_data(self) -> dict[str, Any]:
        """The other bases hint at the arm: a regularized patient went to the smallest."""
        return super().blinded_data() | ({"basis": self.basis} if self.basis in UNDRAWN else {})

    def check(self, state: TrialState) -> None:
        protocol, is_own_engine = state.protocol, ENGINES[self.stamp.engine] == state.stages.engine
        require(is_own_engine, "it names another engine than the trial's")
        self._check_place(state)
        require(self.protocol_version == state.protocol_version, "it names another protocol")
        require(self.arm in protocol.arms, "its arm is not in the protocol")
        is_as_read = protocol.read_covariates(self.site, self.covariates) == self.covariates
        require(is_as_read, "its covariates are not as the protocol reads them")
        _check_form(state, self.patient_id, self.site)
        _check_free(state, self.site, self.patient_id, self.key)
        has_room = all(state.capped[cap] < cap.most for cap in protocol.caps_on(self.covariates))
        require(has_room, "a cap on one of its levels had been reached")
        self._check_available(protocol)
        if self.basis == IMPORTED:
            has_begun = self.site in state.begun
            require(not has_begun, "it was imported after its site had begun to enrol")
            require(self.kit is None, "an imported allocation has no kit")
            require(isinstance(self.stage, str | None), "its stage is not text")
            return
        require(self.stage is None, "only an imported allocation states its stage")
        expected = {criterion.id: criterion.expect for criterion in protocol.eligibility}
        require((self.eligibility or {}) == expected, "its patient was not shown to be eligible")
        has_kit = self.kit is not None
        require(has_kit == protocol.kits, "it has a kit if, and only if, its trial has kits")
        if has_kit:
            self._check_kits(state)
        is_stopped = state.dosing_stops.covers(self.site, *self._arms(protocol))
        require(self.basis == MANUAL or not is_stopped, "dosing had been stopped")

    def _arms(self, protocol: Protocol) -> list[str]:
        return protocol.arms_without(self.unavailable_arms)

    def _check_available(self, protocol: Protocol) -> None:
        if not (protocol.optional_arms or self.unavailable_arms):
            return
        lacking = self.unavailable_arms or []
        # One made by hand may date from before an amendment changed its site's arms.
        place = None if self.basis == MANUAL else self.site
        is_as_read = protocol.read_unavailable(place, lacking) == lacking
        is_allowed = is_as_read and len(self._arms(protocol)) > 1
        require(is_allowed, "its unavailable arms are not as the protocol allows")
        require(self.by_kit or self.arm not in lacking, "its arm was not available")

    def _check_kits(self, state: TrialState) -> None:
        protocol, until = state.protocol, None
        if self.by_kit and self.basis == MANUAL:
            state.kits.check_handed_over(self.kits[0], self.site)
            require(state.kits[self.kits[0]].arm == self.arm, "its arm is not that of its kit")
            return
        if self.basis != MANUAL:
            until = protocol.supply.must_last_until(self.day_at_site(state))
            state.kits.check_stock(self.site, protocol, self._arms(protocol), until)
        for code in self.kits:
            state.kits.check_given(code, self.site, self.arm, until)
        if until:
            state.kits.check_types(self.kits, protocol.supply, protocol.supply.first_kits)

    def _check_place(self, state: TrialState) -> None:
        site, capacity = state.protocol.site(self.site), state.protocol.capacity
        require(site, "its site is not in the protocol")
        allowed = RUNNING if self.draw is None else ("active",)
        is_open = state.status in allowed and state.site_status.get(self.site, "active") in allowed
        require(is_open, "the trial or site was not open for enrolment")
        is_next = self.sequence == state.last_sequence[self.site] + 1
        require(is_next, "it is out of its site's sequence")
        if site and site.capacity:
            require(state.enrolled[self.site] < site.capacity, "its site was full")
        if capacity:
            require(state.enrolled.total() < capacity, "the trial was full")

    def apply(self, state: TrialState) -> None:
        is_recovered = bool(state.restores) and state.recovery.follow(self)
        patient = LoggedPatient(self, self.key, self.covariates, is_recovered)
        state.patients[patient.key] = patient
        state.last_sequence[self.site] += 1
        state.enrolled[self.site] += 1
        state.count_toward_caps(patient, 1)
        if self.basis != IMPORTED:
            state.begun.add(self.site)
        patient.further_kits += self.more_kits or ()
        for code in self.kits:
            state.kits.give(code, patient.event, patient.event)
        _reserve_id(state, patient)
        state.note_patient(patient)

    def heading(self) -> str:
        undrawn = {MANUAL: "Allocated by hand", IMPORTED: "Earlier allocation imported"}
        return undrawn.get(self.basis, self.title)

    def words(self) -> str:
        kits = ", ".join(f"kit {code}" for code in self.kits)
        lacking = ", ".join(f"{arm} not available" for arm in self.unavailable_arms or ())
        parts = pairs(self.covariates), _answers(self.eligibility), lacking, kits
        return "; ".join(filter(None, parts))


class ResponseRecorded(PatientEvent, type="response_recorded", format=1, title="Response recorded"):
    visit: Shown[str | None]
    value: Shown[Value]

    def check(self, state: TrialState) -> None:
        super().check(state)
        is_followed = state.patients[self.key].withdrawn_from not in NOT_FOLLOWED
        require(is_followed, "its patient had withdrawn from follow-up")
        response = state.protocol.recorded_response("value")
        _check_value(response, self.value)
        held = state.patients[self.key].responses.get(self.visit or "")
        is_update = held is not None and response.is_later_news(held, self.value)
        _check_visit(response, state.patients[self.key], self.visit, held if is_update else None)

    def apply(self, state: TrialState) -> None:
        patient, visit = state.patients[self.key], self.visit or ""
        patient.responses = {**patient.responses, visit: self.value}
        state.note_response(patient, visit)

    def words(self) -> str:
        return f"{self.visit or ''} {shown(self.value)}".strip()


class CorrectionEvent(PatientEvent):
    """Puts a mistake right. The allocation stands."""

    def check(self, state: TrialState) -> None:
        super().check(state)
        is_allowed = state.patients[self.key].withdrawn_from != Scope.DATA
        require(is_allowed, "its patient had withdrawn their data")


class CovariatesCorrected(
    CorrectionEvent, type="covariates_corrected", format=1, title="Covariates corrected"
):
    before: Shown[dict[str, Value]]  # Only of the covariates that changed
    after: Shown[dict[str, Value]]
    outside_range: Shown[bool] = from_format(2, False)

    def check(self, state: TrialState) -> None:
        super().check(state)
        protocol, known = state.protocol, state.patients[self.key].covariates
        is_from_record = self.before == {name: known[name] for name in self.after}
        require(is_from_record, "its earlier value is not the one on record")
        values = {**known, **self.after}
        understood = eligibility.read_corrected(
            protocol.covariates, known, values, outside_range=self.outside_range
        )
        is_here = not protocol.site_is_covariate or values[SITE] == self.site
        is_as_read = understood == values and is_here
        require(is_as_read, "its covariates are not as the protocol reads them")

    def apply(self, state: TrialState) -> None:
        patient = state.patients[self.key]
        state.count_toward_caps(patient, -1)
        patient.covariates = {**patient.covariates, **self.after}
        state.count_toward_caps(patient, 1)
        state.note_correction(patient)

    def words(self) -> str:
        changes = (f"{n} {shown(self.before[n])} → {shown(new)}" for n, new in self.after.items())
        return ", ".join(changes) + (_OUTSIDE_RANGE if self.outside_range else "")


class ResponseCorrected(
    CorrectionEvent, type="response_corrected", format=1, title="Response corrected"
):
    visit: Shown[str | None]
    before: Shown[Value]
    after: Shown[Value | None]  # None takes the response back.
    outside_range: Shown[bool] = from_format(2, False)

    def check(self, state: TrialState) -> None:
        super().check(state)
        response = state.protocol.recorded_response("value")
        _check_visit(response, state.patients[self.key], self.visit, self.before)
        if self.after is not None:
            limited = eligibility.without_limits(response) if self.outside_range else response
            _check_value(limited, self.after)

    def apply(self, state: TrialState) -> None:
        patient, visit = state.patients[self.key], self.visit or ""
        patient.responses = dict(patient.responses)
        if self.after is None:
            del patient.responses[visit]
        else:
            patient.responses[visit] = self.after
        state.note_correction(patient)

    def is_taken_back(self, response: Response) -> bool:
        """Whether the earlier value, if it were sent again, would be recorded as a new one."""
        return self.after is None or response.is_later_news(self.after, self.before)

    def words(self) -> str:
        change = f"{self.visit or ''} {shown(self.before)} → {shown(self.after)}".strip()
        return change + (_OUTSIDE_RANGE if self.outside_range else "")


def _check_visit(
    response: Response, patient: LoggedPatient, visit: str | None, before: Value | None
) -> None:
    require(response.read_visit("visit", visit) == visit, "its visit is not in the protocol")
    is_from_record = patient.responses.get(visit or "") == before
    require(is_from_record, "its earlier value is not the one on record")


def _check_value(response: Response, value: Value) -> None:
    require(
        response.read_value("value", *response.as_sent(value)) == value, "its value is not valid"
    )


class EligibilityCorrected(
    CorrectionEvent, type="eligibility_corrected", format=2, title="Eligibility corrected"
):
    eligibility: Shown[dict[str, bool | None]]  # The answers that were sent
    unmet: Shown[list[str]]  # All the questions that the patient now fails

    def check(self, state: TrialState) -> None:
        super().check(state)
        patient, criteria = state.patients[self.key], state.protocol.eligibility
        first = patient.allocation.eligibility or {}
        unmet = eligibility.unmet_after(criteria, first, patient.unmet, self.eligibility)
        require(unmet == self.unmet, "its flags do not follow from its answers")

    def apply(self, state: TrialState) -> None:
        state.patients[self.key].unmet = self.unmet

    def words(self) -> str:
        return _answers(self.eligibility)


def _answers(answers: Mapping[str, bool | None] | None) -> str:
    each = (answers or {}).items()
    return ", ".join(f"{name} {eligibility.yes_or_no(bool(answer))}" for name, answer in each)


class PatientIdCorrected(
    CorrectionEvent, type="patient_id_corrected", format=2, title="Patient id corrected"
):
    before: Shown[str]
    after: Shown[str]

    def check(self, state: TrialState) -> None:
        super().check(state)
        _check_new_id(state, self, self.before, self.after, self.at_site or self.site)
        _check_free(state, self.at_site or self.site, self.after, self.key)

    def apply(self, state: TrialState) -> None:
        patient = state.patients[self.key]
        patient.corrected_id = self.after
        _reserve_id(state, patient)

    def words(self) -> str:
        return f"{self.before} → {self.after}"


class PatientTransferred(
    PatientEvent, type="patient_transferred", format=2, title="Patient transferred"
):
    to_site: Shown[str]
    before: Shown[str | None] = None  # The patient's id, if the new site gives another
    after: Shown[str | None] = None
    offer: Shown[str | None] = from_format(3, None)  # If the new site accepted one

    def check(self, state: TrialState) -> None:
        super().check(state)
        if self.offer:
            _check_offer(state.patients[self.key], self.offer, self.to_site)
        if self.after is not None:
            _check_new_id(state, self, self.before, self.after, self.to_site)
        require(state.protocol.site(self.to_site), "its site is not in the protocol")
        _check_free(state, self.to_site, self.after or self.patient_id, self.key)

    def apply(self, state: TrialState) -> None:
        patient = state.patients[self.key]
        patient.moved_to = None if self.to_site == self.site else self.to_site
        patient.corrected_id = self.after or patient.corrected_id
        patient.transfer_offer = None
        _reserve_id(state, patient)

    def words(self) -> str:
        return f"to {self.to_site}, as {self.after}" if self.after else f"to {self.to_site}"


class OfferEvent(PatientEvent):
    """About a transfer that the other site must accept. An acceptance is `PatientTransferred`."""

    to_site: Shown[str]
    offer: Shown[str]  # A random name

    def words(self) -> str:
        return f"to {self.to_site}"


class TransferOffered(OfferEvent, type="transfer_offered", format=3, title="Transfer offered"):
    def check(self, state: TrialState) -> None:
        super().check(state)
        patient = state.patients[self.key]
        is_another = state.protocol.site(self.to_site) and self.to_site != patient.current_site
        require(is_another, "it is not to another of the trial's sites")
        require(patient.transfer_offer is None, "an earlier offer had not been answered")

    def apply(self, state: TrialState) -> None:
        state.patients[self.key].transfer_offer = OpenOffer(id=self.offer, to_site=self.to_site)


class OfferEnded(OfferEvent):
    def check(self, state: TrialState) -> None:
        super().check(state)
        _check_offer(state.patients[self.key], self.offer, self.to_site)

    def apply(self, state: TrialState) -> None:
        state.patients[self.key].transfer_offer = None


class TransferDeclined(OfferEnded, type="transfer_declined", format=3, title="Transfer declined"):
    pass


class TransferCancelled(
    OfferEnded, type="transfer_cancelled", format=3, title="Transfer cancelled"
):
    pass


def _check_offer(patient: LoggedPatient, offer: str, to_site: str) -> None:
    is_open = patient.transfer_offer == OpenOffer(id=offer, to_site=to_site)
    require(is_open, "no such transfer was on offer")


def _check_new_id(
    state: TrialState, event: PatientEvent, before: str | None, after: str, site_id: str
) -> None:
    require(before == event.patient_id, "its earlier id is not the one on record")
    _check_form(state, after, site_id, event.site)


def _check_form(
    state: TrialState, patient_id: str, site_id: str, first_site: str | None = None
) -> None:
    misfit = state.protocol.id_misfit(patient_id, site_id, first_site)
    require(not misfit, "its id has the wrong form")


def _check_free(state: TrialState, site_id: str, patient_id: str, own: PatientKey) -> None:
    is_unique_in_trial = state.protocol.patient_ids.unique == "trial"
    for site, holder in state.ids.get(fold(patient_id), {}).items():
        if is_unique_in_trial or site == site_id:
            require(holder == own, "its id is another patient's")


def _reserve_id(state: TrialState, patient: LoggedPatient) -> None:
    state.ids.setdefault(fold(patient.current_id), {})[patient.current_site] = patient.key


class PatientVoided(PatientEvent, type="patient_voided", format=1, title="Patient voided"):
    def apply(self, state: TrialState) -> None:
        patient = state.patients[self.key]
        patient.status, patient.transfer_offer = "void", None
        state.enrolled[self.site] -= 1
        state.count_toward_caps(patient, -1)
        state.note_correction(patient)


class PatientWithdrawn(PatientEvent, type="patient_withdrawn", format=1, title="Patient withdrawn"):
    """A later one replaces the scope and the day."""

    scope: Shown[str | None] = from_format(3, None)
    withdrawn_on: Shown[str | None] = from_format(3, None)

    def check(self, state: TrialState) -> None:
        super().check(state)
        require(self.scope in (None, *Scope), "its scope is not a known one")

    def apply(self, state: TrialState) -> None:
        _set_terms(state, state.patients[self.key], "withdrawn", self.scope, self.withdrawn_on)

    def words(self) -> str:
        day = self.withdrawn_on and f"on {self.withdrawn_on}"
        return ", ".join(filter(None, [SCOPES_IN_WORDS.get(self.scope), day]))


class PatientReinstated(
    PatientEvent, type="patient_reinstated", format=3, title="Patient reinstated"
):
    def check(self, state: TrialState) -> None:
        super().check(state)
        require(state.patients[self.key].status == "withdrawn", "its patient was not withdrawn")

    def apply(self, state: TrialState) -> None:
        _set_terms(state, state.patients[self.key], "enrolled", None, None)


def _set_terms(
    state: TrialState, patient: LoggedPatient, status: str, scope: str | None, day: str | None
) -> None:
    before, patient.status = patient.responses, status
    patient.responses, patient.withdrawal = after_withdrawal(before, patient.withdrawal, scope, day)
    if patient.responses != before:
        state.note_correction(patient)


class PatientUnblinded(
    PatientEvent, type="patient_unblinded", format=1, title="Emergency unblinding"
):
    is_allowed_when_locked = shows_arms = True

    no_investigator: Shown[bool] = False  # The trial names some, and the site had none.
    by_safety: Shown[bool] = from_format(3, False)  # That role need not be a named investigator.
    code_break: Shown[CodeBreak | None] = from_format(3, None)  # If it was done with no server

    def check(self, state: TrialState) -> None:
        """Whether the site had an investigator depends on accounts, which are in another chain."""
        super().check(state)
        named = state.safeguards.investigators
        is_safety = self.stamp.actor.role == "safety"
        require(is_safety or not self.by_safety, "its actor did not have the role safety")
        if self.code_break:
            check_break(self.code_break, state)
        if named and self.stamp.actor.id not in named and not (self.by_safety or self.code_break):
            require(self.no_investigator, "its actor was not a named investigator")
        else:
            require(not self.no_investigator, "it needed no investigator, yet says so")

    def apply(self, state: TrialState) -> None:
        state.patients[self.key].unblinded = True

    def words(self) -> str:
        if self.code_break:
            return break_in_words(self.code_break)
        return "the site had no named investigator" if self.no_investigator else ""


class CodeResolved(PatientEvent, type="code_resolved", format=1, title="Code looked up"):
    is_allowed_when_locked = shows_arms = True

    code: Shown[str | None]

    def words(self) -> str:
        return self.code or ""


class UnblindedRead(Event, type="unblinded_read", format=1, title="Unblinded read"):
    is_allowed_when_locked = shows_arms = True

    what: Shown[str]

    def words(self) -> str:
        return self.what
