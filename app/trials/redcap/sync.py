"""One cycle of a link: read records, collect responses, randomize, write back, and report.

A cycle acts on what REDCap and the trial hold now, and never on what a trigger said. So any cycle
can be cut short or repeated, and the next one finishes the work.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from typing import Any

from sqlalchemy.exc import OperationalError

from app.access.roles import Role
from app.audit import chain
from app.formats.numbers import plural, shown
from app.http.problems import Conflict, NotFound
from app.integrations.notices import NoticeType
from app.integrations.redcap.api import ProjectApi
from app.integrations.redcap.project import CallFailed, CallRefused, Record, TokenRefused
from app.logs import logger
from app.protocol.eligibility import read_answer, without_limits, yes_or_no
from app.protocol.fields import InvalidInput, shorten
from app.protocol.variables import Continuous, Value, read_label
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.trials.kits import stock, unfit
from app.trials.notices.wording import notice
from app.trials.patients import enrolment, responses
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.patients.schemas import Enrolment, ResponseRequest
from app.trials.redcap import differences, schedule, stored_link
from app.trials.redcap.differences import DifferenceKind, DifferenceStatus, NewDifference
from app.trials.redcap.mapping import ANSWERS, FieldMap, MappedField, has_happened
from app.trials.redcap.schedule import Turn
from app.trials.redcap.stored_link import Binding, LinkChanged, StoredLink, WriteState
from app.trials.trial import changing, lock, reading

FAILURES_TO_TELL = 5
_MOST_BY_ID = 300  # PHP drops, unasked, whatever follows a request's thousandth field.


class Cycle:
    """The records just read, the trial as it stood then, and what has come of them so far."""

    def __init__(
        self, store: Store, link: StoredLink, fields: FieldMap, api: ProjectApi, ids: Sequence[str]
    ) -> None:
        """Reads the records of these ids or, with none, the whole project."""
        self.store, self.link, self.fields, self.api = store, link, fields, api
        records = api.records(fields.to_export, ids)
        fields.refuse_if_hidden(records)
        self.asked = {*ids, *records} if ids else None
        # A record that has lost the form's event is as good as gone.
        self.records = {name: each for name, each in records.items() if fields.form_rows(each)}
        with reading(store, link.trial_id) as trial:
            self.bindings = stored_link.bindings(trial.db, link)
            events = [
                binding.event
                for binding in self.bindings.values()
                if binding.record in (self.asked or ()) or binding.state == WriteState.LOST
            ]
            wanted = [patients_table.c.event.in_(events)] if ids else []
            self.patients = {each.event: each for each in patients.in_order(trial, *wanted)}
            # For an unbound record, the site's patient who has its id.
            self.namesakes = {
                record.id: patient
                for record in self.unbound
                if fields.is_ready_or_written(record)
                and (site_id := fields.site_of(record))
                and (patient := patients.find(trial, site_id, record.id))
            }
            self.before = {each.key: each for each in differences.stored(trial.db, trial.id)}
        self.protocol, self.is_recovering = trial.protocol, trial.recovering_since is not None
        self.findings: list[NewDifference] = []
        self.untraced: list[Patient] = []  # They may be there under another id, with no receipt.
        self.randomized: list[str] = []
        self.postponed: set[str] = set()
        self.token_refusal: TokenRefused | None = None  # Of a write-back

    @property
    def bound(self) -> list[tuple[Binding, Patient]]:
        """Those whose records were asked for, whether or not they came."""
        return [
            (binding, self.patients[binding.event])
            for binding in self.bindings.values()
            if self.is_judged(binding.record)
        ]

    @property
    def unbound(self) -> list[Record]:
        return [record for name, record in self.records.items() if name not in self.bindings]

    @property
    def needs_whole_project(self) -> bool:
        """Who a record is cannot be told from a few, if one may have been renamed or copied."""
        return (
            bool(self.namesakes)
            or any(self.fields.written(record)["receipt"] for record in self.unbound)
            or not all(self.is_itself(binding, patient) for binding, patient in self.bound)
        )

    @cached_property
    def holders(self) -> dict[str, list[str]]:
        """The records that hold each receipt."""
        found: dict[str, list[str]] = {}
        for name, record in self.records.items():
            found.setdefault(self.fields.written(record)["receipt"], []).append(name)
        return found

    @cached_property
    def sites_missing_a_held_record(self) -> set[str | None]:
        """Such a record has no receipt, so a new one may be the same under another id."""
        return {
            each.site_id
            for each in self.before.values()
            if each.event is None and self.is_judged(each.record)
            if each.record not in self.records
        }

    def adopt_new_patients(self) -> None:
        """Those whom this cycle has randomized."""
        with reading(self.store, self.link.trial_id) as trial:
            now = stored_link.bindings(trial.db, self.link)
            new = {name: now[name] for name in self.randomized if name in now}
            theirs = patients_table.c.event.in_([binding.event for binding in new.values()])
            self.patients |= {each.event: each for each in patients.in_order(trial, theirs)}
        self.bindings |= new

    def is_judged(self, record: str) -> bool:
        return record not in self.postponed and (self.asked is None or record in self.asked)

    def is_itself(self, binding: Binding, patient: Patient) -> bool:
        """Whether the record of that name is still this patient's. REDCap reuses a deleted id."""
        if binding.record not in self.records:
            return False
        receipt = self.fields.written(self.records[binding.record])["receipt"]
        if receipt or binding.state != WriteState.UNWRITTEN:
            return receipt == patient.receipt
        return patient.receipt not in self.holders

    def is_shelved(self, held: differences.StoredDifference) -> bool:
        """A dismissal outlasts its form being reopened, as it is to answer a monitor's query."""
        record = self.records.get(held.record)
        if record is None or held.event is not None or held.status != DifferenceStatus.DISMISSED:
            return False
        return not self.fields.is_ready_or_written(record)

    def status_of(self, finding: NewDifference) -> str | None:
        """If the very same was found before."""
        earlier = self.before.get(finding.key)
        return earlier.status if earlier and earlier.fingerprint == finding.fingerprint else None

    def about(
        self, patient: Patient, record: str, kind: DifferenceKind, message: str, **facts: Any
    ) -> NewDifference:
        """Note a finding for the site that cares for the patient, and for no other."""
        finding = NewDifference(
            patient.current_site, record, kind, message, event=patient.event, **facts
        )
        self.findings.append(finding)
        return finding

    def note(self, binding: Binding, **columns: Any) -> None:
        """Unless the site has settled something about it since `binding` was read."""
        with self.store.transaction() as db:
            self.link.save_records(db, columns, record=binding.record, state=binding.state)

    def refuse_if_link_changed(self) -> None:
        with self.store.statements() as db:
            self.link.refuse_if_changed(db)


