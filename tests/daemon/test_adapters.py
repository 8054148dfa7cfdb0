"""What differs between adapters, through python-can's real drivers with mocks at their far ends."""

import contextlib
import errno
import json
import queue
import socket
import sys
import termios
import threading
import time
import uuid
from types import SimpleNamespace
from unittest import mock

import can
import pytest
import serial
import usb.core
from can.interfaces.pcan import basic as pcan
from gs_usb.gs_usb import GsUsb
from gs_usb.gs_usb_frame import GS_USB_NONE_ECHO_ID, GsUsbFrame

from mixid.cli import main
from mixid.settings.connections import CanSettings
from mixid_drivers.can.adapters import local, socketcand
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.delay import DelayMeter
from mixid_drivers.can.frame import Frame
from tests.support.adapters import SlcanDevice, SocketcandServer
from tests.support.broker import free_port, wait_for
from tests.support.cell import write_settings

COMMAND, FAREWELL = Frame(0, 0x80, b"\1"), Frame(0, 0x80, b"\0")


def commanding(config, timeout_s=5.0):
    return CanBus(config, transmit=True, command_timeout_s=timeout_s)


def failure_of(bus, between=lambda: None):
    with pytest.raises(BusError) as raised:
        wait_for(lambda: (between(), bus.receive()) is None, "the failure")
    return str(raised.value)


def received(bus, count):
    frames = []
    wait_for(lambda: frames.extend(bus.receive()) or len(frames) >= count, f"{count} frames")
    return frames


@pytest.fixture
def device(tmp_path):
    with SlcanDevice(tmp_path) as device:
        yield device


@pytest.fixture
def server():
    with SocketcandServer() as server:
        yield server


@pytest.fixture
def driver():
    """Stands in for a vendor's driver, whose library is not installed."""
    bus = mock.Mock(state=can.BusState.ACTIVE, recv=time.sleep)
    bus.fileno.side_effect = NotImplementedError
    with mock.patch.object(can, "Bus", return_value=bus) as opened:
        yield opened


@pytest.mark.parametrize(
    ("transmit", "acknowledge", "mode", "other"),
    [(False, False, "L", "O"), (True, False, "O", "L"), (False, True, "O", "L")],
)
def test_slcan_is_passive_unless_it_is_to_send(device, transmit, acknowledge, mode, other):
    with CanBus(CanSettings(**device.can, acknowledge=acknowledge), transmit=transmit) as bus:
        assert bus.warnings == []
    wait_for(lambda: device.set_up[-2:] == [mode, "C"], "the channel to close")
    assert "S6" in device.set_up and other not in device.set_up


def test_slcan_with_no_bit_rate_sets_none_and_says_so(device):
    with CanBus(CanSettings(**device.can | {"bitrate": None})) as bus:
        assert "set can.bitrate" in bus.warnings[0]
    wait_for(lambda: device.set_up == ["L", "C"], "the channel to close")


def test_slcan_counts_a_damaged_line_and_reads_on(device):
    with CanBus(CanSettings(**device.can)) as bus:
        device.write("t1002AA\xffB\rt10\r\at1001")
        device.write("BB\r")
        assert [frame.data for frame in received(bus, 1)] == [b"\xbb"]
        assert bus.dropped == 2


def test_slcan_does_not_disturb_a_port_that_is_in_use(device):
    config = CanSettings(**device.can)
    with commanding(config) as bus:
        with pytest.raises(BusError, match="another program uses the port"):
            CanBus(config)
        bus.send(COMMAND)
        wait_for(lambda: device.heard, "the frame")
        assert device.set_up[-1] == "O"


@pytest.mark.parametrize("baud", ["", "@9600"])
def test_slcan_neither_empties_nor_sets_up_a_port_that_is_in_use(device, baud):
    config = CanSettings(**device.can | {"channel": f"{device.path}{baud}"})
    with serial.Serial(str(device.path), 57600, exclusive=True) as owner:
        device.emit([COMMAND])
        waiting, set_up = wait_for(lambda: owner.in_waiting), termios.tcgetattr(owner)
        with pytest.raises(BusError, match="another program uses the port"):
            CanBus(config)
        assert (owner.in_waiting, termios.tcgetattr(owner)) == (waiting, set_up)
    with CanBus(config):
        pass


