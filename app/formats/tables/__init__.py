"""Reads tables as people save and export them. What could mean two things is refused."""

from app.formats.tables.header import FileTooLarge, read_table
from app.formats.tables.kinds import FORMATS
from app.formats.tables.limits import LARGEST_FILE
from app.formats.tables.table import Row, Table

__all__ = ["FORMATS", "LARGEST_FILE", "FileTooLarge", "Row", "Table", "read_table"]
