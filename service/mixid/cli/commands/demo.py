"""Identify a virtual engine, with no hardware and no broker to set up.

It runs the real daemon on a virtual bus with an embedded broker, starts a run over MQTT, prints
the estimates beside the truth, and writes a report. With --calibrate it runs a campaign over XCP,
fits the ECU's tables, proves them, and writes them as a DCM too. With --ecu rusefi it runs the
script of `mixid init` in Lua on a model of that ECU, and writes a partial tune too. With --serve it
opens the web page on a running campaign instead, and keeps nothing. It ignores [can], [mqtt],
[mapping], [xcp], [calibration], [storage] and [web], and with --ecu also [procedure], [limits] and
[warm_up].
"""

import argparse
import itertools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, refuse_on_windows
from mixid.cli.arguments import add_config_argument, parse_grid
from mixid.cli.commands.init import ECUS
from mixid.cli.commands.serve import require_web_extra
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

if TYPE_CHECKING:
    from mixid.cli.output import Output
    from mixid.settings import Settings

REPORT = "mixid-demo.html"
STRATEGIES = ("x-tau", "film-mass")
"""Those that the virtual ECU can run."""
POINTS = "2000,2500@40"
SERVED_POINTS = "2000:3000:500@30:50:10"
_LOADING = "Loading the estimator."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--report", metavar="FILE", help=f"the report (default: {REPORT})")
    parser.add_argument(
        "--xcp", action="store_true", help="drive the ECU over XCP, on a free loopback port"
    )
    parser.add_argument(
        "--calibrate",
        nargs="?",
        const=STRATEGIES[0],
        choices=STRATEGIES,
        help="go from a campaign to proven tables of this strategy (default: %(const)s)",
    )
    parser.add_argument(
        "--ecu",
        type=str.lower,
        choices=ECUS,
        help="go from this ECU's script to a partial tune; needs Lua",
    )
    parser.add_argument(
        "--serve", action="store_true", help="open the web page on a campaign, until Ctrl-C"
    )
    parser.add_argument(
        "--points",
        metavar="RPM@PCT",
        help=f"the grid of --calibrate (default: {POINTS}) or --serve ({SERVED_POINTS})",
    )
    parser.add_argument(
        "--output",
        metavar="FILE",
        help="the DCM of --calibrate, or the partial tune of --ecu (default: beside the report)",
    )


def run(args: argparse.Namespace) -> int:
    refuse_on_windows("demo")

    from mixid.cli.output import Output
    from mixid.settings import load_settings

    if args.ecu and (args.calibrate or args.xcp):
        raise InputError("rusEFI has no XCP; give --ecu without --calibrate and --xcp")
    if args.serve:
        return _serve(args, load_settings(args.config))
    if not args.calibrate and ((args.output and not args.ecu) or args.points):
        raise InputError("--points and --output need --calibrate")
    settings = load_settings(args.config)
    report = Output(args.report or _default_report(), [args.config])
    if args.ecu:
        return _tune(args, settings, report)
    print(_LOADING, file=sys.stderr)
    return (
        _calibrate(args, settings, report) if args.calibrate else _identify(args, settings, report)
    )


def _points(grid: str) -> list[tuple[float, float]]:
    speeds, loads = parse_grid(grid)
    return list(itertools.product(speeds or (), loads or ()))


def _serve(args: argparse.Namespace, settings: "Settings") -> int:
    if args.ecu or args.report or args.output:
        raise InputError("--serve takes no --ecu, --report or --output; the page has downloads")
    require_web_extra()

    import asyncio

    from mixid.campaign.route import plan
    from mixid.cli.demo_page import show_campaign

    points = plan(_points(args.points or SERVED_POINTS), settings)
    print(_LOADING, file=sys.stderr)
    strategy = args.calibrate or STRATEGIES[0]
    asyncio.run(show_campaign(settings, strategy, points, prove=bool(args.calibrate)))
    return EXIT_DONE


def _calibrate(args: argparse.Namespace, settings: "Settings", report: "Output") -> int:
    import asyncio

    from mixid.calibration.export import forecast
    from mixid.cli.demo import calibrate_virtual_engine
    from mixid.report.page import render_report

    points = _points(args.points or POINTS)
    dataset = _beside(args, report, ".dcm")
    print(
        f"Calibrating a virtual {args.calibrate} ECU at {len(points)} point(s), in real time:"
        " about a minute and a half for each.",
        file=sys.stderr,
    )
    status, results, proofs, fit = asyncio.run(
        calibrate_virtual_engine(settings, args.calibrate, points)
    )
    report.write(render_report(results, proofs=proofs, fit=fit))
    if fit:
        dataset.write(fit.text(settings.export, "dcm"))
        print(f"\nThe {forecast(fit.fitted)}.\nThe tables are in {printable(dataset.name)}")
    print(f"The report is in {printable(report.name)}")
    return status


def _tune(args: argparse.Namespace, settings: "Settings", report: "Output") -> int:
    from mixid.simulator.rusefi.lua import find_lua

    find_lua()
    print(_LOADING, file=sys.stderr)

    import asyncio

    from mixid.calibration.export import forecast
    from mixid.cli.demo_rusefi import tune_virtual_rusefi
    from mixid.cli.fitting import refuse_whole_tune
    from mixid.cli.follow import exit_status
    from mixid.cli.terminal import format_results
    from mixid.report.page import render_report

    partial = _beside(args, report, ".msqpart")
    refuse_whole_tune(partial.name)
    print(
        f"Identifying a virtual engine under rusEFI at {settings.sim.speed_rpm:g} rpm and"
        f" {settings.sim.load_pct:g}% load, in real time.",
        file=sys.stderr,
    )
    results, truth, fit = asyncio.run(tune_virtual_rusefi(settings))
    if results:
        print(format_results(results, truth), flush=True)
        report.write(render_report(results, fit=fit))
        if fit:
            partial.write(fit.text(settings.export, "msqpart"))
            print(
                f"\nThe {forecast(fit.fitted)}.\nThe partial tune is in {printable(partial.name)}"
            )
        print(f"The report is in {printable(report.name)}")
    return exit_status(results)


def _beside(args: argparse.Namespace, report: "Output", suffix: str) -> "Output":
    """The file of --output."""
    from mixid.cli.output import Output

    name = args.output or str(Path(args.report or report.name).with_suffix(suffix))
    if os.path.realpath(name) == os.path.realpath(report.name):
        raise InputError(f"{name}: is the report too; name another file with --output")
    return Output(name, [args.config])


def _identify(args: argparse.Namespace, settings: "Settings", report: "Output") -> int:
    import asyncio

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
