"""What every EcuLink must do, tested against the virtual engine.

Another link joins with a fixture that gives an object like `DbcBench`, named in `BENCHES`. One
on a real transport is like `WiredBench`, and is named in `WIRED_BENCHES` too.
"""

import contextlib
import pickle
import time
from dataclasses import replace

import numpy as np
import pytest

from mixid.ecu.dbc.link import DbcLink, open_can_bus
from mixid.ecu.dbc.release import RELEASE_REPEATS, prepare_release
from mixid.ecu.inputs import required_inputs
from mixid.ecu.link import LinkError, Losses, UnsendableError
from mixid.ecu.recording import Recording
from mixid.sampling.series import join
from mixid.signals import RELEASE, Approved, Command, Signal
from mixid.simulator.frames import COMMAND_ID, Request, pack_command, unpack_command
from mixid_drivers.can.frame import Frame
from mixid_drivers.can.sender import SUPERSEDED_S, Sender
from tests.support.adapters import SlcanDevice, SocketcandServer
from tests.support.broker import wait_for
from tests.support.faults import set_value
from tests.support.loop import BenchBus, settings_of
from tests.support.requests import READ
from tests.support.xcp_loop import OverXcp, xcp_settings

WIRED_BENCHES = ["slcan_bench", "socketcand_bench"]
BENCHES = ["dbc_bench", *WIRED_BENCHES, "xcp_bench"]
PATIENT = {"ecu_timeout_s": 5, "stale_s": 5}
"""Limits that a loaded machine keeps."""
HOLD = Approved(Command(override=True))


class DbcBench(BenchBus):
    """The virtual engine behind a DBC link. The tests use `settings` and these members only."""

    cycles_to_confirm = 8
    """One for each way, 40 ms until the ECU confirms, and up to 20 ms until its status frame."""

    def __init__(self):
        super().__init__(settings_of())
        self._foreign = []

    def new_link(self, listen_only=False):
        """A link that is not yet open."""
        return DbcLink(settings_of(can={"listen_only": listen_only}), self.open_bus)

    def pass_a_cycle(self):
        self.ticks += 1

    @property
    def is_overridden(self):
        return self.bench.overridden

    @property
    def commands_heard(self):
        return len(self.sent)

    def break_transport(self):
        self.broken.add("receive")

    def repair_transport(self):
        self.broken.clear()

    def command_from_elsewhere(self):
        self._foreign.append(Frame(self.now_s, COMMAND_ID, pack_command(Request(True), 0)))

    def receive(self):
        foreign, self._foreign = self._foreign, []
        return foreign + super().receive()


class WiredBench(DbcBench):
    """The same through python-can's real driver. The engine waits for each frame to cross."""

    def __init__(self, wire):
        super().__init__()
        self.wire = wire
        self._bus, self._frames_sent = None, 0
        self._commands = []
        wire.on_frame = self._hear

    def new_link(self, listen_only=False, **limits):
        return DbcLink(self._settings(listen_only, limits), self._open_real_bus)

    def release_from_another_process(self):
        before = len(self.wire.heard)
        prepare_release(None, self._settings(), []).send()
        wait_for(lambda: len(self.wire.heard) == before + RELEASE_REPEATS, "the release")

    def pass_a_cycle(self):
        self._wait_for_commands()
        with self.wire.lock:
            super().pass_a_cycle()
            frames = self.receive()
        self.wire.emit(frames)
        queue = self._bus._channels[0]._queue
        wait_for(lambda: len(queue) >= len(frames), "the frames")

    @property
    def commands_heard(self):
        self._wait_for_commands()
        return len(self._commands)

    @property
    def overrides_heard(self):
        """For each command that has reached the ECU, whether it overrides."""
        return list(self._commands)

    def break_transport(self):
        self.wire.unplug()
        wait_for(lambda: self._bus._channels[0].sender.failure, "the loss")

    def repair_transport(self):
        self.wire.plug_in()

    def stall(self, link):
        """From now on commands pile up, behind one override that is under way."""
        self._wait_for_commands()
        self._bus.flush()
        self.wire.stall()
        link.apply(HOLD)
        wait_for(lambda: not self._bus._channels[0].sender._waiting, "the write")
        time.sleep(self.tick_s)

    def recover(self):
        self.wire.is_stalled = False

    def stream(self, delay_s):
        """A cycle in real time, whose signals take this long to arrive."""
        self.wire.delay_s = delay_s
        self.ticks += 1
        self.wire.emit(self.receive())
        time.sleep(self.tick_s)

    def _settings(self, listen_only=False, limits=()):
        can = self.wire.can | {"listen_only": listen_only}
        return settings_of(can=can, limits=PATIENT | dict(limits))

    def _open_real_bus(self, settings):
        self._bus = bus = open_can_bus(settings)
        send = bus.send

        def count_and_send(frame):
            send(frame)
            self._frames_sent += 1

        bus.send = count_and_send
        return bus

    def _wait_for_commands(self):
        wait_for(lambda: len(self.wire.heard) >= self._frames_sent, "the commands")

    def _hear(self, frame):
        self.bench.receive(frame)
        if frame.can_id == COMMAND_ID:
            self._commands.append(unpack_command(frame.data)[0].override)


