"""Gives many people their roles at once: all of them, or none."""

import re
from collections.abc import Mapping

from app.access import people
from app.access.people import Person
from app.access.roles import Caller, Role
from app.http.problems import Conflict
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, parse, refuse, shorten
from app.protocol.protocol import Protocol
from app.protocol.wording import listed
from app.trials.grants import safeguards
from app.trials.grants import service as grants
from app.trials.grants.schemas import PersonGrant
from app.trials.trial import Trial
from app.web.page import Invitation, WebPage
from app.web.protocol_form import Form, Row, rows, with_rows
from app.web.setup import pasted
from app.web.setup.pasted import PastedTable, comparable

MOST_ROWS = 500  # The trial is locked while they are added.
_FIELDS = ("name", "login", "role", "site")
_HEADINGS = pasted.Headings(
    {
        "full name": "(full|display|staff|contact|persons?)name|person|staff(member)?",
        "name": pasted.NAME,
        "first": "(first|given|fore)names?|first|vorname|prénom",
        "last": "(last|family|sur)name|last|nachname",
        "login": "username|login",
        "email": "(work|contact)?e?mail(address|adresse)?",
        "role": "(trial|study|site)?role|rolle|rôle|roleinthe(trial|study)",
        "job": "job(title|role)?|position|function|designation",
        "site id": pasted.SITE_ID,
        "site": f"{pasted.SITE}|{pasted.SITE_NAME}",
        "hospital": pasted.HOSPITAL,
    },
    sheet="people|staff|team|user|contact|person",
    example="Name, Email, Role, Site",
    most_rows=MOST_ROWS,
)
# Job titles. Those of a role that sees arms must name it, and leave no doubt that it is meant.
_ROLES = {
    Role.SITE: r"site( staff)?|(co |sub )?pi|sub i|crc|((senior|lead|local|site|study|trials?"
    r"|clinical|research|principal|principle|associate|co|sub) ?)*"
    r"(nurse|midwife|investigator|doctor|physician|clinician|co ?ordinator|practitioner|fellow|pi)",
    Role.PHARMACIST: r"pharmacy|((senior|lead|site|study|trials?|clinical|research|hospital"
    r"|unblinded) )*pharmacist",
    Role.MONITOR: r"((senior|lead|study|trials?|clinical) )*monitor"
    r"|(senior |lead )?(cra|clinical research associate)",
    Role.STATISTICIAN: r"((trial|unblinded) )*statistician",
    Role.SUPPLIER: r"((kit|drug) )?supplier",
    Role.MANAGER: r"((senior|clinical) )*(trials? |study )?manager",
    Role.SAFETY: r"safety( (physician|doctor|officer|desk))?",
    Role.COMMITTEE: r"(((data )?monitoring )?committee|i?ds?m[bc])( member| chair)?",
}
# In a table, this stands for a site's staff who are also named as its investigators.
INVESTIGATOR = "investigator"
_INVESTIGATORS = r"\b(sub|co)?(investigator|pi)\b|^sub i$"
_WHOLE_TRIAL = r"all( sites| centres| centers)?|(whole|entire) (trial|study)|(trial|study) wide"
_ADDRESS = r"[^\s<>()\[\]\",;:@]{1,64}@[^\s<>()\[\]\",;:@]{1,255}"
_MAILBOX = re.compile(rf"[<(\[]? ?(?:mailto:)?({_ADDRESS}) ?[>)\]]?")


def with_tables(
    form: Form, files: Mapping[str, bytes], protocol: Protocol, notes: list[str]
) -> dict[str, str]:
    """The form with each table's people among its rows, where any mistake can be mended.

    What the user should check is added to `notes`.
    """
    found = list(map(_with_address, rows(form, "people", ignoring=["role", "site"])))
    ids = {fold(site.id): site.id for site in protocol.sites}
    named: dict[str, list[str]] = {}
    for each in protocol.sites:
        named.setdefault(comparable(each.name or each.id), []).append(each.id)

    def take(table: PastedTable) -> None:
        for row in _read_list(table) if table.is_list else _read_table(table):
            site = row.get("site", "")
            if fold(site) in ids:
                site = ids[fold(site)]
            elif len(same := named.get(comparable(site), [])) == 1:
                site = same[0]
            elif re.fullmatch(_WHOLE_TRIAL, comparable(site)):
                site = ""
            found.append(row | {"role": _role(table, row.get("role", "")), "site": site})
        if len(found) > MOST_ROWS:
            raise invalid("", f"may have {MOST_ROWS} people at most; add them in parts")

    notes += pasted.read(form, files, _HEADINGS, take)
    return with_rows({}, "people", found)


