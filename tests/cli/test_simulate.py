import json

import psutil
import pytest
from click.testing import CliRunner

from app.cli.main import main
from tests.support.processes import is_gone, wait_for

STUDY = """
{"arms": ["A", "B"], "covariates": [{"name": "x", "type": "continuous"}],
 "population": {"type": "normal"}, "rules": {"A": {"coin": {"type": "atkinson"}}},
 "patients": 184, "checkpoints": [108, 184], "replicates": 20000, "seed": 1}
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.json").write_text(STUDY)
    return tmp_path / "study.json"


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_json_alone_goes_to_standard_output_whatever_the_jobs(installation, study):
    two = installation.run("simulate", study, "--json", "--jobs", 2)
    assert two.returncode == 0
    assert "20,000 of 20,000 trials" in two.stderr
    assert two.stdout == invoke("simulate", study, "--json", "--jobs", 1).stdout
    first, second = json.loads(two.stdout)["results"]
    assert (first["rule"], first["n"], second["n"]) == ("A", 108, 184)
    assert first["loss"] == {
        "mean": pytest.approx(0.41, abs=0.02),
        "se": pytest.approx(0.003, abs=0.001),
    }
    assert first["bias"]["mean"] == pytest.approx(0.094, abs=0.005)
    assert not installation.data_dir.exists()


def test_it_prints_a_table_and_writes_files(study):
    files = [study.with_name(f"out.{kind}") for kind in ("json", "csv", "svg")]
    outputs = [f"--output={file}" for file in files]
    done = invoke("simulate", study, "--replicates=20", "--seed=5", "--quiet", *outputs)
    assert (done.exit_code, done.stderr) == (0, "")
    assert done.stdout.startswith("20 trials for each rule, seed 5.")
    assert len(json.loads(files[0].read_text())["course"]) >= 100
    assert files[1].read_text("utf-8-sig").startswith("rule,n,measure,arm,value,se")
    assert "Mean loss (patients)" in files[2].read_text()


def test_mistakes_are_explained_before_anything_runs(study):
    for option, words in [
        ("--replicates=0", "replicates: must be greater"),
        (f"--output={study}", "would overwrite the study"),
        (f"--output={study.parent}/no/out.csv", "cannot be written"),
    ]:
        done = invoke("simulate", study, option)
        assert (done.exit_code, done.stdout) == (1, "")
        assert words in done.stderr
        assert "Simulated" not in done.stderr
    assert study.read_text() == STUDY


@pytest.mark.parametrize("victim", ["worker", "parent"])
def test_killing_one_process_leaves_no_other(installation, study, victim):
    running = installation.start("simulate", study, "--jobs=2", "--replicates=2000000")
    wait_for(lambda: len(running.family()) == 2, "two workers")
    family = [psutil.Process(running.process.pid), *running.family()]
    family[victim == "worker"].kill()
    wait_for(lambda: all(map(is_gone, family)), "every process to end")
    if victim == "worker":
        assert "a worker process was killed" in running.output


def test_reproduce_fails_if_a_figure_is_outside_its_tolerance():
    done = invoke("reproduce", "--paper=ranked-targets", "--replicates=3", "--jobs=1", "--json")
    figures = json.loads(done.stdout)["figures"]
    assert (done.exit_code, len(figures)) == (1, 29)
    assert {"published", "ours", "verdict"} <= set(figures[0])
