"""Whether the lambda sensor and the HFM were alive during a run."""

from dataclasses import replace

import numpy as np

from mixid.estimation.prior import MAX_DEAD_TIME_S
from mixid.pipeline.screening import Rejected
from mixid.sampling.samples import Samples
from mixid.sampling.series import Signals
from mixid.signals import LAMBDA_OF_BANK, Floats, Series, Signal

MIN_VALID_SHARE = 0.5
FROZEN_S = MAX_DEAD_TIME_S + 0.5
"""A reading that stays the same so long after a step of the inputs is frozen."""
MIN_STUCK_READINGS = 12
LIVELY_SHARE = 0.7
"""A sensor whose reading changes so often is noisy, and repeats no value many times by chance."""


def screened(samples: Samples, signals: Signals, steps_s: Floats, bank: int) -> Samples:
    """The samples, less the readings of a sensor that stuck for a moment. Raises Rejected."""
    time_s, value = samples.readings
    sent = signals.get(LAMBDA_OF_BANK[bank])
    if sent is None or len(value) < max(2, MIN_VALID_SHARE * len(sent.value)):
        raise Rejected(
            "The lambda sensor is invalid or missing for most of the run; let it"
            " heat up, and check its wiring."
        )
    first, last = _plateaus(value)
    next_step_s = np.append(steps_s, np.inf)[np.searchsorted(steps_s, time_s[first])]
    frozen = time_s[last] - next_step_s > FROZEN_S
    if frozen.any():
        raise Rejected(
            f"The lambda sensor is frozen: it stays at {value[first[frozen][0]]:.4f}"
            " while air or fuel change. Check the sensor and its meter."
        )
    if len(first) < LIVELY_SHARE * len(value):
        return samples
    stuck = np.repeat(last - first >= MIN_STUCK_READINGS, last - first + 1)
    # A noise-free sensor rests too, but not in the wake of a step.
    stuck &= np.repeat(next_step_s < time_s[last], last - first + 1)
    return replace(samples, readings=Series(time_s[~stuck], value[~stuck]))


def require_live_hfm(signals: Signals) -> None:
    """An HFM that is noisy for part of the run and constant for seconds on end is frozen."""
    time_s, value = signals[Signal.AIR_FLOW_KG_H]
    first, last = _plateaus(value)
    frozen = time_s[last] - time_s[first] > FROZEN_S
    moving = len(value) - np.sum((last - first)[frozen])
    turns = np.sum(np.diff(np.sign(np.diff(value[first]))) != 0)
    if frozen.any() and turns > max(0.3 * moving, 50):
        raise Rejected(
            f"The HFM is frozen: it stays at {value[first[frozen][0]]:.1f} kg/h for"
            f" {(time_s[last] - time_s[first]).max():.0f} s. Check the sensor and its signal."
        )


def _plateaus(value: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The first and last index of each stretch of equal values."""
    first = np.flatnonzero(np.diff(value, prepend=np.nan) != 0)
    return first, np.append(first[1:], len(value)) - 1
