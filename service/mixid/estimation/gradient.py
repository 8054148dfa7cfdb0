"""A gradient as one machine vector, for use inside kernels.

numba unrolls a short loop over the parameters instead of vectorising it, which makes the filter
several times slower. A Gradient adds, subtracts, and is scaled by a float on its left.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from mixid.signals import Floats

WIDTH = 16

Gradient = Floats
"""To a type checker, a gradient is the array that it behaves like."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)


class _GradientType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Gradient")


_GRADIENT = _GradientType()
register_model(_GradientType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of `array[index]`, where the array is contiguous and its last axis is WIDTH long."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    index = [(args[1], index_kind)]
    if isinstance(index_kind, types.containers.BaseTuple):
        index = list(zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True))
    place = [context.cast(builder, value, each, types.intp) for value, each in index]
    first = context.get_constant(types.intp, 0)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, [*place, first])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _GRADIENT(array, index), emit


def _store(_: Any, array: Any, index: Any, gradient: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.none(array, index, gradient), emit


def _along(_: Any, lane: Any, slope: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(_VECTOR([0.0] * WIDTH), args[1], args[0])

    return _GRADIENT(types.intp, types.float64), emit


def _lane(_: Any, gradient: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(_GRADIENT, types.intp), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str, left: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = args[0]
        if left != _GRADIENT:
            first = builder.insert_element(_VECTOR(ir.Undefined), first, _LANE(0))
            first = builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)([0] * WIDTH))
        return getattr(builder, instruction)(first, args[1], flags=["contract"])

    apply = intrinsic(lambda _, a, b: (_GRADIENT(left, _GRADIENT), emit))
    overload(operation, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: apply(a, b)) if (a, b) == (left, _GRADIENT) else None
    )


_define(operator.add, "fadd", _GRADIENT)
_define(operator.sub, "fsub", _GRADIENT)
_define(operator.mul, "fmul", types.float64)

if TYPE_CHECKING:

    def load(array: Floats, index: int | tuple[int, int]) -> Gradient:
        """`array[index]`, a row of WIDTH."""

    def store(array: Floats, index: int | tuple[int, int], gradient: Gradient) -> None:
        """`array[index] = gradient`."""

    def along(lane: int, slope: float) -> Gradient:
        """The gradient of something that depends on one parameter only."""

    def lane(gradient: Gradient, lane: int) -> float:
        """`gradient[lane]`."""

else:
    load, store, along, lane = map(intrinsic, (_load, _store, _along, _lane))