def test_slcan_that_fails_to_open_leaves_the_port_unlocked(device):
    with pytest.raises(BusError) as raised:  # its traceback keeps the half-made driver alive
        CanBus(CanSettings(**device.can | {"channel": f"{device.path}@fast"}))
    with CanBus(CanSettings(**device.can)):
        assert "fast" in str(raised.value)


def test_slcan_that_refuses_frames_has_failed(device):
    with commanding(CanSettings(**device.can)) as bus:
        device.refuses = True

        def send():
            with contextlib.suppress(BusError):
                bus.send(COMMAND)

        assert "refuses frames" in failure_of(bus, send)


def test_slcan_shows_a_backlog_that_its_timestamps_hide(device, monkeypatch):
    with CanBus(CanSettings(**device.can)) as bus:
        channel, has_read, go_on = bus._channels[0], threading.Event(), threading.Event()

        def accept_slowly(_):
            has_read.set()
            go_on.wait()
            go_on.clear()

        monkeypatch.setattr(channel, "_accept", accept_slowly)
        device.emit([COMMAND])
        wait_for(has_read.is_set, "the read")
        time.sleep(0.3)
        device.emit([COMMAND] * 400)
        wait_for(lambda: channel.adapter.bus.serialPortOrig.in_waiting > 3000, "the backlog")
        go_on.set()
        wait_for(lambda: bus.delay_s > 0.2, "the delay")
        monkeypatch.undo()
        go_on.set()
        wait_for(lambda: bus.delay_s < 0.2, "the delay to end")


def test_a_stalled_slcan_that_never_answers_blocks_neither_sending_nor_closing(device):
    device.confirms = False
    with commanding(CanSettings(**device.can), 0.3) as bus:
        device.stall()

        def send_many():
            with contextlib.suppress(BusError):
                for _ in range(200):
                    bus.send(Frame(0, 0x80, bytes(8)))

        assert "ttyACM0" in failure_of(bus, send_many)
        bus.close([FAREWELL] * 2)
    device.is_stalled = False
    wait_for(lambda: device.heard and device.heard[-1].data == FAREWELL.data, "the farewell")
    assert len(device.heard) <= 4096 // 22 + 2  # all but the terminal's last buffer is discarded


def test_half_a_line_left_in_a_stalled_slcan_does_not_spoil_the_farewell(device):
    with commanding(CanSettings(**device.can)) as bus:
        channel = bus._channels[0]
        channel.adapter.bus.serialPortOrig.write(b"t08080000")
        wait_for(lambda: device.partial, "the half line")
        channel.sender.failure = BusError("stalled")
        bus.close([FAREWELL])
    wait_for(lambda: device.set_up[-1] == "C", "the channel to close")
    assert [frame.data for frame in device.heard] == [FAREWELL.data]


def test_socketcand_reports_bus_off_and_passes_other_errors_on(server):
    with CanBus(CanSettings(**server.can)) as bus:
        assert "listen-only on the socketcand server" in bus.warnings[0]
        server.emit([Frame(0, 0x20, b"", error=True), Frame(0, 0x100, b"")])
        assert [(f.can_id, f.error) for f in received(bus, 2)] == [(0x20, True), (0x100, False)]
        server.emit([Frame(0, 0x40, b"", error=True)])
        assert "can0 is bus-off" in failure_of(bus)


def test_socketcand_names_a_hang_up_in_one_line(server):
    server.confirms = False
    with CanBus(CanSettings(**server.can)) as bus:
        server.emit([COMMAND])
        received(bus, 1)
        time.sleep(0.05)
        server.unplug()
        assert failure_of(bus).startswith("the CAN interface can0 is down: ")
        assert "Traceback" not in failure_of(bus)


def test_socketcand_that_stops_answering_is_lost_with_nothing_sent(server, monkeypatch):
    with CanBus(CanSettings(**server.can)) as bus:
        wait_for(lambda: bus.delay_s, "the first echo")
        monkeypatch.setattr(socketcand, "TIMEOUT_S", 0.2)
        server.stall()
        assert "does not answer" in failure_of(bus)


