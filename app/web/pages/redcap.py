"""REDCap: a draft from its data dictionary, a trial's link to it, and each site's differences."""

import base64
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidTag
from fastapi import Response

from app.access.guard import Admin, AtSite, Managing
from app.access.roles import Caller
from app.events.event import digest
from app.http.parameters import After
from app.http.problems import Malformed
from app.integrations.redcap.dictionary import Field, read_dictionary
from app.integrations.redcap.project import Project
from app.protocol.fields import invalid, parse
from app.protocol.protocol import Protocol
from app.trials.redcap import differences, drafts, links
from app.trials.redcap.differences import Action, DifferenceKind, DifferenceStatus, Settlement
from app.trials.redcap.drafts import DictionaryFields, Picks
from app.trials.redcap.mapping import Levels, levels_of, variables
from app.trials.redcap.requests import Credentials, LinkRequest, LinkSettings, Source
from app.trials.trial import reading
from app.web.page import PageRouter, Question, ThePage, WebPage, carried_file
from app.web.protocol_form import LINES

router = PageRouter()
LINK = "/trials/{trial}/redcap"
DIFFERENCES = "/trials/{trial}/sites/{site}/redcap"
_PAGE_SIZE = 50
TITLES = {
    DifferenceKind.REFUSED: "Not randomized",
    DifferenceKind.WAITING: "Confirm first",
    DifferenceKind.LIKELY_DUPLICATE: "Likely duplicate",
    DifferenceKind.ALREADY_ENROLLED: "Already enrolled",
    DifferenceKind.HOLDS_ALLOCATION: "Unknown allocation",
    DifferenceKind.CHANGED: "Value differs",
    DifferenceKind.MOVED: "In another group",
    DifferenceKind.RENAMED: "Renamed",
    DifferenceKind.MISSING: "Record missing",
    DifferenceKind.WRITE_BACK: "Allocation differs",
    DifferenceKind.UNWRITTEN: "Not written back",
}


# Starting a draft from a REDCap data dictionary: choose the file, then pick its fields.


@router.form("/new-trial/redcap")
def start_from_dictionary(caller: Admin, page: ThePage) -> Response:
    """The second form carries the file back, so nothing is stored until there is a draft."""
    offered, carried = None, page.form.pop("carried", "")
    if page.is_post:
        with page.attempt():
            content = carried_file(carried) if carried else page.file("file")
            dictionary = read_dictionary(content)
            offered = drafts.offered(dictionary)
            if carried:
                draft = drafts.create(page.store, caller, dictionary, _picks(page, offered))
                return page.go(f"/trials/{draft.id}/edit")
            carried = base64.b64encode(content).decode()
    return page.render("redcap_draft", offered=offered, carried=carried)


def _picks(page: WebPage, offered: DictionaryFields) -> Picks:
    def used_as(use: str) -> list[str]:
        chosen = (name for name, value in page.form.items() if value == use)
        return [name.removeprefix("use.") for name in chosen if name.startswith("use.")]

    if len(responses := used_as("response")) > 1:
        raise invalid(
            f"use.{responses[1]}", f"only one field can be the response: {responses[0]} is"
        )
    event = None
    for field in (field for field in offered.items if field.name in responses):
        is_asked = len(field.choices) == 2 and (field.event_is_guessed or not field.event)
        if is_asked and not (event := page.form.get(f"event.{field.name}")):
            raise invalid(f"event.{field.name}", "choose which of the two counts as yes")
    named: dict[str, Any] = {"id": "", **page.fields("id", "title", "blinding")}
    named["better"] = page.form.get("response.better")
    return Picks(
        **named,
        arm=LINES.read(page.form.get("arms", "")),
        site=LINES.read(page.form.get("sites", "")),
        covariate=used_as("covariate"),
        inclusion=used_as("inclusion"),
        exclusion=used_as("exclusion"),
        response=responses[0] if responses else None,
        event=event,
        visit=LINES.read(page.form.get("response.visits", "")),
    )


# A link's settings as the fields of a form, and back.


@dataclass(frozen=True)
class Variable:
    part: str
    name: str
    levels: Levels
    field: Field | None  # As chosen so far

    @property
    def path(self) -> str:
        return f"{self.part}.{self.name}"

    @property
    def choices(self) -> Mapping[str, str]:
        """Those that must each be given a level."""
        return self.field.choices if self.field and self.levels else {}

    def value_path(self, code: str) -> str:
        """It names the field, so that one field's levels do not pass to the next."""
        return f"{self.path}.values.{self.field and self.field.name}.{code}"


