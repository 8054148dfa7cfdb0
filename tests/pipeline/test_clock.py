"""A run whose timestamps disagree with the engine's speed is rejected, and the clock is named."""

import re

import numpy as np
import pytest

import mixid
from mixid.cli import main
from mixid.sampling.clock import clock_mismatch
from mixid.settings.engine import EngineSettings
from mixid.signals import Series, Signal
from tests.support.inputs import frames_in, write_log
from tests.support.loop import settings_of
from tests.support.recordings import recording
from tests.support.runs import SEGMENT_SYNCHRONOUS, simulated, without

PACES = {
    0.01: "100 times too slowly",
    0.9: "10% slow",
    0.99: "1% slow",
    1.01: "1% fast",
    1.1: "10% fast",
    10: "10 times too fast",
}


def on_clock(signals, rate):
    return {name: Series(np.round(rate * it.time_s, 6), it.value) for name, it in signals.items()}


def engine(rpm=2130.0, seconds=20, cylinders=6, wander=0.002, wrap=256):
    """Marks, and a speed that is exact."""
    count = np.arange(round(seconds * rpm * cylinders / 120))
    speed_rpm = rpm * (1 + wander * np.sin(count / 70))
    segment_s = 120 / (cylinders * speed_rpm)
    time_s = np.cumsum(segment_s) - segment_s / 2
    values = {Signal.SPEED_RPM: speed_rpm, Signal.SEGMENT_COUNTER: 1.0 * (count % wrap)}
    values[Signal.INJECTION_MS] = np.full(len(count), 8.0)
    return {name: Series(time_s, value) for name, value in values.items()}


@pytest.mark.parametrize("rate", PACES)
@pytest.mark.parametrize("marks", ["byte", "cycle", "no counter"])
def test_the_marks_show_a_wrong_clock(rate, marks):
    signals = engine(wrap=6 if marks == "cycle" else 256)
    signals = without(signals, SEGMENT_SYNCHRONOUS if marks == "no counter" else ())
    assert clock_mismatch(on_clock(signals, 1.0005), EngineSettings()) is None
    assert PACES[rate] in clock_mismatch(on_clock(signals, rate), EngineSettings())


def with_speed(signals, change):
    time_s, speed_rpm = signals[Signal.SPEED_RPM]
    return signals | {Signal.SPEED_RPM: Series(time_s, change(speed_rpm))}


def with_times(signals, change):
    return {name: Series(change(it.time_s), it.value) for name, it in signals.items()}


def with_losses(signals):
    kept = np.random.default_rng(1).random(len(signals[Signal.SPEED_RPM].value)) > 0.2
    return {name: Series(it.time_s[kept], it.value[kept]) for name, it in signals.items()}


def lagging_ramp():
    time_s = np.arange(0, 3, 0.001)
    mark_s = np.interp(np.arange(300), np.cumsum((1500 + 700 * time_s) / 20_000), time_s)
    return {
        Signal.SPEED_RPM: Series(mark_s, 1500 + 700 * (mark_s - 0.2)),
        Signal.SEGMENT_COUNTER: Series(mark_s, np.arange(300.0)),
    }


def timed_injections():
    signals = without(engine(), SEGMENT_SYNCHRONOUS)
    return signals | {Signal.INJECTION_MS: Series(np.arange(2000) / 100, np.ones(2000))}


SOUND = {
    "a speed in steps of 40 rpm": lambda: with_speed(engine(835), lambda it: it // 40 * 40),
    "batches": lambda: with_times(engine(seconds=2), lambda it: np.ceil(it / 0.05) * 0.05),
    "a clock that is set": lambda: with_times(engine(), lambda it: it + 2 * (it > 7)),
    "lost frames": lambda: with_losses(engine()),
    "a filtered speed on a ramp": lagging_ramp,
    "another engine than the default": lambda: engine(cylinders=5),
    "an injection time on a timer": timed_injections,
    "an engine that stands": lambda: with_speed(engine(), np.zeros_like),
}


@pytest.mark.parametrize("case", SOUND)
def test_a_right_clock_is_not_blamed(case):
    assert clock_mismatch(SOUND[case](), EngineSettings()) is None


@pytest.mark.parametrize("names", [(), SEGMENT_SYNCHRONOUS], ids=["counter", "raster"])
def test_a_run_on_a_fast_clock_is_rejected(names):
    run = simulated(cylinders=4, banks=1, speed_rpm=2300)
    (result,) = run.results(on_clock(without(run.signals, names), 1.1))
    assert result.status == "rejected" and "clock of the timestamps runs 10% fast" in result.reason


@pytest.mark.parametrize("rate", [0.001, 0.1, 0.99, 1.1, 1.5, 10, 1000])
def test_no_log_on_a_wrong_clock_converges_and_check_names_it(tmp_path, capsys, rate):
    frames, _ = frames_in(recording("v6_2000_50")[0])
    start_s = frames[0].time_s
    frames = [it._replace(time_s=round(rate * (it.time_s - start_s), 6) + 1e9) for it in frames]
    path, named = write_log(tmp_path / "log", frames), "clock of the timestamps|unit of time"
    try:
        results = mixid.replay(path, settings_of(engine={"cylinders": 6}))
    except mixid.InputError as error:
        reasons = [str(error)]
    else:
        assert {it.status for it in results} == {"rejected"}
        reasons = [it.reason for it in results]
    assert all(re.search(named, reason) for reason in reasons), reasons
    (config := tmp_path / "bench.toml").write_text("engine.cylinders = 6")
    assert main(["check", str(path), "--config", str(config)]) == 2
    assert re.search(f"PROBLEM .*({named})", capsys.readouterr().out)
