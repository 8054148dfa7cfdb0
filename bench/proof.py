"""Identifies points of drawn benches as the daemon does, and proves each result there.

The best that the ECU can do is searched on the virtual engine itself, with no use of the product's
model. The proof's frames are then sent to the same engine again with other values in them, so
that all sets of values meet the same steps and the same noise. One row takes the engine's true
values for the result, which shows what the tuning alone loses.

The runs are those of bench/excitation.py. `python -m bench.proof 1` takes only one of its benches,
and `python -m bench.proof 1 true` only that row.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from bench.excitation import SEEDS, Outcome, identify, places_of, profile_from, sim_at
from bench.scoring import print_table
from mixid.ecu.dbc.codec import BusCodec
from mixid.maps.build import build_maps
from mixid.maps.catalogue import TUNED
from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.film import Film, film_count
from mixid.model.load_step import Size
from mixid.procedure.proof.excursions import measure
from mixid.results.evidence import Benefit, Excursion
from mixid.results.proof import Attempt, Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.signals import LAMBDA_OF_BANK, Operation
from mixid.simulator.bench import VirtualBench
from tests.support.calibrations import STEADY
from tests.support.load_steps import best_values, own_values, size_pct
from tests.support.loop import Loop, settings_of
from tests.support.proof import prove, true_results

TARGET = 1.15
TRUE = "The true values"
FIRST, WITH_PROFILE = "A first run", "With a profile"
SPREAD = ("Median", "90th percentile", "Most", f"Within {TARGET}")


class Bank(NamedTuple):
    status: str
    old: Attempt
    benefit: Benefit
    new: Size
    best: Size
    none: Size
    quiet_none: Size
    """Like the next, in a standard step on the engine with no noise."""
    quiet_new: Size

    @property
    def to_best(self) -> float:
        return self.new.rms / self.best.rms

    def foreseen(self, excursion: Excursion) -> float:
        """What `to_best` would be if the parameters' doubt were all that is added to the best."""
        added = max(excursion.rms_pct**2 - self.benefit.if_exact.rms_pct**2, 0.0)
        return math.sqrt(1 + added / self.best.rms**2)


class Case(NamedTuple):
    excitation_s: float
    banks: list[Bank]
    """Empty if a bank has not converged, since the product then refuses a proof."""
    exported: dict[str, list[float]]
    """Each bank's RMS over the best, by the values and the engine that they are tried on."""


def repeat_with(
    loop: Loop, proof: Proof, settings: Settings, sets: Sequence[Compensation]
) -> list[Size]:
    """Each bank's excursion in the proof's second row of steps, with `sets` written instead."""
    bench, codec = VirtualBench(settings), BusCodec(settings)
    timed = [(sent.time_s, sent.frame) for sent in loop.sent]
    for time_s, request in zip(loop.requested_s, loop.requests, strict=True):
        if request.operation is Operation.WRITE:
            request = request._replace(value=sets[request.bank - 1][request.slot])
        timed.append((time_s, *codec.encode_request(request)))
    frames = []
    for time_s, frame in sorted(timed, key=lambda pair: pair[0]):
        frames += bench.advance(time_s)
        bench.receive(frame)
    series = codec.decode(frames).series
    held = [sent for sent in loop.sent if sent.request.override]
    moves = np.flatnonzero(np.diff([sent.request.pedal_offset_pct for sent in held])) + 1
    edges_s = np.array([held[move].time_s for move in moves[-proof.steps :]])
    edges_s -= bench.effects()["injection_lead_s"]  # t_d is the fuel's, and the air comes sooner
    return [
        measure(series[LAMBDA_OF_BANK[bank]], edges_s + bench.truth(bank)["t_d"], proof.hold_s)[0]
        for bank in range(1, len(sets) + 1)
    ]


