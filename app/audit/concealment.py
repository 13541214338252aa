"""What a blinded reader is shown of the reasons that people typed."""

import json
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

from sqlalchemy import Connection, or_, select

from app.audit import chain
from app.events.access import UNBLINDED_ROLES
from app.events.event import TYPES, Event, StoredEvent
from app.events.lifecycle import AllocationsReleased, DraftEdited, TrialActivated, TrialCreated
from app.events.patients import IMPORTED, UNDRAWN, PatientAllocated, PatientEvent, PatientKey
from app.protocol.protocol import Protocol
from app.storage.tables import events, trials

MASK = "[arm]"
WITHHELD = "[withheld: written by someone who had seen an arm]"

_SHOWINGS = [name for name, kind in TYPES.items() if kind.shows_arms]
_BEFORE_ANY_PATIENT = (TrialCreated, DraftEdited, TrialActivated)

# A name this long is found inside other words too: `placebotablets`, but not `un-usual-ly`.
_DISTINCTIVE = 7
_CONNECTIVES = frozenset({"and", "arm", "for", "group", "plus", "the", "then", "with"})
_UNIT = r"(?:[mμunk]?g|mcg|[mμ]?l|m?mol|iu|units?|gy)(?:/(?:kg|m2|ml|day|d|h))*(?![a-z])|%"
_DOSE = rf"(?<!\d)\d+(?:[.,]\d+)?[\s_-]?(?i:{_UNIT})"
_DOSES = re.compile(rf"\({_DOSE}\)|{_DOSE}")
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_BEFORE_A_DOSE = re.compile(r"[\s_,-]*")
_BEFORE_A_NAME = re.compile(r"(?:[\s_+/,&-]|and|plus|with|of)*")
_ARTICLE = re.compile(rf"\b([Aa])[Nn](?=\s+{re.escape(MASK)})")

Span = tuple[int, int]


class Concealment:
    """Masks arms' names and, in a blinded trial, withholds the words of whoever knew the arm."""

    def __init__(self, protocol: Protocol, record: Iterable[Event]) -> None:
        """`record` includes each event by which a writer came to know an arm, in any order."""
        self._arms, self._is_blinded = protocol.arms, protocol.blinding == "blinded"
        # By actor, the event at which they first knew each patient's arm or, for None, everyone's.
        self._known: dict[str, dict[PatientKey | None, int]] = defaultdict(dict)
        self._released_in: float = math.inf  # The number of the event that ended the blind
        for event in record if self._is_blinded else ():
            if isinstance(event, AllocationsReleased):
                self._released_in = event.stamp.number
            is_undrawn = isinstance(event, PatientAllocated) and event.basis in UNDRAWN
            if event.shows_arms or (is_undrawn and not getattr(event, "by_kit", False)):
                known, number = self._known[event.stamp.actor.id], event.stamp.number
                known[_patient(event)] = min(number, known.get(_patient(event), number))

    @classmethod
    def read(cls, db: Connection, protocol: Protocol, shown: Sequence[Event]) -> Self:
        """For showing these events, whatever page or filter they were found by."""
        writers = {event.stamp.actor.id for event in shown if event.stamp.reason}
        if protocol.blinding != "blinded" or not writers:
            return cls(protocol, ())
        column = events.c
        is_undrawn = (column.type == PatientAllocated.type) & column.body.contains('"draw":null')
        is_theirs = or_(*(column.body.contains(f'"actor":{{"id":"{each}"') for each in writers))
        is_showing = (column.type.in_(_SHOWINGS) | is_undrawn) & is_theirs
        query = chain.STORED.where(
            column.chain == protocol.id,
            column.number < max(event.stamp.number for event in shown),
            is_showing | (column.type == AllocationsReleased.type),
        )
        return cls(protocol, (StoredEvent(*row).event for row in db.execute(query)))

    def reason(self, event: Event) -> str | None:
        if not event.stamp.reason:
            return None
        is_blind = self._is_blinded and event.stamp.number <= self._released_in
        if is_blind and self._knew_an_arm(event):
            return WITHHELD
        return mask_arms(event.stamp.reason, self._arms)

    def _knew_an_arm(self, event: Event) -> bool:
        """The patient's or, for an event that is about no patient, anyone's."""
        # An import's reason is the service's own sentence.
        is_import = isinstance(event, PatientAllocated) and event.basis == IMPORTED
        if is_import or isinstance(event, _BEFORE_ANY_PATIENT):
            return False
        # The role safety knows only the arms that it has asked for. A break is reported afterwards.
        role = event.stamp.actor.role
        if (role in UNBLINDED_ROLES and role != "safety") or getattr(event, "code_break", None):
            return True
        known, patient = self._known[event.stamp.actor.id], _patient(event)
        since = [known[p] for p in (patient, None) if p in known] if patient else known.values()
        return any(number < event.stamp.number for number in since)


def blinded_arms(db: Connection) -> list[str]:
    """Of every blinded trial, for masking the reasons that belong to no trial."""
    protocols = (json.loads(text) for text in db.scalars(select(trials.c.protocol)))
    return sorted({arm for p in protocols if p["blinding"] == "blinded" for arm in p["arms"]})


