"""What an amendment may change, and what that means for the engine, stages and blocks."""

from collections.abc import Iterator
from typing import Literal, Self

from app.protocol.fields import Document, Mistake
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import FixedTarget, LinkTarget, RankedTarget, RsihrTarget, Rule, Target
from app.protocol.variables import Categorical

Engine = Literal[1, 2, 3]
# New trials get this. It rises when the same history would give other probabilities.
LATEST_ENGINE: Engine = 3


def learns_from_all(target: Target, engine: Engine) -> bool:
    """Otherwise an adaptive target uses only patients who could have had every arm now open.

    `ranked` and `link` compare adjusted effects. The others compare raw figures, which drift.
    """
    is_adjusted = isinstance(target, RankedTarget | LinkTarget)
    return is_adjusted or (isinstance(target, RsihrTarget) and engine < 3)


class Stage(Document):
    first_version: int
    arms: list[str]  # Those that were open
    target: Target


class Stages(Document):
    """Of one history: a site's, or a pooled trial's. Engine 1 has no stages."""

    engine: Engine = LATEST_ENGINE
    stages: list[Stage] = []  # Empty until there is a second
    # The first protocol version whose patients took places in the present blocks.
    blocks_since: int = 0

    @property
    def count(self) -> int:
        return max(len(self.stages), 1)

    def index(self, version: int, arm: str) -> int:
        """The stage of a patient who was allocated under this protocol version.

        One who was recorded late, on an arm that had closed, is in that arm's last stage.
        """
        if not self.stages:
            return 0
        begun = [i for i, stage in enumerate(self.stages) if stage.first_version <= version]
        return max((i for i in begun if arm in self.stages[i].arms), default=0)


UNAMENDED = Stages()


class TrialStages(Document):
    """`whole` starts a stage whenever any history does. `sites` has those that differ from it."""

    whole: Stages = Stages()
    sites: dict[str, Stages] = {}

    @classmethod
    def at_activation(cls, engine: Engine) -> Self:
        return cls(whole=Stages(engine=engine))

    @property
    def engine(self) -> Engine:
        return self.whole.engine

    def at(self, site_id: str) -> Stages:
        return self.sites.get(site_id, self.whole)

    def amended(
        self, before: Protocol, after: Protocol, version: int, engine: Engine
    ) -> "TrialStages":
        if engine == 1:
            return self

        def advance(stages: Stages, old: Rule, new: Rule, *, is_forced: bool = False) -> Stages:
            if is_forced or _aim(before, old) != _aim(after, new):
                first = Stage(first_version=1, arms=before.open_arms, target=old.target)
                begun = Stage(first_version=version, arms=after.open_arms, target=new.target)
                listed = [*(stages.stages or [first]), begun]
                return Stages(engine=engine, stages=listed, blocks_since=version)
            is_new_rule = self.engine == 1 or _method(before, old) != _method(after, new)
            since = version if is_new_rule else stages.blocks_since
            return Stages(engine=engine, stages=stages.stages, blocks_since=since)

        sites = {
            site.id: advance(self.at(site.id), site.rule or before.rule, after.rule_at(site.id))
            for site in before.sites
        }
        has_new_stage = any(stages.count > self.at(site).count for site, stages in sites.items())
        whole = advance(self.whole, before.rule, after.rule, is_forced=has_new_stage)
        return TrialStages(whole=whole, sites={s: own for s, own in sites.items() if own != whole})


def _aim(protocol: Protocol, rule: Rule) -> object:
    is_kept = isinstance(rule.target, FixedTarget) and rule.keeps_ratio and not rule.is_equal
    return protocol.open_arms, protocol.aim(rule), is_kept


def _method(protocol: Protocol, rule: Rule) -> object:
    """The same whether or not the rule's defaults are spelt out."""
    return rule.coin, rule.run_in_length(len(protocol.open_arms)), rule.regularization


# What an amendment may change in a protocol. The service and the verifier hold to the same.


def is_extension(before: Protocol, after: Protocol) -> bool:
    """Whether the arms, optional arms and covariates are as they were, but for any added."""
    trimmed = [
        new.model_copy(update={"levels": new.levels[: len(old.levels)]})
        if isinstance(new, Categorical)
        else new
        for old, new in zip(before.covariates, after.covariates, strict=False)
    ]
    return (
        after.arms[: len(before.arms)] == before.arms
        and set(before.optional_arms) <= set(after.optional_arms)
        and len(after.covariates) == len(before.covariates)
        and trimmed == before.covariates
    )


def engine_mistakes(before: Protocol, after: Protocol, engine: Engine) -> Iterator[Mistake]:
    def levels(protocol: Protocol) -> list[list[str]]:
        asked = (c for c in protocol.covariates if c.name != SITE or not protocol.site_is_covariate)
        return [covariate.levels for covariate in asked]

    uses_engine_2 = (
        after.open_arms != before.open_arms
        or after.arms != before.arms
        or after.optional_arms != before.optional_arms
        or levels(after) != levels(before)
        or any(rule.needs_engine_2 for _, rule in after.rules())
    )
    if engine == 1 and uses_engine_2:
        message = "must be 2 or later: this trial runs on engine 1, which lacks this setting"
        yield Mistake("engine", message)
