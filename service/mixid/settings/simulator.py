"""`[sim]`."""

from mixid.settings.section import Section


class SimulatorSettings(Section):
    """The virtual engine."""
