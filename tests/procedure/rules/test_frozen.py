"""The rules for a frozen sensor and for fuel cut, on a recorded run and in a proof."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from mixid.pipeline import sensors
from mixid.pipeline.screening import Rejected
from mixid.procedure.activity import RunFailed
from mixid.procedure.proof.frame_transfer import FrameTransfer
from mixid.procedure.proof.load_steps import LoadSteps
from mixid.procedure.proof.transfer import Action
from mixid.sampling import frozen
from mixid.sampling.samples import NO_FIRINGS, Samples
from mixid.signals import Series, Signal
from tests.support.histories import HAIR, NOW_S, batch_at, history_of, settings_with, step

NO_STEPS = np.empty(0)


def noise(count):
    """Readings that change and reverse every time."""
    return [1 + index % 2 / 8 for index in range(count)]


def series(*parts):
    """Eight readings a second, from 0 s on."""
    values = np.concatenate(parts).astype(float)
    return Series(np.arange(values.size) / 8, values)


def test_readings_stand_still_within_rounding():
    for values, still in [([], True), ([0, 1e-9], True), ([0, 2e-9], False), ([1, 1, 0], False)]:
        assert frozen.stands_still(np.array(values)) is still, values
    assert not frozen.stands_still(np.array([math.nan, math.nan]))


def test_a_sensor_is_noisy_if_over_half_of_its_readings_change():
    for values, noisy in [([1], False), ([1, 2], True), ([1, 2, 2], False), ([1, 2, 3, 3], True)]:
        assert frozen.is_noisy_at_rest(np.array(values)) is noisy, values


def test_a_sensor_must_show_four_percent_of_a_swing():
    assert not frozen.misses_swing([1.5, 2, 1], 25)
    assert frozen.misses_swing([1.5, 2 - HAIR, 1], 25)


def test_a_plateau_may_outlast_a_step_within_it_by_the_time_to_answer():
    readings = series(noise(8), [7] * 25, noise(7), [9] * 41)  # 1 to 4 s, and 5 to 10 s
    for steps_s, found in [
        ([], None),
        ([2], None),
        ([2 - HAIR], (7, 3)),
        ([1], (7, 3)),
        ([1 - HAIR], None),
        ([6], (9, 5)),
        ([1, 6], (7, 5)),
    ]:
        assert frozen.frozen_after_step(readings, np.array(steps_s), 2) == found, steps_s
    assert frozen.frozen_after_step(series([7] * 25, noise(2)), np.zeros(1), 2) == (7, 3)


def test_a_long_plateau_is_frozen_only_if_the_rest_is_noise():
    def found(*parts):
        return frozen.frozen_amid_noise(series(*parts), 2)

    assert found(noise(60), [7] * 17) is None
    assert found(noise(60), [7] * 18, noise(9)) == (7, 2.125)
    assert found(noise(52), [7] * 18) is None  # 50 reversals
    assert found([1.125], noise(52), [7] * 18) == (7, 2.125)
    # 60 reversals are 30% of 200 readings, of which the plateau counts as one.
    assert found(noise(62), range(10, 147), [999] * 18) is None
    assert found(noise(62), range(10, 146), [999] * 18) == (999, 2.125)


def test_a_noisy_sensor_is_stuck_if_it_repeats_a_value_twelve_times_across_a_step():
    def stuck(count, step_s, noisy=28):
        readings = series(noise(8), [7] * count, noise(noisy - 8))
        return np.flatnonzero(frozen.stuck_readings(readings, np.array([step_s]))).tolist()

    assert stuck(13, 1) == stuck(13, 2.5 - HAIR) == list(range(8, 21))
    assert stuck(12, 1) == stuck(13, 1 - HAIR) == stuck(13, 2.5) == []
    assert stuck(13, 1, noisy=27) == []  # under 70% of the readings change


def screened(readings, steps_s=NO_STEPS, sent=None):
    signals = {Signal.LAMBDA_2: readings if sent is None else series(noise(sent))}
    return sensors.screened(Samples(NO_FIRINGS, readings, 3), signals, steps_s, 2).readings


def test_a_run_needs_half_of_its_lambda_readings_and_at_least_two():
    assert screened(series(noise(5)), sent=10).value.size == 5
    assert screened(series(noise(2))).value.size == 2
    for count, sent in [(5, 11), (1, 1)]:
        with pytest.raises(Rejected, match="invalid or missing"):
            screened(series(noise(count)), sent=sent)
    with pytest.raises(Rejected, match="invalid or missing"):
        sensors.screened(Samples(NO_FIRINGS, series(noise(5)), 3), {}, NO_STEPS, 2)


def test_a_run_loses_its_stuck_readings_and_is_rejected_after_two_seconds_of_them():
    time_s, values = screened(series(noise(8), [0.9] * 17, noise(40)), np.ones(1))
    assert (time_s[7:9].tolist(), values.tolist()) == ([0.875, 3.125], noise(48))
    with pytest.raises(Rejected, match=r"frozen: it stays at 0\.9000"):
        screened(series(noise(8), [0.9] * 18, noise(40)), np.ones(1))


def test_a_run_is_rejected_if_a_noisy_air_flow_stands_still_for_two_seconds():
    sensors.require_live_air({Signal.AIR_FLOW_KG_H: series(noise(60), [7] * 17)})
    with pytest.raises(Rejected, match=r"stays at 7\.0 kg/h for 2 s"):
        sensors.require_live_air({Signal.AIR_FLOW_KG_H: series(noise(60), [7] * 18)})


def test_lambda_over_2_for_more_than_two_seconds_on_end_is_fuel_cut():
    def runs(lean):
        """With the lean readings first, amid the others after a shorter spell, and last."""
        rest = noise(100)
        return series(lean, rest), series(rest, [3] * 2, rest, lean, rest), series(rest, lean)

    for readings in (*runs([3] * 17), *runs([2] * 60)):
        assert screened(readings).value.size == readings.value.size
    for readings in runs([2 + HAIR] * 18):
        with pytest.raises(Rejected, match=r"fuel cut: it is over 2 for up to 2\.1 s"):
            screened(readings)


def test_lambda_over_2_in_more_than_a_fifth_of_the_readings_is_fuel_cut():
    spells = [1, 1, 1, 1, 2 + HAIR] * 20
    assert screened(series(spells)).value.size == 100
    with pytest.raises(Rejected, match=r"fuel cut: it is over 2 for up to 0\.0 s"):
        screened(series(spells[1:]))


def test_a_plateau_is_fuel_cut_if_it_is_the_leanest_reading_and_at_least_1_3():
    for plateau, other, cause in [
        (1.3, 1, r"fuel cut: it stays at 1\.3, the lean end"),
        (1.3 - HAIR, 1, "frozen"),
        (1.5, 1.5 + HAIR, "frozen"),
    ]:
        with pytest.raises(Rejected, match=cause):
            screened(series(noise(8), [plateau] * 18, noise(40), [other]), np.ones(1))


def test_a_still_air_flow_is_put_down_to_fuel_cut_if_either_bank_shows_it():
    still = {Signal.AIR_FLOW_KG_H: series(noise(60), [7] * 18)}
    for sensor in (Signal.LAMBDA_1, Signal.LAMBDA_2):
        for last, cause in [(3, "fuel cut"), (1, "HFM is frozen"), (math.inf, "HFM is frozen")]:
            with pytest.raises(Rejected, match=cause):
                sensors.require_live_air(still | {sensor: series(noise(60), [last] * 18)})


class ProofSensors:
    """The sensor checks of a proof, apart from the rest of its course."""

    def __init__(self, max_trim_pct=12, **signals):
        self.now_s = NOW_S
        self.history = history_of(**signals)
        transfer = FrameTransfer(settings_with(), lambda: self.now_s)
        transfer.resting = Action(-1.0)
        settings, plan = settings_with(max_trim_pct=max_trim_pct), SimpleNamespace(dead_time_s=0.4)
        self.steps = LoadSteps(settings, self.history, transfer, plan, lambda: self.now_s)

    def pulse(self, room_pct, **signals):
        """The actions of the rich pulse. Raises RunFailed."""
        actions = []
        for action in self.steps._check_sensors(room_pct):
            actions.append(action)
            self.now_s += 0.125
            self.history.observe(batch_at(self.now_s, **signals), self.now_s)
        return actions


def test_a_proofs_pulse_outlasts_the_dead_time_and_keeps_within_the_limits():
    for room_pct, max_trim_pct, trim_pct in [(9, 12, 5), (3, 12, 3), (9, 2, 2)]:
        actions = ProofSensors(max_trim_pct).pulse(room_pct, lambda_1=0.9, lambda_2=0.9)
        assert actions == [Action(-1.0, trim_pct)] * 8


def test_each_sensor_must_show_a_quarter_of_a_proofs_pulse():
    shown = 1.125 * (1 - 1 / 128)
    assert ProofSensors(lambda_2=1.125).pulse(3.125, lambda_1=0.9, lambda_2=shown)
    for lambda_2 in (shown + 1e-6, 1.25):
        with pytest.raises(RunFailed, match="bank 2 did not answer 3% more fuel"):
            ProofSensors(lambda_2=1.125).pulse(3.125, lambda_1=0.9, lambda_2=lambda_2)


def test_a_proof_ends_when_a_noisy_sensor_stands_still_for_a_step():
    steps = ProofSensors(lambda_2=step(0.9, 1, NOW_S - 1)).steps
    steps._is_noisy = [False, True]
    steps._check_not_frozen(NOW_S - 1.25)
    with pytest.raises(RunFailed, match="bank 2 is frozen"):
        steps._check_not_frozen(NOW_S - 1)
