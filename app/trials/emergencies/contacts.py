"""A trial's emergency contacts, and each site's sheet for an outage."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Self

from fastapi import Depends, Request
from pydantic import BaseModel, Field, model_validator

from app.access.roles import Caller, Role
from app.audit import chain
from app.events.emergencies import CodeBreakFileMade, ContactsNamed, NamedContact
from app.http.parameters import store_of
from app.http.problems import Forbidden, NotFound
from app.http.schemas import example
from app.protocol.eligibility import yes_or_no
from app.protocol.fields import Document, Label, Text, invalid, required
from app.protocol.wording import listed
from app.storage.settings import EMAIL_ADDRESS
from app.trials.kits import stock
from app.trials.lifecycle.schemas import ProtocolOutline
from app.trials.trial import LockedTrial, Trial, reading

MOST_CONTACTS = 10


class Contact(Document):
    name: Label
    role: Label | None = Field(default=None, description="What they do, and when they answer.")
    phone: Label | None = None
    email: Label | None = None

    @model_validator(mode="after")
    def _check_ways(self) -> Self:
        if not self.phone and not self.email:
            raise required("phone", "is required, unless there is an email address")
        if self.phone and len(re.findall(r"\d", self.phone)) < 3:
            raise invalid("phone", "must have a number to call")
        if self.email and not re.fullmatch(EMAIL_ADDRESS, self.email):
            raise invalid("email", "must be one address, such as name@example.org")
        return self

    def in_words(self) -> str:
        who = f"{self.name} ({self.role})" if self.role else self.name
        return ", ".join(filter(None, [who, self.phone, self.email]))


class Contacts(BaseModel):
    contacts: list[Contact] = Field(description="In the order in which to try them.")
    outage_instructions: str | None


class ContactsRequest(Document):
    model_config = example(
        contacts=[{"name": "Safety desk", "role": "At all hours", "phone": "+44 20 7946 0000"}],
        outage_instructions="Do not enrol until the service is back.",
    )

    contacts: list[Contact] = Field(max_length=MOST_CONTACTS, description="Replaces them all.")
    outage_instructions: Text | None = Field(
        default=None, description="For every site's outage sheet, such as whether to enrol."
    )
    reason: Text | None = None


def read(trial: Trial) -> Contacts:
    for latest in chain.find(trial.db, trial.id, ContactsNamed, limit=1, before=2**62):
        return Contacts.model_validate(latest.data())
    return Contacts(contacts=[], outage_instructions=None)


def replace(trial: LockedTrial, caller: Caller, request: ContactsRequest) -> Contacts:
    """It works in a locked trial too, since an emergency can outlast the lock."""
    wanted = Contacts(contacts=request.contacts, outage_instructions=request.outage_instructions)
    if wanted != read(trial):
        named = [
            NamedContact(name=each.name, role=each.role, phone=each.phone, email=each.email)
            for each in wanted.contacts
        ]
        event = ContactsNamed(contacts=named, outage_instructions=wanted.outage_instructions)
        trial.emit(caller, event, request.reason)
    return wanted


def _add_to_refusal(request: Request) -> Iterator[None]:
    try:
        yield
    except (Forbidden, NotFound) as refusal:
        caller: Caller = request.state.caller
        if caller.trial == request.path_params["trial"] or caller.role == Role.ADMIN:
            with reading(store_of(request), request.path_params["trial"]) as trial:
                words = "; ".join(each.in_words() for each in read(trial).contacts)
            if words:
                refusal.detail = f"{refusal.detail} In an emergency, contact {words}."
        raise


# For a route or page that unblinds: whoever is refused in their own trial is told whom to call.
WITH_CONTACTS = Depends(_add_to_refusal)


class OutageSheet(Contacts):
    """It names no patient and no kit, so it stays true as the trial goes on."""

    site: str
    site_name: str
    as_of: datetime
    code_break_holders: list[str] = Field(description="Each for whom a file has been made.")
    to_record: list[str] = Field(description="What to write down of a patient allocated by hand.")
    questions: list[str] = Field(
        description="The eligibility questions, and other limits on who may be enrolled."
    )


def outage_sheet(trial: Trial, site_id: str) -> OutageSheet:
    site, protocol = trial.site(site_id), trial.protocol
    files = chain.find(trial.db, trial.id, CodeBreakFileMade)
    given = ["Kit"] if protocol.kits else [] if trial.is_blinded else ["Arm"]
    asked = [each.name for each in ProtocolOutline.of(protocol).covariates]
    # The shelf may still hold kits of an arm that has closed, or that the site has given up.
    is_hidden = protocol.kits and trial.is_blinded
    offered = protocol.arms if is_hidden else protocol.arms_at(site.id)
    optional = [arm for arm in offered if arm in protocol.optional_arms]
    asked += [f"Can be given {arm}?" for arm in optional if arm not in site.unavailable_arms]
    limits = [f"Do not give {arm}, which is not available here." for arm in site.unavailable_arms]
    if optional and is_hidden:
        limits = [
            f"Any kit may hold {listed(optional, 'or')}. Enrol only a patient who can have "
            "whichever it is, unless the pharmacist says that none of an arm is on the shelf."
        ]
    limits += [
        f"Ask before enrolling with {cap.name}: it may be at its cap." for cap in protocol.caps
    ]
    return OutageSheet(
        **vars(read(trial)),
        site=site.id,
        site_name=site.name or site.id,
        as_of=stock.now(trial),
        code_break_holders=list(dict.fromkeys(each.holder for each in reversed(files))),
        to_record=["Patient id", "Date and time", *asked, *given, "Done by"],
        questions=[
            f"{each.text} Must be {yes_or_no(each.expect)}." for each in protocol.eligibility
        ]
        + limits,
    )
