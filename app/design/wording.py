"""A design study's figures as text, for the terminal and the report alike."""

from collections.abc import Iterator

from app.design.results import (
    DesignResult,
    Distribution,
    InterimDesign,
    RuleScore,
    SampleSize,
    SiteComparison,
)
from app.design.settings import GammaSearch
from app.protocol.variables import Ar1
from app.protocol.wording import interim_in_words, listed
from app.simulation.output import align, with_error
from app.simulation.results import Estimate

SCORE_TITLES = [
    "Rule",
    "Loss",
    "Loss per patient",
    "Predictability",
    "Normalized loss",
    "BL",
    "Admissible",
]
_METHODS = {
    "least_squares": "least squares with robust errors",
    "standardized": "standardized risks",
    "mantel_haenszel": "the Mantel–Haenszel test",
    "cox": "Wald's test in a Cox model",
}


def number(value: float | None, style: str = ".4g") -> str:
    return "-" if value is None else format(value, "z" + style)


def heading(comparison: SiteComparison) -> str:
    return f"{comparison.n:,} patients: {', '.join(comparison.sites)}"


def score_row(score: RuleScore) -> list[str]:
    percent = "-" if score.loss_percent is None else f"{score.loss_percent:z.2f}%"
    verdict = f"no; beaten by {', '.join(score.dominated_by)}" if score.dominated_by else "-"
    return [
        score.name,
        with_error(score.loss.mean, score.loss.se, 3),
        f"{percent} (over)" if score.within_budget is False else percent,
        with_error(score.predictability.mean, score.predictability.se, 3),
        number(score.normalized_loss, ".3f"),
        number(score.bl, ".3f"),
        "yes" if score.admissible else verdict,
    ]


def verdicts(comparison: SiteComparison, wanted: GammaSearch | None) -> list[str]:
    lines = [f"Recommended: {comparison.recommended or 'none'}. {comparison.reason}"]
    if wanted and (found := comparison.gamma):
        aim = (
            f"a loss of {wanted.loss:g}" if wanted.loss else f"a predictability of {wanted.bias:g}"
        )
        lines.append(
            f"The bayes coin has {aim} at γ = {found.gamma:g}."
            if found.reached
            else f"No γ gives the bayes coin {aim}. The nearest is γ = {found.gamma:g}."
        )
    return lines


def power_table(result: DesignResult) -> list[list[str]]:
    """With its titles first, and without the columns that no rule has."""

    def percents(by_arm: dict[str, Estimate]) -> str:
        return " / ".join(number(each.mean, ".1%") for each in by_arm.values())

    rows = [
        ["Rule", "Power", "Type I error", "With drift", "Shares", "Failures", "Patients spared"]
    ]
    rows += [
        [
            f"{each.name} (drafted)"
            if each.is_drafted and " drafted" not in each.name
            else each.name,
            percents(each.power),
            percents(each.type_i_error),
            percents(each.type_i_error_with_drift),
            ":".join(number(100 * (share.mean or 0), ".0f") for share in each.shares.values()),
            number(each.failures.mean, ".1f") if each.failures else "",
            "" if each.patients_spared is None else number(each.patients_spared, ".1f"),
        ]
        for each in result.power
    ]
    kept = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*kept, strict=True)]


def power_caption(result: DesignResult) -> str:
    truth, first = result.truth, result.power[0]
    assert truth is not None
    means = ", ".join(number(each, ".3g") for each in truth.risks or truth.arm_effects or [])
    sd = truth.error_sd(result.protocol.outcome)
    stated = f"risks of {means}" if truth.risks else f"effects of {means} (sd {sd:.3g})"
    stated += " in the order of the arms"
    if survival := result.settings.survival:
        unit = result.protocol.outcome.unit
        stated = (
            f"a hazard ratio of {survival.hazard_ratio:g}, exponential times with a control median "
            f"of {survival.median:g} {unit}, {survival.recruitment:g} {unit} of even recruitment "
            f"and {survival.follow_up:g} more of follow-up"
        )
    text = (
        f"Power is that of {' / '.join(first.power)} against the control at 5%, two-sided, for "
        f"{stated}. {_how_simulated(result)}"
    )
    text = " ".join([text, *_assumptions(result)])
    if errors := [power.se for each in result.power for power in each.power.values() if power.se]:
        text += f" The simulation's standard error is up to {100 * max(errors):.1f} points."
    each_arm = f", for {' / '.join(first.type_i_error)}" if len(first.type_i_error) > 1 else ""
    text += f" Type I error is with no effect{each_arm}."
    if any(each.type_i_error_with_drift for each in result.power):
        usual = "one in the log odds" if truth.risks else "one sd"
        drift = f"{truth.drift:g}" if truth.drift else f"{usual}, for the better,"
        text += (
            f" The drift is of {drift} over the trial. Patients spared are those kept off the "
            "worst arm and any as bad, beside equal allocation."
        )
    return text


def _assumptions(result: DesignResult) -> Iterator[str]:
    """What else the power depends on."""
    truth, response, first = result.truth, result.protocol.outcome, result.power[0]
    assert truth is not None
    if len(first.type_i_error) > 1:
        yield (
            "The p values are not adjusted for the other arms. A trial that is judged by adjusted "
            "p values has less power, and needs more patients."
        )
    if response.primary_visit:
        yield f"The effect is tested at the primary visit, {response.primary_visit}."
    elif first.trials and (correlation := truth.correlation or response.correlation):
        whose = "stated" if truth.correlation else "protocol's"
        given = f"AR(1) ρ of {correlation.rho:g}" if isinstance(correlation, Ar1) else "matrix"
        yield (
            "The effect is the same at every visit, and is tested across them. Their correlation "
            f"is the {whose} {given}, not the pilot's; a "
            "higher one gives less power."
        )
    if result.interim:
        yield "These figures, and any patients needed, are for one analysis with no looks."
    if truth.dropout and response.is_time_to_event:
        yield f"Nothing is heard of {100 * truth.dropout:.3g}% of the patients."
    elif truth.dropout:
        yield f"Before each visit, {100 * truth.dropout:.3g}% of the patients drop out."


