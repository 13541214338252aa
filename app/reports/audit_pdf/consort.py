"""The method in words for a paper: items 8 to 10 of the CONSORT 2010 checklist."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from app import __version__
from app.engine.protocol import Protocol
from app.reports.record import Record
from app.reports.wording import listed, rule_in_words, rules_by_site


def consort(record: Record, versions: Mapping[int, Protocol]) -> dict[str, list[str]]:
    """Paragraphs by heading. `versions` are the protocols that have been in force."""
    protocol, manual, imported = record.ledger.protocol, record.manual, record.imported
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
    if any(
        rule.is_predictable for each in (protocol, *versions.values()) for _, rule in each.rules()
    ):
        concealment += (
            " A rule was deterministic, so knowledge of earlier patients could predict it."
        )
    implementation = (
        "The service generated the sequence and assigned patients to arms. Authorized staff at "
        "each site enrolled the patients. Every action was recorded in a hash-chained audit trail."
    )
    if manual:
        implementation += f" {_count(manual, 'allocation')} made by hand and recorded afterwards."
    return {
        "Sequence generation (item 8a)": [sequence],
        "Type of randomization (item 8b)": _restriction(record, versions),
        "Allocation concealment (item 9)": [concealment],
        "Implementation (item 10)": [implementation],
    }


def _restriction(record: Record, versions: Mapping[int, Protocol]) -> list[str]:
    """Every rule that has drawn an arm or, if none has yet, those of the protocol."""
    protocol = record.ledger.protocol
    made = (entry.allocation for entry in record.ledger.patients.values())
    drawn = Counter((a["protocol_version"], a["site"]) for a in made if a["draw"] is not None)
    used: dict[str, Counter[str]] = defaultdict(Counter)
    for (version, site), count in sorted(drawn.items()):
        used[rule_in_words(protocol, versions[version].rule_at(site))][site] += count
    sites = [site for counts in used.values() for site in counts]
    has_changed = len(sites) > len(set(sites))

    def where(counts: Counter[str]) -> str:
        if has_changed:
            return "For " + listed(f"{n:,} of the allocations at {s}" for s, n in counts.items())
        return f"At {listed(counts)}" if len(used) > 1 else ""

    rules = [(where(counts), words) for words, counts in used.items()]
    rules = rules or [(names and f"At {names}", words) for names, words in rules_by_site(protocol)]
    opening = []
    if len(protocol.sites) > 1:
        is_pooled = protocol.history == "pooled"
        opening.append(f"The sites were randomized {'together' if is_pooled else 'separately'}.")
    if has_changed:
        opening.append("The rule was changed by amendment while the trial was running.")
    paragraphs = [f"{at}, {words[0].lower()}{words[1:]}" if at else words for at, words in rules]
    return [" ".join(opening)] * bool(opening) + paragraphs


def _count(number: int, noun: str) -> str:
    return f"One {noun} was" if number == 1 else f"{number} {noun}s were"
