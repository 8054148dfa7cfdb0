"""The rule on a lasting lean shift, on either side of each boundary."""

import math

import numpy as np
import pytest

from mixid.procedure.lean_shift import _stays_above
from mixid.signals import Command
from tests.support.histories import HAIR, NOW_S, TICK_S, says, settings_with, step
from tests.support.overrides import FIXED, HOLD, unanswered

RICH = 0.875
EXCITED = Command(True, None, 1)
"""Leaves the mixture to the ECU."""
RICHER = Command(True, None, 1, 12.5)
LEAN = "shifted lean"


class Enriched:
    """Both banks are at RICH before the override, and unless a test says otherwise."""

    def __init__(self, **options):
        self.override = unanswered(**{"lambda_1": RICH, "lambda_2": RICH} | options)

    def run(self, duration_s, command=HOLD, **signals):
        """The reason, if any; `after_s` then has its time."""
        signals = {"lambda_1": RICH, "lambda_2": RICH} | signals
        reason, self.after_s = self.override.run(duration_s, command, **signals) or (None, None)
        return reason

    def lingering(self, later_s=0.0):
        return self.override.rules.lean_shift.lingering(self.override.now_s + later_s)


def assert_limit(make, limit, duration_s, command, bank=1, **signals):
    """Lambda may stay just below `limit`, and not just above."""
    for beyond, words in [(-HAIR, None), (HAIR, f"bank {bank} {LEAN}")]:
        reason = make().run(duration_s, command, **{f"lambda_{bank}": limit + beyond}, **signals)
        assert says(reason, words), (beyond, reason)


@pytest.mark.parametrize("bank", [1, 2])
@pytest.mark.parametrize(
    ("command", "shift"), [(HOLD, 1.08 * 1.08), (EXCITED, 1.08), (FIXED, 1.08)]
)
def test_lambda_may_rise_by_its_limit_and_in_settling_by_the_switch_off_shift(bank, command, shift):
    assert_limit(Enriched, RICH * shift, 1.25, command, bank)


def test_a_fifth_of_the_fuel_is_missed_within_a_second_and_named():
    engine = Enriched()
    assert says(engine.run(2, EXCITED, lambda_2=1.1), "from 0.88 before the run to 1.04")
    assert engine.after_s == 0.75


def test_a_reading_that_stands_still_may_be_a_frozen_sensor_and_the_reason_says_so():
    def reason(lambda_2):
        engine = Enriched()
        assert engine.run(1.25, HOLD, lambda_2=lambda_2) is None
        assert engine.run(0.125, EXCITED, lambda_2=lambda_2) is None
        return engine.run(3, RICHER, lambda_2=lambda_2)

    assert reason(1.0).endswith("Or the sensor of bank 2 is frozen: its reading stands still.")
    assert reason(lambda now_s: 1 + now_s / 1e4).endswith("look for air leaks.")


def test_the_limit_is_a_setting_and_lambda_may_lie_exactly_on_it():
    settings = settings_with(max_lean_shift_pct=25)
    assert Enriched(settings=settings).run(1.25, EXCITED, lambda_1=RICH * 1.25) is None
    assert_limit(lambda: Enriched(settings=settings), RICH * 1.25, 1.25, EXCITED)


def test_lambda_may_lie_exactly_on_the_limit_above_its_settled_level():
    engine = Enriched(settings=settings_with(max_lean_shift_pct=25), lambda_1=0.75)
    assert engine.run(1) is None
    assert engine.run(1.25, EXCITED, lambda_1=RICH * 1.25) is None


def test_the_level_before_is_the_median_of_the_last_second():
    engine = Enriched(lambda_1=step(0.75, 1, NOW_S - 0.5))
    assert says(engine.run(2, lambda_1=1.2), "from 0.88 before")


def settled_at(level, **signals):
    def make():
        engine = Enriched()
        assert engine.run(1, lambda_1=level, **signals) is None
        return engine

    return make


