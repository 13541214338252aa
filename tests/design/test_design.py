import csv
import io
import json

import numpy as np
import pytest
import statsmodels.api as sm
from pypdf import PdfReader

from app.design import adoption, plan, report, run
from app.design.pilot import read_pilot
from app.design.settings import DesignSettings
from app.engine.model import Model
from app.protocol.fields import InvalidInput, parse
from app.protocol.protocol import Protocol
from app.simulation import load_study, parse_study, simulate
from app.trials.lifecycle.examples import PARKINSON
from tests.support import client, designs, jobs
from tests.support.processes import ROOT
from tests.support.tables import forms

PILOT = (ROOT / "examples/parkinson-pilot.csv").read_bytes()
OTHERS = ["gender", "age", "moca"]
PAPERS_COINS = ["atkinson", "random", "efron", "minimization", "stratified_random", "deterministic"]


def prepare(content=PILOT, protocol=PARKINSON, **settings):
    protocol, settings = (
        Protocol(**protocol),
        parse(DesignSettings, {"replicates": 300, **settings}),
    )
    return plan.prepare(protocol, read_pilot(content, protocol, settings), settings)


@pytest.fixture(scope="module")
def paper():
    rules = {name: {"coin": {"type": name}} for name in PAPERS_COINS}
    settings = {"loss_budget_percent": 2, "other_columns": OTHERS, "rules": rules}
    return run.run(prepare(replicates=10_000, **settings))


def test_the_synthetic_pilot_has_the_papers_correlations(paper):
    found = paper.pilot.correlations
    r = {
        name: dict(zip(found.names, row, strict=True))
        for name, row in zip(found.names, found.values, strict=True)
    }
    table_1 = [0.3250, 0.6402, 0.3318, -0.6435, -0.1218]
    ours = [
        r["bdi"]["hoehn_yahr"],
        r["bdi"]["pdq8"],
        r["hoehn_yahr"]["pdq8"],
        r["moca"]["hoehn_yahr"],
        r["gender"]["bdi"],
    ]
    assert ours == pytest.approx(table_1, abs=0.002)


def test_the_study_reaches_the_papers_conclusions(paper):
    for each, bl in zip(paper.comparisons, (0.2356, 0.2223), strict=True):
        assert (each.rules[0].name, each.rules[0].bl) == ("atkinson", pytest.approx(bl, abs=0.008))
        beaten = {s.name: s.dominated_by for s in each.rules if s.dominated_by}
        assert beaten == {"minimization": ["atkinson"]}
    assert paper.recommended == {"centre-1": "random", "centre-2": "atkinson"}
    assert set(run.run(prepare()).recommended.values()) == {"atkinson"}


def test_a_budget_that_only_a_predictable_rule_meets_recommends_nothing():
    result = run.run(prepare(loss_budget_percent=0.05))
    assert set(result.recommended.values()) == {None}
    assert "The nearest is efron" in result.comparisons[0].reason
    allowed = {**PARKINSON, "acknowledge_predictable": True}
    assert (
        run.run(prepare(protocol=allowed, loss_budget_percent=0.05)).recommended["centre-1"]
        == "deterministic"
    )


@pytest.mark.parametrize("method", ["two_stage", "resample"])
def test_simulated_patients_have_the_pilots_marginals(method):
    planned = prepare(method=method)
    x = planned.pilot.x(planned.pilot.covariates)
    x = x[:, ~np.isnan(x).any(axis=0)] if method == "resample" else x
    drawn = next(
        planned.study.population.stream(Model(planned.study), np.random.default_rng(1), 200_000)
    )
    for old, new in zip(x, drawn, strict=True):
        values, counts = np.unique(old[~np.isnan(old)], return_counts=True)
        assert set(new) == set(values)
        assert [(new == v).mean() for v in values] == pytest.approx(
            counts / counts.sum(), abs=0.004
        )
    assert np.corrcoef(drawn)[0, 1] == pytest.approx(
        0.325, abs=0.03 if method == "two_stage" else 0.008
    )


