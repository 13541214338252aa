"""The accountability log and the packing list, as documents to print and sign."""

from collections import Counter

from app import __version__
from app.formats.numbers import plural
from app.formats.pdf import PdfDocument, ReportColumn, text_columns
from app.protocol.protocol import Protocol
from app.reports.accountability_tables import LogTables, Rows, place_name
from app.trials.kits.packing_list import PackingList

# Any other column has 1.
_SHARES = {"Recorded": 1.4, "Given": 1.4, "Movement": 3.8, "Codes": 3, "Since then": 3}
_SHARES |= {"Kits": 0.5, "By": 1.3}
_LINE = "_" * 28


def accountability_pdf(tables: LogTables) -> bytes:
    document = _begin("Drug accountability log", tables.protocol, tables.place, tables.as_of)

    def table(rows: Rows) -> None:
        if not rows:
            document.text("None so far.")
            return
        columns = [ReportColumn(t, _SHARES.get(t, 1), t in tables.NUMBERS) for t in rows[0]]
        document.table(columns, (list(row.values()) for row in rows))

    document.facts({"Place": tables.place, "Times": f"In {tables.zone}"})
    document.section("Reconciliation")
    table(tables.reconciliation())
    document.text(tables.explanation, "note")
    _sign(document, "Counted by", "Checked by")
    document.turn_wide()
    document.section("Movements")
    table(tables.movements())
    if tables.log.patients is not None:
        document.section("By patient")
        table(tables.patients())
    return document.finish()


def packing_list_pdf(box: PackingList) -> bytes:
    protocol, title = box.protocol, f"Packing list: shipment {box.shipment}"
    site = place_name(protocol, box.site)
    document = _begin(title, protocol, site, f"Sent {box.sent_at:%Y-%m-%d %H:%M} UTC")
    if box.is_cancelled:
        document.text("This shipment has been cancelled, in whole or in part.", "alert")
    by_type = sorted(Counter(filter(None, box.types.values())).items())
    counts = "; ".join(f"{name}: {count:,}" for name, count in by_type)
    document.facts(
        {
            "Trial": protocol.id,
            "To": site,
            "From": place_name(protocol, box.origin),
            "Contents": plural(len(box.types), "kit") + (f" ({counts})" if counts else ""),
        }
    )
    document.text(
        "This list goes in the box. On arrival, tick each kit that is there, report any that is "
        "damaged or missing, and confirm the shipment on the site's Stock page."
    )
    shares = {"Code": 2.0, "Kit type": 2, "Packed": 1, "Arrived": 1, "Remarks": 3}
    rows = [[code, kit_type, "☐", "☐", ""] for code, kit_type in box.types.items()]
    if not by_type:
        del shares["Kit type"]
        rows = [[code, *rest] for code, _, *rest in rows]
    document.table(text_columns(shares), rows, size=10)
    _sign(document, "Packed by", "Received by")
    return document.finish()


def _begin(title: str, protocol: Protocol, place: str, footer: str) -> PdfDocument:
    document = PdfDocument(
        title=f"{title}, {protocol.id}",
        header=f"{title} · {protocol.id} · {place}",
        footer=f"{footer} · Equipoise {__version__}",
        banner="REHEARSAL" if protocol.rehearsal else "",
    )
    document.text(title, "title")
    document.text(protocol.title or protocol.id, "subtitle")
    return document


def _sign(document: PdfDocument, *people: str) -> None:
    for person in people:
        document.subsection(person, room=50)
        document.text(f"Name {_LINE} Signature {_LINE} Date {_LINE[:18]}")
