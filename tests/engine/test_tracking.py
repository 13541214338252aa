"""What must hold for any life of a history under the tracking coin, and with arms ruled out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.engine.allocator import Allocator
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Roster, Subject
from app.protocol.protocol import Protocol
from app.protocol.stages import UNAMENDED
from app.simulation import simulate
from app.simulation.trial_loop import Arrival, TrialLoop
from tests.support import designs
from tests.support.client import protocol
from tests.support.designs import AGE, STAGE

TARGETS = [
    *designs.targets(3).values(),
    {"type": "ranked", "proportions": [0.7, 0.3, 0]},
    {"type": "thompson", "control_share": 0.4, "floor": 0.1},
    {"type": "thompson", "power": 1, "update_every": 4},
    {"type": "neyman", "update_every": 3},
]
TRACKING = [
    {"coin": {"type": "tracking", "strength": strength}, "target": target, **start}
    for target in TARGETS
    for strength, start in ((2, {}), (20, {"run_in": 3, "regularize": "always"}))
]
ANY_RULE = [*designs.every_rule(3).values(), *designs.later_rules(3).values(), *TRACKING]
SETS = [(), (), ("C",), ("A",)]


def parsed(rule, **fields):
    return Protocol(**protocol(**designs.design(3, rule=rule, optional_arms=["A", "C"], **fields)))


def live(trial, rng, count):
    """Patients as the service takes them: some by hand, some lacking an arm, and some silent."""
    randomizer, history = Randomizer(Model(trial), trial.rule), []
    for _ in range(count):
        covariates, lacking = designs.patient(rng), SETS[rng.integers(len(SETS))]
        made = randomizer.decide(covariates, rng.random(), lacking)
        subject = Subject(covariates, made.arm, unavailable_arms=lacking)
        if rng.random() < 0.9:
            kept = {name: getattr(made, name) for name in ("draw", "slot", "target", "basis")}
            subject = replace(subject, **kept)
        randomizer.add(subject)
        if rng.random() < 0.8:
            subject = replace(subject, responses={"": rng.normal(30 + "ABC".index(made.arm), 4)})
            randomizer.add_response(subject, "", in_current_cohort=False)
        history.append(subject)
        randomizer = Randomizer.load(randomizer.model, trial.rule, randomizer.save())
    return randomizer, history


def rebuilt(trial, history):
    roster = Roster(Model(trial), trial.rule, UNAMENDED)
    roster.put(range(len(history)), roster.encode(history))
    return roster.randomizer()


def chances(randomizer, covariates):
    """For each set of arms."""
    made = [randomizer.decide(covariates, 0.5, lacking) for lacking in SETS[1:]]
    return np.array([list(each.probabilities.values()) for each in made])


@st.composite
def lives(draw, rules=TRACKING):
    terms = draw(st.sampled_from([[], [["age", "age"]], [["age", "stage"]]]))
    trial = parsed(draw(st.sampled_from(rules)), terms=terms)
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return trial, *live(trial, rng, draw(st.integers(0, 40))), designs.patient(rng)


@given(
    lives(),
    st.sampled_from([1e-9, 1 / 12, 365.25, 250_000]),
    st.integers(-10_000, 10_000),
    st.permutations(STAGE["levels"]),
)
@settings(max_examples=40)
def test_origin_unit_and_the_order_of_levels_do_not_matter(life, unit, origin, levels):
    def converted(values):
        return {**values, "age": (values["age"] + origin) * unit}

    trial, randomizer, history, patient = life
    covariates = [{**STAGE, "levels": levels}, {"name": "age", "type": "continuous"}]
    other = parsed(trial.rule, covariates=covariates, terms=trial.terms)
    again = rebuilt(other, [replace(s, covariates=converted(s.covariates)) for s in history])
    expected = pytest.approx(chances(randomizer, patient), abs=1e-7)
    assert chances(again, converted(patient)) == expected


def by_the_formula(trial, history, patient, target, lacking):
    """π, with pseudo-inverses of whole matrices."""

    def row(values):
        age, stage = (values["age"] - 66) / 9, [values["stage"] == s for s in STAGE["levels"]]
        terms = {"age": [age**2], "stage": [age * each for each in stage]}
        return np.array([1, age, *stage, *(v for _, n in trial.terms for v in terms[n])], float)

    arms = [arm for arm in "ABC" if arm not in lacking]
    ratio = getattr(trial.rule.target, "ratio", None) or [1, 1, 1]
    usual = np.array([ratio["ABC".index(arm)] for arm in arms])
    x, b = row(patient), np.zeros((len(arms), len(row(patient))))
    products = np.outer(x, x)
    for each in (s for s in history if s.unavailable_arms == lacking and not s.is_void):
        aim = [each.target[arm] for arm in arms] if each.basis == "coin" else usual / usual.sum()
        b += np.outer(np.equal(arms, each.arm) - np.array(aim), row(each.covariates))
        products += np.outer(row(each.covariates), row(each.covariates))
    u = (trial.rule.coin.strength * b @ np.linalg.pinv(products, 1e-12) @ x).round(9)
    p = np.array([target[arm] for arm in arms])
    return p - u * min([1, *(0.9 * p[u != 0] / abs(u[u != 0]))])


@given(lives(), st.randoms(use_true_random=False))
@settings(max_examples=40)
def test_after_voids_and_corrections_it_is_the_formula_and_stays_in_bounds(life, random):
    trial, _, history, patient = life
    for i in random.sample(range(len(history)), len(history) // 4):
        change = random.choice([{"is_void": True}, {"covariates": {"age": 40 + i, "stage": "III"}}])
        history[i] = replace(history[i], **change)
    randomizer = rebuilt(trial, history)
    never_enrolled = rebuilt(trial, [each for each in history if not each.is_void])
    assert chances(randomizer, patient) == pytest.approx(chances(never_enrolled, patient), abs=1e-8)
    for lacking in SETS[1:]:
        made = randomizer.decide(patient, 0.5, lacking)
        if made.basis == "coin":
            found = [made.probabilities[arm] for arm in "ABC" if arm not in lacking]
            expected = by_the_formula(trial, history, patient, made.target, lacking)
            assert found == pytest.approx(expected, abs=1e-6)
            for arm, share in made.target.items():
                assert 0.1 * share - 1e-12 <= made.probabilities[arm] <= 1.9 * share + 1e-12


@given(lives(ANY_RULE))
@settings(max_examples=50)
def test_under_any_rule_a_rebuild_agrees_with_updating(life):
    trial, randomizer, history, patient = life
    expected = pytest.approx(chances(randomizer, patient), abs=1e-8)
    assert chances(rebuilt(trial, history), patient) == expected


def test_an_unavailable_arm_has_no_chance_on_any_basis(rng):
    bases = set()
    for rule in ANY_RULE:
        trial = parsed(rule)
        loop = TrialLoop(Allocator(model := Model(trial), trial.rule, 20))
        for i in range(26):
            x, arm = model.encode([designs.patient(rng) for _ in range(20)]), 2 * (i % 3 > 0)
            scores = rng.normal(0, 1, (1, 20))
            arrival = Arrival(x, rng.random(20), lambda _, s=scores: s, [0], 1 << arm)
            choice, _ = loop.enrol(arrival)
            assert not choice.probabilities[arm].any()
            assert not choice.target[arm].any()
            assert choice.probabilities.sum(axis=0) == pytest.approx(1)
            assert arm not in choice.arm
            bases |= set(choice.basis.tolist())
    assert bases == {0, 1, 2, 3}


def test_a_set_keeps_its_part_of_the_ratio_of_each_block_and_of_the_run_in(rng):
    def arms(rule, count):
        trial = parsed(rule, covariates=[AGE])
        randomizer, given = Randomizer(Model(trial), trial.rule), ""
        for _ in range(count):
            for lacking in ((), ("C",)):  # The others must make no difference.
                made = randomizer.decide({"age": 50}, rng.random(), lacking)
                subject = Subject({"age": 50}, made.arm, made.draw, slot=made.slot)
                randomizer.add(replace(subject, unavailable_arms=lacking))
            given += made.arm if made.basis == "run_in" or "run_in" not in rule else "-"
        return given

    target = {"type": "fixed", "ratio": [2, 4, 3], "keep_ratio": True}
    blocked = arms({"coin": {"type": "blocks", "sizes": [9]}, "target": target}, 24)
    assert {"".join(sorted(blocked[i : i + 6])) for i in range(0, 24, 6)} == {"AABBBB"}
    begun = arms({"coin": {"type": "atkinson"}, "target": target, "run_in": 9}, 8)
    assert (sorted(begun[:6]), begun[6:]) == (list("AABBBB"), "--")


def test_the_target_is_kept_between_updates_even_if_the_first_is_made_by_hand(rng):
    rule = {"coin": {"type": "random"}, "target": {"type": "neyman", "update_every": 10}}
    trial = parsed(rule | {"run_in": 9})
    randomizer, targets = Randomizer(Model(trial), trial.rule), []
    for number in range(1, 41):
        made = randomizer.decide(covariates := designs.patient(rng), rng.random())
        drawn = {} if number == 21 else {"draw": made.draw, "target": made.target}
        subject = Subject(covariates, made.arm, responses={"": rng.normal()}, **drawn)
        randomizer.add(subject)
        randomizer.add_response(subject, "", in_current_cohort=False)
        targets.append(made.target)
    changes = [n for n in range(2, 41) if targets[n - 1] != targets[n - 2]]
    assert changes == [11, 21, 22, 31]


def fixed(*ratio, **more):
    return {"type": "fixed", "ratio": list(ratio), **more}


RANKED = {"type": "ranked", "proportions": [0.6, 0.3, 0.1]}
UNEQUAL = [(3, 1), (1, 1, 1), (2, 2, 1), (5, 3, 2), (2**0.5, 1, 1)]
# From separate simulations of at least 1,000 trials: the pairs' losses, and mean predictability.
TABLE = [
    ("atkinson", fixed(1, 1), [0.84], 0.20),
    ("tracking", fixed(1, 1), [0.82], 0.19),
    *(("tracking", fixed(*r), [(0.82, 0.87)] * (2 * len(r) - 3), (0.19, 0.21)) for r in UNEQUAL),
    ("atkinson", fixed(5, 3, 2, keep_ratio=True), [1.46, 1.44, 1.41], 0.17),
    ("atkinson", RANKED, [1.40, 2.94, 2.44], 0.26),
    ("tracking", RANKED, [1.02, 1.01, 0.99], 0.19),
]


@pytest.mark.parametrize(("coin", "target", "losses", "predictability"), TABLE)
def test_the_stated_losses_and_predictability(coin, target, losses, predictability):
    is_ranked = target == RANKED
    rule = {"coin": {"type": coin}, "target": target, "regularize": "off", "run_in": 15 * is_ranked}
    study = {
        "arms": list("ABC"[: 2 + (len(losses) > 1)]),
        "covariates": [{"name": f"x{i}", "type": "continuous"} for i in range(4)],
        "response": {"name": "y", "better": "higher"},
        "truth": {"arm_effects": [0.6, 0.3, 0]} if is_ranked else None,
        "rules": {"r": rule},
        "patients": 200,
        "replicates": 1000,
    }
    found = simulate(study, points=200, tests=False)
    for pair, stated in zip(found.at("r", 200).pair_loss, losses, strict=True):
        error = 3 * 2**0.5 * pair.se
        assert np.min(stated) - error <= pair.mean <= np.max(stated) + error
    # The two ranked rows cannot both be met in one way: atkinson's figure is that of all the
    # patients, and tracking's that of those after the run-in, which is itself 0.44 predictable.
    counted = found.course[rule["run_in"] if coin == "tracking" else 0 :]
    tossed = [each.predictability.mean for each in counted]
    assert np.min(predictability) - 0.01 <= np.mean(tossed) <= np.max(predictability) + 0.01
