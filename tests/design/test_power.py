"""Power, shares and the patients needed. tests/analysis compares them with live trials."""

import io
import json

import pytest
from pypdf import PdfReader
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import equipoise
from app.design import report, wording
from app.design.results import DesignResult
from app.protocol.fields import InvalidInput
from app.protocol.protocol import Protocol
from app.simulation.recruitment import planned_sizes
from app.simulation.warnings import warnings
from tests.support import client, designs, jobs

RANDOM = {"coin": {"type": "random"}}
RANKED = {**RANDOM, "target": {**designs.targets(2)["ranked"], "floor": 0.1}}
TWELVE = [{"id": f"s{i}", "capacity": 10} for i in range(12)]
AR1 = {"type": "ar1", "rho": 0.3}
TRUTH = {"arm_effects": [0, -0.6]}


def study(fields, **settings):
    document = client.protocol(**{"rule": RANDOM, **fields})
    usual = {"rules": {"only": document["rule"]}, "replicates": 20, "power_replicates": 300}
    return equipoise.design(document, jobs.pilot(), **usual | settings)


def test_run_ins_that_take_every_patient_spare_none():
    result = study({"rule": RANKED, "sites": TWELVE}, truth=TRUTH)
    (found,) = result.power
    assert (found.shares["B"].mean, found.shares["B"].sd, found.patients_spared) == (0.5, 0, 0)
    assert any("take 120 of the 120 patients" in note for note in result.notes)
    assert "12 sites' separate histories" in wording.to_text(result)


def test_a_pooled_adaptive_trial_spares_patients_and_keeps_its_level_under_drift():
    fields = {"rule": RANKED, "sites": TWELVE, "history": "pooled"}
    (found,) = study(fields, truth=TRUTH, power_replicates=600).power
    assert 20 < found.patients_spared < 33
    assert found.type_i_error["B"].mean < 0.08
    assert found.type_i_error_with_drift["B"].mean < 0.08


def test_a_sites_own_rule_runs_at_that_site():
    blocks = {"type": "blocks", "sizes": [4], "strata": []}
    own = {"coin": blocks, "target": {"type": "fixed", "ratio": [1, 3]}}
    sites = [{"id": "a", "capacity": 20}, {"id": "b", "capacity": 40, "rule": own}]
    same, drafted = study({"rule": {"coin": blocks}, "sites": sites}, truth=TRUTH).power
    assert (same.is_drafted, same.shares["B"].mean) == (False, 0.5)
    assert (drafted.name, drafted.is_drafted) == ("as drafted", True)
    assert drafted.shares["B"].mean == pytest.approx(40 / 60)


def test_a_covariate_that_the_plan_leaves_out_costs_power():
    def power(**fields):
        return study(fields, effect=-1).power[0].power["B"].mean

    assert power() > 0.9
    assert power(response={**designs.SCORE, "adjust_for": ["stage"]}) < 0.35


def of_visits(correlation, primary=None, **settings):
    """A synthetic pilot, whose standard deviations are 1 at the first visit and 10 at the last."""
    response = {**designs.SCORE, "visits": ["v1", "v2"], "correlation": correlation}
    document = client.protocol(
        rule=RANDOM, covariates=[], response={**response, "primary_visit": primary}
    )
    pilot = "score.v1,score.v2\n" + "1,10\n3,30\n" * 100
    usual = {"rules": {"only": RANDOM}, "replicates": 20, "power_replicates": 300}
    sizes = {"north": 64, "south": 64}
    return equipoise.design(document, pilot.encode(), sizes=sizes, **usual | settings)


@pytest.mark.parametrize(
    ("correlation", "primary", "sd"),
    [(AR1, "v1", 1), ({"type": "matrix", "matrix": [[25, 40], [40, 400]]}, "v2", 10)],
)
def test_power_has_the_pilots_spread_at_the_primary_visit(correlation, primary, sd):
    result = of_visits(correlation, primary, effect=sd / 2)
    found = result.power[0].power["B"]
    assert found.mean == pytest.approx(TTestIndPower().power(0.5, 64, 0.05), abs=0.07)
    assert f"(sd {sd})" in wording.power_caption(result)


