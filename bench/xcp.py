"""The XCP link: its accuracy beside the DBC link's, and its CPU at 2,000 samples a second."""

import asyncio
import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench import scoring
from bench.benches import draw_bench
from mixid.ecu.xcp.description import describe
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.measurements import Acquisition
from mixid.pipeline.evaluate import aborted
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.pipeline.stream import Pipeline
from mixid.results.result import Origin
from mixid.signals import Signal
from mixid.simulator.xcp import labels
from mixid.simulator.xcp.mapping import INPUTS, PRESSURE_INPUT
from mixid_drivers.a2l.reader import read_a2l
from tests.support.loop import Loop, settings_of
from tests.support.points import map_points
from tests.support.xcp_cell import XcpCell, open_link
from tests.support.xcp_loop import SPLIT, XcpLoop, xcp_settings

SEEDS = range(42000, 42011)
FEW_INPUTS = {
    **{key: INPUTS[key] for key in ("speed", "load", "injection_time", "air_flow")},
    **{key: INPUTS[key] | {"event": "2ms"} for key in ("lambda_1", "lambda_2")},
    **{
        key: INPUTS[key] for key in ("coolant_temperature", "lambda_control_active", "purge_active")
    },
}
"""Those of the example in docs/xcp.md."""
LINKS: dict[str, dict[str, Any] | None] = {
    "DBC": None,
    "XCP with counters and bank": {},
    "XCP with neither, and lambda at 2 ms": {"xcp": {"inputs": FEW_INPUTS}},
    "XCP in batches of 50 ms, writes 100 ms late": {
        "sim": {"xcp": {"batch_ms": 50, "write_delay_ms": 100}}
    },
    "XCP with lambda and the pedal on CAN": SPLIT,
    "XCP served from a 20 ms task": {"wire": {"task_s": 0.02}},
    "XCP with a round trip of 30 ms, and no SHORT_DOWNLOAD": {
        "wire": {"latency_s": 0.015},
        "sim": {"xcp": {"minimal": True}},
    },
}

FAST_INPUTS = INPUTS | PRESSURE_INPUT
FAST_RPM = 5000
"""Its 250 segments a second, and the events of 1, 2, 5 and 20 ms, make 2,000 samples."""
POLL_S = 0.01
MEASURE_S = 5.0
ROUNDS = 3
PEER_TYPES = {labels.UBYTE: "U8", labels.UWORD: "U16"}


