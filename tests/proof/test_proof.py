"""Whole proofs on the virtual bench, and every way in which one can end."""

import math

import pytest

from mixid.cli.terminal import format_proof
from mixid.model.tuning import best_compensation
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Phase
from mixid.procedure.proof.plan import latest_run_at, make_plan
from mixid.results.benefit import SIGMA_STEP, benefit
from mixid.results.load import read_results
from mixid.results.proof import Proof
from mixid.results.result import Checks, Conditions, Origin
from mixid.signals import Operation
from mixid.simulator.ecu.compensation import FACTORY_VALUES
from mixid.simulator.faults import Fault
from tests.procedure.test_fault_matrix import TROUBLES
from tests.project.test_stored_results import STORED
from tests.support.loop import settings_of
from tests.support.proof import begin, prove, ready_loop, true_plant, true_results
from tests.support.results import converged, failed
from tests.support.runs import simulated

FACTORY = [FACTORY_VALUES] * 2
SHORT = {"limits": {"max_run_s": 26}}
"""Leaves time for three repeats only."""


def with_new_values(**sections):
    """A proof with `keep`, just after the ECU has begun to use the new values."""
    loop = ready_loop(**SHORT | sections)
    assert begin(loop, keep=True) is None
    loop.run_until(lambda: loop.bench.compensation.active != FACTORY, 30)
    return loop


def test_true_values_do_better_and_the_old_ones_come_back():
    loop = ready_loop(tick_s=0.01, procedure={"max_excitation_s": 4})
    loop.pipeline = Pipeline(loop.settings)
    proof = prove(loop)
    assert (proof.status, proof.reason, proof.in_ecu) == ("better", None, "old")
    assert loop.bench.compensation.active == FACTORY
    assert not loop.bench.overridden
    assert 16 < proof.load_step_pct <= 20.5
    assert 0.85 < min(loop.lambdas) < max(loop.lambdas) < 1.15
    for bank in proof.banks:
        assert tuple(bank.old.values.model_dump().values()) == FACTORY_VALUES
        assert bank.old.measured.rms_pct == pytest.approx(bank.old.predicted.rms_pct, rel=0.25)
        assert bank.old.measured.peak_pct == pytest.approx(
            bank.old.predicted.peak_pct, abs=3 * bank.old.noise_pct
        )
        expected_pct = math.hypot(bank.new.predicted.rms_pct, bank.new.noise_pct)
        assert bank.new.measured.rms_pct == pytest.approx(expected_pct, rel=0.25)
    for request in (sent.request for sent in loop.sent if sent.request.override):
        assert request.fixed_injection_ms is None
        assert request.disabled == 0x2F
    assert Proof.model_validate_json(proof.model_dump_json()) == proof
    assert f"{proof.banks[1].new.measured.rms_pct:.2f}%" in format_proof(proof)

    # The pipeline does not take the proof for a run, and still finds the next identification.
    assert loop.runs == []
    assert "as in a proof" in loop.pipeline.leftover().unfit
    assert loop.identify() == (None, None, None)
    assert len(loop.runs) == 1


def test_an_identification_with_the_compensation_left_on_is_no_proof():
    faults = (Fault.FILM_COMPENSATION_ON, Fault.LOAD_FILTER_ON)
    results = simulated(air_s=4, fuel_s=4, faults=faults, bus_period_s=0.01).results()
    assert [result.status for result in results] == ["rejected"] * 2
    assert "film compensation" in results[0].reason


def test_better_values_are_kept_on_request_and_worse_ones_never():
    loop = ready_loop(**SHORT)
    first = prove(loop, keep=True)
    assert (first.status, first.reason, first.in_ecu) == ("better", None, "new")
    kept = loop.bench.compensation.active
    assert kept[0] == pytest.approx(best_compensation(true_plant(loop.settings)), abs=1e-3)

    loop.run_for(0.5)
    one_bad_bank = [true_results(loop)[0], true_results(loop, tau_s=0.07)[1]]
    second = prove(loop, one_bad_bank, keep=True)
    assert (second.status, second.in_ecu) == ("worse", "old")
    assert "not kept" in second.reason
    assert second.banks[0].old.values == first.banks[0].new.values
    assert loop.bench.compensation.active == kept


@pytest.mark.parametrize(
    "sections",
    [
        {"sim": {"speed_rpm": 4000, "load_pct": 30, "frame_loss_pct": 10, "misfire_pct": 0.1}},
        {"sim": {"film_structure": "cylinder"}, "engine": {"cylinders": 3, "banks": 1}},
    ],
    ids=["unstable inverse, lost frames and misfires", "film per cylinder"],
)
def test_other_engines(sections):
    proof = prove(ready_loop(**sections))
    assert (proof.status, proof.in_ecu) == ("better", "old"), proof.reason
    if "engine" in sections:
        assert proof.banks[0].new.values.films == 3
    else:
        assert not proof.banks[0].inverse_is_stable
        assert "unstable" in format_proof(proof)


