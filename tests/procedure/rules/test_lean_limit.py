"""The guard's rule for a link with no time-out, and what it measures, at each boundary."""

import math

import pytest

from mixid.procedure import lean_limit
from mixid.procedure.abort_rules import AbortRules
from mixid.procedure.enrichment import Enrichment
from mixid.procedure.guard import Guard
from mixid.procedure.history import History
from mixid.signals import RELEASE, Command
from tests.support.histories import (
    HAIR,
    NOW_S,
    TICK_S,
    batch_at,
    history_of,
    says,
    settings_with,
    step,
    ticks,
)
from tests.support.loop import NoTimeout
from tests.support.overrides import HOLD, unanswered

LEAN = 1 / 1.06


def no_timeout(**sections):
    return NoTimeout.model_validate(settings_with(sections).model_dump(exclude_unset=True))


def trim(share):
    return Command(True, None, 0.0, 100 * (share - 1))


class Guarded:
    """A guard that has watched an engine for 3 s, and then opened a run."""

    def __init__(self, settings=None, **signals):
        self.guard, self.now_s, self.signals = Guard(settings or no_timeout()), NOW_S - 3, signals
        self.send(None, 3)
        self.guard.open_run()

    def send(self, command, duration_s=TICK_S, **signals):
        """Whether the last of them passed. The signals stay as they were last given."""
        self.signals |= signals
        for now_s in ticks(self.now_s, self.now_s + duration_s, TICK_S):
            self.now_s = now_s
            self.guard.observe(batch_at(self.now_s, **self.signals))
            approved = self.guard.approve(command, self.now_s).command
        return approved == command


def assert_least(make, least):
    assert make().send(trim(least + 1e-9))
    run = make()
    assert not run.send(trim(least - HAIR))
    assert "too lean if the link failed" in run.guard.violation


@pytest.mark.parametrize(
    ("signals", "least"),
    [
        ({}, LEAN),
        ({"load": 60}, LEAN),
        ({"load": 60 + HAIR}, 1),
        ({"load": step(99, 60, NOW_S - 1)}, LEAN),
        ({"load": step(99, 60, NOW_S - 0.75)}, 1),
        ({"load": None}, 1),
        ({"lambda_2": 0.97}, LEAN),
        ({"lambda_2": 0.97 - HAIR}, 1),
        ({"lambda_1": step(0.8, 1, NOW_S - 0.5)}, LEAN),
        ({"lambda_1": step(0.8, 1, NOW_S - 0.25)}, 1),
    ],
)
def test_the_first_trim_is_judged_by_the_engine_before_the_run(signals, least):
    assert_least(lambda: Guarded(**signals), least)


def test_with_a_time_out_there_is_no_such_rule():
    assert Guarded(settings_with(), load=90).send(trim(0.9))


def test_the_ecus_own_fuel_passes_where_nothing_leaner_does():
    assert Guarded(load=90).send(Command(True))


def test_a_signal_that_is_too_old_when_it_arrives_does_not_count_as_seen():
    late = no_timeout(mapping={"air_flow": {"signal": "AirFlow", "delay_ms": 200}})
    assert not Guarded(late).send(trim(1))


def test_an_engine_that_was_not_seen_and_a_fixed_time_are_refused():
    blind = Guarded(lambda_1=None)
    assert not blind.send(trim(1))
    assert "not seen the engine" in blind.guard.violation
    assert not Guarded().send(Command(True, 8.0))


def settled(held, before=(), **signals):
    def make():
        run = Guarded(**dict(before))
        assert run.send(trim(held), 1.5, injection_time=8 * held, **signals)
        return run

    return make


@pytest.mark.parametrize(
    ("make", "least"),
    [
        (settled(1.0625, lambda_2=1.0), (1.0625 - 0.01) * LEAN),
        (settled(1.0625, {"load": 70}, lambda_1=0.9), 1.0625 - 0.01),
        (settled(1, {"lambda_1": 0.9, "lambda_2": 0.9}, lambda_2=0.945), 1.05 - 0.01),
        (settled(1, lambda_1=0.97), LEAN),
        (settled(1, lambda_1=0.97 - HAIR), 1),
        (settled(1, {"lambda_1": 1.125}, lambda_1=1.08), 1),
        (settled(1, lambda_1=step(0.8, 1, NOW_S + 1.125)), LEAN),
        (settled(1, lambda_1=step(1, 0.8, NOW_S + 1.4)), LEAN),
    ],
)
def test_later_ones_are_judged_by_the_leanest_bank_as_it_settled(make, least):
    assert_least(make, least)


def test_the_settled_level_is_taken_once_and_anew_in_the_next_run():
    run = settled(1)()
    assert run.send(trim(0.96)) and run.send(trim(0.96), 2, lambda_1=1.2, injection_time=7.68)
    assert run.guard.approve(RELEASE, run.now_s).command == RELEASE
    run.guard.close_run()
    run.send(None, 2, lambda_1=0.9)
    run.guard.open_run()
    assert not run.send(trim(0.99))


