"""How well the randomization did: balance, loss, bias and shares."""

from collections.abc import Iterator

from app.analysis.expected_ranges import ExpectedPoint, Range, expected
from app.analysis.monitoring import Groups
from app.analysis.monitoring_results import StageSummary, Summary
from app.analysis.timeline import Timeline
from app.formats.numbers import fixed, significant
from app.formats.pdf.document import Document
from app.formats.pdf.table import Column
from app.protocol.protocol import SITE, Protocol
from app.reports import charts

_POINTS = 100
_MOST_CHARTED_SITES = 12
_ARMS_ACROSS = 4
_CHART = (7.4, 2.2)

Part = tuple[str, Summary, list[ExpectedPoint]]


def write(document: Document, timeline: Timeline) -> None:
    trial_state = timeline.trial_state
    if not trial_state.counted:
        return
    groups = Groups(
        trial_state.protocol, trial_state.model, trial_state.stages, trial_state.counted
    )
    report, ranges = groups.report(trial_state.status, _POINTS), expected(timeline, groups, _POINTS)
    sites = [(s, summary, ranges.sites[s]) for s, summary in report.sites.items() if summary.n]
    whole: Part = ("All sites", report.overall, ranges.overall)
    parts = [*sites, whole] if len(sites) > 1 else sites
    largest = sorted(sites, key=lambda part: -part[1].n)[:_MOST_CHARTED_SITES]
    detailed = [part for part in parts if part is whole or any(part is each for each in largest)]

    if trial_state.protocol.covariates:
        _balance(document, trial_state.protocol, detailed)
    _loss_and_bias(document, parts, ranges.replicates)
    _fairness(document, detailed)
    for warning in report.warnings:
        document.text(warning, "alert")
    if len(detailed) < len(parts):
        document.text(f"Balance and charts are shown for the {len(largest)} largest sites.", "note")
    for name, summary, course in detailed:
        aspect = _CHART[1] / _CHART[0]
        document.subsection(
            f"{name}: course over {summary.n:,} patients", document.width * aspect + 30
        )
        document.picture(charts.render(charts.course(summary, course, _CHART), "png"), aspect)


def _balance(document: Document, protocol: Protocol, parts: list[Part]) -> None:
    arms = protocol.arms

    def rows(shown: list[str]) -> Iterator[list[str]]:
        for site, summary, _ in parts:
            yield [site, "Patients", *(f"{summary.counts[arm]:,}" for arm in shown), ""]
            for name, balance in summary.balance.items():
                if name == SITE and protocol.site_is_covariate and protocol.site(site):
                    continue  # Within one site, it would be a row of zeros for each other site.
                gap = fixed(balance.standardized_difference, 2)
                if balance.means and balance.standard_deviations:
                    both = [(balance.means[a], balance.standard_deviations[a]) for a in shown]
                    yield ["", name, *(f"{_figure(m)} ({_figure(s)})" for m, s in both), gap]
                    continue
                for level, counts in balance.levels.items():
                    shares = [counts[a] / max(summary.counts[a], 1) for a in shown]
                    cells = [f"{counts[a]:,} ({s:.0%})" for a, s in zip(shown, shares, strict=True)]
                    yield ["", f"{name}: {level}", *cells, gap]
                    gap = ""

    document.section("Covariate balance", room=200)
    document.text(
        "Mean (standard deviation), or count (share of the arm), after corrections. The "
        "standardized difference is the range of the arms' means over the standard deviation.",
        "note",
    )
    for first in range(0, len(arms), _ARMS_ACROSS):
        shown = arms[first : first + _ARMS_ACROSS]
        numbers = [
            Column(title, 1.5, is_numeric=True) for title in (*shown, "Standardized difference")
        ]
        document.table([Column("Site", 1.2), Column("Covariate", 1.8), *numbers], rows(shown))


def _loss_and_bias(document: Document, parts: list[Part], replicates: int) -> None:
    document.section("Loss and selection bias", room=240)
    document.text(
        "Loss is the number of patients' worth of information given up to imbalance. Selection "
        "bias is how well someone who knew the rule and all earlier patients could guess each arm: "
        "right minus wrong guesses, per patient. Balancing lowers loss and raises bias. With "
        "three or more arms most guesses are wrong, so bias can be negative."
        + " The loss in this table is that of the latest stage's patients alone."
        * any(summary.stages for _, summary, _ in parts)
    )
    titles = (
        "n",
        "Loss",
        "Range for its rule",
        "Range if random",
        "Bias",
        "Range for its rule",
        "If random",
    )
    shares = (0.7, 0.8, 1.75, 1.6, 0.8, 1.75, 1.1)
    columns = [Column(t, share, is_numeric=True) for t, share in zip(titles, shares, strict=True)]
    rows = []
    for name, summary, course in parts:
        end = course[-1] if course else ExpectedPoint(n=summary.n)
        loss = [_judged(summary.loss, end.loss, 2), _span(end.loss, 2), _span(end.random_loss, 2)]
        bias = [
            _judged(summary.bias, end.bias, 3),
            _span(end.bias, 3),
            fixed(summary.random_bias, 3),
        ]
        rows.append([name, f"{summary.n:,}", *loss, *bias])
    document.table([Column("Site", 1.2), *columns], rows)
    document.text(
        f"Ranges hold the middle 95% of {replicates:,} simulated allocations of these same "
        "patients, in their order, under the trial's own rule and under complete randomization "
        "with the same targets. A star marks a value outside the range for its rule, as one in "
        "twenty is by chance."
        if replicates
        else "The trial has too many patients and covariates for ranges to be simulated here.",
        "note",
    )


def _fairness(document: Document, parts: list[Part]) -> None:
    def rows() -> Iterator[list[str]]:
        for name, summary, _ in parts:
            labels = [name, fixed(summary.predictability, 3)]
            stages: list[StageSummary | Summary] = [stage for stage in summary.stages if stage.n]
            for each in stages or [summary]:
                stage = (
                    f"{each.stage}, from version {each.first_version}"
                    if isinstance(each, StageSummary)
                    else "all"
                )
                pairs = "; ".join(f"{p.arm} – {p.versus}: {fixed(p.loss)}" for p in each.pair_loss)
                yield [*labels, stage, f"{each.n:,}", fixed(each.loss), pairs]
                labels = ["", ""]

    document.subsection("Predictability, and loss by stage and pair of arms", 120)
    numeric = [Column("n", 0.7, is_numeric=True), Column("Loss", 0.7, is_numeric=True)]
    leading = [
        Column("Site", 1.2),
        Column("Predictability", 1.4, is_numeric=True),
        Column("Stage", 1.7),
    ]
    document.table([*leading, *numeric, Column("Pair loss", 3.6)], rows())
    document.text(
        "Predictability is 0 for simple randomization and about 1 for a deterministic rule, "
        "whatever the arms and ratio. Pair loss is what covariate imbalance costs one comparison.",
        "note",
    )


def _judged(value: float | None, band: Range | None, places: int) -> str:
    is_outside = band and value is not None and not band.holds(value)
    return ("* " if is_outside else "") + fixed(value, places)


def _figure(value: float | None) -> str:
    return significant(value, "#.3g")


def _span(band: Range | None, places: int) -> str:
    if band is None:
        return "–"
    low, high = fixed(band.low, places), fixed(band.high, places)
    return low if low == high else f"{low} to {high}"