class XcpLinkBench(OverXcp):
    """The virtual slave behind the XCP link, in virtual time."""

    cycles_to_confirm = 30

    def __init__(self, folder):
        super().__init__(xcp_settings(folder))
        self._folder = folder

    def new_link(self, listen_only=False):
        self.settings = xcp_settings(self._folder, can={"listen_only": listen_only})
        self.start_daemon()
        return self.link

    def pass_a_cycle(self):
        self.stall(self.tick_s)

    @property
    def is_overridden(self):
        return self.ecu.is_overridden

    @property
    def commands_heard(self):
        return len(self.ecu.slave.writes)

    def break_transport(self):
        self.wire.is_cut = True
        self.stall(2.5)

    def repair_transport(self):
        self.wire.is_cut = False

    def command_from_elsewhere(self):
        set_value(self.ecu, "FRKAP", 1.2)


@pytest.fixture
def xcp_bench(tmp_path):
    bench = XcpLinkBench(tmp_path)
    yield bench
    bench.end()


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("mixid.ecu.dbc.release.cache_root", lambda: tmp_path)


@pytest.fixture
def dbc_bench():
    return DbcBench()


@pytest.fixture
def slcan_bench(tmp_path):
    with SlcanDevice(tmp_path) as device:
        yield WiredBench(device)


@pytest.fixture
def socketcand_bench():
    with SocketcandServer() as server:
        yield WiredBench(server)


