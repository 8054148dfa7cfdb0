"""Dual numbers for kernels: a value together with its gradient by the parameters.

Arithmetic on them applies the chain rule, so a kernel states each equation once and gets its
sensitivities with it. The same source also compiles for plain floats, which skips the gradients.
"""

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import types
from numba.core import cgutils, typing
from numba.extending import intrinsic, make_attribute_wrapper, models, overload, register_model
from numpy.typing import NDArray

from mixid.estimation.filter.exponential import exp, log
from mixid.estimation.filter.gradient import (
    CACHE_LINE_BYTES,
    GRADIENT,
    WIDTH,
    Gradient,
    along,
    load,
    rows,
    store,
)
from mixid.signals import Floats
from mixid_drivers.jit import FUSED, subkernel

Dual = float
Duals = Floats
"""To a type checker, a dual number is a float, and an array of them an array of floats."""


class _DualType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Dual")


class _DualsType(types.Type):  # type: ignore[misc]
    def __init__(self, values: Any, gradients: Any) -> None:
        self.parts = [("values", values), ("gradients", gradients)]
        super().__init__(name=f"Duals({values})")


_DUAL = _DualType()
_PARTS = [("value", types.float64), ("gradient", GRADIENT)]
register_model(_DualType)(lambda manager, kind: models.StructModel(manager, kind, _PARTS))
register_model(_DualsType)(lambda manager, kind: models.StructModel(manager, kind, kind.parts))
make_attribute_wrapper(_DualType, "value", "value")
make_attribute_wrapper(_DualType, "gradient", "gradient")
make_attribute_wrapper(_DualsType, "values", "values")
make_attribute_wrapper(_DualsType, "gradients", "gradients")


