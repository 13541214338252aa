"""Raises a notice for the holders of some roles, and for the trial's webhooks.

To add one, give it a `NoticeType`, then call `post` in the transaction of the change. Its readers
may be blinded, and it leaves the service: it must hold no arm, covariate or kit, and nothing that
someone typed as a reason.
"""

import re
import secrets
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from pydantic import BaseModel, Field
from sqlalchemy import (
    Boolean,
    Connection,
    Row,
    Text,
    and_,
    any_,
    bindparam,
    case,
    false,
    func,
    insert,
    literal,
    null,
    or_,
    select,
    true,
    union,
)

from app.access import people as accounts
from app.access.people import Membership, Person
from app.access.roles import Caller, Role
from app.http.schemas import Page
from app.integrations.deliveries import EMAIL
from app.protocol.fields import invalid
from app.storage.settings import EMAIL_ADDRESS, Outbound
from app.storage.store import Store
from app.storage.tables import deliveries, memberships, notices, people, webhooks


class NoticeType(StrEnum):
    label: str  # For pages

    def __new__(cls, value: str, label: str = "") -> Self:
        member = str.__new__(cls, value)
        member._value_, member.label = value, label
        return member

    RANDOMIZED = "patient.randomized", "Randomizations, each with its receipt"
    UNBLINDED = "patient.unblinded", "Emergency unblindings"
    VOIDED = "patient.voided", "Voided patients"
    TRANSFERRED = "patient.transferred", "Patients who move to a site"
    TRANSFER_OFFERED = "transfer.offered", "Patients whom a site is asked to take"
    TRANSFER_ANSWERED = "transfer.answered", "Transfers that are accepted, declined or cancelled"
    SITE_STATUS = "site.status", "A site that is opened, paused, resumed or closed"
    TRIAL_STATUS = "trial.status", "A trial that is paused, resumed, closed, locked or released"
    ARMS = "trial.arms", "Arms that are closed or opened"
    STOCK_LOW = "stock.low", "Low stock of kits"
    KITS_SENT = "kits.sent", "Kits on their way"
    SHIPMENT_ENDED = "kits.not_coming", "Shipments that are cancelled or lost"
    KITS_MISSING = "kits.missing", "Shipments that arrive in part"
    KITS_TO_SEND_BACK = "kits.to_send_back", "Kits that a site is to send away"
    KITS_QUARANTINED = "kits.quarantined", "Kits that a site puts in quarantine, or releases"
    KITS_EXPIRING = "kits.expiring", "Unused kits that will soon be too old to give"
    RESUPPLY = "kits.resupply", "Shipments that are proposed"
    WITHDRAWN_KIT_GIVEN = "kits.withdrawn_given", "Unfit kits that were given by hand"
    OTHER_KIT_GIVEN = "kits.other_given", "Kits that were handed over without being named"
    DOSING = "trial.dosing", "Stops on dosing"
    SITE_FILLING = "site.filling", "A site nearing its capacity"
    CAP_REACHED = "trial.cap", "A cap that is reached"
    TRIAL_FILLING = "trial.filling", "A trial nearing its capacity"
    ADMIN_UNBLINDED = "access.admin_unblinded", "Admins and managers who gain a way to see arms"
    UNBLINDED_TOKEN = "access.unblinded_token", "Tokens that see arms"
    UNBLINDED_ROLE = "access.unblinded_role", "Other people who get a role that sees arms"
    APPROVAL = "access.approval", "Requests for a second admin's approval"
    SAFEGUARDS = "access.safeguards", "Changes to who may unblind or approve"
    CODE_BREAK = "access.code_break", "Code-break files, and kits that were opened with one"
    REDCAP_DIFFERENCES = "redcap.differences", "REDCap records that need attention"
    REDCAP_FAILING = "redcap.failing", "A link to REDCap that is failing"
    INVITED = "account.invited", "An invitation"
    PASSWORD_RESET = "account.password_reset", "A password reset"


