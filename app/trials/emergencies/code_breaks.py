"""Makes a code-break file, and records afterwards what was opened with one."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from pydantic import BaseModel, Field, field_validator

from app.access.roles import Caller
from app.audit import chain
from app.events.dispensing import KitHandedOver
from app.events.emergencies import CodeBreak, CodeBreakFileMade, KitUnblinded
from app.events.event import timestamp
from app.events.kits import Kit
from app.events.patients import PatientIdCorrected, PatientTransferred, PatientUnblinded
from app.http.schemas import Moment, Reason, example
from app.protocol.fields import Identifier, Label, invalid, required
from app.protocol.status import Status
from app.storage.store import Store
from app.trials.emergencies import sealed_file, search
from app.trials.emergencies.sealed_file import Entry
from app.trials.errors import WrongStatus
from app.trials.kits import recalls, stock
from app.trials.kits import repository as kits
from app.trials.kits.schemas import Withdrawal
from app.trials.notices import wording
from app.trials.patients import codes
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.trial import LockedTrial, Trial, changing, reading

_SHORTEST_PASSPHRASE, _FEWEST_DIFFERENT = 20, 8
_SLACK = timedelta(minutes=5)  # The holder's clock is not the service's.


class FileRequest(Reason):
    model_config = example(
        holder="Safety desk", passphrase="Several unrelated words of your own", reason="Monthly"
    )

    holder: Label = Field(description="Who will keep the file. They need no account.")
    passphrase: Label = Field(description="Only its letters and digits count. It is not stored.")

    @field_validator("passphrase")
    @classmethod
    def _check_strength(cls, passphrase: str) -> str:
        counted = sealed_file.plain(passphrase)
        if not counted.isascii():
            raise ValueError("must have only the letters A to Z and digits, to suit any keyboard")
        if len(counted) < _SHORTEST_PASSPHRASE or len(set(counted)) < _FEWEST_DIFFERENT:
            raise ValueError(
                f"must have at least {_SHORTEST_PASSPHRASE} letters and digits, "
                f"of which {_FEWEST_DIFFERENT} differ"
            )
        return passphrase


class CodeBreakFile(BaseModel):
    file: str
    holder: str
    made_at: datetime
    made_by: str
    sha256: str
    missing: int = Field(description="The patients and kits that have been added since.")
    outdated: int = Field(description="Kits handed over, transfers and changed ids since then.")


class CodeBreakFiles(BaseModel):
    items: list[CodeBreakFile] = Field(description="The latest first.")


def new_passphrase() -> str:
    """Of 117 random bits, in characters that are hard to confuse."""
    return "-".join(codes.random() for _ in range(3))


def make_file(
    store: Store, caller: Caller, trial_id: str, request: FileRequest
) -> tuple[str, bytes]:
    """Its name and content. It is sealed outside the lock, and given out once it is recorded."""
    with reading(store, trial_id) as trial:
        if not trial.is_blinded:
            raise WrongStatus("This trial is open, so its sites know each patient's arm.")
        if trial.status == Status.DRAFT:
            raise WrongStatus("The trial is a draft; activate it first.")
        everyone, listed = patients.in_order(trial), kits.listed(trial)
        arms, name = kits.arms(trial), codes.random()
        facts = {
            "file": name,
            "title": trial.protocol.title or trial.id,
            "rehearsal": trial.protocol.rehearsal,
            "holder": request.holder,
            "made": f"{timestamp(stock.now(trial))[:16].replace('T', ' ')} UTC",
            "arms": arms,
        }
    content = sealed_file.write(facts, _entries(trial, arms, everyone, listed), request.passphrase)
    event = CodeBreakFileMade(
        file=name,
        holder=request.holder,
        patients=len(everyone),
        kits=len(listed),
        sha256=hashlib.sha256(content).hexdigest(),
    )
    with changing(store, trial_id) as locked:
        locked.emit(caller, event, request.reason)
        locked.notify(wording.code_break_file_made(locked, caller, event))
    return f"code-break-{name}.html", content


def _entries(
    trial: Trial, arms: Sequence[str], everyone: Sequence[Patient], listed: Sequence[Kit]
) -> Iterator[Entry]:
    """Arms and kits' codes are all written at one width, so that no length tells of an arm."""
    numbers = {arm: f"{number:04}" for number, arm in enumerate(arms)}
    width = max((len(kit.code) for kit in listed), default=0)
    held = defaultdict(list)
    for kit in listed:
        code, arm = kit.code.ljust(width), numbers[kit.arm]
        held[kit.holder].append([code, arm])
        yield Entry([kit.code], {"kit": code, "arm": arm})
    for patient in everyone:
        content = {
            "patient": patient.current_id,
            "site": wording.site_name(trial, patient.current_site),
            "code": patient.code,
            "arm": numbers[patient.arm],
            "kits": held[patient.event],
        }
        yield Entry([patient.current_id, patient.patient_id, patient.code or ""], content)


