"""Virtual benches drawn at random over the sizes that real ones have."""

import numpy as np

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
SENSOR_DOUBT = 0.3

_BENCH_STREAM, _USER_STREAM = 1, 2


def draw_bench(seed: int, *, unmodelled: bool = False) -> dict[str, float | bool | str]:
    """The `[sim]` keys of one bench, without an operating point or a seed for the noise.

    `unmodelled` adds the effects that the estimator does not model, and changes no other key.
    """
    random = np.random.default_rng([seed, _BENCH_STREAM])
    bench: dict[str, float | bool | str] = {"model": "physical", "transport_flow_share": 0.5}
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
