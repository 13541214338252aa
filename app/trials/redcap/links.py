"""Makes, changes and removes a trial's link. The token is stored encrypted, and never shown."""

import re
import secrets
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple, Self

from pydantic import BaseModel, Field
from sqlalchemy import delete, func, select
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller, Role
from app.audit import chain
from app.events.connections import RedcapLinkChanged, RedcapLinked, RedcapUnlinked
from app.events.event import digest
from app.http.problems import NotFound
from app.integrations.redcap.project import CallFailed, Project, Record
from app.protocol.eligibility import read_answers
from app.protocol.fields import InvalidInput, invalid, optional, required
from app.protocol.protocol import Protocol
from app.storage.statements import take_turn
from app.storage.store import Store
from app.storage.tables import patients, redcap_differences, redcap_links, redcap_records
from app.trials.redcap import differences, schedule, stored_link
from app.trials.redcap.differences import WAITED, DifferenceKind, NewDifference
from app.trials.redcap.mapping import FieldMap
from app.trials.redcap.requests import LinkRequest, LinkSettings
from app.trials.redcap.stored_link import StoredLink, WriteState
from app.trials.trial import LockedTrial, Trial, changing, reading

if TYPE_CHECKING:
    from app.integrations.redcap.api import ProjectApi

TRIGGER = "/v1/redcap-triggers/{key}"
_MOST_LISTED = 100


# A link as its admin sees it: settings and counts, and never the token or a patient's values.


class LinkedSite(BaseModel):
    site: str
    linked: int = Field(description="Patients who have a record.")
    unwritten: int = Field(description="Those of them whose allocation REDCap does not yet hold.")
    to_settle: int


class RecordWithoutSite(BaseModel):
    record: str
    message: str


class LinkView(BaseModel):
    settings: LinkSettings
    project_id: str
    project_title: str
    trigger_path: str = Field(description="On this service, for REDCap's Data Entry Trigger.")
    polled_at: datetime | None = Field(description="When the whole project was last read.")
    error: str | None = Field(description="Why the last cycle failed.")
    sites: list[LinkedSite]
    without_site: list[RecordWithoutSite] = Field(description=f"The first {_MOST_LISTED}.")


class LinkStatus(BaseModel):
    link: LinkView | None
    warnings: list[str] = optional([], "What REDCap refused and, on saving, the check's warnings.")

    @classmethod
    def of(cls, trial: Trial) -> Self:
        if (link := stored_link.find_link(trial.db, trial.id)) is None:
            return cls(link=None)
        query = select(redcap_links).where(redcap_links.c.trial_id == trial.id)
        row = trial.db.execute(query).one()._asdict()
        nowhere = redcap_differences.c.site_id.is_(None)
        held = differences.stored(trial.db, trial.id, nowhere, limit=_MOST_LISTED)
        row["trigger_path"] = TRIGGER.format(key=row["trigger_key"])
        row["sites"] = _sites(trial, link)
        row["without_site"] = [vars(each) for each in held]
        warnings = []
        is_unwritten = redcap_differences.c.kind == DifferenceKind.UNWRITTEN
        if count := sum(differences.count_open(trial, is_unwritten).values()):
            warnings.append(
                f"REDCap refused, or did not save, {count:,} of the allocations. A record may be "
                "locked, or the token's user may lack the right to import."
            )
        return cls(link=LinkView.model_validate(row), warnings=warnings)


class LinkCheck(BaseModel):
    """What the link would find. It is counted from REDCap alone, so it tells of no patient here."""

    project_id: str
    project_title: str
    records: int
    complete: int = Field(description="Records whose chosen form is complete.")
    allocated: int = Field(description="Complete, with something in the write-back fields.")
    unusable: int = Field(description="Complete, but with no site, or values that are refused.")
    ready: int = Field(
        description="The rest. Each is randomized, unless it is a patient or waits for its site."
    )
    groups: list[str] = Field(description="The project's access groups, as far as they are known.")
    groups_listed: bool = Field(description="If REDCap refused, `groups` are those with a record.")
    warnings: list[str]


def _sites(trial: Trial, link: StoredLink) -> list[LinkedSite]:
    record, site = redcap_records.c, func.coalesce(patients.c.moved_to, patients.c.site_id)
    is_theirs = (patients.c.trial_id == record.trial_id) & (patients.c.event == record.event)
    query = select(site).join_from(redcap_records, patients, is_theirs).where(link.records)
    linked = Counter(trial.db.scalars(query))
    unwritten = Counter(trial.db.scalars(query.where(record.state != WriteState.WRITTEN)))
    to_settle = differences.count_open(trial)
    return [
        LinkedSite(
            site=each.id,
            linked=linked[each.id],
            unwritten=unwritten[each.id],
            to_settle=to_settle.get(each.id, 0),
        )
        for each in trial.protocol.sites
    ]


