"""Whole identifications over XCP, with the daemon's control cycle and analysis in memory."""

import numpy as np
import pytest

import mixid
from mixid.daemon.analysis import Recorded
from mixid.ecu.xcp.link import NO_PROOF
from mixid.sampling.series import join
from mixid.signals import Signal
from mixid.simulator.xcp.mapping import INPUTS
from tests.support.runs import SHORT_COURSE, assert_within_error_bars
from tests.support.xcp_loop import (
    NO_COUNTERS,
    SPLIT,
    XcpCampaignRig,
    XcpRig,
    inputs_without,
)

BASIC = {"estimator": {"model": "basic"}, "sensor": {"time_constant_s": 0.03}}
WHOLE = {"sequence": "together", "max_excitation_s": 30}
AWKWARD = {"batch_ms": 50, "write_delay_ms": 100, "timestamp_tick_ns": 1, "clock_drift_ppm": 150}


def assert_right(rig, result):
    assert result.status == "converged", result.reason
    assert_within_error_bars(result, rig.bench.truth(result.bank))


@pytest.mark.parametrize(
    "sections",
    [
        # At 2000 rpm the segments come every 10 ms, like a clock's ticks.
        {"xcp": {"inputs": inputs_without(*NO_COUNTERS)}},
        SPLIT,
    ],
    ids=["no counters", "split"],
)
def test_a_run_converges_on_an_awkward_slave_and_its_recording_gives_the_same(
    new_loop, tmp_path, sections
):
    rig = new_loop(
        XcpRig, 0.02, **sections, sim={"model": "basic", "xcp": AWKWARD}, procedure=WHOLE
    )
    rig.start()
    live = rig.finish()
    assert rig.is_restored and rig.now_s < 25
    path = tmp_path / "run.csv"
    parts = (event.data for event in rig.events if isinstance(event, Recorded))
    path.write_bytes(rig.link.recording_format.header + b"".join(parts))
    for result, replayed in zip(live, mixid.replay(path, rig.settings), strict=True):
        assert_right(rig, result)
        assert (replayed.parameters, replayed.checks) == (result.parameters, result.checks)
        assert replayed.conditions == result.conditions
        assert result.conditions.ecu_software == rig.settings.sim.xcp.epk
        assert result.conditions.lambda_before == pytest.approx(1, abs=0.03)


def test_a_campaign_visits_its_points(new_loop):
    def kind(settings):
        return XcpCampaignRig(settings, [(2000, 50), (2500, 40)])

    rig = new_loop(kind, 0.02, **BASIC, sim={"model": "basic"}, procedure=SHORT_COURSE | WHOLE)
    results = rig.run()
    assert [result.status for result in results] == ["converged"] * 4
    assert rig.is_restored


def test_a_proof_is_refused(new_loop):
    rig = new_loop(XcpRig)
    rig.run_for(0.5)
    assert rig.admission.run_obstacle(rig.now_s) is None
    assert rig.admission.run_obstacle(rig.now_s, is_proof=True) == NO_PROOF


def signals_of(loop, duration_s):
    batches, loop._digest = [], lambda cycle: batches.append(cycle.batch)
    loop.run_for(duration_s)
    return join([batch.series for batch in batches if batch])


@pytest.mark.parametrize("drift_ppm", [-200, 200])
def test_a_can_bus_is_kept_on_the_ecus_clock_to_a_millisecond(new_loop, drift_ppm):
    """Speed comes from the segment's frame, and the injection time from its event."""
    loop = new_loop(
        tick_s=0.02,
        xcp={"inputs": inputs_without("speed")},
        mapping={"speed": "EcuSegment.EngineSpeed"},
        sim={"speed_rpm": 1130, "xcp": {"batch_ms": 50, "clock_drift_ppm": drift_ppm}},
    )
    signals = signals_of(loop, 25)
    on_can, on_xcp = (signals[name].time_s for name in (Signal.SPEED_RPM, Signal.INJECTION_MS))
    errors_s = np.abs(on_can[200:-10, None] - on_xcp).min(axis=1)
    assert errors_s.max() < 1e-3 and loop.link.losses.late < 5


def test_a_slow_signal_on_can_does_not_hold_up_the_others(new_loop):
    loop = new_loop(
        xcp={"inputs": inputs_without("coolant_temperature")},
        mapping={"coolant_temperature": "EcuStatus.CoolantTemperature"},
    )
    assert Signal.COOLANT_C in signals_of(loop, 0.5)
    loop.connected = False
    assert signals_of(loop, 0.1)[Signal.AIR_FLOW_KG_H].time_s[-1] > loop.now_s - 0.005


def test_segments_are_counted_across_lost_packets(new_loop):
    inputs = inputs_without(*NO_COUNTERS) | {"load": {"label": "segctr", "event": "segment"}}
    inputs["load"] |= {"unit": "%", "factor": 0.25}  # the ECU's own counter, to compare
    loop = new_loop(xcp={"inputs": inputs})
    loop.run_for(0.5)
    loop.wire.daq_lost_share = 0.2
    signals = signals_of(loop, 2)
    steps = np.diff(signals[Signal.SEGMENT_COUNTER].value)
    assert steps.max() > 2
    np.testing.assert_array_equal(steps, np.diff(4 * signals[Signal.LOAD_PCT].value) % 256)


@pytest.mark.parametrize(("event", "cylinders"), [("5ms", 6), ("segment", 4)])
def test_an_event_that_is_not_the_segments_gets_no_counter(new_loop, event, cylinders):
    inputs = inputs_without(*NO_COUNTERS) | {
        "injection_time": INPUTS["injection_time"] | {"event": event}
    }
    loop = new_loop(xcp={"inputs": inputs}, sim={"speed_rpm": 4000})
    engine = loop.settings.engine.model_copy(update={"stated_cylinders": cylinders})
    loop.settings = loop.settings.model_copy(update={"engine": engine})
    loop.start_daemon()
    assert Signal.SEGMENT_COUNTER not in signals_of(loop, 1)


def test_a_second_bank_that_the_settings_leave_out_refuses_the_start(new_loop):
    loop = new_loop(xcp={"inputs": inputs_without(*NO_COUNTERS)})
    engine = loop.settings.engine.model_copy(update={"stated_banks": 1})
    loop.settings = loop.settings.model_copy(update={"engine": engine})
    loop.start_daemon()
    loop.run_for(2)
    assert "second lambda sensor" in loop.start()
