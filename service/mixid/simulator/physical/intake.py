"""Throttle, HFM, manifold and intake valves."""

from math import pi, sin

from mixid.simulator.engine import HFM_TAIL_S, THROTTLE_LAG_S
from mixid.simulator.physical.state import FIRINGS, HFM_HISTORY, Record, lagged
from mixid_drivers.jit import subkernel

INTAKE_DEG = 180.0
HEAT_CAPACITY_RATIO = 1.4


@subkernel
def past_intake_deg(engine: Record, firing: int) -> float:
    """How far the crankshaft is past the middle of a firing's intake."""
    return float((engine.angle - firing) * 720 / engine.cylinders - engine.mark_deg)


@subkernel
def _swept(past_deg: float) -> float:
    """The share of its stroke that a piston has made, less a half."""
    return sin(pi * min(max(past_deg / INTAKE_DEG, -0.5), 0.5)) / 2


@subkernel
def breathe(engine: Record, firings: Record, history: Record) -> None:
    """One step, up to `engine.angle`: the throttle fills the manifold, and open cylinders draw."""
    step_s, target, before = engine.step_s, engine.throttle_target_mg_s, engine.throttle_mg_s
    engine.throttle_mg_s = lagged(before, target, target, step_s, THROTTLE_LAG_S)
    _sense(engine, history, before)

    # The manifold holds this many charges, since the pistons empty it in one time constant.
    charges = engine.manifold_s / engine.segment_s
    filled_mg = (before + engine.throttle_mg_s) / 2 * step_s / charges
    turned_deg = step_s / engine.segment_s * 720 / engine.cylinders
    swept, opened = 0.0, engine.closing
    while past_intake_deg(engine, opened) > -INTAKE_DEG / 2:
        past_deg = past_intake_deg(engine, opened)
        firing = firings[opened % FIRINGS]
        firing.swept = _swept(past_deg) - _swept(past_deg - turned_deg)
        swept += firing.swept
        opened += 1
    emptied = swept / charges
    mean_mg = (engine.density_mg + filled_mg / 2) / (1 + emptied / 2)
    for number in range(engine.closing, opened):
        firing = firings[number % FIRINGS]
        firing.air_mg += firing.swept * mean_mg
    engine.density_mg += filled_mg - emptied * mean_mg
    _warm(engine, filled_mg / mean_mg, emptied)
    engine.previous_pressure_mg = engine.pressure_mg
    engine.pressure_mg = engine.density_mg * engine.temperature


@subkernel
def _warm(engine: Record, filled: float, emptied: float) -> None:
    """The energy balance, with these shares of the manifold's air come in and gone out.

    Air comes in at the walls' temperature and does work on what is there.
    """
    if engine.cooling_s:
        cooled = engine.step_s / engine.cooling_s
        gained = HEAT_CAPACITY_RATIO * filled + cooled
        lost = filled + (HEAT_CAPACITY_RATIO - 1) * emptied + cooled
        steady = gained / lost
        engine.temperature = lagged(engine.temperature, steady, steady, lost, 1.0)


@subkernel
def _sense(engine: Record, history: Record, before_mg_s: float) -> None:
    """The hot film follows the flow quickly, and its substrate slowly."""
    step_s, after = engine.step_s, engine.throttle_mg_s
    film = lagged(engine.hot_film_mg_s, before_mg_s, after, step_s, engine.hfm_lag_s)
    substrate = lagged(engine.substrate_mg_s, before_mg_s, after, step_s, HFM_TAIL_S)
    engine.hot_film_mg_s, engine.substrate_mg_s = film, substrate
    sample = history[engine.steps % HFM_HISTORY]
    sample.time_s = engine.time_s
    sample.flow_mg_s = film + engine.hfm_tail_share * (substrate - film)


@subkernel
def hfm_mg_s(engine: Record, history: Record, time_s: float) -> float:
    """The reading that is at hand at that time, which the HFM took one age before."""
    taken_s = time_s - engine.hfm_age_s
    step = max(engine.hfm_cursor, engine.steps - HFM_HISTORY + 2)
    while step < engine.steps and history[step % HFM_HISTORY].time_s < taken_s:
        step += 1
    engine.hfm_cursor = step
    early, late = history[(step - 1) % HFM_HISTORY], history[step % HFM_HISTORY]
    share = (taken_s - early.time_s) / (late.time_s - early.time_s)
    return float(early.flow_mg_s + share * (late.flow_mg_s - early.flow_mg_s))