def test_correlations_that_cannot_all_hold_are_repaired_and_reported():
    rows = [line for i in range(5) for line in (f"{i},{i},", f",{i},{i}", f"{i},,{-i}")]
    content = "\n".join(["a,b,c", *rows]).encode()
    protocol = client.protocol(covariates=[{"name": n, "type": "continuous"} for n in "abc"])
    result = run.run(prepare(content, protocol))
    assert any("not positive definite" in note for note in result.notes)
    assert [c.pilot for c in result.simulated.correlations] == pytest.approx([1, -1, 1])
    assert all(0.3 < c.achieved / c.pilot < 0.6 for c in result.simulated.correlations)
    with pytest.raises(InvalidInput, match="resample needs rows with every covariate"):
        prepare(content, protocol, method="resample")


def test_the_regression_agrees_with_statsmodels(paper):
    fit = paper.pilot.regression
    rows = [r for r in csv.DictReader(io.StringIO(PILOT.decode())) if all(r.values())]
    x = np.array(
        [
            [r[s.name] == "male" if s.name == "gender" else float(r[s.name]) for s in fit.steps]
            for r in rows
        ]
    )
    y = [float(r["pdq8"]) for r in rows]
    fits = [sm.OLS(y, sm.add_constant(x[:, : k + 1])).fit() for k in range(5)]
    assert (fit.patients, fit.steps[0].name) == (len(rows), "bdi")
    assert [s.p_value for s in fit.steps] == pytest.approx([f.pvalues[-1] for f in fits])
    assert [s.r_squared for s in fit.steps] == pytest.approx([f.rsquared for f in fits])
    assert [c.estimate for c in fit.coefficients] == pytest.approx(fits[-1].params)
    assert [c.se for c in fit.coefficients] == pytest.approx(fits[-1].bse)


@pytest.mark.parametrize(("measure", "wanted"), [("loss", 1.0), ("bias", 0.2)])
def test_the_gamma_found_has_the_stated_value_on_new_patients(measure, wanted):
    sizes, rules = dict.fromkeys(["centre-1", "centre-2"], 40), {"r": {"coin": {"type": "random"}}}
    planned, counts = (
        prepare(sizes=sizes, rules=rules, gamma_search={measure: wanted}, replicates=3000),
        [],
    )
    (found,) = run.run(
        planned, progress=lambda done, total: counts.append(done / total)
    ).comparisons
    (score,) = (each for each in found.rules if each.name == found.gamma.name)
    assert found.gamma.reached
    assert 0.97 * wanted < getattr(score, measure).mean <= wanted
    assert (counts, counts[-1]) == (sorted(counts), 1)
    again = simulate(planned.study.model_copy(update={"rules": {"b": score.rule}, "seed": 2}))
    assert getattr(again.results[0], measure).mean == pytest.approx(wanted, rel=0.1)


def test_a_loss_that_no_gamma_gives_is_said_to_be_out_of_reach():
    assert not any(
        each.gamma.reached for each in run.run(prepare(gamma_search={"loss": 50})).comparisons
    )


def test_every_form_of_the_pilot_is_the_same_pilot():
    files = forms(list(csv.reader(io.StringIO(PILOT.decode()))), ["hoehn_yahr"])
    pilots = [prepare(content, other_columns=OTHERS).pilot for content in files.values()]
    read = [pilot.model_dump(exclude={"notes"}) for pilot in pilots]  # They name what was extra.
    assert read == [read[0]] * len(files)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"columns": {"bdi": "BDI-II"}}, "row 1, column BDI-II: is missing from the header"),
        ({"columns": {"bmi": "age"}}, "'bmi' is neither a covariate nor the response"),
        ({"columns": {"bdi": "age"}}, "column age: must be a finite number from 0 to 63"),
        ({"other_columns": ["BDI"]}, "is in the protocol already"),
        ({"sizes": {"centre-3": 9}}, "sizes: 'centre-3' is not a site"),
        ({"gamma_search": {"loss": 1, "bias": 0.1}}, "a loss or a bias, but not both"),
        ({"rules": {"b": {"coin": {"type": "blocks", "sizes": [3]}}}}, "rules.b.coin.sizes"),
    ],
)
def test_wrong_settings_are_named(settings, words):
    with pytest.raises(InvalidInput) as raised:
        prepare(**settings)
    assert words in str(raised.value)


