"""The daemon's control cycle on the generated files, against the model of rusEFI."""

import random

import numpy as np
import pytest

from bench import scoring
from mixid import cli
from mixid.pipeline.evaluate import evaluate
from mixid.procedure.machine import STAGES, Phase
from mixid.results.result import Origin
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.sampler import Sampler
from mixid.sampling.series import between, join
from mixid.settings.procedure import LimitSettings
from mixid.signals import Signal
from mixid.simulator.faults import Mishap
from mixid.simulator.rusefi.firmware import TUNE, Firmware
from mixid_drivers.logs.candump_writer import format_frame

CABLE = Firmware(has_electronic_throttle=False)


def assert_converges(loop):
    assert loop.identify().abort_reason is None
    assert is_restored(loop)
    results = evaluate(loop.runs[-1], loop.settings, Origin("can0", "run"))
    for result in results:
        assert result.status == "converged", result.reason
        truth = loop.bench.truth(result.bank) | loop.bench.effects()
        for name in result.parameters.estimated.keys() & scoring.COVERED:
            found = getattr(result.parameters, name)
            miss = scoring.miss_of(name, found.value, scoring.as_reported(result, truth))
            assert miss < 3 * found.std, name
    return results


def is_restored(loop):
    bench = loop.bench
    return bench.fuel.mult == 1 and not bench.throttle_pct and bench.tune == pytest.approx(TUNE)


def in_mid_run(loop):
    loop.run_for(0.2)
    assert loop.start() is None
    loop.run_until(lambda: loop.procedure.phase is Phase.BOTH)
    loop.run_until(lambda: abs(loop.bench.fuel.mult - 1) > 0.02)
    assert not (loop.link.is_unattended or is_restored(loop))
    return loop


@pytest.mark.parametrize(
    ("engine", "firmware"),
    [
        pytest.param({}, Firmware(most_tick_hz=200, map_alpha=0.6), id="old, with a MAP filter"),
        pytest.param({"air_input": "hfm"}, Firmware(), id="MAF"),
        pytest.param({"injections_per_cycle": 2}, Firmware(tooth_deg=30), id="batch"),
        pytest.param({"cylinders": 6, "banks": 2}, Firmware(), id="two banks"),
    ],
)
def test_a_run_converges_with_no_delay_typed(loop_for, engine, firmware):
    loop = loop_for(engine, firmware, analysed=True, sim={"load_pct": 40, "seed": 1})
    for result in assert_converges(loop):
        assert not any("timestamps" in note for note in result.notes)
        assert result.load_pct == pytest.approx(45, abs=2)  # the pressure in kPa


def test_a_cable_throttle_is_stepped_by_hand(loop_for):
    loop = loop_for((), CABLE, analysed=True, setup={"has_electronic_throttle": False})
    draw, side = random.Random(1).uniform, iter([1, -1] * 200)

    def step(now_s):
        if loop.procedure.phase in STAGES:
            loop.bench.engine.suffer(now_s, Mishap(air_jump_pct=next(side) * draw(5, 10)))
        return now_s + draw(0.6, 1.4)

    loop.bench.schedule(1, step)
    assert_converges(loop)
    assert not any(sent.request.pedal_offset_pct for sent in loop.sent)


def test_a_cable_throttle_that_is_not_stated_ends_the_run_with_the_cure(loop_for):
    loop = loop_for((), CABLE)
    assert "With a cable throttle, set" in loop.identify().abort_reason and is_restored(loop)


def test_a_cable_throttle_that_nobody_moves_does_not_converge(loop_for):
    setup, procedure = {"has_electronic_throttle": False}, {"max_excitation_s": 10}
    loop = loop_for((), CABLE, analysed=True, setup=setup, procedure=procedure)
    assert loop.identify().abort_reason is None
    (result,) = evaluate(loop.runs[-1], loop.settings, Origin("can0", "run"))
    assert result.status == "not_converged" and "move the pedal too" in result.reason


