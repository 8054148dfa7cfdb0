"""One bank's samples, laid out for the filter."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter import engine_filter as ekf
from mixid.estimation.filter import mixture, noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.air_noise import denoised
from mixid.model.film import Film, FilmStructure, film_count
from mixid.model.sensor import Sensor
from mixid.sampling.samples import Firings, Samples
from mixid.signals import Floats

BLOCKS = 24
"""Score and information are kept for so many consecutive parts of the run."""
MIN_STRETCH = 20
"""The fewest firings between two gaps that are used. The filter needs about so many to start."""
START_UP_S = 0.2
"""The start of a stretch that is left out of the likelihood, as the films' content is unknown."""
JITTER_WEIGHT = 16.0
"""Two rasters beat at a few frequencies, so their jitter is not white, and can pass for the ripple
of the firings. It counts so many times over, about as it weighs at those frequencies."""

_LANES_TO_THETA = np.eye(p.COUNT)[p.TOLD]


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

    def value(self, name: str) -> float:
        """A parameter, by its name in the table."""
        index = p.INDEX[name]
        return p.TABLE[index].value(self.theta[index])

    @property
    def is_by_pressure(self) -> bool:
        return p.is_by_pressure(self.theta)

    @property
    def dead_time_s(self) -> float:
        return self.value("t_d")

    @property
    def film(self) -> Film:
        alpha, beta, b, c = map(self.value, ("alpha", "beta", "b", "c"))
        return Film(alpha, beta, 1 - b - c, b, c)

    @property
    def sensor(self) -> Sensor:
        shape = tuple(self.theta[list(p.SHAPE)].tolist())
        return Sensor(self.value("sensor_time_constant_s"), self.value("mixing_s"), shape)

    def air_path(self) -> "Model":
        """The same model, with no response to the injection time."""
        return self.moved({p.SHARE_SUM: 0.0})

    def fuel_path(self) -> "Model":
        """The same model, with no response to the air input."""
        return self.moved({p.AIR_GAIN: 0.0, p.CHARGE_GAIN: 0.0})


@dataclass(frozen=True)
class Pass:
    """What one pass of the filter yields."""

    cost: float
    """The negative log-likelihood, less what is the same for every model of the problem."""
    prediction: Floats
    variance: Floats
    """NaN for a reading that was not scored."""
    sums: Floats
    """As the kernel leaves them."""
    is_by_pressure: bool

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        """The score and the information of the whole run."""
        return self._unpacked(self.sums.sum(axis=0))

    @cached_property
    def per_block(self) -> tuple[Floats, Floats]:
        """Those of each block."""
        return self._unpacked(self.sums)

    def _unpacked(self, sums: Floats) -> tuple[Floats, Floats]:
        to_theta = _LANES_TO_THETA[int(self.is_by_pressure)]
        widened = sums[..., : p.OF_LAMBDA] @ to_theta
        return widened[..., -1, :], to_theta.T @ widened[..., : p.OF_LAMBDA, :]


