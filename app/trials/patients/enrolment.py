"""Randomizes a patient, exactly once.

Everything happens under the trial's lock and in one transaction. A draw is a function of the
site's next sequence number, which moves only when that transaction commits, so a request that is
refused or interrupted uses none.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property, partial
from typing import Any

from sqlalchemy import Table, bindparam, exists, false, literal, select, true, update
from sqlalchemy.dialects.postgresql import Insert, insert

from app.access import tokens
from app.access.roles import Caller, Role
from app.audit import chain
from app.engine.draw import draw
from app.engine.randomizer import Randomizer
from app.events.event import timestamp
from app.events.kits import Kit
from app.events.patients import MANUAL, PatientAllocated
from app.http.problems import Forbidden, NotSignedIn
from app.integrations import notices
from app.protocol.eligibility import read_answer, read_answers
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, refuse
from app.protocol.messages import coded, worded
from app.protocol.protocol import SITE, Protocol
from app.protocol.status import Status
from app.protocol.variables import Value, read_label
from app.protocol.wording import listed
from app.storage import tables
from app.storage.statements import Prepared
from app.storage.store import Store
from app.trials.errors import CapReached, NotEnrolling, PatientDiffers, SiteFull, TrialFull
from app.trials.kits import by_hand, dosing, stock, unfit
from app.trials.kits import repository as kit_records
from app.trials.kits.repository import as_listed
from app.trials.kits.stock import Shelf
from app.trials.lifecycle import recovery
from app.trials.notices import wording
from app.trials.patients import cached_statistics, caps, codes, identity
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.patients.schemas import Allocated, Checked, Enrolment, ManualAllocation
from app.trials.trial import (
    ENROLLED_IN_ALL,
    SITE_STATE,
    THE_SITE,
    LockedTrial,
    SiteState,
    Trial,
    reading,
)

_CLOCK_SLACK = timedelta(minutes=5)


def enrol(
    trial: LockedTrial, caller: Caller, site_id: str, request: Enrolment
) -> tuple[Allocated, bool]:
    """The patient's allocation, and whether it was made just now."""
    admission = Admission(trial, site_id, request, caller.unconfirmed_token)
    if admission.earlier:
        return _with_warning(trial, caller, admission.earlier), False
    shelf = admission.refuse_unless_ready_to_draw()
    seed = trial.seed(trial.store.vault)
    assert seed is not None
    u = draw(seed, trial.id, site_id, admission.sequence, trial.draw_series)
    decision = admission.randomizer.decide(admission.covariates, u, admission.unavailable)
    kits = shelf.take(trial, decision.arm) if shelf else []
    patient = admission.admit(caller, decision.recorded, kits)
    return Allocated.of(trial, patient), True


def check(store: Store, trial_id: str, site_id: str, request: Enrolment) -> Checked:
    """Refuse as `enrol` would, without touching the seed or the history."""
    with stock.telling_of_shortage(store, trial_id, site_id), reading(store, trial_id) as trial:
        admission, warnings = Admission(trial, site_id, request), []
        if not admission.earlier:
            # A check leaves no trace, so a blinded site could try each arm to find the scarce one.
            could_probe = trial.is_blinded and admission.arms != trial.protocol.arms_at(site_id)
            admission.refuse_unless_ready_to_draw(with_stock=not could_probe)
            warnings = identity.likely_duplicates(
                trial, site_id, admission.patient_id, admission.covariates
            )
        return Checked(
            patient_id=admission.earlier.current_id if admission.earlier else admission.patient_id,
            eligibility=admission.eligibility,
            unavailable_arms=admission.unavailable,
            warnings=warnings,
            covariates=admission.covariates,
            already_enrolled=admission.earlier is not None,
            rehearsal=trial.protocol.rehearsal,
        )


