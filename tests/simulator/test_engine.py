"""The true parameters mean what the method says, and the settings do what they say."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from mixid.simulator import frames
from mixid.simulator.bench import VirtualBench
from mixid.simulator.script import standard_run
from mixid.simulator.throttle import pedal_gain
from tests.simulator.bus import Driver, decode, read_recording, settings_with
from tests.support.parts import shared
from tests.support.points import map_points


def settled_filter(numerator, denominator, values):
    """A filter of gain 1 that has seen the first value for ever."""
    return values[0] + lfilter(numerator, denominator, values - values[0])


def sampled_model_error(settings, bank, **wrong):
    """The largest gap between the simulator's lambda and the sampled model's."""
    truth = VirtualBench(settings).truth(bank) | wrong
    signals = decode(standard_run(settings, air_s=1.5, fuel_s=1.5))
    ours = (signals["Bank"][1] == bank) & (signals["Bank"][0] > 2.0)
    marks_s = signals["Bank"][0][ours][:-1]
    sample_s = np.diff(marks_s).mean()
    fuel = (signals["InjectionTime"][1][: len(ours)] - 0.769)[ours[:-1].nonzero()][: len(marks_s)]
    within_s = marks_s[:, None] + sample_s * np.linspace(0.025, 0.975, 20)
    air = np.interp(within_s, *signals["AirMassFlow"]).mean(axis=1)
    measured = np.interp(marks_s, *signals[f"Lambda{bank}"])

    pole = np.exp(-sample_s / truth["tau_s"])
    trapped = settled_filter([0, 1 - pole], [1, -pole], air)
    per_cylinder = settings.sim.film_structure == "cylinder"
    every = settings.engine.cylinders // settings.engine.banks if per_cylinder else 1
    burnt = truth["c"] * fuel
    for share, pole in (truth["a"], truth["alpha"] ** every), (truth["b"], truth["beta"] ** every):
        gap = [0] * (every - 1)
        burnt += share * settled_filter([0, *gap, 1 - pole], [1, *gap, -pole], fuel)
    whole, part = divmod(truth["t_d"] / sample_s, 1)
    pole = np.exp(-sample_s / settings.sim.sensor_time_constant_s)
    early = 1 - pole ** (1 - part)
    weights = [0] * (int(whole) + 1) + [early, 1 - pole - early]
    modelled = settled_filter(weights, [1, -pole], trapped / burnt * burnt[0] / trapped[0])
    compared = (marks_s > 2.9) & (marks_s < 7.0)
    assert np.ptp(measured[compared]) > 0.05
    return np.abs(modelled - measured)[compared].max()


@pytest.mark.parametrize(
    ("bank", "case"),
    [
        (1, {"speed_rpm": 2500, "load_pct": 60}),
        (2, {"speed_rpm": 3250, "load_pct": 35, "hfm_error_pct": 8}),
        (2, {"film_structure": "cylinder"}),
        (1, {"cylinders": 4, "banks": 1, "sensor_time_constant_s": 0.06}),
        (1, {"cylinders": 1, "banks": 1, "speed_rpm": 5000, "tau_s": 0.15}),
        (2, {"cylinders": 16, "speed_rpm": 1500, "tau_s": 0.025, "t_d": 0.6}),
    ],
)
def test_lambda_follows_the_sampled_model_with_the_true_parameters(bank, case):
    assert sampled_model_error(settings_with(noise=0, bus_period_s=0.001, **case), bank) < 0.001


def test_that_comparison_notices_a_dead_time_that_is_2_ms_off():
    settings = settings_with(noise=0, bus_period_s=0.001, speed_rpm=2500, load_pct=60)
    assert sampled_model_error(settings, 1, t_d=0.0494) > 0.001


def test_the_commands_of_an_independent_recording_give_its_signals():
    # Its first mark is at 7.75 ms and ours at 8 ms.
    recorded = read_recording("recordings/noise_free.log.gz", later_s=0.00025)
    bench = VirtualBench(settings_with(noise=0, speed_rpm=2500, load_pct=60, bus_period_s=0.001))
    simulated = []
    for frame in recorded:
        if frame.can_id == frames.COMMAND_ID:
            simulated += bench.advance(frame.time_s)
            request, counter = frames.unpack_command(frame.data)
            pedal_pct = request.pedal_offset_pct * 4 / pedal_gain(60)
            data = frames.pack_command(request._replace(pedal_offset_pct=pedal_pct), counter)
            bench.receive(frame._replace(data=data))

    ours, theirs = decode(simulated), decode(recorded)
    for name, tolerance in ("Lambda1", 0.0005), ("Lambda2", 0.0005), ("AirMassFlow", 0.3):
        time_s, values = theirs[name][:, (theirs[name][0] > 2.9) & (theirs[name][0] < 33.9)]
        assert np.abs(np.interp(time_s, *ours[name]) - values).max() < tolerance, name
    truth = json.loads(shared("recordings/truth.json").read_text())["noise_free"]["banks"]["2"]
    assert bench.truth(2) == pytest.approx({key: truth[key] for key in bench.truth(2)}, abs=1e-5)


def truth_at(**settings):
    return VirtualBench(settings_with(**settings)).truth(1)


def test_the_map_is_met_at_its_points_interpolated_between_and_held_beyond():
    assert len(set(map_points())) == 44
    at_point = {"tau_s": 0.1782, "t_d": 0.052, "alpha": 0.728, "beta": 0.003}
    shares = {"a": 0.551, "b": 0.197, "c": 0.252}
    assert truth_at(speed_rpm=2000, load_pct=70) == pytest.approx(at_point | shares)
    assert truth_at(speed_rpm=2000, load_pct=100) == pytest.approx(at_point | shares)
    corners_ms = [265.4, 245.1, 173.2, 161.5]
    assert truth_at(speed_rpm=2250, load_pct=35)["tau_s"] == pytest.approx(sum(corners_ms) / 4000)


def test_a_film_takes_as_long_with_any_number_of_cylinders():
    assert truth_at(cylinders=12)["alpha"] ** 2 == pytest.approx(truth_at(cylinders=6)["alpha"])


def test_noise_has_the_size_of_the_standard_conditions():
    driver = Driver(speed_rpm=2100, manifold_pressure=True)
    driver.hold(1, FixedInjectionTime=8)
    signals = driver.hold(5, FixedInjectionTime=8)
    true_kg_h = 633 * 0.5 * 6 * 2100 / 120 * 0.0036
    flow = signals["AirMassFlow"][1] / true_kg_h
    assert flow.mean() == pytest.approx(0.985, abs=0.001)
    assert flow.std() == pytest.approx(np.hypot(0.01, 0.03 / 2**0.5), rel=0.05)
    assert np.diff(signals["Lambda1"][1]).std() / 2**0.5 == pytest.approx(0.003, rel=0.1)
    assert 1 < signals["EngineSpeed"][1].std() < 2.5
    assert 0.00015 < np.ptp(np.diff(signals["AirMassFlow"][0])) / 2 <= 0.000241
    pressure = signals["ManifoldPressure"][1]
    assert pressure.mean() == pytest.approx(52.65, rel=0.002)
    assert np.fft.rfftfreq(len(pressure), 0.001)[
        np.abs(np.fft.rfft(pressure - pressure.mean())).argmax()
    ] == pytest.approx(105, abs=0.5)


@pytest.mark.parametrize("model", ["basic", "physical"])
def test_the_seed_decides_every_frame_and_the_size_of_the_steps_none(model):
    settings = settings_with(model=model, seed=3, frame_loss_pct=2, misfire_pct=1)
    stepped = VirtualBench(settings, start_s=1.8e9)
    times_s = [*(1.8e9 + np.sort(np.random.default_rng(0).uniform(size=300))), 1.8e9 + 1]
    in_steps = []
    for time_s in times_s:
        in_steps += stepped.advance(time_s)
        assert all(frame.time_s <= time_s for frame in in_steps[-1:])
    assert in_steps == VirtualBench(settings, start_s=1.8e9).advance(1.8e9 + 1)
    assert all(float(f"{frame.time_s:.6f}") == frame.time_s for frame in in_steps)
    assert VirtualBench(settings_with(seed=3)).advance(1) != VirtualBench(settings_with()).advance(
        1
    )


def test_a_slow_bus_that_loses_frames():
    signals = Driver(bus_period_s=0.01, frame_loss_pct=10).idle(10)
    for name in "AirMassFlow", "Lambda1", "EngineSpeed", "InjectionTime":
        assert 870 < len(signals[name][0]) < 930


def test_misfires_read_lean_for_a_moment():
    lambdas = Driver(misfire_pct=1).idle(10)["Lambda1"][1]
    assert 0.005 < np.mean(lambdas > 1.1) < 0.06


def test_a_wrong_injector_dead_time_changes_the_gain_of_a_trim():
    driver = Driver(noise=0, injector_dead_time_error_ms=0.4)
    before = driver.hold(2, FixedInjectionTime=8)["Lambda1"][1][-1]
    after = driver.hold(2, FixedInjectionTime=8, InjectionTrim=10)["Lambda1"][1][-1]
    assert before / after == pytest.approx((8.8 - 0.4) / (8 - 0.4), abs=0.0003)


def test_an_imbalance_ripples_in_its_own_bank_only():
    driver = Driver(noise=0, cylinder_imbalance_pct=20)
    driver.hold(2)
    signals = driver.hold(0.5)
    assert np.ptp(signals["Lambda1"][1]) > 0.005
    assert np.ptp(signals["Lambda2"][1]) < 0.0003


@pytest.mark.parametrize(
    "case",
    [
        {"cylinders": 1, "banks": 1, "speed_rpm": 500, "load_pct": 10, "t_d": 1},
        {"cylinders": 16, "speed_rpm": 8000, "load_pct": 100, "hfm_error_pct": -30},
        {"cylinders": 2, "speed_rpm": 800, "injector_dead_time_error_ms": 0.5},
    ],
)
@pytest.mark.parametrize("model", ["basic", "physical"])
def test_the_corners_of_the_settings_start_settled_and_stay_so(case, model):
    assert np.abs(Driver(model=model, **case).idle(4)["Lambda1"][1] - 1).max() < 0.04


def test_the_test_cell_ramps_to_a_set_point():
    driver = Driver(noise=0)
    driver.bench.set_point(3000, 30)
    signals = driver.idle(5)
    assert np.interp(0.5, *signals["EngineSpeed"]) == pytest.approx(2500, abs=10)
    assert (signals["EngineSpeed"][1][-1], signals["Load"][1][-1]) == (3000, 30)
    assert signals["Lambda1"][1][-1] == pytest.approx(1, abs=0.02)
    assert driver.bench.truth(1) == truth_at(speed_rpm=3000, load_pct=30)
