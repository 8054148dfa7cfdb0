"""The estimator's speed and memory, as ratios to peers in the same run. Each side has one core."""

import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import can
import cantools
import numpy as np

from bench.benches import draw_bench
from bench.peer_filter import filterpy_predictions
from bench.runs import SWING_PCT, settings_at, simulate
from bench.scoring import print_table
from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem
from mixid.pipeline.stream import Pipeline
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.sampler import Sampler
from mixid.settings import Settings
from mixid.simulator.script import standard_run
from mixid_drivers.logs.candump_writer import format_frame
from tests.support.points import map_points
from tests.support.runs import basic_theta

RUN_S = 36
BENCH = draw_bench(60400) | {"manifold_pressure": True}
PEER_IMPORTS = "import numba, cantools, pydantic"
WITHOUT_EXTRAS = "import sys; sys.modules['asammdf'] = None;"
"""python-can imports it, and pandas with it, wherever mixid's extra `mdf` is installed."""
PEAK_KIB = (
    "import sys; from mixid.cli import main; main(sys.argv[1:]);"
    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0], file=sys.stderr)"
)


def _best_s(work: Callable[[], object], repeats: int = 2) -> float:
    times_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return min(times_s)


def _mixid(*args: object) -> None:
    _python("-m", "mixid", *args)


def _python(*args: object, **environment: str) -> None:
    command = [sys.executable, *map(str, args)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    status = subprocess.run(command, env=os.environ | environment, **quiet).returncode
    assert status in (0, 1), command  # 1 only says that some run did not converge


def _write(path: Path, runs: Iterable[Settings]) -> Path:
    with gzip.open(path, "wt", compresslevel=6) as file:
        for number, settings in enumerate(runs):
            swings = {"air_pct": SWING_PCT, "fuel_pct": SWING_PCT}
            frames = standard_run(settings, start_s=1.79e9 + number * RUN_S, **swings)
            file.writelines(map(format_frame, frames))
    return path


def _filter_step() -> list[str]:
    settings = Settings()
    signals = simulate(settings).series
    sampler = Sampler(detect_layout(signals, settings.engine), settings.engine)
    sampler.feed(signals)
    problem = Problem.of(sampler.samples(1))
    problem = replace(problem, use=np.full_like(problem.use, noise.SCORE))
    model = Model(basic_theta())
    ours_us, peer_us = (
        1e6 * _best_s(lambda run=run: run(problem, model)) / len(problem.reading)
        for run in (Problem.filter, filterpy_predictions)
    )
    figure = f"{peer_us / ours_us:.0f}× filterpy ({ours_us:.2f} µs against {peer_us:.0f} µs)"
    return [f"EKF step; ours also carries {p.OF_LAMBDA} sensitivities", figure, "20×"]


def _whole_replay(logs: list[Path], profile: Path) -> Iterable[list[str]]:
    def decode_only() -> None:
        database = cantools.database.load_file(DEFAULT_DBC)
        for log in logs:
            for message in can.LogReader(log):
                database.decode_message(message.arbitration_id, message.data, decode_choices=False)

    _mixid("learn", "--output", profile, *logs[::4])
    peer_s = _best_s(decode_only)
    for name, options, target in (
        ("Replay of 44 logs with pressure, against python-can and cantools decoding", (), "1×"),
        ("The same with a profile", ("--profile", profile), "2×"),
    ):
        ours_s = _best_s(lambda options=options: _mixid("replay", "--json", *options, *logs))
        yield [name, f"{peer_s / ours_s:.2f}× ({ours_s:.1f} s against {peer_s:.1f} s)", target]


def _starts(log: Path, cache: Path) -> Iterable[list[str]]:
    ours_s = _best_s(lambda: _mixid("replay", log), repeats=7)
    for name, program in (
        (f"One warm replay, against `{PEER_IMPORTS}`", PEER_IMPORTS),
        ("The same, where that does not import asammdf", WITHOUT_EXTRAS + PEER_IMPORTS),
    ):
        peer_s = _best_s(lambda program=program: _python("-c", program), repeats=7)
        yield [name, f"{ours_s / peer_s:.2f} times ({ours_s:.2f} s, {peer_s:.2f} s)", "1.5 times"]
    cold = {"NUMBA_CACHE_DIR": str(cache)}
    first_s = _best_s(lambda: _python("-m", "mixid", "replay", log, **cold), repeats=1)
    yield ["What the first start takes more", f"{first_s - ours_s:.1f} s", "19 s"]
    yield ["`mixid --help`", f"{_best_s(lambda: _mixid('--help')):.2f} s", "0.3 s"]


def _online_load() -> list[str]:
    """As the daemon drives it: a batch every 50 ms, and an estimate four times a second."""
    settings = settings_at((6000, 40), 0, {})
    codec, frames = BusCodec(settings), standard_run(settings)
    cuts = np.searchsorted([frame.time_s for frame in frames], np.arange(0, 35, 0.05))
    batches = list(map(codec.decode, (frames[a:b] for a, b in pairwise(cuts))))
    pipeline, began_s = Pipeline(settings), time.process_time()
    for number, batch in enumerate(batches):
        pipeline.feed(batch)
        if number % 5 == 0:
            pipeline.track()
    share = (time.process_time() - began_s) / batches[-1].end_s
    return [
        "Sampler and online estimator at 6000 rpm, both banks",
        f"{share:.1%} of a core",
        "100%",
    ]


def _scaling(folder: Path) -> Iterable[list[str]]:
    times_s, peaks_mib = [], []
    for runs in (4, 40):
        log = _write(
            folder / f"{runs}.log.gz", (settings_at((3000, 40), n, {}) for n in range(runs))
        )
        times_s.append(_best_s(lambda log=log: _mixid("replay", "--json", log), repeats=1))
        command = [sys.executable, "-c", PEAK_KIB, "replay", "--json", log]
        peaks_mib.append(
            int(subprocess.run(command, capture_output=True, check=True).stderr) / 1024
        )
    yield ["Time for 40 runs in one log, against 4", f"{times_s[1] / times_s[0]:.1f}×", "11×"]
    figure = (
        f"{peaks_mib[1] / peaks_mib[0]:.2f}× ({peaks_mib[1]:.0f} against {peaks_mib[0]:.0f} MiB)"
    )
    yield ["Peak memory for the same", figure, "1×"]


def main() -> None:
    def rows(folder: Path) -> Iterable[list[str]]:
        yield _filter_step()
        logs = [
            _write(folder / f"point{seed}.log.gz", [settings_at(point, seed, {"sim": BENCH})])
            for seed, point in enumerate(map_points())
        ]
        yield from _whole_replay(logs, folder / "bench.profile")
        yield from _starts(logs[20], folder / "cache")
        yield _online_load()
        yield from _scaling(folder)

    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        print_table(("On one core", "Measured", "Target"), rows(Path(folder)))


if __name__ == "__main__":
    main()
