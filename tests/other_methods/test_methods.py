"""Every method on runs of the virtual engine: right, or honest about being wrong."""

import functools
import json
import subprocess
import sys
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from bench.scoring import errors
from mixid.cli.arguments import with_method
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.stream import Pipeline
from mixid.results.result import Origin
from mixid.sampling.samples import Firings
from mixid.sampling.series import between, join
from mixid.settings.engine import Method
from mixid.signals import Series, Signal
from mixid.simulator.script import record_standard_run
from tests.support.estimators import identified
from tests.support.loop import Loop, settings_of
from tests.support.runs import (
    SEGMENT_SYNCHRONOUS,
    assert_close_to,
    assert_within_error_bars,
    changed,
    simulated,
    without,
)

METHODS = [name for name in get_args(Method) if name != "adaptive-ekf"]
UNBIASED = ["rml", "augmented-ekf"]
LEAST_SQUARES = ["wrls", "lkf", "lkf-rate"]
METHOD_AT_FAULT = "use the default method"


def assert_honest(result, truth):
    """The error bars cover the truth, and only a method that comes close converges."""
    assert_within_error_bars(result, truth, sigmas=4)
    if result.status == "converged" or result.method in UNBIASED:
        assert_close_to(result, truth)
    else:
        assert METHOD_AT_FAULT in result.reason


def first_bank(run, method, signals=None, **sections):
    estimator = sections.pop("estimator", {}) | {"method": method}
    return run.results(signals, estimator=estimator, **sections)[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"misfire_pct": 1, "frame_loss_pct": 2},
        {"film_structure": "cylinder"},
        {"cylinders": 4, "banks": 1, "bus_period_s": 0.01, "t_d": 0.6},
    ],
    ids=["standard", "misfires, lost frames", "film per cylinder", "slow bus, long dead time"],
)
def test_right_or_honest(method, conditions):
    run = simulated(**conditions)
    result = identified(run.samples(), run.settings, method)
    assert result.film_structure == conditions.get("film_structure", "bank")
    assert_honest(result, run.truth[1])


@pytest.mark.parametrize("method", METHODS)
def test_without_noise_every_method_converges(method):
    run = simulated(noise=0)
    result = identified(run.samples(), run.settings, method)
    assert result.status == "converged", result.reason
    miss = errors(result, run.truth[1])
    assert miss["tau_s"] < 1 and miss["t_d"] < 1.5 and miss["film"] < 3.5


@pytest.mark.parametrize("method", LEAST_SQUARES)
def test_a_bias_is_in_the_error_bar_and_in_the_reason(method):
    run = simulated(speed_rpm=5000, load_pct=30)
    result = identified(run.samples(), run.settings, method)
    assert errors(result, run.truth[1])["film"] > 8
    assert result.status == "not_converged" and not result.parameters.alpha.determined
    assert "alpha" in result.reason
    assert_honest(result, run.truth[1])


@pytest.mark.parametrize("method", METHODS)
def test_gaps_and_an_invalid_sensor(method):
    run = simulated()
    parts = [between(run.signals, *span) for span in ((0, 9), (9.5, 24), (24.5, 99))]
    signals = changed(join(parts), Signal.LAMBDA_1, lambda value: np.nan, 28, 29)
    assert_honest(first_bank(run, method, signals), run.truth[1])


@pytest.mark.parametrize("method", METHODS)
def test_a_time_synchronous_bus(method):
    run, time_s = simulated(cylinders=4, banks=1), np.arange(0.1, 34.9, 0.005)
    signals = without(run.signals, SEGMENT_SYNCHRONOUS)
    for signal in (Signal.SPEED_RPM, Signal.INJECTION_MS):
        sent_s, value = signals[signal]
        signals[signal] = Series(time_s, value[sent_s.searchsorted(time_s, "right") - 1])
    result = first_bank(run, method, signals)
    assert any("No signal comes per segment" in note for note in result.notes)
    assert_honest(result, run.truth[1])


@pytest.mark.parametrize("method", ["rml", "augmented-ekf"])
def test_an_unknown_sensor(method):
    run = simulated(sensor_time_constant_s=0.06)
    result = first_bank(run, method, sensor={"time_constant_s": "estimate"})
    sensor_s, std_s = (
        result.derived.sensor_time_constant_s,
        result.derived.sensor_time_constant_std_s,
    )
    assert sensor_s == pytest.approx(0.06, abs=min(3 * std_s, 0.012))
    assert result.parameters.tau_s.value == pytest.approx(run.truth[1]["tau_s"], rel=0.1)


@functools.cache
def both_paths_at_once():
    procedure = {"sequence": "together", "fuel": "fixed"}
    settings = settings_of(
        procedure=procedure, sim={"model": "basic"}, estimator={"model": "basic"}
    )
    loop = Loop(settings, Pipeline(settings))
    assert loop.identify().abort_reason is None
    return loop.runs[-1], settings, loop.bench.truth(1)


@pytest.mark.parametrize("method", METHODS)
def test_both_paths_at_once(method):
    run, settings, truth = both_paths_at_once()
    result = evaluate(run, with_method(settings, method), Origin("test", "run"))[0]
    assert any("no air step" in note for note in result.notes) == (method != "augmented-ekf")
    assert_honest(result, truth)


@pytest.mark.parametrize("method", METHODS)
def test_one_path_alone_gives_what_it_determines(method):
    run = simulated()
    samples = run.samples()

    def during(start_s, end_s):
        kept = (start_s < samples.firings.time_s) & (samples.firings.time_s < end_s)
        firings = Firings._make(column[kept] for column in samples.firings)
        firings.follows[0] = False
        return identified(replace(samples, firings=firings), run.settings, method)

    air, fuel = during(0, 18.5), during(18.6, 99)
    assert "fuel path had no excitation" in air.reason and not air.parameters.c.determined
    assert air.parameters.tau_s.value == pytest.approx(run.truth[1]["tau_s"], rel=0.06)
    assert "air path had no excitation" in fuel.reason and not fuel.parameters.tau_s.determined
    assert fuel.parameters.alpha.value == pytest.approx(run.truth[1]["alpha"], abs=0.08)
    too_short = during(5, 5.1)
    assert too_short.status == "rejected" and "record longer" in too_short.reason


@pytest.mark.parametrize("method", METHODS)
def test_bad_data_are_not_blamed_on_the_method(method):
    for run, sections in (
        (simulated(noise=12), {}),
        (simulated(air_s=0.33, fuel_s=0.33), {}),
        (simulated(film_structure="cylinder"), {"estimator": {"film_structure": "bank"}}),
    ):
        result = first_bank(run, method, **sections)
        assert result.status != "converged" and METHOD_AT_FAULT not in result.reason


def test_only_the_chosen_kernels_are_loaded_and_a_flag_chooses(tmp_path):
    record_standard_run(settings_of(sim={"model": "basic"}), log := tmp_path / "run.log")
    script = """
import sys
from mixid.cli import main
from mixid.estimation import methods
from mixid.settings import Settings

def show():
    print(*sorted(name.split(".")[-1] for name in sys.modules if name.endswith("_kernel")))

for method in ("adaptive-ekf", "augmented-ekf"):
    methods.load_kernels(Settings.model_validate({"estimator": {"method": method}}))
    show()
sys.argv[1:] = ["replay", "--json", "--method", "rml", sys.argv[1]]
sys.exit(main())
"""
    done = subprocess.run([sys.executable, "-c", script, log], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    default, augmented, *results = done.stdout.splitlines()
    assert (default, augmented) == ("", "augmented_kernel")
    assert [json.loads(line)["method"] for line in results] == ["rml", "rml"]