LONG = {"columns": {"patient_id": "id", "visit": "visit"}}


@pytest.mark.parametrize(
    ("pilot", "settings", "is_noted"),
    [
        ("score.v1\n1\n3\n4", {}, True),
        ("score.v1,score.v2\n1,10\n3,30\n4,20", {}, False),
        ("id,visit,score\na,v1,1\nb,v1,3\nc,v1,4", LONG, True),
        ("id,visit,score\na,v1,1\na,v2,3\nb,v2,4\nc,v2,9", LONG, False),
    ],
)
def test_a_visit_that_stands_in_for_the_primary_one_is_named(pilot, settings, is_noted):
    response = {**designs.SCORE, "visits": ["v1", "v2"], "correlation": AR1, "primary_visit": "v2"}
    document = client.protocol(rule=RANDOM, covariates=[], response=response)
    usual = {"rules": {"only": RANDOM}, "replicates": 20, "sizes": {"north": 8, "south": 8}}
    notes = equipoise.design(document, pilot.encode(), **usual, **settings).notes
    assert any("those of v1, not of the primary visit, v2" in each for each in notes) == is_noted


def test_the_report_states_what_the_power_assumes():
    text = wording.to_text(of_visits(AR1, effect=5, truth={"dropout": 0.1, "sd": 20}))
    assert "the protocol's AR(1) ρ of 0.3, not the pilot's" in text
    assert "10% of the patients drop out" in text
    assert "The sd in 'truth' was not used" in text
    assert "adjusted" not in text


def test_power_with_several_arms_is_said_to_be_unadjusted():
    result = study({"arms": list("ABC")}, effect=-1, power=0.8, power_replicates=20)
    assert "not adjusted for the other arms" in wording.power_caption(result)
    assert "by unadjusted p values" in wording.patients_needed(result)


@pytest.fixture(scope="module")
def sized():
    rule = {"coin": {"type": "blocks", "sizes": [2]}}
    fields = {"rule": rule, "covariates": [], "sites": [{"id": "a", "capacity": 20}]}
    return study(fields, truth={"arm_effects": [0, 0.8]}, power=0.8, power_replicates=1500)


def test_the_patients_needed_are_those_of_the_t_test(sized):
    needed, exact = sized.sample_size, 2 * TTestIndPower().solve_power(0.8, alpha=0.05, power=0.8)
    assert needed.patients == pytest.approx(exact, abs=4)
    assert needed.lower < needed.patients < needed.upper
    assert needed.sizes == {"a": needed.patients}


@pytest.mark.long
def test_the_reports_state_the_patients_needed(sized):
    words = f"needs {sized.sample_size.patients} patients for 80% power"
    files = report.files(sized)
    pages = PdfReader(io.BytesIO(files["report.pdf"])).pages
    assert words in " ".join(page.extract_text() for page in pages)
    assert words in files["report.html"].decode()
    assert words in wording.to_text(sized)
    assert b"<svg" in files["power.svg"]


def test_a_power_out_of_reach_is_said_to_be():
    result = study({}, truth={"arm_effects": [0, 0.01]}, power=0.9, power_replicates=20)
    assert (result.sample_size.patients, result.sample_size.sizes) == (None, {})
    assert "needs more than 1,000 patients" in wording.to_text(result)


def test_a_stored_study_of_one_history_says_so(sized):
    stored = json.loads(sized.model_dump_json(exclude={"sample_size"}))
    for name in ("is_drafted", "trials", "methods", "shares"):
        del stored["power"][0][name]
    assert "Run it again" in wording.to_text(DesignResult.model_validate(stored))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"power": 0.9}, "power: needs an effect"),
        ({"power": 90, "effect": 1}, "power: must be"),
        ({"effect": 1, "sizes": {"north": 60_000, "south": 60_000}}, "sizes: must add up"),
    ],
)
def test_wrong_settings_are_named(settings, words):
    with pytest.raises(InvalidInput, match=words):
        study({}, **settings)


