"""Kit lists as files: what is read, what is refused, and the packer's own downloads."""

import io
import re
from datetime import date

import openpyxl
import pytest

from app.events.kits import Kit
from app.formats.tables.reader import read_table
from app.trials.kits.codes import lookalikes
from app.trials.kits.files import NEEDED, judge_unused
from tests.support.client import ok, refused
from tests.support.tables import styled, text, workbook

SITES = [{"id": "leeds", "name": "St James's"}, {"id": "york"}]
PATIENT, WHY = {"age": 50, "stage": "I"}, {"reason": "Dropped"}


@pytest.fixture
def trial(api):
    return api.trial(arms=["placebo", "active"], kits=True, sites=SITES)


def send(trial, content, **query):
    content = content.replace(" / ", "\n") if isinstance(content, str) else content
    return trial.call("supplier", "POST", "/kits/import", content=content, params=query)


def could_be(title, values, having=()):
    """`having` are the columns that the list has besides."""
    rows = [[value, i, *["x"] * len(having)] for i, value in enumerate(values)]
    content = text([[title, "code", *having], *rows]).encode()
    (column,) = judge_unused(read_table(content, ["code"], NEEDED), {"leeds": "1", "york": "2"})
    return column.could_be


def test_an_unused_column_is_judged_by_its_cells_as_well_as_its_title():
    dozen = range(1, 13)
    for form in (
        "2027-03-{:02}",
        "{}/3/27",
        "{:02}/2027",
        "{} März 2027",
        "2027年{}月",
        "202703{:02}",
    ):
        assert could_be("Срок", [form.format(i) for i in dozen]) == ["expires"], form
    assert could_be("Valid until", ["soon"]) == ["expires"]
    assert could_be("Lot", [f"L{i}" for i in dozen]) == ["batch"]
    assert could_be("Ort", ["Leeds", "York"]) == ["site"]
    assert could_be("Partia", ["7", "8"]) == ["batch", "site", "status"]
    assert could_be("Notes", ["B7", "B8"]) == ["batch"]
    assert could_be("Stan", ["wolny", "wstrzymany"], ["batch", "expires", "site"]) == ["status"]
    assert could_be("Lot OK", ["", "x", ""], ["batch", "expires", "site"]) == ["status"]
    for title, value in (("Notes", "Quarantined"), ("Recalled on", "2026-01-01"), ("QA", "F")):
        assert could_be(title, [value], list(NEEDED)) == ["status"]

    assert not could_be("Serial", [f"S{i}" for i in dozen])
    assert not could_be("", [1, 2, 3])
    assert not could_be("Comment", ["keep cool", "keep cool"])
    assert not could_be("Made", ["2026-01-01"], ["batch", "expires"])
    assert not could_be("Site name", ["Leeds"], ["site"])


def test_a_doubtful_column_is_mapped_or_dismissed_as_the_refusal_advises(trial):
    content = (
        "code,arm,Valid until,Lot,site,Comment / 1,placebo,2020-06-30,B7,leeds,keep cool"
        " / 2,active,2020-06-30,B7,St James's,"
    )
    advice = [error["message"] for error in ok(send(trial, content), 422)["errors"]]
    columns = [re.search("column=(.*?), or", each)[1] for each in advice]
    ignore = [each.partition("ignore=")[2] for each in advice]
    assert columns == ["expires=Valid until", "batch=Lot"]
    shown = ok(send(trial, content, ignore=ignore, preview=True))
    assert shown["unused_columns"] == ["Valid until", "Lot", "Comment"]
    assert (shown["preview"], shown["added"], trial.kits()) == (True, 2, {})
    saved = ok(send(trial, content, column=columns))
    assert saved["unused_columns"] == ["Comment"]
    assert {(k["expires"], k["batch"], k["site"]) for k in trial.kits().values()} == {
        ("2020-06-30", "B7", "leeds")
    }
    refused(trial.enrol("P1", PATIENT), 409)
    assert "missing from" in refused(send(trial, content, ignore="Lott"), 422)["ignore"]
    assert "column for arm" in refused(send(trial, content, ignore="arm"), 422)["ignore"]


