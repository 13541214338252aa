"""An allocation is right, and is made exactly once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sqlalchemy import delete

from app.engine.draw import draw
from app.engine.randomizer import Subject
from app.logs import Lines
from app.storage.tables import statistics as statistics_table
from app.trials.patients.enrolment import Admission
from tests.support import designs
from tests.support.client import SEED, ok, refused
from tests.support.textbook import Textbook

PATIENT = {"age": 70, "stage": "II"}
RANKED = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(2)["ranked"]}


def test_each_allocation_follows_from_its_sites_rule_history_and_draw(api, rng):
    rules = {"north": {"coin": {"type": "efron"}}, "south": {"coin": {"type": "atkinson"}}}
    trial = api.trial(SEED, sites=[{"id": "north", "rule": rules["north"]}, {"id": "south"}])
    sites = rng.choice(list(rules), 40)
    replies = [ok(trial.enrol(f"P{i}", designs.patient(rng), s), 201) for i, s in enumerate(sites)]

    histories = {"north": [], "south": []}
    for reply, item in zip(replies, trial.allocations(), strict=True):
        history, site = histories[item["site"]], item["site"]
        textbook = Textbook(trial.protocol, rules[site], history)
        expected, basis = textbook.probabilities(item["covariates"])
        assert list(item["probabilities"].values()) == pytest.approx(expected, abs=1e-8)
        assert (item["basis"], item["sequence"]) == (basis, len(history) + 1)
        assert item["draw"] == draw(bytes.fromhex(SEED), trial.id, site, len(history) + 1)
        assert reply["arm"] == item["arm"] == ("A" if item["draw"] < expected[0] else "B")
        history.append(Subject(item["covariates"], item["arm"]))


def test_a_pooled_history_is_shared_and_may_balance_the_sites(api, rng):
    site = {"name": "site", "type": "categorical"}
    trial = api.trial(history="pooled", covariates=[designs.AGE, site])
    for i in range(16):
        ok(
            trial.enrol(f"P{i}", {"age": designs.patient(rng)["age"]}, ["north", "south"][i % 2]),
            201,
        )
    spec = designs.design(covariates=[designs.AGE, {**site, "levels": ["north", "south"]}])
    *earlier, last = trial.allocations()
    history = [Subject(item["covariates"], item["arm"]) for item in earlier]
    expected, _ = Textbook(spec, trial.protocol["rule"], history).probabilities(last["covariates"])
    assert list(last["probabilities"].values()) == pytest.approx(expected, abs=1e-8)
    assert (last["covariates"]["site"], last["sequence"]) == ("south", 8)
    assert "covariates.site" in refused(
        trial.enrol("X", {"age": 50, "site": "south"}, "north"), 422
    )


def test_the_same_enrolment_again_gets_the_first_answer(api):
    trial = api.trial(sites=[{"id": "north", "capacity": 1}])
    first = ok(trial.enrol("P1", PATIENT), 201)
    assert ok(trial.enrol("P1", {"stage": "II", "age": 70.0})) == first
    assert set(first) == {
        "site",
        "patient_id",
        "sequence",
        "arm",
        "receipt",
        "allocated_at",
        "manual",
        "imported",
        "rehearsal",
    }
    assert len(trial.events("patient_allocated")) == 1


def test_the_same_patient_with_other_covariates_is_a_conflict(api):
    trial = api.trial()
    ok(trial.enrol("P1", PATIENT), 201)
    mistakes = refused(trial.enrol("P1", {**PATIENT, "age": 71}), 409, "patient-differs")
    assert list(mistakes) == ["covariates.age"]
    assert [item["covariates"] for item in trial.allocations()] == [PATIENT]


def test_simultaneous_duplicates_make_one_allocation(api):
    trial = api.trial()
    trial.token("site")
    with ThreadPoolExecutor(12) as pool:
        replies = list(pool.map(lambda _: trial.enrol("P1", PATIENT), range(12)))
    assert sorted(reply.status_code for reply in replies) == [200] * 11 + [201]
    assert len({reply.text for reply in replies}) == 1


def test_capacity_is_per_site(api, rng):
    trial = api.trial(sites=[{"id": "north", "capacity": 2}, {"id": "south"}])
    trial.enrol_many(rng, 2)
    refused(trial.enrol("late", PATIENT), 409, "site-full")
    assert ok(trial.enrol("late", PATIENT, "south"), 201)["sequence"] == 1


@pytest.mark.parametrize(
    ("covariates", "field", "words"),
    [
        ('{"stage": "II"}', "age", "is missing; it must be a finite number from 18 to 110"),
        ('{"age": null, "stage": "II"}', "age", "is missing"),
        ('{"age": 70, "stage": ""}', "stage", "is missing; it must be one of 'I', 'II', 'III'"),
        ('{"age": 70, "stage": "IV"}', "stage", "one of 'I', 'II', 'III', not \"IV\""),
        ('{"age": 70, "stage": 1}', "stage", "one of 'I', 'II', 'III'"),
        ('{"age": 70, "stage": "I", "sex": "f"}', "sex", "which has age, stage"),
        ('{"age": 110.01, "stage": "I"}', "age", "from 18 to 110, not 110.01"),
        ('{"age": NaN, "stage": "I"}', "age", "finite number"),
        ('{"age": -Infinity, "stage": "I"}', "age", "finite number"),
        ('{"age": 1e999, "stage": "I"}', "age", "finite number"),
        ('{"age": 1' + "0" * 400 + ', "stage": "I"}', "age", "finite number"),
        ('{"age": "NaN", "stage": "I"}', "age", "finite number"),
        ('{"age": "70,5", "stage": "I"}', "age", "finite number"),
        ('{"age": [70], "stage": "I"}', "age", "finite number"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_covariate_is_named_and_uses_no_draw(api, covariates, field, words):
    trial = api.trial(SEED)
    body = f'{{"patient_id": "P1", "covariates": {covariates}}}'
    assert (
        words
        in refused(trial.at_site("POST", "/patients", content=body), 422)[f"covariates.{field}"]
    )
    ok(trial.enrol("P1", PATIENT), 201)
    (only,) = trial.allocations()
    assert (only["sequence"], only["draw"]) == (1, draw(bytes.fromhex(SEED), trial.id, "north", 1))


def test_every_bad_covariate_is_named_at_once(api):
    mistakes = refused(api.trial().enrol("P1", {"age": 7, "Stage": "I"}), 422)
    assert set(mistakes) == {"covariates.age", "covariates.stage", "covariates.Stage"}


def test_a_failure_at_the_last_step_leaves_nothing_and_logs_no_data(api, monkeypatch, caplog):
    def fail(*arguments, write=Admission._write):
        write(*arguments)
        raise RuntimeError(PATIENT)

    trial = api.trial()
    with monkeypatch.context() as patch:
        patch.setattr(Admission, "_write", fail)
        refused(trial.enrol("P1", PATIENT), 500, "internal-error")
    logged = "\n".join(map(Lines().format, caplog.records))
    assert "RuntimeError" in logged
    assert "stage" not in logged
    assert trial.events("patient_allocated") == []
    assert ok(trial.enrol("P1", PATIENT), 201)["sequence"] == 1


@pytest.mark.parametrize("loses_cache", [False, True])
@pytest.mark.parametrize("options", [{}, {"information": "observed", "cohort_size": 3}])
def test_responses_steer_allocation_however_they_arrive(api, store, rng, loses_cache, options):
    rule = {**RANKED, **options}
    trial = api.trial(SEED, rule=rule, response=designs.VISITS)
    history, due, expected = [], [], []
    for i in range(30):
        covariates = designs.patient(rng)
        expected.append(Textbook(trial.protocol, rule, history).probabilities(covariates))
        history.append(Subject(covariates, ok(trial.enrol(f"P{i}", covariates), 201)["arm"]))
        due += [(i, visit) for visit in designs.VISITS["visits"]]
        rng.shuffle(due)
        for who, visit in (due.pop(), due.pop()):
            if loses_cache and rng.random() < 0.3:
                with store.transaction() as db:
                    db.execute(delete(statistics_table))
            value = rng.normal(20 if history[who].arm == "B" else 30, 3)
            ok(trial.respond(f"P{who}", value, visit), 201)
            history[who].responses[visit] = value

    items = trial.allocations()
    actual = [list(item["probabilities"].values()) for item in items]
    np.testing.assert_allclose(actual, [chances for chances, _ in expected], atol=1e-8)
    assert [item["basis"] for item in items] == [basis for _, basis in expected]
    assert items[-1]["target"] == {"A": 0.2, "B": 0.8}


def test_pages_cover_every_allocation_once(api, rng):
    trial = api.trial()
    made = trial.enrol_many(rng, 3) + trial.enrol_many(rng, 3, "south")
    for limit in (1, 2, 4, 6, 7):
        items = trial.everything("/allocations", limit=limit)
        assert [item["receipt"] for item in items] == [reply["receipt"] for reply in made]
    assert ok(trial.call("statistician", "GET", "/allocations?limit=6"))["next"] is None
    own = trial.everything("/sites/north/patients", "site", limit=2)
    assert [item["arm"] for item in own] == [reply["arm"] for reply in made[:3]]
    assert "limit" in refused(trial.call("statistician", "GET", "/allocations?limit=0"), 422)
