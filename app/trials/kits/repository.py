"""Reads and writes the table of kits."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import fields

from sqlalchemy import ColumnElement, func, select, update

from app.events.kits import Kit
from app.protocol.fields import Mistake, fold, invalid, refuse
from app.protocol.messages import worded
from app.protocol.protocol import Protocol
from app.storage.statements import is_among
from app.storage.tables import events, kits, patients
from app.trials.errors import WrongStatus
from app.trials.trial import Trial

_KITS = select(*(kits.c[field.name] for field in fields(Kit)))


def refuse_unless_used(trial: Trial) -> None:
    if not trial.protocol.kits:
        why = worded("<its protocol does not set kits to true|it was set up without them>")
        raise WrongStatus(worded("This trial has no kits: {why}.", why=why))


def arms(trial: Trial, new_arm: str | None = None) -> list[str]:
    """The protocol's, and then any for which kits are listed ahead of an amendment."""
    stocked = select(kits.c.arm).where(kits.c.trial_id == trial.id).distinct().order_by(kits.c.arm)
    known = list(dict.fromkeys([*trial.protocol.arms, *trial.db.scalars(stocked)]))
    if new_arm is None or new_arm in known:
        return known
    if not trial.is_running:
        raise invalid("new_arm", "is for a running trial; a draft's arms can be edited")
    if fold(new_arm) in map(fold, known):
        raise invalid("new_arm", "differs from an existing arm only in case or spacing")
    return [*known, new_arm]


def listed(trial: Trial, *conditions: ColumnElement[bool]) -> list[Kit]:
    """In order of code, never of entry, which may follow the arms."""
    query = _KITS.where(kits.c.trial_id == trial.id, *conditions).order_by(kits.c.key)
    return [Kit(*row) for row in trial.db.execute(query)]


def among(codes: Collection[str]) -> ColumnElement[bool]:
    """Case and surrounding space do not count."""
    return is_among(kits.c.key, map(fold, codes))


def keys(trial: Trial) -> set[str]:
    """The `fold` of every code in the trial."""
    return set(trial.db.scalars(select(kits.c.key).where(kits.c.trial_id == trial.id)))


def named(found: Sequence[Kit], codes: Sequence[str], cause: str) -> list[Kit]:
    """The kit for each code. Refuses, for this cause, any code that is not among those found."""
    by_key = {fold(kit.code): kit for kit in found}
    refuse(
        Mistake(f"codes[{i}]", f"'{code}' {cause}")
        for i, code in enumerate(codes)
        if fold(code) not in by_key
    )
    return [by_key[fold(code)] for code in codes]


def holders_sites(trial: Trial, codes: Collection[str]) -> dict[str, str]:
    """By the code of each kit that has been given, where its patient is cared for now."""
    gave_it = (events.c.chain == kits.c.trial_id) & (events.c.number == kits.c.given_in)
    is_its_patient = (
        (patients.c.trial_id == kits.c.trial_id)
        & (patients.c.site_id == events.c.site_id)
        & (patients.c.sequence == events.c.sequence)
    )
    query = (
        select(kits.c.code, func.coalesce(patients.c.moved_to, patients.c.site_id))
        .select_from(kits.join(events, gave_it).join(patients, is_its_patient))
        .where(kits.c.trial_id == trial.id, among(codes))
    )
    return {row[0]: row[1] for row in trial.db.execute(query)}


def find(trial: Trial, code: str) -> Kit | None:
    return next(iter(listed(trial, among([code]))), None)


def save(trial: Trial, codes: Collection[str], **columns: object) -> None:
    trial.db.execute(update(kits).where(kits.c.trial_id == trial.id, among(codes)).values(columns))


def left_behind(trial: Trial, protocol: Protocol) -> Iterator[Mistake]:
    """What a draft's new protocol would take from under the kits that are already listed."""
    query = select(kits.c.arm, kits.c.site_id).where(kits.c.trial_id == trial.id).distinct()
    rows = trial.db.execute(query).all()
    if rows and not protocol.kits:
        yield Mistake("kits", worded("must stay <true|on>: the supplier has listed kits"))
    if {row.arm for row in rows} - set(protocol.arms):
        yield Mistake("arms", "must keep each arm for which the supplier has listed kits")
    for site_id in sorted({row.site_id for row in rows} - {None, *(s.id for s in protocol.sites)}):
        yield Mistake("sites", f"must keep '{site_id}', which has been sent kits")
