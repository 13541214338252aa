"""Each way of installing the committed code serves a trial. These download the dependencies."""

import re
import subprocess
import sys

import pytest

from tests.support.client import ok, pdf_text
from tests.support.pages import Visitor, text
from tests.support.processes import ROOT, is_gone

pytestmark = pytest.mark.long


def run(*command, cwd):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_serves_a_trial_and_the_demo(
    installation, tmp_path, rng, source
):
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pip, wanted = tmp_path / "venv/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--quiet", "--no-deps", ROOT, cwd=tmp_path)
        (wanted,) = tmp_path.glob("equipoise-*.whl")
    run(pip, "install", "--quiet", "--constraint", ROOT / "constraints.txt", wanted, cwd=tmp_path)

    installation.program = str(tmp_path / "venv/bin/equipoise")
    api = installation.api(installation.serve())
    trial = api.trial()
    trial.enrol_many(rng, 12)
    ok(trial.respond("P0", 3), 201)
    assert trial.report()["overall"]["n"] == 12
    assert api.call("GET", "/docs").status_code == 200
    for name in ("guides/site-staff", "images/overview.png", "examples/parkinson.json"):
        assert api.call("GET", f"/manual/{name}").status_code == 200

    demo = installation.start("demo", "--port", 0)
    visitor = Visitor(demo.expect(r"Serving at (\S+) ")[1])
    visitor.submit("/sign-in", login="statistician", password=demo.expect(r"Password: +(\S+)")[1])
    page = visitor.get("/trials/parkinson/audit")
    assert "Verify the record" in text(page)
    assets = re.findall(r'"(/static/[^"]+)"', page.text)
    assert {visitor.get(asset).status_code for asset in assets} == {200}
    assert "synthetic demo" in pdf_text(visitor.get("/trials/parkinson/audit.pdf"))


def test_make_demo_in_a_fresh_clone(installation, tmp_path):
    run("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
    installation.program = "make"
    run("make", "-C", "clone", "install", cwd=tmp_path)
    demo = installation.start("-C", "clone", "demo", "PORT=0")
    demo.expect(r"centre-2 +atkinson +108 (?s:.*)Serving at")
    family = demo.family()
    demo.ctrl_c()
    assert all(map(is_gone, family))
