"""Timestamps that come in ticks or batches, values that are rounded, and the causes named."""

import re

import numpy as np
import pytest

from mixid.check.checklist import Checklist
from mixid.check.signals import check_rates
from mixid.check.wiring import WiringCheck
from mixid.cli import main
from mixid.ecu.survey import Survey
from mixid.pipeline.readings import prepared
from mixid.pipeline.run import Run
from mixid.sampling.recovery.ticks import evened
from mixid.sampling.resolution import rounding
from mixid.sampling.series import between, by_frame
from mixid.signals import Series, Signal
from tests.support.inputs import frames_in, write_log
from tests.support.rasters import exported, grid, held, in_rasters
from tests.support.recordings import recording
from tests.support.runs import (
    STATUS,
    assert_within_error_bars,
    batch_of,
    changed,
    simulated,
    time_synchronous,
    without,
)

FOUR = {"cylinders": 4, "banks": 1, "speed_rpm": 2300}
AIR, FUEL, LAMBDA = Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS, Signal.LAMBDA_1


def ticks(tick_s):
    return lambda time_s: (time_s + 0.0007) // tick_s * tick_s


def batches(batch_s):
    def stamp(time_s):
        end_s = np.ceil(time_s / batch_s) * batch_s
        return end_s + 0.00004 * (np.arange(len(end_s)) - np.searchsorted(end_s, end_s))

    return stamp


def six_digits(from_s):
    return lambda time_s: np.array([float(f"{each:.6g}") for each in time_s + from_s])


def restamped(signals, stamp):
    return {name: Series(stamp(it.time_s).round(6), it.value) for name, it in signals.items()}


def table(signals, period_s=0.004):
    return exported(in_rasters(signals), grid(signals, period_s), hold=True)


def with_losses(signals, share):
    left, rng = {}, np.random.default_rng(0)
    for names in by_frame(signals):
        kept = rng.random(len(signals[names[0]].value)) > share
        left |= {name: Series(*(column[kept] for column in signals[name])) for name in names}
    return left


def rounded(signals, name, step):
    return changed(signals, name, lambda value: np.round(value / step) * step)


def said(result):
    return " ".join((result.reason or "", *result.notes))


def assert_as_sound(result, sound):
    for name in ("tau_s", "t_d", "alpha", "c"):
        ours, theirs = (getattr(each.parameters, name) for each in (result, sound))
        assert abs(ours.value - theirs.value) < ours.std, name


@pytest.mark.parametrize(
    ("stamp", "size"),
    [(ticks(0.008), "8"), (ticks(0.015625), "15.6"), (batches(0.004), "4")],
    ids=["8 ms", "15.6 ms", "batches"],
)
def test_frames_with_coarse_timestamps_give_the_right_result(stamp, size):
    run = simulated(**FOUR)
    (result,) = run.results(restamped(run.signals, stamp))
    assert result.status == "converged" and f"batches of {size} ms" in said(result)
    assert_as_sound(result, *run.results())


@pytest.mark.parametrize(
    "stamp",
    [
        ticks(0.01),
        ticks(0.1),
        ticks(0.5),
        six_digits(975),
        lambda it: np.float32(it + 8e4) + 0 * it,
    ],
    ids=["10 ms", "100 ms", "500 ms", "six digits", "float32"],
)
def test_a_table_whose_time_was_rounded_gives_the_right_result(stamp):
    run = simulated(**FOUR)
    (result,) = run.results(restamped(table(run.signals), stamp))
    assert result.status == "converged" and "evened out" in said(result)
    assert_as_sound(result, *run.results(table(run.signals)))


@pytest.mark.parametrize(("tick_s", "lost"), [(0.05, 0), (0.01, 0.02)])
def test_timestamps_that_cannot_be_restored_are_the_reason(tick_s, lost):
    run = simulated(**FOUR)
    (result,) = run.results(restamped(with_losses(run.signals, lost), ticks(tick_s)))
    assert result.status == "rejected"
    assert result.reason.startswith(f"The timestamps come in ticks or batches of {1000 * tick_s:g}")


