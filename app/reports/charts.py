"""Charts of a live trial's allocation: its loss, bias, shares and chances of being best.

Only a reporting process imports this module, so Matplotlib stays out of the process that enrols.
"""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from app.analysis.expected_ranges import ExpectedPoint
from app.analysis.monitoring import Summary
from app.formats import figures

_TRIAL: dict[str, Any] = {"color": "black", "linewidth": 1.2}
_RULE: dict[str, Any] = {"color": "#B2D5E8", "linewidth": 0.5}
_RANDOM: dict[str, Any] = {**figures.line_style(1), "linewidth": 0.9}
_TARGET: dict[str, Any] = {"color": figures.GREY, "linewidth": 0.7, "linestyle": ":"}
_KEY_ROWS, _KEY_LETTERS = 7, 28


def course_as_svgs(summary: Summary, expected: Sequence[ExpectedPoint]) -> dict[str, bytes]:
    """The charts of loss, bias and share for a page, which has its own key to the ranges."""
    pages = {name: Figure(figsize=(3.3, 2.6)) for name in ("loss", "bias", "share")}
    panels = [page.add_axes((0.18, 0.16, 0.77, 0.81)) for page in pages.values()]
    _draw_course(panels, summary, expected)
    if any(point.chance_best for point in summary.course):
        pages["best"] = chance_best(summary)
    # The browser sets the text, and has fonts for an arm's name in any script.
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        return {name: figures.save(page, "svg") for name, page in pages.items()}


def course(summary: Summary, expected: Sequence[ExpectedPoint]) -> Figure:
    """The same charts in a row, above a key."""
    # The margins are fixed, because to fit them to the text would draw everything twice.
    margins = {"left": 0.08, "right": 0.985, "bottom": 0.3, "top": 0.97, "wspace": 0.38}
    figure = Figure(figsize=(6.9, 2.1))
    panels = list(figure.subplots(1, 3, gridspec_kw=margins))
    _draw_course(panels, summary, expected)
    key: list[Line2D | Patch] = [Line2D([], [], label="This trial", **_TRIAL)]
    if expected:
        key.append(Patch(label="Its rule: middle 95%", **_RULE))
        key.append(Line2D([], [], label="Complete randomization: middle 95%", **_RANDOM))
    figure.legend(handles=key, loc="lower center", ncols=3, frameon=False, fontsize=7.5)
    return figure


def chance_best(summary: Summary) -> Figure:
    """Each arm's chance of being best. Its line is there while the arm is open."""
    figure = Figure(figsize=(6.9, 2.3))
    axes = figure.add_axes((0.08, 0.18, 0.68, 0.78))
    styles = {arm: figures.line_style(j) for j, arm in enumerate(summary.counts)}
    for arm, style in styles.items():
        _draw_line(axes, summary, [point.chance_best.get(arm) for point in summary.course], style)
    _finish_panel(axes, "Chance of being best", 0, 1)
    lines = [Line2D([], [], **style) for style in styles.values()]
    names = [_shortened(arm, 22) for arm in styles]
    size = 7.5 if len(names) <= 10 else 5
    figures.legend(axes, lines, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize=size)
    return figure


def _draw_course(
    panels: Sequence[Axes], summary: Summary, expected: Sequence[ExpectedPoint]
) -> None:
    loss, bias, share = panels
    _draw_measure(loss, summary, expected, "loss")
    _finish_panel(loss, "Loss (patients)", 0, 1)
    _draw_measure(bias, summary, expected, "bias")
    _finish_panel(bias, "Mean selection bias", -0.03, 0.5)
    _draw_shares(share, summary)
    _finish_panel(share, "Share of patients", 0, 1)


def _draw_measure(
    axes: Axes, summary: Summary, expected: Sequence[ExpectedPoint], measure: str
) -> None:
    """The trial's loss or bias, over its ranges under the rule and complete randomization."""

    def band(name: str) -> tuple[list[int], list[float], list[float]]:
        known = {point.n: each for point in expected if (each := getattr(point, name))}
        return list(known), [r.low for r in known.values()], [r.high for r in known.values()]

    axes.fill_between(*band(measure), **_RULE)
    sizes, lows, highs = band(f"random_{measure}")
    axes.plot(sizes, lows, sizes, highs, **_RANDOM)
    _draw_line(axes, summary, [getattr(point, measure) for point in summary.course], _TRIAL)


def _draw_shares(axes: Axes, summary: Summary) -> None:
    for target in set(summary.target.values()):
        axes.axhline(target, **_TARGET)
    names = list(summary.target)
    styles = [{**figures.line_style(j), "linewidth": 1.2} for j in range(len(names))]
    for arm, style in zip(names, styles, strict=True):
        _draw_line(axes, summary, [point.counts[arm] / point.n for point in summary.course], style)
    columns = math.ceil((len(names) + 1) / _KEY_ROWS)
    room = max(_KEY_LETTERS // columns - 4, 3)
    figures.legend(
        axes,
        [Line2D([], [], **style) for style in [*styles, _TARGET]],
        [_shortened(name, room) for name in [*names, "target now"]],
        loc="upper right",
        ncols=columns,
        fontsize=6.5,
        borderaxespad=0,
        labelspacing=0.25,
        columnspacing=0.6,
        handletextpad=0.4,
        borderpad=0,
    )


def _shortened(name: str, letters: int) -> str:
    """The middle goes, because the names of doses often differ only at the end."""
    if len(name) <= letters:
        return name
    return f"{name[: letters // 2]}…{name[-((letters - 1) // 2) :]}"


def _draw_line(
    axes: Axes, summary: Summary, values: Sequence[float | None], style: dict[str, Any]
) -> None:
    """The line breaks where a value is None, and a value with no neighbour is a dot."""
    heights = np.array(values, dtype=np.float64)
    is_known = np.pad(~np.isnan(heights), 1)
    alone = np.flatnonzero(is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]).tolist()
    sizes = [point.n for point in summary.course]
    axes.plot(sizes, heights, marker="o", markersize=3, markevery=alone, clip_on=False, **style)


def _finish_panel(axes: Axes, label: str, low: float, high: float) -> None:
    """The vertical axis takes in `low`, `high` and every value."""
    drawn, margin = axes.dataLim, 0.04 * (high - low)
    bottom = drawn.y0 - margin if drawn.y0 < low - 1e-9 else low
    axes.set_ylim(bottom, 1.04 * drawn.y1 if drawn.y1 > high else high)
    axes.set_xlim(0, 1.03 * max(1, drawn.x1))
    figures.count_patients(axes, ticks=5)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    figures.label_axes(axes, "Patients, n", label, 8.5)