_NOT_LISTED = (
    "REDCap refused to list the project's access groups, because the token's user lacks the right "
    "Data Access Groups. Only groups that have a record are known, so name any others yourself."
)
_MAY_BE_HIDDEN = (
    "Without that right, a project with no groups cannot be told from a token whose user is inside "
    "one. While records come with no group, the site must confirm each."
)
_LINKED_BEFORE = (
    "The trial has been linked before, so the records that are complete already may be old, or "
    "have been dismissed. None of them is randomized until its site confirms it."
)


class AccessGroups(NamedTuple):
    names: list[str]
    is_listed: bool  # Otherwise REDCap refused, and these are the groups that have a record.

    @classmethod
    def of(cls, listed: list[str] | None, records: Mapping[str, Record]) -> Self:
        seen = sorted({record.group for record in records.values()} - {""})
        return cls(seen, False) if listed is None else cls(listed, True)


def status(store: Store, trial_id: str) -> LinkStatus:
    with reading(store, trial_id) as trial:
        return LinkStatus.of(trial)


def token_for(store: Store, trial_id: str, url: str, given: str | None) -> str:
    """The stored token goes only to the address for which it was given."""
    with reading(store, trial_id) as trial:
        link = stored_link.find_link(trial.db, trial.id)
    if given:
        return given
    if link is None or link.settings.url != url:
        raise invalid("token", "is required again for a new address" if link else "is required")
    return link.token(store.vault)


def look_at(store: Store, url: str, token: str) -> tuple[Project, AccessGroups]:
    """The project and its access groups, for choosing the settings."""
    with _calling(store, url, token) as api:
        project, listed = api.describe(), api.groups()
        records = api.records([project.dictionary.record_id.name]) if listed is None else {}
    return project, AccessGroups.of(listed, records)


def check(store: Store, caller: Caller, trial_id: str, request: LinkRequest) -> LinkCheck:
    """Refuse as `save` would. Nothing is stored, and nothing is written to REDCap."""
    return _examine(store, caller, trial_id, request)[0]


def _examine(
    store: Store, caller: Caller, trial_id: str, request: LinkRequest
) -> tuple[LinkCheck, list[NewDifference]]:
    """Also gives the holds on complete records, if they need their sites' word."""
    token = token_for(store, trial_id, request.url, request.token)
    with reading(store, trial_id) as trial:
        protocol, old = trial.protocol, stored_link.find_link(trial.db, trial.id)
        was_linked = bool(chain.read(trial.db, trial.id, limit=1, types=[RedcapLinked.type]))
    with _calling(store, request.url, token) as api:
        project = api.describe()
        fields = FieldMap(request, protocol, project, is_new=True)
        if request.token is None:
            _refuse_other_fields(old, protocol, fields)
        records, listed = api.records(fields.to_export), api.groups()
    fields.refuse_if_hidden(records)
    groups = AccessGroups.of(listed, records)
    warnings = list(_about_groups(fields, groups, fields.may_hide_groups(records, lambda: listed)))
    key = _key(request.url, project.id)
    with reading(store, trial_id) as trial:
        _refuse_shared_fields(trial, caller, key, request)
    complete = [record for record in records.values() if fields.is_ready(record)]
    counts = Counter(_prospect(protocol, fields, record) for record in complete)
    holds = [
        NewDifference(site_id, record.id, DifferenceKind.WAITING, WAITED)
        for record in complete
        if (site_id := fields.site_of(record)) and not any(fields.written(record).values())
    ]
    # A project that has moved to another server, or been copied, looks like a new one.
    if holds and was_linked and (old is None or old.project != key):
        warnings.append(_LINKED_BEFORE)
    elif not request.confirm_existing:
        holds = []
    found = LinkCheck(
        project_id=project.id,
        project_title=project.title,
        records=len(records),
        complete=len(complete),
        **{name: counts[name] for name in ("allocated", "unusable", "ready")},
        groups=groups.names,
        groups_listed=groups.is_listed,
        warnings=warnings,
    )
    return found, holds


def _about_groups(fields: FieldMap, groups: AccessGroups, may_hide: bool) -> Iterator[str]:
    mapped = fields.settings.groups
    if not mapped and not fields.has_several_sites:
        return
    if not groups.is_listed:
        yield _NOT_LISTED
        if may_hide or not (mapped or groups.names):
            yield _MAY_BE_HIDDEN
    if unmapped := [name for name in groups.names if name not in mapped]:
        yield f"These groups have no site, so their records are held: {', '.join(unmapped)}."
    for name in (name for name in mapped if name not in groups.names):
        if groups.is_listed or not re.fullmatch("[a-z0-9_]+", name):
            yield f"The project has no group whose unique name is '{name}'."


