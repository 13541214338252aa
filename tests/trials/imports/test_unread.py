"""An import says what it did not read, by API, command and console. The files are synthetic."""

from datetime import date

import pytest
from click.testing import CliRunner

from app.cli.imports import import_file
from app.formats.tables.survey import propose_columns, survey
from app.trials.imports.rows import PATIENT
from tests.support.client import ok, refused
from tests.support.pages import Visitor, fields_of, text
from tests.support.tables import workbook

RESPONSE = {"name": "score", "better": "lower", "visits": ["w4", "w12", "m12"]}
RESPONSE["correlation"] = {"type": "ar1", "rho": 0.5}
MISNAMED = "patient_id,score_w4,score_wk12\n1,5,6\n"


@pytest.fixture(scope="module")
def trial(api):
    trial = api.trial(response=RESPONSE)
    ok(trial.upload("allocations", "patient_id,arm,age,stage\n1,A,50,I\n2,B,60,I\n3,A,70,I"))
    return trial


def test_a_misnamed_visit_is_named(trial):
    found = ok(trial.upload("responses", MISNAMED, preview=True))
    assert (found["imported"], found["unused_columns"]) == (1, ["score_wk12"])
    assert found["notes"][0].endswith("name it as the column of value.w12.")


def test_the_command_names_what_was_not_used(api, trial, tmp_path):
    (path := tmp_path / "scores.csv").write_text(MISNAMED)
    arguments = ["responses", trial.id, "north", str(path), "--preview"]
    arguments += [f"--url={api.address}", f"--token={trial.token('site', 'north')}"]
    said = CliRunner().invoke(import_file, arguments).stdout
    assert "Note: This column was not used: 'score_wk12'." in said


def test_the_console_proposes_the_visit_and_names_the_rest(trial, store):
    files = {"file": ("scores.csv", "patient_id,score_w4,score_wk12,<b>by</b>\n1,5,6,AB\n")}
    path = f"/trials/{trial.id}/sites/north/import-responses"
    reply = Visitor.in_role(store, trial, "site").submit(path, files=files)
    proposed = [fields_of(reply)[f"columns.value.{visit}"] for visit in RESPONSE["visits"]]
    assert proposed == ["score_w4", "score_wk12", ""]
    assert "This column was not used: '<b>by</b>'." in text(reply)


def test_a_date_under_another_title_is_named(trial):
    content = "patient_id,arm,age,stage,site,Randomised on,,\n4,A,50,I,north,2020-03-04,x,"
    found = ok(trial.upload("allocations", content, preview=True))
    assert found["unused_columns"] == ["Randomised on", "#7"]


def test_dates_that_a_spreadsheet_may_have_swapped_are_refused(trial):
    rows = [["patient_id", "arm", "age", "stage", "allocated_at"]]
    rows += [["4", "A", 50, "I", date(2020, 4, 3)], ["5", "A", 50, "I", "15/03/2020"]]
    found = refused(trial.upload("allocations", workbook(rows), date_order="dmy"), 422)
    assert "may have swapped days and months" in found["row 2, column allocated_at"]


@pytest.mark.parametrize("code", range(-99, -94))
@pytest.mark.parametrize("others", ["", "2,12\n3,30", "2,-30\n3,40"])
def test_castors_codes_for_a_gap_draw_a_note(trial, code, others):
    found = ok(trial.upload("responses", f"patient_id,score_w4\n1,{code}\n{others}", preview=True))
    assert f"has {code} in row 2" in found["notes"][0]


@pytest.mark.parametrize(
    ("content", "title"),
    [
        ("STUDYID,USUBJID,SUBJID\nX,X-1,1\nX,X-2,2", "SUBJID"),
        ("STUDYID,DOMAIN,USUBJID\nX,DM,X-1", "USUBJID"),
        ("STUDYID,USUBJID\nX,X-1\nX,X-2\nY,Y-1", "USUBJID"),
        ("STUDYID,initials\nX,AB\nX,CD", None),
        ("study_id,patient_name\n1,AB\n1,\n2,CD", "study_id"),
        ("study_id,score\n1,5", "study_id"),
    ],
)
def test_a_studys_id_is_the_patients_only_if_its_values_say_so(content, title):
    found = survey(content.encode(), ["patient_id"], None, None)
    column = propose_columns(found, [PATIENT], {})["patient_id"]
    assert (column and column.title) == title
