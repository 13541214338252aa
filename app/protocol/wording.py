"""A protocol's method in words, for a paper or for a reader who is not a statistician."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

from app.protocol import rules
from app.protocol.design import Design
from app.protocol.eligibility import PatientIds, yes_or_no
from app.protocol.interim import SPENDING_IN_WORDS
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import Rule
from app.protocol.supply import DispensingVisit, Supply
from app.protocol.variables import (
    Ar1,
    BoxCox,
    Continuous,
    Covariate,
    Measurement,
    Response,
    YeoJohnson,
)


def listed(items: Iterable[str], word: str = "and") -> str:
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} {word} {last}" if others else last


def counted(number: int, noun: str) -> str:
    return f"one {noun}" if number == 1 else f"{number:,} {noun}s"


def range_in_words(measurement: Measurement) -> str:
    return f"A number{_bounds(measurement.min, measurement.max)}."


def cuts_in_words(covariate: Continuous) -> str:
    return f"cut at {listed(f'{cut:.12g}' for cut in covariate.cuts)}"


def bands_in_words(covariate: Continuous) -> str:
    """Such as "under 65, and 65 or over"."""
    cuts, is_upper = [f"{cut:.12g}" for cut in covariate.cuts], covariate.cut_side == "upper"
    if is_upper:
        between = [f"{low} to under {high}" for low, high in pairwise(cuts)]
        bands = [f"under {cuts[0]}", *between, f"{cuts[-1]} or over"]
    else:
        between = [f"over {low} up to {high}" for low, high in pairwise(cuts)]
        bands = [f"{cuts[0]} or under", *between, f"over {cuts[-1]}"]
    return f"{', '.join(bands[:-1])}, and {bands[-1]}"


def covariate_in_words(covariate: Covariate) -> str:
    if not isinstance(covariate, Continuous):
        return f"categorical: {', '.join(covariate.levels)}"
    cuts = f"; {cuts_in_words(covariate)}: {bands_in_words(covariate)}" if covariate.cuts else ""
    centre = "" if covariate.centre is None else f"; centre {covariate.centre:.12g}"
    return f"continuous{_bounds(covariate.min, covariate.max)}{cuts}{centre}"


def information_in_words(response: Response) -> str:
    """What a look counts."""
    visit = response.primary_visit or "".join(response.visits[1:][-1:])
    at = f" at {visit}" if visit else ""
    return "events" if response.is_time_to_event else f"patients with an outcome{at}"


def interim_in_words(protocol: Protocol) -> str:
    if (plan := protocol.interim) is None:
        return ""
    what = information_in_words(protocol.outcome)
    shared = ", shared equally by the arms of the first look" if len(protocol.arms) > 2 else ""
    return (
        f"{SPENDING_IN_WORDS[plan.spending]} spending (Lan and DeMets) of a one-sided "
        f"{100 * plan.alpha:.3g}%{shared}, over {plan.total:,} {what}"
    )


def response_in_words(response: Response) -> str:
    if response.is_time_to_event:
        better = "longer" if response.better == "higher" else "shorter"
        text = f"time to {response.name}, in {response.unit}{_bounds(None, response.max)}"
        return f"{text}; {better} is better{_analysis_plan(response)}"
    if response.is_binary:
        better = response.levels[response.better == "higher"]
        text = f"{response.name}: {listed(response.levels, 'or')}; {better} is better"
        return text + _analysis_plan(response)
    text = f"{response.name}{_bounds(response.min, response.max)}; {response.better} is better"
    if response.visits:
        text += f"; recorded at {listed(response.visits)}"
    if isinstance(response.correlation, Ar1):
        text += f", with AR(1) correlation {response.correlation.rho:g}"
    elif response.correlation:
        text += f", with covariance matrix {response.correlation.matrix}"
    if isinstance(transform := response.transform, YeoJohnson):
        text += f"; Yeo–Johnson (λ = {transform.power:g}) transformed"
    elif transform:
        name = f"Box–Cox (λ = {transform.power:g})" if isinstance(transform, BoxCox) else "log"
        shift = f" after adding {transform.shift:g}" if transform.shift else ""
        text += f"; {name} transformed{shift}"
    return text + _analysis_plan(response)


def _analysis_plan(response: Response) -> str:
    text = f"; the primary visit is {response.primary_visit}" if response.primary_visit else ""
    if response.adjust_for is not None:
        names = listed(response.adjust_for or ["no covariate"])
        text += f"; the analysis adjusts for {names}"
    return text


def rule_in_brief(rule: Rule, arms: int) -> str:
    """Such as "bayes (gamma 0.03), ranked 0.8:0.2", for this many open arms."""
    settings = rule.coin.model_dump(exclude={"type", "strata", "weights"})
    shown = [f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in settings.items()]
    coin = f"{rule.coin.type} ({', '.join(shown)})" if shown else rule.coin.type
    match rule.target:
        case rules.FixedTarget(ratio=ratio):
            target = _ratio(ratio or [1] * arms) + (" kept" if rule.keeps_ratio else "")
        case rules.RankedTarget(proportions=proportions):
            target = f"ranked {_ratio(proportions)}"
        case rules.LinkTarget(scale=scale):
            target = f"link with scale {scale:g}"
        case rules.RsihrTarget() | rules.NeymanTarget():
            target = rule.target.type
        case rules.ThompsonTarget(power=power, control_share=share):
            target = f"thompson with power {power:g}"
            target += f", control share {share:.3g}" if share else ""
    if floor := getattr(rule.target, "floor", None):
        target += f", floor {floor:g}"
    if rule.update_every:
        target += f", updated every {rule.update_every:,}"
    return f"{coin}, {target}"


def rule_in_words(design: Design, rule: Rule) -> str:
    """The rule as planned, for a history that starts empty."""
    sentences = [target_and_coin(design, rule)]
    if run_in := rule.run_in_length(len(design.open_arms)):
        words = f"The first {run_in} patients fill the arms equally, in random order."
        sentences.append(run_in_by(design, rule, words))
    sentences += [regularization_in_words(rule, run_in + 1), cohorts_in_words(rule)]
    return " ".join(filter(None, sentences))


def run_in_by(design: Design, rule: Rule, words: str) -> str:
    """Words about a run-in, made true of one that fills slots."""
    has_slots = len(rule.slots(len(design.open_arms))) > len(design.open_arms)
    return words.replace(" arms ", " slots ", 1) if has_slots else words


# A tense gives a verb's form from its present one. The present tense is `str`.
Tense = Callable[[str], str]
_IRREGULAR = {"is": "was", "are": "were", "falls": "fell", "holds": "held", "gets": "got"}
_IRREGULAR |= {"gives": "gave", "grows": "grew", "leaves": "left", "leads": "led"}
_IRREGULAR |= {"have": "had", "has": "had", "must": "had to"}


def past(verb: str) -> str:
    return _IRREGULAR.get(verb) or verb.removesuffix("s").removesuffix("e") + "ed"


def target_and_coin(design: Design, rule: Rule, tense: Tense = str) -> str:
    sentences = [_target(design, rule, tense)]
    if share := getattr(rule.target, "control_share", None):
        sentences.append(
            f"The control, {design.control_arm}, {tense('has')} a fixed share of "
            f"{100 * share:.3g}%, and the other arms {tense('share')} the rest in that way."
        )
    if floor := getattr(rule.target, "floor", None):
        whose = "other arm's" if share else "arm's"
        sentences.append(f"No {whose} target share {tense('falls')} below {100 * floor:.3g}%.")
    if (every := rule.update_every or 1) > 1:
        sentences.append(
            f"The target {tense('is')} worked out again after every {every:,} patients, and "
            f"{tense('is')} kept in between."
        )
    if (slots := len(rule.slots(len(design.open_arms)))) > len(design.open_arms):
        sentences.append(
            f"The ratio {tense('is')} kept for every patient: the arms {tense('own')} {slots} "
            f"slots in that ratio, and the slots {tense('are')} balanced as equal arms would be "
            "(Kuznetsova and Tymofyeyev)."
        )
    return " ".join([*sentences, _coin(design, rule, tense)])


def regularization_in_words(rule: Rule, first: int, tense: Tense = str) -> str:
    """`first` is the number of the first patient to whom it could apply."""
    if rule.regularization == "off":
        return ""
    root = max(math.isqrt(first - 1) + 1, 2)
    when = f"patients {', '.join(str((root + i) ** 2) for i in range(3))} and so on"
    if rule.regularization == "always":
        when = f"each patient from number {first} on" if first > 1 else "each patient"
    return (
        f"At {when}, an arm that {tense('holds')} fewer than the square root of the patient's "
        f"number {tense('gets')} the patient, if it {tense('is')} the smallest."
    )


def cohorts_in_words(rule: Rule, tense: Tense = str) -> str:
    if not rule.cohort_size:
        return ""
    return (
        f"Patients {tense('form')} cohorts of {rule.cohort_size}, and earlier cohorts "
        f"{tense('count')} by the visits that they {tense('have')} attended."
    )


_OF_SETS = (
    " That is for patients who can have every arm. Those who lack the same arms are randomized "
    "among themselves, with a run-in of their own, and with all shares scaled up to fill the gap."
)


def rules_by_site(protocol: Protocol) -> list[tuple[str, str]]:
    """Each distinct rule in words, with its sites; these are left out if all share one."""
    by_rule = defaultdict(list)
    usual = rule_in_words(protocol, protocol.rule)
    for site in protocol.sites:
        words = rule_in_words(protocol, site.rule) if site.rule else usual
        by_rule[words].append(site.name or site.id)
    sets = _OF_SETS if protocol.optional_arms else ""
    return [(listed(ids) if len(by_rule) > 1 else "", text + sets) for text, ids in by_rule.items()]


def changes_in_words(before: Protocol, after: Protocol, adopted_engine: str | None = None) -> str:
    return "; ".join(changes(before, after, adopted_engine))


def changes(before: Protocol, after: Protocol, adopted_engine: str | None = None) -> list[str]:
    adopted = [f"engine {adopted_engine} adopted"] if adopted_engine else []
    return [*_changes(before, after), *adopted]


def arm_changes(before: Protocol, after: Protocol) -> Iterator[str]:
    for arm in after.arms:
        if arm not in before.arms:
            yield f"arm {arm} added"
        elif (arm in before.closed_arms) != (arm in after.closed_arms):
            yield f"arm {arm} {'closed' if arm in after.closed_arms else 'reopened'}"


def arms_in_words(protocol: Protocol) -> str:
    return ", ".join(f"{a} (closed)" if a in protocol.closed_arms else a for a in protocol.arms)


def _changes(before: Protocol, after: Protocol) -> Iterator[str]:
    def brief(rule: Rule, protocol: Protocol = after) -> str:
        return rule_in_brief(rule, len(protocol.open_arms))

    def change(old: Rule, new: Rule) -> str:
        if brief(old, before) != brief(new):
            return f"{brief(old, before)} → {brief(new)}"
        was, now = (dict(_settings(rule.model_dump(mode="json"))) for rule in (old, new))
        differing = [name for name in was | now if was.get(name) != now.get(name)]
        each = (f"{n} {was.get(n, 'none')} → {now.get(n, 'none')}" for n in differing)
        return ", ".join(each) or brief(new)

    yield from arm_changes(before, after)
    for was, now in zip(before.covariates, after.covariates, strict=True):
        is_site = now.name == SITE and after.site_is_covariate
        if not is_site and (added := now.levels[len(was.levels) :]):
            yield f"{listed(added)} added to the levels of {now.name}"
    if before.rule != after.rule:
        yield f"trial's rule: {change(before.rule, after.rule)}"
    earlier = {site.id: site for site in before.sites}
    for site in after.sites:
        capacity, old = site.capacity or "none", earlier.get(site.id)
        called = site.name or site.id
        if old is None:
            without = f", without {listed(site.unavailable_arms)}" if site.unavailable_arms else ""
            yield f"{called} added: capacity {capacity}, {brief(site.rule or after.rule)}{without}"
            continue
        if old.capacity != site.capacity:
            yield f"{called} capacity: {old.capacity or 'none'} → {capacity}"
        if old.rule != site.rule:
            yield f"{called} rule: {change(old.rule or before.rule, site.rule or after.rule)}"
        if old.unavailable_arms != site.unavailable_arms:
            was_lacking, lacking = listed(old.unavailable_arms), listed(site.unavailable_arms)
            yield f"{called} unavailable arms: {was_lacking} → {lacking}"
    for arm in (arm for arm in after.optional_arms if arm not in before.optional_arms):
        yield f"arm {arm} made optional"
    old_caps, new_caps = ({cap.name: cap.most for cap in each.caps} for each in (before, after))
    for name in old_caps | new_caps:
        if old_caps.get(name) != new_caps.get(name):
            yield f"cap on {name}: {old_caps.get(name, 'none')} → {new_caps.get(name, 'none')}"
    if before.capacity != after.capacity:
        yield f"trial's capacity: {before.capacity or 'none'} → {after.capacity or 'none'}"
    for verb, one, other in (("removed", before, after), ("added", after, before)):
        for each in one.eligibility:
            if each not in other.eligibility:
                yield f"question {verb}: {each.text} (must be {yes_or_no(each.expect)})"
    if before.patient_ids != after.patient_ids:
        yield f"patient ids: {_ids(after.patient_ids)}"
    if before.low_stock != after.low_stock:
        yield f"low stock: {before.low_stock} → {after.low_stock}"
    old_terms, new_terms = _supply_terms(before), _supply_terms(after)
    for name in old_terms | new_terms:
        if old_terms.get(name) != new_terms.get(name):
            yield f"{name.lower()}: {new_terms.get(name, 'none')}"
    later = {site.id: site for site in after.sites}
    for old in before.sites:
        new = later.get(old.id, old)
        called = new.name or new.id
        if old.name != new.name:
            yield f"site's name: {old.name or old.id} → {called}"
        if old.time_zone != new.time_zone:
            yield f"{called} time zone: {old.time_zone or 'none'} → {new.time_zone or 'none'}"
        if old.number != new.number:
            yield f"{called} number: {old.number or old.id} → {new.number or new.id}"
        if old.resupply != new.resupply:
            levels = (
                new.resupply and f"trigger {new.resupply.trigger}, target {new.resupply.target}"
            )
            yield f"{called} stock levels: {levels or 'as for the trial'}"
    if before.open_sites_one_by_one != after.open_sites_one_by_one:
        yield f"new sites open {'one by one' if after.open_sites_one_by_one else 'at once'}"
    if before.acknowledge_predictable != after.acknowledge_predictable:
        yield f"predictability acknowledged: {'yes' if after.acknowledge_predictable else 'no'}"


def _settings(document: dict[str, object], within: str = "") -> Iterator[tuple[str, str]]:
    """Each setting of a rule, and its value, in words."""
    for name, value in document.items():
        words = within + name.replace("_", " ")
        if isinstance(value, dict):
            yield from _settings(value, f"{words} ")
        elif isinstance(value, list):
            yield words, listed(map(str, value))
        elif value is not None:
            yield words, ("no", "yes")[value] if isinstance(value, bool) else str(value)


def _target(design: Design, rule: Rule, tense: Tense) -> str:
    is_, are = tense("is"), tense("are")
    among = f" among {listed(design.open_arms)}" if len(design.open_arms) > 2 else ""
    adaptive = f"Allocation{among} {is_} response-adaptive: each arm"
    adjusted = ", adjusted for the covariates" if design.covariates else ""
    estimated = f"its estimated effect on {design.outcome.name}{adjusted}"
    match rule.target:
        case rules.FixedTarget(ratio=ratio):
            shares = _ratio(ratio or [1] * len(design.open_arms))
            arms = listed(design.open_arms, "or")
            return f"Patients {are} allocated to {arms} in the ratio {shares}."
        case rules.RankedTarget(proportions=proportions, tolerance=tolerance):
            shares = listed(f"{100 * share:.3g}%" for share in proportions)
            ties = f" Arms within {tolerance:g}/√n of each other {tense('share')} equally."
            return (
                f"{adaptive} {is_} ranked by {estimated}, and the "
                f"target shares from best to worst {are} {shares}.{ties if tolerance else ''}"
            )
        case rules.LinkTarget(scale=scale):
            return (
                f"{adaptive}'s target share {tense('grows')} with {estimated}, "
                f"through a normal link with scale {scale:g}."
            )
        case rules.RsihrTarget():
            return (
                f"{adaptive}'s target share {is_} in proportion to the "
                f"square root of its rate of good outcomes in {design.outcome.name} so far "
                "(Rosenberger and others)."
            )
        case rules.NeymanTarget():
            return (
                f"{adaptive}'s target share {is_} in proportion to the standard deviation of "
                f"{design.outcome.name} on that arm so far (Neyman)."
            )
        case rules.ThompsonTarget(power=power):
            basis = f"from a normal approximation to {estimated}"
            if design.outcome.is_binary:
                basis = f"from a uniform prior and that arm's outcomes in {design.outcome.name}"
            return (
                f"{adaptive}'s target share {is_} in proportion to its posterior chance of being "
                f"best, raised to the power {power:g} (Thompson; Thall and Wathen). That chance "
                f"{is_} worked out {basis}."
            )


def _coin(design: Design, rule: Rule, tense: Tense) -> str:
    favours, simple = tense("favours"), f"Each allocation {tense('is')} by simple randomization"
    over = listed(design.by_name) if design.covariates else "the arms' sizes"
    helps = (
        f"most {tense('improves')} the precision of the treatment comparison, adjusted for {over}"
    )
    match rule.coin:
        case rules.RandomCoin():
            return f"{simple}, with no balancing."
        case rules.StratifiedRandomCoin() as coin:
            factors = design.strata(coin)
            return f"{simple} within strata of {listed(factors)}."
        case rules.BlocksCoin() as coin:
            strata = design.strata(coin)
            within = f", stratified by {listed(strata)}" if strata else ""
            chosen = ", chosen at random" if len(coin.sizes) > 1 else ""
            sizes = listed(map(str, coin.sizes), "or")
            return f"Permuted blocks {tense('are')} used, of size {sizes}{chosen}{within}."
        case rules.DeterministicCoin():
            return (
                f"Each patient {tense('gets')} the arm that {helps}, with no random element "
                "except in ties."
            )
        case rules.BigStickCoin() as coin:
            within = (
                f" within strata of {listed(strata)}" if (strata := design.strata(coin)) else ""
            )
            return (
                f"The big stick (Soares and Wu) {tense('gives')} equal chances{within}, except "
                f"that an arm that {tense('leads')} the smallest by {coin.limit} "
                f"{tense('must')} wait."
            )
        case rules.AtkinsonCoin(power=power):
            raised = "" if power is None else f" (power {power:g})"
            return f"Atkinson's optimum biased coin{raised} {favours} the arm that {helps}."
        case rules.BayesCoin(gamma=gamma):
            return (
                f"A Bayesian biased coin (γ = {gamma:g}) {favours} the arm that {helps}, strongly "
                f"at first and less as the trial {tense('grows')}."
            )
        case rules.EfronCoin(p=p):
            return f"Efron's biased coin (p = {p:.3g}) {favours} the arm that {helps}."
        case rules.MinimizationCoin(p=p, weights=weights, chance=chance):
            strength = f"probability {chance:.3g}" if chance else f"p = {p:.3g}"
            factors = [
                name if weights.get(name, 1) == 1 else f"{name} (weight {weights[name]:g})"
                for name in design.by_name
                if weights.get(name, 1)
            ]
            return (
                f"Minimization (Pocock and Simon, range method) over {listed(factors)} {favours} "
                f"the arm that {tense('leaves')} the least imbalance, with {strength}."
            )
        case rules.TrackingCoin(strength=strength):
            among = f" among patients alike in {over}" if design.covariates else ""
            return (
                f"The tracking coin (strength {strength:g}), Equipoise's own linear form of "
                f"Atkinson's biased coin, {favours} arms that {tense('are')} behind their target "
                f"shares{among}. It {tense('gives')} each arm at least a tenth of its target share."
            )
        case rules.DoublyAdaptiveCoin(nu=nu):
            return (
                f"A doubly adaptive biased coin (ν = {nu:g}) {favours} arms that {tense('are')} "
                "behind their target share, with no balancing of covariates."
            )


def _ratio(parts: Sequence[float]) -> str:
    return ":".join(f"{part:.4g}" for part in parts)


def _bounds(low: float | None, high: float | None) -> str:
    if low is None:
        return "" if high is None else f", at most {high:.12g}"
    return f", at least {low:.12g}" if high is None else f", {low:.12g} to {high:.12g}"


def _supply_terms(protocol: Protocol) -> dict[str, str]:
    supply, facts = protocol.supply, {"Kit types": ", ".join(protocol.supply.kit_types)}
    facts["Visits for kits"] = "; ".join(_visit_in_words(supply, each) for each in supply.schedule)
    if supply.min_shelf_days:
        facts["Shelf life"] = (
            f"At least {counted(supply.min_shelf_days, 'day')} when a kit is given"
        )
    if supply.reserve:
        facts["Reserve"] = (
            f"Enrolment leaves {counted(supply.reserve, 'kit')} of each arm at a site"
        )
    if usual := supply.resupply:
        own = [(site.name or site.id, site.resupply) for site in protocol.sites]
        facts["Resupply"] = (
            f"Trigger {usual.trigger} and target {usual.target}, with "
            f"{counted(usual.shipping_days, 'day')} for shipping"
        ) + "".join(f"; {name}: {at.trigger} and {at.target}" for name, at in own if at)
    return {name: text for name, text in facts.items() if text}


def _visit_in_words(supply: Supply, visit: DispensingVisit) -> str:
    counts = Counter(supply.kits_at(visit)).items()
    kits = ", ".join(f"{n} × {name}" if name else counted(n, "kit") for name, n in counts)
    window = f" ± {visit.window}" if visit.window else ""
    return f"{visit.visit}, day {visit.day}{window} ({kits})"


def optional_arms_in_words(protocol: Protocol) -> str:
    def where(arm: str) -> str:
        sites = [site.name or site.id for site in protocol.sites if arm in site.unavailable_arms]
        named = listed(sites) if len(sites) <= 5 else counted(len(sites), "site")
        return f" (not available at {named})" if sites else ""

    return "; ".join(arm + where(arm) for arm in protocol.optional_arms)


def enrolment_terms(protocol: Protocol) -> dict[str, str]:
    """Who may be enrolled, and with which arms and kits: only what the protocol uses."""
    has_id_rules = protocol.patient_ids != PatientIds()
    facts = {
        "Capacity": f"{protocol.capacity:,} patients in all" if protocol.capacity else "",
        "Caps": "; ".join(f"{cap.name}: {counted(cap.most, 'patient')}" for cap in protocol.caps),
        "Interim looks": interim_in_words(protocol),
        "Optional arms": optional_arms_in_words(protocol),
        "Eligibility": "; ".join(
            f"{each.text} (must be {yes_or_no(each.expect)})" for each in protocol.eligibility
        ),
        "Patient ids": f"Must be {_ids(protocol.patient_ids)}" if has_id_rules else "",
        "Sites": "Each is opened by itself" if protocol.open_sites_one_by_one else "",
        "Kits": "Each patient is given a kit from the site's stock" if protocol.kits else "",
        **_supply_terms(protocol),
    }
    return {name: text for name, text in facts.items() if text}


def _ids(ids: PatientIds) -> str:
    where = "unique in the trial" if ids.unique == "trial" else "unique at each site"
    if ids.site_format:
        return f"{where}, of the form {ids.site_format}, where # is the site's number"
    return f"{where}, of the form {ids.format}" if ids.format else where
