"""One bank's samples, laid out for the filter."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid.estimation import filter as ekf
from mixid.estimation.air_noise import denoised
from mixid.results.result import FilmStructure
from mixid.sampling.samples import Firings, Samples
from mixid.signals import Floats

BLOCKS = 24
"""Score and information are kept for so many consecutive parts of the run."""
MIN_STRETCH = 20
"""Firings; a shorter stretch between two gaps is all start-up."""
START_UP_S = 0.2
"""At the start of a stretch the films' content is unknown; readings only steer the state."""


class TooLittleData(Exception):
    """No stretch is long enough to filter."""


class Model(NamedTuple):
    """A parameter vector and the film structure that it belongs to."""

    theta: Floats
    structure: FilmStructure = "bank"

    def moved(self, changes: dict[int, float]) -> "Model":
        """The same model with some parameters set."""
        theta = self.theta.copy()
        theta[list(changes)] = list(changes.values())
        return Model(theta, self.structure)


class Pass(NamedTuple):
    """What one pass of the filter yields."""

    cost: float
    """The negative log-likelihood."""
    prediction: Floats
    variance: Floats
    """NaN for a reading that was not scored."""
    gain: Floats
    score: Floats
    information: Floats
    """Like the score, per block."""


class Stretch(NamedTuple):
    """Consecutive firings, with air and fuel in units of their means."""

    mark_s: Floats
    air: Floats
    fuel: Floats
    readings: slice


@dataclass(frozen=True)
class Problem:
    """The inputs, and the readings that they explain."""

    stretches: list[Stretch]
    reading_s: Floats
    reading: Floats
    use: NDArray[np.int8]
    block: NDArray[np.int64]
    cylinders: int
    steps: int
    sample_time_s: float
    air_per_fuel: float
    """Of the means: the filter's gain is the model's gain times this."""
    mean_fuel_ms: float
    start_gain: float
    pattern: Floats
    """What has been taken out of the readings because it repeats with the crank's angle."""

    @classmethod
    def of(cls, samples: Samples, dead_time_s: float = 0.0) -> Self:
        """Choose the readings by a rough dead time. They stay, so that likelihoods compare."""
        parts = samples.stretches(MIN_STRETCH * samples.steps)
        time_s, value = samples.readings
        spans = [np.searchsorted(time_s, part.time_s[[0, -1]] + dead_time_s) for part in parts]
        chosen = [(part, span) for part, span in zip(parts, spans, strict=True) if np.ptp(span)]
        if not chosen:
            raise TooLittleData
        whole = Firings._make(map(np.concatenate, zip(*(p for p, _ in chosen), strict=True)))
        if min(whole.air_ms.mean(), whole.fuel_ms.mean()) <= 0:
            raise TooLittleData
        sample_time_s = samples.sample_time_s
        mean_ripple = np.mean((whole.ripple_cos, whole.ripple_sin), axis=1, keepdims=True)
        stretches, uses, count = [], [], 0
        for part, (first, last) in chosen:
            ripple = np.array((part.ripple_cos, part.ripple_sin)) - mean_ripple
            air = denoised(part.air_ms / whole.air_ms.mean(), ripple, sample_time_s, samples.steps)
            fuel = _without_cycle_pattern(
                part.fuel_ms / whole.fuel_ms.mean(), samples.cylinders * samples.steps
            )
            stretches.append(Stretch(part.time_s, air, fuel, slice(count, count + last - first)))
            count += last - first
            starting = time_s[first:last] < part.time_s[0] + dead_time_s + START_UP_S
            uses.append(np.where(starting, ekf.RESUME, ekf.SCORE).astype(np.int8))
        use = np.concatenate(uses)
        if np.sum(use == ekf.SCORE) < BLOCKS:
            raise TooLittleData
        index = np.concatenate([np.arange(*span) for _, span in chosen])
        return cls(
            stretches=stretches,
            reading_s=time_s[index],
            reading=value[index],
            use=use,
            block=np.arange(count) * BLOCKS // count,
            cylinders=samples.cylinders,
            steps=samples.steps,
            sample_time_s=sample_time_s,
            air_per_fuel=float(whole.air_ms.mean() / whole.fuel_ms.mean()),
            mean_fuel_ms=float(whole.fuel_ms.mean()),
            pattern=np.zeros(count),
            start_gain=float(np.mean(np.clip(value[index], 0.5, 2.0))),
        )

    @property
    def step_s(self) -> float:
        """The mean time from mark to mark."""
        return self.sample_time_s / self.steps

    def filter(self, model: Model, free: bool = False) -> Pass:
        """Run the EKF over every stretch."""
        trace = np.empty((3, len(self.reading)))
        score = np.zeros((BLOCKS, ekf.PARAMETERS))
        information = np.zeros((BLOCKS, ekf.PARAMETERS, ekf.PARAMETERS))
        films = self.cylinders if model.structure == "cylinder" else 1
        cost = 0.0
        for mark_s, air, fuel, part in self.stretches:
            burnt, d_burnt = ekf.burnt_fuel(model.theta, fuel, films, self.steps)
            cost += ekf.run_filter(
                model.theta, mark_s, air, burnt, d_burnt, self.start_gain,
                self.reading_s[part], self.reading[part], self.use[part], self.block[part],
                free, trace[:, part], score, information,
            )  # fmt: skip
        return Pass(cost, trace[0], trace[1], trace[2], score, information)

    def free_run(self, model: Model) -> Floats:
        """The model's lambda at each reading, from the inputs alone and at a constant gain."""
        return self.filter(model, free=True).prediction

    def mark_at(self, dead_time_s: float) -> Floats:
        """For each reading, the number of the mark within its stretch, with a fraction."""
        return np.concatenate(
            [
                np.interp(self.reading_s[part] - dead_time_s, mark_s, np.arange(len(mark_s)))
                for mark_s, _, _, part in self.stretches
            ]
        )


def _without_cycle_pattern(fuel: Floats, cylinders: int) -> Floats:
    """Trims that balance the cylinders make up for errors that we cannot see, so excite nothing."""
    cycles = fuel[: len(fuel) // cylinders * cylinders].reshape(-1, cylinders)
    trims = np.median(cycles - cycles.mean(axis=1, keepdims=True), axis=0)
    return fuel - np.resize(trims - trims.mean(), len(fuel))
