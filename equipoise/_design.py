from collections.abc import Mapping
from pathlib import Path

from app.design import plan, run
from app.design.pilot import read_pilot
from app.design.results import DesignResult
from app.design.settings import DesignSettings
from app.protocol.fields import invalid, parse
from app.protocol.protocol import Protocol
from app.simulation import study
from app.simulation.run import Progress
from app.simulation.workers import open_mapper


def design(
    protocol: str | Path | Mapping[str, object],
    pilot: str | Path | bytes,
    *,
    jobs: int = 1,
    cluster: str | None = None,
    progress: Progress | None = None,
    **settings: object,
) -> DesignResult:
    """Compare allocation rules on patients like a pilot's, and recommend one for each site.

    protocol  a JSON or YAML file, or the same as a dictionary
    pilot     a spreadsheet or an SPSS, Stata or SAS file, or its bytes
    jobs      processes to use on this machine
    cluster   the address of a Dask scheduler, in place of `jobs`
    progress  called with the allocations simulated so far, and in all
    settings  those of a design study, such as `columns`, `effect`, `power` or `seed`

    >>> result = design("examples/parkinson.json", "examples/parkinson-pilot.csv", replicates=500)
    >>> result.recommended
    {'centre-1': 'atkinson', 'centre-2': 'atkinson'}
    """
    if jobs < 1:
        raise invalid("jobs", "must be at least 1")
    document = protocol if isinstance(protocol, Mapping) else study.read_document(Path(protocol))
    draft, chosen = parse(Protocol, dict(document)), parse(DesignSettings, settings)
    content = pilot if isinstance(pilot, bytes) else study.read_file(Path(pilot))
    planned = plan.prepare(draft, read_pilot(content, draft, chosen), chosen)
    with open_mapper(jobs, cluster) as mapper:
        return run.run(planned, mapper, progress)