def test_the_wait_of_one_meters_batches_is_within_the_error_bars():
    run = simulated(**FOUR)
    (result,) = run.results(run.signals | restamped({LAMBDA: run.signals[LAMBDA]}, batches(0.012)))
    assert result.status == "not_converged"
    assert "timestamps" in result.reason and "faster" not in result.reason
    assert_within_error_bars(result, run.truth[1])


def row_per_frame(signals):
    """Three frames in a burst each 10 ms, and a row with all values at each."""
    bursts_s = grid(signals, 0.01)
    rows_s = (bursts_s[:, None] + [0, 0.0002, 0.0004]).ravel()
    names = (AIR, LAMBDA, FUEL)
    return {
        name: held(held(signals[name], rows_s[place::3]), rows_s)
        for place, name in enumerate(names)
    }


def stalls(time_s):
    return np.where(time_s % 1 < 0.08, time_s // 1 + 0.08, time_s)


SOUND_TIMES = {
    "as simulated": lambda signals: signals,
    "to 1 ms": lambda signals: restamped(signals, ticks(0.001)),
    "lost frames": lambda signals: with_losses(signals, 0.2),
    "a slow bus": lambda signals: with_losses(time_synchronous(signals, 0.02), 0.1),
    "lost rows": lambda signals: with_losses(table(signals, 0.01), 0.1),
    "a row per frame": row_per_frame,
    "stalls": lambda signals: restamped(signals, stalls),
}


@pytest.mark.parametrize("case", SOUND_TIMES)
def test_sound_timestamps_are_left_alone(case):
    assert evened(SOUND_TIMES[case](simulated(**FOUR).signals)).tick_s == 0


@pytest.mark.parametrize(("tick_s", "label"), [(0.004, "note"), (1 / 64, "PROBLEM")])
def test_check_names_coarse_timestamps_and_nothing_else(tmp_path, capsys, tick_s, label):
    frames = frames_in(recording("four_cylinders")[0])[0][:6000]
    frames = [it._replace(time_s=round(it.time_s // tick_s * tick_s, 6)) for it in frames]
    (config := tmp_path / "bench.toml").write_text("engine = { cylinders = 4, banks = 1 }")
    main(["check", str(write_log(tmp_path / "log", frames)), "--config", str(config)])
    out = capsys.readouterr().out
    assert re.search(f"{label} +The timestamps come in ticks", out)
    assert out.count("PROBLEM") == (label == "PROBLEM")


def test_check_sees_batches_and_a_rounding_in_two_seconds_of_a_steady_engine(capsys):
    run, checklist = simulated(**FOUR), Checklist(print, print)
    signals = restamped(rounded(between(run.signals, 1.1, 2.9), AIR, 3.6), batches(0.016))
    wiring = WiringCheck(run.settings)
    wiring.add(batch_of(signals))
    wiring.report(checklist)
    check_rates(run.settings, Survey(), wiring.longest_running(), checklist)
    out = capsys.readouterr().out
    assert "PROBLEM  The timestamps" in out and "air_flow seems rounded to steps of 3.6" in out


@pytest.mark.parametrize(("name", "step"), [(FUEL, 0.256), (FUEL, 0.1), (LAMBDA, 0.01), (AIR, 3.6)])
def test_a_rounding_is_named_and_no_fault_is(name, step):
    run = simulated(**FOUR)
    (result,) = run.results(rounded(run.signals, name, step))
    run.assert_found([result])
    assert f"{name} seems rounded to steps of {step:g}" in said(result)
    assert result.checks.diagnosis.finding == "none"
    assert abs(result.derived.share_sum - 1) < 2.5 * result.derived.share_sum_std


@pytest.mark.parametrize(("step", "status"), [(0.05, "not_converged"), (0.1, "rejected")])
def test_a_rounding_that_hides_the_response_is_the_reason(step, status):
    run = simulated(**FOUR)
    (result,) = run.results(rounded(run.signals, LAMBDA, step))
    assert result.status == status and result.reason.startswith("lambda_1 seems rounded")
    assert not re.search("purge|dead time|sensor", said(result))


def test_the_levels_of_an_excitation_are_no_rounding():
    run = simulated(**FOUR)
    assert "rounded" not in said(*run.results())
    by_chance = rounded(run.signals, FUEL, 0.064)  # levels that give nearly the true swing
    assert rounding(FUEL, between(by_chance, 2.5, 33)[FUEL]).is_guess
    assert "rounded" not in said(*run.results(by_chance))


@pytest.mark.parametrize("period_s", [0.05, 0.1, 0.45])
def test_a_slow_table_is_blamed_for_its_rate_alone(period_s):
    run = simulated(**FOUR)
    (result,) = run.results(table(run.signals, period_s))
    assert result.reason.startswith("The timing of the signals is too coarse")
    assert not re.search("purge|dead time|bus|frame", result.reason + str(result.notes[1:]))


@pytest.mark.parametrize("seconds", [4, 30])
def test_an_injection_time_that_ramps_and_is_held_is_not_called_interpolated(seconds):
    run = simulated(**FOUR)
    mark_s = run.signals[FUEL].time_s
    ramp = Series(mark_s, 5 + 3 * abs(mark_s // 4 % 2 - np.exp(-(mark_s % 4) / 0.15)))
    signals = between(table(run.signals | {FUEL: ramp}, 0.01), 3, 3 + seconds)
    found = prepared(Run(signals, seconds, False), run.settings)
    assert not found.run.unfit and "injection_time was interpolated" not in str(found.notes)


def test_a_recording_with_lambda_control_on_is_evaluated_but_never_converges():
    run = simulated(**FOUR)
    sound = without(run.signals, STATUS)
    time_s = run.signals[FUEL].time_s
    flag = {Signal.LAMBDA_CONTROL_ACTIVE: Series(time_s, np.ones(len(time_s)))}
    (off,), (on,) = run.results(sound), run.results(sound | flag)
    assert (off.status, on.status) == ("converged", "not_converged")
    assert on.parameters.t_d.value == pytest.approx(off.parameters.t_d.value, abs=0.001)
    assert "lambda control on" in on.reason and on.bench_evidence is None


def test_only_a_run_under_an_override_is_advised_of_its_commands():
    run = simulated(air_s=3, fuel_s=3, air_pct=0, fuel_pct=0, **FOUR)
    (own,), (other,) = run.results(), run.results(between(without(run.signals, STATUS), 2.5, 9))
    assert "no excitation" in own.reason and "pedal offset" in own.reason
    assert "no excitation" in other.reason and "pedal offset" not in other.reason


def test_a_trim_that_is_not_applied_is_no_fault_of_the_injectors():
    run = simulated(**FOUR)
    (result,) = run.results(simulated(fuel_pct=0, **FOUR).signals | {FUEL: run.signals[FUEL]})
    assert "does not follow the injection time" in result.reason
    assert not re.search("purge|dead time", said(result))


def test_a_steady_engine_with_a_noisy_air_flow_has_no_faulty_sensor():
    run = simulated(air_s=3, fuel_s=3, air_pct=0, fuel_pct=0, **FOUR)
    noise = np.random.default_rng(0).normal
    (result,) = run.results(changed(run.signals, AIR, lambda it: it * noise(1, 0.05, len(it))))
    assert "excit" in result.reason.lower() and "sensor" not in result.reason


def test_gaps_are_not_blamed_on_the_length_of_the_run():
    run = simulated(**FOUR)
    time_s, value = run.signals[AIR]
    holes = {AIR: Series(time_s, np.where(time_s % 0.2 < 0.06, np.nan, value))}
    (result,) = run.results(run.signals | holes)
    assert "lost, invalid" in result.reason and "record longer" not in result.reason
