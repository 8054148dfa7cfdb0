"""The abort rules on the engine's response, on either side of their boundaries."""

import math

import numpy as np
import pytest

from mixid.procedure import response
from mixid.procedure.gains import LAGS_S, UNKNOWN, Gain, fit_gains
from mixid.procedure.history import History
from mixid.procedure.response import ResponseCheck, pedal_failure
from mixid.signals import Command, Sent, Series
from tests.support.histories import (
    HAIR,
    NOW_S,
    batch_at,
    history_of,
    says,
    settings_with,
    step,
    ticks,
)
from tests.support.loop import NoTimeout

TICK_S = 1 / 32
SETTINGS = settings_with(max_pedal_offset_pct=6)
"""So the least useful gain is 1.5 / 6 = 0.25."""
TIMES_S = np.array(ticks(NOW_S - 3, NOW_S, TICK_S))
PEDAL, TRIM = (
    Series(TIMES_S, np.random.default_rng(seed).choice([-1.0, 1.0], TIMES_S.size))
    for seed in (1, 2)
)


def at(series, time_s):
    """What was last commanded by then."""
    return series.value[max(np.count_nonzero(series.time_s <= time_s) - 1, 0)]


def measured(formula, times_s=TIMES_S):
    return Series(times_s, np.array([formula(time_s) for time_s in times_s]))


def test_the_gains_and_margins_are_those_of_least_squares():
    noise = iter(np.random.default_rng(0).normal(0, 2, TIMES_S.size))
    signal = measured(lambda t: 50 + 2 * at(PEDAL, t - 0.045) - at(TRIM, t - 0.2) + next(noise))
    columns = [[at(sent, t - lag_s) for t in TIMES_S] for sent in (PEDAL, TRIM) for lag_s in LAGS_S]
    design = np.column_stack([*columns, np.ones(TIMES_S.size)])
    weights, (squares,), *_ = np.linalg.lstsq(design, 100 * signal.value / signal.value.mean())
    covariance = squares / (TIMES_S.size - 17) * np.linalg.inv(design.T @ design)
    for gain, own in zip(fit_gains([PEDAL, TRIM], signal), (slice(8), slice(8, 16)), strict=True):
        assert gain == pytest.approx((weights[own].sum(), 3 * covariance[own, own].sum() ** 0.5))


def test_a_command_counts_from_the_moment_it_is_sent():
    sent = Series(TIMES_S - LAGS_S[0], PEDAL.value)
    signal = Series(TIMES_S, 100 + PEDAL.value - PEDAL.value.mean())
    assert fit_gains([sent], signal)[0].value == pytest.approx(1)


def test_the_margin_is_never_that_of_a_perfect_fit():
    exact = measured(lambda t: 0.5 + 0.1 * at(PEDAL, t - LAGS_S[0]))
    (of_exact,), (of_flat,) = (fit_gains([PEDAL], each) for each in (exact, measured(lambda t: 5)))
    std_pct = 100 * exact.value.std() / exact.value.mean()
    assert of_exact.margin / of_flat.margin == pytest.approx(0.15 * std_pct / 0.01)
    (unmoved,) = fit_gains([Series(TIMES_S, 0 * TIMES_S)], exact)
    assert unmoved.margin > 1e5


def test_a_gain_needs_four_spare_readings_and_a_positive_mean():
    assert fit_gains([PEDAL, TRIM], measured(lambda t: 5, TIMES_S[-19:])) == [UNKNOWN] * 2
    assert UNKNOWN not in fit_gains([PEDAL, TRIM], measured(lambda t: 5, TIMES_S[-20:]))
    assert fit_gains([PEDAL], measured(lambda t: 0)) == [UNKNOWN]


def test_a_gain_is_clear_when_its_margin_is_under_half_of_it():
    assert (Gain(2, 1 - HAIR).is_clear, Gain(2, 1).is_clear) == (True, False)


