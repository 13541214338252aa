"""A trial's statistical design (arms, covariates, terms, response), and which rules fit it."""

import math
from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.protocol import limits
from app.protocol.fields import Document, Label, Mistake, join_path, optional, refuse, repeats
from app.protocol.messages import coded, worded
from app.protocol.rules import (
    AdaptiveTarget,
    BigStickCoin,
    BlocksCoin,
    FixedTarget,
    MinimizationCoin,
    RankedTarget,
    RsihrTarget,
    Rule,
    StratifiedCoin,
    StratifiedRandomCoin,
    ThompsonTarget,
)
from app.protocol.variables import UNMEASURED, Categorical, Continuous, Covariate, Response

Term = Annotated[list[Label], Field(min_length=2, max_length=limits.TERM_DEGREE)]

_NO_RESPONSE = coded(
    "needs_response", "depends on <responses|outcomes>, but the trial has no <response|outcome>"
)
_NOT_BINARY = coded("needs_response", "<rsihr needs a binary response|needs a yes/no outcome>")
_SEVERAL_VISITS = coded(
    "needs_response", "<thompson needs a response|needs an outcome> that is recorded once"
)
_NOT_BY_TIMES = coded(
    "needs_response",
    "cannot depend on a time to event, since early events would be known long before late ones",
)
_ONE_VISIT = worded("has no effect unless the <response|outcome> has several visits")
_NO_FACTOR = worded("minimization needs at least one <covariate (factor)|factor> to balance")
_NO_STRATA = worded(
    "<stratified_random|stratified randomization> needs a <covariate|factor> with levels or cuts"
)