def test_a_narrow_lambda_window_makes_the_steps_smaller():
    loop = ready_loop(limits={"min_lambda": 0.92, "max_lambda": 1.08, "max_run_s": 26})
    proof = prove(loop)
    assert proof.status != "aborted", proof.reason
    assert proof.load_step_pct < 10
    assert 0.92 < min(loop.lambdas) < max(loop.lambdas) < 1.08


def test_an_abort_restores_the_old_values_and_keeps_what_was_measured():
    loop = with_new_values()
    loop.procedure.abort(loop.now_s, "Stop.")
    loop.run_for(0.04)
    assert loop.bench.compensation.active == FACTORY
    proof = loop.finish().proof
    assert (proof.status, proof.reason, proof.in_ecu) == ("aborted", "Stop.", "old")
    assert proof.banks[0].old.measured
    assert not proof.banks[0].new.measured


def test_the_ecu_falls_back_by_itself_when_the_bench_falls_silent():
    loop = with_new_values()
    loop.connected = False
    loop.run_for(0.12)
    assert loop.bench.compensation.active == FACTORY
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu) == ("aborted", "unknown")
    assert loop.procedure.phase is Phase.FAULT


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (Fault.LAMBDA_FROZEN, "bank 2 is frozen"),
        (Fault.PEDAL_NOT_APPLIED, "ECU applies"),
        (Fault.LEAN_RUNAWAY, "outside 0.8 to 1.2"),
    ],
)
def test_a_fault_while_the_new_values_are_in_use_never_gets_them_kept(fault, words):
    loop = with_new_values()
    loop.bench.inject(fault, bank=2)
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu) == ("aborted", "old")
    assert words in proof.reason
    assert loop.bench.compensation.active == FACTORY
    assert len(loop.endings) == 1


@pytest.mark.parametrize(
    ("faults", "in_ecu", "words"),
    [
        ([Fault.CALIBRATION_GARBLED], "old", "not those written"),
        ([Fault.CALIBRATION_GARBLED, Fault.CALIBRATION_STICKS], "other", "Reset the ECU"),
    ],
)
def test_an_ecu_that_breaks_its_promises_is_found_out(faults, in_ecu, words):
    loop = ready_loop({"model": "basic"}, **SHORT)  # the fault halves a lag, so it needs one
    for fault in faults:
        loop.bench.inject(fault)
    proof = prove(loop)
    assert (proof.status, proof.in_ecu) == ("aborted", in_ecu)
    assert words in proof.reason


def test_a_frozen_sensor_with_no_noise_does_not_pass_for_a_perfect_compensation():
    loop = with_new_values(sim={"noise": 0})
    loop.bench.inject(Fault.LAMBDA_FROZEN, bank=1)
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu) == ("aborted", "old")
    assert "bank 1 is frozen" in proof.reason


@pytest.mark.parametrize(
    "name", ["overspeed", "lambda stale", "purge", "foreign command", "stall", "guard"]
)
def test_the_abort_rules_of_an_identification_hold(name):
    loop, trouble = ready_loop(), TROUBLES[name]
    begin(loop)
    loop.run_until(lambda: loop.procedure.phase is Phase.PROVING, 10)
    trouble.begin(loop)
    loop.run_until(lambda: loop.procedure.phase is Phase.RELEASING, trouble.within_s)
    assert trouble.cause in loop.finish().proof.reason
    assert not loop.bench.overridden


def test_an_ecu_that_does_not_answer_is_never_overridden():
    loop = ready_loop()
    loop.bench.inject(Fault.CALIBRATION_IGNORED)
    proof = prove(loop)
    assert (proof.status, proof.in_ecu) == ("aborted", "old")
    assert "did not answer" in format_proof(proof)
    assert loop.sent == []
    assert [request.operation for request in loop.requests] == [Operation.READ] * 6


def test_an_ecu_that_switches_its_compensation_off_is_not_proved():
    loop = ready_loop()
    loop.bench.inject(Fault.FILM_COMPENSATION_OFF)
    assert "film compensation on" in prove(loop).reason


def test_refusals():
    loop = ready_loop()
    first, second = true_results(loop)
    for results, words in [
        ([], "Identify here first"),
        ([first], "each bank"),
        ([first, first], "each bank"),
        ([first, second.model_copy(update={"status": "not_converged"})], "bank 2 has not conv"),
        ([first, second.model_copy(update={"speed_rpm": 3000})], "is for 3000 rpm"),
        ([first, second.model_copy(update={"load_pct": 50})], "50% load"),
        ([first, second.model_copy(update={"sample_time_s": 0.01})], "engine.cylinders"),
        (true_results(loop, tau_s=9), "not fit for an ECU"),
    ]:
        assert words in begin(loop, results)
    assert "limits.max_run_s" in begin(ready_loop(limits={"max_run_s": 15}))
    assert "air_amplitude_pct" in begin(ready_loop(procedure={"air_amplitude_pct": 1}))
    assert "cold" in begin(ready_loop({"coolant_c": 40}))
    assert "warm_up.enabled" in begin(ready_loop(warm_up={"enabled": True}))
    loop.run_for(0.2)
    assert (loop.sent, loop.requests, loop.endings) == ([], [], [])
    assert begin(loop) is None
    assert "in progress" in begin(loop)
    assert "in progress" in loop.start()