def square(amplitude, centre=0):
    """Up and down in turn, tick by tick."""
    return lambda now_s: centre + amplitude * (-1) ** round(now_s / TICK_S)


def commanded(pedal=0, trim=0, fixed_ms=None, settings=SETTINGS, end_s=NOW_S, **signals):
    """After 3.5 s of these commands and signals, each a number or a function of time."""
    check = ResponseCheck(settings, history_of(end_s, 3.5, TICK_S, **signals))
    # Commands go out up to the cycle before the check. Its window has an even number of them.
    for now_s in ticks(end_s - 3.5, end_s - 2 * TICK_S, TICK_S):
        values = (each(now_s) if callable(each) else each for each in (fixed_ms, pedal, trim))
        check.record(Command(True, *values), now_s)
    return check


def test_a_sound_engine_passes_and_each_fault_is_named():
    def following(sent, centre, gain):
        return lambda t: centre * (1 + gain * at(sent, t - LAGS_S[0]) / 100)

    commands = {"pedal": lambda t: 2 * at(PEDAL, t), "trim": lambda t: 4 * at(TRIM, t)}
    sound = {
        "air_flow": following(PEDAL, 128, 6),
        "injection_time": following(TRIM, 8, 4),
        "lambda_1": lambda t: 1 + 0.05 * math.sin(5 * t),
        "lambda_2": lambda t: 1 + 0.05 * math.sin(5 * t),
    }
    check = commanded(fixed_ms=8, **commands, **sound)
    assert check.check(NOW_S) is None
    assert check.pedal_gain.value == pytest.approx(3, rel=0.02)
    both = lambda t: following(PEDAL, 1, 6)(t) * sound["injection_time"](t)  # noqa: E731
    for fault, words in [
        ({"air_flow": 128}, "air flow is frozen at 128.0"),
        ({"air_flow": following(PEDAL, 128, 0.1)}, "does not follow the pedal"),
        ({"injection_time": 8}, "does not follow the trim"),
        ({"injection_time_2": 8}, "does not follow the trim"),
        ({"injection_time": both}, "follows the pedal though it was fixed"),
        ({"injection_time_2": following(TRIM, 10, 4)}, "not the 8.0"),
    ]:
        assert says(commanded(fixed_ms=8, **commands, **sound | fault).check(NOW_S), words), words


@pytest.fixture
def gains(monkeypatch):
    """Sets what the regressions find, so that a gain can lie exactly on a boundary."""
    found = {"air": UNKNOWN, "fuel_of_pedal": UNKNOWN, "fuel_of_trim": UNKNOWN}

    def fit(commands, signal, lags_s, may_shift=False):
        found["windows_s"] = commands[0].time_s[0], signal.time_s[:1].tolist()
        found["lags_s"], found["may_shift"] = lags_s, may_shift
        assert lags_s.size == LAGS_S.size
        if commands[1:]:
            return [found["fuel_of_pedal"], found["fuel_of_trim"]]
        return [found["wary" if may_shift else "air"]]

    monkeypatch.setattr(response, "fit_gains", fit)
    return found


def test_the_largest_pedal_offset_must_be_able_to_move_the_air_flow(gains):
    for gain, words in [(Gain(0.125, 0.125), None), (Gain(0.125, 0.125 - HAIR), "air flow")]:
        gains["air"] = gain
        assert says(commanded(square(6)).check(NOW_S), words)


def test_a_faint_effect_of_the_largest_offset_is_named_as_the_throttles_limit(gains):
    for value, pedal, words in [
        (0.1, 6, "±6%, moves the air flow by only ±0.6%: the throttle is nearly wide open"),
        (0.1 - HAIR, 6, "does not follow the pedal"),
        (0.1, 1, "does not follow the pedal"),
    ]:
        gains["air"] = Gain(value, 0)
        check = commanded(square(pedal), air_flow=square(1, 128), lambda_2=square(0.1, 1))
        assert says(check.check(NOW_S), words), (value, pedal)
    assert "only ±0.6%" in pedal_failure(History(), Series(TIMES_S[:0], TIMES_S[:0]), 5, 0.6)


