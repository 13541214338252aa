"""The sites, typed or taken from a table. Each row remembers the id that its site had."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from zoneinfo import available_timezones

from app.protocol import limits
from app.protocol.fields import Mistake, fold, invalid, is_identifier, shorten
from app.protocol.protocol import SITE
from app.web.protocol_form import Doc, Form, Row, of_step, rows, shown, update, with_rows
from app.web.setup import pasted
from app.web.setup.pasted import PastedTable, comparable
from app.web.setup.steps import Step, new_id

# The fields of one site's row, by their paths in the site.
_DETAILS = [
    replace(each, path=each.path.removeprefix("sites[]."))
    for each in of_step("sites")
    if each.part == "sites"
]
_METHOD = [each for each in of_step("method") if each.part == "rule"]
_SAFE_SUPPLY = {
    "min_shelf_days": 30,
    "reserve": 1,
    "resupply": {"trigger": 3, "target": 6, "shipping_days": 7},
}
_ONE_METHOD = "must be the trial's, unless each site is balanced by itself, under Factors"
_HEADINGS = pasted.Headings(
    {
        "site name": pasted.SITE_NAME,
        "hospital": pasted.HOSPITAL,
        "site": pasted.SITE,
        "name": pasted.NAME,
        "site id": pasted.SITE_ID,
        "id": "id|identifier|code",
        "time_zone": "(site|local|iana)?(time)?zone|tz",
        "capacity": "(site|recruitment|enroll?ment)?(capacity|limit|cap)"
        "|(most|max|maximum)(numberof|noof)?(patients|participants|subjects|enroll?ment)",
    },
    sheet="site|cent(re|er)|hospital",
    example="Name, Id, Time zone, Capacity",
    most_rows=limits.SITES,
)
# A count has no fraction, so a mark before three digits separates thousands.
_COUNT = re.compile(r"([1-9][0-9]{0,2}(?:[.,\s'’][0-9]{3})+|[0-9]+)(?:[.,]0+)?")
# What shows that a line is more than a name, which may well hold a comma and a space.
_COLUMNS = re.compile(r"[\t;|]|,\S|, [0-9. ]+(,|$)|, [A-Z]\w+/\w")


@cache
def time_zones() -> list[str]:
    return sorted(name for name in available_timezones() if re.match("(?!Etc|US)[A-Z].*/", name))


def with_tables(form: Form, files: Mapping[str, bytes], notes: list[str]) -> dict[str, str]:
    """The form with each table's sites among its rows. One that is listed already is updated.

    What the user should check is added to `notes`.
    """
    listed = _typed(form, "sites")

    def take(table: PastedTable) -> None:
        earlier = {key: row for row in listed for key in _keys(row)}
        for new in _read_list(table) if table.is_list else _read_table(table):
            if count := _COUNT.fullmatch(new.get("capacity", "")):
                new["capacity"] = re.sub(r"\D", "", count[1])
            if same := [earlier.pop(key) for key in _keys(new) if key in earlier]:
                same[0].update(new)
            else:
                listed.append(new)
        if len(listed) > limits.SITES:
            raise invalid("", f"would make more than {limits.SITES:,} sites")

    notes += pasted.read(form, files, _HEADINGS, take)
    return with_rows(form, "sites", listed) | {pasted.PASTED: ""}


def renames(form: Form, document: Doc) -> dict[str, str | None]:
    """The new id of each of the draft's sites, changed or not. None is for one that was removed."""
    now = {row.get("was"): row.get("id") for row in rows(form, "sites")}
    return {site["id"]: now.get(site["id"]) for site in document["sites"]}


def with_ids(form: Form, path: str, others: Iterable[str] = ()) -> dict[str, str]:
    """The form without its blank rows of sites, and with an id for each that has a name."""
    listed = _typed(form, path)
    taken = {row.get(key, "").lower() for row in listed for key in ("id", "was")}
    taken |= {each.lower() for each in others}
    for row in listed:
        if not row.get("id") and (row.get("was") or row.get("name")):
            row["id"] = row.get("was") or new_id(row["name"], taken, "site")
            taken.add(row["id"].lower())
    return with_rows(form, path, listed)


def added_twice(form: Form) -> Iterator[Mistake]:
    """An amendment's new sites whose names are taken. Each would be given an id of its own."""
    names = {comparable(row.get("name", "")) for row in rows(form, "sites")}
    for i, row in enumerate(rows(form, "add_sites")):
        name = comparable(row.get("name", ""))
        if name and name in names:
            yield Mistake(f"add_sites[{i}].name", "is in the list twice")
        names.add(name)


def changed(site: Doc, row: Row) -> Doc:
    """The site as its row has it. It keeps its own method if the row does not show that."""
    site = dict(site)
    update(site, row, _DETAILS + _METHOD if "rule.coin.type" in row else _DETAILS)
    return site


