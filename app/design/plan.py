"""Turns a protocol, a pilot and settings into a study to simulate, or says what is wrong."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from app.design import power, sample_size
from app.design.pilot import Pilot
from app.design.settings import DesignSettings
from app.design.summary import suggested_cuts
from app.design.whole_trials import Scenario
from app.protocol.fields import InvalidInput, Mistake, invalid, parse, refuse
from app.protocol.limits import LEVELS
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import USUAL_CHANCE, USUAL_GAMMA, USUAL_LIMIT, FixedTarget, Rule
from app.protocol.variables import Continuous
from app.simulation import limits
from app.simulation.recruitment import planned_sizes, random_start_warnings, run_in_warnings
from app.simulation.study import Study, design_of, parse_study
from app.simulation.truth import Truth

# The Parkinson paper's six coins. Of two that tie, the earlier is recommended.
_COINS = ["atkinson", "random", "efron", "minimization", "stratified_random", "deterministic"]
_NO_ANALYSIS_PLAN = {"adjust_for": None, "primary_visit": None}
HALVINGS = 11  # Of the search for γ, after its two ends. The last bracket is under 1% wide.


@dataclass(frozen=True)
class Plan:
    protocol: Protocol  # With a suggested cut for each continuous covariate that had none
    pilot: Pilot
    settings: DesignSettings
    frame: Rule  # What the rules compared have in common: all but the coin
    study: Study
    sites: dict[int, list[str]]  # By size, smallest first
    notes: list[str]
    drafted: Scenario | None  # The protocol's whole trial, if an effect is stated

    @property
    def analyses(self) -> int:
        """About how many whole trials it simulates and analyses."""
        if self.drafted is None:
            return 0
        curve = sample_size.POINTS if self.settings.power else 0
        curve += 2 * bool(self.protocol.interim)
        return self.drafted.trials * (power.most_scenarios(self.drafted) + curve)

    @property
    def compared(self) -> int:
        """The most allocations that it simulates to compare the rules."""
        searched = (HALVINGS + 2) * sum(self.sites) if self.settings.gamma_search else 0
        return self.study.replicates * (self.study.patients * len(self.study.rules) + searched)

    @property
    def allocations(self) -> int:
        """In all, for showing progress. A whole trial of any size counts as one of the planned."""
        return self.compared + (self.analyses * self.drafted.patients if self.drafted else 0)


def prepare(protocol: Protocol, pilot: Pilot, settings: DesignSettings) -> Plan:
    """Raises InvalidInput. It simulates nothing, so it is quick."""
    if protocol.unmodelled or any(len(c.levels) > LEVELS for c in protocol.covariates):
        message = (
            f"are too many for a design study that has the site as a factor ({len(protocol.sites)}"
            "); compare rules on a copy of the protocol with fewer sites"
        )
        raise invalid("sites", message)
    notes = list(pilot.notes)
    protocol = _with_cuts(protocol, pilot, notes)
    sizes = _sizes(protocol, pilot, settings, notes)
    sites = _by_size(protocol, sizes)
    notes += map(str, run_in_warnings(protocol, sizes))
    notes += map(str, random_start_warnings(protocol, sizes))
    if protocol.optional_arms:
        notes.append(
            "Loss and predictability are for patients who can have every arm. Power allows for the "
            "arms that a site lacks, but not for any that are ruled out for one patient."
        )
    if protocol.caps:
        notes.append("The caps were not simulated: the patients are like the pilot's throughout.")
    population: dict[str, Any] = {
        "type": "pilot",
        "method": settings.method,
        "values": {covariate.name: pilot.values[covariate.name] for covariate in pilot.covariates},
    }
    if protocol.site_is_covariate:
        shares = [sizes[site] / max(sites) for site in protocol.by_name[SITE].levels]
        population["marginals"] = {SITE: {"probabilities": shares}}
        notes.append("Each patient's site is drawn by the sites' sizes, apart from the covariates.")
    if protocol.response and not (pilot.response_column or protocol.outcome.is_time_to_event):
        notes.append(
            f"The pilot has no values for the response, '{protocol.response.name}', so there is no "
            "regression. If it is there under another name, give that in the setting 'columns'."
        )
    frame, truth = _frame(protocol), power.stated_truth(protocol, pilot, settings)
    if settings.effect is not None and settings.truth and settings.truth.sd != Truth().sd:
        notes.append(
            "The sd in 'truth' was not used, since 'effect' takes the pilot's. To state your own, "
            "give arm_effects in 'truth' in place of 'effect'."
        )
    # No rule sees a time to event, so for loss and predictability any number will do.
    as_number = {"type": "continuous", "unit": "days"} if protocol.outcome.is_time_to_event else {}
    for name, rule in (settings.rules or {}).items() if as_number else ():
        refuse(protocol.rule_mistakes(f"rules.{name}", rule))
    study = parse_study(
        {
            **design_of(protocol),
            # Loss is over all the covariates. Only power follows the analysis plan.
            "response": protocol.outcome.model_copy(update=_NO_ANALYSIS_PLAN | as_number),
            "population": population,
            "rules": settings.rules or _usual_rules(protocol, frame, notes),
            "truth": truth,
            "patients": max(sites),
            "checkpoints": list(sites),
            "replicates": settings.replicates,
            "seed": settings.seed,
        }
    )
    drafted = power.drafted(protocol, study, sizes, settings)
    if protocol.interim and not drafted:
        notes.append(
            "State an effect to see the boundaries, and the chance of stopping at each look."
        )
    return Plan(protocol, pilot, settings, frame, study, sites, notes, drafted)


def _with_cuts(protocol: Protocol, pilot: Pilot, notes: list[str]) -> Protocol:
    covariates = []
    for covariate in protocol.covariates:
        is_uncut = isinstance(covariate, Continuous) and not covariate.cuts
        if is_uncut and (cuts := suggested_cuts(pilot.x([covariate])[0])):
            covariate = covariate.model_copy(update={"cuts": cuts})
            notes.append(
                f"'{covariate.name}' has no cuts in the protocol, so rules that need levels "
                f"used the suggested {cuts[0]:.12g}."
            )
        covariates.append(covariate)
    return protocol.model_copy(update={"covariates": covariates})


def _sizes(
    protocol: Protocol, pilot: Pilot, settings: DesignSettings, notes: list[str]
) -> dict[str, int]:
    known = planned_sizes(protocol) | settings.sizes
    stated = {site.id: known.get(site.id) for site in protocol.sites}
    refuse(Mistake("sizes", f"'{s}' is not a site") for s in settings.sizes if s not in stated)
    if unknown := [site for site, size in stated.items() if size is None]:
        notes.append(
            f"No capacity or size is given for site {', '.join(unknown)}, so the pilot's "
            f"{pilot.rows:,} patients stood in. Give the real sizes: the best rule depends on them."
        )
    return {site: pilot.rows if size is None else max(size, 1) for site, size in stated.items()}


def _by_size(protocol: Protocol, sizes: dict[str, int]) -> dict[int, list[str]]:
    sites, total = defaultdict(list), sum(sizes.values())
    for site, size in sizes.items():
        sites[total if protocol.history == "pooled" else size].append(site)
    if max(sites) > limits.PATIENTS:
        raise invalid("sizes", f"must give at most {limits.PATIENTS:,} patients to a history")
    if len(sites) > limits.SITE_SIZES:
        raise invalid(
            "sizes", f"must have at most {limits.SITE_SIZES} different values; round them"
        )
    return dict(sorted(sites.items()))


def _frame(protocol: Protocol) -> Rule:
    """The protocol's rule, made to keep an unequal ratio if it can."""
    rule = protocol.rule
    if rule.is_adaptive or rule.is_equal:
        return rule
    document: dict[str, Any] = rule.model_dump() | {"coin": {"type": "atkinson"}}
    document["target"]["keep_ratio"] = True
    try:
        kept = parse(Rule, document)
        refuse(protocol.rule_mistakes("", kept))
    except InvalidInput:
        return rule
    return kept


