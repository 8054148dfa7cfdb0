"""Signals that an export or a gateway has held or interpolated, and sound ones that look so."""

import numpy as np
import pytest

from mixid.pipeline.readings import prepared
from mixid.pipeline.run import Run
from mixid.sampling.series import between
from mixid.signals import SENSED, Series, Signal
from tests.support.rasters import exported, grid, held, in_rasters, interpolated
from tests.support.runs import SEGMENT_SYNCHRONOUS, simulated, time_synchronous, without

FOUR = {"cylinders": 4, "banks": 1, "speed_rpm": 2300}


def prepare(run, signals):
    return prepared(Run(signals, 35.0, True), run.settings)


def assert_within_error_bars(result, truth):
    for name in ("tau_s", "t_d", "alpha", "c"):
        parameter = getattr(result.parameters, name)
        assert abs(parameter.value - truth[name]) < 3 * parameter.std, name


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("period_s", [0.001, 0.002, None])
def test_an_export_gives_the_result_of_the_original(period_s, hold):
    """With no period, the grid is that of all timestamps together."""
    run = simulated(**FOUR)
    original = in_rasters(run.signals)
    every_s = np.unique(np.concatenate([series.time_s for series in original.values()]))
    export = exported(original, grid(original, period_s) if period_s else every_s, hold)
    (found,), (expected,) = run.results(export), run.results(original)
    run.assert_found([found])
    for name in ("tau_s", "t_d", "alpha", "c"):
        ours, theirs = (getattr(each.parameters, name) for each in (found, expected))
        assert abs(ours.value - theirs.value) < 1.5 * ours.std, name
        assert ours.std > 0.9 * theirs.std, name
    how = "held" if hold else "interpolated"
    assert any(f"lambda_1 was {how} between readings 5 ms" in note for note in found.notes)


@pytest.mark.parametrize("hold", [False, True])
def test_an_export_with_counters_keeps_its_banks(hold):
    run = simulated(air_s=4, fuel_s=4, speed_rpm=2300)
    original = in_rasters(run.signals, *SEGMENT_SYNCHRONOUS)
    found = prepare(run, exported(original, grid(original, 0.002), hold))
    assert found.layout.has_marks and "told from lambda" not in str(found.notes)
    time_s, bank = found.run.signals[Signal.BANK]
    mark_s, true_bank = original[Signal.BANK]
    nearest = np.interp(time_s, mark_s, np.arange(len(mark_s))).round().astype(int)
    assert np.quantile(abs(time_s - mark_s[nearest]), 0.99) < 0.0015
    assert np.mean(bank == true_bank[nearest]) > 0.999


@pytest.mark.parametrize(
    ("name", "every", "period_s", "decimals"),
    [
        (Signal.LAMBDA_1, 2, 0.005, 4),
        (Signal.LAMBDA_1, 4, 0.001, 3),
        (Signal.LAMBDA_1, 20, 0.01, 3),
        (Signal.AIR_FLOW_KG_H, 5, 0.002, 1),
        (Signal.AIR_FLOW_KG_H, 25, 0.002, 2),
        (Signal.MANIFOLD_PRESSURE_KPA, 10, 0.001, 2),
    ],
)
@pytest.mark.parametrize("hold", [False, True])
def test_the_readings_of_one_signal_are_recovered(name, every, period_s, decimals, hold):
    run = simulated(air_s=6, fuel_s=6, manifold_pressure=True)
    original = Series(*(column[::every] for column in run.signals[name]))
    time_s = grid(run.signals, period_s)
    copy = held(original, time_s) if hold else interpolated(original, time_s, decimals)
    found = prepare(run, run.signals | {name: copy})
    time_s, value = found.run.signals[name]
    nearest = np.interp(time_s, original.time_s, np.arange(len(original.time_s))).round()
    nearest = nearest.astype(int)
    assert len(time_s) == pytest.approx(len(original.time_s), rel=0.02)
    doubt_s = 2.5 * found.layout.age_stds_s.get(name, 0.0) + 0.0012
    assert np.quantile(abs(time_s - original.time_s[nearest]), 0.95) < doubt_s
    assert np.median(abs(value - original.value[nearest])) < 10.0**-decimals