def test_under_half_of_a_measured_gain_is_a_lost_effect_and_no_limit_of_the_throttle(gains):
    gains["air"] = Gain(0.125, 0)
    for before, words in [
        (Gain(0.25, 0), "nearly wide open"),
        (Gain(0.25 + HAIR, 0), "does not follow the pedal"),
        (Gain(1, 1), "nearly wide open"),
    ]:
        check = commanded(square(6), air_flow=square(1, 128))
        check.pedal_gain = before
        assert says(check.check(NOW_S), words), before


def test_a_small_pedal_offset_is_judged_only_if_lambda_alone_shows_its_effect(gains):
    gains["air"], swinging = Gain(0, 0), square(0.1, 1)
    tight = settings_with(max_pedal_offset_pct=0.625)
    for arguments, words in [
        ({"pedal": square(4.81)}, "air flow"),
        ({"pedal": square(4.79)}, None),
        ({"pedal": square(0.81), "trim": square(1)}, "air flow"),
        ({"pedal": square(0.79), "trim": square(1)}, None),
        ({"pedal": square(0.5), "trim": square(1), "settings": tight}, "air flow"),
        ({"pedal": square(0.5), "settings": tight}, "air flow"),
        ({"pedal": square(0.5 - HAIR), "settings": tight}, None),
        ({"pedal": square(0.1), "lambda_2": swinging}, "air flow"),
        ({"pedal": square(0.1), "lambda_2": swinging, "trim": square(1)}, None),
        ({"pedal": square(0.1), "lambda_2": swinging, "trim": square(1 - HAIR, 3)}, "air flow"),
        ({"pedal": 0, "lambda_2": swinging}, None),
    ]:
        assert says(commanded(**arguments).check(NOW_S), words), arguments


def test_the_pedal_may_not_lose_three_quarters_of_a_measured_gain(gains):
    for amplitude in (0.1, 1):
        for value, words in [(2, None), (2 - HAIR, "air flow")]:
            check = commanded(square(amplitude))
            check.pedal_gain, gains["air"] = Gain(8, 1), Gain(value, 0)
            assert says(check.check(NOW_S), words)
    check.forget_pedal_gain()
    assert check.pedal_gain == UNKNOWN
    gains["air"] = Gain(-1, 0)
    assert commanded(square(0.1)).check(NOW_S) is None


def test_the_clear_gain_with_the_smallest_margin_is_kept(gains):
    check, kept = commanded(square(1)), []
    for gains["air"] in [Gain(1, 1), Gain(4, 1), Gain(5, 1), Gain(6, 0.5)]:
        assert check.check(NOW_S) is None
        kept.append(check.pedal_gain)
    assert kept == [UNKNOWN, Gain(4, 1), Gain(4, 1), Gain(6, 0.5)]


def test_a_path_is_judged_once_it_has_been_excited_for_two_fifths_of_the_window(gains):
    gains["air"] = gains["fuel_of_trim"] = Gain(0, 0)
    for path, words in [("pedal", "air flow"), ("trim", "the trim")]:
        for count, expected in [(4, words), (3, None)]:
            check = ResponseCheck(SETTINGS, history_of())
            for index, now_s in enumerate(ticks(NOW_S - 10 * TICK_S, NOW_S, TICK_S)):
                offsets = [10 * (index < count) * (path == each) for each in ("pedal", "trim")]
                check.record(Command(True, None, *offsets), now_s)
            assert says(check.check(NOW_S), expected), (path, count)


def test_the_air_flow_is_called_frozen_after_eight_equal_readings(gains):
    gains["air"] = Gain(0, 0)
    for count, words in [(8, "frozen at 128.0"), (7, "does not follow the pedal")]:
        check = commanded(square(6), air_flow=step(127, 128, NOW_S - count * TICK_S))
        assert says(check.check(NOW_S), words)


