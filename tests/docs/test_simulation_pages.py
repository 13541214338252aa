import re

import equipoise
from app.simulation.reproduction import published
from tests.support.processes import ROOT


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs/reference/python.md").read_text()
    (script,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    exec(script, {})
    assert 0.45 < float(capsys.readouterr().out) < 0.65
    assert (tmp_path / "fluoxetine.svg").exists()


def test_the_python_page_lists_every_public_name():
    page = (ROOT / "docs/reference/python.md").read_text()
    assert set(equipoise.__all__) <= set(re.findall(r"`(\w+)[`(]", page))


def test_the_reproduction_page_has_every_figure():
    page = (ROOT / "docs/explanation/reproduction.md").read_text()
    verdicts = re.findall(r"\d +(agrees|known difference|differs)$", page, re.MULTILINE)
    assert verdicts == [
        "agrees" if figure.compare_with == "published" else "known difference"
        for figure in published()
    ]
