"""How large a table may be."""

LARGEST_FILE = 8 * 1024 * 1024
UNPACKED_BYTES = 64 * 1024 * 1024
ROWS = 100_000
CELLS = 4_000_000
# Rows with content that may come before the header.
TITLE_ROWS = 50
# Of the child processes that read xls, ods and statistical files: how many at once, and for each
# its memory and its time on a processor.
CONVERTERS = 2
CONVERTER_BYTES = 1024**3
CONVERTER_SECONDS = 30