def test_a_pooled_trial_is_one_history_and_adopts_one_rule_with_its_cuts():
    covariates = [
        {"name": "site", "type": "categorical"},
        {**designs.AGE, "cuts": []},
        designs.STAGE,
    ]
    document = client.protocol(history="pooled", covariates=covariates)
    result, draft = (
        run.run(prepare(jobs.pilot(), document, sizes={"north": 60})),
        Protocol(**document),
    )
    assert [(each.n, each.sites) for each in result.comparisons] == [(100, ["north", "south"])]
    assert adoption.differences(draft, result.protocol) == []
    assert adoption.adopt(draft, result, {"north": "efron"}).covariates == draft.covariates
    adopted = adoption.adopt(draft, result, {"north": "minimization"})
    assert adopted.rule.coin.type == "minimization"
    assert adopted.by_name["age"].cuts == result.pilot.variables[0].suggested_cuts != []
    with pytest.raises(InvalidInput, match="one rule"):
        adoption.adopt(draft, result, {"north": "efron", "south": "random"})


@pytest.mark.parametrize("covariates", [[], [designs.AGE, designs.STAGE]])
def test_a_pilot_of_one_patient_still_gives_a_report(covariates):
    result = run.run(prepare(jobs.pilot(1), client.protocol(covariates=covariates)))
    assert result.recommended == {"north": None, "south": None}
    assert b"too few patients" in report.render(result, "html")


def test_the_reports_hold_the_figures_and_keep_text_as_text(paper):
    hostile = paper.model_copy(update={"title": "<script>$x^$ & co"})
    html = report.render(hostile, "html").decode()
    pdf = " ".join(
        p.extract_text() for p in PdfReader(io.BytesIO(report.render(hostile, "pdf"))).pages
    )
    (pair,) = paper.simulated.correlations
    for words in (
        f"{pair.pilot:.3f}",
        f"{pair.achieved:.3f}",
        f"Equipoise {paper.version}, seed 1",
        "beaten by",
    ):
        assert words in html
        assert words in pdf
    assert "<script" not in html
    assert "<script>$x^$ & co" in pdf


def test_only_a_study_file_may_name_a_pilot_file(tmp_path):
    (tmp_path / "pilot.csv").write_text("Smokes\nyes\nNo\nNA\n")
    (tmp_path / "study.yaml").write_text(
        "arms: [A, B]\ncovariates: [{name: smoker, type: categorical, levels: [no, yes]}]\n"
        "population: {type: pilot, file: pilot.csv, columns: {smoker: smokes}}\n"
        "rules: {r: {coin: {type: random}, regularize: off}}\npatients: 9\n"
    )
    study = load_study(tmp_path / "study.yaml")
    assert study.population.values == {"smoker": ["yes", "no", None]}
    with pytest.raises(InvalidInput, match="only a study file may give a path"):
        parse_study(
            study.model_dump()
            | {"population": {"type": "pilot", "file": str(tmp_path / "pilot.csv")}}
        )


def test_the_command_gives_the_same_numbers_in_two_processes(installation):
    examples = ROOT / "examples"
    done = installation.run(
        *("design", examples / "parkinson.json", examples / "parkinson-pilot.csv", "--json"),
        *("--settings", examples / "parkinson-design.yaml", "--replicates", 300, "--jobs", 2),
        *("--size", "centre-2=50", "--output", "chart.svg"),
    )
    assert done.returncode == 0, done.stderr
    printed = json.loads(done.stdout)
    assert printed["settings"]["sizes"] == {"centre-2": 50}
    assert printed == run.run(prepare(**printed["settings"])).model_dump(mode="json")
    assert b"<svg" in (installation.directory / "chart.svg").read_bytes()
