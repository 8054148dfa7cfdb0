"""The Docker image's entry point, with the real daemon on a multicast bus of the test's own."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from mixid.settings import load_settings
from tests.support.broker import Listener, Mosquitto, wait_for
from tests.support.cell import engine_running, start_override, write_settings
from tests.support.namespaces import with_own_network
from tests.support.parts import ROOT

DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
SCRIPT = ROOT / "docker/entrypoint.sh"
ENTRY_POINT = ["/bin/sh", str(SCRIPT)]
WITH_MIXID = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": WITH_MIXID}


def test_the_image_holds_and_starts_the_script():
    shell, script = json.loads(re.search("^ENTRYPOINT (.*)", DOCKERFILE, re.M)[1])
    assert shell == ENTRY_POINT[0]
    assert f"COPY docker/{SCRIPT.name} {script.removesuffix(SCRIPT.name)}\n" in DOCKERFILE
    assert f"!docker/{SCRIPT.name}\n" in (ROOT / ".dockerignore").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["run", "--help"], 0, "Run the daemon"),
        (["status", "--config", "no such.toml"], 2, "no such.toml: cannot read"),
        (["run", "--config", "no such.toml"], 2, "no such.toml: cannot read"),
    ],
)
def test_arguments_and_exit_statuses_pass_through(arguments, status, words):
    ended = subprocess.run([*ENTRY_POINT, *arguments], **PIPES)
    assert ended.returncode == status and words in ended.stdout + ended.stderr
    assert "Hand the engine back" not in ended.stdout


def test_a_crash_is_followed_by_a_release_and_a_stop_reaches_the_daemon(tmp_path):
    line = [*with_own_network(), sys.executable, "-m", "tests.daemon.test_entrypoint", tmp_path]
    ended = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def crash_and_stop(folder):
    """The ECU's time-out is too long to free it, so only a release does."""
    with Mosquitto(folder) as broker, Listener(broker.port) as listener:
        config = write_settings(
            folder,
            broker.port,
            can={"interface": "udp_multicast", "channel": "239.74.163.2"},
            sim={"ecu_timeout_s": 5, "bus_period_s": 0.008},
            limits={"ecu_timeout_s": 5},
            procedure={"max_excitation_s": 60},
        )
        with engine_running(load_settings(config)) as bench:
            for is_crash in (True, False):
                with subprocess.Popen([*ENTRY_POINT, "run", "--config", config], **PIPES) as entry:
                    (daemon,) = wait_for(psutil.Process(entry.pid).children, "the daemon")
                    try:
                        start_override(listener)
                        daemon.kill() if is_crash else entry.send_signal(signal.SIGTERM)
                        output, errors = entry.communicate(timeout=60)
                    finally:
                        if daemon.is_running():
                            daemon.kill()
                assert entry.returncode == (128 + signal.SIGKILL if is_crash else 0), errors
                assert "Release sent" in output
                wait_for(lambda: not bench.commands[-1][1], "the release")
                listener.wait_state("offline")
        assert "SIGTERM" in listener.heard("failure")[-1]["reason"]


if __name__ == "__main__":
    crash_and_stop(Path(sys.argv[1]))
