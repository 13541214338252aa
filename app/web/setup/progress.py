"""The list of steps that stands beside each of them."""

from typing import Any, NamedTuple

from app.access import people, safeguards
from app.web.setup.draft import PEOPLE, REVIEW, STEPS, TITLES, Draft


class Entry(NamedTuple):
    name: str
    title: str
    address: str
    state: str  # done, faulty or todo


def context(draft: Draft, current: str) -> dict[str, Any]:
    """What the template `setup/frame` needs."""
    states = {
        name: "todo" if name in draft.unstarted else "faulty" if draft.mistakes[name] else "done"
        for name in STEPS
    }
    is_staffed = draft.trial and people.in_trial(draft.db, draft.trial.id)
    states[PEOPLE] = "faulty" if PEOPLE in draft.setup.typed else "done" if is_staffed else "todo"
    states[REVIEW] = "todo"
    return {
        "steps": [Entry(n, title, draft.address(n), states[n]) for n, title in TITLES.items()],
        "current": current,
        "tab": None if draft.is_frozen else draft.address("arms"),
        "unapplied": draft.unapplied if draft.trial else [],
        "unapproved": len(safeguards.read(draft.db, draft.trial.id).requests) if draft.trial else 0,
        "is_frozen": draft.is_frozen,
        "document": draft.document,
    }
