"""Whole proofs on the virtual bench, and every way in which one can end."""

import pytest

from mixid.cli.proof_table import format_proof
from mixid.pipeline.pipeline import Pipeline
from mixid.procedure.machine import Phase
from mixid.procedure.plan import latest_run_at, make_plan
from mixid.results.proof import Proof
from mixid.signals import Operation
from mixid.simulator.compensation import FACTORY_VALUES
from mixid.simulator.faults import Fault
from tests.procedure.test_fault_matrix import TROUBLES
from tests.support.loop import settings_of
from tests.support.proof import begin, prove, ready_loop, true_results
from tests.support.results import converged, failed
from tests.support.runs import simulated

FACTORY = [FACTORY_VALUES] * 2
SHORT = {"limits": {"max_run_s": 26}}
"""Leaves time for three repeats only."""


def on_trial(**sections):
    """Just after the new values were put to work, with the wish to keep them."""
    loop = ready_loop(**SHORT | sections)
    assert begin(loop, keep=True) is None
    loop.run_until(lambda: loop.bench.calibration.active != FACTORY, 30)
    return loop


def test_true_values_do_better_and_the_old_ones_come_back():
    loop = ready_loop(tick_s=0.01)
    loop.pipeline = Pipeline(loop.settings)
    proof = prove(loop)
    assert (proof.status, proof.reason, proof.in_ecu) == ("better", None, "old")
    assert loop.bench.calibration.active == FACTORY
    assert not loop.bench.overridden
    assert 16 < proof.load_step_pct <= 20.5
    assert 0.85 < min(loop.lambdas) < max(loop.lambdas) < 1.15
    for bank in proof.banks:
        assert tuple(bank.old.values.model_dump().values()) == FACTORY_VALUES
        assert bank.old.measured.rms_pct == pytest.approx(bank.old.predicted.rms_pct, rel=0.25)
        assert bank.old.measured.peak_pct == pytest.approx(
            bank.old.predicted.peak_pct, abs=3 * bank.old.noise_pct
        )
        assert bank.new.measured.rms_pct == pytest.approx(bank.new.noise_pct, rel=0.4)
    for request in (sent.request for sent in loop.sent if sent.request.override):
        assert request.fixed_injection_ms is None
        assert request.disabled == 0x2F
    assert Proof.model_validate_json(proof.model_dump_json()) == proof
    assert f"{proof.banks[1].new.measured.rms_pct:.2f}%" in format_proof(proof)

    # To the pipeline the proof is no run, and the next identification is one as ever.
    assert loop.runs == []
    assert "as in a proof" in loop.pipeline.leftover().unfit
    assert loop.identify() == (None, None)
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
    kept = loop.bench.calibration.active
    assert kept[0].manifold_s == pytest.approx(loop.bench.truth(1)["tau_s"], abs=1e-6)

    loop.run_for(0.5)
    one_bad_bank = [true_results(loop)[0], true_results(loop, tau_s=0.07)[1]]
    second = prove(loop, one_bad_bank, keep=True)
    assert (second.status, second.in_ecu) == ("worse", "old")
    assert "not kept" in second.reason
    assert second.banks[0].old.values == first.banks[0].new.values
    assert loop.bench.calibration.active == kept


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
    loop = on_trial()
    loop.procedure.abort(loop.now_s, "Stop.")
    loop.run_for(0.04)
    assert loop.bench.calibration.active == FACTORY
    proof = loop.finish().proof
    assert (proof.status, proof.reason, proof.in_ecu) == ("aborted", "Stop.", "old")
    assert proof.banks[0].old.measured
    assert not proof.banks[0].new.measured


def test_the_ecu_falls_back_by_itself_when_the_bench_falls_silent():
    loop = on_trial()
    loop.connected = False
    loop.run_for(0.12)
    assert loop.bench.calibration.active == FACTORY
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
def test_a_fault_while_the_new_values_are_on_trial_never_gets_them_kept(fault, words):
    loop = on_trial()
    loop.bench.inject(fault, bank=2)
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu) == ("aborted", "old")
    assert words in proof.reason
    assert loop.bench.calibration.active == FACTORY
    assert len(loop.endings) == 1


@pytest.mark.parametrize(
    ("faults", "in_ecu", "words"),
    [
        ([Fault.CALIBRATION_GARBLED], "old", "not those written"),
        ([Fault.CALIBRATION_GARBLED, Fault.CALIBRATION_STICKS], "other", "Reset the ECU"),
    ],
)
def test_an_ecu_that_breaks_its_promises_is_found_out(faults, in_ecu, words):
    loop = ready_loop(**SHORT)
    for fault in faults:
        loop.bench.inject(fault)
    proof = prove(loop)
    assert (proof.status, proof.in_ecu) == ("aborted", in_ecu)
    assert words in proof.reason


def test_a_frozen_sensor_with_no_noise_does_not_pass_for_a_perfect_compensation():
    loop = on_trial(sim={"noise": 0})
    loop.bench.inject(Fault.LAMBDA_FROZEN, bank=1)
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu) == ("aborted", "old")
    assert "bank 1 did not answer" in proof.reason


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


@pytest.mark.parametrize(("second_s", "written_s"), [(0.204, [0.202, 0.202]), (0.3, [0.2, 0.3])])
def test_banks_that_agree_on_the_manifold_share_its_mean(second_s, written_s):
    loop = ready_loop()
    results = [true_results(loop, tau_s=0.2)[0], true_results(loop, tau_s=second_s)[1]]
    plan = make_plan(results, loop.settings, loop.procedure.operating_point)
    assert [bank.plant.exact.tau_s for bank in plan.banks] == pytest.approx(written_s)
