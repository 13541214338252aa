"""A protocol in the making: where it started, and the steps that have been typed over that.

Every step that is sent is kept, right or wrong. As soon as the steps together make a valid protocol
they become the trial's draft, through the same services as the API's.
"""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from app.access import people, safeguards
from app.access.roles import Caller, Role
from app.protocol.fields import InvalidInput, Mistake, parse
from app.protocol.messages import on_page
from app.protocol.protocol import Protocol
from app.protocol.stages import LATEST_ENGINE
from app.protocol.status import Status
from app.storage.store import Store
from app.storage.tables import trials
from app.trials.errors import TrialExists
from app.trials.kits import repository as kits
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle import setups
from app.trials.lifecycle.examples import PROTOCOLS
from app.trials.lifecycle.setups import Setup
from app.trials.trial import LockedTrial, Trial, changing, load, lock, reading, stored
from app.web.protocol_form import Doc, Form
from app.web.setup import sites, steps
from app.web.setup.steps import Arms, Eligibility, Factors, Method, Outcome, Step, new_id

# Where a new trial starts: a kind of trial, or a whole example.


class Kind(NamedTuple):
    title: str
    summary: str
    document: Doc


_USUAL: Doc = {
    "covariates": [{"name": "site", "type": "categorical"}],
    "history": "pooled",
    "blinding": "open",
    "rule": {"coin": {"type": "atkinson"}, "target": {"type": "fixed"}},
    "sites": [],
}
KINDS = {
    "blinded": Kind(
        "Double-blind drug trial",
        "Nobody at a site knows the arm. Each patient is given a numbered kit.",
        {**_USUAL, "arms": ["", "Placebo"], "control": "Placebo"}
        | {"blinding": "blinded", "kits": True},
    ),
    "open": Kind(
        "Open-label trial",
        "The site is told the arm, as in trials of surgery, devices or care.",
        {**_USUAL, "arms": ["", "Usual care"], "control": "Usual care"},
    ),
    "pharmacy": Kind(
        "Blinded, made up by the pharmacy",
        "The site gets a code, and only its pharmacist can turn the code into an arm.",
        {**_USUAL, "arms": ["", "Placebo"], "control": "Placebo", "blinding": "blinded"},
    ),
    "adaptive": Kind(
        "Response-adaptive trial",
        "As outcomes come in, more patients get the arm that is doing better.",
        {**_USUAL, "arms": ["", "Control"], "control": "Control"}
        | {"rule": {"coin": {"type": "atkinson"}, "target": {"type": "ranked"}}},
    ),
}


def starting_document(start: str) -> Doc:
    if start in PROTOCOLS:
        return stored(Protocol.model_validate(PROTOCOLS[start]["value"]))
    return deepcopy(KINDS[start].document)


# The steps, and the draft that they make.


STEPS: dict[str, Step] = {
    step.name: step
    for step in (Arms(), Factors(), Method(), Outcome(), Eligibility(), sites.Sites())
}
PEOPLE, REVIEW = "people", "review"
TITLES = {name: step.title for name, step in STEPS.items()} | {PEOPLE: "People", REVIEW: "Review"}


class Draft:
    """It can be used only inside the transaction that opened it."""

    def __init__(self, db: Connection, setup: Setup, trial: Trial | None = None) -> None:
        self.db, self.setup, self.trial = db, setup, trial
        self._compose()

    @property
    def is_frozen(self) -> bool:
        return self.trial is not None and self.trial.status != Status.DRAFT

    @property
    def unapplied(self) -> list[str]:
        """The steps that are saved, and not in the trial's draft."""
        return [name for name in STEPS if name in self.setup.typed and not self.is_frozen]

    @property
    def unstarted(self) -> list[str]:
        if self.trial and not self.is_placeholder:
            return []
        needed = list(STEPS) if self.setup.start in KINDS else ["arms"]
        return [name for name in needed if name not in self.setup.typed]

    def address(self, step: str) -> str:
        if self.trial is None:
            return f"/new-trial/{self.setup.id}" + (f"/{step}" if step in STEPS else "")
        return f"/trials/{self.trial.id}/" + ("activate" if step == REVIEW else f"setup/{step}")

    def form(self, step: str) -> dict[str, str]:
        if step in self.unapplied:
            return dict(self.setup.typed[step])
        is_first = step in self.unstarted
        return (STEPS[step].first_form if is_first else STEPS[step].form)(self.document)

    def fingerprint(self, step: str) -> str:
        """It changes when the step does, so that one admin's page cannot undo another's unseen."""
        return hashlib.sha256(json.dumps(self.form(step)).encode()).hexdigest()[:16]

    def save(self, store: Store, caller: Caller, step: str, form: Form) -> None:
        typed = self.setup.typed[step] = STEPS[step].tidy(form)
        if step == "arms" and self.trial:
            typed["id"] = self.trial.id
        elif step == "arms" and not typed.get("id", "").strip() and typed.get("title", "").strip():
            typed["id"] = new_id(typed["title"], self._trial_ids(), "trial")
        self._compose()
        if self._valid and not self.unstarted and not any(self.mistakes.values()):
            try:
                with self.db.begin_nested():
                    self._commit(store, caller, self._valid)
            except (InvalidInput, TrialExists) as error:
                self.mistakes[step] += [m if m.field == "id" else _whole(m) for m in error.mistakes]
        setups.save(self.db, caller, self.setup)

    def _commit(self, store: Store, caller: Caller, protocol: Protocol) -> None:
        if self.trial is None:
            lifecycle.add_draft(store, self.db, caller, protocol)
        elif protocol != self.trial.protocol:
            typed = self.setup.typed.get("sites")
            renames = sites.renames(typed, stored(self.trial.protocol)) if typed else {}
            lifecycle.edit_draft(lock(store, self.db, protocol.id), caller, protocol, renames)
        self.setup.trial_id, self.trial = protocol.id, load(self.db, protocol.id)
        self.setup.typed = {n: form for n, form in self.setup.typed.items() if n not in STEPS}
        self._compose()

    def _compose(self) -> None:
        start = self.setup.start or ""
        self.is_placeholder = self.trial is not None and setups.is_placeholder(self.trial)
        self.document = stored(self.trial.protocol) if self.trial else starting_document(start)
        if self.is_placeholder:
            self.document = starting_document(start) | {
                n: self.document[n] for n in ("id", "title")
            }
        forms = {name: self.setup.typed[name] for name in self.unapplied}
        self._valid, self.mistakes = compose(self.document, forms, self.unstarted, self.trial)
        if self.trial is None and self.document.get("id") in self._trial_ids():
            self.mistakes["arms"].append(Mistake("id", "is taken by another trial"))

    def _trial_ids(self) -> set[str]:
        return set(self.db.scalars(select(trials.c.id)))


