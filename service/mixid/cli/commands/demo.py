"""Identify a virtual engine, with no hardware and no broker to set up.

It runs the real daemon on a virtual bus with an embedded broker, starts a run over MQTT, prints
the estimates beside the truth, and writes a report. It ignores [can], [mqtt], [mapping],
[xcp] and [storage].
"""

import argparse
import os
import sys
from pathlib import Path

from mixid.cli import refuse_on_windows
from mixid.cli.arguments import add_config_argument
from mixid_drivers.text import printable

REPORT = "mixid-demo.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--report", metavar="FILE", help=f"the report (default: {REPORT})")
    parser.add_argument(
        "--xcp", action="store_true", help="drive the ECU over XCP, on a free loopback port"
    )


def run(args: argparse.Namespace) -> int:
    refuse_on_windows("demo")

    import asyncio

    from mixid.cli.output import Output
    from mixid.settings import load_settings

    settings = load_settings(args.config)
    report = Output(args.report or _default_report(), [args.config])
    print("Loading the estimator; the first time it is compiled.", file=sys.stderr)

    from mixid.cli.demo import identify_virtual_engine
    from mixid.cli.follow import exit_status
    from mixid.cli.terminal import format_results
    from mixid.report.page import render_report
    from mixid.simulator.bench import VirtualBench

    sim = settings.sim
    print(
        f"Identifying a virtual engine with {settings.engine.cylinders} cylinders"
        f" at {sim.speed_rpm:g} rpm and {sim.load_pct:g}% load, in real time.",
        file=sys.stderr,
    )
    bench = VirtualBench(settings)
    banks = range(1, settings.engine.banks + 1)
    truth = {bank: bench.truth(bank) | bench.effects() for bank in banks}
    results = asyncio.run(identify_virtual_engine(settings, args.xcp))
    if results:
        print(format_results(results, truth), flush=True)
        report.write(render_report(results))
        print(f"\nThe report is in {printable(report.name)}")
    return exit_status(results)


def _default_report() -> str:
    """The report's path: in the current folder, or in a temporary one if that is read-only."""
    import tempfile

    folder = Path.cwd() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix="mixid-"))
    return str(folder / REPORT)
