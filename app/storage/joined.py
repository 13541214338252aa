"""Lets several services' changes commit together, or not at all."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields

from sqlalchemy import Connection

from app.storage.store import Store


@dataclass(frozen=True)
class _Joined(Store):
    db: Connection = field(kw_only=True)

    @contextmanager
    def _savepoint(self) -> Iterator[Connection]:
        with self.db.begin_nested():
            yield self.db

    def transaction(self) -> AbstractContextManager[Connection]:
        return self._savepoint()

    def queued_transaction(self, lock_name: str) -> AbstractContextManager[Connection]:  # type: ignore[override]
        return self._savepoint()

    def snapshot(self) -> AbstractContextManager[Connection]:
        return self._savepoint()


def joined(store: Store, db: Connection) -> Store:
    """A store whose transactions are savepoints in `db`, which already holds the trial's lock."""
    return _Joined(**{each.name: getattr(store, each.name) for each in fields(Store)}, db=db)
