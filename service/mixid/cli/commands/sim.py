"""Run the virtual engine and its ECU on the configured bus.

It speaks bench.dbc, takes its operating point from [sim], and prints its true parameters.
It refuses a bus on which an ECU is already sending. With xcp.a2l set, it is an XCP slave,
and writes its A2L there. With sim.xcp.strategy, its tables' values go into a DCM beside that.
"""

import argparse
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, refuse_on_windows
from mixid.cli.arguments import add_config_argument

if TYPE_CHECKING:
    from mixid.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--test-cell",
        action="store_true",
        help="play the test cell too: go to the points that a campaign asks for over MQTT",
    )
    mode.add_argument(
        "--record",
        metavar="FILE",
        help="use no bus: write a whole run of 35 s to a new candump log (.gz is compressed)",
    )


def run(args: argparse.Namespace) -> int:
    refuse_on_windows("sim")

    from mixid.settings import load_settings

    settings = load_settings(args.config)
    if args.record is None:
        _play(settings, args.test_cell)
    else:
        from mixid.simulator.script import record_standard_run

        record_standard_run(settings, args.record)
        _print_truth(settings)
    return EXIT_DONE


def _play(settings: "Settings", as_test_cell: bool) -> None:
    import contextlib
    import signal
    import threading

    from mixid.simulator.bench import VirtualBench
    from mixid.simulator.live import run_live
    from mixid.simulator.xcp.bench import XcpBench
    from mixid.simulator.xcp.dcm import dcm_path
    from mixid.simulator.xcp.live import run_xcp_live

    def announce() -> None:
        _print_truth(settings)
        doing = f"Sending on {settings.can.channel}"
        if settings.xcp.a2l:
            doing = f"Serving XCP on {settings.source}, as described in {settings.xcp.a2l}"
        if dataset := dcm_path(settings):
            doing += f" and {dataset}"
        print(f"{doing}; Ctrl+C stops.", flush=True)

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread: the handler may interrupt `stop.wait` while that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    xcp_bench = XcpBench(settings) if settings.xcp.a2l else None
    bench = xcp_bench.bench if xcp_bench else VirtualBench(settings)
    with contextlib.ExitStack() as stack:
        if as_test_cell:
            from mixid.cli.virtual_cell import following_set_points

            stack.enter_context(following_set_points(settings, bench))
        if xcp_bench:
            run_xcp_live(settings, stop, xcp_bench, announce)
        else:
            run_live(settings, stop, bench, announce)


def _print_truth(settings: "Settings") -> None:
    from mixid.simulator.bench import VirtualBench

    bench = VirtualBench(settings)
    print(f"True parameters at {settings.sim.speed_rpm:g} rpm and {settings.sim.load_pct:g}% load:")
    for bank in range(1, settings.engine.banks + 1):
        values = "  ".join(f"{name} {value:.4f}" for name, value in bench.truth(bank).items())
        print(f"  bank {bank}:  {values}")
    if slack_s := bench.effects()["t_d_slack_s"]:
        print(
            f"  An estimate of t_d may rightly be up to {slack_s:.4f} s longer: it includes the"
            " lags that are too short to tell from a delay."
        )
    print("True effects:")
    for name, size in bench.effects().items():
        shown = str(size).lower() if isinstance(size, bool) else f"{size:.4f}"
        print(f"  {name} {shown}")
