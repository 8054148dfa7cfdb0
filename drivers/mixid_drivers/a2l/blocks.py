"""Parses one /begin … /end block into its words and inner blocks."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from mixid_drivers.a2l.source import Source
from mixid_drivers.a2l.syntax import GAP, STRING, WORD, unquoted
from mixid_drivers.errors import InputError

_TOKEN = re.compile(rf'{GAP}(?:/(?P<edge>begin|end)\b{GAP}(?P<kind>\w*)|({STRING}|{WORD}|"))')
_HEX = re.compile(r"[+-]?0[xX][0-9a-fA-F]{1,32}")
_INTEGER = re.compile(r"[+-]?[0-9]{1,40}")
_FLOAT = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_LONGEST_QUOTATION = 60

# These stand only directly in a module, so they show where a block with no /end must have ended.
MODULE_LEVEL = frozenset(
    {"MEASUREMENT", "CHARACTERISTIC", "AXIS_PTS", "INSTANCE", "COMPU_METHOD", "RECORD_LAYOUT"}
    | {"MOD_COMMON", "MOD_PAR", "VARIANT_CODING"}
)


def number_in(word: str) -> float | None:
    """An int where the word is one, since a float cannot hold a 64-bit mask."""
    if _HEX.fullmatch(word):
        return int(word, 16)
    if _INTEGER.fullmatch(word):
        return int(word)
    return float(word) if _FLOAT.fullmatch(word) else None


@dataclass
class Block:
    """Its words are its parameters and then its options. Strings keep their quotes."""

    source: Source
    position: int
    kind: str
    words: list[str] = field(default_factory=list)
    children: list["Block"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.text(0)

    def error(self, cause: str) -> InputError:
        return self.source.error(self.position, cause)

    def word(self, index: int) -> str:
        if index >= len(self.words):
            raise self.error(f"{self.kind} has too few parameters")
        return self.words[index]

    def text(self, index: int) -> str:
        return unquoted(self.word(index))

    def number(self, index: int) -> float:
        if (number := number_in(self.word(index))) is None:
            raise self._misplaced(index, "a number")
        return float(number)

    def finite(self, index: int) -> float:
        if not math.isfinite(number := self.number(index)):
            raise self._misplaced(index, "a finite number")
        return number

    def integer(self, index: int, low: int = 0, high: int = 0xFFFF_FFFF) -> int:
        number = number_in(self.word(index))
        if number is None or not low <= number <= high or number != int(number):
            raise self._misplaced(index, f"a whole number from {low} to {high}")
        return int(number)

    def option(self, keyword: str) -> "Block | None":
        """The words after a keyword, or the inner block of that name: files have both forms."""
        found = self.options(keyword)
        if len({tuple(option.words[:1]) for option in found if option.words}) > 1:
            raise self.error(f"{self.kind} has {keyword} more than once")
        return found[0] if found else None

    def options(self, keyword: str) -> list["Block"]:
        return self.all(keyword) + [
            Block(self.source, self.position, keyword, self.words[index + 1 :])
            for index, word in enumerate(self.words)
            if word == keyword
        ]

    def has(self, keyword: str) -> bool:
        return keyword in self.words or bool(self.all(keyword))

    def text_of(self, keyword: str) -> str | None:
        option = self.option(keyword)
        return option.text(0) if option else None

    def integer_of(self, keyword: str, low: int = 0, high: int = 0xFFFF_FFFF) -> int | None:
        option = self.option(keyword)
        return option.integer(0, low, high) if option else None

    def all(self, kind: str) -> list["Block"]:
        return [child for child in self.children if child.kind == kind]

    def walk(self) -> Iterator["Block"]:
        """This block and all within it, in the order of the file."""
        waiting = [self]
        while waiting:
            yield (block := waiting.pop())
            waiting += reversed(block.children)

    def _misplaced(self, index: int, wanted: str) -> InputError:
        word = self.words[index][:_LONGEST_QUOTATION]
        return self.error(f"{self.kind} has {word} where {wanted} belongs")


def parse_block(source: Source, position: int) -> Block:
    """The block whose /begin is at this position."""
    stack = [Block(source, position, "")]
    while token := _TOKEN.match(source.text, position):
        position = token.end()
        edge, kind, word = token.groups()
        if edge == "begin":
            if kind in MODULE_LEVEL and len(stack) > 1:
                break
            stack[-1].children.append(block := Block(source, token.start("edge"), kind))
            stack.append(block)
        elif edge == "end":
            block = stack.pop()
            if kind != block.kind:
                raise block.error(f"/begin {block.kind} is closed by /end {kind}")
            if len(stack) == 1:
                return block
        elif word == '"':
            raise source.error(position, "a string has no closing quote")
        else:
            stack[-1].words.append(word)
    raise stack[-1].error(f"/begin {stack[-1].kind} has no /end")
