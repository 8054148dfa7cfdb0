"""Follows a label through instances, structures and arrays to a definition and an address."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from mixid_drivers.a2l.blocks import Block
from mixid_drivers.a2l.if_data import blob_address
from mixid_drivers.a2l.index import Module
from mixid_drivers.a2l.storage import array_shape
from mixid_drivers.errors import InputError

OBJECT_KINDS = ("MEASUREMENT", "CHARACTERISTIC", "INSTANCE", "AXIS_PTS", "BLOB")
_TYPEDEFS = tuple(
    f"TYPEDEF_{kind}" for kind in ("STRUCTURE", "MEASUREMENT", "CHARACTERISTIC", "AXIS", "BLOB")
)
ADDRESS_AT = {"CHARACTERISTIC": 3, "INSTANCE": 3, "AXIS_PTS": 2, "BLOB": 2}
_CANAPE_INDEX = re.compile(r"\._([0-9]+)_(?=$|[.\[])")
_INDEX = re.compile(r"\[([0-9]{1,10})\]")
_DEEPEST = 32


@dataclass(frozen=True)
class Location:
    root: Block  # the object or instance whose name starts the label
    definition: Block  # the object itself, or the typedef that the label leads to
    offset: int = 0  # from the root's address, in bytes
    members: tuple[str, ...] = ()  # the components on the way
    structure: Block | None = None  # the typedef that the last of them belongs to
    room: int | None = None  # the bytes from here to that structure's end
    is_element: bool = False  # of the definition's own array

    @property
    def kind(self) -> str:
        return self.definition.kind.removeprefix("TYPEDEF_")

    def address(self) -> tuple[int, int]:
        """With its extension."""
        root = self.root
        extension = root.integer_of("ECU_ADDRESS_EXTENSION", 0, 255)
        if root.kind in ADDRESS_AT:
            address: int | None = root.integer(ADDRESS_AT[root.kind])
        elif (address := root.integer_of("ECU_ADDRESS")) is None and (blob := blob_address(root)):
            address, extension = blob[0], blob[1] if extension is None else extension
        if address is None:
            raise root.error("it has no ECU_ADDRESS")
        if address + self.offset > 0xFFFF_FFFF:
            raise root.error("its address does not fit 32 bits")
        return address + self.offset, extension or 0


class Locations:
    """`size_of` gives the bytes of one element of a location's own array, and of the whole."""

    def __init__(self, module: Module, size_of: Callable[[Location], tuple[int, int]]) -> None:
        self._module = module
        self._size_of = size_of
        self._typedefs: dict[str, Block] = {}

    def find(self, label: str, kind: str) -> Location | None:
        """An object of the wanted kind if there is one. Dots and brackets may be part of a name."""
        plain = _CANAPE_INDEX.sub(r"[\1]", label)
        for kinds in ((kind, "INSTANCE"), OBJECT_KINDS):
            for name, rest in [(label, ""), *_splits(plain)]:
                for spelling in dict.fromkeys((name, _INDEX.sub(r"._\1_", name))):
                    root = self._module.find(spelling, *kinds)
                    if root and (location := self._from_root(root, rest)):
                        return location
        return None

    def members(self, instance: Block) -> Iterator[tuple[str, Block]]:
        """The labels within an instance, with their typedefs. An array gives its first element."""
        waiting = [(instance.name, instance, tuple[str, ...]())]
        while waiting:
            label, user, parents = waiting.pop()
            try:
                typedef = self.typedef(user)
                label += "[0]" if math.prod(array_shape(user)) > 1 else ""
                if typedef.kind != "TYPEDEF_STRUCTURE":
                    yield label, typedef
                elif typedef.name not in parents:
                    waiting += [
                        (f"{label}.{component.name}", component, (*parents, typedef.name))
                        for component in reversed(typedef.all("STRUCTURE_COMPONENT"))
                    ]
            except InputError:  # reported when its label is asked for
                continue

    def typedef(self, user: Block) -> Block:
        """The type of an instance or a component."""
        name = user.word(2 if user.kind == "INSTANCE" else 1)
        if name not in self._typedefs:
            if not (typedef := self._module.find(name, *_TYPEDEFS)):
                raise user.error(f"the file has no typedef named {name}")
            self._typedefs[name] = typedef
        return self._typedefs[name]

    def _from_root(self, root: Block, rest: str) -> Location | None:
        if root.kind == "INSTANCE":
            return self._enter(Location(root, self.typedef(root)), root, rest)
        return self._own_element(Location(root, root), rest)

    def _enter(self, location: Location, user: Block, rest: str) -> Location | None:
        """Go on from an instance or a component, `user`, whose type the location defines."""
        refuse_pointer(user)
        if len(location.members) > _DEEPEST:
            raise user.error("its structures are nested too deeply")
        if shape := array_shape(user):
            index, rest = _take_index(user, math.prod(shape), rest)
            location = _moved(location, index * self._stride(location) if index else 0)
        structure = location.definition
        if structure.kind != "TYPEDEF_STRUCTURE":
            return self._own_element(location, rest)
        if not rest:
            return location
        refuse_pointer(structure)
        components, size = structure.all("STRUCTURE_COMPONENT"), structure.integer(2)
        for name, beyond in _splits(rest[1:]) if rest.startswith(".") else ():
            named = [c for c in components if _CANAPE_INDEX.sub(r"[\1]", c.name) == name]
            if len(named) > 1:
                raise structure.error(f"{structure.name} has two components named {name}")
            for component in named:
                inner = replace(
                    location,
                    definition=self.typedef(component),
                    members=(*location.members, name),
                    structure=structure,
                    room=size if location.room is None else min(size, location.room),
                )
                return self._enter(_moved(inner, component.integer(2)), component, beyond)
        return None

    def _stride(self, location: Location) -> int:
        if location.definition.kind == "TYPEDEF_STRUCTURE":
            return location.definition.integer(2, 1)
        return self._size_of(location)[1]

    def _own_element(self, location: Location, rest: str) -> Location | None:
        """The location itself, or an element of an array of measurements or a block of values."""
        if not rest:
            return location
        block = location.definition
        is_block = location.kind == "CHARACTERISTIC" and block.word(2) == "VAL_BLK"
        shape = array_shape(block) if is_block or location.kind == "MEASUREMENT" else ()
        if not (shape and rest.startswith("[")):
            return None
        index, rest = _take_index(block, math.prod(shape), rest)
        element = replace(_moved(location, index * self._size_of(location)[0]), is_element=True)
        return None if rest else element


def refuse_pointer(block: Block) -> None:
    if (mode := block.text_of("ADDRESS_TYPE")) not in (None, "DIRECT"):
        raise block.error(f"it is reached through a pointer ({mode}), which is not supported")


def _moved(location: Location, distance: int) -> Location:
    room = None if location.room is None else location.room - distance
    return replace(location, offset=location.offset + distance, room=room)


def _splits(label: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a label into a name and a rest, the longest name first."""
    yield label, ""
    for at in range(len(label) - 1, 0, -1):
        if label[at] in ".[":
            yield label[:at], label[at:]


def _take_index(array: Block, count: int, rest: str) -> tuple[int, str]:
    """One index counts through the memory, as tools disagree on the order of several."""
    found = _INDEX.match(rest)
    if not found and count == 1:
        return 0, rest
    has_several = found and len(array_shape(array)) > 1 and rest[found.end() :].startswith("[")
    if not found or int(found[1]) >= count or has_several:
        raise array.error(needs_index(array.name, count))
    return int(found[1]), rest[found.end() :]


def needs_index(name: str, count: int) -> str:
    return f"{name} is an array, and needs one index from [0] to [{count - 1}]"
