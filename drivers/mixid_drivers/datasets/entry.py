"""What DCM and CDFX both say of one label."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

Cell = float | str
"""A physical value, or a word of a verbal table."""
Kind = Literal["VALUE", "VAL_BLK", "CURVE", "MAP", "COM_AXIS", "ASCII"]
AxisKind = Literal["STD_AXIS", "FIX_AXIS", "COM_AXIS"]

_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_HEX = re.compile(r"0[xX][0-9a-fA-F]{1,16}")
_LONGEST_QUOTATION = 40


@dataclass(frozen=True)
class EntryAxis:
    kind: AxisKind
    unit: str
    points: tuple[Cell, ...]  # empty if a CDFX leaves them to the A2L or to a shared axis
    shared: str | None = None  # the label of that axis


@dataclass(frozen=True)
class Entry:
    """A shared axis has its points as its values."""

    label: str
    kind: Kind
    unit: str  # empty if none is stated
    shape: tuple[int, ...]  # X first
    values: tuple[Cell, ...]  # the X index runs fastest
    axes: tuple[EntryAxis, ...] = ()
    description: str = field(default="", compare=False)

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        width = self.shape[0] if self.shape else 1
        return [self.values[at : at + width] for at in range(0, len(self.values), width)]


class LineError(Exception):
    """A flaw at a line of a dataset."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Mention(NamedTuple):
    """Where a label is. It is read on demand, so that a flawed one spoils no other."""

    label: str
    line: int
    read: Callable[[], Entry]  # raises LineError


class Index(NamedTuple):
    mentions: list[Mention]
    damage: LineError | None  # a sign that some label is not among them


def number_in(word: str, line: int) -> float:
    """Raises LineError."""
    if _HEX.fullmatch(word):
        return float(int(word, 16))
    if _MAY_BE_THOUSANDS.fullmatch(word):
        raise LineError(line, f"{word} has two readings; write it with a point, or with no comma")
    if _NUMBER.fullmatch(word) and math.isfinite(number := float(word.replace(",", "."))):
        return number
    raise LineError(line, f"{quotation(word)} is not a number")


def quotation(word: str) -> str:
    return f'"{word[:_LONGEST_QUOTATION]}"'


def number_text(number: float, label: str) -> str:
    """The shortest that reads back the same, with no exponent: some tools read none."""
    if not math.isfinite(number):
        raise InputError(printable(f"{label} holds {number}, which no dataset can"))
    return np.format_float_positional(number + 0.0, trim="0")


def one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
