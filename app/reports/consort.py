"""The method in words for a paper: items 8 to 10 of the CONSORT 2010 checklist.

Each sentence follows from the events. None depends on an arm, since the blinded copy has them all.
The text is to be pasted as it is, so it counts over the whole trial and names few sites.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import pairwise

from app.analysis.timeline import Timeline
from app.events.access import RoleGranted
from app.events.dispensing import UnblindedByStop
from app.events.emergencies import CodeBreakFileMade
from app.events.event import ENGINES
from app.events.lifecycle import AllocationsReleased, ProtocolAmended
from app.events.patients import (
    IMPORTED,
    CodeResolved,
    LoggedPatient,
    PatientUnblinded,
    PatientVoided,
)
from app.events.recovery import DatabaseRestored
from app.protocol import wording
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import BlocksCoin, MinimizationCoin, Rule, StratifiedCoin
from app.protocol.stages import learns_from_all
from app.protocol.variables import Continuous
from app.protocol.wording import counted, listed, past

_MOST_NAMED_SITES = 3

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
        if len(used) == 1:
            return ""
        if amendments:
            return f"For {len(entries):,} of the allocations"
        return f"At {_sites(protocol, (entry.site_id for entry in entries))}"

    rules = [(where(entries), _as_used(timeline, entries)) for entries in used.values()]
    opening = []
    if len({site for site, _ in timeline.trial_state.patients} if used else protocol.sites) > 1:
        how = "across all sites" if protocol.history == "pooled" else "for each site"
        were = "were" if used else "are to be"
        opening.append(f"Patients {were} randomized individually, in one sequence {how}.")
    paragraphs = [
        f"{at}, {words[0].lower()}{words[1:]}" if at else words
        for at, words in rules or _planned(protocol)
    ]
    opening += amendments
    closing = " ".join([*_availability(timeline), *_caps(timeline)])
    return [" ".join([*opening, paragraphs[0]]), *paragraphs[1:], *filter(None, [closing])]


def _availability(timeline: Timeline) -> Iterator[str]:
    """The sets were stated before each draw, so they say nothing of its result."""
    protocol = timeline.trial_state.protocol
    sets = Counter(map(listed, filter(None, map(timeline.lacked, timeline.drawn))))
    if protocol.optional_arms:
        could = "could" if timeline.drawn else "can"
        arms = listed(protocol.optional_arms, "or")
        yield f"Before a draw, {arms} {could} be ruled out for the site or for the patient."
    if sets:
        each = (f"{counted(n, 'patient')} without {arms}" for arms, n in sorted(sets.items()))
        yield (
            f"Equipoise randomized {listed(each)}. The patients of each set of arms were balanced "
            "among themselves, with the target scaled to that set, and were counted by themselves "
            "for any run-in, block or update of the target."
        )
        yield from dict.fromkeys(_in_smaller_sets(timeline))


def _in_smaller_sets(timeline: Timeline) -> Iterator[str]:
    steered = {entry.site_id for entry in timeline.drawn if not timeline.lacked(entry)}
    unsteered = set[str]()
    for then, rule, entries in _draws_by_rule(timeline):
        if not any(map(timeline.lacked, entries)):
            continue
        if isinstance(rule.coin, BlocksCoin):
            yield "Their blocks were smaller, by the places of the arms that they lacked."
        if isinstance(rule.coin, MinimizationCoin) and rule.coin.chance:
            yield "For them, minimization's probability was higher, at the same odds for each arm."
        if getattr(rule.target, "control_share", None):
            yield "For them the control's share was larger, and could move with the other arms'."
        if rule.is_adaptive and not learns_from_all(
            rule.target, timeline.trial_state.stages.engine
        ):
            yield "Their own outcomes did not steer the target."
            if not (steered if then.history == "pooled" else entries[0].site_id in steered):
                unsteered.add(entries[0].site_id)
    if unsteered:
        where = _sites(timeline.trial_state.protocol, unsteered)
        yield f"At {where}, no drawn patient's outcome did, so allocation did not adapt to them."


def _caps(timeline: Timeline) -> Iterator[str]:
    caps = timeline.trial_state.protocol.caps
    if each := [f"{counted(cap.most, 'patient')} with {cap.name}" for cap in caps]:
        yield f"The protocol now in force caps enrolment at {listed(each)}."


def _planned(protocol: Protocol) -> list[tuple[str, str]]:
    by_rule = defaultdict(list)
    for site in protocol.sites:
        by_rule[wording.rule_in_words(protocol, site.rule or protocol.rule)].append(site.id)
    return [
        (f"At {_sites(protocol, sites)}" if len(by_rule) > 1 else "", words)
        for words, sites in by_rule.items()
    ]


def _sites(protocol: Protocol, ids: Iterable[str]) -> str:
    """A few by name, and more by their number."""
    wanted = set(ids)
    if len(wanted) > _MOST_NAMED_SITES:
        return counted(len(wanted), "site")
    return listed(site.name or site.id for site in protocol.sites if site.id in wanted)


def _day(moment: datetime) -> str:
    return f"{moment.day} {moment:%B %Y}"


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
        at, there = ("", "") if is_everywhere else (f" at {_sites(before, sites)}", " there")
        when = f"after Equipoise had randomized {counted(earlier, 'patient')}"
        if not earlier:
            when = "before Equipoise had randomized any patient"
        unused = "; none has been randomized since" if 0 < earlier == len(versions) else ""
        arms = ""
        if before.open_arms != after.open_arms:
            arms = f" ({listed(wording.arm_changes(before, after))})"
        yield (
            f"The rule was changed by amendment{at} on {_day(dates[version])}{arms}, "
            f"{when}{there}{unused}."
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
    sentences = [wording.target_and_coin(protocol, rule, past), _cuts(protocol, rule)]
    sentences.append(wording.run_in_by(protocol, rule, run_in))
    tossed = [entry for entry in entries if not _is_run_in(entry)]
    places = [timeline.places[entry.key] for entry in tossed]
    if rule.regularization == "squares":
        places = [place for place in places if math.isqrt(place) ** 2 == place]
    if places:
        sentences.append(wording.regularization_in_words(rule, min(places), past))
    sentences += [wording.cohorts_in_words(rule, past), _concurrent(timeline, rule, entries)]
    if not tossed:
        sentences.append("No allocation under this rule went beyond the run-in.")
    elif rule.is_adaptive and not any(map(timeline.follows_a_response, tossed)):
        sentences.append("No response had been recorded for any of these draws to adapt to.")
    return " ".join(filter(None, sentences))


def _concurrent(timeline: Timeline, rule: Rule, entries: list[LoggedPatient]) -> str:
    """Said only if it left anyone out."""
    first, last = entries[0].allocation, entries[-1].allocation
    if learns_from_all(rule.target, ENGINES[last.stamp.engine]) or not rule.is_adaptive:
        return ""
    arms = timeline.protocols[first.protocol_version].open_arms
    if any(e.imported_stage and e.event < last.stamp.number for e in timeline.trial_state.counted):
        return (
            "The target used only patients who could have had each of these arms, and none who "
            "was imported with a stage."
        )
    for entry in timeline.trial_state.counted:
        made = entry.allocation
        had = timeline.protocols[made.protocol_version].arms_without(made.unavailable_arms)
        if entry.event < last.stamp.number and not set(arms) <= set(had):
            return "The target used only patients who could have had each of these arms."
    return ""


def _cuts(protocol: Protocol, rule: Rule) -> str:
    """The bands of the numbers that a coin took as factors."""
    names: list[str] = []
    if isinstance(coin := rule.coin, MinimizationCoin):
        names = [name for name in protocol.by_name if coin.weights.get(name, 1)]
    elif isinstance(coin, StratifiedCoin):
        names = list(protocol.strata(coin))
    return " ".join(
        f"The factor {each.name} was {wording.cuts_in_words(each)}. "
        f"Its bands were {wording.bands_in_words(each)}."
        for each in protocol.covariates
        if each.name in names and isinstance(each, Continuous) and each.cuts
    )


def _run_in(timeline: Timeline, length: int, entries: list[LoggedPatient]) -> str:
    trial_state, run_in = timeline.trial_state, [entry for entry in entries if _is_run_in(entry)]
    if not run_in:
        return ""
    if any(map(timeline.lacked, entries)):
        return (
            "A run-in, which aimed at equal arms among the first patients of each set of arms, "
            f"took the coin's place for {counted(len(run_in), 'allocation')}."
        )
    places = defaultdict(list)
    for entry in run_in:
        places[trial_state.scope(entry.site_id)].append(timeline.places[entry.key])
    is_local = "" not in places and len(trial_state.protocol.sites) > 1
    is_whole = all(sorted(each) == list(range(1, length + 1)) for each in places.values())
    is_first_stage = not any(timeline.stage_of(entry)[1] for entry in run_in)
    if is_whole and is_first_stage and not any(entry.status == "void" for entry in run_in):
        is_everywhere = places.keys() == {entry.site_id for entry in entries}
        sites = "each site" if is_everywhere else _sites(trial_state.protocol, places)
        at = f" at {sites}" if is_local else ""
        return f"The first {length} patients{at} filled the arms equally, in random order."
    whose = "a site's" if is_local else "the"
    of_stage = "" if is_first_stage else " of a stage"
    return (
        f"A run-in, which aimed at equal arms among {whose} first {length} patients{of_stage}, "
        f"took the coin's place for {counted(len(run_in), 'allocation')}."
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
        "For each, the allocation probabilities were computed by the rule described below, and the "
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
    return [
        f"{_were(len(entries), 'allocation')} made by another method and imported{when}.",
        "Imported patients counted as earlier patients from then on. The methods described here "
        "do not cover how their arms were chosen or concealed.",
    ]


def _concealment(timeline: Timeline) -> list[str]:
    protocol = timeline.trial_state.protocol
    is_blinded = protocol.blinding == "blinded"
    sent = ["identifier"]
    if any(name != SITE or not protocol.site_is_covariate for name in protocol.by_name):
        sent.append("covariates")
    told = "the arm and the code of a kit" if protocol.kits else "the arm"
    if is_blinded and protocol.kits:
        told = "codes for the patient and for a kit, but not the arm"
    elif is_blinded:
        told = "only a code unique to the patient, for the site's pharmacist to look up"
    # Those whose coin has been tossed or, before any draw, those in force.
    rules = [rule for _, rule, made in _draws_by_rule(timeline) if not all(map(_is_run_in, made))]
    if timeline.drawn:
        if all(entry.allocation.eligibility for entry in timeline.drawn):
            sent.append("confirmation of eligibility")
        hidden = ["the seed", "the allocation probabilities"]
        if len(protocol.sites) > 1:
            hidden.append("the allocations of other sites' patients")
        sentences = [
            "No allocation list existed in advance.",
            f"Equipoise drew an arm only when a site had submitted the patient's {listed(sent)}. "
            f"It recorded the allocation, and then gave the site {told}.",
            "A repeated request for the same patient returned the original allocation.",
            f"A site's accounts gave no access to {listed(hidden, 'or')}.",
        ]
        if protocol.kits:
            needed = "arm that the patient could have" if protocol.optional_arms else "open arm"
            sentences.append(
                "Each kit was chosen at random from the site's usable kits of the patient's arm, "
                f"and no arm was drawn unless the site had a usable kit of every {needed}. "
                "The supplier knew each kit's arm, and had no access to patients' records."
            )
    else:
        rules = [site.rule or protocol.rule for site in protocol.sites]
        sentences = [
            "No allocation list exists in advance.",
            f"Equipoise draws an arm only when a site has submitted the patient's {listed(sent)}. "
            f"It records the allocation, and then gives the site {told}.",
        ]
    looked_up = len({event.key for event in timeline.of_type(CodeResolved)})
    if is_blinded and protocol.kits and looked_up:
        sentences.append(f"Site pharmacies looked up the arm of {counted(looked_up, 'patient')}.")
    sentences += _other_roles(timeline)
    if timeline.seed_was_given:
        sentences.append("Whoever chose the seed could work out every draw.")
    if any(rule.is_predictable for rule in rules):
        sentences.append(
            f"A deterministic rule {'was' if timeline.drawn else 'is'} used, so knowledge of "
            "earlier patients could predict its allocations."
        )
    if is_blinded and (shown := len({event.key for event in timeline.of_type(PatientUnblinded)})):
        is_central = any(e.by_safety or e.code_break for e in timeline.of_type(PatientUnblinded))
        how = "in an emergency" if is_central else "at their site's request"
        sentences.append(f"{_were(shown, 'patient')} unblinded {how}.")
    if holders := {event.holder for event in timeline.of_type(CodeBreakFileMade)}:
        sentences.append(
            f"A sealed code-break file for outages was made for {counted(len(holders), 'holder')}."
        )
    if stopped := len(timeline.of_type(UnblindedByStop)):
        sentences.append(f"{_were(stopped, 'patient')} unblinded when an arm's dosing was stopped.")
    for release in timeline.of_type(AllocationsReleased) if is_blinded else ():
        sentences.append(
            f"After the data were locked, the allocations were released to the sites on "
            f"{_day(release.stamp.time)}."
        )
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
            also["a role at another site"] += names["site"] > 1
    return [
        f"Of the sites' staff, {count:,} also held {what} at some time."
        for what, count in (+also).items()
    ]


def _implementation(timeline: Timeline) -> list[str]:
    sentences = []
    if timeline.drawn:
        sites = counted(len({entry.site_id for entry in timeline.drawn}), "site")
        is_all = len(timeline.drawn) == len(timeline.trial_state.patients)
        sentences.append(
            f"Authorized staff or software at {sites} enrolled the patients"
            f"{'' if is_all else ' whom Equipoise randomized'}. Equipoise generated the sequence "
            "and assigned each of them to an arm."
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
        else "Every change made in Equipoise was recorded in a hash-chained audit trail."
    )
    for event in restores:
        backup = datetime.fromisoformat(event.backup_made_at)
        sentences.append(
            f"On {_day(event.stamp.time)} the database was restored from a backup of "
            f"{_day(backup)}, {backup:%H:%M} UTC; "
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
    """No sentence starts with a numeral."""
    return f"One {noun} was" if number == 1 else f"A total of {number:,} {noun}s were"
