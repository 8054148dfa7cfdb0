"""The ECU's own tables that `[calibration]` names: to a Calibration, and back. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixid.ecu.problems import STRICT, ProblemSink
from mixid.ecu.tables_entries import contents_in, entry_of
from mixid.ecu.tables_meaning import MeantTable, meant_table
from mixid.model.calibration import Calibration, Engine
from mixid.model.strategies import strategies
from mixid.model.strategies.strategy import Strategy
from mixid.model.tables import Axis, Table
from mixid.settings.calibration import NO_WRITING
from mixid.settings.root import Settings
from mixid.signals import Floats
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import Contents, LookupTable, Memory, Span, Stored
from mixid_drivers.datasets.dataset import Dataset
from mixid_drivers.datasets.entry import Entry
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.text import printable

_ARITHMETIC_ERROR = 1e-12


@dataclass(frozen=True, eq=False)
class EcuTables:
    """What the settings and the A2L say of them. All methods raise InputError.

    `in_dataset` and `in_memory` give the `present` contents, by label and in the A2L's units.
    """

    strategy: Strategy
    engine: Engine
    tables: Mapping[str, MeantTable]
    """By label."""
    labels: Mapping[str, tuple[str, ...]]
    """By quantity."""
    fixed: Mapping[str, float]

    @property
    def spans(self) -> tuple[Span, ...]:
        """What to read from an ECU: the tables' records, and those of their shared axes."""
        spans = (span for table in self.tables.values() for span in table.described.spans)
        return tuple(dict.fromkeys(spans))

    def in_memory(self, memory: Memory) -> dict[str, Stored]:
        """From the bytes of each of `spans`."""
        found = {label: table.described.read(memory) for label, table in self.tables.items()}
        for label, stored in found.items():
            if flaw := _flaw(stored):
                raise InputError(printable(f"{label} in the ECU: {flaw}"))
        for (label, one), (name, other) in combinations(found.items(), 2):
            if _overlap(one.span, other.span):
                raise InputError(printable(f"{label} and {name} share memory; keep one"))
        return found

    def in_dataset(self, dataset: Dataset, problems: ProblemSink = STRICT) -> dict[str, Contents]:
        found, shared = {}, dict[str, tuple[str, Floats]]()
        with problems.together() as sink:
            for label, table in self.tables.items():
                with sink.caught():
                    units = [table.unit, *(axis.unit for axis in table.axes)]
                    contents = contents_in(dataset, table.described, meant_units=units)
                    if flaw := _flaw(contents):
                        raise dataset.error(label, flaw)
                    if clash := _clash(table.described, contents, shared):
                        raise dataset.error(label, clash)
                    found[label] = contents
        return found

    def calibration(self, present: Mapping[str, Contents]) -> Calibration:
        """In mixid's units, with rising axes."""
        tables = {}
        for label, table in self.tables.items():
            points, falling = _points(table, present[label])
            axes = tuple(
                Axis(axis.input, np.sort(each))
                for axis, each in zip(table.axes, points, strict=True)
            )
            values = np.array(np.flip(present[label].values * table.factor, falling))
            tables[label] = Table(label, axes, values, table.limits, table.levels)
        return Calibration(self.strategy, self.engine, tables, self.labels, self.fixed)

    def as_stored(
        self, label: str, cells: NDArray[Any], present: Mapping[str, Contents]
    ) -> NDArray[Any]:
        """An array over a Calibration's cells, in the order of the present contents."""
        return np.asarray(np.flip(cells, _points(self.tables[label], present[label])[1]))

    def contents(
        self, calibration: Calibration, present: Mapping[str, Contents]
    ) -> dict[str, Contents]:
        """Back in the A2L's units. A changed cell has a value that the ECU can hold.

        The axes and the other cells are exactly the present ones.
        """
        found = {}
        for label, table in self.tables.items():
            described, old = table.described, present[label].values
            wanted = self.as_stored(label, calibration.tables[label].values, present)
            changed, values = wanted != old * table.factor, np.array(old, np.float64)
            asked = wanted[changed] / table.factor
            within = np.clip(asked, *described.span())
            if (beyond := asked[~np.isclose(asked, within, _ARITHMETIC_ERROR, 0)]).size:
                raise InputError(printable(f"{label}: {beyond[0]:g} is beyond the A2L's limits"))
            values[changed] = described.physical(described.raw(within))
            found[label] = Contents(present[label].points, values)
        return found

    def entries(self, calibration: Calibration, present: Mapping[str, Contents]) -> list[Entry]:
        """For a dataset: each label that can be written, and never a shared axis."""
        return [
            entry_of(described, contents)
            for label, contents in self.contents(calibration, present).items()
            if not (described := self.tables[label].described).is_read_only
        ]

    def cells(self, calibration: Calibration, present: Mapping[str, Stored]) -> dict[str, bytes]:
        """For each label that can be written, the bytes of its `Stored.span`."""
        return {
            label: described.cells_with(present[label], contents.values)
            for label, contents in self.contents(calibration, present).items()
            if not (described := self.tables[label].described).is_read_only
        }


