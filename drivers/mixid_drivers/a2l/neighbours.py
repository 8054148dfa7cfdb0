"""Finds the object that follows another in the ECU's memory."""

import bisect
import functools
import re

from mixid_drivers.a2l.blocks import number_in, parse_block
from mixid_drivers.a2l.index import Module
from mixid_drivers.a2l.locations import ADDRESS_AT
from mixid_drivers.a2l.syntax import GAP, STRING, WORD
from mixid_drivers.errors import InputError


class Neighbours:
    def __init__(self, module: Module) -> None:
        self._module = module

    def first_within(self, address: int, extension: int, size: int) -> tuple[int, str] | None:
        """The offset and name of the first object that starts within this stretch of memory."""
        starts = self._starts
        low = bisect.bisect_right(starts, address, key=lambda start: start[0])
        high = bisect.bisect_left(starts, address + size, key=lambda start: start[0])
        for start, name, position in starts[low:high]:
            if self._extension(position) in (extension, None):
                return start - address, name
        return None

    @functools.cached_property
    def _starts(self) -> list[tuple[int, str, int]]:
        """Each object's address, name and position. To parse them all would take too long."""
        starts: list[tuple[int, str, int]] = []
        for kind, index in ADDRESS_AT.items():
            head = re.compile(rf"/begin{GAP}\w+(?:{GAP}(?:{STRING}|{WORD})){{{index}}}{GAP}(\w+)")
            for name, position in self._module.names(kind).items():
                found = head.match(self._module.source.text, position)
                if found and isinstance(address := number_in(found[1]), int):
                    starts.append((address, name, position))
        return sorted(starts)

    def _extension(self, position: int) -> int | None:
        try:
            block = parse_block(self._module.source, position)
            return block.integer_of("ECU_ADDRESS_EXTENSION") or 0
        except InputError:
            return None