def test_the_switch_off_shift_is_allowed_for_until_the_commands_take_it_back():
    assert_limit(settled_at(1), 1.08, 1.25, EXCITED)
    for command in (Command(True, 9.0), Command(True, None, 0, 12.5), Command(True, 8.0, 0, 12.5)):
        engine = settled_at(1)()
        assert engine.run(1.5, command, lambda_1=1) is None  # the longest dead time
        assert says(engine.run(1.25, command, lambda_1=1), LEAN)

        def corrected(command=command):
            engine = settled_at(1)()
            assert engine.run(2.5, command) is None
            return engine

        assert_limit(corrected, 1.08 / 1.125, 1.25, command)


def test_a_mixture_that_settled_rich_may_come_back_to_its_level():
    assert_limit(settled_at(0.78), RICH * 1.08, 1.25, EXCITED)


def test_a_loss_just_before_the_excitation_is_not_taken_for_the_settled_level():
    limit = 1.08 * (RICH * 1.08)
    for level, ticks, words in [(limit, 6, None), (limit + HAIR, 6, "to 1.02"), (1.1, 4, None)]:
        engine = Enriched()
        assert engine.run(ticks * TICK_S, lambda_2=level) is None
        assert says(engine.run(TICK_S, EXCITED, lambda_2=level), words)


def test_a_bank_that_had_more_fuel_goes_leaner_when_both_are_fixed_alike():
    def make():
        own_ms = step(20, 8, NOW_S - 0.6)
        return Enriched(
            injection_time_2=lambda now_s: own_ms(now_s) + (now_s > NOW_S - 0.3),
            injection_time=step(1, 8, NOW_S - 0.6),
        )

    assert_limit(make, RICH * 1.08 * 8.5 / 8, 1.25, FIXED, bank=2, injection_time_2=8)
    assert_limit(make, RICH * 1.08, 1.25, EXCITED, bank=2, injection_time_2=8)
    assert_limit(make, RICH * 1.08, 1.25, FIXED, injection_time_2=8)


def test_a_lean_trim_explains_lambda_for_as_long_as_the_longest_dead_time():
    lean = Command(True, None, 0, -12.5)
    assert_limit(lambda: trimmed(lean), 1.08, 1.25, lean)
    engine = trimmed(lean)
    assert engine.run(1.5, EXCITED, lambda_1=1.07) is None
    assert says(engine.run(1, EXCITED, lambda_1=1.07), LEAN)
    assert engine.after_s == 0.125


def trimmed(command):
    engine = Enriched()
    assert engine.run(1.25, command) is None
    return engine


def test_with_the_fuel_fixed_only_the_runs_own_air_explains_lambda():
    def opened(command):
        engine = Enriched()
        assert engine.run(1.25, command, air_flow=144) is None
        return engine

    pedal = Command(True, 8.0, 1)
    assert_limit(lambda: opened(pedal), 1.08 * 1.125 * RICH, 1.25, pedal, air_flow=144)
    for command in (FIXED, EXCITED):
        assert_limit(lambda c=command: opened(c), 1.08 * RICH, 1.25, command, air_flow=144)


def test_the_air_flows_scatter_counts_as_the_runs_own():
    def make():
        engine = Enriched(air_flow=step(120, 128, NOW_S - 1))
        assert engine.run(1.25, FIXED, air_flow=144) is None
        return engine

    assert_limit(make, 1.08 * (1 + 4 / 128) * RICH, 1.25, FIXED, air_flow=144)


def test_an_excursion_that_fades_within_half_a_second_is_no_shift():
    assert Enriched().run(2, EXCITED, lambda_1=step(1.2, RICH, NOW_S + 0.4375)) is None


def test_both_halves_of_the_second_and_its_median_must_be_above_the_limit():
    assert _stays_above(np.array([0, 2.5, 2.5, 0]), 1) is True
    for values in ([1, 1, 9, 9], [9, 9, 1, 1], [1, 9, 1, 1, 9, 1]):
        assert _stays_above(np.array(values), 1) is False


