"""The HTTP routes of running a trial. Each names its roles and calls one service."""
