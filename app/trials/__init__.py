"""Running a trial: its lifecycle, enrolments and responses."""
