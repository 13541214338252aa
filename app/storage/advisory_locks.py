"""Locks on what no row stands for."""

from sqlalchemy import Connection, func, select


def take_turn(db: Connection, name: str) -> None:
    """Wait for the lock of this name, and hold it until the transaction ends."""
    db.execute(select(func.pg_advisory_xact_lock(func.hashtext(f"equipoise {name}"))))
