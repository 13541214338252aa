"""Keeps Python's cycle collector from rescanning objects that last."""

import atexit
import gc


def collect_seldom() -> None:
    """Call it first in a process.

    Libraries, and a large trial's record, are millions of objects that stay. Scanning them often
    slows the start, stalls requests, and makes a report's time grow faster than its size.
    """
    gc.set_threshold(50_000, 20, 100)
    atexit.register(gc.freeze)  # Nor need they be scanned on the way out.