@pytest.mark.parametrize(
    ("capacity", "at_sites", "sizes"),
    [
        (None, [30, None], [30]),
        (101, [None, None], [51, 50]),
        (100, [30, None], [30, 70]),
        (100, [150, 50], [75, 25]),
        (100, [30, 20], [30, 20]),
    ],
)
def test_sites_share_the_trials_capacity(capacity, at_sites, sizes):
    sites = [{"id": f"s{i}", "capacity": each} for i, each in enumerate(at_sites)]
    protocol = Protocol(**client.protocol(capacity=capacity, sites=sites))
    assert list(planned_sizes(protocol).values()) == sizes


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "take 120 of the 120 patients planned, so responses steer none."),
        ({"sites": [{"id": s["id"]} for s in TWELVE], "capacity": 200}, "only the other 80."),
        ({"sites": [TWELVE[0], {"id": "b", "capacity": 300}]}, "At 1 of the sites they take every"),
        ({"history": "pooled", "rule": {**RANKED, "run_in": 60}}, "takes 60 of the 120"),
        ({"history": "pooled"}, None),
        ({"sites": [{"id": "a", "capacity": 21}, {"id": "b"}]}, None),
        ({"rule": RANDOM}, None),
    ],
)
def test_a_protocol_warns_when_run_ins_swallow_its_sites(fields, words):
    protocol = Protocol(**client.protocol(**{"rule": RANKED, "sites": TWELVE, **fields}))
    found = [each for each in warnings(protocol, 2) if "run-in" in each]
    assert [words in each for each in found] == ([True] if words else [])


def test_patients_are_spared_from_every_arm_that_ties_for_worst():
    rule = {"coin": {"type": "tracking"}, "target": {"type": "thompson", "control_share": 0.4}}
    fields, truth = {"rule": rule, "arms": list("ABC")}, {"arm_effects": [0, 0, -1]}
    (found,) = study(fields, truth=truth, power_replicates=50).power
    assert found.patients_spared == pytest.approx(found.n * (found.shares["C"].mean - 1 / 3))
    assert found.patients_spared > 0


def test_stopping_chances_are_those_of_the_t_test():
    fields = {"interim": {"total": 168}, "covariates": [], "history": "pooled", "capacity": 168}
    result = study(fields, truth={"arm_effects": [0, -0.5]}, power_replicates=2000)
    half, end = result.interim.looks
    assert (half.patients, end.patients) == (84, 168)
    assert (half.boundary, end.boundary) == pytest.approx((2.9626, 1.9686), abs=1e-3)
    # Simple randomization at two sites loses two of the 84 patients.
    edge = stats.t.isf(stats.norm.sf(half.boundary), 81)
    assert half.stops.mean == pytest.approx(stats.nct.sf(edge, 81, 82**0.5 / 4), abs=0.025)
    assert result.interim.power.mean == pytest.approx(0.89, abs=0.02)
    assert result.interim.expected_patients.mean == pytest.approx(168 - 84 * half.stops.mean)
    assert result.interim.type_i_error.mean == pytest.approx(0.025, abs=0.01)
    assert "First crossing" in wording.to_text(result)


@pytest.mark.long
def test_a_time_to_event_has_the_power_and_the_events_that_its_times_imply():
    fields = {"response": designs.SURVIVAL, "interim": {"total": 40}, "covariates": []}
    fields |= {"sites": [{"id": "north", "capacity": 60}]}
    survival = {"hazard_ratio": 0.4, "median": 10, "recruitment": 20, "follow_up": 15}
    result = study(fields, survival=survival, power_replicates=60)
    half, end = result.interim.looks
    assert end.information == pytest.approx(0.65 * 60 / 40, abs=0.02)
    assert half.patients < end.patients == 60
    assert result.power[0].power["B"].mean == pytest.approx(0.81, abs=0.15)  # By Schoenfeld
    assert "a hazard ratio of 0.4" in wording.to_text(result)
    with pytest.raises(equipoise.InvalidInput, match="hazard ratio"):
        study(fields, effect=2)
