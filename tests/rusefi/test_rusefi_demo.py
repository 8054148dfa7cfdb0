"""`mixid demo --ecu rusefi`: the script with the real daemon, in real time."""

import subprocess
import sys

from mixid import cli
from mixid.simulator.rusefi.firmware import TUNE
from tests.support.cell import ATTEMPTS
from tests.support.rusefi import require_lua
from tests.support.tunes import constants_in


def test_one_command_goes_from_the_script_to_a_partial_tune(tmp_path):
    require_lua()
    command = [sys.executable, "-m", "mixid", "demo", "--ecu", "rusefi"]
    for _ in range(ATTEMPTS):
        demo = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        if "aborted" not in demo.stdout:
            break
    assert demo.returncode == 0 and " converged " in demo.stdout, demo.stdout + demo.stderr
    partial = constants_in((tmp_path / "mixid-demo.msqpart").read_bytes())
    assert partial.keys() == {"complexWallModel", "wwaeTau", "wwaeBeta"}
    assert partial["wwaeBeta"] > TUNE["wwaeBeta"]  # the engine's film takes more than that
    assert "wwaeBeta" in (tmp_path / "mixid-demo.html").read_text(encoding="utf-8")


def test_with_no_lua_it_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert cli.main(["demo", "--ecu", "rusefi"]) == 2
    assert "apt install lua5.4" in capsys.readouterr().err and not list(tmp_path.iterdir())
