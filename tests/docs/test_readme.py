import json
import re
import shutil
import subprocess

import pytest

from app.trials.lifecycle.examples import PARKINSON
from tests.support.processes import EQUIPOISE, ROOT


@pytest.mark.skipif(not shutil.which("curl"), reason="install curl to run the walk-through")
def test_the_curl_walk_through(installation):
    service = installation.serve()
    (script,) = re.findall(r"```bash\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    script = script.replace("http://127.0.0.1:8000", service.address)
    result = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script.replace(".venv/bin/equipoise", f"'{EQUIPOISE}'")],
        env={**installation.env(), "no_proxy": "*"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    draft, active, first, again, response, allocations, report = map(
        json.loads, result.stdout.splitlines()
    )
    assert (draft["status"], active["status"]) == ("draft", "active")
    assert first == again
    assert first["arm"] == allocations["items"][0]["arm"]
    assert response["value"] == 31.25
    assert report["sites"]["centre-2"]["responses"] == 1


def test_the_example_file_is_the_demos_protocol():
    assert json.loads((ROOT / "examples/parkinson.json").read_text()) == PARKINSON


def test_links_between_pages_resolve():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_tests_that_the_regulations_page_cites_exist():
    cited = re.findall(r"`([\w/]+/test_\w+\.py)`", (ROOT / "docs/regulations.md").read_text())
    assert len(cited) > 15
    assert [name for name in cited if not (ROOT / "tests" / name).exists()] == []
