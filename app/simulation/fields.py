"""Other spellings that a study's fields accept."""

from pydantic import BeforeValidator


def _whole(value: object) -> object:
    """R writes 100000 as 1e+05, and spreadsheets write 184.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


WHOLE = BeforeValidator(_whole)
ONE_OR_MANY = BeforeValidator(_listed)