@pytest.mark.parametrize(("load_pct", "least_pct"), [(35, -5.7), (65, 0)])
def test_every_trim_is_fit_to_be_left_behind(loop_for, load_pct, least_pct):
    sim = {"load_pct": load_pct, "hfm_error_pct": 0}
    loop = loop_for(sim=sim, procedure={"max_excitation_s": 6})
    assert loop.identify().abort_reason is None
    trims_pct = [sent.request.injection_trim_pct for sent in loop.sent if sent.request.override]
    assert least_pct <= min(trims_pct) < least_pct + 3 < max(trims_pct)


def test_a_silent_bus_is_an_alarm_until_the_ecu_reports_again(loop_for):
    loop = in_mid_run(loop_for())
    loop.connected = False
    loop.run_for(0.12)
    assert is_restored(loop) and not loop.link.is_unattended
    assert "did not confirm the release" in loop.finish().abort_reason
    assert loop.control.state == "fault" and loop.link.is_unattended
    loop.connected = True
    loop.run_for(0.2)
    assert loop.control.state == "idle" and not loop.link.is_unattended


def test_a_lost_adapter_is_an_alarm_at_once_but_only_in_a_run(loop_for):
    loop = loop_for()
    for is_in_run in False, True:
        if is_in_run:
            in_mid_run(loop)
        loop.broken = {"receive"}
        loop.run_for(0.5 - 0.48 * is_in_run)
        assert loop.link.is_unattended == loop.link.is_unreleased == is_in_run
        loop.broken = set()
        loop.run_for(0.3)
        assert not (loop.link.is_unattended or loop.link.is_unreleased)


def test_a_hung_script_leaves_its_trim_and_an_alarm_until_it_is_reloaded(loop_for):
    loop = in_mid_run(loop_for())
    loop.bench.is_hung = True
    loop.run_for(0.35)
    assert loop.link.is_unattended and not loop.bench.throttle_pct
    assert "stale" in loop.finish().abort_reason
    assert loop.control.state == "fault" and "not confirmed" in loop.start()
    assert loop.bench.fuel.mult != 1 and loop.bench.engine.meter_lambda(1, loop.now_s) < 1.07
    loop.bench.reload()
    loop.run_for(0.2)
    assert is_restored(loop) and loop.control.state == "idle" and not loop.link.is_unattended


def test_a_reload_in_mid_run_aborts_it_and_the_next_run_starts(loop_for):
    loop = in_mid_run(loop_for())
    loop.bench.reload()
    assert "dropped the override" in loop.finish().abort_reason
    assert is_restored(loop) and loop.control.state == "idle"
    loop.run_for(2)
    in_mid_run(loop)


def test_with_a_cable_throttle_an_ignored_trim_still_aborts(loop_for):
    setup = {"has_electronic_throttle": False, "limits": LimitSettings(max_trim_pct=1)}
    assert "does not follow the trim" in loop_for((), CABLE, setup=setup).identify().abort_reason


def test_polled_marks_are_sampled_at_the_cranks_pace_and_only_once(loop_for):
    loop = loop_for((), Firmware(most_tick_hz=200), sim={"noise": 0, "speed_rpm": 3750})
    batches = []
    loop._observe = batches.append
    loop.run_for(4)
    signals = join(batch.series for batch in batches)
    assert np.diff(signals[Signal.SEGMENT_COUNTER].time_s).std() > 0.002
    engine = loop.settings.engine
    sampler = Sampler(detect_layout(signals, engine), engine, loop.settings.mapping.polled_marks)
    for end_s in np.arange(0.25, 4, 0.25):
        sampler.feed(between(signals, end_s - 0.25, end_s), end_s)
    steps_s = np.diff(sampler.samples(1).firings.time_s)[10:]
    assert len(steps_s) > 200 and abs(steps_s - 0.008).max() < 0.0004


def test_check_takes_a_pressure_for_each_segment_as_fast_enough(loop_for, tmp_path, capsys):
    frames = loop_for().bench.advance(3)
    (log := tmp_path / "bus.log").write_text("".join(map(format_frame, frames)))
    cli.main(["init", "--ecu", "rusefi", "--output", str(tmp_path)])
    assert cli.main(["check", str(log), "--config", str(tmp_path / "mixid.toml")]) == 0
    assert "faster" not in capsys.readouterr().out