def add(page: WebPage, caller: Caller, wanted: list[Row]) -> list[Invitation]:
    """A role that is held already is passed over, so a table can be sent again."""
    invited: dict[str, tuple[Person, str]] = {}
    mistakes: list[Mistake] = []
    investigators: list[str] = []
    with page.changing() as trial:
        for i, row in enumerate(wanted):
            try:
                if row.get("role") == INVESTIGATOR:
                    row = row | {"role": Role.SITE.value}
                    investigators.append(row.get("login", ""))
                request = _request(row, trial, page.user)
                if _is_held(trial, request):
                    continue
                if link := grants.add_person(trial, caller, request):
                    invited[fold(request.login)] = link  # Only a person's last link works.
            except (InvalidInput, Conflict) as error:
                for each in error.mistakes or [Mistake("", error.args[0])]:
                    field = each.field if each.field in _FIELDS else "role"
                    mistakes.append(Mistake(f"people[{i}].{field}", each.message))
        refuse(mistakes)
        named = (people.find(trial.db, login) for login in investigators)
        if ids := [person.id for person in named if person]:
            safeguards.add_investigators(trial, caller, ids, "Listed so in a table of people")
        return [page.pass_on(trial.db, person, path) for person, path in invited.values()]


def invite_again(page: WebPage, caller: Caller) -> list[Invitation]:
    """New links for all who have yet to use theirs, on the terms on which any link is made."""
    with page.changing() as trial:
        links = []
        for person in waiting(people.in_trial(trial.db, trial.id)):
            usable = (h for h in person.roles if h.site is None or trial.protocol.site(h.site))
            if held := next(usable, None):  # Granting a role that is held makes only a link.
                named = {"name": person.name, "login": person.login}
                request = parse(PersonGrant, {**named, "role": held.role.value, "site": held.site})
                links.append(grants.add_person(trial, caller, request))
        return [page.pass_on(trial.db, *link) for link in links if link]


def waiting(holders: list[Person]) -> list[Person]:
    return [each for each in holders if not each.can_sign_in and not each.is_disabled]


def _read_list(table: PastedTable) -> list[Row]:
    """Addresses, as a mail program copies them. The roles are then chosen on the page."""
    if not any("@" in line for line in table.column(0)):
        raise _HEADINGS.missing()
    found = []
    for row in table.rows({"login": 0}, _why_no_person):
        if not (mailboxes := _mailboxes(re.sub("(?i)^(to|b?cc|from):", "", row["login"]))):
            raise _HEADINGS.missing()
        found += mailboxes
    return found


def _read_table(table: PastedTable) -> list[Row]:
    names = table.places("full name", "name")
    first, last = table.places("first"), table.places("last")
    logins = table.places("login", "email")
    if not (names or first or last or logins):
        raise table.lacks("a person's name or email address")
    if names and (table.places("full name") or (first and last)) and any(table.column(names[0])):
        first, last = [], []
    columns = {
        "first": table.choose("The first names", first),
        "name": table.choose("The names", names),
        "last": table.choose("The surnames", last),
        "login": table.choose("The user names", logins),
        "role": table.choose("The roles", table.places("role", "job")),
        "site": table.choose("The sites", table.places("site id", "site", "hospital")),
    }
    found = table.rows(columns, _why_no_person)
    for row in found:
        given, name, family = (row.pop(part, "") for part in ("first", "name", "last"))
        # Beside a surname, Name may be the first name or the whole, and so the other way round.
        name = name if f"{fold(name)} ".startswith(f"{fold(given)} ") else f"{given} {name}"
        name = name if fold(name).endswith(f" {fold(family)}") else f"{name} {family}"
        row["name"] = " ".join(name.split())
    return list(map(_with_address, found))


