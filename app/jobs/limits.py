"""What a job may take."""

UNFINISHED_PER_TRIAL = 5
ATTEMPTS = 5
HOURS = 6
# Simulated allocations, each weighted by the width of the model.
WORK = 5e10
# A job whose worker has been silent for this long is given to another.
SILENT_SECONDS = 15