def test_socketcand_that_cannot_be_opened_says_why_and_logs_nothing(server, monkeypatch, caplog):
    with pytest.raises(BusError, match="could not open bus"):
        CanBus(CanSettings(**server.can | {"channel": "can9"}))
    with pytest.raises(BusError, match="host and port"):
        CanBus(CanSettings(interface="socketcand"))
    monkeypatch.setattr(socketcand, "TIMEOUT_S", 0.1)
    server.stall()
    with pytest.raises(BusError, match="timed out"):
        CanBus(CanSettings(**server.can))
    server.unplug()
    with pytest.raises(BusError, match=f"127.0.0.1:{server.port}: Connection refused"):
        CanBus(CanSettings(**server.can))
    assert not caplog.records


class UsbDevice:
    """What the gs_usb package uses of pyusb's device."""

    def __init__(self):
        self.incoming = queue.SimpleQueue()
        self.modes, self.written = [], []
        self.is_plugged = self.echoes = True
        self.reset = self.is_kernel_driver_active = lambda *_: None

    def ctrl_transfer(self, _type, request, _value, _index, data):
        self._require_plug()
        if request == 2:
            self.modes.append((data[0], data[4] & 1))  # started, listen-only
        return (b"\x11\0\0\0" + (48_000_000).to_bytes(4, "little") + bytes(32))[
            : data if request > 2 else 0
        ]

    def write(self, _endpoint, data):
        self.written.append(data)
        if self.echoes:
            self.incoming.put(data)

    def read(self, _endpoint, _size, timeout_ms):
        self._require_plug()
        try:
            return self.incoming.get(timeout=timeout_ms / 1e3)
        except queue.Empty:
            raise usb.core.USBTimeoutError("timed out") from None

    def _require_plug(self):
        if not self.is_plugged:
            raise usb.core.USBError("No such device", errno=errno.ENODEV)


GS_USB = CanSettings(interface="gs_usb", channel="0", bitrate=500_000)


@pytest.fixture
def usb_device(monkeypatch):
    device = UsbDevice()
    monkeypatch.setattr(GsUsb, "scan", lambda: [GsUsb(device)] * device.is_plugged)
    return device


def test_gs_usb_is_never_started_active_to_listen_and_an_unplugged_one_is_noticed(usb_device):
    with CanBus(GS_USB) as bus:
        assert bus.warnings == []
    assert usb_device.modes == [(1, 1), (0, 0)]
    with CanBus(GS_USB) as bus:
        usb_device.is_plugged = False
        assert "is down: No such device" in failure_of(bus)


def test_gs_usb_reports_bus_off(usb_device):
    frame = GsUsbFrame(can_id=0x2000_0040, data=[0] * 8)
    frame.echo_id = GS_USB_NONE_ECHO_ID
    with commanding(GS_USB) as bus:
        usb_device.incoming.put(frame.pack(True))
        assert "bus-off" in failure_of(bus)


def test_gs_usb_that_stops_returning_its_frames_has_stalled_and_is_reset(usb_device):
    with commanding(GS_USB, 0.5) as bus:
        bus.send(COMMAND)
        wait_for(lambda: bus._channels[0].adapter._confirms, "the echo")
        assert bus.receive() == []
        usb_device.echoes = False
        bus.send(COMMAND)
        assert "stalled" in failure_of(bus)
    assert usb_device.modes[:3] == [(1, 0), (0, 0), (0, 0)]


@pytest.fixture
def pcan_library(monkeypatch):
    library = mock.Mock()
    for name in ("Initialize", "SetValue", "Write", "GetStatus"):
        getattr(library, name).return_value = pcan.PCAN_ERROR_OK
    library.GetValue.return_value = (pcan.PCAN_ERROR_OK, b"4.6.0")
    library.Read.return_value = (pcan.PCAN_ERROR_QRCVEMPTY, None, None)
    monkeypatch.setattr("can.interfaces.pcan.pcan.PCANBasic", lambda: library)
    monkeypatch.setattr("can.interfaces.pcan.pcan.HAS_EVENTS", False)
    return library


PCAN = CanSettings(interface="pcan", channel="PCAN_USBBUS1", bitrate=250_000)


@pytest.mark.parametrize(
    ("status", "words"), [(pcan.PCAN_ERROR_BUSOFF, "bus-off"), (pcan.PCAN_ERROR_ILLHW, "unplugged")]
)
def test_pcan_is_passive_and_its_status_is_watched(pcan_library, status, words):
    with CanBus(PCAN) as bus:
        pcan_library.SetValue.assert_any_call(
            mock.ANY, pcan.PCAN_LISTEN_ONLY, pcan.PCAN_PARAMETER_ON
        )
        pcan_library.GetStatus.return_value = status
        assert words in failure_of(bus)


