"""The method in words for a paper: items 8 to 10 of the CONSORT 2010 checklist.

Each sentence follows from the events. None depends on an arm, since the blinded copy has them all.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise

from app.analysis.timeline import Timeline
from app.events.access import RoleGranted
from app.events.lifecycle import ProtocolAmended
from app.events.patients import IMPORTED, LoggedPatient, PatientTransferred, PatientVoided
from app.events.recovery import DatabaseRestored
from app.protocol import wording
from app.protocol.protocol import Protocol
from app.protocol.rules import Rule
from app.protocol.wording import counted, listed

# The rules in words, as they were used: item 8b of the CONSORT 2010 checklist. Of an allocation's
# basis only `run_in` is read. It follows from the number of patients, and the others follow from
# their arms.


def restriction(timeline: Timeline) -> list[str]:
    """Every rule that has drawn an arm or, if none has yet, those of the protocol."""
    protocol, amendments = timeline.trial_state.protocol, list(_amendments(timeline))
    used: dict[str, list[LoggedPatient]] = defaultdict(list)
    for then, rule, entries in _draws_by_rule(timeline):
        used[wording.rule_in_words(then, rule)] += entries

    def where(entries: list[LoggedPatient]) -> str:
        counts = sorted(Counter(entry.site_id for entry in entries).items())
        if len(used) == 1:
            return ""
        if amendments:
            return "For " + listed(f"{n:,} of the allocations at {site}" for site, n in counts)
        return f"At {listed(site for site, _ in counts)}"

    rules = [(where(entries), _as_used(timeline, entries)) for entries in used.values()]
    planned = [(names and f"At {names}", words) for names, words in wording.rules_by_site(protocol)]
    how = "together" if protocol.history == "pooled" else "separately"
    opening = []
    if not used and len(protocol.sites) > 1:
        opening.append(f"The sites are to be randomized {how}.")
    elif used and len({site for site, _ in timeline.trial_state.patients}) > 1:
        opening.append(f"The sites were randomized {how}.")
    opening += amendments
    paragraphs = [" ".join(opening)] if opening else []
    for at, words in rules or planned:
        paragraphs.append(f"{at}, {words[0].lower()}{words[1:]}" if at else words)
    return paragraphs


def _draws_by_rule(timeline: Timeline) -> Iterator[tuple[Protocol, Rule, list[LoggedPatient]]]:
    groups = defaultdict(list)
    for entry in timeline.drawn:
        groups[entry.allocation.protocol_version, entry.site_id].append(entry)
    for (version, site), entries in sorted(groups.items()):
        yield timeline.protocols[version], timeline.protocols[version].rule_at(site), entries


def _amendments(timeline: Timeline) -> Iterator[str]:
    """One sentence for each amendment that changed the rule of a site that was already there."""
    dates = {
        event.protocol_version: event.stamp.time for event in timeline.of_type(ProtocolAmended)
    }
    for (_, before), (version, after) in pairwise(timeline.protocols.items()):
        sites = [s.id for s in before.sites if _effect(before, s.id) != _effect(after, s.id)]
        if not sites:
            continue
        is_everywhere = len(sites) == len(before.sites)
        versions = [
            entry.allocation.protocol_version
            for entry in timeline.drawn
            if is_everywhere or entry.site_id in sites
        ]
        earlier = sum(each < version for each in versions)
        at, there = ("", "") if is_everywhere else (f" at {listed(sites)}", " there")
        when = f"after {counted(earlier, 'draw')}" if earlier else "before any draw"
        unused = "; none has been made since" if 0 < earlier == len(versions) else ""
        arms = ""
        if before.open_arms != after.open_arms:
            arms = f": {listed(wording.arm_changes(before, after))}"
        yield (
            f"The rule was changed by amendment{at} on {dates[version]:%Y-%m-%d} "
            f"(protocol version {version}), {when}{there}{unused}{arms}."
        )
        starts = (stage.first_version for stage in timeline.trial_state.stages.whole.stages)
        if version in starts:
            yield "That began a new stage, whose patients were balanced among themselves."


def _effect(protocol: Protocol, site_id: str) -> tuple[object, ...]:
    """A site's rule, in a form that is the same whether or not its defaults are spelt out."""
    rule = protocol.rule_at(site_id)
    start = rule.run_in_length(len(protocol.open_arms)), rule.regularization
    aim = protocol.open_arms, protocol.aim(rule), rule.keeps_ratio and not rule.is_equal
    return rule.coin, aim, *start, rule.cohort_size, rule.period_centre


