"""Makes a running practice copy of a trial, in which its maker holds the working roles."""

from dataclasses import replace

from sqlalchemy import Connection

from app.access import people
from app.access.people import Person
from app.access.roles import MANAGING, Caller, Role
from app.http.problems import Forbidden
from app.protocol.protocol import Protocol
from app.protocol.supply import Supply
from app.storage.store import Store
from app.trials.errors import TrialExists
from app.trials.kits import supply
from app.trials.kits.schemas import MOST_KITS, KitOrder
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.schemas import Activation
from app.trials.trial import LockedTrial, load, lock

# These are staffed and stocked at once. The maker joins any other site on first going there.
FIRST_SITES = 20
_PRACTICE_PATIENTS = 10
_REASON = "Rehearsal"


def practice_kits(supply: Supply, arms: int) -> int:
    """Of each arm and type: enough for some patients' first two visits."""
    each = sum(len(supply.kits_at(visit)) for visit in supply.schedule[:2]) or 1
    return min(supply.reserve + _PRACTICE_PATIENTS * each, MOST_KITS // (arms * len(supply.types)))


def rehearse(
    store: Store, caller: Caller, trial_id: str, request: Activation, *, with_kits: bool = False
) -> str:
    """The copy's id. `caller` is a person. The copy is made whole, or not at all."""
    with store.transaction() as db:
        original = load(db, trial_id)
        lifecycle.refuse_placeholder(original)
        draft = _copy(store, db, caller, original.protocol)
        lifecycle.activate(draft, caller, request)
        trial = lock(store, db, draft.id)
        first_sites = [site.id for site in trial.protocol.sites[:FIRST_SITES]]
        central = [Role.STATISTICIAN, Role.MONITOR]
        if caller.role == Role.MANAGER:
            central.append(Role.MANAGER)
        if trial.protocol.kits:
            central.append(Role.SUPPLIER)
        local = [Role.SITE, Role.PHARMACIST] if trial.is_blinded else [Role.SITE]
        at_sites = [(role, site) for site in first_sites for role in local]
        person = people.get(db, caller.id)
        for role, site in [*((role, None) for role in central), *at_sites]:
            people.grant(db, caller.actor, person, role, trial.id, site, _REASON)
        if with_kits and trial.protocol.kits:
            supplier = replace(caller, role=Role.SUPPLIER, trial=trial.id)
            per_arm = practice_kits(trial.protocol.supply, len(trial.protocol.arms))
            for site in first_sites:
                order = KitOrder(per_arm=per_arm, site=site, reason=_REASON)
                supply.generate(trial, supplier, order)
        return trial.id


def _copy(store: Store, db: Connection, caller: Caller, protocol: Protocol) -> LockedTrial:
    protocol = protocol.without_closed_arms().model_copy(update={"open_sites_one_by_one": False})
    number = 1
    while True:
        fresh = {"id": f"{protocol.id[:48]}-rehearsal-{number}", "rehearsal": True}
        copy = protocol.model_copy(update=fresh)
        try:
            return lifecycle.add_draft(store, db, caller, copy)
        except TrialExists:
            number += 1


def join_site(trial: LockedTrial, person: Person, role: Role, site_id: str) -> None:
    """Extend to one more site a role that an admin or the manager already rehearses."""
    is_held = any(held.role == role for held in person.roles_in(trial.id))
    if not (trial.protocol.rehearsal and person.manages(trial.id) and role.is_local and is_held):
        raise Forbidden("You do not have that role at that site.")
    actor = person.caller(MANAGING, trial.id, None).actor
    people.grant(trial.db, actor, person, role, trial.id, trial.site(site_id).id, _REASON)
