"""Kit lists as files: the supplier's, read through a mapping, and the packer's, written."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from pydantic import Field, ValidationError

from app.access.roles import Caller
from app.events.kits import UNUSED, WITH_PATIENT, Kit, KitStatus
from app.formats.spreadsheets import to_csv, to_xlsx
from app.formats.tables.cells import Cell, Dated, cell_in_words, code_of
from app.formats.tables.dates import DateOrder, check_unmixed, order_shown, read_last_day
from app.formats.tables.mapping import DatedMapping, Wanted, read_mapped, value_label
from app.formats.tables.reader import find_column, loosely
from app.formats.tables.table import Row, Table, is_gap, sign_of_damage
from app.formats.tables.titles import is_arm, is_place, is_site
from app.http.files import listing_every_mistake
from app.protocol.fields import InvalidInput, Mistake, describe, fold, invalid, refuse, shorten
from app.protocol.protocol import Protocol
from app.protocol.wording import listed
from app.storage.store import Store
from app.storage.tables import kits
from app.trials.kits import codes, repository, supply
from app.trials.kits.schemas import MOST_KITS, KitsAdded, KitUpload, KitView, NewKit
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import changing, reading

# The columns of a kit list that were not read, and what each of them might have been. A title can
# be in any language, so the cells count too. A column is taken to be harmless only if something
# shows that it is: a batch or a status can look like anything.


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
        return listed((NEEDED[name] for name in self.could_be), "or") if self.could_be else ""


def is_titled(name: str, title: str) -> bool:
    """Whether a title suggests one of NEEDED."""
    is_a_site = name == "site" and (is_site(title) or is_place(title))
    return is_a_site or re.search(_TITLES[name], _title_words(title)) is not None


def judge_unused(table: Table, sites: Mapping[str, str | None]) -> list[UnusedColumn]:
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
        texts = [value_label(cell, labels) or cell_in_words(cell) for cell in cells.values()]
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
    if any(re.search(_UNFIT, text) for text in (_title_words(title), *values)):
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
    if _SOMETHING_ELSE.search(_title_words(title)):
        return ["batch"] if "batch" in lacking and any(map(_LIKE_A_BATCH.search, values)) else []
    if all(map(_is_date, cells)):
        return ["batch"] if "batch" in lacking else []  # A batch may be named after its date.
    return [name for name in lacking if name != "expires"] or lacking


def _contradicted(
    table: Table, title: str, cells: Mapping[int, Cell], sites: Mapping[str, str | None]
) -> list[str]:
    """The expiry or the site, if a column gives some kit another than the one that was read."""
    for i, cell in cells.items():
        text, read = fold(cell_in_words(cell)[:200]), table.rows[i].cells
        expires, site = (fold(cell_in_words(read.get(name, ""))) for name in ("expires", "site"))
        is_date = _is_date(cell) or _DATE_AS_NUMBER.fullmatch(text)
        if is_date and text != expires and is_titled("expires", title):
            return ["expires"]
        if sites.get(text) and site in sites and sites[text] != sites[site]:
            return ["site"]
    return []


def _is_date(cell: Cell) -> bool:
    return isinstance(cell, Dated) or _DATE.search(fold(cell_in_words(cell)[:200])) is not None


def _title_words(title: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:200])
    return " ".join(re.findall(r"[^\W_]+", fold(spaced)))


FileKind = Literal["csv", "xlsx"]

_DEPOT = "depot"
_USABLE = {"usable", "available", "released", "ok", "in stock"}
_NO = {"no", "n", "false", "0", "falsch", "faux", "falso"}  # A spreadsheet translates FALSE.
_KIT_NUMBER = re.compile(
    r"(kit|pack|med(ication)?|box|bottle|container)[\W_]*(code|id|no|nr|num|number)?\W*"
)


class KitsImported(KitsAdded):
    preview: bool = Field(description="If true, nothing was saved.")
    left_out: int = Field(description="Rows that `only` or `skip` left out.")
    unused_columns: list[str] = Field(description="Those that hold something and were not read.")
    notes: list[str] = Field(description="What was assumed or left out, and should be checked.")


@dataclass(frozen=True)
class KitList:
    """A file as it was read. Its table holds the rows' mistakes."""

    table: Table
    kits: list[NewKit]  # One for each row, unless some row is at fault
    new_arm: str | None
    unused: list[UnusedColumn]
    dismissed: Collection[int]  # The places of those that the supplier can do without