def from_maps(result: Result, banks: Sequence[Result]) -> tuple[Compensation, Compensation]:
    """What a calibrator takes from the export: the film and ecu_lag made stable; the tuned set."""
    (cell,) = build_maps(banks, tuned=True).banks[result.bank].values()
    films = film_count(result.film_structure, round(120 / result.speed_rpm / result.sample_time_s))
    film = Film(*map(cell.values.get, Film._fields))
    plain = Compensation.exact(cell.values["ecu_lag"], film, films).stabilised(result.sample_time_s)
    return plain, Compensation(*(cell.values[name] for name in TUNED), films)


def proved(sim: dict[str, Any], outcome: Outcome, with_maps: bool = False) -> Case:
    """A proof of the outcome's results, with other noise than the run had."""
    results = [result for result, _ in outcome.scored]
    if any(result.reason for result in results):
        return Case(outcome.excitation_s, [], {})
    sim = sim | {"seed": sim["seed"] + 1_000_000}
    settings = settings_of(sim=sim)
    loop = Loop(settings)
    loop.run_for(2.1)
    proof = prove(loop, results)
    assert proof.status != "aborted", (sim, proof.reason)
    written = [Compensation(*bank.new.values.model_dump().values()) for bank in proof.banks]

    def best_on(engine: Settings, start: Compensation) -> list[Size]:
        """The banks are alike but for the dead time. With a lead there are several minima."""
        own = own_values(engine).stabilised(results[0].sample_time_s)
        no_lag, slow_film = own._replace(ecu_lag_s=0.0, a=0.0, b=0.0), own._replace(a=0.0, b=own.a)
        slow_film = slow_film._replace(alpha=0.9, beta=own.alpha)
        optimum = best_values(engine, proof.hold_s, [own, no_lag, slow_film, start])
        return repeat_with(loop, proof, engine, [optimum] * len(results))

    new, best = repeat_with(loop, proof, settings, written), best_on(settings, written[0])
    none = repeat_with(loop, proof, settings, [NO_COMPENSATION] * len(results))
    banks = []
    for result, bank, values, *noisy in zip(
        results, proof.banks, written, new, best, none, strict=True
    ):
        benefit = result.checks.compensation
        quiet = (size_pct(settings, each, benefit.hold_s) for each in (NO_COMPENSATION, values))
        banks.append(Bank(proof.status, bank.old, benefit, *noisy, *quiet))
    if not with_maps:
        return Case(outcome.excitation_s, banks, {})

    plain, tuned = zip(*(from_maps(result, results) for result in results), strict=True)
    steady = settings_of(sim=sim | STEADY)
    steady_best = best_on(steady, tuned[0])
    trials = {
        "The film and `ecu_lag`, on the bench": (plain, settings, best),
        "`--tuned`, on the bench": (tuned, settings, best),
        "The film and `ecu_lag`, on the steady engine": (plain, steady, steady_best),
        "`--tuned`, on the steady engine": (tuned, steady, steady_best),
        "The proof's values, on the steady engine": (written, steady, steady_best),
    }
    exported = {
        name: [
            size.rms / least.rms
            for size, least in zip(repeat_with(loop, proof, engine, sets), bests, strict=True)
        ]
        for name, (sets, engine, bests) in trials.items()
    }
    return Case(outcome.excitation_s, banks, exported)


def _with_truth(seed: int) -> dict[str, list[Case]]:
    def perfect(sim: dict[str, Any]) -> Outcome:
        results = true_results(Loop(settings_of(sim=sim)))
        return Outcome(0.0, 0.0, (1.0, 1.0), (1.0, 1.0), [(result, {}) for result in results])

    sims = [sim_at(seed, place) for place in places_of(seed)[0]]
    return {TRUE: [proved(sim, perfect(sim)) for sim in sims]}


