"""Engines and buses unlike the default: the run goes through, and the engine is treated gently."""

import dataclasses

import numpy as np
import pytest

from mixid.procedure.machine import Phase
from mixid.signals import ECU_FUNCTIONS, Series, Signal
from mixid.simulator.faults import Fault
from mixid.simulator.throttle import pedal_gain
from tests.support.loop import Loop, settings_of

SEGMENT_SIGNALS = (Signal.SEGMENT_COUNTER, Signal.BANK, Signal.INJECTION_COUNTER)
EITHER_FUEL = pytest.mark.parametrize("fuel", ["follow", "fixed"])
COARSE_STEPS = {
    Signal.LAMBDA_1: 1 / 128,
    Signal.LAMBDA_2: 1 / 128,
    Signal.AIR_FLOW_KG_H: 1.0,
    Signal.INJECTION_MS: 0.05,
    Signal.SPEED_RPM: 10.0,
}


def short_loop(sim=None, engine=None, limits=None, fuel="follow", **options):
    sections = {"sim": sim or {}, "engine": engine or {}, "limits": limits or {}}
    settings = settings_of(procedure={"max_excitation_s": 12, "fuel": fuel}, **sections)
    return Loop(settings, **{"tick_s": 0.04} | options)


def without(*signals):
    def rewire(batch):
        kept = {signal: series for signal, series in batch.series.items() if signal not in signals}
        return dataclasses.replace(batch, series=kept)

    return rewire


def scaled(signals, factor):
    def rewire(batch):
        changed = {
            signal: Series(series.time_s, factor(batch) * series.value)
            for signal, series in batch.series.items()
            if signal in signals
        }
        return dataclasses.replace(batch, series=batch.series | changed)

    return rewire


def plain_bus(period_s):
    """Time-synchronous and coarse, with coolant once a second and no optional signal."""
    due_s, last_s = {}, [0.0]

    def rewire(batch):
        kept = {}
        if batch.end_s < last_s[0]:  # a new loop
            due_s.clear()
        last_s[0] = batch.end_s
        lean = without(*SEGMENT_SIGNALS, *ECU_FUNCTIONS, Signal.LOAD_PCT)(batch)
        for signal, (times_s, values) in lean.series.items():
            if batch.end_s >= due_s.get(signal, 0):
                due_s[signal] = batch.end_s + (
                    0.95 if signal is Signal.COOLANT_C else period_s - 0.005
                )
                step = COARSE_STEPS.get(signal, 1.0)
                kept[signal] = Series(times_s[-1:], np.round(values[-1:] / step) * step)
        return dataclasses.replace(batch, series=kept)

    return rewire


def flow_swing_pct(loop):
    pedal_pct = max(abs(sent.request.pedal_offset_pct) for sent in loop.sent)
    return pedal_pct * pedal_gain(loop.settings.sim.load_pct)


@pytest.mark.parametrize(
    "options",
    [
        {"sim": {"noise": 0}},
        {"sim": {"noise": 0, "t_d": 1.0}},
        {"sim": {"t_d": 1.0, "tau_s": 0.8, "sensor_time_constant_s": 0.1}},
        {"sim": {"speed_rpm": 5000, "load_pct": 60}},
        {"sim": {"speed_rpm": 800, "load_pct": 15}, "engine": {"cylinders": 3, "banks": 1}},
        {"sim": {"frame_loss_pct": 10, "hfm_error_pct": 8}},
        {"pedal_scale": 6.0},
        {"pedal_scale": 0.3},
        {"rewire": plain_bus(0.01), "tick_s": 0.01},
        {"rewire": plain_bus(0.05), "tick_s": 0.025},
        {
            "rewire": plain_bus(0.05),
            "tick_s": 0.025,
            "sim": {"noise": 0, "speed_rpm": 1500, "load_pct": 20},
        },
    ],
    ids=lambda options: str(options).split("<")[0],
)
@EITHER_FUEL
def test_the_run_excites_well_and_lambda_stays_well_inside(options, fuel):
    loop = short_loop(fuel=fuel, **options)
    assert loop.identify().abort_reason is None
    assert 0.85 < min(loop.lambdas) < 0.97
    assert 1.03 < max(loop.lambdas) < 1.15
    assert 4 < flow_swing_pct(loop) < 13


@pytest.mark.parametrize("sim", [{"misfire_pct": 1}, {"noise": 8}])
def test_spikes_beyond_the_window_do_not_trip(sim):
    loop = short_loop(sim, limits={"max_lambda": 1.12, "min_lambda": 0.88}, fuel="fixed")
    assert loop.identify().abort_reason is None
    assert max(loop.lambdas) > 1.12


def test_spikes_that_keep_coming_add_up():
    def flicker(batch):
        return 1.4 if batch.end_s > 5 and batch.end_s % 0.2 < 0.1 else 1.0

    loop = short_loop(rewire=scaled((Signal.LAMBDA_1,), flicker))
    assert "Lambda of bank 1" in loop.identify().abort_reason


