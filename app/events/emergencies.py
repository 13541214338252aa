"""A trial's emergency contacts, and the files that break the blind while the service is down."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypedDict

from app.events.checks import require
from app.events.event import Event, Shown
from app.protocol.fields import fold

if TYPE_CHECKING:
    from app.events.state import TrialState


class NamedContact(TypedDict):
    name: str
    role: str | None
    phone: str | None
    email: str | None


class ContactsNamed(Event, type="contacts_named", format=3, title="Emergency contacts named"):
    is_allowed_when_locked = True

    contacts: Shown[list[NamedContact]]  # The whole new list
    outage_instructions: Shown[str | None]

    def words(self) -> str:
        return ", ".join(each["name"] for each in self.contacts) or "none"


class CodeBreakFileMade(Event, type="code_break_file_made", format=3, title="Code-break file made"):
    is_allowed_when_locked = shows_arms = True

    file: Shown[str]  # A random name, which the file shows
    holder: Shown[str]
    patients: Shown[int]
    kits: Shown[int]
    sha256: Shown[str]

    def check(self, state: TrialState) -> None:
        require(self.file not in state.code_break_files, "a file of that name had been made before")

    def apply(self, state: TrialState) -> None:
        state.code_break_files.add(self.file)

    def words(self) -> str:
        return f"{self.file}, for {self.holder}"


class CodeBreak(TypedDict):
    """One opening of a file, as it was reported afterwards."""

    file: str
    opened_by: str
    opened_at: str


def check_break(code_break: CodeBreak, state: TrialState) -> None:
    require(code_break["file"] in state.code_break_files, "no such code-break file had been made")


def break_in_words(code_break: CodeBreak) -> str:
    at = code_break["opened_at"]
    return (
        f"opened by {code_break['opened_by']} at {at[:10]} {at[11:16]} UTC, "
        f"with the code-break file {code_break['file']}"
    )


class KitUnblinded(Event, type="kit_unblinded", format=3, title="Kit unblinded"):
    """Of a kit that is on record for no patient. Otherwise it is the patient who is unblinded."""

    is_allowed_when_locked = shows_arms = True

    kit: Shown[str]
    code_break: Shown[CodeBreak]

    def check(self, state: TrialState) -> None:
        check_break(self.code_break, state)
        require(fold(self.kit) in state.kits.by_key, "the kit that it opens had not been listed")

    def words(self) -> str:
        return f"{self.kit}, {break_in_words(self.code_break)}"
