"""The rules on speed and air flow, on either side of each boundary."""

import itertools
import math

import pytest

from mixid.procedure.moves import OwnSwing, QuickLevel
from mixid.signals import Command, Signal
from tests.support.histories import HAIR, NOW_S, TICK_S, history_of, says, settings_with, step
from tests.support.overrides import FIXED, HOLD, Override, assert_aborts, unanswered

FAST_S = 1 / 128
TRIMMED = Command(True, None, 0, 1)
UP, DOWN = Command(True, None, 1), Command(True, None, -1)
AT_ONCE_S = 2 * TICK_S
"""The first reading could be a damaged frame."""


def square(low, high, period_s):
    return lambda now_s: high if now_s % period_s >= period_s / 2 else low


@pytest.mark.parametrize("sign", [1, -1])
def test_speed_may_leave_the_mean_of_the_last_second_by_its_limit(sign):
    before = step(1900, 2100, NOW_S - 0.5)
    limit_rpm = 2000 + sign * 125
    assert Override(speed=before).run(1, speed=limit_rpm) is None
    found = Override(speed=before).run(1, speed=limit_rpm + sign * HAIR)
    assert_aborts(found, f"from 2000 to {limit_rpm} rpm", 0.25 + TICK_S)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("scatter_rpm", "gross_rpm"), [(0, 192), (16, 224)])
def test_half_as_far_again_and_twice_the_scatter_aborts_at_once(sign, scatter_rpm, gross_rpm):
    before = square(2048 - scatter_rpm, 2048 + scatter_rpm, 0.5)
    limit_rpm = 2048 + sign * gross_rpm
    assert Override(speed=before).run(AT_ONCE_S, speed=limit_rpm) is None
    found = Override(speed=before).run(1, speed=limit_rpm + sign * HAIR)
    assert_aborts(found, "Engine speed went from 2048", AT_ONCE_S)


@pytest.mark.parametrize(
    ("command", "least", "most"),
    [
        (HOLD, 0.9 * 0.85, 1.2 * 1.15),
        (FIXED, 0.85, 1.15),
        (TRIMMED, 0.85, 1.15),
        (UP, 0.85, 1.25 * 1.15),
        (DOWN, 0.875 * 0.85, 1.15),
        (Command(True, None, 1, compensate=True), 0.85, 1.25 * 1.15),
    ],
)
def test_a_jump_of_the_air_flow_beyond_the_runs_own_swing_aborts_at_once(command, least, most):
    for limit, beyond in [(128 * least, -HAIR), (128 * most, HAIR)]:
        assert Override().run(AT_ONCE_S, command, air_flow=limit - beyond) is None
        found = Override().run(1, command, air_flow=limit + beyond)
        assert_aborts(found, f"air flow jumped from 128 to {limit:.0f} kg/h", AT_ONCE_S)


@pytest.mark.parametrize(("rate_hz", "words"), [(39, None), (40, "jumped")])
def test_the_runs_own_rise_counts_twice_on_a_slow_bus(rate_hz, words):
    override = Override(tick_s=1 / rate_hz)
    reason, _ = override.run(0.1, UP, air_flow=128 * 1.125 * 1.15 + HAIR) or (None, None)
    assert says(reason, words)


def test_the_air_flow_may_lie_exactly_at_a_gross_limit():
    for share in (1 - 0.15, 1 + 0.15):
        assert Override().run(AT_ONCE_S, FIXED, air_flow=128 * share) is None


def test_twice_the_scatter_before_the_run_widens_the_air_flows_limit():
    before = square(120, 136, 0.5)
    assert Override(air_flow=before).run(AT_ONCE_S, FIXED, air_flow=128 * 1.275 - HAIR) is None
    found = Override(air_flow=before).run(1, FIXED, air_flow=128 * 1.275 + HAIR)
    assert_aborts(found, "jumped", AT_ONCE_S)


def test_the_throttle_is_suspected_too_while_the_offset_grows():
    assert "answers the offset too sharply" in Override().run(1, UP, air_flow=256)[0]
    override = unanswered()
    assert override.run(1, UP) is None
    assert override.run(1, UP, air_flow=256)[0].endswith("hold the pedal during a run.")


