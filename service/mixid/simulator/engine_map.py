"""The virtual engine's true dynamics: published values of a 3.2 l six-cylinder at 44 points."""

import functools
import math
from importlib import resources
from typing import NamedTuple

import numpy as np

from mixid.signals import Floats

# The map's poles are per firing of one bank of three cylinders: every 40 / rpm seconds.
_MAP_SAMPLE_S_RPM = 40.0

# The map is of a warm engine. What the cold does is made up, but of a plausible size.
WARM_C, COLD_C = 80.0, 20.0
COLD_STICKING, COLD_SLOWING, COLD_OIL_SHARE = 0.4, 2.0, 0.08


class Film(NamedTuple):
    """Where injected fuel lands, and how fast it leaves. The rest goes straight in."""

    slow_share: float
    fast_share: float
    slow_s: float
    fast_s: float
    oil_share: float = 0.0
    """The share of the injected fuel that is lost to the oil. The others divide the rest."""

    def at(self, engine_c: float) -> "Film":
        """On a colder engine more fuel sticks, stays longer, and some reaches the oil."""
        cold = min(max((WARM_C - engine_c) / (WARM_C - COLD_C), 0.0), 1.5)
        direct_share = 1 - self.slow_share - self.fast_share
        return self._replace(
            slow_share=self.slow_share + COLD_STICKING * cold * direct_share,
            slow_s=self.slow_s * (1 + COLD_SLOWING * cold),
            oil_share=COLD_OIL_SHARE * cold,
        )


class Dynamics(NamedTuple):
    """The engine's behaviour at one operating point."""

    manifold_s: float
    transport_s: float
    film: Film


@functools.lru_cache(maxsize=64)
def dynamics_at(speed_rpm: float, load_pct: float) -> Dynamics:
    """Linear between the published points; beyond them, as at the nearest edge."""
    speeds = list(_table())
    speed_rpm = min(max(speed_rpm, speeds[0]), speeds[-1])
    at_load = np.array([_between(load_pct, rows[:, 0], rows[:, 1:]) for rows in _table().values()])
    manifold_ms, transport_ms, alpha, beta, a, b, c = _between(speed_rpm, np.array(speeds), at_load)
    sample_s = _MAP_SAMPLE_S_RPM / speed_rpm
    shares = a + b + c
    film = Film(a / shares, b / shares, -sample_s / math.log(alpha), -sample_s / math.log(beta))
    return Dynamics(manifold_ms / 1000, transport_ms / 1000, film)


def _between(at: float, axis: Floats, rows: Floats) -> list[float]:
    place = float(np.interp(at, axis, np.arange(len(axis))))
    below = min(int(place), len(axis) - 2)
    row: list[float] = (rows[below] + (place - below) * (rows[below + 1] - rows[below])).tolist()
    return row


@functools.cache
def _table() -> dict[float, Floats]:
    """By speed, the rows of load and parameters."""
    text = resources.files(__package__).joinpath("engine_map.csv").read_text(encoding="ascii")
    rows = np.loadtxt(text.splitlines(), delimiter=",", skiprows=1)
    return {speed: rows[rows[:, 0] == speed, 1:] for speed in np.unique(rows[:, 0]).tolist()}
