import os
import socket
import subprocess
import sys
import uuid

import pytest

from mixid_drivers.systemd import Notifier


@pytest.fixture
def manager(monkeypatch):
    name = uuid.uuid4().hex
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "2000000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as server:
        server.bind(f"\0{name}")
        server.setblocking(False)
        yield server


def heard(server):
    lines = []
    while True:
        try:
            lines.append(server.recv(999).decode())
        except BlockingIOError:
            return lines


def test_the_watchdog_is_notified_four_times_per_time_out(manager):
    notifier = Notifier()
    notifier.ready()
    notifier.status("text\nMAINPID=1")
    for cycle in range(200):
        notifier.notify_watchdog(cycle / 100)
    assert heard(manager) == ["READY=1", "STATUS=text MAINPID=1", *["WATCHDOG=1"] * 4]


def test_the_watchdog_of_another_process_is_not_notified(manager, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    Notifier().notify_watchdog(0)
    assert heard(manager) == []


def test_a_manager_that_does_not_read_blocks_nothing(manager):
    notifier = Notifier()
    for _ in range(5000):
        notifier.ready()
    assert 0 < len(heard(manager)) < 5000


LOGGER = """
import logging, os, sys
from mixid_drivers.systemd import background_logging
os.environ["JOURNAL_STREAM"] = "{0.st_dev}:{0.st_ino}".format(os.fstat(2))
with background_logging("mixid"):
    for _ in range(int(sys.argv[1])):
        logging.getLogger("mixid.x").warning("id %s", "a\\n<0>b" + "." * 99)
"""


def test_the_journal_gets_a_priority_and_one_line_per_message():
    output = subprocess.run([sys.executable, "-c", LOGGER, "1"], capture_output=True, text=True)
    assert output.stderr == "<4>id a\\n<0>b" + "." * 99 + "\n"


def test_a_journal_that_does_not_read_blocks_neither_the_program_nor_its_exit():
    with subprocess.Popen([sys.executable, "-c", LOGGER, "9999"], stderr=subprocess.PIPE) as child:
        assert child.wait(timeout=60) == 0
