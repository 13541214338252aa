"""What a sheet says about its cells, apart from their values."""

from dataclasses import dataclass, field

from app.formats.converters.grid import Place, Raw


@dataclass
class Marks:
    hidden: set[int] = field(default_factory=set)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    struck: set[Place] = field(default_factory=set)
    # Errors and uncalculated formulas, which calamine gives as empty or as zero.
    faults: dict[Place, Raw] = field(default_factory=dict)
    formats: dict[Place, str] = field(default_factory=dict)
    shown: dict[Place, str | None] = field(default_factory=dict)