def test_lambda_swings_when_its_quartiles_are_two_percent_apart():
    def swings(signal):
        return commanded(lambda_2=signal).engine_answers(NOW_S)

    assert not swings(square(0.01, 0.01))
    assert swings(square(0.01 + HAIR, 1))
    for outlier in (0.5, 1.5):
        assert not swings(step(1, outlier, NOW_S - 15 * TICK_S))
        assert swings(step(1, outlier, NOW_S - 17 * TICK_S))
    assert not swings(lambda t: square(0.1, 1)(t) if t <= NOW_S - 2 else 1)
    assert not swings(step(1, None, NOW_S - 2))


def test_the_engine_answers_when_the_fuel_moves_by_three_percent():
    def answers(injection_time):
        return commanded(injection_time=injection_time).engine_answers(NOW_S)

    assert not answers(step(1, 1.03, NOW_S - 0.125))
    assert answers(step(1, 1.031, NOW_S - 0.125))
    assert answers(step(2, 1, NOW_S - 0.75))
    assert not answers(step(2, 1, NOW_S - 0.8))
    assert not answers(step(1, None, NOW_S - 1))


def test_the_trims_gain_must_reach_its_range_within_its_margin(gains):
    for gain, amplitude, words in [
        (Gain(0.4 - 0.25, 0.25), 2, None),
        (Gain(0.4 - 0.25 - HAIR, 0.25), 2, "does not follow the trim"),
        (Gain(2.25, 0.25), 2, None),
        (Gain(2.25 + HAIR, 0.25), 2, "does not follow the trim"),
        (Gain(0, 0), 2 - HAIR, None),
    ]:
        gains["fuel_of_trim"] = gain
        assert says(commanded(trim=square(amplitude)).check(NOW_S), words), gain


def test_the_trim_is_judged_on_following_fuel_too_but_not_in_a_proof(gains):
    gains["fuel_of_trim"] = Gain(0, 0)
    assert commanded(trim=square(2)).check(NOW_S).endswith('set procedure.fuel = "fixed".')
    assert commanded(trim=square(2), fixed_ms=8).check(NOW_S).endswith("in [mapping].")
    check = commanded(trim=square(2))
    check.record(Command(True, None, 0, 2, compensate=True), NOW_S)
    assert check.check(NOW_S) is None


def test_a_steady_trim_is_no_excitation(gains):
    gains["fuel_of_trim"] = Gain(0, 0)
    assert commanded(trim=lambda t: 3 + square(10)(t) * (t > NOW_S - 0.5)).check(NOW_S) is None
    assert says(commanded(trim=square(2, 3)).check(NOW_S), "does not follow the trim")


def test_a_trim_with_bits_shorter_than_the_lags_spacing_has_its_full_gain():
    times_s = np.arange(0, 20, 0.01)
    trim = Series(times_s, np.random.default_rng(0).choice([-10.0, 10.0], times_s.size))
    injection = Series(times_s + 0.001, 100 + np.roll(trim.value, 3))
    averaged = response._averaged(trim, response.TRIM_MEAN_S)
    assert averaged.value[:5] == pytest.approx(
        [trim.value[max(n - 4, 0) : n].mean() for n in range(1, 6)]
    )
    assert fit_gains([averaged], injection)[0].value == pytest.approx(1, abs=0.2)
    assert fit_gains([trim], injection)[0].value < 0.4


def test_fixed_fuel_may_not_follow_the_pedal_as_the_air_does(gains):
    for air, fuel, pedal, words in [
        (Gain(5, 1), Gain(4, 1), square(1), None),
        (Gain(5, 1), Gain(4 + HAIR, 1), square(1), "follows the pedal"),
        (Gain(5, 3), Gain(9, 1), square(1), None),
        (Gain(5, 1), Gain(9, 1), step(0, 1, NOW_S - 0.5), None),
    ]:
        gains["air"], gains["fuel_of_pedal"] = air, fuel
        assert says(commanded(pedal, fixed_ms=8).check(NOW_S), words), (air, fuel)
        assert commanded(pedal).check(NOW_S) is None


