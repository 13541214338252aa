"""xls, ods, Strict Open XML, SPSS, Stata and SAS are read, with the refusals that xlsx has."""

import io
import zipfile
from datetime import UTC, date, datetime

import numpy as np
import pytest

from app.formats.converters import xlsx
from app.formats.tables import limits
from app.formats.tables.cells import Dated
from app.formats.tables.mapping import TableMapping, Wanted, read_mapped
from app.protocol.fields import InvalidInput
from app.protocol.variables import Measurement
from tests.support.exports import ods, ods_cell, statistical, strict, xls
from tests.support.tables import rewritten, styled, workbook

HEADER = ["id", "value"]
SEXES = ["female", "male"]
WANTED = [
    Wanted("id", ["id"], True),
    Wanted("value", ["value"], True, is_measured=True),
    Wanted("sex", ["sex"], levels=SEXES, is_measured=True),
    Wanted("at", ["at"]),
]


def read(content, **mapping):
    """The rows that read, by id, and the causes of the others, by row."""
    table = read_mapped(content, WANTED, TableMapping(**mapping))
    table.expect_numbers(["value"])
    found = {}
    for row in table.rows:
        value = (
            None if row.is_missing("value") else table.number(row, "value", Measurement(name="v"))
        )
        sex = [] if row.is_missing("sex") else [table.label(row, "sex", SEXES)]
        at = [] if row.is_missing("at") else [row.cells["at"]]
        found[table.text(row, "id")] = [value, *sex, *at]
    try:
        table.refuse_if_faulty()
    except InvalidInput as error:
        return found, {int(m.field.split()[1].strip(",")): m.message for m in error.mistakes}
    return found, {}


def refusal(content):
    with pytest.raises(InvalidInput) as raised:
        read(content)
    return str(raised.value)


def marked_xls():
    rows = [
        [*HEADER, "at"],
        [(7, "prefixed"), 12.5, (46085.5, "date")],
        ["Müller", 0],
        ["C", (0.3, "percent")],
        ["D", (4, "struck")],
        ["E", "#DIV/0!"],
        ["F", "=0"],
        ["G", 1],
        ["H", 2],
        ["I", None],
        [(7.5, "prefixed"), 1],
    ]
    return xls(rows, hidden=[8], merged=[(8, 9, 1, 1)])


def marked_ods():
    rows = [
        [*HEADER, "at"],
        [
            ods_cell(7, "P007"),
            ods_cell(12.5, "12,50 kg"),
            ods_cell("2026-03-04T12:00:00", kind="date"),
        ],
        ["Müller", 0],
        ["C", ods_cell(0.3, "30%", "percentage")],
        ["D", ods_cell(4, more='table:style-name="struck"')],
        ["E", ods_cell("#DIV/0!", more='table:formula="of:=1/0"')],
        ["F", ods_cell(0, more='table:formula="of:=1+1"')],
        ["G", 1],
        ["H", ods_cell(2, more='table:number-rows-spanned="2"')],
        ["I", "<table:covered-table-cell/>"],
        [ods_cell(7.5, "P008"), 1],
    ]
    return ods(rows, {8: 'table:visibility="filter"'})


@pytest.mark.parametrize("make", [marked_xls, marked_ods])
def test_a_workbook_is_read_as_it_shows_or_refused(make):
    found, causes = read(make())
    assert found["P007"] == [12.5, Dated("2026-03-04T12:00:00")]
    assert (found["Müller"], found["H"]) == ([0], [2])
    words = {4: "30 or 0.3", 5: "struck", 6: "#DIV/0!", 7: "formula", 8: "hidden", 10: "merged"}
    words[11] = "is the number 7.5"
    assert causes.keys() == words.keys()
    assert all(words[row] in cause for row, cause in causes.items()), causes


def test_strict_open_xml_is_read_as_xlsx_is():
    def change(sheet):
        styled("A2", '"P"000')(sheet)
        sheet.row_dimensions[3].hidden = True
        sheet.parent.iso_dates = True

    rows = [[*HEADER, "at"], [7, 1.5, datetime.fromisoformat("2026-03-04T09:30")], ["B", 2]]
    content = strict(workbook(rows, change=change))
    assert b"purl.oclc.org" in zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")
    found, causes = read(content)
    assert (found, list(causes)) == ({"P007": [1.5, Dated("2026-03-04T09:30:00")]}, [3])