def obstacle(trial: Trial, site_id: str) -> str | None:
    """Why the site cannot randomize anybody now, whoever they are. It is for the site to read."""
    protocol, state = trial.protocol, trial.site_state(site_id)
    if trial.status == Status.CLOSED:
        return "Enrolment in this trial has ended."
    if trial.status != Status.ACTIVE:
        status = "paused" if trial.is_running else "a draft"
        return f"The trial is {status}, so nobody can be enrolled."
    if state.status != Status.ACTIVE:
        status = "not yet open" if state.status == Status.DRAFT else state.status
        return f"This site is {status}, so nobody can be enrolled here."
    arms, stops = protocol.arms_at(site_id), trial.dosing_stops
    needed = [arm for arm in arms if arm not in protocol.optional_arms or len(arms) == 2]
    if len(arms) < 2:
        return (
            "Fewer than two of the open arms are available at this site, so nobody can be enrolled."
        )
    if stops.covers(site_id, *needed) or len(set(arms) - set(stops.arms)) < 2:
        return "Nobody can be enrolled while this stop on dosing lasts."
    if (capacity := trial.site(site_id).capacity) and state.enrolled >= capacity:
        return (
            f"This site has reached its capacity of {capacity:,}. The trial manager can raise it."
        )
    if protocol.capacity and trial.enrolled_in_all() >= protocol.capacity:
        return f"The trial has reached its capacity of {protocol.capacity:,} patients."
    # If an arm can be ruled out, a patient may not need the kits that are short.
    checked = [site_id] if protocol.kits and needed == arms else []
    if checked and stock.Shortage.OUT in stock.shortages(trial, checked, stock.now(trial)).values():
        return "This site has too few kits to enrol a patient."
    return None


def record_manual(
    trial: LockedTrial, caller: Caller, site_id: str, request: ManualAllocation
) -> tuple[Allocated, bool]:
    """Record an allocation that a person made. It takes a sequence number, but no draw.

    If it names a kit and no arm, the arm is the kit's, and no reply depends on it.
    """
    arm = None
    if request.arm is not None:
        refuse_if_blind(trial.is_blinded, caller)
        arm = read_label("arm", request.arm, trial.protocol.arms)
    trial = _checked_time(trial, request.allocated_at)
    admission = Admission(trial, site_id, request)
    if earlier := admission.earlier:
        if earlier.basis != MANUAL or arm not in (None, earlier.arm):
            raise PatientDiffers(
                f"Patient '{earlier.current_id}' already has an allocation, and it stands. "
                "If they were treated otherwise, that is a protocol deviation."
            )
        first = earlier.kits[0] if earlier.kits else None
        if request.kit and as_listed(trial, [request.kit]) != [first]:
            raise PatientDiffers(
                f"Patient '{earlier.current_id}' is already recorded, and not with this kit. "
                "If they had it, record on their page that it was handed over, so that nobody "
                "else is given it.",
                mistakes=[Mistake("kit", f"was recorded as {first or 'none'}")],
            )
        return _with_warning(trial, caller, earlier), False
    admission.refuse_unless_open(Status.ACTIVE, Status.PAUSED)
    if request.allocated_at and trial.protocol.optional_arms:
        admission.rule_out_as_of(_protocol_at(trial, request.allocated_at), request)
    admission.refuse_unless_two_arms()
    displaced = None
    if arm is None:
        kit = _taken_from_shelf(trial, site_id, request.kit)
        decision, kits = undrawn(kit.arm, MANUAL) | {"by_kit": True}, [kit.code]
        displaced = kit_records.holder_of(trial, kit)
        kit_records.take_off_record(trial, kit)
    else:
        _refuse_unless_open_then(trial, arm, request.allocated_at)
        if arm in admission.unavailable:
            raise invalid("arm", "is not available at this site or to this patient; check both")
        decision = undrawn(arm, MANUAL)
        kits = by_hand.for_manual_allocation(trial, caller, admission.shelf(), arm, request.kit)
    patient = admission.admit(caller, decision, kits, request.reason, request.allocated_at)
    if displaced or (patient.unavailable_arms and arm is None):
        made = chain.last(trial.db, trial.id).event
        trial.notify(wording.other_kit_given(trial, patient, made, displaced))
    if request.kit:
        stock.note_loss(trial, site_id)
    dosing.record_unblindings(trial, caller)
    told = _with_warning(trial, caller, patient)
    told.was_named_for = by_hand.known_here(displaced, site_id)
    return told, True


