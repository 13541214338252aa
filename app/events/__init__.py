"""Everything that can happen to a trial, as one class for each type of event, by feature.

A class holds all that is true of its events: their fields, format, what blinded readers see, their
check, their effect on the trial's state, and their wording. Nothing here needs a database.
"""

from enum import StrEnum
from typing import TYPE_CHECKING

# Defining a class registers its type.
from app.events import (
    access,
    connections,
    dispensing,
    emergencies,
    kits,
    lifecycle,
    looks,
    patients,
    recovery,
    screening,
)
from app.events.event import TYPES

_MODULES = (
    lifecycle,
    patients,
    screening,
    kits,
    dispensing,
    looks,
    access,
    emergencies,
    connections,
    recovery,
)
_FEATURES = [each.__name__ for each in _MODULES]
_LISTED = sorted(TYPES, key=lambda name: _FEATURES.index(TYPES[name].__module__))

if TYPE_CHECKING:
    EventType = str
else:
    EventType = StrEnum("EventType", {name.upper(): name for name in _LISTED})
