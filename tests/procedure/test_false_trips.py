"""The guard and the abort rules on runs that mixid did not drive, with those runs' own commands.

The runs come from the virtual engine on a fixed schedule, and from another engine model.
"""

import math

import numpy as np
import pytest

from bench.benches import draw_bench
from mixid.ecu.dbc.codec import BusCodec
from mixid.procedure import conditions
from mixid.procedure.abort_rules import AbortRules
from mixid.procedure.conditions import STEADY_S
from mixid.procedure.guard import Guard
from mixid.procedure.history import History, SignalHistory
from mixid.procedure.layout import LayoutWatch
from mixid.procedure.moves import AirFlowRule
from mixid.signals import Command, Series, Signal, SignalBatch
from mixid.simulator.faults import Fault
from mixid.simulator.frames import COMMAND_ID, pack_command, unpack_command
from mixid.simulator.script import standard_run
from tests.support.histories import history_of
from tests.support.inputs import frames_in
from tests.support.loop import TICK_S, settings_of
from tests.support.parts import shared
from tests.support.recordings import RECORDINGS, recording

UNSOUND = {
    "purge_stays_on": ("did not disable purge", 2.1),
    "frozen_sensor": ("frozen at 1.000", 6),
}
"""What the reason must say, and by when."""
STAGE_S = 4
ENGINES = {
    "slow and light": {"sim": {"speed_rpm": 1500, "load_pct": 20}},
    "fast": {"sim": {"speed_rpm": 5000}},
    "heavy": {"sim": {"speed_rpm": 3000, "load_pct": 70}},
    "three cylinders near idle": {
        "sim": {"speed_rpm": 800, "load_pct": 15},
        "engine": {"cylinders": 3, "banks": 1},
    },
    "film per cylinder": {"sim": {"film_structure": "cylinder"}},
    "lost frames": {"sim": {"frame_loss_pct": 10}},
    "misfires": {"sim": {"misfire_pct": 1}},
    "noise-free": {"sim": {"noise": 0}},
    "noise-free with the longest dead time": {"sim": {"noise": 0, "t_d": 1.0}},
    "slow bus": {"sim": {"bus_period_s": 0.02}},
    "enriched": {"sim": {"target_lambda": 0.88}},
    "misfires near idle": {
        "sim": {"speed_rpm": 800, "load_pct": 15, "misfire_pct": 2},
        "engine": {"cylinders": 4, "banks": 1},
    },
}
PHYSICAL_POINTS = ("1500_20", "2000_40", "2000_70", "3000_30", "3500_60", "4000_20", "5000_50")


def commands_in(frames):
    """Each command on a bus, with its time."""
    for frame in frames:
        if frame.can_id == COMMAND_ID:
            override, _, *offsets = unpack_command(frame.data)[0]
            yield frame.time_s, Command(override, *offsets)


def with_the_fuel_left_to_the_ecu(frame):
    if frame.can_id != COMMAND_ID:
        return frame
    request, counter = unpack_command(frame.data)
    return frame._replace(data=pack_command(request._replace(fixed_injection_ms=None), counter))


def commands_behind(override_active):
    """For a log that shows the override only in the ECU's status."""
    times_s, flags = override_active
    first = flags.argmax()
    return [(t, Command(bool(on))) for t, on in zip(times_s[first:], flags[first:], strict=True)]


def batches_until(signals, times_s):
    """The readings as a control loop would have had them at these times."""
    ends = {signal: np.searchsorted(s.time_s, times_s).tolist() for signal, s in signals.items()}
    for index, time_s in enumerate(times_s):
        series = {}
        for signal, (reading_s, values) in signals.items():
            part = slice(ends[signal][index - 1] if index else 0, ends[signal][index])
            if part.stop > part.start:
                series[signal] = Series(reading_s[part], values[part])
        yield SignalBatch(series, time_s)


def watch(frames, settings):
    """The first objection to a run, and for how long its override was watched."""
    signals = BusCodec(settings).decode(frames).series
    commands = list(commands_in(frames)) or commands_behind(signals[Signal.OVERRIDE_ACTIVE])
    history, rules, started_s = History(), None, commands[0][0]
    guard = Guard(settings)
    guard.open_run()
    before_s = (started_s - TICK_S * np.arange(round(STEADY_S / TICK_S), 0, -1)).tolist()
    batches = batches_until(signals, before_s + [time_s for time_s, _ in commands])
    layout = LayoutWatch(settings.engine)
    for now_s, batch in zip(before_s, batches, strict=False):
        history.observe(batch, now_s)
        guard.observe(batch)
        layout.observe(batch, now_s)
    assert layout.obstacle(started_s) is None
    for (now_s, command), batch in zip(commands, batches, strict=True):
        history.observe(batch, now_s)
        guard.observe(batch)
        if not rules:
            assert conditions.unfit(settings, history, now_s) is None
            rules = AbortRules(settings, history, now_s)
        reason = rules.check(now_s) if command.override else None
        if reason or not command.override:
            return reason, now_s - started_s
        rules.record(command, now_s)
        assert guard.approve(command, now_s).command == command, guard.violation
    pytest.fail("the run has no release")


