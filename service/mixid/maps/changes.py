"""Tells the changes between two sets of results from chance.

Each parameter and each of lambda's responses is tested at each point, and in its mean over the
points. Either kind of test may raise a false alarm in FALSE_ALARMS of all comparisons, and shares
that out among its tests.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np
from pydantic import Field

from mixid.maps.coordinates import DEAD_TIME, FILM, MANIFOLD, Group, Sampling
from mixid.maps.pairs import Pair, Runs
from mixid.maps.responses import FUEL, RESPONSES, responses_of
from mixid.maps.usable import KINDS
from mixid.model.film import film_count
from mixid.model.sensor import SHAPE_NAMES
from mixid.results.effects import SHOWN, Measured, effect
from mixid.results.record import Record

FALSE_ALARMS = 0.01
TAILS = 25.0
"""The degrees of freedom of Student's t for a step at one point. Among hundreds of results, a few
lie further off than a normal distribution would have them."""
EFFECT_CORRELATION = 1 / 3
"""Between the error of a parameter and that of one of the bench's effects, as an RMS over those."""
READING_AGE_S = 0.005 / 3
"""A lambda reading waits for its frame for up to the meter's period, taken as 5 ms. The wait is
part of t_d, lasts through a campaign, and is another after the next power-up."""
GAIN_FLOOR = 0.005
"""The share of a response's gain that no number of runs settles, as the model is not exact."""
_FILM_NAMES = ("tau_slow", "beta", "b", "c", "a")
"""In the order of the film's coordinates."""
_TIMES = ("tau_s", "t_d", "tau_slow")
"""Their coordinates are logarithms."""
NAMES = (*_TIMES, "beta", "a", "b", "c", *RESPONSES)


class Change(Record):
    """Of one quantity from A to B, in the unit of its map."""

    a: float
    b: float
    std: float = Field(description="Of b − a.")
    moved: bool = Field(description="Beyond chance, given how many tests there are.")

    @property
    def sigmas(self) -> float:
        return abs(self.b - self.a) / max(self.std, 1e-12)


class MeanChange(Change):
    """Of a quantity's mean over the points."""

    name: str
    bank: int
    points: int


class _Gap(NamedTuple):
    """Between the two sides of a pair."""

    a: float
    b: float
    step: float
    """From A to B. This and all that follow are in the quantity's coordinate."""
    std: float
    one_run_std: float
    """What `std` would be with one run on each side; 0 if no error of a profile is in it."""
    slack: float
    """What a difference in speed, load or the readings' age may explain."""
    slope: float
    """Of the quantity by its coordinate."""


def changes_of(pairs: Sequence[Pair]) -> tuple[list[dict[str, Change]], list[MeanChange]]:
    """Those of each pair by name, and those of the means."""
    gaps, shared = list(map(_gaps, pairs)), _shared_error(pairs)
    limit = _limit(sum(map(len, gaps)), TAILS)
    at_points = [
        {name: _at_point(own[name], shared, limit) for name in NAMES if name in own} for own in gaps
    ]
    series: dict[tuple[str, int], list[_Gap]] = defaultdict(list)
    for pair, own in zip(pairs, gaps, strict=True):
        for name, gap in own.items():
            series[name, pair.bank].append(gap)
    keys = sorted((k for k in series if series[k][1:]), key=lambda k: (NAMES.index(k[0]), k[1]))
    means = [_mean(*key, series[key], shared, _limit(len(keys))) for key in keys]
    return at_points, means


def leading(
    at_points: Sequence[dict[str, Change]], means: Sequence[MeanChange]
) -> list[tuple[str, Change]]:
    """The means if one has moved, or else the changes at the points where one has."""
    if any(mean.moved for mean in means):
        return [(mean.name, mean) for mean in means]
    moved = (own for own in at_points if any(change.moved for change in own.values()))
    return [each for own in moved for each in own.items()]


def likeliest_cause(changes: Sequence[tuple[str, Change]]) -> tuple[str, Change] | None:
    """Of the parameters among these, if lambda's response has moved and none of them has."""
    moved = {name for name, change in changes if change.moved}
    if not moved or not moved <= RESPONSES.keys():
        return None
    # The manifold has no part in the fuel's path, and the dead time none in a gain. The other
    # parameters of the film trade places too freely to be named.
    causes = ("tau_slow", "c") if FUEL in moved else ("tau_s",)
    return max((it for it in changes if it[0] in causes), key=lambda it: it[1].sigmas, default=None)


def _at_point(gap: _Gap, shared: float, limit: float) -> Change:
    """Repeated runs do not lessen the error that they share."""
    variance = gap.std**2 + shared**2 * max(gap.one_run_std**2 - gap.std**2, 0) + gap.slack**2
    error = math.sqrt(variance)
    return Change(a=gap.a, b=gap.b, std=gap.slope * error, moved=abs(gap.step) > limit * error)


