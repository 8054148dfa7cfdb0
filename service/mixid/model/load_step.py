"""How far the model says that lambda strays after a load step.

The model is that of estimation/filter/mixture.py, linearised, with an ECU in front of it that
meters by the HFM or by manifold pressure. It is solved in the frequency domain, where each part
is a factor.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid.model.compensation import Compensation
from mixid.model.film import time_constant_s
from mixid.model.sensor import HFM_TAIL_S, SHAPE_NAMES, WARMING_LAGS_S, Sensor
from mixid.signals import Floats

STANDARD_STEP_PCT = 20.0
THROTTLE_S = 0.03
"""The HFM's reading in a load step rises with this lag, but for its tail."""
HOLD_TIME_CONSTANTS = 6
HOLD_RANGE_S = (1.0, 3.0)
AT_REST_SHARE = 0.25
"""Lambda counts as at rest in this last share of a step. The excursion is measured from there."""
_DECAY = 12.0
"""Signals are damped by e to this power over an FFT's length, so that nothing wraps around."""

Spectrum = NDArray[np.complex128]


class Effects(NamedTuple):
    """What a real bench adds to a load step, named as in a result. By default there is none."""

    hfm_lag_s: float = 0.0
    film_load_exponent: float = 0.0
    film_steady_evaporation: float = 0.5
    rail_droop: float = 0.0
    air_gain: float = 1.0
    share_sum: float = 1.0
    residual_share: float = 0.0
    mixing_s: float = 0.0
    injection_lead_s: float = 0.0
    air_age_s: float = 0.0
    pressure_age_s: float = 0.0
    hfm_tail_share: float = 0.0
    exhaust_shape_1: float = 0.0
    exhaust_shape_2: float = 0.0
    exhaust_shape_3: float = 0.0
    exhaust_shape_4: float = 0.0
    exhaust_shape_5: float = 0.0
    exhaust_shape_6: float = 0.0
    manifold_warming_1: float = 0.0
    manifold_warming_2: float = 0.0
    manifold_warming_3: float = 0.0
    early_fuel_share: float = 0.0

    @property
    def warmings(self) -> list[tuple[float, float]]:
        """Each share by which the pressure overshoots the density, with its lag."""
        shares = self.manifold_warming_1, self.manifold_warming_2, self.manifold_warming_3
        return list(zip(shares, WARMING_LAGS_S, strict=True))

    @property
    def advance_s(self) -> float:
        """The fuel of a mark meets the charge that the air signal gives for so much later."""
        return self.injection_lead_s + self.air_age_s + self.pressure_age_s


class Brake(NamedTuple):
    """How the speed follows the cylinders' charge, and returns. By default it is held exactly."""

    yield_share: float = 0.0
    """The rise of the speed per rise of the charge, were the brake not to recover."""
    lag_s: float = 0.0
    recovery_s: float = 0.0


class Plant(NamedTuple):
    """One bank at one operating point."""

    exact: Compensation
    """The engine's film, and the manifold's own time constant."""
    sample_time_s: float
    sensor_s: float
    cylinders: int = 1
    """Of the bank. Residual gas returns after so many samples."""
    effects: Effects = Effects()
    brake: Brake = Brake()
    is_by_pressure: bool = False
    """The ECU meters by the manifold's pressure, with the right slope in its table."""

    @property
    def manifold_s(self) -> float:
        return self.exact.ecu_lag_s

    def with_manifold(self, manifold_s: float) -> "Plant":
        return self._replace(exact=self.exact._replace(ecu_lag_s=manifold_s))

    @property
    def notice_s(self) -> float:
        """How much sooner the ECU's air signal moves than the charge, but for what is slow."""
        if self.is_by_pressure:
            return sum(share * lag_s for share, lag_s in self.effects.warmings[:-1])
        return self.manifold_s - self.effects.hfm_lag_s

    @property
    def early_fuel_s(self) -> float:
        """How much older batch injection makes the fuel, on average."""
        return self.effects.early_fuel_share * self.cylinders * self.sample_time_s / 2

    @property
    def sensor(self) -> Sensor:
        shape = tuple(getattr(self.effects, name) for name in SHAPE_NAMES)
        return Sensor(self.sensor_s, self.effects.mixing_s, shape)

    @property
    def slow_film_s(self) -> float:
        return time_constant_s(self.exact.alpha, self.exact.films * self.sample_time_s)

    @property
    def film_lead_s(self) -> float:
        """How much sooner the fuel burns because the slow film frees some as the load rises."""
        return -self.effects.film_load_exponent * self.exact.a * self.slow_film_s

    @property
    def hold_s(self) -> float:
        """How long a step must last for manifold and film to come to rest."""
        least_s, most_s = HOLD_RANGE_S
        slowest_s = max(self.manifold_s, self.slow_film_s)
        return round(min(max(HOLD_TIME_CONSTANTS * slowest_s, least_s), most_s), 1)

    @property
    def lasting_share(self) -> float:
        """How much of a step stays in lambda. That is an error of the ECU's base fuelling."""
        effects = self.effects
        return effects.air_gain * (1 + effects.rail_droop) - effects.share_sum


