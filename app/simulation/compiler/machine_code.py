"""Turns traced arithmetic into a loop over the trials, several at a time, and compiles that.

Each operation is the IEEE one that NumPy does. Nothing is reordered or fused.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from app.simulation.compiler.tracing import FLAG, KINDS, REAL, WHOLE, Symbol

DTYPES = {FLAG: np.dtype(np.bool_), WHOLE: np.dtype(np.int64), REAL: np.dtype(np.float64)}

_LANES = 8
# An array's address follows the object's header, where NumPy's own PyArray_DATA reads it.
_DATA = object.__basicsize__

# {r} is the result, {0} to {2} are the operands, and D, I, B and F are vectors of each type.
_COMPARISONS = {"less": "olt", "less_equal": "ole", "greater": "ogt", "greater_equal": "oge"}
_COMPARISONS |= {"equal": "oeq", "not_equal": "une"}
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_UNARY = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "truncate": "trunc"}
_BINARY = {"maximum": "maximum", "minimum": "minimum", "fmax": "maxnum", "fmin": "minnum"}
_INSTRUCTIONS = {
    **{name: f"{{r}} = fcmp {code} {{D}} {{0}}, {{1}}" for name, code in _COMPARISONS.items()},
    **{name: f"{{r}} = {code} {{D}} {{0}}, {{1}}" for name, code in _ARITHMETIC.items()},
    **{name: f"{{r}} = call {{D}} @llvm.{code}({{D}} {{0}})" for name, code in _UNARY.items()},
    **{
        name: f"{{r}} = call {{D}} @llvm.{code}({{D}} {{0}}, {{D}} {{1}})"
        for name, code in _BINARY.items()
    },
    "negative": "{r} = fneg {D} {0}",
    "same": "{r} = bitcast {D} {0} to {D}",
    "and": "{r} = and {F} {0}, {1}",
    "or": "{r} = or {F} {0}, {1}",
    "not": "{r} = xor {F} {0}, splat (i1 true)",
    "where": "{r} = select {F} {0}, {D} {1}, {D} {2}",
    "where_flags": "{r} = select {F} {0}, {F} {1}, {F} {2}",
    "bitwise_and": """{r}.a = fptosi {D} {0} to {I}
        {r}.b = fptosi {D} {1} to {I}
        {r}.c = and {I} {r}.a, {r}.b
        {r} = sitofp {I} {r}.c to {D}""",
}
# By kind: the type in memory, the type in a register, and the conversions in and out.
_STORAGE = {
    FLAG: ("i8", "i1", "trunc", "zext"),
    WHOLE: ("i64", "double", "sitofp", "fptosi"),
    REAL: ("double", "double", "bitcast", "bitcast"),
}


class Store(NamedTuple):
    place: Symbol  # The "load" that would read the row
    value: Symbol  # Of the same kind


@cache
def check_machine() -> None:
    """Raises OSError where code cannot be made, as under some security policies."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    array = np.zeros(1)
    if ctypes.c_void_p.from_address(id(array) + _DATA).value != array.ctypes.data:
        raise OSError("this Python lays out its arrays in an unknown way")


def is_supported(array: NDArray[Any]) -> bool:
    """Whether its trials are side by side in memory, or all the same, in a type of DTYPES."""
    return (
        array.dtype in DTYPES.values()
        and array.ndim > 0
        and (_is_shared(array) or array.strides[-1] == array.itemsize)
    )


def needed(stores: Sequence[Store]) -> list[Symbol]:
    """The symbols that the stored values come from, in the order in which they were made."""
    found: dict[int, Symbol] = {}
    waiting = [store.value for store in stores]
    while waiting:
        if (each := waiting.pop()).serial not in found:
            found[each.serial] = each
            waiting += each.operands
    return [found[serial] for serial in sorted(found)]