def _mean(name: str, bank: int, gaps: list[_Gap], shared: float, limit: float) -> MeanChange:
    """Steps that scatter beyond their error bars widen the mean's, so one point cannot move it."""
    a, _, step, std, one_run_std, slack, slopes = np.array(gaps).T
    weights = std**-2 / np.sum(std**-2)
    mean = float(weights @ step)
    scatter = max(np.sum(((step - mean) / std) ** 2) / (len(gaps) - 1), 1.0)
    common = math.hypot(shared * weights @ one_run_std, weights @ slack)
    error = math.sqrt(scatter / np.sum(std**-2) + common**2)
    before, slope = float(np.mean(a)), float(np.mean(slopes))
    return MeanChange(
        name=name,
        bank=bank,
        points=len(gaps),
        a=before,
        b=before + slope * mean,
        std=slope * error,
        moved=abs(mean) > limit * error,
    )


def _shared_error(pairs: Sequence[Pair]) -> float:
    """The share of a pair's standard deviation that all pairs have in common.

    That error comes from what each side takes the bench to be, by its profile or with none. So it
    cancels where the sides agree on the bench's effects, and grows as they differ.
    """
    sigmas = defaultdict(list)
    for pair in pairs:
        for name in (*SHOWN, *SHAPE_NAMES):
            a, b = (effect(runs[-1].result.derived, name) for runs in (pair.a, pair.b))
            if a and b and (std := math.hypot(a.std, b.std)):
                sigmas[name].append((b.value - a.value) / std)
    return min(EFFECT_CORRELATION * math.hypot(*map(fmean, sigmas.values())), 1.0)


def _gaps(pair: Pair) -> dict[str, _Gap]:
    """Of those quantities that mean the same on both sides."""
    a, b = pair.a, pair.b
    gaps = _of_group(DEAD_TIME, ("t_d",), a, b) | _of_responses(a, b)
    for kind in (kind for kind in KINDS if not kind.is_by_pressure):
        sides = [[run for run in runs if run.result.kind == kind] for runs in (a, b)]
        if all(sides):
            gaps |= _of_group(MANIFOLD, ("tau_s",), *sides)
            break
    for structure in dict.fromkeys(run.film_structure for run in reversed(b)):
        sides = [[run for run in runs if run.film_structure == structure] for runs in (a, b)]
        if all(sides):
            return gaps | _of_group(FILM, _FILM_NAMES, *sides)
    return gaps


def _of_group(group: Group, names: Sequence[str], a: Runs, b: Runs) -> dict[str, _Gap]:
    films = film_count(a[0].film_structure, a[0].cylinders_per_bank)
    sampling = Sampling(a[0].sample_time_s, films)
    old, new = (group.pooled(runs, sampling)[0] for runs in (a, b))
    before, after = (group.values(*each, sampling) for each in (old, new))
    std = np.hypot(old.std, new.std)
    one_run_std = np.sqrt(len(a) * old.std**2 + len(b) * new.std**2)
    mismatch = _mismatch(a, b)
    halfway = np.exp((old.value + new.value) / 2)
    if group is DEAD_TIME:
        mismatch = math.hypot(mismatch, READING_AGE_S / halfway[0])
    return {
        name: _Gap(
            before[name].value,
            after[name].value,
            float(new.value[index] - old.value[index]),
            float(std[index]),
            float(one_run_std[index]),
            mismatch * (1.0 if name in _TIMES else abs(before[name].value)),
            float(halfway[index]) if name in _TIMES else 1.0,
        )
        for index, name in enumerate(names)
    }


def _mismatch(a: Runs, b: Runs) -> float:
    """Of the speeds and loads, as a share. No quantity changes by much more than they do."""
    speeds = [fmean(run.speed_rpm for run in runs) for runs in (a, b)]
    loads = [fmean(max(run.result.load_pct or 0.0, 1.0) for run in runs) for runs in (a, b)]
    return math.hypot(math.log(speeds[1] / speeds[0]), math.log(loads[1] / loads[0]))


def _of_responses(a: Runs, b: Runs) -> dict[str, _Gap]:
    """No profile's error is in these."""
    sides, gaps = [list(map(responses_of, runs)) for runs in (a, b)], {}
    for name in (name for name in RESPONSES if all(name in it for side in sides for it in side)):
        old, new = (_weighted([each[name] for each in side]) for side in sides)
        before, after, std = math.exp(old.value), math.exp(new.value), math.hypot(old.std, new.std)
        slack = math.hypot(_mismatch(a, b), GAIN_FLOOR)
        step, slope = new.value - old.value, math.sqrt(before * after)
        gaps[name] = _Gap(before, after, step, std, 0.0, slack, slope)
    return gaps


def _weighted(found: Sequence[Measured]) -> Measured:
    weights = [each.std**-2 for each in found]
    return Measured(fmean([each.value for each in found], weights), sum(weights) ** -0.5)


def _limit(tests: int, tails: float = math.inf) -> float:
    """In standard deviations, by Bonferroni. The quantile of t is Fisher's series."""
    z = -NormalDist().inv_cdf(FALSE_ALARMS / 2 / tests)
    return z + (z**3 + z) / (4 * tails) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * tails**2)
