"""The allocation import's column `stage`. The files are synthetic."""

import csv
import io

import pytest

from app.audit.verification import verify_bundle
from tests.support import designs
from tests.support.client import SEED, ok, refused
from tests.support.histories import unpack
from tests.support.pages import Visitor, fields_of, text

HEADER = "patient_id,arm,age,stage\n"
ROWS = HEADER + "E1,A,50,Part 1\nE2,B,60,part  1\nE3,A,70,2.0\nE4,B,40,2\n"
TUMOUR = {**designs.STAGE, "name": "tumour"}


def stages(trial):
    return [event["data"].get("stage") for event in trial.events("patient_allocated")]


@pytest.fixture
def trial(api):
    return api.trial(SEED, covariates=[designs.AGE])


def test_the_stage_is_recorded_in_one_spelling_and_is_in_the_bundle(trial, tmp_path):
    summary = ok(trial.upload("allocations", ROWS))
    assert summary["sample"][0]["values"] == {"age": 50, "arm": "A", "stage": "Part 1"}
    assert "were open: '2' and 'Part 1'" in summary["notes"][0]
    ok(trial.upload("allocations", HEADER + "S1,A,50,PART 1\n", site="south"))
    ok(trial.enrol("P1", {"age": 50}), 201)
    assert stages(trial) == ["Part 1", "Part 1", "2", "2", "Part 1", None]
    assert trial.verdict()["holds"]
    assert not any("stage" in event["data"] for event in trial.everything("/events", "monitor"))

    (tmp_path / "audit.zip").write_bytes(bundle := trial.download("audit.zip"))
    assert verify_bundle(tmp_path / "audit.zip").holds
    table = csv.DictReader(io.StringIO(unpack(bundle)["data.csv"].decode("utf-8-sig")))
    assert [row["imported_stage"] or None for row in table] == stages(trial)


def test_the_stage_changes_no_allocation(api, trial):
    plain = api.trial(SEED, covariates=[designs.AGE])
    ok(trial.upload("allocations", ROWS))
    assert ok(plain.upload("allocations", ROWS, column="stage="))["unused_columns"] == ["stage"]
    for each in (trial, plain):
        ok(each.enrol("P1", {"age": 81}), 201)
    assert trial.allocations()[-1]["probabilities"] == plain.allocations()[-1]["probabilities"]
    assert b"imported_stage" not in plain.download("audit.csv")


def test_a_covariate_keeps_its_column(api):
    named, mapped = api.trial(), api.trial(covariates=[designs.AGE, TUMOUR])
    assert ok(named.upload("allocations", HEADER + "E1,A,50,II\n"))["notes"] == []
    ok(named.upload("allocations", "patient_id,arm,age,stage,Imported stage\nE2,A,50,I,3\n"))
    assert stages(named) == [None, "3"]
    assert [each["covariates"]["stage"] for each in named.allocations()] == ["II", "I"]
    ok(mapped.upload("allocations", HEADER + "E1,A,50,II\n", column="tumour=stage"))
    assert stages(mapped) == [None]


def test_a_doubtful_stage_is_refused(trial):
    rows = HEADER + f"E1,A,50,1\nE2,B,60,\nE1,A,50,2\nE3,A,50,{'x' * 101}\n"
    found = refused(trial.upload("allocations", rows), 422)
    assert list(found) == [f"row {n}, column stage" for n in (3, 4, 5)]
    assert found["row 4, column stage"] == "differs from row 2, the same patient"
    many = HEADER + "".join(f"E{n},A,50,{n}\n" for n in range(101))
    assert list(refused(trial.upload("allocations", many), 422)) == ["row 102, column stage"]
    assert trial.allocations() == []


def test_an_earlier_import_stands(trial):
    ok(trial.upload("allocations", HEADER + "E1,A,50,\n"))
    summary = ok(trial.upload("allocations", ROWS))
    assert (summary["imported"], summary["unchanged"]) == (3, 1)
    assert "without a stage were not given one" in summary["notes"][-1]
    assert ok(trial.upload("allocations", "patient_id,arm,age\nE3,A,70\n"))["unchanged"] == 1
    assert refused(trial.upload("allocations", HEADER + "E3,A,70,3\n"), 422) == {
        "row 2, column stage": "differs from the earlier import, which stands"
    }


def test_the_console_proposes_only_a_column_of_that_title(trial, store):
    site = Visitor.in_role(store, trial, "site")
    path = f"/trials/{trial.id}/sites/north/import-allocations"
    other = site.submit(path, files={"file": ("a.csv", ROWS.replace("stage", "tumour_stage"))})
    assert fields_of(other)["columns.stage"] == ""
    preview = site.submit(path, files={"file": ("a.csv", ROWS)})
    assert "4 new, now saved" in text(site.submit(path, fields_of(preview)))
    assert stages(trial) == ["Part 1", "Part 1", "2", "2"]