def wanted_columns(
    arms: Sequence[str], site_ids: Sequence[str], types: Sequence[str]
) -> list[Wanted]:
    def optional(name: str, levels: Sequence[str] = ()) -> Wanted:
        return Wanted(
            name,
            [name],
            levels=levels,
            is_measured=not levels,
            label=f"the {NEEDED[name]}",
            looks_like=[is_site] if name == "site" else [partial(is_titled, name)],
            unmapped="As written",
        )

    def is_kit_number(title: str) -> bool:
        return _KIT_NUMBER.fullmatch(fold(title)) is not None

    kit_type = Wanted("kit_type", ["kit_type", "type"], len(types) > 1, types, label="the kit type")
    return [
        Wanted("code", ["code"], True, label="the kit's code", looks_like=[is_kit_number]),
        Wanted("arm", ["arm"], True, arms, label="the arm", looks_like=[is_arm]),
        *([kit_type] if types else []),
        optional("batch"),
        optional("expires"),
        optional("site", list(dict.fromkeys([*site_ids, _DEPOT]))),
        optional("status", ["usable"]),
        Wanted("withdrawn", ["withdrawn"], levels=["no"], is_offered=False, unmapped="As written"),
    ]


def read_list(
    store: Store,
    trial_id: str,
    content: bytes,
    mapping: DatedMapping,
    new_arm: str | None = None,
    ignore: Sequence[str] = (),
) -> KitList:
    """Raises UnusableFile if the file has no such table."""
    with reading(store, trial_id) as trial:
        arms, kits_listed = repository.arms(trial, new_arm), repository.listed(trial)
    wanted = wanted_columns(
        arms, [site.id for site in trial.protocol.sites], trial.protocol.supply.kit_types
    )
    ignored = {loosely(fold(each)) for each in ignore}
    unread = {each.name: "" for each in wanted if each.name in ignored and not each.is_required}
    with listing_every_mistake():
        columns = unread | mapping.columns
        table = read_mapped(content, wanted, mapping.model_copy(update={"columns": columns}))
        _check_length(table)
        dismissed = {_ignored_place(table, header) for header in ignore}
    reader = _Reader(table, trial.protocol, arms, kits_listed, mapping.date_order)
    found = [kit for row in table.rows if (kit := reader.kit(row))]
    table.notes += _unread_headings(table, reader.sites)
    return KitList(table, found, new_arm, judge_unused(table, reader.sites), dismissed)


def import_list(
    store: Store, caller: Caller, trial_id: str, found: KitList, *, preview: bool = False
) -> KitsImported:
    """All or nothing. Raises UnusableFile, with every row, column and cause."""
    table, unused = found.table, [column.header for column in found.unused]
    with listing_every_mistake():
        doubts = [_doubt(c) for c in found.unused if c.could_be and c.place not in found.dismissed]
        try:
            table.refuse_if_faulty()
        except InvalidInput as error:
            raise InvalidInput(*doubts, *error.mistakes) from None
        refuse(doubts)
        try:
            request = KitUpload(kits=found.kits, new_arm=found.new_arm)
            with (reading if preview else changing)(store, trial_id) as trial:
                added = supply.upload(trial, caller, request)
        except InvalidInput as error:
            for mistake in (each for each in error.mistakes if each.field.startswith("kits[")):
                place, _, column = mistake.field.removeprefix("kits[").partition("].")
                table.fault(table.rows[int(place)], column, mistake.message)
            table.refuse_if_faulty()
            raise
    named = ", ".join(f"'{header}'" for header in unused)
    notes = [*table.notes, f"Columns that were not used: {named}."] if unused else table.notes
    return KitsImported(
        **dict(added), preview=preview, left_out=table.left_out, unused_columns=unused, notes=notes
    )


