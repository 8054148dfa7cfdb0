"""How soon an abort restores an ECU on XCP, and how soon a frozen daemon shows as offline.

The daemon is a process of its own, with a real mosquitto. Its disk stalls before each abort.
"""

import contextlib
import json
import multiprocessing
import os
import random
import signal
import socket
import statistics
import sys
import tempfile
import time
import uuid
from pathlib import Path

from bench.scoring import print_table
from mixid import cli
from mixid.remote.abort_address import ABORT, addresses
from mixid_drivers.recordings import Recordings
from mixid_drivers.store import Store
from tests.support.broker import Listener, Mosquitto, burst, wait_for
from tests.support.cell import child_process, outcomes, patient_with_stalls, start_override
from tests.support.xcp_cell import XcpCell

SEED = 7
ABORTS, FREEZES = 7, 12
FLOODS = (0, 600, 10_000)


def main() -> None:
    is_stalled, chance = multiprocessing.RawValue("b"), random.Random(SEED)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder))
        listener = stack.enter_context(Listener(broker.port))
        listener.unsubscribe_all_but("reply", "status", "failure")
        cell = XcpCell(folder, broker.port)
        stack.enter_context(cell.serving())
        daemon = stack.enter_context(child_process(_run_daemon, cell.config, is_stalled))

        def behind(count):
            commands = [json.dumps({"id": str(n), "action": "identify"}) for n in range(count)]
            return lambda: burst(broker.port, [*commands, '{"id": "stop", "action": "abort"}'])

        def directly():
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(addresses(str(cell.config), cell.settings)[0])
                client.sendall(ABORT)
                client.recv(1)

        def time_to_restore(send):
            run_id = start_override(listener)
            time.sleep(chance.uniform(0, 1))
            is_stalled.value = True
            time.sleep(0.3)
            if cell.ecu.calibration() == cell.original:
                is_stalled.value = False
                raise AssertionError(outcomes(listener, run_id)[0]["reason"])
            sent_s = time.monotonic()
            send()
            wait_for(lambda: cell.ecu.calibration() == cell.original, "the originals", 20)
            is_stalled.value = False
            _until_quiet(listener)
            return cell.ecu.changed_s - sent_s

        def time_to_offline():
            listener.wait_state("idle")
            time.sleep(chance.uniform(0, 2))
            frozen_s = time.monotonic()
            os.kill(daemon.pid, signal.SIGSTOP)
            listener.wait_state("offline")
            os.kill(daemon.pid, signal.SIGCONT)
            return time.monotonic() - frozen_s

        ways = {f"Abort behind {count} commands": behind(count) for count in FLOODS}
        times_s = {
            f"{name}, to restored": [time_to_restore(send) for _ in range(ABORTS)]
            for name, send in (ways | {"Abort with no broker": directly}).items()
        }
        times_s["SIGSTOP, to offline"] = [time_to_offline() for _ in range(FREEZES)]
    print("The disk is stalled during each abort. Times count from the first command's sending.\n")
    print_table(
        ["", "Tries", "Median", "Longest"],
        [
            [name, str(len(each)), f"{statistics.median(each):.3f} s", f"{max(each):.3f} s"]
            for name, each in times_s.items()
        ],
    )


def _until_quiet(listener):
    """Until a flood has been answered: the reply to a further command comes last."""
    mark = uuid.uuid4().hex
    while not any(reply["id"] == mark for reply in listener.heard("reply")):
        listener.publish(json.dumps({"id": mark, "action": "resume"}))
        time.sleep(1)
    count = None
    while count != (count := len(listener.heard("reply"))):
        time.sleep(1)


def _run_daemon(config, is_stalled):
    """While `is_stalled`, whatever opens, changes or syncs any file hangs."""

    def hang():
        while is_stalled.value:
            time.sleep(0.01)

    def hanging(function):
        return lambda *arguments: hang() or function(*arguments)

    sys.addaudithook(lambda event, _: event in ("open", "os.remove", "os.rename") and hang())
    for owner, names in [(os, "fsync fdatasync"), (Recordings, "write"), (Store, "close_run due")]:
        for name in names.split():
            setattr(owner, name, hanging(getattr(owner, name)))
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    with patient_with_stalls():
        cli.main(["run", "--config", str(config)])


if __name__ == "__main__":
    main()
