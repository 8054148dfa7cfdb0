"""Each effect, alone on the basic engine, has its stated form and size."""

import hashlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from bench.benches import RANGES, UNMODELLED_RANGES, draw_simple_bench, sensor_setting_s
from mixid.settings import Settings
from mixid.settings.simulator import BASIC_ENGINE
from mixid.simulator import frames
from mixid.simulator.basic.parts import Exhaust
from mixid.simulator.bench import VirtualBench
from mixid.simulator.script import standard_run
from tests.simulator.bus import Driver, command, decode, settings_with

STEP_S = 3.0
SAMPLE_S = 0.02
"""Of one bank at 2000 rpm."""
NO_SENSOR_LAG = {"sensor_time_constant_s": 0.001}
MORE_AIR = {"PedalOffset": 5}
"""20% more flow at half load."""


def step(signals, duration_s=1.5, **sim):
    """The signals after a step of the commands, from the time of the step, with fixed fuel."""
    driver = Driver(noise=0, bus_period_s=0.001, ecu_timeout_s=5, **sim)
    fixed = {"FixedInjectionTime": 0.16 * sim.get("load_pct", 50)}
    # Just after a mark, so that rounding does not decide which injection is the first.
    driver.bench.receive(command(0, **fixed))
    driver.bench.advance(STEP_S + 1e-6)
    driver.bench.receive(command(1, **fixed, **signals))
    after = driver.idle(duration_s)
    return {name: (time_s - STEP_S, values) for name, (time_s, values) in after.items()}


def lagged(signal, numerator, denominator):
    """The signal through a transfer function in s, which starts at rest."""
    time_s, values = signal
    even_s = np.arange(len(time_s)) * 0.001
    return values[0] + lsim((numerator, denominator), values - values[0], even_s)[1]


def per_firing(signals, count=60, delay_s=0.0549):
    """The lambda of each firing of bank 1, read when its slug has almost passed a fast sensor."""
    marks_s = signals["Bank"][0][signals["Bank"][1] == 1][:count]
    return np.interp(marks_s + delay_s + 0.75 * SAMPLE_S, *signals["Lambda1"])


@pytest.mark.parametrize(("trim_pct", "lag_s"), [(-20, 0.05 * 1.15), (20, 0.05 * 0.85)])
def test_the_sensor_is_slower_towards_lean(trim_pct, lag_s):
    trim = {"InjectionTrim": trim_pct}
    asymmetric = step(trim, sensor_time_constant_s=0.05, sensor_asymmetry=0.15)["Lambda1"][1]
    assert asymmetric == pytest.approx(
        step(trim, sensor_time_constant_s=lag_s)["Lambda1"][1], abs=1.1e-4
    )
    assert np.abs(asymmetric - step(trim, sensor_time_constant_s=0.05)["Lambda1"][1]).max() > 0.005


@pytest.mark.parametrize("mixing_s", [0.01, 0.028, 0.052, 0.09])
def test_the_exhaust_solves_its_differential_equations(mixing_s):
    """Two of the mixing lags equal the sensor's, towards rich and towards lean."""
    sim = settings_with(
        sensor_time_constant_s=0.04, sensor_asymmetry=0.3, sensor_tail_share=0.1
    ).sim
    exhaust, state = Exhaust(sim), [1.0] * 3

    def slopes(_, state, gas):
        mixed, sensed, tail = state
        lag_s = 0.052 if mixed > sensed else 0.028
        return (gas - mixed) / mixing_s, (mixed - sensed) / lag_s, (mixed - tail) / 0.5

    for index, gas in enumerate(np.random.default_rng(0).uniform(0.8, 1.2, 20)):
        times_s = (index + np.linspace(0, 1, 5)) * 0.03
        exhaust.expel(times_s[0], gas, mixing_s)
        states = solve_ivp(
            slopes, times_s[[0, -1]], state, t_eval=times_s, args=(gas,), rtol=1e-12, atol=1e-12
        ).y
        sensed = [exhaust.sensed(time_s) for time_s in times_s]
        assert sensed == pytest.approx(0.9 * states[1] + 0.1 * states[2], abs=1e-6)
        state = states[:, -1]


