import re
import shutil

import pytest
from pypdf import PdfReader

from tests.docs import tutorial

pytestmark = pytest.mark.skipif(not shutil.which("curl"), reason="install curl to run the tutorial")


def follow(steps, home, patients):
    with tutorial.shell(steps, home) as shell:
        output, _ = shell.communicate()
    assert shell.returncode == 0, output
    assert re.findall(r"Recommended: (\w+)", output) == ["atkinson", "random"]
    assert re.findall(r"^(?:draft|closed)$", output, re.MULTILINE) == ["draft", "closed"]
    first, again = re.findall(r"^\w+_care$", output, re.MULTILINE)
    assert first == again
    assert f"probabilities of {patients} allocations" in output
    report = PdfReader(home / tutorial.FOLDER / "audit.pdf")
    assert f"{patients} in all" in " ".join(page.extract_text() for page in report.pages)
    return output


@pytest.mark.long
def test_every_command_as_written(tmp_path):
    output = follow(tutorial.steps(), tmp_path, patients=41)
    assert output.endswith("Refused, as it should be\n")
    assert PdfReader(tmp_path / tutorial.FOLDER / "design.pdf").pages


@pytest.mark.soak
def test_the_steps_in_the_console_lead_to_the_pictures(tmp_path):
    from tests.docs.make_pictures import make_pictures

    make_pictures(tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {
        path.name for path in (tutorial.ROOT / "docs/images").glob("*.png")
    }
