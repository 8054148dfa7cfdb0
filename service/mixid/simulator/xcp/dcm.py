"""The factory values of the virtual ECU's tables, as the dataset that comes with an A2L."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from mixid.settings import Settings
from mixid.simulator.xcp.labels import COM_AXIS, FIX_AXIS, Label
from mixid.simulator.xcp.own_file import signed, write_own
from mixid.simulator.xcp.software import software_for

_COMMENT = "* {}"
_PREFIXES = {FIX_AXIS: "FEST", COM_AXIS: "GRUPPEN"}
_PER_LINE = 6


def dcm_text(settings: Settings) -> str:
    """The tables of `sim.xcp.strategy`, and their shared axes."""
    software = software_for(settings.sim.xcp.strategy)
    blocks = [*map(_shared_axis, software.shared_axes), *map(_table, software.tables.values())]
    body = "".join("\n" + "\n  ".join(block) + "\nEND\n" for block in blocks)
    return signed(f"KONSERVIERUNG_FORMAT 2.0\n{body}", _COMMENT)


def dcm_path(settings: Settings) -> Path | None:
    """Beside the A2L, if the ECU has tables."""
    a2l = settings.xcp.a2l
    return a2l.parent / f"{a2l.stem}_factory.dcm" if a2l and settings.sim.xcp.strategy else None


def write_dcm(settings: Settings) -> None:
    """Write the file, if there is one. Raises InputError rather than replace one of the user's."""
    if path := dcm_path(settings):
        write_own(path, dcm_text(settings), _COMMENT)


def _numbers(keyword: str, values: Sequence[float]) -> Iterator[str]:
    for start in range(0, len(values), _PER_LINE):
        yield " ".join([keyword, *(f"{it:.12g}" for it in values[start : start + _PER_LINE])])


def _shared_axis(label: Label) -> Iterator[str]:
    yield f"STUETZSTELLENVERTEILUNG {label.name} {len(label.default)}"
    yield f'LANGNAME "{label.meaning}"'
    yield f'EINHEIT_X "{label.conversion.unit}"'
    yield from _numbers("ST/X", label.default)


def _table(label: Label) -> Iterator[str]:
    axes = label.axes
    if axes:
        kind = _PREFIXES.get(axes[0].kind, "") + ("KENNLINIE", "KENNFELD")[len(axes) - 1]
        yield " ".join([kind, label.name, *(str(len(axis.points)) for axis in axes)])
    else:
        yield f"FESTWERT {label.name}"
    yield f'LANGNAME "{label.meaning}"'
    named = list(zip("XY", axes, strict=False))
    yield from (f'EINHEIT_{name} "{axis.conversion.unit}"' for name, axis in named)
    yield f'EINHEIT_W "{label.conversion.unit}"'
    yield from (f"*SST{name} {axis.shared}" for name, axis in named if axis.shared)
    if axes:
        yield from _numbers("ST/X", axes[0].points)
    for index, row in enumerate(label.rows(label.default)):
        if len(axes) > 1:
            yield from _numbers("ST/Y", [axes[1].points[index]])
        yield from _numbers("WERT", row)
