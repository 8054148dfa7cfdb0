"""The air-charge observer."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import mixid
from bench.peer_observer import filterpy_ukf
from mixid.opinions import observer
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.manifold import sample_manifold
from mixid.sampling.series import between
from mixid.signals import Signal
from tests.support.parts import shared
from tests.support.runs import changed, simulated

PRESSURE = Signal.MANIFOLD_PRESSURE_KPA


def manifold_of(run, start_s, end_s):
    signals = between(run.signals, start_s, end_s)
    return sample_manifold(signals, detect_layout(signals, run.settings.engine))


def test_the_pumping_ripple_is_removed():
    run = simulated(manifold_pressure=True)
    raw = between(run.signals, 20, 30)[PRESSURE].value
    assert manifold_of(run, 20, 30).pressure_kpa.std() < raw.std() / 5


def test_every_step_equals_filterpys_ukf():
    inputs = observer.inputs_of(manifold_of(simulated(manifold_pressure=True), 2, 7))
    inputs.pressure[200:203] = inputs.flow[201:204] = np.nan
    ours, _ = observer.unscented_filter(observer.START, np.diag(observer.START_STD**2), *inputs)
    np.testing.assert_allclose(ours, filterpy_ukf(observer.START, inputs), atol=1e-7)


@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"speed_rpm": 1500, "load_pct": 20},
        {"speed_rpm": 5000, "load_pct": 60},
        {"frame_loss_pct": 2},
    ],
    ids=str,
)
def test_tau_s_without_lambda(conditions):
    run = simulated(manifold_pressure=True, **conditions)
    result = run.results()[0]
    assert result.checks.tau_s_from_pressure_s == pytest.approx(run.truth[1]["tau_s"], rel=0.05)
    assert not any("pressure" in note for note in result.notes)


def test_the_cylinders_air_flow_is_what_lambda_sees():
    result = simulated(manifold_pressure=True, fuel_s=0).results()[0]
    flow = np.array(result.traces.cylinder_air_flow_kg_h) / result.checks.cylinder_air_flow_kg_h
    late = round((result.parameters.t_d.value + 0.04) / result.traces.step_s)
    assert np.std(np.array(result.traces.measured)[late:] - flow[:-late]) < 0.25 * flow.std()


def test_a_pressure_that_disagrees_with_lambda_is_a_warning():
    run = simulated(manifold_pressure=True)
    slow = changed(run.signals, PRESSURE, lambda p: p[0] + lfilter([0.01], [1, -0.99], p - p[0]))
    result = run.results(slow)[0]
    assert result.status == "converged"
    assert any("Manifold pressure gives" in note for note in result.notes)


def test_no_opinion_without_a_live_pressure_or_an_air_excitation():
    run = simulated(manifold_pressure=True)
    for results in (
        simulated().results(),
        simulated(manifold_pressure=True, air_s=0).results(),
        run.results(changed(run.signals, PRESSURE, lambda p: p[0])),
        run.results(changed(run.signals, PRESSURE, lambda _: np.nan)),
    ):
        assert results[0].checks.tau_s_from_pressure_s is None


def test_a_separately_written_engine_model():
    truth = json.loads(shared("recordings/truth.json").read_text())["with_pressure"]["banks"]["1"]
    result = mixid.replay(shared("recordings/with_pressure.log.gz"))[0]
    assert result.checks.tau_s_from_pressure_s == pytest.approx(truth["tau_s"], rel=0.05)
