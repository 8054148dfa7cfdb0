"""Write the files that connect an ECU: for rusEFI a Lua script, a DBC and the settings.

It prints what to do next. No real ECU has been tried.
"""

import argparse
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

if TYPE_CHECKING:
    from mixid.ecu.rusefi.files import Setup

ECUS = ("rusefi",)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ecu", required=True, type=str.lower, choices=ECUS)
    add("--output", required=True, metavar="DIR", help="the folder; it is made if need be")
    add("--force", action="store_true", help="replace files that are there")
    add = parser.add_argument_group("the engine").add_argument
    add("--tune", metavar="FILE", help="read the engine from your .msq, and fit its wall model")
    add("--cylinders", type=int, metavar="N", help="default: 4")
    add("--banks", type=int, choices=(1, 2), help="each with a lambda sensor (default: 1)")
    add("--displacement", type=float, metavar="LITRES")
    add("--air-input", metavar="KIND", help="speed-density (the default) or maf")
    add("--injection", metavar="MODE", help="sequential (the default) or batch")
    add(
        "--throttle",
        type=str.lower,
        choices=("electronic", "cable"),
        help="with a cable, you step it during each run (default: electronic)",
    )
    add = parser.add_argument_group("the CAN bus").add_argument
    add("--ecu-bus", type=int, choices=(1, 2, 3), default=1, help="the ECU's (default: 1)")
    add("--interface", default="socketcan", help="of python-can (default: %(default)s)")
    add("--channel", default="can0", help="this computer's (default: %(default)s)")
    add("--bitrate", type=int, metavar="BIT/S", help="if the interface is not socketcan")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.output import Output
    from mixid.ecu.rusefi.files import files

    if not args.output:
        raise InputError("--output is empty; name a folder")
    folder = Path(args.output)
    setup = _setup(args, folder)
    texts = files(setup)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        kept = [name for name, text in texts.items() if _differs(folder / name, text)]
    except OSError as error:
        raise InputError(f"{folder}: cannot write into this folder: {error.strerror}") from None
    if kept and not args.force:
        raise InputError(
            f"{folder} already has another {' and '.join(kept)}, so nothing was written; name"
            " another folder, or add --force"
        )
    outputs = {name: Output(str(folder / name), [args.tune]) for name in texts}
    for name, output in outputs.items():
        output.write(texts[name])
    for line in _advice(args, setup, folder):
        print(printable(line))
    return EXIT_DONE


def _setup(args: argparse.Namespace, folder: Path) -> "Setup":
    from mixid.ecu.rusefi.engine import Stated, choice, engine_for, lacks_pedal
    from mixid.ecu.rusefi.files import Setup
    from mixid.settings.connections import CanSettings
    from mixid_drivers.datasets.tune import read_tune

    if not (args.channel and args.interface) or (args.bitrate is not None and args.bitrate <= 0):
        raise InputError("--channel and --interface need a name, and --bitrate a positive number")
    can = CanSettings(interface=args.interface, channel=args.channel, bitrate=args.bitrate)
    names = (name and choice(name) for name in (args.air_input, args.injection))
    stated = Stated(args.cylinders, args.banks, args.displacement, *names)
    tune = None if args.tune is None else read_tune(Path(args.tune))
    has_pedal = args.throttle == "electronic" if args.throttle else not (tune and lacks_pedal(tune))
    path = None
    if tune:
        path, home = Path(args.tune).resolve(), folder.resolve()
        path = path.relative_to(home) if path.is_relative_to(home) else path
    return Setup(engine_for(stated, tune), can, args.ecu_bus, path, has_pedal)


def _differs(path: Path, text: str) -> bool:
    data = text.encode()
    is_same = path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return os.path.lexists(path) and not is_same


def _advice(args: argparse.Namespace, setup: "Setup", folder: Path) -> list[str]:
    from mixid.ecu.rusefi.files import DBC, SCRIPT, SETTINGS

    engine, config = setup.engine, f"--config {shlex.quote(str(folder / SETTINGS))}"
    air = "a MAF" if setup.has_maf else "speed-density"
    injection = "sequential" if engine.injections_per_cycle == 1 else "batch"
    filtered = "MAF filter at 0 or 1" if setup.has_maf else "MAP's exponential average at 1"
    steps = [
        f"In TunerStudio, switch on CAN read and CAN write, keep the {filtered}, and save your"
        " tune.",
        f"Wire the ECU's CAN bus {setup.bus} to {setup.can.channel}, at one bit rate. Nothing else"
        " may use the identifiers 0x080 and 0x140 to 0x143.",
        f"In the rusEFI console's Lua tab, save any script that you have, and put {SCRIPT} in its"
        " place. Write it to the ECU, and burn it.",
        f"With the engine running: mixid check {config}",
        f"Start the daemon: mixid run {config}",
        f"Hold the warm engine at a steady speed and part load: mixid identify {config}",
    ]
    throttle = "an electronic throttle"
    if not setup.has_electronic_throttle:
        throttle = "a cable throttle"
        steps.append(
            "From the phase `air` until the run ends, step the throttle up and down about once a"
            " second, by 5 to 10% of the air to either side. Over 15% aborts the run."
        )
    last = []
    if engine.injections_per_cycle > 1:
        last = ["mixid identifies an engine with batch injection, but fits no wall model for it."]
    elif not args.tune:
        last = ["To fit the ECU's wall model too, run this again with --tune and --force."]
    return [
        f"Wrote {SCRIPT}, {DBC} and {SETTINGS} to {folder}, for {engine.cylinders} cylinder(s) in"
        f" {engine.banks} bank(s), {air}, {injection} injection and {throttle}.",
        "",
        *(f"{number}. {step}" for number, step in enumerate(steps, 1)),
        "",
        *last,
        "No real ECU has been tried, so stay ready to stop the engine.",
    ]
