"""Puts a study's rules into a draft protocol."""

from collections.abc import Mapping

from app.design.results import DesignResult
from app.protocol.fields import Mistake, invalid, refuse
from app.protocol.protocol import Protocol
from app.protocol.rules import MinimizationCoin, Rule, StratifiedCoin
from app.protocol.variables import Continuous


def differences(draft: Protocol, studied: Protocol) -> list[str]:
    """The parts of a draft that have changed so that the study's figures no longer hold."""
    parts = {name: getattr(draft, name) == getattr(studied, name) for name in ("arms", "terms")}
    with_suggested_cuts = [
        own.model_copy(update={"cuts": other.cuts})
        if isinstance(own, Continuous)
        and not own.cuts
        and isinstance(other := studied.by_name.get(own.name), Continuous)
        else own
        for own in draft.covariates
    ]
    parts["covariates"] = with_suggested_cuts == studied.covariates
    parts["response"] = draft.outcome.model_dump(include={"visits", "correlation"}) == (
        studied.outcome.model_dump(include={"visits", "correlation"})
    )
    parts["history"] = draft.history == studied.history
    capacities = {site.id: site.capacity for site in studied.sites}
    parts["capacities"] = all(capacities.get(s.id) in (None, s.capacity) for s in draft.sites)
    parts["capacities"] &= draft.capacity == studied.capacity
    return [name for name, is_same in parts.items() if not is_same]


def adopt(draft: Protocol, result: DesignResult, names: Mapping[str, str] | None) -> Protocol:
    """The draft with the named rules, by site; default the recommended. Raises InvalidInput."""
    if names is None:
        names = {s: name for s, name in result.recommended.items() if name and draft.site(s)}
    rules = _rules(draft, result, names)
    changes: dict[str, object] = {}
    if draft.history == "pooled":
        if len(set(names.values())) > 1:
            raise invalid("rules", "must be the same at every site: a pooled history has one rule")
        changes["rule"] = next(iter(rules.values()))
    else:
        changes["sites"] = [
            site.model_copy(update={"rule": None if rule == draft.rule else rule})
            if (rule := rules.get(site.id))
            else site
            for site in draft.sites
        ]
    # These coins were simulated with the suggested cuts, and would be other rules without them.
    if any(isinstance(rule.coin, MinimizationCoin | StratifiedCoin) for rule in rules.values()):
        changes["covariates"] = result.protocol.covariates
    return Protocol.model_validate(draft.model_copy(update=changes).model_dump())


def _rules(draft: Protocol, result: DesignResult, names: Mapping[str, str]) -> dict[str, Rule]:
    offered = {
        site: {score.name: score.rule for score in each.rules}
        for each in result.comparisons
        for site in each.sites
        if draft.site(site)
    }
    mistakes = [] if names else [Mistake("rules", "is required: the study recommends none")]
    for site, name in names.items():
        if site not in offered:
            mistakes.append(Mistake("rules", f"'{site}' is not a site of both study and draft"))
        elif name not in offered[site]:
            allowed = ", ".join(f"'{each}'" for each in offered[site])
            mistakes.append(Mistake(f"rules.{site}", f"must be one of {allowed}"))
    refuse(mistakes)
    return {site: offered[site][name] for site, name in names.items()}
