"""The compensation in the ECU's RAM, which a proof reads and writes by calibration frames."""

from mixid.simulator import frames
from mixid.simulator.ecu.compensation import FACTORY_VALUES, Compensation
from mixid.simulator.faults import Fault, Faults

DONE, UNKNOWN, NO_OVERRIDE, INCOMPLETE, IMPLAUSIBLE = range(5)
LEAST_DIRECT_SHARE = 0.02
LONGEST_LAG_S = 5.0


class CompensationMemory:
    """Each bank's compensation. New values last until the override ends, unless they are kept."""

    def __init__(self, banks: int, faults: Faults) -> None:
        self._faults = faults
        self._written: dict[tuple[int, int], float] = {}
        self._on_trial = False
        self._kept = self.active = [FACTORY_VALUES] * banks

    def answer(self, data: bytes, overridden: bool) -> bytes | None:
        """Act on a request. To repeat one does no harm, so the bench may retry."""
        request = frames.unpack_calibration(data)
        if request is None or Fault.CALIBRATION_IGNORED in self._faults:
            return None
        _, operation, bank, slot, value = request
        exists = 1 <= bank <= len(self.active) and slot < len(FACTORY_VALUES)
        status = DONE
        if operation == frames.READ and exists:
            value = self.active[bank - 1][slot]
        elif operation in (frames.WRITE, frames.COMMIT, frames.KEEP) and not overridden:
            status = NO_OVERRIDE
        elif operation == frames.WRITE and exists:
            self._written[bank, slot] = value
        elif operation == frames.COMMIT:
            status = self._commit()
        elif operation == frames.KEEP and self._on_trial:
            self._kept = self.active
        else:
            status = INCOMPLETE if operation == frames.KEEP else UNKNOWN
        return frames.pack_calibration(request._replace(value=value), status)

    def end_trial(self) -> None:
        """Go back to the kept values, because the override has ended."""
        self._written.clear()
        self._on_trial = False
        if Fault.CALIBRATION_STICKS not in self._faults:
            self.active = self._kept

    def _commit(self) -> int:
        banks, slots = range(1, len(self.active) + 1), range(len(FACTORY_VALUES))
        if len(self._written) < len(banks) * len(slots):
            return INCOMPLETE
        sets = [Compensation(*(self._written[bank, slot] for slot in slots)) for bank in banks]
        if not all(map(_can_run, sets)):
            return IMPLAUSIBLE
        if Fault.CALIBRATION_GARBLED in self._faults:
            sets[-1] = sets[-1]._replace(manifold_s=sets[-1].manifold_s / 2)
        self.active, self._on_trial = sets, True
        return DONE


def _can_run(values: Compensation) -> bool:
    """Whether the values are in range and give a stable compensation."""
    manifold_s, slow_pole, fast_pole, slow_share, fast_share, films = values
    direct = 1 - slow_share - fast_share
    if not (0 <= manifold_s <= LONGEST_LAG_S and 0 <= slow_pole < 1 and 0 <= fast_pole < 1):
        return False
    if direct < LEAST_DIRECT_SHARE or films not in range(1, 17):
        return False
    # The two puddles feed back through the injection. Both modes of that loop must die away.
    slow, fast = slow_share * (1 - slow_pole) / direct, fast_share * (1 - fast_pole) / direct
    mean = (slow_pole - slow + fast_pole - fast) / 2
    spread = complex((slow_pole - slow - mean) ** 2 + slow * fast) ** 0.5
    return max(abs(mean + spread), abs(mean - spread)) < 1
