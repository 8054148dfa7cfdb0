"""The air-charge observer as UKF and EKF, and the diagnosis' hit and false-alarm rates."""

import time
from collections import Counter
from collections.abc import Iterable

import numpy as np

from bench.peer_observer import filterpy_ekf, filterpy_ukf
from bench.runs import Sections, settings_at, simulate, sweep
from bench.scoring import print_table
from mixid.opinions import observer
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.manifold import sample_manifold
from mixid.sampling.series import between
from mixid.simulator.bench import VirtualBench
from mixid.simulator.faults import Fault
from tests.support.points import map_points

PER_CYLINDER = {"film_structure": "cylinder"}
FAULTS: dict[str, tuple[str | None, Sections, tuple[Fault, ...]]] = {
    "None": (None, {}, ()),
    "None, 2% of frames lost": (None, {"sim": {"frame_loss_pct": 2}}, ()),
    "None, twice the noise": (None, {"sim": {"noise": 2}}, ()),
    "Sensor 60 ms, stated as 30 ms ± 10%": (
        "slow_sensor",
        {
            "sim": {"sensor_time_constant_s": 0.06},
            "sensor": {"time_constant_s": 0.03, "accuracy_pct": 10},
        },
        (),
    ),
    "Dead time +0.2 ms": ("injector_dead_time", {"sim": {"injector_dead_time_error_ms": 0.2}}, ()),
    "Dead time +0.5 ms": ("injector_dead_time", {"sim": {"injector_dead_time_error_ms": 0.5}}, ()),
    "Dead time −0.5 ms": ("injector_dead_time", {"sim": {"injector_dead_time_error_ms": -0.5}}, ()),
    "One injector +5%, film per cylinder": (
        "cylinder_imbalance",
        {"sim": {"cylinder_imbalance_pct": 5, **PER_CYLINDER}},
        (),
    ),
    "One injector +15%, film per bank": (
        "cylinder_imbalance",
        {"sim": {"cylinder_imbalance_pct": 15, "film_structure": "bank"}},
        (),
    ),
    "0.3% misfires": ("misfire", {"sim": {"misfire_pct": 0.3}}, ()),
    "Purge, 2 ± 1.5% of the fuel": ("unannounced_fuel", {}, (Fault.UNANNOUNCED_PURGE,)),
}


def _numba_ukf(start: np.ndarray, inputs: observer.Inputs) -> np.ndarray:
    return observer.unscented_filter(start, np.diag(observer.START_STD**2), *inputs)[0]


def _observers() -> Iterable[list[str]]:
    runs = []
    for seed, point in enumerate(map_points()):
        settings = settings_at(point, seed, {"sim": {"manifold_pressure": True, "model": "basic"}})
        signals = between(simulate(settings).series, 2.5, 34)
        inputs = observer.inputs_of(
            sample_manifold(signals, detect_layout(signals, settings.engine))
        )
        runs.append((inputs, VirtualBench(settings).truth(1)["tau_s"]))
    for name, run_filter, chosen in (
        ("UKF, mixid", _numba_ukf, runs),
        ("UKF, mixid", _numba_ukf, runs[::6]),
        ("UKF, filterpy", filterpy_ukf, runs[::6]),
        ("EKF, filterpy", filterpy_ekf, runs[::6]),
    ):
        errors_pct, began_s = [], time.process_time()
        for inputs, tau_s in chosen:
            start = observer.START.copy()
            for _ in range(observer.PASSES):
                start[observer.LOG_MANIFOLD :] = run_filter(start, inputs)[
                    -1, observer.LOG_MANIFOLD :
                ]
            errors_pct.append(100 * abs(np.exp(start[observer.LOG_MANIFOLD]) / tau_s - 1))
        steps = observer.PASSES * sum(len(inputs.flow) for inputs, _ in chosen)
        step_us = 1e6 * (time.process_time() - began_s) / steps
        yield [
            name,
            str(len(chosen)),
            f"{np.median(errors_pct):.2f} / {max(errors_pct):.2f}",
            f"{step_us:.2f}",
        ]


def _diagnoses() -> Iterable[list[str]]:
    for name, (expected, sections, faults) in FAULTS.items():
        results = [result for result, _ in sweep(sections, every=6, faults=faults)]
        if expected == "cylinder_imbalance":
            results = [result for result in results if result.bank == 1]
        counts: Counter[str] = Counter()
        for result in results:
            found = result.checks.diagnosis
            if found is None or not found.has_fault:
                counts["silent"] += 1
            else:
                counts[
                    "hit"
                    if found.finding == expected
                    else "unsure"
                    if found.finding == "cannot_tell"
                    else "wrong"
                ] += 1
            response = result.checks.frequency_response or ()
            counts["parted"] += any(path and path.parts_at_hz for _, path in response)
        shares = (
            counts[key] / len(results) for key in ("hit", "unsure", "silent", "wrong", "parted")
        )
        yield [name, str(len(results)), *(f"{share:.0%}" for share in shares)]


def main() -> None:
    print_table(
        ("Observer", "Points", "τs error (%), median / largest", "µs per step"), _observers()
    )
    header = ("Fault", "Results", "Named", "A fault, cannot tell which", "No fault", "Wrong fault")
    print_table((*header, "Frequency warning"), _diagnoses())


if __name__ == "__main__":
    main()