class _Reading(NamedTuple):
    """The HFM's, without its tail."""

    at_mark: Spectrum
    mean: Spectrum
    """From each mark to the next."""


class LoadStep:
    """A small step up of the air flow, with a sample per firing.

    Time counts from when the step reaches the cylinders. With an advance, the fuel of the first
    firings was computed before the ECU knew of it.
    """

    def __init__(self, sample_time_s: float, hold_s: float) -> None:
        count = 2 * math.ceil(hold_s / sample_time_s / 2)
        self._sample_time_s = sample_time_s
        self._ages_s = sample_time_s * np.arange(count, dtype=np.float64)
        self._damping = np.exp(-_DECAY * np.arange(count) / count)
        self.delay: Spectrum = np.exp(-(_DECAY + 2j * np.pi * np.arange(count // 2 + 1)) / count)
        """By one sample: z⁻¹ at each frequency."""

    def departure(self, plant: Plant, values: Compensation) -> Floats:
        """Of the sensor's lambda from where it comes to rest, as a share of the step."""
        return self.paths(plant).departure(self.ecu(values))

    def ecu(self, values: Compensation) -> Spectrum:
        """From the air per firing, as the HFM reads it, to the injection time."""
        return self.lag(values.ecu_lag_s) / self._film(values)

    def lag(self, lag_s: float | Floats) -> Spectrum:
        """From a mean over each firing to its lag at the next mark; or a row per lag."""
        return _store(np.exp(-self._sample_time_s / np.maximum(lag_s, 1e-9)), self.delay)

    def paths(self, plant: Plant) -> "Paths":
        """The engine's side of the step, which holds for any values in the ECU."""
        unfuelled, metered, burnt = self.parts(plant)
        return Paths(unfuelled, burnt * metered, self._damping)

    def in_time(self, spectrum: Spectrum) -> Floats:
        signal: Floats = np.fft.irfft(spectrum) / self._damping
        return signal

    def parts(self, plant: Plant) -> tuple[Spectrum, Spectrum, Spectrum]:
        """Lambda with no more fuel, the air that the ECU meters, and from fuel to lambda."""
        effects, film = plant.effects, self._film(plant.exact)
        # An estimated advance may be a little below 0. The air is then the later of the two.
        of_air, of_ecu = (self._reading(max(sign * effects.advance_s, 0.0)) for sign in (-1, 1))
        charge, speed = self._charge_and_speed(plant, of_air)
        leaner = charge * (1 + effects.rail_droop * film) - self._freed(plant, charge, speed)
        exhaust = self._exhaust(plant)
        # The HFM's tail outlasts a step. What is left of it then is for lambda control to remove.
        tail_left = effects.hfm_tail_share * _at_rest(np.exp(-self._ages_s / HFM_TAIL_S))
        unfuelled = exhaust * leaner - (plant.lasting_share + tail_left) / (1 - self.delay)
        revolution = sum(self.delay ** ((plant.cylinders + odd) // 2) for odd in (0, 1)) / 2
        injected = effects.share_sum * (1 + effects.early_fuel_share * (revolution - 1))
        return unfuelled, self._metered(plant, of_ecu), exhaust * film * injected

    def _metered(self, plant: Plant, flow: _Reading) -> Spectrum:
        """The air per firing as the ECU reads it, as a mean from each mark to the next."""
        charge, speed = self._charge_and_speed(plant, flow)
        to_mean = (1 + 1 / self.delay) / 2
        if not plant.is_by_pressure:
            tail = self.lag(HFM_TAIL_S) * to_mean
            return flow.mean * (1 + plant.effects.hfm_tail_share * (tail - 1)) - speed
        rise = charge * (1 - self.delay) / self.delay / self._sample_time_s
        warmth = sum(share * lag_s * self.lag(lag_s) for share, lag_s in plant.effects.warmings)
        return (charge + warmth * rise) * to_mean

    def _reading(self, late_s: float) -> _Reading:
        """Of a step that begins so long after the first mark."""
        firings, part = divmod(late_s / self._sample_time_s, 1)
        lag = THROTTLE_S / self._sample_time_s
        left, first_left = math.exp(-1 / lag), math.exp((part - 1) / lag)
        step = self.delay / (1 - self.delay)
        to_come = first_left * self.delay / (1 - left * self.delay)
        first_mean = 1 - part - lag * (1 - first_left)
        wait = self.delay**firings
        return _Reading(
            wait * (step - to_come), wait * (first_mean + step - lag * (1 - left) * to_come)
        )

    def _charge_and_speed(self, plant: Plant, hfm: _Reading) -> tuple[Spectrum, Spectrum]:
        """The charge at each mark, and the mean speed until the next."""
        effects, brake, manifold = plant.effects, plant.brake, self.lag(plant.manifold_s)
        filled = manifold * hfm.mean
        if effects.hfm_lag_s:  # the true flow leads the reading
            filled += effects.hfm_lag_s / plant.manifold_s * (hfm.at_mark - filled)
        yields = brake.yield_share * self.lag(brake.lag_s) / self.delay
        yields *= 1 - self.lag(brake.recovery_s)
        charge = effects.air_gain * filled / (1 + manifold * yields)
        return charge, yields * charge

    def _freed(self, plant: Plant, charge: Spectrum, speed: Spectrum) -> Spectrum:
        """What the slow film gives off more, as it evaporates faster or has more time for it."""
        alpha, films, effects = plant.exact.alpha, round(plant.exact.films), plant.effects
        update = self.delay**films
        over_update = (1 - update) / (1 - self.delay) / films
        rate = -effects.film_load_exponent * charge
        mean_rate = over_update * (rate * (1 + self.delay) / 2 - speed * self.delay)
        rate += effects.film_steady_evaporation * (mean_rate - rate)
        less_kept = -alpha * math.log(alpha) * rate if alpha > 0 else 0.0
        return plant.exact.a * less_kept * (1 - update) / ((1 - alpha) * (1 - alpha * update))

    def _exhaust(self, plant: Plant) -> Spectrum:
        """From a cylinder's lambda to the sensor's, but for the dead time."""
        residual = plant.effects.residual_share
        pulse = plant.sensor.pulse_response(self._ages_s, self._sample_time_s)
        residual_gas = (1 - residual) / (1 - residual * self.delay**plant.cylinders)
        return np.fft.rfft(pulse * self._damping) * residual_gas

    def _film(self, values: Compensation) -> Spectrum:
        alpha, beta, a, b, c = values.film
        delay = self.delay ** round(values.films)
        return c + a * _store(alpha, delay) + b * _store(beta, delay)


class Paths(NamedTuple):
    """One engine in one load step."""

    unfuelled: Spectrum
    """Lambda's departure if the injection time stayed as it was."""
    fuelled: Spectrum
    """How much richer an injection time that followed the HFM at once would make that."""
    damping: Floats

    def departure(self, ecu: Spectrum) -> Floats:
        """With this filter in the ECU, or with each of a stack of them."""
        departure: Floats = np.fft.irfft(self.unfuelled - self.fuelled * ecu) / self.damping
        return departure

    def towards(self, other: Self, share: float) -> Self:
        """Whatever the ECU holds, its departure lies this share of the way to the other's."""
        return self._replace(
            unfuelled=self.unfuelled + share * (other.unfuelled - self.unfuelled),
            fuelled=self.fuelled + share * (other.fuelled - self.fuelled),
        )


class Size(NamedTuple):
    """Of a departure."""

    peak: float
    rms: float

    @classmethod
    def of(cls, departure: Floats) -> Self:
        """In the departure's unit."""
        return cls(float(abs(departure).max()), float(np.sqrt(np.mean(departure**2))))


def as_measured(departure: Floats) -> Floats:
    """From the level at the step's end, as a proof takes it, though a tail may be left there."""
    return departure - _at_rest(departure)


def _at_rest(values: Floats) -> Floats:
    at_end = values[..., -math.ceil(AT_REST_SHARE * values.shape[-1]) :]
    level: Floats = at_end.mean(axis=-1, keepdims=True)
    return level


def _store(pole: float | Floats, delay: Spectrum) -> Spectrum:
    return (1 - pole) * delay / (1 - pole * delay)