def _as_used(timeline: Timeline, entries: list[LoggedPatient]) -> str:
    """The rule that drew these allocations, without any part that none of them met."""
    protocol = timeline.protocols[entries[0].allocation.protocol_version]
    rule = protocol.rule_at(entries[0].site_id)
    run_in = _run_in(timeline, rule.run_in_length(len(protocol.open_arms)), entries)
    sentences = [wording.target_and_coin(protocol, rule), wording.run_in_by(protocol, rule, run_in)]
    tossed = [entry for entry in entries if not _is_run_in(entry)]
    places = [timeline.places[entry.key] for entry in tossed]
    if rule.regularization == "squares":
        places = [place for place in places if math.isqrt(place) ** 2 == place]
    if places:
        sentences.append(wording.regularization_in_words(rule, min(places)))
    sentences.append(wording.cohorts_in_words(rule))
    if not tossed:
        sentences.append("No allocation under this rule went beyond the run-in.")
    elif rule.is_adaptive and not any(map(timeline.follows_a_response, tossed)):
        sentences.append("No response had been recorded for any of these draws to adapt to.")
    return " ".join(filter(None, sentences))


def _run_in(timeline: Timeline, length: int, entries: list[LoggedPatient]) -> str:
    trial_state, run_in = timeline.trial_state, [entry for entry in entries if _is_run_in(entry)]
    if not run_in:
        return ""
    places = defaultdict(list)
    for entry in run_in:
        places[trial_state.scope(entry.site_id)].append(timeline.places[entry.key])
    is_local = "" not in places and len(trial_state.protocol.sites) > 1
    is_whole = all(sorted(each) == list(range(1, length + 1)) for each in places.values())
    is_first_stage = not any(timeline.stage_of(entry)[1] for entry in run_in)
    if is_whole and is_first_stage and not any(entry.status == "void" for entry in run_in):
        sites = f"each of {listed(places)}" if len(places) > 1 else listed(places)
        at = f" at {sites}" if is_local else ""
        return f"The first {length} patients{at} filled the arms equally, in random order."
    counts = listed(f"{len(each):,} at {site}" for site, each in places.items())
    whose, where = ("a site's", f" ({counts})") if is_local else ("the", "")
    of_stage = "" if is_first_stage else " of a stage"
    return (
        f"A run-in, which aims at equal arms among {whose} first {length} patients{of_stage}, "
        f"took the coin's place for {counted(len(run_in), 'allocation')}{where}."
    )


def _is_run_in(entry: LoggedPatient) -> bool:
    return entry.allocation.basis == "run_in"


def consort(timeline: Timeline) -> dict[str, list[str]]:
    """Paragraphs by heading."""
    return {
        "Sequence generation (item 8a)": [" ".join([*_generation(timeline), *_imports(timeline)])],
        "Type of randomization (item 8b)": restriction(timeline),
        "Allocation concealment (item 9)": [" ".join(_concealment(timeline))],
        "Implementation (item 10)": [" ".join(_implementation(timeline))],
    }


def _generation(timeline: Timeline) -> list[str]:
    drawn, total = timeline.drawn, len(timeline.trial_state.patients)
    seed = (
        "a 256-bit seed that a person chose" if timeline.seed_was_given else "a secret 256-bit seed"
    )
    how = f"a uniform random number derived with HMAC-SHA256 from {seed}"
    if not drawn:
        return [
            "No allocation has been drawn by Equipoise, so what follows is the method as planned.",
            f"Probabilities are computed by the rule below, and the arm is chosen by {how}.",
            "The seed's SHA-256 hash was recorded at activation."
            if timeline.trial_state.seed_hash
            else "The seed is made, and its SHA-256 hash recorded, at activation.",
        ]
    releases = listed(dict.fromkeys(entry.allocation.stamp.release for entry in drawn))
    which = "Allocations were"
    if len(drawn) < total:
        which = f"Of the {total:,} allocations, {len(drawn):,} {_was(len(drawn))}"
    return [
        f"{which} generated centrally by computer (Equipoise {releases}), one patient at a time.",
        "For each of these, the allocation probabilities were computed by the rule below, and the "
        f"arm was chosen by {how}.",
        "The seed's SHA-256 hash was recorded before the first draw.",
    ]


def _imports(timeline: Timeline) -> list[str]:
    entries = [e for e in timeline.trial_state.patients.values() if e.allocation.basis == IMPORTED]
    if not entries:
        return []
    when = ""
    if timeline.drawn:
        later = sum(
            e.allocation.stamp.number > timeline.drawn[0].allocation.stamp.number for e in entries
        )
        when = {0: " before the first draw", len(entries): " after the first draw"}.get(
            later, f", {len(entries) - later:,} before the first draw and {later:,} after it"
        )
    at = listed(dict.fromkeys(entry.site_id for entry in entries))
    return [
        f"{_were(len(entries), 'allocation')} made by another method and imported at {at}{when}.",
        "An imported patient counts as an earlier patient from the import on; what is said here "
        "does not describe how their arm was chosen or concealed.",
    ]


