"""The kernel that turns the crankshaft."""

from mixid.simulator.physical import cylinders, exhaust, intake, meter
from mixid.simulator.physical.state import Memory, parts_in_kernel
from mixid_drivers.jit import kernel

PRESSURE, HFM = -1, 0
"""What `read` can give, beside a bank's lambda by the bank's number."""
ROUNDING_S = 1e-7


@kernel("f8(u1[::1], f8, i8)")
def read(memory: Memory, time_s: float, signal: int) -> float:
    """Run to the end of the step that holds `time_s`, and return a signal at that time.

    The steps are fixed in crank angle, so when and how often it is called changes nothing.
    """
    engines, banks, all_cylinders, ports, firings, history, noise = parts_in_kernel(memory)
    engine = engines[0]
    while engine.time_s < time_s - ROUNDING_S:
        engine.steps += 1
        engine.time_s += engine.step_s
        engine.angle += engine.step_s / engine.segment_s
        intake.breathe(engine, firings, history)
        cylinders.spray(engine, firings)
        cylinders.evaporate(engine)
        cylinders.close_valves(engine, banks, all_cylinders, ports, firings)
        for index in range(engine.banks):
            bank = banks[index]
            gas_before = bank.pipe
            exhaust.flow(engine, bank, firings)
            meter.pump(engine, bank, gas_before)
        meter.take_readings(engine, banks, noise)

    if signal == HFM:
        return intake.hfm_mg_s(engine, history, time_s)
    if signal == PRESSURE:
        early = (engine.time_s - time_s) / engine.step_s
        rise_mg = engine.pressure_mg - engine.previous_pressure_mg
        return float(engine.pressure_mg - early * rise_mg)
    bank = banks[signal - 1]
    return float(bank.shown if engine.reading_s <= time_s else bank.previously_shown)
