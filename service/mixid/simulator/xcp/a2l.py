"""The A2L that describes the virtual ECU."""

import ipaddress
from collections.abc import Iterator

from mixid.settings import Settings
from mixid.simulator.xcp import labels
from mixid.simulator.xcp.daq import MAX_LISTS
from mixid.simulator.xcp.labels import COM_AXIS, EPK_AREA, FIX_AXIS, Area, Axis, Conversion, Label
from mixid.simulator.xcp.memory import REFERENCE_PAGE, WORKING_PAGE
from mixid.simulator.xcp.own_file import signed, write_own
from mixid.simulator.xcp.protocol import SESSION_COMMANDS, Dialect
from mixid.simulator.xcp.slave import UNIT_1_MS
from mixid.simulator.xcp.software import software_for
from mixid_drivers.can.frame import MAX_STANDARD_ID
from mixid_drivers.errors import InputError

DEFAULT_COMMAND_ID, DEFAULT_RESPONSE_ID = 0x7F0, 0x7F1
_EXTENDED_ID = 1 << 31
_VERSION = "0x0100"
_TYPES = {"B": "UBYTE", "H": "UWORD", "h": "SWORD", "f": "FLOAT32_IEEE"}
_KINDS = ("VALUE", "CURVE", "MAP")
_IDENTIFICATIONS = ("ABSOLUTE", "RELATIVE_BYTE", "RELATIVE_WORD", "RELATIVE_WORD_ALIGNED")
_TIMESTAMP_SIZES = {1: "SIZE_BYTE", 2: "SIZE_WORD", 4: "SIZE_DWORD"}
_TIMESTAMP_UNITS = [*(f"{n}{unit}" for unit in ("NS", "US", "MS") for n in (1, 10, 100)), "1S"]
_COMMENT = "/* {} */"


def can_ids(settings: Settings) -> tuple[int, int, bool]:
    """The identifiers of commands and answers on CAN, and whether they have 29 bits."""
    xcp = settings.xcp
    command_id = DEFAULT_COMMAND_ID if xcp.command_id is None else xcp.command_id
    response_id = DEFAULT_RESPONSE_ID if xcp.response_id is None else xcp.response_id
    too_long = max(command_id, response_id) > MAX_STANDARD_ID
    return command_id, response_id, too_long if xcp.extended_ids is None else xcp.extended_ids


def a2l_text(settings: Settings) -> str:
    """The whole file. Its first line has a checksum of the rest."""
    module = _block("MODULE", f'{labels.MODULE} ""', *_module(settings))
    project = _block("PROJECT", 'mixid "The virtual ECU of mixid sim"', module)
    return signed(f"ASAP2_VERSION 1 71\n{project}\n", _COMMENT)


def write_a2l(settings: Settings) -> None:
    """Write the file at xcp.a2l. Raises InputError rather than replace one that is not ours."""
    path = settings.xcp.a2l
    if path is None:
        raise InputError("set xcp.a2l to where the virtual ECU's A2L should be written")
    write_own(path, a2l_text(settings), _COMMENT)


def _block(keyword: str, head: str, *lines: str) -> str:
    inner = [f"  {line}" for text in lines if text for line in text.split("\n")]
    return "\n".join([f"/begin {keyword} {head}".rstrip(), *inner, f"/end {keyword}"])


def _numbers(*values: float) -> str:
    return " ".join(f"{value:.15g}" for value in values)


def _byte_order(dialect: Dialect) -> str:
    return "MSB_LAST" if dialect.settings.byte_order == "little" else "MSB_FIRST"