def compile_loop(
    arrays: Sequence[NDArray[Any]], stores: Sequence[Store], batch: int
) -> Callable[..., None]:
    """A function that does the stores, given arrays with exactly these shapes and strides."""
    parameters = ", ".join(f"ptr %array{i}" for i in range(len(arrays)))
    lines = [f"define void @kernel({parameters}) nounwind {{"]
    for i in range(len(arrays)):
        lines.append(f"%field{i} = getelementptr i8, ptr %array{i}, i64 {_DATA}")
        lines.append(f"%data{i} = load ptr, ptr %field{i}")
    rest = batch % _LANES
    for lanes, start, stop in ((_LANES, 0, batch - rest), (rest, batch - rest, batch)):
        if start < stop:
            lines += _Loop(arrays, lanes).lines(stores, start, stop)
    module = llvm.parse_assembly("\n".join([*lines, "ret void }"]), llvm.create_context())
    module.verify()
    engine = llvm.create_mcjit_compiler(module, _target())
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.py_object] * len(arrays))
    function = signature(engine.get_function_address("kernel"))
    vars(function)["engine"] = engine  # The code lasts only as long as its engine.
    return function


class _Loop:
    """A loop that takes `lanes` trials at a time. It loads all that it needs before it stores."""

    def __init__(self, arrays: Sequence[NDArray[Any]], lanes: int) -> None:
        self._arrays, self._lanes, self._name = arrays, lanes, f"by{lanes}"
        self._vectors = {"D": self._of("double"), "I": self._of("i64"), "F": self._of("i1")}

    def lines(self, stores: Sequence[Store], start: int, stop: int) -> Iterator[str]:
        name = self._name
        yield f"br label %{name}.start\n{name}.start:\nbr label %{name}\n{name}:"
        yield f"%{name}.trial = phi i64 [{start}, %{name}.start], [%{name}.next, %{name}]"
        for i, array in enumerate(self._arrays):
            element = _STORAGE[KINDS[array.dtype.kind]][0]
            trial = 0 if _is_shared(array) else f"%{name}.trial"
            yield f"%{name}.array{i} = getelementptr {element}, ptr %data{i}, i64 {trial}"
        for each in needed(stores):
            if each.operation == "load":
                yield from self._load(each)
            elif each.operation != "constant":
                operands, result = map(self._value, each.operands), self._value(each)
                yield _INSTRUCTIONS[each.operation].format(*operands, r=result, **self._vectors)
        for store in stores:
            yield from self._store(store)
        yield f"%{name}.next = add i64 %{name}.trial, {self._lanes}"
        yield f"%{name}.more = icmp ult i64 %{name}.next, {stop}"
        yield f"br i1 %{name}.more, label %{name}, label %{name}.end\n{name}.end:"

    def _load(self, place: Symbol) -> Iterator[str]:
        element, held, convert, _ = _STORAGE[place.kind]
        r, stored = self._value(place), self._of(element)
        yield self._address(f"{r}.from", place)
        if _is_shared(self._arrays[place.detail[0]]):
            one, first = f"<1 x {element}>", f"{self._of('i32')} zeroinitializer"
            yield f"{r}.one = load {one}, ptr {r}.from, align 1"
            yield f"{r}.in = shufflevector {one} {r}.one, {one} poison, {first}"
        else:
            yield f"{r}.in = load {stored}, ptr {r}.from, align 1"
        yield f"{r} = {convert} {stored} {r}.in to {self._of(held)}"

    def _store(self, store: Store) -> Iterator[str]:
        element, held, _, convert = _STORAGE[store.place.kind]
        r, stored = self._value(store.place), self._of(element)
        yield self._address(f"{r}.to", store.place)
        yield f"{r}.out = {convert} {self._of(held)} {self._value(store.value)} to {stored}"
        yield f"store {stored} {r}.out, ptr {r}.to, align 1"

    def _address(self, name: str, place: Symbol) -> str:
        index, offset = place.detail
        return f"{name} = getelementptr i8, ptr %{self._name}.array{index}, i64 {offset}"

    def _value(self, symbol: Symbol) -> str:
        if symbol.operation != "constant":
            return f"%{self._name}.{symbol.serial}"
        if symbol.kind == FLAG:
            return f"splat (i1 {int(symbol.detail)})"
        return f"splat (double 0x{struct.pack('>d', symbol.detail).hex()})"

    def _of(self, element: str) -> str:
        return f"<{self._lanes} x {element}>"


def _is_shared(array: NDArray[Any]) -> bool:
    return bool(array.shape[-1] == 1 or array.strides[-1] == 0)


def _target() -> Any:
    """A new one each time, since an engine owns its target."""
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, 1, jit=True)


@cache
def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # The system does not say.
        return "", ""
