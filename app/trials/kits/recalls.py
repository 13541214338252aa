"""Withdraws, quarantines, releases or extends a batch or some kits, and finds who has had them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date

from app.access.roles import Caller
from app.audit import chain
from app.events import kits as events
from app.events.kits import UNUSED, Kit
from app.protocol.fields import fold, invalid
from app.storage.store import Store
from app.trials.kits import repository, stock
from app.trials.kits.schemas import (
    Extension,
    KitChoice,
    KitsAffected,
    KitsWithdrawn,
    KitView,
    RecalledKit,
    Release,
    Withdrawal,
)
from app.trials.notices import wording
from app.trials.patients.unblinding import reading_unblinded, record_read
from app.trials.trial import LockedTrial, Trial

_MOST_CODES_SHOWN = 20


def withdraw(trial: LockedTrial, caller: Caller, request: Withdrawal) -> KitsWithdrawn:
    """None of them is given from now on, wherever it is. This works in a locked trial too."""
    found, others = _chosen(trial, request)
    new = [kit.code for kit in found if not kit.withdrawn]
    if new or (request.batch and fold(request.batch) not in withdrawn_batches(trial)):
        event = events.KitsWithdrawn(
            batch=request.batch, codes=new, while_locked=trial.locked_at is not None
        )
        trial.emit(caller, event, request.reason)
        repository.save(trial, new, withdrawn=True)
        _review_sites(trial, found)
    else:
        record_read(trial, caller, "kit list")
    return _recall(trial, request, [replace(kit, withdrawn=True) for kit in found], others)


def quarantine(trial: LockedTrial, caller: Caller, request: Withdrawal) -> KitsWithdrawn:
    """As `withdraw`, until they are released."""
    found, others = _chosen(trial, request)
    new = [kit.code for kit in found if not kit.quarantined]
    if new or (request.batch and fold(request.batch) not in quarantined_batches(trial)):
        event = events.KitsQuarantined(codes=new, batch=request.batch)
        repository.record(trial, caller, event, request.reason)
        _review_sites(trial, found)
    else:
        record_read(trial, caller, "kit list")
    return _recall(trial, request, [replace(kit, quarantined=True) for kit in found], others)


def release(trial: LockedTrial, caller: Caller, request: Release) -> KitsAffected:
    """By batch, from the supplier's quarantine; by site, from the site's; by code, from both."""
    if request.site and not trial.protocol.site(request.site):
        raise invalid("site", repository.NO_SITE)
    if request.site:
        found = repository.listed(trial, repository.at(trial, request.site))
        found += repository.listed(trial, repository.leaving(request.site))
    else:
        found, _ = _chosen(trial, request)
    event = events.KitsReleased(codes=[], batch=request.batch, site=request.site)
    freed = [kit for kit in found if any(getattr(kit, flag) for flag in event.changes(kit))]
    if request.site:
        freed = repository.held_by(trial, request.site)
    event.codes = [kit.code for kit in freed]
    if freed or fold(request.batch or "") in quarantined_batches(trial):
        repository.record(trial, caller, event, request.reason)
        _review_sites(trial, freed)
    if request.site and freed:
        trial.notify(wording.quarantine_at_site(trial, request.site, len(freed), is_release=True))
    named, unused = set(event.codes), [kit for kit in found if kit.status in UNUSED]
    after = [replace(kit, **event.changes(kit)) if kit.code in named else kit for kit in unused]
    causes = {
        "withdrawn": "Withdrawn, and so never given",
        "quarantined": "Still in your own quarantine",
        "storage_in_doubt": "Still in quarantine for how they were kept, until released by code",
    }
    held = {why: [k.code for k in after if getattr(k, flag)] for flag, why in causes.items()}
    warnings = [f"{why}: {codes_in_words(codes)}." for why, codes in held.items() if codes]
    return KitsAffected(count=len(freed), warnings=warnings)


def extend(trial: LockedTrial, caller: Caller, request: Extension) -> KitsAffected:
    """An expiry only ever moves later."""
    found, others = _chosen(trial, request)
    if request.expires < (latest := max(kit.expires or date.min for kit in found)):
        raise invalid("expires", f"must not be before {latest}, which some of them have now")
    event = events.KitsExtended(codes=[], batch=request.batch, expires=str(request.expires))
    event.codes = [kit.code for kit in found if event.allows(kit)]
    if event.codes:
        repository.record(trial, caller, event, request.reason)
        _review_sites(trial, found)
    warnings = list(_spelt_alike(request.batch, others)) if request.batch else []
    if undated := [kit.code for kit in found if kit.expires is None]:
        warnings.append(f"Listed with no expiry, and so left alone: {codes_in_words(undated)}.")
    return KitsAffected(count=len(event.codes), warnings=warnings)


def _review_sites(trial: LockedTrial, changed: Sequence[Kit]) -> None:
    for site_id in sorted({kit.site_id for kit in changed if kit.site_id}):
        stock.note_loss(trial, site_id)


def trace(store: Store, caller: Caller, trial_id: str, request: KitChoice) -> KitsWithdrawn:
    """What `withdraw` would answer, with nothing withdrawn."""
    with reading_unblinded(store, caller, trial_id, "kit list") as trial:
        return _recall(trial, request, *_chosen(trial, request))


def withdrawn_batches(trial: Trial) -> set[str]:
    """By `fold`, those withdrawn by name. Losing some kits of a batch does not condemn it."""
    recalls = chain.find(trial.db, trial.id, events.KitsWithdrawn)
    return {fold(recall.batch) for recall in recalls if recall.batch}


def quarantined_batches(trial: Trial) -> set[str]:
    """By `fold`."""
    kinds = events.KitsQuarantined, events.KitsReleased
    is_held = {}
    for stored in chain.read(trial.db, trial.id, types=[kind.type for kind in kinds]):
        if batch := (event := stored.event).data().get("batch"):
            is_held[fold(batch)] = isinstance(event, events.KitsQuarantined)
    return {batch for batch, is_so in is_held.items() if is_so}


def like_withdrawn(trial: Trial, batches: Iterable[str | None]) -> Iterator[str]:
    """A warning of each that could be a withdrawn batch under another spelling."""
    withdrawn = withdrawn_batches(trial)
    bare = list(map(_bare, withdrawn))
    for batch in sorted(filter(None, set(batches))):
        if fold(batch) not in withdrawn and _bare(batch) in bare:
            yield (
                f"Batch '{batch}' is spelt much like a withdrawn batch, and its kits can be "
                "given. If it is the same batch, withdraw it too."
            )


def codes_in_words(codes: Sequence[str]) -> str:
    shown, more = ", ".join(codes[:_MOST_CODES_SHOWN]), len(codes) - _MOST_CODES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown


def _chosen(trial: Trial, request: KitChoice) -> tuple[list[Kit], list[Kit]]:
    """The kits that are named and, for a batch, all the others."""
    repository.refuse_unless_used(trial)
    if not request.batch:
        found = repository.listed(
            trial, repository.among(repository.as_listed(trial, request.codes))
        )
        repository.named(trial, found, request.codes, "is not a kit of this trial")
        return found, []
    listed = repository.listed(trial)
    found = [kit for kit in listed if kit.is_of(request.batch)]
    others = [kit for kit in listed if not kit.is_of(request.batch)]
    if not found:
        said = ["is not the batch of any kit, so nothing is withdrawn or changed."]
        if given := [kit.code for kit in others if kit.given_in and kit.batch is None]:
            said.append(f"Patients have had these kits with no batch: {codes_in_words(given)}.")
        raise invalid("batch", " ".join([*said, *_doubts(request.batch, others)]).rstrip("."))
    return found, others


def _recall(trial: Trial, request: KitChoice, found: list[Kit], others: list[Kit]) -> KitsWithdrawn:
    return KitsWithdrawn(
        count=len(found),
        already_given=_given(trial, found),
        given_with_no_batch=_given(trial, [kit for kit in others if kit.batch is None]),
        warnings=list(_doubts(request.batch, others)) if request.batch else [],
    )


def _given(trial: Trial, kits: Sequence[Kit]) -> list[RecalledKit]:
    sites = repository.holders_sites(trial, [kit.code for kit in kits if kit.given_in])
    return [
        RecalledKit(**{**vars(KitView.of(kit)), "site": sites[kit.code], "given_at": kit.site_id})
        for kit in kits
        if kit.given_in
    ]


def _doubts(batch: str, others: Sequence[Kit]) -> Iterator[str]:
    """Other kits that could be of this batch all the same."""
    unlabelled = [
        kit.code
        for kit in others
        if kit.batch is None and kit.status in UNUSED and not kit.withdrawn
    ]
    if unlabelled:
        yield (
            f"These kits have no batch, and can still be given: {codes_in_words(unlabelled)}. "
            "List them again with their batch, or withdraw them by code."
        )
    yield from _spelt_alike(batch, others)


def _spelt_alike(batch: str, others: Sequence[Kit]) -> Iterator[str]:
    alike = {kit.batch for kit in others if kit.batch and _bare(kit.batch) == _bare(batch)}
    for other in sorted(alike):
        yield f"Batch '{other}' is spelt much the same, and is not included."


def _bare(batch: str) -> list[str]:
    """Lot B-007 could be B7."""
    parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"^(lot|batch)\b", "", fold(batch)))
    return [part.lstrip("0") for part in parts]
