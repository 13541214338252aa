"""Arms' names in free text."""

import pytest

from app.audit.concealment import mask_arms

DRUG = ["verumab", "placebo"]
STEROID = ["hydrocortisone 200mg", "saline"]


@pytest.mark.parametrize(
    ("arms", "typed", "shown"),
    [
        (["complex_care", "usual"], "Was on Complex Care, unusually", "Was on [arm], unusually"),
        (["A", "B"], "Had a rash on arm B.", "Had a rash on arm [arm]."),
        (["10 mg", "10 mg (slow)"], "10mg (slow) given", "[arm] given"),
        (DRUG, "given_placebo", "given_[arm]"),
        (DRUG, "verumab10mg", "[arm]"),
        (DRUG, "took placebotablets, twice", "took [arm], twice"),
        (DRUG, "on Plac\u00adébo", "on [arm]"),
        (DRUG, "on \uff50lacebo", "on [arm]"),
        (["sham", "drug"], "onSham; a shame; drugs", "on[arm]; a shame; [arm]"),
        (STEROID, "Stopped hydrocortisone.", "Stopped [arm]."),
        (STEROID, "Had 200 mg, and 1200mg of aspirin", "Had [arm], and 1200mg of aspirin"),
        (["A", "B"], "on_B, armB, group b, B10mg", "on_[arm], arm[arm], group [arm]"),
        (["Arm A", "Arm B"], "Got B", "Got [arm]"),
        (["安慰剂", "试验药"], "给予安慰剂治疗", "给予[arm]治疗"),
        (["плацебо", "гидрокортизон"], "после Гидрокортизона", "после [arm]"),
    ],
)
def test_every_form_of_a_name_is_masked(arms, typed, shown):
    assert mask_arms(typed, arms) == shown


@pytest.mark.parametrize(
    ("arms", "one", "other"),
    [
        (DRUG, "verumab 10 mg", "placebo"),
        (DRUG, "2.5mg/kg verumab", "PLACEBO"),
        (DRUG, "verumab (10 mg)", "placebo"),
        (DRUG, "10 mg of verumab", "placebo"),
        (STEROID, "hydrocortisone 100mg", "saline"),
        (["aspirin plus heparin", "placebo"], "heparin + aspirin", "placebo"),
        (["aspirin plus heparin", "placebo"], "aspirin and heparin", "placebo"),
        (["active", "sham"], "an active", "a sham"),
        (["low dose", "high dose", "none"], "low-dose", "none"),
    ],
)
def test_what_is_left_is_the_same_for_each_arm(arms, one, other):
    assert mask_arms(f"Given {one} today", arms) == mask_arms(f"Given {other} today", arms)


@pytest.mark.parametrize(
    ("arms", "typed"),
    [
        (["complex_care", "standard_care"], "Moved to intensive care"),
        (["A", "B"], "Low B12 and a rash, BP 120; 10 mg given"),
        (["S", "T"], "Both arms ache"),
        (["+", "(.*)"], "Nothing (at all) + more"),
    ],
)
def test_other_words_are_left(arms, typed):
    assert mask_arms(typed, arms) == typed
