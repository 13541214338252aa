"""Kit codes, which must say nothing of the arm."""

import math
import re
import secrets
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from app.events.kits import Kit
from app.protocol.fields import fold

# As for allocation codes, and without E, which a spreadsheet could read as an exponent.
_ALPHABET = "23456789ABCDFGHJKMNPQRSTVWXYZ"
# With the dashes that a phone or a word processor puts in place of a hyphen.
SEPARATORS = " -_./\u2010\u2011\u2012\u2013\u2014\u2212"
_WITHOUT_SEPARATORS = str.maketrans("", "", SEPARATORS)
_BETWEEN_DIGITS = re.compile(f"(?<=[0-9])[{re.escape(SEPARATORS)}]+(?=[0-9])")


def fresh(taken: Collection[str], count: int) -> list[str]:
    """At random, such as K7Q4-M9X. `taken` holds the `fold` of those in use."""
    made: dict[str, None] = {}
    while len(made) < count:
        letters = "".join(secrets.choice(_ALPHABET) for _ in range(6))
        if fold(code := f"K{letters[:3]}-{letters[3:]}") not in taken:
            made[code] = None
    return list(made)


def giveaways(kits: Sequence[Kit]) -> Iterator[str]:
    """Warnings about an uploaded list whose codes, in order, come in runs or cycles of arms."""

    def natural(kit: Kit) -> list[str]:
        return [part.zfill(20) for part in re.split("([0-9]+)", fold(kit.code))]

    arms, n = [kit.arm for kit in sorted(kits, key=natural)], len(kits)
    counts = Counter(arms)
    if len(counts) < 2 or n < 8:
        return
    # The chance that two neighbours share an arm, if the codes were given out at random.
    chance = sum(count * (count - 1) for count in counts.values()) / (n * (n - 1))
    alike = sum(one == other for one, other in pairwise(arms))
    is_in_runs = alike - (n - 1) * chance > 3 * math.sqrt((n - 1) * chance * (1 - chance))
    is_cyclic = any(arms[period:] == arms[:-period] for period in range(2, min(n // 3, 40) + 1))
    if is_in_runs or is_cyclic:
        yield (
            "In order of code, the arms follow a pattern, so a site could tell kits apart by their "
            "labels. Withdraw these kits, and list them again under random codes."
        )


def lookalikes(new: Sequence[Kit], listed_keys: Collection[str]) -> Iterator[str]:
    """A warning of new codes that may be another's, written again: 123 for 00123, or K1 for K-1.

    `listed_keys` holds the `fold` of each code that was listed before.
    """
    seen = {outline(key): key for key in sorted(listed_keys)}
    pairs = []
    for kit in new:
        other = seen.setdefault(outline(fold(kit.code)), kit.code)
        if fold(other) != fold(kit.code):
            pairs.append(f"'{kit.code}' looks like '{other}'")
    if pairs:
        more = f", and there are {len(pairs) - 3:,} more such codes" if len(pairs) > 3 else ""
        yield (
            f"The code {', '.join(pairs[:3])}{more}. A spreadsheet drops leading zeros, so one kit "
            "may be listed twice. Check the labels, and withdraw any code that no kit has."
        )


def outline(key: str) -> str:
    """Without leading zeros, and with a separator only between digits: 1-11 is not 11-1."""
    bare = re.sub(r"(?<![0-9])0+(?=[0-9])", "", key)
    return re.sub(r"(?<![0-9])-|-(?![0-9])", "", re.sub(r"[\W_]+", "-", bare))


def bare(code: str) -> str:
    return fold(code).translate(_WITHOUT_SEPARATORS)


def meant(typed: str, listed: Collection[str]) -> str | None:
    """The code that was typed, perhaps without its separators. None unless just one fits."""
    fits = [code for code in listed if fold(code) == fold(typed)] or [
        code for code in listed if bare(code) == bare(typed) and _gaps(typed) <= _gaps(code)
    ]
    return fits[0] if len(fits) == 1 else None


def _gaps(code: str) -> set[int]:
    """Where digits are kept apart. A gap may be left out but not moved, since 1-11 is not 11-1."""
    key = fold(code)
    return {len(bare(key[: gap.start()])) for gap in _BETWEEN_DIGITS.finditer(key)}