@pytest.mark.parametrize(
    ("effect", "name", "numerator", "denominator", "tolerance"),
    [
        ({"mixing_s": 0.015}, "Lambda1", [1], [0.015, 1], 0.0002),
        ({"hfm_lag_s": 0.012}, "AirMassFlow", [1], [0.012, 1], 0.05),
        ({"hfm_lag_s": 0.025}, "AirMassFlow", [1], [0.025, 1], 0.05),
        ({"hfm_tail_share": 0.1}, "AirMassFlow", [0.9 * 0.8, 1], [0.8, 1], 0.1),
        ({"pressure_lag_s": 0.004}, "ManifoldPressure", [1], [0.004, 1], 0.012),
    ],
)
def test_a_lag_filters_its_signal(effect, name, numerator, denominator, tolerance):
    def signal(**sim):
        """With a reading from before the step, at rest."""
        driver = Driver(noise=0, bus_period_s=0.001, manifold_pressure=True, **sim)
        before = driver.hold(2, FixedInjectionTime=8)[name][:, -5:]
        return np.hstack([before, driver.hold(0.8, FixedInjectionTime=8, **MORE_AIR)[name]])

    plain, lagging = signal(), signal(**effect)[1]
    assert lagging == pytest.approx(lagged(plain, numerator, denominator), abs=tolerance)
    assert np.abs(lagging - plain[1]).max() > 5 * tolerance


def test_the_pressure_has_an_offset():
    signals = Driver(noise=0, manifold_pressure=True, pressure_offset_kpa=4).idle(0.1)
    assert signals["ManifoldPressure"][1] == pytest.approx(105.3 / 2 + 4)


def test_half_of_the_dead_time_goes_inversely_with_the_flow():
    def dead_time_s(**sim):
        driver = Driver(noise=0, bus_period_s=0.001, t_d=0.2, **NO_SENSOR_LAG, **sim)
        driver.hold(3, FixedInjectionTime=8, **MORE_AIR)
        signals = driver.hold(0.3, FixedInjectionTime=12, **MORE_AIR)
        time_s, lambdas = signals["Lambda1"]
        return time_s[lambdas < lambdas[0] - 0.01][0]

    sooner_s = dead_time_s() - dead_time_s(transport_flow_share=0.5)
    assert sooner_s == pytest.approx(0.1 - 0.1 / 1.2, abs=0.001)


def test_a_share_of_the_exhaust_is_from_the_same_cylinders_last_cycle():
    trim = {"InjectionTrim": 25}
    fresh = 1 / per_firing(step(trim, **NO_SENSOR_LAG))
    mixed = 1 / per_firing(step(trim, residual_share=0.15, **NO_SENSOR_LAG))
    assert mixed[3:] == pytest.approx(0.85 * fresh[3:] + 0.15 * mixed[:-3], abs=0.0002)
    assert np.abs(mixed - fresh).max() > 0.01


def effects_at(speed_rpm, load_pct, **sim):
    sim = {"speed_rpm": speed_rpm, "load_pct": load_pct} | sim
    return VirtualBench(Settings.model_validate({"sim": sim})).effects()


def test_mixing_falls_with_the_flow_and_residual_gas_with_the_load():
    least, most = effects_at(1500, 20), effects_at(5000, 60)
    assert least["mixing_s"] / most["mixing_s"] == pytest.approx(2, rel=0.01)
    assert least["residual_share"] / most["residual_share"] == pytest.approx(3**0.5)


def test_the_slow_film_goes_with_a_power_of_the_pressure():
    def slow_film_s(**sim):
        """From the decay after a fuel step, at 20% more pressure than the set point's."""
        driver = Driver(noise=0, bus_period_s=0.001, **NO_SENSOR_LAG, **sim)
        driver.hold(3, FixedInjectionTime=8, **MORE_AIR)
        fuel = 1 / per_firing(driver.hold(1.4, FixedInjectionTime=12, **MORE_AIR))
        missing = fuel[-1] - fuel
        return 5 * SAMPLE_S / np.log(missing[3] / missing[8])

    assert slow_film_s(film_load_exponent=-0.5) / slow_film_s() == pytest.approx(
        1.2**-0.5, rel=0.005
    )


def test_a_rise_in_pressure_frees_fuel_from_the_film():
    plain, freeing = (
        per_firing(step(MORE_AIR, 2, film_load_exponent=exponent, **NO_SENSOR_LAG), 90)
        for exponent in (0.0, -0.5)
    )
    freed = np.sum(plain / freeing - 1)  # in injections
    truth = VirtualBench(settings_with()).truth(1)
    stored = [truth["a"] / (1 - truth["alpha"] ** rate) for rate in (1, 1.2**0.5)]
    assert freed == pytest.approx(stored[0] - stored[1], rel=0.01)


@pytest.mark.parametrize("load_pct", [20, 70])
def test_an_unregulated_rail_gives_less_fuel_at_a_higher_pressure(load_pct):
    plain, rail = (
        step(MORE_AIR, 3, load_pct=load_pct, manifold_pressure=True, unregulated_rail=unregulated)
        for unregulated in (False, True)
    )
    before_kpa, after_kpa = rail["ManifoldPressure"][1][[0, -1]]
    flow = np.sqrt((400 - after_kpa) / (400 - before_kpa))
    assert plain["Lambda1"][1][-1] / rail["Lambda1"][1][-1] == pytest.approx(flow, abs=0.0002)