def _taken_from_shelf(trial: LockedTrial, site_id: str, code: str | None) -> Kit:
    assert code
    kit = by_hand.handed_over(trial, site_id, code)
    holder = kit_records.holder_of(trial, kit)
    if holder and holder.basis == MANUAL and kit.given_in == holder.event:
        raise invalid("kit", "is recorded by hand for another patient; check each character")
    if kit.arm not in trial.protocol.arms:  # It was stocked ahead of an amendment.
        raise invalid("kit", "is not yet in use in this trial; tell the trial's manager")
    by_hand.tell_if_unfit(trial, kit, site_id)
    return kit


def _with_warning(trial: Trial, caller: Caller, patient: Patient) -> Allocated:
    """For a kit that was not chosen from the usable stock just now."""
    told = Allocated.of(trial, patient)
    warnings = unfit.kit_warnings(trial, [patient], sees_arms=caller.role == Role.PHARMACIST)
    first = (warnings[patient.event].get(code) for code in [told.kit or "", *told.more_kits])
    told.kit_warning = " ".join(filter(None, first)) or None
    return told


def _checked_time(trial: LockedTrial, moment: datetime | None) -> LockedTrial:
    """A time before the trial's activation is true only if a restore lost an earlier one."""
    if moment is None or trial.activated_at is None:
        return trial
    if moment > datetime.now(UTC) + _CLOCK_SLACK:
        raise invalid("allocated_at", "must not be in the future")
    if moment >= trial.activated_at:
        return trial
    if recovering := recovery.adopt_restore_covering(trial, moment):
        return recovering
    if moment < trial.activated_at - _CLOCK_SLACK:
        raise invalid("allocated_at", "must not be before the trial was activated")
    return trial


def _refuse_unless_open_then(trial: Trial, arm: str, moment: datetime | None) -> None:
    if moment is None:
        if arm in trial.protocol.closed_arms:
            template = "is closed; if it was given before it closed, <state allocated_at|say when>"
            raise invalid("arm", coded("conflict", template))
        return
    then = _protocol_at(trial, moment)
    if arm in trial.protocol.closed_arms and arm in then.closed_arms:
        raise invalid("arm", "had been closed by the time stated")
    # After a restore, the amendment that added the arm may itself have been entered again.
    if arm not in then.arms and not trial.recovering_since:
        raise invalid("arm", "had not yet been added at the time stated")


def _protocol_at(trial: Trial, moment: datetime) -> Protocol:
    first, *amendments = chain.protocol_versions(trial.db, trial.id)
    in_force = [first, *(event for event in amendments if event.stamp.time <= moment)][-1]
    return Protocol.model_validate(in_force.protocol)


# What every way of allocating a patient shares: the checks before, and the writing after.


def refuse_if_blind(is_blinded: bool, caller: Caller) -> None:
    """Before anything else, or a blinded site could find a patient's arm by trying each."""
    if is_blinded and caller.role != Role.PHARMACIST:
        raise Forbidden("In a blinded trial, only the pharmacist records an arm given elsewhere.")


def undrawn(arm: str, basis: str) -> dict[str, Any]:
    """The decision for an arm that was chosen outside Equipoise."""
    nothing = dict.fromkeys(["target", "probabilities", "draw", "stratum"])
    return {"arm": arm, "basis": basis, **nothing}


