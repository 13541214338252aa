"""What both imports read of a row: its patient's id, and that it is of the site that sent it."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import islice

from pydantic import ValidationError

from app.formats.tables.cells import (
    StoredNumber,
    Unreadable,
    label_of,
)
from app.formats.tables.mapping import (
    Wanted,
    value_label,
)
from app.formats.tables.reader import loosely
from app.formats.tables.table import Row, Table
from app.formats.tables.titles import (
    is_patient,
    is_patient_at_site,
    is_place,
    is_row_name,
    is_site,
)
from app.protocol.fields import describe, fold, invalid, shorten
from app.protocol.protocol import SITE, Protocol
from app.trials.patients.schemas import Enrolment

PATIENT_ID = "patient_id"
PATIENT = Wanted(
    PATIENT_ID,
    [PATIENT_ID],
    True,
    label="the patient's id",
    looks_like=[is_patient_at_site, is_patient, is_row_name],
    may_be_row=True,
)

_TOTAL = re.compile("(Mean|(?i:(grand )?totals?|average|median)):?")


def leave_out_totals(table: Table) -> None:
    """Only at the foot. MEAN, in capitals, may be someone's initials."""
    while table.rows and _TOTAL.fullmatch(label := label_of(table.rows[-1].cells[PATIENT_ID])):
        table.notes.append(f"Left out row {table.rows.pop().number}, '{label}', as a summary.")


def read_patient_id(table: Table, row: Row) -> str | None:
    if (text := table.text(row, PATIENT_ID)) is None:
        return None
    try:
        return Enrolment(patient_id=text).patient_id
    except ValidationError as error:
        table.fault(row, PATIENT_ID, describe(error.errors(), {})[0].message)
        return None


def loose_title(title: str) -> str:
    return loosely(fold(title))


def is_export(table: Table) -> bool:
    """Whether the file was made for another purpose, as its title for the ids shows."""
    return loose_title(table.title(PATIENT_ID)) != loosely(PATIENT_ID)


def bare_number(row: Row) -> str | None:
    """A workbook's id without what its number format adds, if that is more than zeros."""
    cell = row.cells[PATIENT_ID]
    return (
        cell.plain if isinstance(cell, StoredNumber) and not (cell.text or "").isdigit() else None
    )


# Checks that a file is its site's. Ids belong to a site, so another's rows hit wrong patients.


_APART = "import each site's rows by themselves, or leave the others out"
Words = Mapping[str, list[str]]  # Of each site's id, or of its name
_MOST_NAMES = 1_000  # Each is compared with every site.


def wanted_site(protocol: Protocol) -> list[Wanted]:
    """The site's column, to be named in a mapping. A covariate may have taken the name."""
    if SITE in protocol.by_name and not protocol.site_is_covariate:
        return []
    ids, own = [site.id for site in protocol.sites], _covariate_titles(protocol)

    def is_its_title(title: str) -> bool:
        return is_site(title) and fold(title) not in own

    return [
        Wanted(
            SITE, [], levels=ids, label="the site", unmapped="As written", looks_like=[is_its_title]
        )
    ]


def means_site(protocol: Protocol, site_id: str, name: str) -> bool:
    return _sites_meant(name, *_words_of_sites(protocol), by_part=True) == {site_id}


def _covariate_titles(protocol: Protocol) -> set[str]:
    return {fold(name) for name in protocol.by_name if name != SITE or protocol.history != "pooled"}


def _words_of_sites(protocol: Protocol) -> tuple[Words, Words]:
    """Of their ids, and of their names."""
    titles = {site.id: _words(site.name) for site in protocol.sites if site.name}
    return {site.id: _words(site.id) for site in protocol.sites}, titles


