"""The audited generator, and how a draw picks an arm."""

import hashlib
import hmac

import numpy as np

from app.engine.arrays import Floats, Ints

SEED_BYTES = 32


def seed_hash(seed: bytes) -> str:
    """The commitment to a seed that is published at activation."""
    return hashlib.sha256(seed).hexdigest()


def draw(
    seed: bytes, trial_id: str, site_id: str, sequence: int, series: str | None = None
) -> float:
    """The uniform number in [0, 1) for a site's allocation number `sequence`, counted from 1.

    It is the first 53 bits of HMAC-SHA256(seed, "trial id\\nsite id\\nsequence"), over 2^53. No
    state is kept, so a refused request or a restart cannot shift later draws. A restore may hand
    out a sequence number again, so it starts a new `series`, which is a fourth line of the message.
    """
    lines = [trial_id, site_id, str(sequence), *([series] if series else [])]
    digest = hmac.digest(seed, "\n".join(lines).encode(), "sha256")
    return (int.from_bytes(digest[:8], "big") >> 11) / 2**53


def choose(probabilities: Floats, draws: Floats) -> Ints:
    """The first arm, (B,), whose cumulative probability exceeds the draw."""
    arm: Ints = (probabilities[0] <= draws).astype(np.intp)
    cumulative = probabilities[0]
    for j in range(1, len(probabilities) - 1):
        cumulative = cumulative + probabilities[j]
        # A sum that rounds to just under 1 must not hand the draw to an impossible arm.
        arm += (cumulative <= draws) & probabilities[j + 1 :].any(axis=0)
    return arm
