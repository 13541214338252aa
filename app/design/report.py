"""Writes a design study up, to attach to the protocol. The HTML and the PDF say the same."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from app.design import wording
from app.design.results import CoursePoint, DesignResult, PilotRegression, PilotSummary, SampleSize
from app.design.wording import number
from app.formats import figures
from app.formats.html import HtmlDocument
from app.formats.pdf import PdfDocument, ReportColumn, numeric

Writer = PdfDocument | HtmlDocument

_MOST_COLUMNS = 6
_MARKERS = "ovsD"
_METHODS = {
    "two_stage": "Normal numbers were drawn with the pilot's correlations, and each was replaced "
    "by the same quantile of its pilot column. This keeps each covariate's distribution. It "
    "weakens correlations, most for covariates with few values.",
    "resample": "Whole patients were drawn, with replacement, from the pilot's rows that have "
    "every covariate.",
}


def files(result: DesignResult) -> dict[str, bytes]:
    """All that a job keeps, by name."""
    names = "report.html", "report.pdf", "chart.svg"
    found = {name: render(result, name.partition(".")[2]) for name in names}
    if result.sample_size:
        found["power.svg"] = figures.save(_power_chart(result.sample_size), "svg")
    return found


def render(result: DesignResult, kind: str) -> bytes:
    """The report as `html` or `pdf`, or its main chart as `svg` or `png`."""
    if kind not in ("html", "pdf"):
        return figures.save(_tradeoff_chart(result), kind)
    title = f"Design study: {result.title}"
    footer = f"Equipoise {result.version}, seed {result.settings.seed}"
    page = PdfDocument(title, title, footer) if kind == "pdf" else HtmlDocument(title, footer)
    page.text("Randomization design study", "title")
    page.text(result.title, "subtitle")
    _recommendation(page, result)
    _comparison(page, result)
    if result.power:
        _power(page, result)
    if result.sample_size:
        _sample_size(page, result, result.sample_size)
    _pilot(page, result.pilot)
    _simulated(page, result)
    _repeating(page, result)
    return page.finish()


def _recommendation(page: Writer, result: DesignResult) -> None:
    page.section("Recommendation")
    page.table(
        [
            ReportColumn("Sites", 2),
            numeric("Patients", 1),
            ReportColumn("Rule", 1.8),
            ReportColumn("Why", 5.5),
        ],
        [
            [", ".join(each.sites), f"{each.n:,}", each.recommended or "none", each.reason]
            for each in result.comparisons
        ],
    )
    page.text(
        "Loss is the number of patients whose information is lost to imbalance. Predictability is "
        "how well the last patient's arm can be guessed, from 0 for simple randomization to about "
        "1 for certainty; for blocks and the big stick it is the mean over all patients. "
        "Normalized loss is loss over that of simple randomization or, with three or more unequal "
        "arms, the worst pair's if that is larger. Under a target that wanders, such as "
        "Thompson's, loss mostly measures that wandering, so normalized loss is then always the "
        "worst pair's. BL is the distance of normalized loss and predictability from zero. A rule "
        "is admissible unless another has less of both. A deterministic rule is recommended only "
        "if the protocol acknowledges it.",
        "note",
    )
    for note in result.notes:
        page.text(note, "item")
    page.figure(
        _tradeoff_chart(result),
        "Normalized loss against predictability. Each line follows a rule as the trial grows, and "
        "is marked at the sites' sizes. Nearer the origin is better. Rules that coincide hide each "
        "other.",
    )


def _comparison(page: Writer, result: DesignResult) -> None:
    page.section("The rules at each size", room=220)
    page.text(
        f"Means over {result.settings.replicates:,} simulated trials of each rule, with Monte "
        "Carlo standard errors in brackets.",
        "note",
    )
    first, *measures, last = wording.SCORE_TITLES
    widths = (1.6, 1.6, 1.6, 1.45, 0.8)
    columns = [ReportColumn(first, 2), *map(numeric, measures, widths), ReportColumn(last, 2.5)]
    for each in result.comparisons:
        page.subsection(wording.heading(each), room=150)
        page.table(columns, map(wording.score_row, each.rules))
        for line in wording.verdicts(each, result.settings.gamma_search):
            page.text(line)
    caption = "Loss and predictability as the trial grows. Upright lines mark the sites' sizes."
    page.figure(_course_chart(result), caption)


def _power(page: Writer, result: DesignResult) -> None:
    (first, *others), *rows = wording.power_table(result)
    page.section("Power and error rates", room=200)
    page.text(wording.power_caption(result), "note")
    page.table([ReportColumn(first, 1.8), *(numeric(title, 1) for title in others)], rows)
    if result.interim:
        (first, *others), *rows = wording.looks_table(result.interim)
        page.section("Interim looks", room=160)
        page.text(wording.looks_caption(result))
        page.table([ReportColumn(first, 0.6), *(numeric(title, 1) for title in others)], rows)


def _sample_size(page: Writer, result: DesignResult, needed: SampleSize) -> None:
    (first, *others), *rows = wording.curve_table(needed)
    page.section("Patients needed", room=300)
    page.text(wording.patients_needed(result))
    caption = "Power against the number of patients. Bars are two Monte Carlo standard errors."
    page.figure(_power_chart(needed), caption)
    page.table([ReportColumn(first, 1), *(numeric(title, 1) for title in others)], rows)


def _pilot(page: Writer, pilot: PilotSummary) -> None:
    page.section("The pilot data", room=180)
    page.text(f"{pilot.rows:,} rows, of which {pilot.complete_rows:,} have every covariate.")
    page.table(
        [
            *(ReportColumn("Variable", 2), ReportColumn("Role", 1.1), numeric("Missing", 1)),
            *(ReportColumn("Distribution", 5), numeric("Suggested cut", 1.3)),
        ],
        [
            [
                *(v.name, v.role, f"{v.missing:,}", wording.distribution(v.distribution)),
                ", ".join(f"{cut:.12g}" for cut in v.suggested_cuts),
            ]
            for v in pilot.variables
        ],
    )
    found = pilot.correlations
    if len(found.names) > 1:
        page.subsection("Correlations, with the number of pairs", room=110)
        for start in range(0, len(found.names), _MOST_COLUMNS):
            part = range(start, min(start + _MOST_COLUMNS, len(found.names)))
            page.table(
                [ReportColumn("Variable", 1.4), *(numeric(found.names[j], 1) for j in part)],
                [
                    [name, *("" if i == j else f"{number(rs[j], '.2f')} ({ns[j]})" for j in part)]
                    for i, (name, rs, ns) in enumerate(
                        zip(found.names, found.values, found.pairs, strict=True)
                    )
                ],
                size=7.2,
            )
    if pilot.regression:
        _regression(page, pilot.regression, pilot.response_column or "")


def _regression(page: Writer, fit: PilotRegression, response: str) -> None:
    page.subsection(f"Regression of {response}", room=130)
    page.text(
        f"Least squares on the {fit.patients:,} rows with every value, after any transform in the "
        "protocol. Variables join one at a time, the most significant first, so the p values are "
        f"only a guide. The residual standard deviation is {number(fit.residual_sd)}."
    )
    page.table(
        [
            ReportColumn("Order of joining", 3),
            *(numeric(t, 1) for t in ("df", "F", "p", "R² so far")),
        ],
        [
            [s.name, str(s.df), number(s.f, ".2f"), number(s.p_value, ".2g"), f"{s.r_squared:.3f}"]
            for s in fit.steps
        ],
    )
    page.table(
        [
            ReportColumn("With every variable", 3),
            numeric("Estimate", 2),
            numeric("Standard error", 2),
        ],
        [[c.name, number(c.estimate), number(c.se)] for c in fit.coefficients],
    )
    figure = Figure(figsize=(7.2, 2.4), layout="constrained")
    axes = figure.add_subplot(box_aspect=0.7)
    figures.qq_plot(axes, fit.normal_quantiles, fit.residual_quantiles, 9)
    caption = "Normal QQ plot of the residuals. Points near the line support the linear model."
    page.figure(figure, caption)


def _simulated(page: Writer, result: DesignResult) -> None:
    simulated = result.simulated
    page.section("The simulated patients", room=170)
    page.text(f"{_METHODS[result.settings.method]} These are {simulated.patients:,} of them.")
    page.table(
        [
            ReportColumn("Covariate", 1.8),
            ReportColumn("Pilot", 3.5),
            ReportColumn("Simulated", 3.5),
            numeric("Gap", 1),
        ],
        [
            [
                *(new.name, wording.distribution(old.distribution)),
                *(wording.distribution(new.distribution), f"{new.largest_gap:.4f}"),
            ]
            for old, new in zip(result.pilot.variables, simulated.variables, strict=False)
        ],
    )
    page.text("The gap is the largest difference between the two distribution functions.", "note")
    if simulated.correlations:
        page.table(
            [ReportColumn("Correlation of", 4), numeric("Pilot", 1), numeric("Achieved", 1)],
            [
                [f"{c.first} and {c.second}", number(c.pilot, ".3f"), number(c.achieved, ".3f")]
                for c in simulated.correlations
            ],
        )


def _repeating(page: Writer, result: DesignResult) -> None:
    protocol, settings = result.protocol, result.settings
    page.section("To repeat this study", room=260)
    page.facts(
        {
            "Software": f"Equipoise {result.version}, with NumPy {result.numpy_version}",
            "Seed": str(settings.seed),
            "Trials for each rule": f"{settings.replicates:,}",
            "Protocol": f"{protocol.id}; arms {', '.join(protocol.arms)}",
            "Covariates": "; ".join(
                f"{c.name} ({c.type}, with levels {', '.join(c.levels)})"
                for c in protocol.covariates
            )
            or "none",
            "Pilot's fingerprint": result.pilot.fingerprint,
            "Other settings": settings.model_dump_json(
                exclude_defaults=True, exclude={"rules", "seed", "replicates", "title"}, indent=0
            ).replace("{}", "none"),
        }
    )
    rules = {score.name: score.rule for each in result.comparisons for score in each.rules}
    page.table(
        [ReportColumn("Rule", 1), ReportColumn("As a protocol states it", 3.6)],
        [[name, rule.model_dump_json(exclude_defaults=True)] for name, rule in rules.items()],
    )
    page.text("The simulation ran the engine that randomizes live patients.", "note")


def _tradeoff_chart(result: DesignResult) -> Figure:
    """Normalized loss against predictability: each rule's path as n grows, marked at each size."""
    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    axes, styles, every = figure.add_subplot(), _styles(result), result.comparisons
    angle = np.linspace(0, np.pi / 2, 60)
    for bl in (0.25, 0.5, 0.75, 1):
        axes.plot(bl * np.cos(angle), bl * np.sin(angle), color="#D5DAE1", linewidth=0.7, zorder=0)
        axes.text(bl * 0.72, bl * 0.72, f"BL {bl:g}", fontsize=7, color=figures.GREY)
    # The first few patients are left out, since their loss and bias swing widely.
    settled = min(every[0].n, max(12, every[0].n // 5))
    for name, course in result.course.items():
        path = [point for point in course if point.n >= settled]
        guessed, loss = _values(path, "predictability"), _values(path, "normalized_loss")
        axes.plot(guessed, loss, linewidth=1.1, **styles[name])
    keys = {name: Line2D([], [], **style) for name, style in styles.items()}
    spread = np.linspace(0, len(every) - 1, min(len(every), len(_MARKERS))).round().astype(int)
    for marker, i in zip(_MARKERS, spread, strict=False):
        for place, score in enumerate(every[i].rules):
            if score.predictability.mean is not None and score.normalized_loss is not None:
                colour = styles.get(score.name, figures.line_style(len(styles)))["color"]
                point = score.predictability.mean, score.normalized_loss
                # Rules can coincide, as the two random ones do. The better ranked is on top.
                axes.plot(*point, marker, color=colour, mec="white", mew=0.5, zorder=99 - place)
                if score.name not in styles:
                    keys["bayes, γ searched"] = Line2D([], [], color=colour, marker="o", ls="")
        keys[f"n = {every[i].n:,}"] = Line2D(
            [], [], color=figures.GREY, marker=marker, linestyle=""
        )
    axes.set_xlim(-0.04, max(1.05, axes.get_xlim()[1]))
    axes.set_ylim(-0.04, max(1.08, axes.get_ylim()[1]))
    figures.label_axes(axes, "Predictability", "Normalized loss (loss / q)", 9)
    _legend(figure, keys, loc="outside right upper", ncols=1 + len(keys) // 22)
    return figure


def _course_chart(result: DesignResult) -> Figure:
    figure = Figure(figsize=(7.2, 3.3), layout="constrained")
    styles = _styles(result)
    for place, (measure, label) in enumerate(
        [("loss", "Loss (patients)"), ("predictability", "Predictability")]
    ):
        axes = figure.add_subplot(1, 2, place + 1)
        for name, points in result.course.items():
            sizes, marker = [point.n for point in points], "o" if len(points) < 3 else ""
            axes.plot(sizes, _values(points, measure), linewidth=1.2, marker=marker, **styles[name])
        for each in result.comparisons:
            axes.axvline(each.n, color="#D5DAE1", linewidth=0.7, zorder=0)
        axes.set_xlim(left=0)
        figures.label_axes(axes, "Patients allocated, n", label, 9)
    keys = {name: Line2D([], [], **style) for name, style in styles.items()}
    _legend(figure, keys, loc="outside lower center", ncols=3)
    return figure


def _power_chart(needed: SampleSize) -> Figure:
    figure = Figure(figsize=(7.2, 3.1), layout="constrained")
    axes, sizes, keys = figure.add_subplot(), [point.n for point in needed.curve], {}
    for i, arm in enumerate(needed.curve[0].power):
        power, style = [point.power[arm] for point in needed.curve], figures.line_style(i)
        means, errors = [each.mean or 0 for each in power], [2 * (each.se or 0) for each in power]
        axes.errorbar(sizes, means, errors, marker="o", markersize=3, linewidth=1.2, **style)
        keys[arm] = Line2D([], [], **style)
    axes.axhline(needed.power, color=figures.GREY, linewidth=0.8)
    if needed.patients:
        axes.vlines(needed.patients, 0, needed.power, color=figures.GREY, linewidth=0.8)
        axes.annotate(
            f"{needed.patients:,}", (needed.patients, 0), (4, 4), textcoords="offset points", size=9
        )
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figures.label_axes(axes, "Patients in the whole trial", "Power against the control", 9)
    figures.count_patients(axes)
    _legend(figure, keys, loc="outside right upper")
    return figure


def _styles(result: DesignResult) -> dict[str, dict[str, Any]]:
    return {name: figures.line_style(i) for i, name in enumerate(result.course)}


def _values(points: Sequence[CoursePoint], measure: str) -> Any:
    return np.array([getattr(point, measure) for point in points], dtype=np.float64)


def _legend(figure: Figure, keys: dict[str, Line2D], **layout: Any) -> None:
    labels = [textwrap.fill(label, 26, max_lines=2, placeholder="…") for label in keys]
    figures.legend(figure, list(keys.values()), labels, fontsize=8, handlelength=3, **layout)
