from datetime import date

import pytest

from app.formats.tables.dates import check_unmixed, in_zone, order_shown, read_date, read_last_day
from app.formats.tables.mapping import DatedMapping
from app.formats.tables.reader import read_table
from app.protocol.fields import InvalidInput
from app.protocol.protocol import Protocol
from app.trials.imports.allocation_rows import read_allocations
from tests.support import client
from tests.support.exports import ods, ods_cell, xls
from tests.support.tables import rewritten, styled, workbook


@pytest.mark.parametrize(
    "text",
    [
        *("2026-03-04", "2026/03/04", "2026.3.4", "20260304", "04.03.2026", "4-Mar-26"),
        *("04MAR2026", "4 March 2026", "4th Mar 2026", "March 4, 2026", "2026-Mar-04"),
    ],
)
def test_a_date_with_one_meaning_is_read(text):
    assert read_date(text, None).isoformat() == "2026-03-04"


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2026-06-04 09:30:00 UTC", "09:30:00+00:00"),
        ("2026-06-04T09:30:00.25Z", "09:30:00.250000+00:00"),
        ("2026-06-04 09:30 -0330", "09:30:00-03:30"),
        ("2026-06-04 09:30:00+02", "09:30:00+02:00"),
        ("04JUN2026:09:30:00", "09:30:00+01:00"),
        ("4-Jun-26 12:05 AM", "00:05:00+01:00"),
        ("Jun 4, 2026, 9:30 pm", "21:30:00+01:00"),
    ],
)
def test_a_time_is_in_its_own_zone_or_else_the_sites(text, meant):
    assert in_zone(read_date(text, None), "Europe/London").isoformat() == f"2026-06-04T{meant}"


@pytest.mark.parametrize(
    ("text", "zone", "words"),
    [
        ("04/03/2026", None, "could have its day or its month first"),
        ("04.03.26", None, "could have its day or its month first"),
        ("2026-02-30", None, "must be a date such as"),
        ("4-Mai-26", None, "must be a date such as"),
        ("46085", None, "must be a date such as"),
        ("2026-06-04 09:30 CST", None, "must be a date such as"),
        ("2026-06-04 09:30", None, "has no time zone"),
        ("2026-10-25 01:30", "Europe/London", "as the clocks changed"),
        ("2026-03-29 01:30", "Europe/London", "as the clocks changed"),
    ],
)
def test_what_is_in_doubt_is_refused(text, zone, words):
    with pytest.raises(InvalidInput, match=words):
        in_zone(read_date(text, None), zone)


def test_a_column_may_prove_its_order():
    assert order_shown(["04/03/2026", "15/03/2026 09:30"]) == "dmy"
    assert order_shown(["04-03-2026", "03-15-2026"]) == "mdy"
    assert order_shown(["15/03/2026", "03/15/2026"]) is order_shown(["26/03/04"]) is None
    assert read_date("04/03/2026", "mdy").isoformat() == "2026-04-03"


@pytest.mark.parametrize(
    "text",
    ["02/2028", "2.2028", "FEB 2028", "Feb-2028", "feb2028", "2028-02", "2028 Feb", "29FEB2028"],
)
def test_an_expiry_with_no_day_is_the_last_of_its_month(text):
    assert read_last_day(text, None) == date(2028, 2, 29)


@pytest.mark.parametrize(
    "text", ["Mar-27", "27-Mar", "03/27", "13/2027", "32027", "2027", "Q1 2027"]
)
def test_an_expiry_in_doubt_is_refused(text):
    with pytest.raises(InvalidInput):
        read_last_day(text, "dmy")


# A month, a whole date, what a spreadsheet makes of Mar-27, and a month that hides a day.
DAYS = [date(2027, 3, 1), date(2027, 3, 1), date(2026, 3, 27), date(2027, 3, 15)]
SHOWN = ["month", "date", "day", "month"]


