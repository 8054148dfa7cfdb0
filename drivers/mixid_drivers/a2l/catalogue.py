"""Looks up a module's objects by label, and explains why a label cannot be used."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping

from mixid_drivers.a2l.builder import Builder
from mixid_drivers.a2l.index import Module
from mixid_drivers.a2l.locations import OBJECT_KINDS, Location
from mixid_drivers.a2l.lookup_table import LookupTable
from mixid_drivers.a2l.objects import Characteristic, Measurement
from mixid_drivers.a2l.storage import Storage
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.text import printable

_NOUNS = {
    "MEASUREMENT": "a measurement",
    "CHARACTERISTIC": "a characteristic",
    "STRUCTURE": "a structure",
    "AXIS_PTS": "an axis",
    "AXIS": "an axis",
    "BLOB": "a BLOB",
}
_MOST_MEMBERS = 1_000_000


class ModuleCatalogue:
    def __init__(self, module: Module, others: list[Module], storage: Storage) -> None:
        self._module = module
        self._others = others
        self._builder = Builder(module, storage)

    def measurement(self, label: str) -> Measurement:
        location = self._location(label, "MEASUREMENT")
        with _named_errors(label):
            return self._builder.measurement(label, location)

    def characteristic(self, label: str) -> Characteristic:
        location = self._location(label, "CHARACTERISTIC")
        with _named_errors(label):
            return self._builder.characteristic(label, location)

    def table(self, label: str) -> LookupTable:
        location = self._location(label, "CHARACTERISTIC")
        with _named_errors(label):
            return self._builder.table(label, location)

    def labels(self, kind: str) -> Mapping[str, str]:
        return self._labels[kind]

    @functools.cached_property
    def _labels(self) -> dict[str, dict[str, str]]:
        module = self._module
        labels = {
            kind: {name: module.long_identifier(at) for name, at in module.names(kind).items()}
            for kind in ("MEASUREMENT", "CHARACTERISTIC")
        }
        for label, kind, long_identifier in itertools.islice(self._members(), _MOST_MEMBERS):
            labels.get(kind, {}).setdefault(label, long_identifier)
        return labels

    def _members(self) -> Iterator[tuple[str, str, str]]:
        for name in self._module.names("INSTANCE"):
            with contextlib.suppress(InputError):  # reported when its label is asked for
                instance = next(self._module.blocks("INSTANCE", name))
                for label, typedef in self._builder.locations.members(instance):
                    kind = typedef.kind.removeprefix("TYPEDEF_")
                    yield label, kind, typedef.text(1) or instance.text(1)

    def _location(self, label: str, kind: str) -> Location:
        with _named_errors(label):
            location = self._builder.locations.find(label, kind)
        if location and location.kind == kind:
            return location
        path = self._module.source.pieces[0].path
        if location:
            message = f"{label} is {_NOUNS[location.kind]} in {path}, not {_NOUNS[kind]}"
            members = (name for name in self.labels(kind) if name.startswith(f"{label}."))
            if first := next(members, None):
                message += f"; name a member, such as {first}"
        else:
            message = f"{path} has no {kind.lower()} {label}{self._hint(label, kind)}"
        raise InputError(printable(message))

    def _hint(self, label: str, kind: str) -> str:
        for other in self._others:
            if any(label in other.names(each) for each in OBJECT_KINDS):
                return f" in its module {self._module.name}, only in {other.name}"
        lower = label.lower()
        for each in dict.fromkeys((kind, *self._labels)):
            if alike := [name for name in self.labels(each) if name.lower() == lower]:
                return f"; labels are case-sensitive, and it has {_NOUNS[each]} {alike[0]}"
        nearest = nearest_names(label, self.labels(kind), 3)
        return f"; the nearest: {', '.join(nearest)}" if nearest else ""


@contextlib.contextmanager
def _named_errors(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{label} cannot be used: {error}")) from None