def run_if_due(store: Store, trial_id: str) -> None:
    with schedule.taking_turn(store.engine, trial_id) as turn, suppress(LinkChanged):
        try:
            if turn:
                _run(store, turn)
        except (LinkChanged, OperationalError):
            raise
        except CallFailed as error:
            _fail(store, trial_id, str(error))
        except InvalidInput as error:
            _fail(store, trial_id, f"The link no longer fits the project or the protocol. {error}.")
        except Exception as error:
            logger.exception("a cycle of a REDCap link failed")
            _fail(store, trial_id, f"The project could not be read ({type(error).__name__}).")


def _run(store: Store, turn: Turn) -> None:
    with reading(store, turn.trial_id) as trial:
        link = stored_link.find_link(trial.db, trial.id)
        if link is None:
            return
        (saved,) = chain.read(trial.db, trial.id, link.event - 1, 1)
        changed_at = chain.last(trial.db, trial.id).event.stamp.time
    read_at, poll_seconds = turn.polled_at or saved.event.stamp.time, link.settings.poll_seconds
    is_late = turn.begun_at - read_at > schedule.STALE_AFTER + timedelta(seconds=poll_seconds)
    if is_late:  # A site's word may be as old as the records.
        with store.transaction() as db:
            differences.remove(db, trial.id, status=DifferenceStatus.ACCEPTED)
    stored_link.conclude(store, link)
    api = ProjectApi(store, link.settings.url, link.token(store.vault))
    project = api.describe()
    if project.id != link.project_id:
        raise CallFailed("The token now opens another project than the one that was linked.")
    fields = FieldMap(link.settings, trial.protocol, project)
    cycle = _read(store, link, fields, api, [] if turn.is_poll or is_late else turn.hints)
    ask_all = differences.UNREAD if is_late else None
    if cycle.unbound and fields.may_hide_groups(cycle.records, api.groups):
        ask_all = differences.GROUP_UNKNOWN

    # Responses come first, so that an adaptive target has them for the next patient.
    _follow_up(cycle)
    _take_in(cycle, turn, ask_all)
    if cycle.randomized:
        cycle.adopt_new_patients()
    left = _write_back(cycle)

    has_news = _report(cycle)
    if cycle.asked is None:
        with store.transaction() as db:
            schedule.note_poll(db, turn)
    if cycle.token_refusal:
        raise cycle.token_refusal
    is_idle = not (has_news or cycle.randomized or turn.hints or changed_at >= read_at)
    pause = schedule.idle_pause(poll_seconds, turn.begun_at - read_at) if is_idle else poll_seconds
    waits = [schedule.pause_after(failures) if failures else 0 for failures in left]
    wait = 0 if cycle.postponed else min([pause, *waits])
    with store.transaction() as db:
        schedule.succeed(db, turn, was_poll=cycle.asked is None, poll_within=wait)