@pytest.mark.parametrize("signal", ["speed", "air_flow"])
@pytest.mark.parametrize("damaged", [0, 65535])
def test_one_damaged_frame_aborts_nothing(signal, damaged):
    override = Override()
    assert override.run(TICK_S, FIXED, **{signal: damaged}) is None
    assert override.run(1, FIXED) is None


def test_a_deep_pulsation_neither_aborts_nor_hides_a_dropped_pedal():
    def pulsating(mean):  # four cylinders at 768 rpm: five cycles to a segment
        return lambda now_s: mean * (1 + 0.6 * math.sin(math.tau * now_s / (5 * FAST_S)))

    settings = settings_with({"engine": {"cylinders": 4}})
    override = Override(settings=settings, tick_s=FAST_S, speed=768, air_flow=pulsating(128))
    assert override.run(0.5, FIXED, speed=768, air_flow=pulsating(128)) is None
    reason, after_s = override.run(1, FIXED, speed=768, air_flow=pulsating(100))
    assert "jumped" in reason
    assert after_s <= 5 * FAST_S


@pytest.mark.parametrize(
    ("cylinders", "speed_rpm", "readings"),
    [(6, 2000, 2), (4, 640, 4), (4, 641, 3), (4, 960, 3), (4, 961, 2), (1, 600, 7)],
)
def test_the_median_spans_a_segment_but_at_most_a_tenth_of_a_second(cylinders, speed_rpm, readings):
    settings = settings_with({"engine": {"cylinders": cylinders, "banks": 1}})
    before = step(3000, speed_rpm, NOW_S - 1)

    def damaged_last(now_s):
        return 2 * speed_rpm if now_s == NOW_S else before(now_s)

    override = Override(settings=settings, tick_s=FAST_S, speed=damaged_last)
    found = override.run(1, FIXED, speed=speed_rpm, air_flow=40)
    assert_aborts(found, "jumped", readings * FAST_S)


def test_the_scatter_is_that_of_the_medians_in_the_last_two_seconds():
    def scatter(signal, **options):
        past = history_of(air_flow=signal, **options)[Signal.AIR_FLOW_KG_H]
        return QuickLevel(past, 0.01, NOW_S).scatter

    assert scatter(step(64, 128, NOW_S - 2 + TICK_S)) == 0
    assert scatter(step(64, 128, NOW_S - 2 + 2 * TICK_S)) == 0.25
    assert scatter(128, length_s=TICK_S) == 0


def swing_after(*stretches):
    """Each stretch is a duration, an offset, and the change of the flow."""
    swing, times_s = OwnSwing(0.125), itertools.count(0, TICK_S)
    for duration_s, offset_pct, change in stretches:
        for _ in range(round(duration_s / TICK_S)):
            swing.record(offset_pct, change, next(times_s))
    return swing


@pytest.mark.parametrize(
    ("stretches", "reach"),
    [
        ([(1, 0, 0)], (0, 0)),
        # A new offset may give the whole amplitude, and a known one what it gave before.
        ([(0.25, 0.5, 0)], (0, 0.125)),
        ([(0.25, -0.5, 0)], (0.125, 0)),
        ([(1, 0.5, 0.0625)], (0, 0.0625)),
        ([(1, 0.5, 0.0625), (1, -0.5, 0.0625)], (0, 0)),
        # An offset acts for 0.3 s more, and the flow may overshoot on its way back.
        ([(1, 0, -0.0625), (1, 1, 0.125), (5 * TICK_S, 0, 0)], (0.0625, 0.125)),
        ([(1, 0, -0.0625), (1, 1, 0.125), (6 * TICK_S, 0, 0)], (0, 0)),
        # What the flow did is learnt after 0.3 s.
        ([(1, 1, 0), (5 * TICK_S, 1, 0.5)], (0, 0)),
        ([(1, 1, 0), (6 * TICK_S, 1, 0.5)], (0, 0.5)),
        ([(1, -1, -0.375), (1, 1, 0.25), (TICK_S, -1, 0)], (0.375, 0.25)),
        # A larger offset is expected to do more in proportion, up to twice the amplitude or swing.
        ([(1, -1, -0.125), (1, 3, 0.125), (TICK_S, -3, 0)], (0.1875, 0.1875)),
        ([(1, -1, -0.125), (1, 1, 0.125), (TICK_S, 9, 0)], (0.25, 0.25)),
        ([(1, -1, -0.125), (1, 1, 0.25), (TICK_S, 9, 0)], (0.25, 0.5)),
        ([(1, 0, 0.0625), (TICK_S, 9, 0)], (0.125, 0.125)),
        # Its effect counts as learnt after 0.6 s.
        ([(1, 2, 0.125), (10 * TICK_S, 3, 0.125)], (0, 0.1875)),
        ([(1, 2, 0.125), (11 * TICK_S, 3, 0.125)], (0, 0.125)),
    ],
)
def test_the_runs_own_swing(stretches, reach):
    assert swing_after(*stretches).reach() == reach