def test_the_brake_yields_and_recovers_and_the_manifold_drains_with_the_speed():
    signals = step(MORE_AIR, 4, brake_yield_pct=1.5, manifold_pressure=True)
    time_s, pressure = signals["ManifoldPressure"]
    charge = pressure / pressure[0]
    speed = np.interp(time_s, *signals["EngineSpeed"]) / 2000
    expected = lagged((time_s, charge), [0.15 * 0.8, 0], np.polymul([0.15, 1], [0.8, 1]))
    assert speed == pytest.approx(expected, abs=0.0002)
    assert speed.max() > 1.014
    inflow = np.interp(time_s, *signals["AirMassFlow"]) / (633 * 0.5 * 100 * 0.0036 * 0.985)
    stored = np.trapezoid(inflow - charge * speed, time_s)
    assert stored == pytest.approx(0.2107 * (charge[-1] - 1), rel=0.02)


def test_the_basic_engine_switches_off_every_effect_that_is_not_set():
    physical = effects_at(2000, 50)
    assert all(physical[name] not in (0, size) for name, size in BASIC_ENGINE.items())
    set_and_timing = {"mixing_s": 0.02, "injection_lead_s": 0, "air_age_s": 0, "t_d_slack_s": 0}
    assert effects_at(2000, 50, model="basic", mixing_s=0.02) == BASIC_ENGINE | set_and_timing
    assert effects_at(2000, 50, hfm_lag_s=0) == physical | {"hfm_lag_s": 0}


def test_the_basic_engine_keeps_its_frames():
    """Users' recordings and figures depend on the same seed giving the same frames."""
    run = standard_run(settings_with(seed=5, manifold_pressure=True), 1, 1)
    text = repr([(frame.time_s, frame.can_id, frame.data) for frame in run])
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "9c74be7890d42a8c"


def test_the_size_of_the_steps_changes_no_frame_under_commands():
    settings = settings_with(model="physical", manifold_pressure=True)
    run = standard_run(settings, 0.5, 0.5)
    bench, stepped = VirtualBench(settings), []
    for frame in run:
        stepped += bench.advance(frame.time_s)
        bench.receive(frame)
    assert stepped == [frame for frame in run if frame.can_id != frames.COMMAND_ID]


@pytest.mark.parametrize("pedal_pct", [-100, 100])
def test_the_physical_engine_survives_the_ends_of_the_pedal(pedal_pct):
    driver = Driver(model="physical", load_pct=100, brake_yield_pct=5, film_load_exponent=-2)
    driver.hold(1.5, PedalOffset=pedal_pct)
    assert driver.idle(6)["Lambda1"][1][-1] == pytest.approx(1, abs=0.05)


def test_the_fuel_can_follow_the_air_as_the_hfm_reads_it():
    settings = settings_with(noise=0, hfm_lag_s=0.012, bus_period_s=0.001)
    signals = decode(standard_run(settings, 1, 1, fuel_follows_air=True))
    assert not signals["FixInjection"][1].any()
    time_s, energised_ms = signals["InjectionTime"]
    per_air = (energised_ms - 0.769) / np.interp(time_s - 0.00025, *signals["AirMassFlow"])
    per_air /= per_air[time_s > 2][0]
    air_step = (time_s > 3) & (time_s < 5)
    assert np.ptp(energised_ms[air_step]) > 0.8
    assert per_air[air_step] == pytest.approx(1, abs=0.001)
    assert np.abs(per_air[(time_s > 5.02) & (time_s < 6)] - 1) == pytest.approx(0.06, abs=0.001)


def test_drawn_benches_are_valid_settings_and_span_the_ranges():
    benches = [draw_simple_bench(seed) for seed in range(100)]
    sims = [Settings.model_validate({"sim": bench}).sim for bench in benches]
    assert set(BASIC_ENGINE) <= set(benches[0])
    for name, (least, most) in RANGES.items():
        sizes = [getattr(sim, name) for sim in sims]
        assert [min(sizes), max(sizes)] == pytest.approx([least, most], abs=0.1 * (most - least))
    assert len({(sim.film_structure, sim.unregulated_rail) for sim in sims}) == 4
    errors = [sensor_setting_s(n) / sim.sensor_time_constant_s - 1 for n, sim in enumerate(sims)]
    assert 0.25 < np.abs(errors).max() <= 0.3


def test_a_drawn_bench_has_the_unmodelled_effects_only_if_asked():
    plain, tailed = draw_simple_bench(1), draw_simple_bench(1, unmodelled=True)
    assert {name: size for name, size in plain.items() if size != tailed[name]} == dict.fromkeys(
        UNMODELLED_RANGES, 0
    )