def test_an_empty_or_unread_column_does_not_excuse_another(trial):
    for content, query in [
        ("code,arm,expires,Bis / 1,active,,2020-06-30", {}),
        ("code,arm,expires / 1,active,2020-06-30", {"column": "expires="}),
        ("code,arm,Ort / 1,active,leeds / 2,active,york", {"only": "Ort=leeds"}),
        (workbook([["code", "arm"], ["1", "active", "2020-06-30"]]), {}),
    ]:
        header = refused(send(trial, content, **query), 422)["file"].partition("ignore=")[2]
        shown = ok(send(trial, content, **query, ignore=header, preview=True))
        assert shown["unused_columns"] == [header]
    left_out, note = ok(send(trial, "Lot: B7 / code,arm / 1,active"))["notes"]
    assert left_out == "Left out row 1 as a title above the header."
    assert "'Lot: B7', above the header, was not read" in note


def test_a_list_takes_the_imports_mapping(trial):
    rows = [
        ["Kit", "Product", "EXP", "Where", "Study"],
        ["1", "P", "04/03/2999", "LDS", "ours"],
        ["2", "V", "-", "Store", "ours"],
        ["3", "V", "04/03/2999", "LDS", "theirs"],
    ]
    query = {
        "column": ["code=Kit", "arm=Product", "expires=EXP", "site=Where"],
        "level": ["arm=P=placebo", "arm=V=active", "site=LDS=leeds", "site=Store=depot"],
        "only": "Study=ours",
        "missing": "-",
    }
    content = workbook(rows, rows[:2])
    assert "name the sheet" in refused(send(trial, content, **query), 422)["file"]
    assert "date_order" in str(refused(send(trial, content, **query, sheet="Sheet"), 422))
    saved = ok(send(trial, content, **query, sheet="Sheet", date_order="dmy"))
    assert saved["left_out"] == 1
    assert [(k["arm"], k["expires"], k["site"]) for k in saved["kits"]] == [
        ("placebo", "2999-03-04", "leeds"),
        ("active", None, None),
    ]


def test_a_kit_that_the_list_shows_to_be_unfit_is_never_listed(trial):
    content = "code,arm,Status / 1,active,Released / 2,active,Quarantined / 3,active,frei"
    assert list(refused(send(trial, content), 422)) == [f"row {n}, column status" for n in (3, 4)]
    assert refused(send(trial, "code,arm,withdrawn / 1,active,TRUE"), 422)
    assert "no site" in str(refused(send(trial, "code,arm,status / 1,active,at_site"), 422))
    unknown = send(trial, "code,arm,status,site / 1,active,at_site,hull")
    assert list(refused(unknown, 422)) == ["row 2, column site"]
    assert ok(send(trial, content, ignore="Status", preview=True))["unused_columns"] == ["Status"]
    ok(send(trial, content, skip="Status=Quarantined", level="status=frei=usable"))
    assert list(trial.kits()) == ["1", "3"]

    recall = "code,arm,status,withdrawn / 1,active,recalled, / 3,active,,yes"
    mistakes = refused(send(trial, recall), 422)
    assert ["withdraw the kit first" in each for each in mistakes.values()] == [True, True]
    ok(trial.supply("/kits/withdraw", {"codes": ["1", "3"], **WHY}))
    assert ok(send(trial, recall))["unchanged"] == 2
    assert "stay withdrawn" in ok(send(trial, "code,arm,withdrawn / 1,active,no"))["notes"][0]


