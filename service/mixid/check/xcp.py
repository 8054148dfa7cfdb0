"""What `mixid check` finds in the settings of a bench with `[xcp]`, and in its A2L."""

from collections.abc import Sequence

from mixid.check.advice import OF_EVENTS, OF_FRAMES, advise
from mixid.check.broker import check_broker
from mixid.check.checklist import Checklist
from mixid.check.signals import check_needs, needed_to_command
from mixid.check.xcp_live import CanSide, check_live
from mixid.ecu.dbc.codec import BusCodec, check_channels
from mixid.ecu.dbc.command_frames import command_layout, wanted_command
from mixid.ecu.dbc.inputs import find_inputs
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import (
    INJECTION_TIMES,
    bus_inputs,
    live_inputs,
    required_inputs,
    unmapped,
    wanted_inputs,
)
from mixid.ecu.problems import IGNORED, ProblemSink
from mixid.ecu.xcp.description import XcpEcu, describe
from mixid.ecu.xcp.draft import best_event, draft_xcp, event_setting
from mixid.ecu.xcp.measurements import MeasuredInput, channel_of, segment_events
from mixid.ecu.xcp.suggestions import InputSuggester
from mixid.settings.mapping import SAME_FRAME
from mixid.settings.root import Settings
from mixid.signals import ECU_FUNCTIONS, SENSED, Signal
from mixid_drivers.a2l.description import Description, Event
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError

_MAX_SENSOR_PERIOD_S = 0.005
_MAX_EVENTS_SHOWN = 24


def xcp_draft(settings: Settings) -> tuple[str, list[str]]:
    """Likely labels as TOML, and the A2L's flaws. Raises InputError."""
    assert settings.xcp.a2l
    a2l = read_a2l(settings.xcp.a2l, settings.encoding)
    return draft_xcp(settings, a2l), [*a2l.warnings, *[_no_xcp(a2l)] * a2l.denies_xcp]


def check_xcp_bench(settings: Settings, listen_s: float, checklist: Checklist) -> None:
    """Check the A2L, the settings, the ECU, any bus beside it, and the broker."""
    assert settings.xcp.a2l
    try:
        a2l = read_a2l(settings.xcp.a2l, settings.encoding)
    except InputError as error:
        checklist.problem(str(error))
        check_broker(settings, checklist)
        return
    _show_a2l(settings, a2l, checklist)
    is_unwritten = _is_unwritten(settings)
    if a2l.denies_xcp:  # Who has written the settings may know better, and the ECU is asked.
        (checklist.problem if is_unwritten else checklist.note)(_no_xcp(a2l))
    if is_unwritten:
        checklist.problem("[xcp.inputs] is empty; add this to the settings, or see --suggest:")
        checklist.quote(f"\n{draft_xcp(settings, a2l)}\n")
        return

    found: list[str] = []
    problems = ProblemSink(found.append)
    ecu = describe(settings, a2l, problems)
    usable = _with_usable_events(ecu, problems)
    can_side = _can_side(settings, problems, checklist)
    for problem in dict.fromkeys(found):
        checklist.problem(problem.removesuffix("; `mixid check` lists likely labels"))
    commands = _takes_commands(settings, checklist)
    _suggest_missing(settings, a2l, ecu, commands, checklist)
    for key, measured in usable.items():
        if advice := ecu.events and _event_advice(key, measured, ecu.events):
            checklist.note(advice)

    survey = check_live(settings, ecu._replace(inputs=usable), can_side, listen_s, checklist)
    if commands:
        check_needs(settings, live_inputs(settings, IGNORED), survey, checklist)
    check_broker(settings, checklist)
    advise(settings, survey, checklist, OF_EVENTS if survey.labelled else OF_FRAMES)


def _is_unwritten(settings: Settings) -> bool:
    """Only the A2L is named so far, and perhaps some signals on CAN."""
    if settings.xcp.inputs or settings.xcp.command.roles or settings.mapping.extends_default:
        return False
    return unmapped(settings, wanted_inputs(settings, False, IGNORED)) is not None