def check_site(table: Table, protocol: Protocol, site_id: str) -> list[str]:
    """Faults the rows of other sites. Gives a note for each name that could not be checked."""
    sites, titles = _words_of_sites(protocol)
    _check_headings(table, sites, titles, site_id)
    own = _covariate_titles(protocol)
    notes, known = [], "id or name" if titles else "id"
    # Each column to check, and whether it surely holds the site.
    columns = {SITE: True} if SITE in table.places and wanted_site(protocol) else {}
    for place, title in table.other_columns():
        if fold(title) not in own and (is_site(title) or is_place(title)):
            column = table.include(place, SITE if fold(title) == SITE else shorten(title))
            columns[column] = is_site(title)
    for column, is_sure in columns.items():
        _use_labels(table, column, sites, titles)
        named = [
            (row, table.text(row, column) if is_sure else label_of(row.cells[column]))
            for row in table.rows
            if not row.is_missing(column)
        ]
        names = list(dict.fromkeys(name for _, name in named if name))
        meant = {n: _sites_meant(n, sites, titles, by_part=is_sure) for n in names[:_MOST_NAMES]}
        # One name throughout, which is like no site's id, is the site's own word for itself.
        is_lenient = not is_sure or len(set(map(fold, names))) == 1
        for row, name in named:
            found = meant.get(name or "")
            if name and found != {site_id} and (found or not is_lenient):
                table.fault(row, column, f"must be '{site_id}', not '{shorten(name)}': {_APART}")
        if is_sure and len(sites) > 1 and names and not any(meant.values()):
            notes.append(
                f"Column {table.title(column)} holds '{shorten(names[0])}', which is like no "
                f"site's {known}. It was taken to mean {site_id}."
            )
        unread = [(r, c) for r in table.rows if isinstance(c := r.cells[column], Unreadable)]
        if unread and len(sites) > 1:
            row, cell = unread[0]
            notes.append(
                f"Column {table.title(column)} could not be checked for other sites in "
                f"{len(unread):,} of the rows. Its cell in row {row.number} {cell.cause}."
            )
    return notes


def _use_labels(table: Table, column: str, sites: Words, titles: Words) -> None:
    """In a statistical file, a code's label counts in its place if the label names a site."""
    given = islice(table.value_labels(table.places[column]).items(), _MOST_NAMES)
    labels = {c: label for c, label in given if _sites_meant(label, sites, titles, by_part=True)}
    for row in table.rows if labels else ():
        row.cells[column] = value_label(row.cells[column], labels) or row.cells[column]


def _check_headings(table: Table, sites: Words, titles: Words, site_id: str) -> None:
    """A sheet named `york`, or `Site: York` above the header."""
    names = [table.sheet] if not table.sheet.isdigit() else []
    for heading in table.headings:
        title, _, name = re.sub(r"[:=\t][\s:=]*", "\t", heading, count=1).partition("\t")
        names += [name] if is_site(title) else []
    for name in names:
        if (meant := _sites_meant(name, sites, titles, by_part=False)) and site_id not in meant:
            cause = f"has the heading or sheet name '{shorten(name)}', but this site is '{site_id}'"
            raise invalid("file", f"{cause}; {_APART}")


def _sites_meant(name: str, sites: Words, titles: Words, *, by_part: bool) -> set[str]:
    """By id or by name. The whole of either goes before a part of one."""
    whole = "".join(_words(name))
    if not any(whole == "".join(words) for words in sites.values()) and (
        named := {site for site, words in titles.items() if words and whole == "".join(words)}
    ):
        return named
    by_id = _like(name, sites, by_part=False)
    by_name = {site for site, words in titles.items() if words and set(words) <= set(_words(name))}
    return by_id or by_name or _like(name, sites, by_part=by_part) or _part_of_a_name(name, titles)


def _part_of_a_name(name: str, titles: Words) -> set[str]:
    """`St Thomas` is `St Thomas' Hospital`. `Hospital` alone is nothing."""
    words = _words(name)
    starts = {site for site, own in titles.items() if words and own[: len(words)] == words}
    return starts if len(starts) == 1 and len("".join(words)) > 3 else set()


def _like(name: str, sites: Words, *, by_part: bool) -> set[str]:
    """`York Hospital` is `york`. By part, `2` is `centre-2` too."""
    if exact := {site for site in sites if fold(site) == fold(name)}:
        return exact
    words = _words(name)
    if same := {site for site, own in sites.items() if "".join(own) == "".join(words)}:
        return same
    seen = set(words)
    whole = {
        site: set(own)
        for site, own in sites.items()
        if seen >= set(own) and (by_part or len("".join(own)) > 2)
    }
    if whole:  # `New York` is `new-york`, and not `york`.
        return {site for site, own in whole.items() if not any(own < o for o in whole.values())}
    if not by_part:
        return set()
    shared = set.intersection(*map(set, sites.values())) if len(sites) > 1 else set()
    scores = {site: len(seen & set(own) - shared) for site, own in sites.items()}
    best = max(scores.values())
    return {site for site, score in scores.items() if score == best > 0}


def _words(name: str) -> list[str]:
    """Without accents or leading zeros."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(name[:200])))
    return [word.lstrip("0") or "0" for word in re.findall(r"[0-9]+|[^\W\d_]+", plain)]
