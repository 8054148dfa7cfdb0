"""Identifies each point of the virtual engine's map, and proves the result there.

The proof's frames are then sent to the same engine again with other values in them, so that the
true parameters, and no compensation, meet the same steps and the same noise.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from bench.scoring import print_table
from mixid.mapping.bus_map import BusMap
from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.load_step import Size
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.pipeline import Pipeline
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.excursions import measure
from mixid.procedure.plan import make_plan
from mixid.results.proof import Proof
from mixid.signals import LAMBDA_OF_BANK, Operation
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine_map import map_points
from tests.support.loop import Loop, settings_of
from tests.support.proof import ORIGIN, prove, true_results

TARGET = 1.2
HEADER = (
    *("rpm", "Load", "Exact inverse", "Verdict", "RMS: none", "old", "new", "true"),
    *("New / true", "New / none", "Predicted new / none", "Predicted RMS: none", "old"),
)
"""RMS is in percent of lambda. A row is the bank with the higher ratio to the true parameters."""


class Bank(NamedTuple):
    point: tuple[float, float]
    status: str
    truly_stable: bool
    found_stable: bool
    none: Size
    old: Size
    new: Size
    true: Size
    quiet: Size
    """The new values on an engine with no noise."""
    noise_pct: float
    predicted_none: float
    predicted_old: float
    predicted_new: float

    @property
    def to_true(self) -> float:
        return self.new.rms / self.true.rms

    @property
    def predicted_to_none(self) -> float:
        """With the noise that the measurement has."""
        new, none = (
            math.hypot(rms, self.noise_pct) for rms in (self.predicted_new, self.predicted_none)
        )
        return new / none


def again(loop: Loop, proof: Proof, sets: Sequence[Compensation], noise: float = 1) -> list[Size]:
    """The second row of steps, had these values been written."""
    settings = settings_of(sim=loop.settings.sim.model_dump() | {"noise": noise})
    bench, bus_map = VirtualBench(settings), BusMap(settings)
    timed = [(sent.time_s, sent.frame) for sent in loop.sent]
    for time_s, request in zip(loop.requested_s, loop.requests, strict=True):
        if request.operation is Operation.WRITE:
            request = request._replace(value=sets[request.bank - 1][request.slot])
        timed.append((time_s, *bus_map.encode_request(request)))
    frames = []
    for time_s, frame in sorted(timed, key=lambda pair: pair[0]):
        frames += bench.advance(time_s)
        bench.receive(frame)
    series = bus_map.decode(frames).series
    held = [sent for sent in loop.sent if sent.request.override]
    moves = np.flatnonzero(np.diff([sent.request.pedal_offset_pct for sent in held])) + 1
    edges_s = np.array([held[move].time_s for move in moves[-proof.steps :]])
    return [
        measure(series[LAMBDA_OF_BANK[bank]], edges_s + bench.truth(bank)["t_d"], proof.hold_s)[0]
        for bank in range(1, len(sets) + 1)
    ]


def at_point(point: tuple[float, float], seed: int) -> tuple[list[Bank], float]:
    """Each bank's figures, and the engine time of the proof."""
    settings = settings_of(sim={"speed_rpm": point[0], "load_pct": point[1], "seed": seed})
    loop = Loop(settings, Pipeline(settings))
    loop.identify()
    results = evaluate(loop.runs[-1], settings, ORIGIN)

    loop = Loop(settings_of(sim=settings.sim.model_dump() | {"seed": 1000 + seed}))
    loop.run_for(2.1)
    proof = prove(loop, results)
    assert proof.status != "aborted", (point, proof.reason)
    truth = make_plan(true_results(loop), settings, OperatingPoint(*point)).banks
    found = make_plan(results, settings, OperatingPoint(*point)).banks
    none = again(loop, proof, [NO_COMPENSATION] * len(truth))
    new, true = (again(loop, proof, [bank.values for bank in each]) for each in (found, truth))
    quiet = again(loop, proof, [bank.values for bank in found], noise=0)
    banks = []
    for i, (result, bank) in enumerate(zip(results, proof.banks, strict=True)):
        benefit = result.checks.compensation
        scale = (
            proof.load_step_pct / benefit.load_step_pct * math.sqrt(benefit.hold_s / proof.hold_s)
        )
        old = Size(bank.old.measured.peak_pct, bank.old.measured.rms_pct)
        stable = truth[i].plant.exact.inverse_is_stable, bank.inverse_is_stable
        predicted = (
            scale * benefit.uncompensated.rms_pct,
            bank.old.predicted.rms_pct,
            scale * benefit.compensated.rms_pct,
        )
        sizes = none[i], old, new[i], true[i], quiet[i]
        banks.append(Bank(point, proof.status, *stable, *sizes, bank.new.noise_pct, *predicted))
    return banks, loop.sent[-1].time_s - loop.sent[0].time_s


def row(bank: Bank) -> list[str]:
    figures = (
        *(size.rms for size in (bank.none, bank.old, bank.new, bank.true)),
        *(bank.to_true, bank.new.rms / bank.none.rms, bank.predicted_to_none),
        *(bank.predicted_none, bank.predicted_old),
    )
    return [
        *(f"{value:.0f}" for value in bank.point),
        "stable" if bank.truly_stable else "unstable",
        bank.status.replace("_", " "),
        *(f"{figure:.2f}" for figure in figures),
    ]


def main(every: int = 1) -> None:
    points = map_points()[::every]
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(at_point, points, range(len(points))))
    print_table(HEADER, (row(max(banks, key=lambda b: b.to_true)) for banks, _ in outcomes))
    banks = [bank for each, _ in outcomes for bank in each]
    figures = {
        f"RMS, new / true (target {TARGET})": [b.to_true for b in banks],
        "RMS, new / none": [b.new.rms / b.none.rms for b in banks],
        "The same as predicted, noise added": [b.predicted_to_none for b in banks],
        "RMS, new / old": [b.new.rms / b.old.rms for b in banks],
        "Peak, new / none": [b.new.peak / b.none.peak for b in banks],
        "RMS with none, predicted / measured": [b.predicted_none / b.none.rms for b in banks],
        "Noise in the new RMS, as a share of it": [b.noise_pct / b.new.rms for b in banks],
        "RMS, new with no noise / none": [b.quiet.rms / b.none.rms for b in banks],
        "Override (s)": [override_s for _, override_s in outcomes],
    }
    print_table(
        ("Over all banks", "Least", "Median", "Most"),
        (
            [name, *(f"{q:.2f}" for q in np.quantile(of, (0, 0.5, 1)))]
            for name, of in figures.items()
        ),
    )
    print(
        f"{sum(b.to_true <= TARGET for b in banks)} of {len(banks)} banks meet the target. The"
        f" exact inverse is unstable on {sum(not b.truly_stable for b in banks)}, and the results"
        f" tell right whether it is on {sum(b.truly_stable == b.found_stable for b in banks)}.\n"
    )


if __name__ == "__main__":
    main()
