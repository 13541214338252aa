"""A trial from its draft to its release: its protocol, its statuses and its recruitment plan."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from app.events.checks import require
from app.events.event import ENGINES, Event, Shown, from_format
from app.protocol.protocol import Protocol
from app.protocol.stages import TrialStages, engine_mistakes, is_extension
from app.protocol.variables import YeoJohnson

if TYPE_CHECKING:
    from app.events.state import TrialState

RUNNING = ("active", "paused")
# Arms and covariates may only grow, which `is_extension` checks.
_AMENDABLE = {"sites", "rule", "acknowledge_predictable", "arms", "closed_arms", "covariates"}
_AMENDABLE |= {"capacity", "eligibility", "patient_ids", "low_stock", "supply"}
_AMENDABLE |= {"caps", "optional_arms", "open_sites_one_by_one"}
_PROTOCOL_FROM_FORMAT_2 = {"capacity", "eligibility", "patient_ids", "kits", "low_stock"}
_SITE_FROM_FORMAT_2 = {"name", "time_zone"}


class ProtocolEvent(Event):
    protocol: Shown[dict[str, Any]]

    def check(self, state: TrialState) -> None:
        require(state.status == "draft", "the protocol was already frozen")
        require(self.protocol["id"] == self.stamp.chain, "the protocol is another trial's")

    def apply(self, state: TrialState) -> None:
        state.adopt(self.protocol)

    def earliest_format(self, engine: str) -> int:
        if _needs_format_3(self.protocol):
            return 3
        is_later = self.protocol.keys() & _PROTOCOL_FROM_FORMAT_2 or any(
            site.keys() & _SITE_FROM_FORMAT_2 for site in self.protocol["sites"]
        )
        return max(super().earliest_format(engine), 2 if is_later else 1)


def _needs_format_3(document: dict[str, Any]) -> bool:
    protocol = Protocol.model_validate(document)
    response = protocol.outcome
    return bool(
        document.keys() & {"supply", "caps", "optional_arms"}
        or protocol.open_sites_one_by_one
        or protocol.patient_ids.site_format
        or any(site.number for site in protocol.sites)
        or document.get("response", {}).keys() & {"adjust_for", "primary_visit"}
        or isinstance(response.transform, YeoJohnson)
        or response.is_time_to_event
        or protocol.interim
        or any("cut_side" in covariate for covariate in document.get("covariates", []))
        or any(rule.needs_event_format_3 for _, rule in protocol.rules())
    )


class TrialCreated(ProtocolEvent, type="trial_created", format=1, title="Draft created"):
    pass


class DraftEdited(ProtocolEvent, type="draft_edited", format=1, title="Draft edited"):
    renamed_sites: Shown[dict[str, str] | None] = from_format(2, None)  # New ids by old
    design_study: Shown[str | None] = None  # The one whose rules were adopted

    def check(self, state: TrialState) -> None:
        super().check(state)
        kept = {site["id"] for site in self.protocol["sites"]}
        for old, new in (self.renamed_sites or {}).items():
            require(state.protocol.site(old) and new in kept, "it renames an unknown site")

    def apply(self, state: TrialState) -> None:
        super().apply(state)
        if not (renames := self.renamed_sites):
            return

        def renamed(site_id: str | None) -> str | None:
            return site_id and renames.get(site_id, site_id)

        state.roles = {(person, role, renamed(site)) for person, role, site in state.roles}
        for token in state.tokens.values():
            token.site = renamed(token.site)
        for kit in state.kits.by_key.values():
            state.kits.change(kit, site_id=renamed(kit.site_id))

    def words(self) -> str:
        if self.design_study:
            return f"rules from design study {self.design_study}"
        return ", ".join(f"site {old} → {new}" for old, new in (self.renamed_sites or {}).items())


class ProtocolVersioned(ProtocolEvent):
    """A protocol comes into force. The event's engine is the trial's from then on."""

    protocol_version: Shown[int]

    def apply(self, state: TrialState) -> None:
        state.adopt(self.protocol, self.protocol_version)
        for site in state.protocol.sites:
            state.site_status.setdefault(site.id, state.protocol.new_site_status.value)

    def words(self) -> str:
        return f"version {self.protocol_version}"


class TrialActivated(ProtocolVersioned, type="trial_activated", format=1, title="Trial activated"):
    seed_hash: Shown[str]
    seed_was_given: Shown[bool]

    def apply(self, state: TrialState) -> None:
        super().apply(state)
        state.status, state.seed_hash = "active", self.seed_hash
        state.stages = TrialStages.at_activation(ENGINES[self.stamp.engine])


class ProtocolAmended(
    ProtocolVersioned, type="protocol_amended", format=1, title="Protocol amended"
):
    def check(self, state: TrialState) -> None:
        require(state.status in RUNNING, f"a trial that is {state.status} cannot be amended")
        require(self.protocol_version == state.protocol_version + 1, "it skips a version")
        before, after = state.protocol, Protocol.model_validate(self.protocol)
        is_kept = before.model_dump(exclude=_AMENDABLE) == after.model_dump(exclude=_AMENDABLE)
        is_kept &= after.supply.keeps_types_of(before.supply)
        require(is_kept and is_extension(before, after), "it changes a part that cannot be amended")
        engine = ENGINES[self.stamp.engine]
        require(engine >= state.stages.engine, "it goes back to an earlier engine")
        require(not any(engine_mistakes(before, after, engine)), "its engine lacks its settings")
        require(all(after.site(site.id) for site in before.sites), "it removes a site")

    def apply(self, state: TrialState) -> None:
        before, engine = state.protocol, ENGINES[self.stamp.engine]
        state.was_adaptive |= before.is_adaptive
        super().apply(state)
        state.stages = state.stages.amended(before, state.protocol, self.protocol_version, engine)


class TrialStatusChanged(
    Event, type="trial_status_changed", format=1, title="Trial status changed"
):
    before: Shown[str]
    after: Shown[str]

    def check(self, state: TrialState) -> None:
        _check_status(state.status, self.before, self.after)

    def apply(self, state: TrialState) -> None:
        state.status = self.after
        state.recovery.follow(self)

    def words(self) -> str:
        return f"{self.before} → {self.after}"


class SiteStatusChanged(Event, type="site_status_changed", format=1, title="Site status changed"):
    site: Shown[str]
    before: Shown[str]
    after: Shown[str]

    def check(self, state: TrialState) -> None:
        require(state.protocol.site(self.site), "its site is not in the protocol")
        current = state.site_status.get(self.site, "active")
        _check_status(current, self.before, self.after, ("draft", *RUNNING))

    def apply(self, state: TrialState) -> None:
        state.site_status[self.site] = self.after

    def words(self) -> str:
        return f"{'not yet open' if self.before == 'draft' else self.before} → {self.after}"


def _check_status(
    current: str, before: str, after: str, changeable: tuple[str, ...] = RUNNING
) -> None:
    require(before == current and current in changeable, f"the status was {current}")
    require(after in (*RUNNING, "closed"), "the new status is not a known one")


class TrialLocked(Event, type="trial_locked", format=2, title="Trial locked"):
    def check(self, state: TrialState) -> None:
        require(state.status == "closed", "only a closed trial can be locked")

    def apply(self, state: TrialState) -> None:
        state.locked_by = self.stamp.actor.id


class TrialUnlocked(Event, type="trial_unlocked", format=2, title="Trial unlocked"):
    is_allowed_when_locked = True

    def check(self, state: TrialState) -> None:
        require(state.is_locked and self.stamp.reason, "an unlocking needs a lock and a reason")

    def apply(self, state: TrialState) -> None:
        state.locked_by = None


class AllocationsReleased(
    Event, type="allocations_released", format=3, title="Allocations released"
):
    """The blind ends for good: an unlocking does not bring it back."""

    is_allowed_when_locked = True

    def check(self, state: TrialState) -> None:
        require(state.is_locked, "only a locked trial's allocations can be released")
        require(not state.is_released, "the allocations had been released before")
        approvers, actor = state.safeguards.approvers, self.stamp.actor.id
        is_second = actor in approvers and actor != state.locked_by
        require(is_second or not approvers, "it needed an approver who had not locked the trial")

    def apply(self, state: TrialState) -> None:
        state.is_released = True


class RecruitmentPlanned(
    Event, type="recruitment_planned", format=2, title="Recruitment target set"
):
    recruitment_plan: Shown[dict[str, Any]]

    def words(self) -> str:
        plan = self.recruitment_plan
        goal = f"{plan['patients']:,} patients" if plan["patients"] else "the capacity"
        start = f" from {plan['first_day']}" if plan["first_day"] else ""
        end = f" by {plan['last_day']}" if plan["last_day"] else ""
        return f"{goal}{start}{end}; a site is silent after {plan['silent_days']:,} days"