def test_the_fuel_is_judged_only_over_the_last_two_seconds_and_since_it_was_fixed(gains):
    for fixed_ms, first_s in [
        (8, [NOW_S - 2 + TICK_S]),
        (step(None, 8, NOW_S - 1), [NOW_S - 1 + 2 * TICK_S]),
        (None, [NOW_S - 2 + TICK_S]),
    ]:
        commanded(trim=1, fixed_ms=fixed_ms).check(NOW_S)
        assert gains["windows_s"] == (NOW_S - 2 - 9 * TICK_S, first_s)


def test_the_injection_time_must_be_within_a_tenth_of_the_one_fixed_for_two_seconds(gains):
    def reason(injection_time, fixed_ms=8):
        signals = {"injection_time": injection_time, "air_flow": injection_time}  # same mixture
        return commanded(0, 25, fixed_ms, **signals).check(NOW_S)

    assert (reason(9), reason(11)) == (None, None)
    assert says(reason(9 - HAIR), "9.00 ms, not the 10.00 ms set")
    assert says(reason(11 + HAIR), "11.00 ms, not the 10.00 ms set")
    assert reason(step(20, 10, NOW_S - 2), step(4, 8, NOW_S - 2)) is None
    assert says(reason(20, step(None, 8, NOW_S - 2 - TICK_S)), "not the 10.00 ms")
    assert reason(20, step(None, 8, NOW_S - 2)) is None


def frozen_reason(swing=0.1, at_s=NOW_S - 2.1, fixed_ms=8, **signals):
    """After a step of the air flow, which only bank 1 shows. The blocks end at -2.4 to -1.5 s."""
    signals = {"air_flow": step(1, math.exp(swing), at_s), "lambda_1": step(1, 2, 15)} | signals
    return commanded(fixed_ms=fixed_ms, **signals).check(NOW_S)


def test_lambda_is_frozen_if_it_misses_a_six_percent_swing_of_the_mixture():
    assert says(frozen_reason(0.0601), "bank 2 is frozen at 1.000 though the mixture moved by 6%")
    assert frozen_reason(0.0599) is None
    assert says(frozen_reason(lambda_1=1), "bank 1 is frozen")
    assert says(frozen_reason(lambda_2=step(1, 1.0039, 15)), "bank 2 is frozen")
    assert frozen_reason(lambda_2=step(1, 1.0041, 15)) is None
    assert frozen_reason(lambda_2=step(1, 1.1, NOW_S - 0.125)) is None
    assert says(frozen_reason(0, injection_time=step(8.8, 8, NOW_S - 2.1)), "moved by 10%")
    assert frozen_reason(injection_time=step(8 / math.exp(0.1), 8, NOW_S - 2.1)) is None


def test_lambda_is_frozen_if_it_misses_a_trim_of_three_percent_however_fast(gains):
    def reason(amplitude, start_s=0, end_s=NOW_S):
        return commanded(trim=lambda t: square(amplitude)(t) * (start_s < t <= end_s)).check(NOW_S)

    assert says(reason(3.01), "bank 1 is frozen at 1.000 though the mixture moved by 6%")
    assert reason(2.99) is None
    assert (reason(20, start_s=NOW_S - 1.5), reason(20, end_s=NOW_S - 2.7)) == (None, None)
    assert says(reason(30, start_s=NOW_S - 1.5 - TICK_S), "frozen")


