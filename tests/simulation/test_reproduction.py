"""The published figures. `make test-simulation` runs all of them."""

import pytest

from app.simulation import reproduction
from app.simulation.reproduction import published, reproduce
from app.simulation.workers import usable_cores
from tests.support.processes import ROOT

FIGURES = published()


def test_every_figure_has_a_study():
    assert len(FIGURES) == 293
    assert sum(figure.compare_with == "independent" for figure in FIGURES) == 21
    for figure in FIGURES:
        assert figure.rule in reproduction.study_of(figure.paper, figure.scenario)["rules"]


@pytest.mark.parametrize(
    ("scenario", "rules", "n"),
    [
        ("hy+bdi", "D R RwS A E MwC", 108),
        ("design five; analyse hy+bdi", "A MwC", 108),
        ("fluoxetine; target 0.8", "G", 88),
        ("delta 0.5", "G", 200),
        ("three arms; regularized", "G", 100),
        ("rho 0.5", "D L(0.1)", 48),
    ],
)
def test_a_quick_part(scenario, rules, n):
    chosen = [f for f in FIGURES if (f.scenario, f.n) == (scenario, n) and f.rule in rules.split()]
    found = reproduce(chosen, replicates=10_000, seed=1)
    assert {figure.rule for figure in found.figures} == set(rules.split())
    assert [figure for figure in found.figures if figure.verdict == "differs"] == []


def test_a_figure_is_judged_against_the_column_that_it_names():
    usual, known = FIGURES[0], next(f for f in FIGURES if f.scenario == "rho 0")
    assert usual.judge(usual.published) == "agrees"
    assert usual.judge(usual.published + 1.01 * usual.tolerance) == usual.judge(None) == "differs"
    assert known.judge(known.independent) == "known difference"
    assert known.judge(known.published) == "differs"


@pytest.mark.long
def test_every_figure_is_within_tolerance_and_as_the_manual_says():
    found = reproduce(FIGURES, replicates=10_000, seed=1, jobs=usable_cores())
    assert [figure for figure in found.figures if figure.verdict == "differs"] == []
    assert found.to_table() in (ROOT / "docs/explanation/reproduction.md").read_text()
