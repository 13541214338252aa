"""A design study's figures as text, for the terminal and the report alike."""

from app.design.results import DesignResult, Distribution, RuleScore, SiteComparison
from app.design.settings import GammaSearch
from app.simulation.output import align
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


def number(value: float | None, style: str = ".4g") -> str:
    return "-" if value is None else format(value, "z" + style)


def heading(comparison: SiteComparison) -> str:
    return f"{comparison.n:,} patients: {', '.join(comparison.sites)}"


def score_row(score: RuleScore) -> list[str]:
    percent = number(score.loss_percent, ".2f") + "%" * (score.loss_percent is not None)
    verdict = f"no; beaten by {', '.join(score.dominated_by)}" if score.dominated_by else "-"
    return [
        score.name,
        _estimate(score.loss),
        percent + " (over)" * (score.within_budget is False),
        _estimate(score.predictability),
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
    return "\n\n".join([*parts, *(f"Note: {note}" for note in result.notes)]) + "\n"


def _estimate(found: Estimate) -> str:
    return number(found.mean, ".3f") + ("" if found.se is None else f" ({found.se:.3f})")
