"""Takes the HFM's noise out of the air where the throttle rests.

Noise in an input looks like an excitation to which lambda does not respond, and would make the
manifold seem slower than it is. Where the throttle moves, the noise is small beside the signal
and the air passes unchanged.
"""

import numpy as np

from mixid.signals import Floats

_WINDOW_S = 1.0
_MIN_WINDOW = 40
_SHORT, _LONG = 2, 8
_MAX_GROWTH = 1.6
"""The most by which noise may change more over _LONG samples than over _SHORT, in variance.
An excitation changes far more."""
_MAX_NOISE, _MAX_SHARE = 0.025, 0.5
"""The largest change that counts as noise: of the mean air, or of the run's largest change."""
_RIPPLE_RIDGE = 0.02


def denoised(air: Floats, ripple: Floats, sample_time_s: float, steps: int) -> Floats:
    """Rows: the air, then the two ripple regressors, all averaged alike where the air rests."""
    rows = np.vstack((air - _ripple_amplitudes(air, ripple) @ ripple, ripple))
    window = steps * max(round(_WINDOW_S / sample_time_s), _MIN_WINDOW)
    short, long = (
        moving_mean(_change(rows[0], span * steps) ** 2, window) for span in (_SHORT, _LONG)
    )
    resting = (long < _MAX_GROWTH * short) & (long < max(_MAX_NOISE**2, _MAX_SHARE**2 * long.max()))
    return np.where(resting, moving_mean(rows, window // 2), rows) if resting.any() else rows


def _ripple_amplitudes(air: Floats, ripple: Floats) -> Floats:
    """A first guess from the air alone, with the excitation's steps clipped. Lambda refines it."""
    steps, regressors = np.clip(np.diff(air), -0.05, 0.05), np.diff(ripple)
    normal = regressors @ regressors.T + _RIPPLE_RIDGE**2 * len(steps) * np.eye(2)
    return np.asarray(np.linalg.solve(normal, regressors @ steps), float)


def _change(values: Floats, span: int) -> Floats:
    index = np.arange(len(values))
    after, before = values.take((index + span // 2, index - span // 2), mode="clip")
    return np.asarray(after - before)


def moving_mean(values: Floats, width: int) -> Floats:
    """Centred, along the last axis."""
    count = values.shape[-1]
    total = np.zeros((*values.shape[:-1], count + 1))
    np.cumsum(values, axis=-1, out=total[..., 1:])
    first = np.maximum(np.arange(count) - width // 2, 0)
    last = np.minimum(np.arange(count) + width // 2 + 1, count)
    mean: Floats = (total.take(last, axis=-1) - total.take(first, axis=-1)) / (last - first)
    return mean
