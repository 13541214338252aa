"""Arrays of symbols, which note the arithmetic that a NumPy function does to one trial."""

import operator
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

# In order of promotion. Whole numbers are computed as doubles, and so are exact up to 2^53.
FLAG, WHOLE, REAL = range(3)
KINDS = {"b": FLAG, "i": WHOLE, "u": WHOLE, "f": REAL}

_KEEPS_WHOLE = {"add", "subtract", "multiply", "negative", "absolute", "maximum", "minimum"}
_GIVES_REAL = {"divide", "sqrt", "floor", "fmax", "fmin"}
_COMPARES = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_LOGIC = {
    "logical_and": "and",
    "bitwise_and": "and",
    "logical_or": "or",
    "bitwise_or": "or",
    "logical_not": "not",
    "invert": "not",
}
_serials = count()


class Symbol:
    """One number of one trial: a "load", a "constant", or an operation on earlier symbols."""

    __slots__ = ("detail", "kind", "operands", "operation", "serial")

    def __init__(self, operation: str, kind: int, *operands: "Symbol", detail: Any = None) -> None:
        self.operation, self.kind, self.operands, self.detail = operation, kind, operands, detail
        self.serial = next(_serials)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on a trial's numbers; use np.where")

    # np.einsum and np.prod use these.
    def __add__(self, other: object) -> "Symbol":
        return _apply("add", self, other)

    def __mul__(self, other: object) -> "Symbol":
        return _apply("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__


def symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    return Symbol("constant", KINDS[np.asarray(value).dtype.kind], detail=float(value))


def converted(cell: Any, kind: int) -> Symbol:
    """As `astype` would."""
    value = symbol(cell)
    if value.kind == kind:
        return value
    if kind == FLAG:
        return _apply("not_equal", value, 0)
    if value.kind == FLAG:
        return Symbol("where", kind, value, symbol(1), symbol(0))
    return Symbol("truncate" if kind == WHOLE else "same", kind, value)


def kind_of(cells: NDArray[Any]) -> int:
    """That of an array which holds them all."""
    return max((symbol(each).kind for each in cells.flat), default=REAL)


def _number(value: Symbol) -> Symbol:
    return converted(value, max(value.kind, WHOLE))


def _apply(name: str, *values: Any) -> Symbol:
    """The ufunc `name`, or "where"."""
    operands = [symbol(value) for value in values]
    kind = max(operand.kind for operand in operands)
    if name == "where":
        kind = max(operand.kind for operand in operands[1:])
        test, either = converted(operands[0], FLAG), (converted(x, kind) for x in operands[1:])
        return Symbol("where_flags" if kind == FLAG else name, kind, test, *either)
    if name in _LOGIC and (kind == FLAG or name.startswith("logical")):
        return Symbol(_LOGIC[name], FLAG, *(converted(operand, FLAG) for operand in operands))
    if name == "multiply" and kind == FLAG:
        return Symbol("and", FLAG, *operands)
    first = operands[0]
    if name == "isnan":
        return _apply("not_equal", first, first)
    if name == "reciprocal":
        return _apply("divide", 1, first)
    if name == "square" or (name == "power" and operands[1].detail == 2):
        return first * first
    if name in _COMPARES:
        return Symbol(name, FLAG, *map(_number, operands))
    if name in _GIVES_REAL:
        return Symbol(name, REAL, *map(_number, operands))
    if (name in _KEEPS_WHOLE and kind != FLAG) or (name == "bitwise_and" and kind == WHOLE):
        return Symbol(name, kind, *map(_number, operands))
    raise TypeError(f"a kernel cannot use np.{name} on these operands")


class Traced(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of symbols. Its last axis, of length 1, stands for every trial of the batch."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any
    ) -> Any:
        apply, arrays = partial(_apply, ufunc.__name__), _plain(list(inputs))
        if method == "__call__" and not options:
            result = _each(apply, *arrays)
        elif method != "reduce":
            raise TypeError(f"a kernel cannot use np.{ufunc.__name__} in this way")
        elif (axis := options.get("axis", 0)) is None and ufunc.__name__ in _LOGIC:
            return ufunc is np.logical_or  # So no shortcut is taken.
        elif axis is None or axis % self.ndim == self.ndim - 1:
            raise TypeError("a kernel cannot combine trials")
        else:
            start = options.get("initial", ufunc.identity)
            result = np.frompyfunc(apply, 2, 1).reduce(
                arrays[0],
                axis,
                keepdims=options.get("keepdims", False),
                **({} if start is None else {"initial": start}),
            )
        if out is None:
            return np.asarray(result).view(Traced)
        out[0][...] = result
        return out[0]

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        if function is np.where:
            return _each(partial(_apply, "where"), *_plain(arguments))
        if function in (np.einsum, np.concatenate, np.stack, np.prod):
            cells = function(*_plain(arguments), **options)
            return _each(partial(converted, kind=kind_of(cells)), cells)
        raise TypeError(f"a kernel cannot use np.{function.__name__}")

    def astype(self, dtype: Any, copy: bool = True) -> Self:  # type: ignore[override]
        found: Self = _each(partial(converted, kind=KINDS[np.dtype(dtype).kind]), np.asarray(self))
        return found

    def view(self, dtype: Any) -> Self:  # type: ignore[override]
        """Kernels view flags as bytes, and nothing else."""
        return self.astype(dtype)


def loads(index: int, array: NDArray[Any]) -> Traced:
    """Symbols for argument `index`. Each one's detail is `index` and its row's offset in bytes."""
    cells = np.empty((*array.shape[:-1], 1), dtype=np.object_)
    for row in np.ndindex(array.shape[:-1]):
        offset = sum(map(operator.mul, row, array.strides))
        cells[(*row, 0)] = Symbol("load", KINDS[array.dtype.kind], detail=(index, offset))
    return cells.view(Traced)


def _each(function: Callable[..., Symbol], *arrays: Any) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*arrays).view(Traced)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return np.asarray(value) if isinstance(value, Traced) else value