def _read(
    store: Store, link: StoredLink, fields: FieldMap, api: ProjectApi, hints: Sequence[str]
) -> Cycle:
    if hints:
        # Records that are held, or still to be written, come too: one may have been renamed.
        with store.snapshot() as db:
            bindings = stored_link.bindings(db, link).values()
            held = [d.record for d in differences.stored(db, link.trial_id) if d.event is None]
        to_write = WriteState.UNWRITTEN, WriteState.OVERWRITE
        waiting = [b.record for b in bindings if b.state in to_write]
        asked = list(dict.fromkeys([*hints, *waiting, *held]))
        if len(asked) <= _MOST_BY_ID:
            cycle = Cycle(store, link, fields, api, asked)
            if not cycle.needs_whole_project:
                return cycle
    return Cycle(store, link, fields, api, [])


def _report(cycle: Cycle) -> bool:
    """Whether the differences have changed."""
    before = [each for each in cycle.before.values() if cycle.is_judged(each.record)]
    before = [each for each in before if not cycle.is_shelved(each)]
    seen = {(each.fingerprint, each.message) for each in before}
    if seen == {(each.fingerprint, each.message) for each in cycle.findings}:
        return False
    with changing(cycle.store, cycle.link.trial_id) as trial:
        cycle.link.refuse_if_changed(trial.db)
        for site_id, count in differences.replace(trial, before, cycle.findings).items():
            name = site_id and (trial.site(site_id).name or site_id)
            subject = f"REDCap records need attention{f' at {name}' if name else ''}"
            text = f"The trial's REDCap page has {plural(count, 'new difference')}."
            roles, kind = (Role.SITE if site_id else Role.ADMIN,), NoticeType.REDCAP_DIFFERENCES
            trial.notify(notice(trial, kind, roles, site_id, subject, text, count=count))
    return True


def _fail(store: Store, trial_id: str, error: str) -> None:
    with store.transaction() as db:
        trial = lock(store, db, trial_id)
        if schedule.fail(db, trial_id, error) == FAILURES_TO_TELL:
            text = "Records may not be randomized or written to. The admin's REDCap page says why."
            subject, kind = "The link to REDCap is failing", NoticeType.REDCAP_FAILING
            trial.notify(notice(trial, kind, (Role.ADMIN, Role.SITE), None, subject, text))


# Records that are patients already: collects new responses, and reports all that has changed.


_Reader = Callable[[str, object], Value]

_MISSING = (
    "The record is no longer in REDCap. The allocation stands: if the patient was randomized in "
    "error, void them."
)
_LOST = (
    "The record left REDCap before its allocation was written there, so Equipoise would not know "
    "it under a new id. If it was renamed, correct the patient's id here to the new one. Until "
    "this is settled, no further record of this site is randomized."
)


