"""Values that an export makes easy to misread, and notes that look like rows. All are synthetic."""

import pandas as pd
import pyreadstat
import pytest

from tests.support import designs
from tests.support.client import ok, refused
from tests.support.pages import Visitor, fields_of

NO_RANGE = {"name": "score", "better": "lower"}
IDS = {"column": ["patient_id=record_id"]}


def enrolled(api, response=NO_RANGE):
    trial = api.trial(response=response)
    for name in "123":
        ok(trial.enrol(name, {"age": 70, "stage": "II"}), 201)
    return trial


def preview(trial, content, **query):
    params = {**IDS, "preview": True, **query}
    return trial.at_site("POST", "/responses/import", content=content, params=params)


def values(reply):
    return [row["values"]["value"] for row in ok(reply)["sample"]]


def spss(tmp_path, columns, labels):
    pyreadstat.write_sav(pd.DataFrame(columns), tmp_path / "x.sav", variable_value_labels=labels)
    return (tmp_path / "x.sav").read_bytes()


def test_a_note_of_several_lines_may_hold_numbers_and_commas(api):
    trial = enrolled(api)
    for note in ("BP readings\n120, 130, 125", "Scores\n3,4,5,4,3\n2,2,1,1,0"):
        export = f'record_id,score,notes,done\n1,12,"{note}",2\n2,13,,2\n'
        assert values(preview(trial, export)) == [12, 13]
    swallowed = 'record_id,score,notes\n1,12,"as before\n2,13,same"\n3,9,\n'
    assert "takes in the rows below" in refused(preview(trial, swallowed), 422)["row 2"]


def test_the_decimal_mark_can_be_named(api):
    trial, export = enrolled(api), "record_id;age;score\n1;61.5;12.250\n"
    assert "or name the mark" in str(refused(preview(trial, export), 422))
    assert values(preview(trial, export, decimal="point")) == [12.25]


def test_a_code_for_a_gap_is_refused_if_labelled_and_noted_if_not(api, tmp_path):
    trial = enrolled(api)
    columns = {"record_id": ["1", "2", "3"], "score": [0, 999, 14]}
    labelled = spss(tmp_path, columns, {"score": {0: "No pain", 999: "In hospital"}})
    assert list(refused(preview(trial, labelled), 422)) == ["row 2, column score"]
    assert values(preview(trial, labelled, missing="999")) == [0, 14]
    (note,) = ok(preview(trial, "record_id,score\n1,12\n2,-999\n3,9\n"))["notes"]
    assert "has -999 in row 3, far from its other values" in note


def test_an_unticked_box_on_an_incomplete_form_is_no_response(api):
    trial = enrolled(api, designs.DEATH)
    no, yes = designs.DEATH["levels"]
    query = {
        "column": [*IDS["column"], "value=ae___1"],
        "level": [f"value=0={no}", f"value=1={yes}"],
    }
    reply = preview(trial, "record_id,ae___1,ae_complete\n1,1,2\n2,0,0\n3,0,2\n", **query)
    assert values(reply) == [yes, no]
    assert "unticked in row 3" in reply.json()["notes"][0]


def chosen(reply):
    return [choice for name, choice in fields_of(reply).items() if name.startswith("code.")]


@pytest.mark.parametrize(
    ("title", "proposed"),
    [("months", ["is month 1", "is month 3"]), ("week", ["", ""]), ("visit", ["", ""])],
)
def test_a_number_is_proposed_as_a_visit_only_in_its_own_units(api, store, title, proposed):
    trial = enrolled(api, {**designs.VISITS, "visits": ["month 1", "month 3"]})
    export = f"record_id,{title},value\n1,1,10\n1,3,30\n"
    path = f"/trials/{trial.id}/sites/north/import-responses"
    fields = {"columns.visit": title}
    reply = Visitor.in_role(store, trial, "site").submit(path, fields, {"file": ("x.csv", export)})
    assert chosen(reply) == proposed


def test_a_files_own_labels_come_before_a_remembered_mapping(api, store, tmp_path):
    trial = api.trial(arms=["active", "placebo"], covariates=[])
    site, path = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north"
    path += "/import-allocations"
    page = site.submit(path, files={"file": ("x.csv", "patient_id,arm\n1,1\n2,2\n")})
    names = [name for name in fields_of(page) if name.startswith("code.")]
    page = site.submit(
        path, fields_of(page) | dict(zip(names, ["is active", "is placebo"], strict=True))
    )
    site.submit(path, fields_of(page))
    assert [each["arm"] for each in trial.allocations()] == ["active", "placebo"]

    columns = {"patient_id": ["3", "4"], "arm": [1, 2]}
    other = spss(tmp_path, columns, {"arm": {1: "Placebo", 2: "Active"}})
    page = site.submit(path, files={"file": ("x.sav", other)})
    site.submit(path, fields_of(page))
    assert [each["arm"] for each in trial.allocations()][2:] == ["placebo", "active"]
