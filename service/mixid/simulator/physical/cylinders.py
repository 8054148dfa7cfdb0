"""Injectors, wall films and combustion."""

from math import exp, sqrt

from mixid.simulator.engine import FULL_CHARGE_KPA, FULL_CHARGE_MG, RAIL_KPA
from mixid.simulator.physical.intake import INTAKE_DEG, past_intake_deg
from mixid.simulator.physical.state import FIRINGS, MOST_CYLINDERS, Record
from mixid_drivers.jit import subkernel

RAIL_MG = RAIL_KPA * FULL_CHARGE_MG / FULL_CHARGE_KPA
"""The rail's pressure in the unit of the manifold's."""


@subkernel
def spray(engine: Record, firings: Record) -> None:
    """Each injection meets the manifold pressure of the middle of its pulse."""
    while engine.spraying < engine.computed:
        firing = firings[engine.spraying % FIRINGS]
        if firing.spray_s > engine.time_s:
            return
        if engine.unregulated_rail:
            drop_mg = max(RAIL_MG - engine.pressure_mg, 0.0)
            firing.fuel_mg *= sqrt(drop_mg / (RAIL_MG - engine.nominal_mg))
        engine.spraying += 1


@subkernel
def evaporate(engine: Record) -> None:
    """One step of all films, of which the slow ones feel the pressure."""
    slowed = (engine.pressure_mg / engine.nominal_mg) ** engine.film_load_exponent
    engine.slow_age += engine.step_s / (engine.slow_s * slowed)
    engine.fast_age += engine.step_s / engine.fast_s


@subkernel
def close_valves(
    engine: Record, banks: Record, cylinders: Record, ports: Record, firings: Record
) -> None:
    """Burn the charge of each cylinder whose intake has ended, and time its way to the sensor."""
    while past_intake_deg(engine, engine.closing) >= INTAKE_DEG / 2:
        number, past_deg = engine.closing, past_intake_deg(engine, engine.closing)
        firing, cylinder = firings[number % FIRINGS], cylinders[number % engine.cylinders]
        port, bank = ports[number % engine.ports], banks[number % engine.banks]
        degree_s = engine.segment_s * engine.cylinders / 720
        closed_s = (past_deg - INTAKE_DEG / 2) * degree_s
        slow_age = engine.slow_age - closed_s / engine.slow_s
        fast_age = engine.fast_age - closed_s / engine.fast_s
        if number >= engine.first:
            vapour_mg = _dry(port, slow_age, fast_age)
            _burn(engine, firing, cylinder, vapour_mg + _wet(engine, firing, cylinder, port))
            firing.release_s = engine.time_s - past_deg * degree_s + bank.hold_s
            firing.distance_s = bank.pipe_s + (bank.hold_s + bank.pipe_s) * cylinder.runner
        port.slow_age, port.fast_age = slow_age, fast_age
        firings[(number + MOST_CYLINDERS) % FIRINGS].air_mg = 0.0  # its valve is still shut
        engine.closing += 1


@subkernel
def _dry(port: Record, slow_age: float, fast_age: float) -> float:
    """What has evaporated from a port's wall since its valve last closed."""
    before_mg = port.slow_mg + port.fast_mg
    port.slow_mg *= exp(port.slow_age - slow_age)
    port.fast_mg *= exp(port.fast_age - fast_age)
    return float(before_mg - port.slow_mg - port.fast_mg)


@subkernel
def _wet(engine: Record, firing: Record, cylinder: Record, port: Record) -> float:
    """What gets in of the spray. The films' shares are what is on the wall as the valve closes.

    Fuel that is sprayed after that waits for the cylinder's next intake.
    """
    late_mg = firing.fuel_mg * firing.late_share
    fuel_mg = (cylinder.late_mg + firing.fuel_mg - late_mg) * (1 - engine.oil_share)
    cylinder.late_mg = late_mg
    port.slow_mg += fuel_mg * engine.slow_share
    port.fast_mg += fuel_mg * engine.fast_share
    return float(fuel_mg * (1 - engine.slow_share - engine.fast_share))


@subkernel
def _burn(engine: Record, firing: Record, cylinder: Record, fuel_mg: float) -> None:
    """The fresh charge mixes with the gas that the cylinder has kept from its last cycle."""
    engine.trapped_mg = firing.air_mg
    air_mg = firing.air_mg * firing.air_factor
    needed_mg = max(fuel_mg, 0.0) * engine.stoichiometric_ratio + firing.purge_share * firing.air_mg
    firing.fresh_mixture = needed_mg / air_mg / firing.burn_factor
    kept = engine.residual_mg / (engine.residual_mg + air_mg)
    firing.mixture = (1 - kept) * firing.fresh_mixture + kept * cylinder.residual_mixture
    cylinder.residual_mixture = firing.mixture
