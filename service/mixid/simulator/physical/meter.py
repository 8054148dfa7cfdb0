"""The wideband lambda sensor and its meter."""

from mixid.simulator.engine import SENSOR_TAIL_S
from mixid.simulator.physical.state import METER_NOISE, Record, lagged
from mixid_drivers.jit import subkernel

LEANEST_MIXTURE = 0.05
"""The end of the meter's range."""


@subkernel
def pump(engine: Record, bank: Record, gas_before: float) -> None:
    """One step. Gas diffuses into the cavity, and a controller pumps its oxygen balance to zero.

    The cavity integrates the gap between diffusion and pump current, and the controller follows
    the cavity with a lag. That closes a loop of second order, and its current is the reading.
    """
    step_s, gas, tail = engine.step_s, bank.pipe, engine.sensor_tail_share
    before = bank.diffused + tail * (bank.lingering - bank.diffused)
    asymmetry = engine.sensor_asymmetry if gas < bank.diffused else -engine.sensor_asymmetry
    sensor_s = engine.sensor_s * (1 + asymmetry)
    bank.diffused = lagged(bank.diffused, gas_before, gas, step_s, sensor_s)
    bank.lingering = lagged(bank.lingering, gas_before, gas, step_s, SENSOR_TAIL_S)
    after = bank.diffused + tail * (bank.lingering - bank.diffused)

    turn = engine.loop_rad_s * step_s / 2
    push = turn * engine.loop_rad_s * ((before + after) / 2 - bank.pumped)
    mean_rate_1_s = (bank.pump_rate_1_s + push) / (1 + 2 * engine.loop_damping * turn + turn**2)
    bank.pump_rate_1_s = 2 * mean_rate_1_s - bank.pump_rate_1_s
    bank.previous_pumped = bank.pumped
    bank.pumped += mean_rate_1_s * step_s


@subkernel
def take_readings(engine: Record, banks: Record, noise: Record) -> None:
    """If the raster falls into this step: sample each pump current, and filter it."""
    if engine.next_reading_s > engine.time_s:
        return
    engine.reading_s = engine.next_reading_s
    engine.next_reading_s += engine.meter_period_s
    early = (engine.time_s - engine.reading_s) / engine.step_s
    for index in range(engine.banks):
        bank = banks[index]
        mixture = bank.pumped + early * (bank.previous_pumped - bank.pumped)
        lambda_ = 1 / max(mixture, LEANEST_MIXTURE) + noise[engine.noise_cursor % METER_NOISE]
        engine.noise_cursor += 1
        bank.previously_shown = bank.shown
        bank.shown += engine.filter_share * (lambda_ - bank.shown)