def _concealment(timeline: Timeline) -> list[str]:
    protocol = timeline.trial_state.protocol
    is_blinded = protocol.blinding == "blinded"
    told = (
        "only a code unique to the patient, which the site's pharmacist could resolve"
        if is_blinded
        else "the arm only after the allocation had been recorded"
    )
    has_transfers = timeline.of_type(PatientTransferred)
    exception = ", except those of patients transferred to it" if has_transfers else ""
    sentences = [
        "Equipoise held no allocation list.",
        "It drew an arm only when a site had submitted the patient's identifier and covariates, "
        f"and gave the site {told}.",
        "A repeated request for a patient on record returned the original allocation.",
        "A site's role gave no access to the seed, the allocation probabilities or other sites' "
        f"allocations{exception}.",
    ]
    # Those whose coin has been tossed or, before any draw, those in force.
    rules = [rule for _, rule, made in _draws_by_rule(timeline) if not all(map(_is_run_in, made))]
    if not timeline.drawn:
        rules = [protocol.rule_at(site.id) for site in protocol.sites]
        given = "only a code unique to the patient" if is_blinded else "the arm"
        sentences = [
            "Equipoise holds no allocation list.",
            "It draws an arm only when a site has submitted the patient's identifier and "
            f"covariates, records it, and then gives the site {given}.",
        ]
    if protocol.kits:
        sentences.append(
            "With each allocation it named a kit, chosen at random from the site's usable kits of "
            "that arm, and it drew no arm unless the site had a usable kit of every open arm. "
            "The supplier knew each kit's arm, and had no access to patients' records."
        )
    sentences += _other_roles(timeline)
    if timeline.seed_was_given:
        sentences.append("Whoever chose the seed could work out every draw.")
    if any(rule.is_predictable for rule in rules):
        sentences.append(
            f"A rule {'was' if timeline.drawn else 'is'} deterministic, so knowledge of earlier "
            "patients could predict it."
        )
    if is_blinded and (shown := sum(e.unblinded for e in timeline.trial_state.patients.values())):
        sentences.append(f"{_were(shown, 'patient')} unblinded at their site's request.")
    return sentences


def _other_roles(timeline: Timeline) -> list[str]:
    """People who could enrol, and to whom another role showed more."""
    held: dict[str, set[tuple[str, str | None]]] = defaultdict(set)
    for event in timeline.of_type(RoleGranted):
        held[event.person_id].add((event.role, event.site))
    also: Counter[str] = Counter()
    for roles in held.values():
        names = Counter(role for role, _ in roles)
        if names["site"]:
            also["the statistician's role"] += names["statistician"] > 0
            also["a pharmacist's role"] += names["pharmacist"] > 0
            also["that role at another site"] += names["site"] > 1
    return [
        f"Of the people given a site's role, {count:,} also held {what} at some time."
        for what, count in (+also).items()
    ]


def _implementation(timeline: Timeline) -> list[str]:
    sentences = []
    if timeline.drawn:
        sites = listed(dict.fromkeys(entry.site_id for entry in timeline.drawn))
        sentences.append(
            "The service generated the drawn allocations and assigned those patients to arms. "
            f"They were enrolled by authorized staff or software at {sites}."
        )
    if timeline.manual:
        sentences.append(
            f"{_were(timeline.manual, 'allocation')} made by hand and recorded afterwards."
        )
    if voided := len(timeline.of_type(PatientVoided)):
        sentences.append(f"{_were(voided, 'allocation')} voided, and not counted from then on.")
    restores = timeline.of_type(DatabaseRestored)
    sentences.append(
        "Actions were recorded in a hash-chained audit trail."
        if restores
        else "Every change made in the service was recorded in a hash-chained audit trail."
    )
    for event in restores:
        backup = event.backup_made_at[:16].replace("T", " ")
        sentences.append(
            f"On {event.stamp.time:%Y-%m-%d} the database was restored from a backup of "
            f"{backup} UTC; "
            "anything recorded between the two is missing, unless it was entered again."
        )
    if timeline.recovered:
        sentences.append(
            f"{_were(timeline.recovered, 'allocation')} recovered: made before a restore and "
            "entered after it, without the probabilities or draw, which cannot be replayed."
        )
    return sentences


def _was(number: int) -> str:
    return "was" if number == 1 else "were"


def _were(number: int, noun: str) -> str:
    return f"{counted(number, noun).capitalize()} {_was(number)}"
