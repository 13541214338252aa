"""Reads receipts that a person typed, and tells a slip of the hand from a missing event.

A receipt that is not in the record is the evidence of a rewritten one, so it must not be waved
away. But nobody can make a hash that shares most of its digits with another, so a receipt that is
nearly one of the record's was mistyped.
"""

import re
from collections.abc import Collection, Iterator
from difflib import SequenceMatcher

from sqlalchemy import func, or_, select

from app.formats.numbers import plural
from app.protocol.fields import Mistake, invalid, refuse, shorten
from app.storage.store import Store
from app.storage.tables import events
from app.trials.trial import Trial, reading

LENGTH, MOST_RECEIPTS = 64, 1_000
_MOST_SLIPS = 7
_PIECE = 8


def read(store: Store, trial_id: str, text: str) -> tuple[list[str], list[str]]:
    """Those in the record, and those neither in it nor near any that is.

    Raises InvalidInput, naming the line of each that was copied wrongly.
    """
    typed = list(_typed(text))
    if len(typed) > MOST_RECEIPTS:
        raise invalid("receipts", f"may be at most {MOST_RECEIPTS:,} at a time")
    refuse(Mistake("receipts", f"line {n} {why}") for n, each in typed if (why := _misshapen(each)))
    receipts = list(dict.fromkeys(receipt for _, receipt in typed))
    with reading(store, trial_id) as trial:
        alike = _sharing_a_piece(trial, receipts) if receipts else set()
    unknown = [(line, receipt) for line, receipt in typed if receipt not in alike]
    refuse(
        Mistake("receipts", f"line {line} looks mistyped: {why}. Check it against the slip")
        for line, receipt in unknown
        if (why := _slip(receipt, alike))
    )
    return [r for r in receipts if r in alike], [r for r in receipts if r not in alike]


def _typed(text: str) -> Iterator[tuple[int, str]]:
    """Spaces within a receipt do not count, and a line may hold several whole ones."""
    for number, line in enumerate(text.lower().splitlines(), 1):
        words = line.split()
        is_whole = all(len(word) == LENGTH for word in words)
        yield from ((number, word) for word in (words if is_whole else ["".join(words)]))


def _misshapen(receipt: str) -> str | None:
    if stray := re.search("[^0-9a-f]", receipt):
        return f"has '{shorten(stray[0])}', but a receipt has only digits and the letters a to f"
    if len(receipt) != LENGTH:
        return f"has {plural(len(receipt), 'character')}, but a receipt has {LENGTH}"
    return None


def _sharing_a_piece(trial: Trial, receipts: Collection[str]) -> set[str]:
    """Seven wrong characters leave one of a receipt's eight pieces as it was."""
    shares = (
        func.substr(events.c.hash, start + 1, _PIECE).in_(
            {receipt[start : start + _PIECE] for receipt in receipts}
        )
        for start in range(0, LENGTH, _PIECE)
    )
    query = select(events.c.hash).where(events.c.chain == trial.id, or_(*shares))
    return set(trial.db.scalars(query))


def _slip(receipt: str, hashes: Collection[str]) -> str | None:
    pieces = [slice(start, start + _PIECE) for start in range(0, LENGTH, _PIECE)]
    for each in (each for each in hashes if any(each[p] == receipt[p] for p in pieces)):
        wrong = [i for i in range(LENGTH) if each[i] != receipt[i]]
        # A character left out and another added shift all that lie between them.
        kept = sum(
            block.size for block in SequenceMatcher(None, each, receipt).get_matching_blocks()
        )
        if min(len(wrong), LENGTH - kept) <= _MOST_SLIPS:
            where = f"{'at' if len(wrong) == 1 else 'from'} character {wrong[0] + 1}"
            return f"the record has nearly the same receipt, which differs {where}"
    return None
