"""The override: what command frames and written characteristics make the ECU do."""

import math

from mixid.simulator import frames
from mixid.simulator.faults import FUNCTION_FAULTS, Fault, Faults
from mixid.simulator.frames import Request

CONFIRMATION_S = 0.04
"""Valves must shut before the ECU reports its functions off and the override on."""


class Override:
    """Checks CRC and alive counter, and drops everything when valid frames stop.

    What the characteristics ask for comes on top, and has no time-out here.
    """

    def __init__(self, timeout_s: float, faults: Faults) -> None:
        self._timeout_s = timeout_s
        self._faults = faults
        self._request = Request()
        self._last_counter: int | None = None
        self._confirm_s = math.inf
        self._reported = False
        self.expires_s = math.inf
        self._calibrated = Request()
        self._calibrated_confirm_s = math.inf

    @property
    def held(self) -> bool:
        """Whether the ECU obeys command frames."""
        return self._request.override

    @property
    def is_calibrated(self) -> bool:
        """Whether the ECU works with other characteristics than its defaults."""
        return self._calibrated.override

    @property
    def pedal_offset_pct(self) -> float:
        """The pedal offset that the ECU applies."""
        offset_pct = self._request.pedal_offset_pct + self._calibrated.pedal_offset_pct
        return 0.0 if Fault.PEDAL_NOT_APPLIED in self._faults else offset_pct

    @property
    def trim_pct(self) -> float:
        """The injection trim that the ECU applies."""
        trim_pct = self._request.injection_trim_pct + self._calibrated.injection_trim_pct
        return 0.0 if Fault.TRIM_NOT_APPLIED in self._faults else trim_pct

    @property
    def fixed_injection_ms(self) -> float | None:
        """The fixed injection time that the ECU applies, if any."""
        if Fault.FIXED_INJECTION_NOT_APPLIED in self._faults:
            return None
        commanded_ms = self._request.fixed_injection_ms
        return self._calibrated.fixed_injection_ms if commanded_ms is None else commanded_ms

    def receive(self, time_s: float, data: bytes) -> None:
        """Take the payload of a command frame, if it is valid."""
        command = frames.unpack_command(data)
        if command is None or Fault.COMMANDS_IGNORED in self._faults:
            return
        request, counter = command
        if counter == self._last_counter:
            return
        self._last_counter = counter
        if not request.override:
            self.release()
            return
        self._request = request
        self._confirm_s = min(self._confirm_s, time_s + CONFIRMATION_S)
        self.expires_s = time_s + self._timeout_s

    def calibrate(self, time_s: float, request: Request) -> None:
        """Take what the characteristics now ask for."""
        self._calibrated = request
        confirm_s = min(self._calibrated_confirm_s, time_s + CONFIRMATION_S)
        self._calibrated_confirm_s = confirm_s if request.override else math.inf

    def release(self) -> None:
        """Drop all that command frames have asked for."""
        self._request = Request()
        self._confirm_s = self.expires_s = math.inf

    def active_functions(self, time_s: float) -> int:
        """The bits of the functions that are at work."""
        active = frames.ALL_FUNCTIONS
        if time_s >= self._confirm_s:
            active &= ~self._request.disabled
        if time_s >= self._calibrated_confirm_s:
            active &= ~self._calibrated.disabled
        if self._faults and time_s >= min(self._confirm_s, self._calibrated_confirm_s):
            if Fault.FILM_COMPENSATION_OFF in self._faults:
                active &= ~frames.FILM_COMPENSATION
            for bit, fault in enumerate(FUNCTION_FAULTS):
                active |= (fault in self._faults) << bit
        return active

    def report(self, time_s: float) -> bool:
        """OverrideActive, for the next status frame."""
        confirmed = time_s >= self._confirm_s and Fault.OVERRIDE_NOT_CONFIRMED not in self._faults
        stuck = self._reported and Fault.RELEASE_NOT_CONFIRMED in self._faults
        self._reported = confirmed or stuck
        return self._reported