def _why_no_person(row: Row) -> str | None:
    if not row.keys() - {"role", "site"} or (len(row) == 1 and "@" not in "".join(row.values())):
        return "does not give a person with an email address or a role"
    return None


def _with_address(row: Row) -> Row:
    """Ann Lee <ann@example.org> is a name and an address, in whichever of the two boxes."""
    for field in ("login", "name"):
        if len(found := _mailboxes(row.get(field, ""))) == 1:
            name, login = found[0]["name"], found[0]["login"]
            if field == "login":
                row = row | {"login": login, "name": row.get("name") or name}
            elif fold(row.get("login") or login) == fold(login):
                row = row | {"login": login, "name": name or row["name"]}
    return row


def _mailboxes(text: str) -> list[Row]:
    """Each address with the name before it, or nothing if the text holds more than that."""
    *parts, rest = _MAILBOX.split(text)
    found: list[Row] = []
    for before, address in zip(parts[::2], parts[1::2], strict=True):
        name, login = before.strip(" \t;,\"'“”"), address.replace("’", "'").strip("'.")
        if re.search("[\t;|@]", name) or ("," in name and "<" not in text):
            return []
        family, _, given = (part.strip() for part in name.partition(","))
        if given and not re.fullmatch(r".*,.*|[A-Z.]+|Ph\.?D\.?|PharmD|[BM]Sc|[JS]r\.?", given):
            name = f"{given} {family}"
        if not found or found[-1]["login"] != login:  # Outlook may give the address as the name.
            found.append({"name": name, "login": login})
    return [] if rest.strip(' ;,."') else found


def _role(table: PastedTable, title: str) -> str:
    """A title that is not known stays as it is, for the admin to choose."""
    words = comparable(title[:100])
    for role, pattern in _ROLES.items():
        explained = rf"({pattern}) \(({pattern})\)"  # Such as Principal Investigator (PI)
        if re.fullmatch(pattern, words) or (role == Role.SITE and re.fullmatch(explained, words)):
            if role.is_unblinded and words != role:
                table.note(f"“{shorten(title)}” was taken as the role {role}, which sees arms.")
            return INVESTIGATOR if re.search(_INVESTIGATORS, words) else role.value
    return title


def _request(row: Row, trial: Trial, admin: Person) -> PersonGrant:
    role, site = row.get("role", ""), row.get("site", "")
    offered = [each for each in _ROLES if each != Role.SUPPLIER or trial.protocol.kits]
    mistakes = [Mistake(name, "is required") for name in ("name", "login") if not row.get(name)]
    login = row.get("login", "")
    if re.search("[@<>]", login) and not re.fullmatch(_ADDRESS, login):
        mistakes.append(Mistake("login", "must be one email address, or a user name without @"))
    if role not in offered:
        unknown = f"'{shorten(role)}' is not a role of this trial; " if role else ""
        mistakes.append(Mistake("role", f"{unknown}choose {listed(offered, 'or')}"))
    elif Role(role).is_unblinded and fold(login) == admin.login:
        message = (
            "would show you the arms, so you cannot give it to yourself in a table. Remove this "
            "row, and use “Add a person” if you mean it"
        )
        mistakes.append(Mistake("role", message))
    elif Role(role).is_local and not trial.protocol.site(site):
        unknown = f"'{shorten(site)}' is not one of the trial's sites; " if site else ""
        mistakes.append(Mistake("site", f"{unknown}choose where they work"))
    elif site and not Role(role).is_local:
        mistakes.append(Mistake("site", f"must be “Whole trial”, since a {role} sees every site"))
    refuse(mistakes)
    known = people.find(trial.db, login)
    if known and comparable(known.name) == comparable(row["name"]):
        row = row | {"name": known.name}
    return parse(PersonGrant, {name: row[name] for name in _FIELDS if row.get(name)})


def _is_held(trial: Trial, request: PersonGrant) -> bool:
    person = people.find(trial.db, request.login)
    if person is None or fold(person.name) != fold(request.name):
        return False
    return any((h.role, h.site) == (request.role, request.site) for h in person.roles_in(trial.id))
