"""One zip file of a whole trial: its audit bundle, and the reports that are kept beside it."""

import hashlib
import io
import zipfile
from collections.abc import Iterator
from dataclasses import replace

from sqlalchemy import Connection

from app.access.roles import Caller
from app.audit import chain
from app.events.looks import LookMade
from app.formats.spreadsheets import Cell, to_csv
from app.reports import committee_tasks, tasks
from app.reports.accountability_tables import LogTables
from app.reports.committee_tasks import Wanted
from app.reports.tasks import Moment
from app.trials.close_out import checklist, flow, release
from app.trials.kits import accountability
from app.trials.progress import screening
from app.trials.trial import Trial, load

_README = """\
The archive of the trial {trial}, as of event {event}, at {at}.
{state}
It shows every patient's arm: keep it from anyone who is still blinded.

audit.zip        The record: every event, each protocol, the data for analysis, the kits and the
                 audit report. Check it, with no server:   equipoise verify audit.zip
analysis.pdf     The analysis, if the trial keeps a response.
looks/           With interim looks, the closed report of each, and the key to its letters.
flow.*           The CONSORT flow diagram, and its numbers.
close-out.json   What was and was not settled, and when the trial was locked and released.
screening.csv    Those who were screened and not enrolled.
sites/           For each site, its patients' arms and, with kits, its accountability log.
depot/           With kits, the depot's accountability log.
SHA256SUMS       Each file's SHA-256. Check them with:   sha256sum -c SHA256SUMS
"""


def write(db: Connection, trial_id: str, seed: bytes | None, caller: Caller) -> bytes:
    """Every file is of the one moment that the connection sees."""
    output, sums = io.BytesIO(), []
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in _files(load(db, trial_id), seed, caller):
            is_packed = name.endswith((".zip", ".pdf"))
            archive.writestr(name, content, zipfile.ZIP_STORED if is_packed else None)
            sums.append(f"{hashlib.sha256(content).hexdigest()}  {name}\n")
        archive.writestr("SHA256SUMS", "".join(sums))
    return output.getvalue()


def _files(trial: Trial, seed: bytes | None, caller: Caller) -> Iterator[tuple[str, bytes]]:
    # Only a process of the pool loads what draws.
    from app.reports import flow_diagram, kit_pdfs

    last = chain.last(trial.db, trial.id).event.stamp
    now = Moment(trial.id, last.number, seed)
    state = "The trial was locked." if trial.locked_at else "The trial was NOT LOCKED."
    readme = _README.format(trial=trial.id, event=last.number, at=last.at, state=state)
    yield "README.txt", readme.encode()
    yield "audit.zip", tasks.audit_zip(trial.db, now)
    if trial.protocol.response:
        yield "analysis.pdf", tasks.analysis_pdf(trial.db, now, None, "corrected")
    for made in chain.find(trial.db, trial.id, LookMade):
        then = replace(now, through=made.stamp.number)
        report = committee_tasks.pdf(trial.db, then, Wanted(is_closed=True, look=made.look))
        yield f"looks/closed-report-{made.look}.pdf", report
        if made.look == 1:
            yield (
                "looks/key.csv",
                to_csv([["letter", "arm"], *map(list, committee_tasks.key(trial.db, now).items())]),
            )
    numbers = flow.read(trial, by_arm=True)
    yield "flow.json", numbers.model_dump_json(indent=2).encode()
    yield "flow.pdf", flow_diagram.render(numbers, "pdf")
    yield "flow.svg", flow_diagram.render(numbers, "svg")
    yield "close-out.json", checklist.read(trial).model_dump_json(indent=2).encode()
    yield "screening.csv", to_csv(_screening_rows(trial))
    for site in trial.protocol.sites:
        yield f"sites/{site.id}/arms.csv", release.as_csv(release.arms_at(trial, site.id))
    for log in accountability.of_every_place(trial, caller) if trial.protocol.kits else ():
        tables = LogTables(log, trial.protocol)
        folder = f"sites/{log.site}" if log.site else "depot"
        yield f"{folder}/accountability.pdf", kit_pdfs.accountability_pdf(tables)
        yield f"{folder}/accountability.csv", tables.csv("site")


def _screening_rows(trial: Trial) -> Iterator[list[Cell]]:
    yield ["site", "site_name", *screening.ScreeningEntry.model_fields]
    for site in trial.protocol.sites:
        for entry in screening.at_site(trial, site.id).entries:
            yield [site.id, site.name, *entry.model_dump(mode="json").values()]
