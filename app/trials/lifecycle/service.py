"""A trial from draft to activation, and its pauses, closure and lock."""

import secrets
from collections.abc import Collection, Mapping, Sequence

from sqlalchemy import Connection, case, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.access import safeguards
from app.access.roles import Caller
from app.engine.draw import SEED_BYTES, seed_hash
from app.events.access import ApproversNamed
from app.events.event import serialize
from app.events.lifecycle import (
    DraftEdited,
    SiteStatusChanged,
    TrialActivated,
    TrialCreated,
    TrialLocked,
    TrialStatusChanged,
    TrialUnlocked,
)
from app.protocol.fields import Mistake, fold, invalid, refuse, shorten
from app.protocol.messages import coded
from app.protocol.protocol import Protocol
from app.protocol.stages import LATEST_ENGINE, TrialStages
from app.protocol.status import Status
from app.storage.store import Store
from app.storage.tables import kits, memberships, tokens, trials
from app.trials.errors import ProtocolFrozen, TrialExists, WrongStatus
from app.trials.kits.repository import left_behind
from app.trials.lifecycle import setups
from app.trials.lifecycle.schemas import Activation, TrialList, TrialSummary, TrialView
from app.trials.notices import wording
from app.trials.trial import (
    LockedTrial,
    Trial,
    from_row,
    lock,
    reading,
    stored,
)

# New ids by old id. None says that the site is gone, and that no other is to be taken for it.
Renames = Mapping[str, str | None]


def create(store: Store, caller: Caller, protocol: Protocol) -> TrialView:
    with store.transaction() as db:
        return TrialView.of(add_draft(store, db, caller, protocol), caller)


def add_draft(store: Store, db: Connection, caller: Caller, protocol: Protocol) -> LockedTrial:
    _refuse_closed_arms(protocol)
    new = insert(trials).values(
        id=protocol.id,
        status=Status.DRAFT,
        protocol=serialize(stored(protocol)),
        protocol_version=1,
        created_at=func.now(),
    )
    if db.scalar(new.on_conflict_do_nothing().returning(trials.c.id)) is None:
        message = coded("conflict", "'{id}' is taken by another trial", id=protocol.id)
        raise TrialExists(mistakes=[Mistake("id", message)])
    trial = lock(store, db, protocol.id)
    trial.emit(caller, TrialCreated(protocol=stored(protocol)))
    return trial


def edit_draft(
    trial: LockedTrial, caller: Caller, protocol: Protocol, renames: Renames | None = None
) -> TrialView:
    """Roles, tokens and kits follow a site whose id changes."""
    if trial.status != Status.DRAFT:
        raise ProtocolFrozen(f"The trial is {trial.status}; only a draft can be edited.")
    _refuse_closed_arms(protocol)
    if protocol.id != trial.id:
        raise invalid("id", f"must stay '{trial.id}'")
    renamed = _settled_renames(trial.protocol, protocol, renames)
    _follow_renames(trial, renamed)
    refuse(left_behind(trial, protocol))
    trial.emit(caller, DraftEdited(protocol=stored(protocol), renamed_sites=renamed or None))
    return TrialView.of(trial.update(protocol=serialize(stored(protocol))), caller)


def activate(trial: LockedTrial, caller: Caller, request: Activation) -> TrialView:
    """Freeze the protocol, make the seed and publish its hash."""
    if trial.status != Status.DRAFT:
        raise WrongStatus(f"The trial is {trial.status}; only a draft can be activated.")
    refuse_placeholder(trial)
    if request.seed is not None and not trial.protocol.rehearsal:
        raise invalid("seed", "only a rehearsal may be given its seed; nobody may know a live one")
    refuse(trial.protocol.unacknowledged())
    seed = bytes.fromhex(request.seed) if request.seed else secrets.token_bytes(SEED_BYTES)
    event = TrialActivated(
        protocol=stored(trial.protocol),
        protocol_version=trial.protocol_version,
        seed_hash=seed_hash(seed),
        seed_was_given=request.seed is not None,
    )
    trial.emit(caller, event, request.reason, trial.head(LATEST_ENGINE))
    trial = trial.update(
        status=Status.ACTIVE,
        seed_hash=seed_hash(seed),
        sealed_seed=trial.store.vault.seal(seed, trial.id),
        activated_at=event.stamp.time,
        stages=TrialStages.at_activation(LATEST_ENGINE).model_dump_json(),
    )
    trial.add_new_sites()
    return TrialView.of(trial, caller)


def refuse_placeholder(trial: Trial) -> None:
    if setups.is_placeholder(trial):
        raise WrongStatus(
            "The trial has not been set up: its arms and its site only hold a place. "
            "Finish its set-up, or replace its protocol."
        )


def read(store: Store, caller: Caller, trial_id: str) -> TrialView:
    with reading(store, trial_id) as trial:
        return TrialView.of(trial, caller)


def visible(store: Store, trial_ids: Collection[str | None]) -> TrialList:
    """These trials or, if None is among them as it is for an admin, all."""
    query = select(trials).order_by(trials.c.created_at, trials.c.id)
    if None not in trial_ids:
        query = query.where(trials.c.id.in_(trial_ids))
    with store.snapshot() as db:
        return TrialList(items=[TrialSummary.summarize(from_row(db, r)) for r in db.execute(query)])


def _refuse_closed_arms(protocol: Protocol) -> None:
    if protocol.closed_arms:
        raise invalid(
            "closed_arms", "must be left out of a draft: list only the arms to start with"
        )


