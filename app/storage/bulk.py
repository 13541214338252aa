"""Inserts many rows at once, by COPY."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import psycopg
from psycopg.sql import SQL, Identifier
from sqlalchemy import JSON, Connection, Table

from app.storage.database import as_sqlalchemy_error


def as_row(table: Table, values: Mapping[str, Any]) -> list[Any]:
    """The values in the order of the table's columns, with JSON as text."""
    return [
        json.dumps(value) if isinstance(column.type, JSON) and value is not None else value
        for column in table.c
        for value in [values[column.name]]
    ]


def copy_in(db: Connection, table: Table, rows: Iterable[Sequence[Any]]) -> None:
    """In the connection's transaction. Each row is as `as_row` gives it."""
    driver: psycopg.Connection[Any] | None = db.connection.driver_connection
    assert driver is not None
    columns = SQL(", ").join(map(Identifier, table.c.keys()))
    statement = SQL("COPY {} ({}) FROM STDIN").format(Identifier(table.name), columns)
    try:
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            for row in rows:
                copy.write_row(row)
    except psycopg.Error as error:
        raise as_sqlalchemy_error(db, error) from error