@pytest.mark.parametrize(("enriched", "least"), [(1.049, LEAN), (1.051, 1)])
def test_an_enrichment_in_the_course_of_the_run_ends_the_lean_side(enriched, least):
    def make():
        run = settled(1)()
        assert run.send(Command(True, None, 1.0))
        assert run.send(Command(True, None, 1.0), 2, injection_time=8 * enriched)
        return run

    assert_least(make, least)


def test_the_load_comes_from_the_best_signal_that_is_fresh():
    def load_pct(engine=(), **signals):
        settings = settings_with({"engine": dict(engine)})
        return lean_limit.load_pct(settings, history_of(**signals), NOW_S - 0.5)

    stated = {"displacement_l": 2}
    assert load_pct(stated, manifold_pressure=70) == 50
    assert load_pct(stated, load=None, manifold_pressure=70) == pytest.approx(89.79, abs=0.01)
    assert load_pct(load=None, manifold_pressure=70) == 70
    assert load_pct(load=step(40, None, NOW_S - 1.5 + TICK_S)) == 40
    assert load_pct(load=step(40, None, NOW_S - 1.5)) == math.inf


def test_a_richer_lambda_is_an_enrichment_from_two_percent_on_and_is_never_taken_back():
    assert not lean_limit.is_enriched([1, 1], [1, 0.98])
    assert lean_limit.is_enriched([1, 1], [1, 0.98 - HAIR])
    assert lean_limit.restoring_share([1, 1], [0.9, 0.95]) == 1


class Metered:
    """An Enrichment that has settled."""

    def __init__(self, **signals):
        self.history, self.now_s = History(), 0.0
        self.enrichment = Enrichment(self.history)
        self.run(1.5, **signals)
        self.enrichment.settle(self.now_s)

    def run(self, duration_s, command=HOLD, **signals):
        for now_s in ticks(self.now_s, self.now_s + duration_s, TICK_S):
            self.now_s = now_s
            self.history.observe(batch_at(self.now_s, **signals), self.now_s)
            self.enrichment.record(command, self.now_s)
        return self.enrichment.factor


def test_only_more_fuel_for_each_charge_is_an_enrichment():
    assert Metered().run(2, injection_time=9) == pytest.approx(1.125)
    assert Metered().run(1, injection_time=9) == pytest.approx(1.0625)
    assert Metered().run(2, injection_time=7) == 1
    for others in ({"air_flow": 144}, {"speed": 2000 / 1.125}, {"command": trim(1.125)}):
        assert Metered().run(2.125, injection_time=9, **others) == pytest.approx(1)
    assert Metered().run(2.125, trim(0.9375), injection_time=8) == pytest.approx(1 / 0.9375)
    assert Metered(injection_time_2=8).run(2, injection_time_2=10) == pytest.approx(1.125)


def test_one_that_lambda_may_not_have_shown_by_the_end_of_settling_counts():
    late = step(8, 9, 1.0)
    assert Metered(injection_time=late).run(2, injection_time=9) == pytest.approx(1.125)


def test_a_fixed_injection_time_is_not_the_ecus_and_nor_is_what_lingers_of_it():
    ecu = Metered()
    assert ecu.run(3, Command(True, 10.0), injection_time=10) == 1
    ecu.history.link_step_s = 0.125
    assert ecu.run(0.375, injection_time=10) == 1
    assert ecu.run(0.25, injection_time=9) == pytest.approx(1.125)
    assert ecu.run(5, Command(True, 7.0), injection_time=7) == pytest.approx(1.125)


def test_it_counts_from_where_a_warm_ups_enrichment_has_faded_to():
    ecu = Metered()
    ecu.run(2, injection_time=6)
    ecu.enrichment.fade(10)
    assert ecu.run(2, injection_time=8) == pytest.approx(8 / 7)
    ecu.enrichment.fade(10)
    assert ecu.enrichment.factor == pytest.approx(8 / 7)


@pytest.mark.parametrize(("beyond", "words"), [(-HAIR, None), (HAIR, "should give 0.89")])
def test_a_rich_trim_hides_no_lean_shift(beyond, words):
    override, richer = unanswered(settings=no_timeout()), Command(True, None, 1, 12.5)
    assert override.run(2.5, richer, lambda_1=1 / 1.125, lambda_2=1 / 1.125) is None
    found = override.run(1.25, richer, lambda_1=1.08 / 1.125 + beyond, lambda_2=1 / 1.125)
    assert says(found and found[0], words)


def test_the_level_that_settles_under_a_holding_trim_is_that_of_the_trimmed_fuel():
    def reason(level):
        override, held = unanswered(settings=no_timeout()), trim(1.125)
        override.rules = AbortRules(no_timeout(), override.history, NOW_S, held.injection_trim_pct)
        override.rules.response.check = lambda now_s: None
        assert override.run(1.5, held, lambda_1=1) is None  # a shift of 12.5%
        found = override.run(2, Command(True, None, 1, 12.5), lambda_1=level)
        return found and found[0]

    assert reason(1.07) is None
    assert "and stayed there. Check" in reason(1.09)