def _follow_up(cycle: Cycle) -> None:
    for binding, patient in cycle.bound:
        is_void = patient.status == PatientStatus.VOID
        if binding.record in cycle.records:
            if cycle.is_itself(binding, patient) and patient.is_followed and not is_void:
                _Comparison(cycle, binding, patient).run()
        elif patient.receipt not in cycle.holders:  # Otherwise `_take_in` finds it renamed.
            is_lost = binding.state != WriteState.WRITTEN
            if is_lost and binding.state != WriteState.LOST:
                cycle.note(binding, state=WriteState.LOST)
            if is_lost or not is_void:
                message = _LOST if is_lost else _MISSING
                finding = cycle.about(patient, binding.record, DifferenceKind.MISSING, message)
                if is_lost and cycle.status_of(finding) != DifferenceStatus.DISMISSED:
                    cycle.untraced.append(patient)
    for binding in cycle.bindings.values():
        earlier = cycle.before.get((binding.record, DifferenceKind.MISSING, ""))
        is_open = earlier is not None and earlier.status == DifferenceStatus.OPEN
        if is_open and binding.state == WriteState.LOST and not cycle.is_judged(binding.record):
            cycle.untraced.append(cycle.patients[binding.event])


class _Comparison:
    def __init__(self, cycle: Cycle, binding: Binding, patient: Patient) -> None:
        self.cycle, self.binding, self.patient = cycle, binding, patient
        self.record = cycle.records[binding.record]

    def run(self) -> None:
        self._site()
        self._covariates()
        self._answers()
        self._arms()
        collected = [
            visit
            for visit, column in self.cycle.fields.responses.items()
            if self._response(visit, column)
        ]
        if set(collected) - set(self.binding.collected):
            self.cycle.note(self.binding, collected=sorted({*collected, *self.binding.collected}))

    def _site(self) -> None:
        site_id = self.cycle.fields.site_of(self.record)
        if site_id != self.patient.current_site:
            self.cycle.about(
                self.patient,
                self.record.id,
                DifferenceKind.MOVED,
                "The record's access group is not this site's. If the patient is still in your "
                "care, put the group right in REDCap, or have an admin give the group its site.",
                in_redcap=site_id or shorten(self.record.group),
                in_equipoise=self.patient.current_site,
                remedy={"site": site_id} if site_id else None,
            )

    def _covariates(self) -> None:
        for name, column in self.cycle.fields.covariates.items():
            covariate = self.cycle.protocol.by_name[name]
            if isinstance(covariate, Continuous):  # The site says if a value past a limit is true.
                covariate = without_limits(covariate)
            self._compare(column, self.patient.covariates[name], covariate.read)

    def _answers(self) -> None:
        for name, first in (self.patient.eligibility or {}).items():
            if column := self.cycle.fields.eligibility.get(name):
                held = yes_or_no(first != (name in (self.patient.unmet or ())))
                self._compare(column, held, partial(read_label, labels=ANSWERS))

    def _arms(self) -> None:
        """An arm that is ruled out only afterwards may be the patient's. Theirs is never read."""
        known_then = self.patient.target or self.cycle.protocol.arms
        offered = set(known_then) - set(self.patient.unavailable_arms or ())
        for arm, column in self.cycle.fields.available_arms.items():
            with suppress(InvalidInput):
                if arm in offered and read_answer(column.read(self.record)) is False:
                    self._changed(column, "yes", _RULED_OUT_LATER, None)

    def _compare(self, column: MappedField, held: Value, read: _Reader) -> None:
        try:
            value = read(column.path, column.read(self.record))
        except InvalidInput as error:
            self._unusable(column, held, error)
            return
        if value != held:
            message = "The value in REDCap is not the one in Equipoise."
            part, name = column.path.split(".", 1)
            self._changed(column, held, message, {part: {name: value}})

    def _response(self, visit: str, column: MappedField) -> bool:
        """Whether both now hold the same response."""
        response = self.cycle.protocol.outcome
        held, was_collected = self.patient.responses.get(visit), visit in self.binding.collected
        # A half-filled form must not steer an adaptive target.
        happened = self.cycle.fields.happened
        if happened:
            column, happened = self.cycle.fields.follow_up(self.record)
        is_complete = column.is_complete(self.record)
        if not is_complete and (held is None or not was_collected):
            return False
        try:
            text = column.read(self.record)
            event = has_happened(happened.read(self.record), text) if happened else None
            reader = response if held is None else without_limits(response)
            value = None if text is None else reader.read_value(column.path, text, event)
            is_news = held is not None and value is not None and response.is_later_news(held, value)
            if is_news:  # Then it must be within the range.
                response.read_value(column.path, text, event)
        except InvalidInput as error:
            self._unusable(column, held, error)
            return False
        if value == held or (value is None and not was_collected):
            return value is not None
        sent = {"visit": visit or None, "value": value and response.as_sent(value)[0]}
        sent |= {} if event is None else {"event": event}
        if is_news and not is_complete:
            return False
        if (held is None and not was_collected) or (is_news and not self._was_corrected(value)):
            return self._record(ResponseRequest.model_validate(sent))
        if held is None:
            message = "The response was taken back in Equipoise, and REDCap holds one."
            self._changed(column, held, message, {"record": sent})
        else:
            message = "The response in REDCap is not the one in Equipoise."
            self._changed(column, held, message, {"response": sent})
        return False

    def _was_corrected(self, value: Value | None) -> bool:
        with self.cycle.store.snapshot() as db:
            return responses.was_corrected(db, self.cycle.link.trial_id, self.patient, value)

    def _record(self, request: ResponseRequest) -> bool:
        link, site_id = self.cycle.link, self.patient.current_site
        self.cycle.refuse_if_link_changed()
        with suppress(Conflict, NotFound):  # The site has just changed the patient.
            with changing(self.cycle.store, link.trial_id) as trial:
                responses.record(
                    trial, link.caller(site_id), site_id, self.patient.current_id, request
                )
            return True
        return False

    def _unusable(self, column: MappedField, held: Value | None, why: InvalidInput) -> None:
        message = f"The value in REDCap {why.mistakes[0].message}. Put it right there."
        self._changed(column, held, message, None)

    def _changed(
        self, column: MappedField, held: Value | None, message: str, remedy: dict[str, Any] | None
    ) -> None:
        theirs, ours = column.shown(self.record), "" if held is None else shown(held)
        if self.cycle.fields.happened and column.path == "response":
            answer = self.cycle.fields.follow_up(self.record)[1].shown(self.record)
            theirs += f", event: {answer}" if answer else ""
            ours = "" if held is None else self.cycle.protocol.outcome.in_words(held)
        self.cycle.about(
            self.patient,
            self.record.id,
            DifferenceKind.CHANGED,
            message,
            field=column.path,
            in_redcap=theirs,
            in_equipoise=ours,
            remedy=remedy,
        )


