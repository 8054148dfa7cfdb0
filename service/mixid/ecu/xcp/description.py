"""What the A2L and the settings together say about an ECU on XCP."""

from typing import NamedTuple

from mixid.ecu.inputs import live_inputs, unmapped
from mixid.ecu.problems import IGNORED, STRICT, ProblemSink
from mixid.ecu.xcp.endpoint import CanIds
from mixid.ecu.xcp.measurements import Acquisition, MeasuredInput, find_measurements
from mixid.ecu.xcp.originals import Software
from mixid.ecu.xcp.outputs import Output, find_outputs
from mixid.settings.root import Settings
from mixid_drivers.a2l.description import CanTransport, Description, Event
from mixid_drivers.can.frame import MAX_STANDARD_ID
from mixid_drivers.xcp.daq_layout import Identification, Timestamp

_REQUIRED = ("injection_trim", "pedal_offset")
_TO_FIX = ("fix_injection", "fixed_injection_time")


class XcpEcu(NamedTuple):
    """The few objects of an A2L that a bench needs, so that the rest need not stay in memory."""

    inputs: dict[str, MeasuredInput]
    outputs: list[Output]
    events: tuple[Event, ...]
    software: Software | None
    can_ids: CanIds | None
    timestamp: Timestamp | None
    identification: Identification | None
    is_big_endian: bool
    timeout_s: float | None
    """The A2L's T1 on the chosen transport: the time within which the ECU answers a command."""
    segments: tuple[int, ...]
    """The numbers of the memory segments, each of which has its own pages."""
    reference_pages: frozenset[tuple[int, int]]
    """The pages that cannot be written, each as its segment and its number."""


def describe(settings: Settings, a2l: Description, problems: ProblemSink = STRICT) -> XcpEcu:
    """Looks up all that `[xcp]` names. What is wrong with it goes to `problems`."""
    with problems.together() as found:
        inputs = find_measurements(settings, a2l, found)
        outputs = find_outputs(settings, a2l, found)
        if lack := unmapped(settings, live_inputs(settings, IGNORED)):
            found.add(f"{lack}; `mixid check` lists likely labels")
        if lack := _lacking_commands(settings):
            found.add(lack)
        if a2l.events:  # else the ECU is asked for them
            with found.caught():
                Acquisition(inputs, a2l.events)
        software = Software(a2l.epk.text, a2l.epk.address) if a2l.epk else None
        if settings.xcp.command.roles and not software:
            found.add(
                f"{a2l.path}: it has no EPK, so the ECU's software cannot be checked, and nothing"
                " is written; add EPK and ADDR_EPK to its MOD_PAR"
            )
        can_ids = _can_ids(settings, a2l.xcp.can or CanTransport())
        if settings.xcp.transport == "can" and not can_ids:
            found.add("xcp: the A2L has no CAN identifiers; set command_id and response_id")
    size, tick_s = a2l.xcp.timestamp_bytes, a2l.xcp.timestamp_tick_s
    timestamp = Timestamp(size, tick_s) if size and tick_s else None
    field = None if a2l.xcp.identification is None else Identification(a2l.xcp.identification)
    return XcpEcu(
        inputs=inputs,
        outputs=outputs,
        events=a2l.events,
        software=software,
        can_ids=can_ids,
        timestamp=timestamp,
        identification=field,
        is_big_endian=(a2l.xcp.byte_order or a2l.byte_order) == "big",
        timeout_s=a2l.xcp.timeouts_s.get(settings.xcp.transport),
        segments=a2l.xcp.segments,
        reference_pages=a2l.xcp.reference_pages,
    )


def _lacking_commands(settings: Settings) -> str | None:
    if not (roles := settings.xcp.command.roles):
        return None
    roles |= {role for role, output in settings.mapping.command if output}
    needed = (*_REQUIRED, *(_TO_FIX if settings.procedure.fuel == "fixed" else ()))
    absent = ", ".join(role for role in needed if role not in roles)
    return absent and f"xcp.command: a run also needs {absent}, here or in [mapping.command]"


def _can_ids(settings: Settings, described: CanTransport) -> CanIds | None:
    xcp = settings.xcp
    command_id, response_id, extended = xcp.command_id, xcp.response_id, xcp.extended_ids
    if command_id is None:
        command_id, response_id = described.command_id, described.response_id
    if xcp.transport != "can" or command_id is None or response_id is None:
        return None
    if extended is None:
        extended = described.extended or max(command_id, response_id) > MAX_STANDARD_ID
    is_fd = described.is_fd and settings.can.fd
    daq_ids = tuple(described.daq_ids.values())
    return CanIds(command_id, response_id, extended, is_fd, described.needs_full_frames, daq_ids)
