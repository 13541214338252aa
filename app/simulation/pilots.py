"""Reads pilot data from a table."""

from collections.abc import Mapping, Sequence

from app.formats.tables import Table
from app.protocol.fields import invalid
from app.protocol.variables import Categorical, Measurement, Value
from app.simulation import limits, pilot_checks

Variable = Measurement | Categorical
Values = dict[str, list[Value | None]]


def select_patients(
    table: Table, variables: Sequence[Variable], columns: Mapping[str, str]
) -> list[str]:
    """Leaves in the table only the rows that are patients. Gives notes for the user."""
    if len(table.rows) > limits.PILOT_ROWS:
        raise invalid("file", f"has more than the {limits.PILOT_ROWS:,} rows that a pilot may have")
    levels = {columns[v.name]: v.levels for v in variables if isinstance(v, Categorical)}
    return pilot_checks.keep_patients(table, levels)


def value_notes(table: Table, values: Values, columns: Mapping[str, str]) -> list[str]:
    return [
        note
        for name, found in values.items()
        for note in pilot_checks.code_notes(columns[name], table.rows, found)
    ]


def read_values(table: Table, variables: Sequence[Variable], columns: Mapping[str, str]) -> Values:
    """Each variable's values, with None for a gap. `columns` gives its column, by its name."""
    table.expect_numbers(columns[v.name] for v in variables if isinstance(v, Measurement))
    values: Values = {}
    for variable in variables:
        column = columns[variable.name]
        labels = variable.levels if isinstance(variable, Categorical) else ()
        values[variable.name] = [
            None if row.is_missing(column, labels) else table.value(row, column, variable)
            for row in table.rows
        ]
    table.refuse_if_faulty()
    if not table.rows:
        raise invalid("file", "has no rows under its header")
    return values
