"""Makes a running practice copy of a trial, in which its maker holds the working roles."""

from itertools import count

from app.access import people
from app.access.roles import Caller, Role
from app.storage.store import Store
from app.trials.errors import TrialExists
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.requests import Activation
from app.trials.trial import changing, reading

_MOST_SITES = 10


def rehearse(store: Store, caller: Caller, trial_id: str, request: Activation) -> str:
    """The copy's id. `caller` is a person."""
    with reading(store, trial_id) as original:
        protocol = original.protocol
    fresh = {"rehearsal": True, "arms": protocol.open_arms, "closed_arms": []}
    for number in count(1):
        copy_id = f"{protocol.id[:48]}-rehearsal-{number}"
        try:
            lifecycle.create(store, caller, protocol.model_copy(update={"id": copy_id, **fresh}))
        except TrialExists:
            continue
        break
    lifecycle.activate(store, caller, copy_id, request)
    local = [Role.SITE, Role.PHARMACIST] if original.is_blinded else [Role.SITE]
    roles = [(role, site.id) for site in protocol.sites[:_MOST_SITES] for role in local]
    central = [Role.STATISTICIAN, *[Role.SUPPLIER] * protocol.kits]
    with changing(store, copy_id) as trial:
        person = people.get(trial.db, caller.id)
        for role, site in [*((role, None) for role in central), *roles]:
            people.grant(trial.db, caller.actor, person, role, copy_id, site, "Rehearsal")
    return copy_id
