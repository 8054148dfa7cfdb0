"""The choice between the virtual engines."""

from mixid.settings import Settings
from mixid.simulator.basic.engine import BasicEngine
from mixid.simulator.engine import Engine
from mixid.simulator.faults import Faults
from mixid.simulator.noise import Noise


def build_engine(settings: Settings, noise: Noise, faults: Faults) -> Engine:
    """The engine that `sim.model` names."""
    if settings.sim.model == "basic":
        return BasicEngine(settings, noise, faults)
    # Imported here, so that the basic engine runs without loading numba.
    from mixid.simulator.physical.engine import PhysicalEngine

    return PhysicalEngine(settings, noise, faults)