def test_a_noisy_sensor_is_frozen_if_it_stands_still_for_two_seconds_of_pedal_moves(gains):
    def reason(still_s, pedal_pct=1):
        history = History()
        check = ResponseCheck(SETTINGS, history)
        for now_s in ticks(NOW_S - 5, NOW_S, TICK_S):
            reading = square(0.001, 1)(now_s) if now_s <= NOW_S - still_s else 1
            history.observe(batch_at(now_s, lambda_2=reading), now_s)
            if now_s > NOW_S - 3:
                check.record(Command(True, None, square(pedal_pct)(now_s)), now_s)
        return check.check(NOW_S)

    assert says(reason(2), "bank 2 is frozen at 1.000 while the pedal")
    assert reason(2 - TICK_S) is None
    assert reason(2, pedal_pct=0) is None
    assert says(reason(3.75), "frozen")
    assert reason(4.25) is None  # it was mostly still at rest too


def test_lambda_has_one_and_a_half_seconds_to_show_the_swing():
    assert says(frozen_reason(at_s=NOW_S - 1.8), "frozen")
    assert frozen_reason(at_s=NOW_S - 1.5) is None
    assert frozen_reason(at_s=NOW_S - 2.7) is None


def test_lambda_is_not_called_frozen_on_too_little_evidence():
    assert frozen_reason(fixed_ms=step(None, 8, NOW_S - 2.7)) is None
    assert says(frozen_reason(fixed_ms=step(None, 8, NOW_S - 2.75)), "frozen")
    for name, value in [("air_flow", 2), ("injection_time", 8)]:
        assert frozen_reason(**{name: step(None, value, NOW_S - 2.4)}) is None
        assert frozen_reason(**{name: step(0, value, NOW_S - 2.4)}) is None
    assert says(frozen_reason(lambda_2=step(1, None, NOW_S - 1.4)), "frozen")  # nine blocks
    assert frozen_reason(lambda_2=step(1, None, NOW_S - 1.55)) is None


def test_a_swing_and_a_fixing_exactly_on_their_boundaries_count(monkeypatch):
    monkeypatch.setattr(response, "CLEAR_MIXTURE_SWING", np.log(2))
    check = commanded(air_flow=step(8, 16, NOW_S - 2.1))
    check.record(Command(True, 8), NOW_S - 1.5 - 4 * 0.3)
    assert says(check.check(NOW_S), "frozen")


def test_a_slow_link_stretches_the_delays_that_are_tried(gains):
    check = commanded(square(1))
    check._history.link_step_s = 0.1
    check.check(NOW_S)
    assert gains["lags_s"][[0, -1]] == pytest.approx([0.005, 0.385])
    assert gains["may_shift"] is True  # the fuel, as the ECU may begin to enrich


def test_on_a_slow_link_the_pedal_is_condemned_only_by_the_wider_margin(gains):
    for step_s, margin, words in [(0.1, 1, None), (0.1, 1 - HAIR, "air flow"), (0, 1, "air flow")]:
        check = commanded(square(1))
        check.pedal_gain, gains["air"], gains["wary"] = Gain(8, 1), Gain(1, 0), Gain(1, margin)
        check._history.link_step_s = step_s
        assert says(check.check(NOW_S), words)


def test_the_pedal_is_not_judged_by_a_window_that_lacks_one_of_its_sides(gains):
    def reason(opened_until_s, gain=UNKNOWN, **signals):
        check = commanded(step(6, -6, opened_until_s), **signals)
        check.pedal_gain, gains["air"] = gain, Gain(0, 0)
        return check.check(NOW_S)

    noisy, trim_start_s = {"air_flow": square(1, 128)}, NOW_S - 2 - 10 * TICK_S
    assert reason(trim_start_s + 7 * TICK_S, Gain(4, 1)) is None
    assert says(reason(trim_start_s + 8 * TICK_S, Gain(4, 1)), "air flow")
    assert says(reason(0, Gain(4, 1)), "air flow")  # it has only ever had one side
    swinging = {"lambda_1": square(0.1, 1)}
    assert reason(trim_start_s, **noisy, **swinging) is None
    assert says(reason(trim_start_s, **swinging), "frozen")


