"""Reads CSV, TSV and xlsx files as people save them. What could mean two things is refused."""

from app.formats.tables.header import read_table
from app.formats.tables.limits import LARGEST_FILE
from app.formats.tables.table import Row, Table

__all__ = ["LARGEST_FILE", "Row", "Table", "read_table"]
