"""What a protocol may say, but its author may not have meant."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from app.engine.allocator import Allocator, Basis, allocation_probabilities
from app.engine.arrays import Floats
from app.engine.draw import choose
from app.engine.history import Aim
from app.engine.model import Model
from app.protocol import limits
from app.protocol.design import Design
from app.protocol.fields import fold
from app.protocol.messages import worded
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import (
    AdaptiveTarget,
    BlocksCoin,
    FixedTarget,
    LinkTarget,
    RsihrTarget,
    Rule,
)
from app.protocol.stages import Engine, learns_from_all
from app.protocol.variables import Categorical, Continuous, Covariate, Response
from app.protocol.wording import counted, listed
from app.simulation.recruitment import planned_sizes, random_start_warnings, run_in_warnings

_TRIALS, _PATIENTS, _MOST_RULES = 100, 36, 10
_NEXT_TO_NOTHING = 0.005


def warnings(protocol: Protocol, engine: Engine) -> list[str]:
    found: list[str] = [
        worded("<{path}:|{name}> {why}<|.>", path=m.field, name=_name(m.field), why=m.message)
        for m in protocol.unacknowledged()
    ]
    found += _about_site_covariates(protocol)
    found += run_in_warnings(protocol, planned_sizes(protocol))
    found += random_start_warnings(protocol, planned_sizes(protocol))
    found += _about_sets(protocol, engine)
    distinct: dict[str, tuple[str, Rule]] = {}
    for path, rule in protocol.rules():
        distinct.setdefault(rule.model_dump_json(), (path, rule))
        if protocol.aim(rule) != protocol.aim(protocol.rule):
            template = (
                "<{path}|{name}> has another target than the trial's rule; a site's rule inherits "
                "nothing."
            )
            found.append(worded(template, path=path, name=_name(path)))
    for i, (path, rule) in enumerate(distinct.values()):
        doubts = list(_about_settings(protocol, rule, engine))
        if i < _MOST_RULES and not rule.is_predictable and (share := _certain(protocol, rule)):
            doubts.append(
                "is all but certain: in a quick simulation it gave an arm next to no "
                f"chance for {share:.0%} of patients, so whoever knows the history can predict it."
            )
        found += [worded("{name} {doubt}", name=_name(path), doubt=each) for each in doubts]
    return found


def _name(path: str) -> str:
    """Of the rule in which this path lies."""
    if site := re.match(r"sites\[(\d+)\]", path):
        return worded("The rule of <{path}|site {number}>", path=site[0], number=int(site[1]) + 1)
    return worded("The <rule|method>")


def _about_site_covariates(protocol: Protocol) -> Iterator[str]:
    ids = {fold(site.id) for site in protocol.sites}
    for each in protocol.covariates:
        has_their_ids = isinstance(each, Categorical) and set(map(fold, each.levels)) == ids
        is_the_site = each.name == SITE and protocol.site_is_covariate
        if (fold(each.name) == SITE or has_their_ids) and not is_the_site:
            yield worded(
                "The <covariate|factor> {name} is not tied to the site that enrols: each site is "
                "asked for it, and could name another. <To balance across sites, pool the history "
                "and name the covariate site, in lower case|Remove it from Factors and tick "
                "“Balance across sites”>.",
                name=each.name,
            )


def _about_sets(protocol: Protocol, engine: Engine) -> Iterator[str]:
    lacking = [site for site in protocol.sites if protocol.arms_at(site.id) != protocol.open_arms]
    if stranded := [s.name or s.id for s in lacking if len(protocol.arms_at(s.id)) < 2]:
        yield f"Nobody can be enrolled at {_some(stranded)}, for lack of two open arms."
    control = protocol.control_arm
    if without := [site.name or site.id for site in lacking if control in site.unavailable_arms]:
        yield (
            f"The control, {control}, is not available at {_some(without)}. Patients there will "
            "count in no comparison with it."
        )
    sizes, short, in_run_in = planned_sizes(protocol), [], []
    for site in lacking:
        arms, every = protocol.arms_at(site.id), protocol.open_arms
        own = protocol.rule_at(site.id).among([every.index(arm) for arm in arms], len(every))
        if len(arms) > 1 and isinstance(own.coin, BlocksCoin) and min(own.coin.sizes) <= len(arms):
            short.append(site.name or site.id)
        # In a pooled trial, the sites that lack the same arms share a run-in.
        alike = [sizes.get(s.id, math.inf) for s in lacking if protocol.arms_at(s.id) == arms]
        if protocol.history == "pooled" and sum(alike) <= own.run_in_length(len(arms)):
            in_run_in.append(site.name or site.id)
    if short:
        yield (
            f"Without the arms that are lacking at {_some(short)}, a block there may hold only one "
            "patient for each arm, so the last is certain. Use larger blocks."
        )
    if in_run_in:
        yield (
            "Each set of available arms has its own run-in, which takes every patient planned at "
            f"{_some(in_run_in)}."
        )
    if protocol.history == "pooled" and len(lacking) < len(protocol.sites):
        return
    rules = ((site.name or site.id, protocol.rule_at(site.id)) for site in lacking)
    if blind := [n for n, r in rules if r.is_adaptive and not learns_from_all(r.target, engine)]:
        yield (
            "The target learns only from patients who could have had every open arm, and there are "
            f"none in the history that steers {_some(blind)}. Its shares will never adapt there."
        )


def _some(names: list[str]) -> str:
    return listed(names) if len(names) <= 5 else counted(len(names), "site")


def _about_settings(protocol: Protocol, rule: Rule, engine: Engine) -> Iterator[str]:
    target, response = rule.target, protocol.outcome
    is_kept = rule.is_equal or rule.keeps_ratio or rule.is_ratio_kept_by_coin
    if isinstance(target, FixedTarget) and not is_kept:
        can_keep = target.whole_ratio(len(protocol.open_arms))
        yield worded(
            "has an unequal ratio that is not kept: a patient's chance of each arm depends on when "
            "they arrive, and some pairs of arms may go unbalanced. <Set keep_ratio|Tick “Keep an "
            "unequal ratio” under Method, Advanced>{how}.",
            how="" if can_keep else f", with whole numbers that sum to at most {limits.SLOTS}",
        )
    if isinstance(target, AdaptiveTarget) and target.floor is None:
        yield worded(
            "has an adaptive target with no floor. A floor, such as 0.1, keeps every arm's share "
            "from falling below it, whatever the <responses|outcomes>."
        )
    if rule.is_adaptive and not response.is_binary and None in (response.min, response.max):
        yield worded(
            "has an adaptive target, but the <response|outcome> has no range, so one mistyped "
            "value could steer many allocations. Give the <response a min and a max|outcome a "
            "lowest and a highest value>."
        )
    sizes = planned_sizes(protocol)
    most = sum(sizes.values()) if protocol.history == "pooled" else max(sizes.values(), default=0)
    if len(sizes) == len(protocol.sites) and 1 < most <= (rule.update_every or 0):
        yield (
            f"works its target out again only after {rule.update_every:,} patients, and no history "
            f"is planned to have more than {most:,}, so it will never adapt."
        )
    if engine < 3 and isinstance(target, RsihrTarget) and len(protocol.arms) > 2:
        yield (
            f"uses rsihr on engine {engine}, which sets an added arm's outcomes against the other "
            "arms' from before it opened, so a change over time passes for an effect. An amendment "
            "that adopts engine 3 cures that."
        )
    if engine == 1 and isinstance(rule.coin, BlocksCoin):
        yield (
            "uses blocks on engine 1, where a void or a corrected stratum gives a place back, so a "
            "site could choose the next arm, and a changed ratio is caught up by a run of one arm. "
            "An amendment that adopts engine 2 cures both, and opens new blocks."
        )


def _certain(protocol: Protocol, rule: Rule) -> float | None:
    """On a small design like the protocol's, whose size keeps the simulation quick."""
    response = protocol.outcome
    spread = rule.target.scale if isinstance(rule.target, LinkTarget) else 1.0
    if response.is_binary:
        spread = 0.0
    elif response.min is not None and response.max is not None:
        spread = float(np.ptp(response.scores(np.array([response.min, response.max])))) / 6
    design = Design.model_construct(
        arms=protocol.open_arms,
        control=protocol.control,
        covariates=[_simplified(covariate) for covariate in protocol.covariates],
        response=Response(name="response", better="higher"),
    )
    start = {
        "run_in": 0,
        "information": "planned",
        "cohort_size": None,
        "period_centre": "weighted",
    }
    rule = rule.model_copy(update=start)
    text = design.model_dump_json() + rule.model_dump_json()
    return _simulated(_Question(text, design, rule, spread))


