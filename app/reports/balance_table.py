"""The rows of a balance table, as the console and the PDF show them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.analysis.monitoring import Summary
from app.formats.numbers import fixed, significant
from app.protocol.protocol import SITE, Protocol

MOST_SITES = 100
_NOTE = (
    "Mean (standard deviation), or count (share of the arm), after corrections. A covariate's "
    "standardized difference is the range of the arms' means over the standard deviation; for a "
    "factor, or for the bands of a number, it is the largest over the levels."
)


@dataclass(frozen=True)
class BalanceRow:
    """A covariate, with its standardized difference, or one of the levels listed under it."""

    label: str
    cells: Sequence[str]
    difference: str = ""
    is_level: bool = False


def note(protocol: Protocol) -> str:
    if not protocol.optional_arms:
        return _NOTE
    return (
        f"{_NOTE} An optional arm is not open to every patient, so it can differ here by design. "
        "The loss by stage and pair compares like with like."
    )


def rows(
    protocol: Protocol, summary: Summary, arms: Sequence[str], *, is_one_site: bool
) -> Iterator[BalanceRow]:
    blank = [""] * len(arms)
    for name, balance in summary.balance.items():
        levels, difference = balance.levels, fixed(balance.standardized_difference)
        if name == SITE and protocol.site_is_covariate:
            if is_one_site:
                continue
            levels = {site: counts for site, counts in levels.items() if any(counts.values())}
            if len(levels) > MOST_SITES:
                label = f"{name} ({len(levels):,} with patients, not listed)"
                yield BalanceRow(label, blank, difference)
                continue
        if balance.means and balance.standard_deviations:
            both = [(balance.means[arm], balance.standard_deviations[arm]) for arm in arms]
            cells = [f"{_figure(mean)} ({_figure(deviation)})" for mean, deviation in both]
            yield BalanceRow(f"{name}, mean (SD)", cells, difference)
            if len(levels) == 1:
                continue
            name, difference = f"{name}, in bands", fixed(balance.band_difference)
        yield BalanceRow(name, blank, difference)
        for level, counts in levels.items():
            cells = [f"{counts[a]:,} ({counts[a] / max(summary.counts[a], 1):.0%})" for a in arms]
            label = level.replace("<=", "≤").replace(">=", "≥") if balance.means else level
            yield BalanceRow(label, cells, is_level=True)


def _figure(value: float | None) -> str:
    return significant(value, "#.4g")