def _pack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A struct whose members are the arguments."""
    struct = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    for index, (kind, member) in enumerate(zip(signature.args, args, strict=True)):
        context.nrt.incref(builder, kind, member)
        struct[index] = member
    return struct._getvalue()


_dual = intrinsic(lambda _, value, gradient: (_DUAL(types.float64, GRADIENT), _pack))
_duals = intrinsic(lambda _, a, b: (_DualsType(a, b)(a, b), _pack))


def _define(function: Callable[..., Any], pick: Callable[..., Any]) -> None:
    """`pick` takes the types of the arguments, and gives the implementation or None."""
    overload(function, jit_options=FUSED, strict=False)(pick)


def _define_operator(
    operators: tuple[Any, ...], both: Any, dual_left: Any = None, dual_right: Any = None
) -> None:
    cases = {(True, True): both, (True, False): dual_left, (False, True): dual_right}
    for each in operators:
        _define(each, lambda a, b: cases.get((a == _DUAL, b == _DUAL)))


_define_operator(
    (operator.add, operator.iadd),
    lambda a, b: _dual(a.value + b.value, a.gradient + b.gradient),
    lambda a, b: _dual(a.value + b, a.gradient),
    lambda a, b: _dual(a + b.value, b.gradient),
)
_define_operator(
    (operator.sub, operator.isub),
    lambda a, b: _dual(a.value - b.value, a.gradient - b.gradient),
    lambda a, b: _dual(a.value - b, a.gradient),
    lambda a, b: _dual(a - b.value, -1.0 * b.gradient),
)
_define_operator(
    (operator.mul, operator.imul),
    lambda a, b: _dual(a.value * b.value, a.value * b.gradient + b.value * a.gradient),
    lambda a, b: _dual(a.value * b, float(b) * a.gradient),
    lambda a, b: _dual(a * b.value, float(a) * b.gradient),
)
_define_operator(
    (operator.truediv,),
    lambda a, b: _dual(
        a.value / b.value, 1 / b.value * (a.gradient - a.value / b.value * b.gradient)
    ),
    lambda a, b: _dual(a.value / b, 1 / b * a.gradient),
    lambda a, b: _dual(a / b.value, -a / b.value**2 * b.gradient),
)
_define_operator(
    (operator.pow,), None, lambda a, b: _dual(a.value**b, b * a.value ** (b - 1) * a.gradient)
)


def _exp(x: Any) -> Any:
    grown = exp(x.value)
    return _dual(grown, grown * x.gradient)


def _log(x: Any) -> Any:
    return _dual(log(x.value), 1 / x.value * x.gradient)


_define(math.exp, lambda x: _exp if x == _DUAL else None)
_define(math.log, lambda x: _log if x == _DUAL else None)


def value(x: Dual) -> float:
    """The number without its gradient."""
    raise NotImplementedError("only for kernels")


def gradient(x: Dual) -> Gradient:
    """The gradient of a dual number."""
    raise NotImplementedError("only for kernels")


def constant(number: float, like: Dual) -> Dual:
    """A number that depends on no parameter, of the same kind as `like`."""
    raise NotImplementedError("only for kernels")


def zeros(shape: tuple[int, ...], like: Duals) -> Duals:
    """An array of the same kind as `like`."""
    raise NotImplementedError("only for kernels")


_define(value, lambda x: (lambda x: x.value) if x == _DUAL else (lambda x: x))
_define(gradient, lambda x: lambda x: x.gradient)
_define(
    constant,
    lambda number, like: (
        (lambda number, like: _dual(number, along(0, 0.0)))
        if like == _DUAL
        else (lambda number, like: number)
    ),
)
_define(
    zeros,
    lambda shape, like: (
        (lambda shape, like: _duals(np.zeros(shape), rows(shape, np.float32)))
        if isinstance(like, _DualsType)
        else (lambda shape, like: np.zeros(shape))
    ),
)


def _stack_array(context: Any, builder: Any, kind: Any, shape: list[int]) -> Any:
    """A contiguous array of zeros in the present function's frame."""
    entry_bytes, number = kind.dtype.bitwidth // 8, context.get_value_type(types.intp)
    data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), math.prod(shape))
    data.align = CACHE_LINE_BYTES
    cgutils.memset(builder, data, number(entry_bytes * math.prod(shape)), 0)
    strides = [number(entry_bytes * math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    array = context.make_array(kind)(context, builder)
    layout = {"shape": list(map(number, shape)), "strides": strides, "itemsize": entry_bytes}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()


def _local_zeros(_: Any, shape: Any, like: Any) -> Any:
    lengths = [length.literal_value for length in shape]
    values = types.Array(types.float64, len(lengths), "C")
    gradients = types.Array(types.float32, len(lengths) + 1, "C")
    kind = _DualsType(values, gradients) if isinstance(like, _DualsType) else values

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if kind == values:
            return _stack_array(context, builder, values, lengths)
        parts = (values, lengths), (gradients, [*lengths, WIDTH])
        arrays = [_stack_array(context, builder, *part) for part in parts]
        return _pack(context, builder, kind(values, gradients), arrays)

    return typing.signature(kind, shape, like), emit


if TYPE_CHECKING:

    def local_zeros(shape: tuple[int, ...], like: Duals) -> Duals:
        """`zeros` of a constant shape, which live only as long as the calling function.

        They are on its stack, so the compiler can unroll their loops and keep them in registers.
        """

else:
    local_zeros = intrinsic(prefer_literal=True)(_local_zeros)


def _get(array: Any, index: Any) -> Any:
    return _dual(array.values[index], load(array.gradients, index))


def _set(array: Any, index: Any, x: Any) -> None:
    array.values[index] = x.value
    store(array.gradients, index, x.gradient)


def _set_constant(array: Any, index: Any, x: Any) -> None:
    array[index] = _dual(x, along(0, 0.0))


_define(operator.getitem, lambda array, index: _get if isinstance(array, _DualsType) else None)
_define(
    operator.setitem,
    lambda array, index, x: (
        (_set if x == _DUAL else _set_constant) if isinstance(array, _DualsType) else None
    ),
)
_define(
    len, lambda array: (lambda array: len(array.values)) if isinstance(array, _DualsType) else None
)


@subkernel
def variables(theta: Floats, lanes: NDArray[np.int64]) -> Duals:
    """The parameters as dual numbers, of which each that `lanes` names has a slope of 1 there."""
    seeded: Duals = _duals(np.zeros(len(theta)), rows((len(theta),), np.float32))
    for index in range(len(theta)):
        seeded[index] = _dual(theta[index], along(0, 0.0))
    for lane, index in enumerate(lanes):
        seeded[index] = _dual(theta[index], along(lane, 1.0))
    return seeded


@subkernel
def at_least(x: Dual, floor: float) -> Dual:
    """`max(x, floor)`."""
    return x if value(x) > floor else constant(floor, x)
