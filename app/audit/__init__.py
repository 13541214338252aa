"""The hash-chained event log, which is the record of every trial."""
