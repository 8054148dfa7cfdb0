"""The engine's signals and commands in mixid's own names and units, whatever bus they use."""

import itertools
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Signal(StrEnum):
    """The signals that mixid can read. A bench need not have them all."""

    SPEED_RPM = "speed"
    LOAD_PCT = "load"
    AIR_FLOW_KG_H = "air_flow"
    LAMBDA_1 = "lambda_1"
    LAMBDA_2 = "lambda_2"
    INJECTION_MS = "injection_time"
    """Effective time: the injector's dead time is already removed."""
    INJECTION_2_MS = "injection_time_2"
    """Bank 2's effective time, on a time-synchronous bus that reports each bank."""
    MANIFOLD_PRESSURE_KPA = "manifold_pressure"
    COOLANT_C = "coolant_temperature"
    INTAKE_AIR_C = "intake_air_temperature"

    # Segment-synchronous buses only. The counter's timestamp is the segment mark.
    SEGMENT_COUNTER = "segment_counter"
    BANK = "bank"
    """Has the timestamps of SEGMENT_COUNTER."""
    INJECTION_COUNTER = "injection_counter"
    """Has the timestamps of INJECTION_MS."""

    # The ECU's status: 1 or 0.
    OVERRIDE_ACTIVE = "override_active"
    LAMBDA_CONTROL_ACTIVE = "lambda_control_active"
    LAMBDA_ADAPTATION_ACTIVE = "lambda_adaptation_active"
    PURGE_ACTIVE = "purge_active"
    EGR_ACTIVE = "egr_active"
    FILM_COMPENSATION_ACTIVE = "film_compensation_active"
    POST_INJECTION_ACTIVE = "post_injection_active"
    LOAD_FILTER_ACTIVE = "load_filter_active"


LAMBDA_OF_BANK = {1: Signal.LAMBDA_1, 2: Signal.LAMBDA_2}
SENSED = (Signal.AIR_FLOW_KG_H, *LAMBDA_OF_BANK.values(), Signal.MANIFOLD_PRESSURE_KPA)
"""The fast signals that come from a sensor, and so change between two segment marks."""


class Wording(NamedTuple):
    """What a sentence calls a signal, and its unit."""

    name: str
    unit: str


AIR_SIGNALS = {
    Signal.AIR_FLOW_KG_H: Wording("air flow", "kg/h"),
    Signal.MANIFOLD_PRESSURE_KPA: Wording("manifold pressure", "kPa"),
}
"""Those that can tell how much air the cylinders get, the better first."""


def air_signal(present: Container[str]) -> Signal:
    """The one that does among these. With neither, it is the air flow that is missing."""
    return next((signal for signal in AIR_SIGNALS if signal in present), Signal.AIR_FLOW_KG_H)


ECU_FUNCTIONS = {
    Signal.LAMBDA_CONTROL_ACTIVE: "lambda control",
    Signal.LAMBDA_ADAPTATION_ACTIVE: "lambda adaptation",
    Signal.PURGE_ACTIVE: "purge",
    Signal.EGR_ACTIVE: "EGR",
    Signal.FILM_COMPENSATION_ACTIVE: "film compensation",
    Signal.POST_INJECTION_ACTIVE: "post-injection",
    Signal.LOAD_FILTER_ACTIVE: "the load filter",
}
"""The functions that must be off during a run, each with its name in a sentence."""

COMPENSATING = (Signal.FILM_COMPENSATION_ACTIVE, Signal.LOAD_FILTER_ACTIVE)
"""The functions that stay on in a proof. The load filter is the ECU's model of the manifold."""


class Operation(IntEnum):
    """What a compensation request asks of the ECU."""

    READ = 1
    WRITE = 2
    """Stages one value. It has no effect until a commit."""
    COMMIT = 3
    """Activates all staged values at once, until the override ends."""
    KEEP = 4
    """Makes the active values stay after the override has ended."""


class CompensationRequest(NamedTuple):
    """A request to read or change the ECU's compensation values, in a proof."""

    operation: Operation
    bank: int = 0
    slot: int = 0
    """The index of the value among the fields of Compensation."""
    value: float = 0.0
    sequence: int = 0
    """A count that the answer repeats, which pairs the two."""


class CompensationAnswer(NamedTuple):
    """The ECU's acknowledgement: the request again, with the value as the ECU has it."""

    echo: CompensationRequest
    status: int
    """0 is done; anything else is a refusal."""


class Series(NamedTuple):
    """One signal's readings in order of time. NaN stands for invalid or not available."""

    time_s: Floats
    value: Floats


@dataclass(frozen=True, slots=True)
class SignalBatch:
    """All readings of a stretch of time. Where a stream is cut into batches changes no result."""

    series: dict[Signal, Series]
    """Only the signals that have a reading in this stretch."""
    end_s: float
    """No reading here is later, and none in a later batch is earlier, unless the clock jumps."""
    clock_jumped: bool = False
    """The clock went back just before this batch: earlier times do not compare with these."""
    answers: tuple[CompensationAnswer, ...] = ()
    messages: Mapping[Signal, str] = field(default_factory=dict)
    """What to call the CAN message of each signal that comes in one."""
    ecu_software: str | None = None
    """The EPK of the ECU that they come from, where the link tells it."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A control cycle's batch has dozens of tiny arrays, which pickle far slower than one."""
        numbers = np.concatenate([np.empty(0), *itertools.chain(*self.series.values())])
        lengths = {signal: len(series.value) for signal, series in self.series.items()}
        rest = self.end_s, self.clock_jumped, self.answers, self.messages, self.ecu_software
        return _unpacked_batch, (numbers, lengths, *rest)


def _unpacked_batch(numbers: Floats, lengths: dict[Signal, int], *rest: Any) -> SignalBatch:
    series, at = {}, 0
    for signal, length in lengths.items():
        series[signal] = Series(numbers[at : at + length], numbers[at + length : at + 2 * length])
        at += 2 * length
    return SignalBatch(series, *rest)


@dataclass(frozen=True, slots=True)
class Command:
    """What the ECU is asked to do. The default releases it."""

    override: bool = False
    """Also disables every one of ECU_FUNCTIONS."""
    fixed_injection_ms: float | None = None
    """Effective time; None leaves it to the ECU."""
    pedal_offset_pct: float = 0.0
    injection_trim_pct: float = 0.0
    compensate: bool = False
    """Leaves the COMPENSATING functions on during the override."""


RELEASE = Command()


@dataclass(frozen=True, slots=True)
class Approved:
    """What may be sent to the ECU in one control cycle. The default is nothing.

    Only the guard makes one, and a link takes nothing else, so no command can bypass the guard.
    """

    command: Command | None = None
    request: CompensationRequest | None = None


class Sent(NamedTuple):
    """What a link that may delay or skip commands has last begun to write.

    None for what goes out with every command.
    """

    pedal_pct: float | None = None
    trim_pct: float | None = None
