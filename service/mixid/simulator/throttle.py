"""The throttle: the air flow that a pedal offset gives."""

from math import atanh, copysign, sqrt, tanh

from mixid.settings.simulator import SimulatorSettings

LEAST_FLOW = 0.1
"""What passes a closed throttle that has no stop, as a share of the test cell's flow."""
WIDE_OPEN = 0.999
"""The share of full load at which the throttle counts as wide open."""


def pedal_gain(load_pct: float) -> float:
    """Percent of air flow per percent of pedal. A nearly closed throttle is the most sensitive."""
    return 4.0 * sqrt(50.0 / load_pct)


def flow_share(sim: SimulatorSettings, load_pct: float, offset_pct: float) -> float:
    """The air flow with this offset on the pedal that holds `load_pct`, over that without."""
    travel_pct = copysign(max(abs(offset_pct) - sim.pedal_deadband_pct, 0.0), offset_pct)
    opening = pedal_gain(load_pct) * travel_pct / 100
    share = 1 + opening
    if sim.full_load_pct:
        # As the manifold nears the ambient pressure, more area lets in ever less air.
        filled = min(load_pct / sim.full_load_pct, WIDE_OPEN)
        share = tanh(atanh(filled) + filled * opening) / filled
    return max(share, sim.idle_load_pct / load_pct if sim.idle_load_pct else LEAST_FLOW)