def describe_tables(
    settings: Settings, a2l: Description, problems: ProblemSink = STRICT
) -> EcuTables:
    """Looks up all that `[calibration]` names. Raises InputError for an unknown strategy.

    All else that is wrong goes to `problems`, and the result then lacks those labels.
    """
    wanted, known = settings.calibration, strategies()
    if wanted.is_of_tune:
        raise InputError(NO_WRITING)
    if wanted.strategy not in known:
        raise _unknown("calibration.strategy", wanted.strategy or "", "strategy", [*known])
    strategy = known[wanted.strategy]
    tables: dict[str, MeantTable] = {}
    labels: dict[str, tuple[str, ...]] = {}
    with problems.together() as found:
        for name in wanted.labels:
            with found.caught():
                own = _tables_of(name, settings, a2l, strategy)
                _refuse_second_use(name, own, labels, tables)
                tables |= own
                labels[name] = tuple(own)
        for name in wanted.fixed:
            with found.caught():
                _check_fixed(name, settings, strategy)
    fixed = {
        name: wanted.fixed.get(name, quantity.fixed)
        for name, quantity in strategy.quantities.items()
        if name not in labels
    }
    return EcuTables(strategy, engine_of(settings), tables, labels, fixed)


def _tables_of(
    name: str, settings: Settings, a2l: Description, strategy: Strategy
) -> dict[str, MeantTable]:
    if name not in strategy.quantities:
        noun = f"quantity of {strategy.name}"
        raise _unknown("calibration.labels", name, noun, [*strategy.quantities])
    named, quantity = settings.calibration.labels[name], strategy.quantities[name]
    try:
        if len({each.label for each in named}) < len(set(named)):
            raise InputError("it gives one label two units")
        if len(set(named)) > settings.engine.banks:
            raise InputError("it has a label for each of two banks, but engine.banks is 1")
        return {each.label: meant_table(settings, a2l, each, quantity) for each in named}
    except InputError as error:
        raise InputError(f"calibration.labels.{name}: {error}") from None


def _refuse_second_use(
    name: str,
    own: Mapping[str, MeantTable],
    labels: Mapping[str, tuple[str, ...]],
    tables: Mapping[str, MeantTable],
) -> None:
    """Only the quantities for rising and for falling load may share a label."""
    stem = name.rpartition("_")[0]
    for other, taken in labels.items():
        for label in own.keys() & set(taken):
            is_pair = {name, other} == {f"{stem}_up", f"{stem}_down"}
            if not is_pair or own[label].factor != tables[label].factor:
                cause = "in another unit" if is_pair else "too; a label holds one quantity"
                raise InputError(
                    printable(f"calibration.labels.{name}: {label} is {other} {cause}")
                )


def _check_fixed(name: str, settings: Settings, strategy: Strategy) -> None:
    if name not in strategy.quantities:
        noun = f"quantity of {strategy.name}"
        raise _unknown("calibration.fixed", name, noun, [*strategy.quantities])
    if name in settings.calibration.labels:
        raise InputError(f"calibration.fixed: {name} has a label too; remove one of them")
    quantity, value = strategy.quantities[name], settings.calibration.fixed[name]
    low, high = quantity.bounds or (0.0, np.inf)
    if not min(low, 0.0) <= value <= high:
        span = f"{min(low, 0.0):g} to {high:g} {quantity.unit}".removesuffix(" -")
        raise InputError(f"calibration.fixed: {name} is {value:g}, but must be from {span}")


def _unknown(key: str, name: str, noun: str, known: list[str]) -> InputError:
    guess = "".join(f" (did you mean {each}?)" for each in nearest_names(name, known))
    return InputError(printable(f"{key}: {name} is no {noun}{guess}; choose {', '.join(known)}"))


def engine_of(settings: Settings) -> Engine:
    """As far as the settings know it. Results know better."""
    cylinders, films = (
        settings.engine.cylinders // settings.engine.banks,
        settings.calibration.films,
    )
    structure = settings.estimator.film_structure if films == "auto" else films
    speeds_rpm = settings.limits.min_speed_rpm, settings.limits.max_speed_rpm
    film_count = cylinders if structure == "cylinder" else 1
    return Engine(cylinders, settings.engine.banks, film_count, speeds_rpm)


def _points(table: MeantTable, contents: Contents) -> tuple[list[Floats], tuple[int, ...]]:
    """The axes in mixid's units, and the numbers of those that fall."""
    pairs = zip(table.axes, contents.points, strict=True)
    points = [each * axis.factor + axis.offset for axis, each in pairs]
    return points, tuple(number for number, each in enumerate(points) if each[0] > each[-1])


def _flaw(contents: Contents) -> str | None:
    for letter, points in zip("XY", contents.points, strict=False):
        steps = np.diff(points)
        if not (np.isfinite(points).all() and ((steps > 0).all() or (steps < 0).all())):
            shown = ", ".join(f"{point:g}" for point in points[:32])
            return f"its {letter} axis is not strictly monotonic: {shown}"
    return None if np.isfinite(contents.values).all() else "a cell holds no number"


def _clash(
    table: LookupTable, contents: Contents, shared: dict[str, tuple[str, Floats]]
) -> str | None:
    """`shared` gathers each shared axis as the first table lists it. The others must agree."""
    for axis, points in zip(table.axes, contents.points, strict=True):
        if axis.shared:
            first, known = shared.setdefault(axis.shared.label, (table.label, points))
            if not np.array_equal(points, known):
                return f"it lists other points for the shared axis {axis.shared.label} than {first}"
    return None


def _overlap(one: Span, other: Span) -> bool:
    ends = one.address + one.size, other.address + other.size
    return one.extension == other.extension and max(one.address, other.address) < min(ends)
