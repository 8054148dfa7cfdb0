"""How strongly lambda answers a sine of fuel or of air, by a result's whole model.

A run pins this down whatever its profile, and far better than any one parameter. A wrong profile
only moves lag between the engine's parameters and the bench's effects.
"""

import math

import numpy as np

from mixid.maps.catalogue import Quantity
from mixid.maps.steady import steady_plant
from mixid.maps.usable import UsableResult
from mixid.model.load_step import LoadStep
from mixid.model.sensor import HFM_TAIL_S
from mixid.results.effects import Measured, effect
from mixid.results.evidence import PathResponse

FUEL, AIR = "fuel_gain", "air_gain"
_HZ = {FUEL: 2.0, AIR: 1.0}
"""Near the corners of the film and of the manifold, and well excited by any run."""
RESPONSES = {
    FUEL: Quantity(f"Lambda's gain from fuel at {_HZ[FUEL]:g} Hz", "fuel gain", "-"),
    AIR: Quantity(f"Lambda's gain from air at {_HZ[AIR]:g} Hz", "air gain", "-"),
}
_LENGTH_S = 4.0
_MOST_COHERENCE = 0.9995
"""Results round it to three decimals."""


def responses_of(run: UsableResult) -> dict[str, Measured]:
    """The logarithm of each of RESPONSES that the result tells."""
    derived, measured = run.result.derived, run.result.checks.frequency_response
    if not (derived and measured and run.result.duration_s):
        return {}
    plant = steady_plant(run)
    gains = {name: effect(derived, name) for name in ("share_sum", "air_gain", "rail_droop")}
    effects = plant.effects._replace(**{name: it.value for name, it in gains.items() if it})
    plant, step = plant._replace(effects=effects), LoadStep(run.sample_time_s, _LENGTH_S)
    unfuelled, _, burnt = step.parts(plant)
    pulses = {FUEL: step.in_time(burnt)}
    if not plant.is_by_pressure:
        pulses[AIR] = np.diff(step.in_time(unfuelled) + plant.lasting_share, prepend=0.0)
    found = {}
    for name, pulse in pulses.items():
        s = 2j * math.pi * _HZ[name]
        gain = abs(np.exp(-s * run.sample_time_s * np.arange(len(pulse))) @ pulse)
        if name == AIR:  # per swing of the HFM's reading, which has a tail
            gain /= abs(1 + effects.hfm_tail_share * (1 / (1 + s * HFM_TAIL_S) - 1))
        path = measured.air if name == AIR else measured.fuel
        information = _information(path, _HZ[name], run.result.duration_s) if path else 0.0
        if information > 0 and 0 < gain < math.inf:
            found[name] = Measured(math.log(gain), information**-0.5)
    return found


def _information(path: PathResponse, hz: float, duration_s: float) -> float:
    """On the gain's logarithm, from the bands within an octave.

    Each frequency bin adds twice its ratio of signal to noise, which the coherence gives.
    """
    if not 1 < len(path.frequency_hz) == len(path.coherence):
        return 0.0
    centres_hz, coherence = np.array(path.frequency_hz), np.clip(path.coherence, 0, _MOST_COHERENCE)
    bins = np.gradient(centres_hz) * duration_s
    is_near = (hz / 2 < centres_hz) & (centres_hz < 2 * hz)
    return float(np.sum(2 * bins * coherence / (1 - coherence), where=is_near))
