"""Amends a running trial. Each amendment is a new protocol version, and earlier ones are kept."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from pydantic import ValidationError

from app.access.roles import Caller, Role
from app.audit import chain
from app.audit.concealment import Concealment
from app.events.dispensing import DosingStopped
from app.events.event import ENGINES, serialize
from app.events.lifecycle import ProtocolAmended
from app.protocol.eligibility import Criterion
from app.protocol.fields import InvalidInput, Mistake, describe, fold, invalid, refuse
from app.protocol.messages import coded, worded
from app.protocol.protocol import SITE, Protocol, Site
from app.protocol.rules import FixedTarget, Rule
from app.protocol.stages import engine_mistakes
from app.protocol.status import Status
from app.protocol.variables import Categorical
from app.storage.store import Store
from app.trials.kits import dosing, stock
from app.trials.kits import repository as kit_queries
from app.trials.lifecycle import amendment_review
from app.trials.lifecycle.amendment_review import AmendmentPreview
from app.trials.lifecycle.schemas import (
    Amendment,
    ProtocolVersion,
    ProtocolVersions,
    SiteChange,
    TrialView,
)
from app.trials.lifecycle.service import refuse_unless_running
from app.trials.notices import wording
from app.trials.patients import caps, identity
from app.trials.patients import repository as patients
from app.trials.trial import LockedTrial, Trial, reading, stored


def amend(trial: LockedTrial, caller: Caller, request: Amendment) -> tuple[TrialView, bool]:
    """The trial as amended, and whether that changed anything."""
    amended = _carry_out(trial, caller, request)
    view = TrialView.of(amended, caller)
    view.changes = amendment_review.changes(trial, amended)
    return view, amended is not trial


def preview(trial: LockedTrial, caller: Caller, request: Amendment) -> AmendmentPreview:
    """The amendment is made and taken back, so this refuses just what `amend` would."""
    with trial.db.begin_nested() as attempt:
        found = amendment_review.review(trial, _carry_out(trial, caller, request))
        attempt.rollback()
    return found


def _carry_out(trial: LockedTrial, caller: Caller, request: Amendment) -> LockedTrial:
    refuse_unless_running(trial)
    stopped = dosing.read_arms(trial, "stop_dosing", request.stop_dosing)
    closing = request.model_copy(update={"close_arms": [*request.close_arms, *stopped]})
    can_close = trial.stages.engine > 1 and len(_open_after(trial.protocol, closing)) > 1
    amended = _amend(trial, caller, closing if can_close else request)
    if stopped:
        amended = dosing.change(amended, caller, DosingStopped(arms=stopped), request.reason)
    return amended


def _amend(trial: LockedTrial, caller: Caller, request: Amendment) -> LockedTrial:
    before, engine = trial.protocol, ENGINES[request.engine or str(trial.stages.engine)]
    if engine < trial.stages.engine:
        raise invalid("engine", f"must be {trial.stages.engine}: a trial cannot go back")
    refuse([*_site_mistakes(trial, request), *_arm_mistakes(before, request)])
    refuse(_lost_targets(before, request))
    refuse(_clashes_with_record(trial, request))
    protocol = _amended(before, request)
    refuse(engine_mistakes(before, protocol, engine))
    refuse(_passed_caps(trial, protocol))
    if not request.stop_dosing:  # A stop for safety is never held up.
        refuse(_stranded_sites(trial, protocol, request))
    if stored(protocol) == stored(before) and engine == trial.stages.engine:
        return trial
    version = trial.protocol_version + 1
    event = ProtocolAmended(protocol=stored(protocol), protocol_version=version)
    trial.emit(caller, event, request.reason, trial.head(engine))
    # Cached statistics name the version that they were made for, so they now lapse.
    trial = trial.update(
        protocol=serialize(stored(protocol)),
        protocol_version=version,
        stages=trial.stages.amended(before, protocol, version, engine).model_dump_json(),
    )
    trial.add_new_sites()
    was_open, is_open = set(before.open_arms), set(protocol.open_arms)
    if was_open != is_open:
        trial.notify(wording.arms_changed(trial, len(was_open - is_open), len(is_open - was_open)))
    for site in before.sites:
        lacked, lacks = set(site.unavailable_arms), set(protocol.lacking_at(site.id))
        if lacked != lacks:
            counts = len(lacks - lacked), len(lacked - lacks)
            trial.notify(wording.site_arms_changed(trial, site.id, *counts))
    # What a site needs, or the date by which its kits expire, may have moved either way.
    needs = attrgetter("open_arms", "low_stock", "supply")
    own_needs = attrgetter("time_zone", "unavailable_arms")
    needs_differ = needs(protocol) != needs(before)
    for site in before.sites if protocol.kits else ():
        if needs_differ or own_needs(site) != own_needs(trial.site(site.id)):
            stock.note_loss(trial, site.id)
    dosing.record_unblindings(trial, caller)
    return trial


def versions(
    store: Store, caller: Caller, trial_id: str, latest: int | None = None
) -> ProtocolVersions:
    """The reasons are as typed for a statistician, and concealed for anyone else."""
    is_whole = caller.role == Role.STATISTICIAN
    with reading(store, trial_id) as trial:
        events = chain.protocol_versions(trial.db, trial.id, latest)
        concealment = Concealment.read(trial.db, trial.protocol, events)
    return ProtocolVersions(
        items=[
            ProtocolVersion(
                version=event.protocol_version,
                at=event.stamp.at,
                engine=event.stamp.engine,
                by=event.stamp.actor.name,
                reason=event.stamp.reason if is_whole else concealment.reason(event),
                protocol=event.protocol,
            )
            for event in events
        ]
    )


def questions_at(store: Store, trial_id: str, version: int) -> list[Criterion]:
    """The eligibility questions of one version of the protocol."""
    with reading(store, trial_id) as trial:
        event = chain.protocol_versions(trial.db, trial.id)[:version][-1]
    return Protocol.model_validate(event.protocol).eligibility


def _site_mistakes(trial: Trial, request: Amendment) -> Iterator[Mistake]:
    states, known = trial.site_states(), {fold(site.id): site for site in trial.protocol.sites}
    for i, site in enumerate(request.add_sites):
        if known.get(fold(site.id), site) != site:
            template = "'{site}' exists; change it <under sites|in the list of sites>"
            yield Mistake(f"add_sites[{i}].id", coded("duplicate", template, site=site.id))
    for i, change in enumerate(request.sites):
        if change.id not in states:
            template = "'{site}' is not a site; add it <under add_sites|as a new site>"
            yield Mistake(f"sites[{i}].id", coded("unknown", template, site=change.id))
        elif change.capacity is not None and change.capacity < states[change.id].enrolled:
            enrolled = states[change.id].enrolled
            yield Mistake(f"sites[{i}].capacity", f"must be at least the {enrolled} enrolled")


def _clashes_with_record(trial: Trial, request: Amendment) -> Iterator[Mistake]:
    if request.capacity and request.capacity < (enrolled := trial.enrolled_in_all()):
        yield Mistake("capacity", f"must be at least the {enrolled} enrolled")
    stocked = {fold(arm): arm for arm in kit_queries.arms(trial)} if trial.protocol.kits else {}
    for i, arm in enumerate(request.add_arms):
        if (spelt := stocked.get(fold(arm), arm)) != arm:
            yield Mistake(f"add_arms[{i}]", f"must be spelt '{spelt}', as its kits are listed")
        if arm in (*trial.dosing_stops.arms, *request.stop_dosing):
            yield Mistake(f"add_arms[{i}]", "cannot be opened while its dosing is stopped")
    if request.supply and not request.supply.keeps_types_of(trial.protocol.supply):
        yield Mistake("supply.kit_types", "must begin with the present types, in their order")
    if request.supply:
        held = {visit for patient in patients.enrolled(trial) for visit in patient.visits or ()}
        for name in sorted(held - {each.visit for each in request.supply.schedule}):
            cause = f"must keep '{name}' by that name, or its kits would fall due again"
            yield Mistake("supply.schedule", cause)
    wants_unique = request.patient_ids and request.patient_ids.unique == "trial"
    if wants_unique and (shared := identity.count_shared(trial)):
        message = (
            f"cannot be trial: patients at different sites have had the same id ({shared} in all)"
        )
        yield Mistake("patient_ids.unique", message)


def _passed_caps(trial: Trial, after: Protocol) -> Iterator[Mistake]:
    """A correction can take a level past its cap, so only a cap that changes is judged."""
    new = [cap for cap in after.caps if cap not in trial.protocol.caps]
    for cap, enrolled in caps.enrolled(trial, new).items():
        if cap.most < enrolled:
            field = f"caps[{after.caps.index(cap)}].most"
            yield Mistake(field, f"must be at least the {enrolled} enrolled")


def _stranded_sites(trial: Trial, after: Protocol, request: Amendment) -> Iterator[Mistake]:
    """Sites that are enrolling, and would be left with one arm."""
    states, before = trial.site_states(), trial.protocol
    for site in after.sites:
        is_idle = site.id in states and states[site.id].status != Status.ACTIVE
        had_two = len(before.arms_at(site.id)) > 1
        if had_two and len(after.arms_at(site.id)) < 2 and not is_idle:
            message = (
                f"would leave {site.name or site.id} fewer than two arms to randomize between; "
                "pause that site first, or make another arm available there"
            )
            yield Mistake("close_arms" if request.close_arms else "sites", message)


def _lost_targets(protocol: Protocol, request: Amendment) -> Iterator[Mistake]:
    """A rule that names only a coin has an equal target. That must not happen by oversight.

    When arms close or open, such a rule keeps the present target instead.
    """
    if request.close_arms or request.add_arms:
        return
    replaced = [("rule", request.rule, protocol.rule)]
    for part, entries in (("sites", request.sites), ("add_sites", request.add_sites)):
        for i, entry in enumerate[Site | SiteChange](entries):
            replaced.append((f"{part}[{i}].rule", entry.rule, protocol.rule_at(entry.id)))
    for field, new, old in replaced:
        if new and "target" not in new.model_fields_set and not old.is_equal:
            message = "is required: a rule is replaced whole, and the present target is not equal"
            yield Mistake(f"{field}.target", message)


def _amended(protocol: Protocol, request: Amendment) -> Protocol:
    document = stored(protocol) | request.model_dump(
        mode="json", include={"rule", "acknowledge_predictable"}, exclude_none=True
    )
    document |= request.enrolment_settings
    by_id: dict[str, dict[str, Any]] = {site["id"]: site for site in document["sites"]}
    by_id |= {site.id: site.model_dump(mode="json") for site in request.add_sites}
    for change in request.sites:
        by_id[change.id] |= change.model_dump(mode="json", include=change.model_fields_set)
        by_id[change.id] = {name: v for name, v in by_id[change.id].items() if v is not None}
    document["sites"] = list(by_id.values())
    _change_arms(document, protocol, request)
    if request.close_arms or request.add_arms:
        _carry_targets(document, protocol, request)
    if protocol.site_is_covariate:
        covariate = next(c for c in document["covariates"] if c["name"] == SITE)
        covariate["levels"] += [site for site in by_id if site not in covariate["levels"]]
    try:
        amended = Protocol.model_validate(document)
        mistakes = amended.unacknowledged()
    except ValidationError as error:
        mistakes = describe(error.errors(), document)
    if mistakes:
        raise InvalidInput(*(_in_request(mistake, list(by_id), request) for mistake in mistakes))
    return amended


def _carry_targets(document: dict[str, Any], protocol: Protocol, request: Amendment) -> None:
    """To each rule for which no target was sent."""
    changes: list[Site | SiteChange] = [*request.sites, *request.add_sites]
    sent = {site.id: site.rule for site in changes}
    rules = [(document["rule"], request.rule, protocol.rule)]
    rules += [
        (site["rule"], sent.get(site["id"]), protocol.rule_at(site["id"]))
        for site in document["sites"]
        if site.get("rule")
    ]
    for rule, new, old in rules:
        if new is None or "target" not in new.model_fields_set:
            rule["target"] = _carried_target(protocol, request, old)


def _in_request(mistake: Mistake, site_ids: list[str], request: Amendment) -> Mistake:
    """Name the field as the amendment has it, not as the protocol does."""
    if mistake.field.startswith(("arms", "covariates")) and (
        request.add_arms or request.add_levels
    ):
        part = "add_arms" if mistake.field.startswith("arms") else "add_levels"
        return Mistake(part, mistake.message)
    named = {"sites": [s.id for s in request.sites], "add_sites": [s.id for s in request.add_sites]}
    for part, ids in named.items():
        for i, site_id in enumerate(ids):
            place = f"sites[{site_ids.index(site_id)}]"
            if mistake.field.startswith(place):
                return Mistake(f"{part}[{i}]{mistake.field.removeprefix(place)}", mistake.message)
    return mistake


# The parts of an amendment that close and add arms, and add levels.


def _arm_mistakes(protocol: Protocol, request: Amendment) -> Iterator[Mistake]:
    """Asking for what is so already is no mistake, so that an amendment can be sent twice."""
    for i, arm in enumerate(request.close_arms):
        if arm not in protocol.arms:
            yield Mistake(f"close_arms[{i}]", f"must be one of {', '.join(protocol.arms)}")
    for i, arm in enumerate(request.add_arms):
        if arm not in protocol.arms and fold(arm) in map(fold, protocol.arms):
            yield Mistake(f"add_arms[{i}]", "differs from an existing arm only in case or spacing")
    if len(_open_after(protocol, request)) < 2:
        yield Mistake("close_arms", "must leave two or more arms open; close the trial instead")
    for arm in protocol.optional_arms if request.optional_arms is not None else ():
        if arm not in (request.optional_arms or ()):
            cause = f"must keep '{arm}', since patients may have been randomized without it"
            yield Mistake("optional_arms", cause)
    for name in request.add_levels:
        if name == SITE and protocol.site_is_covariate:
            message = worded("follows the sites; <use add_sites|add a site instead>")
            yield Mistake(f"add_levels.{name}", message)
        elif not isinstance(protocol.by_name.get(name), Categorical):
            yield Mistake(f"add_levels.{name}", "must be a categorical covariate")


def _change_arms(document: dict[str, Any], protocol: Protocol, request: Amendment) -> None:
    document["arms"] = list(dict.fromkeys([*protocol.arms, *request.add_arms]))
    still_open = _open_after(protocol, request)
    document["closed_arms"] = [arm for arm in document["arms"] if arm not in still_open]
    for covariate in document["covariates"]:
        added = request.add_levels.get(covariate["name"], [])
        for level in (level for level in added if level not in covariate["levels"]):
            covariate["levels"].append(level)


def _carried_target(protocol: Protocol, request: Amendment, rule: Rule) -> dict[str, Any]:
    """A rule's target for the arms that are open afterwards. Those that remain keep their ratio.

    An unequal ratio has no part for a new arm, so it comes out one short, and is refused.
    """
    target, after = rule.target, _open_after(protocol, request)
    if isinstance(target, FixedTarget) and target.ratio and after != protocol.open_arms:
        parts = dict(zip(protocol.open_arms, target.ratio, strict=True))
        kept = [parts[arm] for arm in after if arm in parts]
        ratio = None if target.is_equal else kept
        target = target.model_copy(update={"ratio": ratio})
    return target.model_dump(mode="json", exclude_none=True)


def _open_after(protocol: Protocol, request: Amendment) -> list[str]:
    return [
        arm
        for arm in dict.fromkeys([*protocol.arms, *request.add_arms])
        if arm in (*protocol.open_arms, *request.add_arms) and arm not in request.close_arms
    ]