class LinkForm:
    def __init__(self, form: dict[str, str], protocol: Protocol, project: Project) -> None:
        self.form, self.protocol, self.project = form, protocol, project

    @property
    def arms(self) -> dict[str, list[str]]:
        """The events of each of the project's own arms."""
        found: dict[str, list[str]] = {}
        for name, event in self.project.events.items():
            found.setdefault(event.arm, []).append(name)
        return found

    def variables(self, *parts: str) -> Iterator[Variable]:
        for part, wanted in variables(self.protocol).items():
            for name, levels in wanted.items() if part in parts or not parts else ():
                field = self.project.dictionary.fields.get(self.form.get(f"{part}.{name}", ""))
                yield Variable(part, name, levels, field)

    def start(self, settings: LinkSettings | None, groups: list[str]) -> None:
        """Fill in the link's settings or, for a new one, whatever has the same name in both."""
        for each in self.variables("covariates", "eligibility"):
            self.form[each.path] = each.name
        if settings:
            self._fill(settings)
            return
        response = self.protocol.response
        if response and (self.project.events or self.project.has_repeats or not response.visits):
            for each in self.variables("responses"):
                self.form[each.path] = each.name if response.is_time_to_event else response.name
                if event := self.project.events.get(each.name):
                    self.form[f"{each.path}.events.{event.arm}"] = each.name
        sites = {_loosely(name): s.id for s in self.protocol.sites for name in (s.name or "", s.id)}
        self.form |= {f"groups.{group}": sites.get(_loosely(group), "") for group in groups}
        if not groups and len(self.protocol.sites) == 1:
            self.form["site"] = self.protocol.sites[0].id

    def take_typed_groups(self) -> None:
        """Each group that was typed beside a site joins those that REDCap named."""
        for site in self.protocol.sites:
            for name in self.form.pop(f"groups_of.{site.id}", "").split(","):
                if name.strip():
                    self.form[f"groups.{name.strip()}"] = site.id

    def propose_levels(self) -> None:
        for each in self.variables():
            if each.field and each.levels:
                proposed = levels_of(each.field, each.levels)
                for code in each.choices:
                    self.form.setdefault(each.value_path(code), proposed.get(code, ""))

    def read(self) -> dict[str, Any]:
        given = {name: text.strip() for name, text in self.form.items() if text.strip()}

        def under(prefix: str) -> dict[str, str]:
            return {n.removeprefix(prefix): t for n, t in given.items() if n.startswith(prefix)}

        def events(prefix: str) -> list[str]:
            return list(under(f"{prefix}events.").values())

        document: dict[str, Any] = {n: given[n] for n in ("url", "form", "site") if n in given}
        document |= {"events": events(""), "groups": under("groups.")}
        document |= {"write_back": under("write_back.")}
        document["missing_codes"] = given.get("missing_codes", "").replace(",", " ").split()
        if "poll_seconds" in given:
            document["poll_seconds"] = _whole(given["poll_seconds"])
        for each in (each for each in self.variables() if each.path in given):
            document.setdefault(each.part, {})[each.name] = {
                "field": given[each.path],
                "events": events(f"{each.path}."),
                "instance": _whole(given.get(f"{each.path}.instance", "1")),
                "values": under(each.value_path("")),
            }
        return document

    def _fill(self, settings: LinkSettings) -> None:
        self.form |= {"form": settings.form, "site": settings.site or ""}
        self.form |= {"poll_seconds": str(settings.poll_seconds)}
        self.form |= {"missing_codes": ", ".join(settings.missing_codes)}
        self.form |= {f"groups.{group}": site for group, site in settings.groups.items()}
        self.form |= {
            f"write_back.{p}": name for p, name in settings.write_back.model_dump().items()
        }
        self._fill_events("", settings.events)
        for each in self.variables():
            source: Source | None = getattr(settings, each.part).get(each.name)
            if source is None:
                continue
            self.form |= {each.path: source.field, f"{each.path}.instance": str(source.instance)}
            self._fill_events(f"{each.path}.", source.events)
            if source.values and (field := self.project.dictionary.fields.get(source.field)):
                for code in dict.fromkeys([*field.choices, *source.values]):
                    path = f"{each.path}.values.{field.name}.{code}"
                    self.form[path] = source.values.get(code, "")

    def _fill_events(self, prefix: str, names: list[str]) -> None:
        for name in (name for name in names if name in self.project.events):
            self.form[f"{prefix}events.{self.project.events[name].arm}"] = name


def _whole(text: str) -> int | str:
    return int(text) if text.isdecimal() and len(text) < 10 else text


