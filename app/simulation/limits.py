"""How large a study may be. Its design has the limits of a protocol."""

RULES = 50
PATIENTS = 100_000
REPLICATES = 100_000_000
CHECKPOINTS = 1_000
QUANTILES = 20
DELAY = 100_000
FILE_BYTES = 16 * 1024 * 1024
PILOT_ROWS = 20_000
# Different sizes among the sites of a design study.
SITE_SIZES = 200
