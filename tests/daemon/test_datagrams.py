"""Bursts are read straight from the socket, and must give what python-can gives."""

import socket
import sys

import can
import pytest
from can.interfaces.socketcan.socketcan import build_can_frame, capture_message
from can.interfaces.udp_multicast.utils import pack_message, unpack_message

from mixid_drivers.can.adapters import datagrams
from mixid_drivers.can.frame import Frame

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux stamps datagrams")

SO_TIMESTAMPNS = 35
MESSAGES = [
    can.Message(arbitration_id=0x123, is_extended_id=False, data=b"\1\2\3"),
    can.Message(arbitration_id=0x7FF, is_extended_id=False),
    can.Message(arbitration_id=0x1FFFFFFF, data=bytes(range(8))),
    can.Message(arbitration_id=0x123, is_extended_id=False, is_remote_frame=True, dlc=4),
    can.Message(arbitration_id=0x40, is_extended_id=False, is_error_frame=True, data=bytes(8)),
    can.Message(arbitration_id=0x123, is_fd=True, bitrate_switch=True, data=bytes(range(48))),
    can.Message(arbitration_id=0x123, is_extended_id=False, is_fd=True, data=b"\1"),
]


@pytest.fixture
def ends():
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    with near, far:
        assert not datagrams.is_stamped(near)
        near.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        assert datagrams.is_stamped(near)
        yield near, far


def frame_of(message, time_s):
    kind = message.is_extended_id, message.is_fd, message.is_remote_frame, message.is_error_frame
    return Frame(time_s, message.arbitration_id, bytes(message.data), *kind, "can0")


@pytest.mark.parametrize("message", MESSAGES)
def test_a_frame_of_socketcan(ends, message):
    near, far = ends
    far.send(build_can_frame(message))
    expected = capture_message(near)
    far.send(build_can_frame(message))
    (frame,) = datagrams.socketcan_frames(datagrams.waiting(near), "can0")
    assert frame == frame_of(expected, frame.time_s)
    assert -1e-6 <= frame.time_s - expected.timestamp < 5
    assert frame.time_s == round(frame.time_s * 1e6) / 1e6


def test_the_frames_of_udp_multicast_come_in_order_and_then_none(ends):
    near, far = ends
    for message in MESSAGES:
        far.send(pack_message(message))
    frames = list(datagrams.multicast_frames(datagrams.waiting(near), "can0"))
    expected = (unpack_message(pack_message(message)) for message in MESSAGES)
    assert [frame._replace(time_s=0) for frame in frames] == [frame_of(it, 0) for it in expected]
    assert not list(datagrams.waiting(near))


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"hello",
        b"\x80",
        pack_message(can.Message(arbitration_id=0x800, is_extended_id=False)),
        pack_message(can.Message(arbitration_id=1.5)),
    ],
)
def test_a_stray_datagram_is_no_frame(data):
    with pytest.raises(ValueError, match="no CAN frame"):
        list(datagrams.multicast_frames(iter([(0.0, data)]), "can0"))
