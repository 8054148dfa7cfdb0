"""Turns the arithmetic of a FORMULA into a function of arrays. Nothing in it is executed."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mixid_drivers.a2l.conversion import Floats, Function
from mixid_drivers.errors import InputError

_LONGEST = 500
_SYSTEM_CONSTANT = re.compile(r"""sysc\s*\(\s*["']?([^()"']*?)["']?\s*\)""", re.IGNORECASE)
_LEADING_ZEROS = re.compile(r"(?<![\w.])0+(?=[0-9])")


def _on_integers(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: operation(*(np.asarray(v).astype(np.int64) for v in values)) * 1.0


# ^ and log are left out: versions of the standard disagree on whether ^ is a power or an
# exclusive or, and on the base of log.
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: _on_integers(np.bitwise_and),
    ast.BitOr: _on_integers(np.bitwise_or),
    ast.LShift: _on_integers(np.left_shift),
    ast.RShift: _on_integers(np.right_shift),
    ast.Invert: _on_integers(np.invert),
}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.absolute,
    "acos": np.arccos,
    "arccos": np.arccos,
    "arcsin": np.arcsin,
    "arctan": np.arctan,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "ln": np.log,
    "log10": np.log10,
    "pow": np.power,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}


def compile_formula(text: str, constants: Mapping[str, str]) -> Function:
    """The function of X1 (or X) that the text describes. `constants` are for sysc(name)."""

    def constant(reference: re.Match[str]) -> str:
        if reference[1] not in constants:
            raise InputError(f"the file has no SYSTEM_CONSTANT named {reference[1]}")
        return f"({constants[reference[1]]})"

    plain = " ".join(_SYSTEM_CONSTANT.sub(constant, text).lower().split())
    if len(plain) > _LONGEST:
        raise InputError(f"a formula of more than {_LONGEST} characters is not supported")
    try:
        if "#" in plain:  # Python's parser would drop the rest as a comment
            raise SyntaxError
        with warnings.catch_warnings(action="error"):
            function = _function(ast.parse(_LEADING_ZEROS.sub("", plain), mode="eval").body)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(f'the formula "{text}" is not supported') from None

    def of_array(values: Floats) -> Floats:
        return np.full_like(values, function(values))

    return of_array


def _function(node: ast.expr) -> Callable[[Floats], Any]:
    match node:
        case ast.Name("x" | "x1"):
            return lambda x: x
        case ast.Constant(int() | float() as written):
            number = float(written)
            return lambda x: number
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            operation, operands = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            operation, operands = _OPERATORS[type(op)], [left, right]
        case ast.Call(ast.Name(name), operands, []) if (
            name in _FUNCTIONS and len(operands) == _FUNCTIONS[name].nin
        ):
            operation = _FUNCTIONS[name]
        case _:
            raise SyntaxError
    arguments = [_function(operand) for operand in operands]
    return lambda x: operation(*[argument(x) for argument in arguments])
