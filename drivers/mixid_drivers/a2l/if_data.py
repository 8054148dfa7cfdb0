"""Reads IF_DATA: the XCP settings and events of a module, and those of a measurement."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from mixid_drivers.a2l.blocks import Block
from mixid_drivers.a2l.description import ByteOrder, CanTransport, Endpoint, Event, XcpDescription
from mixid_drivers.a2l.index import Module
from mixid_drivers.errors import InputError

T = TypeVar("T")

XCP_NAMES = ("XCPplus", "XCP")  # the newer first
_BYTE_ORDERS: Mapping[str, ByteOrder] = {
    "BYTE_ORDER_MSB_LAST": "little",
    "BYTE_ORDER_MSB_FIRST": "big",
}
_SIZES = {"BYTE": 1, "WORD": 2, "DWORD": 4}
_GRANULARITIES = {f"ADDRESS_GRANULARITY_{name}": size for name, size in _SIZES.items()}
_IDENTIFICATIONS = {
    f"IDENTIFICATION_FIELD_TYPE_{name}": code
    for code, name in enumerate(
        ("ABSOLUTE", "RELATIVE_BYTE", "RELATIVE_WORD", "RELATIVE_WORD_ALIGNED")
    )
}
_TIMESTAMP_SIZES = {f"SIZE_{name}": size for name, size in _SIZES.items()}
# XCP's units of time as powers of ten, in the order of their codes.
_TIME_UNITS = {
    f"UNIT_{10**digit}{name}": power + digit
    for name, power in (("NS", -9), ("US", -6), ("MS", -3), ("S", 0), ("PS", -12))
    for digit in range(1 if name == "S" else 3)
}
_TRANSPORTS = {"udp": "XCP_ON_UDP_IP", "tcp": "XCP_ON_TCP_IP", "can": "XCP_ON_CAN"}
_LONGEST_TIMEOUT_MS = 10_000  # a longer one, such as 0xFFFF, is a placeholder
_EXTENDED_FLAG = 1 << 31
_ID_BITS = (1 << 29) - 1
# The interfaces whose KP_BLOB has a measurement's address, and the address's place in it.
_ADDRESS_IN_BLOB = {
    "ETK": 0,
    "ASAP1B_ETK": 0,
    "ASAP1B_ADDRESS": 0,
    "ASAP1B_KWP2000": 0,
    "ASAP1B_CCP": 1,  # behind its extension
}


def read_xcp(module: Module, warnings: list[str]) -> tuple[XcpDescription, tuple[Event, ...]]:
    """A part with a flaw is left out, with a warning."""

    def attempt(read: Callable[[Block], T | None], block: Block) -> T | None:
        try:
            return read(block)
        except InputError as error:
            warnings.append(f"{error}; this {block.kind} is ignored")
            return None

    roots: list[Block] = []
    for name in XCP_NAMES:
        try:
            roots += module.blocks("IF_DATA", name)
        except InputError as error:
            warnings.append(f"{error}; IF_DATA {name} is ignored")
    # A transport layer may have a protocol layer and events of its own. The common ones come first.
    common = [child for root in roots for child in root.children]
    blocks = common + [inner for it in common for inner in it.children if "XCP_ON" in it.kind]

    def first(
        kind: str, read: Callable[[Block], T | None], among: list[Block] = blocks
    ) -> T | None:
        found = [attempt(read, block) for block in among if block.kind == kind]
        return next((value for value in found if value is not None), None)

    daq = [inner for block in blocks if block.kind == "DAQ" for inner in block.children]
    events: dict[int, Event] = {}
    for block in daq:
        if block.kind == "EVENT" and (event := attempt(_event, block)):
            events.setdefault(event.channel, event)
    stamp_bytes, tick_s = first("TIMESTAMP_SUPPORTED", _timestamp, daq) or (None, None)
    timeouts_s = {}
    for transport, kind in _TRANSPORTS.items():
        own = [inner for block in common if block.kind == kind for inner in block.children]
        if timeout_s := first("PROTOCOL_LAYER", _timeout_s, own + common):
            timeouts_s[transport] = timeout_s
    segments = [block for part in module.blocks("MOD_PAR") for block in _segments(part)]
    numbers = {attempt(lambda segment: segment.integer(0, 0, 255), block) for block in segments}
    xcp = XcpDescription(
        timeouts_s=timeouts_s,
        segments=tuple(sorted(number for number in numbers if number is not None)),
        reference_pages=frozenset(
            page for block in segments for page in attempt(_reference_pages, block) or ()
        ),
        byte_order=first("PROTOCOL_LAYER", lambda layer: _choice(layer, _BYTE_ORDERS)),
        address_granularity=first("PROTOCOL_LAYER", lambda layer: _choice(layer, _GRANULARITIES)),
        timestamp_bytes=stamp_bytes,
        timestamp_tick_s=tick_s,
        identification=first("DAQ", lambda block: _choice(block, _IDENTIFICATIONS)),
        udp=first("XCP_ON_UDP_IP", _endpoint),
        tcp=first("XCP_ON_TCP_IP", _endpoint),
        can=first("XCP_ON_CAN", _can),
    )
    return xcp, tuple(events.values())


def _choice(block: Block, choices: Mapping[str, T]) -> T | None:
    return next((choices[word] for word in block.words if word in choices), None)


def _seconds(count: int, power: int) -> float:
    return float(f"{count}e{power}")


def _timeout_s(layer: Block) -> float | None:
    """T1, the time within which the ECU answers an ordinary command."""
    timeout_ms = layer.number(1)
    return timeout_ms / 1000 if 1 <= timeout_ms <= _LONGEST_TIMEOUT_MS else None


def _event(block: Block) -> Event | None:
    """None for an event that only stimulates."""
    if block.word(3) == "STIM":
        return None
    period_s = None
    if cycle := block.integer(5):
        powers = list(_TIME_UNITS.values())
        period_s = _seconds(cycle, powers[block.integer(6, 0, len(powers) - 1)])
    return Event(block.text(0), block.text(1), block.integer(2, 0, 0xFFFF), period_s)


def _timestamp(block: Block) -> tuple[int, float] | None:
    if block.has("NO_TIME_STAMP"):
        return None
    size, power = _choice(block, _TIMESTAMP_SIZES), _choice(block, _TIME_UNITS)
    if size is None or power is None:
        raise block.error("the size or the unit of the timestamps is unknown")
    return size, _seconds(block.integer(0, 1), power)


def _endpoint(block: Block) -> Endpoint:
    host = block.text_of("ADDRESS") or block.text_of("HOST_NAME") or block.text_of("IPV6")
    return Endpoint(host, block.integer(1, 1, 0xFFFF))


def _can(block: Block) -> CanTransport:
    command, response = block.integer_of("CAN_ID_MASTER"), block.integer_of("CAN_ID_SLAVE")
    widths = {_is_extended(can_id) for can_id in (command, response) if can_id is not None}
    if len(widths) > 1:
        raise block.error("one of its CAN identifiers has 11 bits and the other 29")
    fd = block.option("CAN_FD")
    return CanTransport(
        command_id=None if command is None else command & _ID_BITS,
        response_id=None if response is None else response & _ID_BITS,
        extended=True in widths,
        bitrate=block.integer_of("BAUDRATE") or None,
        is_fd=fd is not None,
        data_bitrate=fd.integer_of("CAN_FD_DATA_TRANSFER_BAUDRATE") if fd else None,
        needs_full_frames=any(inner.has("MAX_DLC_REQUIRED") for inner in block.walk()),
        daq_ids={
            daq_list.integer(0): can_id & _ID_BITS
            for daq_list in block.all("DAQ_LIST_CAN_ID")
            if (can_id := daq_list.integer_of("FIXED")) is not None
        },
    )


def _is_extended(can_id: int) -> bool:
    return bool(can_id & _EXTENDED_FLAG) or can_id & _ID_BITS > 0x7FF


def event_list(owner: Block) -> tuple[tuple[int, ...], bool]:
    """The channels of a measurement's fixed or default event list, and whether it is fixed."""
    for if_data in owner.all("IF_DATA"):
        for events in if_data.all("DAQ_EVENT") if if_data.name in XCP_NAMES else ():
            for keyword in ("FIXED_EVENT_LIST", "DEFAULT_EVENT_LIST"):
                if listed := events.option(keyword):
                    channels = [event.integer(0, 0, 0xFFFF) for event in listed.options("EVENT")]
                    return tuple(channels), bool(channels) and keyword == "FIXED_EVENT_LIST"
    return (), False


