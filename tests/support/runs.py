"""Simulated runs as signals, and what the pipeline makes of them."""

import functools
from typing import NamedTuple

import numpy as np

from bench.benches import SIMPLE_BENCH, draw_simple_bench
from bench.scoring import as_reported, miss_of
from mixid.ecu.dbc.codec import BusCodec
from mixid.estimation.checks.verdict import ESSENTIAL
from mixid.estimation.filter import parameters as p
from mixid.model.film import Film, film_error_pct
from mixid.pipeline.replay import identify
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.sampler import Sampler
from mixid.sampling.series import between, join
from mixid.settings import Settings
from mixid.signals import ECU_FUNCTIONS, Series, Signal, SignalBatch
from mixid.simulator.bench import VirtualBench
from mixid.simulator.script import standard_run
from tests.support.points import map_points

STATUS = (Signal.OVERRIDE_ACTIVE, *ECU_FUNCTIONS)
SEGMENT_SYNCHRONOUS = (Signal.SEGMENT_COUNTER, Signal.BANK, Signal.INJECTION_COUNTER)
SHORT_COURSE = {
    "min_excitation_s": 8,
    "tau_s_std_pct": 1.5,
    "t_d_std_ms": 1,
    "alpha_std": 0.015,
    "c_std": 0.015,
}
"""A [procedure] for the basic model, which is precise sooner than the full one."""
BASIC = {"sim": {"model": "basic"}, "estimator": {"model": "basic"}}
"""The sections that give a right result cheaply, for tests of what is done with one."""


class Simulated(NamedTuple):
    signals: dict
    settings: Settings
    truth: dict

    def results(self, signals=None, profile=None, **sections):
        """With other signals, or with some keys of the settings replaced."""
        own = self.settings.model_dump(exclude_unset=True)
        merged = {name: own.get(name, {}) | keys for name, keys in sections.items()}
        settings = Settings.model_validate(own | merged)
        return identify([batch_of(signals or self.signals)], settings, "simulated", profile)

    def samples(self, bank=1):
        signals = between(self.signals, 2.5, end_of(self.signals) - 1)
        sampler = Sampler(detect_layout(signals, self.settings.engine), self.settings.engine)
        sampler.feed(signals)
        return sampler.samples(bank)

    def scored(self, results):
        """Each with the truth that it claims to give."""
        effects = VirtualBench(self.settings).effects()
        return [(each, as_reported(each, self.truth[each.bank] | effects)) for each in results]

    def assert_found(self, results):
        assert [result.bank for result in results] == list(self.truth)
        effects = VirtualBench(self.settings).effects()
        for result in results:
            assert_close_to(result, self.truth[result.bank] | effects)


@functools.cache
def simulated(cylinders=6, banks=2, air_s=15, fuel_s=15, faults=(), air_pct=6, fuel_pct=6, **sim):
    """The fixed schedule on the basic engine, for the basic model. Cached: do not change it."""
    sections = {"engine": {"cylinders": cylinders, "banks": banks}, "sim": {"model": "basic"} | sim}
    settings = Settings.model_validate(sections | {"estimator": {"model": "basic"}})
    return _run(
        settings, air_s=air_s, fuel_s=fuel_s, faults=faults, air_pct=air_pct, fuel_pct=fuel_pct
    )


@functools.cache
def physical(cylinders=6, banks=2, air_s=15, fuel_s=15, faults=(), follow=False, **sim):
    """The same at ±9% on the basic engine with every effect, for the default settings."""
    sections = {"engine": {"cylinders": cylinders, "banks": banks}, "sim": SIMPLE_BENCH | sim}
    schedule = {"air_s": air_s, "fuel_s": fuel_s, "air_pct": 9, "fuel_pct": 9}
    return _run(
        Settings.model_validate(sections), faults=faults, fuel_follows_air=follow, **schedule
    )


def drawn(seed, **sim):
    """The same on the drawn bench of that seed, at a point of the map that the seed picks."""
    speed_rpm, load_pct = map_points()[7 * seed % len(map_points())]
    point = {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": seed}
    return physical.__wrapped__(**point | draw_simple_bench(seed) | sim)


def basic_theta(sensor_s=0.03):
    """The basic model's θ, with the seven parameters at their priors."""
    theta = np.array([row.mean if row.basic is None else row.basic for row in p.TABLE])
    theta[p.LOG_SENSOR] = np.log(sensor_s)
    return theta


def _run(settings, **schedule):
    frames, bench = standard_run(settings, **schedule), VirtualBench(settings)
    truth = {bank: bench.truth(bank) for bank in range(1, settings.engine.banks + 1)}
    return Simulated(BusCodec(settings).decode(frames).series, settings, truth)


def assert_close_to(result, truth):
    """Converged, with tau_s within 7%, t_d within 6 ms and the film within 8%."""
    assert result.status == "converged", result.reason
    value = {name: parameter.value for name, parameter in result.parameters}
    assert abs(value["tau_s"] / truth["tau_s"] - 1) < 0.07
    assert miss_of("t_d", value["t_d"], truth) < 0.006
    films = [Film(*(side[name] for name in Film._fields)) for side in (value, truth)]
    assert film_error_pct(*films) < 8


def assert_within_error_bars(result, truth, sigmas=3.5):
    for name in ESSENTIAL:
        found = getattr(result.parameters, name)
        assert miss_of(name, found.value, truth) < sigmas * found.std, name


def end_of(signals):
    return max(series.time_s[-1] for series in signals.values())


def batch_of(signals, clock_jumped=False):
    return SignalBatch(dict(signals), end_of(signals), clock_jumped)


def in_batches(signals, cuts_s):
    edges_s = [-np.inf, *sorted(cuts_s), np.inf]
    parts = map(functools.partial(between, signals), edges_s, edges_s[1:])
    return [batch_of(part) for part in parts if part]


def without(signals, names):
    return {signal: series for signal, series in signals.items() if signal not in names}


def time_synchronous(signals, period_s):
    """With no segment frames: speed and injection time are sent at a fixed rate, as last known."""
    time_s = np.arange(0.0537, end_of(signals), period_s)
    held = {
        name: Series(time_s, signals[name].value[np.searchsorted(signals[name].time_s, time_s) - 1])
        for name in (Signal.SPEED_RPM, Signal.INJECTION_MS)
    }
    return without(signals, (*SEGMENT_SYNCHRONOUS, Signal.LOAD_PCT)) | held


def delayed(signals, signal, delay_s):
    """With one signal's values so much older than their timestamps."""
    time_s, value = signals[signal]
    return signals | {signal: Series(time_s, np.interp(time_s - delay_s, time_s, value))}


def shifted(signals, by_s):
    return {signal: Series(time_s + by_s, value) for signal, (time_s, value) in signals.items()}


def one_after_another(*streams):
    joined = {}
    for stream in streams:
        joined = join([joined, shifted(stream, end_of(joined) + 0.001 if joined else 0.0)])
    return joined


def changed(signals, signal, change, start_s=-np.inf, end_s=np.inf):
    """With `change(values)` in place of one signal's values for a while."""
    time_s, value = signals[signal]
    during, value = (time_s >= start_s) & (time_s < end_s), value.copy()
    value[during] = change(value[during])
    return signals | {signal: Series(time_s, value)}
