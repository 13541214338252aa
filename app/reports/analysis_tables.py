"""An analysis's tables as text, for its page and its PDF."""

from collections.abc import Sequence
from typing import NamedTuple

from app.analysis.estimate_results import Analysis, Difference, Estimates, ModelBased, Ratio
from app.analysis.estimate_wording import stage_names
from app.analysis.survival_curves import Curve
from app.formats.numbers import fixed, p_value, plural, significant


class TextTable(NamedTuple):
    """The first column names the row, and the others hold figures."""

    titles: list[str]
    rows: list[list[str]]


def subject(analysis: Analysis) -> str:
    """One sentence on what is compared."""
    what = f"Differences in {analysis.response}"
    if analysis.event:
        what = f"The risk that {analysis.response} is “{analysis.event}”"
    if analysis.unit:
        what = f"Time to {analysis.response}, in {analysis.unit}"
    what += f" ({analysis.transform.replace('_', '–')} scale)" if analysis.transform else ""
    what += f" at {analysis.primary_visit}" if analysis.primary_visit else ""
    patients, randomized = analysis.pooled.patients, sum(analysis.pooled.randomized.values())
    among = f" of {randomized:,}" if patients < randomized else ""
    better = (
        {"higher": "longer", "lower": "shorter"}[analysis.better]
        if analysis.unit
        else analysis.better
    )
    return f"{what}, for {patients:,}{among} patients; {better} is better."


def correlation(analysis: Analysis) -> str:
    if analysis.rho is None:
        return ""
    which = "an estimated" if analysis.rho_is_estimated else "an assumed"
    return f"Across visits, the model has {which} AR(1) correlation of {fixed(analysis.rho)}."


def patients(analysis: Analysis) -> TextTable:
    found = analysis.pooled
    counts = {"Randomized": found.randomized, "Analysed": found.analysed, "Missing": found.missing}
    counts |= {"Events": found.events} if analysis.event or analysis.unit else {}
    columns = {title: [f"{n:,}" for n in by_arm.values()] for title, by_arm in counts.items()}
    if analysis.event:
        columns["Adjusted risk"] = [fixed(risk, 3) for risk in found.risks.values()]
    if analysis.unit:
        columns["Median (95% interval)"] = [median(found.survival.get(a)) for a in found.randomized]
    rows = zip(found.randomized, *columns.values(), strict=True)
    return TextTable(["Arm", *columns], list(map(list, rows)))


def median(curve: Curve | None) -> str:
    if curve is None:
        return "–"
    times = curve.median, curve.median_lower, curve.median_upper
    middle, lower, upper = (
        "not reached" if time is None else significant(time, ".3g") for time in times
    )
    return middle if curve.median_lower is None else f"{middle} ({lower} to {upper})"


def log_rank(analysis: Analysis) -> str:
    if not (test := analysis.pooled.log_rank):
        return ""
    p = f"= {p_value(test.p_value)}".replace("= <", "<")
    return (
        f"Log-rank test of all the arms, within sites and stages and with no covariates: χ² = "
        f"{fixed(test.chi_square)} on {plural(test.df, 'degree')} of freedom, p {p}."
    )


def comparisons(analysis: Analysis, found: Estimates, which: str = "all") -> TextTable:
    """`which` is `control` for those with the control, `others` for the rest, or `all`."""
    family = len(found.randomized) - 1
    chosen = {"control": slice(family), "others": slice(family, None), "all": slice(None)}[which]
    differences = found.comparisons[chosen]
    columns = {"Comparison": [_name(each) for each in differences]}
    columns["Patients"] = [f"{d.analysed[d.arm]:,}:{d.analysed[d.versus]:,}" for d in differences]
    columns[_difference_title(analysis)] = _intervals(differences)
    if analysis.event:
        columns["Risk ratio"] = _intervals(found.risk_ratios[chosen])
        columns["Odds ratio"] = _intervals(found.odds_ratios[chosen])
    columns["p"] = [p_value(each.p_value) for each in differences]
    if family > 1 and which != "others":
        columns["Adjusted p"] = [p_value(each.adjusted_p_value) for each in differences]
    return TextTable(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def visits(analysis: Analysis) -> TextTable:
    """The comparisons with the control at each visit, and across them."""
    named = [
        (f"{visit} (primary)" if visit == analysis.primary_visit else visit, found)
        for visit, found in analysis.visits.items()
    ]
    named.append(("Across visits", analysis.across_visits or analysis.pooled))
    tables = [comparisons(analysis, found, "control") for _, found in named]
    rows = [
        [f"{visit}: {name}", *figures]
        for (visit, _), table in zip(named, tables, strict=True)
        for name, *figures in table.rows
    ]
    return TextTable(["Visit and comparison", *tables[0].titles[1:]], rows)


def model_based(analysis: Analysis) -> TextTable:
    """It has no rows where the model's own figures lead."""
    rows = [
        [_name(each), *_intervals([beside]), p_value(beside.p_value)]
        for each in analysis.pooled.differences
        if (beside := each.model_based)
    ]
    return TextTable(["Comparison", _difference_title(analysis), "p"], rows)


def model_based_note(analysis: Analysis) -> str:
    what = "The logistic model's standardized risks" if analysis.event else "Classical errors"
    if analysis.primary_visit:
        what += f", from the responses at {analysis.primary_visit} alone"
    periods = ", with no periods" if analysis.adaptive else ""
    return f"{what}{periods}. They rest on stronger assumptions, and are only for comparison."


def _difference_title(analysis: Analysis) -> str:
    what = (
        "Risk difference" if analysis.event else "Hazard ratio" if analysis.unit else "Difference"
    )
    return f"{what} (95% interval)"


def _name(pair: Difference) -> str:
    stages = stage_names(pair.imported_stages, pair.stages)
    return f"{pair.arm} against {pair.versus}" + (f" ({stages})" if stages else "")


def _intervals(found: Sequence[Difference | Ratio | ModelBased]) -> list[str]:
    return [interval(each.estimate, each.lower, each.upper) for each in found]


def interval(*figures: float | None) -> str:
    """An estimate, with its lower and upper limits if it has them."""
    estimate, lower, upper = (significant(each, ".3g") for each in figures)
    return estimate if figures[1] is None else f"{estimate} ({lower} to {upper})"
