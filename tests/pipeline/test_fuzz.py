"""Whatever the signals do, a run gets a strict result and no crash."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.sampling.series import between
from mixid.signals import Series, Signal
from tests.support.runs import SEGMENT_SYNCHRONOUS, STATUS, changed, simulated, without

CHANGES = {
    "zero": np.zeros_like,
    "stuck": lambda values: values[:1],
    "invalid": lambda _: np.nan,
    "negative": np.negative,
    "huge": lambda values: 100 * values,
    "tiny": lambda values: values / 100,
    "reversed": np.flip,
    "coarse": np.round,
    "shuffled": lambda values: np.random.default_rng(0).permutation(values),
    "mirrored": lambda values: 2 * values[:1] - values,
}
TIMINGS = {
    "rare": lambda series: Series(*(column[::40] for column in series)),
    "single": lambda series: Series(*(column[500:501] for column in series)),
    "bursts": lambda series: Series(np.ceil(series.time_s * 20) / 20, series.value),
    "late": lambda series: Series(series.time_s + 3, series.value),
}
SIGNALS = st.sampled_from(
    [
        *SEGMENT_SYNCHRONOUS,
        Signal.SPEED_RPM,
        Signal.AIR_FLOW_KG_H,
        Signal.INJECTION_MS,
        Signal.LAMBDA_1,
        Signal.MANIFOLD_PRESSURE_KPA,
    ]
)
MOMENTS = st.sampled_from([0, 2, 3.2, 4, 6, 7.5, 9, 12])


@pytest.mark.filterwarnings("error")
@given(
    changes=st.lists(
        st.tuples(SIGNALS, st.sampled_from(list(CHANGES)), MOMENTS, MOMENTS), max_size=2
    ),
    timing=st.none() | st.tuples(SIGNALS, st.sampled_from(list(TIMINGS))),
    left_out=st.sampled_from([(), STATUS, SEGMENT_SYNCHRONOUS]),
    end_s=st.sampled_from([12, 12, 7.2, 3.3, 1.4]),
    sections=st.sampled_from(
        [{}, {"sensor": {"time_constant_s": "estimate"}}, {"warm_up": {"enabled": True}}]
    ),
)
def test_damaged_signals(changes, timing, left_out, end_s, sections):
    run = simulated(air_s=3, fuel_s=3, manifold_pressure=True)
    signals = run.signals
    for signal, name, *span_s in changes:
        signals = changed(signals, signal, CHANGES[name], *sorted(span_s))
    if timing:
        signal, name = timing
        together = (Signal.INJECTION_MS, Signal.INJECTION_COUNTER)  # they share a frame
        for each in together if signal in together else [signal]:
            signals = signals | {each: TIMINGS[name](signals[each])}
    results = run.results(between(without(signals, left_out), 0, end_s), **sections)
    assert results
    for result in results:
        json.dumps(result.model_dump(), allow_nan=False)
        assert (result.status == "converged") == (result.reason is None)
