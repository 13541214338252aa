"""The mapping that was last used in the console, to propose for the next file.

A mapping can name arms, so each role has its own: a blinded role never gets an unblinded one's.
It is a convenience, and no part of the record, which holds the values as they were read.
"""

from typing import Literal

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller
from app.formats.tables.mapping import DatedMapping
from app.storage.store import Store
from app.storage.tables import import_mappings

Kind = Literal["responses", "allocations", "pilot"]


def recall(store: Store, caller: Caller, trial_id: str, kind: Kind) -> DatedMapping:
    query = select(import_mappings.c.mapping).filter_by(**_key(caller, trial_id, kind))
    with store.snapshot() as db:
        return DatedMapping.model_validate_json(db.scalar(query) or "{}")


def remember(
    store: Store, caller: Caller, trial_id: str, kind: Kind, mapping: DatedMapping
) -> None:
    key, text = _key(caller, trial_id, kind), mapping.model_dump_json()
    row = insert(import_mappings).values(**key, mapping=text)
    with store.transaction() as db:
        db.execute(row.on_conflict_do_update(index_elements=list(key), set_={"mapping": text}))


def _key(caller: Caller, trial_id: str, kind: Kind) -> dict[str, str]:
    return {"trial_id": trial_id, "site_id": caller.site or "", "role": caller.role, "kind": kind}