class Admission:
    """An enrolment that has been understood. `earlier` is its allocation, if it is a repeat."""

    def __init__(
        self, trial: Trial, site_id: str, request: Enrolment, token_hash: str | None = None
    ) -> None:
        self.trial, self.site, self.patient_id = trial, trial.site(site_id), request.patient_id
        is_enrolled, is_used_anywhere = self._read(token_hash)
        earlier = patients.holder(trial, site_id, request.patient_id) if is_enrolled else None
        self.earlier, self.sequence = earlier, self._site_state.last_sequence + 1
        understood = _understood(trial, site_id, request, earlier)
        self.covariates, self.eligibility, self.unavailable = understood
        if earlier and not earlier.is_known_as(site_id, request.patient_id):
            raise identity.taken(identity.RESERVED)
        if is_used_anywhere and not earlier:
            raise identity.taken(identity.USED_ELSEWHERE)
        if earlier:
            earlier.refuse_if_void()
            _refuse_unless_same(trial, earlier, self.covariates)
            _refuse_unless_same_arms(trial, earlier, request)

    @property
    def arms(self) -> list[str]:
        """Those that the patient may be given."""
        return self.trial.protocol.arms_without(self.unavailable)

    def rule_out_as_of(self, then: Protocol, request: Enrolment) -> None:
        """With the arms that the site lacked under an earlier version, in place of today's."""
        site = then.site(self.site.id) or self.site
        named = [*request.unavailable_arms, *site.unavailable_arms]
        self.unavailable = self.trial.protocol.read_unavailable(None, named)

    def _read(self, token_hash: str | None) -> tuple[bool, bool]:
        """How things stand. Gives whether the id has been used at this site, and at any.

        Refuses if the token with this hash, which the guard has not confirmed, has ended.
        """
        trial, protocol = self.trial, self.trial.protocol
        has_unique_ids = protocol.patient_ids.unique == "trial"
        query = _state_query(protocol.capacity is not None, has_unique_ids, trial.is_blinded)
        self._code = codes.random() if trial.is_blinded else None
        self._history = cached_statistics.identity(trial, self.site.id)
        place = {"chain": trial.id, "trial": trial.id, "site": self.site.id}
        wanted = {"patient": fold(self.patient_id), "code": self._code, "token_hash": token_hash}
        (row,) = query.rows(trial.db, place | wanted | self._history)
        is_active, holder, is_used, self._enrolled_in_all, is_code_taken, self._saved, *rest = row
        if token_hash and not is_active:
            raise NotSignedIn("The token has ended.")
        if is_code_taken:
            return self._read(token_hash)
        self._head, site = chain.Head(*rest[: len(_HEAD.c)]), rest[len(_HEAD.c) :]
        self._site_state = SiteState(*site) if site[0] else SiteState()
        return holder is not None, is_used

    @cached_property
    def randomizer(self) -> Randomizer:
        return cached_statistics.restore(self.trial, self.site.id, self._saved)

    def refuse_unless_open(self, *allowed: Status) -> None:
        for what, status in (("trial", self.trial.status), ("site", self._site_state.status)):
            if status == Status.DRAFT and what == "site":
                raise NotEnrolling("The site has not been opened yet, and takes no patients.")
            if status not in allowed:
                raise NotEnrolling(f"The {what} takes no patients while its status is {status}.")
        capacity = self.site.capacity
        if capacity is not None and self._site_state.enrolled >= capacity:
            raise SiteFull(
                f"Site '{self.site.name or self.site.id}' has reached its capacity of "
                f"{capacity} patients. "
                "An admin can raise it by amendment."
            )
        capacity = self.trial.protocol.capacity
        if capacity is not None and self._enrolled_in_all >= capacity:
            raise TrialFull(
                f"The trial has reached its capacity of {capacity} patients. "
                "An admin can raise it by amendment."
            )
        for _, cap in caps.exceeded(self.trial, [self.covariates]):
            message = f"is at the trial's cap of {cap.most:,} patients for {cap.level}"
            raise CapReached(
                f"The trial has reached its cap of {cap.most:,} patients with {cap.name}. "
                "It can be raised by amendment.",
                mistakes=[Mistake(f"covariates.{cap.covariate}", message)],
            )

    def refuse_unless_two_arms(self) -> None:
        if len(self.arms) < 2:
            raise NotEnrolling("Fewer than two of the open arms are available at this site.")

    def refuse_unless_ready_to_draw(self, *, with_stock: bool = True) -> Shelf | None:
        """Gives the shelf, which then has a kit of every arm that the patient may be given."""
        self.refuse_unless_open(Status.ACTIVE)
        self.refuse_unless_two_arms()
        if self.trial.dosing_stops.covers(self.site.id):
            raise NotEnrolling("Dosing is stopped here, so no patient can be enrolled.")
        if self.trial.dosing_stops.covers(self.site.id, *self.arms):
            raise NotEnrolling(
                "Dosing of an open arm is stopped. Enrolment waits until an admin closes that arm "
                "or resumes its dosing."
            )
        if shelf := self.shelf() if with_stock else None:
            shelf.refuse_unless_complete(self.arms)
        return shelf

    def shelf(self) -> Shelf | None:
        """The site's usable kits, in a trial that has them."""
        if not self.trial.protocol.kits:
            return None
        return Shelf(self.trial, self.site.id, self._head.now)

    def admit(
        self,
        caller: Caller,
        decision: Mapping[str, Any],
        kits: Sequence[str],
        reason: str | None = None,
        made_at: datetime | None = None,
    ) -> Patient:
        """Write the allocation, as an event and in the current tables."""
        trial = self.trial
        assert isinstance(trial, LockedTrial)
        made = PatientAllocated(
            site=self.site.id,
            patient_id=self.patient_id,
            sequence=self.sequence,
            protocol_version=trial.protocol_version,
            covariates=self.covariates,
            code=self._code,
            **decision,
            allocated_at=timestamp(made_at) if made_at else None,
            eligibility=self.eligibility or None,
            kit=kits[0] if kits else None,
            more_kits=list(kits[1:]) or None,
            unavailable_arms=self.unavailable or None,
        )

        trial.emit(caller, made, reason, self._head, partial(self._write, trial, made))
        counts = self._site_state.enrolled + 1, self._enrolled_in_all + 1
        for filling in wording.filling(trial, self.site.id, *counts):
            trial.notify(filling)
        for cap, count in caps.enrolled(trial, trial.protocol.caps_on(self.covariates)).items():
            if count == cap.most:
                trial.notify(wording.cap_reached(trial, cap))
        return Patient.allocated(made, made.stamp)

    def _write(self, trial: LockedTrial, made: PatientAllocated, event: chain.EventRow) -> None:
        """The event, the patient, the site's counters, the history's statistics, kit and notice."""
        patient = Patient.allocated(made, made.stamp)
        self.randomizer.add(patient.subject)
        values = {
            "trial": trial.id,
            "site": made.site,
            "kit_keys": list(map(fold, made.kits)),
            "kit_event": patient.event,
            **wording.randomized(trial, patient, made).parameters(trial.store.outbound),
            **_values(tables.events, event._asdict()),
            **_values(tables.patients, vars(patient)),
            **_values(tables.statistics, {**self._history, "state": self.randomizer.save()}),
        }
        _allocation_statement(bool(made.kit)).rows(trial.db, values)


