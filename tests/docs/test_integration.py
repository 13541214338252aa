"""The site guide's examples, through a proxy that loses the answer to each first enrolment."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from app.trials.lifecycle.examples import PARKINSON
from tests.support.client import ok
from tests.support.processes import ROOT

GUIDE = (ROOT / "docs/guides/site-programmer.md").read_text()
NO_R = "install R and httr (apt-get install r-base-core r-cran-httr) to run the example in R"


@pytest.fixture
def lossy(api):
    trial = api.trial(**{name: value for name, value in PARKINSON.items() if name != "id"})
    trial.statuses, trial.hangs_up = [], False

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            path = self.path.replace("parkinson", trial.id)
            token = self.headers["Authorization"].removeprefix("Bearer ")
            reply = api.call(self.command, path, token, content=body)
            if path.endswith("/patients"):
                trial.statuses.append(reply.status_code)
                if reply.status_code == 201:
                    if not trial.hangs_up:
                        self.rfile.read()  # Until the client gives up.
                    return
            self.send_response(reply.status_code)
            self.send_header("Content-Type", reply.headers["Content-Type"])
            self.send_header("Content-Length", str(len(reply.content)))
            self.end_headers()
            self.wfile.write(reply.content)

        do_GET = do_POST = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever).start()
        token, url = trial.token("site", "centre-2"), f"http://127.0.0.1:{proxy.server_port}"
        trial.env = {**os.environ, "URL": url, "TOKEN": token, "TIMEOUT": "2", "no_proxy": "*"}
        yield trial
        proxy.shutdown()


def run(trial, *command):
    return subprocess.run(
        command, env=trial.env, cwd=ROOT / "examples", capture_output=True, text=True
    )


def example(language):
    return re.search(f"```{language}\n(.*?)```", GUIDE, re.DOTALL)[1]


@pytest.mark.skipif(not shutil.which("curl"), reason="install curl to run the guide's examples")
@pytest.mark.parametrize("hangs_up", [True, pytest.param(False, marks=pytest.mark.long)])
def test_curl(lossy, hangs_up):
    lossy.hangs_up = hangs_up
    result = run(lossy, "bash", "-eu", "-c", example("bash"))
    outline, checked, allocated, response, corrected = map(json.loads, result.stdout.splitlines())
    (item,) = lossy.allocations()
    assert lossy.statuses == [201, 200]
    assert (outline["protocol"]["covariates"][0]["max"], checked["already_enrolled"]) == (63, False)
    assert (allocated["arm"], response["value"]) == (item["arm"], 31.25)
    assert corrected["current_covariates"]["bdi"] == 21


def test_python(lossy):
    result = run(lossy, sys.executable, "-B", "-c", example("python"))
    (item,) = lossy.allocations()
    assert lossy.statuses == [201, 200, 422]
    assert result.stdout.split() == [item["arm"], item["receipt"], "covariates.bdi"]
    assert item["responses"] == [{"visit": None, "value": 31.25}]


@pytest.mark.long
def test_the_command_line_example(lossy):
    lossy.hangs_up, lossy.env["EQUIPOISE_SITE_TOKEN"] = True, lossy.env["TOKEN"]
    url = lossy.env["URL"] + "/v1/trials/parkinson/sites/centre-2/patients"
    made, refused = (
        run(lossy, sys.executable, "enrol.py", url, f"P{bdi}", f'{{"bdi": {bdi}, "hoehn_yahr": 2}}')
        for bdi in (9, 99)
    )
    assert (made.returncode, refused.returncode, lossy.statuses) == (0, 1, [201, 200, 422])
    assert json.loads(made.stdout) == ok(lossy.enrol("P9", {"bdi": 9, "hoehn_yahr": 2}, "centre-2"))
    assert "covariates.bdi" in refused.stderr


@pytest.mark.skipif(not shutil.which("Rscript"), reason=NO_R)
def test_r(lossy):
    for i in range(2):
        ok(lossy.enrol(f"P{i}", {"bdi": 8, "hoehn_yahr": 2}, "centre-1"), 201)
    lossy.hangs_up, lossy.env["STATISTICIAN_TOKEN"] = True, lossy.token("statistician")
    further = """
        paged <- equipoise_list(paste0(trial, "/allocations"), Sys.getenv("STATISTICIAN_TOKEN"), 2)
        patient$covariates$bdi <- 9
        refusal <- tryCatch(
          equipoise_call(patients, Sys.getenv("TOKEN"), patient), equipoise_refused = identity
        )
        cat(paged$patient_id, refusal$code, refusal$errors$field)
    """
    needs = 'if (!requireNamespace("httr", quietly = TRUE)) quit(status = 77)\n'
    result = run(lossy, "Rscript", "-e", needs + example("r") + further)
    if result.returncode == 77:
        pytest.skip(NO_R)
    assert result.returncode == 0, result.stderr
    first, *_, last = result.stdout.splitlines()
    item = lossy.allocations()[-1]
    assert lossy.statuses == [201, 200, 409]
    assert (first.split(), item["covariates"]["hoehn_yahr"]) == (
        [item["arm"], item["receipt"]],
        2.123456,
    )
    assert last == "P0 P1 01/026 patient-differs covariates.bdi"
