"""How many patients each site is to enrol, and how many of them a run-in takes."""

from collections.abc import Iterator, Mapping

from app.protocol.messages import worded
from app.protocol.protocol import Protocol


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


def _rest(patients: int) -> str:
    return f"only the other {patients:,}" if patients else "none"
