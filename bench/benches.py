"""Virtual benches drawn at random over the sizes that real ones have."""

import numpy as np

Bench = dict[str, float | bool | str]

SIMPLE_BENCH: Bench = {
    "model": "basic",
    "sensor_time_constant_s": 0.041,
    "sensor_asymmetry": 0.07,
    "mixing_s": 0.013,
    "transport_flow_share": 0.5,
    "residual_share": 0.105,
    "hfm_lag_s": 0.009,
    "film_load_exponent": -0.3,
    "unregulated_rail": True,
    "brake_yield_pct": 1.1,
    "pressure_lag_s": 0.0025,
    "pressure_offset_kpa": 3.0,
    "sensor_tail_share": 0.02,
    "hfm_tail_share": 0.01,
}
"""The basic engine with every effect that it can have, at a typical size."""

RANGES = {
    "sensor_time_constant_s": (0.025, 0.08),
    "sensor_asymmetry": (-0.15, 0.15),
    "mixing_s": (0.003, 0.018),
    # At half load. Over the map's loads, 20 to 70%, this gives 6 to 17%.
    "residual_share": (0.071, 0.107),
    "hfm_lag_s": (0.003, 0.014),
    "film_load_exponent": (-0.6, -0.1),
    "brake_yield_pct": (0.0, 1.5),
    "pressure_lag_s": (0.001, 0.004),
    "pressure_offset_kpa": (0.0, 6.0),
}
UNMODELLED_RANGES = {"sensor_tail_share": (0.01, 0.04), "hfm_tail_share": (0.005, 0.02)}
PHYSICAL_RANGES = {
    "injection_end_deg": (60.0, 300.0),
    "mark_angle_deg": (360.0, 720.0),
    "manifold_cooling_s": (0.005, 0.06),
    "hfm_age_s": (0.0, 0.008),
    "runner_spread_pct": (0.0, 15.0),
    "meter_loop_hz": (12.0, 30.0),
    "meter_damping": (0.4, 0.9),
    "meter_filter_s": (0.0, 0.01),
    "sensor_tail_share": (0.01, 0.07),
    "hfm_tail_share": (0.0, 0.04),
}
DENSITY_RANGES = {
    "pressure_offset_kpa": (0.0, 12.0),
    "pressure_lag_s": (0.001, 0.012),
    "manifold_cooling_s": (0.005, 0.3),
}
METER_PERIODS_S = (0.002, 0.004, 0.005)
SENSOR_DOUBT = 0.3

_BENCH_STREAM, _USER_STREAM, _PHYSICAL_STREAM, _DENSITY_STREAM = 1, 2, 3, 4


def draw_bench(seed: int) -> Bench:
    """The `[sim]` keys of one bench, without an operating point or a seed for the noise."""
    random = np.random.default_rng([seed, _PHYSICAL_STREAM])
    bench = draw_simple_bench(seed)
    bench |= {"model": "physical", "film_structure": "cylinder"}
    bench |= {name: random.uniform(*limits) for name, limits in PHYSICAL_RANGES.items()}
    bench["meter_period_s"] = float(random.choice(METER_PERIODS_S))
    return bench


def draw_density_bench(seed: int) -> dict[str, Bench]:
    """`[engine]` and `[sim]` of one with no HFM. Two in three have four cylinders in one bank."""
    random = np.random.default_rng([seed, _DENSITY_STREAM])
    layout = {"cylinders": 4, "banks": 1} if seed % 3 else {"cylinders": 6, "banks": 2}
    sensor = {name: random.uniform(*limits) for name, limits in DENSITY_RANGES.items()}
    return {"engine": {"air_input": "pressure", **layout}, "sim": draw_bench(seed) | sensor}


def draw_simple_bench(seed: int, unmodelled: bool = False) -> Bench:
    """The same for the basic engine with effects: it has no lead, and an ideal meter.

    `unmodelled` adds the slow tails of the sensors, and changes no other key.
    """
    random = np.random.default_rng([seed, _BENCH_STREAM])
    bench: Bench = {"model": "basic", "transport_flow_share": 0.5}
    bench |= {name: random.uniform(*limits) for name, limits in RANGES.items()}
    bench["unregulated_rail"] = random.random() < 0.5
    bench["film_structure"] = "cylinder" if random.random() < 0.5 else "bank"
    for name, limits in UNMODELLED_RANGES.items():
        bench[name] = random.uniform(*limits) if unmodelled else 0.0
    return bench


def sensor_setting_s(seed: int) -> float:
    """The time constant of that bench's lambda sensor as its user knows it: to within 30%."""
    error = np.random.default_rng([seed, _USER_STREAM]).uniform(-SENSOR_DOUBT, SENSOR_DOUBT)
    return float(draw_bench(seed)["sensor_time_constant_s"]) * (1 + error)