# Records that are not yet patients: randomizes each that is complete, and surely new. One that has
# had to wait is randomized only on its site's word, because the patient may have gone home, become
# ineligible or been treated meanwhile.


MOST_IN_A_CYCLE = 50  # So that no allocation waits long to be written back

_RECOVERING = (
    "The trial was restored from a backup, which may lack this patient. No record is randomized "
    "until an admin has recorded that recovery is complete."
)
_UNTRACED = (
    "A randomized record has left REDCap before its allocation was written there, and this may "
    "be that record under a new id. It waits until the missing record has been settled."
)
_RULED_OUT_LATER = (
    "REDCap now says that the patient cannot have this arm, which was not ruled out when they were "
    "randomized. If they may be on it, withdraw them from treatment or unblind them. Until then, "
    "Equipoise goes on naming their kits."
)
_RENAMED = "The record holds the receipt of a patient of another id, so it has been renamed."
_HOLDS_ALLOCATION = (
    "The record's allocation fields are filled in, but not for any patient of this id, so it was "
    "not randomized. If the patient does have an allocation, have it recorded here as one made by "
    "hand. If they have none, clear the fields in REDCap."
)


def _take_in(cycle: Cycle, turn: Turn, ask_all: str | None) -> None:
    """Those that triggers named go in that order, and the rest in the project's.

    `ask_all` is the reason, if there is one, why every record needs its site's word.
    """
    places = {name: place for place, name in enumerate(turn.hints)}
    strays = {
        patient.receipt: patient
        for binding, patient in cycle.bound
        if not cycle.is_itself(binding, patient)
    }
    placed = {b.event for b, patient in cycle.bound if patient.receipt not in strays}
    for record in sorted(cycle.unbound, key=lambda each: places.get(each.id, len(places))):
        written, site_id = cycle.fields.written(record), cycle.fields.site_of(record)
        namesake = cycle.namesakes.get(record.id)
        if (stray := strays.get(written["receipt"])) and len(cycle.holders[stray.receipt]) == 1:
            facts = {"in_redcap": record.id, "in_equipoise": stray.current_id, "remedy": {}}
            cycle.about(stray, record.id, DifferenceKind.RENAMED, _RENAMED, **facts)
        elif not cycle.fields.is_ready_or_written(record):
            continue
        elif site_id is None:
            group = f"the access group '{shorten(record.group)}'" if record.group else "no group"
            message = f"The record is in {group}, for which the link has no site."
            cycle.findings.append(NewDifference(None, record.id, DifferenceKind.NO_SITE, message))
        elif namesake:
            _already_enrolled(cycle, record, namesake, has_record=namesake.event in placed)
        elif any(written.values()):
            held = "; ".join(shorten(text) for text in written.values() if text)
            kind = DifferenceKind.HOLDS_ALLOCATION
            cycle.findings.append(
                NewDifference(site_id, record.id, kind, _HOLDS_ALLOCATION, "", held)
            )
        else:
            _enrol(cycle, record, site_id, turn.begun_at, ask_all)


