"""Logs: a JSON object on each line or, on a terminal, the same for a person to read."""

import json
import logging
import sys
import traceback
from datetime import UTC, datetime
from typing import Any

logger = logging.getLogger("equipoise")


def configuration(level: str = "INFO") -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"lines": {"()": "app.logs.Lines"}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "lines"}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {"equipoise": {"level": level}},
    }


class Lines(logging.Formatter):
    """A record's `fields` become keys. An exception's message is left out: it may quote data."""

    def __init__(self) -> None:
        super().__init__()
        self._is_for_a_person = sys.stderr.isatty()

    def format(self, record: logging.LogRecord) -> str:
        time, fields = datetime.fromtimestamp(record.created, UTC), getattr(record, "fields", {})
        line = {"time": f"{time:%Y-%m-%dT%H:%M:%S.%fZ}", "level": record.levelname.lower()}
        line |= {"message": record.getMessage(), **fields}
        if record.exc_info and (error := record.exc_info[1]):
            line["error"] = type(error).__qualname__
            line["stack"] = "".join(traceback.format_tb(error.__traceback__))
        if not self._is_for_a_person:
            return json.dumps(line)
        rest = "".join(f" {line[name]}" for name in ("request_id", "error") if name in line)
        stack = f"\n{line['stack']}" if "stack" in line else ""
        return f"{time:%H:%M:%S} {record.levelname:<7} {line['message']}{rest}{stack}"
