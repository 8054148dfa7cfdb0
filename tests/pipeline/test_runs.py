"""Finding runs in a stream, and refusing data that are not fit for use."""

import numpy as np
import pytest

from mixid.pipeline import stream as pipeline_module
from mixid.pipeline.readings import prepared
from mixid.pipeline.replay import identify
from mixid.pipeline.run import Run
from mixid.pipeline.stream import Pipeline
from mixid.sampling.series import between, join
from mixid.signals import Series, Signal
from mixid.simulator.faults import FUNCTION_FAULTS, Fault
from tests.support.runs import (
    STATUS,
    assert_close_to,
    batch_of,
    changed,
    in_batches,
    one_after_another,
    shifted,
    simulated,
    time_synchronous,
    without,
)


def assert_rejected(results, cause):
    assert results
    for result in results:
        assert (result.status, result.parameters) == ("rejected", None)
        assert cause in result.reason


@pytest.mark.parametrize("left_out", [(), STATUS[:1], STATUS], ids=["all", "no override", "none"])
def test_several_runs_in_one_log(left_out):
    runs = [simulated(), simulated(seed=1), simulated(load_pct=70), simulated(speed_rpm=3000)]
    signals = without(one_after_another(*(run.signals for run in runs)), left_out)
    results = runs[0].results(signals)
    assert len({result.id for result in results}) == 2 * len(runs)
    for number, run in enumerate(runs):
        run.assert_found(results[2 * number : 2 * number + 2])
    assert any("could not check" in note for note in results[0].notes) == (left_out == STATUS)


@pytest.mark.parametrize("left_out", [(), STATUS], ids=["status", "no status"])
def test_neither_batches_nor_the_clocks_origin_change_a_result(left_out):
    run = simulated()
    signals = without(run.signals, left_out)
    cuts_s = 1.79e9 + np.random.default_rng(0).uniform(0, 35, 400)
    streamed = identify(in_batches(shifted(signals, 1.79e9), cuts_s), run.settings, "simulated")
    assert streamed[0].time.startswith("2026-09-21")
    assert [it.model_copy(update={"time": None}) for it in streamed] == run.results(signals)


def test_the_same_run_twice_gets_two_ids():
    run = simulated()
    results = run.results(one_after_another(run.signals, run.signals))
    assert results[0].parameters == results[2].parameters
    assert len({result.id for result in results}) == 4


@pytest.mark.parametrize("jump_s", [-3600, -0.5, 0.05, 0.5, 1e6])
def test_a_clock_that_jumps_in_mid_run(jump_s):
    run = simulated()
    after = batch_of(shifted(between(run.signals, 10), jump_s), clock_jumped=jump_s < 0)
    results = identify([batch_of(between(run.signals, 0, 10)), after], run.settings, "")
    run.assert_found(results)
    assert any("1 gap" in note for note in results[0].notes)


def test_a_log_that_starts_and_ends_in_mid_run():
    run = simulated()
    run.assert_found(run.results(between(run.signals, 5, 30)))


def test_a_time_synchronous_bus():
    run = simulated(cylinders=4, banks=1, bus_period_s=0.01)
    signals = time_synchronous(run.signals, 0.01)
    (result,), (exact,) = run.results(signals), run.results()
    assert_close_to(result, run.truth[1])
    assert result.parameters.c.std > 2 * exact.parameters.c.std
    assert result.parameters.t_d.std > 2 * exact.parameters.t_d.std
    assert result.load_pct == pytest.approx(50 * 4 / 6, rel=0.03)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        *zip(
            FUNCTION_FAULTS,
            ("control", "adaptation", "purge", "EGR", "film", "post", "load"),
            strict=True,
        ),
        (Fault.LAMBDA_FROZEN, "frozen"),
        (Fault.LAMBDA_INVALID, "invalid"),
        (Fault.COMMANDS_IGNORED, "lambda control"),
    ],
)
def test_a_fault_throughout(fault, cause):
    assert_rejected(simulated(air_s=3, fuel_s=3, faults=(fault,)).results(), cause)


@pytest.mark.parametrize(
    ("signal", "change", "start_s", "end_s", "cause"),
    [
        (Signal.PURGE_ACTIVE, np.ones_like, 8, 9, "purge"),
        (Signal.EGR_ACTIVE, np.ones_like, 31, 40, "EGR"),
        (Signal.SPEED_RPM, lambda rpm: 1.2 * rpm, 20, 40, "not steady"),
        (Signal.AIR_FLOW_KG_H, lambda air: 3 * air, 20, 40, "not steady"),
        (Signal.AIR_FLOW_KG_H, lambda air: air[0], 10, 40, "HFM is frozen"),
        (Signal.AIR_FLOW_KG_H, lambda air: np.nan, 0, 40, "no valid air flow"),
        (Signal.SPEED_RPM, np.zeros_like, 0, 40, "not running"),
        (Signal.INJECTION_MS, np.zeros_like, 20, 21, "fuel was cut"),
        (Signal.COOLANT_C, lambda _: 30, 0, 40, "cold"),
    ],
)
def test_a_fault_for_a_while(signal, change, start_s, end_s, cause):
    run = simulated()
    assert_rejected(run.results(changed(run.signals, signal, change, start_s, end_s)), cause)


