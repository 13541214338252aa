"""How large a table may be."""

LARGEST_FILE = 8 * 1024 * 1024
UNPACKED_BYTES = 64 * 1024 * 1024
ROWS = 100_000
CELLS = 4_000_000
# Rows with content that may come before the header.
TITLE_ROWS = 50
