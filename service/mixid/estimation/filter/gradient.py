"""A gradient as one machine vector, for use inside kernels.

numba unrolls a short loop over the parameters instead of vectorising it, which makes the filter
several times slower. A Gradient adds, subtracts, and is scaled by a float on its left. It has
single precision, which halves the filter's time; sums over many readings are kept in double.

This file and dual.py use numba's low-level extension API, which has no stable equivalent. So
pyproject.toml bounds numba's version, and tests/estimation/test_dual.py checks each operation.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from mixid.estimation.filter.parameters import OF_LAMBDA
from mixid.signals import Floats
from mixid_drivers.jit import FUSED, subkernel

WIDTH = 1 << (OF_LAMBDA - 1).bit_length()
"""One lane per parameter, rounded up to a power of two: LLVM takes other vectors apart."""

Gradient = Floats
"""To a type checker, a gradient is the array that it behaves like."""

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_WIDE_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)
CACHE_LINE_BYTES = 64


class _GradientType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Gradient")


GRADIENT = _GradientType()
register_model(_GradientType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Of `array[index]`, where the contiguous array's last axis is WIDTH long."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    index = [(args[1], index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        index = list(zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True))
    place = [context.cast(builder, value, each, types.intp) for value, each in index]
    first = context.get_constant(types.intp, 0)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, [*place, first])
    return builder.bitcast(pointer, vector.as_pointer())


def _spread(builder: Any, number: Any, vector: Any) -> Any:
    """A vector with the same number in every lane."""
    first = builder.insert_element(vector(ir.Undefined), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)([0] * WIDTH))


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _VECTOR), align=4)

    return GRADIENT(array, index), emit


def _store(_: Any, array: Any, index: Any, gradient: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _VECTOR), align=4)

    return types.none(array, index, gradient), emit


def _add_to(_: Any, array: Any, index: Any, gradient: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, _WIDE_VECTOR)
        term = builder.fpext(args[2], _WIDE_VECTOR)
        builder.store(builder.fadd(builder.load(address, align=8), term), address, align=8)

    return types.none(array, index, GRADIENT), emit


def _along(_: Any, lane: Any, slope: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(_VECTOR([0.0] * WIDTH), args[1], args[0])

    return GRADIENT(types.intp, types.float32), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str, left: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = args[0]
        if left != GRADIENT:
            first = _spread(builder, context.cast(builder, first, left, types.float32), _VECTOR)
        return getattr(builder, instruction)(first, args[1], flags=["contract", "reassoc", "nsz"])

    apply = intrinsic(lambda _, a, b: (GRADIENT(left, GRADIENT), emit))
    overload(operation, jit_options=FUSED)(
        lambda a, b: (lambda a, b: apply(a, b)) if (a, b) == (left, GRADIENT) else None
    )


_define(operator.add, "fadd", GRADIENT)
_define(operator.sub, "fsub", GRADIENT)
_define(operator.mul, "fmul", types.float64)
_define(operator.mul, "fmul", types.float32)


@subkernel
def rows(shape: tuple[int, ...], kind: Any) -> Floats:
    """Zeros with a last axis of WIDTH, on the cache's lines: a vector across two is far slower."""
    count = WIDTH
    for length in shape:
        count *= length
    flat = np.zeros(count + CACHE_LINE_BYTES, kind)
    first = (CACHE_LINE_BYTES - np.intp(flat.ctypes.data) % CACHE_LINE_BYTES) // flat.itemsize
    return flat[first : first + count].reshape(shape + (WIDTH,))  # noqa: RUF005


if TYPE_CHECKING:

    def load(array: Floats, index: int | tuple[int, ...]) -> Gradient:
        """`array[index]`, of single-precision rows."""

    def store(array: Floats, index: int | tuple[int, ...], gradient: Gradient) -> None:
        """`array[index] = gradient`, likewise."""

    def add_to(array: Floats, index: int | tuple[int, ...], gradient: Gradient) -> None:
        """`array[index] += gradient`, in double precision."""

    def along(lane: int, slope: float) -> Gradient:
        """The gradient of something that depends on one parameter only."""

else:
    load, store, add_to, along = map(intrinsic, (_load, _store, _add_to, _along))
