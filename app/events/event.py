"""What all events share, and how one is written and read. See docs/reference/formats.md."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import lru_cache
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    NamedTuple,
    Self,
    TypeVar,
    dataclass_transform,
    get_type_hints,
)

from pydantic_core import from_json

from app.protocol.stages import Engine

if TYPE_CHECKING:
    from app.events.state import TrialState

FORMATS = (1, 2, 3)
# As events name them.
ENGINES: dict[str, Engine] = {"1": 1, "2": 2, "3": 3}
_FIRST_FORMAT = {"1": 1, "2": 2, "3": 3}  # By engine
# The `previous` of a chain's first event.
NO_HASH = "0" * 64
# The id of the actor who runs a command on the server.
OPERATOR = "command-line"

# The class of each type of event.
TYPES: dict[str, type["Event"]] = {}

AnyEvent = TypeVar("AnyEvent", bound="Event")
_T = TypeVar("_T")
_SHOWN = "shown to blinded readers"
# Marks a field that blinded readers may see. Any other field is hidden from them.
Shown = Annotated[_T, _SHOWN]


def from_format(format: int, default: object) -> Any:
    """An optional field that an earlier format's verifiers would misjudge."""
    return field(default=default, metadata={"format": format})


@dataclass(frozen=True)
class Actor:
    """Who did something: a token's or a person's id, or "command-line", with its name and role."""

    id: str
    name: str
    role: str


_shared_actor = lru_cache(maxsize=1024)(Actor)


class Stamp(NamedTuple):
    """Where an event stands in its chain, and who wrote it, when and why."""

    chain: str
    number: int
    hash: str
    at: str
    actor: Actor
    reason: str | None
    engine: str
    release: str

    @property
    def time(self) -> datetime:
        return datetime.fromisoformat(self.at)


@dataclass_transform(kw_only_default=True, eq_default=False)
class Event:
    """A subclass's fields are its events' `data`, in the order in which they are written.

    A field with a default is written only if it has another value. A subclass with no `type` only
    holds what several types share.
    """

    type: ClassVar[str]
    format: ClassVar[int]  # The format that introduced the type
    title: ClassVar[str]
    # A locked trial's data cannot change, but can be read, and emergencies and recalls go on.
    is_allowed_when_locked: ClassVar[bool] = False
    shows_arms: ClassVar[bool] = False  # To its actor, whose later reasons are then withheld
    is_for_trials: ClassVar[bool] = True  # Otherwise it is only ever in the service's own chain.

    stamp: Stamp  # Set when the event is appended to a chain, or read from one

    _defaults: ClassVar[dict[str, object]]  # For every field; MISSING if it is required
    _hidden: ClassVar[list[str]]
    _later_formats: ClassVar[dict[str, int]]

    def __init_subclass__(cls, type: str = "", format: int = 0, title: str = "") -> None:
        declared = fields(dataclass(cls, kw_only=True, eq=False))  # type: ignore[arg-type]
        hints = get_type_hints(cls, include_extras=True)
        cls._defaults = {each.name: each.default for each in declared}
        cls._hidden = [
            name for name in cls._defaults if _SHOWN not in getattr(hints[name], "__metadata__", ())
        ]
        cls._later_formats = {f.name: f.metadata["format"] for f in declared if f.metadata}
        if type:
            if type in TYPES or format not in FORMATS or not title:
                raise TypeError(f"{cls.__name__} needs a type of its own, a format and a title")
            cls.type, cls.format, cls.title = type, format, title
            TYPES[type] = cls

    def check(self, state: "TrialState") -> None:
        """Raise VerificationError unless the service could have written this after that state."""

    def apply(self, state: "TrialState") -> None:
        """Change the state as the event says, without doubting it."""

    def words(self) -> str:
        """What follows the title. Blinded people read it, so every hidden field is None here."""
        return ""

    def heading(self) -> str:
        return self.title

    def data(self) -> dict[str, Any]:
        values = ((name, getattr(self, name)) for name in self._defaults)
        return {name: value for name, value in values if value != self._defaults[name]}

    def blinded_data(self) -> dict[str, Any]:
        return {name: value for name, value in self.data().items() if name not in self._hidden}

    def earliest_format(self, engine: str) -> int:
        """The earliest format whose verifiers would judge the event rightly."""
        later = self._later_formats.items()
        used = (format for name, format in later if getattr(self, name) != self._defaults[name])
        return max(self.format, _FIRST_FORMAT[engine], *used)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """A later release may add a field that changes no verdict, so unknown ones are skipped."""
        if data.keys() <= cls._defaults.keys():
            return cls(**data)
        return cls(**{name: value for name, value in data.items() if name in cls._defaults})

    @classmethod
    def in_words(cls, blinded_data: Mapping[str, Any], heading: str = "") -> str:
        """The title and the words, made from nothing but what a blinded reader may see."""
        event = cls.from_data({**dict.fromkeys(cls._hidden), **blinded_data})
        return ": ".join(filter(None, [heading or event.heading(), event.words()]))

    @classmethod
    def types(cls) -> list[str]:
        """The class's own type, or those of its subclasses."""
        return [name for name, each in TYPES.items() if issubclass(each, cls)]


def read_event(content: Mapping[str, Any], event_hash: str) -> Event:
    """From a parsed body."""
    event, actor = TYPES[content["type"]].from_data(content["data"]), content["actor"]
    event.stamp = Stamp(
        content["chain"],
        content["number"],
        event_hash,
        content["at"],
        _shared_actor(actor["id"], actor["name"], actor["role"]),
        content["reason"],
        content["engine"],
        content["release"],
    )
    return event


class StoredEvent(NamedTuple):
    """An event as written. `body` is one line of ASCII JSON, and `hash` its SHA-256."""

    number: int
    hash: str
    body: str

    @property
    def content(self) -> dict[str, Any]:
        return parse(self.body)

    @property
    def event(self) -> Event:
        return read_event(parse(self.body), self.hash)

    def read_as(self, kind: type[AnyEvent]) -> AnyEvent:
        """For a row that was selected by its type."""
        event = self.event
        assert isinstance(event, kind)
        return event


def parse(body: str) -> dict[str, Any]:
    """As `json.loads`, but events share their keys and short texts, which halves their memory."""
    try:
        content: dict[str, Any] = from_json(body)
    except (TypeError, ValueError):  # It refuses a little that is allowed, such as lone surrogates.
        content = json.loads(body)
    return content


def serialize(content: Mapping[str, Any]) -> str:
    return json.dumps(content, separators=(",", ":"), allow_nan=False)


def digest(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()


def timestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