def _module(settings: Settings) -> Iterator[str]:
    dialect, software = Dialect(settings), software_for(settings.sim.xcp.strategy)
    alignments = ("ALIGNMENT_BYTE 1", "ALIGNMENT_WORD 2", "ALIGNMENT_FLOAT32_IEEE 4")
    yield _block("MOD_COMMON", '""', f"BYTE_ORDER {_byte_order(dialect)}", *alignments)
    epk = (f"ADDR_EPK {EPK_AREA.address:#x}", f'EPK "{dialect.settings.epk}"')
    yield _block("MOD_PAR", '""', *epk, _segment(dialect, software.area))
    yield _block("IF_DATA", "XCP", _protocol_layer(dialect), _daq(dialect), _transport(settings))
    yield from map(_measurement, software.measurements)
    yield from map(_characteristic, software.characteristics)
    yield from (_shared_axis(*pair) for pair in software.shared_axes.items())
    yield from dict.fromkeys(
        map(_record_layout, [*software.characteristics, *software.shared_axes])
    )
    every = software.labels.values()
    conversions = [label.conversion for label in every]
    conversions += [axis.conversion for label in every for axis in label.axes]
    yield from map(_conversion, dict.fromkeys(conversions))


def _segment(dialect: Dialect, area: Area) -> str:
    address, extension, size = area
    readable = "ECU_ACCESS_DONT_CARE XCP_READ_ACCESS_DONT_CARE"
    pages = [_block("PAGE", f"{WORKING_PAGE} {readable} XCP_WRITE_ACCESS_DONT_CARE")]
    if not dialect.settings.minimal:
        pages.append(_block("PAGE", f"{REFERENCE_PAGE} {readable} XCP_WRITE_ACCESS_NOT_ALLOWED"))
    return _block(
        "MEMORY_SEGMENT",
        f'calibration "" DATA FLASH INTERN {address:#x} {size:#x} -1 -1 -1 -1 -1',
        _block("IF_DATA", "XCP", _block("SEGMENT", f"0 {len(pages)} {extension} 0 0", *pages)),
    )


def _protocol_layer(dialect: Dialect) -> str:
    optional = sorted(dialect.commands - SESSION_COMMANDS, reverse=True)
    return _block(
        "PROTOCOL_LAYER",
        f"{_VERSION} 1000 2000 0 0 0 0 0 {dialect.max_cto} {dialect.max_dto}",
        f"BYTE_ORDER_{_byte_order(dialect)} ADDRESS_GRANULARITY_BYTE",
        *(f"OPTIONAL_CMD {command.name}" for command in optional),
    )


def _daq(dialect: Dialect) -> str:
    timestamps = ""
    if size := _TIMESTAMP_SIZES.get(dialect.settings.timestamp_bytes):
        unit = _TIMESTAMP_UNITS[dialect.timestamp_unit]
        timestamps = _block("TIMESTAMP_SUPPORTED", f"{dialect.timestamp_ticks} {size} UNIT_{unit}")
    return _block(
        "DAQ",
        f"DYNAMIC {MAX_LISTS} {len(labels.EVENTS)} 0",
        "OPTIMISATION_TYPE_DEFAULT ADDRESS_EXTENSION_FREE",
        f"IDENTIFICATION_FIELD_TYPE_{_IDENTIFICATIONS[dialect.identification_type]}",
        f"GRANULARITY_ODT_ENTRY_SIZE_DAQ_BYTE {dialect.max_entry_bytes} NO_OVERLOAD_INDICATION",
        "PRESCALER_SUPPORTED",
        timestamps,
        *(
            _block("EVENT", f'"{name}" "{name}" {number} DAQ 255 {period_ms} {UNIT_1_MS} 0')
            for number, (name, period_ms, _) in enumerate(labels.EVENTS)
        ),
    )


def _transport(settings: Settings) -> str:
    xcp = settings.xcp
    if xcp.transport == "can":
        command_id, response_id, extended = can_ids(settings)
        return _block(
            "XCP_ON_CAN",
            _VERSION,
            f"CAN_ID_MASTER {command_id | _EXTENDED_ID * extended:#x}",
            f"CAN_ID_SLAVE {response_id | _EXTENDED_ID * extended:#x}",
        )
    try:
        key = "ADDRESS" if ipaddress.ip_address(xcp.host).version == 4 else "IPV6"
    except ValueError:
        key = "HOST_NAME"
    where = f'{_VERSION} {xcp.port} {key} "{xcp.host}"'
    return _block(f"XCP_ON_{xcp.transport.upper()}_IP", where)


