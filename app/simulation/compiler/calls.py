"""Calls a kernel's machine code, which is compiled on the first call with each layout."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextvars import Context
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.simulation.compiler import machine_code, tracing
from app.simulation.compiler.machine_code import DTYPES, Store

# Beyond these, compiling takes longer than it is likely to save.
_MOST_ROWS, _MOST_OPERATIONS = 1_000, 4_000
_REMEMBERED = 500


@dataclass(frozen=True)
class _Compiled:
    loop: Callable[..., None]  # Takes the arguments' arrays, and then the results
    results: list[tuple[tuple[int, ...], np.dtype[Any]]]
    is_tuple: bool


# By the function and the layout of its arguments. None where NumPy is to do the work.
_compiled: dict[tuple[Any, ...], _Compiled | None] = {}


def run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    arrays: list[NDArray[Any]] = []
    layout: list[Any] = [function]
    _flatten(arguments, arrays, layout)
    compiled = _compiled.get(key := tuple(layout))
    if compiled is None and key not in _compiled:
        if len(_compiled) >= _REMEMBERED:
            _compiled.clear()
        compiled = _compiled[key] = _compile(function, arguments, arrays)
    if compiled is None:
        return function(*arguments)
    results = [np.empty(shape, dtype) for shape, dtype in compiled.results]
    compiled.loop(*arrays, *results)
    return tuple(results) if compiled.is_tuple else results[0] if results else None


def _flatten(values: Iterable[Any], arrays: list[NDArray[Any]], layout: list[Any]) -> None:
    """List the arrays among the values, and all else that the machine code depends on."""
    for value in values:
        kind = type(value)
        if kind is np.ndarray:
            arrays.append(value)
            layout += kind, value.shape, value.strides, value.dtype
        elif isinstance(value, float):
            arrays.append(np.array([value]))
            layout.append(float)
        elif kind is list:
            layout += kind, len(value)
            _flatten(value, arrays, layout)
        elif hasattr(kind, "__dataclass_fields__"):
            layout.append(kind)
            _flatten(vars(value).values(), arrays, layout)
        else:
            layout += kind, value


def _replaced(value: Any, arrays: Iterator[tracing.Traced]) -> Any:
    """The value with other arrays, taken in the order of `_flatten`."""
    if type(value) is np.ndarray or isinstance(value, float):
        return next(arrays)
    if type(value) is list:
        return [_replaced(each, arrays) for each in value]
    if is_dataclass(value):
        value = copy.copy(value)
        vars(value).update({name: _replaced(each, arrays) for name, each in vars(value).items()})
    return value


def _compile(
    function: Callable[..., Any], arguments: tuple[Any, ...], arrays: list[NDArray[Any]]
) -> _Compiled | None:
    if not all(machine_code.is_supported(array) for array in arrays if array.size):
        return None
    batch = max(array.shape[-1] for array in arrays)
    if any(array.shape[-1] not in (1, batch) for array in arrays):
        raise ValueError(f"the arguments of {function.__name__} differ in their numbers of trials")
    if sum(math.prod(array.shape[:-1]) for array in arrays) > _MOST_ROWS:
        return None
    before = [tracing.loads(i, array) for i, array in enumerate(arrays)]
    after = [each.copy() for each in before]
    # In a new context, the kernels that this one calls run as Python, and so are traced too.
    returned = Context().run(function, *_replaced(list(arguments), iter(after)))
    is_tuple, stores, results = isinstance(returned, tuple), [], []
    for array, old, new in zip(arrays, before, after, strict=True):
        changes = _stores(old, new)
        if changes and not (array.flags.writeable and array.shape[-1] == batch):
            raise ValueError(f"{function.__name__} changes an argument that its trials share")
        stores += changes
    for cells in returned if is_tuple else [] if returned is None else [returned]:
        results.append(np.empty((*cells.shape[:-1], batch), DTYPES[tracing.kind_of(cells)]))
        stores += _stores(tracing.loads(len(arrays) + len(results) - 1, results[-1]), cells)
    if len(machine_code.needed(stores)) > _MOST_OPERATIONS:
        return None
    loop = machine_code.compile_loop([*arrays, *results], stores, batch)
    return _Compiled(loop, [(each.shape, each.dtype) for each in results], is_tuple)


def _stores(places: NDArray[Any], values: NDArray[Any]) -> list[Store]:
    return [
        Store(place, tracing.converted(value, place.kind))
        for place, value in zip(places.flat, values.flat, strict=True)
        if value is not place
    ]
