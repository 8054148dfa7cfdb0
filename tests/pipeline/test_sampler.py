"""Segment-synchronous sampling, on signals whose samples are known exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixid.sampling.firing_order import detect_layout
from mixid.sampling.sampler import Sampler
from mixid.sampling.series import between, join
from mixid.settings.engine import EngineSettings
from mixid.signals import Series, Signal
from tests.support.runs import SEGMENT_SYNCHRONOUS, in_batches, shifted, without

SPEED_RPM, FLOW_KG_H = 2400.0, 120.0


def engine_signals(cylinders=6, bank_order=(1, 2), counter_range=256):
    """A pulsating constant flow, a lambda ramp, and an injection time that counts the segments."""
    segment_s = 120 / (cylinders * SPEED_RPM)
    count = np.arange(int(4 / segment_s))
    mark_s, hfm_s, lambda_s = (
        0.01 + count * segment_s,
        *(np.arange(0, 4.1, s) for s in (5e-4, 5e-3)),
    )
    counter = (count % counter_range).astype(float)
    return {
        Signal.SEGMENT_COUNTER: Series(mark_s, counter),
        Signal.BANK: Series(mark_s, np.resize(np.array(bank_order, float), len(count))),
        Signal.SPEED_RPM: Series(mark_s, np.full(len(count), SPEED_RPM)),
        Signal.INJECTION_COUNTER: Series(mark_s + 2e-4, counter),
        Signal.INJECTION_MS: Series(mark_s + 2e-4, 5 + count / 1000),
        Signal.AIR_FLOW_KG_H: Series(
            hfm_s, FLOW_KG_H * (1 + 0.2 * np.sin(2 * np.pi * hfm_s / segment_s + 1))
        ),
        Signal.LAMBDA_1: Series(lambda_s, 1 + lambda_s / 100),
        Signal.LAMBDA_2: Series(lambda_s, 1 - lambda_s / 100),
    }


def sampled(signals, bank=1, cuts_s=None):
    sampler = Sampler(detect_layout(signals, EngineSettings()), EngineSettings())
    if cuts_s is None:
        sampler.feed(signals)
    else:
        for batch in in_batches(signals, cuts_s):
            sampler.feed(batch.series, batch.end_s)
        sampler.feed({})
    return sampler.samples(bank)


def dropped(signals, names, lost):
    return signals | {name: Series(*(np.delete(c, lost) for c in signals[name])) for name in names}


@pytest.mark.parametrize(
    ("cylinders", "bank_order"),
    [(1, [1]), (3, [1]), (4, [1]), (6, [1, 2]), (8, [1, 2, 1, 1, 2, 1, 2, 2]), (12, [2, 1])],
)
def test_each_bank_gets_its_own_firings(cylinders, bank_order):
    signals = engine_signals(cylinders, bank_order)
    segment_s = 120 / (cylinders * SPEED_RPM)
    for bank in set(bank_order):
        samples = sampled(signals, bank)
        firings = samples.firings
        count = np.round((firings.time_s - 0.01) / segment_s).astype(int)
        assert (signals[Signal.BANK].value[count] == bank).all()
        assert firings.follows[1:].all()
        assert samples.cylinders == cylinders // max(bank_order)
        assert samples.sample_time_s == pytest.approx(max(bank_order) * segment_s, rel=0.01)
        air_ms = FLOW_KG_H / 3.6 * 1000 * segment_s / (14.7 * 2.69)
        np.testing.assert_allclose(firings.air_ms, air_ms, rtol=1e-3)
        np.testing.assert_allclose(firings.fuel_ms, 5 + count / 1000)
        np.testing.assert_allclose(firings.lambda_, 1 + (3 - 2 * bank) * firings.time_s / 100)


def test_an_injection_frame_that_comes_after_the_next_mark_is_paired_by_its_counter():
    signals = engine_signals()
    late = {name: signals[name] for name in (Signal.INJECTION_COUNTER, Signal.INJECTION_MS)}
    found = sampled(signals | shifted(late, 0.012)).firings
    np.testing.assert_array_equal(found.fuel_ms, sampled(signals).firings.fuel_ms)


@pytest.mark.parametrize("counter_range", [6, 16, 256])
def test_lost_frames_are_bridged_without_shifting_time(counter_range):
    signals = engine_signals(counter_range=counter_range)
    lossy = dropped(signals, SEGMENT_SYNCHRONOUS[:2], [20, 47, 48, 49, 255, 256])
    lossy = dropped(lossy, (Signal.INJECTION_COUNTER, Signal.INJECTION_MS), [30, 31, 100])
    for found, whole in zip(sampled(lossy).firings, sampled(signals).firings, strict=True):
        np.testing.assert_allclose(found, whole, atol=1e-9)


@pytest.mark.parametrize(("gap_s", "jump_s"), [(0.3, 0), (256 / 120, 0), (0, 0.02)])
def test_a_long_gap_or_a_jump_of_the_clock_breaks_the_samples(gap_s, jump_s):
    signals = engine_signals()
    after = shifted(between(signals, 1 + min(gap_s, 0.3)), jump_s + max(gap_s - 0.3, 0))
    samples = sampled(join([between(signals, 0, 1), after]))
    first, second = samples.stretches(1)
    assert first.time_s[-1] < 1 < second.time_s[0]
    np.testing.assert_allclose(np.diff(second.fuel_ms), 0.002)


def test_marks_are_derived_from_speed_where_the_bus_has_none():
    samples = sampled(without(engine_signals(), SEGMENT_SYNCHRONOUS))
    assert samples.steps > 1
    assert samples.sample_time_s == pytest.approx(40 / SPEED_RPM)
    assert samples.bus_errors.fuel_shift_s > 0 == sampled(engine_signals()).bus_errors.fuel_shift_s


def test_a_coarse_air_signal_leaves_the_size_of_its_steps_open():
    signals = engine_signals()
    time_s, value = signals[Signal.AIR_FLOW_KG_H]
    coarse = signals | {Signal.AIR_FLOW_KG_H: Series(time_s, np.round(value / 10) * 10)}
    assert sampled(coarse).bus_errors.air_scale > 0.05


@settings(max_examples=20)
@given(st.lists(st.floats(0, 4.1), max_size=12), st.booleans())
def test_streaming_gives_the_samples_of_one_piece(cuts_s, has_marks):
    signals = without(engine_signals(), () if has_marks else SEGMENT_SYNCHRONOUS)
    streamed, whole = sampled(signals, 2, cuts_s), sampled(signals, 2)
    for found, expected in zip(streamed.firings, whole.firings, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_array_equal(streamed.readings, whole.readings)