def _patient(event: Event) -> PatientKey | None:
    return event.key if isinstance(event, PatientEvent) else None


class _Form(NamedTuple):
    """One way of naming an arm. The pattern looks ahead, so that matches may overlap."""

    pattern: re.Pattern[str]
    is_found_inside_words: bool


def mask_arms(text: str, arms: Sequence[str]) -> str:
    """Hides arms' names, so that what is left reads the same for every arm.

    Each name, or word or dose from one, becomes one mask, with any dose written beside it.
    """
    plain, places = _plain(text)
    names = {span for form in _forms(tuple(arms)) for span in _find(form, plain)}
    if not names:
        return text
    pieces, done = [], 0
    for start, end in _joined(plain, names):
        pieces += [text[done : places[start]], MASK]
        done = places[end]
    # `an [arm]` would tell the name's first letter.
    return _ARTICLE.sub(r"\1", "".join([*pieces, text[done:]]))


def _plain(text: str) -> tuple[str, list[int]]:
    """Without accents, ligatures or invisible characters, and where each character came from."""
    kept = [
        (character, place)
        for place, typed in enumerate(text)
        for character in unicodedata.normalize("NFKD", typed)
        if unicodedata.category(character) not in ("Mn", "Cf")
    ]
    return "".join(character for character, _ in kept), [*(at for _, at in kept), len(text)]


@lru_cache(maxsize=256)
def _forms(arms: tuple[str, ...]) -> list[_Form]:
    names = [_plain(arm)[0] for arm in arms]
    fragments = [{*_words(name), *re.findall(_DOSE, name)} for name in names]
    folded = [{fragment.casefold() for fragment in each} for each in fragments]
    # What every arm's name has, such as `care`, tells none from another.
    telling = {f for each in fragments for f in each if not all(f.casefold() in o for o in folded)}
    return [_form(name) for name in {*names, *telling} if _PARTS.search(name)]


def _words(name: str) -> Iterator[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", re.sub(_DOSE, " ", name))
    for word in re.findall(r"[^\W_]+", spaced):
        for each in (word, *re.findall(r"[^\W\d_]{3,}", word)):
            is_word = len(each) > 2 and not each.isdigit() and each.casefold() not in _CONNECTIVES
            if is_word or each.isupper() or (len(each) == 2 and _is_unspaced(each)):
                yield each


def _form(name: str) -> _Form:
    parts = _PARTS.findall(name)
    if len(name) <= 2 and not _is_unspaced(name):
        # Case counts for a name such as `A`, unless it is introduced as an arm.
        short = re.escape(name)
        before = r"(?:(?<=arm)|(?<=arm[\s_-])|(?<=group)|(?<=group[\s_-]))"
        pattern = rf"(?:(?<![^\W_]){short}|(?i:{before}{short}))(?:(?![^\W_])|(?={_DOSE}))"
        if name.isalpha():  # `arms` does not name the arm `S`.
            pattern = rf"(?!(?<=[a-z])[a-z]){pattern}"
        return _Form(re.compile(f"(?=({pattern}))"), is_found_inside_words=True)
    opening, closing = name[: name.index(parts[0])], name.rpartition(parts[-1])[2]
    letters = r"[\W_]{0,3}".join(parts)
    pattern = f"(?:{re.escape(opening)})?{letters}(?:{re.escape(closing)})?"
    is_distinctive = len(parts) == 1 and name.isalpha() and len(name) >= _DISTINCTIVE
    return _Form(re.compile(f"(?=({pattern}s?))", re.I), is_distinctive or _is_unspaced(name))


def _find(form: _Form, text: str) -> Iterator[Span]:
    for match in form.pattern.finditer(text):
        start, end = match.span(1)
        if not form.is_found_inside_words and (_joins(text, start) or _joins(text, end)):
            continue
        while _joins(text, start):
            start -= 1
        while _joins(text, end) or text[end : end + 1].isdigit():
            end += 1
        yield start, end


def _joins(text: str, place: int) -> bool:
    """Whether one word or number runs on across `place`. A capital starts a word: `onPlacebo`."""
    if not 0 < place < len(text):
        return False
    before, after = text[place - 1], text[place]
    if before.isdigit() and after.isdigit():
        return True
    return (before.isupper() and after.isupper()) or (
        before.lower() != before.upper() and after.islower()
    )


def _is_unspaced(name: str) -> bool:
    """Whether it is in a script without case, such as Chinese, where words may not be spaced."""
    return any(c.isalpha() and c.lower() == c.upper() for c in name)


def _joined(text: str, names: set[Span]) -> Iterator[Span]:
    """Runs of names and doses that hold a name. Their number of words would tell arms apart."""
    doses = [match.span() for match in _DOSES.finditer(text)]
    runs: list[Span] = []
    for start, end in sorted([*names, *doses]):
        gap = _BEFORE_A_NAME if (start, end) in names else _BEFORE_A_DOSE
        if runs and (start <= runs[-1][1] or gap.fullmatch(text, runs[-1][1], start)):
            runs[-1] = runs[-1][0], max(end, runs[-1][1])
        else:
            runs.append((start, end))
    return (run for run in runs if any(run[0] <= start < run[1] for start, _ in names))