def _loosely(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


# An admin's pages for a trial's link to REDCap: its progress, its settings, and removing it.


@router.form(LINK)
def show_link(trial: str, _: Managing, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            if page.form.get("do") != "poll":
                raise invalid("", "Choose what to do.")
            links.poll_now(locked)
            return page.go(LINK.format(trial=trial), "polling")
    status = links.status(page.store, trial)
    trigger = status.link and page.link(status.link.trigger_path)
    return page.render("redcap", link=status.link, warnings=status.warnings, trigger=trigger)


@router.form(f"{LINK}/settings")
def edit_link(trial: str, caller: Managing, page: ThePage) -> Response:
    """First the address and token, then the fields, and last what saving them would set off."""
    link = links.status(page.store, trial).link
    if page.is_post:
        with page.attempt():
            return _choose_fields(page, caller, trial)
    elif link:
        page.form = {"url": link.settings.url}
    hosts = page.store.outbound.hosts
    return page.render("redcap_connect", link=link, hosts=hosts)


@router.form(f"{LINK}/remove")
def remove_link(trial: str, caller: Managing, page: ThePage) -> Response:
    def act(reason: str) -> None:
        with page.changing() as locked:
            links.remove(locked, caller, reason)

    question = Question(
        "Remove the link to REDCap",
        "No more records are randomized or written to, and the token is erased. Differences that "
        "sites have not settled are dropped. Every allocation stands.",
        "Remove",
        is_grave=True,
    )
    return page.ask(question, LINK.format(trial=trial), act)


def _choose_fields(page: WebPage, caller: Caller, trial: str) -> Response:
    store, sealed = page.store, page.form.get("sealed", "")
    given = parse(Credentials, page.fields("url", "token"))
    # The later forms carry the token back encrypted, for this session and this address alone.
    owner = f"redcap form {page.csrf} {trial} {given.url}"
    typed = given.token or (_unsealed(page, sealed, owner) if sealed else None)
    token = links.token_for(store, trial, given.url, typed)
    project, groups = links.look_at(store, given.url, token)

    form, link, found = LinkForm(page.form, page.protocol(), project), None, None
    if not sealed:
        link = links.status(store, trial).link
        form.start(link.settings if link else None, groups.names)
    form.take_typed_groups()
    form.propose_levels()
    document = form.read()
    shown = digest(json.dumps(document, sort_keys=True))
    if sealed:
        with page.attempt():
            document |= {
                "token": typed or None,
                "confirm_existing": "confirm_existing" in page.form,
            }
            request = parse(LinkRequest, {**document, **page.fields("reason")})
            if page.form.get("do") == "save" and page.form.get("checked") == shown:
                links.save(store, caller, trial, request)
                return page.go(LINK.format(trial=trial), "saved")
            found = links.check(store, caller, trial, request)
    named = [name.removeprefix("groups.") for name in page.form if name.startswith("groups.")]
    return page.render(
        "redcap_settings",
        project=project,
        groups=list(dict.fromkeys([*groups.names, *named])),
        are_groups_listed=groups.is_listed,
        choosing=form,
        sealed=base64.urlsafe_b64encode(store.vault.seal((typed or "").encode(), owner)).decode(),
        has_token=bool(typed),
        found=found,
        checked=shown,
    )


def _unsealed(page: WebPage, sealed: str, owner: str) -> str:
    try:
        return page.store.vault.unseal(base64.urlsafe_b64decode(sealed), owner).decode()
    except (ValueError, InvalidTag):
        raise Malformed("The form is out of date. Start again from the link's page.") from None


# A site's REDCap records that need attention, and settling each.


@router.form(DIFFERENCES)
def list_differences(
    trial: str,
    site: str,
    caller: AtSite,
    page: ThePage,
    status: DifferenceStatus = DifferenceStatus.OPEN,
    after: After = 0,
) -> Response:
    with reading(page.store, trial) as found:
        listed = differences.listed(found, site, status, after, _PAGE_SIZE)
    # A trial that is linked part-way, or was paused, has many of these.
    matches, waiting = (
        [each for each in listed.items if each.kind == kind and Action.ACCEPT in each.actions]
        for kind in (DifferenceKind.ALREADY_ENROLLED, DifferenceKind.WAITING)
    )
    if page.is_post:
        with page.attempt():
            request = parse(Settlement, {**page.fields("reason"), "action": Action.ACCEPT})
            ticked = [each for each in matches if f"same.{each.id}" in page.form]
            ticked += [each for each in waiting if f"confirm.{each.id}" in page.form]
            if not ticked:
                raise invalid("", "Tick each record that you confirm.")
            for each in ticked:
                differences.settle(page.store, caller, trial, site, each.id, request)
            return page.go(page.path, "saved")
    link = links.status(page.store, trial).link
    return page.render(
        "redcap_differences",
        found=listed,
        matches=matches,
        waiting=waiting,
        status=status,
        titles=TITLES,
        polled_at=link and link.polled_at,
        is_failing=link and link.error is not None,
    )


@router.form(f"{DIFFERENCES}/{{difference_id}}")
def settle_difference(
    trial: str, site: str, difference_id: str, caller: AtSite, page: ThePage
) -> Response:
    with reading(page.store, trial) as found:
        difference = differences.Difference.of(differences.get(found, site, difference_id))
    back = DIFFERENCES.format(trial=trial, site=site)
    if page.is_post:
        with page.attempt():
            if "action" not in page.form:
                raise invalid("action", "choose one")
            is_true = "outside_range" in page.form
            request = parse(
                Settlement, {**page.fields("action", "reason"), "outside_range": is_true}
            )
            differences.settle(page.store, caller, trial, site, difference_id, request)
            return page.go(back, "saved")
    return page.render(
        "redcap_settle",
        difference=difference,
        titles=TITLES,
        back=back,
        may_be_outside=page.errors and difference.kind == DifferenceKind.CHANGED,
    )
