"""Exports are imported as they come, through a mapping. The files are synthetic."""

import http.client
import json
from datetime import datetime

import pytest
from click.testing import CliRunner

from app.cli.imports import import_file
from app.formats.tables.limits import LARGEST_FILE
from tests.support import designs, jobs
from tests.support.client import ok, refused
from tests.support.exports import statistical
from tests.support.tables import text, workbook

SITES = [{"id": "north", "time_zone": "Europe/Berlin"}, {"id": "south"}]
PATIENTS = "patient_id,arm,age,stage\n1,A,50,I\n2,B,60,II\n999,A,70,I\n"
WIDE = "rownames,bdi.pre,bdi.2m,bdi.4m\n1,29,2,-999.0\n2,32,NULL,24\n999,20,NaN,7\n"
EVENTS = """\
record_id,redcap_event_name,redcap_data_access_group,years,stg,rx,rand_date,score
11,screening_arm_1,north,"61,5",1,,,
11,baseline_arm_1,north,,,0,2020-03-04,30
11,m1_arm_1,north,,,,,28.5
12,screening_arm_1,north,70,2,,,
11,screening_arm_1,south,44,1,1,,
"""
RECORDS = {
    "column": [
        "patient_id=record_id",
        "arm=rx",
        "age=years",
        "stage=stg",
        "allocated_at=rand_date",
    ],
    "level": ["arm=0=A", "arm=1=B", "stage=1=I", "stage=2=II"],
    "only": "redcap_data_access_group=north",
}


@pytest.fixture(scope="module")
def trial(api):
    trial = api.trial(response=designs.VISITS, sites=SITES)
    ok(trial.upload("allocations", PATIENTS))
    return trial


@pytest.fixture(scope="module")
def single(api):
    trial = api.trial()
    ok(trial.upload("allocations", PATIENTS))
    return trial


def read(trial, content, what="responses", **query):
    found = ok(trial.upload(what, content, preview=True, **query))
    return [(row["patient_id"], *row["values"].values()) for row in found["sample"]]


def errors(trial, content, what="responses", **query):
    return refused(trial.upload(what, content, preview=True, **query), 422)


def test_a_wide_file_has_a_column_for_each_visit(trial):
    column = ["patient_id=rownames", "value.m1=bdi.2m", "value.m2=bdi.4m"]
    assert read(trial, WIDE, column=column, missing=["-999", "999"]) == [
        ("1", "m1", 2),
        ("2", "m2", 24),
        ("999", "m2", 7),
    ]
    found = errors(trial, WIDE.replace("24", "x").replace("\n1,", "\n5,"), column=column)
    assert list(found) == ["row 2, column rownames", "row 3, column bdi.4m"]
    assert read(trial, "patient_id,score_m1,Score.M3\n1,2,3") == [("1", "m1", 2), ("1", "m3", 3)]


def test_a_long_file_has_a_row_for_each_event(trial):
    content = "site,id,week,twstrs\nnorth,1,0,32\nnorth,1,2,30\nsouth,1,2,9\nnorth,2,4.0,24\n"
    query = {
        "column": ["patient_id=id", "visit=week", "value=twstrs"],
        "level": ["visit=2=m1", "visit=4=m2"],
    }
    assert list(errors(trial, content, **query)) == [
        "row 2, column week",
        "row 4, column site",
        "row 4, column twstrs",
    ]
    query |= {"skip": "week=0", "only": "site=north"}
    assert read(trial, content, **query) == [("1", "m1", 30), ("2", "m2", 24)]
    found = ok(trial.upload("responses", content, preview=True, **query))
    assert (found["left_out"], found["notes"][1]) == (2, "Left out 1 row in which week is '0'.")
    assert "must be 'north'" in str(errors(trial, content, **query | {"only": "site=south"}))
    assert "no row has 'nort'" in errors(trial, content, **query | {"only": "site=nort"})["only"]


def test_a_named_site_column_is_checked_whatever_its_title(single):
    content = "patient_id,unit,value\n1,south,4\n"
    assert "must be 'north'" in errors(single, content, column="site=unit")["row 2, column unit"]
    coded = {"column": "site=unit", "level": ["site=7=north", "site=8=south"]}
    assert read(single, content.replace("south", "7"), **coded) == [("1", 4)]
    assert list(errors(single, content.replace("south", "8"), **coded)) == ["row 2, column unit"]


