"""Imports from files. Each is all or nothing, can be previewed, and is harmless to repeat."""

from app.trials.imports.allocations import import_allocations
from app.trials.imports.responses import import_responses
from app.trials.imports.summary import ImportSummary

__all__ = ["ImportSummary", "import_allocations", "import_responses"]
