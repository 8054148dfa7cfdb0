"""What systemd can say of the shipped units without running them."""

import os
import re
import subprocess

import pytest

from tests.support.parts import program
from tests.vm.cell import MIXID, UNITS

SERVICES = ("mixid.service", "mixid-web.service")
WORST_EXPOSURE = 20
"""In tenths, on systemd's scale from 0 to 10. A unit with no hardening has 96."""


def analyze(*arguments):
    return subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_systemd_knows_every_line(tmp_path):
    program("ip")
    (tmp_path / "bin").symlink_to(MIXID.parent)
    for unit in UNITS.glob("*.service"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/mixid", str(tmp_path)))
    done = analyze("verify", *(tmp_path / name for name in (*SERVICES, "mixid-can@can0.service")))
    assert done.returncode == 0, done.stderr
    assert "mixid" not in done.stderr  # a misspelt key is only a warning


@pytest.mark.parametrize("name", SERVICES)
def test_the_unit_is_hardened(name):
    threshold = f"--threshold={WORST_EXPOSURE}"
    done = analyze("security", "--offline=true", threshold, UNITS / name)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_page_reaches_the_daemons_store_and_abort_socket_and_outlives_the_daemon():
    daemon, page = (
        dict(re.findall(r"(?m)^(\w+)=(.*)", (UNITS / name).read_text())) for name in SERVICES
    )
    for key in ("User", "StateDirectory", "StateDirectoryMode", "UMask", "EnvironmentFile"):
        assert page[key] == daemon[key]
    assert page["ExecStart"] == daemon["ExecStart"].replace(" run ", " serve ")
    assert "AF_UNIX" in page["RestrictAddressFamilies"]
    assert not page.keys() & {"PrivateNetwork", "Requires", "BindsTo", "PartOf"}


LIKE_GS_USB = """#!/bin/sh
case "$*" in *restart-ms*) exit 2;; esac
echo "$*"
"""


def start_can_unit(tmp_path, **settings):
    """Run the unit's commands as systemd would, with the `ip` above."""
    (tmp_path / "ip").write_text(LIKE_GS_USB)
    (tmp_path / "ip").chmod(0o755)
    unit = (UNITS / "mixid-can@.service").read_text().replace("%I", "can0").replace("$$", "$")
    defaults = dict(
        word.split("=") for word in re.search("^Environment=(.*)", unit, re.M)[1].split()
    )
    script = "".join(
        f"{command} || {'true' if may_fail else 'exit'}\n"
        for may_fail, command in re.findall("^ExecStart=(-?)(.*)", unit, re.M)
    )
    environment = defaults | settings | {"PATH": f"{tmp_path}:{os.defpath}"}
    return subprocess.run(["sh", "-c", script], env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("settings", "arguments"),
    [({}, "off"), ({"LISTEN_ONLY": "on", "OPTIONS": "fd on"}, "on fd on")],
)
def test_the_can_unit_brings_up_an_adapter_that_cannot_restart(tmp_path, settings, arguments):
    done = start_can_unit(tmp_path, BITRATE="250000", **settings)
    steps = ["down", f"type can bitrate 250000 listen-only {arguments}", "up"]
    assert done.stdout.splitlines() == [f"link set dev can0 {step}" for step in steps]


def test_the_can_unit_guesses_no_bit_rate(tmp_path):
    done = start_can_unit(tmp_path)
    assert done.returncode == 2 and "/etc/mixid/can0.conf" in done.stdout
    assert "link set" not in done.stdout
