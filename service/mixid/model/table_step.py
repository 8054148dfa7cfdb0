"""Load steps up and down with a strategy in the ECU, at many operating points side by side.

The ECU is simulated firing by firing, as it is not linear. The engine is the linear one of
load_step.py.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid.model.calibration import Calibration
from mixid.model.load_step import AT_REST_SHARE, STANDARD_STEP_PCT, LoadStep, Plant
from mixid.model.strategies.strategy import Firing, Strategy
from mixid.model.tables import EngineState
from mixid.signals import Floats

STEP = STANDARD_STEP_PCT / 100
LOW, HIGH = 1 - STEP / 2, 1 + STEP / 2
"""The loads between which it steps, as shares of the point's."""
LOADS = np.linspace(LOW, HIGH, 5)
"""At these the tables are looked up, and between them taken as straight."""
Along = Mapping[str, Sequence[Floats]]
"""By quantity, its values at evenly spaced loads from LOW to HIGH; or one for all loads."""
_STEPS = np.array([[STEP], [-STEP]])


class Response(NamedTuple):
    """One bank at one point, firing by firing, in a step of size 1."""

    air: Floats
    """What the ECU meters: the mean since the firing before."""
    unfuelled: Floats
    """Lambda's departure if the fuel stayed as it was."""
    to_fuel: Floats
    """How much richer one injection's extra fuel makes it."""

    @classmethod
    def of(cls, plant: Plant, step: LoadStep) -> Self:
        unfuelled, metered, burnt = step.parts(plant)
        return cls(*map(step.in_time, (metered * step.delay, unfuelled, burnt)))


class Steps:
    """The last axis of a value is the responses'. Any axes before it are further settings."""

    def __init__(self, strategy: Strategy, firing: Firing, responses: Sequence[Response]) -> None:
        self._strategy, self._firing = strategy, firing
        self.lengths = np.array([len(each.air) for each in responses])
        count = self.lengths.max()
        air, self._unfuelled, to_fuel = (
            np.array([np.pad(each, (0, count - len(each)), "edge") for each in part])
            for part in zip(*responses, strict=True)
        )
        self._air = 1 + _STEPS * (air.T[:, None] - 0.5)
        self._to_fuel = np.fft.rfft(to_fuel, 2 * count)
        self._is_held = np.arange(count) < self.lengths[:, None]
        is_last = self._is_held & (np.arange(count) >= (1 - AT_REST_SHARE) * self.lengths[:, None])
        self._at_rest = is_last / is_last.sum(axis=1, keepdims=True)

    def from_rest(self, departures: Floats, share: float = 1.0) -> Floats:
        """Less this share of the level at each step's end, from which a proof measures."""
        level = (departures * self._at_rest).sum(axis=-1, keepdims=True)
        found: Floats = departures - share * level * self._is_held
        return found

    def departures(self, values: Along) -> Floats:
        """Of lambda, as shares of the step: by setting, direction, response and firing.

        Beyond its length a response has zeros.
        """
        shape = np.broadcast_shapes(*(it.shape for each in values.values() for it in each))
        air = np.expand_dims(self._air, tuple(range(1, len(shape))))
        air = np.broadcast_to(air, (len(air), *shape[:-1], *air.shape[-2:]))

        def look_up(name: str, load: Floats) -> Floats:
            knots = [each[..., None, :] for each in values[name]]
            found = np.broadcast_to(knots[0], load.shape)
            if any((each != knots[0]).any() for each in knots[1:]):
                position = (load - LOW) * ((len(knots) - 1) / STEP)
                for index, (first, last) in enumerate(itertools.pairwise(knots)):
                    found = found + (last - first) * np.clip(position - index, 0.0, 1.0)
            return found

        fuel = self._strategy.fuel(air, self._firing, look_up)
        extra = np.moveaxis((fuel - air[0]) / _STEPS, 0, -1)
        richer = np.fft.irfft(np.fft.rfft(extra, 2 * len(air)) * self._to_fuel)[..., : len(air)]
        departures: Floats = (self._unfuelled - richer) * self._is_held
        return departures


def departures(
    calibration: Calibration, bank: int, state: EngineState, response: Response
) -> Floats:
    """Of one bank at one state, whose arrays have one element: by direction and firing."""
    steps = Steps(calibration.strategy, calibration.engine.firing(state), [response])
    return steps.departures(along(calibration, np.array([bank]), state))[:, 0]


def along(calibration: Calibration, banks: NDArray[np.intp], states: EngineState) -> Along:
    """What the ECU finds during the steps of a bank at each state."""
    found = [
        [calibration.values_at(bank, states.loaded(load)) for bank in calibration.banks]
        for load in LOADS
    ]
    return {
        name: [np.choose(banks - 1, [values[name] for values in by_bank]) for by_bank in found]
        for name in calibration.strategy.quantities
    }