def test_misfires_weigh_no_more_than_the_lambda_window():
    def misfiring(now_s):
        return 5 if now_s % 0.5 == 0 else 0.95

    assert (
        trimmed(Command(True, None, 0, -8)).run(2, Command(True, None, 0, -8), lambda_1=misfiring)
        is None
    )


def test_it_is_checked_ten_times_a_second_and_needs_two_readings():
    def lean_from_zero():
        engine = Enriched(now_s=0.0).override
        engine.rules.record(EXCITED, 0.0)
        for _ in range(99):
            engine.history["lambda_2"].add([1.2], 0.0)
        return engine

    assert lean_from_zero().rules.lean_shift.check(0.1 - HAIR) is None
    assert says(lean_from_zero().rules.lean_shift.check(0.1), LEAN)
    engine = lean_from_zero()
    for now_s, words in [(5, None), (5.5, f"bank 2 {LEAN}")]:
        engine.history["lambda_2"].add([1.2], now_s)
        assert says(engine.rules.lean_shift.check(now_s), words)


@pytest.mark.parametrize("command", [EXCITED, Command(True, None, 0, 10)])
def test_a_warm_up_may_lose_its_enrichment_slowly_but_not_at_once(command):
    def fading(now_s):
        return RICH * math.exp((now_s - NOW_S) / 400) / (1 + command.injection_trim_pct / 100)

    options = {"settings": settings_with({"warm_up": {"enabled": True}})}
    assert says(Enriched().run(90, command, lambda_1=fading), LEAN)
    engine = Enriched(**options)
    assert engine.run(90, command, lambda_1=fading) is None
    level = fading(NOW_S + 90)
    # The levels lag by 20 s, which is 5%.
    assert engine.run(1.5, command, lambda_1=1.02 * level) is None
    assert says(engine.run(1.5, command, lambda_1=1.05 * level), f"from {level / 1.04:.2f}")


def test_a_warm_up_tells_the_engines_drift_from_the_commands():
    def enriching(now_s):  # by a tenth on average
        return Command(True, None, 0, 25 if now_s % (2 * TICK_S) else 0)

    def warmed():
        engine = Enriched(settings=settings_with({"warm_up": {"enabled": True}}))
        assert engine.run(TICK_S, EXCITED) is None
        assert engine.run(40, enriching, lambda_1=0.9 * 0.92, lambda_2=0.9 * RICH) is None
        return engine

    at_rest = 0.92 - (0.92 - RICH) * math.exp(-40 / 20)
    for share, words in [(1.07, None), (1.1, LEAN)]:
        engine = warmed()
        assert engine.run(1, EXCITED, lambda_1=at_rest) is None
        assert says(engine.run(1.25, EXCITED, lambda_1=share * at_rest), words)


@pytest.mark.parametrize("level", [1.1, 1.3])
def test_an_engine_that_stays_lean_after_the_abort_is_remembered_for_a_minute(level):
    engine = Enriched()
    assert engine.run(0.25, EXCITED, lambda_2=1.1) is None
    assert engine.lingering() is None
    assert engine.run(2, EXCITED, lambda_2=level)
    words = f"Bank 2 is still lean: lambda is {level:.2f}, and was 0.88"
    assert says(engine.lingering(), words)
    assert says(engine.lingering(60), words)
    assert engine.lingering(60 + HAIR) is None


def test_it_is_forgotten_once_lambda_has_been_back_for_most_of_half_a_second():
    engine = Enriched()
    assert engine.run(2, EXCITED, lambda_1=1.1)
    for value, ticks, words in [(1.08 * RICH, 4, "still"), (1.08 * RICH, 1, None), (1.1, 8, None)]:
        for _ in range(ticks):
            engine.override.now_s += TICK_S
            engine.override.history["lambda_1"].add([value], engine.override.now_s)
        assert says(engine.lingering(), words)