def _place(label: Label) -> Iterator[str]:
    if label.mask:
        yield f"BIT_MASK {label.mask:#x}"
    if label.area.extension:
        yield f"ECU_ADDRESS_EXTENSION {label.area.extension}"


def _measurement(label: Label) -> str:
    return _block(
        "MEASUREMENT",
        f'{label.name} "{label.meaning}"',
        f"{_TYPES[label.data_type]} {label.conversion.name} 0 0 {_numbers(*label.physical_range)}",
        f"ECU_ADDRESS {label.address:#x}",
        *_place(label),
    )


def _characteristic(label: Label) -> str:
    return _block(
        "CHARACTERISTIC",
        f'{label.name} "{label.meaning}"',
        f"{_KINDS[len(label.axes)]} {label.address:#x} {_layout_name(label)} 0",
        f"{label.conversion.name} {_numbers(*label.physical_range)}",
        *_place(label),
        *map(_axis, label.axes),
    )


def _shared_axis(label: Label, axis: Axis) -> str:
    return _block(
        "AXIS_PTS",
        f'{label.name} "{label.meaning}"',
        f"{label.address:#x} {axis.measurement} {_layout_name(label)} 0",
        f"{label.conversion.name} {len(axis.points)} {_numbers(*label.physical_range)}",
        *_place(label),
    )


def _axis(axis: Axis) -> str:
    name, _, _, step, offset = axis.conversion
    raws, source = axis.raw_points, ""
    if axis.kind == COM_AXIS:
        source = f"AXIS_PTS_REF {axis.shared}"
    elif axis.kind == FIX_AXIS:
        distance = raws[1] - raws[0]
        source = f"FIX_AXIS_PAR_DIST {raws[0]} {distance} {len(raws)}"
        if distance.bit_count() == 1:
            source = f"FIX_AXIS_PAR {raws[0]} {distance.bit_length() - 1} {len(raws)}"
    limits = _numbers(offset, (0xFF if raws[-1] <= 0xFF else 0xFFFF) * step + offset)
    head = f"{axis.kind} {axis.measurement} {name} {len(raws)} {limits}"
    return _block("AXIS_DESCR", head, source)


def _layout_name(label: Label) -> str:
    words = ["axis" if label.counted else _KINDS[len(label.axes)], _TYPES[label.data_type]]
    words += ["bare"] * (label.axes != label.own_axes) + ["rows"] * label.by_rows
    return "_".join(words).lower()


def _record_layout(label: Label) -> str:
    axes, data_type = "XY"[: len(label.own_axes)], _TYPES[label.data_type]
    parts = [
        *((f"NO_AXIS_PTS_{axis}", "UBYTE") for axis in axes),
        *((f"AXIS_PTS_{axis}", "UBYTE INDEX_INCR DIRECT") for axis in axes),
        ("FNC_VALUES", f"{data_type} {'ROW_DIR' if label.by_rows else 'COLUMN_DIR'} DIRECT"),
    ]
    if label.counted:
        parts = [("NO_AXIS_PTS_X", "UBYTE"), ("AXIS_PTS_X", f"{data_type} INDEX_INCR DIRECT")]
    lines = (f"{key} {position} {rest}" for position, (key, rest) in enumerate(parts, 1))
    return _block("RECORD_LAYOUT", _layout_name(label), *lines)


def _conversion(conversion: Conversion) -> str:
    name, kind, unit, step, offset = conversion
    rule = {
        "IDENTICAL": "",
        "LINEAR": f"COEFFS_LINEAR {_numbers(step, offset)}",
        "RAT_FUNC": f"COEFFS {_numbers(0, 1, 0 - offset, 0, 0, step)}",  # from physical to raw
        "TAB_VERB": f"COMPU_TAB_REF {name}",
    }[kind]
    method = _block("COMPU_METHOD", f'{name} "" {kind} "%8.3" "{unit}"', rule)
    if kind != "TAB_VERB":
        return method
    words = [f'{raw} "{word}"' for raw, word in enumerate(labels.SWITCH_WORDS)]
    return method + "\n" + _block("COMPU_VTAB", f'{name} "" TAB_VERB {len(words)}', *words)
