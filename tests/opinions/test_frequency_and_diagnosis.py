"""The frequency response and the diagnosis."""

import numpy as np
import pytest

from mixid.signals import Series, Signal
from mixid.simulator.faults import Fault
from tests.support.runs import changed, simulated


def test_the_measured_responses_are_the_engines():
    run = simulated()
    truth, response = run.truth[1], run.results()[0].checks.frequency_response
    for name, path in response:
        s = 2j * np.pi * np.array(path.frequency_hz)
        z = np.exp(0.02 * s)
        held = (1 - 1 / z) / (0.02 * s)
        expected = np.exp(-truth["t_d"] * s) * held / (1 + 0.03 * s)
        if name == "air":
            kept = np.exp(-0.02 / truth["tau_s"])
            expected *= (1 - kept) / (z - kept)
        else:
            films = (("a", "alpha"), ("b", "beta"))
            expected *= truth["c"] + sum(
                truth[x] * (1 - truth[p]) / (z - truth[p]) for x, p in films
            )
        coherent = np.array(path.coherence) > 0.9
        assert coherent.sum() >= 6
        assert min(path.coherence) < 0.6
        for gain, phase_deg in (
            (path.gain, path.phase_deg),
            (path.model_gain, path.model_phase_deg),
        ):
            found = np.array(gain) * np.exp(1j * np.radians(phase_deg))
            assert abs(found / expected - 1)[coherent].max() < 0.2
        assert path.parts_at_hz == []


def test_a_path_at_rest_has_no_response():
    response = simulated(air_s=0).results()[0].checks.frequency_response
    assert response.air is None
    assert response.fuel is not None


def test_an_echo_parts_data_and_model():
    run = simulated()
    time_s, value = run.signals[Signal.LAMBDA_1]
    echo = Series(time_s, 0.7 * value + 0.3 * np.interp(time_s - 0.25, time_s, value))
    result = run.results(run.signals | {Signal.LAMBDA_1: echo})[0]
    assert result.checks.frequency_response.fuel.parts_at_hz
    assert any("parts from the model" in note for note in result.notes)


@pytest.mark.parametrize(
    ("conditions", "finding", "words"),
    [
        ({}, "none", "No fault"),
        ({"frame_loss_pct": 2}, "none", "No fault"),
        ({"noise": 0}, "none", "No fault"),
        ({"noise": 5}, "cannot_tell", "cannot tell"),
        ({"sensor_time_constant_s": 0.06}, "slow_sensor", "is slow"),
        ({"injector_dead_time_error_ms": 0.4, "load_pct": 20}, "injector_dead_time", "longer"),
        ({"injector_dead_time_error_ms": -0.4, "load_pct": 20}, "cannot_tell", "Either"),
        (
            {"cylinder_imbalance_pct": 5, "film_structure": "cylinder"},
            "cylinder_imbalance",
            "differ",
        ),
        ({"misfire_pct": 0.5}, "misfire", "misfired"),
        ({"faults": (Fault.UNANNOUNCED_PURGE,)}, "unannounced_fuel", "purge"),
    ],
    ids=str,
)
def test_each_fault_is_named(conditions, finding, words):
    result = simulated(**conditions).results()[0]
    diagnosis = result.checks.diagnosis
    assert diagnosis.finding == finding
    assert words in diagnosis.text
    assert (diagnosis.text in result.notes) == diagnosis.has_fault


def test_the_size_of_a_fault_is_given():
    run = simulated(cylinder_imbalance_pct=5, film_structure="cylinder")
    first, second = (result.checks.diagnosis for result in run.results())
    assert float(first.text.split("by ")[1].split("%")[0]) == pytest.approx(5, abs=1.2)
    assert second.finding == "none"


@pytest.mark.parametrize("length_s", [0.005, 0.8])
def test_a_damaged_reading_is_no_misfire(length_s):
    run = simulated()
    damaged = changed(run.signals, Signal.LAMBDA_1, lambda y: y + 0.3, 22, 22 + length_s)
    assert run.results(damaged)[0].checks.diagnosis.finding == "none"