def test_pcan_whose_frame_is_not_acknowledged_has_its_queue_emptied(pcan_library):
    with commanding(PCAN, 0.2) as bus:
        pcan_library.GetStatus.return_value = pcan.PCAN_ERROR_BUSPASSIVE
        bus.send(COMMAND)
        assert "stalled" in failure_of(bus)
    pcan_library.Reset.assert_called_once()


def test_a_driver_that_blocks_holds_up_nobody_and_gets_no_old_command_afterwards(driver):
    go_on, sent = threading.Event(), []
    driver.return_value.send = lambda message, _: go_on.wait() and sent.append(bytes(message.data))
    driver.return_value.flush_tx_buffer = go_on.set
    bus = commanding(CanSettings(interface="kvaser", channel="0", bitrate=500_000), 0.5)
    for _ in range(5):
        bus.send(COMMAND)
    assert "stalled" in failure_of(bus)
    bus.close([FAREWELL])
    assert sent == [COMMAND.data, FAREWELL.data]
    driver.return_value.shutdown.assert_called_once()


def with_ip_showing(link):
    shown = SimpleNamespace(stdout=json.dumps([{"linkinfo": link}]))
    return mock.patch.object(local.subprocess, "run", return_value=shown)


def controller(**data):
    return {"info_kind": "can", "info_data": {"state": "ERROR-ACTIVE"} | data}


@pytest.mark.parametrize(
    ("link", "transmit", "words"),
    [
        (controller(), False, "sets LISTEN_ONLY=on in /etc/mixid/can0.conf"),
        (controller(), True, None),
        (controller(ctrlmode=["LISTEN-ONLY"]), False, None),
        (controller(ctrlmode=["LISTEN-ONLY"]), True, "can neither command nor"),
        ({"info_kind": "vcan"}, False, None),
        ({}, False, "`ip` does not tell"),
    ],
)
def test_socketcan_says_when_its_controller_is_in_the_wrong_mode(driver, link, transmit, words):
    with with_ip_showing(link), CanBus(CanSettings(), transmit=transmit) as bus:
        assert [words in warning for warning in bus.warnings] == [True] * bool(words)


def test_socketcan_that_is_still_bus_off_is_not_opened(driver):
    with with_ip_showing(controller(state="BUS-OFF")), pytest.raises(BusError, match="bus-off"):
        CanBus(CanSettings())


@pytest.mark.skipif(sys.platform != "linux", reason="SocketCAN is Linux's")
def test_socketcan_adds_nothing_to_a_transmit_queue_that_stands_still(driver):
    """A datagram that is not read stays charged to its socket, as a frame in the queue does."""
    ours, queued = socket.socketpair(type=socket.SOCK_DGRAM)
    driver.return_value.fileno = ours.fileno
    driver.return_value.send = lambda message, timeout: ours.send(message.data)
    with ours, queued, with_ip_showing(controller()), commanding(CanSettings(), 0.3) as bus:
        for _ in range(3):
            bus.send(COMMAND)
            assert queued.recv(8) == COMMAND.data

        def send():
            with contextlib.suppress(BusError):
                bus.send(COMMAND)

        assert "stalled" in failure_of(bus, send)
        bus.close([FAREWELL])
        assert [queued.recv(8), queued.recv(8)] == [COMMAND.data, FAREWELL.data]


@pytest.mark.parametrize(
    ("interface", "option", "value"),
    [
        ("kvaser", "driver_mode", False),
        ("vector", "listen_only", True),
        ("systec", "state", can.BusState.PASSIVE),
    ],
)
def test_a_vendors_driver_is_asked_for_its_passive_mode(driver, interface, option, value):
    config = CanSettings(interface=interface, channel="0", bitrate=250_000)
    with CanBus(config) as bus:
        assert (driver.call_args.kwargs[option], bus.warnings) == (value, [])
    with CanBus(config, transmit=True):
        assert option not in driver.call_args.kwargs


