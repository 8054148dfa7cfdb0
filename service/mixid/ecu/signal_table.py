"""mixid's own table of signals, in which runs over XCP are recorded.

It is CSV with one column per signal, in mixid's units, and one row per instant. A cell is empty
where its signal has no reading. Values are written exactly, so a replay gives the live result.
"""

from collections.abc import Sequence

from mixid.ecu.inputs import KINDS
from mixid.ecu.link import RecordingFormat
from mixid.settings.mapping import Input, MappingSettings, SignalName
from mixid.settings.root import Settings
from mixid.settings.xcp import XcpSettings
from mixid.signals import Series, Signal, SignalBatch
from mixid_drivers.logs.columns import Column

TIME = "mixid_time"
"""The name of the first column, which marks the table as needing no mapping."""


def table_format(signals: Sequence[Signal]) -> RecordingFormat:
    """The header of a table with these columns."""
    units = {TIME: "s"} | {signal: KINDS[signal].quantity.unit for signal in signals}
    names = (f"{name} [{unit or '-'}]" for name, unit in units.items())
    return RecordingFormat(".csv", f"{','.join(names)}\n".encode())


class TableLines:
    """Batches that `bytes` formats as rows."""

    def __init__(self, signals: Sequence[Signal], batches: Sequence[SignalBatch]) -> None:
        self._signals = signals
        self._batches = batches

    def __bytes__(self) -> bytes:
        return "".join(self._lines(batch.series) for batch in self._batches).encode()

    def _lines(self, series: dict[Signal, Series]) -> str:
        # Readings of one signal that share a timestamp get a row each.
        rows: dict[tuple[float, int], list[str]] = {}
        for column, signal in enumerate(self._signals):
            if signal not in series:
                continue
            key = (float("nan"), 0)
            for time_s, value in zip(*(part.tolist() for part in series[signal]), strict=True):
                key = (time_s, key[1] + 1 if time_s == key[0] else 0)
                rows.setdefault(key, [""] * len(self._signals))[column] = repr(value)
        return "".join(f"{key[0]:.6f},{','.join(rows[key])}\n" for key in sorted(rows))


def settings_for_table(settings: Settings, columns: Sequence[Column]) -> Settings:
    """For a table of mixid's own, the settings with its mapping. For any other, unchanged."""
    if not columns or columns[0].name != TIME:
        return settings
    inputs = {each.name: Input(signal=each.name) for each in columns if each.name in list(Signal)}
    mapping = MappingSettings.model_validate(
        inputs | {"time": SignalName(signal=TIME), "injector_dead_time_ms": 0}
    )
    return settings.model_copy(update={"mapping": mapping, "xcp": XcpSettings()})
