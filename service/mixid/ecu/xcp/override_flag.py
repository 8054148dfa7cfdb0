"""Says when a run's writes are in force, and when the restored values are. No I/O.

An ECU on XCP has no flag for that, and a write that it has acknowledged is not yet in force.
"""

import dataclasses
import math

import numpy as np

from mixid.ecu.xcp.override import Hold
from mixid.signals import ECU_FUNCTIONS, Series, Signal, SignalBatch

IN_FORCE_S = 0.2
"""The least wait after the values have read back. Slaves have been seen to take half of this."""
WAIT_S = 0.5
"""How long the flag waits for the functions to go off.

It then rises anyway, so that the abort rules name the function that has stayed on.
"""


class OverrideFlag:
    """The signal "override active". Where the ECU has one of its own, that must agree."""

    def __init__(self, is_measured: bool) -> None:
        self._is_measured = is_measured
        self._functions_on: set[Signal] = set()
        self._hold, self._since_s = Hold.RELEASED, -math.inf
        self._had_lambda_control = self._is_in_force = False
        self.is_restored = True
        """The measurements show the ECU's own values at work.

        Of the functions only lambda control must be back, since the others come and go anyway.
        """

    def added_to(self, batch: SignalBatch, hold: Hold) -> SignalBatch:
        self._follow(batch, hold)
        if not self._is_measured:
            flag = Series(np.array([batch.end_s]), np.array([float(self._is_in_force)]))
        elif hold in (Hold.RELEASED, Hold.RESTORING) or self._is_in_force:
            return batch
        elif measured := batch.series.get(Signal.OVERRIDE_ACTIVE):
            flag = measured._replace(value=0 * measured.value)
        else:
            return batch
        return dataclasses.replace(batch, series=batch.series | {Signal.OVERRIDE_ACTIVE: flag})

    def _follow(self, batch: SignalBatch, hold: Hold) -> None:
        if self.is_restored:
            self._had_lambda_control = Signal.LAMBDA_CONTROL_ACTIVE in self._functions_on
        for function in ECU_FUNCTIONS.keys() & batch.series.keys():
            self._functions_on.discard(function)
            if batch.series[function].value[-1] > 0:
                self._functions_on.add(function)
        if hold is not self._hold:
            self._hold, self._since_s = hold, batch.end_s
            self._is_in_force = self.is_restored = False
        waited_s = batch.end_s - self._since_s
        if hold is Hold.HELD:
            self._is_in_force |= waited_s >= (WAIT_S if self._functions_on else IN_FORCE_S)
        elif hold is Hold.RELEASED and waited_s >= IN_FORCE_S:
            has_lambda_control = Signal.LAMBDA_CONTROL_ACTIVE in self._functions_on
            self.is_restored |= has_lambda_control or not self._had_lambda_control