def blob_address(owner: Block) -> tuple[int, int | None] | None:
    """The address and extension in KP_BLOB, where old files have them."""
    for if_data in owner.all("IF_DATA"):
        at = _ADDRESS_IN_BLOB.get(if_data.name)
        if at is not None and (blob := if_data.option("KP_BLOB")):
            return blob.integer(at), blob.integer(0, 0, 255) if at else None
    return None


def remapped_ranges(parameters: Block) -> list[range]:
    """The addresses that XCP reaches at other addresses, by the ADDRESS_MAPPING of a segment."""
    return [
        range(mapping.integer(0), mapping.integer(0) + mapping.integer(2))
        for segment in _segments(parameters)
        for mapping in segment.options("ADDRESS_MAPPING")
        if mapping.integer(0) != mapping.integer(1)
    ]


def _reference_pages(segment: Block) -> list[tuple[int, int]]:
    """The pages that cannot be written while another can. A segment of code has no such other."""
    pages = segment.all("PAGE")
    fixed = [page for page in pages if page.has("XCP_WRITE_ACCESS_NOT_ALLOWED")]
    return [(segment.integer(0), it.integer(0)) for it in fixed if len(fixed) < len(pages)]


def _segments(parameters: Block) -> list[Block]:
    """What XCP says of each memory segment in a MOD_PAR."""
    return [
        inner
        for segment in parameters.all("MEMORY_SEGMENT")
        for if_data in segment.all("IF_DATA")
        if if_data.words and if_data.name in XCP_NAMES
        for inner in if_data.walk()
        if inner.kind == "SEGMENT"
    ]