class Sites(Step):
    name, title, heading = "sites", "Sites", "Sites"
    other_parts = (pasted.PASTED,)

    def __init__(self) -> None:
        super().__init__()
        self.fields = [each for each in self.fields if each.part != "sites"]  # Those beside rows

    def form(self, document: Doc) -> dict[str, str]:
        fields = _DETAILS + _METHOD if document["history"] == "per_site" else _DETAILS
        listed = [
            shown(site, _DETAILS + _METHOD if "rule" in site else fields) | {"was": site["id"]}
            for site in document["sites"]
        ]
        return with_rows(super().form(document), "sites", listed)

    def first_form(self, document: Doc) -> dict[str, str]:
        return self.form({"supply": _SAFE_SUPPLY, **document} if document.get("kits") else document)

    def tidy(self, form: Form) -> dict[str, str]:
        return with_ids(with_rows(form, "supply.schedule", rows(form, "supply.schedule")), "sites")

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        super().apply(form, document)
        if not document.get("kits"):
            document.pop("supply", None)
        before, sites, mistakes = {site["id"]: site for site in document["sites"]}, [], []
        zone = form.get("usual_zone", "").strip()
        if zone and fold(zone) not in map(fold, available_timezones()):
            mistakes.append(Mistake("usual_zone", "must be one such as Europe/London"))
            zone = ""
        for row in (listed := rows(form, "sites")):
            old = before.get(row.get("was") or row.get("id"), {})
            usual = {"time_zone": zone} if zone else {}
            sites.append(usual | changed(old, row))
            if not document.get("kits"):
                sites[-1].pop("resupply", None)
        if form.get(pasted.PASTED, "").strip():
            mistakes.append(Mistake(pasted.PASTED, "has not been added to the sites yet"))
        elif not sites:
            mistakes.append(Mistake(pasted.PASTED, "add at least one site"))
        seen, names = set[str](), set[str]()
        for i, site in enumerate(sites):  # Here, or the site's factor would be blamed for it.
            if "id" not in site:
                mistakes.append(Mistake(f"sites[{i}].name", "is required"))
                continue
            if fold(site["id"]) in seen:
                mistakes.append(Mistake(f"sites[{i}].id", "is another site's too"))
            elif (
                site.get("name") and comparable(site["name"]) in names and not listed[i].get("was")
            ):
                mistakes.append(Mistake(f"sites[{i}].name", "is in the list twice"))
            names.add(comparable(site.get("name", "")))
            seen.add(fold(site["id"]))
        document["sites"] = sites
        if not sites or len(seen) < len(sites):
            self.stand_in(document)
        elif document["history"] == "pooled" and before.keys() != {site["id"] for site in sites}:
            for each in document["covariates"]:
                if each.get("name") == SITE:
                    each.pop("levels", None)  # They are filled in from the sites.
        return mistakes

    def stand_in(self, document: Doc) -> None:
        document["sites"] = [{"id": "first-site"}, {"id": "second-site"}]
        for each in document["covariates"]:
            if each.get("name") == SITE:
                each.pop("levels", None)

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        if mistake.field == "supply" and not document.get("kits"):
            return Mistake("", "The trial has no kits now. Save this step to drop their settings.")
        if mistake.field.endswith(".rule") and document["history"] == "pooled":
            return Mistake(f"{mistake.field}.coin.type", _ONE_METHOD)
        if mistake.field.endswith(".time_zone") and mistake.code == "unknown":
            return Mistake(mistake.field, "must be one such as Europe/London")
        return mistake


def _typed(form: Form, path: str) -> list[Row]:
    """A method's boxes always hold something, so they alone do not make a site."""
    return rows(form, path, ignoring={"was", *(each.path for each in _METHOD)})


def _keys(row: Row) -> list[tuple[str, str]]:
    keys = [("id", fold(row.get("id", ""))), ("name", comparable(row.get("name", "")))]
    return [key for key in keys if key[1]]


def _read_list(table: PastedTable) -> list[Row]:
    lines = table.column(0)
    if any(map(_COLUMNS.search, lines)):
        raise _HEADINGS.missing()
    if len(lines) > 1 and all("," in line for line in lines) and not table.titles:
        table.note("Each line was taken as one site's name, with its commas.")
    if table.titles and not table.places("site name", "hospital", "site", "name", "site id", "id"):
        raise table.lacks("a site's name or id")
    return table.rows({"id" if table.places("site id", "id") else "name": 0}, _why_no_site)


def _read_table(table: PastedTable) -> list[Row]:
    # Beside a hospital, a bare Name is most often its doctor's.
    names = table.places("site name", "hospital", "site", "name")
    ids = table.places("site id", "id")
    for place in table.places("site", "hospital"):
        others = [other for other in names if other != place]
        if others and any(table.column(others[0])) and _holds_ids(table, place, others[0]):
            names, ids = others, [*ids, place]
            if len(ids) == 1:
                as_id, as_name = (shorten(table.titles[i]) for i in (place, others[0]))
                table.note(f"The column “{as_id}” was taken as ids, and “{as_name}” as names.")
    if not names and not ids:
        raise table.lacks("a site's name or id")
    columns = {
        "name": table.choose("The sites' names", names),
        "id": table.choose("The ids", ids),
        "time_zone": table.choose("The time zones", table.places("time_zone")),
        "capacity": table.choose("The capacities", table.places("capacity")),
    }
    found = table.rows(columns, _why_no_site)
    bare = [f"“{shorten(text)}”" for row in found if len(row) == 1 for text in row.values()]
    if 0 < len(bare) < len(found):
        table.note(
            f"Taken as a site, though the row gives nothing else: {', '.join(bare)}. "
            "Remove any that is only a heading."
        )
    return found


def _holds_ids(table: PastedTable, place: int, names: int) -> bool:
    """Whether a column such as Site has codes, or short forms of the names in another."""
    is_site = place in table.places("site")
    pairs = [p for p in zip(table.column(place), table.column(names), strict=True) if all(p)]
    return bool(pairs) and all(
        is_identifier(code)
        and (
            re.search("[0-9]", code) or fold(code) in fold(name) or (is_site and not code.istitle())
        )
        for code, name in pairs
    )


def _why_no_site(row: Row) -> str | None:
    if row.keys() == {"id"} and " " in row["id"]:
        return "looks like a title or a note"
    return None if row.keys() & {"name", "id"} else "has no site's name or id"
