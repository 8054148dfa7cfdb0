"""The physical engine's own step responses show its true values, and each part has its effect."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from bench.benches import PHYSICAL_RANGES, draw_bench
from bench.scoring import miss_of
from mixid.settings.simulator import BASIC_ENGINE, PHYSICAL_ONLY
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine import INJECTOR_DEAD_TIME_MS, PURGE_SHARE
from mixid.simulator.engine_map import dynamics_at
from mixid.simulator.engines import build_engine
from mixid.simulator.noise import Noise
from mixid.simulator.throttle import pedal_gain
from tests.simulator.bus import Driver, settings_with
from tests.support.points import map_points

CLEAR_VIEW = BASIC_ENGINE | {
    "sensor_time_constant_s": 0.001,
    "runner_spread_pct": 0,
    "hfm_age_s": 0,
    "meter_loop_hz": 200,
    "meter_damping": 0.8,
    "meter_filter_s": 0,
    "meter_period_s": 0.001,
}
"""Nothing but the manifold, the film and the timing, behind a meter that lags by VIEW_LAG_S."""
VIEW_LAG_S = 0.001 + 2 * 0.8 / (2 * np.pi * 200) + 0.0005
STEP = 0.01
GRID_S = 0.0005
CASES = [
    {},
    {"speed_rpm": 5000, "load_pct": 50},
    {"speed_rpm": 1500, "load_pct": 20, "injection_end_deg": 300, "film_structure": "bank"},
    {"speed_rpm": 3000, "load_pct": 60, "cylinders": 4, "banks": 1, "mark_angle_deg": 10},
    {"speed_rpm": 4000, "cylinders": 1, "banks": 1},
    {"speed_rpm": 1500, "cylinders": 12, "injection_lead_deg": 450},
    {"speed_rpm": 800, "injection_lead_deg": 0, "coolant_c": 30},
]


def physical(**sim):
    return settings_with(**{"model": "physical"} | sim)


class Step:
    """An engine with no noise and no ECU. Time 0 is a mark that fixes the last bank's fuel."""

    def __init__(self, fuel=0.0, air=0.0, duration_s=1.2, **sim):
        settings = physical(noise=0, **sim)
        engine, bank = build_engine(settings, Noise(0, 0), {}), settings.engine.banks
        self.truth = engine.truth(bank) | engine.effects()
        self.sample_s, self.burnt, rows = bank * engine.segment_s, [], []
        self.per_bank = settings.engine.cylinders // bank
        open_ms = engine.opening_ms(engine.settled_fuel_mg(), bank) - INJECTOR_DEAD_TIME_MS
        open_ms /= 1 - PURGE_SHARE  # which is shut
        step_s, now_s = np.inf, 0.0
        while now_s < step_s + duration_s:
            while now_s < engine.mark_s + engine.segment_s:
                readings = engine.meter_lambda(bank, now_s), engine.hfm_mg_s(now_s)
                rows.append((now_s, *readings, engine.pressure_mg(now_s)))
                now_s += GRID_S
            for firing in engine.turn():
                if step_s > engine.mark_s > 2.5 and firing % settings.engine.cylinders == bank - 1:
                    step_s = engine.mark_s
                    engine.set_pedal(step_s, 100 * air / pedal_gain(settings.sim.load_pct))
                factor = 1 + fuel * (engine.mark_s >= step_s)
                engine.fire(firing, factor * open_ms + INJECTOR_DEAD_TIME_MS, False, False)
        time_s, *signals = np.array(rows).T
        self.time_s = time_s - step_s
        before = (self.time_s > -2 * self.per_bank * self.sample_s) & (self.time_s < 0)
        self.lambda_, self.hfm, self.pressure = (each / each[before].mean() for each in signals)
        self.response = (1 / self.lambda_ - 1) / fuel if fuel else (self.lambda_ - 1) / air
        """In units of the step."""

    def first_move_s(self, share=0.002):
        return self.time_s[(self.time_s > 0) & (self.response > share)][0]

    def mean_delay_s(self, signal):
        """The area between a step and its response."""
        after = signal[self.time_s > 0] - 1
        return GRID_S * np.sum(1 - after / after[-400:].mean())

    def per_firing(self, count):
        """Late in the time that each firing's gas is at the sensor."""
        late_s = self.truth["t_d"] + self.sample_s * (np.arange(count) + 0.98)
        return np.interp(late_s, self.time_s, self.response)


@pytest.mark.parametrize("case", CASES)
def test_a_fuel_step_shows_the_true_dead_time_and_film(case):
    step = Step(fuel=STEP, **CLEAR_VIEW | case)
    truth, firings = step.truth, np.arange(24)
    assert -GRID_S < step.first_move_s() - truth["t_d"] < 0.002
    every = 1 if case.get("film_structure") == "bank" else step.per_bank
    updates = firings // every * every
    film = 1 - truth["a"] * truth["alpha"] ** updates - truth["b"] * truth["beta"] ** updates
    assert step.per_firing(24) == pytest.approx(film, abs=0.005)