@EITHER_FUEL
@pytest.mark.parametrize("pedal_scale", [0.5, 5.0])
def test_a_blind_air_flow_sensor_does_not_let_the_pedal_run_away(fuel, pedal_scale):
    loop = short_loop({"t_d": 1.0}, fuel=fuel, pedal_scale=pedal_scale)
    loop.bench.inject(Fault.HFM_FROZEN)
    assert "air flow is frozen" in loop.identify().abort_reason
    assert flow_swing_pct(loop) <= 12


@pytest.mark.parametrize("after_s", [0, 0.4, 1.2])
@pytest.mark.parametrize(
    ("fault", "bank", "cause"),
    [
        (Fault.PEDAL_NOT_APPLIED, None, "does not follow the pedal"),
        (Fault.LAMBDA_FROZEN, 2, "sensor of bank 2 is frozen"),
    ],
)
def test_a_fault_amid_long_air_bits_is_given_its_own_name(fault, bank, cause, after_s):
    loop = short_loop({"speed_rpm": 1000, "load_pct": 50}, fuel="fixed")
    loop.run_for(0.2)
    loop.start()
    loop.run_until(lambda: loop.procedure.phase is Phase.BOTH)
    loop.run_for(after_s)
    loop.bench.inject(fault, bank=bank)
    assert cause in loop.finish().abort_reason


def test_a_throttle_with_no_authority_is_named():
    loop = short_loop(pedal_scale=0.02)
    assert "near full throttle" in loop.identify().abort_reason


@pytest.mark.parametrize(("fuel", "shifted"), [("follow", 1.05), ("fixed", 1.08)])
def test_a_mixture_that_shifts_without_control_is_brought_back(fuel, shifted):
    def shift(batch):
        return shifted if loop.bench.overridden else 1.0

    loop = short_loop(fuel=fuel, rewire=scaled((Signal.LAMBDA_1, Signal.LAMBDA_2), shift))
    assert loop.identify().abort_reason is None
    assert np.mean(loop.lambdas) == pytest.approx(1.0, abs=0.015)


@EITHER_FUEL
def test_an_enrichment_is_kept_and_narrows_the_swing(fuel):
    loop = short_loop(
        fuel=fuel, rewire=scaled((Signal.LAMBDA_1, Signal.LAMBDA_2), lambda batch: 0.87)
    )
    assert loop.identify().abort_reason is None
    assert np.mean(loop.lambdas) == pytest.approx(0.87, abs=0.01)
    assert min(loop.lambdas) > 0.81


def test_the_bank_with_less_room_sets_the_swing():
    loop = short_loop(rewire=scaled((Signal.LAMBDA_2,), lambda batch: 1.12))
    assert loop.identify().abort_reason is None
    assert max(loop.lambdas) < 1.19


def test_banks_that_the_ecu_fuels_differently_are_fixed_at_their_mean():
    def second_bank(batch):
        if not (injection := batch.series.get(Signal.INJECTION_MS)):
            return batch
        is_fixed = loop.sent and loop.sent[-1].request.fixed_injection_ms
        second = Series(injection.time_s, injection.value * (1.0 if is_fixed else 1.06))
        return dataclasses.replace(batch, series=batch.series | {Signal.INJECTION_2_MS: second})

    loop = short_loop(fuel="fixed", rewire=second_bank)
    assert loop.identify().abort_reason is None
    assert np.mean(loop.lambdas) == pytest.approx(1 / 1.03, abs=0.012)


def test_the_swing_backs_off_when_lambda_drifts_towards_its_window():
    def drift(batch):
        return np.interp(batch.end_s, [5, 11], [1.0, 1.11])

    loop = short_loop(limits={"max_lean_shift_pct": 15}, rewire=scaled((Signal.LAMBDA_1,), drift))
    assert loop.identify().abort_reason is None
    assert 0 < abs(loop.sent[-20].request.injection_trim_pct) < 8
    assert max(loop.lambdas[-100:]) < 1.2


@pytest.mark.parametrize(
    "limits",
    [
        {"max_pedal_offset_pct": 0.6, "max_trim_pct": 3},
        {"max_injection_ms": 8.3},
        {"max_injection_change_pct": 5},
        {"max_run_s": 8},
    ],
    ids=str,
)
@EITHER_FUEL
def test_the_procedure_keeps_within_tight_limits_by_itself(limits, fuel):
    loop = short_loop(limits=limits, fuel=fuel)
    assert loop.identify().abort_reason is None
    assert sum(bool(sent.request.injection_trim_pct) for sent in loop.sent) > 50


@pytest.mark.parametrize("signal", [Signal.COOLANT_C, Signal.OVERRIDE_ACTIVE, Signal.LAMBDA_2])
def test_an_engine_is_not_commanded_without_a_needed_signal(signal):
    loop = short_loop(rewire=without(signal))
    loop.run_for(0.2)
    assert f"No {signal} signal" in loop.start()


def test_a_jump_of_the_bus_clock_changes_nothing():
    def jumping(batch):
        offset_s = -3600 * int(batch.end_s)
        moved = {signal: Series(t + offset_s, value) for signal, (t, value) in batch.series.items()}
        return dataclasses.replace(batch, series=moved, end_s=batch.end_s + offset_s)

    plain, jumped = short_loop(), short_loop(rewire=jumping)
    assert plain.identify() == jumped.identify()
    assert plain.sent == jumped.sent
