"""Each site's log of people who were screened and not enrolled, and its counts for CONSORT.

An entry has no free text, so that nobody can write in it who the person was. The events are the
only copy.
"""

from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime

from pydantic import BaseModel, Field

from app.access.roles import Caller
from app.audit import chain
from app.events.event import digest
from app.events.screening import Exclusion, ScreeningEvent, ScreeningLogged, ScreeningRetracted
from app.http.problems import Conflict, NotFound
from app.http.schemas import example
from app.protocol.fields import Document, Identifier, Label, invalid
from app.protocol.status import Status
from app.trials.errors import WrongStatus
from app.trials.kits import stock
from app.trials.kits.schemas import Day
from app.trials.trial import LockedTrial, Trial

_EARLIEST = date(1971, 1, 1)


class ScreeningRequest(Document):
    model_config = example(reason="declined")

    reason: Exclusion
    question: Identifier | None = Field(
        default=None, description="With `not_eligible`, the eligibility question that was failed."
    )
    date: Day | None = Field(default=None, description="At the site. Default today.")
    request_id: Label | None = Field(
        default=None, description="Random text that makes a repeat safe. Only its hash is kept."
    )


class ScreeningEntry(BaseModel):
    entry: int = Field(description="Counts the site's entries, from 1.")
    date: date
    reason: Exclusion
    question: str | None
    logged_at: datetime
    logged_by: str
    retracted: bool = Field(description="If true, it has been taken back, and does not count.")


class ScreeningCounts(BaseModel):
    assessed: int = Field(description="The excluded and the randomized together.")
    excluded: int
    randomized: int = Field(description="All but the void.")
    by_reason: dict[Exclusion, int]
    by_question: dict[str, int] = Field(description="Of the ineligible whose entries name one.")


class ScreeningLog(ScreeningCounts):
    entries: list[ScreeningEntry]


class ScreeningTotals(ScreeningCounts):
    sites: dict[str, ScreeningCounts]


def log(
    trial: LockedTrial, caller: Caller, site_id: str, request: ScreeningRequest
) -> tuple[ScreeningEntry, bool]:
    """The entry, and whether it was made just now. A closed site may still catch up on its log."""
    today = stock.day_at(trial, site_id, stock.now(trial))
    if trial.site_state(site_id).status == Status.DRAFT:
        raise WrongStatus("The site has not been opened yet, so it keeps no screening log.")
    logged, retracted = _events(trial, site_id)
    mark = digest(request.request_id) if request.request_id else None
    for earlier in (each for each in logged if mark and each.request == mark):
        found = _entry(earlier, retracted)
        is_same = (found.reason, found.question) == (request.reason, request.question)
        if not is_same or request.date not in (None, found.date):
            raise Conflict(f"That request has made entry {found.entry}, with other details.")
        return found, False
    if request.date and not _EARLIEST <= request.date <= today:
        raise invalid("date", f"must be from {_EARLIEST} to today, which is {today} at this site")
    if request.question and request.reason != Exclusion.NOT_ELIGIBLE:
        raise invalid("question", "is only for someone who was not eligible")
    if request.question not in (None, *(each.id for each in trial.protocol.eligibility)):
        raise invalid("question", "is not one of the trial's eligibility questions")
    event = ScreeningLogged(
        site=site_id,
        entry=len(logged) + 1,
        screened_on=(request.date or today).isoformat(),
        exclusion=request.reason.value,
        question=request.question,
        request=mark,
    )
    return _entry(trial.emit(caller, event), retracted), True


def retract(
    trial: LockedTrial, caller: Caller, site_id: str, entry: int, reason: str
) -> ScreeningEntry:
    """For a slip, or for someone who was enrolled after all. A repeat changes nothing."""
    logged, retracted = _events(trial, trial.site(site_id).id)
    if not 1 <= entry <= len(logged):
        raise NotFound("entry")
    if (site_id, entry) not in retracted:
        trial.emit(caller, ScreeningRetracted(site=site_id, entry=entry), reason)
    return _entry(logged[entry - 1], {(site_id, entry)})


def at_site(trial: Trial, site_id: str) -> ScreeningLog:
    logged, retracted = _events(trial, trial.site(site_id).id)
    entries = [_entry(each, retracted) for each in logged]
    counts = _counts(entries, trial.site_state(site_id).enrolled)
    return ScreeningLog(**vars(counts), entries=entries)


def totals(trial: Trial) -> ScreeningTotals:
    (logged, retracted), states = _events(trial, None), trial.site_states()
    by_site: dict[str, list[ScreeningEntry]] = {site_id: [] for site_id in states}
    for each in logged:
        by_site[each.site].append(_entry(each, retracted))
    whole = _counts((e for log in by_site.values() for e in log), trial.enrolled_in_all())
    sites = {site_id: _counts(by_site[site_id], states[site_id].enrolled) for site_id in states}
    return ScreeningTotals(**vars(whole), sites=sites)


def _events(
    trial: Trial, site_id: str | None
) -> tuple[list[ScreeningLogged], set[tuple[str, int]]]:
    """The entries in order, and the site and number of each that has been taken back."""
    found = chain.find(trial.db, trial.id, ScreeningEvent, site=site_id)
    retracted = {(e.site, e.entry) for e in found if isinstance(e, ScreeningRetracted)}
    return [each for each in found if isinstance(each, ScreeningLogged)], retracted


def _entry(event: ScreeningLogged, retracted: set[tuple[str, int]]) -> ScreeningEntry:
    return ScreeningEntry(
        entry=event.entry,
        date=date.fromisoformat(event.screened_on),
        reason=Exclusion(event.exclusion),
        question=event.question,
        logged_at=event.stamp.time,
        logged_by=event.stamp.actor.name,
        retracted=(event.site, event.entry) in retracted,
    )


def _counts(entries: Iterable[ScreeningEntry], randomized: int) -> ScreeningCounts:
    standing = [each for each in entries if not each.retracted]
    reasons = Counter(each.reason for each in standing)
    return ScreeningCounts(
        assessed=len(standing) + randomized,
        excluded=len(standing),
        randomized=randomized,
        by_reason={reason: reasons[reason] for reason in Exclusion},
        by_question=Counter(each.question for each in standing if each.question),
    )