class Design(Document):
    arms: list[Label] = Field(min_length=2, max_length=limits.ARMS)
    covariates: list[Covariate] = Field(default=[], max_length=limits.COVARIATES)
    terms: list[Term] = Field(
        default=[],
        max_length=limits.COLUMNS,
        description='Products of covariates, such as ["age", "age"] or ["age", "sex"].',
    )
    response: Response | None = optional(None, "May be left out under a fixed target.")
    control: Label | None = optional(
        None, "The arm that others are compared with; default the first."
    )

    @model_validator(mode="after")
    def _check_design(self) -> Self:
        refuse([*repeats("arms", self.arms), *self._covariate_mistakes(), *self._term_mistakes()])
        if self.control is not None and self.control not in self.arms:
            refuse([Mistake("control", f"must be one of the arms: {', '.join(self.arms)}")])
        if self.columns > limits.COLUMNS:
            message = f"make {self.columns} model columns; the limit is {limits.COLUMNS}"
            refuse([Mistake("covariates", message)])
        return self

    @property
    def outcome(self) -> Response:
        """The response or, if there is none, one that is never recorded."""
        return self.response or UNMEASURED

    @property
    def control_arm(self) -> str:
        return self.control or self.arms[0]

    @property
    def open_arms(self) -> list[str]:
        """Those to which a new patient can be allocated."""
        return self.arms

    @property
    def arms_open_to_only_some(self) -> list[str]:
        """Those that a site or a patient may be unable to have."""
        return []

    @property
    def by_name(self) -> dict[str, Covariate]:
        return {covariate.name: covariate for covariate in self.covariates}

    @property
    def unmodelled(self) -> str | None:
        """A factor with too many levels for the linear model, which only counts can balance."""
        return None

    @property
    def columns(self) -> int:
        """v: one for a continuous covariate, one less than its levels for a categorical one."""
        return self._columns_without(self.unmodelled)

    def as_analysed(self) -> Self:
        """With only the covariates that the analysis adjusts for, and the terms made of those."""
        if (names := self.outcome.adjust_for) is None:
            return self
        covariates = [covariate for covariate in self.covariates if covariate.name in names]
        terms = [term for term in self.terms if set(term) <= set(names)]
        return self.model_copy(update={"covariates": covariates, "terms": terms})

    def _columns_without(self, left_out: str | None) -> int:
        width = {
            c.name: 1 if isinstance(c, Continuous) else len(c.levels) - 1 for c in self.covariates
        }
        main = sum(count for name, count in width.items() if name != left_out)
        return main + sum(math.prod(width[n] for n in term) for term in self.terms)

    def strata(self, coin: StratifiedCoin) -> list[str]:
        """The covariates whose levels form the coin's strata."""
        if coin.strata is not None:
            return coin.strata
        return [covariate.name for covariate in self.covariates if len(covariate.levels) > 1]

    def rule_mistakes(self, field: str, rule: Rule) -> list[Mistake]:
        """Why `rule`, found at `field`, cannot work with this design. Empty if it can."""
        found = list(self._setting_mistakes(rule))
        if self.unmodelled and not rule.needs_only_counts:
            message = worded(
                "needs a model of the <covariates|factors>, and '{name}' would give that more than "
                "{most} columns; use minimization, blocks or <big_stick|the big stick>, with a "
                "fixed target",
                name=self.unmodelled,
                most=limits.COLUMNS,
            )
            found.append(Mistake("coin", message))
        if not found and isinstance(rule.coin, BlocksCoin):
            found += self._block_mistakes(rule, rule.coin)
        if isinstance(rule.coin, MinimizationCoin):
            found += self._minimization_mistakes(rule.coin)
        if isinstance(rule.coin, StratifiedCoin):
            found += self._strata_mistakes(rule.coin)
        return [Mistake(join_path(field, m.field), m.message) for m in found]

    def _is_the_site(self, name: str) -> bool:
        """Whether this covariate is the site that enrols, whose levels the sites decide."""
        return False

    def _covariate_mistakes(self) -> Iterator[Mistake]:
        yield from repeats("covariates", (covariate.name for covariate in self.covariates))
        for i, covariate in enumerate(self.covariates):
            if not isinstance(covariate, Categorical):
                continue
            # A pooled trial may open with one site, and add others by amendment.
            is_site, field = self._is_the_site(covariate.name), f"covariates[{i}].levels"
            if len(covariate.levels) < (1 if is_site else 2):
                hint = ", unless history is 'pooled'" if covariate.name == "site" else ""
                few = "<must name at least two levels{hint}|name at least two, one on each line>"
                yield Mistake(field, coded("wrong_length", few, hint=hint))
            elif len(covariate.levels) > limits.LEVELS and not is_site:
                yield Mistake(field, f"must have at most {limits.LEVELS} items")

    def _term_mistakes(self) -> Iterator[Mistake]:
        known = self.by_name
        terms = [sorted(term) for term in self.terms]
        for i, term in enumerate(terms):
            field = f"terms[{i}]"
            if term in terms[:i]:
                yield Mistake(field, "repeats an earlier term")
            for name in dict.fromkeys(term):
                covariate = known.get(name)
                lower = list(term)
                lower.remove(name)
                if covariate is None:
                    yield Mistake(field, _not_a_covariate(name))
                elif isinstance(covariate, Categorical) and name in lower:
                    yield Mistake(field, f"'{name}' is categorical, so it has no powers")
                elif isinstance(covariate, Continuous) and covariate.centre is not None:
                    yield Mistake(field, f"'{name}' has a centre, which its terms would not have")
                elif len(lower) > 1 and lower not in terms:
                    why = worded("or probabilities would depend on a <covariate|factor>'s origin")
                    message = worded("needs the term {term} as well, {why}", term=lower, why=why)
                    yield Mistake(field, message)

    def _plan_mistakes(self) -> Iterator[Mistake]:
        field, names = "response.adjust_for", self.outcome.adjust_for or []
        yield from repeats(field, names)
        for name in names:
            if name not in self.by_name:
                hint = "; the analysis always allows for the site" if name == "site" else ""
                yield Mistake(field, _not_a_covariate(name, hint))

    def _setting_mistakes(self, rule: Rule) -> Iterator[Mistake]:
        arms, target = len(self.open_arms), rule.target
        which = "open arms" if arms < len(self.arms) else "arms"
        one_each = f"must have one number for each of the {arms} {which}"
        if isinstance(target, FixedTarget) and len(target.shares(arms)) != arms:
            yield Mistake("target.ratio", one_each)
            return
        if isinstance(target, FixedTarget) and rule.keeps_ratio and not target.whole_ratio(arms):
            message = f"needs a ratio of whole numbers that sum to at most {limits.SLOTS}"
            yield Mistake("target.keep_ratio", message)
            return
        if self.response is None and (rule.is_adaptive or rule.cohort_size):
            field = "target" if rule.is_adaptive else "information"
            yield Mistake(field, _NO_RESPONSE)
        elif self.outcome.is_time_to_event and (rule.is_adaptive or rule.cohort_size):
            yield Mistake("target" if rule.is_adaptive else "information", _NOT_BY_TIMES)
        elif isinstance(target, RsihrTarget) and not self.outcome.is_binary:
            yield Mistake("target", _NOT_BINARY)
        slots = len(rule.slots(arms))
        units = "the number of arms" if slots == arms else "the sum of the ratio"
        if isinstance(target, ThompsonTarget) and len(self.outcome.visits) > 1:
            yield Mistake("target", _SEVERAL_VISITS)
        if isinstance(target, ThompsonTarget) and target.control_share:
            yield from self._control_share_mistakes(target.control_share, target.floor or 0)
        elif isinstance(target, AdaptiveTarget) and (target.floor or 0) * arms > 1:
            yield Mistake("target.floor", f"must be at most 1/{arms}, with {arms} arms")
        if isinstance(rule.coin, MinimizationCoin) and (rule.coin.chance or 1) * slots < 1:
            yield Mistake("coin.chance", f"must be at least 1/{slots}, or it would unbalance")
        if isinstance(target, RankedTarget) and len(target.proportions) != arms:
            yield Mistake("target.proportions", one_each)
        if rule.run_in_length(arms) % slots:
            yield Mistake("run_in", f"must be a multiple of {units}, {slots}")
        if rule.period_centre != "weighted" and len(self.outcome.visits) < 2:
            yield Mistake("period_centre", _ONE_VISIT)

    def _control_share_mistakes(self, share: float, floor: float) -> Iterator[Mistake]:
        others = len(self.open_arms) - 1
        if self.control_arm not in self.open_arms:
            message = f"must be left out while the control, {self.control_arm}, is closed"
            yield Mistake("target.control_share", message)
        elif share + floor * others > 1 + 1e-12:
            message = (
                f"must be at most {(1 - share) / others:.4g}: the control's share of {share:g} and "
                f"a floor of {floor:g} for each other arm add up to more than 1"
            )
            yield Mistake("target.floor", message)

    def _block_mistakes(self, rule: Rule, coin: BlocksCoin) -> Iterator[Mistake]:
        assert isinstance(rule.target, FixedTarget)
        for size in coin.sizes:
            places = [size * share for share in rule.target.shares(len(self.open_arms))]
            if any(abs(count - round(count)) > 1e-9 or count < 0.5 for count in places):
                message = f"a block of {size} cannot be split between the arms in the target ratio"
                yield Mistake("coin.sizes", message)

    def _minimization_mistakes(self, coin: MinimizationCoin) -> Iterator[Mistake]:
        for name in coin.weights:
            if name not in self.by_name:
                yield Mistake("coin.weights", _not_a_covariate(name))
        factors = [c for c in self.covariates if coin.weights.get(c.name, 1) > 0]
        if not factors:
            yield Mistake("coin", _NO_FACTOR)
        for covariate in factors:
            if isinstance(covariate, Continuous) and not covariate.cuts:
                message = coded(
                    "needs_cuts",
                    "minimization needs cuts on the continuous <covariate|factor> '{name}', or a "
                    "weight of 0 to leave it out",
                    name=covariate.name,
                )
                yield Mistake("coin", message)

    def _strata_mistakes(self, coin: StratifiedCoin) -> Iterator[Mistake]:
        known, names = self.by_name, self.strata(coin)
        yield from repeats("coin.strata", names)
        for name in names:
            covariate = known.get(name)
            if covariate is None:
                hint = "; a per-site history is stratified by site already"
                yield Mistake("coin.strata", _not_a_covariate(name, hint if name == "site" else ""))
            elif isinstance(covariate, Continuous) and not covariate.cuts:
                template = "the continuous <covariate|factor> '{name}' needs cuts"
                yield Mistake("coin.strata", coded("needs_cuts", template, name=name))
        if isinstance(coin, StratifiedRandomCoin) and not names:
            yield Mistake("coin", _NO_STRATA)
        count = math.prod(len(known[name].levels) for name in names if name in known)
        sites = sum(len(known[n].levels) for n in names if n in known and self._is_the_site(n))
        most = max(limits.STRATA, limits.STRATA_PER_SITE * sites)
        if isinstance(coin, BlocksCoin | BigStickCoin) and count > most:
            yield Mistake("coin.strata", f"make {count} strata; the limit is {most}")


def _not_a_covariate(name: str, hint: str = "") -> str:
    return coded("unknown", "'{name}' is not a <covariate|factor>{hint}", name=name, hint=hint)