def _how_simulated(result: DesignResult) -> str:
    first, protocol = result.power[0], result.protocol
    if first.trials is None:  # A stored study, by an earlier release
        return (
            f"This study took all {first.n:,} patients as one history, with a plain t test. Run it "
            "again for the trial's own sites and test."
        )
    is_one = protocol.history == "pooled" or len(protocol.sites) == 1
    histories = "one history" if is_one else f"{len(protocol.sites):,} sites' separate histories"
    methods = dict.fromkeys(_METHODS[method] for each in result.power for method in each.methods)
    return (
        f"Each figure is from {first.trials:,} trials of {first.n:,} patients in {histories}, with "
        f"the test that the analysis leads with: {listed(methods, 'or')}."
    )


def looks_table(found: InterimDesign) -> list[list[str]]:
    """With its titles first."""
    names = [*map(str, range(1, len(found.looks))), "Final"]
    rows = [
        [
            *(name, f"{look.information:.0%}", f"{look.patients:,.0f}", f"{look.boundary:.3f}"),
            *(number(each.mean, ".1%") for each in (look.stops, look.stops_with_no_effect)),
        ]
        for name, look in zip(names, found.looks, strict=True)
    ]
    return [
        ["Look", "Information", "Patients", "Boundary", "First crossing", "With no effect"],
        *rows,
    ]


def looks_caption(result: DesignResult) -> str:
    found = result.interim
    assert found is not None
    sizes = found.expected_patients, found.expected_patients_with_no_effect
    size, without = (number(each.mean, ",.0f") for each in sizes)
    text = (
        f"{interim_in_words(result.protocol)}. If the drafted trial stops at the first crossing, "
        f"its power is {number(found.power.mean, '.1%')}, and it enrols {size} patients on "
        f"average. With no effect, an arm crosses in {number(found.type_i_error.mean, '.1%')} of "
        f"trials, and it enrols {without}."
    )
    if (found.power.mean or 0) <= (found.type_i_error.mean or 0):
        text += " The boundary is for benefit alone, so check that the stated effect is one."
    if abs((last := found.looks[-1].information) - 1) > 0.1:
        text += f" Check the plan's total: the trial should give {last:.0%} of it."
    return text


def patients_needed(result: DesignResult) -> str:
    needed = result.sample_size
    assert needed is not None
    last = needed.curve[-1]
    power = f"{100 * needed.power:.4g}% power" + (" for each arm" if len(last.power) > 1 else "")
    if len(result.protocol.open_arms) > 2:
        power += " by unadjusted p values"
    if needed.patients is None:
        return (
            f"The protocol as drafted needs more than {last.n:,} patients for {power}. The search "
            f"ended at that size, where the power is {last.weakest():.0%}."
        )
    upper = f"{needed.upper:,}" if needed.upper else f"over {last.n:,}"
    text = (
        f"The protocol as drafted needs {needed.patients:,} patients for {power} "
        f"({needed.lower:,} to {upper}, allowing for the simulation's error)."
    )
    if len(needed.sizes) > 1:
        text += " At each size, the sites keep their shares of the patients."
    return text


def curve_table(needed: SampleSize) -> list[list[str]]:
    """With its titles first."""
    return [
        ["Patients", *(f"Power, {arm}" for arm in needed.curve[0].power)],
        *(
            [f"{point.n:,}", *(number(each.mean, ".1%") for each in point.power.values())]
            for point in needed.curve
        ),
    ]


def distribution(found: Distribution) -> str:
    if found.shares is not None:
        return "; ".join(f"{level}: {share:.1%}" for level, share in found.shares.items())
    return (
        f"mean {number(found.mean)}, sd {number(found.sd)}, median {number(found.median)}, "
        f"from {number(found.min)} to {number(found.max)}"
    )


def to_text(result: DesignResult) -> str:
    pilot, settings = result.pilot, result.settings
    parts = [
        result.title,
        f"Pilot: {pilot.rows:,} rows, {pilot.complete_rows:,} with every covariate.\n"
        + "\n".join(
            f"  {v.name}: {distribution(v.distribution)}; {v.missing:,} missing"
            for v in pilot.variables
        ),
        f"{settings.replicates:,} trials for each rule, seed {settings.seed}. "
        "Monte Carlo standard errors are in brackets.",
    ]
    for each in result.comparisons:
        table = align([SCORE_TITLES, *map(score_row, each.rules)], 1)
        parts.append("\n".join([heading(each), table, *verdicts(each, settings.gamma_search)]))
    if result.power:
        parts.append(f"{power_caption(result)}\n{align(power_table(result), 1)}")
    if result.interim:
        parts.append(f"{looks_caption(result)}\n{align(looks_table(result.interim), 1)}")
    if needed := result.sample_size:
        parts.append(f"{patients_needed(result)}\n{align(curve_table(needed), 0)}")
    return "\n\n".join([*parts, *(f"Note: {note}" for note in result.notes)]) + "\n"