def picking_list(
    store: Store, caller: Caller, trial_id: str, shipment: int | None, kind: FileKind
) -> bytes:
    """Every kit, or those of one shipment. The read is recorded."""
    with reading_unblinded(store, caller, trial_id, "kit list") as trial:
        found = repository.listed(trial, *([kits.c.shipment == shipment] if shipment else []))
    types = trial.protocol.supply.kit_types
    titles = [name for name in KitView.model_fields if name not in ("kit_type", "quarantined")]
    titles += ["kit_type"] if types else []
    rows = [titles]
    for kit in found:
        view = KitView.of(kit).model_dump(mode="json")
        # A list is read by its status, so it must not show a quarantined kit as on the shelf.
        if view.get("quarantined") and kit.status in UNUSED:
            view["status"] = "quarantined"
        view["kit_type"] = trial.protocol.supply.type_of(kit.kit_type)
        rows.append([view[title] for title in titles])
    return to_xlsx("Kits", rows) if kind == "xlsx" else to_csv(rows)


def _check_length(table: Table) -> None:
    if len(table.rows) > MOST_KITS:
        cause = f"lists {len(table.rows):,} kits, and a list may have {MOST_KITS:,}; split it"
        raise invalid("file", cause)
    if not table.rows:
        table.refuse_if_faulty()
        why = "every row was left out" if table.left_out else "it has no rows below its header"
        raise invalid("file", f"lists no kits: {why}")


def _ignored_place(table: Table, header: str) -> int:
    is_numbered = re.fullmatch("#[1-9][0-9]{0,4}", header) and header not in table.titles
    place = int(header[1:]) - 1 if is_numbered else find_column(table.titles, header, "ignore")
    for name in (name for name, used in table.places.items() if used == place):
        cause = f"'{shorten(header)}' is the column for {name}, so it cannot be ignored as well"
        raise invalid("ignore", cause)
    return place


def _doubt(column: UnusedColumn) -> Mistake:
    name = column.could_be[0] if len(column.could_be) == 1 else "NAME"
    return Mistake(
        "file",
        f"has the column '{column.header}', which was not read and could be the kits' "
        f"{column.doubt}; read it with column={name}={column.header}, or do without it with "
        f"ignore={column.header}",
    )


def _unread_headings(table: Table, sites: Collection[str]) -> Iterator[str]:
    """Such as `Lot B7` above the header, or a sheet that is named after a site."""
    lacking = [name for name in NEEDED if name not in table.places]
    for heading in (" ".join(each.split()) for each in table.headings):
        if any(is_titled(name, heading) for name in lacking):
            yield f"'{shorten(heading)}', above the header, was not read: only columns are."
    if "site" in lacking and fold(table.sheet) in sites:
        yield f"The sheet's name, '{table.sheet}', was not read as a site: only columns are."


