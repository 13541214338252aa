"""The analysis by API, page and PDF: its plan, its counts, and imported stages."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
import statsmodels.api as sm

from app.audit import chain
from tests.support import designs
from tests.support.client import ok, pdf_text, protocol, refused
from tests.support.pages import Visitor, text

PLAN = {**designs.VISITS, "adjust_for": ["age"], "primary_visit": "m3"}


def table(*rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


def analysis(trial):
    return ok(trial.call("statistician", "GET", "/analysis"))


def test_the_plan_chooses_the_covariates_and_the_visit_that_leads(api, store, rng):
    arms = ["A", "<b>B</b>", "C"]
    trial = api.trial(arms=arms, response=PLAN)
    age, y = rng.integers(40, 90, 45), rng.normal(size=(45, 3))
    rows = [(i, arms[i % 3], age[i], ["I", "II"][i % 2]) for i in range(45)]
    ok(trial.upload("allocations", table(("patient_id", "arm", "age", "stage"), *rows)))
    seen = [(i, f"m{v + 1}", y[i, v]) for i in range(45) for v in range(2 + (i > 3))]
    ok(trial.upload("responses", table(("patient_id", "visit", "value"), *seen)))

    found = analysis(trial)
    x = np.column_stack([np.eye(3)[np.arange(45) % 3, 1:], np.ones(45), age])
    first, second = (sm.OLS(y[:, visit], x).fit(cov_type="HC2") for visit in range(2))
    for visit, outside in (("m1", first), ("m2", second)):
        own = found["visits"][visit]["differences"][0]
        assert [own["estimate"], own["standard_error"]] == pytest.approx(
            [outside.params[0], outside.bse[0]]
        )
    last = found["pooled"]["differences"][0]
    with_earlier = np.column_stack([x, first.resid, second.resid])
    for own, columns in ((last, with_earlier), (last["model_based"], x)):
        assert own["estimate"] == pytest.approx(sm.OLS(y[4:, 2], columns[4:]).fit().params[0])
    assert (found["pooled"], found["across_visits"]["responses"]) == (found["visits"]["m3"], 131)
    by_arm = [
        list(found["pooled"][name].values()) for name in ("randomized", "analysed", "missing")
    ]
    assert by_arm == [[15, 15, 15], [13, 14, 14], [2, 1, 1]]

    reader = Visitor.in_role(store, trial, "statistician")
    page = text(reader.get(f"/trials/{trial.id}/analysis"))
    for words in (page, pdf_text(trial.call("statistician", "GET", "/analysis.pdf"))):
        assert "Differences in score at m3, for 41 of 45 patients" in words
        assert "repeated-measures model, adjusted for age and site." in words
        assert "<b>B</b> against A" in words
        assert "Dunnett" in words
    assert trial.events("unblinded_read")[-2]["data"]["what"] == "analysis.pdf"
    assert trial.verdict()["holds"]
    with store.snapshot() as db:
        assert json.loads(next(chain.stream(db, trial.id)).body)["format"] == 3


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"adjust_for": ["weight"]}, "response.adjust_for", "'weight' is not a covariate"),
        ({"primary_visit": "m9"}, "response.primary_visit", "one of the visits: m1, m2, m3"),
        ({"visits": [], "correlation": None}, "response.primary_visit", "two or more visits"),
    ],
)
def test_a_plan_must_name_what_the_protocol_has(api, change, field, cause):
    assert cause in refused(api.create(protocol(response={**PLAN, **change})), 422)[field]


def test_an_imported_arm_meets_only_the_controls_of_its_stage_or_gets_a_warning(api, rng):
    rows = [
        (i, "ABC"[i % (2 + i // 30)], date(2020, 1, 1) + timedelta(i), ["early", "late"][i // 30])
        for i in range(60)
    ]
    y = rng.normal(size=60) + 5 * (np.arange(60) // 30)

    def imported(columns):
        trial = api.trial(arms=list("ABC"), covariates=[])
        whole = [("patient_id", "arm", "allocated_at", "stage"), *rows]
        ok(trial.upload("allocations", table(*(row[:columns] for row in whole))))
        ok(trial.upload("responses", table(("patient_id", "value"), *enumerate(y))))
        return analysis(trial)

    (warning,) = imported(3)["notes"]
    assert "C, 2020-02-02 to 2020-02-29" in warning
    staged = imported(4)
    b, c, _ = staged["pooled"]["differences"]
    assert (b["imported_stages"], c["imported_stages"]) == (["early", "late"], ["late"])
    assert (c["estimate"], staged["notes"]) == (
        pytest.approx(y[32::3].mean() - y[30::3].mean()),
        [],
    )
