"""Checks a live bench. The bus is opened for listening only."""

import math
import time
from collections.abc import Iterator
from typing import cast

from mixid.cli.checking.report import Report
from mixid.cli.checking.signals import check_feed, new_opener
from mixid.mapping.bus_inputs import BusInput
from mixid.mapping.bus_map import check_channels, command_layout
from mixid.mapping.catalogue import Catalogue
from mixid.mapping.commands import CommandLayout
from mixid.mapping.feeds import Feed
from mixid.mapping.inputs import required_inputs
from mixid.mapping.survey import Survey
from mixid.procedure.conditions import NEEDED_TO_COMMAND, SLOW_SIGNAL_FACTOR
from mixid.settings.root import Settings
from mixid.signals import ECU_FUNCTIONS, Signal
from mixid_drivers.can_bus import BusError, CanBus
from mixid_drivers.errors import InputError
from mixid_drivers.frame_batch import FrameBatch
from mixid_drivers.mqtt import BrokerError, probe

_POLL_S = 0.25


def check_bench(settings: Settings, listen_s: float, report: Report) -> None:
    """Report on the mapping, the bus and the broker."""
    opener = new_opener(settings, report, "frame")
    feed = opener.of_frames(_listen(settings, listen_s, report))
    inputs = cast(dict[str, BusInput], feed.inputs)
    with report.problems.caught():
        check_channels(settings, inputs)
    check_feed(opener, feed, f"bus {settings.can.interface}", report)

    with report.problems.caught():
        layout = command_layout(settings, cast(Catalogue, feed.choices), inputs)
        if settings.can.listen_only:
            report.ok("commands: none, as can.listen_only is set")
        elif layout is None:
            report.problem("commands: not mapped; write [mapping.command], or set can.listen_only")
        else:
            _check_commanding(settings, layout, feed, opener.survey, report)

    try:
        probe(settings.mqtt)
        report.ok(f"broker: {settings.mqtt.host}:{settings.mqtt.port} accepts the login")
    except (BrokerError, InputError) as error:
        report.problem(str(error))


def _listen(settings: Settings, listen_s: float, report: Report) -> Iterator[FrameBatch]:
    try:
        with CanBus(settings.can) as bus:
            first = 1
            for _ in range(math.ceil(listen_s / _POLL_S)):
                time.sleep(_POLL_S)
                frames = bus.receive()
                yield FrameBatch.of(frames, range(first, first + len(frames)))
                first += len(frames)
            if bus.dropped:
                report.note(f"{bus.dropped} frames were dropped; the computer may be overloaded")
    except BusError as error:
        raise InputError(str(error)) from None


def _check_commanding(
    settings: Settings, layout: CommandLayout, feed: Feed, survey: Survey, report: Report
) -> None:
    """What the daemon asks for before it overrides an ECU."""
    report.ok(f"commands: {', '.join(map(str, layout.messages))} can hold all that [limits] allows")
    for message in layout.messages:
        if feed.traffic and feed.traffic.has(message):
            report.note(f"somebody is sending {message}; no run can start unless that is mixid")
        if message.fd and not settings.can.fd:
            report.problem(f"{message} is a CAN FD frame; set can.fd = true")
    for key in NEEDED_TO_COMMAND:
        if key not in feed.inputs:
            report.problem(f"no run starts without {key}; map it, or set can.listen_only")
        elif survey.tallies and key not in survey.tallies:
            report.problem(f"no run starts without {key}, which was not heard; check the ECU")
    unseen = [name for key, name in ECU_FUNCTIONS.items() if key not in survey.tallies]
    if unseen and survey.tallies:
        report.note(f"with no status flag, a run cannot confirm as off: {', '.join(unseen)}")
    for name in (*required_inputs(settings), *NEEDED_TO_COMMAND):
        limit_s = settings.limits.stale_s * (SLOW_SIGNAL_FACTOR if name == Signal.COOLANT_C else 1)
        tally = survey.tallies.get(name)
        if tally and 0 < tally.rate_hz < 1 / limit_s:
            report.problem(
                f"{name} comes every {1 / tally.rate_hz:.2g} s and would count as stale;"
                " send it more often, or raise limits.stale_s"
            )