def _usual_coins(protocol: Protocol, frame: Rule) -> dict[str, dict[str, Any]]:
    """Each coin's settings, as the set-up offers them. Some coins need a fixed target."""
    coins: dict[str, dict[str, Any]] = {name: {} for name in _COINS}
    if frame.is_equal or frame.keeps_ratio:
        coins |= {"minimization": {"chance": USUAL_CHANCE}, "big_stick": {"limit": USUAL_LIMIT}}
    if frame.is_adaptive:
        coins["bayes"] = {"gamma": USUAL_GAMMA}
    target, arms = frame.target, len(protocol.open_arms)
    if arms > 2 or not frame.is_equal:  # For two equal arms it is all but Atkinson's coin.
        coins["tracking"] = {}
    if isinstance(target, FixedTarget) and target.whole_ratio(arms):
        coins["blocks"] = {"sizes": target.usual_block_sizes(arms)}
    return coins


def _usual_rules(protocol: Protocol, frame: Rule, notes: list[str]) -> dict[str, Rule]:
    """Only the coin varies: losses under different targets do not measure the same thing."""
    rules = {}
    for name, coin in _usual_coins(protocol, frame).items():
        try:
            rule = parse(Rule, {**frame.model_dump(), "coin": {"type": name, **coin}})
            refuse(protocol.rule_mistakes("", rule))
        except InvalidInput as error:
            notes.append(f"The coin {name} was left out: {error.mistakes[0].message}.")
        else:
            rules[name] = rule
    own = {"protocol": protocol.rule} | {f"site {s.id}": s.rule for s in protocol.sites if s.rule}
    for name, rule in own.items():
        same = protocol.rule.model_copy(update={"coin": rule.coin})
        if protocol.aim(rule) != protocol.aim(protocol.rule):
            notes.append(
                f"The rule of {name} has its own target. The rules compared have the trial's, "
                "so adopting one there changes the target."
            )
        elif _is_new(same, rules.values()) and len(rules) < limits.RULES:
            rules[name] = same
    return rules


def _is_new(rule: Rule, others: Iterable[Rule]) -> bool:
    """keep_ratio makes no difference to some rules."""

    def effect(each: Rule) -> object:
        return each.coin, each.keeps_ratio and not (each.is_equal or each.is_ratio_kept_by_coin)

    return effect(rule) not in map(effect, others)
