"""Fits a link's settings to the protocol and the project, and reads a record's values by them."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

from app.formats.tables.titles import may_mark_censoring
from app.integrations.redcap.dictionary import Field, FieldKind, checkbox_column
from app.integrations.redcap.project import (
    GROUP,
    INSTANCE,
    Project,
    Record,
    Row,
    is_complete,
    status_column,
)
from app.protocol.eligibility import read_answer, yes_or_no
from app.protocol.fields import (
    InvalidInput,
    Mistake,
    fold,
    invalid,
    parse,
    refuse,
    required,
    shorten,
)
from app.protocol.protocol import Protocol
from app.protocol.variables import Categorical, Response
from app.trials.lifecycle.schemas import ProtocolOutline
from app.trials.patients.schemas import Enrolment
from app.trials.redcap.requests import LinkSettings, Source

ANSWERS = ("no", "yes")
_YES = "yes|true|ja|oui|s[iíì]|sim|tak|ano|áno|da|igen|kyllä|evet|ναι|да|так|是|はい|예|نعم|כן"
_NO = (
    "no|false|nein|nee|nej|nei|non|não|nao|nie|ne|nu|nem|ei|hayır|όχι|нет|ні|否|いいえ|아니오|لا|לא"
)


@dataclass(frozen=True)
class MappedField:
    """Reads one value from a record: its row, missing-data codes, choices and decimal commas."""

    path: str  # The value's name in a refusal or a difference, such as `covariates.age`
    field: Field
    events: Sequence[str]
    instance: int
    meanings: Mapping[str, str] | None  # By code, for a field with choices
    missing_codes: Collection[str]

    def is_complete(self, record: Record) -> bool:
        return any(is_complete(row, self.field.form) for row in self._rows(record))

    def repetitions(self, record: Record) -> list[Self]:
        """In each repetition of its form that is complete."""
        numbers = sorted(
            {int(n) for row in record.rows if (n := row.get(INSTANCE, "")).isdecimal()}
        )
        return [each for n in numbers if (each := replace(self, instance=n)).is_complete(record)]

    def shown(self, record: Record) -> str:
        """As someone at the site sees it in REDCap."""
        held = dict.fromkeys(row[self.field.name] for row in self._rows(record))
        return shorten(", ".join(self.field.choices.get(text, text) for text in held if text))

    def read(self, record: Record) -> str | None:
        """Text for the protocol to read, or None for no value. Raises InvalidInput."""
        held = {self._cell(row) for row in self._rows(record)} - {""}
        if len(held) > 1:
            raise invalid(self.path, "has different values in two of the project's arms")
        if not held:
            return None
        (text,) = held
        if self.meanings is None:
            return self.field.with_point(text)
        if text not in self.meanings:
            raise invalid(self.path, f"is '{self.shown(record)}', for which the trial has no level")
        return self.meanings[text]

    def _rows(self, record: Record) -> list[Row]:
        return record.rows_of(self.field.form, self.events, self.instance)

    def _cell(self, row: Row) -> str:
        text = row[self.field.name]
        if self.field.type != "checkbox":
            return "" if text in self.missing_codes else text
        # An unticked box and a form that nobody has filled in are both exported as 0.
        marks = (checkbox_column(self.field.variable, code) for code in self.missing_codes)
        is_unknown = text == "0" and not is_complete(row, self.field.form)
        return "" if is_unknown or any(row.get(mark) == "1" for mark in marks) else text


def answer_of(label: str) -> bool | None:
    """For a label that is a plain yes or no, in a common language."""
    if re.fullmatch(_YES, fold(label)):
        return True
    return False if re.fullmatch(_NO, fold(label)) else None


def has_happened(answer: str | None, time: str | None) -> bool | None:
    """Of a time to event. A calculated field has no choices, and gives 0 or 1."""
    event = {"0": False, "1": True}.get(answer or "", read_answer(answer))
    if (time is None) != (event is None):
        raise invalid("response", "needs both the time and whether the event happened")
    return event


def levels_of(field: Field, levels: Sequence[str]) -> dict[str, str]:
    """The level that each code stands for: by its label or, if no label fits, by the code."""
    known = {fold(level): level for level in levels}
    by_label = {code: fold(label) for code, label in field.choices.items()}
    if tuple(levels) == ANSWERS:
        answers = {code: answer_of(label) for code, label in by_label.items()}
        return {code: yes_or_no(answer) for code, answer in answers.items() if answer is not None}
    names = by_label if known.keys() & by_label.values() else {c: fold(c) for c in field.choices}
    return {code: known[name] for code, name in names.items() if name in known}


def numbers_of(field: Field) -> dict[str, str]:
    """The score of each choice: its label if all labels are numbers, or else its code."""
    for scores in (field.choices, {code: code for code in field.choices}):
        if all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", score) for score in scores.values()):
            return scores
    return {}


Levels = Sequence[str] | None  # None for a number
_IN_A_GROUP = "cannot export access groups: the project must have some, and its user be in none"


def variables(protocol: Protocol) -> dict[str, dict[str, Levels]]:
    """What a link can read, under each of its settings."""
    response, of_response = protocol.response, dict[str, Levels]()
    if response:
        of_response = dict.fromkeys(response.visits or [response.name], response.levels or None)
        of_response |= {event_name(response): ANSWERS} if response.is_time_to_event else {}
    return {
        "covariates": {
            c.name: c.levels if isinstance(c, Categorical) else None
            for c in ProtocolOutline.of(protocol).covariates
        },
        "eligibility": {criterion.id: ANSWERS for criterion in protocol.eligibility},
        "available_arms": dict.fromkeys(protocol.optional_arms, ANSWERS),
        "responses": of_response,
    }


def event_name(response: Response) -> str:
    """What a link calls the field that says whether a time is that of the event."""
    return f"{response.name}_event"


class FieldMap:
    """A link's settings, fitted to the protocol and the project, either of which may change."""

    def __init__(
        self, settings: LinkSettings, protocol: Protocol, project: Project, *, is_new: bool = False
    ) -> None:
        """Raises InvalidInput, with every misfit. New settings must also reach every level."""
        self.settings, self.protocol, self.project = settings, protocol, project
        self.has_several_sites = len(protocol.sites) > 1
        self._is_new, self._mistakes, self._read = is_new, list[Mistake](), set[str]()
        self._check_project()
        self.events = self._form_events()
        self.covariates = self._columns("covariates")
        self.eligibility = self._columns("eligibility")
        self.available_arms = self._columns("available_arms")
        self.responses: dict[str, MappedField] = {}  # By visit, which is "" if the trial has none
        collected = self._columns("responses")
        self.happened = self._event(collected) if protocol.outcome.is_time_to_event else None
        for name, column in collected.items():
            visit = name if protocol.outcome.visits else ""
            self.responses[visit] = replace(column, path=f"response.{visit}".rstrip("."))
        self.write_back: dict[str, Field] = {}
        self.arm_codes: dict[str, str] = {}  # If the allocation is written to a field with choices
        self._fit_write_back()
        refuse(self._mistakes)

    @property
    def at_enrolment(self) -> list[MappedField]:
        parts = self.covariates, self.eligibility, self.available_arms
        return [column for part in parts for column in part.values()]

    @property
    def to_export(self) -> list[str]:
        """Nothing else leaves REDCap."""
        return [*dict.fromkeys(field.variable for field in self._fields), *self._statuses]

    def uses_same_fields(self, other: Self) -> bool:
        """Whether both read and write the very same, however their settings put it."""
        uses = attrgetter("events", "at_enrolment", "responses", "happened", "write_back")
        return uses(self) == uses(other) and self.settings.form == other.settings.form

    def refuse_if_hidden(self, records: Mapping[str, Record]) -> None:
        """REDCap leaves out, without a word, whatever the token's user may not export."""
        for record in list(records.values())[:1]:
            needed = dict.fromkeys([*(field.name for field in self._fields), *self._statuses])
            if hidden := [name for name in needed if name not in record.rows[0]]:
                cause = f"cannot export {', '.join(hidden)}: give its user the export right Full"
                raise invalid("token", f"{cause} Data Set for those forms, not De-Identified")
            if self.settings.groups and GROUP not in record.rows[0]:
                raise invalid("token", _IN_A_GROUP)

    def may_hide_groups(
        self, records: Mapping[str, Record], list_groups: Callable[[], list[str] | None]
    ) -> bool:
        """An export names no groups if the project has none, but also if the token's user is in
        one. Only the list of groups tells which. Raises InvalidInput if it is the second.
        """
        if not self.has_several_sites or all(GROUP in r.rows[0] for r in records.values()):
            return False
        if groups := list_groups():
            raise invalid("token", _IN_A_GROUP)
        return groups is None

    def follow_up(self, record: Record) -> tuple[MappedField, MappedField]:
        """The time and the event: of a form that repeats, the first event or else the latest news.

        A repetition that cannot be read comes before all, so that it is put right.
        """
        first, happened = self.responses[""], self.happened
        assert happened is not None

        def rank(time: MappedField) -> tuple[int, float]:
            try:
                text = time.read(record)
                event = has_happened(replace(happened, instance=time.instance).read(record), text)
                return (3, 0) if text is None else (1, float(text)) if event else (2, -float(text))
            except (InvalidInput, ValueError):
                return 0, 0

        chosen = min(first.repetitions(record), key=rank, default=first)
        return chosen, replace(happened, instance=chosen.instance)

    def site_of(self, record: Record) -> str | None:
        if record.group and (self.settings.groups or self.has_several_sites):
            return self.settings.groups.get(record.group)
        return self.settings.site

    def is_ready(self, record: Record) -> bool:
        return any(is_complete(row, self.settings.form) for row in self.form_rows(record))

    def is_ready_or_written(self, record: Record) -> bool:
        return self.is_ready(record) or any(self.written(record).values())

    def form_rows(self, record: Record) -> list[Row]:
        return record.rows_of(self.settings.form, self.events)

    def written(self, record: Record) -> dict[str, str]:
        """What the write-back fields hold."""
        rows = record.rows_of(self.write_back["receipt"].form, self.events)
        return {
            part: next(filter(None, (row[field.name] for row in rows)), "")
            for part, field in self.write_back.items()
        }

    def import_row(self, record: Record, values: Mapping[str, str]) -> Row:
        """Puts the values in the write-back fields."""
        return {
            self.project.dictionary.record_id.name: record.id,
            **record.place_of(self.write_back["receipt"].form, self.settings.form, self.events),
            **{self.write_back[part].name: text for part, text in values.items()},
        }

    def enrolment(self, record: Record) -> Enrolment:
        """Raises InvalidInput. The protocol judges the values later, as it does any site's."""
        document: dict[str, Any] = {"patient_id": record.id, "covariates": {}, "eligibility": {}}
        mistakes: list[Mistake] = []
        for part, columns in (("covariates", self.covariates), ("eligibility", self.eligibility)):
            for name, column in columns.items():
                with noting(mistakes):
                    document[part][name] = column.read(record)
        offered = self.protocol.arms_at(self.site_of(record))
        for arm in self.available_arms:
            with noting(mistakes if arm in offered else []):  # Any other may go unanswered.
                if not self._can_have(arm, record):
                    document.setdefault("unavailable_arms", []).append(arm)
        refuse(mistakes)
        return parse(Enrolment, document)

    def _can_have(self, arm: str, record: Record) -> bool:
        answer = read_answer(self.available_arms[arm].read(record))
        if answer is None:
            raise required(f"available_arms.{arm}", "needs a yes or a no")
        return answer

    @property
    def _fields(self) -> list[Field]:
        read = [*self.at_enrolment, *self.responses.values(), *filter(None, [self.happened])]
        return [*(column.field for column in read), *self.write_back.values()]

    @property
    def _statuses(self) -> list[str]:
        forms = dict.fromkeys([self.settings.form, *(field.form for field in self._fields)])
        return [status_column(form) for form in forms]

    # The steps of fitting. Each notes its misfits, so that all are told at once.

    def _check_project(self) -> None:
        record_id = self.project.dictionary.record_id
        if record_id.is_identifier:
            cause = f"the record id, {record_id.name}, is tagged as an identifier"
            self._note("url", f"{cause}; a patient's id must be a pseudonym")
        if self.protocol.rehearsal and self.project.is_in_production:
            self._note("url", "the project is in production; rehearse with a copy in development")
        named = {f"groups.{group}": site for group, site in self.settings.groups.items()}
        for where, site in {**named, "site": self.settings.site}.items():
            if site and self.protocol.site(site) is None:
                self._note(where, f"'{site}' is not a site of this trial")

    def _form_events(self) -> Sequence[str]:
        with noting(self._mistakes):
            if self.settings.form not in self.project.dictionary.forms:
                raise invalid("form", f"must be one of {', '.join(self.project.dictionary.forms)}")
            return self._events("events", self.settings.form, self.settings.events)
        return []

    def _columns(self, part: str) -> dict[str, MappedField]:
        given: dict[str, Source] = getattr(self.settings, part)
        wanted, found = variables(self.protocol)[part], {}
        for name in (name for name in given if name not in wanted):
            self._note(f"{part}.{name}", f"is not among the trial's: {', '.join(wanted) or 'none'}")
        for name, levels in wanted.items():
            if part in ("covariates", "eligibility") or name in given:
                with noting(self._mistakes):
                    source = given.get(name) or Source(field=name)
                    usual = [] if part == "responses" else self.events
                    found[name] = self._column(f"{part}.{name}", source, levels, usual)
        return found

    def _event(self, collected: dict[str, MappedField]) -> MappedField | None:
        """Takes it from among the fields of a time to event, which leaves the time."""
        name, given = event_name(self.protocol.outcome), self.settings.responses
        for lacking in variables(self.protocol)["responses"].keys() - given.keys() if given else ():
            self._note(f"responses.{lacking}", "is needed too: a time to event takes two fields")
        if not (found := collected.pop(name, None)):
            return None
        # A form for deaths alone would leave out everyone who is alive.
        if any(
            (t.field.form, t.events) != (found.field.form, found.events) for t in collected.values()
        ):
            self._note(
                found.path, "must be on the time's form and event; a calculated field will do"
            )
        if may_mark_censoring(f"{found.field.name} {found.field.label}") and not given[name].values:
            self._note(f"{found.path}.values", "must say which code is the event: it may mark none")
        return found

    def _fit_write_back(self) -> None:
        names: dict[str, str] = self.settings.write_back.model_dump()
        is_open = self.protocol.blinding == "open"
        if ("kit" in names) != (is_open and self.protocol.kits):
            self._note("write_back.kit", "is needed in an open trial with kits, and only there")
        for part, name in names.items():
            with noting(self._mistakes):
                where = f"write_back.{part}"
                field = self.project.dictionary.find(where, name)
                taken = {self.project.dictionary.record_id.name, *self._read}
                if name in taken or field in self.write_back.values():
                    raise invalid(where, f"'{name}' has another use in this link")
                if any(field.form != other.form for other in self.write_back.values()):
                    raise invalid(where, "must be on the same form as the allocation")
                self._events(where, field.form, self.events, is_required=False)
                if part == "allocation" and is_open and field.type in ("radio", "dropdown"):
                    self.arm_codes = self._arm_codes(where, field)
                elif field.kind != FieldKind.TEXT and not (part == "time" and field.is_dated):
                    allowed = ", or validated as a date and time" if part == "time" else ""
                    raise invalid(where, f"'{name}' must be a text box with no validation{allowed}")
                self.write_back[part] = field

    def _arm_codes(self, where: str, field: Field) -> dict[str, str]:
        codes = {arm: code for code, arm in levels_of(field, self.protocol.arms).items()}
        if lacking := [arm for arm in self.protocol.arms if arm not in codes]:
            raise invalid(where, f"'{field.name}' needs a choice labelled '{lacking[0]}'")
        return codes

    def _column(
        self, where: str, source: Source, levels: Levels, usual: Sequence[str]
    ) -> MappedField:
        field = self.project.dictionary.find(where, source.field)
        if field.kind == FieldKind.OTHER:
            raise invalid(where, f"'{field.name}' holds neither a number nor a choice")
        self._read.add(field.name)
        if source.instance > 1 and not self.project.has_repeats:
            raise invalid(f"{where}.instance", "must be left out: nothing in the project repeats")
        usual = [event for event in usual if field.form in self.project.events[event].forms]
        events = self._events(f"{where}.events", field.form, source.events or usual)
        missing = {*self.project.missing_codes, *self.settings.missing_codes}
        meanings = self._meanings(f"{where}.values", source, field, levels)
        return MappedField(where, field, events, source.instance, meanings, missing)

    def _meanings(
        self, where: str, source: Source, field: Field, levels: Levels
    ) -> Mapping[str, str] | None:
        if not field.choices and not source.values:
            return None
        if self._is_new and field.choices and (odd := source.values.keys() - field.choices.keys()):
            raise invalid(where, f"'{min(odd)}' is not a code of '{field.name}'")
        if levels is None:
            if scores := source.values or numbers_of(field):
                return scores
            raise invalid(
                where, f"must give the number that each code of '{field.name}' stands for"
            )
        meanings = source.values or levels_of(field, levels)
        if strange := [level for level in meanings.values() if level not in levels]:
            raise invalid(where, f"'{strange[0]}' is not one of {', '.join(levels)}")
        if self._is_new and (lacking := [x for x in levels if x not in meanings.values()]):
            raise invalid(where, f"must say which choice of '{field.name}' is '{lacking[0]}'")
        return meanings

    def _events(
        self, where: str, form: str, given: Sequence[str], *, is_required: bool = True
    ) -> Sequence[str]:
        """Those given, or else the form's own if that leaves no doubt."""
        events = self.project.events
        own = [name for name, event in events.items() if form in event.forms]
        if given and not events:
            raise invalid(where, "must be left out: the project is not longitudinal")
        has = f"the form '{form}' is in {', '.join(own) or 'no event'}"
        if strange := [name for name in given if name not in own]:
            raise invalid(where, f"{has}, and not in {shorten(strange[0])}")
        chosen = given or own
        is_clear = chosen and len({events[name].arm for name in chosen}) == len(chosen)
        if events and is_required and not is_clear:
            raise invalid(where, f"must name one event, or one in each arm: {has}")
        return chosen

    def _note(self, where: str, message: str) -> None:
        self._mistakes.append(Mistake(where, message))


@contextmanager
def noting(mistakes: list[Mistake]) -> Iterator[None]:
    """If the block raises InvalidInput, add its mistakes to these and go on."""
    try:
        yield
    except InvalidInput as error:
        mistakes += error.mistakes