def test_readings_in_no_raster_are_recovered_from_the_corners():
    run = simulated(**FOUR)
    time_s, value = run.signals[Signal.LAMBDA_1]
    kept = np.cumsum(np.random.default_rng(0).integers(2, 6, len(time_s) // 4))
    jitter_s = np.random.default_rng(1).uniform(0, 0.005, len(kept))
    original = Series(time_s[kept] + jitter_s, value[kept])
    copy = interpolated(original, np.arange(*original.time_s[[0, -1]], 0.002), 5)
    found = prepare(run, run.signals | {Signal.LAMBDA_1: copy}).run.signals[Signal.LAMBDA_1]
    assert 0.85 * len(kept) < len(found.value) < 1.02 * len(kept)


def test_a_gap_and_invalid_readings_stay_what_they_are():
    run = simulated(**FOUR)
    time_s, value = interpolated(run.signals[Signal.LAMBDA_1], grid(run.signals, 0.001))
    value = np.where((time_s > 20) & (time_s < 22), np.nan, value)
    sent = (time_s < 15) | (time_s > 16)
    found = prepare(run, run.signals | {Signal.LAMBDA_1: Series(time_s[sent], value[sent])})
    time_s, value = found.run.signals[Signal.LAMBDA_1]
    assert not np.any((time_s > 15) & (time_s < 16))
    invalid = value[(time_s > 20) & (time_s < 22)]
    assert np.isnan(invalid).all() and len(invalid) == pytest.approx(400, rel=0.05)


def test_an_injection_time_that_cannot_be_recovered_is_rejected():
    run = simulated(**FOUR)
    original = in_rasters(run.signals)
    (result,) = run.results(exported(original, grid(original, 0.02)))
    assert result.status == "rejected"
    assert "interpolated" in result.reason and "original file" in result.reason


def test_a_slow_raster_on_a_fine_grid_keeps_its_wide_error_bars():
    run = simulated(**FOUR)
    slow = exported(in_rasters(run.signals), grid(run.signals, 0.02, 0.0171), hold=True)
    (result,) = run.results(exported(slow, grid(slow, 0.002), hold=True))
    assert result.status == "not_converged" and "timing" in result.reason
    assert_within_error_bars(result, run.truth[1])


def test_the_age_of_a_polled_lambda_is_within_the_error_bars():
    run = simulated(**FOUR)
    time_s, value = run.signals[Signal.LAMBDA_1]
    polled = time_synchronous(run.signals, 0.005) | {Signal.LAMBDA_1: Series(time_s + 0.004, value)}
    (unknown,) = run.results(polled)
    (stated,) = run.results(polled, mapping={"lambda_1": {"signal": "x", "delay_ms": 4}})
    assert_within_error_bars(unknown, run.truth[1])
    assert_within_error_bars(stated, run.truth[1])
    assert stated.parameters.t_d.std < 0.0015 < 0.002 < unknown.parameters.t_d.std


def smoothed(series, readings):
    mean = np.convolve(series.value, np.ones(readings) / readings, "valid")
    return Series(series.time_s[readings - 1 :], mean)


def coarse(series):
    step = 0.01 * series.value.mean()
    return Series(series.time_s, np.round(series.value / step) * step)


@pytest.mark.parametrize("noise", [0, 0.1, 1])
@pytest.mark.parametrize("point", [{}, {"cylinders": 8, "speed_rpm": 5300}])
def test_a_sound_signal_is_left_alone(point, noise):
    run = simulated(air_s=4, fuel_s=4, noise=noise, manifold_pressure=True, **point)
    for bus in (run.signals, between(time_synchronous(run.signals, 0.005), 0.1)):
        for change in (lambda series: series, coarse, lambda series: smoothed(series, 8)):
            found = prepare(run, bus | {name: change(bus[name]) for name in SENSED})
            assert not found.notes and not found.run.unfit


def test_a_counter_that_is_sent_by_the_clock_gives_no_marks():
    run = simulated(**FOUR)
    polled = exported(in_rasters(run.signals, *SEGMENT_SYNCHRONOUS), grid(run.signals, 0.02), True)
    found = prepare(run, without(polled, [Signal.BANK]))
    assert not found.layout.has_marks and "segment_counter is not stamped" in found.notes[0]


@pytest.mark.parametrize("in_own_raster", [False, True])
def test_a_counter_that_is_out_of_step_with_its_injection_time_is_not_used(in_own_raster):
    run = simulated(**FOUR)
    time_s = grid(run.signals, 0.002)
    changes = {Signal.INJECTION_COUNTER: held(run.signals[Signal.INJECTION_COUNTER], time_s)}
    if not in_own_raster:
        changes[Signal.INJECTION_MS] = interpolated(run.signals[Signal.INJECTION_MS], time_s, 3)
    (result,) = run.results(run.signals | changes)
    assert result.status == "converged" and "injection_counter is out of step" in str(result.notes)
    for (name, ours), (_, sound) in zip(
        result.parameters, run.results()[0].parameters, strict=True
    ):
        assert abs(ours.value - sound.value) < 0.2 * sound.std, name