def _understood(
    trial: Trial, site_id: str, request: Enrolment, earlier: Patient | None
) -> tuple[dict[str, Value], dict[str, bool], list[str]]:
    """Reports every mistake at once. A repeat is not held to an amendment made since."""
    protocol, mistakes = trial.protocol, list[Mistake]()
    covariates, answers = dict[str, Value](), dict[str, bool]()
    if not earlier and (cause := protocol.id_misfit(request.patient_id, site_id)):
        mistakes.append(Mistake("patient_id", cause))
    try:
        covariates = protocol.read_covariates(site_id, request.covariates)
    except InvalidInput as error:
        mistakes += error.mistakes
    sent = {name: read_answer(value) for name, value in request.eligibility.items()}
    try:
        if not earlier or sent != (earlier.eligibility or {}):
            answers = read_answers(protocol.eligibility, request.eligibility)
    except InvalidInput as error:
        mistakes += error.mistakes
    unavailable = list[str]()
    try:
        if not earlier:
            unavailable = protocol.read_unavailable(site_id, request.unavailable_arms)
    except InvalidInput as error:
        mistakes += error.mistakes
    refuse(mistakes)
    if earlier:
        return covariates, earlier.eligibility or {}, earlier.unavailable_arms or []
    return covariates, answers, unavailable


