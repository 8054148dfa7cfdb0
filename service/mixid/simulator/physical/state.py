"""All that the physical engine's kernel reads and writes, as records in one block of memory.

One block, because each further argument would add to the cost of every reading. Mixtures are
equivalence ratios, 1 / lambda, since gases mix linearly in those.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.jit import subkernel

Record = Any
"""A numpy record, or an array of them."""
Memory = NDArray[np.uint8]

MOST_CYLINDERS = 16
FIRINGS = 4096
"""A ring. It holds every firing from its injection to the sensor, at any speed and dead time."""
HFM_HISTORY = 2048
"""A ring of steps, which reaches back to the oldest reading."""
METER_NOISE = 4096


def _floats(names: str) -> list[tuple[str, str]]:
    return [(name, "f8") for name in names.split()]


def _counts(names: str) -> list[tuple[str, str]]:
    return [(name, "i8") for name in names.split()]


ENGINE = np.dtype(
    [
        # The build.
        *_counts("cylinders banks ports"),
        *_floats("stoichiometric_ratio mark_deg film_load_exponent unregulated_rail cooling_s"),
        *_floats("hfm_lag_s hfm_tail_share hfm_age_s sensor_s sensor_asymmetry sensor_tail_share"),
        *_floats("loop_rad_s loop_damping filter_share meter_period_s"),
        # The operating point. Nominal values are those of the test cell's set point.
        *_floats("segment_s step_s manifold_s throttle_target_mg_s nominal_mg nominal_mg_s"),
        *_floats("slow_share fast_share slow_s fast_s oil_share residual_mg mixing_s"),
        # The crankshaft. The angle is in segments since mark 0.
        *_floats("time_s angle"),
        *_counts("steps"),
        # The air. The density is the air that a cylinder would trap, and the temperature a share
        # of the walls'.
        *_floats("throttle_mg_s density_mg temperature pressure_mg previous_pressure_mg"),
        *_floats("hot_film_mg_s substrate_mg_s"),
        *_counts("hfm_cursor"),
        # The first firing that burns, and the next to be sprayed, to close its intake valve and
        # to be computed.
        *_counts("first spraying closing computed"),
        # How far the films have evaporated, in their time constants.
        *_floats("slow_age fast_age trapped_mg"),
        *_floats("reading_s next_reading_s"),
        *_counts("noise_cursor"),
    ]
)
FIRING = np.dtype(
    _floats(
        "spray_s fuel_mg late_share purge_share air_factor burn_factor swept air_mg"
        " fresh_mixture mixture release_s distance_s"
    )
)
CYLINDER = np.dtype(_floats("runner late_mg residual_mixture"))
PORT = np.dtype(_floats("slow_mg fast_mg slow_age fast_age"))
BANK = np.dtype(
    [
        *_counts("released arrived"),
        *_floats("hold_s pipe_s flow odometer_s slug collector pipe"),
        *_floats("diffused lingering pumped pump_rate_1_s previous_pumped shown previously_shown"),
    ]
)
SAMPLE = np.dtype(_floats("time_s flow_mg_s"))

_BANKS_AT = ENGINE.itemsize
_CYLINDERS_AT = _BANKS_AT + 2 * BANK.itemsize
_PORTS_AT = _CYLINDERS_AT + MOST_CYLINDERS * CYLINDER.itemsize
_FIRINGS_AT = _PORTS_AT + MOST_CYLINDERS * PORT.itemsize
_HISTORY_AT = _FIRINGS_AT + FIRINGS * FIRING.itemsize
_NOISE_AT = _HISTORY_AT + HFM_HISTORY * SAMPLE.itemsize
_SIZE = _NOISE_AT + METER_NOISE * 8


def blank() -> Memory:
    """A block of zeros."""
    return np.zeros(_SIZE, np.uint8)


def parts(memory: Memory) -> tuple[Record, ...]:
    """Arrays of one engine, banks, cylinders, ports, firings, HFM samples and meter noise."""
    return (
        memory[:_BANKS_AT].view(ENGINE),
        memory[_BANKS_AT:_CYLINDERS_AT].view(BANK),
        memory[_CYLINDERS_AT:_PORTS_AT].view(CYLINDER),
        memory[_PORTS_AT:_FIRINGS_AT].view(PORT),
        memory[_FIRINGS_AT:_HISTORY_AT].view(FIRING),
        memory[_HISTORY_AT:_NOISE_AT].view(SAMPLE),
        memory[_NOISE_AT:].view(np.float64),
    )


parts_in_kernel = subkernel(parts)


@subkernel
def lagged(output: float, before: float, after: float, step_s: float, lag_s: float) -> float:
    """A first-order lag, one step on, whose input has run straight from `before` to `after`."""
    if lag_s == 0:
        return after
    elapsed = step_s / lag_s
    if elapsed < 0.25:  # The trapezoidal rule is within 0.5% here, and spares the exponential.
        return output + ((before + after) / 2 - output) * elapsed / (1 + elapsed / 2)
    trail = (after - before) / elapsed
    return float(after - trail + (output - before + trail) * np.exp(-elapsed))