def test_check_names_the_cure_for_an_ecu_that_nobody_acknowledges(driver, tmp_path, capsys):
    repeated = can.Message(arbitration_id=0x100, is_extended_id=False, data=bytes(8))
    driver.return_value.recv = lambda _: time.sleep(0.01) or repeated
    for acknowledge in (False, True):
        can_table = {"interface": "vector", "channel": "0", "acknowledge": acknowledge}
        config = write_settings(tmp_path, free_port(), can=can_table)
        with mock.patch("mixid.check.broker.probe"):
            main(["check", "--config", str(config), "--listen", "0.1"])
        assert ("set can.acknowledge" in capsys.readouterr().out) != acknowledge


def test_check_says_that_a_driver_has_no_passive_mode(driver, tmp_path, capsys):
    can_table = {"interface": "ixxat", "channel": "0", "bitrate": 250_000}
    config = write_settings(tmp_path, free_port(), can=can_table)
    with mock.patch("mixid.check.broker.probe"):
        main(["check", "--config", str(config), "--listen", "0.1"])
    assert "note     0 sends no frame, but may acknowledge" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "words"),
    [
        *(({"interface": name}, "set can.bitrate$") for name in ("pcan", "kvaser", "gs_usb")),
        ({"interface": "vector", "fd": True}, "set can.bitrate$"),
        ({"interface": "ixxat", "fd": True, "bitrate": 500_000}, "options.data_bitrate$"),
        ({"interface": "pcan", "bitrate": 400_000}, "would take 500000 bit/s for 400000"),
        ({"interface": "plugin"}, "set can.bitrate$"),
    ],
)
def test_no_bit_rate_is_guessed(driver, monkeypatch, table, words):
    plugin = SimpleNamespace(Bus=lambda channel, bitrate=500_000: None)
    monkeypatch.setitem(sys.modules, "plugin", plugin)
    monkeypatch.setitem(can.interfaces.BACKENDS, "plugin", ("plugin", "Bus"))
    monkeypatch.setattr(can.util, "VALID_INTERFACES", set(can.interfaces.BACKENDS))
    with pytest.raises(BusError, match=words):
        CanBus(CanSettings(channel="0", **table))
    driver.assert_not_called()


@pytest.mark.parametrize(
    ("interface", "module", "package"),
    [
        ("slcan", "serial", "pyserial"),
        ("gs_usb", "gs_usb", "gs-usb"),
        ("neovi", "ics", "python-ics"),
    ],
)
def test_a_missing_driver_package_is_named(monkeypatch, interface, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(BusError, match=f"pip install {package}`"):
        CanBus(CanSettings(interface=interface, channel=uuid.uuid4().hex, bitrate=500_000))


def delays(stamp_of, until_s=20.0, silent=lambda now_s: False):
    """What a meter shows at each 10 ms, for the newest timestamp as a function of our time."""
    meter, shown = DelayMeter(), []
    for now_s in (tick / 100 for tick in range(round(until_s * 100))):
        if not silent(now_s):
            meter.note(stamp_of(now_s), stamp_of(now_s), now_s)
        shown.append(meter.delay_s(now_s))
    return shown


@pytest.mark.parametrize(
    ("stamp_of", "silent"),
    [
        (lambda t: 1e9 + t * (1 - 2e-4), lambda t: False),
        (lambda t: t - 0.5 * (t > 5), lambda t: False),
        (lambda t: t + 3600 * (t > 5), lambda t: False),
        (lambda t: t - 4 * (t > 5), lambda t: 2 < t < 9),
        (lambda t: t - 0.3 * (t == 5), lambda t: 4.5 < t < 5),
    ],
    ids=["drift", "set back", "set forward", "set back in a silence", "one pause"],
)
def test_a_clock_that_drifts_or_is_set_is_no_delay(stamp_of, silent):
    assert max(delays(stamp_of, 200, silent)) < 0.011


def test_a_delay_is_not_forgiven_for_lasting_or_for_a_silence():
    def stamp_of(now_s):
        return now_s - min(max(now_s - 5, 0) / 10, 0.3) * (now_s < 900)

    shown = delays(stamp_of, 901, silent=lambda now_s: 50 < now_s < 60)
    assert shown[1000] == pytest.approx(0.3, abs=0.01)
    assert (shown[5500], shown[89_000], shown[-1]) == (0, pytest.approx(0.3, abs=0.01), 0)
