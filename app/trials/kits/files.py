"""Reads a supplier's list of kits from a table."""

import re

from pydantic import ValidationError

from app.access.roles import Caller
from app.api.files import listing_every_mistake
from app.formats.tables import Row, Table, read_table
from app.formats.tables.dates import DateOrder, order_shown, read_date
from app.protocol.fields import InvalidInput, describe, invalid
from app.storage.store import Store
from app.trials.kits import queries, supply
from app.trials.kits.requests import MOST_KITS, KitUpload, NewKit
from app.trials.kits.views import KitsAdded
from app.trials.trial import reading

_REQUIRED, _OPTIONAL = ("code", "arm"), ("batch", "expires", "site")


def import_kits(
    store: Store,
    caller: Caller,
    trial_id: str,
    content: bytes,
    encoding: str | None = None,
    new_arm: str | None = None,
) -> KitsAdded:
    """Raises UnusableFile, with every row, column and cause."""
    with reading(store, trial_id) as trial:
        arms = queries.arms(trial, new_arm)
    with listing_every_mistake():
        table = read_table(content, _REQUIRED, _OPTIONAL, encoding=encoding)
        if not 0 < len(table.rows) <= MOST_KITS:
            raise invalid("file", f"must list from 1 to {MOST_KITS:,} kits")
        for _, title in table.other_columns():
            # Left unread, it would let expired kits be given.
            if "expires" not in table.places and re.search("exp|use.?b", title, re.IGNORECASE):
                raise invalid("file", "has a column that looks like an expiry; name it expires")
        order = order_shown(row.cells.get("expires", "") for row in table.rows)
        listed = [_kit(table, row, arms, order) for row in table.rows]
        table.refuse_if_faulty()
        try:
            request = KitUpload(kits=[kit for kit in listed if kit], new_arm=new_arm)
            return supply.upload(store, caller, trial_id, request)
        except InvalidInput as error:
            for mistake in (each for each in error.mistakes if each.field.startswith("kits[")):
                place, _, column = mistake.field.removeprefix("kits[").partition("].")
                table.fault(table.rows[int(place)], column, mistake.message)
            table.refuse_if_faulty()
            raise


def _kit(table: Table, row: Row, arms: list[str], order: DateOrder | None) -> NewKit | None:
    fields = {"code": table.text(row, "code"), "arm": table.label(row, "arm", arms)}
    for column in (column for column in _OPTIONAL if not row.is_missing(column)):
        if column == "expires":
            fields[column] = table.read(row, column, lambda c: read_date(c, order).isoformat()[:10])
        else:
            fields[column] = table.text(row, column)
    for column in ("code", "batch"):
        if doubt := table.encoding_doubt(fields.get(column) or ""):
            table.fault(row, column, doubt)
    if None in fields.values():
        return None
    try:
        return NewKit.model_validate(fields)
    except ValidationError as error:
        for mistake in describe(error.errors(), fields):
            table.fault(row, mistake.field, mistake.message)
        return None
