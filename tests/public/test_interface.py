"""The public Python names, and the examples in their docstrings."""

import doctest
import inspect
import json

import pytest

import equipoise
from app import simulation
from tests.compatibility.make_sample import SAMPLES
from tests.support.processes import ROOT


@pytest.mark.parametrize("name", ["load_study", "simulate", "design", "verify", None])
def test_the_docstrings_examples_run(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    text = inspect.getdoc(getattr(equipoise, name) if name else equipoise)
    names = {each: getattr(equipoise, each) for each in equipoise.__all__}
    example = doctest.DocTestParser().get_doctest(text, names, name or "", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_it_has_every_name_of_the_simulation_package():
    assert all(getattr(equipoise, name) is getattr(simulation, name) for name in simulation.__all__)


def test_verify_takes_receipts_as_people_copy_them():
    facts = json.loads((SAMPLES / "0.1.0/facts.json").read_text())
    bundle, receipt = (
        SAMPLES / "0.1.0/closed-audit.zip",
        facts["trials"]["closed"]["allocations"][0][2],
    )
    assert equipoise.verify(str(bundle), receipts=f" {receipt.upper()}\n").holds
    assert not equipoise.verify(bundle, receipts=["0" * 64]).holds
    with pytest.raises(equipoise.InvalidInput, match="seed: must be 64 hex digits"):
        equipoise.verify(bundle, seed="secret")


def test_design_takes_a_dictionary_and_bytes_and_names_a_wrong_setting(tmp_path):
    protocol = json.loads((ROOT / "examples/parkinson.json").read_text())
    pilot = (ROOT / "examples/parkinson-pilot.csv").read_bytes()
    with pytest.raises(equipoise.InvalidInput, match="replicate: is not a known field"):
        equipoise.design(protocol, pilot, replicate=20)
    equipoise.save_design(equipoise.design(protocol, pilot, replicates=20), tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["settings"]["replicates"] == 20
