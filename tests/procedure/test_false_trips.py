"""The guard and the abort rules on recordings of another engine model, with their own commands."""

import gzip
import itertools
import json

import pytest

from mixid.mapping.bus_map import BusMap
from mixid.procedure import conditions
from mixid.procedure.guard import Guard
from mixid.procedure.monitor import Monitor
from mixid.procedure.readings import Readings
from mixid.signals import Command, Signal
from mixid.simulator.frames import COMMAND_ID, unpack_command
from mixid_drivers.frame import Frame
from tests.support.loop import TICK_S, settings_of
from tests.support.parts import shared

SOUND = [
    *(f"v6_{at}" for at in ("1500_20", "2000_50", "2000_70", "3000_70", "4000_30", "5000_50")),
    "film_per_cylinder",
    "four_cylinders",
    "lost_frames",
    "misfires",
    "no_command_frames",
    "no_excitation",
    "noise_free",
    "slow_bus",
    "with_pressure",
]


def ticks_of(name):
    with gzip.open(shared(f"recordings/{name}.log.gz"), "rt") as log:
        fields = [line.replace("#", " ").split() for line in log]
    frames = [
        Frame(float(t[1:-1]), int(i, 16), bytes.fromhex(d), channel=c) for t, c, i, d in fields
    ]
    for _, group in itertools.groupby(frames, lambda frame: frame.time_s // TICK_S):
        yield list(group)


def command_in(frame):
    request, _ = unpack_command(frame.data)
    return Command(
        request.override,
        request.fixed_injection_ms,
        request.pedal_offset_pct,
        request.injection_trim_pct,
    )


def watch(name):
    """The first objection to a recording, and for how long its override was watched."""
    truth = json.loads(shared("recordings/truth.json").read_text())[name]
    settings = settings_of(engine={"cylinders": truth["cylinders"], "banks": len(truth["banks"])})
    bus_map, readings = BusMap(settings), Readings()
    guard = Guard(settings, bus_map.encode, bus_map.is_command)
    monitor, started_s = None, None
    for frames in ticks_of(name):
        now_s, batch = frames[-1].time_s, bus_map.decode(frames)
        readings.observe(batch, now_s)
        guard.observe(batch)
        commands = [command_in(frame) for frame in frames if frame.can_id == COMMAND_ID]
        if name == "no_command_frames" and (monitor or readings.is_on(Signal.OVERRIDE_ACTIVE)):
            commands = [Command(override=readings.is_on(Signal.OVERRIDE_ACTIVE))]
        elif commands and not monitor:
            assert conditions.unfit(settings, readings, now_s) is None
        for command in commands:
            if not command.override:
                return None, now_s - started_s
            if not monitor:
                monitor, started_s = Monitor(settings, readings, now_s), now_s
                guard.open_run()
            reason = monitor.check(now_s)
            monitor.note(command, now_s)
            assert guard.frames(command, now_s)
            if reason := reason or guard.violation:
                return reason, now_s - started_s
    pytest.fail("the recording has no release")


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_recording_trips_nothing(name):
    reason, watched_s = watch(name)
    assert reason is None
    assert watched_s > 32


@pytest.mark.parametrize(
    ("name", "cause", "within_s"),
    [("purge_stays_on", "did not disable purge", 2.1), ("frozen_sensor", "frozen at 1.000", 6)],
)
def test_an_unsound_recording_is_stopped(name, cause, within_s):
    reason, watched_s = watch(name)
    assert cause in reason
    assert watched_s < within_s
