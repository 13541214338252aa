"""The audit report that an inspector reads."""

from app.audit.verdict import Verdict
from app.formats.pdf.document import Document
from app.reports.audit_pdf import conduct, design, overview, performance
from app.reports.record import Record


def audit_pdf(record: Record, verdict: Verdict, *, is_blinded: bool) -> bytes:
    """The blinded form has no arm, probability or draw, and nothing that is counted by arm."""
    protocol, last = record.ledger.protocol, record.last
    marks = ["REHEARSAL"] * protocol.rehearsal + ["BLINDED COPY" if is_blinded else "UNBLINDED"]
    document = Document(
        title=f"Randomization audit report: {protocol.id}",
        header=f"Randomization audit report · {protocol.id}",
        footer=f"As of event {last.number}, {last.at:%Y-%m-%d %H:%M} UTC · "
        f"chain head {last.hash[:16]}…",
        banner=" · ".join(marks),
    )
    overview.write(document, record, verdict, is_blinded)
    design.write(document, record, is_blinded)
    conduct.enrolment(document, record, is_blinded)
    if not is_blinded:
        performance.write(document, record)
    document.turn_wide()
    conduct.changes(document, record, is_blinded)
    conduct.allocations(document, record, is_blinded)
    return document.finish()
