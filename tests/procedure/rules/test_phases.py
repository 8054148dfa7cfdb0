"""The state machine's own transitions and time-outs, with signals by formula and no engine."""

from unittest import mock

import pytest

from mixid.procedure import machine
from mixid.procedure.activity import RunFailed
from mixid.procedure.machine import Ending, Phase, Procedure, Step
from mixid.results.proof import Proof
from mixid.results.result import Origin
from mixid.signals import RELEASE, Command, CompensationRequest, Operation, Sent
from tests.support.histories import HAIR, NOW_S, batch_at, says, settings_with, step, ticks
from tests.support.loop import NoTimeout
from tests.support.results import converged

TICK_S = 0.25
SETTINGS = settings_with()
READ = CompensationRequest(Operation.READ, 1, 0)
EXCITING = Command(True, 8.0)


class Run:
    """A procedure on a steady engine whose ECU obeys, watched for `watched_s` until NOW_S."""

    def __init__(self, settings=SETTINGS, watched_s=3, now_s=NOW_S, **signals):
        self.procedure = Procedure(settings)
        self.now_s = now_s - watched_s - TICK_S
        self.last = Step(None)
        self.run(watched_s + TICK_S, **signals)

    @property
    def phase(self):
        return self.procedure.phase

    def tick(self, elapsed_s=TICK_S, **signals):
        self.now_s += elapsed_s
        obeyed = {"override_active": bool(self.last.command and self.last.command.override)}
        self.procedure.observe(batch_at(self.now_s, **obeyed | signals), self.now_s)
        self.last = self.procedure.step(self.now_s)
        return self.last

    def run(self, duration_s, **signals):
        return [self.tick(**signals) for _ in ticks(0, duration_s, TICK_S)]

    def until(self, phase, **signals):
        """Starts a run if there is none, and gives the time to this phase."""
        start_s = self.now_s
        if self.phase is Phase.IDLE:
            assert self.procedure.start(self.now_s) is None
        while self.phase is not phase:
            assert self.now_s < start_s + 10, f"still {self.phase}"
            self.tick(**signals)
        return self.now_s - start_s


@pytest.fixture
def activity(monkeypatch):
    """Takes the identification's place. It stays in `air` until a test says otherwise."""
    double = mock.Mock(needs_compensation=False, fraction_done=0.25)
    double.begin.return_value = double.advance.return_value = "air"
    double.command.return_value = EXCITING
    double.take_request.return_value = double.outcome.return_value = None
    monkeypatch.setattr(machine, "IdentificationActivity", lambda settings, history: double)
    return double


def test_a_run_goes_through_its_phases_and_ends_once(activity):
    run = Run()
    assert run.last == Step(None)
    assert run.until(Phase.DISABLING) == TICK_S
    activity.prepare.assert_called_once_with(run.now_s)
    assert run.last == Step(Command(override=True))
    assert run.last.command.compensate is False
    assert run.until(Phase.SETTLING) == TICK_S
    assert run.until(Phase.AIR) == 1.5
    assert run.last == Step(EXCITING)
    activity.begin.assert_called_once_with(mock.ANY, run.now_s)
    activity.advance.return_value = "fuel"
    assert (run.tick(), run.phase) == (Step(EXCITING), Phase.FUEL)
    activity.advance.assert_called_once_with(run.now_s)
    activity.command.assert_called_with(run.now_s)
    assert run.procedure.fraction_done == 0.25
    activity.advance.return_value = None
    assert run.run(1) == [Step(RELEASE), Step(RELEASE), Step(None, Ending(None)), Step(None)]
    activity.finish.assert_called_once_with(run.now_s - TICK_S)
    assert (run.phase, run.procedure.fraction_done) == (Phase.IDLE, 1)
    assert run.until(Phase.DISABLING) == 2 - TICK_S  # the engine is watched anew
    assert run.procedure.fraction_done == 0.25


def test_a_real_identification_moves_the_pedal_and_leaves_the_fuel_to_the_ecu():
    run = Run()
    assert (run.procedure.fraction_done, run.procedure.operating_point) == (0, (2000, 50))
    run.until(Phase.AIR)
    assert (run.last.command.fixed_injection_ms, abs(run.last.command.pedal_offset_pct)) == (
        None,
        0.25,
    )
    assert Procedure(SETTINGS).operating_point == (None, None)


def test_the_delays_of_the_mapping_count_against_a_start():
    late = settings_with({"mapping": {"air_flow": {"signal": "AirFlow", "delay_ms": 200}}})
    assert says(Run(late).procedure.start(NOW_S), "air_flow signal is 200 ms old")