@pytest.mark.parametrize(("style", "part"), [("mmm-yy", "day"), ("d-mmm", "year")])
def test_an_allocation_is_not_dated_by_what_a_spreadsheet_supplied(style, part):
    protocol = Protocol(**client.protocol(sites=[{"id": "north", "capacity": 9}], covariates=[]))
    rows = [["patient_id", "arm", "allocated_at"], ["P1", protocol.arms[0], date(2025, 3, 1)]]
    content = workbook(rows, change=styled("C2", style))
    table, _ = read_allocations(content, DatedMapping(), protocol, "north", [])
    with pytest.raises(InvalidInput, match=f"row 2, column allocated_at: shows no {part}"):
        table.refuse_if_faulty()


@pytest.mark.parametrize("style", ["[$-411]ge.m.d;@", "[$-404]e/m/d;@", "d/m/bbbb"])
def test_an_eras_year_is_a_year(style):
    protocol = Protocol(**client.protocol(sites=[{"id": "north", "capacity": 9}], covariates=[]))
    rows = [["patient_id", "arm", "allocated_at"], ["P1", protocol.arms[0], date(2025, 3, 1)]]
    content = workbook(rows, change=styled("C2", style))
    table, _ = read_allocations(content, DatedMapping(), protocol, "north", [])
    table.refuse_if_faulty()
    assert table.rows[0].cells["allocated_at"].text.startswith("2025-03-01")


def expiries_xlsx():
    def change(sheet):
        formats = {"month": '[$-409]mmmm" de "yyyy;@', "date": "dd/mm/yyyy", "day": "d-mmm"}
        for row, shown in enumerate(SHOWN, start=2):
            styled(f"A{row}", formats[shown])(sheet)

    return workbook([["at"], *([day] for day in DAYS)], change=change)


def expiries_xls():
    serials = [(day - date(1899, 12, 30)).days for day in DAYS]
    return xls([["at"], *([cell] for cell in zip(serials, SHOWN, strict=True))])


def expiries_ods():
    styles = "".join(
        '<n:date-style xmlns:n="urn:oasis:names:tc:opendocument:xmlns:datastyle:1.0" '
        f'style:name="N{name}">{"".join(f"<n:{part}/>" for part in parts.split())}</n:date-style>'
        f'<style:style style:name="{name}" style:data-style-name="N{name}"/>'
        for name, parts in (
            ("month", "month year"),
            ("date", "day month year"),
            ("day", "day month"),
        )
    )
    rows = [
        [ods_cell(day, kind="date", more=f'table:style-name="{shown}"')]
        for day, shown in zip(DAYS, SHOWN, strict=True)
    ]
    return rewritten(ods([["at"], *rows]), ("(?=</office:automatic-styles>)", styles))


def expiries_ods_from_excel():
    """LibreOffice saves Excel's `mmm-yy;@` as a style for text that refers to one for dates."""
    style = (
        '<n:text-style xmlns:n="urn:oasis:names:tc:opendocument:xmlns:datastyle:1.0" '
        'style:name="either"><style:map style:apply-style-name="Nmonth"/></n:text-style>'
        '<style:style style:name="month" style:data-style-name="either"/>'
    )
    return rewritten(expiries_ods(), ('<style:style style:name="month"[^>]*>', style))


@pytest.mark.parametrize(
    "make", [expiries_xlsx, expiries_xls, expiries_ods, expiries_ods_from_excel]
)
def test_a_workbooks_expiry_is_read_by_what_its_format_shows(make):
    month, whole, yearless, hiding = (row.cells["at"] for row in read_table(make(), ["at"]).rows)
    assert read_last_day(month, None) == date(2027, 3, 31)
    assert read_last_day(whole, None) == date(2027, 3, 1)
    with pytest.raises(InvalidInput, match="shows no year"):
        read_last_day(yearless, None)
    with pytest.raises(InvalidInput, match="shows only a month but holds 2027-03-15"):
        read_last_day(hiding, None)


def test_date_cells_among_text_dates_may_have_been_swapped():
    def check(*cells):
        table = read_table(workbook([["at"], *([cell] for cell in cells)]), ["at"])
        check_unmixed(table, "at")
        table.refuse_if_faulty()

    with pytest.raises(InvalidInput, match=r"row 3, column at: is the date 2026-04-03, but row 2"):
        check("15/03/2026", date(2026, 4, 3))
    check("15/03/2026", date(2026, 3, 3), date(2026, 3, 16))
    check("2026-03-15", "15 Mar 2026", "03/2027", date(2026, 4, 3))
