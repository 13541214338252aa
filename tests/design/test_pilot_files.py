"""What in a pilot is not one patient's data is left out or noted, wherever a pilot is taken."""

import json

import pytest
from click.testing import CliRunner

from app.cli.simulation import design, simulate
from app.design import plan
from app.design.pilot import Pilot, read_pilot
from app.design.settings import DesignSettings
from app.protocol.fields import InvalidInput, parse
from app.protocol.protocol import Protocol
from tests.support import client, designs, jobs, pages
from tests.support.tables import workbook

PROTOCOL = client.protocol(sites=[{"id": "north", "capacity": 12}], covariates=[designs.AGE])
PATIENTS = "id,age,score\n1,50,2\n2,61,4\n3,70,5\n4,59,9\n"
CYRILLIC = "id,лет,score,вес\n1,50,2,кг\n2,61,4,\n3,70,-999,\nИтого,,,\n".encode("cp1251")


def prepare(content):
    protocol, settings = Protocol(**PROTOCOL), parse(DesignSettings, {})
    return plan.prepare(protocol, read_pilot(content.encode(), protocol, settings), settings)


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (PATIENTS + "Total,240,20", "row 6"),
        (PATIENTS + "Mean,60,5\nSD,8.2,2.9\nAges are in years,,", "rows 6, 7, 8"),
        (PATIENTS + ",60,5", "row 6"),
        (PATIENTS.replace("3,70", "Subtotal,111,6\n3,70"), "row 4"),
        (PATIENTS.replace("id", "initials") + "Grand total:,240,20", "row 6"),
        ("age,score\n50,2\n61,4\n70,5\n59,9\n240,20", "row 6"),
    ],
)
def test_a_summary_row_is_not_a_patient(content, rows):
    planned = prepare(content)
    assert planned.pilot.values == {"age": [50, 61, 70, 59]}
    assert f"Left out of the pilot as a summary or a footnote: {rows}." in planned.notes


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1,50,3\n2,61,3", "repeats a patient's id in rows 6, 7, so its 6 rows are of 4 patients"),
        ("5,55,−999", "column score has -999 in row 6"),
        ("5,55,-9\n6,55,-9", "column score has -9 in rows 6, 7"),
        ("5,55,99", "column score has 99 in row 6"),
    ],
)
def test_repeated_ids_and_codes_draw_a_note(rows, words):
    assert words in " ".join(prepare(PATIENTS + rows).notes)


@pytest.mark.parametrize(
    "content",
    [
        "surgery,age,score\nTotal,50,-3\nPartial,88,-1\nPartial,70,4\nTotal,77,2",
        "site,id,age,score\na,1,50,1\na,SD,70,3\nb,1,60,2\nb,2,60,2",
    ],
)
def test_an_ordinary_pilot_is_whole_and_only_its_unused_column_is_noted(content):
    planned = prepare(content)
    unused = content.partition(",")[0]
    assert (planned.pilot.rows, planned.notes) == (4, [f"This column was not used: '{unused}'."])


def test_cdiscs_study_is_not_taken_for_the_patient():
    planned = prepare("STUDYID,USUBJID,age,score\nX1,X1-1,50,2\nX1,X1-2,61,4\nX1,X1-3,70,5")
    assert planned.notes == ["This column was not used: 'STUDYID'."]


def test_a_level_is_never_taken_for_a_summary():
    knee = {"name": "knee", "type": "categorical", "levels": ["partial", "total"]}
    protocol = Protocol(**{**PROTOCOL, "covariates": [knee]})
    pilot = read_pilot(b"knee\npartial\npartial\ntotal", protocol, parse(DesignSettings, {}))
    assert (pilot.rows, pilot.notes) == (3, [])


def test_a_pilot_that_was_queued_without_notes_is_read():
    pilot = prepare(PATIENTS).pilot
    assert Pilot.model_validate_json(pilot.model_dump_json(exclude={"notes"})) == pilot


def test_the_commands_take_the_encoding_and_give_the_notes(tmp_path):
    population = {"type": "pilot", "file": "pilot.csv", "columns": {"age": "лет"}}
    study = {"protocol": "protocol.json", "population": population, "patients": 12}
    (tmp_path / "pilot.csv").write_bytes(CYRILLIC)
    for name, document in (("protocol", PROTOCOL), ("study", study)):
        (tmp_path / f"{name}.json").write_text(json.dumps(document))
    for command, arguments in (
        (simulate, [f"{tmp_path}/study.json"]),
        (design, [f"{tmp_path}/protocol.json", f"{tmp_path}/pilot.csv", "--column=age=лет"]),
    ):
        arguments += ["--replicates=10", "--jobs=1", "--json"]
        assert "encoding" in CliRunner().invoke(command, arguments).stderr
        done = CliRunner().invoke(command, [*arguments, "--encoding=cp1251"])
        assert "footnote: row 5." in json.loads(done.stdout)["notes"][0]
        assert "'вес'." in " ".join(json.loads(done.stdout)["notes"])