LABELS = {kind: kind.label for kind in NoticeType}
# What a person can choose to get by email.
TOPICS = {kind: label for kind, label in LABELS.items() if not kind.startswith("account.")}
# Nobody can turn these off.
ALWAYS_SENT = (
    NoticeType.ADMIN_UNBLINDED,
    NoticeType.UNBLINDED_TOKEN,
    NoticeType.SAFEGUARDS,
    NoticeType.CODE_BREAK,
    NoticeType.DOSING,
)
# Programs issue tokens as a matter of course, so neither a webhook nor the API's list gets this.
FOR_PEOPLE_ONLY = NoticeType.UNBLINDED_TOKEN.value


@dataclass(frozen=True)
class Notice:
    """A role that is held at a site gets it only at `site`, if that is given.

    Whatever is for the admins is for the trial's managers too.
    """

    type: NoticeType
    roles: Collection[Role]
    trial: str | None
    subject: str
    text: str
    site: str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)

    def parameters(self, outbound: Outbound) -> dict[str, Any]:
        """For a statement that includes `POST`."""
        managers = [Role.MANAGER] if Role.ADMIN in self.roles else []
        row = {
            "id": f"msg_{secrets.token_hex(16)}",
            "trial_id": self.trial,
            "site_id": self.site,
            "roles": [str(role) for role in (*self.roles, *managers)],
            "type": self.type,
            "subject": self.subject,
            "text": self.text,
            "data": {"trial": self.trial, "site": self.site, **self.data},
        }
        given = {f"notice_{name}": value for name, value in row.items()}
        # A webhook is an admin's, and what only a supplier is told may depend on arms.
        is_private = self.type == FOR_PEOPLE_ONLY or list(self.roles) == [Role.SUPPLIER]
        return {**given, "has_mail": outbound.smtp_url is not None, "for_webhooks": not is_private}


_GIVEN = {
    c.name: bindparam(f"notice_{c.name}", type_=c.type)
    for c in notices.c
    if c.name not in ("number", "at")
}
_NEW = insert(notices).values(**_GIVEN, at=func.clock_timestamp()).returning(notices.c.number)
_NOTICE = _NEW.cte("notice")
# A user name that is an email address serves until its owner gives another.
LOGIN_AS_ADDRESS = case((people.c.login.regexp_match(EMAIL_ADDRESS), people.c.login))
ADDRESS = func.coalesce(people.c.email, LOGIN_AS_ADDRESS)
_HELD = memberships.c
_IS_ADMIN = _HELD.role == Role.ADMIN.value
_IS_MANAGING = _IS_ADMIN | (_HELD.role == Role.MANAGER.value)
_RECIPIENTS = union(
    select(webhooks.c.id.label("destination"), null().cast(Text).label("address")).where(
        webhooks.c.trial_id == _GIVEN["trial_id"], bindparam("for_webhooks", type_=Boolean)
    ),
    select(literal(EMAIL), ADDRESS)
    .join_from(people, memberships)
    .where(
        bindparam("has_mail", type_=Boolean),
        ADDRESS.is_not(None),
        ~people.c.is_disabled,
        _HELD.role == any_(_GIVEN["roles"]),
        _IS_ADMIN | (_HELD.trial_id == _GIVEN["trial_id"]),
        func.coalesce(_HELD.site_id == _GIVEN["site_id"], true()),
        (func.array_position(people.c.muted, _GIVEN["type"]).is_(None))
        | (_IS_MANAGING & (_GIVEN["type"] == NoticeType.UNBLINDED.value)),
    ),
).subquery()
# One statement, which an enrolment makes part of its own.
POST = insert(deliveries).from_select(
    ["notice", "destination", "address"],
    select(_NOTICE.c.number, *_RECIPIENTS.c).join_from(_NOTICE, _RECIPIENTS, true()),
)
_POST_ALONE = select(func.count()).select_from(POST.returning(deliveries.c.id).cte("delivery"))


