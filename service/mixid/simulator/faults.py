"""What can go wrong on the virtual bench."""

from enum import StrEnum, auto
from typing import NamedTuple


class Fault(StrEnum):
    """Lasts from `VirtualBench.inject` to `VirtualBench.clear`."""

    # The fuel pressure runs away, further than lambda control can correct.
    LEAN_RUNAWAY = auto()
    RICH_RUNAWAY = auto()

    # The test cell loses the speed, or the coolant its temperature.
    OVERSPEED = auto()
    UNDERSPEED = auto()
    OVERHEATED = auto()
    COLD = auto()

    # A frame is no longer sent.
    SEGMENT_STALE = auto()
    INJECTION_STALE = auto()
    HFM_STALE = auto()
    PRESSURE_STALE = auto()
    LAMBDA_STALE = auto()
    STATUS_STALE = auto()

    # A frame is sent, but its reading is of no use.
    LAMBDA_INVALID = auto()
    LAMBDA_FROZEN = auto()
    HFM_FROZEN = auto()
    PRESSURE_FROZEN = auto()

    # A function works, and says so, whatever the command asks. Injected before a run it is
    # never disabled; injected during one it comes back on.
    LAMBDA_CONTROL_ON = auto()
    LAMBDA_ADAPTATION_ON = auto()
    PURGE_ON = auto()
    EGR_ON = auto()
    FILM_COMPENSATION_ON = auto()
    POST_INJECTION_ON = auto()
    LOAD_FILTER_ON = auto()

    UNANNOUNCED_PURGE = auto()
    """The purge valve sticks open while the ECU reports it shut."""

    # The ECU confirms the override but leaves out a part of the command.
    PEDAL_NOT_APPLIED = auto()
    TRIM_NOT_APPLIED = auto()
    FIXED_INJECTION_NOT_APPLIED = auto()

    COMMANDS_IGNORED = auto()
    """No command reaches the ECU, so an override times out."""
    OVERRIDE_NOT_CONFIRMED = auto()
    """The ECU obeys, but OverrideActive is 0."""
    RELEASE_NOT_CONFIRMED = auto()
    """The ECU lets go, but OverrideActive stays 1."""

    FILM_COMPENSATION_OFF = auto()
    """Every override disables it, whatever the command asks."""
    CALIBRATION_IGNORED = auto()
    """The ECU does not answer calibration frames."""
    CALIBRATION_GARBLED = auto()
    """A commit puts other values to work than those written."""
    CALIBRATION_STICKS = auto()
    """Values on trial outlast the override."""


FUNCTION_FAULTS = (
    Fault.LAMBDA_CONTROL_ON,
    Fault.LAMBDA_ADAPTATION_ON,
    Fault.PURGE_ON,
    Fault.EGR_ON,
    Fault.FILM_COMPENSATION_ON,
    Fault.POST_INJECTION_ON,
    Fault.LOAD_FILTER_ON,
)
"""In the order of the functions' bits on the bus."""

Faults = dict[Fault, int | None]
"""The present faults, each with the one bank that it is confined to, if any."""


class Mishap(NamedTuple):
    """The faults that have a size. The default is none."""

    air_jump_pct: float = 0.0
    """The test cell moves its pedal at once, and the air flow changes by this."""
    speed_jump_pct: float = 0.0
    fuel_loss_pct: float = 0.0
    enrichment_pct: float = 0.0
    """The ECU itself asks for this much more fuel."""


def strikes(faults: Faults, fault: Fault, bank: int) -> bool:
    """Whether this bank has the fault."""
    return fault in faults and faults[fault] in (None, bank)
