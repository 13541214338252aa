"""Uploading a kit list in the console: its mapping, its unused columns and its preview."""

import pytest

from app.formats.tables.reader import read_table
from tests.support.pages import Visitor, fields_of, text
from tests.support.tables import workbook

LIST = (
    "Kit No.,Treatment,Haltbar,Lot,QA status,Tray\n"
    "001,A,03/2099,B7,Released,T1\n002,B,03/2099,B7,Released,T1\n003,B,03/2099,B7,Quarantined,T2\n"
)


@pytest.fixture
def supplier(api, store):
    trial = api.trial(arms=["active", "placebo"], kits=True)
    visitor = Visitor.in_role(store, trial, "supplier")
    visitor.trial, visitor.upload = trial, f"/trials/{trial.id}/kits/upload"
    return visitor


def start(supplier, content, fields=None):
    return supplier.submit(supplier.upload, fields, {"file": ("a.csv", content)}, preview="")


def test_each_column_is_mapped_or_dismissed_before_the_list_is_saved(supplier):
    def press(page, changes=None, **button):
        return supplier.submit(supplier.upload, fields_of(page) | (changes or {}), **button)

    page = start(supplier, LIST)
    assert "It could be the kits' expiry" in text(page, 422)
    fields = fields_of(page)
    proposed = [fields[f"columns.{name}"] for name in ("code", "arm", "batch", "status")]
    assert proposed == ["Kit No.", "Treatment", "Lot", "QA status"]
    a, b, _, quarantined = codes = [name for name in fields if name.startswith("code.")]
    assert {fields[name] for name in codes} == {""}  # A is not taken for `active`.
    choices = {a: "is placebo", b: "is active", quarantined: "skip", "columns.expires": "Haltbar"}
    page = press(page, choices, preview="")
    assert "001 placebo B7 2099-03-31 Depot" in text(page)

    page = press(page)
    assert "“Tray”: choose it above" in text(page, 422)
    changed = press(page, {"ignore.Tray": "on", a: "is active"})
    assert "2 new, not saved yet" in text(changed)
    assert supplier.trial.kits() == {}
    assert "not used: 'Tray'. Added 2" in text(press(page, {"ignore.Tray": "on"}))
    assert {k["code"]: k["arm"] for k in supplier.trial.kits().values()} == {
        "001": "placebo",
        "002": "active",
    }


def test_a_mended_file_keeps_the_choices_and_is_previewed(supplier):
    page = start(supplier, "Nr,arm\n#REF!,active\n", {"columns.code": "Nr"})
    assert "spreadsheet's error" in text(page, 422)
    page = start(supplier, "Nr,arm\n007,active\n", fields_of(page))
    assert "1 new, not saved yet" in text(page)
    assert "Added 1" in text(supplier.submit(supplier.upload, fields_of(page)))

    kits = f"/trials/{supplier.trial.id}/kits"
    shown = supplier.get(kits).text
    assert shown.index("kits.xlsx") < shown.index("kits.csv")
    assert read_table(supplier.get(f"{kits}.xlsx").content, ["code"]).rows[0].at(0) == "007"


def test_the_sheet_and_the_order_of_dates_can_be_chosen_as_the_refusals_advise(supplier):
    def preview(page, **changes):
        return supplier.submit(supplier.upload, fields_of(page) | changes, preview="")

    header = ["code", "arm", "expires"]
    sheets = [header, ["1", "active", "04/03/2099"]], [header, ["2", "placebo", "2099-01-01"]]
    page = start(supplier, workbook(*sheets))
    assert "name the sheet" in text(page, 422)
    assert {"sheet", "date_order"} <= fields_of(page).keys()
    page = preview(page, sheet="Sheet")
    assert "could have its day or its month first" in text(page, 422)
    page = preview(page, date_order="mdy")
    assert "Added 1" in text(supplier.submit(supplier.upload, fields_of(page)))
    assert [kit["expires"] for kit in supplier.trial.kits().values()] == ["2099-04-03"]
