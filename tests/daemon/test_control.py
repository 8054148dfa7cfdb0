"""The control cycle and the analysis against the virtual bench in memory, faster than real time."""

from unittest import mock

import pytest

from mixid.daemon import analysis
from mixid.daemon.analysis import Closed, Dismissed, Opened
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Step
from mixid.settings import Settings
from mixid.signals import Command
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import Request, pack_command
from mixid.simulator.script import standard_run
from mixid_drivers.can.bus import BusError
from mixid_drivers.can.frame import Frame
from tests.support.loop import Loop
from tests.support.rig import Rig
from tests.support.runs import BASIC

SHORT = Settings(procedure={"sequence": "together", "min_excitation_s": 2, "max_excitation_s": 2})
PHASES = ["checking", "disabling", "settling", "air", "fuel", "both"]


def assert_aborted(results, words):
    assert [(r.id, r.status) for r in results] == [("r-1", "aborted"), ("r-2", "aborted")]
    assert words in results[0].reason


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize(("side", "words"), [("receive", "bus-off"), ("send", "no buffer space")])
def test_a_bus_fault_in_any_phase(phase, side, words):
    rig = Rig(SHORT)
    rig.start()
    rig.run_until(lambda: rig.control.state == phase)
    rig.broken.add(side)
    broke_s = rig.now_s
    rig.run_until(lambda: rig.control.state in ("releasing", "verifying"))
    rig.broken.clear()
    assert_aborted(rig.finish(), words)
    assert max(rig.overrides_s, default=0) <= broke_s
    assert rig.control.state == "idle"


def test_signals_that_come_steadily_late_end_the_run_and_confirm_no_release():
    rig = Rig(SHORT)
    rig.start()
    rig.run_until(lambda: rig.control.state == "air")
    for _ in range(3):  # a delay that passes is no fault
        rig.delay_s = 0.25
        rig.run_for(0.12)
        rig.delay_s = 0.14
        rig.run_for(0.02)
    assert rig.control.state in PHASES
    rig.delay_s, late_s = 0.16, rig.now_s
    rig.run_until(lambda: rig.control.procedure.phase.value == "fault")
    assert rig.overrides_s[-1] < late_s + 0.17
    assert rig.control.interruption == rig.control.lateness
    rig.delay_s = 0
    assert_aborted(rig.finish(), "over 0.15 s late")
    rig.run_for(0.2)
    assert (rig.control.state, rig.control.interruption) == ("idle", None)


@pytest.mark.parametrize("method", ["feed", "track"])
def test_an_estimator_error_ends_the_run_at_once_and_spares_the_next(method):
    rig = Rig(SHORT)
    rig.start()
    rig.run_until(lambda: rig.control.state == "air")
    broke_s = rig.now_s
    with mock.patch.object(Pipeline, method, side_effect=FloatingPointError):
        assert_aborted(rig.finish(), "FloatingPointError")
    assert rig.overrides_s[-1] < broke_s + 0.5
    rig.start("next")
    assert [result.parameters is not None for result in rig.finish()[2:]] == [True, True]


def test_an_error_in_the_final_pass():
    rig = Rig(SHORT)
    rig.start()
    with mock.patch.object(analysis, "evaluate_checked", side_effect=FloatingPointError):
        assert_aborted(rig.finish(), "FloatingPointError")


def test_a_run_that_the_pipeline_does_not_find():
    rig = Rig(SHORT)
    rig.start()
    with mock.patch.object(Pipeline, "feed", return_value=[]):
        assert_aborted(rig.finish(), "no complete run")


def test_a_finished_run_cannot_be_aborted_and_blocks_the_next_until_verified():
    rig = Rig(SHORT)
    rig.start()
    rig.run_until(lambda: rig.control.state == "releasing")
    assert not rig.control.abort(rig.now_s, "too late")
    rig.is_analysing = False
    rig.run_until(lambda: rig.control.state == "verifying")
    assert "verified" in rig.admission.command_obstacle(rig.now_s)
    rig.is_analysing = True
    assert all(result.parameters for result in rig.finish())


def test_a_command_beyond_the_limits_aborts_the_run_in_the_same_cycle_and_names_the_limit():
    loop = Loop(SHORT)
    loop.run_for(0.2)
    loop.start()
    loop.run_until(lambda: loop.control.state == "settling")
    with mock.patch.object(loop.procedure, "step", return_value=Step(Command(True, None, 50.0))):
        loop.tick()
    assert loop.control.state == "releasing"
    assert loop.sent[-1].request == Request()
    assert "limits.max_pedal_offset_pct" in loop.finish().abort_reason


class Playback(Rig):
    """Somebody else's frames on a bus that we only listen to."""

    def __init__(self, frames):
        super().__init__(Settings(can={"listen_only": True}, **BASIC))
        self.frames = frames[::-1]

    def receive(self):
        if self.broken:
            raise BusError("can0 is bus-off")
        frames = []
        while self.frames and self.frames[-1].time_s <= self.now_s:
            frames.append(self.frames.pop())
        return frames

    def send(self, frame):
        raise AssertionError("it must not send")


@pytest.mark.parametrize("with_status", [True, False])
def test_listening_finds_each_run_with_or_without_status_frames(with_status):
    first = standard_run(Settings(**BASIC), 4, 4, start_s=0.0)
    frames = first + standard_run(Settings(**BASIC), 4, 4, start_s=first[-1].time_s + 0.01)
    rig = Playback([f for f in frames if with_status or f.can_id not in (0x80, 0x130)])
    rig.run_until(lambda: rig.now_s > frames[-1].time_s + 3, within_s=99)
    assert [type(e) for e in rig.events if isinstance(e, Opened | Closed)] == [Opened, Closed] * 2
    assert len({result.id for result in rig.results}) == 4
    for result in rig.results:
        truth = rig.bench.truth(result.bank)
        assert result.parameters.t_d.value == pytest.approx(truth["t_d"], abs=0.006)


def test_losing_the_bus_while_listening_ends_the_run():
    rig = Playback(standard_run(Settings(**BASIC), 4, 4, start_s=0.0))
    rig.run_until(lambda: any(isinstance(event, Opened) for event in rig.events))
    rig.broken.add("receive")
    rig.run_until(lambda: rig.results)
    assert [result.status for result in rig.results] == ["aborted"] * 2
    assert "bus-off" in rig.results[0].reason


def test_a_mere_blip_of_the_pedal_gives_a_listener_no_outcome():
    bench = VirtualBench(Settings())
    frames = bench.advance(2)
    bench.receive(Frame(2, 0x80, pack_command(Request(True, 0, pedal_offset_pct=3), 0)))
    frames += bench.advance(4)
    rig = Playback([frame for frame in frames if frame.can_id != 0x130])
    rig.run_until(lambda: rig.now_s > 7)
    kinds = [type(e) for e in rig.events if isinstance(e, Opened | Closed | Dismissed)]
    assert kinds == [Opened, Dismissed]
