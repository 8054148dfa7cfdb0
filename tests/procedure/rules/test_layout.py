"""What the bus may show against `[engine]`."""

import dataclasses

import numpy as np
import pytest

from mixid.procedure.layout import LayoutWatch, contradiction, shared_identifier
from mixid.settings.engine import EngineSettings
from mixid.signals import Series, Signal, SignalBatch
from tests.support.histories import HAIR, says

SECOND = "second lambda sensor is alive"
ONE_BANK = EngineSettings(banks=1)


def bus(cylinders=6, banks=2, count=128, start_s=0.0, **values):
    """Segment frames at 128 Hz. `values` replace the readings of a signal, or leave it out."""
    index = np.arange(count)
    usual = {
        "speed": 120 * 128 / cylinders,
        "segment_counter": index % 256,
        "bank": index % banks + 1,
        "lambda_1": 1 + 0.01 * np.sin(index),
        "lambda_2": 1 + 0.01 * np.cos(index) if banks == 2 else np.nan,
    }
    return {
        Signal(name): Series(start_s + index / 128, np.resize(value, count).astype(float))
        for name, value in (usual | values).items()
        if value is not None
    }


@pytest.mark.parametrize(
    ("shown", "written", "words"),
    [
        ((6, 2), {"cylinders": 6, "banks": 2}, None),
        ((4, 1), {"cylinders": 4, "banks": 1}, None),
        ((4, 1), {}, None),
        ((6, 2), {"banks": 1}, "banks = 2, but engine.banks is 1"),
        ((6, 1), {"banks": 2}, "banks = 1, but engine.banks is 2"),
        ((8, 2), {"cylinders": 6}, "cylinders = 8, but engine.cylinders is 6"),
        ((5, 2), {}, "5 cylinders in 2 banks"),
    ],
)
def test_the_segment_frames_overrule_a_default_and_contradict_a_setting(shown, written, words):
    assert says(contradiction(bus(*shown), EngineSettings(**written)), words)


def test_the_segment_frames_count_after_a_while_at_a_steady_speed():
    def reason(**options):
        return contradiction(bus(8, start_s=100, **options), EngineSettings(cylinders=6))

    assert (reason(count=96), bool(reason(count=97))) == (None, True)
    assert reason(speed=[2000, 2100])
    assert reason(speed=[2000, 2100 + HAIR]) is None
    assert reason(speed=[1920] * 19 + [9000])
    assert reason(speed=[1920] * 500 + [3000] * 500, count=2000)
    assert reason(speed=[1920] * 4 + [2500]) is None
    assert reason(speed=[1920] * 4 + [1500]) is None
    assert reason(speed=None) is None
    assert contradiction({}, ONE_BANK) is None


@pytest.mark.parametrize("first", [10, 90])
def test_frames_that_a_stall_has_bunched_up_contradict_nothing(first):
    signals = bus(start_s=100)
    for series in signals.values():
        series.time_s[first : first + 10] = series.time_s[first + 10]
    assert contradiction(signals, EngineSettings(cylinders=6)) is None


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ([0.99, 1.01], SECOND),
        (1.35, SECOND),
        (0.5, SECOND),
        (2, SECOND),
        (1.002, SECOND),
        ([1.1, 1.1, np.nan], SECOND),
        ([1.1, np.nan], None),
        (0.5 - HAIR, None),
        (2 + HAIR, None),
        (1.0005, None),
        (np.nan, None),
        (None, None),
    ],
)
def test_a_second_sensor_in_the_exhaust_must_be_watched(second, words):
    signals = bus(banks=1, segment_counter=None, bank=None, lambda_2=second)
    assert says(contradiction(signals, ONE_BANK), words)
    assert contradiction(signals, EngineSettings()) is None


def test_a_copy_of_the_first_sensor_is_no_second():
    readings = [0.9, 1.1, np.nan]
    assert contradiction(bus(banks=1, lambda_1=readings, lambda_2=readings), ONE_BANK) is None
    assert says(contradiction(bus(banks=1, lambda_1=None, lambda_2=1.1), ONE_BANK), SECOND)


def batch(start_s, second):
    return SignalBatch(bus(banks=1, count=16, start_s=start_s, lambda_2=second, bank=None), start_s)


