"""What an analysis says in sentences: its method, why that was chosen, and its warnings."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from app.analysis.estimate_results import Covariates, Estimates, Look
from app.engine.arrays import Ints
from app.events.patients import IMPORTED
from app.inference.data import Data, Member
from app.inference.leading import EVENTS_PER_ARM, EVENTS_PER_PARAMETER, Comparisons, Objection
from app.inference.repeated_measures import DF_PER_EARLIER_VISIT
from app.inference.standardized_risks import LeftOut, StandardizedRisks
from app.inference.trials import Trials
from app.protocol.limits import COLUMNS
from app.protocol.protocol import Protocol
from app.protocol.rules import ThompsonTarget
from app.protocol.wording import listed

_FALSE_WARNINGS = 0.01  # For each warning, at most this share of stages that do not deserve it
_FEWEST_IMPORTED = 5

WITHOUT_SITES = (
    f"More than {COLUMNS} sites have responses, so the arms' risks are not adjusted for site. The "
    "comparisons of the arms do allow for it."
)
_OBJECTIONS = {
    Objection.FEW_EVENTS: "there are too few events for a logistic model, whose intervals would "
    f"be too narrow: it needs {EVENTS_PER_PARAMETER} of the rarer outcome for each parameter, and "
    f"{EVENTS_PER_ARM} expected on the smallest arm",
    Objection.UNEVEN_STRATA: "the ratio of the arms differs between sites or stages, which would "
    "make a logistic model's standardized intervals too narrow",
    Objection.MANY_SITES: f"more than {COLUMNS} sites are too many for a logistic model",
    Objection.ADAPTIVE: "the ratio of the arms moved during the trial, which would make a "
    "logistic model's standardized intervals too narrow",
}
_LEFT_OUT = {
    LeftOut.COVARIATES: "the covariates were left out of the adjusted risks",
    LeftOut.COVARIATES_AND_SITES: "the covariates and sites were left out of the adjusted risks",
    LeftOut.EVERYTHING: "nothing was adjusted for in the risks",
}


def methods(
    protocol: Protocol, data: Data, found: Comparisons, covariates: Covariates
) -> Iterator[str]:
    """A paragraph at a time, of the leading figures."""
    response, trial = protocol.outcome, data.primary
    design, has_stages, is_repeated = trial.model.design, data.has_stages, trial.visits.count > 1
    site = ["site"] if len(protocol.sites) > 1 else []
    is_mixed = len(np.unique(trial.cohort)) > len(np.unique(trial.stage))
    groups = site + ["stage"] * has_stages + ["set of available arms"] * data.has_sets
    groups += ["period"] * bool(trial.adapts)
    groups += ["whether the patient was imported"] * is_mixed
    own = [*design.by_name, *(" × ".join(term) for term in design.terms)]
    effects = listed(own + groups + ["visit"] * is_repeated) if own or groups or is_repeated else ""
    adjusted = f"adjusted for {effects}" if effects else "with no adjustment"

    if found.method[0] == "cox":
        within = f", stratified by {listed(groups)}" if groups else ""
        adjusted = f"adjusted for {listed(own)}" if own else "with no covariates"
        yield (
            f"The arms are compared by Wald's test in a Cox model{within}, {adjusted}, with "
            "Efron's method for ties. A hazard ratio assumes that the hazards are in proportion, "
            "and that who is censored does not depend on their outlook. If the curves cross, it is "
            "only an average."
        )
    elif found.method[0] == "least_squares" and is_repeated:
        yield (
            f"The arms are compared by generalized least squares, {adjusted}, with one effect of "
            "each arm across the visits. Errors are clustered by patient, with Bell and "
            "McCaffrey's correction and degrees of freedom, so they hold whatever the variances "
            "and the correlation between visits."
        )
    elif found.method[0] == "least_squares" and trial.has_gaps:
        yield (
            f"The arms are compared by a repeated-measures model, {adjusted}. Errors are clustered "
            "by patient, with the HC2 correction and Bell and McCaffrey's degrees of freedom, so "
            "they hold even if the arms differ in variance."
        )
    elif found.method[0] == "least_squares":
        yield (
            f"The arms are compared by least squares, {adjusted}. Errors are HC2, with Bell and "
            "McCaffrey's degrees of freedom, so they hold even if the arms differ in variance."
        )
    elif found.method[0] == "standardized":
        yield (
            f"The arms are compared by their standardized risks from a logistic model, {adjusted}, "
            "with the errors of Ye and others (2023), which hold even if the model is wrong. This "
            f"method leads because the rarer outcome has at least {EVENTS_PER_PARAMETER} patients "
            f"for each parameter, and {EVENTS_PER_ARM} expected on the smallest arm."
        )
    else:
        strata = groups[len(site) :] if trial.adapts == "pooled" else groups
        within = f", stratified by {listed(strata)}" if strata else ""
        yield (
            f"The arms are compared by the Cochran–Mantel–Haenszel test{within}, with the "
            "Mantel–Haenszel risk difference and ratios, and Klingenberg's interval for the "
            f"difference. This method leads because {_OBJECTIONS[Objection(found.objection[0])]}."
            + (f" Only the adjusted risks allow for {listed(own)}." if own else "")
        )
    if response.is_binary and (has_stages or data.has_sets or found.method[0] == "mantel_haenszel"):
        yield (
            "The adjusted risks come from a logistic model of all the patients, so a risk "
            "difference need not be the difference of two of them."
        )
    if own:
        chosen = "that the protocol names for the analysis"
        chosen = "of the protocol" if response.adjust_for is None else chosen
        yield f"The covariates are those {chosen}, with their values as {covariates}."
    if len(response.visits) > 1:
        primary = f"The protocol names {response.primary_visit} as the primary visit. "
        yield (primary if response.primary_visit else "") + (
            "Where responses are missing, the effect at a visit also draws on the earlier visits, "
            "each with its own effects and with no assumed pattern of correlation. That allows "
            "for dropout that depends on earlier responses, but not on the missing ones. The "
            "patients counted at a visit are those seen then. Each earlier visit needs "
            f"{DF_PER_EARLIER_VISIT} residual degrees of freedom; with too few, only the latest "
            "are used, or none."
        )
    if trial.adapts:
        yield (
            "Responses steered the allocation, so a drift over time could pass for an effect. The "
            "patients are therefore split, in order of allocation, into about √n periods of equal "
            "size, and the arms are compared within those."
        )
    if has_stages:
        yield "Two arms are compared only over the stages in which both were open."
    if data.has_sets:
        yield (
            "Some arms were ruled out for some sites or patients. Two arms are compared only among "
            "the patients who could have had either."
        )
    if (family := len(protocol.arms) - 1) > 1:
        name = "Dunnett's single-step" if found.is_dunnett[0] else "Bonferroni's"
        yield (
            f"Adjusted p values allow for the {family} comparisons with {protocol.control_arm}, by "
            f"{name} method. The intervals are not adjusted."
        )
    yield (
        "Each patient who is not void counts on the arm allocated. Missing responses are left "
        "out, not imputed. Tests are two-sided, and do not allow for looking more than once."
    )


def on_looks(protocol: Protocol, last: Look | None) -> Iterator[str]:
    if last and last.final:
        yield (
            f"The final look, of {last.made_at:%Y-%m-%d}, decides this trial. The other figures "
            "here use the data as they are now, and their p values do not allow for the looks."
        )
    elif protocol.interim:
        yield (
            "This analysis is not one of the protocol's interim looks. Its p values do not allow "
            "for looking more than once, and must not decide whether the trial stops."
        )


def on_hazard_ratios(found: Estimates) -> Iterator[str]:
    if missing := sum(found.missing.values()):
        yield (
            f"No time has been recorded for {missing:,} of the patients, who are left out. If that "
            "is because sites report events sooner than last contacts, the comparison is biased."
        )
    for each in (each for each in found.hazard_ratios if each.estimate is None):
        without = [arm for arm in (each.arm, each.versus) if not found.events[arm]]
        why = "the arms' events so far do not overlap in time within any stratum"
        why = f"there is no event on {listed(without, 'or')}" if without else why
        test = "" if each.p_value is None else " Its p value is that of the log-rank test."
        yield f"{each.arm} against {each.versus} has no hazard ratio, since {why}.{test}"


def on_thompson(protocol: Protocol) -> Iterator[str]:
    is_thompson = any(isinstance(rule.target, ThompsonTarget) for _, rule in protocol.rules())
    if is_thompson and not protocol.outcome.is_binary:
        yield (
            "Thompson's rule starves an arm that starts badly, and its estimate then stays too "
            "low. In simulations of a continuous response, the 5% test rejected about 6% of trials "
            "with no effect. Confirm a result near the line with the re-randomization test."
        )


def on_periods(trial: Trials) -> Iterator[str]:
    if not trial.adapts:
        return
    yield (
        "Responses steered allocation, so if they drift over time, tests with no periods reject "
        "too often. The leading figures have periods; the model-based ones do not."
    )
    if (tied := np.bincount(trial.order[:, 0]).max(initial=0)) > 2 * np.sqrt(len(trial.order)):
        yield (
            f"{tied:,} imported patients have no date, or the same one, so they cannot be "
            "split into periods. A drift among them could pass for an effect in the leading "
            "figures too."
        )


def on_closed_arms(protocol: Protocol, data: Data) -> Iterator[str]:
    for arm in (protocol.arms[j] for j in data.closed_before_import):
        yield (
            f"{arm} had closed when its patients were imported with no stage. They are compared "
            "with the imported patients who were allocated no later than the last of them. In a "
            "file with no dates that is everyone, and a change over time could pass for an effect."
        )


def not_kept_apart(data: Data, members: Sequence[Member]) -> Iterator[str]:
    is_imported = np.array([member.basis == IMPORTED for member in members], np.bool_)
    cohort = data.trial.cohort[:, 0]
    if np.isin(cohort[is_imported], cohort[~is_imported]).any():
        yield (
            "Imported and later patients are analysed together, since an arm would otherwise have "
            "no controls. A difference between those two groups could pass for an effect."
        )


def without_controls(found: Estimates, control: str) -> Iterator[str]:
    for each in found.comparisons if found.analysed[control] else ():
        if each.versus == control and each.analysed[each.arm] and not each.analysed[control]:
            yield (
                f"{each.arm} cannot be compared with {control}, which has no response from a stage "
                "in which both were open and available. A patient imported with no stage counts in "
                "the latest stage that their arm then had."
            )


def on_risks(fit: StandardizedRisks, arms: Sequence[str]) -> Iterator[str]:
    if done := _LEFT_OUT.get(LeftOut(fit.left_out[0])):
        yield f"Together, the variables predict the outcome perfectly for some patients, so {done}."
    for j in np.flatnonzero(fit.is_uniform[0]).tolist():
        yield (
            f"On {arms[j]}, {'every' if fit.events[0, j] else 'no'} patient had the event, so "
            "ratios with that arm may be undefined."
        )


def stages(data: Data, which: Sequence[int]) -> str:
    return stage_names(data.named(which), data.numbered(which)) or "the trial's own stage"


def stage_names(imported: Sequence[str], numbered: Sequence[int]) -> str:
    """The two kinds are kept apart, since a file may number its stages too."""
    return " and ".join(
        f"{kind}{'s' * (len(names) > 1)} {', '.join(map(str, names))}"
        for kind, names in (("imported stage", imported), ("stage", numbered))
        if names
    )


def uneven_dates(protocol: Protocol, data: Data, members: Sequence[Member]) -> Iterator[str]:
    """Warns of a stage with imported patients in which the arms or their ratio changed."""
    is_imported = np.array([member.basis == IMPORTED for member in members], np.bool_)
    arm, cohort = data.trial.arm[:, 0], data.trial.cohort[:, 0]
    for each in np.flatnonzero(np.bincount(cohort[is_imported]) >= _FEWEST_IMPORTED).tolist():
        rows = np.flatnonzero(cohort == each).tolist()
        days = np.array([str(members[i].allocated_at)[:10] for i in rows], "datetime64[D]")
        by_arm = {protocol.arms[j]: days[arm[rows] == j] for j in np.unique(arm[rows]).tolist()}
        chances = [
            # That so many patients in a row would all be on other arms, in a random order
            scipy.stats.hypergeom.pmf(0, len(days), len(own), run)
            for own in by_arm.values()
            for run in ((days < own.min()).sum(), (days > own.max()).sum())
        ]
        stage = data.trial.stage[rows[0]].tolist()
        where = f" in {stages(data, stage)}" if data.has_stages else ""
        if min(chances) * len(chances) < _FALSE_WARNINGS:
            spans = "; ".join(f"{name}, {own.min()} to {own.max()}" for name, own in by_arm.items())
            yield (
                f"The arms' dates of allocation differ{where} ({spans}), so a change over time "
                "could pass for an effect. If arms opened or closed before the patients were "
                "imported, the file needs a stage column, so that each arm meets only the "
                "controls of its own time."
            )
        elif not data.trial.adapts and _ratio_moves(arm[rows], days):
            yield (
                f"The ratio of the arms changed{where} over the dates of allocation, so a change "
                "over time could pass for an effect. The analysis allows for that only if the "
                "imported file has a stage column."
            )


def _ratio_moves(arm: Ints, days: NDArray[np.datetime64]) -> bool:
    """Whether Kruskal and Wallis's test tells the arms apart by their dates."""
    by_arm = [days[arm == j].astype(np.float64) for j in np.unique(arm)]
    can_tell = len(by_arm) > 1 and days.min() < days.max()
    return bool(can_tell and scipy.stats.kruskal(*by_arm).pvalue < _FALSE_WARNINGS)
