import pytest

from app.formats.tables.dates import in_zone, order_shown, read_date
from app.protocol.fields import InvalidInput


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
