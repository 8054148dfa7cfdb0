"""The virtual XCP slave on a free loopback port, and the processes that drive it."""

import contextlib
import itertools
import multiprocessing
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time

from mixid import cli
from mixid.ecu.links import link_for
from mixid.ecu.xcp.journal import Journal
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid.signals import RELEASE, Approved, Command, Signal
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.a2l import write_a2l
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.live import run_xcp_live
from mixid.simulator.xcp.protocol import Command as XcpCommand
from tests.support.broker import PATIENCE_S, free_port, wait_for
from tests.support.cell import child_process, patient_with_stalls, write_settings
from tests.support.runs import SHORT_COURSE

STAGES = TAKE_OVER, EXCITATION, RESTORING = 1, 2, 3
COMMANDS_PER_OVERRIDE = 15
WRITES = {XcpCommand.DOWNLOAD, XcpCommand.SHORT_DOWNLOAD}


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class WatchedSlave(XcpBench):
    def __init__(self, settings):
        super().__init__(settings)
        self.before_command = lambda packet: None
        self.changed_s = None
        """When a command last changed the memory."""

    def receive(self, packet):
        self.before_command(packet)
        before, answers = self.calibration(), super().receive(packet)
        if self.calibration() != before:
            self.changed_s = time.monotonic()
        return answers


class XcpCell:
    """Settings for short runs over XCP, and their slave. Each section's keys are added."""

    def __init__(self, folder, mqtt_port=None, **sections):
        is_tcp = sections.get("xcp", {}).get("transport") == "tcp"
        usual = {
            # No bench that is wholly on Ethernet may open a CAN interface.
            "can": {"interface": "nonesuch"},
            "xcp": {
                "a2l": str(folder / "ecu.a2l"),
                "host": "127.0.0.1",
                "port": free_port() if is_tcp else free_udp_port(),
                "timeout_s": 5,
                "watchdog": "none",
                "inputs": mapping.INPUTS,
                "command": mapping.COMMAND,
            },
            "mapping": {"injector_dead_time_ms": 0},
            "limits": {"ecu_timeout_s": 5},
            "procedure": SHORT_COURSE | {"confirm_timeout_s": 20, "max_excitation_s": 30},
            "estimator": {"model": "basic"},
            "sim": {"model": "basic", "ecu_timeout_s": 5},
        }
        self._sections = sections | {k: v | sections.get(k, {}) for k, v in usual.items()}
        self._place = folder, mqtt_port or free_port()
        self.config = write_settings(*self._place, **self._sections)
        self.settings = load_settings(self.config)
        self.folder = state_folder(self.settings)
        self.journal = Journal(self.folder).path
        write_a2l(self.settings)
        self.ecu = WatchedSlave(self.settings)
        self.original = self.ecu.calibration()
        self.killed_s = None

    def config_with(self, **sections):
        """Another settings file for the same bench."""
        merged = {name: keys | sections.get(name, {}) for name, keys in self._sections.items()}
        return write_settings(*self._place, **merged)

    @property
    def is_restored(self):
        return self.ecu.calibration() == self.original and not self.journal.exists()

    def edit(self, old, new):
        """Change the settings file itself."""
        text = self.config.read_text()
        assert old in text
        self.config.write_text(text.replace(old, new))

    @contextlib.contextmanager
    def serving(self, ecu=None):
        """The slave answers while the block lasts, and keeps its memory afterwards."""
        stop, on_air = threading.Event(), threading.Event()
        arguments = (self.settings, stop, ecu or self.ecu, on_air.set)
        thread = threading.Thread(target=run_xcp_live, args=arguments, daemon=True)
        thread.start()
        try:
            wait_for(lambda: on_air.is_set() or not thread.is_alive(), "the slave")
            assert on_air.is_set()
            yield
        finally:
            stop.set()
            thread.join()

    def daemon_process(self):
        return child_process(_run_daemon, self.config, dict(os.environ))

    def kill_in(self, wanted_stage, writes=3, delay_s=0.0):
        """Kill a process that overrides and releases in turn, after so many writes in a stage."""
        stage, counted = multiprocessing.RawValue("i"), itertools.count(1)

        def kill():
            self.killed_s = time.monotonic()
            process.kill()

        def count(packet):
            if packet[0] in WRITES and stage.value == wanted_stage and next(counted) == writes:
                if delay_s:
                    threading.Timer(delay_s, kill).start()
                else:  # the write is carried out, and its answer goes unheard
                    kill()

        with child_process(_keep_overriding, self.config, stage, dict(os.environ)) as process:
            self.ecu.before_command = count
            process.join(PATIENCE_S)
            assert process.exitcode == -signal.SIGKILL
        self.ecu.before_command = lambda packet: None

    def release(self, *options, config=None, environment=None):
        """`mixid release`, in a new process."""
        command = [sys.executable, "-m", "mixid", "release", *options]
        command += ["--config", config or self.config]
        return subprocess.run(
            command, capture_output=True, text=True, env=environment, timeout=2 * PATIENCE_S
        )


@contextlib.contextmanager
def open_link(settings, config=None):
    link = link_for(settings, state_folder(settings), config)
    link.open(lambda _: None)
    with contextlib.closing(link):
        yield link


def _run_daemon(config, environment):
    os.environ.update(environment)  # the fork server has that of an earlier test
    with patient_with_stalls():
        sys.exit(cli.main(["run", "--config", str(config)]))


def _keep_overriding(config, stage, environment):
    os.environ.update(environment)
    chance = random.Random(0)

    def cycle(command):
        link.apply(Approved(command))
        time.sleep(0.01)
        link.take_traffic()
        return link.poll()

    def is_confirmed(polled):
        flag = polled.batch and polled.batch.series.get(Signal.OVERRIDE_ACTIVE)
        return bool(flag and flag.value[-1])

    with open_link(load_settings(config), str(config)) as link:
        while True:
            stage.value = TAKE_OVER
            while not is_confirmed(cycle(Command(override=True))):
                pass
            stage.value = EXCITATION
            for _ in range(COMMANDS_PER_OVERRIDE):
                pedal, trim = chance.uniform(-3, 3), chance.uniform(-8, 8)
                cycle(Command(override=True, pedal_offset_pct=pedal, injection_trim_pct=trim))
            stage.value = RESTORING
            while cycle(RELEASE).is_restoring:
                pass