def test_the_activity_learns_of_the_override(activity):
    run = Run(lambda_1=step(0.8, 1.0, NOW_S - 0.5), lambda_2=1.1)
    run.until(Phase.DISABLING, lambda_2=1.2)  # one reading does not move the second's median
    run.until(Phase.AIR)
    override, _ = activity.begin.call_args.args
    assert override.since_s == NOW_S + TICK_S
    run.run(1, lambda_1=1.05, lambda_2=1.155)
    assert override.fuel.settle(run.now_s).lambda_levels == pytest.approx([1, 1.1])
    assert override.response.check(run.now_s) is None


def test_the_activity_is_waited_for_before_the_override_and_after_the_release(activity):
    activity.prepare.return_value = activity.finish.return_value = False
    activity.take_request.return_value, activity.needs_compensation = READ, True
    run = Run()
    run.until(Phase.CHECKING)
    assert run.run(1) == [Step(None, request=READ)] * 4
    activity.prepare.return_value = True
    assert run.tick() == Step(Command(override=True, compensate=True), request=READ)
    run.procedure.abort(run.now_s, "Stop.")
    assert run.run(4) == [Step(RELEASE, request=READ)] * 16  # longer than the time-out
    activity.finish.return_value, activity.outcome.return_value = True, "the proof"
    assert run.tick() == Step(None, Ending("Stop.", "the proof"))
    activity.outcome.assert_called_once_with("Stop.", (2000, 50))


def test_the_activity_hears_answers_during_its_run_and_estimates_during_its_stages(activity):
    run = Run()
    for phase in (None, Phase.SETTLING, Phase.AIR):
        if phase:
            run.until(phase)
        run.tick(answers=(phase,))
        run.procedure.advise([phase])
    heard = [call.args[0] for call in activity.hear.mock_calls if call.args[0]]
    assert heard == [(Phase.SETTLING,), (Phase.AIR,)]
    activity.advise.assert_called_once_with([Phase.AIR])


@pytest.mark.parametrize("method", ["prepare", "begin", "advance"])
def test_an_activity_that_fails_ends_the_run(activity, method):
    getattr(activity, method).side_effect = RunFailed("No good.")
    run = Run()
    run.until(Phase.CHECKING)
    steps = run.run(4)
    assert [each.ended for each in steps if each.ended] == [Ending("No good.")]
    assert (Step(RELEASE) in steps) == (method != "prepare")
    assert run.procedure.fraction_done == 0.25


@pytest.mark.parametrize("phase", [Phase.DISABLING, Phase.SETTLING, Phase.AIR])
def test_an_abort_or_an_abort_rule_releases_in_the_next_step(activity, phase):
    for cause, words in [
        (lambda run: run.procedure.abort(run.now_s, "Stop."), "Stop."),
        (lambda run: run.procedure.saw_foreign_command(run.now_s), "Someone else"),
        (lambda run: run.tick(coolant_temperature=120), "too hot"),
    ]:
        run = Run()
        run.until(phase)
        cause(run)
        run.procedure.abort(run.now_s, "Too late.")
        assert run.tick() == Step(RELEASE)
        run.until(Phase.IDLE)
        assert says(run.last.ended.abort_reason, words)


def test_the_abort_rules_know_the_commands(activity):
    run = Run()
    run.until(Phase.AIR)
    run.until(Phase.IDLE, injection_time=10)
    assert says(run.last.ended.abort_reason, "not the 8.00 ms set")


def test_a_run_that_fails_in_checking_sends_nothing_and_the_next_forgets_it(activity):
    run = Run()
    run.until(Phase.CHECKING)
    assert says(run.tick(coolant_temperature=20).ended.abort_reason, "cold")
    run.tick()
    run.until(Phase.CHECKING)
    for reason in ("First.", "Second."):
        run.procedure.abort(run.now_s, reason)
    assert run.tick() == Step(None, Ending("First."))
    assert run.until(Phase.DISABLING) == TICK_S


def test_an_abort_after_the_last_stage_keeps_the_runs_data(activity):
    activity.advance.return_value = None
    run = Run()
    run.until(Phase.RELEASING)
    run.procedure.abort(run.now_s, "Too late.")
    run.until(Phase.IDLE)
    assert run.last.ended == Ending(None)


