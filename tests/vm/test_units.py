"""What systemd can say of the shipped units without running them."""

import subprocess

from tests.support.parts import program
from tests.vm.cell import MIXID, UNITS

WORST_EXPOSURE = 20
"""In tenths, on systemd's scale from 0 to 10. A unit with no hardening has 96."""


def analyze(*arguments):
    return subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_systemd_knows_every_line(tmp_path):
    program("ip")
    (tmp_path / "bin").symlink_to(MIXID.parent)
    for unit in UNITS.glob("*.service"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/mixid", str(tmp_path)))
    done = analyze("verify", tmp_path / "mixid.service", tmp_path / "mixid-can@can0.service")
    assert done.returncode == 0, done.stderr
    assert "mixid" not in done.stderr  # a misspelt key is only a warning


def test_the_unit_is_hardened():
    threshold = f"--threshold={WORST_EXPOSURE}"
    done = analyze("security", "--offline=true", threshold, UNITS / "mixid.service")
    assert done.returncode == 0, done.stdout + done.stderr