@pytest.fixture(params=WIRED_BENCHES)
def wired(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=BENCHES)
def bench(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def losses():
    return []


@pytest.fixture
def link(bench, losses):
    link = bench.new_link()
    link.open(losses.append)
    yield link
    link.close()


def run(bench, link, approved=None, cycles=20):
    """Poll and apply as the control loop does. Gives the batches."""
    batches = []
    for _ in range(cycles):
        bench.pass_a_cycle()
        polled = link.poll()
        assert not polled.saw_foreign_command
        batches += [polled.batch] if polled.batch else []
        link.apply(approved or Approved())
    return batches


@contextlib.contextmanager
def opened(bench, on_loss=pytest.fail, **limits):
    with contextlib.closing(bench.new_link(**limits)) as link:
        link.open(on_loss)
        yield link


def signals_in(batches):
    return join([batch.series for batch in batches])


def test_it_delivers_the_required_signals_in_mixids_units_and_in_order(bench, link):
    signals = signals_in(run(bench, link))
    for signal in required_inputs(bench.settings):
        assert np.all(np.diff(signals[signal].time_s) > 0), signal
    assert signals[Signal.SPEED_RPM].value == pytest.approx(bench.settings.sim.speed_rpm, rel=0.05)
    assert signals[Signal.LAMBDA_1].value == pytest.approx(1, abs=0.1)
    assert (bench.commands_heard, link.losses) == (0, Losses())


def test_an_override_and_its_release_take_effect_and_show_in_the_signals(bench, link):
    assert link.capabilities.can_command
    for approved, expected in ((HOLD, True), (Approved(RELEASE), False)):
        signals = signals_in(run(bench, link, approved, bench.cycles_to_confirm))
        assert bench.is_overridden == signals[Signal.OVERRIDE_ACTIVE].value[-1] == expected


def test_a_trim_reaches_the_engine(bench, link):
    trimmed = Approved(Command(override=True, injection_trim_pct=10))
    before, after = (
        signals_in(run(bench, link, approved))[Signal.INJECTION_MS].value[-6:].mean()
        for approved in (HOLD, trimmed)
    )
    assert after / before == pytest.approx(1.1, abs=0.03)


def test_a_value_that_does_not_fit_is_refused_and_nothing_is_sent(bench, link):
    with pytest.raises(UnsendableError):
        link.apply(Approved(Command(override=True, pedal_offset_pct=1e12)))
    assert bench.commands_heard == 0


def test_a_compensation_request_is_answered_unless_the_link_says_why_not(bench, link):
    if link.capabilities.why_no_proof:
        with pytest.raises(UnsendableError):
            link.apply(Approved(request=READ))
        return
    link.apply(Approved(request=READ._replace(sequence=7)))
    (answer,) = [answer for batch in run(bench, link) for answer in batch.answers]
    assert (answer.echo.operation, answer.echo.sequence, answer.status) == (READ.operation, 7, 0)


def test_it_reports_a_command_from_elsewhere(bench, link):
    run(bench, link, HOLD)
    bench.command_from_elsewhere()
    bench.pass_a_cycle()
    if not link.poll().saw_foreign_command:  # XCP finds it when it next reads that label back
        with pytest.raises(LinkError, match="FRKAP holds a value that is neither"):
            for _ in range(200):
                link.apply(HOLD)
                bench.pass_a_cycle()
                link.poll()


def test_a_link_that_only_listens_sends_nothing(bench):
    link = bench.new_link(listen_only=True)
    link.open(pytest.fail)
    assert not link.capabilities.can_command
    assert run(bench, link, HOLD)
    link.release()
    link.close()
    assert bench.commands_heard == 0


def test_a_link_that_is_not_open_raises_and_may_be_closed(bench):
    link = bench.new_link()
    for use in (link.poll, lambda: link.apply(HOLD), link.release):
        with pytest.raises(LinkError, match="not open"):
            use()
    link.apply(Approved())
    link.close()
    assert bench.commands_heard == 0


def test_a_loss_is_reported_once_and_lasts_until_the_link_is_opened_again(bench, link, losses):
    run(bench, link)
    bench.break_transport()
    for use in (link.poll, link.poll, lambda: link.apply(HOLD)):
        with pytest.raises(LinkError) as raised:
            use()
        assert [str(loss) for loss in losses] == [str(raised.value)]
    link.close()
    with pytest.raises(LinkError):
        link.open(losses.append)

    bench.repair_transport()
    with pytest.raises(LinkError):
        link.poll()
    link.open(losses.append)
    assert run(bench, link)
    assert (len(losses), bench.commands_heard) == (1, 0)


def test_a_release_needs_no_control_cycle(bench, link):
    run(bench, link, HOLD, bench.cycles_to_confirm)
    assert bench.is_overridden
    link.release()
    bench.pass_a_cycle()
    assert not bench.is_overridden


@pytest.mark.parametrize("cycles", [4, 15, 16, 17, 18])
def test_a_new_process_releases_what_a_dead_one_left_behind(wired, cycles):
    with opened(wired) as link:
        run(wired, link, HOLD, cycles)
        assert wired.commands_heard == cycles
        link.apply(Approved())  # so that closing releases nothing, as in a crash
    assert wired.is_overridden
    wired.release_from_another_process()
    assert not wired.is_overridden


@pytest.mark.parametrize("releaser", ["mixid release", "a link"])
def test_a_busy_computer_skips_no_repeat_of_a_release(wired, monkeypatch, releaser):
    with opened(wired) as link:
        run(wired, link, HOLD, 16 + RELEASE_REPEATS)  # so the ECU ignores the last repeat
        before = wired.commands_heard
        link.apply(Approved())
    assert wired.is_overridden
    keep_sending = Sender._keep_sending

    def start_late(sender):
        time.sleep(3 * SUPERSEDED_S)
        keep_sending(sender)

    monkeypatch.setattr(Sender, "_keep_sending", start_late)
    if releaser == "mixid release":
        wired.release_from_another_process()
    else:
        with opened(wired) as link:
            link.release()
    wait_for(lambda: len(wired.overrides_heard) == before + RELEASE_REPEATS, "every repeat")
    assert not wired.is_overridden


def test_its_traffic_crosses_a_pipe_and_replays_to_the_same_signals(bench, link, tmp_path):
    batches, parts = [], []
    for _ in range(10):
        batches += run(bench, link, HOLD, cycles=3)
        parts.append(pickle.dumps(link.take_traffic()))
    path = tmp_path / "recording"
    rows = (bytes(pickle.loads(part)) for part in parts)
    path.write_bytes(link.recording_format.header + b"".join(rows))
    replayed = signals_in(Recording(path, bench.settings))
    piped = pickle.loads(pickle.dumps(batches))
    assert [replace(it, series={}) for it in piped] == [replace(it, series={}) for it in batches]
    for signal, live in signals_in(batches).items():
        np.testing.assert_array_equal(np.array(replayed[signal])[:, : len(live.time_s)], live)
        np.testing.assert_array_equal(signals_in(piped)[signal], live)


def test_a_stall_is_a_loss_and_only_a_release_is_in_force_after_it(wired, losses):
    with opened(wired, losses.append, ecu_timeout_s=1) as link:
        run(wired, link, HOLD, cycles=5)
        wired.stall(link)
        deadline_s, cycles = time.monotonic() + 30, 0
        with pytest.raises(LinkError, match="stalled"):
            while time.monotonic() < deadline_s:
                link.poll()
                with contextlib.suppress(LinkError):  # the next poll reports it
                    link.apply(HOLD)
                cycles += 1
                time.sleep(0.01)
    assert cycles > 5 and len(losses) == 1

    wired.recover()
    wait_for(lambda: wired.overrides_heard[-3:] == [False] * 3, "the release")
    # What was written as the stall began cannot be taken back.
    assert wired.overrides_heard[5:-3] == [True]
    assert not wired.is_overridden


def test_closing_in_mid_run_releases(wired):
    with opened(wired) as link:
        run(wired, link, HOLD, cycles=5)
    wait_for(lambda: wired.overrides_heard == [True] * 5 + [False] * 3, "the release")


def test_after_a_short_stall_only_fresh_commands_follow(wired):
    with opened(wired) as link:
        run(wired, link, HOLD, cycles=5)
        wired.stall(link)
        for _ in range(20):
            link.apply(HOLD)
            time.sleep(0.01)
        time.sleep(0.06)
        link.apply(Approved(RELEASE))
        wired.recover()
        wait_for(lambda: not wired.overrides_heard[-1], "the release")
        link.poll()
        assert wired.overrides_heard[5:-1] == [True]


@pytest.mark.parametrize("wired", ["socketcand_bench"], indirect=True)
@pytest.mark.parametrize(("confirms", "from_the_start"), [(False, False), (True, True)])
def test_signals_that_come_steadily_late_are_marked_and_counted(wired, confirms, from_the_start):
    def is_late(delay_s):
        wired.stream(delay_s)
        polled = link.poll()
        return polled.is_late if polled.batch else None

    wired.wire.confirms = confirms
    wired.wire.delay_s = 0.6 * from_the_start
    with opened(wired, stale_s=0.8) as link:
        if not from_the_start:
            run(wired, link, cycles=5)
        wait_for(lambda: is_late(0.6), "the delay to show")
        assert False not in [is_late(0.6) for _ in range(30)]
        assert link.losses.late > 100
        wait_for(lambda: is_late(0) is False, "the delay to end")