def identify(sections: dict[str, Any] | None, seed: int) -> tuple[float, list[scoring.Scored]]:
    """One run on the bench of that seed: how long it excited, and its results."""
    points = map_points()
    speed_rpm, load_pct = points[SEEDS.index(seed) * (len(points) - 1) // (len(SEEDS) - 1)]
    sim = draw_bench(seed) | {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": seed}
    with contextlib.ExitStack() as stack:
        if sections is None:
            settings = settings_of(sim=sim)
            loop = Loop(settings, Pipeline(settings, None))
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            sections = sections | {"sim": sim | sections.get("sim", {})}
            wire = sections.pop("wire", {})
            settings = xcp_settings(folder, **sections)
            loop = XcpLoop(settings, Pipeline(settings, None))
            vars(loop.wire).update(wire)
            stack.callback(loop.end)
        loop.run_for(0.5)
        reason = loop.identify().abort_reason
    origin = Origin("bench", "run")
    if reason:
        results = aborted(settings, origin, reason, speed_rpm, load_pct)
    else:
        results = evaluate_checked(loop.runs[-1], settings, origin, None)
    truths = (loop.bench.truth(result.bank) | loop.bench.effects() for result in results)
    scored = [(r, scoring.as_reported(r, truth)) for r, truth in zip(results, truths, strict=True)]
    return loop.excitation_s, scored


def accuracy_row(sections: dict[str, Any] | None) -> list[str]:
    with ProcessPoolExecutor() as pool:
        times_s, scored = zip(*pool.map(partial(identify, sections), SEEDS), strict=True)
    median_s, long_s = np.quantile(times_s, (0.5, 0.9))
    return [f"{median_s:.1f} / {long_s:.1f}", *scoring.row([p for run in scored for p in run])]


@contextlib.contextmanager
def fast_slave() -> Iterator[XcpCell]:
    """`mixid sim`, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        cell = XcpCell(Path(folder), xcp={"inputs": FAST_INPUTS}, sim={"speed_rpm": FAST_RPM})
        command = [sys.executable, "-m", "mixid", "sim", "--config", cell.config]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as slave:
            try:
                next(line for line in slave.stdout if line.startswith("Serving"))
                yield cell
            finally:
                slave.terminate()


def own_load(cell: XcpCell) -> tuple[float, float]:
    """The share of a core, and the samples a second, from the socket to checked signals."""
    one_per_event = (
        *(Signal.SPEED_RPM, Signal.MANIFOLD_PRESSURE_KPA, Signal.AIR_FLOW_KG_H),
        *(Signal.LAMBDA_1, Signal.COOLANT_C),
    )

    def poll_for(duration_s: float) -> int:
        samples, began_s = 0, time.monotonic()
        for tick in range(1, round(duration_s / POLL_S) + 1):
            time.sleep(max(began_s + tick * POLL_S - time.monotonic(), 0))
            if batch := link.poll().batch:
                samples += sum(
                    len(batch.series[s].value) for s in one_per_event & batch.series.keys()
                )
            link.take_traffic()
        return samples

    with open_link(cell.settings) as link:
        poll_for(1)
        cpu_s = time.process_time()
        samples = poll_for(MEASURE_S)
        return (time.process_time() - cpu_s) / MEASURE_S, samples / MEASURE_S


def master_load(cell: XcpCell) -> tuple[float, float]:
    """The same for the master alone: from the socket to raw samples, as far as the peer goes."""
    ecu = describe(cell.settings, read_a2l(cell.settings.xcp.a2l))

    async def measure() -> tuple[float, float]:
        endpoint = Endpoint.of(cell.settings, None, None)
        master = endpoint.new_master(endpoint.new_transport())
        await master.connect()
        daq = await master.start_daq(Acquisition(ecu.inputs, ecu.events).lists)
        samples, began_s, cpu_s = 0, time.monotonic(), time.process_time()
        while (elapsed_s := time.monotonic() - began_s) < MEASURE_S:
            await asyncio.sleep(POLL_S)
            samples += len(daq.take())
        share = (time.process_time() - cpu_s) / elapsed_s
        await master.close()
        return share, samples / elapsed_s

    return asyncio.run(measure())


def peer_load(cell: XcpCell) -> tuple[float, float]:
    numbers = {event.name: number for number, event in enumerate(labels.EVENTS)}
    entries: dict[int, dict[int, tuple[object, ...]]] = {}
    for source in FAST_INPUTS.values():
        it = labels.LABELS[source["label"]]
        entry = (it.name, it.address, it.area.extension, PEER_TYPES[it.data_type])
        entries.setdefault(numbers[source["event"]], {})[it.address] = entry
    lists = json.dumps({event: list(own.values()) for event, own in entries.items()})
    program = Path(__file__).with_name("peer_xcp.py").resolve()
    command = [sys.executable, program, str(cell.settings.xcp.port), str(MEASURE_S), lists]
    printed = subprocess.check_output(command, cwd=cell.config.parent, text=True)
    share, rate = json.loads(printed.splitlines()[-1])
    return share, rate


def print_load() -> None:
    with fast_slave() as cell:  # interleaved, so that both see the same CPU load
        rounds = [(master_load(cell), own_load(cell), peer_load(cell)) for _ in range(ROUNDS)]
    medians = [list(map(statistics.median, zip(*own))) for own in zip(*rounds)]  # noqa: B905
    names = (
        "mixid's master, to raw samples",
        "mixid's whole link, to checked signals",
        "pyxcp, to raw values",
    )
    scoring.print_table(
        (f"Median of {ROUNDS}", "Samples/s", "Share of a core", "Ratio"),
        (
            [name, f"{rate:,.0f}", f"{100 * share:.1f}%", f"{share / medians[-1][0]:.2f}"]
            for name, (share, rate) in zip(names, medians, strict=True)
        ),
    )


def main() -> None:
    print_load()
    scoring.print_table(
        ("Link", "Excitation (s)", *scoring.HEADER),
        ([name, *accuracy_row(sections)] for name, sections in LINKS.items()),
    )


if __name__ == "__main__":
    main()