def watch_virtual(sections, **schedule):
    settings = settings_of(**sections)
    return watch(standard_run(settings, STAGE_S, STAGE_S, **schedule), settings)


def watch_recording(name):
    path, truth = recording(name)
    engine = {"cylinders": truth["cylinders"], "banks": len(truth["banks"])}
    return watch(frames_in(path)[0], settings_of(engine=engine))


@pytest.mark.parametrize("name", ENGINES)
def test_a_sound_virtual_engine_trips_nothing(name):
    assert watch_virtual(ENGINES[name]) == (None, pytest.approx(3 + 2 * STAGE_S))


@pytest.mark.parametrize("noise", [0, 1])
def test_an_engine_that_is_not_excited_trips_nothing(noise):
    found = watch_virtual({"sim": {"noise": noise}}, air_pct=0, fuel_pct=0)
    assert found == (None, pytest.approx(3 + 2 * STAGE_S))


def test_a_frozen_sensor_on_the_virtual_engine_is_stopped():
    reason, watched_s = watch_virtual({}, faults=[Fault.LAMBDA_FROZEN])
    assert "bank 1 is frozen" in reason
    assert watched_s < 6


@pytest.mark.parametrize("name", [name for name in RECORDINGS if name not in UNSOUND])
def test_a_sound_recording_trips_nothing(name):
    reason, watched_s = watch_recording(name)
    assert reason is None
    assert watched_s > 32


@pytest.mark.parametrize("bench", "ab")
@pytest.mark.parametrize("point", PHYSICAL_POINTS)
def test_a_recording_with_the_effects_of_a_real_bench_trips_nothing(bench, point):
    frames, *_ = frames_in(shared(f"physical/{bench}_{point}.log.gz"))
    if bench == "b":  # Its ECU meters by the air, though the command frames fix the fuel.
        frames = list(map(with_the_fuel_left_to_the_ecu, frames))
    reason, watched_s = watch(frames, settings_of())
    assert reason is None
    assert watched_s > 30


@pytest.mark.parametrize(("seed", "point"), list(enumerate(PHYSICAL_POINTS[::2])))
def test_a_drawn_bench_trips_nothing(seed, point):
    speed_rpm, load_pct = map(int, point.split("_"))
    sim = draw_bench(seed) | {"speed_rpm": speed_rpm, "load_pct": load_pct}
    found = watch_virtual({"sim": sim}, air_pct=10, fuel_pct=10)
    assert found == (None, pytest.approx(3 + 2 * STAGE_S))


@pytest.mark.parametrize("name", UNSOUND)
def test_an_unsound_recording_is_stopped(name):
    cause, within_s = UNSOUND[name]
    reason, watched_s = watch_recording(name)
    assert cause in reason
    assert watched_s < within_s


def through_a_throttle(pressure_share):
    """The flow through a fixed area, by the manifold's share of the ambient pressure."""
    return math.sqrt(max(1 - (max(pressure_share - 0.53, 0) / 0.47) ** 2, 1e-6))


@pytest.mark.parametrize("load", [0.4, 0.75])
@pytest.mark.parametrize(("pulsation", "period_s"), [(0.03, 0.002), (0.4, 0.002), (0.1, 0.05)])
def test_a_throttle_whose_flow_overshoots_and_pulsates_trips_nothing(load, pulsation, period_s):
    """The offset doubles five times a second, up to a settled swing of ±20%."""
    random = np.random.default_rng(1)
    levels = random.choice([-1, 1], 100)
    areas = [load * share / through_a_throttle(load * share) for share in (0.8, 1, 1.2)]
    settings = settings_of(procedure={"air_amplitude_pct": 20})
    history, rule, readings = history_of(0, speed=1100, air_flow=None), None, []
    pressure, area, offset_pct, highest = load, areas[1], 0.0, 0.0
    for ms in range(7000):
        now_s = ms / 1000
        area += (math.exp(np.interp(offset_pct, [-4, 0, 4], np.log(areas))) - area) / 25
        flow = area * through_a_throttle(pressure)
        pressure += (flow - pressure) / 150
        highest = max(highest, flow / load)
        if ms % round(1000 * period_s) == 0:
            readings.append(flow * (1 + pulsation * math.sin(math.tau * 55 * now_s)))
        if ms % 10:
            continue
        history.setdefault(Signal.AIR_FLOW_KG_H, SignalHistory()).add(readings, now_s)
        readings = []
        if ms == 2000:
            rule = AirFlowRule(settings, history, now_s)
            rule.begin_excitation(now_s)
        if rule:
            assert rule.check(TICK_S) is None, now_s
            offset_pct = levels[ms // 130] * min(0.25 * 2 ** ((ms - 2000) // 200), 4)
            rule.record(Command(True, None, offset_pct), now_s)
    assert highest > (1.3 if load > 0.5 else 1.19)