def test_checking_waits_for_two_seconds_of_speed_and_gives_up_after_six(activity):
    assert Run(watched_s=0.5).until(Phase.DISABLING) == 1.5
    run = Run(watched_s=0)
    run.until(Phase.CHECKING)
    assert [run.tick(0.5) for _ in range(12)] == [Step(None)] * 12  # each gap restarts the watch
    assert says(run.tick(HAIR).ended.abort_reason, "keeps dropping out")


def test_disabling_and_settling_wait_for_the_engine(activity):
    run = Run()
    run.until(Phase.DISABLING)
    assert run.until(Phase.SETTLING, override_active=step(0, 1, run.now_s + 1)) == 1.25
    assert run.until(Phase.AIR, lambda_1=lambda now_s: 1.55 - now_s / 32) == 6


def releasing(reason="Stop.", now_s=NOW_S):
    """In the cycle of the first release."""
    run = Run(now_s=now_s)
    run.until(Phase.SETTLING)
    run.procedure.abort(run.now_s, reason)
    assert run.tick() == Step(RELEASE)
    return run


def test_only_a_report_from_after_the_ecus_time_out_confirms_the_release(activity):
    run = releasing()
    assert run.tick(0.5 - HAIR) == Step(RELEASE)
    assert run.tick(HAIR, override_active=None) == Step(RELEASE)
    assert run.tick(0) == Step(None, Ending("Stop."))


def test_only_a_report_from_after_the_links_restoring_confirms_the_release(activity):
    run = releasing()
    run.procedure.saw_restoring(run.now_s + 1)
    assert run.tick(1) == Step(RELEASE)
    assert run.tick(HAIR) == Step(None, Ending("Stop."))


def test_the_time_for_a_release_counts_from_the_links_last_write(activity):
    run = releasing()
    run.procedure.saw_link_writing(run.now_s + 1)
    assert run.tick(3.5, override_active=1) == Step(RELEASE)
    assert run.tick(HAIR, override_active=1).ended == Ending(f"Stop. {UNCONFIRMED}")


def test_so_does_the_time_for_an_override(activity):
    run = Run()
    run.until(Phase.DISABLING)
    run.procedure.saw_link_writing(run.now_s + 1)
    run.run(3, override_active=0)
    assert run.phase is Phase.DISABLING
    run.tick(HAIR, override_active=0)
    assert run.phase is Phase.RELEASING


def test_an_unconfirmed_release_is_a_fault_until_it_is_confirmed(activity):
    run = releasing(now_s=-3.25 - HAIR)
    assert run.tick(2.5, override_active=1) == Step(RELEASE)
    assert run.tick(HAIR, override_active=1).ended == Ending(f"Stop. {UNCONFIRMED}")
    assert (run.phase, run.now_s) == (Phase.FAULT, 0)
    for answer in (run.procedure.start, run.procedure.trouble):
        assert says(answer(run.now_s), "not confirmed the last release")
    sent = [run.tick(elapsed_s, override_active=1) for elapsed_s in (0.1, 0.09, 0.02)]
    assert sent == [Step(RELEASE), Step(None), Step(RELEASE)]
    assert (run.tick(), run.phase) == (Step(None), Phase.IDLE)
    assert run.until(Phase.DISABLING) == 2


UNCONFIRMED = "The ECU did not confirm the release. Check the engine, ECU and bus now."


def test_a_complete_run_keeps_its_data_though_its_release_is_a_fault(activity):
    activity.advance.return_value = None
    run = Run()
    run.until(Phase.RELEASING)
    run.until(Phase.FAULT, override_active=1)
    assert run.last.ended == Ending(None, None, UNCONFIRMED)


@pytest.mark.parametrize(("remark", "both"), [(None, UNCONFIRMED), ("Odd.", f"{UNCONFIRMED} Odd.")])
def test_a_complete_proof_keeps_its_verdict_and_names_the_fault_first(activity, remark, both):
    activity.advance.return_value = None
    activity.outcome.return_value = Proof.model_construct(status="better", reason=remark)
    run = Run()
    run.until(Phase.RELEASING)
    run.until(Phase.FAULT, override_active=1)
    activity.outcome.assert_called_once_with(None, (2000, 50))
    assert (run.last.ended.proof.status, run.last.ended.proof.reason) == ("better", both)


def test_the_operating_point_is_the_one_at_the_override_until_the_run_has_ended(activity):
    run = Run(watched_s=1)
    run.until(Phase.CHECKING)
    assert run.procedure.operating_point == (2000, 50)
    run.until(Phase.DISABLING, load=60)
    run.run(1, load=70)
    run.procedure.abort(run.now_s, "Stop.")
    run.until(Phase.IDLE, load=70)
    assert run.procedure.operating_point == (2000, 60)
    run.procedure.observe(batch_at(run.now_s + HAIR, load=70), run.now_s + HAIR)
    assert run.procedure.operating_point == (2000, 70)


