"""Nothing in a file is ignored without a word."""

import pytest

from app.formats.tables.mapping import TableMapping, Wanted, read_mapped
from app.formats.tables.reader import read_table
from tests.support.tables import workbook

WANTED = [Wanted("id", ["id"], True), Wanted("value", ["value"], True)]


def test_a_column_is_unused_if_it_holds_something_and_neither_gave_nor_chose_a_value():
    rows = [
        ["id", "Lot", "", "empty", "site", "value"],
        ["A", "B7", "x", "NA", "leeds", "1", "", "beyond"],
        ["B", "", "", "", "york", "2"],
    ]
    table = read_mapped(workbook(rows), WANTED, TableMapping(only={"site": ["leeds"]}))
    assert table.unused_columns() == ["Lot", "#3", "#8"]


def test_a_column_beyond_a_workbooks_last_title_can_be_named():
    mapping = TableMapping(columns={"value": "#2"})
    table = read_mapped(workbook([["id"], ["A", "x"]]), WANTED, mapping)
    assert (table.rows[0].cells["value"], table.unused_columns()) == ("x", [])


def test_other_sheets_are_named_unless_they_are_empty():
    def hide(sheet):
        sheet.parent["Sheet3"].sheet_state = "hidden"

    content = workbook([["id"], ["A"]], [["Record"], ["B"]], [], [["id"], ["C"]], change=hide)
    notes = read_table(content, ["id"]).notes
    assert notes == ["Read only the sheet 'Sheet', and not 'Sheet1', 'Sheet3'."]


@pytest.mark.parametrize(
    ("content", "notes"),
    [
        (b"1,A\nn,id\n2,B", ["Left out row 1 as a title above the header."]),
        (b"n,id\n1,A\nB\n3,C", ["Left out row 3 as a footnote."]),
        (b"sep=;\nn;id\n\n1;A", []),
    ],
)
def test_rows_that_are_not_read_are_named(content, notes):
    assert read_table(content, ["id"]).notes == notes
