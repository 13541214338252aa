"""Charts of a trial's results and progress: estimates, residuals, survival, looks and recruitment.

Only a reporting process imports this module, so Matplotlib stays out of the process that enrols.
"""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import date, timedelta

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from app.analysis.estimate_results import QQ, Analysis, Look
from app.formats import figures
from app.reports.look_tables import LookTables

_BLUE = figures.COLOURS[0]


def analysis_as_svgs(analysis: Analysis) -> dict[str, bytes]:
    plots = {"forest": forest(analysis), "qq": qq(analysis.qq)}
    plots |= {"survival": kaplan_meier(analysis)} if analysis.pooled.survival else {}
    return {name: figures.save(figure, "svg") for name, figure in plots.items()}


def qq(points: QQ, size: tuple[float, float] = (4.6, 4)) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    figures.qq_plot(axes, points.normal, points.observed, 8.5)
    if not points.normal:
        axes.text(0.5, 0.7, "Too few responses so far", ha="center", transform=axes.transAxes)
    axes.grid(alpha=0.2)
    return figure


def forest(analysis: Analysis) -> Figure:
    """Each arm's pooled difference from the control, or hazard ratio, with its interval."""
    rows = [each for each in analysis.pooled.comparisons if each.versus == analysis.control]
    figure = Figure(figsize=(6.4, 1.15 + 0.4 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    axes.axvline(1 if analysis.unit else 0, color=figures.GREY, linewidth=0.8)
    for place, row in enumerate(rows):
        if row.lower is not None and row.upper is not None:
            axes.plot([row.lower, row.upper], [place, place], color=_BLUE, linewidth=1.6)
        if row.estimate is not None:
            axes.plot(row.estimate, place, "s", color=_BLUE, markersize=7)
    axes.set_yticks(range(len(rows)), [row.arm[:28] for row in rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    what = f"risk of {analysis.event}" if analysis.event else analysis.response
    what += f" at {analysis.primary_visit}" if analysis.primary_visit else ""
    label = f"Difference in {what} from {analysis.control}"
    if analysis.unit:
        ends = [end for row in rows for end in (row.lower, row.estimate, row.upper) if end]
        doublings = np.ceil(np.abs(np.log2([2, *ends])).max())
        ticks = 2 ** np.linspace(-doublings, doublings, 5 if doublings % 2 == 0 else 3)
        axes.set(xscale="log", xlim=(ticks[0], ticks[-1]))
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())
        label = f"Hazard ratio for {what}, against {analysis.control}"
    else:
        reach = max(map(abs, axes.get_xlim()))
        axes.set_xlim(-reach, reach)
    figures.label_axes(axes, textwrap.fill(label, 80), "", 9.5)
    is_left_better = (analysis.better == "lower") != bool(analysis.unit)
    sides = ["the arm", analysis.control[:28]][:: 1 if is_left_better else -1]
    axes.set_title(f"← Favours {sides[0]}", loc="left", fontsize=8.5, parse_math=False)
    axes.set_title(f"Favours {sides[1]} →", loc="right", fontsize=8.5, parse_math=False)
    return figure


def kaplan_meier(analysis: Analysis, names: Mapping[str, str] | None = None) -> Figure:
    """With the numbers at risk under it. `names` give the arms' order, and so their colours."""
    curves, times = analysis.pooled.survival, analysis.pooled.risk_times
    shown = {
        n: curves[arm] for arm, n in (names or {a: a for a in curves}).items() if arm in curves
    }
    below = 0.2 * len(shown) + 0.15
    figure = Figure(figsize=(6.9, 3.1 + below), layout="constrained")
    axes, table = figure.subplots(2, sharex=True, height_ratios=[2.7, below])
    lines = []
    for j, curve in enumerate(shown.values()):
        heights, style = [1.0, *(step.survival for step in curve.steps)], figures.line_style(j)
        when = [0, *(step.time for step in curve.steps), curve.longest]
        lines += axes.step(when, [*heights, heights[-1]], where="post", linewidth=1.3, **style)
        for time, count in zip(times, curve.at_risk, strict=True):
            table.text(time, j, f"{count:,}", ha="center", va="center", fontsize=7.5)
    labels = [name[:22] for name in shown]
    figures.legend(figure, lines, labels, loc="outside right upper", fontsize=8)
    axes.set(ylim=(0, 1.02), xticks=times)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.tick_params(labelbottom=True)
    axes.grid(alpha=0.25)
    without = textwrap.shorten(f"Without {analysis.response}", 40, placeholder="…")
    figures.label_axes(axes, f"{analysis.unit} from randomization".capitalize(), without, 8.5)
    table.set_title("Number at risk", loc="left", fontsize=8)
    table.set_yticks(range(len(shown)), labels, fontsize=7.5, parse_math=False)
    table.set_ylim(len(shown) - 0.5, -0.5)
    table.tick_params(length=0, labelbottom=False, pad=10)
    table.spines[:].set_visible(False)
    return figure


def looks(made: Sequence[Look], shown: LookTables) -> Figure:
    """Each comparison's z against the boundary, which goes on to a final look that is on plan."""
    figure = Figure(figsize=(6.9, 2.9), layout="constrained")
    axes, information = figure.add_subplot(), [look.information for look in made]
    edge = np.array([(look.information, look.boundary) for look in made])
    axes.axhline(0, color=figures.GREY, linewidth=0.8)
    key = {}
    for side in (1, -1)[: 1 + shown.is_two_sided]:
        if at_end := made[-1].final_boundary:
            ahead = [information[-1], 1], [side * made[-1].boundary, side * at_end]
            (key["Boundary, if the next look\nis final and on plan"],) = axes.plot(
                *ahead, "s:", color="black", markerfacecolor="white", markersize=4, linewidth=1
            )
        (key["Boundary"],) = axes.plot(
            edge[:, 0], side * edge[:, 1], "ks-", markersize=4, linewidth=1
        )
    for j, (name, course) in zip(shown.places, shown.courses(made).items(), strict=True):
        heights = np.array(course, dtype=np.float64)
        (key[name[:44]],) = axes.plot(information, heights, marker="o", **figures.line_style(j))
    axes.set_xlim(0, 1.04 * max(1, information[-1]))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.25)
    figures.label_axes(axes, "Information, as a share of the planned total", "z", 8.5)
    figures.legend(figure, list(key.values()), list(key), loc="outside right upper", fontsize=7.5)
    return figure


def recruitment(
    days: Sequence[date], began: date, until: date, span: tuple[date, date] | None, goal: int | None
) -> Figure:
    """`days` are the patients', in order. The plan is an even pace over its `span`."""
    figure = Figure(figsize=(6.9, 2.3), layout="constrained")
    axes = figure.add_subplot()
    when = dates.date2num([began, *days, max(until, days[-1]) + timedelta(1)])  # type: ignore[no-untyped-call]
    key = {"Randomized": axes.step(when, [*range(len(days) + 1), len(days)], where="post")[0]}
    key["Randomized"].set_color(_BLUE)
    if span and goal:
        ends = dates.date2num([span[0], span[1] + timedelta(1)])  # type: ignore[no-untyped-call]
        (key["Plan"],) = axes.plot(ends, [0, goal], "--", color=figures.GREY)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(dates.DateFormatter("%Y-%m-%d"))  # type: ignore[no-untyped-call]
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    figures.label_axes(axes, "", "Patients", 8.5)
    figures.legend(figure, list(key.values()), list(key), loc="outside right upper", fontsize=8)
    return figure