class _Reader:
    """Reads rows against the trial's arms, sites and listed kits."""

    def __init__(
        self,
        table: Table,
        protocol: Protocol,
        arms: Sequence[str],
        kits_listed: Sequence[Kit],
        order: DateOrder | None,
    ) -> None:
        self._table, self._arms, self._types = table, arms, protocol.supply.kit_types
        self._listed = {fold(kit.code): kit for kit in kits_listed}
        self._outlines = {codes.outline(key): kit.code for key, kit in self._listed.items()}
        names = [fold(site.name or "") for site in protocol.sites]
        # By each way to write it, the site's id. A name that two sites share is neither's.
        self.sites: dict[str, str | None] = {
            _DEPOT: None,
            **{n: s.id for n, s in zip(names, protocol.sites, strict=True) if names.count(n) == 1},
            **{fold(site.id): site.id for site in protocol.sites},
        }
        self.sites.pop("", None)
        order = order or order_shown(row.cells.get("expires", "") for row in table.rows)
        self._last_day = partial(read_last_day, order=order)
        check_unmixed(table, "expires")

    def kit(self, row: Row) -> NewKit | None:
        table = self._table
        code = table.text(row, "code")
        old = self._listed.get(fold(code or ""))
        fields: dict[str, object] = {"code": code, "arm": table.label(row, "arm", self._arms)}
        if code and not old:
            self._check_undamaged(row, "code", code)
        if len(self._types) > 1 or (self._types and not row.is_missing("kit_type")):
            fields["kit_type"] = table.label(row, "kit_type", self._types)
        if not row.is_missing("batch"):
            fields["batch"] = batch = table.text(row, "batch")
            if batch and not (old and old.batch == batch):
                self._check_undamaged(row, "batch", batch)
        if not row.is_missing("expires"):
            fields["expires"] = table.read(row, "expires", self._last_day)
        site = self._site(row)
        if code:
            self._check_status(row, code, old, site)
        if None in fields.values():
            return None
        try:
            return NewKit.model_validate({**fields, "site": site})
        except ValidationError as error:
            for mistake in describe(error.errors(), fields):
                table.fault(row, mistake.field, mistake.message)
            return None

    def _check_undamaged(self, row: Row, column: str, text: str) -> None:
        cause = sign_of_damage(self._table, text)
        if not cause and re.fullmatch(r"[0-9]+[.,]0", text):
            cause = f"'{shorten(text)}' was made a decimal number; write it as it is on the label"
        if cause:
            self._table.fault(row, column, cause)

    def _site(self, row: Row) -> str | None:
        cell = row.cells.get("site", "")
        if row.is_missing("site") and fold(str(cell)) not in self.sites:
            return None
        text = self._table.text(row, "site") if not isinstance(cell, str) else cell
        if text and fold(text) not in self.sites:
            cause = "is not the id or the name of one of the trial's sites"
            self._table.fault(row, "site", f"'{shorten(text)}' {cause}; map it to one, or to depot")
        return self.sites.get(fold(text or ""))

    def _check_status(self, row: Row, code: str, old: Kit | None, site: str | None) -> None:
        """A list changes no status. So a kit that it shows to be unfit must be so on record."""
        table = self._table
        status, withdrawn = (
            "" if row.is_missing(column) else table.read(row, column, code_of) or ""
            for column in ("status", "withdrawn")
        )
        key = fold(status)
        is_shelved = key in (KitStatus.IN_DEPOT, KitStatus.AT_SITE)
        if old and key == KitStatus.IN_TRANSIT and old.shipment:
            key = ""
        is_unfit = bool(key) and key not in _USABLE and not is_shelved
        is_withdrawn = bool(withdrawn) and fold(withdrawn) not in _NO
        if old is None:
            fix = "a listed kit would be given, so leave out such rows, or map the value to"
            if is_unfit:
                table.fault(row, "status", f"is '{shorten(status)}'; {fix} usable")
            if is_withdrawn:
                table.fault(row, "withdrawn", f"is '{shorten(withdrawn)}'; {fix} no")
            written = fold(str(row.cells.get("site", "")))
            has_site = bool(site) or not (row.is_missing("site") or written == _DEPOT)
            if is_shelved and (key == KitStatus.AT_SITE) != has_site:
                has = "a" if has_site else "no"
                table.fault(
                    row, "status", f"is '{key}', but the row has {has} site; correct either"
                )
            # Only a download has such a status, and there the code was written as it is listed.
            if is_shelved and (other := self._outlines.get(codes.outline(fold(code)))):
                cause = f"'{code}' is listed as '{other}', so a spreadsheet may have changed it"
                table.fault(row, "code", f"{cause}; download the list as xlsx, or retype the code")
            return
        fix = "a list cannot change that, so withdraw the kit first, or leave out such rows"
        is_given = old.given_in and key in WITH_PATIENT
        is_out_of_use = old.is_blocked or old.status not in (*UNUSED, *WITH_PATIENT)
        if is_unfit and not (is_given or is_out_of_use):
            table.fault(row, "status", f"is '{shorten(status)}', but not so on record; {fix}")
        if is_withdrawn and not old.withdrawn:
            table.fault(row, "withdrawn", f"is '{shorten(withdrawn)}', but not so on record; {fix}")
        note = "Kits that are withdrawn stay withdrawn, whatever the list says."
        if old.withdrawn and withdrawn and not is_withdrawn and note not in table.notes:
            table.notes.append(note)
