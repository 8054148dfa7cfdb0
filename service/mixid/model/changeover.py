"""The way from one calibration to another on a running engine.

An ECU injects any change of the fuel that it takes to be on the walls, and a mix of old and new
tables can be unstable. So the gates are shut in a ramp, the other tables are changed behind them,
and the gates are opened again. The way back is the same.
"""

import functools
import hashlib
import itertools
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mixid.model.calibration import Calibration
from mixid.model.strategies.strategy import LEAST_S, Values
from mixid.model.tables import EngineState
from mixid.signals import Floats

PULSE = 0.03
"""The share by which a ramp should move the fuel at most."""
LONG_RAMP_S, MAX_PULSE = 10.0, 0.1
"""A ramp is longer than this only to keep within that share."""
LEAST_LOAD_PCT = 10.0
"""An engine does not run below this, though an axis may begin at 0."""
STABLE = 0.999
"""On the way the ECU need not be well damped: behind shut gates its stores have their own poles."""
_SHARES = np.linspace(0, 1, 5)


@dataclass(frozen=True, eq=False)
class Changeover:
    old: Calibration
    new: Calibration

    @functools.cached_property
    def gates(self) -> frozenset[str]:
        """Their labels."""
        quantities, labels = self.old.strategy.quantities, self.old.labels
        return frozenset(it for name in labels if quantities[name].is_gate for it in labels[name])

    @functools.cached_property
    def id(self) -> str:
        """A short name for the content of the new tables."""
        digest = hashlib.sha256(self.new.strategy.name.encode())
        for label, table in sorted(self.new.tables.items()):
            arrays = (*(axis.points for axis in table.axes), table.values)
            numbers = (f"{each + 0.0:.6g}" for array in arrays for each in array.ravel().tolist())
            digest.update(" ".join((label, *numbers, "")).encode())
        return digest.hexdigest()[:12]

    def shut(self, calibration: Calibration) -> Calibration:
        """With the gates as near to 0 as their cells can be."""
        tables = (calibration.tables[label] for label in self.gates)
        return calibration.holding({it.label: it.rounded(0 * it.values) for it in tables})

    @functools.cached_property
    def flaw(self) -> str | None:
        """Why no ECU should be taken this way. It takes up to a second, once."""
        old, new = self.old, self.new
        if flaw := new.flaw(old):
            return flaw
        firing, ringing = old.engine.firing(old.probes), old.strategy.ringing
        for bank in old.banks:
            legs = self._legs(bank, old.probes)
            allowed = np.maximum(ringing(legs[0][0], firing) * (1 + 1e-9), STABLE)
            for values in itertools.chain.from_iterable(legs):
                if not (ringing(values, firing) <= allowed).all():
                    return (
                        f"bank {bank} would be unstable on the way from the old tables to the new,"
                        " as its compensation cannot be shut off; check [calibration.labels]"
                    )
        return None

    @functools.cached_property
    def times_anywhere_s(self) -> tuple[float, float, float]:
        """For an engine whose state is not known. It takes up to a second, once."""
        return self.times_s(self.old.probes)

    def times_s(self, states: EngineState) -> tuple[float, float, float]:
        """For a ramp of the gates, for that of the other tables, and for the rest after it.

        They suit an engine in any of these states.
        """
        strategy = self.old.strategy
        states = states._replace(load=np.maximum(states.load, LEAST_LOAD_PCT))
        firing, found = self.old.engine.firing(states), []
        for bank in self.old.banks:
            legs = self._legs(bank, states)
            stored_s = np.array([[strategy.stored_s(it, firing) for it in leg] for leg in legs])
            ends = (legs[0][0], legs[-1][-1])
            memory_s = np.maximum(*(strategy.memory_s(it, firing) for it in ends)) + LEAST_S
            shut_s, others_s, open_s = _ramps_s(stored_s)
            gates_s = max(shut_s, open_s)
            # A store that is not yet empty gives its fuel off at once if it is made quick at once.
            others_s = max(others_s, min(float(memory_s.max()), gates_s))
            # What the other tables have put into the stores must die away before the gates open.
            pulse = abs(stored_s[-1, -1] - stored_s[0, 0]) / memory_s
            rest_s = float((memory_s * np.log(np.maximum(pulse / PULSE, 1))).max())
            found.append((gates_s, others_s, min(rest_s, gates_s)))
        gates_s, others_s, rest_s = np.max(found, axis=0).tolist()
        return gates_s, others_s, rest_s

    def _legs(self, bank: int, states: EngineState) -> list[list[Values]]:
        """The quantities at some points of each of the three ramps."""
        old, new = self.old, self.new
        corners = [it.values_at(bank, states) for it in (old, self.shut(old), self.shut(new), new)]
        return [
            [{name: a[name] + share * (b[name] - a[name]) for name in a} for share in _SHARES]
            for a, b in itertools.pairwise(corners)
        ]


class ApprovedTables(NamedTuple):
    """The tables that a proof may write. Only the guard makes one."""

    changeover: Changeover
    times_s: tuple[float, float, float]


class Reading(IntEnum):
    """The value of a link's answer about them: which tables the ECU holds."""

    OLD = 0
    NEW = 1
    OTHER = 2


def _ramps_s(stored_s: Floats) -> list[float]:
    """From the stored fuel by ramp, point of the ramp and state."""
    steepest_s = abs(np.diff(stored_s, axis=1)).max(axis=(1, 2)) * (len(_SHARES) - 1)
    ramps_s = np.maximum(np.minimum(steepest_s / PULSE, LONG_RAMP_S), steepest_s / MAX_PULSE)
    return [float(each) for each in ramps_s]
