"""The statistician's guide's examples, on a synthetic trial with transferred patients."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import CensoredData, logrank

from tests.support import designs
from tests.support.bundles import tables_of
from tests.support.client import SEED, ok
from tests.support.processes import ROOT

pytestmark = pytest.mark.long
GUIDE = (ROOT / "docs/guides/statistician.md").read_text()
NO_R = "install R and survival (apt-get install r-base-core r-cran-survival) to run the examples"
# By the site and id at allocation: the site and id now. South has an 001 of its own.
MOVED = {("north", "001"): ("south", "N1"), ("north", "020"): ("south", "020")}


@pytest.fixture(scope="module")
def trial(api):
    trial, rng = api.trial(SEED), np.random.default_rng(4)
    trial.outcomes = {}  # In order of allocation
    for site, count in (("north", 21), ("south", 9)):
        for name in (f"{i:03}" for i in range(count)):
            arm = ok(trial.enrol(name, designs.patient(rng), site), 201)["arm"]
            outcome = round(rng.exponential(14 if arm == "A" else 10), 3), int(rng.random() < 0.8)
            trial.outcomes[MOVED.get((site, name), (site, name))] = outcome
    for (site, name), (to, new) in MOVED.items():
        body = {"site": to, "reason": "Moved house"} | ({"patient_id": new} if new != name else {})
        ok(trial.at_site("POST", f"/patients/{name}/transfer", body, site))
    trial.sequences = trial.download("analysis/rerandomized.csv?replicates=99")
    return trial


def run(language, number, folder, after=""):
    script = re.findall(f"```{language}\n(.*?)```", GUIDE, re.DOTALL)[number].rstrip() + after
    if language == "r":
        has_r = shutil.which("Rscript")
        if not has_r or subprocess.run([has_r, "-e", "library(survival)"]).returncode:
            pytest.skip(NO_R)
    (folder / "script").write_text(script + "\n")
    command = ["Rscript" if language == "r" else sys.executable, "script"]
    environment = {**os.environ, "LC_ALL": "C.UTF-8"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def p_value_of_every_patient(trial):
    """By SciPy, with the patients matched by their order and not by any id."""
    header, *rows = (line.split(",") for line in trial.sequences.decode("utf-8-sig").splitlines())
    time, status = np.array(list(trial.outcomes.values())).T
    arms = np.array(rows)[:, header.index("arm") :].T

    def statistic(arm):
        groups = (CensoredData.right_censored(time[arm == a], status[arm == a] == 0) for a in "AB")
        return logrank(*groups).statistic ** 2

    found = np.array([statistic(arm) for arm in arms])
    return np.mean(found >= found[0] - 1e-9)


@pytest.mark.parametrize("language", ["r", "python"])
def test_the_log_rank_example_loses_nobody(trial, tmp_path, language):
    lines = [",".join(map(str, (*who, *what))) for who, what in sorted(trial.outcomes.items())]
    header = "current_site,patient_id,time,status"
    (tmp_path / "TRIAL-rerandomized.csv").write_bytes(trial.sequences)
    (tmp_path / "outcomes.csv").write_text("\n".join([header, *lines, ""]))
    done = run(language, 0, tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(p_value_of_every_patient(trial))

    (tmp_path / "outcomes.csv").write_text("\n".join([header, *lines[1:], ""]))
    assert re.search("nrow.* is not TRUE|have no outcome", run(language, 0, tmp_path).stderr)


def test_the_data_set_has_each_patients_present_site(trial, tmp_path):
    rows = tables_of(trial, tmp_path)["data.csv"]
    assert [(row["current_site"], row["patient_id"]) for row in rows] == list(trial.outcomes)
    shutil.unpack_archive(tmp_path / f"{trial.id}.zip", tmp_path)
    done = run("r", 1, tmp_path, " -> data\ncat(names(data)[1], data$patient_id)")
    assert done.stdout.split() == ["label", *(name for _, name in trial.outcomes)], done.stderr
