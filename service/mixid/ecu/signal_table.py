"""mixid's own table of signals, in which runs over XCP are recorded.

It is CSV with one column per signal, in mixid's units, and one row per instant. A cell is empty
where its signal has no reading. Values are written exactly, so a replay gives the live result.
"""

from collections.abc import Sequence
from urllib.parse import quote, unquote

from mixid.ecu.inputs import KINDS
from mixid.ecu.link import RecordingFormat
from mixid.settings.mapping import Input, MappingSettings, SignalName
from mixid.settings.root import Settings
from mixid.settings.xcp import XcpSettings
from mixid.signals import Signal, SignalBatch
from mixid_drivers.logs.columns import Column

TIME = "mixid_time"
"""The name of the first column, which marks the table as needing no mapping."""
SOFTWARE = "ecu_software="
"""Begins the name of a last, empty column, which ends with the ECU's EPK, quoted as in a URL.
A line above the names would stand in the way of other programs that read the table."""


def table_format(signals: Sequence[Signal], ecu_software: str | None = None) -> RecordingFormat:
    """The header of a table with these columns."""
    units = {TIME: "s"} | {signal: KINDS[signal].quantity.unit for signal in signals}
    units |= {SOFTWARE + quote(ecu_software, safe=""): ""} if ecu_software else {}
    names = (f"{name} [{unit or '-'}]" for name, unit in units.items())
    return RecordingFormat(".csv", f"{','.join(names)}\n".encode())


class TableLines:
    """Batches that `bytes` formats as rows."""

    def __init__(self, signals: Sequence[Signal], batches: Sequence[SignalBatch]) -> None:
        self._signals = signals
        self._batches = batches

    def __bytes__(self) -> bytes:
        return "".join(map(self._lines, self._batches)).encode()

    def _lines(self, batch: SignalBatch) -> str:
        series, end = batch.series, ",\n" if batch.ecu_software else "\n"
        # Readings of one signal that share a timestamp get a row each.
        rows: dict[tuple[float, int], list[str]] = {}
        for column, signal in enumerate(self._signals):
            if signal not in series:
                continue
            key = (float("nan"), 0)
            for time_s, value in zip(*(part.tolist() for part in series[signal]), strict=True):
                key = (time_s, key[1] + 1 if time_s == key[0] else 0)
                rows.setdefault(key, [""] * len(self._signals))[column] = repr(value)
        return "".join(f"{key[0]:.6f},{','.join(rows[key])}{end}" for key in sorted(rows))


def software_of(columns: Sequence[Column]) -> str | None:
    """The EPK that a table of mixid's own states."""
    names = (each.name for each in columns if each.name.startswith(SOFTWARE))
    return next((unquote(name.removeprefix(SOFTWARE)) for name in names), None)


def settings_for_table(settings: Settings, columns: Sequence[Column]) -> Settings:
    """For a table of mixid's own, the settings with its mapping. For any other, unchanged."""
    if not columns or columns[0].name != TIME:
        return settings
    inputs = {each.name: Input(signal=each.name) for each in columns if each.name in list(Signal)}
    mapping = MappingSettings.model_validate(
        inputs | {"time": SignalName(signal=TIME), "injector_dead_time_ms": 0}
    )
    return settings.model_copy(update={"mapping": mapping, "xcp": XcpSettings()})