def test_a_live_bus_is_judged_twice_a_second_by_its_last_two_seconds():
    watch = LayoutWatch(ONE_BANK)
    assert watch.obstacle(0) is None
    for _ in range(3):
        watch.observe(batch(0, 1.3), 0)
    assert watch.obstacle(0.5 - HAIR) is None
    assert says(watch.obstacle(0.5), SECOND)
    watch.observe(batch(0, np.nan), 2)
    assert says(watch.obstacle(2), SECOND)
    watch.observe(batch(0, np.nan), 2 + HAIR)
    assert watch.obstacle(3) is None


@pytest.mark.parametrize(
    "jump", [batch(0, np.nan), dataclasses.replace(batch(9, np.nan), clock_jumped=True)]
)
def test_what_came_before_a_jump_of_the_clock_is_left_out(jump):
    watch = LayoutWatch(ONE_BANK)
    for start_s in (-2, 1, 2):
        watch.observe(batch(start_s, 1.3), 0)
    watch.observe(jump, 0)
    assert watch.obstacle(0) is None


def held_for_two(changes, first=0):
    """An injection time that changes so often, at every second segment from the first on."""
    return 4 + np.minimum((np.arange(128) + first) // 2, changes) / 1000


@pytest.mark.parametrize(
    ("values", "is_refused"),
    [
        ({"injection_time": held_for_two(20)}, True),
        ({"injection_time": held_for_two(64, first=1)}, True),
        ({"injection_time": held_for_two(19)}, False),
        ({"injection_time": held_for_two(64) + (np.arange(128) > 100)}, False),
        ({"injection_time": held_for_two(64), "injection_time_2": 4}, False),
        ({"injection_time": held_for_two(64), "banks": 1}, False),
    ],
)
def test_an_injection_time_of_one_bank_needs_the_others_too(values, is_refused):
    engine = EngineSettings(banks=values.get("banks", 2))
    words = "Map the other bank's as injection_time_2" if is_refused else None
    assert says(contradiction(bus(**values), engine), words)


def test_a_lost_segment_does_not_hide_an_injection_time_of_one_bank():
    signals = bus(injection_time=held_for_two(64))
    kept = {key: Series(*np.delete(series, 50, axis=1)) for key, series in signals.items()}
    assert "of one bank" in contradiction(kept, EngineSettings())


def test_an_injection_time_in_frames_of_its_own_is_not_judged_by_the_marks():
    signals = bus(injection_time=held_for_two(64))
    signals[Signal.INJECTION_MS].time_s[:] += 0.001
    assert contradiction(signals, EngineSettings()) is None


def of_two_meters(name, banks=2):
    """A second meter, which reads 0.1 more, sends shortly after each frame of the first."""
    signals = bus(banks=banks, count=256)
    time_s = (signals[name].time_s[:, None] + [0, 0.002]).ravel()
    noise = np.random.default_rng(0).normal(0, 0.003, len(time_s))
    return signals | {name: Series(time_s, np.resize([1.0, 1.1], len(time_s)) + noise)}


@pytest.mark.parametrize("name", [Signal.LAMBDA_1, Signal.LAMBDA_2])
def test_two_senders_on_one_identifier_refuse_the_start_and_are_named(name):
    watch = LayoutWatch(EngineSettings())
    watch.observe(SignalBatch(of_two_meters(name), 2, messages={name: "Lambda (0x120)"}), 0)
    watch.observe(SignalBatch({}, 2), 0)
    assert says(watch.obstacle(0), "Two senders share Lambda (0x120)")


def test_two_senders_of_a_bank_that_the_engine_lacks_do_not_count():
    assert shared_identifier(of_two_meters(Signal.LAMBDA_2, banks=1), ONE_BANK, {}) is None
    assert shared_identifier(of_two_meters(Signal.LAMBDA_1, banks=1), ONE_BANK, {})


@pytest.mark.parametrize("half", [(0, 0.99), (1, 2)])
def test_readings_that_zigzag_in_one_half_only_refuse_nothing(half):
    mixed = of_two_meters(Signal.LAMBDA_1)
    time_s, value = mixed[Signal.LAMBDA_1]
    kept = (value < 1.05) | ((half[0] <= time_s) & (time_s < half[1]))
    signals = mixed | {Signal.LAMBDA_1: Series(time_s[kept], value[kept])}
    assert shared_identifier(signals, EngineSettings(), {}) is None
