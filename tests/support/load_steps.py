"""Load steps on the virtual engine with no noise, and the best values that its ECU can get.

Nothing here uses the product's model of a load step, so it can judge that model.
"""

import numpy as np
from scipy.optimize import least_squares

from mixid.model.compensation import MAX_RADIUS, Compensation
from mixid.model.film import Film, Transfer, film_count
from mixid.model.load_step import Size
from mixid.simulator import frames
from mixid.simulator.ecu.compensation import Compensation as EcuCompensation
from mixid.simulator.ecu.fuelling import Fuelling
from mixid.simulator.ecu.load_filter import LoadFilter
from mixid.simulator.ecu.two_film import TwoFilm
from mixid.simulator.engine import INJECTOR_DEAD_TIME_MS, PURGE_SHARE
from mixid.simulator.engines import build_engine
from mixid.simulator.noise import Noise
from mixid.simulator.throttle import pedal_gain

GRID_S = 0.01
COMPENSATING = frames.FILM_COMPENSATION | frames.LOAD_FILTER
SETTLING_TIME_CONSTANTS = 4


def quiet_engine(settings):
    return build_engine(settings, Noise(0, 0), {})


def air_ms(settings, engine):
    """The injection time that would burn the air that the ECU meters at the present mark."""
    mg_per_ms = settings.engine.stoichiometric_ratio * settings.engine.injector_flow_mg_ms
    return engine.metered_mg(engine.mark_s) / mg_per_ms


def lambdas_at(engine, readings_s, injection_ms, moves=()):
    """Bank 1's lambda. `injection_ms(firing)` is the ECU, and `moves` are times and pedals."""
    moves, lambdas = list(moves), []
    for reading_s in readings_s.tolist():
        while True:
            next_mark_s = engine.mark_s + engine.segment_s
            if moves and moves[0][0] < min(next_mark_s, reading_s):
                engine.set_pedal(*moves.pop(0))
            if next_mark_s > reading_s:
                break
            for firing in engine.turn():
                energised_ms = injection_ms(firing) + INJECTOR_DEAD_TIME_MS
                engine.fire(firing, energised_ms, purge=False, egr=False)
        lambdas.append(engine.meter_lambda(1, reading_s))
    return np.array(lambdas)


def load_steps(settings, engine, injection_ms, hold_s, step_pct):
    """When bank 1's lambda is read in a step up and then a step down, and what it is."""
    ages_s = GRID_S * np.arange(round(hold_s / GRID_S))
    # Halfway between two firings of the bank, as a step comes on average.
    edges_s = engine.segment_s * (1 + engine.banks / 2) + hold_s * np.arange(3)
    pedal_pct = step_pct / 2 / pedal_gain(settings.sim.load_pct)
    moves = zip(edges_s.tolist(), (-pedal_pct, pedal_pct, -pedal_pct), strict=True)
    readings_s = (edges_s[1:, None] + engine.dead_time_s(1) + ages_s).ravel()
    return readings_s, lambdas_at(engine, readings_s, injection_ms, moves)


def from_rest_pct(lambdas):
    """A row for each of the two steps."""
    steps = np.reshape(lambdas, (2, -1))
    return 100 * (steps / steps[:, -steps.shape[1] // 4 :].mean(axis=1, keepdims=True) - 1)


def departures_pct(settings, values, hold_s, step_pct=20.0):
    """Bank 1's lambda in a step up and a step down, each from where it comes to rest."""
    engine, in_ecu = quiet_engine(settings), [EcuCompensation(*values)]
    main_ms = air_ms(settings, engine)
    fuelling = Fuelling(main_ms / (1 - PURGE_SHARE), main_ms, 0.0, target_lambda=1.0)
    strategy = TwoFilm([LoadFilter(main_ms, 0.0)], lambda: in_ecu)

    def injection_ms(firing):
        nonlocal main_ms
        if firing % engine.banks == 0:
            now_s, base_ms = engine.mark_s, air_ms(settings, engine) / (1 - PURGE_SHARE)
            wanted_ms, correction, _ = fuelling.demand(now_s, base_ms, None, 0, COMPENSATING, None)
            main_ms = strategy.injection_ms(now_s, firing, wanted_ms, correction, COMPENSATING)
        return main_ms

    return from_rest_pct(load_steps(settings, engine, injection_ms, hold_s, step_pct)[1])


def size_pct(settings, values, hold_s):
    return Size.of(departures_pct(settings, values, hold_s))


def own_values(settings):
    """The engine's manifold and film as they are."""
    truth, build = quiet_engine(settings).truth(1), settings.engine
    films = film_count(settings.sim.film_structure, build.cylinders // build.banks)
    return Compensation.exact(truth["tau_s"], Film(*map(truth.get, Film._fields)), films)


def best_values(settings, hold_s, starts):
    """Of all that the guard lets pass, by scipy from each start.

    The ECU's lag and film must come to rest within a step. Slower ones would hide a lasting change
    of lambda from the measure without removing it.
    """
    build, films = settings.engine, starts[0].films
    update_s = films * 120 * build.banks / (build.cylinders * settings.sim.speed_rpm)
    slowest_s = hold_s / SETTLING_TIME_CONSTANTS
    slowest = np.exp(-update_s / slowest_s)
    bounds = np.array([[0, 0, 0, -2, 0.04], [slowest_s, slowest, slowest, 2, 1.5]])

    def values_of(x):
        tau_s, alpha, beta, b, c = x.tolist()
        return Compensation(tau_s, alpha, beta, 1 - b - c, b, films)

    def errors(x):
        values = values_of(x)
        radius = abs(np.roots(Transfer.of(values.film)[2:])).max()
        excess = max(radius - (MAX_RADIUS - 0.005), 0) + max(abs(values.a) - 1.99, 0)
        return np.append(departures_pct(settings, values, hold_s), 1000 * excess)

    fits = [
        least_squares(
            errors, np.clip([*each[:3], each.b, each.film.c], *bounds), bounds=bounds,
            x_scale=[0.02, 0.1, 0.2, 0.1, 0.05], ftol=0.003, max_nfev=20,
        )
        for each in starts
    ]  # fmt: skip
    return values_of(min(fits, key=lambda fit: fit.cost).x)
