"""Have a running daemon prove a converged result on the engine.

It writes the values into the ECU's RAM, and runs the same load steps with the old and the new.
Over XCP the values are the tables of [calibration], fitted to the stored results. The old are
restored unless --keep is given, the new do better, and no other measured point is predicted to do
worse with them. Ctrl-C aborts the proof.
The exit status is 0 if the new values did no worse and all went as asked, 1 if not or if the
daemon refuses, and 2 if the daemon or the broker does not answer.
"""

import argparse

from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED
from mixid.cli.arguments import add_config_argument
from mixid.cli.streams import printable_json
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "run_id",
        nargs="?",
        metavar="RUN_ID",
        help="whose results (default: the latest converged run at the present speed and load)",
    )
    parser.add_argument(
        "--keep", action="store_true", help="leave the new values in the ECU if they do better"
    )
    parser.add_argument("--json", action="store_true", help="print only the outcome, as JSON")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.follow import prove
    from mixid.cli.terminal import format_proof
    from mixid.remote.messages import MAX_ID_LENGTH
    from mixid.settings import load_settings
    from mixid.settings.calibration import NO_WRITING
    from mixid_drivers import mqtt

    run_id = args.run_id
    if run_id is not None and not (0 < len(run_id) <= MAX_ID_LENGTH and run_id.isprintable()):
        raise InputError("that is no run id; `mixid results` shows the stored ones")
    settings = load_settings(args.config)
    if settings.calibration.is_of_tune:
        raise InputError(NO_WRITING)
    proving = prove(settings, args.config, run_id, keep=args.keep, quiet=args.json)
    proof, is_released = mqtt.run(proving)
    if proof is None:
        return EXIT_NOT_CONVERGED
    print(printable_json(proof.model_dump_json()) if args.json else format_proof(proof))
    went_well = proof.status in ("better", "no_clear_change") and proof.reason is None
    return EXIT_DONE if went_well and is_released else EXIT_NOT_CONVERGED
