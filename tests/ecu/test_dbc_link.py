"""What is special to the DBC link: its allow-list, its alive counter and its recording."""

from unittest import mock

import numpy as np
import pytest

from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.dbc.link import DbcLink
from mixid.ecu.link import LinkError, Losses
from mixid.procedure.machine import Phase
from mixid.signals import RELEASE, Approved, Command
from mixid.simulator.frames import Request, unpack_command
from mixid_drivers.can.frame import Frame
from tests.support.loop import BenchBus, settings_of
from tests.support.proof import begin, ready_loop
from tests.support.requests import READ

STRAY = Frame(0.0, 0x7DF, b"\x04")
HOLD = Approved(Command(override=True))
ENCODE = BusCodec.encode


def open_link():
    bus = BenchBus(settings_of())
    link = DbcLink(bus.settings, bus.open_bus)
    link.open(lambda _: None)
    return bus, link


def with_a_stray(codec, command, alive_counter):
    return [*ENCODE(codec, command, alive_counter), STRAY]


def failing_to_override(codec, command, alive_counter):
    if command.override:
        raise OverflowError("too large")
    return ENCODE(codec, command, alive_counter)


@pytest.mark.parametrize(
    ("method", "replacement", "words"),
    [
        ("encode", with_a_stray, "one of its frames is not a command frame"),
        ("encode", failing_to_override, "it could not be encoded (too large)"),
        ("encode_request", lambda *_: [STRAY], "a calibration frame could not be encoded"),
        ("encode_request", lambda *_: [], "a calibration frame could not be encoded"),
        ("encode_request", lambda *_: 1 / 0, "a calibration frame could not be encoded"),
    ],
)
def test_a_stray_frame_or_a_failed_encoding_releases_the_engine_in_the_same_cycle(
    method, replacement, words
):
    loop = ready_loop()
    assert begin(loop) is None
    loop.run_until(lambda: loop.procedure.phase is Phase.SETTLING)
    loop.link.take_traffic()
    loop.sent.clear()
    with mock.patch.object(BusCodec, method, replacement):
        loop.transmit(HOLD.command, READ)
    assert [sent.request for sent in loop.sent] == [Request()]
    assert bytes(loop.link.take_traffic()).count(b"\n") == 1
    assert loop.finish().abort_reason == f"The guard stopped a command: {words}. Check [mapping]."


def test_the_alive_counter_counts_every_command():
    bus, link = open_link()
    for approved in (HOLD, Approved(), HOLD, Approved(RELEASE), Approved(RELEASE)):
        link.apply(approved)
    assert np.diff([unpack_command(sent.frame.data)[1] for sent in bus.sent]).tolist() == [1, 1, 1]


def test_a_sent_frame_is_recorded_with_the_time_of_the_last_received():
    bus, link = open_link()
    bus.ticks = 5
    link.poll()
    link.apply(HOLD)
    received, sent = (line.split() for line in bytes(link.take_traffic()).splitlines()[-2:])
    assert sent[0] == received[0]
    assert sent[2].startswith(b"080#")
    assert bytes(link.take_traffic()) == b""


def test_dropped_frames_add_up_over_all_openings():
    bus, link = open_link()
    bus.dropped = 3
    bus.broken.add("receive")
    with pytest.raises(LinkError):
        link.poll()
    assert link.losses.dropped == 3
    link.close()
    bus.broken.clear()
    link.open(pytest.fail)
    bus.dropped = 4
    assert link.losses.dropped == 7


def test_frames_out_of_order_and_short_ones_are_counted():
    bus, link = open_link()
    frames = bus.bench.advance(0.2)
    air = [index for index, frame in enumerate(frames) if frame.can_id == 0x110]
    for index in air[10], air[20]:
        frames[index] = frames[index]._replace(data=frames[index].data[:1])
    frames.insert(air[42], frames.pop(air[40]))
    frames.insert(air[90], frames.pop(air[60]))
    with mock.patch.object(bus, "receive", return_value=frames):
        link.poll()
    assert link.losses == Losses(dropped=0, late=2, short=2)


@pytest.mark.parametrize(("last", "releases"), [(HOLD, 3), (Approved(RELEASE), 3), (Approved(), 0)])
def test_only_a_link_that_is_lost_while_commanding_leaves_a_release_behind(last, releases):
    bus, link = open_link()
    link.apply(HOLD)
    link.apply(last)
    bus.broken.add("receive")
    with pytest.raises(LinkError):
        link.poll()
    link.apply(Approved())
    with mock.patch.object(bus, "close") as close:
        link.close()
    commands = [unpack_command(frame.data) for frame in close.call_args.args[0]]
    assert [request for request, _ in commands] == [Request()] * releases
    assert len({count for _, count in commands}) == releases
