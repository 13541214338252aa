"""What a trial's amendments mean for its next allocation: its engine, stages and blocks."""

from typing import Literal, Self

from app.protocol.fields import Document
from app.protocol.protocol import Protocol
from app.protocol.rules import FixedTarget, Rule, Target

Engine = Literal[1, 2]
# New trials get this. It rises when the same history would give other probabilities.
LATEST_ENGINE: Engine = 2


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

    def _after(self, old: Stage, new: Stage, *, is_new_stage: bool, is_new_rule: bool) -> "Stages":
        return Stages(
            stages=[*(self.stages or [old]), new] if is_new_stage else self.stages,
            blocks_since=new.first_version if is_new_stage or is_new_rule else self.blocks_since,
        )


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
            return stages._after(
                Stage(first_version=1, arms=before.open_arms, target=old.target),
                Stage(first_version=version, arms=after.open_arms, target=new.target),
                is_new_stage=is_forced or _aim(before, old) != _aim(after, new),
                is_new_rule=self.engine == 1 or _method(before, old) != _method(after, new),
            )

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