def test_the_latest_whole_run_at_the_point_is_chosen():
    def run(name, speed, load):
        return [converged(speed, load, bank, id=f"{name}-{bank}") for bank in (1, 2)]

    wanted = run("b", 2010, 51)
    half = [converged(2000, 50, 1, id="c-1"), failed(2000, 50, 2, id="c-2")]
    results = [*run("a", 2000, 50), *wanted, *half, *run("d", 2000, 60), *run("e", 2500, 50)]
    assert latest_run_at(results, settings_of(), (2000, 50)) == wanted
    assert latest_run_at(results, settings_of(), (3000, 50)) == []
    assert latest_run_at(results, settings_of(), (None, None)) == []


@pytest.mark.parametrize(
    ("engine_c", "results_c", "is_proved"),
    [(90, 45, False), (45, 90, False), (45, None, False), (45, 47, True), (90, 78, True)],
)
def test_only_results_of_the_engines_temperature_are_proved(engine_c, results_c, is_proved):
    loop = ready_loop({"coolant_c": engine_c}, limits={"min_coolant_c": 40})
    at = {"conditions": Conditions(coolant_c=results_c)}
    results = [each.model_copy(update=at) for each in true_results(loop)]
    refusal = loop.procedure.prove(Origin("test", "proof"), results, False, loop.now_s)
    assert refusal is None if is_proved else "another coolant temperature" in refusal


def lag_moves_ms(errors_ms, doubts_ms):
    """How far the other bank moves each bank's lag, if tau_s is so far off and so doubtful."""
    loop = ready_loop({"model": "basic"})
    plant, results = true_plant(loop.settings), []
    true_s = plant.manifold_s
    for bank, (error_ms, doubt_ms) in enumerate(zip(errors_ms, doubts_ms, strict=True)):
        result = true_results(loop, tau_s=true_s + error_ms / 1000)[bank]
        nudged = plant.exact._replace(ecu_lag_s=true_s + SIGMA_STEP * doubt_ms / 1000)
        found = benefit(plant, plant, [plant._replace(exact=nudged)])
        results.append(result.model_copy(update={"checks": Checks(compensation=found)}))
    plan = make_plan(results, loop.settings, loop.procedure.operating_point)
    return [
        1000 * (each.values.ecu_lag_s - best_compensation(each.plant).ecu_lag_s)
        for each in plan.banks
    ]


@pytest.mark.parametrize(
    ("errors_ms", "doubts_ms", "moves_ms"),
    [
        pytest.param((-4, 4), (8, 8), (4, -4), id="alike: the mean"),
        pytest.param((0, 10), (4, 12), (1, -9), id="the sharper counts for more"),
        pytest.param((0, 40), (4, 4), (0.4, -0.4), id="banks that differ stay apart"),
        pytest.param((-4, 4), (8, 0), (0, 0), id="a result that states no doubt stays alone"),
    ],
)
def test_two_banks_help_each_other_as_far_as_they_are_alike(errors_ms, doubts_ms, moves_ms):
    assert lag_moves_ms(errors_ms, doubts_ms) == pytest.approx(moves_ms, abs=0.5)


def test_a_step_is_measured_from_when_its_air_reaches_the_sensor():
    """That is a lead before its fuel. The lean start is most of what the best values leave."""
    sim = {"speed_rpm": 1000, "load_pct": 60, "tau_s": 0.06, "injection_lead_deg": 720}
    proof = prove(ready_loop(sim | {"unregulated_rail": False}))
    for new in (bank.new for bank in proof.banks):
        assert new.measured.rms_pct == pytest.approx(new.predicted.rms_pct, rel=0.15)
        assert new.measured.peak_pct == pytest.approx(new.predicted.peak_pct, rel=0.15)


def test_results_of_the_first_release_can_be_proved():
    loop = ready_loop({"model": "basic", "speed_rpm": 2000, "load_pct": 50})
    results = latest_run_at(read_results([STORED]).results, loop.settings, (2000, 50))
    proof = prove(loop, results)
    assert (proof.status, proof.in_ecu) == ("better", "old"), proof.reason
    assert all(bank.new.predicted.rms_pct < bank.old.predicted.rms_pct / 3 for bank in proof.banks)