def _refuse_unless_same_arms(trial: Trial, earlier: Patient, request: Enrolment) -> None:
    """Or a site might take it that an arm was ruled out, when the patient could have it."""
    protocol, recorded = trial.protocol, set(earlier.unavailable_arms or ())
    sent = {read_label("unavailable_arms", arm, protocol.arms) for arm in request.unavailable_arms}
    differs = not sent <= recorded
    if earlier.protocol_version == trial.protocol_version and earlier.basis != MANUAL:
        differs |= not recorded <= sent.union(trial.site(earlier.site_id).unavailable_arms)
    if differs:
        were = listed(earlier.unavailable_arms or ())
        raise PatientDiffers(
            f"Patient '{earlier.current_id}' is already enrolled, and the arms that were ruled out "
            f"then ({were}) cannot be changed. If they may be on an arm that they must not have, "
            "give no treatment, and tell the trial's manager.",
            mistakes=[Mistake("unavailable_arms", f"were {were} at randomization")],
        )


def _refuse_unless_same(trial: Trial, earlier: Patient, covariates: Mapping[str, Value]) -> None:
    differences = {
        name: coded("conflict", "was {value} at randomization", value=repr(value))
        for name, value in earlier.randomized_covariates.items()
        if covariates[name] != value and not (name == SITE and trial.protocol.site_is_covariate)
    }
    if differences:
        mistakes = [Mistake(f"covariates.{name}", why) for name, why in differences.items()]
        detail = worded(
            "Patient '{id}' is already enrolled with other covariates (<{paths}|{names}>). To put "
            "a value right, <send a correction|correct the patient's record>.",
            id=earlier.current_id,
            paths="; ".join(map(str, mistakes)),
            names="; ".join(f"{name}: {why}" for name, why in differences.items()),
        )
        raise PatientDiffers(detail, mistakes=mistakes)


# What an allocation reads, in one query, and what it writes, in another. Round trips to the
# database are most of an enrolment's time. A trial with kits has one more, for its site's stock.


def _insert(table: Table) -> Insert:
    values = {c.name: bindparam(f"new_{table.name}_{c.name}", type_=c.type) for c in table.c}
    return insert(table).values(values)


def _values(table: Table, row: Mapping[str, Any]) -> dict[str, Any]:
    return {f"new_{table.name}_{name}": value for name, value in row.items()}


_HEAD = chain.HEAD.subquery()
_SITE = SITE_STATE.subquery()
_CODE_IS_TAKEN = exists().where(
    tables.patients.c.trial_id == bindparam("trial"), tables.patients.c.code == bindparam("code")
)


@cache
def _state_query(has_capacity: bool, has_unique_ids: bool, is_blinded: bool) -> Prepared:
    """What the trial has no use for is not read."""
    query = select(
        tokens.IS_ACTIVE,
        patients.HOLDER,
        identity.USED_AT_ANY_SITE if has_unique_ids else false(),
        ENROLLED_IN_ALL.scalar_subquery() if has_capacity else literal(0),
        _CODE_IS_TAKEN if is_blinded else false(),
        cached_statistics.LOAD.scalar_subquery(),
        *_HEAD.c,
        *_SITE.c,
    )
    return Prepared(query.select_from(_HEAD.outerjoin(_SITE, true())))


@cache
def _allocation_statement(has_kit: bool) -> Prepared:
    counted = tables.sites.c
    return Prepared(
        update(tables.sites)
        .where(THE_SITE)
        .values(last_sequence=counted.last_sequence + 1, enrolled=counted.enrolled + 1)
        .add_cte(
            _insert(tables.events).cte("event"),
            _insert(tables.patients).cte("patient"),
            cached_statistics.or_replace(_insert(tables.statistics)).cte("cache"),
            notices.POST.cte("delivery"),
            *([stock.GIVE.cte("kit")] if has_kit else []),
        )
    )