def _no_xcp(a2l: Description) -> str:
    *others, last = a2l.protocols
    offered = " and ".join(filter(None, (", ".join(others), last)))
    return (
        f"the A2L offers {offered}, but no XCP, which mixid needs to connect to the ECU. Excite"
        " the engine and record it with your calibration tool instead: `mixid replay` reads the"
        " tool's MDF file, by the labels in [xcp.inputs]"
    )


def _show_a2l(settings: Settings, a2l: Description, checklist: Checklist) -> None:
    checklist.ok(
        f"A2L: {len(a2l.measurement_labels)} measurements and {len(a2l.characteristic_labels)}"
        f" characteristics in {a2l.path}"
    )
    for warning in a2l.warnings:
        checklist.note(warning)
    if a2l.epk:
        checklist.ok(f"A2L's EPK: {a2l.epk.text}")
    elif not settings.xcp.command.roles:  # else it is a problem
        checklist.note("the A2L has no EPK, so it can serve only to measure")
    if not a2l.denies_xcp:
        _show_xcp(a2l, checklist)


def _show_xcp(a2l: Description, checklist: Checklist) -> None:
    if a2l.events:
        more = len(a2l.events[_MAX_EVENTS_SHOWN:])
        shown = ", ".join(map(_named, a2l.events[:_MAX_EVENTS_SHOWN]))
        checklist.ok(f"A2L's events: {shown}" + f" and {more} more" * bool(more))
    else:
        checklist.note("the A2L lists no events; set each input's event to a name or number")
    ways = [
        f'transport = "{name}"' + f', host = "{it.host}"' * bool(it.host) + f", port = {it.port}"
        for name, it in (("udp", a2l.xcp.udp), ("tcp", a2l.xcp.tcp))
        if it
    ]
    if can := a2l.xcp.can:
        ids = {"command_id": can.command_id, "response_id": can.response_id}
        named = "".join(f", {key} = 0x{it:X}" for key, it in ids.items() if it is not None)
        ways.append(f'transport = "can"{named}' + f" at {can.bitrate} bit/s" * bool(can.bitrate))
    if ways:
        checklist.ok(f"A2L's transports: {'; or '.join(ways)}")
    elif a2l.protocols:
        checklist.note("the A2L offers XCP, but names no transport; set it in [xcp]")
    else:
        checklist.note(
            "the A2L names no protocol. If the ECU speaks XCP, set its transport in [xcp]; if not,"
            " `mixid replay` reads your calibration tool's MDF file, by the labels in [xcp.inputs]"
        )


def _named(event: Event) -> str:
    period = f"every {1000 * event.period_s:g} ms" if event.period_s else "not cyclic"
    return f"{event.name} ({event.channel}, {period})"


def _with_usable_events(ecu: XcpEcu, problems: ProblemSink) -> dict[str, MeasuredInput]:
    """The inputs that can be measured in spite of the others' problems."""
    if not ecu.events:  # the ECU will be asked for them
        return ecu.inputs
    channels = {}
    for key, measured in ecu.inputs.items():
        with problems.caught():
            channels[key] = channel_of(key, measured, ecu.events)
    for key, partner in SAME_FRAME.items():
        if key in channels and channels[key] != channels.get(partner):
            problems.add(f"xcp.inputs.{key} needs {partner} at the same event")
            del channels[key]
    return {key: ecu.inputs[key] for key in channels}


