"""The real daemon and the virtual engine on a virtual bus, in threads or in a child process."""

import asyncio
import contextlib
import gc
import json
import multiprocessing
import sys
import threading
import time
import uuid
from pathlib import Path
from unittest import mock

from mixid import cli
from mixid.daemon.service import Daemon
from mixid.procedure import conditions
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import unpack_command
from mixid.simulator.live import run_live
from mixid_drivers.store import stored_payloads
from tests.support.broker import wait_for

ECU_TIMEOUT_S = 1.5
"""In place of 0.1 s, which a loaded machine does not always keep."""
ATTEMPTS = 3
"""A machine that stalls even longer aborts a run, and rightly so."""
PRELOADED = ["mixid.daemon.service", "mixid.ecu.xcp.link", "mixid.simulator.xcp.live", "pytest"]


def write_settings(folder, port, bench="cell1", **sections):
    """A settings file for short runs. Each section's keys are added to those here."""
    tables = {
        "can": {"interface": "virtual", "channel": f"bus-{uuid.uuid4().hex[:8]}"},
        "mqtt": {"host": "127.0.0.1", "port": port},
        "storage": {"folder": str(folder / "state")},
        "limits": {"ecu_timeout_s": ECU_TIMEOUT_S, "stale_s": 5},
        "sim": {"ecu_timeout_s": ECU_TIMEOUT_S},
        "procedure": {"min_excitation_s": 2, "max_excitation_s": 2, "confirm_timeout_s": 5},
    }
    lines = [f"bench = {json.dumps(bench)}"]
    for name in tables | sections:
        keys = tables.get(name, {}) | sections.get(name, {})
        lines += [f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]
    path = folder / f"{uuid.uuid4().hex[:8]}.toml"
    path.write_text("\n".join(lines))
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value)


@contextlib.contextmanager
def patient_with_stalls():
    """For what has no setting: a slow disk, and the gap that a stall leaves in the readings."""
    unsteady = conditions.unsteady

    def unsteady_but_for_gaps(*arguments):
        reason = unsteady(*arguments)
        return None if reason and "had gaps" in reason else reason

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(conditions, "unsteady", unsteady_but_for_gaps))
        for module in ("daemon.storage", "remote.client", "daemon.campaign"):
            stack.enter_context(mock.patch(f"mixid.{module}.PATIENCE_S", 20))
        yield


def mixid(capsys, config, *arguments):
    """A command's exit status, output and errors."""
    return cli.main([*arguments, "--config", str(config)]), *capsys.readouterr()


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def nameless(results):
    """Without what a replay cannot know."""
    names = ("id", "run_id", "command_id", "source", "time", "comment")
    return [{key: r[key] for key in r if key not in names} for r in results]


def stored(settings):
    return [json.loads(payload) for payload in stored_payloads(state_folder(settings))]


class WatchedBench(VirtualBench):
    def __init__(self, settings):
        super().__init__(settings)
        self.commands = []
        """The wall-clock time of each command frame, and whether it overrides."""

    def receive(self, frame):
        if not frame.error and (command := unpack_command(frame.data)):
            self.commands.append((frame.time_s, command[0].override))
        super().receive(frame)


@contextlib.contextmanager
def engine_running(settings):
    bench, stop = WatchedBench(settings), threading.Event()
    thread = threading.Thread(target=run_live, args=(settings, stop, bench), daemon=True)
    thread.start()
    try:
        yield bench
    finally:
        stop.set()
        thread.join()


class DaemonThread:
    def __init__(self, settings, **options):
        self.daemon = Daemon(settings, **options)
        self.loop = self.error = None
        self._stop = asyncio.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def __enter__(self):
        gc.freeze()  # as `mixid run` does: a full collection would stall the control loop
        self._thread.start()
        wait_for(lambda: self.loop)
        return self

    def __exit__(self, *_):
        with contextlib.suppress(RuntimeError):  # it has ended by itself
            self.loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(60)
        gc.unfreeze()
        assert not self._thread.is_alive()
        if self.error:
            raise self.error

    @contextlib.contextmanager
    def held(self):
        """The event loop stands still for the block."""
        is_held, go_on = threading.Event(), threading.Event()
        self.loop.call_soon_threadsafe(lambda: is_held.set() or go_on.wait())
        is_held.wait()
        try:
            yield
        finally:
            go_on.set()

    async def _serve(self):
        self.loop = asyncio.get_running_loop()
        try:
            await self.daemon.run(self._stop)
        except Exception as error:
            self.error = error


def start_run(listener, command_id=None):
    """Ask until the daemon, which may only just have started, accepts. Gives the run's id."""
    command = {"id": command_id or uuid.uuid4().hex, "action": "identify"}
    wait_for(listener.status, "a status")
    listener.wait_state("idle")
    deadline = time.monotonic() + 30
    while not (reply := listener.ask(command))["accepted"]:
        assert time.monotonic() < deadline, reply
        time.sleep(0.1)
    return reply["run_id"]


def start_override(listener):
    """A run that has got as far as the override; on a loaded machine its check may fail."""
    for _ in range(ATTEMPTS):
        run_id = start_run(listener)

        def states(run_id=run_id):
            heard = {s["state"] for s in listener.heard("status") if s.get("run_id") == run_id}
            ended = any(result["run_id"] == run_id for result in listener.heard("failure"))
            return heard - {"checking", "disabling", "verifying"} or ended

        if wait_for(states, "the override") is not True:
            return run_id
    raise AssertionError(listener.heard("failure")[-1]["reason"])


def outcomes(listener, run_id, banks=2):
    """The run's outcomes in order of bank, once all have been heard."""

    def complete():
        heard = {r["bank"]: r for r in listener.heard("result", "failure") if r["run_id"] == run_id}
        return len(heard) == banks and [heard[bank] for bank in sorted(heard)]

    return wait_for(complete, f"the outcomes of {run_id}")


def run_daemon_with_engine(config):
    """`mixid run`, with the engine beside it. What the ECU heard goes into a file at the end."""
    with patient_with_stalls(), engine_running(load_settings(config)) as bench:
        status = cli.main(["run", "--config", str(config)])
    Path(config).with_suffix(".json").write_text(json.dumps(bench.commands))
    sys.exit(status)


@contextlib.contextmanager
def child_process(work, *arguments):
    """Forked from a server that has imported everything, so it starts at once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    process = context.Process(target=work, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def daemon_process(config):
    return child_process(run_daemon_with_engine, config)


if __name__ == "__main__":
    run_daemon_with_engine(sys.argv[1])
