import re
from collections.abc import Iterable
from pathlib import Path

from app.audit.replay import Verdict
from app.audit.verification import verify_bundle
from app.protocol.fields import invalid


def verify(
    bundle: str | Path,
    *,
    receipts: str | Iterable[str] = (),
    seed: str | None = None,
    seed_hash: str | None = None,
) -> Verdict:
    """Replay an audit bundle. A record that fails gives a verdict, not an exception.

    receipts   sites' receipts, or earlier chain heads, that must be in the chain
    seed       in hex, for a bundle that was made before the trial closed
    seed_hash  as it was published at activation

    >>> verdict = verify("no-such-audit.zip")
    >>> verdict.holds, str(verdict.failure)
    (False, 'cannot read no-such-audit.zip: No such file or directory')
    """
    given = [receipts] if isinstance(receipts, str) else receipts
    return verify_bundle(
        Path(bundle),
        receipts=[_hex("receipts", receipt) for receipt in given],
        seed=None if seed is None else bytes.fromhex(_hex("seed", seed)),
        seed_hash=None if seed_hash is None else _hex("seed_hash", seed_hash),
    )


def _hex(field: str, text: str) -> str:
    digits = "".join(text.split()).lower()
    if not re.fullmatch("[0-9a-f]{64}", digits):
        raise invalid(field, "must be 64 hex digits")
    return digits