def test_an_offset_and_a_reading_are_old_at_exactly_the_pedals_lag():
    swing = OwnSwing(0.125)
    for offset_pct, change, now_s in [(-1, 0, -1), (1, 0.5, 0), (1, 0, 0.3)]:
        swing.record(offset_pct, change, now_s)
    assert swing.reach() == (0, 1)  # twice what was seen, since the offsets span twice as much


def test_an_overshoot_that_grows_with_the_offset_aborts_nothing():
    override = unanswered()
    for offset_pct, peak in [(1, 0.2), (2, 0.4), (2, 0.55)]:
        for sign in (1, -1):
            command = Command(True, None, sign * offset_pct)
            assert override.run(2 * TICK_S, command, air_flow=128 * (1 + peak) ** sign) is None
            assert override.run(0.5, command, air_flow=128 * (1 + sign * 0.1)) is None


def creeping(share, start_s=NOW_S):
    """Slow enough to be learnt as the run's own swing."""
    return lambda now_s: 128 * (1 + share * min((now_s - start_s) / 2, 1))


@pytest.mark.parametrize(
    ("amplitude_pct", "fixed_ms", "share"), [(5, None, 0.35), (25, None, 0.4), (12.5, 8.0, 0.25)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_lasting_change_may_be_less_with_the_fuel_fixed(amplitude_pct, fixed_ms, share, sign):
    def run(share):
        settings = settings_with({"procedure": {"air_amplitude_pct": amplitude_pct}})
        command = Command(True, fixed_ms, sign)
        return unanswered(settings=settings).run(3.5, command, air_flow=creeping(sign * share))

    assert run(share - 0.002) is None
    assert "air flow went from 128 to" in run(share + 0.002)[0]


def test_a_lasting_change_is_smoothed_over_a_tenth_of_a_second():
    # From the second tick on, 128 + 48 (1 - exp(-t / 0.1)) passes 172.8 in the sixth.
    assert_aborts(Override().run(1, air_flow=176), "went from 128 to 176 kg/h", 10 * TICK_S)


def test_the_air_flow_may_stay_exactly_at_its_limit():
    override = unanswered(tick_s=0.25, air_flow=step(192, 128, NOW_S - 0.5))
    assert override.run(6, FIXED, air_flow=160) is None


def test_the_air_flow_is_held_against_its_level_before_the_start_or_before_the_excitation():
    before = step(100, 140, NOW_S - 0.5)
    assert "from 120 to" in Override(air_flow=before).run(1, air_flow=300)[0]
    before = step(100, 140, NOW_S - 0.25)
    assert "from 120 to" in Override(air_flow=before).run(1, FIXED, air_flow=300)[0]
    override = Override()
    assert override.run(1, air_flow=160) is None
    assert override.run(1, FIXED, air_flow=160) is None
    assert "from 160 to 128" in override.run(1, FIXED)[0]


@pytest.mark.parametrize(("step_s", "words"), [(0.0, "jumped"), (0.125, None)])
def test_on_a_slow_link_the_runs_own_swing_counts_for_a_step_longer(step_s, words):
    override = Override()
    override.history.link_step_s = step_s
    assert override.run(0.5, Command(True, None, 0, 1)) is None
    assert override.run(2 * TICK_S, Command(True, None, 1)) is None
    assert override.run(0.25, Command(True, None, 0, 1)) is None
    found = override.run(2 * TICK_S, Command(True, None, 0, 1), air_flow=128 * 1.2)
    assert says(found and found[0], words)