@pytest.mark.parametrize("case", CASES)
def test_an_air_step_shows_the_true_manifold_and_comes_sooner_by_the_lead(case):
    step = Step(air=STEP, duration_s=4.5, **CLEAR_VIEW | case)
    truth = step.truth
    tail = step.time_s > truth["t_d"] + 0.15
    (_, tau_s, _), _ = curve_fit(
        lambda t, size, tau_s, end: end - size * np.exp(-t / tau_s),
        step.time_s[tail] - step.time_s[tail][0],
        step.response[tail],
        [0.5, truth["tau_s"], 1],
    )
    assert tau_s == pytest.approx(truth["tau_s"], rel=0.04)
    # A firing's gas stays at the sensor for one sample, which delays it by half of one.
    behind_hfm_s = step.mean_delay_s(step.lambda_) - step.mean_delay_s(step.hfm)
    delay_s = truth["t_d"] - truth["injection_lead_s"] + step.sample_s / 2 + VIEW_LAG_S
    assert behind_hfm_s == pytest.approx(truth["tau_s"] + delay_s, abs=0.0015)


@pytest.mark.parametrize("seed", range(6))
def test_on_a_drawn_bench_lambda_first_moves_within_the_slack(seed):
    speed_rpm, load_pct = map_points()[8 * seed]
    step = Step(fuel=STEP, speed_rpm=speed_rpm, load_pct=load_pct, **draw_bench(seed))
    assert 0 < step.first_move_s() - step.truth["t_d"] < step.truth["t_d_slack_s"] <= 0.035


def test_only_the_dead_time_is_scored_with_that_slack():
    truth = {"t_d": 0.08, "tau_s": 0.08, "t_d_slack_s": 0.03}
    misses = [miss_of("t_d", value, truth) for value in (0.07, 0.08, 0.11, 0.13)]
    assert misses == pytest.approx([0.01, 0, 0, 0.02])
    assert miss_of("tau_s", 0.11, truth) == pytest.approx(0.03)


def lead_deg(bench):
    return round(bench.effects()["injection_lead_s"] * 6 * bench.engine.dynamometer.speed_rpm)


@pytest.mark.parametrize(
    ("speed_rpm", "load_pct", "expected_deg"), [(1500, 20, 162), (2000, 70, 282), (5000, 50, 402)]
)
def test_the_lead_steps_up_with_the_pulse(speed_rpm, load_pct, expected_deg):
    bench = VirtualBench(physical(speed_rpm=speed_rpm, load_pct=load_pct, injection_end_deg=100))
    assert lead_deg(bench) == expected_deg
    transport_s = dynamics_at(speed_rpm, load_pct).transport_s
    assert bench.truth(1)["t_d"] == pytest.approx(transport_s + expected_deg / 6 / speed_rpm)


def test_the_lead_does_not_dither_and_a_steady_point_has_one_however_it_was_reached():
    bench, leads = VirtualBench(physical(load_pct=74)), []
    for load_pct in [74, 76] * 10 + [74] * 8:  # the step lies between them
        bench.set_point(2000, load_pct)
        bench.advance(bench.time_s + 0.1)
        leads.append(lead_deg(bench))
    assert leads[:22] == [282] + [402] * 21
    assert leads[-1] == 282


def test_every_cylinder_gets_its_fuel_while_the_lead_changes():
    driver, burnt = Driver(model="physical", noise=0), []
    driver.bench.engine.on_burn = burnt.append
    for speed_rpm, expected_deg in (5000, 402), (2000, 282):
        driver.bench.set_point(speed_rpm, 50)
        driver.idle(4)
        assert lead_deg(driver.bench) == expected_deg
    assert len(burnt) == pytest.approx(driver.bench.engine.count, abs=5)
    assert np.abs(np.array(burnt) - 1).max() < 0.1


def test_fuel_that_misses_its_intake_waits_for_the_next():
    sim = CLEAR_VIEW | {"speed_rpm": 3000, "injection_end_deg": 0, "mark_angle_deg": 40}
    step = Step(fuel=1.0, **sim)
    assert step.truth["injection_lead_s"] == pytest.approx(160 / 18000)
    open_deg, room_deg = 18 * 8.0, 160 + 90 - 18 * INJECTOR_DEAD_TIME_MS
    in_time = step.truth["c"] * (room_deg / open_deg - 1)
    assert step.per_firing(60)[[0, -1]] == pytest.approx([in_time, 1], abs=0.005)


def test_pressure_runs_ahead_of_density_while_the_air_is_warm():
    cooled, warm = (
        Step(air=STEP, duration_s=3, **CLEAR_VIEW, manifold_cooling_s=s) for s in (0, 0.05)
    )
    ahead_s = cooled.mean_delay_s(cooled.pressure) - warm.mean_delay_s(warm.pressure)
    assert ahead_s == pytest.approx(0.4 / (1 / 0.05 + 1.4 / warm.truth["tau_s"]), rel=0.05)
    assert warm.lambda_ == pytest.approx(cooled.lambda_)


