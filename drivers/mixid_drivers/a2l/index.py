"""One quick pass over an A2L, which notes where each module's objects begin."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from mixid_drivers.a2l.blocks import MODULE_LEVEL, Block, parse_block
from mixid_drivers.a2l.source import Source
from mixid_drivers.a2l.syntax import GAP, STRING, WORD, unquoted, up_to
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_NEXT_EDGE = re.compile(rf"{up_to('begin|end')}(?:(/begin|/end){GAP}(\w*)|(/\*))")
_NAME = re.compile(rf"{GAP}({WORD}|{STRING})?")
_HEAD = re.compile(rf"/begin{GAP}\w+{GAP}(?:{WORD}|{STRING}){GAP}({STRING})")
_DEFAULTS = ("MOD_COMMON", "MOD_PAR")  # other objects would be misread without them
_END_OF_A2ML = re.compile(r"/end\s+A2ML\b")


@dataclass
class Module:
    """One ECU. A block's name is its first word."""

    source: Source
    name: str
    first: defaultdict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    repeats: defaultdict[tuple[str, str], list[int]] = field(
        default_factory=lambda: defaultdict(list)
    )
    interfaces: set[str] = field(default_factory=set)
    """The names of its IF_DATA blocks, at any depth."""

    def names(self, kind: str) -> Mapping[str, int]:
        """Where the first block of each name begins."""
        return self.first.get(kind, {})

    def blocks(self, kind: str, name: str | None = None) -> Iterator[Block]:
        for each in self.names(kind) if name is None else [name]:
            if each in self.names(kind):
                for position in (self.first[kind][each], *self.repeats.get((kind, each), ())):
                    yield parse_block(self.source, position)

    def find(self, name: str, *kinds: str) -> Block | None:
        """The block of this name. Refuses a name that has two different definitions."""
        found = [block for kind in kinds for block in self.blocks(kind, name)]
        for other in found[1:]:
            if _content(other) != _content(found[0]):
                place = self.source.place(other.position)
                raise found[0].error(f"{name} has another, different definition at {place}")
        return found[0] if found else None

    def referred(self, user: Block, name: str, *kinds: str) -> Block:
        if block := self.find(name, *kinds):
            return block
        raise user.error(f"the file has no {' or '.join(kinds)} named {name}")

    def long_identifier(self, position: int) -> str:
        head = _HEAD.match(self.source.text, position)
        return unquoted(head[1]) if head else ""

    def add(self, kind: str, name: str, position: int) -> None:
        if self.first[kind].setdefault(name, position) != position:
            self.repeats[kind, name].append(position)


def _content(block: Block) -> list[tuple[str, list[str]]]:
    """All that a block says, but for its long identifier."""
    content = [(inner.kind, inner.words.copy()) for inner in block.walk()]
    if "".join(block.words[1:2]).startswith('"'):
        del content[0][1][1]
    return content


def index_modules(source: Source) -> list[Module]:
    text, position = source.text, 0
    modules: list[Module] = []
    stack: list[tuple[str, int]] = []  # the open blocks, with their positions
    module_depth = 0  # the length of the stack directly in a module, or 0 outside one
    while found := _NEXT_EDGE.match(text, position):
        edge, kind, unclosed_comment = found.groups()
        position = found.end()
        if unclosed_comment:
            if not stack:
                break
            raise source.error(position, "this comment has no end; is the file cut off?")
        if edge == "/end":
            if kind in _DEFAULTS and kind not in dict(stack):
                raise source.error(position, f"/end {kind} has no /begin")
            _close(stack, kind, module_depth)
            module_depth = module_depth if len(stack) >= module_depth else 0
            continue
        if kind == "A2ML" and (end := _END_OF_A2ML.search(text, position)):
            position = end.end()
            continue
        if module_depth and kind in MODULE_LEVEL:
            del stack[module_depth:]
        if kind == "MODULE" and not module_depth:
            modules.append(Module(source, _name_at(text, position)))
            module_depth = len(stack) + 1
        elif module_depth and len(stack) == module_depth:
            modules[-1].add(kind, _name_at(text, position), found.start(1))
        if kind == "IF_DATA" and module_depth:
            modules[-1].interfaces.add(_name_at(text, position))
        stack.append((kind, found.start(1)))
    if not modules:
        path = source.pieces[0].path
        cause = "it has no /begin MODULE" if text.strip() else "it is empty"
        raise InputError(printable(f"{path} is not an A2L file: {cause}"))
    if stack:
        kind, start = stack[-1]
        raise source.error(start, f"/begin {kind} has no /end; is the file cut off?")
    return modules


def _close(stack: list[tuple[str, int]], kind: str, module_depth: int) -> None:
    """Close the innermost block of this kind. A flaw is reported when its object is parsed."""
    if stack and stack[-1][0] == kind:
        stack.pop()
        return
    kinds = [open_kind for open_kind, _ in stack]
    if kind in kinds and (kind != "PROJECT" or not module_depth):
        del stack[len(kinds) - 1 - kinds[::-1].index(kind) :]
    elif module_depth and len(stack) == module_depth + 1 and kind != "IF_DATA":
        stack.pop()


def _name_at(text: str, position: int) -> str:
    found = _NAME.match(text, position)
    return unquoted(found[1]) if found and found[1] else ""
