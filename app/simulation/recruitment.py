"""How many patients each site is to enrol, and how many of them come before the coin can act."""

from collections.abc import Iterator, Mapping

from app.protocol.messages import worded
from app.protocol.protocol import Protocol
from app.protocol.rules import Rule, SensitivityCoin, TrackingCoin

_FEW, _MANY = 6, 14  # Patients who are drawn at random before a coin can act


def planned_sizes(protocol: Protocol) -> dict[str, int]:
    """By site: its capacity, or an equal part of what is left of the trial's. Absent if neither.

    Capacities that add up to more than the trial's are scaled down to it.
    """
    sizes = {site.id: site.capacity for site in protocol.sites if site.capacity}
    if protocol.capacity is None:
        return sizes
    others = {site.id: 1 for site in protocol.sites if not site.capacity}
    left = protocol.capacity - sum(sizes.values())
    if others and left >= len(others):
        return sizes | apportion(left, others)
    sizes |= dict.fromkeys(others, -(-protocol.capacity // len(protocol.sites)))
    return apportion(min(protocol.capacity, sum(sizes.values())), sizes)


def apportion(patients: int, weights: Mapping[str, int]) -> dict[str, int]:
    """Whole numbers in proportion to the weights, by the largest remainders."""
    total = sum(weights.values())
    sizes = {site: patients * weight // total for site, weight in weights.items()}
    by_remainder = sorted(weights, key=lambda site: -(patients * weights[site] % total))
    for site in by_remainder[: patients - sum(sizes.values())]:
        sizes[site] += 1
    return sizes


def run_in_warnings(protocol: Protocol, sizes: Mapping[str, int]) -> Iterator[str]:
    """If run-ins take half of the patients, or all of a site's. `sizes` may lack some sites."""
    arms, total = len(protocol.open_arms), sum(sizes.values())
    lost = worded("<responses|outcomes> steer" if protocol.is_adaptive else "the coin allocates")
    if protocol.history == "pooled":
        taken = min(protocol.rule.run_in_length(arms), total)
        if taken and 2 * taken >= total and len(sizes) == len(protocol.sites):
            yield worded(
                "The run-in takes {taken} of the {total} patients planned, so {lost} {rest}. "
                "<Lower run_in|Shorten the run-in under Method, Advanced>.",
                taken=f"{taken:,}",
                total=f"{total:,}",
                lost=lost,
                rest=_rest(total - taken),
            )
        return
    by_site = {s: min(protocol.rule_at(s).run_in_length(arms), n) for s, n in sizes.items()}
    taken, whole = sum(by_site.values()), sum(0 < by_site[s] == n for s, n in sizes.items())
    if whole or 0 < total <= 2 * taken:
        yield worded(
            "Each site has its own history, and so its own run-in. The run-ins take {taken} of "
            "the {total} patients planned{where}, so {lost} {rest}.{sites} <Set history to "
            "'pooled', or lower run_in|Balance all sites together under Factors, or shorten the "
            "run-in under Method, Advanced>.",
            taken=f"{taken:,}",
            total=f"{total:,}",
            where="" if len(sizes) == len(protocol.sites) else " at the sites with a capacity",
            lost=lost,
            rest=_rest(total - taken),
            sites=f" At {whole:,} of the sites they take every patient."
            if whole and taken < total
            else "",
        )


def random_start_warnings(protocol: Protocol, sizes: Mapping[str, int]) -> Iterator[str]:
    """If a coin cannot balance for a third of a history or, where that has no size, for long."""
    histories = {site.id: sizes.get(site.id) for site in protocol.sites}
    if protocol.history == "pooled":
        is_known = len(sizes) == len(protocol.sites)
        histories = {protocol.sites[0].id: sum(sizes.values()) if is_known else None}
    slow = []
    for site_id, size in histories.items():
        rule = protocol.rule_at(site_id)
        of_arms, of_columns = _random_start(protocol, rule)
        start = max(of_arms, of_columns)
        if start >= max(size / 3, _FEW) if size else of_arms >= _MANY:
            slow.append((size or 0, min(start, size or start), of_arms > of_columns))
    if not slow:
        return
    size, start, is_of_arms = min(slow)
    whose = "the trial's" if protocol.history == "pooled" else "a site's"
    advice = worded(
        "<Pool the history|Balance all sites together>, or use fewer <covariates|factors>"
    )
    if is_of_arms:
        advice = worded("<The coin tracking|The tracking coin> starts sooner")
    elif protocol.history == "pooled":
        advice = worded("Use minimization, or fewer <covariates|factors>")
    yield worded(
        "The <rule|method> will be all but random for about {start} of {whose} {size} patients: "
        "its coin cannot balance until it has seen every arm, each part of a kept ratio, and each "
        "<covariate|factor>. {advice}.",
        start=f"{start:,}",
        whose=whose,
        size=f"{size:,}" if size else "first",
        advice=advice,
    )


def _random_start(protocol: Protocol, rule: Rule) -> tuple[int, int]:
    """About how many draws come before every slot has a patient, and before the model has a fit."""
    arms = len(protocol.open_arms)
    slots, run_in = len(rule.slots(arms)), rule.run_in_length(arms)
    if isinstance(rule.coin, TrackingCoin):
        return 0, protocol.columns + 1 - run_in
    if not isinstance(rule.coin, SensitivityCoin):
        return 0, 0
    filled = 0 if run_in else round(sum(slots / left for left in range(1, slots + 1)))
    return filled, slots + protocol.columns - run_in


def _rest(patients: int) -> str:
    return f"only the other {patients:,}" if patients else "none"
