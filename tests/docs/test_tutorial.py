import re
import shutil

import pytest
from pypdf import PdfReader

from tests.docs import tutorial

pytestmark = pytest.mark.skipif(not shutil.which("curl"), reason="install curl to run the tutorial")


def test_the_tutorial_goes_from_a_pilot_to_a_verified_report(tmp_path):
    with tutorial.shell(tutorial.steps(), tmp_path) as shell:
        output, _ = shell.communicate()
    assert shell.returncode == 0, output
    assert re.findall(r"Recommended: (\w+)", output) == ["atkinson", "random"]
    assert re.findall(r"^(?:draft|closed)$", output, re.MULTILINE) == ["draft", "closed"]
    first, again = re.findall(r"^\w+_care$", output, re.MULTILINE)
    assert first == again
    assert "probabilities of 41 allocations" in output
    assert output.endswith("Refused, as it should be\n")
    folder = tmp_path / tutorial.FOLDER
    assert "41 in all" in " ".join(p.extract_text() for p in PdfReader(folder / "audit.pdf").pages)
    assert PdfReader(folder / "design.pdf").pages


@pytest.mark.long
def test_the_steps_in_the_console_lead_to_the_pictures(tmp_path):
    from tests.docs.make_pictures import make_pictures

    make_pictures(tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {
        path.name for path in (tutorial.ROOT / "docs/images").glob("*.png")
    }