def files(trial: Trial) -> CodeBreakFiles:
    made = chain.find(trial.db, trial.id, CodeBreakFileMade)
    now = patients.count(trial) + len(kits.keys(trial)) if made else 0
    kinds = (KitHandedOver, PatientTransferred, PatientIdCorrected) if made else ()
    changes = [e.stamp.number for kind in kinds for e in chain.find(trial.db, trial.id, kind)]
    items = [
        CodeBreakFile(
            **each.data(),
            made_at=each.stamp.time,
            made_by=each.stamp.actor.name,
            missing=now - each.patients - each.kits,
            outdated=sum(number > each.stamp.number for number in changes),
        )
        for each in reversed(made)
    ]
    return CodeBreakFiles(items=items)


class BreakReport(Reason):
    model_config = example(
        file="K7M2-9QXD",
        opened="KKM7-H36",
        opened_by="Safety desk",
        opened_at="2026-03-01T02:10:00Z",
        reason="Overdose, while the service was down",
    )

    file: Label
    opened: Label = Field(description="The kit's code, the allocation code or the patient's id.")
    site: Identifier | None = Field(default=None, description="If several patients have that id.")
    opened_by: Label
    opened_at: Moment


class RecordedBreak(BaseModel):
    """It holds no arm."""

    patient: search.Match | None = Field(description="Who is now marked as unblinded.")
    kit: str | None = Field(description="If it is on record for nobody. It is now withdrawn.")


def record_break(
    trial: LockedTrial, caller: Caller, report: BreakReport
) -> tuple[RecordedBreak, bool]:
    """Whatever the status of trial, site or patient. The same report again changes nothing."""
    code_break = _checked(trial, report)
    found = [p for p in search.find(trial, report.opened) if report.site in (None, p.current_site)]
    kit = kits.find(trial, report.opened)
    unused = kit.code if kit and kit.holder is None and report.site is None else None
    if len(found) + bool(unused) > 1:
        raise required("opened", "fits several patients or kits; give the allocation code")
    if unused:
        earlier = chain.find(trial.db, trial.id, KitUnblinded)
        if is_new := all((each.kit, each.code_break) != (unused, code_break) for each in earlier):
            trial.emit(caller, KitUnblinded(kit=unused, code_break=code_break), report.reason)
            trial.notify(wording.kit_unblinded(trial, caller, code_break))
        if kit and not kit.withdrawn:  # Or the next patient could be given it, and count as blind.
            recalls.withdraw(
                trial, caller, Withdrawal(codes=[unused], reason="Its code was broken")
            )
        return RecordedBreak(patient=None, kit=unused), is_new
    if not found:
        raise invalid("opened", "is no patient or kit of this trial; check each character")
    (patient,) = found
    about = {"site": patient.site_id, "sequence": patient.sequence}
    before = chain.find(trial.db, trial.id, PatientUnblinded, **about)
    if is_new := all(each.code_break != code_break for each in before):
        event = PatientUnblinded(**patient.reference, code_break=code_break)
        trial.emit(caller, event, report.reason)
        trial.notify(wording.unblinded(trial, patient, event))
        patients.save(trial, patient, unblinded=True)
    return RecordedBreak(patient=search.Match.of(trial, patient), kit=None), is_new


def _checked(trial: Trial, report: BreakReport) -> CodeBreak:
    made = {each.file: each for each in chain.find(trial.db, trial.id, CodeBreakFileMade)}
    if (file := made.get(codes.tidy(report.file))) is None:
        raise invalid("file", "is not one of this trial's code-break files")
    if not file.stamp.time - _SLACK <= report.opened_at <= stock.now(trial) + _SLACK:
        raise invalid("opened_at", "must be after the file was made, and not in the future")
    at = timestamp(report.opened_at)
    return CodeBreak(file=file.file, opened_by=report.opened_by, opened_at=at)