def add_placeholder(
    store: Store, db: Connection, caller: Caller, title: str, kind: str
) -> LockedTrial:
    """A draft with only a title and a kind, so that it can be given a manager to set it up."""
    document = starting_document(kind) | {
        "id": new_id(title, set(db.scalars(select(trials.c.id))), "trial"),
        "title": title,
        "arms": ["First arm", "Second arm"],
        "control": None,
        "rule": _USUAL["rule"],
        "covariates": [],
        "sites": [{"id": "first-site"}],
    }
    trial = lifecycle.add_draft(store, db, caller, parse(Protocol, document))
    setups.mark_as_placeholder(trial, caller, kind)
    return trial


def compose(
    document: Doc,
    forms: Mapping[str, Form],
    unstarted: Collection[str] = (),
    trial: Trial | None = None,
) -> tuple[Protocol | None, dict[str, list[Mistake]]]:
    """Put each step's form into the document. Gives its protocol, and each step's mistakes.

    While any step has a mistake, or is unstarted, that protocol may hold stand-ins.
    """
    mistakes: dict[str, list[Mistake]] = {name: [] for name in STEPS}
    for name, form in forms.items():
        mistakes[name] += STEPS[name].apply(form, document)
    mistakes["factors"] += steps.factors_like_the_site(document)
    whole = {"id": "untitled", **deepcopy(document)}
    for name in unstarted:
        STEPS[name].stand_in(whole)
    protocol, refused = None, list[Mistake]()
    try:
        protocol = parse(Protocol, whole)
    except InvalidInput as error:
        refused += error.mistakes
    if trial and protocol:  # Whether a site's kits are left behind depends on renames.
        refused += [m for m in kits.left_behind(trial, protocol) if m.field != "sites"]
    for mistake in refused:
        step = _owner(mistake)
        placed = step.place(mistake, document)
        if all(placed.field != known.field for known in mistakes[step.name]):
            mistakes[step.name].append(placed)
    return protocol, {name: list(dict.fromkeys(found)) for name, found in mistakes.items()}


@contextmanager
def opened(store: Store, trial_id: str | None, setup_id: str, *, lock: bool) -> Iterator[Draft]:
    """A trial's or else, by its id, one that may have no trial yet."""
    if trial_id:
        with changing(store, trial_id) if lock else reading(store, trial_id) as trial:
            yield Draft(trial.db, setups.of_trial(trial.db, trial_id), trial)
        return
    with store.transaction() if lock else store.snapshot() as db:
        setup = setups.get(db, setup_id, lock=lock)
        yield Draft(db, setup, load(db, setup.trial_id) if setup.trial_id else None)


def _owner(mistake: Mistake) -> Step:
    name = mistake.field
    if name == "rule.target" and mistake.code == "needs_response":
        return STEPS["outcome"]
    return next((step for step in STEPS.values() if name.startswith(step.parts)), STEPS["arms"])


def _whole(mistake: Mistake) -> Mistake:
    subject = "A new id" if mistake.field == "rename" else f"The {mistake.field}"
    return Mistake("", f"{subject} {on_page(mistake.message)}.")


def step_context(document: Doc, form: Form) -> dict[str, Any]:
    """What the template `setup/steps` needs."""
    return {
        "document": document,
        "recommended": steps.recommended(document),
        "unbanded": steps.unbanded(document, form),
        "levels_to_cap": steps.levels_to_cap(document),
        "time_zones": sites.time_zones(),
        "latest_engine": str(LATEST_ENGINE),
    }


class ListedStep(NamedTuple):
    name: str
    title: str
    address: str
    state: str  # done, faulty or todo


def step_list(draft: Draft, current: str) -> dict[str, Any]:
    """What the template `setup/frame` needs."""
    states = {
        name: "todo" if name in draft.unstarted else "faulty" if draft.mistakes[name] else "done"
        for name in STEPS
    }
    holders = people.in_trial(draft.db, draft.trial.id) if draft.trial else []
    is_staffed = any(held.role != Role.MANAGER for each in holders for held in each.roles)
    states[PEOPLE] = "faulty" if PEOPLE in draft.setup.typed else "done" if is_staffed else "todo"
    states[REVIEW] = "todo"
    return {
        "steps": [ListedStep(n, title, draft.address(n), states[n]) for n, title in TITLES.items()],
        "current": current,
        "tab": None if draft.is_frozen else draft.address("arms"),
        "unapplied": draft.unapplied if draft.trial else [],
        "unapproved": len(safeguards.read(draft.db, draft.trial.id).requests) if draft.trial else 0,
        "is_frozen": draft.is_frozen,
        "document": draft.document,
    }
