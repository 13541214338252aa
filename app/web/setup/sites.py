"""The sites, typed or taken from a table. Each row remembers the id that its site had."""

import re
from collections.abc import Mapping
from functools import cache
from zoneinfo import available_timezones

from app.protocol import limits
from app.protocol.fields import Mistake, fold, invalid
from app.protocol.protocol import SITE
from app.web import protocol_form
from app.web.protocol_form import NUMBER, TEXT, Form
from app.web.setup import pasted
from app.web.setup.step import Doc, Row, Step, new_id, rows, shown, update, with_rows

_ROW = {"id": TEXT, "name": TEXT, "time_zone": TEXT, "capacity": NUMBER}
_SHAPE = {"low_stock": NUMBER}
_EITHER = ("site", "centre", "center")
_HEADINGS = {
    "name": ("name", "site name", "hospital name", "centre name", "hospital", *_EITHER),
    "id": ("id", "site id", "code", "site code", "site number", "site no", *_EITHER),
    "time_zone": ("time zone", "zone"),
    "capacity": ("capacity", "most patients", "max patients", "limit", "cap"),
}
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,\s'][0-9]{3})+")


@cache
def time_zones() -> list[str]:
    return sorted(name for name in available_timezones() if re.match("(?!Etc|US)[A-Z].*/", name))


def with_tables(form: Form, files: Mapping[str, bytes]) -> dict[str, str]:
    """The form with each table's sites among its rows. One that is listed already is updated."""
    listed = rows(form, "sites", ignoring=["was"])
    for source in pasted.sources(form, files):
        earlier = {
            (key, fold(row[key])): row for row in listed for key in ("id", "name") if row.get(key)
        }
        for new in filter(_is_a_site, _read(source)):
            new = {name: text for name, text in new.items() if text}
            if _THOUSANDS.fullmatch(new.get("capacity", "")):  # A count has no decimal mark.
                new["capacity"] = re.sub(r"\D", "", new["capacity"])
            same = (earlier.pop((key, fold(new.get(key, ""))), None) for key in ("id", "name"))
            if (row := next(filter(None, list(same)), None)) is not None:
                row.update(new)
            elif new:
                listed.append(new)
        if len(listed) > limits.SITES:
            raise invalid(source.field, f"would make more than {limits.SITES:,} sites")
    return with_rows(form, "sites", listed) | {pasted.PASTED: ""}


def renames(form: Form, document: Doc) -> dict[str, str | None]:
    """The new id of each of the draft's sites, changed or not. None is for one that was removed."""
    now = {row.get("was"): row.get("id") for row in rows(form, "sites")}
    return {site["id"]: now.get(site["id"]) for site in document["sites"]}


class Sites(Step):
    name, title = "sites", "Sites"
    parts = ("sites", "usual_zone", pasted.PASTED, *_SHAPE)

    def form(self, document: Doc) -> dict[str, str]:
        listed = [shown(site, _ROW) | {"was": site["id"]} for site in document["sites"]]
        return with_rows(shown(document, _SHAPE), "sites", listed)

    def tidy(self, form: Form) -> dict[str, str]:
        listed = rows(form, "sites", ignoring=["was"])
        taken = {row.get(key, "").lower() for row in listed for key in ("id", "was")}
        for row in listed:
            if not row.get("id") and (row.get("was") or row.get("name")):
                row["id"] = row.get("was") or new_id(row["name"], taken, "site")
                taken.add(row["id"].lower())
        return with_rows(form, "sites", listed)

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        update(document, form, _SHAPE)
        before, sites, mistakes = {site["id"]: site for site in document["sites"]}, [], []
        zone = form.get("usual_zone", "").strip()
        if zone and fold(zone) not in map(fold, available_timezones()):
            mistakes.append(Mistake("usual_zone", "must be one such as Europe/London"))
            zone = ""
        for row in (listed := rows(form, "sites")):
            old = before.get(row.get("was") or row.get("id"), {})
            kept = {name: value for name, value in old.items() if name not in _ROW}
            usual = {"time_zone": zone} if zone else {}
            sites.append(kept | usual | (protocol_form.read(row, _ROW) or {}))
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
            elif site.get("name") and fold(site["name"]) in names and not listed[i].get("was"):
                mistakes.append(Mistake(f"sites[{i}].name", "is in the list twice"))
            names.add(fold(site.get("name", "")))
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


def _is_a_site(row: Row) -> bool:
    """Not a total, a rule under the headings, or a row of units such as (text)."""
    label = row.get("name") or row.get("id") or "site"
    return re.fullmatch(r"((grand )?totals?|sum):?|\W+|\(.*\)|\[.*\]", fold(label)) is None


def _read(source: pasted.Source) -> list[Row]:
    if source.field == pasted.PASTED:
        lines = [line.strip() for line in source.content.decode().splitlines() if line.strip()]
        # A name may hold a comma, but a comma on every line makes a table.
        has_columns = all("," in line for line in lines) or re.search("[\t;|]", "".join(lines))
        if not has_columns:
            is_headed = bool(lines) and fold(lines[0]) in _HEADINGS["name"]
            return [{"name": line} for line in lines[is_headed:]]
    return pasted.read_rows(source, _HEADINGS, (), "Name, Id, Time zone, Capacity")