@pytest.mark.parametrize(
    ("sim", "later_s"),
    [
        ({"hfm_age_s": 0.007}, 0.007),
        ({"hfm_lag_s": 0.012}, 0.012),
        ({"hfm_tail_share": 0.02}, 0.02 * 0.8),
    ],
)
def test_what_delays_the_hfm(sim, later_s):
    plain, late = (Step(air=STEP, duration_s=5, **CLEAR_VIEW | each) for each in ({}, sim))
    delay_s = late.mean_delay_s(late.hfm) - plain.mean_delay_s(plain.hfm)
    assert delay_s == pytest.approx(later_s, rel=0.02)


@pytest.mark.parametrize(
    ("sim", "later_s"),
    [
        ({"sensor_time_constant_s": 0.051}, 0.05),
        ({"sensor_time_constant_s": 0.05, "sensor_asymmetry": 0.2}, 0.039),
        ({"sensor_tail_share": 0.04}, 0.04 * 0.5),
        ({"mixing_s": 0.02}, 0.02),
        ({"residual_share": 0.2}, 0.06 * 0.2 / 0.8),
        ({"meter_loop_hz": 10}, 2 * 0.8 / (2 * np.pi) * (1 / 10 - 1 / 200)),
        ({"meter_filter_s": 0.02}, 0.0195),
    ],
)
def test_what_delays_a_step_towards_rich(sim, later_s):
    plain, late = (Step(fuel=STEP, duration_s=4, **CLEAR_VIEW | each) for each in ({}, sim))
    delay_s = late.mean_delay_s(late.lambda_) - plain.mean_delay_s(plain.lambda_)
    assert delay_s == pytest.approx(later_s, rel=0.08)


@pytest.mark.parametrize(
    ("sim", "later_s"),
    [({"runner_spread_pct": 20}, 0.1 * 0.0549 * 1.1), ({"meter_period_s": 0.017}, 0.008)],
)
def test_the_mean_runner_and_half_the_raster_delay_a_smooth_change(sim, later_s):
    plain, late = (Step(air=STEP, duration_s=3, **CLEAR_VIEW | each) for each in ({}, sim))
    delay_s = late.mean_delay_s(late.lambda_) - plain.mean_delay_s(plain.lambda_)
    assert delay_s == pytest.approx(later_s, rel=0.08)


def test_the_pump_loop_rings():
    step = Step(fuel=STEP, **CLEAR_VIEW | {"meter_loop_hz": 25, "meter_damping": 0.4})
    first_cycle = step.response[np.abs(step.time_s - step.truth["t_d"]) < 0.055]
    overshoot = np.exp(-np.pi * 0.4 / np.sqrt(1 - 0.4**2))
    assert first_cycle.max() / step.truth["c"] - 1 == pytest.approx(overshoot, abs=0.02)


@pytest.mark.parametrize(
    "sim",
    [
        {"film_load_exponent": -0.5},
        {"unregulated_rail": True},
        {"brake_yield_pct": 3},
        {"transport_flow_share": 0.4},
    ],
)
def test_an_effect_on_an_air_step_is_about_as_large_as_on_the_basic_engine(sim):
    def area_s(**engine):
        plain, step = (Step(air=0.2, **engine | each) for each in ({}, sim))
        grid_s = np.arange(0, 1, GRID_S)
        responses = [np.interp(grid_s, each.time_s, each.response) for each in (plain, step)]
        return GRID_S * np.sum(responses[1] - responses[0])

    basic = area_s(model="basic", film_structure="cylinder")
    assert abs(basic) > 0.002
    assert area_s(**CLEAR_VIEW, manifold_cooling_s=0) == pytest.approx(basic, rel=0.3)


@pytest.mark.parametrize("filter_s", [0, 0.008])
def test_the_meters_filter_colours_its_noise(filter_s):
    # So slow a sensor passes none of the combustion's noise.
    driver = Driver(model="physical", meter_filter_s=filter_s, sensor_time_constant_s=1)
    changes = np.diff(driver.idle(15)["Lambda1"][1])
    pole = np.exp(-0.005 / filter_s) if filter_s else 0
    assert changes.std() == pytest.approx(0.003 * (1 - pole) * np.sqrt(2 / (1 + pole)), rel=0.06)
    assert np.corrcoef(changes[1:], changes[:-1])[0, 1] == pytest.approx((pole - 1) / 2, abs=0.05)


def test_the_basic_engine_refuses_the_parts_that_it_lacks():
    with pytest.raises(ValueError, match="the basic engine has no meter_filter_s"):
        settings_with(meter_filter_s=0.01)


def test_drawn_benches_vary_every_part():
    sims = [physical(**draw_bench(seed)).sim for seed in range(60)]
    assert {sim.model for sim in sims} == {"physical"}
    for name in {*PHYSICAL_RANGES, *PHYSICAL_ONLY} - {"injection_lead_deg"}:
        assert len({getattr(sim, name) for sim in sims}) > 2, name
