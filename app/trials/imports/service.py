"""Checks a file of allocations or responses against the trial, and records what is new."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TypeVar

from psycopg.errors import DeadlockDetected, LockNotAvailable
from pydantic import BaseModel, Field
from sqlalchemy import Connection, func, select
from sqlalchemy.exc import OperationalError

from app.access.roles import Caller
from app.audit import chain
from app.events.event import timestamp
from app.events.patients import (
    IMPORTED,
    PatientAllocated,
    PatientIdCorrected,
    PatientTransferred,
    ResponseCorrected,
    ResponseRecorded,
)
from app.formats.tables.mapping import DatedMapping, TableMapping
from app.formats.tables.table import Table, have_become_decimals, listed_rows, sign_of_damage
from app.http.files import listing_every_mistake
from app.protocol.eligibility import yes_or_no
from app.protocol.fields import fold, optional
from app.protocol.messages import coded
from app.protocol.stages import learns_from_all
from app.protocol.status import Status
from app.protocol.variables import Response, Value
from app.protocol.wording import listed
from app.storage import tables
from app.storage.statements import as_row, copy_in
from app.storage.store import Store
from app.trials.errors import NotEnrolling
from app.trials.imports.allocation_rows import (
    ARM,
    TIME,
    UNAVAILABLE,
    AllocationRow,
    read_allocations,
    stage_column,
)
from app.trials.imports.response_rows import EVENT, VALUE, VISIT, ResponseRow, read_responses
from app.trials.imports.rows import PATIENT_ID, bare_number, check_site
from app.trials.kits import dosing
from app.trials.notices import wording
from app.trials.patients import cached_statistics, caps, codes, enrolment, identity
from app.trials.patients import repository as patients
from app.trials.patients.cached_statistics import Rebuild, named_since
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.trial import (
    LockedTrial,
    Trial,
    changing,
    lock,
    reading,
)

SAMPLE_ROWS = 20
_NO_STAGE = "Patients who were imported earlier without a stage were not given one."
_NOT_STEERING = (
    "Patients with a stage will not steer this trial's target. If some could have had every arm "
    "that is open now, in the present stage, import those in a file of their own with no stage."
)


class ImportedRow(BaseModel):
    row: int = Field(description="As a spreadsheet numbers it.")
    patient_id: str
    values: dict[str, Value] = Field(description="By column.")


class ImportSummary(BaseModel):
    preview: bool = Field(description="If true, nothing was saved.")
    imported: int = Field(
        description="Rows that were recorded, or in a preview would be. A wide file's row counts "
        "once for each visit, here and below."
    )
    unchanged: int = Field(description="Rows that were on record already, or repeat another row.")
    empty: int = Field(description="Rows with no response, which were left out.")
    left_out: int = optional(0, "Rows that `only` or `skip` left out.")
    sample: list[ImportedRow] = Field(description=f"The first {SAMPLE_ROWS} new rows, as read.")
    unused_columns: list[str] = optional(
        [], "Those that hold something and were not read. `#3` is the third, if it has no title."
    )
    notes: list[str] = Field(default=[], description="What was assumed, and should be checked.")


# Records the allocations that a site made before its trial moved here. They have no draw.


def import_allocations(
    store: Store,
    caller: Caller,
    trial_id: str,
    site_id: str,
    content: bytes,
    *,
    preview: bool = False,
    mapping: DatedMapping | None = None,
) -> ImportSummary:
    """Raises UnusableFile, with every row, column and cause."""
    with reading(store, trial_id) as trial:
        trial.site(site_id)
        stages, of_stage = patients.imported_stages(trial), stage_column(trial.protocol)
    enrolment.refuse_if_blind(trial.is_blinded, caller)
    if trial.status == Status.DRAFT:  # After this, arms, covariates and blinding cannot change.
        raise NotEnrolling("The trial is a draft; activate it, and import before anyone enrols.")
    with listing_every_mistake():
        mapping = mapping or DatedMapping()
        table, lines = read_allocations(content, mapping, trial.protocol, site_id, stages)
        table.notes += check_site(table, trial.protocol, site_id)
        unused, rule = table.note_unused(), trial.protocol.rule_at(site_id)
        is_choosy = rule.is_adaptive and not learns_from_all(rule.target, trial.stages.engine)
        table.notes += [_NOT_STEERING] if is_choosy and any(line.stage for line in lines) else []
        table.notes += _catching_up(trial.protocol.arms_at(site_id), lines, stages)

        def check(trial: Trial) -> tuple[list[AllocationRow], Allocations | None]:
            known = patients.randomized_at(trial, site_id)
            new = _new_allocations(
                table, lines, known, of_stage, trial.protocol.lacking_at(site_id)
            )
            _check_admissible(table, trial, site_id, new, known)
            table.refuse_if_faulty()
            if trial.is_blinded:  # A file may be sorted by arm, and sites see the sequence.
                new.sort(key=lambda line: fold(line.patient_id))
            if all(line.made_at for line in new):
                new.sort(key=lambda line: line.made_at or datetime.min.replace(tzinfo=UTC))
            return new, Allocations(trial, site_id, new) if new and not preview else None

        new = check_and_write(store, caller, trial_id, check)
    return ImportSummary(
        preview=preview,
        imported=len(new),
        unchanged=len(lines) - len(new),
        empty=0,
        sample=[_shown_allocation(line, of_stage) for line in new[:SAMPLE_ROWS]],
        left_out=table.left_out,
        unused_columns=unused,
        notes=table.notes,
    )


def _catching_up(arms: list[str], lines: list[AllocationRow], known: list[str]) -> list[str]:
    """`known` are the stages of earlier imports, of which this file may hold only a part."""
    had = {(line.stage, line.arm) for line in lines if line.stage and line.stage not in known}
    late = [arm for arm in arms if any((stage, arm) not in had for stage, _ in had)]
    note = (
        f"A stage has nobody on {listed(late, 'or')}. A balancing coin counts every imported "
        "patient, and will make up for that with a run of allocations that can be guessed. To "
        "start afresh instead, close an arm by amendment and reopen it, before anyone enrols."
    )
    return [note] if late else []


def _new_allocations(
    table: Table,
    lines: list[AllocationRow],
    known: dict[str, Patient],
    of_stage: str,
    at_site: list[str],
) -> list[AllocationRow]:
    """`at_site` are the arms that the site lacks now, which an earlier import may not have."""
    new: dict[str, AllocationRow] = {}
    are_decimals = have_become_decimals(table, PATIENT_ID)
    absent = known.keys() - {fold(line.patient_id) for line in lines}
    padded = {key.lstrip("0"): key for key in sorted(absent) if key.isdecimal()}
    for line in lines:
        patient = known.get(fold(line.patient_id))
        if patient is None and (doubt := _doubt(table, line, known, are_decimals)):
            table.fault(line.row, PATIENT_ID, doubt)
        elif patient is None and (other := padded.get(line.patient_id.lstrip("0"))):
            cause = f"'{line.patient_id}' may be the patient '{other}', with other zeros"
            advice = f"write '{other}', or list both if they are two"
            table.fault(line.row, PATIENT_ID, f"{cause}; {advice}")
        elif patient is None:
            first = new.setdefault(fold(line.patient_id), line)
            where = f"row {first.row.number}, the same patient"
            _compare(table, line, first.arm, first.covariates, where)
            if line.stage and first.stage not in (None, line.stage):
                table.fault(line.row, of_stage, f"differs from {where}")
            if line.unavailable_arms != first.unavailable_arms:
                table.fault(line.row, UNAVAILABLE, f"differs from {where}")
        elif patient.basis == IMPORTED:
            where = "the earlier import, which stands"
            _compare(table, line, patient.arm, patient.randomized_covariates, where)
            if set(line.unavailable_arms) - {*(patient.unavailable_arms or ()), *at_site}:
                table.fault(line.row, UNAVAILABLE, f"differs from {where}")
            if line.stage and patient.imported_stage not in (None, line.stage):
                table.fault(line.row, of_stage, f"differs from {where}")
            elif line.stage and not patient.imported_stage and _NO_STAGE not in table.notes:
                table.notes.append(_NO_STAGE)
        else:  # The same words whatever the arm.
            table.fault(line.row, PATIENT_ID, f"'{line.patient_id}' was allocated in Equipoise")
    return list(new.values())


def _doubt(
    table: Table, line: AllocationRow, known: dict[str, Patient], are_decimals: bool
) -> str | None:
    """A patient recorded under a changed id could be randomized again under the true one."""
    if are_decimals:
        return f"'{line.patient_id}' is written as a decimal; export the ids as text"
    if (number := bare_number(line.row)) in known:
        return (
            f"shows '{line.patient_id}' but holds {number}, which is a patient already; "
            "type the id that is meant as text"
        )
    return sign_of_damage(table, line.patient_id)


def _compare(
    table: Table, line: AllocationRow, arm: str, covariates: dict[str, Value], where: str
) -> None:
    different = [name for name, value in line.covariates.items() if covariates[name] != value]
    for column in different if line.arm == arm else [ARM, *different]:
        table.fault(line.row, column, f"differs from {where}")


def _check_admissible(
    table: Table, trial: Trial, site_id: str, new: list[AllocationRow], known: dict[str, Patient]
) -> None:
    """Each new patient needs an id that is free, and a place."""
    if not new:
        return
    in_use, misfit = identity.in_use(trial, site_id), trial.protocol.id_misfit
    at_site = len(trial.protocol.arms_at(site_id))
    for line in new:
        if cause := in_use.get(fold(line.patient_id)) or misfit(line.patient_id, site_id):
            table.fault(line.row, PATIENT_ID, cause)
        if line.arm in trial.protocol.lacking_at(site_id):
            cause = "is not available at this site; import before the arm is ruled out there"
            table.fault(line.row, ARM, cause)
        elif line.arm in line.unavailable_arms:
            table.fault(line.row, ARM, f"is one of the patient's {UNAVAILABLE}")
        elif len(trial.protocol.arms_without(_unavailable(trial, site_id, line))) < 2 <= at_site:
            table.fault(line.row, UNAVAILABLE, "must leave two or more arms")
    for place, cap in caps.exceeded(trial, [line.covariates for line in new]):
        cause = f"is beyond the trial's cap of {cap.most:,} patients for {cap.level}"
        table.fault(new[place].row, cap.covariate, cause)
    if at_site < 2:
        raise NotEnrolling("Fewer than two of the open arms are available at this site.")
    site, capacity = trial.site_state(site_id), trial.site(site_id).capacity
    if Status.CLOSED in (trial.status, site.status):
        raise NotEnrolling("The trial or site is closed, and takes no patients.")
    if site.status == Status.DRAFT:
        raise NotEnrolling("The site has not been opened yet, and takes no patients.")
    if any(patient.basis != IMPORTED for patient in known.values()):
        cause = "is too late: the site has enrolled in Equipoise; record it as a manual allocation"
        for line in new:
            table.fault(line.row, PATIENT_ID, cause)
    elif capacity is not None:
        for line in new[capacity - site.enrolled :]:
            table.fault(line.row, PATIENT_ID, f"is beyond the site's capacity of {capacity}")
    if (capacity := trial.protocol.capacity) is not None:
        for line in new[capacity - trial.enrolled_in_all() :]:
            table.fault(line.row, PATIENT_ID, f"is beyond the trial's capacity of {capacity}")


def _unavailable(trial: Trial, site_id: str, line: AllocationRow) -> list[str]:
    """An amendment may have come since the file was read."""
    lacking = {*line.unavailable_arms, *trial.protocol.lacking_at(site_id)}
    return [arm for arm in trial.protocol.arms if arm in lacking]


def _shown_allocation(line: AllocationRow, of_stage: str) -> ImportedRow:
    when = {TIME: line.made_at.isoformat()} if line.made_at else {}
    when |= {of_stage: line.stage} if line.stage else {}
    when |= {UNAVAILABLE: " | ".join(line.unavailable_arms)} if line.unavailable_arms else {}
    values = {**line.covariates, ARM: line.arm, **when}
    return ImportedRow(row=line.row.number, patient_id=line.patient_id, values=values)


_DIFFERS = (
    "differs from the recorded {recorded}; <send a correction|correct it on the patient's record>"
)


def import_responses(
    store: Store,
    caller: Caller,
    trial_id: str,
    site_id: str,
    content: bytes,
    *,
    preview: bool = False,
    mapping: TableMapping | None = None,
    concealed: Collection[int] = (),
) -> ImportSummary:
    """Raises UnusableFile, with every row, column and cause.

    `concealed` are the places of columns that may show the arms, which the reply does not name.
    """
    with reading(store, trial_id) as trial:
        trial.site(site_id)
    with listing_every_mistake():
        # Only a draft's response can change meanwhile, and a draft has no patients.
        table, lines = read_responses(content, mapping or TableMapping(), trial.protocol)
        table.notes += check_site(table, trial.protocol, site_id)
        table.consulted.update(concealed)
        unused = table.note_unused()
        if concealed:
            table.notes.append("Columns that may show the arms were not used.")
        read_for = trial.protocol.response

        def check(trial: Trial) -> tuple[list[tuple[ResponseRow, Patient]], Responses | None]:
            known = patients.at_site(trial, site_id) if trial.protocol.response == read_for else {}
            new = _new_responses(table, lines, known, _taken_back(trial), trial.protocol.outcome)
            table.refuse_if_faulty()
            rows = [(p, line.visit, line.value) for line, p in new if line.value is not None]
            return new, Responses(trial, rows) if new and not preview else None

        new = check_and_write(store, caller, trial_id, check)
    empty = sum(line.value is None for line in lines)
    return ImportSummary(
        preview=preview,
        imported=len(new),
        unchanged=len(lines) - len(new) - empty,
        empty=empty,
        sample=[
            _shown_response(line, patient, trial.protocol.outcome)
            for line, patient in new[:SAMPLE_ROWS]
        ],
        left_out=table.left_out,
        unused_columns=unused,
        notes=table.notes,
    )


def _taken_back(trial: Trial) -> set[tuple[str, int, str, Value]]:
    """Responses that a correction removed. Repeating an old import must not bring them back."""
    changes = chain.find(trial.db, trial.id, ResponseCorrected)
    return {
        (c.site, c.sequence, c.visit or "", c.before)
        for c in changes
        if c.is_taken_back(trial.protocol.outcome)
    }


def _new_responses(
    table: Table,
    lines: list[ResponseRow],
    known: dict[str, Patient],
    taken_back: set[tuple[str, int, str, Value]],
    response: Response,
) -> list[tuple[ResponseRow, Patient]]:
    new: dict[tuple[int, str], tuple[ResponseRow, Patient]] = {}
    outdated = []
    for line in lines:
        row, patient = line.row, known.get(fold(line.patient_id))
        held = patient.responses.get(line.visit) if patient else None
        if patient is None and line.may_be_unknown:
            continue
        if patient is None:
            unknown = f"'{line.patient_id}' is not a patient of this site"
            table.fault(row, PATIENT_ID, sign_of_damage(table, line.patient_id) or unknown)
        elif line.value is None or held == line.value:
            continue
        elif held is not None and _is_outdated(response, line.value, held):
            outdated.append(row.number)
        elif patient.status == PatientStatus.VOID:
            table.fault(row, PATIENT_ID, f"'{line.patient_id}' was voided, and takes no responses")
        elif not patient.is_followed:
            cause = "has withdrawn from follow-up; take their responses out of the file"
            table.fault(row, PATIENT_ID, f"'{line.patient_id}' {cause}")
        elif held is not None and not response.is_later_news(held, line.value):
            recorded = response.in_words(held)
            table.fault(row, line.column, coded("conflict", _DIFFERS, recorded=recorded))
        elif (patient.site_id, patient.sequence, line.visit, line.value) in taken_back:
            table.fault(
                row, line.column, "was taken back by a correction; if right, record it by itself"
            )
        else:
            first, _ = new.setdefault((patient.event, line.visit), (line, patient))
            if first.value != line.value:
                table.fault(
                    row, line.column, f"differs from row {first.row.number}, the same response"
                )
    if outdated:
        table.notes.append(
            f"The record has later news than {listed_rows(outdated)}, and was left as it is. If a "
            "recorded time is wrong, correct it."
        )
    return list(new.values())


def _is_outdated(response: Response, sent: Value, held: Value) -> bool:
    """No event, at the very time of a recorded one, is more likely a disagreement."""
    return response.is_later_news(sent, held) and response.as_sent(sent)[0] != held


def _shown_response(line: ResponseRow, patient: Patient, response: Response) -> ImportedRow:
    assert line.value is not None
    visit = {VISIT: line.visit} if line.visit else {}
    value, event = response.as_sent(line.value)
    values = {**visit, VALUE: value} | ({} if event is None else {EVENT: yes_or_no(event)})
    return ImportedRow(row=line.row.number, patient_id=patient.current_id, values=values)


# Writes what an import has checked, holding the trial's lock as briefly as it can. Rows are
# checked, and events and table rows made, against a snapshot. Under the lock they are only linked
# to the chain and inserted. If the trial has meanwhile changed in a way that matters to them, all
# is done again under the lock.


Found = TypeVar("Found")

_COLUMNS = tables.patients.c.keys()
_EVENT, _RECEIPT, _TIME = map(_COLUMNS.index, ("event", "receipt", "allocated_at"))


def check_and_write(
    store: Store,
    caller: Caller,
    trial_id: str,
    check: Callable[[Trial], tuple[Found, "Responses | Allocations | None"]],
) -> Found:
    """`check` refuses the file, or gives what it found and any rows to write."""
    with reading(store, trial_id) as before:
        found, rows = check(before)
    if rows is None or (isinstance(rows, Responses) and _write_ahead(store, caller, before, rows)):
        return found
    with changing(store, trial_id) as trial:
        if not (_is_same(before, trial) and rows.still_apply(trial)):
            found, rows = check(trial)
        if rows:
            rows.write(trial, caller)
    return found


def _is_same(before: Trial, now: Trial) -> bool:
    return (now.protocol_version, now.status) == (before.protocol_version, before.status)


def _write_ahead(store: Store, caller: Caller, before: Trial, rows: "Responses") -> bool:
    """Update the patients, which is most of the work, before locking the trial. Gives success.

    Whoever holds the trial's lock may be waiting for one of those patients. So this gives way, by
    rolling back, sooner than PostgreSQL would call that a deadlock.
    """
    try:
        with store.transaction() as db:
            db.execute(select(func.set_config("lock_timeout", "200ms", True)))
            is_saved = rows.update_patients(db, before.id)
            trial = lock(store, db, before.id)
            if is_saved and _is_same(before, trial) and rows.still_apply(trial):
                rows.record(trial, caller)
                return True
            db.rollback()
    except OperationalError as error:
        if not isinstance(error.orig, LockNotAvailable | DeadlockDetected):
            raise
    return False


class Responses:
    def __init__(self, trial: Trial, new: Sequence[tuple[Patient, str, Value]]) -> None:
        """`new` has the patient, the visit and the value of each."""
        changed: dict[int, Patient] = {}
        for patient, visit, value in new:
            responses = {**changed.get(patient.event, patient).responses, visit: value}
            changed[patient.event] = replace(patient, responses=responses)
        self._through, self._changed = chain.last(trial.db, trial.id).number, changed.values()
        self._named = {(patient.site_id, patient.sequence) for patient in changed.values()}
        self._events = [
            trial.unlinked(ResponseRecorded(**patient.reference, visit=visit or None, value=value))
            for patient, visit, value in new
        ]
        # A patient who was transferred counts in the history where they were randomized.
        by_history = defaultdict(list)
        for patient in changed.values():
            by_history[cached_statistics.scope(trial, patient.site_id)].append(patient)
        self._rebuilds = []
        for members in by_history.values():
            rebuild = Rebuild(trial, members[0].site_id)
            subjects = rebuild.encode(patient.subject for patient in members)
            rebuild.put((patient.event for patient in members), subjects)
            self._rebuilds.append(rebuild)

    def still_apply(self, trial: Trial) -> bool:
        """Whether they would be checked and made the same now, given the same protocol."""
        return self._named.isdisjoint(named_since(trial, self._through))

    def write(self, trial: LockedTrial, caller: Caller) -> None:
        if not self.update_patients(trial.db, trial.id):
            raise RuntimeError("a patient changed while the trial was locked")
        self.record(trial, caller)

    def update_patients(self, db: Connection, trial_id: str) -> bool:
        """Whether every one was updated. One who is being changed at the same time is not."""
        return patients.save_responses(db, trial_id, self._changed) == len(self._named)

    def record(self, trial: LockedTrial, caller: Caller) -> None:
        for rebuild in self._rebuilds:
            rebuild.catch_up(trial)
            rebuild.save(trial)
        trial.emit_many(caller, self._events, "Imported from a file")


class Allocations:
    def __init__(self, trial: Trial, site_id: str, new: Sequence[AllocationRow]) -> None:
        self._site_id, self._site = site_id, trial.site_state(site_id)
        self._last = chain.last(trial.db, trial.id).event.stamp
        self._codes = set(codes.many(trial, len(new)) if trial.is_blinded else ())
        self._keys = {fold(each.patient_id) for each in new}
        fresh = iter(self._codes)
        self._made = [
            PatientAllocated(
                site=site_id,
                patient_id=each.patient_id,
                sequence=sequence,
                protocol_version=trial.protocol_version,
                covariates=each.covariates,
                code=next(fresh, None),
                **enrolment.undrawn(each.arm, IMPORTED),
                allocated_at=timestamp(each.made_at) if each.made_at else None,
                stage=each.stage,
                unavailable_arms=_unavailable(trial, site_id, each) or None,
            )
            for sequence, each in enumerate(new, start=self._site.last_sequence + 1)
        ]
        self._events = [trial.unlinked(each) for each in self._made]
        # Each one's own stamp takes the place of the last event's when it is written.
        unlinked = [Patient.allocated(each, self._last) for each in self._made]
        self._rows = [as_row(tables.patients, vars(patient)) for patient in unlinked]
        self._rebuild = Rebuild(trial, site_id)
        self._subjects = self._rebuild.encode(patient.subject for patient in unlinked)

    def still_apply(self, trial: Trial) -> bool:
        number, protocol = self._last.number, trial.protocol
        new_ids = (PatientIdCorrected.type, PatientTransferred.type)
        since = patients.in_order(trial, tables.patients.c.event > number)
        room = (protocol.capacity or 0) - trial.enrolled_in_all()
        return (
            trial.site_state(self._site_id) == self._site
            and (protocol.capacity is None or len(self._rows) <= room)
            and not any(caps.exceeded(trial, [made.covariates for made in self._made]))
            and not chain.read(trial.db, trial.id, number, limit=1, types=new_ids)
            and self._codes.isdisjoint(patient.code for patient in since)
            and (
                protocol.patient_ids.unique == "site" or self._keys.isdisjoint(p.key for p in since)
            )
        )

    def write(self, trial: LockedTrial, caller: Caller) -> None:
        site_id, count = self._site_id, len(self._rows)
        self._rebuild.catch_up(trial)
        trial.emit_many(caller, self._events, "Allocated before the trial moved to Equipoise")
        copy_in(trial.db, tables.patients, map(_stamped, self._rows, self._made))
        enrolled = self._site.enrolled + count
        trial.update_site(
            site_id, last_sequence=self._site.last_sequence + count, enrolled=enrolled
        )
        self._rebuild.put((made.stamp.number for made in self._made), self._subjects)
        self._rebuild.save(trial)
        dosing.record_unblindings(trial, caller)
        for filling in wording.filling(trial, site_id, enrolled, trial.enrolled_in_all(), count):
            trial.notify(filling)


def _stamped(row: list[object], made: PatientAllocated) -> list[object]:
    row[_EVENT], row[_RECEIPT] = made.stamp.number, made.stamp.hash
    if not made.allocated_at:
        row[_TIME] = made.stamp.time
    return row