def _simplified(covariate: Covariate) -> Covariate:
    if isinstance(covariate, Categorical):
        return covariate.model_copy(update={"levels": covariate.levels[:3]})
    cuts = [[], [0.0], [-0.43, 0.43]][min(len(covariate.cuts), 2)]
    return Continuous(name=covariate.name, type="continuous", cuts=cuts)


@dataclass(frozen=True)
class _Question:
    """Compared by its text, so that each page does not simulate again."""

    text: str
    design: Design = field(compare=False)
    rule: Rule = field(compare=False)
    spread: float  # Of the scores; 0 for a binary response


@lru_cache(maxsize=512)
def _simulated(question: _Question) -> float | None:
    """The share of patients for whom an arm is ruled out, if that is as many as can be.

    A rule that always balances t arms rules one out for all but one patient in t.
    """
    model, rng = Model(question.design), np.random.default_rng(0)
    allocator = Allocator(model, question.rule, _TRIALS)
    history, slots = allocator.history, len(allocator.whole.owners)
    warm_up, ruled_out = 24 + 2 * (model.width + slots), 0.0
    for i in range(warm_up + _PATIENTS):
        x, draw = _patient(model, rng), rng.random(_TRIALS)
        target = allocator.target()
        probabilities, basis = allocation_probabilities(history, x, target)
        slot = choose(probabilities, draw)
        history.add_patient(x, slot, draw, Aim(target.p, basis < Basis.regularized))
        noise = rng.standard_normal((1, _TRIALS))
        scores = question.spread * noise if question.spread else (noise > 0).astype(np.float64)
        history.add_response(x, slot, scores, 0)
        if i >= warm_up:
            ruled_out += float((probabilities.min(axis=0) < _NEXT_TO_NOTHING).mean()) / _PATIENTS
    return ruled_out if ruled_out > 0.9 * (1 - 1 / slots) else None


def _patient(model: Model, rng: np.random.Generator) -> Floats:
    x = rng.standard_normal((len(model.position), _TRIALS))
    for i, covariate in enumerate(model.design.covariates):
        if isinstance(covariate, Categorical):
            x[i] = rng.integers(len(covariate.levels), size=_TRIALS)
    return x
