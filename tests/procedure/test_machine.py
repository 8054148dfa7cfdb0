import itertools

import numpy as np
import pytest
from pydantic import ValidationError

from mixid.procedure import response
from mixid.procedure.gains import LAGS_S
from mixid.procedure.machine import Phase, Procedure
from mixid.procedure.waveforms import QUICK_TAPS, Prbs, waveforms
from mixid.simulator.faults import Fault
from mixid.simulator.frames import ALL_FUNCTIONS
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.oracle import Oracle, estimate
from tests.support.runs import SHORT_COURSE

TICK_S = 0.025


def advised_run(*estimates, **procedure):
    """With the basic model and fixed fuel. test_following.py has the default course."""
    lengths = {"min_excitation_s": 6, "max_excitation_s": 10}
    procedure = SHORT_COURSE | lengths | {"fuel": "fixed", "sequence": "air-then-fuel"} | procedure
    settings = settings_of(procedure=procedure, estimator={"model": "basic"}, sim=QUICK_BUS)
    loop = Loop(settings, Oracle(*estimates), tick_s=TICK_S)
    assert loop.identify().abort_reason is None
    return loop


def requests_in(loop, phase):
    return [s.request for s in loop.sent if loop.phases[round(s.time_s / TICK_S) - 1] is phase]


def stretches_in(loop, phase):
    """The requests between the pauses of the fixed injection time."""
    grouped = itertools.groupby(requests_in(loop, phase), lambda r: bool(r.fixed_injection_ms))
    return [list(requests) for is_fixed, requests in grouped if is_fixed]


def shortest_bit_s(values):
    lengths = [len(list(same)) for _, same in itertools.groupby(np.sign(values))]
    return TICK_S * min(lengths[2:-1])


@pytest.mark.parametrize(
    ("sequence", "stages"), [("together", "air fuel both"), ("air-then-fuel", "air fuel")]
)
def test_a_run_goes_through_its_phases(sequence, stages):
    loop = advised_run(sequence=sequence)
    order = [phase for phase, _ in itertools.groupby(loop.phases)]
    assert order == f"idle checking disabling settling {stages} releasing idle".split()
    assert not requests_in(loop, Phase.CHECKING)
    assert {(r.disabled, r.fixed_injection_ms) for r in requests_in(loop, Phase.SETTLING)} == {
        (ALL_FUNCTIONS, None)
    }
    air, fuel = (list(itertools.chain(*stretches_in(loop, at))) for at in (Phase.AIR, Phase.FUEL))
    assert all(r.pedal_offset_pct and not r.injection_trim_pct for r in air)
    assert all(r.injection_trim_pct and not r.pedal_offset_pct for r in fuel)
    assert len({r.fixed_injection_ms for r in air + fuel}) == 1
    assert np.diff([sent.time_s for sent in loop.sent]) == pytest.approx(TICK_S)
    assert loop.procedure.operating_point == pytest.approx((2000, 50), rel=0.002)
    loop.sent.clear()
    loop.run_for(0.5)
    assert not loop.sent


@pytest.mark.parametrize("sequence", ["together", "air-then-fuel"])
def test_precision_ends_a_run_at_its_least_length(sequence):
    loop = advised_run(estimate(1), estimate(2), sequence=sequence)
    assert loop.excitation_s == pytest.approx(6, abs=2.5 * TICK_S)


@pytest.mark.parametrize(
    "second_bank",
    [
        [],
        *(
            [estimate(2, {name: std})]
            for name, std in {"tau_s": 0.0031, "t_d": 0.0011, "alpha": 0.016, "c": 0.016}.items()
        ),
    ],
)
def test_one_imprecise_parameter_of_one_bank_makes_the_run_last_its_longest(second_bank):
    loop = advised_run(estimate(1), *second_bank, sequence="together")
    assert loop.excitation_s == pytest.approx(10, abs=2.5 * TICK_S)


def test_a_fixed_schedule_ignores_the_estimates():
    loop = advised_run(estimate(1), estimate(2), adaptive=False)
    stages_s = [TICK_S * loop.phases.count(phase) for phase in (Phase.AIR, Phase.FUEL)]
    assert stages_s == pytest.approx([5, 5], abs=1.5 * TICK_S)


def test_bit_lengths_follow_the_estimate():
    def bits_s(**values):
        loop = advised_run(estimate(1, **values), sequence="together")
        both = max(stretches_in(loop, Phase.BOTH), key=len)
        pedal, trim = zip(*((r.pedal_offset_pct, r.injection_trim_pct) for r in both), strict=True)
        return np.array([shortest_bit_s(pedal), shortest_bit_s(trim)])

    assert all(bits_s(tau_s=0.4, alpha=0.9) > 2 * bits_s(tau_s=0.08, alpha=0.6))


