"""Allocation codes, which stand in for the arm in a blinded trial."""

import re
import secrets

from app.trials import patients
from app.trials.trial import Trial

# No 0, 1, I, L, O or U: a code is read aloud and copied by hand.
_ALPHABET = "23456789ABCDEFGHJKMNPQRSTVWXYZ"


def new(trial: Trial) -> str:
    """Random, so it says nothing of the arm; unique, so one unblinding exposes no one else."""
    while True:
        code = tidy("".join(secrets.choice(_ALPHABET) for _ in range(8)))
        if patients.with_code(trial, code) is None:
            return code


def tidy(typed: str) -> str:
    """`k7m2 9qxd` is `K7M2-9QXD`."""
    letters = re.sub(r"[\W_]", "", typed).upper()
    return f"{letters[:4]}-{letters[4:]}"
