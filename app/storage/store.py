"""What services are given to work with: the database and the vault."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from sqlalchemy import Connection, Engine

from app.storage.database import open_database
from app.storage.keys import Vault, open_vault
from app.storage.settings import Settings


@dataclass(frozen=True)
class Store:
    engine: Engine
    vault: Vault

    def transaction(self) -> AbstractContextManager[Connection]:
        """Commits when the block ends, and so before any reply is sent."""
        return self.engine.begin()

    @contextmanager
    def statements(self) -> Iterator[Connection]:
        """Each statement is its own transaction, which spares a lone query two round trips."""
        with self.engine.connect() as db:
            yield db.execution_options(isolation_level="AUTOCOMMIT")

    def snapshot(self) -> AbstractContextManager[Connection]:
        return snapshot(self.engine)


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """For reading: every query sees the same moment, while sites go on enrolling."""
    with engine.connect() as db:
        yield db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)


@contextmanager
def open_store(settings: Settings) -> Iterator[Store]:
    with open_database(settings) as engine:
        yield Store(engine, open_vault(settings, engine))
