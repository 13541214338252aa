"""Charts of a live trial: loss, bias and share against n, and the residuals' QQ plot."""

import textwrap
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.analysis.estimate_results import QQ, Analysis
from app.analysis.expected_ranges import ExpectedPoint, Range
from app.analysis.monitoring_results import Summary
from app.formats import figures, palette

_BLUE = palette.COLOURS[0]


def course(
    summary: Summary, expected: Sequence[ExpectedPoint], size: tuple[float, float]
) -> Figure:
    """Three panels side by side."""
    figure = Figure(figsize=size, layout="constrained")
    for place, draw in enumerate((loss, bias, share), start=1):
        draw(figure.add_subplot(1, 3, place), summary, expected)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def panels(summary: Summary, expected: Sequence[ExpectedPoint]) -> dict[str, Figure]:
    """The same three apart, to wrap on a narrow screen."""
    figures = {}
    for draw in (loss, bias, share):
        figure = figures[draw.__name__] = Figure(figsize=(3.3, 2.6), layout="constrained")
        draw(figure.add_subplot(), summary, expected)
    return figures


def loss(axes: Axes, summary: Summary, expected: Sequence[ExpectedPoint]) -> None:
    _against_range(axes, summary, "loss", expected, lambda point: (point.loss, point.random_loss))
    axes.set_ylim(bottom=0)
    _label_against_n(axes, "Loss (patients)")


def bias(axes: Axes, summary: Summary, expected: Sequence[ExpectedPoint]) -> None:
    _against_range(axes, summary, "bias", expected, lambda point: (point.bias, point.random_bias))
    bottom, top = axes.get_ylim()
    axes.set_ylim(min(bottom, -0.03), max(top, 0.5))
    _label_against_n(axes, "Mean selection bias")


def share(axes: Axes, summary: Summary, _: Sequence[ExpectedPoint] = ()) -> None:
    sizes = [point.n for point in summary.course]
    lines, marker = [], "o" if len(sizes) < 3 else ""
    for j, (arm, target) in enumerate(summary.target.items()):
        shares = [point.counts[arm] / point.n for point in summary.course]
        lines += axes.plot(sizes, shares, linewidth=1.2, marker=marker, **palette.line(j))
        aim = axes.axhline(target, color=palette.GREY, linewidth=0.7, linestyle=":", zorder=0)
    names = [
        textwrap.shorten(arm, 22, placeholder="…") if " " in arm else arm[:22]
        for arm in summary.target
    ]
    legend = axes.legend(
        [*lines, aim],
        [*names, "target now"],
        fontsize=6.5,
        frameon=False,
        ncols=1 + len(lines) // 7,
    )
    figures.keep_as_text(legend)
    axes.set_ylim(0, 1)
    _label_against_n(axes, "Share of patients")


def qq(points: QQ) -> Figure:
    figure = Figure(figsize=(4.6, 4), layout="constrained")
    axes = figure.add_subplot()
    figures.qq_plot(axes, points.normal, points.observed, 8.5)
    if not points.normal:
        axes.text(0.5, 0.7, "Too few responses so far", ha="center", transform=axes.transAxes)
    axes.grid(alpha=0.2)
    return figure


def forest(analysis: Analysis) -> Figure:
    """Each arm's pooled difference from the control, with its interval."""
    rows = [each for each in analysis.pooled.differences if each.versus == analysis.control]
    figure = Figure(figsize=(6.4, 1.15 + 0.4 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    axes.axvline(0, color=palette.GREY, linewidth=0.8)
    for place, row in enumerate(rows):
        if row.lower is not None and row.upper is not None:
            axes.plot([row.lower, row.upper], [place, place], color=_BLUE, linewidth=1.6)
        if row.estimate is not None:
            axes.plot(row.estimate, place, "s", color=_BLUE, markersize=7)
    axes.set_yticks(range(len(rows)), [row.arm[:28] for row in rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    reach = max(map(abs, axes.get_xlim()))
    axes.set_xlim(-reach, reach)
    what = f"risk of {analysis.event}" if analysis.event else analysis.response
    figures.label_axes(
        axes, textwrap.fill(f"Difference in {what} from {analysis.control}", 80), "", 9.5
    )
    sides = ["the arm", analysis.control[:28]][:: 1 if analysis.better == "lower" else -1]
    axes.set_title(f"← Favours {sides[0]}", loc="left", fontsize=8.5, parse_math=False)
    axes.set_title(f"Favours {sides[1]} →", loc="right", fontsize=8.5, parse_math=False)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    return figures.save(figure, kind, dpi=220)


def _against_range(
    axes: Axes,
    summary: Summary,
    measure: str,
    expected: Sequence[ExpectedPoint],
    ranges: Callable[[ExpectedPoint], tuple[Range | None, Range | None]],
) -> None:
    sizes = [point.n for point in summary.course]
    values = np.array([getattr(point, measure) for point in summary.course], dtype=np.float64)
    marker = "o" if len(sizes) < 3 else ""
    axes.plot(
        sizes, values, color="black", linewidth=1.2, marker=marker, label="This trial", zorder=3
    )
    for which, label in enumerate(("Its rule: middle 95%", "Complete randomization: middle 95%")):
        known = [(point.n, band) for point in expected if (band := ranges(point)[which])]
        n, low, high = (
            [n for n, _ in known],
            [b.low for _, b in known],
            [b.high for _, b in known],
        )
        if known and which == 0:
            axes.fill_between(n, low, high, color=_BLUE, alpha=0.3, linewidth=0, label=label)
        elif known:
            style = {"linewidth": 0.9, **palette.line(1)}
            axes.plot(n, low, label=label, **style)
            axes.plot(n, high, **style)


def _label_against_n(axes: Axes, vertical: str) -> None:
    figures.label_axes(axes, "Patients, n", vertical, 8.5)
    figures.count_patients(axes, 4)
    axes.grid(alpha=0.2)
