"""A protocol's method in words, for a paper or for a reader who is not a statistician."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from app import __version__
from app.engine import rules
from app.engine.design import Design
from app.engine.protocol import Protocol
from app.engine.rules import Rule
from app.engine.variables import Ar1, BoxCox, Continuous, Covariate, Response


def listed(items: Iterable[str], word: str = "and") -> str:
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} {word} {last}" if others else last


def covariate_in_words(covariate: Covariate) -> str:
    if not isinstance(covariate, Continuous):
        return f"categorical: {', '.join(covariate.levels)}"
    cuts = f"; cut at {listed(f'{cut:.12g}' for cut in covariate.cuts)}" if covariate.cuts else ""
    centre = "" if covariate.centre is None else f"; centre {covariate.centre:.12g}"
    return f"continuous{_bounds(covariate.min, covariate.max)}{cuts}{centre}"


def response_in_words(response: Response) -> str:
    text = f"{response.name}{_bounds(response.min, response.max)}; {response.better} is better"
    if response.visits:
        text += f"; recorded at {listed(response.visits)}"
    if isinstance(response.correlation, Ar1):
        text += f", with AR(1) correlation {response.correlation.rho:g}"
    elif response.correlation:
        text += f", with covariance matrix {response.correlation.matrix}"
    if transform := response.transform:
        name = f"Box–Cox (λ = {transform.power:g})" if isinstance(transform, BoxCox) else "log"
        shift = f" after adding {transform.shift:g}" if transform.shift else ""
        text += f"; {name} transformed{shift}"
    return text


def rule_in_brief(rule: Rule, arms: int) -> str:
    """Such as "bayes (gamma 0.03), ranked 0.8:0.2"."""
    settings = rule.coin.model_dump(exclude={"type", "strata", "weights"})
    shown = [f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in settings.items()]
    coin = f"{rule.coin.type} ({', '.join(shown)})" if shown else rule.coin.type
    match rule.target:
        case rules.FixedTarget(ratio=ratio):
            return f"{coin}, {_ratio(ratio or [1] * arms)}"
        case rules.RankedTarget(proportions=proportions):
            return f"{coin}, ranked {_ratio(proportions)}"
        case rules.LinkTarget(scale=scale):
            return f"{coin}, link with scale {scale:g}"


def rule_in_words(design: Design, rule: Rule) -> str:
    sentences = [_target(design, rule), _coin(design, rule)]
    if run_in := rule.run_in_length(len(design.arms)):
        sentences.append(f"The first {run_in} patients fill the arms equally, in random order.")
    if rule.regularization != "off":
        when = "each patient" if rule.regularization == "always" else "patients 4, 9, 16 and so on"
        sentences.append(
            f"At {when}, an arm that holds fewer than the square root of the patient's number "
            "gets the patient, if it is the smallest."
        )
    if rule.cohort_size:
        sentences.append(
            f"Patients form cohorts of {rule.cohort_size}, and earlier cohorts count by the visits "
            "that they have attended."
        )
    return " ".join(sentences)


def consort(
    protocol: Protocol, amendments: int, manual: int, imported: int
) -> dict[str, list[str]]:
    """Paragraphs for items 8 to 10 of the CONSORT 2010 checklist, by heading."""
    sequence = (
        f"Allocations were generated centrally by computer (Equipoise {__version__}), one patient "
        "at a time. Each patient's allocation probabilities were computed by the rule below, and "
        "the arm was chosen by a uniform random number derived with HMAC-SHA256 from a secret "
        "256-bit seed. The seed's SHA-256 hash was recorded before the first patient was enrolled."
    )
    if imported:
        sequence += (
            f" Before that, {_count(imported, 'allocation')} made by another method and imported; "
            "the rule counted them, but what is said here does not describe how they were made."
        )
    told = (
        "only a code unique to the patient, which the site's pharmacist resolved"
        if protocol.blinding == "blinded"
        else "the arm only after the allocation had been irrevocably recorded"
    )
    concealment = (
        "No allocation list existed. An allocation was made only when a site had submitted the "
        f"patient's identifier and covariates, and the site was given {told}. A repeated request "
        "returned the original allocation. Sites had no access to the seed, the allocation "
        "probabilities or other sites' allocations."
    )
    if any(rule.is_predictable for _, rule in protocol.rules()):
        concealment += (
            " The rule was deterministic, so knowledge of earlier patients could predict it."
        )
    implementation = (
        "The service generated the sequence and assigned patients to arms. Authorized staff at "
        "each site enrolled the patients. Every action was recorded in a hash-chained audit trail."
    )
    if manual:
        implementation += f" {_count(manual, 'allocation')} made by hand and recorded afterwards."
    restriction = _restriction(protocol)
    if amendments:
        restriction.append(
            f"This is the protocol now in force. {_count(amendments, 'amendment')} made to its "
            "sites, capacities or rules while the trial was running."
        )
    return {
        "Sequence generation (item 8a)": [sequence],
        "Type of randomization (item 8b)": restriction,
        "Allocation concealment (item 9)": [concealment],
        "Implementation (item 10)": [implementation],
    }


def _restriction(protocol: Protocol) -> list[str]:
    if protocol.history == "pooled":
        return [f"All sites were randomized together. {rule_in_words(protocol, protocol.rule)}"]
    by_rule = defaultdict(list)
    for site in protocol.sites:
        by_rule[rule_in_words(protocol, site.rule or protocol.rule)].append(site.id)
    opening = "Each site was randomized separately." if len(protocol.sites) > 1 else ""
    if len(by_rule) == 1:
        return [f"{opening} {next(iter(by_rule))}".strip()]
    return [
        opening,
        *(f"At {listed(sites)}, {words[0].lower()}{words[1:]}" for words, sites in by_rule.items()),
    ]


def _target(design: Design, rule: Rule) -> str:
    estimated = f"its estimated effect on {design.response.name}, adjusted for the covariates"
    match rule.target:
        case rules.FixedTarget(ratio=ratio):
            shares = _ratio(ratio or [1] * len(design.arms))
            return f"Patients are allocated to {listed(design.arms, 'or')} in the ratio {shares}."
        case rules.RankedTarget(proportions=proportions, tolerance=tolerance):
            shares = listed(f"{100 * share:.3g}%" for share in proportions)
            ties = (
                f" Arms within {tolerance:g}/√n of each other share equally." if tolerance else ""
            )
            return (
                f"Allocation is response-adaptive: each arm is ranked by {estimated}, and the "
                f"target shares from best to worst are {shares}.{ties}"
            )
        case rules.LinkTarget(scale=scale):
            return (
                f"Allocation is response-adaptive: each arm's target share grows with {estimated}, "
                f"through a normal link with scale {scale:g}."
            )


def _coin(design: Design, rule: Rule) -> str:
    over = listed(design.by_name) if design.covariates else "the arms' sizes"
    helps = f"most improves the precision of the treatment comparison, adjusted for {over}"
    match rule.coin:
        case rules.RandomCoin():
            return "Each allocation is by simple randomization, with no balancing."
        case rules.StratifiedRandomCoin() as coin:
            factors = design.strata(coin)
            return f"Each allocation is by simple randomization within strata of {listed(factors)}."
        case rules.BlocksCoin() as coin:
            strata = design.strata(coin)
            within = f", stratified by {listed(strata)}" if strata else ""
            chosen = ", chosen at random" if len(coin.sizes) > 1 else ""
            sizes = listed(map(str, coin.sizes), "or")
            return f"Permuted blocks are used, of size {sizes}{chosen}{within}."
        case rules.DeterministicCoin():
            return f"Each patient gets the arm that {helps}, with no random element except in ties."
        case rules.AtkinsonCoin():
            return f"Atkinson's optimum biased coin favours the arm that {helps}."
        case rules.BayesCoin(gamma=gamma):
            return (
                f"A Bayesian biased coin (γ = {gamma:g}) favours the arm that {helps}, strongly at "
                "first and less as the trial grows."
            )
        case rules.EfronCoin(p=p):
            return f"Efron's biased coin (p = {p:.3g}) favours the arm that {helps}."
        case rules.MinimizationCoin(p=p, weights=weights):
            factors = [
                name if weights.get(name, 1) == 1 else f"{name} (weight {weights[name]:g})"
                for name in design.by_name
                if weights.get(name, 1)
            ]
            return (
                f"Minimization (Pocock and Simon, range method) over {listed(factors)} favours the "
                f"arm that leaves the least imbalance, with p = {p:.3g}."
            )
        case rules.DoublyAdaptiveCoin(nu=nu):
            return (
                f"A doubly adaptive biased coin (ν = {nu:g}) favours arms that are behind their "
                "target share, with no balancing of covariates."
            )


def _ratio(parts: Sequence[float]) -> str:
    return ":".join(f"{part:.4g}" for part in parts)


def _bounds(low: float | None, high: float | None) -> str:
    if low is None:
        return "" if high is None else f", at most {high:.12g}"
    return f", at least {low:.12g}" if high is None else f", {low:.12g} to {high:.12g}"


def _count(number: int, noun: str) -> str:
    return f"One {noun} was" if number == 1 else f"{number} {noun}s were"
