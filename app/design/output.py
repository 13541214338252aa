"""A design study's result as a file."""

from pathlib import Path

from app.design.results import DesignResult
from app.simulation.output import check_destination, write_whole

SUFFIXES = (".html", ".pdf", ".json", ".svg", ".png")


def to_json(result: DesignResult) -> str:
    return result.model_dump_json(indent=2) + "\n"


def save_design(result: DesignResult, path: str | Path) -> None:
    """Write the report (.pdf, .html), its chart (.svg, .png) or the result (.json).

    >>> save_design(result, "report.pdf")  # doctest: +SKIP
    """
    path = Path(path)
    check_destination(path, SUFFIXES)
    if (kind := path.suffix.lower()[1:]) == "json":
        write_whole(path, to_json(result).encode())
    else:
        from app.design import report  # Drawing takes a second to load.

        write_whole(path, report.render(result, kind))
