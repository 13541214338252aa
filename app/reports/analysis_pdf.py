"""The pooled analysis as a document, with its method and the reason for it."""

from functools import partial

from app import __version__
from app.analysis.estimate_results import Analysis
from app.events.event import Stamp
from app.formats.pdf import PdfDocument, ReportColumn, numeric
from app.protocol.protocol import Protocol
from app.reports import analysis_tables as tables
from app.reports import result_charts as charts
from app.reports.look_tables import LookTables


def analysis_pdf(analysis: Analysis, protocol: Protocol, last: Stamp) -> bytes:
    document = PdfDocument(
        title=f"Analysis: {protocol.id}",
        header=f"Analysis · {protocol.id}",
        footer=f"As of event {last.number}, {last.time:%Y-%m-%d %H:%M} UTC · "
        f"Equipoise {__version__}",
        banner="REHEARSAL · UNBLINDED" if protocol.rehearsal else "UNBLINDED",
    )

    table = partial(draw_table, document)
    document.text("Analysis", "title")
    document.text(protocol.title or protocol.id, "subtitle")
    document.text(tables.subject(analysis))
    if look := analysis.final_look:
        document.text(LookTables(protocol).advice([look]))
        table(LookTables(protocol).at_look(look))
    for note in analysis.notes:
        document.text(f"Caution: {note}")
    document.section("Patients")
    table(tables.patients(analysis))

    pooled = analysis.pooled
    document.section(f"Against {analysis.control}")
    if not pooled.has_comparison:
        document.text("There are too few responses to compare the arms.")
        return document.finish()
    table(tables.comparisons(analysis, pooled, "control"))
    for note in pooled.notes:
        document.text(note, "note")
    document.figure(charts.forest(analysis))
    if pooled.survival:
        document.figure(charts.kaplan_meier(analysis), tables.log_rank(analysis))
    if len(pooled.comparisons) > 1:
        document.subsection("The other pairs of arms")
        table(tables.comparisons(analysis, pooled, "others"))
    if analysis.visits:
        document.section("At each visit")
        table(tables.visits(analysis))
        document.text(tables.correlation(analysis), "note")

    document.section("Method, and why")
    for paragraph in analysis.methods:
        document.text(paragraph)
    if (beside := tables.model_based(analysis)).rows:
        document.subsection("Model-based figures", room=120)
        document.text(tables.model_based_note(analysis), "note")
        table(beside)
    if analysis.qq.normal:
        caption = "The standardized residuals. Points near the line support the intervals."
        document.figure(charts.qq(analysis.qq, (6.4, 2.6)), caption)
    return document.finish()


def draw_table(document: PdfDocument, found: tables.TextTable) -> None:
    name, *figures = found.titles
    # Each column's share of the page follows its longest text, but titles and long names wrap.
    first, *widths = (
        max(map(len, [*title.split(), *cells])) + 4
        for title, *cells in zip(found.titles, *found.rows, strict=True)
    )
    longest_name, size = (38, 7.8) if len(figures) < 5 else (24, 6.8)
    columns = [ReportColumn(name, min(first, longest_name)), *map(numeric, figures, widths)]
    document.table(columns, found.rows, size=size)
