"""The posterior, as a sum of Gaussians.

Lags and delays in series can trade places, so the posterior has long, curved ridges, and J⁻¹ at its
maximum understates the doubt. With the dead time and the sensor's time constant held, it is nearly
Gaussian. So it is cut into overlapping windows along those two, each window is approximated by a
Gaussian, and the windows are visited outwards from every local maximum until their weight is small.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.search import is_same

AXES = [p.DEAD_TIME, p.LOG_SENSOR]
SPACING = np.array([0.005, 0.14])
"""Of the windows. Each is a Gaussian window half as wide, so that together they weigh all alike."""
REACH = 4.5
"""Windows are visited down to so much log-weight below the best."""
MAX_WINDOWS = 60
TRUSTED_GAIN = 1.0
"""The quadratic model of a pass of the filter is trusted for so much gain in log-posterior."""

_PASSES_PER_WINDOW = 5

Window = tuple[int, ...]


class Component(NamedTuple):
    """One window's part of the posterior."""

    cost: float
    """The negative logarithm of its weight."""
    normal: Gaussian
    maximum: Fit
    """The local maximum from which it was reached."""


def components(maxima: Sequence[Fit]) -> list[Component]:
    """The posterior around these local maxima, the heaviest component first."""
    prior, order = maxima[0].prior, itertools.count()
    waiting: list[tuple[float, int, Window, Fit, Fit]] = []

    def queue(window: Window, fit: Fit, maximum: Fit) -> None:
        """A ridge may flatten, so a window counts halfway between its guess and its neighbour."""
        centre = dict(zip(AXES, SPACING * window, strict=True))
        guess = fit.under(prior.near(centre, SPACING / 2))
        heapq.heappush(
            waiting, ((guess.mass_cost + fit.mass_cost) / 2, next(order), window, guess, maximum)
        )

    for fit in maxima:
        queue(tuple(np.rint(fit.model.theta[AXES] / SPACING).astype(int).tolist()), fit, fit)
    seen: dict[tuple[object, ...], list[Fit]] = {}
    found: list[Component] = []
    best = np.inf
    while waiting and waiting[0][0] < best + REACH and len(found) < MAX_WINDOWS:
        *_, window, guess, maximum = heapq.heappop(waiting)
        known = seen.setdefault((guess.model.structure, *window), [])
        if known and (
            guess.model is not maximum.model or any(f.model is guess.model for f in known)
        ):
            continue
        fit = optimise(guess, _PASSES_PER_WINDOW, TRUSTED_GAIN)
        if any(is_same(fit, other) for other in known):
            continue
        known.append(fit)
        if found and not fit.expected_gain < 3 * TRUSTED_GAIN:
            continue
        normal = Gaussian(p.bounded(fit.model.theta + fit.step), fit.normal.covariance)
        found.append(Component(fit.mass_cost, normal, maximum))
        best = min(best, fit.mass_cost)
        if fit.mass_cost < best + REACH:
            for beside in _neighbours(window):
                if (fit.model.structure, *beside) not in seen:
                    queue(beside, fit, maximum)
    return sorted(found, key=lambda each: each.cost) or [Component(0.0, prior.normal, maxima[0])]


def mass_cost(parts: Sequence[Component]) -> float:
    """The negative logarithm of their total weight."""
    return -float(np.logaddexp.reduce([-part.cost for part in parts]))


def _neighbours(window: Window) -> list[Window]:
    steps = np.eye(len(AXES), dtype=int)
    return [tuple(each) for each in (window + np.concatenate((steps, -steps))).tolist()]