def test_a_patients_events_make_one_allocation(api):
    trial = api.trial(response=designs.VISITS, sites=SITES)
    assert "is missing" in errors(trial, EVENTS, "allocations", **RECORDS)["row 5, column rx"]
    changed = EVENTS.replace("m1_arm_1,north,", "m1_arm_1,north,62")
    found = errors(trial, changed, "allocations", **RECORDS, skip="rx=")
    assert "differs from row 2" in found["row 4, column years"]
    assert ok(trial.upload("allocations", EVENTS, **RECORDS, skip="rx="))["imported"] == 1
    query = {"column": ["patient_id=record_id", "visit=redcap_event_name"], "only": RECORDS["only"]}
    query |= {"level": "visit=m1_arm_1=m1", "skip": "redcap_event_name=baseline_arm_1"}
    ok(trial.upload("responses", EVENTS, **query))
    (made,) = trial.allocations()
    assert (made["arm"], made["covariates"]) == ("A", {"age": 61.5, "stage": "I"})
    assert made["responses"] == [{"visit": "m1", "value": 28.5}]
    assert trial.verdict()["holds"]


def test_one_response_taken_from_several_events_draws_a_note(single):
    content = "patient_id,redcap_event_name,score\n1,baseline_arm_1,3\n2,final_arm_1,4\n"
    note, unused = ok(single.upload("responses", content, preview=True))["notes"]
    assert "differ in redcap_event_name" in note
    assert unused == "This column was not used: 'redcap_event_name'."


def test_codes_become_the_levels_of_a_yes_no_response(api):
    death = {"name": "death", "type": "binary", "levels": ["alive", "dead"], "better": "lower"}
    trial = api.trial(response=death)
    ok(trial.upload("allocations", PATIENTS))
    level, expected = ["value=0=alive", "value=1=dead"], [("1", "alive"), ("2", "dead")]
    assert read(trial, "patient_id,death\n1,0\n2,1.0\n999,", level=level) == expected
    assert "must be one of" in str(errors(trial, "patient_id,death\n1,2", level=level))
    labels = {"died": {0: "Alive", 1: "Dead"}}
    spss = statistical("sav", {"id": [1, 2], "died": [0, 1]}, variable_value_labels=labels)
    assert read(trial, spss, column=["patient_id=id", "value=died"]) == expected


LONG_TITLE = "How bad, on a scale = 0 to 10, " + "was the pain " * 60 + "today?"


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("patient_id,score\n1,4", []),
        ("patient_id,score,value\n1,9,4", []),
        ("patient_id,score\n1,４．０\nTotal,4\nMean,4", []),
        ("patient_id,score,value\n1,4,9", ["value=score"]),
        (text([["patient_id", LONG_TITLE + "?", LONG_TITLE], [1, 9, 4]]), [f"value={LONG_TITLE}"]),
        ('"",Weight,Weight\n1,9,4', ["patient_id=#1", "value=#3"]),
        ('patient_id,\ufeff"value"\n\ufeff1,\ufeff4', []),
        ("patient_id;value;note\n1;4;„Schmerz im Fuß“ – süß…“".encode("cp1252"), []),
        ("Participant Id;score\n1;4\n2;##USER_MISSING_99##", ["patient_id=Participant Id"]),
    ],
    ids=range(9),
)
def test_ordinary_files_are_read(single, content, column):
    assert read(single, content, column=column) == [("1", 4)]


@pytest.mark.parametrize(
    ("query", "field", "words"),
    [
        ({"column": "value"}, "column", "must look like NAME=HEADER"),
        ({"column": ["value=a", "value=b"]}, "column", "two columns"),
        ({"column": "value.m9=a"}, "columns", "is not one of patient_id, value, visit, value.m1"),
        ({"column": ["value.m1=a", "value.m2=a"]}, "columns", "both value.m1 and value.m2"),
        ({"column": ["value.m1=a", "value=b"]}, "columns", "not both"),
        ({"column": "value.m1=c"}, "row 1, column c", "is missing from the header"),
        ({"level": "visit=1=m9"}, "levels.visit", "must be one of 'm1'"),
        ({"level": ["visit=1=m1", "visit=1.0=m2"]}, "levels.visit", "two meanings"),
        ({"level": "value=1=2"}, "levels.value", "has no levels"),
        ({"column": "value.m1=a", "skip": "c=1"}, "skip", "'c' is missing from the header"),
    ],
)
def test_a_wrong_mapping_is_explained(trial, query, field, words):
    assert words in errors(trial, "patient_id,a,b\n1,2,3", **query)[field]


