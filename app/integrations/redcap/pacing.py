"""Keeps far below REDCap's rate limit, past which it bans the caller's address.

The limit is 600 requests a minute by default. All links and processes book their requests to a
server in one row, so together they make at most `BURST` + 60 / `SECONDS_APART` in any minute.
"""

import time
from datetime import timedelta

from sqlalchemy import Connection, Engine, func
from sqlalchemy.dialects.postgresql import insert

from app.storage.redcap_tables import redcap_servers

SECONDS_APART, BURST = 1.0, 30


def wait_for_turn(engine: Engine, address: str) -> None:
    with engine.begin() as db:
        wait = book(db, address)
    time.sleep(wait)


def book(db: Connection, address: str) -> float:
    """The seconds until one more request may be made."""
    now, gap, booked = func.clock_timestamp(), timedelta(seconds=SECONDS_APART), redcap_servers.c
    query = (
        insert(redcap_servers)
        .values(address=address, booked_until=now + gap)
        .on_conflict_do_update(
            index_elements=[booked.address],
            set_={"booked_until": func.greatest(booked.booked_until, now) + gap},
        )
    )
    ahead: timedelta = db.execute(query.returning(booked.booked_until - now)).scalar_one()
    return max(0.0, (ahead - BURST * gap).total_seconds())
