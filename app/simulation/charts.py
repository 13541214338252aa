"""Charts of loss, bias and share against n."""

import math
import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.formats import figures
from app.simulation.results import Estimate, Result, Results

# An axis covers at least this, or Monte Carlo noise around a constant would fill its panel.
_LEAST_SPAN = 0.1


def figure(results: Results) -> Figure:
    """A panel for loss, for bias and for each arm's share; a line for each rule, with ±2 se."""
    by_rule: dict[str, list[Result]] = {}
    for result in results.course or results.results:
        by_rule.setdefault(result.rule, []).append(result)
    panels = _measures(results.results[0])
    labels = [textwrap.fill(rule, 34) for rule in by_rule]
    columns = 4 if len(labels) == 4 and max(map(len, labels)) < 22 else 3
    legend_lines = math.ceil(len(labels) / columns) * max(s.count("\n") + 1 for s in labels)
    rows = math.ceil(len(panels) / 2)
    page = Figure(figsize=(10, 3.3 * rows + 0.7 + 0.22 * legend_lines), layout="constrained")
    for place, label in enumerate(panels, start=1):
        axes = page.add_subplot(rows, 2, place)
        _draw(axes, list(by_rule.values()), label)
        figures.label_axes(axes, "Patients allocated, n", textwrap.fill(label, 38))
    page.axes[0].set_ylim(bottom=0)
    lines = page.axes[0].get_lines()
    figures.legend(page, lines, labels, loc="outside lower center", ncols=columns, handlelength=3.5)
    about = f"{results.replicates:,} simulated trials for each rule, seed {results.seed}"
    title = textwrap.fill(results.title or "", 90, max_lines=2)
    page.suptitle(f"{title}\n{about}".strip(), parse_math=False)
    return page


def _measures(result: Result) -> dict[str, Estimate]:
    return {
        "Mean loss (patients)": result.loss,
        "Mean selection bias at patient n": result.bias,
        **{f"Mean share on {arm}": share for arm, share in result.shares.items()},
    }


def _draw(axes: Axes, courses: list[list[Result]], measure: str) -> None:
    for i, course in enumerate(courses):
        points = [(result.n, _measures(result)[measure]) for result in course]
        known = [(n, e.mean, 2 * (e.se or 0)) for n, e in points if e.mean is not None]
        sizes, means = [n for n, _, _ in known], [mean for _, mean, _ in known]
        style = figures.line_style(i)
        axes.plot(sizes, means, marker="o" if len(known) < 6 else "", **style)
        low, high = ([mean + side * margin for _, mean, margin in known] for side in (-1, 1))
        axes.fill_between(sizes, low, high, color=style["color"], alpha=0.15, linewidth=0)
    bottom, top = axes.get_ylim()
    if top - bottom < _LEAST_SPAN:
        axes.set_ylim((bottom + top - _LEAST_SPAN) / 2, (bottom + top + _LEAST_SPAN) / 2)
    figures.count_patients(axes)