def test_spss_labels_and_missing_values_are_used():
    content = statistical(
        "sav",
        {"id": [7, 8, 9, 10], "value": [1.5, -9, 950, 88], "sex": [1, 2, 9, 2]},
        variable_format={"id": "N3"},
        missing_ranges={"value": [-9, {"lo": 900, "hi": 999}], "sex": [9]},
        variable_value_labels={"sex": {1: "Male", 2: "Female"}, "value": {88: "Not done"}},
    )
    found, causes = read(content)
    assert found == {
        "007": [1.5, "male"],
        "008": [None, "female"],
        "009": [None],
        "010": [None, "female"],
    }
    assert causes == {4: "is 88, labelled 'Not done'; name it as a code for missing"}
    found, causes = read(content, missing=[88], levels={"sex": {1: "female", "Female": "male"}})
    assert (found["007"], found["010"], causes) == ([1.5, "female"], [None, "male"], {})


@pytest.mark.long
def test_a_code_and_a_label_that_are_different_levels_are_refused():
    content = statistical(
        "sav", {"stage": [1, 2]}, variable_value_labels={"stage": {1: "2", 2: "3"}}
    )
    wanted = [Wanted("stage", ["stage"], True, ["1", "2", "3"])]
    table = read_mapped(content, wanted, TableMapping())
    assert [table.label(row, "stage", ["1", "2", "3"]) for row in table.rows] == [None, None]
    with pytest.raises(InvalidInput, match="row 1, column stage: is 1, labelled '2', and both"):
        table.refuse_if_faulty()


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sav", {"compress": True}),
        ("por", {}),
        ("dta", {"version": 15}),
        ("dta", {"version": 10}),
        ("xport", {"file_format_version": 5}),
        ("xport", {"file_format_version": 8}),
    ],
)
def test_each_statistical_format_is_read(kind, options):
    columns = {"id": ["007", "P2"], "value": [72.5, None], "at": [date(2026, 3, 4), None]}
    content = statistical(kind, columns, **options)
    assert read(content) == ({"007": [72.5, Dated("2026-03-04")], "P2": [None]}, {})
    assert "file: is a " in refusal(content[: len(content) * 3 // 4 + 1])


@pytest.mark.long
def test_statas_short_numbers_and_missing_values():
    import pandas as pd

    ids, values = np.array([7, 123456789], "f4"), np.array([72.4, 1], "f4")
    pd.DataFrame({"id": ids, "value": values}).to_stata(output := io.BytesIO(), write_index=False)
    found, causes = read(output.getvalue())
    assert found["7"] == [72.4]
    assert "may not be what was typed" in causes[2]
    columns = {
        "id": ["A", "B"],
        "value": [1.0, "a"],
        "at": [datetime(2026, 3, 4, 9, tzinfo=UTC)] * 2,
    }
    content = statistical("dta", columns, missing_user_values={"value": ["a"]})
    assert read(content)[0]["B"] == [None, Dated("2026-03-04T09:00:00")]


@pytest.mark.parametrize(
    ("kind", "display", "day"),
    [
        ("sav", "EDATE10", 86400 * (date(2026, 3, 4) - date(1582, 10, 14)).days),
        pytest.param("dta", "%tdDD/NN/CCYY", 24169, marks=pytest.mark.long),
        pytest.param("xport", "DATE9.", 24169, marks=pytest.mark.long),
    ],
)
def test_a_date_out_of_range_spoils_only_its_cell(kind, display, day):
    columns = {"id": ["A", "B"], "value": [1, 2], "at": [float(day), 9e14]}
    found, causes = read(statistical(kind, columns, variable_format={"at": display}))
    assert (found["A"], found["B"][0], causes) == ([1, Dated("2026-03-04")], 2, {})
    assert "out of range" in found["B"][1].cause


def with_rows(xml):
    return rewritten(workbook([HEADER, ["A", 1]]), ("(?=</sheetData>)", xml))


def test_a_workbook_of_too_many_cells_is_not_parsed_by_the_caller(monkeypatch):
    parsed = []
    monkeypatch.setattr(xlsx, "_lines", lambda *sheet: parsed.append(sheet))
    monkeypatch.setattr(limits, "CELLS", 30_000)
    content = with_rows(f"<row>{'<c><v>1</v></c>' * 301}</row>" * 100)
    assert ("has more than 30,000 cells" in refusal(content), parsed) == (True, [])


@pytest.mark.parametrize("ending", ["/>", "></c>", " />\n  "])
def test_empty_formatted_cells_do_not_count(monkeypatch, ending):
    monkeypatch.setattr(limits, "CELLS", 1000)
    rows = "".join(f'<row r="{n}"><c r="XFD{n}" s="0"{ending}</row>' for n in range(3, 300))
    assert read(with_rows(rows)) == ({"A": [1]}, {})


def test_a_row_that_is_out_of_order_is_not_passed_over():
    rows = "".join(f'<row r="{n}"><c r="A{n}"><v>{n}</v></c></row>' for n in (4, 3))
    assert "is damaged" in refusal(with_rows(rows))


def test_a_workbook_reads_alike_in_a_child(monkeypatch):
    def change(sheet):
        styled("A2", '"P"000')(sheet)
        sheet.row_dimensions[3].hidden = True
        sheet.merge_cells("B4:B5")

    rows = [[*HEADER, "at"], [7, 1.5, date(2026, 3, 4)], ["B", 2], ["髙", 3], ["D"], ["E", "=1"]]
    found, causes = read(content := workbook(rows, change=change))
    assert (found["P007"], list(causes)) == ([1.5, Dated("2026-03-04")], [3, 5, 6])
    monkeypatch.setattr(limits, "SMALL_CELLS", 1)
    assert read(content) == (found, causes)


def zipped(*names):
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return output.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (zipped("[Content_Types].xml", "xl/workbook.bin"), "xlsb"),
        (zipped("[Content_Types].xml", "word/document.xml"), "a Word document"),
        (zipped("export.csv"), "is a ZIP archive; unpack it"),
        (xls([HEADER], stream="EncryptedPackage"), "password-protected"),
        (b"%PDF-1.7\n\xe2\xe3", "a PDF document"),
        (b"\x1f\x8b\x08\x00", "an R data file"),
        (b"<html><table><tr><td>id</td></tr></table>", "a web page"),
        (b'[{"id": "1", "value": "2"}]', "is JSON"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(300), "a damaged SAS data set"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_cannot_be_read_is_named(content, words):
    assert words in refusal(content)


def test_a_small_file_cannot_ask_for_a_vast_sheet():
    wide = ods_cell(1, more='table:number-columns-repeated="16000"')
    content = ods([HEADER, [wide]], {2: 'table:number-rows-repeated="1000000"'})
    assert f"more than {limits.CELLS:,} cells" in refusal(content)


@pytest.mark.long
def test_a_reader_that_runs_out_of_memory_ends_alone(monkeypatch):
    content = ods([HEADER, ["A", 1]])
    monkeypatch.setattr(limits, "CONVERTER_BYTES", 128 * 1024**2)
    bomb = ods([HEADER, ["A", "x" * 70_000_000]])
    assert "is a damaged OpenDocument spreadsheet, or unpacks too far" in refusal(bomb)
    assert read(content) == ({"A": [1]}, {})


@pytest.mark.long
@pytest.mark.parametrize("kind", ["xls", "sav", "dta"])
def test_a_damaged_file_is_read_or_refused(kind, rng):
    content = marked_xls() if kind == "xls" else statistical(kind, {"id": ["A"], "value": [1]})
    refused = 0
    for _ in range(8):
        damaged = bytearray(content)
        for at in rng.integers(12, min(len(content), 2200), size=12):
            damaged[at] = 255
        try:
            read(bytes(damaged))
        except InvalidInput:
            refused += 1
    assert refused
