"""Run the virtual engine and its ECU on the configured bus.

It speaks bench.dbc, takes its operating point from [sim], and prints its true parameters.
It refuses a bus on which an ECU is already sending.
"""

import argparse
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, add_config_argument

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

    def announce() -> None:
        _print_truth(settings)
        print(f"Sending on {settings.can.channel}; Ctrl+C stops.", flush=True)

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread: the handler may interrupt `stop.wait` while that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    bench = VirtualBench(settings)
    with contextlib.ExitStack() as stack:
        if as_test_cell:
            from mixid.cli.cell_follower import following_set_points

            stack.enter_context(following_set_points(settings, bench))
        run_live(settings, stop, bench, announce)


def _print_truth(settings: "Settings") -> None:
    from mixid.simulator.bench import VirtualBench

    bench = VirtualBench(settings)
    print(f"True parameters at {settings.sim.speed_rpm:g} rpm and {settings.sim.load_pct:g}% load:")
    for bank in range(1, settings.engine.banks + 1):
        values = "  ".join(f"{name} {value:.4f}" for name, value in bench.truth(bank).items())
        print(f"  bank {bank}:  {values}")
