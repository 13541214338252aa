"""The source papers' rules as ready settings. The papers reuse letters, so ids are words."""

from typing import Any

from pydantic import BaseModel, Field

from app.protocol.rules import Rule


class Source(BaseModel):
    paper: str = Field(examples=["parkinson"])
    name: str = Field(description="What that paper calls the rule.", examples=["A"])


class NamedRule(BaseModel):
    id: str = Field(examples=["atkinson"])
    sources: list[Source]
    when: str = Field(description="When to choose it.")
    rule: Rule = Field(description="For a protocol with two arms, as it stands.")


def _named(name: str, sources: dict[str, str], when: str, **rule: Any) -> NamedRule:
    cited = [Source(paper=paper, name=letter) for paper, letter in sources.items()]
    return NamedRule(id=name, sources=cited, when=when, rule=Rule(**rule))


_RANKED = {"type": "ranked", "proportions": [0.8, 0.2]}
_LINK = {"type": "link", "scale": 0.5941}
_BAYES = {"type": "bayes", "gamma": 0.03}

NAMED_RULES = [
    _named(
        "atkinson",
        {"parkinson": "A"},
        "The usual choice for equal arms: a fifth of the loss of random allocation, and a "
        "selection bias that fades as the trial grows.",
        coin={"type": "atkinson"},
    ),
    _named(
        "random",
        {"parkinson": "R"},
        "The trial is large enough to spare about one patient for each covariate column, or "
        "nobody must be able to guess an arm.",
        coin={"type": "random"},
    ),
    _named(
        "stratified_random",
        {"parkinson": "RwS"},
        "As for random, when each patient's stratum must be on record. It balances nothing.",
        coin={"type": "stratified_random"},
    ),
    _named(
        "efron",
        {"parkinson": "E"},
        "Balance matters more than concealment: loss tends to zero, and bias stays at a third.",
        coin={"type": "efron"},
    ),
    _named(
        "minimization",
        {"parkinson": "MwC"},
        "The arms must match in counts by level. If the analysis uses continuous covariates, "
        "atkinson has both less loss and less bias.",
        coin={"type": "minimization"},
    ),
    _named(
        "deterministic",
        {"parkinson": "D"},
        "As a yardstick for the least loss. Whoever knows the history can tell every next arm.",
        coin={"type": "deterministic"},
    ),
    _named(
        "bayes",
        {"parkinson": "Bayesian form (10)"},
        "You want balance early and near-random allocation later. A smaller gamma keeps the "
        "balance for longer.",
        coin=_BAYES,
    ),
    _named(
        "ranked_bayes",
        {"ranked-targets": "G", "longitudinal": "G"},
        "The usual choice when a set share should get the arm that is doing better, with "
        "covariates balanced. Responses must arrive during enrolment.",
        coin=_BAYES,
        target=_RANKED,
    ),
    _named(
        "ranked_atkinson",
        {"longitudinal": "the constant-loss rule of §8"},
        "As for ranked_bayes, when the balancing should not fade in a long trial.",
        coin={"type": "atkinson"},
        target=_RANKED,
    ),
    _named(
        "ranked_doubly_adaptive",
        {"ranked-targets": "H"},
        "The shares should stay close to a ranked target, and covariates need no balancing.",
        coin={"type": "doubly_adaptive"},
        target=_RANKED,
    ),
    _named(
        "ranked_random",
        {"ranked-targets": "R", "longitudinal": "RA"},
        "You want a ranked target with the least selection bias that it allows, at a higher loss.",
        coin={"type": "random"},
        target=_RANKED,
    ),
    _named(
        "link_bayes",
        {"ranked-targets": "F", "longitudinal": "L"},
        "The skew should grow with the difference between arms. Set the scale in your response's "
        "units: this one gives 80% at a difference of 0.5.",
        coin=_BAYES,
        target=_LINK,
    ),
    _named(
        "link_random",
        {"ranked-targets": "B"},
        "As for link_bayes, with no balancing. It is mainly for comparison.",
        coin={"type": "random"},
        target=_LINK,
    ),
    _named(
        "skewed_deterministic",
        {"longitudinal": "D"},
        "As a yardstick for a skewed trial in which the better arm is known to be the first.",
        coin={"type": "deterministic"},
        target={"type": "fixed", "ratio": [4, 1]},
    ),
]
