import pytest

from tests.support.client import ok, refused
from tests.support.designs import SCORE, VISITS

PATIENT = {"age": 70, "stage": "II"}


def with_patient(api, response):
    trial = api.trial(response=response)
    ok(trial.enrol("P1", PATIENT), 201)
    return trial


def test_a_response_is_recorded_once_and_never_overwritten(api):
    trial = with_patient(api, SCORE)
    first = ok(trial.respond("P1", 0), 201)
    assert ok(trial.respond("P1", 0.0)) == first == {"patient_id": "P1", "visit": None, "value": 0}
    refused(trial.respond("P1", 1), 409, "response-differs")
    assert ok(trial.patient("P1"))["responses"] == [{"visit": None, "value": 0}]
    assert len(trial.events("response_recorded")) == 1


def test_the_patient_must_be_enrolled_at_this_site(api):
    trial = with_patient(api, SCORE)
    refused(trial.respond("P2", 1), 404)
    refused(trial.respond("P1", 1, site="south"), 404)


@pytest.mark.parametrize(
    ("response", "value", "visit", "field", "words"),
    [
        ({**SCORE, "min": 0, "max": 100}, 101, None, "value", "from 0 to 100"),
        (SCORE, True, None, "value", "finite number"),
        (SCORE, None, None, "value", "is missing"),
        (SCORE, 1e200, None, "value", "finite number"),
        ({**SCORE, "transform": "log"}, 0, None, "value", "greater than 0"),
        (SCORE, 1, "m1", "visit", "one response per patient"),
        (VISITS, 1, None, "visit", "one of 'm1', 'm2', 'm3'"),
        (VISITS, 1, "m4", "visit", "one of 'm1', 'm2', 'm3'"),
    ],
)
def test_a_bad_response_is_named(api, response, value, visit, field, words):
    trial = with_patient(api, response)
    assert words in refused(trial.respond("P1", value, visit), 422)[field]
    assert ok(trial.patient("P1"))["responses"] == []