def _already_enrolled(cycle: Cycle, record: Record, patient: Patient, *, has_record: bool) -> None:
    """The site is asked whatever the record holds. Otherwise whoever chose the project could try
    values against a patient, or be sent the arm of one whom the link did not randomize.
    """
    message = "A patient with this id is enrolled already, and the record was not randomized."
    if has_record:
        message += " That patient has another record in REDCap."
    columns = cycle.fields.covariates
    cycle.about(
        patient,
        record.id,
        DifferenceKind.ALREADY_ENROLLED,
        message,
        in_redcap=_covariates_in_words(cycle, record) if patient.is_followed else None,
        in_equipoise=", ".join(f"{n} {shown(patient.covariates[n])}" for n in columns) or None,
        remedy=None if has_record else {},
    )


def _covariates_in_words(cycle: Cycle, record: Record) -> str | None:
    columns = cycle.fields.covariates.items()
    return ", ".join(f"{n} {c.shown(record) or 'blank'}" for n, c in columns) or None


def _has_waited(cycle: Cycle, refusal: NewDifference, now: datetime) -> bool:
    """A record that was itself put right, soon after it was first held, has not."""
    if cycle.sites_missing_a_held_record & {refusal.site_id, None}:
        return True
    for kind in DifferenceKind:
        if held := cycle.before.get((refusal.record, kind, "")):
            is_edited = kind == DifferenceKind.HOLDS_ALLOCATION or (
                kind == DifferenceKind.REFUSED and held.fingerprint != refusal.fingerprint
            )
            is_as_left = held.site_id == refusal.site_id and held.status == DifferenceStatus.OPEN
            if not (is_edited and is_as_left and now - held.raised_at <= schedule.STALE_AFTER):
                return True
    return False


def _enrol(cycle: Cycle, record: Record, site_id: str, now: datetime, ask_all: str | None) -> None:
    store, link, fields = cycle.store, cycle.link, cycle.fields
    values = [column.shown(record) for column in fields.at_enrolment]
    refusal = NewDifference(site_id, record.id, DifferenceKind.REFUSED, "", basis=values)
    doubt = replace(refusal, kind=DifferenceKind.LIKELY_DUPLICATE, remedy={})
    in_words = _covariates_in_words(cycle, record)
    waiting = replace(doubt, kind=DifferenceKind.WAITING, in_redcap=in_words)
    for each in (refusal, doubt, waiting):
        if cycle.status_of(each) == DifferenceStatus.DISMISSED:
            cycle.findings.append(replace(each, message=cycle.before[each.key].message))
            return
    question = ask_all or (differences.WAITED if _has_waited(cycle, refusal, now) else None)
    if DifferenceStatus.ACCEPTED in (cycle.status_of(waiting), cycle.status_of(doubt)):
        question = None
    if question is None and len(cycle.randomized) >= MOST_IN_A_CYCLE:
        cycle.postponed.add(record.id)
        return
    try:
        if cycle.is_recovering:
            raise Conflict(_RECOVERING)
        request = fields.enrolment(record)
        checked = enrolment.check(store, link.trial_id, site_id, request)
        for patient in cycle.untraced:
            was = patient.randomized_covariates
            is_alike = all(was[name] == checked.covariates[name] for name in fields.covariates)
            if is_alike or patient.current_site == site_id:
                raise Conflict(_UNTRACED)
        if checked.warnings and cycle.status_of(doubt) != DifferenceStatus.ACCEPTED:
            # Accepting this also answers `ask_all`, so the site must have read that.
            message = " ".join(filter(None, [*checked.warnings, ask_all]))
            cycle.findings.append(replace(doubt, message=message))
        elif question:
            cycle.findings.append(replace(waiting, message=question))
        else:
            _randomize(cycle, record, site_id, request)
    except InvalidInput as error:  # The site reads this, and knows each value by its name alone.
        named = (f"{m.field.split('.', 1)[-1]}: {m.message}" for m in error.mistakes)
        cycle.findings.append(replace(refusal, message="; ".join(named)))
    except Conflict as error:
        cycle.findings.append(replace(refusal, message=str(error)))