class Stretch(NamedTuple):
    """Consecutive firings, with the inputs in units of their means."""

    mark_s: Floats
    inputs: Floats
    """One row per input; mixture.py names the rows."""
    readings: slice

    @classmethod
    def of(
        cls,
        mark_s: Floats,
        air: Floats,
        fuel: Floats,
        readings: slice,
        ripple: Floats | None = None,
        speed: Floats | None = None,
    ) -> Self:
        """By default with no pulsation and at a constant speed."""
        inputs = np.zeros((mixture.INPUTS, len(mark_s)))
        inputs[mixture.AIR], inputs[mixture.FUEL] = air, fuel
        inputs[mixture.SPEED] = 1.0 if speed is None else speed
        if ripple is not None:
            inputs[[mixture.RIPPLE_COS, mixture.RIPPLE_SIN]] = ripple
        return cls(mark_s, inputs, readings)

    @property
    def air(self) -> Floats:
        return np.asarray(self.inputs[mixture.AIR])

    @property
    def ripple(self) -> Floats:
        """The cosine and the sine of the HFM's pulsation, as far as they are in `air`."""
        return self.inputs[[mixture.RIPPLE_COS, mixture.RIPPLE_SIN]]

    @property
    def fuel(self) -> Floats:
        return np.asarray(self.inputs[mixture.FUEL])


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
    """Mean air over mean fuel. The filter's gain is the model's gain times this."""
    mean_fuel_ms: float
    start_gain: float
    pattern: Floats
    """What has been taken out of the readings because it repeats with the crank's angle."""
    variances: Floats = field(default_factory=noise.USUAL.copy)
    """Of the noise."""
    around: Model | None = None
    """The filter's covariances are linearised about this model, or else about the mean lambda."""

    @classmethod
    def of(cls, samples: Samples, dead_time_s: float = 0.0) -> Self:
        """The readings are chosen once, by a rough dead time, so that likelihoods compare."""
        parts = samples.stretches(MIN_STRETCH * samples.steps)
        time_s, value = samples.readings
        # The air that meets the fuel of a stretch's last cycle may lie beyond it.
        ends = [0, -1 - samples.cylinders * samples.steps]
        spans = [np.searchsorted(time_s, part.time_s[ends] + dead_time_s) for part in parts]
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
            own, speed = slice(count, count + last - first), part.speed_rpm / whole.speed_rpm.mean()
            stretches.append(Stretch.of(part.time_s, air[0], fuel, own, air[1:], speed))
            count += last - first
            starting = time_s[first:last] < part.time_s[0] + dead_time_s + START_UP_S
            uses.append(np.where(starting, noise.RESUME, noise.SCORE).astype(np.int8))
        use = np.concatenate(uses)
        if np.sum(use == noise.SCORE) < BLOCKS:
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

    @property
    def cycle_s(self) -> float:
        """The mean time of 720°."""
        return self.sample_time_s * self.cylinders

    @property
    def scored(self) -> NDArray[np.bool_]:
        """The readings that count in the likelihood."""
        return np.asarray(self.use == noise.SCORE)

    @property
    def skipped(self) -> NDArray[np.bool_]:
        """The readings that are left out as outliers."""
        return np.asarray(self.use == noise.SKIP)

    def films(self, model: Model) -> int:
        """How many films take turns."""
        return film_count(model.structure, self.cylinders)

    @cached_property
    def schedule(self) -> noise.Schedule:
        """The filter's gains."""
        level = np.full(len(self.reading), self.start_gain)
        variances = self.variances.copy()
        variances[noise.JITTER] *= JITTER_WEIGHT
        return self.scheduled(variances, self.simulate(self.around) if self.around else level)

    def scheduled(self, variances: Floats, modelled: Floats) -> noise.Schedule:
        """The filter's gains for any noise, about any simulation."""
        schedule = noise.Schedule.empty(len(self.reading))
        for *_, part in self.stretches:
            noise.run_covariance(
                variances, self.reading_s[part], self.reading[part], modelled[part], self.use[part],
                *(column[part] for column in schedule),
            )  # fmt: skip
        return schedule

    def filter(self, model: Model) -> Pass:
        """Run the EKF over every stretch."""
        held, gains, variance, *_ = self.schedule
        prediction, sums, cost = np.empty(len(self.reading)), ekf.empty_sums(BLOCKS), 0.0
        for mark_s, inputs, part in self.stretches:
            cost += ekf.run_filter(
                model.theta, mark_s, inputs, self.films(model), self.cylinders, self.steps,
                self.start_gain, self.reading_s[part], self.reading[part], held[part], gains[part],
                variance[part], self.block[part], prediction[part], sums,
            )  # fmt: skip
        return Pass(cost, prediction, variance, sums, model.is_by_pressure)

    def simulate(self, model: Model) -> Floats:
        """The model's lambda at each reading, from the inputs alone and at a constant gain."""
        modelled = np.empty(len(self.reading))
        for mark_s, inputs, part in self.stretches:
            ekf.simulate(
                model.theta, mark_s, inputs, self.films(model), self.cylinders, self.steps,
                self.start_gain, self.reading_s[part], modelled[part],
            )  # fmt: skip
        return modelled

    def mark_at(self, dead_time_s: float) -> Floats:
        """For each reading, the number of the mark within its stretch, with a fraction."""
        return np.concatenate(
            [
                np.interp(self.reading_s[part] - dead_time_s, mark_s, np.arange(len(mark_s)))
                for mark_s, _, part in self.stretches
            ]
        )


def _without_cycle_pattern(fuel: Floats, cylinders: int) -> Floats:
    """Removes the ECU's trims per cylinder. They offset unequal injectors, so move no fuel."""
    cycles = fuel[: len(fuel) // cylinders * cylinders].reshape(-1, cylinders)
    trims = np.median(cycles - cycles.mean(axis=1, keepdims=True), axis=0)
    return fuel - np.resize(trims - trims.mean(), len(fuel))
