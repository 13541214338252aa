"""How large a protocol may be. Each limit is well above what real trials need."""

ARMS = 20
SLOTS = 20
COVARIATES = 50
LEVELS = 200
COLUMNS = 200
VISITS = 50
SITES = 2_000
STRATA = 4_096
STRATA_PER_SITE = 32  # In place of STRATA, where the site is one of them and this allows more
BLOCK_SIZE = 1_000
TERM_DEGREE = 4
COUNT = 1_000_000_000
# Sums of squares of powers of a value must stay far inside the range of a float.
MAGNITUDE = 1e15