def _randomize(cycle: Cycle, record: Record, site_id: str, request: Enrolment) -> None:
    store, link = cycle.store, cycle.link
    cycle.refuse_if_link_changed()
    with store.transaction() as db:
        stored_link.add(db, link, record.id, site_id)
    try:
        with stock.dispensing(store, link.trial_id, site_id) as locked:
            enrolment.enrol(locked, link.caller(site_id), site_id, request)
    finally:
        stored_link.conclude(store, link)
    cycle.randomized.append(record.id)


# Writes allocations to their records, and believes only what it then reads back.


MOST_TOGETHER, MOST_ALONE = 100, 5
_FAILED_WRITES_TO_TELL = 3

_STANDS = (
    "this patient's allocation, which stands and is on their page here. "
    "Equipoise keeps trying. The record may be locked, or the link's token may lack the right."
)
_UNWRITTEN, _REFUSED = f"REDCap has not saved {_STANDS}", f"REDCap refused to save {_STANDS}"
_VOID = "The patient was voided, and REDCap still shows their allocation. Overwriting clears it."
_ALTERED = "The allocation fields in REDCap do not hold this patient's allocation, which stands."
_DOUBTED = (
    " The record may now be another person's, so nothing more is collected from it until it holds "
    "the receipt."
)


@dataclass(frozen=True)
class _Due:
    record: Record
    binding: Binding
    patient: Patient
    values: dict[str, str]


def _write_back(cycle: Cycle) -> list[int]:
    """Gives, for each record that is still to be written, how often that has failed."""
    bound = [pair for pair in cycle.bound if pair[0].record in cycle.records]
    warnings = _kit_warnings(cycle, bound)
    due = [each for pair in bound if (each := _review(cycle, *pair, warnings))]
    # REDCap refuses a whole import for one locked record, so those that failed go alone.
    fresh = [each for each in due if not each.binding.failures][:MOST_TOGETHER]
    failed = sorted((e for e in due if e.binding.failures), key=lambda e: e.binding.failures)
    tried: list[_Due] = []
    refused: set[str] = set()
    crashes = 0  # Counted over all records, or each would start the retries afresh.
    for batch in filter(None, [fresh, *([each] for each in failed[:MOST_ALONE])]):
        cycle.refuse_if_link_changed()
        tried += batch
        try:
            cycle.api.write([cycle.fields.import_row(each.record, each.values) for each in batch])
        except TokenRefused as error:
            cycle.token_refusal = error
            refused |= {each.record.id for each in batch}
        except CallRefused:
            if len(batch) == 1:  # Otherwise each is tried alone, in a moment.
                refused.add(batch[0].record.id)
        except CallFailed as error:  # It may be one record's fault. The read-back shows if not.
            logger.warning("a write-back to REDCap failed: %s", error)
            if batch is not fresh:
                crashes = 2 + sum(each.binding.failures - 1 for each in failed)
            break
    saved = _read_back(cycle, tried)

    left = []
    for each in due:
        if each.record.id in saved:
            cycle.note(each.binding, state=WriteState.WRITTEN, failures=0)
            continue
        left.append(each.binding.failures + (each in tried))
        if each in tried:
            cycle.note(each.binding, failures=left[-1])
        record, kind = each.record.id, DifferenceKind.UNWRITTEN
        if record in refused:
            cycle.about(each.patient, record, kind, _REFUSED)
        elif told := cycle.before.get((record, kind, "")):
            cycle.about(each.patient, record, kind, told.message)
        elif max(left[-1], crashes) >= _FAILED_WRITES_TO_TELL:
            cycle.about(each.patient, record, kind, _UNWRITTEN)
    return [max(failures, crashes) for failures in left]


