import io
import zipfile
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.formats.tables import limits
from app.formats.tables.reader import read_table
from app.protocol.fields import InvalidInput
from app.protocol.variables import Measurement
from tests.support.tables import forms, styled, workbook

ROWS = [
    ["patient_id", "sex", "value"],
    ["007", "mâle", "1.5"],
    ["Müller", "f", ""],
    ["7", "f", "-2.125"],
]
HEADER = ["patient_id", "value"]


def read(content):
    table = read_table(content.encode() if isinstance(content, str) else content, HEADER, ["sex"])
    table.expect_numbers(["value"])
    found = [
        (
            table.text(row, "patient_id"),
            table.label(row, "sex", ["mâle", "f", "2"]) if "sex" in table.columns else None,
            None if row.is_missing("value") else table.number(row, "value", Measurement(name="v")),
        )
        for row in table.rows
    ]
    table.refuse_if_faulty()
    return found


@pytest.mark.parametrize(
    ("name", "content"), forms(ROWS, ["sex"]).items(), ids=lambda x: str(x)[:20]
)
def test_each_form_reads_as_the_clean_file(name, content):
    assert read(content) == [("007", "mâle", 1.5), ("Müller", "f", None), ("7", "f", -2.125)]


@pytest.mark.parametrize(
    ("separator", "written", "meant"),
    [
        (",", ["1.234"], [1.234]),
        (";", ["1,234"], [1.234]),
        (";", ["1.234", "2.5"], [1.234, 2.5]),
        ("\t", ["1,234", "2,5"], [1.234, 2.5]),
        (";", ["1.234,5", "1 234,5", "−3", "1,5E-2", ",5"], [1234.5, 1234.5, -3, 0.015, 0.5]),
        (",", ['"1,234.5"', "0.125"], [1234.5, 0.125]),
    ],
)
def test_the_file_settles_its_decimal_mark(separator, written, meant):
    lines = [separator.join(HEADER), *(f"1.1{separator}{number}" for number in written)]
    assert [value for _, _, value in read("\n".join(lines))] == meant


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("patient_id;value\nA;1.234", "row 2, column value: '1.234' could be 1.234 or 1234"),
        ('patient_id,value\nA,"1,234"', "row 2, column value: '1,234' could be"),
        ("patient_id;value\nA;1,234\nB;2.5", "row 2, column value: '1,234' could be"),
        ("patient_id,value\n\nA,1,5", "row 3: has 3 cells, but the header has 2"),
        ("patient_id,value,note\nA,1,5,", "row 2: has 4 cells"),
        ("patient_id,value\nA,<5\nB,inf", "row 3, column value: must be a finite number"),
        (
            "patient_id,value,Value\nA,1,2",
            "row 1, column value: is given twice, as columns 2 and 3",
        ),
        ("id,value\nA,1", "column patient_id: is missing from the header, which has 'id', 'value'"),
        ('patient_id,value\nA,1\n"B,2\nC,3', "row 3: has a quotation mark"),
        ("patient_id,value\nNA,1", "row 2, column patient_id: is missing"),
        ("patient_id,value\nMüller,1\n".encode() + b"M\xfcller,2", "not Unicode text at line 3"),
        ("patient_id,value\nИванов,1".encode("cp1251"), "not Unicode text at line 2"),
        (b"", "file: is empty"),
        (b"\xd0\xcf\x11\xe0", "is a damaged Excel 97–2003 workbook"),
        (workbook([HEADER])[:-40], "is damaged"),
        (workbook([HEADER, ["A", "=1+1"]]), "row 2, column value: is a formula with no result"),
        (workbook([HEADER, ["#REF!", 1]]), "is the spreadsheet error #REF!"),
        (workbook([HEADER, [date(2026, 1, 2), 1]]), "column patient_id: is the date or time"),
        (workbook([HEADER, ["A", 0.3]], change=styled("B2", "0%")), "could be 30 or 0.3"),
        (workbook([HEADER], [HEADER]), "on several sheets"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_is_refused(content, words):
    with pytest.raises(InvalidInput) as raised:
        read(content)
    assert words in str(raised.value)


def test_a_workbooks_id_keeps_the_zeros_that_it_shows():
    assert read(workbook([HEADER, [7, 1]], change=styled("A2", "000"))) == [("007", None, 1)]


def test_a_footnote_is_not_a_row():
    assert read("site,patient_id,value\nx,A,1\nExported on Monday") == [("A", None, 1)]


def test_a_level_may_be_written_as_a_decimal():
    assert read("patient_id,sex,value\nA,2.0,1") == [("A", "2", 1)]


def test_a_workbook_that_unpacks_too_far_is_refused():
    packed = io.BytesIO(workbook([HEADER]))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(limits.UNPACKED_BYTES + 1))
    with pytest.raises(InvalidInput, match="unpacks to more than"):
        read(packed.getvalue())


@given(st.sampled_from(list(forms(ROWS).values())), st.integers(0, 5000), st.binary(max_size=4))
@settings(max_examples=150)
def test_a_damaged_file_is_read_or_refused_with_a_place(content, place, damage):
    place %= len(content)
    try:
        answers = [
            patient_id for patient_id, _, _ in read(content[:place] + damage + content[place + 2 :])
        ]
    except InvalidInput as error:
        answers = [mistake.field and mistake.message for mistake in error.mistakes]
    assert all(answers)
