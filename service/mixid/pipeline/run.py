"""One run's signals, cut from the stream."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

from mixid.sampling.series import Signals
from mixid.signals import Signal

MAX_RUN_S = 3600.0
MAX_READINGS = 30_000_000


@dataclass(frozen=True)
class Run:
    """Times count from the start of the run, so the same frames always give the same run."""

    signals: Signals
    duration_s: float
    announced: bool
    """The ECU reported an override. Otherwise the run was found from its excitation."""
    unfit: str | None = None
    """A reason to reject it that its own signals do not show."""
    messages: Mapping[Signal, str] = field(default_factory=dict)
    """As a SignalBatch has them."""
    ecu_software: str | None = None
    before: Signals = field(default_factory=dict)
    """The readings from just before the override, if there was one; on the stream's clock."""
    stamp_s: float | None = None
    """Its start, on the clock that stamped the readings."""

    def digest(self) -> str:
        """A name that depends on the readings alone."""
        digest = hashlib.sha256()
        for signal in (Signal.INJECTION_MS, Signal.LAMBDA_1):
            if signal in self.signals:
                digest.update(self.signals[signal].value.round(5).tobytes())
        return digest.hexdigest()[:16]