def _kit_part(cycle: Cycle) -> str:
    return "allocation" if cycle.protocol.blinding == "blinded" else "kit"


def _first_kits(patient: Patient) -> list[str]:
    return [*(patient.kits or ())[:1], *(patient.more_kits or ())]


def _kit_warnings(cycle: Cycle, bound: Sequence[tuple[Binding, Patient]]) -> dict[int, str]:
    """For the kits that REDCap does not hold yet. A write-back may come long after the choice."""
    lacking = [
        patient
        for binding, patient in bound
        if patient.kits and patient.status != PatientStatus.VOID
        if cycle.fields.written(cycle.records[binding.record])[_kit_part(cycle)]
        != ", ".join(_first_kits(patient))
    ]
    if not lacking:
        return {}
    with reading(cycle.store, cycle.link.trial_id) as trial:
        found = unfit.kit_warnings(trial, lacking)
    return {
        p.event: " ".join(filter(None, map(found[p.event].get, _first_kits(p)))) for p in lacking
    }


def _values(cycle: Cycle, patient: Patient) -> dict[str, str]:
    """A void patient keeps the receipt, which stops the record being randomized again."""
    fields, kit = cycle.fields, ", ".join(_first_kits(patient))
    if cycle.protocol.blinding == "blinded":
        allocation = kit or patient.code or ""
    else:
        allocation = fields.arm_codes.get(patient.arm, patient.arm)
    if patient.status == PatientStatus.VOID:
        allocation = kit = ""
    time, form = fields.write_back["time"], "%Y-%m-%dT%H:%M:%SZ"
    if time.is_dated:
        form = "%Y-%m-%d %H:%M:%S" if "seconds" in time.validation else "%Y-%m-%d %H:%M"
    values = {"allocation": allocation, "kit": kit, "receipt": patient.receipt}
    values["time"] = patient.allocated_at.astimezone(UTC).strftime(form)
    return {part: values[part] for part in fields.write_back}


def _review(
    cycle: Cycle, binding: Binding, patient: Patient, warnings: dict[int, str]
) -> _Due | None:
    """Nothing that someone else put in the fields is overwritten unless the site has said so."""
    record = cycle.records[binding.record]
    values, held = _values(cycle, patient), cycle.fields.written(record)
    if warning := warnings.get(patient.event):
        values[_kit_part(cycle)] = ""
        message = f"The kit is left blank in REDCap: see the patient's page here. {warning}"
        cycle.about(patient, binding.record, DifferenceKind.UNWRITTEN, message, field="kit")
    if held == values:
        if binding.state != WriteState.WRITTEN:
            cycle.note(binding, state=WriteState.WRITTEN, failures=0)
        return None
    is_itself = cycle.is_itself(binding, patient)
    is_clear = is_itself and all(held[part] in ("", values[part]) for part in values)
    may_fill = binding.state == WriteState.UNWRITTEN and is_clear
    if may_fill or binding.state == WriteState.OVERWRITE:
        return _Due(record, binding, patient, values)
    message = _VOID if patient.status == PatientStatus.VOID else _ALTERED
    is_elsewhere = not is_itself and patient.receipt in cycle.holders
    unlike = [part for part in values if held[part] != values[part]]
    cycle.about(
        patient,
        binding.record,
        DifferenceKind.WRITE_BACK,
        message if is_itself else _ALTERED + _DOUBTED,
        in_redcap=_in_words(cycle, held, unlike),
        in_equipoise=_in_words(cycle, values, unlike),
        remedy=None if is_elsewhere else {},
    )
    return None


def _in_words(cycle: Cycle, values: dict[str, str], parts: Sequence[str]) -> str:
    labels = {part: cycle.fields.write_back[part].choices.get(values[part]) for part in parts}
    return "; ".join(f"{p} {shorten(labels[p] or values[p]) or 'blank'}" for p in parts)


def _read_back(cycle: Cycle, tried: Sequence[_Due]) -> set[str]:
    if not tried:
        return set()
    records = cycle.api.records(cycle.fields.to_export, [each.record.id for each in tried])
    cycle.fields.refuse_if_hidden(records)
    held = {name: cycle.fields.written(record) for name, record in records.items()}
    return {each.record.id for each in tried if held.get(each.record.id) == each.values}
