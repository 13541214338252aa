"""Tables that could be taken for something else are read rightly, or refused with the cause."""

import pytest
from openpyxl.styles import Font

from app.formats.tables.reader import read_table
from app.protocol.fields import InvalidInput
from app.protocol.variables import Measurement
from tests.support.tables import rewritten, styled, text, workbook

HEADER = ["patient_id", "value"]
TWO = [HEADER, ["A", 1], ["B", 2]]
FORMULA = workbook([HEADER, ["A", "=3-3"]])


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    table = read_table(content, HEADER, **options)
    table.expect_numbers(["value"])
    found = [
        (
            table.text(row, "patient_id"),
            None if row.is_missing("value") else table.number(row, "value", Measurement(name="v")),
        )
        for row in table.rows
    ]
    table.refuse_if_faulty()
    return found


def refusal(content, **options):
    with pytest.raises(InvalidInput) as raised:
        read(content, **options)
    return str(raised.value)


def formula(result, calculation):
    saved = r"</f><v ?/>|</f><v></v>", f"</f><v>{result}</v>"
    return rewritten(FORMULA, saved, ("<calcPr[^>]*>", f"<calcPr {calculation}/>"))


def changed(change):
    return workbook(TWO, change=change)


def one_id(stored, style):
    return workbook([HEADER, [stored, 1]], change=styled("A2", style))


@pytest.mark.parametrize(
    ("stored", "style", "shown"),
    [
        (7, '"P"000', "P007"),
        (1023, r"00\-000", "01-023"),
        (123456, "00-000", "123-456"),
        (7, r'[Blue]\S000"/A";\-0', "S007/A"),
        (7, '"P-"General', "P-7"),
        (7, "[$-409]000_)", "007"),
        (7, "#000", "007"),
        (1.01, "00.000", "01.010"),
        ("007", '"P"@', "P007"),
        ("P1_x000D_\n", "General", "P1"),
        ("P_x002D_1", "General", "P-1"),
    ],
)
def test_a_workbooks_id_is_what_its_cell_shows(stored, style, shown):
    assert read(one_id(stored, style)) == [(shown, 1)]


@pytest.mark.parametrize(
    ("stored", "style"),
    [(7.5, "000"), (1023, "0.0E+00"), (7, '[<10]"A"0;"B"0'), (1234567890123456, "General")],
)
def test_an_id_whose_digits_are_in_doubt_is_refused(stored, style):
    assert "row 2, column patient_id: is the number" in refusal(one_id(stored, style))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (formula(0, 'fullCalcOnLoad="1"'), "row 2, column value: is a formula with no result"),
        (formula(5, 'calcMode="manual" calcOnSave="0"'), "recalculate and save it"),
        (changed(lambda s: setattr(s.row_dimensions[3], "hidden", True)), "row 3: is hidden"),
        (rewritten(workbook(TWO), ('<row r="2"', '<row r="2" ht="0"')), "row 2: is hidden"),
        (changed(lambda s: s.merge_cells("B2:B3")), "row 3, column value: is merged with others"),
        (
            workbook(
                [["patient_id", "note", "value"], ["A", 4]], change=lambda s: s.merge_cells("B2:C2")
            ),
            "row 2, column value: is merged",
        ),
        (changed(lambda s: setattr(s["B2"], "font", Font(strike=True))), "is struck through"),
        ("patient_id;value;weight\n001;1,250;72.5", "'1,250' could be 1.25 or 1250"),
        ("patient_id\tvalue\tweight\n001\t1.250\t72,5", "'1.250' could be 1.25 or 1250"),
        ("patient_id;value\n001;1,250\n002;980", "'1,250' could be 1.25 or 1250"),
        ("patient_id,value,note\n001,12,5\n002,7", "row 2, column value: could be 12, or 12,5"),
        ("patient_id,value,note\n001,12,5\n002,7,3", "row 3, column value: could be 7, or 7,3"),
        ("patient_id,value,by\n001,1,250.5\n002,7", "give every row 3 cells"),
        ('patient_id,value,note\n1,1,ok\n2,2,"\n3,3,"\n4,4,', "row 3: has a quotation mark that"),
        ('note;patient_id;value\r\n";2;2\r\n";3;3', "row 2: has a quotation mark that"),
        ('patient_id,value,note\n1,1,"about\n2,2,\n3,3,tall"', "row 2: has a quotation mark that"),
        ("n,patient_id,value\n1,A,1\n2;B;2", "row 3: has all its values in one cell"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "xlsx",
)
def test_what_could_mean_two_things_is_refused(content, words):
    assert words in refusal(content)


@pytest.mark.parametrize(
    ("content", "patient_id", "value"),
    [
        (formula(0, 'calcId="191029"'), "A", 0),
        (formula(5, 'fullCalcOnLoad="1"'), "A", 5),
        (one_id(1023, "#,##0.00"), "1023", 1),
        (one_id("P_x005F_x0041_", "General"), "P_x0041_", 1),
        (workbook([HEADER, ["A", 72.46]], change=styled("B2", '0.0" kg"')), "A", 72.46),
        (workbook([["Title"], HEADER, ["A", 1]], change=lambda s: s.merge_cells("A1:B1")), "A", 1),
        ("patient_id,value,weight\nA,12,70", "A", 12),
        ("patient_id;value;weight\nA;1,250;72,5", "A", 1.25),
        (text([[*HEADER, "note"], ["P1", 1, "Seen today,\nwell, walking, eating"]]), "P1", 1),
        ('patient_id,value\n="007",1', "007", 1),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_what_has_one_meaning_is_read(content, patient_id, value):
    assert read(content) == [(patient_id, value)]


@pytest.mark.parametrize(
    ("patient_id", "saved", "named"),
    [
        ("МСК-01", "cp1251", "Windows-1251"),
        ("ΑΘ-01", "iso8859_7", "ISO-8859-7"),
        ("髙橋-01", "cp932", "Shift-JIS"),
        ("กท-01", "cp874", "windows-874"),
        ("МСК-01", "utf-8-sig", "cp1251"),
    ],
)
def test_a_named_encoding_is_used(patient_id, saved, named):
    content = text([HEADER, [patient_id, 1]]).encode(saved)
    assert read(content, encoding=named) == [(patient_id, 1)]


def test_a_named_encoding_must_fit_the_file():
    content = text([HEADER, ["МСК-01", 1]])
    assert "is UTF-8, not cp1251" in refusal(content, encoding="cp1251")
    assert "not utf-8 text at line 2" in refusal(content.encode("cp1251"), encoding="utf-8")
    assert "must be an encoding such as" in refusal(content, encoding="unicode_escape")
