"""Proposes shipments, from each site's stock, the visits that are due and its trigger and target.

See "Resupply" in docs/guides/supplier.md.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import product

from sqlalchemy import Connection, func, select

from app.access.roles import Caller
from app.events.kits import UNUSED, Kit, KitsSent
from app.integrations import notices
from app.integrations.notices import Notice, NoticeType
from app.protocol.fields import invalid
from app.protocol.protocol import Site
from app.protocol.status import Status
from app.protocol.supply import Resupply
from app.storage.settings import Outbound
from app.storage.statements import take_turn
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.errors import WrongStatus
from app.trials.kits import repository, shipments, stock
from app.trials.kits.repository import ArmAndType
from app.trials.kits.schemas import Approval, Proposal, Proposals, ProposedKits, Shipments
from app.trials.kits.shipments import Picker
from app.trials.notices import wording
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import LockedTrial, Trial, load

# A proposal may wait this long for its approval, or a box for its confirmation.
_SLACK = timedelta(7)
_NOTICE_OF_EXPIRY = timedelta(60)
Counts = Counter[ArmAndType]


@dataclass
class _Box:
    site_id: str
    needed: Counts
    at_random: dict[str, int]  # By type, the least surplus
    kits: list[Kit] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def propose(store: Store, caller: Caller, trial_id: str) -> Proposals:
    with reading_unblinded(store, caller, trial_id, "resupply") as trial:
        boxes = _plan(trial)[0] if trial.protocol.supply.resupply else []
    return Proposals(items=[_shown(trial, box) for box in boxes])


def approve(trial: LockedTrial, caller: Caller, request: Approval) -> tuple[Shipments, bool]:
    """Ships what is needed now, which allows for what is on its way, so a repeat ships nothing."""
    sent = repository.met_before(trial, KitsSent, request)
    is_new = not sent
    if is_new:
        for i, site_id in enumerate(request.sites or ()):
            if not trial.protocol.site(site_id):
                raise invalid(f"sites[{i}]", repository.NO_SITE)
        boxes, depot = _plan(trial, request.sites)
        for box in (box for box in boxes if box.kits):
            extra = depot.take(shipments.surplus(trial, box.site_id, box.at_random))
            sent.append(shipments.ship(trial, caller, box.site_id, box.kits + extra, request))
    return Shipments(items=[shipments.packed(trial, each) for each in sent]), is_new and bool(sent)


def _plan(trial: Trial, only: Collection[str] | None = None) -> tuple[list[_Box], Picker]:
    """A box for each site that is short, and what is then left in the depot."""
    supply = trial.protocol.supply
    if supply.resupply is None:
        raise WrongStatus("This trial sets no trigger and target for resupply.")
    today = max(stock.days(trial).values())
    # A box that is proposed now arrives by `soon`, and has to serve until the next would.
    soon = today + timedelta(supply.resupply.shipping_days) + _SLACK
    later = soon + (soon - today)
    until = soon + supply.longest_life

    held = defaultdict[str | None, list[Kit]](list)
    is_unused = kits.c.status.in_(UNUSED)
    for kit in repository.listed(trial, is_unused, stock.is_sound(until)):
        held[kit.site_id].append(kit)
    cared_for = defaultdict[str, list[Patient]](list)
    for patient in patients.enrolled(trial):
        cared_for[patient.current_site].append(patient)

    boxes, enrolling, states = [], _enrolling(trial), trial.site_states()
    depot = Picker(trial, held[None], later + supply.longest_life)
    for site in (site for site in trial.protocol.sites if only is None or site.id in only):
        due_soon, due_later = (_due(trial, cared_for[site.id], today, by) for by in (soon, later))
        trigger, target, rest = _levels(trial, site, supply.resupply, site.id in enrolling)
        have = _counted(trial, held[site.id])
        # A kit may be damaged, so each arm with a visit coming has one to spare.
        is_low = any(have[k] - due_soon[k] <= trigger[k] for k in {*trigger, *due_soon})
        if not is_low:
            continue
        needed = (target | Counter(due_later.keys())) + due_later - have
        box = _Box(site.id, needed, {kit_type: rest[kit_type] for _, kit_type in needed})
        if states[site.id].status != Status.CLOSED:
            box.kits = depot.take(box.needed)
            box.warnings += _shortfalls(box.needed - _counted(trial, box.kits), until)
        elif due_soon - have:
            box.warnings.append("It is closed, and lacks kits for its patients. Transfer them.")
        else:
            continue
        boxes.append(box)
    # Only now, so that one site's padding never takes what another needs.
    dosed = set(trial.protocol.arms) - set(trial.dosing_stops.arms)
    for box in (box for box in boxes if box.kits):
        box.warnings += shipments.not_for_site(trial, ((k.arm, box.site_id) for k in box.kits))
        if not trial.is_blinded or len(dosed - set(trial.protocol.lacking_at(box.site_id))) < 2:
            continue
        one_of_each = Counter(product(shipments.ratio(trial, box.site_id), box.at_random))
        box.kits += depot.take(one_of_each - _counted(trial, box.kits))
        if len({kit.arm for kit in box.kits}) == 1:
            box.kits = []
            box.warnings.append("The box would hold one arm, which could unblind its patients.")
    return boxes, depot


def _enrolling(trial: Trial) -> set[str]:
    """The sites that may yet take a patient."""
    protocol, states = trial.protocol, trial.site_states()
    if trial.status == Status.CLOSED or trial.enrolled_in_all() >= (protocol.capacity or math.inf):
        return set()
    return {
        site.id
        for site in protocol.sites
        if states[site.id].status != Status.CLOSED and not trial.dosing_stops.covers(site.id)
        if states[site.id].enrolled < (site.capacity or math.inf)
        if len(protocol.arms_at(site.id)) > 1
    }


def _levels(
    trial: Trial, site: Site, usual: Resupply, is_enrolling: bool
) -> tuple[Counts, Counts, Counter[str]]:
    """The site's trigger and target in kits and, by type, how many more are drawn at random.

    In a blinded trial every arm has the same levels, or the day on which a box is sent would show
    which arm had run low. The larger arms' further share of the target is drawn at random instead.
    """
    supply, levels = trial.protocol.supply, site.resupply or usual
    parts, first = shipments.ratio(trial, site.id), Counter(supply.first_kits * is_enrolling)
    certain = dict.fromkeys(parts, 1.0) if trial.is_blinded else parts

    def in_kits(new_patients: int) -> Counts:
        return Counter(
            {
                (arm, kit_type): supply.reserve + math.ceil(new_patients * part) * count
                for arm, part in certain.items()
                for kit_type, count in first.items()
            }
        )

    rest = math.ceil(levels.target * (sum(parts.values()) - sum(certain.values())))
    return in_kits(levels.trigger), in_kits(levels.target), Counter([*first.elements()] * rest)


def _due(trial: Trial, cared_for: Sequence[Patient], today: date, by: date) -> Counts:
    supply, due = trial.protocol.supply, Counts()
    for patient in cared_for:
        is_ruled_out = patient.arm in (patient.unavailable_arms or ())
        if not (is_ruled_out or trial.dosing_stops.covers(patient.current_site, patient.arm)):
            began = stock.day_at(trial, patient.current_site, patient.allocated_at)
            for visit in supply.visits_expected(today, began, patient.visits or ()):
                if visit.opens(began) <= by:
                    due.update((patient.arm, kit_type) for kit_type in supply.kits_at(visit))
    return due


def _counted(trial: Trial, some: Sequence[Kit]) -> Counts:
    return Counter((kit.arm, trial.protocol.supply.type_of(kit.kit_type)) for kit in some)


def _shortfalls(lacking: Counts, until: date) -> Iterator[str]:
    for (arm, kit_type), count in lacking.items():
        what = shipments.kits_of(arm, kit_type)
        yield f"The depot is {count:,} short of {what} that last until {until}."


def _shown(trial: Trial, box: _Box) -> Proposal:
    counts = sorted(_counted(trial, box.kits).items())
    return Proposal(
        site=box.site_id,
        count=len(box.kits),
        kits=[ProposedKits(arm=arm, kit_type=t or None, count=n) for (arm, t), n in counts],
        warnings=box.warnings,
    )


# The worker's part: it tells the supplier of proposals once a day, and of each expiry once.


def review(db: Connection, outbound: Outbound, trial_id: str) -> None:
    take_turn(db, f"supply of {trial_id}")
    trial = load(db, trial_id)
    for notice in [*_news_of_expiry(trial), *_news_of_proposals(trial)]:
        notices.post(db, outbound, notice)


def _news_of_expiry(trial: Trial) -> Iterator[Notice]:
    today, life = stock.days(trial)[None], trial.protocol.supply.longest_life
    is_unused = kits.c.status.in_(UNUSED)
    query = select(func.distinct(kits.c.expires)).where(
        kits.c.trial_id == trial.id,
        kits.c.expires.between(today, today + life + _NOTICE_OF_EXPIRY),
        is_unused & ~kits.c.withdrawn,
    )
    told = {data["expires"] for data in stock.told_before(trial, NoticeType.KITS_EXPIRING)}
    for expires in sorted(trial.db.scalars(query)):
        if str(expires) not in told:
            yield wording.kits_expiring(trial, expires, expires - life)


def _news_of_proposals(trial: Trial) -> Iterator[Notice]:
    if trial.protocol.supply.resupply and (short := [box.site_id for box in _plan(trial)[0]]):
        today = stock.days(trial)[None]
        earlier = [
            d for d in stock.told_before(trial, NoticeType.RESUPPLY) if d["day"] == str(today)
        ]
        if set(short) - {site_id for data in earlier for site_id in data["sites"]}:
            yield wording.resupply(trial, short, today)
