"""The guard's rules for calibration frames. It judges the values as they went out."""

import math
from collections import deque

from mixid.model.compensation import Compensation
from mixid.signals import CalibrationRequest, Operation

BURST_REQUESTS = 30
BURST_S = 0.1
_SLOTS = range(len(Compensation._fields))


class RequestGuard:
    """For one proof."""

    def __init__(self, banks: int) -> None:
        self._written = {(bank + 1, slot): math.nan for bank in range(banks) for slot in _SLOTS}
        self._banks = range(1, banks + 1)
        self._committed = False
        self._sent_s: deque[float] = deque(maxlen=BURST_REQUESTS)

    def breach(self, request: CalibrationRequest, overriding: bool, now_s: float) -> str | None:
        """Why the request must not be sent. Otherwise it counts as sent."""
        if len(self._sent_s) == BURST_REQUESTS and not now_s - self._sent_s[0] >= BURST_S:
            return "calibration frames come too fast"
        self._sent_s.append(now_s)
        place = request.bank, request.slot
        match request.operation:
            case Operation.READ if place in self._written:
                return None
            case _ if not overriding:
                return "a calibration outside an override"
            case Operation.WRITE if place in self._written and math.isfinite(request.value):
                self._written[place] = request.value
                return None
            case Operation.COMMIT:
                flaw = self._flaw()
                self._committed = flaw is None
                return flaw and f"a calibration in which {flaw}"
            case Operation.KEEP if self._committed:
                return None
        return "a calibration frame that is not allowed"

    def _flaw(self) -> str | None:
        """A value that was never written is NaN, which is a flaw."""
        for bank in self._banks:
            if flaw := Compensation(*(self._written[bank, slot] for slot in _SLOTS)).flaw():
                return flaw
        return None
