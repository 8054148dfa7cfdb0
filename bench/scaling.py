"""How the time and the memory of `mixid export` and `mixid report` grow with the results.

The results are copies of one real run, moved to other points. They grow in two ways: more runs at
the same 44 points, and ten times the points.
"""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.scoring import print_table
from mixid.results.result import Result
from tests.support.results import converged, saved
from tests.support.runs import physical

TARGET = 12
MANY = 10_000
JOBS = {
    "44 points": (11, 4, 1),
    "44 points, 10 runs at each": (11, 4, 10),
    "440 points": (22, 20, 1),
}
"""Speeds, loads, and runs at each point. A run has two results."""
COMMANDS = {
    "export": ("export", "--format", "dcm"),
    "export --smooth": ("export", "--format", "dcm", "--smooth"),
    "report": ("report",),
}
HEADER = ("Command", "Job", "CPU (s)", f"Ratio (target {TARGET})", "Memory (MB)", "Ratio")
_MEASURED = (
    "import sys, time; from mixid.cli import main; assert main(sys.argv[1:]) == 0;"
    "print(time.process_time(), open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
)


def results_of(model: Result, speeds: int, loads: int, runs: int) -> list[Result]:
    """One point in the middle is left out, so that a cell must be filled."""
    rng = np.random.default_rng(0)
    points = list(itertools.product(1000 + 250 * np.arange(speeds), 15 + 5 * np.arange(loads)))
    del points[speeds // 2 * loads + loads // 2]
    results = []
    for number, (speed, load) in enumerate(points * runs):
        for bank in (1, 2):
            drawn = converged(int(speed), int(load), bank, rng=rng, id=f"run{number}-{bank}")
            moved = ("id", "run_id", "bank", "speed_rpm", "load_pct", "sample_time_s", "parameters")
            results.append(model.model_copy(update={name: getattr(drawn, name) for name in moved}))
    return results


def cost(*arguments: str) -> tuple[float, float]:
    """CPU time in s and peak memory in MB, of the command in a process of its own."""
    command = [sys.executable, "-c", _MEASURED, *arguments]
    cpu_s, peak_kib = subprocess.run(command, check=True, capture_output=True).stdout.split()
    return float(cpu_s), int(peak_kib) * 1024 / 1e6


def main() -> None:
    model = next(result for result in physical().results() if result.status == "converged")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = {
            job: saved(Path(folder, f"{number}.jsonl"), results_of(model, *size))
            for number, (job, size) in enumerate(JOBS.items())
        }
        for name, command in COMMANDS.items():
            costs = {
                job: cost(*command, file, "--output", f"{folder}/out")
                for job, file in files.items()
            }
            small_s, small_mb = next(iter(costs.values()))
            rows += [
                [name, job, f"{s:.2f}", f"{s / small_s:.1f}", f"{mb:.0f}", f"{mb / small_mb:.1f}"]
                for job, (s, mb) in costs.items()
            ]
        many = saved(Path(folder, "many.jsonl"), results_of(model, 11, 4, 117)[:MANY])
        cpu_s, peak_mb = cost(*COMMANDS["export"], many, "--output", f"{folder}/out")
        file_mb = Path(many).stat().st_size / 1e6
    print_table(HEADER, rows)
    print(f"An export of {MANY:,} results takes {cpu_s:.0f} s and {peak_mb:.0f} MB (target 400),")
    print(f"which is {peak_mb / file_mb:.1f} times their file.")


if __name__ == "__main__":
    main()