def test_the_api_and_the_console_take_the_encoding(api, store):
    trial, files = api.draft(covariates=[designs.AGE]), {"pilot": ("pilot.csv", CYRILLIC)}
    settings = {"settings": json.dumps({"columns": {"age": "лет"}})}

    def start(**params):
        path = "/design-studies"
        return trial.call("statistician", "POST", path, files=files, data=settings, params=params)

    assert "encoding" in str(client.refused(start(), 422))
    client.ok(start(encoding="cp1251"), 202)
    fields = {"columns.age": "лет", "encoding": "windows-1251"}
    visitor = pages.Visitor.in_role(store, trial, "statistician")
    assert (
        "queued" in pages.text(visitor.submit(f"/trials/{trial.id}/design", fields, files)).lower()
    )
    jobs.cancel_all(store)


def test_the_api_and_the_console_name_a_pilots_unused_columns(api, store):
    trial = api.draft(covariates=[designs.AGE], sites=PROTOCOL["sites"])
    content = "id,Age (years),score,bmi\n1,50,2,31\n2,61,4,\n3,70,5,24"
    files, note = {"pilot": ("pilot.csv", content)}, "This column was not used: 'bmi'."
    visitor = pages.Visitor.in_role(store, trial, "statistician")
    assert note in pages.text(visitor.submit(f"/trials/{trial.id}/design", files=files))
    job = jobs.finished_study(store, trial, content, columns={"age": "Age (years)"}, replicates=10)
    study = client.ok(trial.call("statistician", "GET", f"/design-studies/{job}"))
    assert note in study["result"]["notes"]


LONG = """\
site,id,week,years,sex,score
1,1,2,50,0,30
1,1,0,50,0,32
1,1,16,,,21
2,1,0,99,1,60
2,1,2,99,1,55
"""
SEX = {"name": "sex", "type": "categorical", "levels": ["f", "m"]}
BY_VISIT = {
    "columns": {"patient_id": "id", "visit": "week", "age": "years", "value": "score"},
    "levels": {"sex": {0: "m", 1: "f"}, "visit": {0: "baseline", 16: "response"}},
    "missing": [99],
}


@pytest.mark.parametrize(("place", "title"), [(0, "site"), (2, "week")])
def test_a_long_pilots_unreadable_site_or_visit_does_not_pass_for_none(place, title):
    rows = [line.split(",") for line in LONG.splitlines()]
    rows[3][place] = "#REF!"
    protocol = Protocol(**{**PROTOCOL, "covariates": [designs.AGE, SEX]})
    with pytest.raises(InvalidInput, match=f"row 4, column {title}: is the spreadsheet error"):
        read_pilot(workbook(rows), protocol, parse(DesignSettings, BY_VISIT))


def test_a_long_pilot_gives_each_patients_baseline_and_response():
    covariates = [designs.AGE, SEX, {"name": "score", "type": "continuous"}]
    protocol = Protocol(**{**PROTOCOL, "covariates": covariates})
    pilot = read_pilot(LONG.encode(), protocol, parse(DesignSettings, BY_VISIT))
    assert pilot.values == {"age": [50, None], "sex": ["m", "f"], "score": [32, 60]}
    assert pilot.responses == [21, None]
    assert pilot.notes == ["In column years, 2 cells held a code for missing."]
    unmarked = parse(DesignSettings, BY_VISIT | {"levels": {"sex": BY_VISIT["levels"]["sex"]}})
    with pytest.raises(InvalidInput, match=r"row 3, column score: differs from row 2.*'baseline'"):
        read_pilot(LONG.encode(), protocol, unmarked)


def test_the_commands_and_the_api_take_a_mapping(api, store, tmp_path):
    document = {**PROTOCOL, "covariates": [SEX]}
    mapping = {"levels": {"sex": {0: "m", 1: "f"}}, "only": {"week": 0}}
    study = {"protocol": document, "population": {"type": "pilot", "file": "p.csv", **mapping}}
    (tmp_path / "p.csv").write_text(LONG)
    (tmp_path / "protocol.json").write_text(json.dumps(document))
    (tmp_path / "study.json").write_text(json.dumps(study | {"patients": 12}))
    query = {"level": ["sex=0=m", "sex=1=f"], "only": ["week=0"]}
    options = [f"--{name}={value}" for name, values in query.items() for value in values]
    for command, arguments in (
        (simulate, [f"{tmp_path}/study.json"]),
        (design, [f"{tmp_path}/protocol.json", f"{tmp_path}/p.csv", *options]),
    ):
        done = CliRunner().invoke(command, [*arguments, "--replicates=10", "--jobs=1", "--json"])
        assert "Left out 3 rows in which week is not '0'." in json.loads(done.stdout)["notes"]
    trial, files = api.draft(covariates=[SEX]), {"pilot": ("p.csv", LONG)}
    client.ok(trial.call("statistician", "POST", "/design-studies", files=files, params=query), 202)
    jobs.cancel_all(store)