def test_a_side_counts_once_it_has_had_time_to_show(monkeypatch):
    monkeypatch.setattr(response, "LAGS_S", np.linspace(1 / 32, 8 / 32, 8))

    def lacks(opened_ticks):
        """Of a window of 80 commands, the last of which are eight ticks too young to show."""
        opened_s = NOW_S - (8 + opened_ticks) * TICK_S
        check = commanded(step(-1, 1, opened_s), end_s=NOW_S + 2 * TICK_S)
        return check._lacks_a_side(check._pedal_pct.since(NOW_S - 80 * TICK_S), NOW_S)

    assert (lacks(7), lacks(8)) == (True, False)


def test_with_no_time_out_a_trim_of_half_the_size_shows_a_frozen_sensor(gains):
    settings = NoTimeout.model_validate(SETTINGS.model_dump(exclude_unset=True))
    for amplitude, words in [(1.51, "frozen"), (1.49, None)]:
        assert says(commanded(trim=square(amplitude), settings=settings).check(NOW_S), words)


def test_what_moves_at_rest_is_no_answer_to_the_pedal():
    def answers(name, centre, later):
        def signal(now_s):
            return square(0.02 * (later if now_s > NOW_S else 1) * centre, centre)(
                now_s // 0.125 / 32
            )

        history = history_of(tick_s=TICK_S, **{name: signal})
        check = ResponseCheck(SETTINGS, history)
        check.begin_excitation(NOW_S)
        for now_s in ticks(NOW_S, NOW_S + 2, TICK_S):
            history.observe(batch_at(now_s, **{name: signal}), now_s)
        return check.engine_answers(NOW_S + 2)

    for name, centre in (("lambda_2", 1), ("injection_time", 8)):
        assert (answers(name, centre, 1.45), answers(name, centre, 1.55)) == (False, True), name


def test_a_shift_of_the_signal_widens_the_margin_where_one_may_come():
    noise = np.random.default_rng(3).normal(0, 0.01, TIMES_S.size)
    for shift, least, most in ((0, 1, 1), (0.1, 3.5, 4.5)):
        signal = Series(TIMES_S, 1 + noise * (1 - 9 * shift) + shift * (TIMES_S > NOW_S - 1.5))
        (plain,), (wary,) = (fit_gains([TRIM], signal, LAGS_S, may) for may in (False, True))
        assert least <= wary.margin / plain.margin <= most + 0.3


def test_a_pause_of_the_fixed_time_and_a_new_one_after_it_are_not_held_against_the_ecu():
    def fixed_ms(now_s):
        return 8 if now_s < NOW_S - 1.5 else None if now_s < NOW_S - 1 else 9

    def trim(now_s):
        return 4 * at(TRIM, now_s) if fixed_ms(now_s) else 0

    def injected(now_s):
        return (fixed_ms(now_s - LAGS_S[0]) or 11) * (1 + trim(now_s - LAGS_S[0]) / 100)

    check = commanded(0, trim, fixed_ms, injection_time=injected)
    times_s, shares = check._while_fixed(check._history["injection_time"], NOW_S)
    assert np.diff(times_s).max() == 0.5 + 10 * TICK_S
    assert set(shares.round(6)) == {0.96, 1.04}


@pytest.mark.parametrize("field", Sent._fields)
def test_what_the_link_has_sent_counts_from_the_cycle_before(field):
    history = history_of()
    check = ResponseCheck(settings_with(), history)
    for now_s, sent_pct in (1.0, 2.0), (1.25, 3.0), (1.5, 4.0), (1.75, None):
        history.link_sent = Sent(**{field: sent_pct})
        check.record(Command(True, None, 9, 9), now_s)
    time_s, pct = getattr(check, f"_{field}").since(0)
    assert (time_s.tolist(), pct.tolist()) == ([1, 1, 1.25, 1.75], [2, 3, 4, 9])
