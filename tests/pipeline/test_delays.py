"""An input's delay_ms, in recordings and on a live bus."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from mixid.pipeline.delays import with_late_flags
from mixid.pipeline.replay import identify, runs_in
from mixid.procedure import conditions
from mixid.procedure.history import History
from mixid.procedure.response import ResponseCheck
from mixid.settings import Settings
from mixid.signals import Command, Series, Signal, SignalBatch
from tests.support.runs import batch_of, between, in_batches, shifted, simulated

DELAYS_MS = {"air_flow": 7, "lambda_1": 40, "injection_time": 65, "segment_counter": 12}
FRAMES = {
    "injection_time": (Signal.INJECTION_MS, Signal.INJECTION_COUNTER),
    "segment_counter": (Signal.SEGMENT_COUNTER, Signal.BANK),
}


def with_delays(delays_ms, **sections):
    mapping = {key: {"signal": key, "delay_ms": delay} for key, delay in delays_ms.items()}
    return Settings.model_validate({"mapping": mapping, **sections})


def stamped_late(signals, delays_ms):
    for key, delay_ms in delays_ms.items():
        frame = {name: signals[name] for name in FRAMES.get(key, [Signal(key)])}
        signals = signals | shifted(frame, delay_ms / 1000)
    return signals


def test_late_signals_give_the_result_of_timely_ones():
    run = simulated()
    delays_ms = DELAYS_MS | {"override_active": 300}
    late = batch_of(stamped_late(run.signals, delays_ms))
    for found, expected in zip(
        identify([late], with_delays(delays_ms, estimator={"model": "basic"}), "late"),
        run.results(),
        strict=True,
    ):
        assert found.status == "converged"
        for (name, ours), (_, timely) in zip(found.parameters, expected.parameters, strict=True):
            assert ours.value == pytest.approx(timely.value, abs=0.01 * timely.std), name


@settings(max_examples=10)
@given(st.lists(st.floats(0, 6), max_size=30))
def test_the_run_does_not_depend_on_the_batches(cuts_s):
    signals = between(stamped_late(simulated().signals, DELAYS_MS), 0, 6)
    (whole,) = runs_in([batch_of(signals)], with_delays(DELAYS_MS))
    (cut,) = runs_in(in_batches(signals, cuts_s), with_delays(DELAYS_MS))
    assert cut.duration_s == whole.duration_s
    for name, series in whole.signals.items():
        np.testing.assert_array_equal(cut.signals[name], series)


def test_inputs_of_one_frame_share_its_delay():
    assert with_delays({"bank": 4}).mapping.delays_s == {"bank": 0.004, "segment_counter": 0.004}
    with pytest.raises(ValidationError, match="shares the frame of injection_time"):
        with_delays({"injection_time": 4, "injection_counter": 0})


@pytest.mark.parametrize("delay_ms", [-1, 1001, "5"])
def test_a_delay_that_is_no_age_is_refused(delay_ms):
    with pytest.raises(ValidationError, match="delay_ms"):
        with_delays({"air_flow": delay_ms})


@pytest.mark.parametrize(
    ("delays_ms", "gaps"),
    [
        ({"lambda_1": 25}, [5]),
        ({"lambda_1_valid": 25}, [3, 4, 5]),
        ({"lambda_1": 25, "lambda_1_valid": 0}, [5, 6, 7]),
    ],
)
def test_a_valid_flag_of_another_age_covers_the_readings_that_it_means(delays_ms, gaps):
    readings = Series(np.arange(10) / 100, np.where(np.arange(10) == 5, np.nan, 1.0))
    found = with_late_flags({Signal.LAMBDA_1: readings}, with_delays(delays_ms).delays_s)
    assert np.flatnonzero(np.isnan(found[Signal.LAMBDA_1].value)).tolist() == gaps


def hear(history, values, now_s):
    series = {name: Series(np.zeros(1), np.array([value])) for name, value in values.items()}
    history.observe(SignalBatch(series, 0.0), now_s)


@pytest.mark.parametrize(
    ("delay_ms", "silent_s", "reason"),
    [(0, 0.25, None), (100, 0.15, None), (100, 0.25, "stale"), (200, 0, "200 ms old")],
)
def test_a_delay_counts_towards_staleness(delay_ms, silent_s, reason):
    bench = with_delays({"lambda_1": delay_ms})
    history = History(bench.mapping.delays_s)
    hear(history, dict.fromkeys(Signal, 1.0), 10.0)
    assert history[Signal.LAMBDA_1].latest == 1  # at once, whatever its delay
    found = conditions.bad_signal(bench, history, 10 + silent_s)
    assert found is None if reason is None else reason in found


def test_a_late_air_flow_is_seen_to_follow_the_pedal():
    bench = with_delays({"air_flow": 400}, limits={"stale_s": 1.0}, engine={"banks": 1})
    history = History(bench.mapping.delays_s)
    check = ResponseCheck(bench, history)
    pedal_pct = np.repeat(np.random.default_rng(0).choice([-1.5, 1.5], 50), 8)
    for tick, offset_pct in enumerate(pedal_pct):
        flow_kg_h = 100 + 4 * pedal_pct[max(tick - 45, 0)]
        hear(
            history,
            {
                Signal.AIR_FLOW_KG_H: flow_kg_h,
                Signal.LAMBDA_1: 1.0,
                Signal.INJECTION_MS: flow_kg_h / 12,
            },
            tick / 100,
        )
        check.record(Command(override=True, pedal_offset_pct=offset_pct), tick / 100)
    assert check.check(4.0) is None
    assert check.pedal_gain.value == pytest.approx(4, rel=0.1)