def test_each_stage_ends_on_its_own_parameters_and_is_gentler_once_they_are_precise():
    precise = advised_run(estimate(1), estimate(2))
    imprecise_film = advised_run(estimate(1), estimate(2, {"c": 0.05}))
    assert imprecise_film.excitation_s == pytest.approx(3 + 5, abs=2.5 * TICK_S)
    gentle_pct, full_pct = (
        abs(requests_in(loop, Phase.FUEL)[-10].injection_trim_pct)
        for loop in (precise, imprecise_film)
    )
    assert (gentle_pct, full_pct) == (6, 10)


def test_progress_rises_to_one():
    loop = Loop(settings_of(), Oracle(estimate(1), estimate(2)))
    loop.run_for(0.2)
    loop.start()
    fractions = []
    loop.run_until(lambda: fractions.append(loop.procedure.fraction_done) or loop.endings, 20)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert 0 <= min(np.diff(fractions)) <= max(np.diff(fractions)) < 0.1


def test_a_second_run_waits_for_the_engine_and_forgets_the_first():
    loop = advised_run(estimate(1), estimate(2))
    loop.pipeline = None
    loop.phases.clear()
    assert loop.start() is None
    assert "in progress" in loop.start()
    assert loop.finish().abort_reason is None
    assert TICK_S * loop.phases.count(Phase.CHECKING) == pytest.approx(2, abs=2.5 * TICK_S)
    assert loop.excitation_s == pytest.approx(10, abs=2.5 * TICK_S)


@pytest.mark.parametrize(("point", "cause"), [((2200, 50), "speed"), ((2000, 56), "air flow")])
def test_an_unsteady_engine_is_refused_until_it_is_steady(point, cause):
    loop = Loop(settings_of())
    loop.run_for(2.5)
    loop.bench.set_point(*point)
    loop.run_for(0.8)
    assert f"not steady: {cause}" in loop.start()
    loop.run_for(2)
    assert loop.start() is None


def test_a_foreign_command_blocks_the_start_for_a_second():
    loop = Loop(settings_of())
    loop.procedure.saw_foreign_command(loop.now_s)
    loop.run_for(0.9)
    assert "Someone else" in loop.start()
    loop.run_for(0.2)
    assert loop.start() is None


def test_the_first_reason_stands():
    loop = Loop(settings_of())
    loop.run_for(2.2)
    loop.start()
    loop.run_for(0.5)
    loop.procedure.abort(loop.now_s, "First.")
    loop.procedure.abort(loop.now_s, "Second.")
    loop.bench.inject(Fault.OVERHEATED)
    assert loop.finish().abort_reason == "First."


def test_nothing_starts_with_no_signals_or_when_only_listening():
    silent = Procedure(settings_of())
    assert "No speed, air_flow" in silent.start(0.0)
    assert silent.operating_point == (None, None)
    assert "listen_only" in Procedure(settings_of(can={"listen_only": True})).start(0.0)


def test_the_two_sequences_are_maximal_and_unlike():
    air, fuel = (
        np.array([prbs.level(bit / 8, 1 / 8) for bit in range(63)]) for prbs in waveforms("prbs")
    )
    for bits in (air, fuel):
        assert {bits @ np.roll(bits, shift) for shift in range(1, 63)} == {-1}
    assert max(abs(air @ np.roll(fuel, shift)) for shift in range(63)) < 63 / 2


@pytest.mark.parametrize("bit_s", [0.26, 0.33, 0.4])
def test_long_bits_leave_a_whole_step_in_every_window_of_the_abort_rules(bit_s):
    """With none, a drift of the air flow can pass for a pedal that has lost its effect."""
    time_s = np.arange(0, 60, 0.01)
    for prbs in waveforms("prbs"):
        levels = [prbs.level(now_s, bit_s) for now_s in time_s]
        holds_s = np.diff(time_s[np.flatnonzero(np.diff(levels))])
        assert 2.5 * bit_s < holds_s.max() < response.WINDOW_S - LAGS_S[-1]


def test_the_quick_sequence_is_maximal_and_outlasts_any_dead_time():
    prbs = Prbs(QUICK_TAPS)
    bits = np.array([prbs.level(bit / 8, 1 / 8) for bit in range(511)])
    assert {bits @ np.roll(bits, shift) for shift in range(1, 511)} == {-1}


@pytest.mark.parametrize(
    "sections", [{"limits": {"min_lambda": 1.3}}, {"procedure": {"min_excitation_s": 51}}]
)
def test_a_range_the_wrong_way_round_is_refused(sections):
    with pytest.raises(ValidationError, match="min_"):
        settings_of(**sections)