def test_the_packers_lists_load_again_and_the_workbook_is_all_text(trial):
    odd = ["00123", "=1+1", "-7A", "3-Mar", "1001.0", "_x0041_"]
    kits = [{"code": code, "arm": "active", "expires": "2999-03-01"} for code in odd]
    ok(trial.supply("/kits", {"kits": kits}), 201)
    trial.stock_up(3, batch="007")
    given = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    second = ok(trial.act("P1", "kits", replaces=given, **WHY), 201)["kit"]
    ok(trial.at_site("POST", "/damaged-kits", {"kit": second, **WHY}))
    ok(trial.enrol("P2", PATIENT), 201)
    ok(trial.supply("/shipments", {"site": "york", "codes": ["-7A"]}), 201)
    ok(trial.supply("/kits/withdraw", {"codes": ["3-Mar"], **WHY}))
    before = trial.kits()
    assert len({kit["status"] for kit in before.values()}) == 6

    files = {
        kind: trial.call("supplier", "GET", f"/kits.{kind}").content for kind in ("csv", "xlsx")
    }
    for content in files.values():
        again = ok(send(trial, content))
        assert (again["unchanged"], again["unused_columns"]) == (len(before), ["shipment"])
    assert trial.kits() == before
    cells = [c for row in openpyxl.load_workbook(io.BytesIO(files["xlsx"])).active for c in row]
    assert {(c.data_type, c.number_format) for c in cells if c.value} == {("s", "@")}
    assert {"00123", "=1+1"} <= {cell.value for cell in cells}
    one = trial.call("supplier", "GET", "/kits.xlsx", params={"shipment": 1}).content
    assert [row.cells["code"] for row in read_table(one, ["code"]).rows] == ["-7A"]

    stripped = files["csv"].replace(b"00123", b"123")
    assert "is listed as '00123'" in str(refused(send(trial, stripped), 422))
    assert "looks like '00123'" in str(ok(send(trial, "code,arm / 123,active"))["warnings"])


def test_a_month_means_its_last_day_and_mixed_dates_are_refused(trial):
    def book(*expiries, **options):
        rows = [[f"K{i}", "active", each] for i, each in enumerate(expiries)]
        return workbook([["code", "arm", "expires"], *rows], **options)

    assert "swapped" in str(refused(send(trial, book(date(2027, 4, 3), "15/03/2027")), 422))
    months = book(date(2027, 3, 1), "03/2027", "MAR 2027", "2027-03", change=styled("C2", "mmm-yy"))
    assert [kit["expires"] for kit in ok(send(trial, months))["kits"]] == ["2027-03-31"] * 4


def test_codes_and_batches_that_a_spreadsheet_damaged_are_refused(trial):
    damaged = ["1.23457E+11", "3-Mar", "1001.0", "#REF!"]
    rows = [[each, "active", each] for each in damaged]
    mistakes = refused(send(trial, text([["code", "arm", "batch"], *rows, ["K", "active"]])), 422)
    assert set(mistakes) == {f"row {n}, column {c}" for n in range(2, 6) for c in ("code", "batch")}


def test_a_list_with_no_kits_is_refused_with_its_cause(trial):
    assert "has 3 cells" in refused(send(trial, "code,arm / 1,active,B7"), 422)["row 2"]
    assert "no rows" in refused(send(trial, "code,arm"), 422)["file"]
    assert "left out" in refused(send(trial, "code,arm / 1,x", skip="arm=x"), 422)["file"]
    assert "10,001" in refused(send(trial, "code,arm" + " / 1,active" * 10_001), 422)["file"]


def test_a_code_that_looks_like_another_draws_a_warning():
    def warned(new, listed=()):
        return "".join(lookalikes([Kit(code, "A", None, None, "in_depot") for code in new], listed))

    assert "'123' looks like '00123'" in warned(["123"], {"00123"})
    assert "'K 1' looks like 'K-001'" in warned(["K-001", "K 1"])
    assert "2 more" in warned([f"{zeros}{n}" for n in range(5) for zeros in ("", "0")])
    assert not warned(["1-11", "11-1", "100", "10", "K1"], {"k1", "007", "7"})


@pytest.mark.parametrize(
    ("name", "title", "value", "same"),
    [("expires", "Extended expiry", "2098-01-01", "2099-01-01"), ("site", "To", "york", "Leeds")],
)
def test_a_second_expiry_or_site_that_differs_must_be_chosen_or_dismissed(
    trial, name, title, value, same
):
    start = f"code,arm,batch,site,expires,{title} / 9,active,B,leeds,2099-01-01,"
    assert ok(send(trial, start + same, preview=True))["unused_columns"] == [title]
    assert f"column={name}={title}," in refused(send(trial, start + value), 422)["file"]
    ok(send(trial, start + value, ignore=title, preview=True))
    chosen = {"column": f"{name}={title}"}
    assert f"ignore={name}" in refused(send(trial, start + value, **chosen), 422)["file"]
    assert ok(send(trial, start + value, **chosen, ignore=name))["kits"][0][name] == value