def set_for_trial(
    trial: LockedTrial, caller: Caller, status: Status, reason: str | None
) -> LockedTrial:
    if trial.status == status:
        return trial
    refuse_unless_running(trial)
    trial.emit(caller, TrialStatusChanged(before=trial.status, after=status), reason)
    if trial.opened_by:  # A restore sends nothing.
        trial.notify(wording.trial_status(trial, status))
    return trial.update(status=status)


def set_for_site(
    trial: LockedTrial,
    caller: Caller,
    site_id: str,
    status: Status,
    reason: str,
    *,
    is_opening: bool = False,
) -> TrialView:
    """Opening is apart from resuming, so that neither is done in mistake for the other."""
    trial.site(site_id)
    refuse_unless_running(trial)
    before = trial.site_state(site_id).status
    if before != status:
        if before == Status.CLOSED:
            raise WrongStatus("The site is closed, and that is final.")
        if before == Status.DRAFT and status != Status.CLOSED and not is_opening:
            raise WrongStatus("The site has not been opened yet; open it first.")
        if before == Status.PAUSED and is_opening:
            raise WrongStatus("The site has been opened, and is paused; resume it instead.")
        trial.emit(caller, SiteStatusChanged(site=site_id, before=before, after=status), reason)
        trial.update_site(site_id, status=status)
        trial.notify(wording.site_status(trial, site_id, before, status))
    return TrialView.of(trial, caller)


def set_locked(
    trial: LockedTrial, caller: Caller, is_locked: bool, reason: str | None
) -> TrialView:
    if is_locked and trial.status != Status.CLOSED:
        raise WrongStatus(f"The trial is {trial.status}; only a closed trial can be locked.")
    if is_locked != (trial.locked_at is not None):
        event = trial.emit(caller, TrialLocked() if is_locked else TrialUnlocked(), reason)
        trial = trial.update(locked_at=event.stamp.time if is_locked else None)
        trial.notify(wording.trial_status(trial, "locked" if is_locked else "unlocked"))
    return TrialView.of(trial, caller)


def refuse_unless_running(trial: Trial) -> None:
    if trial.status == Status.DRAFT:
        raise WrongStatus("The trial is a draft; activate it first.")
    if trial.status == Status.CLOSED:
        raise WrongStatus("The trial is closed, and that is final.")


# A draft's site that gets a new id keeps its people, tokens and kits.


def parse_renames(pairs: Sequence[str]) -> Renames | None:
    """From `OLD=NEW`, or `OLD=` for a site that is gone."""
    parts = [pair.partition("=") for pair in pairs]
    if not all(sign for _, sign, _ in parts) or len({old for old, _, _ in parts}) < len(parts):
        raise invalid("rename", "must be OLD=NEW, once for each site whose id changes")
    return {old: new or None for old, _, new in parts} or None


def _settled_renames(before: Protocol, after: Protocol, stated: Renames | None) -> dict[str, str]:
    """Those that were stated or, if none were, those that are plain to see."""
    if stated is None:
        return _evident_renames(before, after)
    renames = {old: new for old, new in stated.items() if new and new != old}
    # One that has been made already is left out, so that a request can be repeated.
    renames = {old: new for old, new in renames.items() if before.site(old) or not before.site(new)}
    mistakes = []
    for old, new in renames.items():
        if not before.site(old):
            mistakes.append(f"'{shorten(old)}' is not a site of the draft")
        elif not after.site(new):
            mistakes.append(f"'{shorten(new)}' is not a site of the new protocol")
        elif (before.site(new) and new not in renames) or list(renames.values()).count(new) > 1:
            mistakes.append(f"'{new}' is another site's id, so two sites' staff would be merged")
    refuse(Mistake("rename", message) for message in mistakes)
    return renames


def _follow_renames(trial: Trial, renames: Mapping[str, str]) -> None:
    """All at once, since two sites may swap ids."""
    if not renames:
        return
    for request in safeguards.read(trial.db, trial.id).requests.values():
        site = None if isinstance(request.wanted, ApproversNamed) else request.wanted.site
        if site in renames:
            message = f"cannot change for '{site}' while a role there awaits approval"
            raise invalid("rename", f"{message}; settle that under Safeguards first")
    for table in (memberships, tokens, kits):
        moved = table.c.trial_id == trial.id, table.c.site_id.in_(renames)
        new_id = case(dict(renames), value=table.c.site_id)
        trial.db.execute(update(table).where(*moved).values(site_id=new_id))
    # A role may have been left behind at the new id, by a site that was removed.
    held, twin = memberships.c, memberships.alias().c
    same = (twin[name] == held[name] for name in ("trial_id", "person_id", "role", "site_id"))
    is_repeat = select(twin.id).where(*same, twin.id < held.id).exists()
    trial.db.execute(delete(memberships).where(held.trial_id == trial.id, is_repeat))


def _evident_renames(before: Protocol, after: Protocol) -> dict[str, str]:
    """A wrong guess would let staff into another hospital's patients, so few are made."""
    old_ids, new_ids = ([site.id for site in each.sites] for each in (before, after))
    old_set, new_set = set(old_ids), set(new_ids)
    gone = [site for site in before.sites if site.id not in new_set]
    added = [site for site in after.sites if site.id not in old_set]
    old_names, new_names = ([fold(s.name or s.id) for s in sites] for sites in (gone, added))
    renames = {
        site.id: added[new_names.index(name)].id
        for site, name in zip(gone, old_names, strict=True)
        if old_names.count(name) == new_names.count(name) == 1
    }
    gone = [site for site in gone if site.id not in renames]
    added = [site for site in added if site.id not in renames.values()]
    if len(gone) == len(added) == 1 and not (gone[0].name and added[0].name):
        in_place = {**renames, gone[0].id: added[0].id}
        if [in_place.get(each, each) for each in old_ids] == new_ids:
            return in_place
    return renames