def _can_side(settings: Settings, problems: ProblemSink, checklist: Checklist) -> CanSide | None:
    """What `[mapping]` has on CAN, if anything."""
    sources = bus_inputs(settings, IGNORED)
    if not (sources or wanted_command(settings)):
        return None
    dbcs = DbcIndex.load(settings, problems)
    if dbcs.messages:
        checklist.ok(f"DBC: {len(dbcs.messages)} messages in {dbcs.files}")
    for warning in dbcs.warnings:
        checklist.note(warning)
    inputs, layout, codec = find_inputs(dbcs, sources, problems), None, None
    with problems.caught():
        check_channels(settings, inputs)
    with problems.caught():
        layout = command_layout(settings, dbcs, inputs)
    with IGNORED.caught():  # its reasons have been listed
        codec = BusCodec(settings)
    return CanSide(inputs, layout, codec)


def _takes_commands(settings: Settings, checklist: Checklist) -> bool:
    xcp, limits = settings.xcp, settings.limits
    if settings.can.listen_only:
        checklist.ok("commands: none, as can.listen_only is set")
        return False
    if not (xcp.command.roles or wanted_command(settings)):
        cure = "" if xcp.transport == "can" else ", or set can.listen_only"
        checklist.problem(f"commands: not mapped; write [xcp.command] with --suggest{cure}")
        return False
    if xcp.command.roles and not xcp.counter_label:
        checklist.note(
            'watchdog = "none": if the computer or the cable dies in a run, the engine runs on'
            f" unwatched, with lambda control off, the fuel up to {limits.max_trim_pct:g}% lean or"
            f" rich and the pedal up to {limits.max_pedal_offset_pct:g}% off, until somebody"
            " restores the ECU; have the test cell watch lambda and exhaust temperature"
        )
    if xcp.command.roles and not (xcp.command.disable or settings.mapping.command.disable):
        checklist.note("xcp.command.disable is empty, so switch the ECU's functions off yourself")
    return True


def _suggest_missing(
    settings: Settings, a2l: Description, ecu: XcpEcu, commands: bool, checklist: Checklist
) -> None:
    mapped = live_inputs(settings, IGNORED)
    needed = required_inputs(settings, mapped)
    needed += needed_to_command(settings) if commands else ()
    unusable = settings.xcp.inputs.keys() - ecu.inputs.keys()
    missing = [key for key in needed if key not in mapped or key in unusable]
    flags = [key for key in ECU_FUNCTIONS if key not in mapped and commands]
    flags *= bool(settings.xcp.command.roles)
    if not (missing or flags):
        return
    suggester, taken = InputSuggester(a2l), [str(it) for it in ecu.inputs.values()]

    def likely(key: str) -> str:
        found = ", ".join(str(it) for it in suggester.likely(key, taken) if not it.is_doubtful)
        return f"likely: {found}" if found else "nothing looks like it"

    for key in missing:
        checklist.note(f"{key} is not {'usable' if key in mapped else 'mapped'}; {likely(key)}")
    for flag in flags:
        risk = ", and left on it hides the engine's response"
        checklist.note(
            f"{flag} is not mapped, so a run cannot see that `disable` has switched"
            f" {ECU_FUNCTIONS[flag]} off{risk * (flag == Signal.LAMBDA_CONTROL_ACTIVE)};"
            f" {likely(flag)}"
        )


def _event_advice(key: str, measured: MeasuredInput, events: Sequence[Event]) -> str | None:
    channel = channel_of(key, measured, events)
    event = next((each for each in events if each.channel == channel), None)
    best = best_event(key, measured.measurement, events)
    if event is None:
        return f"xcp.inputs.{key}: the A2L lists no event {channel}"
    if key in INJECTION_TIMES and not segment_events([event]):
        start = f"{key} is at the event {event.name}, so the injections may not be timed"
        if best and segment_events([best]):
            return f"{start}; set {event_setting(best, events)}"
        return f"{start}; choose an event that comes once per segment, if the ECU has one"
    if key in SENSED and event.period_s and event.period_s > _MAX_SENSOR_PERIOD_S:
        start = f"{key} is at the event {event.name}, which is slow for a sensor"
        if best and best.period_s and best.period_s < event.period_s:
            return f"{start}; set {event_setting(best, events)}"
        return f"{start}, but the A2L offers no faster cyclic one"
    return None
