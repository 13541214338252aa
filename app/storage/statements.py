"""Statements that SQLAlchemy does not offer, or not fast enough."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import psycopg
from psycopg.sql import SQL, Composed, Identifier
from sqlalchemy import ARRAY, JSON, ClauseElement, ColumnElement, Connection, Table, func, select
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.sql import any_, literal
from sqlalchemy.sql.compiler import SQLCompiler

from app.storage.database import as_sqlalchemy_error, driver_of


class Prepared:
    """A statement that every enrolment runs, compiled once and given straight to the driver.

    `Connection.execute` spends longer on such a statement than PostgreSQL does.
    """

    def __init__(self, statement: ClauseElement) -> None:
        dialect = PGDialect_psycopg(paramstyle="numeric_dollar", dbapi=psycopg)  # type: ignore[no-untyped-call]
        compiled = statement.compile(dialect=dialect)
        assert isinstance(compiled, SQLCompiler)
        binds = {name: compiled.binds[name] for name in compiled.positiontup or ()}
        self._sql = compiled.string.encode()
        self._constants = {name: b.effective_value for name, b in binds.items() if not b.required}
        self._conversions = [
            (name, bind.type.dialect_impl(dialect).bind_processor(dialect))
            for name, bind in binds.items()
        ]

    def rows(self, db: Connection, values: Mapping[str, Any]) -> list[tuple[Any, ...]]:
        """Run in the connection's transaction. The values are as the driver reads them."""
        given, pooled = {**self._constants, **values}, db.connection
        arguments = [
            convert(given[name]) if convert else given[name] for name, convert in self._conversions
        ]
        try:
            # A cursor that runs one statement keeps what it has learnt of its types.
            if (cursor := pooled.info.get(self)) is None:
                cursor = pooled.info[self] = psycopg.RawCursor(driver_of(db))
            cursor.execute(self._sql, arguments)
            return cursor.fetchall() if cursor.rownumber is not None else []
        except psycopg.Error as error:
            raise as_sqlalchemy_error(db, error) from error


def is_among(column: ColumnElement[Any], values: Iterable[Any]) -> ColumnElement[bool]:
    """As `in_`, with one parameter however many values there are."""
    return column == any_(literal(list(values), ARRAY(column.type)))


def as_row(table: Table, values: Mapping[str, Any]) -> list[Any]:
    """The values in the order of the table's columns, with JSON as text."""
    return [
        json.dumps(value) if isinstance(column.type, JSON) and value is not None else value
        for column in table.c
        for value in [values[column.name]]
    ]


def copy_in(db: Connection, table: Table, rows: Iterable[Sequence[Any]]) -> None:
    """Insert many rows by COPY, in the connection's transaction. Each is as `as_row` gives it."""
    statement = copy_statement(table.name, table.c.keys(), "FROM STDIN")
    try:
        with driver_of(db).cursor() as cursor, cursor.copy(statement) as copy:
            for row in rows:
                copy.write_row(row)
    except psycopg.Error as error:
        raise as_sqlalchemy_error(db, error) from error


def copy_statement(table: str, columns: Iterable[str], direction: str) -> Composed:
    named = SQL(", ").join(map(Identifier, columns))
    return SQL("COPY {} ({}) {}").format(Identifier(table), named, SQL(direction))


def take_turn(db: Connection, name: str) -> None:
    """Wait for the lock of this name, and hold it until the transaction ends."""
    db.execute(select(func.pg_advisory_xact_lock(func.hashtext(f"equipoise {name}"))))
