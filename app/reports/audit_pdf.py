"""The audit report that an inspector reads."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from app import __version__
from app.analysis.expected_ranges import FEWEST_JUDGED, ExpectedPoint, Range, Reruns
from app.analysis.monitoring import CHANCE_BEST_NOTE, StageSummary, Summary
from app.analysis.timeline import Timeline
from app.audit.replay import Verdict
from app.events.dispensing import KitGiven
from app.events.event import Event
from app.events.kits import KitStatus, SupplyEvent
from app.events.lifecycle import ProtocolVersioned, TrialActivated
from app.events.patients import (
    IMPORTED,
    MANUAL,
    CodeResolved,
    CorrectionEvent,
    LoggedPatient,
    PatientEvent,
    UnblindedRead,
)
from app.events.recovery import RECOVERED
from app.events.screening import ScreeningEvent
from app.formats.numbers import fixed, pairs
from app.formats.pdf import INDENTED, MONO, PdfDocument, ReportColumn, numeric, text_columns
from app.protocol import wording
from app.protocol.protocol import Protocol
from app.protocol.time_zones import local_time
from app.protocol.wording import counted, enrolment_terms
from app.reports import balance_table, charts
from app.reports.consort import consort
from app.reports.pool import UNWATCHED, Progress


def audit_pdf(
    timeline: Timeline, verdict: Verdict, *, is_blinded: bool, progress: Progress = UNWATCHED
) -> bytes:
    """The blinded form has no arm, probability or draw, and nothing that is counted by arm."""
    protocol, last = timeline.trial_state.protocol, timeline.last
    banner = "BLINDED COPY" if is_blinded else "UNBLINDED"
    document = PdfDocument(
        title=f"Randomization audit report: {protocol.id}",
        header=f"Randomization audit report · {protocol.id}",
        footer=f"As of event {last.number}, {last.time:%Y-%m-%d %H:%M} UTC · "
        f"chain head {last.hash[:16]}…",
        banner=f"REHEARSAL · {banner}" if protocol.rehearsal else banner,
    )
    _first_page(document, timeline, verdict, is_blinded)
    _design(document, timeline, is_blinded)
    _enrolment(document, timeline, is_blinded)
    _kits(document, timeline, is_blinded)
    if not is_blinded:
        _performance(document, timeline, progress.part(0, 0.65))
        progress = progress.part(0.65, 1)
    document.turn_wide()
    _changes(document, timeline, is_blinded)
    _allocations(document, timeline, is_blinded, progress.part(0, 0.85))
    return document.finish()


# The first pages: which trial, as of when, whether its record holds, and its protocol.


def _first_page(
    document: PdfDocument, timeline: Timeline, verdict: Verdict, is_blinded: bool
) -> None:
    trial_state, last = timeline.trial_state, timeline.last
    protocol, entries = trial_state.protocol, trial_state.patients.values()
    statuses = Counter(entry.status for entry in entries)
    activation = next((event.stamp for event in timeline.of_type(TrialActivated)), None)
    corrections = len(timeline.of_type(CorrectionEvent))
    ineligible = sum(bool(e.grounds(protocol)) for e in entries)
    imported, recovered = timeline.imported, timeline.recovered
    asker, version = last.actor, trial_state.protocol_version or 1
    status = f"{trial_state.status} and locked" if trial_state.is_locked else trial_state.status

    document.text("Randomization audit report", "title")
    document.text(protocol.title or protocol.id, "subtitle")
    if protocol.rehearsal:
        known = " Its seed was chosen by a person." if timeline.seed_was_given else ""
        document.text(f"This is a rehearsal, not a live trial.{known}", "alert")
    for restore in trial_state.restores:
        document.text(str(restore), "alert")
    document.section("Summary")
    document.facts(
        {
            "Trial": protocol.id,
            "Status": f"{status.capitalize()}; protocol version {version}",
            "Activated": f"{activation.time:%Y-%m-%d %H:%M} UTC" if activation else "Not yet",
            "Allocations": f"{len(entries):,} in all: {len(entries) - statuses['void']:,} in the "
            f"design ({statuses['withdrawn']:,} since withdrawn) and {statuses['void']:,} void",
            "Made by hand": f"{timeline.manual:,}",
            **({"Recovered": f"{recovered:,}, entered after a restore"} if recovered else {}),
            **({"Imported": f"{imported:,}, made by another method"} if imported else {}),
            **({"Found ineligible": f"{ineligible:,}, kept in the trial"} if ineligible else {}),
            "Corrections": f"{corrections:,}",
            "Patients unblinded": f"{sum(entry.unblinded for entry in entries):,}",
            "Seed hash": trial_state.seed_hash or "None until activation",
            "Chain head": last.hash,
            "Record": f"{last.number:,} events, to {last.time:%Y-%m-%d %H:%M:%S} UTC",
            "Prepared": f"By Equipoise {__version__}"
            + ("" if is_blinded else f", for {asker.name} ({asker.role})"),
        }
    )
    document.text(
        "The seed hash (SHA-256) commits the trial to the secret seed from which every draw "
        "follows; compare it with the one noted at activation. The chain head is the hash of the "
        "last event, and depends on every event before it; a later record must still contain it.",
        "note",
    )
    if is_blinded:
        document.text(
            "This is the blinded copy. It leaves out arms, probabilities and draws, and all "
            "figures by arm.",
            "note",
        )

    document.section("Replay of the record")
    if verdict.failure:
        document.text(f"THE RECORD DOES NOT VERIFY: {verdict.failure}.", "alert")
        document.text("What follows shows the record as stored, and cannot be relied on.")
        return
    document.text("The record was replayed when this report was made, and it holds. Checked:")
    for item in verdict.checked:
        document.text(item, "item")
    if not is_blinded:  # Rounding error depends on the arms.
        difference = f"{verdict.largest_difference:.1g}"
        document.text(f"The largest difference in a probability was {difference}.", "note")
    document.subsection("Not checked")
    for item in verdict.not_checked:
        document.text(item, "item")
    document.text("Whether the values that sites sent agree with their source documents.", "item")
    document.subsection("To check it independently")
    document.text(
        "Obtain the audit bundle (audit.zip) from the trial statistician, and a recent receipt "
        "from each site. Then run: equipoise verify audit.zip --receipt RECEIPT. It needs no "
        "server or database."
    )


def _design(document: PdfDocument, timeline: Timeline, is_blinded: bool) -> None:
    """The protocol, its amendments, and the method in words."""
    protocol = timeline.trial_state.protocol
    rule = wording.rule_in_brief(protocol.rule, len(protocol.open_arms))
    if any(site.rule for site in protocol.sites):
        rule += "; a site may have its own, shown under Enrolment"
    history = {"per_site": "Each site is randomized by itself", "pooled": "Pooled across sites"}
    facts = {
        "Arms": wording.arms_in_words(protocol),
        "Response": wording.response_in_words(protocol.response) if protocol.response else "",
        "Control": protocol.control,
        "Covariates": "; ".join(
            f"{c.name} ({wording.covariate_in_words(c)})" for c in protocol.covariates
        )
        or "None",
        "Further terms": ", ".join(" × ".join(term) for term in protocol.terms),
        "Rule": rule,
        "Engine": f"Version {timeline.trial_state.stages.engine} of the allocation arithmetic",
        "History": history[protocol.history],
        "Blinding": {"open": "Open label", "blinded": "Blinded"}[protocol.blinding],
        **enrolment_terms(protocol),
    }
    document.section("Protocol", room=160)
    document.facts({name: text for name, text in facts.items() if text})

    rows, before, engine = [], None, None
    for event in timeline.of_type(ProtocolVersioned):
        stamp, version = event.stamp, event.protocol_version
        after = timeline.protocols[version]
        adopted = None if stamp.engine == engine else stamp.engine
        changes = wording.changes_in_words(before, after, adopted) if before else "Activated"
        when, reason = f"{stamp.time:%Y-%m-%d %H:%M}", timeline.reason(event, is_blinded)
        rows.append([str(version), when, stamp.actor.name, changes, reason])
        before, engine = after, stamp.engine
    if rows:
        document.subsection("Versions and amendments")
        widths = {"Version": 0.9, "From (UTC)": 1.7, "By": 1.4, "Change": 3.2, "Reason": 2.6}
        document.table(text_columns(widths), rows)

    document.section("Method, for a paper")
    document.text("Headings follow the CONSORT 2010 checklist.", "note")
    for heading, paragraphs in consort(timeline).items():
        document.subsection(heading)
        for paragraph in paragraphs:
            document.text(paragraph)


# The course of the trial: enrolment, departures from the plan, kits and allocations.


def _enrolment(document: PdfDocument, timeline: Timeline, is_blinded: bool) -> None:
    trial_state, protocol = timeline.trial_state, timeline.trial_state.protocol
    by_site = defaultdict(list)
    for entry in trial_state.patients.values():
        by_site[entry.site_id].append(entry)

    def counts(entries: Sequence[LoggedPatient]) -> list[str]:
        statuses = Counter(entry.status for entry in entries)
        arms = Counter(entry.allocation.arm for entry in entries if entry.status != "void")
        numbers = [len(entries) - statuses["void"], statuses["withdrawn"], statuses["void"]]
        cells = [f"{number:,}" for number in numbers]
        if not is_blinded:
            cells.append(" / ".join(f"{arms[arm]:,}" for arm in protocol.arms))
        return cells

    has_rules, arms = any(site.rule for site in protocol.sites), len(protocol.open_arms)
    columns = text_columns({"Site": 1.5 if has_rules else 3.7, "Status": 1})
    columns += text_columns({"Rule now": 2.2} if has_rules else {})
    rows = [
        [
            f"{site.name} ({site.id})" if site.name else site.id,
            trial_state.site_status.get(site.id, "active")
            if trial_state.status == "active"
            else trial_state.status,
            *([wording.rule_in_brief(site.rule or protocol.rule, arms)] if has_rules else []),
            f"{site.capacity:,}" if site.capacity else "none",
            *counts(by_site[site.id]),
        ]
        for site in protocol.sites
    ]
    rows.append(["All sites", *[""] * len(columns), *counts(list(trial_state.patients.values()))])
    numbers = {"Capacity": 1.1, "In design": 1.2, "Withdrawn": 1.35, "Void": 0.7}
    if not is_blinded:
        numbers["By arm"] = 1.6
    document.section("Enrolment")
    document.table(columns + [numeric(title, share) for title, share in numbers.items()], rows)
    order = "" if is_blinded else f" Arms are in the order {' / '.join(protocol.arms)}."
    document.text(f"Withdrawn patients stay in the design, and void ones do not.{order}", "note")
    if screened := sum(
        bool(each) for log in trial_state.screened.values() for each in log.values()
    ):
        document.text(f"Logged by sites as screened and not enrolled: {screened:,}.", "note")


def _changes(document: PdfDocument, timeline: Timeline, is_blinded: bool) -> None:
    about_patients, about_kits, others = list[Event](), list[Event](), list[Event]()
    reads = defaultdict(list)
    for event in timeline.notable:
        if isinstance(event, UnblindedRead | CodeResolved):
            what = event.what if isinstance(event, UnblindedRead) else "allocation codes"
            reads[_who(event), what].append(_time(event.stamp.at))
        elif isinstance(event, SupplyEvent | KitGiven):
            about_kits.append(event)
        elif not isinstance(event, ScreeningEvent):
            (about_patients if isinstance(event, PatientEvent) else others).append(event)
    patients = timeline.trial_state.patients.values()
    recovered = {patient.allocation for patient in patients if patient.recovered}

    columns = text_columns({"Event": 0.6, "Recorded (UTC)": 1.6, "By": 1.9, "Concerns": 1.7})
    columns += text_columns({"What": 3.3, "Reason": 3.3})

    def rows(events: Sequence[Event]) -> Iterator[list[str]]:
        for event in events:
            seen, stamp = event.blinded_data(), event.stamp
            concerns = " ".join(seen.get(name) or "" for name in ("site", "patient_id"))
            what = event.in_words(seen, RECOVERED if event in recovered else "")
            reason = timeline.reason(event, is_blinded)
            yield [str(stamp.number), _time(stamp.at), _who(event), concerns, what, reason]

    document.section("Corrections, voids, withdrawals, unblindings and manual allocations")
    if about_patients:
        document.table(columns, rows(about_patients))
    else:
        document.text("There have been none.")
    if about_kits:
        document.section("Supply of kits, and further kits")
        document.table(columns, rows(about_kits))
    document.section("Status changes and access")
    document.table(columns, rows(others))
    if reads:
        document.subsection("Unblinded reads (each is an event in the record)")
        columns = text_columns({"By": 3, "Of": 2, "First (UTC)": 2, "Last (UTC)": 2})
        document.table(
            [*columns, numeric("Times", 1)],
            [[*key, times[0], times[-1], f"{len(times):,}"] for key, times in reads.items()],
        )


def _allocations(
    document: PdfDocument, timeline: Timeline, is_blinded: bool, progress: Progress
) -> None:
    protocol, entries = timeline.trial_state.protocol, timeline.trial_state.patients.values()
    document.section("Every allocation", room=160)
    if not entries:
        document.text("No patient has been allocated yet.")
        return
    zones = {site.id: site.time_zone for site in protocol.sites}
    has_codes = protocol.blinding == "blinded"
    columns = [
        ReportColumn("Site", 1.1),
        numeric("No.", 0.55),
        ReportColumn("Patient", 1.1),
        ReportColumn("Allocated (UTC)", 1.9),
        ReportColumn("Covariates as randomized", 2.5),
        numeric("Ver.", 0.56),
    ]
    if has_codes:
        columns.append(ReportColumn("Code", 1, font=MONO))
    if protocol.kits:
        columns.append(ReportColumn("Kit", 1, font=MONO))
    if not is_blinded:
        chances = 0.73 * min(len(protocol.arms), 3)
        columns += text_columns({"Basis": 1.1, "Probabilities": chances, "Draw": 0.75, "Arm": 1.35})
    columns += [ReportColumn("Receipt", 1.05, font=MONO), ReportColumn("Notes", 1.22)]

    def row(entry: LoggedPatient) -> list[str]:
        made = entry.allocation
        notes = {
            entry.status: entry.status != "enrolled",
            "by hand": made.basis == MANUAL and not entry.recovered,
            "recovered": entry.recovered,
            "imported": made.basis == IMPORTED,
            f"in stage {made.stage}": made.stage is not None and not is_blinded,
            "time as recorded": made.draw is None and not made.allocated_at,
            "covariates corrected": entry.covariates != made.covariates,
            "unblinded": entry.unblinded,
            "ineligible": bool(entry.grounds(protocol)),
            f"id was {made.patient_id}": entry.corrected_id is not None,
            f"moved to {entry.moved_to}": entry.moved_to is not None,
        }
        cells = [made.site, str(made.sequence), entry.current_id, _time(entry.allocated_at)]
        if zone := zones.get(entry.site_id):
            cells[-1] += f" ({local_time(entry.allocated_at, zone):%Y-%m-%d %H:%M %Z} local)"
        cells += [pairs(made.covariates), str(made.protocol_version)]
        if has_codes:
            cells.append(made.code or "")
        if protocol.kits:
            cells.append(made.kit or "")
        if not is_blinded:
            chances = " / ".join(f"{p:.4f}" for p in (made.probabilities or {}).values())
            drawn = "" if made.draw is None else f"{made.draw:.4f}"
            basis = "recovered" if entry.recovered else made.basis.replace("_", " ")
            cells += [basis, chances, drawn, made.arm]
        return [*cells, made.stamp.hash[:10], ", ".join(note for note in notes if notes[note])]

    guide = "No. is the number at the site, and Ver. the protocol version. Receipts are shortened."
    if not is_blinded:
        guide += (
            f" Probabilities are in the order {' / '.join(protocol.arms)}; the arm is the first "
            "whose running total exceeds the draw. audit.csv has every digit."
        )
    document.text(guide, "note")
    document.table(columns, map(row, progress.through(entries, len(entries))), size=6.8)


def _who(event: Event) -> str:
    return f"{event.stamp.actor.name} ({event.stamp.actor.role})"


def _time(stamp: str) -> str:
    return stamp[:19].replace("T", " ")


_HEADINGS = ("Listed", "In transit", "Given", "Damaged", "Unused")
_HEADING_OF: dict[str, str] = {
    KitStatus.IN_DEPOT: "Unused",
    KitStatus.AT_SITE: "Unused",
    KitStatus.IN_TRANSIT: "In transit",
    KitStatus.DAMAGED: "Damaged",
}
_DISPOSED = "Lost or disposed of"


def _kits(document: PdfDocument, timeline: Timeline, is_blinded: bool) -> None:
    """Accounts for every kit. The blinded form has only totals that do not depend on the arms."""
    state = timeline.trial_state
    if not state.protocol.kits:
        return
    counts = defaultdict[tuple[str | None, str], Counter[str]](Counter)
    for kit in state.kits.by_key.values():
        heading = "Given" if kit.given_in else _HEADING_OF.get(kit.status, _DISPOSED)
        also = ["Damaged"] if kit.given_in and kit.status == KitStatus.DAMAGED else []
        counts[kit.site_id, "" if is_blinded else kit.arm].update(["Listed", heading, *also])
    places = [(None, "Depot"), *((site.id, site.name or site.id) for site in state.protocol.sites)]
    arms = dict.fromkeys([*state.protocol.arms, *sorted(arm for _, arm in counts)])
    headings = [*_HEADINGS, _DISPOSED] if any(c[_DISPOSED] for c in counts.values()) else _HEADINGS

    def numbers(site: str | None, arm: str) -> list[str]:
        return [f"{counts[site, arm][heading]:,}" for heading in headings]

    if is_blinded:
        columns = text_columns({"Place": 2})
        rows = [[name, *numbers(site, "")] for site, name in places]
    else:
        columns = text_columns({"Place": 2, "Arm": 1.6})
        rows = [[name, arm, *numbers(site, arm)] for site, name in places for arm in arms]
    document.section("Kits")
    document.table(columns + [numeric(title, 1) for title in headings], rows)
    document.text(
        "A kit that was damaged or lost after it was given counts under both headings. "
        "Unused kits include any that expired, or were withdrawn or quarantined. The replay checks "
        "that each kit that the service named was at the site, of the patient's arm and fit for "
        "use, and was named once. kits.csv in the bundle lists them all.",
        "note",
    )


# How well the randomization did: balance, loss, bias and shares.


_POINTS = 100
_MOST_CHARTED_SITES = 12
_LARGE_SITE = 50
_ARMS_ACROSS = 4


class Part(NamedTuple):
    """One site, or with no `site_id` the whole trial."""

    site_id: str | None
    name: str
    summary: Summary
    course: list[ExpectedPoint]


def _performance(document: PdfDocument, timeline: Timeline, progress: Progress) -> None:
    state = timeline.trial_state
    if not state.counted:
        return
    reruns = Reruns(timeline, progress.part(0, 0.8))
    groups = reruns.groups
    sites = {site.id: site.name or site.id for site in state.protocol.sites}
    sizes = {site: len(places) for site, places in groups.places.items() if places}
    listed = charted = list(sizes)
    if len(sizes) > 1:
        listed, large = reruns.judged_sites, min(_LARGE_SITE, len(state.counted) / 10)
        flagged = [site for site in listed if site in reruns.flags]
        others = [site for site in listed if sizes[site] >= large and site not in flagged]
        charted = (flagged + others)[:_MOST_CHARTED_SITES]

    def part(site: str | None) -> Part:
        points = _POINTS if site is None or site in charted else 1
        summary, course = groups.at(site).summary(points), reruns.course(site, points)
        return Part(site, sites[site] if site else "All sites", summary, course)

    parts = [part(None)] if len(sizes) > 1 else []
    parts += [part(site) for site in sizes if site in listed]
    detailed = [each for each in parts if each.site_id is None or each.site_id in charted]

    if state.protocol.covariates:
        _balance(document, state.protocol, detailed)
    _loss_and_bias(document, parts, reruns.replicates)
    if len(charted) < len(sizes):
        document.text(
            f"A site is judged by itself only once it has {FEWEST_JUDGED} patients. Only large or "
            f"flagged sites have their own tables and charts: here {len(charted) or 'none'} of "
            f"{len(sizes):,}. The console's Monitoring page has every site.",
            "note",
        )
    _fairness(document, detailed)
    for warning in groups.warnings:
        document.text(warning, "alert")
    for done, (_, name, summary, course) in enumerate(detailed, start=1):
        document.subsection(f"{name}: course over {counted(summary.n, 'patient')}", room=190)
        document.figure(charts.course(summary, course))
        if any(point.chance_best for point in summary.course):
            document.figure(charts.chance_best(summary))
            document.text(CHANCE_BEST_NOTE, "note")
        progress(0.8 + 0.2 * done / len(detailed))


def _balance(document: PdfDocument, protocol: Protocol, parts: list[Part]) -> None:
    def rows(site_id: str | None, summary: Summary, arms: list[str]) -> Iterator[list[str]]:
        yield ["Patients", *(f"{summary.counts[arm]:,}" for arm in arms), ""]
        for row in balance_table.rows(protocol, summary, arms, is_one_site=site_id is not None):
            label = INDENTED + row.label if row.is_level else row.label
            yield [label, *row.cells, row.difference]

    document.section("Covariate balance", room=200)
    document.text(balance_table.note(protocol), "note")
    for site, name, summary, _ in parts:
        lines = sum(1 for _ in rows(site, summary, []))
        document.subsection(name, room=min(70 + 14 * lines, 300))  # A short table stays whole.
        for first in range(0, len(protocol.arms), _ARMS_ACROSS):
            arms = protocol.arms[first : first + _ARMS_ACROSS]
            titles = (*arms, "Standardized difference")
            numbers = [numeric(title, 1.5) for title in titles]
            document.table([ReportColumn("Covariate", 2.6), *numbers], rows(site, summary, arms))


def _loss_and_bias(document: PdfDocument, parts: list[Part], replicates: int) -> None:
    document.section("Loss and selection bias", room=240)
    explanation = (
        "Loss is the number of patients' worth of information given up to imbalance. Selection "
        "bias is how well someone who knew the rule and all earlier patients could guess each arm: "
        "right minus wrong guesses, per patient. Balancing lowers loss and raises bias. With "
        "three or more arms most guesses are wrong, so bias can be negative."
    )
    if any(part.summary.stages for part in parts):
        explanation += " The loss in this table is that of the latest stage's patients alone."
    if any(stage.unavailable_arms for part in parts for stage in part.summary.stages):
        explanation += " Where they had different sets of arms, it is that of the largest set."
    document.text(explanation)
    columns = [
        ReportColumn("Site", 1.2),
        numeric("n", 0.7),
        numeric("Loss", 0.8),
        numeric("Range for its rule", 1.75),
        numeric("Range if random", 1.6),
        numeric("Bias", 0.8),
        numeric("Range for its rule", 1.75),
        numeric("If random", 1.1),
    ]
    rows = []
    for _, name, summary, course in parts:
        end = course[-1] if course else ExpectedPoint(n=summary.n)
        loss = [_judged(summary.loss, "loss" in end.flagged, 2), _span(end.loss, 2)]
        loss.append(_span(end.random_loss, 2))
        bias = [_judged(summary.bias, "bias" in end.flagged, 3), _span(end.bias, 3)]
        rows.append([name, f"{summary.n:,}", *loss, *bias, fixed(summary.random_bias, 3)])
    document.table(columns, rows)
    if flagged := [part.name for part in parts if part.course and part.course[-1].flagged]:
        document.text(f"Worse than expected (*): {'; '.join(flagged)}.", "alert")
    elif replicates:
        document.text("No figure is flagged as worse than expected.")
    document.text(
        f"Ranges hold the middle 95% of {replicates:,} simulated allocations of these same "
        "patients, in their order, under the trial's own rule and under complete randomization "
        "with the same targets. Some figures fall outside their ranges by chance. One is "
        "flagged only if it is so high that at most one honest trial in twenty has such a figure, "
        "overall or at any site."
        if replicates
        else "The trial has too many patients and covariates for ranges to be simulated here.",
        "note",
    )


def _fairness(document: PdfDocument, parts: list[Part]) -> None:
    rows = []
    for _, name, summary, _ in parts:
        labels = [name, fixed(summary.predictability, 3)]
        stages: dict[str, StageSummary | Summary] = {s.name: s for s in summary.stages if s.n}
        for stage, each in (stages or {"all": summary}).items():
            pairs = "; ".join(f"{p.arm} – {p.versus}: {fixed(p.loss)}" for p in each.pair_loss)
            rows.append([*labels, stage, f"{each.n:,}", fixed(each.loss), pairs])
            labels = ["", ""]
    document.subsection("Predictability, and loss by stage and pair of arms", 120)
    of_site = [ReportColumn("Site", 1.2), numeric("Predictability", 1.4)]
    of_stage = [ReportColumn("Stage", 1.7), numeric("n", 0.7), numeric("Loss", 0.7)]
    document.table([*of_site, *of_stage, ReportColumn("Pair loss", 3.6)], rows)
    document.text(
        "Predictability is 0 for simple randomization and about 1 for a deterministic rule, "
        "whatever the arms and ratio. Pair loss is what covariate imbalance costs one comparison.",
        "note",
    )


def _judged(value: float | None, is_flagged: bool, places: int) -> str:
    return ("* " if is_flagged else "") + fixed(value, places)


def _span(band: Range | None, places: int) -> str:
    if band is None:
        return "–"
    low, high = fixed(band.low, places), fixed(band.high, places)
    return low if low == high else f"{low} to {high}"
