"""What `mixid check` finds on a bench's CAN bus. It never transmits a frame."""

import math
import time
from collections.abc import Iterator
from typing import cast

from mixid.check.advice import OF_FRAMES, advise
from mixid.check.broker import check_broker
from mixid.check.checklist import Checklist
from mixid.check.feed import check_feed, new_opener
from mixid.check.signals import (
    LEAST_DRIFT_S,
    check_command_frames,
    check_needs,
)
from mixid.ecu.dbc.codec import check_channels
from mixid.ecu.dbc.command_frames import command_layout
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import bus_inputs
from mixid.ecu.problems import IGNORED
from mixid.settings.root import Settings
from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.errors import InputError

_POLL_S = 0.25


def check_bench(settings: Settings, listen_s: float, checklist: Checklist) -> None:
    """Check the settings' [mapping], the bus and the broker."""
    opener = new_opener(settings, checklist, "frame")
    feed = opener.of_frames(_listen(settings, listen_s, checklist))
    inputs = cast(dict[str, BusInput], feed.inputs)
    with checklist.problems.caught():
        check_channels(settings, inputs)
    series = check_feed(opener, feed, f"bus {settings.can.interface}", checklist, is_live=True)

    with checklist.problems.caught():
        layout = command_layout(settings, cast(DbcIndex, feed.choices), inputs)
        if settings.can.listen_only:
            checklist.ok("commands: none, as can.listen_only is set")
        elif layout is None:
            checklist.problem(
                "commands: not mapped; write [mapping.command], or set can.listen_only"
            )
        else:
            check_command_frames(settings, layout, feed.traffic, checklist)
            if bus_inputs(settings, IGNORED).keys() <= inputs.keys():  # else that has been said
                check_needs(settings, inputs, opener.survey, checklist)

    check_broker(settings, checklist)
    advise(settings, opener.survey, checklist, OF_FRAMES, series)


def _listen(settings: Settings, listen_s: float, checklist: Checklist) -> Iterator[FrameBatch]:
    try:
        with CanBus(settings.can, least_drift_s=LEAST_DRIFT_S) as bus:
            for warning in bus.warnings:
                checklist.note(warning)
            first, ids = 1, set[int]()
            for _ in range(math.ceil(listen_s / _POLL_S)):
                time.sleep(_POLL_S)
                frames = bus.receive()
                yield FrameBatch.of(frames, range(first, first + len(frames)))
                first += len(frames)
                ids.update(frame.can_id for frame in frames if not frame.error)
            if len(ids) == 1 and not (settings.can.acknowledge or bus.warnings):
                checklist.note(
                    "only one identifier is heard, as from an ECU that nobody acknowledges;"
                    " if the adapter is the only other node, set can.acknowledge = true"
                )
            if fault := bus.clock_fault:
                checklist.problem(fault)
            if bus.dropped:
                checklist.note(f"{bus.dropped} frames were dropped; the computer may be overloaded")
    except BusError as error:
        raise InputError(str(error)) from None