def save(store: Store, caller: Caller, trial_id: str, request: LinkRequest) -> LinkStatus:
    """REDCap is asked first, so that no enrolment waits for it. A repeat changes nothing."""
    from app.integrations.redcap.api import checked

    token = token_for(store, trial_id, request.url, request.token)
    found, holds = _examine(store, caller, trial_id, request)
    project, settings = _key(request.url, found.project_id), request.document
    with changing(store, trial_id) as trial:
        take_turn(trial.db, f"redcap project {project}")
        _refuse_shared_fields(trial, caller, project, request)
        old = stored_link.find_link(trial.db, trial.id)
        is_new_token = old is None or old.token(store.vault) != token
        is_same_project = old is not None and old.project == project
        if old and is_same_project and old.settings.document == settings and not is_new_token:
            return _saved(trial, found, holds)
        event = (RedcapLinkChanged if old else RedcapLinked)(
            host=checked(store.outbound, request.url).host,
            project_id=found.project_id,
            settings=settings,
            new_token=is_new_token,
        )
        row = {
            "event": trial.emit(caller, event, request.reason).stamp.number,
            "project": project,
            "project_id": found.project_id,
            "project_title": found.project_title,
            "settings": settings,
            "sealed_token": store.vault.seal(
                token.encode(), stored_link.token_owner(trial.id, request.url)
            ),
            "failures": 0,
            "error": None,
        }
        new = insert(redcap_links).values(
            **row, trial_id=trial.id, trigger_key=secrets.token_hex(16)
        )
        trial.db.execute(new.on_conflict_do_update(index_elements=["trial_id"], set_=row))
        if not is_same_project:
            differences.remove(trial.db, trial.id)
        elif old and old.settings.write_back != request.write_back:
            old.save_records(trial.db, {"state": WriteState.UNWRITTEN}, state=WriteState.WRITTEN)
        schedule.poll_now(trial.db, trial.id)
        return _saved(trial, found, holds)


def _saved(trial: Trial, found: LinkCheck, holds: list[NewDifference]) -> LinkStatus:
    """The next poll turns each hold into a question for the site, with the record's values."""
    differences.replace(trial, [], holds)
    now = LinkStatus.of(trial)
    return LinkStatus(link=now.link, warnings=[*found.warnings, *now.warnings])


def remove(trial: LockedTrial, caller: Caller, reason: str) -> LinkStatus:
    """The token is erased. Patients stay as they are, here and in REDCap."""
    if stored_link.find_link(trial.db, trial.id):
        trial.emit(caller, RedcapUnlinked(), reason)
        trial.db.execute(delete(redcap_links).where(redcap_links.c.trial_id == trial.id))
        differences.remove(trial.db, trial.id)
    return LinkStatus.of(trial)


def poll_now(trial: LockedTrial) -> LinkStatus:
    if stored_link.find_link(trial.db, trial.id) is None:
        raise NotFound("link to REDCap")
    schedule.poll_now(trial.db, trial.id)
    return LinkStatus.of(trial)


@contextmanager
def _calling(store: Store, url: str, token: str) -> Iterator["ProjectApi"]:
    # PyCap and the HTTP client are loaded only if they are used.
    from app.integrations.hosts import NotCallable
    from app.integrations.redcap.api import ProjectApi, checked

    try:
        checked(store.outbound, url)
        yield ProjectApi(store, url, token)
    except NotCallable as error:
        raise invalid("url", error.args[0]) from None
    except CallFailed as error:
        raise invalid(error.setting, str(error)) from None


def _key(url: str, project_id: str) -> str:
    return digest(f"{url} {project_id}")


def _refuse_other_fields(old: StoredLink | None, protocol: Protocol, fields: FieldMap) -> None:
    """An admin who lacks the token could otherwise aim a covariate at any field, such as the arm,
    and learn its values from the counts.
    """
    with suppress(InvalidInput):
        if old and fields.uses_same_fields(FieldMap(old.settings, protocol, fields.project)):
            return
    raise required("token", "is required again, to change what the link reads or writes")


def _refuse_shared_fields(
    trial: Trial, caller: Caller, project: str, settings: LinkSettings
) -> None:
    """Two trials would each randomize a record before either saw the other's receipt."""
    column, mine = redcap_links.c, set(settings.write_back.model_dump().values())
    others = select(column.trial_id, column.settings).where(column.trial_id != trial.id)
    for other, theirs in trial.db.execute(others.where(column.project == project)):
        if mine & set(theirs["write_back"].values()):
            which = f"the trial '{other}'" if caller.role == Role.ADMIN else "another trial"
            raise invalid("write_back", f"{which} writes to these fields already")


def _prospect(protocol: Protocol, fields: FieldMap, record: Record) -> str:
    if any(fields.written(record).values()):
        return "allocated"
    if (site_id := fields.site_of(record)) is None:
        return "unusable"
    try:
        request = fields.enrolment(record)
        protocol.read_covariates(site_id, request.covariates)
        read_answers(protocol.eligibility, request.eligibility)
        protocol.read_unavailable(site_id, request.unavailable_arms)
    except InvalidInput:
        return "unusable"
    return "unusable" if protocol.id_misfit(request.patient_id, site_id) else "ready"