def test_refusals_and_trouble(activity):
    listening = Run(settings_with({"can": {"listen_only": True}})).procedure
    assert says(listening.start(NOW_S), "only listens")
    assert says(listening.trouble(NOW_S), "only listens")
    cold = Run(coolant_temperature=20).procedure
    assert says(cold.start(NOW_S), "cold")
    assert says(cold.trouble(NOW_S), "cold")
    assert cold.phase is Phase.IDLE
    run = Run()
    run.procedure.saw_foreign_command(NOW_S - 0.5)
    assert says(run.procedure.start(NOW_S), "Someone else")
    run.run(0.5)
    run.until(Phase.SETTLING)
    assert says(run.procedure.start(run.now_s), "in progress")
    assert run.procedure.trouble(run.now_s) is None
    assert says(run.procedure.trouble(run.now_s + 1), "stale")
    assert run.procedure.unsteadiness(run.now_s) is None
    assert says(Run(speed=step(2000, 3000, 15)).procedure.unsteadiness(NOW_S), "not steady")


def test_a_proof_needs_the_start_conditions_and_a_plan():
    derived = dict.fromkeys(("tau_slow_s", "tau_fast_s", "sensor_time_constant_s"), 0.03)
    derived |= dict.fromkeys(("share_sum_std", "sensor_time_constant_std_s", "unphysical"), 0)
    derived |= {"gain": 1, "share_sum": 1}
    results = [converged(2000, 50, bank, derived=derived) for bank in (1, 2)]
    origin, run = Origin("vcan0", "proof1"), Run()
    assert says(run.procedure.prove(origin, [], True, NOW_S), "Identify here first")
    assert run.procedure.prove(origin, results, True, NOW_S) is None
    assert says(run.procedure.prove(origin, results, True, NOW_S), "in progress")
    assert run.tick().request == READ._replace(sequence=1)
    while run.phase is not Phase.PROVING:
        assert run.now_s < NOW_S + 10
        run.tick(answers=((run.last.request, 0),) if run.last.request else ())
    assert run.tick().command == Command(True, None, 0, 5, compensate=True)  # the rich pulse
    run.procedure.abort(run.now_s, "Stop.")
    run.until(Phase.IDLE)
    proof = run.last.ended.proof
    assert (proof.id, proof.keep, proof.status) == ("proof1", True, "aborted")


def test_a_layout_that_the_bus_contradicts_refuses_the_start_or_ends_the_check():
    one_bank = settings_with({"engine": {"banks": 1}})
    run = Run(one_bank, lambda_2=1.1)
    assert says(run.procedure.start(run.now_s), "second lambda sensor")
    assert says(run.procedure.trouble(run.now_s), "second lambda sensor")
    run = Run(one_bank, watched_s=0, lambda_2=None)
    assert run.procedure.start(run.now_s) is None
    steps = run.run(2, lambda_2=1.1)
    assert [each.command for each in steps] == [None] * 8
    assert says(steps[1].ended.abort_reason, "second lambda sensor")


def test_an_engine_that_a_run_left_lean_is_in_trouble_and_gets_no_other_run(activity):
    run = Run()
    run.until(Phase.AIR)
    run.run(3, lambda_1=1.15)
    assert run.phase is Phase.IDLE
    assert says(run.procedure.start(run.now_s), "still lean")
    assert says(run.procedure.trouble(run.now_s), "still lean")
    run.run(1)
    assert run.procedure.trouble(run.now_s) is None


def test_the_links_step_reaches_the_rules():
    procedure = Procedure(SETTINGS)
    procedure.saw_link_step(0.125)
    procedure.saw_link_sending(Sent(1, 4))
    assert (procedure._history.link_step_s, procedure._history.link_sent) == (0.125, (1, 4))


def test_with_no_time_out_the_first_command_has_a_trim_that_is_no_excitation(activity):
    run = Run(NoTimeout.model_validate(SETTINGS.model_dump(exclude_unset=True)), load=70)
    run.until(Phase.DISABLING, load=70)
    assert run.last.command.injection_trim_pct == pytest.approx(8)
    run.run(0.75, air_flow=128 * 1.3)  # as when the valves shut, which no swing would explain
    assert run.phase is Phase.SETTLING
