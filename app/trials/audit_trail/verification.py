"""Verifies a trial in the live database: the replay, and the current tables against it."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from sqlalchemy import Connection, select

from app.audit import chain
from app.audit.replay import TOLERANCE, Replay, ReplayedTrial, Verdict
from app.engine.arrays import Floats
from app.engine.history import History
from app.engine.information import Information
from app.events.access import LoggedToken, RoleEvent, TokenEvent
from app.events.checks import VerificationError, require
from app.events.event import digest, timestamp
from app.events.patients import LoggedPatient
from app.events.state import TrialState
from app.protocol.fields import fold
from app.storage.tables import memberships, patient_aliases, tokens
from app.trials.kits import repository as kits
from app.trials.notices import webhooks
from app.trials.patients import cached_statistics
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient
from app.trials.redcap.stored_link import find_link
from app.trials.trial import SiteState, Trial


def verify(
    trial: Trial, seed: bytes | None, receipts: Collection[str] = (), tolerance: float = TOLERANCE
) -> Verdict:
    """`trial` must be a snapshot, from `reading`. The seed is used, and not revealed."""

    def bodies() -> Iterator[str]:
        for event in chain.stream(trial.db, trial.id):
            if digest(event.body) != event.hash:
                raise VerificationError(
                    "its text is not what its stored hash was made from", event.number
                )
            yield event.body

    replay = Replay(seed, receipts, tolerance)
    try:
        replay.feed_all(bodies)
        require(replay.length, "the trial has no events")
        replay.check_receipts()
        _check_tables(trial, replay.trial_state)
    except VerificationError as broken:
        return replay.verdict(broken.failure)
    checked = (
        "The database's tables and cached statistics against the events, with the trial's tokens "
        "and roles, and the admins'."
    )
    return replay.verdict(None, [checked], ["People's passwords, second factors and sessions."])


def _check_tables(trial: Trial, trial_state: ReplayedTrial) -> None:
    stored = trial.status, trial.protocol, trial.seed_hash
    is_same = stored == (trial_state.status, trial_state.protocol, trial_state.seed_hash)
    require(is_same, "the trial's stored status, protocol or seed hash disagrees with its events")
    require(trial.stages == trial_state.stages, "its stored stages disagree with its events")
    is_same = (trial.draw_series, trial.recovering_since is not None) == (
        trial_state.draw_series,
        trial_state.is_recovering,
    )
    require(is_same, "what is stored of the trial's restores disagrees with its events")
    is_same = (trial.locked_at is not None) == trial_state.is_locked
    require(is_same, "the trial's stored lock disagrees with its events")
    is_same = trial.dosing_stops == trial_state.dosing_stops
    require(is_same, "the stored stops on dosing disagree with the events")
    is_same = {fold(kit.code): kit for kit in kits.listed(trial)} == trial_state.kits.by_key
    require(is_same, "the stored kits disagree with the events")
    _check_connections(trial, trial_state)
    _check_aliases(trial, trial_state)
    _check_access(trial.db, trial.id, trial_state, "the trial's")
    admins = chain.state_from(trial.db, chain.SERVICE, TokenEvent, RoleEvent)
    _check_access(trial.db, None, admins, "the admins'")

    unmatched = dict(trial_state.patients)
    for patient in (patient for batch in patients.batches(trial) for patient in batch):
        entry = unmatched.pop((patient.site_id, patient.sequence), None)
        if entry is None or not _is_as_logged(patient, entry):
            raise VerificationError("the stored patient disagrees with the events", patient.event)
    for entry in unmatched.values():
        raise VerificationError(
            "its patient is missing from the table of patients", entry.allocation.stamp.number
        )
    if trial.seed_hash is None:
        return
    for site_id, state in trial.site_states().items():
        status = trial_state.site_status.get(site_id, "active")
        last_sequence, enrolled = trial_state.last_sequence[site_id], trial_state.enrolled[site_id]
        logged = SiteState(status, last_sequence, enrolled)
        require(state == logged, f"the stored counters of site {site_id} disagree with the events")
    for site_id in {trial_state.scope(site.id): site.id for site in trial.protocol.sites}.values():
        cached, replayed = cached_statistics.load(trial, site_id), trial_state.randomizer(site_id)
        sets = sorted({*cached.allocator.sets, *replayed.allocator.sets})
        histories = (each.allocator.histories_for(sets) for each in (cached, replayed))
        is_same = all(map(statistics_agree, *histories))
        require(is_same, f"the cached statistics of site {site_id} disagree with the events")


def _check_connections(trial: Trial, trial_state: TrialState) -> None:
    is_same = {h.id: digest(h.url) for h in webhooks.listed(trial).items} == trial_state.webhooks
    require(is_same, "the stored webhooks disagree with the events")
    link = find_link(trial.db, trial.id)
    is_same = (link and (link.project_id, link.settings.document)) == trial_state.redcap_link
    require(is_same, "the stored link to REDCap disagrees with the events")


def _check_aliases(trial: Trial, trial_state: TrialState) -> None:
    logged = {
        (key, site_id, entry.allocation.stamp.number)
        for key, holders in trial_state.ids.items()
        for site_id, holder in holders.items()
        if (entry := trial_state.patients[holder]).site_id != site_id
        or fold(entry.allocation.patient_id) != key
    }
    column = patient_aliases.c
    stored = select(column.key, column.site_id, column.event).where(column.trial_id == trial.id)
    is_same = set(map(tuple, trial.db.execute(stored))) == logged
    require(is_same, "the stored corrected ids and transfers disagree with the events")


def _check_access(db: Connection, trial_id: str | None, logged: TrialState, whose: str) -> None:
    rows = db.execute(select(tokens).where(tokens.c.trial_id == trial_id)).all()
    sealed = {token_id for token_id, token in logged.tokens.items() if token.seal}
    stored = {
        row.id: LoggedToken(
            row.name,
            row.role,
            row.site_id,
            timestamp(row.expires_at) if row.expires_at else None,
            digest(row.hash) if row.id in sealed else None,
            row.revoked_at is not None,
        )
        for row in rows
    }
    require(stored == logged.tokens, f"{whose} stored tokens disagree with the events")
    held = select(*memberships.c["person_id", "role", "site_id"])
    roles = set(map(tuple, db.execute(held.where(memberships.c.trial_id == trial_id))))
    require(roles == logged.roles, f"{whose} stored roles disagree with the events")


def _is_as_logged(patient: Patient, entry: LoggedPatient) -> bool:
    logged = replace(
        Patient.allocated(entry.allocation, entry.allocation.stamp),
        status=entry.status,
        covariates=entry.covariates,
        responses=entry.responses,
        unblinded=entry.unblinded,
        unmet=entry.unmet or None,
        kits=entry.kits or None,
        corrected_id=entry.corrected_id,
        moved_to=entry.moved_to,
        visits=entry.visits or None,
        withdrawal=entry.withdrawal,
        transfer_offer=entry.transfer_offer,
        arrival=patient.arrival,  # It only orders a site's list.
    )
    return patient == logged


def statistics_agree(cached: History, rebuilt: History) -> bool:
    """Equal up to the rounding of two different orders of summing, in whatever units."""
    for own, other in zip(_factors(cached), _factors(rebuilt), strict=True):
        matrix = _unfactored(other)
        size = np.sqrt(np.diag(matrix))
        if not (np.abs(_unfactored(own) - matrix) <= 1e-6 * np.outer(size, size) + 1e-100).all():
            return False
    for (own_sums, _), (sums, scale) in zip(_sums(cached), _sums(rebuilt), strict=True):
        if not (np.abs(own_sums - sums) <= 1e-6 * scale + 1e-100).all():
            return False
    same = map(np.array_equal, cached.tallies, rebuilt.tallies)
    return cached.n == rebuilt.n and np.array_equal(cached.origin, rebuilt.origin) and all(same)


def _factors(history: History) -> list[Information]:
    of_coin = history.excess and history.excess.products
    return [each for each in (history.design, history.responses, history.observed, of_coin) if each]


def _sums(history: History) -> Iterator[tuple[Floats, Floats]]:
    """The other real numbers, each with a size beside which its rounding error is small."""
    if excess := history.excess:
        yield excess.sums[..., 0], np.sqrt(np.diag(_unfactored(excess.products)))
    if kept := history.kept:
        yield np.vstack([kept.p, kept.until]), np.zeros(1)
    if spread := history.spread:
        squares = spread.squares + spread.counts * spread.means**2
        yield np.array(spread.arrays), np.array([squares * 0, np.sqrt(squares), squares])


def _unfactored(factor: Information) -> Floats:
    """M = U′DU."""
    counts, means, pivots, upper = (array[..., 0] for array in factor.arrays)
    unit = np.eye(len(counts) + len(pivots))
    unit[:, len(counts) :] += np.vstack([means, upper])
    matrix: Floats = unit.T * np.r_[counts, pivots] @ unit
    return matrix
