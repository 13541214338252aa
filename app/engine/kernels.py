"""Marks the functions that a large simulation compiles to machine code.

A kernel is an ordinary NumPy function, and everywhere else it runs as one. So that
`app.simulation.compiler` can translate it, a kernel must keep to these rules:

- It treats each trial alone, with arithmetic, comparisons and `np.where`, but no `take`, `exp`
  or `log`. It may ask `.all()` or `.any()` of the whole batch only in order to take a shortcut.
- Its arguments, which are positional, are arrays, floats, and lists or dataclasses of those.
  Any other argument must be hashable, and each value of it is compiled apart.
- It returns nothing, an array or a tuple of arrays. It changes only the entries of arrays that it
  was given, and those must not overlap its other arguments.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

Runner = Callable[[Callable[..., Any], tuple[Any, ...]], Any]
_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")

# What calls a kernel with its arguments, if not Python itself.
runner: ContextVar[Runner | None] = ContextVar("runner", default=None)


def kernel(function: Callable[[*_Arguments], _Result]) -> Callable[[*_Arguments], _Result]:
    @wraps(function)
    def call(*arguments: *_Arguments) -> _Result:
        run = runner.get()
        return function(*arguments) if run is None else run(function, arguments)

    return call
