"""Chooses among the rasters of an MDF file that hold the same signal."""

import re

import numpy as np

from mixid.sampling.crank import Pace, pacing_of
from mixid.settings.mapping import Input
from mixid.signals import SENSED, Series, Signal
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.mdf import Mdf, Raster
from mixid_drivers.toml_text import toml_string

SEGMENT = "segment"
SEGMENT_NAME = re.compile(r"seg|crank|kurbel|angle|winkel|(?<![a-z])(kw|tdc|sync?hro)(?![a-z])")
PERIOD = re.compile(r"(\d+(?:\.\d+)?) ?(ms|s)")
_SAME_PERIOD = 0.05


class RasterChoice:
    """For the inputs of one file. Speed must be chosen first, as it shows the segment's raster."""

    def __init__(self, mdf: Mdf, damage: Damage) -> None:
        self._mdf = mdf
        self._damage = damage
        self._speed: int | None = None

    def choose(self, key: str, source: Input, columns: list[int]) -> int:
        """One of the columns that fit an input. Raises InputError.

        Unless the mapping names a raster, that is the fastest for a sensor, and the segment's for
        what the ECU computes.
        """
        if key == Signal.SPEED_RPM:
            self._speed = columns[0]
        if len(columns) == 1 and source.raster is None:
            return columns[0]
        rasters = {column: self._mdf.raster(column) for column in columns}
        columns = sorted(columns, key=lambda column: rasters[column].period_s)
        if key == Signal.SPEED_RPM:
            self._speed = columns[0]
        if source.raster is not None:
            columns = [column for column in columns if self._is_named(column, source.raster)]
        if not columns:
            raise InputError(
                f"mapping.{key}: {source.signal} is not in raster {source.raster}, but in"
                f" {' and '.join(map(_described, rasters.values()))}; name one by its number"
            )
        columns = [c for c in columns if np.isfinite(rasters[c].period_s)] or columns
        if len(names := sorted({self._mdf.columns[c].aliases[0] for c in columns})) > 1:
            raise InputError(
                f"mapping.{key}: {source.signal} comes from several devices; write"
                f" {' or '.join(map(toml_string, names))}"
            )
        per_segment = () if key in SENSED else filter(self._is_per_segment, columns)
        chosen = next(iter(per_segment), columns[0])
        if len(columns) > 1:
            self._damage.remark(
                f"{source.signal} is in {len(columns)} rasters, and is read from raster"
                f" {_described(rasters[chosen])}; `raster` in mapping.{key} names another"
            )
        return chosen

    def _is_named(self, column: int, wanted: str | int) -> bool:
        raster = self._mdf.raster(column)
        if isinstance(wanted, int):
            return raster.number == wanted
        wanted = wanted.strip().casefold()
        if wanted == raster.name.casefold():
            return True
        if period := PERIOD.fullmatch(wanted):
            period_s = float(period[1]) / (1000 if period[2] == "ms" else 1)
            fits = abs(raster.period_s - period_s) < _SAME_PERIOD * period_s
            return fits and not self._is_per_segment(column)
        return wanted == SEGMENT and self._is_per_segment(column)

    def _is_per_segment(self, column: int) -> bool:
        """By its timestamps, as many files name no raster; by its name if those do not tell."""
        raster = self._mdf.raster(column)
        if self._speed is not None:
            time_s = self._mdf.middle(column)[0]
            speed = Series(*self._mdf.middle(self._speed))
            if len(speed.time_s):
                time_s = time_s[(time_s >= speed.time_s[0]) & (time_s <= speed.time_s[-1])]
            pace, per_cycle = pacing_of(time_s, speed)
            if pace is Pace.CRANK:
                return per_cycle > 1
        return bool(SEGMENT_NAME.search(raster.name.casefold()))


def _described(raster: Raster) -> str:
    pace = f"every {1000 * raster.period_s:.3g} ms" if np.isfinite(raster.period_s) else "empty"
    return f"{raster.number} ({', '.join(filter(None, (raster.name, pace)))})"
