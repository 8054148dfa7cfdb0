"""The best that `sim.xcp.strategy` can do at one point, with values that are constant over a map.

A run of the virtual engine takes long, so scipy searches on a stand-in. The air does not depend on
the fuel, and the mixture is nearly linear in it: the stand-in is the last run, plus the engine's
measured response to the change of fuel. Each optimum is run on the engine with its real ECU, and
the search goes on from that run. Only such runs count, so a poor stand-in cannot flatter a result.

Lag and film must come to rest within a step, as in `load_steps.best_values`.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.optimize import least_squares

from mixid.model.load_step import Size
from mixid.simulator.xcp.software import software_for
from tests.support.load_steps import (
    SETTLING_TIME_CONSTANTS,
    air_ms,
    from_rest_pct,
    lambdas_at,
    quiet_engine,
)
from tests.support.table_steps import run

MOST_NEGATIVE_POLE = -0.97
MOST_RUNS = 6
LEAST_GAIN = 0.003
"""The search ends when the stand-in promises less than this share of the RMS."""
FUEL_STEP, RESPONSE_GRID_S = 0.04, 0.004


class Best(NamedTuple):
    size: Size
    tables: dict
    """Within the labels' limits, but not rounded to their steps."""


def best_tables(settings, hold_s, step_pct=20.0):
    """The least RMS of `table_steps.departures_pct`, and the values that give it."""
    space = {"x-tau": XTauSpace, "film-mass": FilmMassSpace}[settings.sim.xcp.strategy]
    space = space(settings, hold_s / SETTLING_TIME_CONSTANTS)
    starts = [np.clip(start, *space.bounds) for start in space.starts]
    x, tried = starts[0], []
    for count in range(1, MOST_RUNS + 1):
        tables = space.tables(x)
        last = run(settings, tables, hold_s, step_pct)
        tried.append(Best(Size.of(last.departures_pct), tables))
        if count == 1:
            response = _response(settings, last, hold_s)
        errors = _stand_in(space, x, last, response)
        fits = [
            least_squares(errors, it, bounds=space.bounds, x_scale=space.scale, ftol=1e-3)
            for it in starts
        ]
        fits.sort(key=lambda fit: fit.cost)
        x, promised = fits[0].x, Size.of(fits[0].fun).rms
        if promised > (1 - LEAST_GAIN) * tried[-1].size.rms:
            break
        # Another minimum may yet win when the stand-in is closer, unless it is far behind.
        rivals = zip(fits[1:], fits, strict=False)
        starts = [x, *(it.x for it, by in rivals if 1.01 * by.cost < it.cost < 1.3 * fits[0].cost)]
    return min(tried, key=lambda best: best.size.rms)


def _stand_in(space, anchor, last, response):
    """The departures for any values, from the run with `anchor`."""
    numbers, times_s, segments_s, wanted_ms = np.ascontiguousarray(last.firings.T)
    own = numbers % space.build.banks == 0
    fuel_ms = space.fuel_of(own, times_s, segments_s, wanted_ms)
    rest = 1 / last.lambdas - response @ fuel_ms(anchor)
    return lambda x: from_rest_pct(1 / np.maximum(rest + response @ fuel_ms(x), 0.1)).ravel()


def _response(settings, first, hold_s):
    """The change of 1 / lambda at each reading, for 1 ms more in each injection of bank 1."""

    def mixture(factor):
        engine = quiet_engine(settings)
        fuel_ms = factor * air_ms(settings, engine)
        return 1 / lambdas_at(engine, times_s[0] + ages_s, lambda _: fuel_ms)

    numbers, times_s, _, wanted_ms = first.firings.T
    own, truth = numbers % settings.engine.banks == 0, quiet_engine(settings).truth(1)
    charge_ms = _lagged(times_s, wanted_ms, truth["tau_s"])[own]
    times_s, ages_s = times_s[own], np.arange(0, truth["t_d"] + hold_s / 2, RESPONSE_GRID_S)
    step = (mixture(1 + FUEL_STEP) - mixture(1 - FUEL_STEP)) / (2 * FUEL_STEP)
    since = np.interp(first.readings_s[:, None] - times_s, ages_s, step)
    return -np.diff(since, append=0) / charge_ms


class Space:
    """The values that are searched, with their `bounds`, their `scale` and the `starts`."""

    def __init__(self, settings, slowest_s):
        self.build, engine = settings.engine, quiet_engine(settings)
        self.labels = software_for(settings.sim.xcp.strategy).tables
        self.segment_s, self.cycle_s = engine.segment_s, 120 / settings.sim.speed_rpm
        self.manifold_s, self.film = engine.dynamics.manifold_s, engine.dynamics.film
        self.slowest_s, self.longest_lag_s = slowest_s, min(slowest_s, self.most("lag") / 1000)

    def most(self, quantity):
        return self.labels[quantity].physical_range[1]

    def by_label(self, lag_s, **values):
        return {self.labels[name].name: it for name, it in ({"lag": 1000 * lag_s} | values).items()}


