"""The only way to the bus. It trusts nothing that the procedure does.

Every comparison is written so that NaN fails it.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable
from statistics import fmean

from mixid.procedure.request_guard import RequestGuard
from mixid.settings.root import Settings
from mixid.signals import RELEASE, CalibrationRequest, Command, Signal, SignalBatch
from mixid_drivers.frame import Frame

BURST_COMMANDS = 30
BURST_S = 0.1
"""Three times the regular rate, which leaves a late control loop room to catch up."""
NEED_READINGS = 16
"""Even, so that two banks weigh the same."""


class Guard:
    """Turns commands into frames, and any command beyond the limits into a release."""

    def __init__(
        self,
        settings: Settings,
        encode: Callable[[Command, int], list[Frame]],
        is_allowed: Callable[[Frame], bool],
        encode_request: Callable[[CalibrationRequest], list[Frame]] = lambda _: [],
    ) -> None:
        self._banks = settings.engine.banks
        self._encode_request = encode_request
        self._requests: RequestGuard | None = None
        self._limits = settings.limits
        self._listen_only = settings.can.listen_only
        self._encode = encode
        self._is_allowed = is_allowed
        self._alive_counter = 0
        self._open = False
        self._first_sent_s = math.nan
        self._sent_s: deque[float] = deque(maxlen=BURST_COMMANDS)
        self._ecu_meters_fuel = True
        self._needed_ms: deque[float] = deque(maxlen=NEED_READINGS)
        self.violation: str | None = None
        """Why the guard ended the present run; None again once that run is closed."""

    def observe(self, batch: SignalBatch) -> None:
        """Learn what injection time the engine needs, while the ECU still decides it."""
        if self._ecu_meters_fuel and (series := batch.series.get(Signal.INJECTION_MS)):
            self._needed_ms.extend(ms for ms in series.value.tolist() if math.isfinite(ms))

    def open_run(self, proof: bool = False) -> None:
        """Allow overrides until the next release, and in a proof calibration frames."""
        if not self._open:
            self._open, self.violation = True, None
            self._sent_s.clear()
            self._requests = RequestGuard(self._banks) if proof else None

    def close_run(self) -> None:
        self._open, self._ecu_meters_fuel, self.violation = False, True, None
        self._requests = None

    def frames(
        self, command: Command | None, now_s: float, request: CalibrationRequest | None = None
    ) -> list[Frame]:
        """What to transmit for `command`, and for a request to go with it."""
        if self._listen_only:
            return []
        frames = self._command_frames(command, now_s)
        if request is None or self._requests is None:
            return frames
        # Any command but an override that passed has closed the run by now.
        overriding = self._open and command is not None
        if not (breach := self._requests.breach(request, overriding, now_s)):
            with contextlib.suppress(Exception):  # Whatever went wrong, the engine must be let go.
                if (more := self._encode_request(request)) and all(map(self._is_allowed, more)):
                    return frames + more
            breach = "a calibration frame could not be encoded. Check [mapping]"
        return frames if self.violation else self._stop(breach)

    def _command_frames(self, command: Command | None, now_s: float) -> list[Frame]:
        if command is None:  # An override never just falls silent.
            return self._release() if self._open and self._sent_s else []
        if not command.override or self.violation:
            return self._release()
        if not self._open:
            return []
        if not self._sent_s:
            self._first_sent_s = now_s
        breach = self._bad_timing(now_s) or self._bad_offset(command) or self._bad_fuel(command)
        if not breach:
            try:
                frames = self._encoded(command)
            except Exception as error:  # Whatever went wrong, the engine must be let go.
                breach = f"it could not be encoded ({error}). Check [mapping]"
            else:
                if all(map(self._is_allowed, frames)):
                    self._sent_s.append(now_s)
                    if command.fixed_injection_ms is not None or command.injection_trim_pct:
                        self._ecu_meters_fuel = False
                    return frames
                breach = "one of its frames is not a command frame. Check [mapping]"
        return self._stop(breach)

    def _stop(self, breach: str) -> list[Frame]:
        self.violation = f"The guard stopped a command: {breach}."
        return self._release()

    def _release(self) -> list[Frame]:
        self._open = False
        return list(filter(self._is_allowed, self._encoded(RELEASE)))

    def _encoded(self, command: Command) -> list[Frame]:
        self._alive_counter += 1
        return self._encode(command, self._alive_counter)

    def _bad_timing(self, now_s: float) -> str | None:
        limits, sent_s = self._limits, self._sent_s
        if not now_s - self._first_sent_s <= limits.max_run_s:
            return f"the run is longer than {limits.max_run_s:g} s. Check limits.max_run_s"
        if sent_s and not 0 <= now_s - sent_s[-1] < limits.ecu_timeout_s:
            return "the ECU's time-out has passed since the last one. Take load off this computer"
        if len(sent_s) == BURST_COMMANDS and now_s - sent_s[0] < BURST_S:
            return "they come faster than the bus should carry them. Restart the service"
        return None

    def _bad_offset(self, command: Command) -> str | None:
        pedal_pct, trim_pct = command.pedal_offset_pct, command.injection_trim_pct
        if not abs(pedal_pct) <= self._limits.max_pedal_offset_pct:
            return f"a pedal offset of {pedal_pct:g}%. Check limits.max_pedal_offset_pct"
        if not abs(trim_pct) <= self._limits.max_trim_pct:
            return f"an injection trim of {trim_pct:g}%. Check limits.max_trim_pct"
        return None

    def _bad_fuel(self, command: Command) -> str | None:
        if command.fixed_injection_ms is None:
            return None
        limits = self._limits
        total_ms = command.fixed_injection_ms * (1 + command.injection_trim_pct / 100)
        if not limits.min_injection_ms <= total_ms <= limits.max_injection_ms:
            return (
                f"an injection time of {total_ms:.2f} ms."
                " Check limits.min_injection_ms and limits.max_injection_ms"
            )
        needed_ms = fmean(self._needed_ms or [math.nan])
        if not abs(total_ms - needed_ms) <= needed_ms * limits.max_injection_change_pct / 100:
            return (
                f"an injection time of {total_ms:.2f} ms where the ECU gave {needed_ms:.2f} ms."
                " Check limits.max_injection_change_pct"
            )
        return None