def _bench(seed: int) -> dict[str, list[Case]]:
    first, later = ([sim_at(seed, place) for place in places] for places in places_of(seed))
    outcomes = [identify({}, sim) for sim in first]
    profile = profile_from(outcomes)
    return _with_truth(seed) | {
        FIRST: list(map(proved, first, outcomes)),
        WITH_PROFILE: [proved(sim, identify({}, sim, profile), with_maps=True) for sim in later],
    }


def _spread(ratios: Sequence[float]) -> list[str]:
    within = f"{sum(ratio <= TARGET for ratio in ratios)} of {len(ratios)}"
    return [*(f"{q:.2f}" for q in np.quantile(ratios, (0.5, 0.9, 1))), within]


def _row(cases: list[Case]) -> list[str]:
    banks = [bank for case in cases for bank in case.banks]
    if not banks:
        return [f"0 of {len(cases)}", *[""] * (len(SPREAD) + 2)]
    mean, bound = np.median(
        [(b.foreseen(b.benefit.compensated), b.foreseen(b.benefit.at_most)) for b in banks], axis=0
    )
    return [
        f"{sum(bool(case.banks) for case in cases)} of {len(cases)}",
        f"{np.median([case.excitation_s for case in cases]):.0f}",
        *_spread([bank.to_best for bank in banks]),
        f"{mean:.2f} / {bound:.2f}",
    ]


FIGURES = {
    "RMS with the best values (%)": lambda b: b.best.rms,
    "RMS, new / none": lambda b: b.new.rms / b.none.rms,
    "RMS, new / old": lambda b: b.new.rms / b.old.measured.rms_pct,
    "RMS with the old values, measured / predicted": (
        lambda b: b.old.measured.rms_pct / np.hypot(b.old.predicted.rms_pct, b.old.noise_pct)
    ),
    "No noise: RMS, new / none": lambda b: b.quiet_new.rms / b.quiet_none.rms,
    "No noise: RMS with none, true / predicted": (
        lambda b: b.quiet_none.rms / b.benefit.uncompensated.rms_pct
    ),
    "No noise: new RMS, true / predicted": (
        lambda b: b.quiet_new.rms / b.benefit.compensated.rms_pct
    ),
    "No noise: new peak, true / predicted": (
        lambda b: b.quiet_new.peak / b.benefit.compensated.peak_pct
    ),
}


def print_figures(benches: Iterable[dict[str, list[Case]]]) -> None:
    rows: dict[str, list[Case]] = defaultdict(list)
    for bench in benches:
        for name, cases in bench.items():
            rows[name] += cases
    print_table(
        ("RMS / best", "Runs proved", "Excitation (s)", *SPREAD, "By the covariance: mean / 95%"),
        ([name, *_row(cases)] for name, cases in rows.items()),
    )
    estimated = [case for name, cases in rows.items() if name != TRUE for case in cases]
    if exported := [case.exported for case in estimated if case.exported]:
        print_table(
            ("RMS / best, with a profile", *SPREAD),
            (
                [name, *_spread([x for each in exported for x in each[name]])]
                for name in exported[0]
            ),
        )
    banks = [bank for case in estimated or rows[TRUE] for bank in case.banks]
    print_table(
        ("Over all banks", "Least", "Median", "90th percentile", "Most"),
        (
            [name, *(f"{q:.2f}" for q in np.quantile(list(map(of, banks)), (0, 0.5, 0.9, 1)))]
            for name, of in FIGURES.items()
        ),
    )
    within = sum(b.quiet_new.rms <= b.benefit.at_most.rms_pct for b in banks)
    better, worse = (sum(b.status == status for b in banks) for status in ("better", "worse"))
    print(
        f"Of {len(banks)} banks, {better} are in a proof that says better and {worse} in one that"
        f" says worse. The RMS is within the predicted 95% bound on {within}.\n"
    )


def main(count: int | str = len(SEEDS), rows: str = "all") -> None:
    with ProcessPoolExecutor() as pool:
        print_figures(pool.map(_with_truth if rows == "true" else _bench, SEEDS[: int(count)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