def post(db: Connection, outbound: Outbound, notice: Notice) -> None:
    db.execute(_POST_ALONE, notice.parameters(outbound))


def mail_link(
    store: Store, db: Connection, person_id: str, link: str, *, is_reset: bool
) -> str | None:
    """Email someone their one-time link. Gives the address, or None if it cannot be sent."""
    address: str | None = db.scalar(select(ADDRESS).where(people.c.id == person_id))
    if address is None or store.outbound.smtp_url is None:
        return None
    login = db.scalar(select(people.c.login).where(people.c.id == person_id))
    kind, subject, why = (
        (
            NoticeType.PASSWORD_RESET,
            "Set a new password for Equipoise",
            "An admin of Equipoise, the randomization service, has reset your password.",
        )
        if is_reset
        else (
            NoticeType.INVITED,
            "Your invitation to Equipoise",
            "You have been given an account on Equipoise, the randomization service.",
        )
    )
    text = (
        f"{why} Your user name is {login}.\n"
        "Set your password with this link. It works once, and lasts three days."
    )
    queue_link(store, db, Notice(kind, (), None, subject, text), address, link)
    return address


def queue_link(store: Store, db: Connection, notice: Notice, address: str, link: str) -> None:
    """The link stays encrypted until it is sent."""
    given = notice.parameters(store.outbound)
    number = db.execute(select(_NOTICE.c.number), given).scalar_one()
    sealed = store.vault.seal(link.encode(), given["notice_id"])
    row = {"notice": number, "destination": EMAIL, "address": address, "sealed_link": sealed}
    db.execute(insert(deliveries).values(row))


# The notices that a reader may see, and which of them a person gets by email.


class NoticeView(BaseModel):
    id: str = Field(description="The same as the header `webhook-id`.")
    type: str = Field(examples=["patient.randomized"])
    at: datetime
    subject: str
    text: str
    data: dict[str, Any]


def listed(
    db: Connection,
    held: Iterable[Membership | Caller],
    skip: int,
    limit: int,
    *,
    trial: str | None = None,
    kind: str | None = None,
    newest_first: bool = False,
) -> Page[NoticeView]:
    """Paged by the reader's own count: the notices' numbers would tell of others' activity."""
    column = notices.c
    theirs = [
        and_(
            func.array_position(column.roles, literal(each.role.value)).is_not(None),
            *([column.trial_id == each.trial] if each.trial else []),
            *([column.site_id.is_(None) | (column.site_id == each.site)] if each.site else []),
            *([column.type != FOR_PEOPLE_ONLY] if isinstance(each, Caller) else []),
        )
        for each in held
    ]
    query = select(*(column[name] for name in NoticeView.model_fields)).where(or_(false(), *theirs))
    if trial:
        query = query.where(column.trial_id == trial)
    if kind:
        query = query.where(column.type == kind)
    order = column.number.desc() if newest_first else column.number.asc()
    rows = db.execute(query.order_by(order).offset(skip).limit(limit + 1)).all()
    return Page[NoticeView].of(
        rows, limit, lambda _: skip + limit, lambda row: NoticeView(**row._asdict())
    )


def choices(db: Connection, person: Person) -> Row[str | None, list[str]]:
    """Their address, and the topics that they have turned off."""
    return db.execute(select(ADDRESS, people.c.muted).where(people.c.id == person.id)).one()


def choose(db: Connection, person: Person, address: str, wanted: Collection[str]) -> None:
    """A blank address means the user name, if that is an address."""
    if address and (len(address) > 254 or not re.fullmatch(EMAIL_ADDRESS, address)):
        raise invalid("email", "must be one address, such as name@example.org")
    muted = [topic.value for topic in TOPICS if topic not in (*wanted, *ALWAYS_SENT)]
    accounts.record(db, person.actor, person, "notices chosen")
    accounts.save(db, person, email=address or None, muted=muted)