def test_one_banks_sensor_does_not_spoil_the_other():
    run = simulated()
    first, second = run.results(changed(run.signals, Signal.LAMBDA_2, lambda y: y[0], 20))
    assert_close_to(first, run.truth[1])
    assert_rejected([second], "frozen")


@pytest.mark.parametrize("change", [lambda y: y[0], lambda _: np.nan, lambda _: 6.5535])
def test_a_sensor_that_fails_for_a_moment_is_bridged(change):
    run = simulated()
    run.assert_found(run.results(changed(run.signals, Signal.LAMBDA_1, change, 22, 22.8)))


def test_an_ecu_that_is_slow_to_shut_the_purge_valve():
    run = simulated()
    run.assert_found(run.results(changed(run.signals, Signal.PURGE_ACTIVE, np.ones_like, 0, 2.4)))


def test_segment_frames_overrule_a_default_but_not_a_written_setting():
    run = simulated(cylinders=5, banks=1)
    run.assert_found(run.results(engine={}))
    assert_rejected(run.results(engine={"cylinders": 4}), "cylinders = 5")


@pytest.mark.parametrize("length_s", [0.012, 0.05, 0.3, 1.1, 1.5])
def test_a_scrap_of_a_log_gets_a_reason(length_s):
    results = simulated().results(between(simulated().signals, 0, length_s))
    assert results
    assert all(result.status != "converged" and result.reason for result in results)


def test_an_endless_run_is_refused_and_not_held(monkeypatch):
    monkeypatch.setattr(pipeline_module, "MAX_RUN_S", 20.0)
    run = simulated()
    results = identify(in_batches(run.signals, range(35)), run.settings, "")
    assert_rejected(results[:2], "longer than 20 s")


def test_running_estimates_close_in_on_the_final_one():
    run = simulated()
    pipeline, seen, ended = Pipeline(run.settings), [], []
    for batch in in_batches(run.signals, np.arange(0, 35, 0.3)):
        ended += pipeline.feed(batch)
        assert pipeline.running == (1.1 < batch.end_s < 34)
        seen += [(batch.end_s, each.parameters) for each in pipeline.track() if each.bank == 1]
    assert len(ended) == 1
    assert pipeline.finish() == pipeline.track() == []
    after_air = [parameters for time_s, parameters in seen if time_s < 19][-1]
    assert after_air.tau_s.determined
    assert not after_air.c.determined
    for (name, final), (_, last) in zip(run.results()[0].parameters, seen[-1][1], strict=True):
        assert abs(last.value - final.value) < final.std, name


def test_memory_holds_no_more_than_the_open_run():
    run = simulated()
    pipeline = Pipeline(run.settings)
    stream = join([run.signals, *(shifted(between(run.signals, 0, 1), 36 + i) for i in range(90))])
    for batch in in_batches(stream, range(130)):
        pipeline.feed(batch)
    assert np.ptp(pipeline._gather()[Signal.LAMBDA_1].time_s) < 10


def test_readings_that_are_sent_twice_count_once():
    run = simulated(bus_period_s=0.01)
    twice = {
        name: Series((time_s[:, None] + [0, 0.005]).ravel(), np.repeat(value, 2))
        for name, (time_s, value) in run.signals.items()
        if name in (Signal.AIR_FLOW_KG_H, Signal.LAMBDA_1)
    }
    kept = prepared(Run(run.signals | twice, 35.0, True), run.settings).run.signals
    for name in twice:
        np.testing.assert_array_equal(kept[name].value[-3400:], run.signals[name].value[-3400:])
        assert len(kept[name].value) <= len(run.signals[name].value)
    found, expected = run.results(run.signals | twice)[0], run.results()[0]
    assert_close_to(found, run.truth[1])
    # Either copy may have come first after the measurement, and the fit allows for that.
    for (name, ours), (_, once) in zip(found.parameters, expected.parameters, strict=True):
        assert ours.std >= 0.95 * once.std, name
        added_std = max(ours.std**2 - once.std**2, 0) ** 0.5
        assert abs(ours.value - once.value) < 0.2 * once.std + 2 * added_std, name


@pytest.mark.parametrize(
    ("reading", "air_rests"),
    [
        (lambda values: np.full_like(values, 4.0), False),
        (lambda values: np.full_like(values, 1.52), False),
        (lambda values: 12 * values, False),
        (lambda values: np.full_like(values, 4.0), True),
    ],
    ids=["lean stop", "narrow range", "noisy", "still air flow"],
)
def test_fuel_cut_is_not_called_a_frozen_sensor(reading, air_rests):
    run = simulated()
    signals = changed(run.signals, Signal.LAMBDA_1, reading, 10, 16)
    if air_rests:
        signals = changed(signals, Signal.AIR_FLOW_KG_H, np.mean, 10, 16)
    result = run.results(signals)[0]
    assert result.status == "rejected"
    assert "fuel cut" in result.reason and "frozen" not in result.reason
