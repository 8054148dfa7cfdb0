"""Runners and pipe: from the exhaust valves to the gas at the sensor."""

from mixid.simulator.physical.state import FIRINGS, Record, lagged
from mixid_drivers.jit import subkernel

COLLECTOR_SHARE = 0.7
"""Of the mixing. The rest happens along the pipe."""


@subkernel
def flow(engine: Record, bank: Record, firings: Record) -> None:
    """One step. Each cylinder's slug of gas is pushed along by those that follow it.

    Distances are the seconds that they take at the set point's flow. No slug overtakes another.
    """
    step_s = engine.step_s
    bank.odometer_s += bank.flow * step_s
    while bank.released < engine.closing:
        firing = firings[bank.released % FIRINGS]
        if firing.release_s > engine.time_s:
            break
        firing.distance_s += bank.odometer_s - bank.flow * (engine.time_s - firing.release_s)
        bank.flow = firing.air_mg / engine.segment_s / engine.nominal_mg_s
        bank.released += engine.banks

    entering = bank.slug
    while bank.arrived < bank.released:
        firing = firings[bank.arrived % FIRINGS]
        if firing.distance_s > bank.odometer_s:
            break
        share_of_step = min((bank.odometer_s - firing.distance_s) / (bank.flow * step_s), 1.0)
        entering += (firing.mixture - bank.slug) * share_of_step
        bank.slug = firing.mixture
        bank.arrived += engine.banks

    before, mixing_s = bank.collector, engine.mixing_s
    bank.collector = lagged(before, entering, entering, step_s, COLLECTOR_SHARE * mixing_s)
    bank.pipe = lagged(bank.pipe, before, bank.collector, step_s, (1 - COLLECTOR_SHARE) * mixing_s)
