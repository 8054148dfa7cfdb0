"""Another device's clock is related to ours to within a millisecond."""

import numpy as np
import pytest

from mixid_drivers.clock_fit import ClockFit
from mixid_drivers.clock_rate import MAX_RATE_ERROR


def arrivals(rng, sent_s, batch_s):
    """Each packet or batch has its jitter, and now and then a long stall. The order is kept."""
    flushed_s = np.ceil(sent_s / batch_s) * batch_s if batch_s else sent_s
    packets_s, packet = np.unique(flushed_s, return_inverse=True)
    stalls_s = 0.08 * (rng.random(len(packets_s)) < 0.002)
    delays_s = 1e-4 + rng.exponential(1e-3, len(packets_s)) + stalls_s
    return np.maximum.accumulate(flushed_s + delays_s[packet])


@pytest.mark.parametrize("drift", [-2e-4, 0, 2e-4])
@pytest.mark.parametrize("batch_s", [0, 0.0503])
def test_offset_and_drift_are_followed(drift, batch_s):
    assert worst_error_s(drift, batch_s, after_s=4) < 1e-3


@pytest.mark.parametrize("drift", [-MAX_RATE_ERROR, MAX_RATE_ERROR])
@pytest.mark.parametrize("batch_s", [0, 0.0503])
def test_the_worst_clock_that_passes_for_right_is_followed_too(drift, batch_s):
    assert worst_error_s(drift, batch_s, after_s=5) < 3e-3


def worst_error_s(drift, batch_s, after_s):
    fit, sent_s = ClockFit(), np.arange(0, 45, 0.002)
    stamps_s = 1e6 + sent_s * (1 + drift)
    arrived_s, offsets_s = arrivals(np.random.default_rng(1), sent_s, batch_s), []
    for stamp_s, arrival_s in zip(stamps_s.tolist(), arrived_s.tolist(), strict=True):
        fit.note(stamp_s, arrival_s)
        offsets_s.append(fit.offset_s)
    errors_s = stamps_s + offsets_s - sent_s
    return np.abs(errors_s)[sent_s > after_s].max()


@pytest.mark.parametrize("jump_s", [-3600, -1, 1, 3600])
def test_a_clock_that_is_set_is_followed_at_once(jump_s):
    fit = ClockFit()
    assert fit.offset_s is None
    for now_s in np.arange(0, 20, 0.005):
        fit.note(now_s + 50 + jump_s * (now_s >= 10), now_s)
        assert fit.offset_s == pytest.approx(-50 - jump_s * (now_s >= 10), abs=1e-6)
