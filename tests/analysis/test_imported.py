"""What the analysis says when imported patients' times or stages leave it open to a drift."""

from dataclasses import replace
from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from app.analysis.estimates import analyse
from app.engine.model import Model
from app.engine.randomizer import Subject
from app.protocol.protocol import Protocol
from app.protocol.stages import UNAMENDED, TrialStages
from app.reports import analysis_tables as tables
from tests.support import designs, offline
from tests.support.client import ok, protocol

RANKED = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(2)["ranked"]}


def patients(arms, first_day=0, days_apart=1, draw=None, stage=None, version=1):
    return [
        offline.member(
            "north",
            Subject({}, arm, draw, {"": np.sin(i)}, version=version),
            str(date(2020, 1, 1) + timedelta(first_day + i * days_apart)),
            stage,
        )
        for i, arm in enumerate(arms)
    ]


def analysed(members, stages=UNAMENDED, **fields):
    parsed = Protocol(**protocol(covariates=[], **fields))
    return analyse(parsed, Model(parsed), members, 0.95, None, stages)


def closed_by_amendment(members):
    before, after = (Protocol(**protocol(arms=list("ABC"), closed_arms=c)) for c in ([], ["C"]))
    return analysed(members, TrialStages().amended(before, after, 2, 2).whole, arms=list("ABC"))


def test_a_ratio_that_changed_within_a_stage_gets_a_warning():
    later = patients("ABBB" * 30, 120)
    (note,) = analysed(patients("AB" * 60) + later).notes
    assert note.startswith("The ratio of the arms changed")
    assert not analysed(patients("AB" * 60, stage="1") + later).notes
    assert not analysed(patients("ABBB" * 30) + later).notes


def test_imported_patients_are_kept_apart_from_live_ones_with_or_without_a_stage():
    live = patients("ABBB" * 30, 120, draw=0.5)
    plain, staged = (analysed(patients("AB" * 60, stage=s) + live) for s in (None, "1"))
    (one,), (other,) = plain.pooled.differences, staged.pooled.differences
    assert (one.lower, one.upper) == pytest.approx((other.lower, other.upper))
    assert "whether the patient was imported" in plain.methods[0]
    assert not plain.notes


def test_manual_allocations_are_live_ones():
    members = patients("AB" * 9 + "BBB" * 4, draw=0.5)
    manual = [
        SimpleNamespace(
            **vars(each) | {"basis": "manual", "subject": replace(each.subject, draw=None)}
        )
        for each in members[15:]
    ]
    assert analysed(members[:15] + manual).pooled == analysed(members).pooled


def test_an_arm_whose_only_controls_were_imported_keeps_them_and_is_told_so():
    found = analysed(patients("A" * 9) + patients("B" * 9, 9, draw=0.5))
    assert found.pooled.differences[0].p_value is not None
    assert found.notes[-1].startswith("Imported and later patients are analysed together")


def test_an_adaptive_trial_with_no_dates_is_told_that_it_has_no_periods():
    dated, undated = (analysed(patients("AB" * 20, days_apart=d), rule=RANKED) for d in (1, 0))
    assert undated.notes[:-1] == dated.notes
    assert "40 imported patients have no date" in undated.notes[-1]


def test_an_arm_closed_before_the_import_meets_the_controls_up_to_its_last_patient():
    found = closed_by_amendment(patients("ABC" * 10 + "AB" * 10, version=2))
    b, c, _ = found.pooled.differences
    assert (b.analysed, c.analysed) == ({"B": 20, "A": 20}, {"C": 10, "A": 10})
    assert c.estimate == pytest.approx(
        np.sin(np.arange(2, 30, 3)).mean() - np.sin(np.arange(0, 30, 3)).mean()
    )
    (note,) = found.notes
    assert note.startswith("C had closed when its patients were imported")


def test_an_arm_with_no_controls_of_its_own_time_is_told_so():
    (note,) = closed_by_amendment(patients("C" * 10 + "AB" * 10, version=2)).notes
    assert note.startswith("C cannot be compared with A")


def test_each_comparison_shows_its_own_patients_and_stages():
    imported = patients("AB" * 9, stage="1") + patients("ABC" * 5, 20, stage="2")
    members = imported + patients("AB" * 3, 40, draw=0.5, version=2)
    found = closed_by_amendment(members)
    assert [row[:2] for row in tables.comparisons(found, found.pooled, "control").rows] == [
        ["B against A (imported stages 1, 2 and stages 1, 2)", "17:17"],
        ["C against A (imported stage 2 and stage 1)", "5:5"],
    ]
    closed_before = analysed(members, arms=list("ABC"), closed_arms=["C"])
    assert closed_before.pooled.differences[1].analysed == {"C": 5, "A": 5}


@pytest.mark.parametrize("target", ["thompson", "rsihr"])
def test_an_imported_stage_cannot_pass_for_an_effect_in_the_target(api, target):
    rule = {"coin": {"type": "tracking"}, "target": {"type": target}}
    trial = api.trial(arms=list("ABC"), covariates=[], response=designs.DEATH, rule=rule)
    rows = [
        f"{stage}{arm}{i},{arm},{stage},{'alive' if i < alive else 'dead'}"
        for stage, arms, alive in (("early", "AB", 2), ("late", "ABC", 6))
        for arm in arms
        for i in range(10)
    ]
    file = "\n".join(["patient_id,arm,stage,value", *rows])
    notes = trial.upload("allocations", file).text
    assert "will not steer" in notes
    assert "A stage has nobody on C" in notes
    ok(trial.upload("responses", file.rpartition("\n")[0]))
    ok(trial.respond("lateC9", "alive"), 201)
    ok(trial.enrol("P1", {}), 201)
    assert trial.allocations()[-1]["target"] == pytest.approx(dict.fromkeys("ABC", 1 / 3))
    assert trial.verdict()["holds"]
