"""Compiles the engine's kernels, so that a large simulation makes one pass over its trials in each.

NumPy makes a pass for every operation, and spends most of its time moving numbers to and from
memory. No formula is written here: `tracing` runs the engine's own function on symbols and notes
its arithmetic, `machine_code` has LLVM compile that arithmetic, operation for operation, and
`calls` keeps the result for the next call with arguments of the same shapes.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from app.engine import kernels


@contextmanager
def compiled_kernels() -> Iterator[None]:
    """Within this, kernels run as machine code, where this machine allows that."""
    token = kernels.runner.set(_runner())
    try:
        yield
    finally:
        kernels.runner.reset(token)


def _runner() -> kernels.Runner | None:
    try:
        from app.simulation.compiler import calls, machine_code  # LLVM takes 45 MB.

        machine_code.check_machine()
    except (ImportError, OSError):
        return None
    return calls.run
