"""Running a trial, with a package for each job. `trial.py` has the transaction that all share."""
