"""A trial as a whole: draft, activation, amendments, pauses, rehearsals and recovery."""
