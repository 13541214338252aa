"""The columns of a kit list that were not read, and what each of them might have been.

A title can be in any language, so the cells count too. A column is taken to be harmless only if
something shows that it is: a batch or a status can look like anything.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from app.formats.tables.cells import Cell, Dated, Unreadable, code_of
from app.formats.tables.mapping import value_label
from app.formats.tables.table import Table, is_gap
from app.formats.tables.titles import is_place, is_site
from app.protocol.fields import fold, shorten

# What a kit must not lose, by the name of its column.
NEEDED = {"expires": "expiry", "batch": "batch", "site": "site", "status": "status"}

_UNFIT = (
    r"[qc]uar[ae]nt|recall|damag|withdr[ae]w|reject|destr[ou]|block|(?<![a-z])h[oe]ld|lost|broken"
    r"|expired|unusable|excursion|defe[ck]t|dispensed|returned|(not|n.t) (for |be )?(use|releas)"
    r"|sperr|rückruf|beschädigt|rappel|endommag|retir|dañad"
)
_TITLES = {
    "expires": r"\bexp\b|expir|\buse ?b|valid|until|best before|retest|shelf life|verfall|caduc",
    "batch": r"batch|\blot|charge",
    "site": r"\bsite|\bcent(re|er)|destination|ship to",
    "status": rf"stat(us|e\b|ut)|condition$|disposition|releas|availab|usable|\bq[acp]\b|{_UNFIT}",
}
_SOMETHING_ELSE = re.compile(
    r"\b(notes?|comments?|remarks?|description|weight|quantity|qty|strength|dose|storage|colou?r"
    r"|protocol|study|trial|sponsor|manufacturer|(packed|checked) by|row|line|seq(uence)?)"
    r"( (no|number|id|name|m?g|kg))?$"
)
_DATE = re.compile(
    r"(?<![0-9])(20[0-9]{2} ?[-/.年년] ?\w|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2})"
    r"|([0-9][-/. ]|[^\W\d_]{3}[-/., ]*)20[0-9]{2}(?![0-9])"
    r"|^([0-9]{1,2}[-. ]*)?[^\W\d_]{3,9}[-/. ]+[0-9]{2}$|^[01]?[0-9]/[0-9]{2}$"
)
# 202703, 20270331, 31032027, or a spreadsheet's count of days.
_DATE_AS_NUMBER = re.compile(r"20[0-9]{4}([0-9]{2})?|[0-9]{3,4}20[0-9]{2}|4[3-9][0-9]{3}")
_LIKE_A_BATCH = re.compile(r"^[^\W\d_]+-?[0-9]\S*$|\b(lot|batch)\b")
_FEWEST_SERIALS = 10  # Fewer kits than this may each have a batch of their own.


@dataclass(frozen=True)
class UnusedColumn:
    place: int
    header: str  # What a mapping calls it
    examples: list[str]
    could_be: list[str]  # Keys of NEEDED

    @property
    def doubt(self) -> str:
        """Such as `batch, site or status`."""
        words = [NEEDED[name] for name in self.could_be]
        return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def is_titled(name: str, title: str) -> bool:
    """Whether a title suggests one of NEEDED."""
    is_a_site = name == "site" and (is_site(title) or is_place(title))
    return is_a_site or re.search(_TITLES[name], _words(title)) is not None


def judge(table: Table, sites: Mapping[str, str | None]) -> list[UnusedColumn]:
    """Each unused column that has content. `sites` are the ids, by folded id and name."""
    titles, found = [fold(title) for title in table.titles], []
    gaps = {name: [row.is_missing(name) for row in table.rows] for name in NEEDED}
    is_download = {"status", "withdrawn"} <= table.places.keys()
    # A column that only chose the rows, as `only=Lot=B7` does, gave the kits nothing.
    for place in sorted({*table.unused_places(), *table.consulted} - {*table.places.values()}):
        title, labels = "".join(table.titles[place : place + 1]), table.value_labels(place)
        cells = {i: cell for i, row in enumerate(table.rows) if not is_gap(cell := row.at(place))}
        if not cells:
            continue
        texts = [value_label(cell, labels) or _shown(cell) for cell in cells.values()]
        lacking = [name for name in NEEDED if any(gaps[name][i] for i in cells)]
        if is_download and title == "shipment":
            lacking = []
        is_full = len(cells) == len(table.rows)
        could_be = _could_be(title, list(cells.values()), texts, lacking, sites, is_full)
        could_be = could_be or _contradicted(table, title, cells, sites)
        is_plain = title.isprintable() and 0 < len(title) <= 100 and titles.count(fold(title)) == 1
        examples = [shorten(text) for text in list(dict.fromkeys(texts))[:3]]
        found.append(
            UnusedColumn(place, title if is_plain else f"#{place + 1}", examples, could_be)
        )
    return found


def _could_be(
    title: str,
    cells: Sequence[Cell],
    texts: Sequence[str],
    lacking: list[str],
    site_names: Collection[str],
    is_full: bool,
) -> list[str]:
    """`lacking` are those of NEEDED that some kit with a value in this column is without."""
    values = {fold(text[:200]) for text in texts}
    signs = {
        "expires": any(isinstance(cell, Dated) for cell in cells)
        or any(map(_DATE.search, values))
        or all(map(_DATE_AS_NUMBER.fullmatch, values)),
        "site": not values.isdisjoint(site_names),
    }
    if any(re.search(_UNFIT, text) for text in (_words(title), *values)):
        return ["status"]  # Even beside another, which may not tell of the same thing.
    if named := [n for n in NEEDED if n in (*lacking, "status") and is_titled(n, title)]:
        return named
    if shown := [name for name in lacking if signs.get(name)]:
        return shown
    # Serial numbers, or the numbers that R and pandas give to rows under no title.
    is_long = len(values) >= _FEWEST_SERIALS or (
        not title and texts[:2] in (["0", "1"], ["1", "2"])
    )
    if values <= set(site_names) or (is_full and is_long and len(values) == len(texts)):
        return []
    if _SOMETHING_ELSE.search(_words(title)):
        return ["batch"] if "batch" in lacking and any(map(_LIKE_A_BATCH.search, values)) else []
    if all(isinstance(cell, Dated) or _DATE.search(fold(_shown(cell)[:200])) for cell in cells):
        return ["batch"] if "batch" in lacking else []  # A batch may be named after its date.
    return [name for name in lacking if name != "expires"] or lacking


def _contradicted(
    table: Table, title: str, cells: Mapping[int, Cell], sites: Mapping[str, str | None]
) -> list[str]:
    """The expiry or the site, if a column gives some kit another than the one that was read."""
    for i, cell in cells.items():
        text, read = fold(_shown(cell)[:200]), table.rows[i].cells
        expires, site = (fold(_shown(read.get(name, ""))) for name in ("expires", "site"))
        is_date = isinstance(cell, Dated) or _DATE.search(text) or _DATE_AS_NUMBER.fullmatch(text)
        if is_date and text != expires and is_titled("expires", title):
            return ["expires"]
        if sites.get(text) and site in sites and sites[text] != sites[site]:
            return ["site"]
    return []


def _shown(cell: Cell) -> str:
    return "an unreadable cell" if isinstance(cell, Unreadable) else code_of(cell)


def _words(title: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:200])
    return " ".join(re.findall(r"[^\W_]+", fold(spaced)))