def test_a_sheet_may_be_named(single):
    content = workbook([["patient_id", "value"], [1, 3]], [["patient_id", "value"], [1, 4]])
    assert "name the sheet" in errors(single, content)["file"]
    assert read(single, content, sheet="Sheet1") == [("1", 4)]


def test_a_time_with_no_zone_is_the_sites(trial):
    def times(*cells, site="north", **query):
        rows = [[f"T{i}", "A", 50, "I", cell] for i, cell in enumerate(cells)]
        content = workbook([["patient_id", "arm", "age", "stage", "allocated_at"], *rows])
        return trial.upload("allocations", content, site=site, preview=True, **query)

    def first(reply):
        return ok(reply)["sample"][0]["values"]["allocated_at"]

    clock = datetime.fromisoformat("2020-06-04T09:30")
    assert first(times(clock)) == "2020-06-04T07:30:00+00:00"
    assert "name the time_zone" in str(refused(times(clock, site="south"), 422))
    assert first(times(clock, site="south", time_zone="Asia/Tokyo")) == "2020-06-04T00:30:00+00:00"
    assert first(times("04/03/2020", "15/03/2020")).startswith("2020-03-04")
    assert first(times("04/03/2020", date_order="mdy")).startswith("2020-04-03")


def test_the_command_previews_saves_and_explains(api, tmp_path):
    trial = api.trial()
    ok(trial.upload("allocations", PATIENTS))
    (tmp_path / "export.csv").write_text(WIDE)

    def run(*options):
        arguments = ["responses", trial.id, "north", str(tmp_path / "export.csv"), *options]
        environment = {"EQUIPOISE_URL": api.address, "EQUIPOISE_TOKEN": trial.token("site")}
        return CliRunner().invoke(import_file, arguments, env=environment)

    assert "column patient_id: is missing from the header" in run().stderr
    mapping = ["--column=patient_id=rownames", "--column=value=bdi.4m", "--missing=-999"]
    assert "Row 3, 2: value 24" in run(*mapping, "--preview").stdout
    assert json.loads(run(*mapping, "--json").stdout)["imported"] == 2
    assert "0 new, now saved. 2 already on record" in run(*mapping).stdout


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_client_that_sends_all_before_it_reads_gets_the_413(api, trial, is_chunked):
    connection = http.client.HTTPConnection(api.address.removeprefix("http://"))
    headers = {"Authorization": f"Bearer {trial.token('site')}", "Connection": "close"}
    body = iter([bytes(LARGEST_FILE)] * 3) if is_chunked else bytes(LARGEST_FILE + 1)
    connection.request("POST", f"{trial.path}/sites/north/responses/import", body, headers)
    assert connection.getresponse().status == 413
    connection.close()


def test_a_pilot_just_over_the_limit_gets_the_413(trial):
    refused(jobs.start_study(trial, bytes(LARGEST_FILE + 1)), 413)


@pytest.mark.long
def test_a_labelled_site_is_known_by_its_label_or_else_its_code(api):
    trial = api.trial(
        sites=[{"id": "centre-1", "name": "Leeds"}, {"id": "centre-2", "name": "York"}]
    )
    ok(trial.upload("allocations", PATIENTS))

    def spss(code, label):
        columns = {"patient_id": [1], "site": [code], "value": [4]}
        return statistical("sav", columns, variable_value_labels={"site": {code: label}})

    assert read(trial, spss(2, "Leeds")) == [("1", 4)]
    for content in (spss(1, "York"), spss(2, "The Infirmary")):
        for column in ([], ["site=site"]):
            assert "must be 'centre-1'" in str(errors(trial, content, column=column))


def test_a_kit_list_has_its_dates_read_and_its_encoding_doubted(api):
    trial = api.trial(kits=True)
    content = "code,arm,expires\nМСК-1,A,30JUN2030\n".encode("cp1251")

    def upload(**query):
        return trial.call("supplier", "POST", "/kits/import", content=content, params=query)

    assert "may be garbled" in refused(upload(), 422)["row 2, column code"]
    ok(upload(encoding="cp1251"))
    assert trial.kits()["МСК-1"]["expires"] == "2030-06-30"
