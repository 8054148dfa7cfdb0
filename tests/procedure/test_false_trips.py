"""The guard and the abort rules on recordings of another engine model, with their own commands."""

import gzip
import json
import re

import numpy as np
import pytest

from mixid.mapping.recording import Recording
from mixid.procedure import conditions
from mixid.procedure.guard import Guard
from mixid.procedure.monitor import Monitor
from mixid.procedure.readings import Readings
from mixid.sampling.series import join
from mixid.signals import Command, Series, Signal, SignalBatch
from mixid.simulator.frames import COMMAND_ID, unpack_command
from tests.support.loop import settings_of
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


def commands_in(path):
    """Each command of a candump log, with its time."""
    with gzip.open(path, "rt") as log:
        found = re.findall(rf"\((\S+)\) \S+ {COMMAND_ID:03X}#(\w+)", log.read())
    for time_s, data in found:
        override, _, *offsets = unpack_command(bytes.fromhex(data))[0]
        yield float(time_s), Command(override, *offsets)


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


def watch(name):
    """The first objection to a recording, and for how long its override was watched."""
    truth = json.loads(shared("recordings/truth.json").read_text())[name]
    settings = settings_of(engine={"cylinders": truth["cylinders"], "banks": len(truth["banks"])})
    path = shared(f"recordings/{name}.log.gz")
    signals = join([batch.series for batch in Recording(path, settings)])
    commands = list(commands_in(path)) or commands_behind(signals[Signal.OVERRIDE_ACTIVE])
    readings, monitor, started_s = Readings(), None, commands[0][0]
    guard = Guard(settings, lambda command, _: [command], lambda _: True)
    guard.open_run()
    batches = batches_until(signals, [time_s for time_s, _ in commands])
    for (now_s, command), batch in zip(commands, batches, strict=True):
        readings.observe(batch, now_s)
        guard.observe(batch)
        if not monitor:
            assert conditions.unfit(settings, readings, now_s) is None
            monitor = Monitor(settings, readings, now_s)
        reason = monitor.check(now_s) if command.override else None
        if reason or not command.override:
            return reason, now_s - started_s
        monitor.note(command, now_s)
        assert guard.frames(command, now_s) == [command], guard.violation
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