class XTauSpace(Space):
    """The lag, tau, and the pole of the film's inverse, from which x follows."""

    scale = (0.02, 0.03, 0.1)

    def __init__(self, settings, slowest_s):
        super().__init__(settings, slowest_s)
        most = self.longest_lag_s, self.most("tau"), np.exp(-self.cycle_s / slowest_s)
        self.bounds = np.array([(0, self.cycle_s / 10, MOST_NEGATIVE_POLE), most])
        lag_s, tau_s = self.manifold_s, self.film.slow_s
        self.starts = [
            (0.8 * lag_s, tau_s, -0.5),
            (lag_s, tau_s, -0.9),
            (0.3 * lag_s, tau_s, 0),
            (0.01, self.cycle_s / 2, 0),
            (0.5 * lag_s, 5 * tau_s, 0.6),
        ]

    def share(self, tau_s, pole):
        return min(max((np.exp(-self.cycle_s / tau_s) - pole) / (1 - pole), 0.0), self.most("x"))

    def tables(self, x):
        lag_s, tau_s, pole = x.tolist()
        return self.by_label(lag_s, tau=tau_s, x=float(self.share(tau_s, pole)))

    def fuel_of(self, own, times_s, segments_s, wanted_ms):
        times_s, wanted_ms, films = times_s[own], wanted_ms[own], self.build.cylinders
        cycles_s, films = films * segments_s[own], films // self.build.banks
        return lambda x: _x_tau(
            _lagged(times_s, wanted_ms, x[0]), np.exp(-cycles_s / x[1]), self.share(*x[1:]), films
        )


class FilmMassSpace(Space):
    """The lag, then up and down the gain times the mass's slope, the short share and the long
    release, then the short release. There is no dead band."""

    scale = (0.02, 1, 1, 0.2, 0.2, 0.03, 0.03, 0.2)
    OTHERS = (
        *("short_share_up", "short_share_down"),
        *("long_release_up", "long_release_down", "short_release"),
    )
    GREATER_GAIN = 8

    def __init__(self, settings, slowest_s):
        super().__init__(settings, slowest_s)
        self.loads_pct = np.array(self.labels["mass"].axes[0].points, float)
        steepest = self.GREATER_GAIN * self.most("mass") / self.loads_pct[-1]
        slowest = min(1 - np.exp(-self.segment_s / slowest_s), self.most("long_release_up") / 2)
        most = self.longest_lag_s, steepest, steepest, *map(self.most, self.OTHERS)
        self.bounds = np.array([(0, 0, 0, 0, 0, slowest, slowest, slowest), most])
        lag_s, slope = self.manifold_s, self.film.slow_share * self.film.slow_s / self.segment_s
        self.starts = [
            (0.8 * lag_s, slope, slope, 0.9, 0.9, 0.1, 0.1, 0.9),
            (lag_s, 1.5 * slope, 1.5 * slope, 0.5, 0.5, 0.03, 0.03, 0.6),
            (0.3 * lag_s, slope / 3, slope / 3, 0.7, 0.7, 0.05, 0.05, 0.95),
            (0.01, 0.5, 0.5, 0.3, 0.3, 0.02, 0.02, 0.3),
        ]

    def tables(self, x):
        lag_s, up, down, *others = x.tolist()
        slope = max(up, down, 1.0) / self.GREATER_GAIN
        return self.by_label(
            lag_s,
            mass=(slope * self.loads_pct).tolist(),
            gain_up=up / slope,
            gain_down=down / slope,
            dead_band=0.0,
            **dict(zip(self.OTHERS, others, strict=True)),
        )

    def fuel_of(self, own, times_s, segments_s, wanted_ms):
        return lambda x: _film_mass(_lagged(times_s, wanted_ms, x[0]), *x[1:])[own]


@numba.njit
def _lagged(times_s, values, lag_s):
    lagged = values.copy()
    for k in range(1, len(values)):
        mean = (values[k] + values[k - 1]) / 2
        left = np.exp((times_s[k - 1] - times_s[k]) / max(lag_s, 1e-9))
        lagged[k] = mean + (lagged[k - 1] - mean) * left
    return lagged


@numba.njit
def _x_tau(wanted, left, x, films):
    fuel, film = wanted.copy(), wanted.copy()
    for k in range(len(wanted)):
        before = film[k - films] if k >= films else x * wanted[k] / (1 - left[k])
        fuel[k] = max((wanted[k] - (1 - left[k]) * before) / (1 - x), 0.0)
        film[k] = left[k] * before + x * fuel[k]
    return fuel


@numba.njit
def _film_mass(wanted, gain_up, gain_down, share_up, share_down, long_up, long_down, release):
    fuel, short, long = wanted.copy(), 0.0, 0.0
    for k in range(1, len(wanted)):
        change = wanted[k] - wanted[k - 1]
        share = share_up if change >= 0 else share_down
        short, long = short + share * change, long + (1 - share) * change
        short_out, long_out = release * short, (long_up if long >= 0 else long_down) * long
        short, long, out = short - short_out, long - long_out, short_out + long_out
        fuel[k] = max(wanted[k] + (gain_up if out >= 0 else gain_down) * out, 0.0)
    return fuel
