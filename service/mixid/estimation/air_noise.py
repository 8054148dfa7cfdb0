"""Takes the HFM's noise out of the air where the throttle rests.

Noise in an input looks like an excitation to which lambda does not respond, and would make the
manifold seem slower than it is. Where the throttle moves, the noise is small beside the signal
and the air passes unchanged.
"""

import numpy as np

from mixid.signals import Floats
from mixid_drivers.jit import kernel

_WINDOW_S = 1.0
_SPAN = 4
"""Changes over so many samples show a ramp that single steps would hide in the noise."""
_MARGIN = 2.0
_QUARTILE_TO_STD = 0.3186
_RESTING = 1e-3
"""The variance of a resting air flow's step, as a share of the noise's."""


def denoised(air: Floats, sample_time_s: float) -> Floats:
    """The expected true air, taken as a random walk whose steps have the local size."""
    noise = (np.quantile(abs(np.diff(air, 2)), 0.25) / _QUARTILE_TO_STD) ** 2 / 6
    if noise == 0:
        return air
    ends = np.pad(air, (_SPAN // 2, _SPAN // 2), mode="edge")
    change = _moving_mean((ends[_SPAN:] - ends[:-_SPAN]) ** 2, max(_WINDOW_S / sample_time_s, 20))
    return _smoothed(air, np.maximum((change / noise - 2 * _MARGIN) / _SPAN, _RESTING))


def _moving_mean(values: Floats, width: float) -> Floats:
    total = np.concatenate(([0.0], np.cumsum(values)))
    middle, half = np.arange(len(values)), int(width) // 2
    first, last = np.maximum(middle - half, 0), np.minimum(middle + half + 1, len(values))
    mean: Floats = (total[last] - total[first]) / (last - first)
    return mean


@kernel("f8[::1](f8[::1], f8[::1])")
def _smoothed(measured: Floats, step_variance: Floats) -> Floats:
    """The Rauch-Tung-Striebel smoother of a random walk, measured with unit variance."""
    mean, variance = measured.copy(), np.ones(len(measured))
    for k in range(1, len(mean)):
        ahead = variance[k - 1] + step_variance[k]
        variance[k] = ahead / (ahead + 1)
        mean[k] = mean[k - 1] + variance[k] * (measured[k] - mean[k - 1])
    for k in range(len(mean) - 2, -1, -1):
        mean[k] += variance[k] / (variance[k] + step_variance[k + 1]) * (mean[k + 1] - mean[k])
    return mean
